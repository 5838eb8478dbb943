"""What a certificate provides: by Lemmas 3 and 4, a ceiling on the optimum over the whole space."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ..base.algebra import EPSILON
from ..criteria.moments import Moments, Quadratic
from ..designs.design import Design
from ..kernels.interface import Scan, ScanProgress

CERTIFICATE_KINDS = ("formula", "scan", "relaxation", "search")
EMPTY_SCAN = Scan(np.zeros(0), np.zeros(0, np.int64))


class OptimalityGap(NamedTuple):
    """A design's value, and what the largest psi says about it."""

    value: float
    bound: float
    gap: float
    efficiency_bound: float
    # Points where psi is large, and so where more mass would help most.
    worst_points: Scan
    # How far rounding may have moved the value.
    rounding_error: float = 0.0

    @classmethod
    def of_singular(cls, worst: Scan = EMPTY_SCAN) -> "OptimalityGap":
        return cls(-np.inf, np.inf, np.inf, 0.0, worst)

    @property
    def singular(self) -> bool:
        return self.value == -np.inf

    def with_upper_bound(self, ceiling: float) -> "OptimalityGap":
        """Use a ceiling on the optimum that comes from elsewhere, if it is the lower."""
        gap = max(0.0, ceiling - self.value) + self.rounding_error
        if self.singular or gap >= self.gap:
            return self
        # Exact for a variance, and below exp(-gap / q) for D.
        efficiency = max(0.0, 1 - gap / self.bound - 2 * EPSILON)
        return self._replace(gap=float(gap), efficiency_bound=float(efficiency))


class UnlistedDesign(Protocol):
    """A design on a product of factors that is too large to list."""

    def draws(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Settings drawn from it, one in each row."""


class FactorialBound(NamedTuple):
    """A design with its value, its psi and its bound. No run has psi above `peak`."""

    value: float
    bound: float
    max_psi: float
    design: UnlistedDesign
    psi: Quadratic

    @property
    def upper_bound(self) -> float:
        """No design has a higher value, by Lemma 4."""
        return self.value + self.max_psi - self.bound


class Certifier(Protocol):
    """It serves one space and one criterion. Solvers do not know how it finds its ceilings."""

    def certificate_kind(self, design: Design) -> str:
        """One of `CERTIFICATE_KINDS`: how it certifies this design."""

    def worst_point(self, design: Design, verdict: OptimalityGap, t: float) -> np.ndarray:
        """Where more mass would help this design most, given its verdict."""

    def estimate(
        self, moments: Moments, ts: np.ndarray, count: int, report: ScanProgress
    ) -> list[OptimalityGap]:
        """Verdicts in plain float64, to steer a batch, each with up to `count` worst points."""

    def certify(
        self, designs: Sequence[Design], ts: np.ndarray, report: ScanProgress = None
    ) -> list[OptimalityGap]:
        """Verdicts that hold in exact arithmetic, for admitted designs of one form, as listed."""

    def upper_bound(self, moments: Moments, t: float, report: ScanProgress) -> float:
        """A true ceiling from a solver's moments, for designs too singular to give their own."""


def gap_and_efficiency(
    peak: np.ndarray | float, bound: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """From the largest psi. Its mean under the design is the bound, so only rounding is clipped."""
    peak = np.maximum(peak, bound)
    return peak - bound, bound / peak


def t_too_close_to_one_error(t: float) -> ValueError:
    return ValueError(
        f"t = {t!r} is too close to 1 for this space: H is singular to the precision of the "
        "arithmetic. Use a smaller t, such as 0.999999."
    )
