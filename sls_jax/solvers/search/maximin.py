"""A smooth stand-in for the minimum efficiency, which the search method can climb.

A scenario's *level* is its phi, measured from its own optimum, on a scale that all scenarios share.
The soft minimum -log(sum of exp(-sharpness * level)) / sharpness is concave, and lies within
log(k) / sharpness of the lowest of k levels. Its gradient is that of a weighted sum of the levels,
and those weights serve the certificate.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp, softmax

from ...certificates.aggregates import MinimumEfficiency
from ...criteria.compound import CompoundObjective
from ...criteria.interface import Evaluation
from ...criteria.moments import Moments


class SoftMinimum(NamedTuple):
    """The soft minimum of the levels, which is evaluated like an objective.

    Attributes:
        compound: Holds the objective of each scenario.
        maximin: Holds each scenario's optimum and scale.
        sharpness: The reciprocal of the difference in level that counts as small.
    """

    compound: CompoundObjective
    maximin: MinimumEfficiency
    sharpness: float

    def evaluate(self, moments: Moments, t: float) -> Evaluation:
        """The soft minimum, with the psi and the bound of the sum that has the same gradient."""
        exponents = self._exponents(moments)
        if not np.isfinite(exponents).all():
            return self.compound.evaluate(moments, t)._replace(singular=np.asarray(True))
        weights = self.maximin.weights(softmax(exponents))
        evaluation = replace(self.compound, weights=weights).evaluate(moments, t)
        return evaluation._replace(value=-logsumexp(exponents) / self.sharpness)

    def scenario_weights(self, moments: Moments) -> Float[np.ndarray, "k"]:
        """The weight of each level in the gradient, at a nonsingular design."""
        return np.asarray(softmax(self._exponents(moments)))

    def _exponents(self, moments: Moments) -> Float[np.ndarray, "k"]:
        scenarios = self.compound.evaluate_scenarios(moments)
        levels = (scenarios.value - self.maximin.reference_optima) / self.maximin.scales
        return np.where(scenarios.singular, np.inf, -self.sharpness * levels)
