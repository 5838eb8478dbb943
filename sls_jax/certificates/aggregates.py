"""What a robust design maximises: the prior mean of phi, or the minimum efficiency.

A *scenario* is one model at one t, and an *aggregate* combines the criterion's values phi in all of
them. A certificate gives an upper bound on a weighted sum of those values. The aggregate says what
the weights are, and turns that upper bound into one on itself.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from ..base.algebra import EPSILON
from ..criteria.interface import Criterion


class AggregateFunction(Protocol):
    """What is maximised, as a function of the value of phi in each scenario."""

    @property
    def can_use_upper_bound(self) -> bool:
        """Whether `upper_bound` would gain from a tighter bound on the weighted sum."""

    def weights(self, scenario_weights: Float[np.ndarray, "k"]) -> Float[np.ndarray, "k"]:
        """The weight of each phi in the sum, from scenario weights that add up to 1."""

    def value(
        self, values: np.ndarray, errors: np.ndarray, weights: np.ndarray
    ) -> tuple[float, float]:
        """The aggregate of these values of phi, and its rounding error given theirs."""

    def upper_bound(self, of_weighted_sum: float, weights: np.ndarray) -> float:
        """An upper bound on the aggregate, from one on the sum of the phi with these weights."""

    def gap_scale(self, value: float, weighted_bound: float) -> float:
        """The divisor that makes a gap relative, given the weighted sum of the means of psi."""


def weighted_sum(
    values: np.ndarray, errors: np.ndarray, weights: np.ndarray
) -> tuple[float, float]:
    """The weighted sum of values that have these errors, and a bound on its own error."""
    terms = weights * np.where(weights > 0, values, 0)  # A value with no weight may be -inf.
    return math.fsum(terms), float(weights @ errors + EPSILON * np.abs(terms).sum())


class PriorMean:
    """The aggregate of a Bayesian design. It is the weighted sum itself, with the prior."""

    can_use_upper_bound = True

    def weights(self, scenario_weights: np.ndarray) -> np.ndarray:
        """The scenario weights as they are, since they are the prior."""
        return scenario_weights

    def value(
        self, values: np.ndarray, errors: np.ndarray, weights: np.ndarray
    ) -> tuple[float, float]:
        """The prior mean of phi, and its rounding error."""
        return weighted_sum(values, errors, weights)

    def upper_bound(self, of_weighted_sum: float, weights: np.ndarray) -> float:
        """The upper bound on the weighted sum, unchanged."""
        return of_weighted_sum

    def gap_scale(self, value: float, weighted_bound: float) -> float:
        """The prior mean, over the scenarios, of the mean of psi."""
        return weighted_bound


class MinimumEfficiency(NamedTuple):
    """The aggregate of a maximin design: the least of its efficiencies in the scenarios.

    A scenario's *level* is (phi - its optimum) / scale, and in every scenario the efficiency is the
    same rising function of the level. The lowest level is at most any weighted mean of the levels,
    which is how a bound on a weighted sum bounds the minimum.

    Attributes:
        criterion: The criterion.
        q: The number of parameters.
        reference_optima: An upper bound on each scenario's own optimum.
        scales: The mean of psi at each scenario's optimum, which is q for D.
        reference_accuracy: True efficiencies may exceed those against the reference, by a factor
            of 1 / reference_accuracy at most.
    """

    criterion: Criterion
    q: int
    reference_optima: Float[np.ndarray, "k"]
    scales: Float[np.ndarray, "k"]
    reference_accuracy: float

    @classmethod
    def against(
        cls, criterion: Criterion, q: int, upper_bounds: np.ndarray, lower_bounds: np.ndarray
    ) -> "MinimumEfficiency":
        """The minimum efficiency against optima that lie between these bounds."""
        if not criterion.degree:
            scales = np.full(len(upper_bounds), float(criterion.log_scale(q)))
        elif upper_bounds.max() >= 0:  # phi is negative here, so such a bound says nothing.
            raise ValueError("the time ran out before each scenario had a ceiling: allow more.")
        else:
            scales = criterion.degree * -upper_bounds
        accuracy = float(criterion.efficiency(lower_bounds, upper_bounds, q).min())
        return cls(criterion, q, upper_bounds, scales, accuracy)

    @property
    def can_use_upper_bound(self) -> bool:
        """Whether the optima have lower bounds. If not, any efficiency may truly be 1."""
        return self.reference_accuracy > 0

    def weights(self, scenario_weights: np.ndarray) -> np.ndarray:
        """The weights of the phi that give the levels these weights."""
        return np.asarray(scenario_weights / self.scales)

    def value(
        self, values: np.ndarray, errors: np.ndarray, weights: np.ndarray
    ) -> tuple[float, float]:
        """The minimum efficiency, and its rounding error."""
        minimum = self._minimum(values)
        return minimum, minimum - self._minimum(values - errors) + 4 * EPSILON

    def upper_bound(self, of_weighted_sum: float, weights: np.ndarray) -> float:
        """The efficiency at the highest weighted mean of the levels that the bound allows."""
        terms = weights * self.reference_optima
        total_level = of_weighted_sum - math.fsum(terms) + 2 * EPSILON * np.abs(terms).sum()
        level = min(0.0, total_level / math.fsum(weights * self.scales))
        # Any scenario serves to turn a level into an efficiency.
        optimum = self.reference_optima[0]
        value = optimum + level * self.scales[0]
        value += 2 * EPSILON * abs(value)
        efficiency = float(self.criterion.efficiency(value, optimum, self.q)) + 4 * EPSILON
        # The references may lie above the true optima, so true efficiencies may be higher.
        if efficiency >= self.reference_accuracy:
            return 1.0
        return efficiency / self.reference_accuracy

    def gap_scale(self, value: float, weighted_bound: float) -> float:
        """The minimum efficiency itself."""
        return value

    def _minimum(self, values: np.ndarray) -> float:
        return float(self.criterion.efficiency(values, self.reference_optima, self.q).min())
