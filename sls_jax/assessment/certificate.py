"""What `certify` returns."""

from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float

from ..certificates.interface import Verdict
from ..criteria.interface import Criterion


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
    # What a tolerance is relative to.
    bound: float = field(default=np.inf, repr=False)

    @classmethod
    def of(
        cls, verdict: Verdict, criterion: Criterion, worst: np.ndarray, kind: str
    ) -> "Certificate":
        efficiency = verdict.efficiency_bound if criterion.has_scale else None
        return cls(verdict.value, verdict.gap, efficiency, worst, kind, verdict.bound)
