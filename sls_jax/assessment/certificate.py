"""What `certify` returns."""

import warnings
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float

from ..certificates.interface import Verdict
from ..criteria.interface import Criterion
from ..solvers.options import usual_tol
from ..spaces.interface import Space, labels_of


@dataclass(frozen=True, eq=False)
class Certificate:
    """The optimum is at most `gap` above `value`, and the efficiency at least `efficiency_bound`.

    `worst_point` has the largest psi: it is where more mass would help most. On a cube too large to
    scan, it is the worst that a search finds. `certificate` is as for a `Solution`.
    """

    value: float
    gap: float
    efficiency_bound: float | None
    worst_point: Float[np.ndarray, "q"]
    certificate: str = "scan"
    # What a tolerance is relative to, and the one that `solve` would aim at.
    bound: float = field(default=np.inf, repr=False)
    usual_tol: float = field(default=1e-10, repr=False)
    # The worst point as a setting in words, if the space has settings.
    worst_setting: str | None = field(default=None, repr=False)

    @classmethod
    def of(
        cls, verdict: Verdict, space: Space, criterion: Criterion, worst: np.ndarray, kind: str
    ) -> "Certificate":
        """The certificate of a verdict. `space` is the one that was scanned."""
        if space.unresolved is not None:
            warnings.warn(f"no bound is known, since {space.unresolved}.", stacklevel=3)
            verdict = verdict._replace(gap=np.inf, efficiency_bound=0.0)
        efficiency = verdict.efficiency_bound if criterion.has_scale else None
        settings = space.settings_at(verdict.worst.ids) if verdict.worst.ids.size else None
        words = None if settings is None else labels_of(space, settings).words()[0]
        tol = usual_tol(kind == "relaxation", space.noise_under(criterion))
        return cls(verdict.value, verdict.gap, efficiency, worst, kind, verdict.bound, tol, words)
