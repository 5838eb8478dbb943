"""A design on a full factorial that is too large to list, and its bound on the optimum."""

from typing import NamedTuple, Protocol

import numpy as np

from ...criteria.moments import Quadratic

# A design with at most this gap, relative to the bound, needs no improving.
_NEGLIGIBLE_GAP = 1e-10


class UnlistedDesign(Protocol):
    """A design on a full factorial that is too large to list."""

    def draws(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Settings drawn from the design, one in each row."""


class FactorialBound(NamedTuple):
    """A design on a full factorial, with the figures from which it bounds the optimum.

    Attributes:
        value: The design's phi.
        bound: The mean of psi under the design, which an optimal design's psi nowhere exceeds.
        max_psi: A number that psi exceeds at no run. Between grid points it rests on a search.
        design: The design.
        psi: The design's sensitivity function, of a row in working coordinates.
    """

    value: float
    bound: float
    max_psi: float
    design: UnlistedDesign
    psi: Quadratic

    @property
    def upper_bound(self) -> float:
        """A value that no design exceeds, by Lemma 4."""
        return self.value + self.max_psi - self.bound

    @property
    def is_optimal(self) -> bool:
        """Whether the design's gap is negligible, so that no other design need be tried."""
        return self.max_psi <= (1 + _NEGLIGIBLE_GAP) * self.bound
