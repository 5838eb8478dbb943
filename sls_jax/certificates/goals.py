"""What a design for several scenarios maximises: the mean of phi, or the least efficiency."""

import math
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from ..base.algebra import EPSILON
from ..criteria.interface import Criterion


class Goal(Protocol):
    """What is maximised, as a function of each scenario's phi."""

    def weights(self, shares: Float[np.ndarray, "k"]) -> Float[np.ndarray, "k"]:
        """The weights of the phi, from shares that sum to 1."""

    def value(
        self, values: np.ndarray, doubts: np.ndarray, weights: np.ndarray
    ) -> tuple[float, float]:
        """The goal's value, and how far it may be off."""

    def ceiling(self, above: float, weights: np.ndarray) -> float:
        """A ceiling on the goal, from one on the weighted sum."""

    def bound(self, value: float, weighted: float) -> float:
        """What a relative gap is relative to, given the weighted sum of the bounds."""


class Mean:
    def weights(self, shares: np.ndarray) -> np.ndarray:
        return shares

    def value(
        self, values: np.ndarray, doubts: np.ndarray, weights: np.ndarray
    ) -> tuple[float, float]:
        terms = weights * values
        return math.fsum(terms), float(weights @ doubts + EPSILON * np.abs(terms).sum())

    def ceiling(self, above: float, weights: np.ndarray) -> float:
        return above

    def bound(self, value: float, weighted: float) -> float:
        return weighted


class Least(NamedTuple):
    """The least efficiency, against the ceilings `best` on each scenario's own optimum.

    An efficiency is the same rising function of (phi - best) / scale in every scenario, where the
    scale is the bound at the optimum. The true ones may be 1 / `accuracy` times as high.
    """

    criterion: Criterion
    q: int
    best: Float[np.ndarray, "k"]
    scales: Float[np.ndarray, "k"]
    accuracy: float

    def weights(self, shares: np.ndarray) -> np.ndarray:
        return np.asarray(shares / self.scales)

    def value(
        self, values: np.ndarray, doubts: np.ndarray, weights: np.ndarray
    ) -> tuple[float, float]:
        least, lowest = (
            float(self.criterion.efficiency(x, self.best, self.q).min())
            for x in (values, values - doubts)
        )
        return least, least - lowest + 4 * EPSILON

    def ceiling(self, above: float, weights: np.ndarray) -> float:
        terms = weights * self.best
        level = above - math.fsum(terms) + 2 * EPSILON * np.abs(terms).sum()
        level = min(0.0, level / math.fsum(weights * self.scales))
        at_level = self.best[0] + level * self.scales[0]
        at_level += 2 * EPSILON * abs(at_level)
        most = float(self.criterion.efficiency(at_level, self.best[0], self.q)) + 4 * EPSILON
        return 1.0 if most >= self.accuracy else most / self.accuracy

    def bound(self, value: float, weighted: float) -> float:
        return value
