"""What a design for several scenarios maximises: the mean of phi, or the least efficiency."""

import math
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from ..base.algebra import EPSILON
from ..criteria.interface import Criterion


class Aggregate(Protocol):
    """What is maximised, as a function of each scenario's phi."""

    def weights(self, shares: Float[np.ndarray, "k"]) -> Float[np.ndarray, "k"]:
        """The weights of the phi, from shares that sum to 1."""

    def value(
        self, values: np.ndarray, doubts: np.ndarray, weights: np.ndarray
    ) -> tuple[float, float]:
        """The goal's value, and how far it may be off."""

    def upper_bound(self, above: float, weights: np.ndarray) -> float:
        """A ceiling on the goal, from one on the weighted sum."""

    def gap_scale(self, value: float, weighted: float) -> float:
        """What a relative gap is relative to, given the weighted sum of the bounds."""


class PriorMean:
    def weights(self, shares: np.ndarray) -> np.ndarray:
        return shares

    def value(
        self, values: np.ndarray, doubts: np.ndarray, weights: np.ndarray
    ) -> tuple[float, float]:
        terms = weights * values
        return math.fsum(terms), float(weights @ doubts + EPSILON * np.abs(terms).sum())

    def upper_bound(self, above: float, weights: np.ndarray) -> float:
        return above

    def gap_scale(self, value: float, weighted: float) -> float:
        return weighted


class MinimumEfficiency(NamedTuple):
    """The least efficiency, against the ceilings `reference_optima` on each scenario's own optimum.

    An efficiency is the same rising function of (phi - best) / scale in every scenario, where the
    scale is the bound at the optimum. The true ones may be 1 / `reference_accuracy` times as high.
    """

    criterion: Criterion
    q: int
    reference_optima: Float[np.ndarray, "k"]
    scales: Float[np.ndarray, "k"]
    reference_accuracy: float

    def weights(self, shares: np.ndarray) -> np.ndarray:
        return np.asarray(shares / self.scales)

    def value(
        self, values: np.ndarray, doubts: np.ndarray, weights: np.ndarray
    ) -> tuple[float, float]:
        least, lowest = (
            float(self.criterion.efficiency(x, self.reference_optima, self.q).min())
            for x in (values, values - doubts)
        )
        return least, least - lowest + 4 * EPSILON

    def upper_bound(self, above: float, weights: np.ndarray) -> float:
        terms = weights * self.reference_optima
        level = above - math.fsum(terms) + 2 * EPSILON * np.abs(terms).sum()
        level = min(0.0, level / math.fsum(weights * self.scales))
        at_level = self.reference_optima[0] + level * self.scales[0]
        at_level += 2 * EPSILON * abs(at_level)
        most = (
            float(self.criterion.efficiency(at_level, self.reference_optima[0], self.q))
            + 4 * EPSILON
        )
        return 1.0 if most >= self.reference_accuracy else most / self.reference_accuracy

    def gap_scale(self, value: float, weighted: float) -> float:
        return value
