"""What a certificate is: an upper bound on the optimum, and so on a design's distance from it.

The sensitivity function psi(x) is the slope of the criterion phi towards the point x. Its mean
under the design is called the bound. The equivalence theorem (the paper's Lemma 3) says that a
design is optimal exactly when psi(x) <= bound at every point. By Lemma 4, no design has a value
above phi + max psi - bound. A certifier finds that maximum, or bounds the optimum in another way.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..base.algebra import EPSILON
from ..criteria.moments import Moments
from ..designs.design import Design
from ..kernels.interface import Scan, ScanProgress

# What a result's `certificate` can be.
CERTIFICATE_KINDS = ("formula", "scan", "relaxation", "search")
EMPTY_SCAN = Scan(np.zeros(0), np.zeros(0, np.int64))


class OptimalityGap(NamedTuple):
    """A design's value, and how far from the optimum it can be.

    Attributes:
        value: phi, or -inf if the design cannot estimate what the criterion asks for.
        bound: The mean of psi under the design. A relative gap is relative to this.
        gap: The optimum exceeds the value by this at most. It is infinite until a bound is known.
        efficiency_bound: The design's efficiency is at least this.
        worst_points: Points where psi is large, and so where more mass would help most.
        rounding_error: How far rounding may have moved the value. The gap includes it.
    """

    value: float
    bound: float
    gap: float
    efficiency_bound: float
    worst_points: Scan
    rounding_error: float = 0.0

    @classmethod
    def of_singular(cls, worst_points: Scan = EMPTY_SCAN) -> "OptimalityGap":
        """The figures of a singular design."""
        return cls(-np.inf, np.inf, np.inf, 0.0, worst_points)

    @property
    def singular(self) -> bool:
        """Whether the design cannot estimate what the criterion asks for."""
        return self.value == -np.inf

    def with_upper_bound(self, upper_bound: float) -> "OptimalityGap":
        """These figures with an upper bound on the optimum from elsewhere, if that is the lower."""
        if math.isnan(upper_bound):  # It bounds nothing, and `max` would make a gap of 0 of it.
            return self
        gap = max(0.0, upper_bound - self.value) + self.rounding_error
        if self.singular or gap >= self.gap:
            return self
        # For a variance, this is the efficiency against the upper bound. For D, it lies a little
        # below that efficiency, which is exp(-gap / q).
        efficiency = max(0.0, 1 - gap / self.bound - 2 * EPSILON)
        return self._replace(gap=float(gap), efficiency_bound=float(efficiency))


class Certifier(ABC):
    """Bounds the optimum of one problem on one space. Solvers do not know how it does so."""

    @abstractmethod
    def certify(
        self, designs: Sequence[Design], ts: np.ndarray, report: ScanProgress = None
    ) -> list[OptimalityGap]:
        """The gap of each design at its t, which holds in exact arithmetic.

        The designs must lie in the space, and all be held in one form, such as lists of points.
        """

    @abstractmethod
    def estimate(
        self, moments: Moments, ts: np.ndarray, count: int, report: ScanProgress
    ) -> list[OptimalityGap]:
        """The gaps of a batch in plain float64, to steer by, with up to `count` worst points."""

    @abstractmethod
    def upper_bound(self, moments: Moments, t: float, report: ScanProgress) -> float:
        """An upper bound on the optimum that holds whatever the moments are. It may be infinite.

        It serves where a design is singular, or so nearly singular that its psi gives no useful
        gap.
        """

    @abstractmethod
    def certificate_kind(self, design: Design) -> str:
        """How this design is certified: one of `CERTIFICATE_KINDS`."""

    @abstractmethod
    def worst_point(self, design: Design, optimality: OptimalityGap, t: float) -> np.ndarray:
        """The point where more mass would help this design most, given its certificate."""

    def with_scenario_weights(self, scenario_weights: np.ndarray | None) -> "Certifier":
        """The certifier that uses these weights of the scenarios, if there are any to weigh."""
        return self

    def scenario_values(self, design: Design) -> np.ndarray:
        """The value of a design in each scenario of a robust problem."""
        raise NotImplementedError("only the certifier of a robust problem has scenarios.")


def gap_and_efficiency(
    max_psi: np.ndarray | float, bound: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """The gap and the efficiency bound that follow from the maximum of psi.

    The bound is a mean of psi, so only rounding can put the maximum below it.
    """
    max_psi = np.maximum(max_psi, bound)
    return max_psi - bound, bound / max_psi


def upper_bound_of(value: float, gap: float) -> float:
    """The upper bound on the optimum that a value and its gap give: their sum, rounded upward."""
    return math.nextafter(value + gap, math.inf)


def t_too_close_to_one_error(t: float) -> ValueError:
    """The error for a t at which even a well-spread design is numerically singular."""
    return ValueError(
        f"t = {t!r} is too close to 1 for this space: H is singular to the precision of the "
        "arithmetic. Use a smaller t, such as 0.999999."
    )
