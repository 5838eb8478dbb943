"""The best mixture of product designs on a full factorial, and its bound on the optimum.

A *product design* sets the factors independently, so its moments are products of those of single
factors. The model's *expansion* writes its columns as combinations of *products*: terms that
multiply one function of each factor.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...criteria.interface import Evaluation, Objective
from ...criteria.moments import Moments
from ...formulas.grids import ProductExpansion
from .interface import FactorialBound
from .psi_tables import max_psi_bound

# What is added to the largest psi for rounding, relative to the bound.
_ROUNDING_ALLOWANCE = 1e-12


class MixtureOfProductDesigns(NamedTuple):
    """A design that picks one of its components at random, and then each factor independently.

    Attributes:
        weights: The probability of each component.
        marginals: For each factor, the probability of each of its levels in each component.
        axes: The levels of each factor.
    """

    weights: Float[np.ndarray, "components"]
    marginals: list[Float[np.ndarray, "components levels"]]
    axes: Sequence[np.ndarray]

    def draws(self, count: int, random: np.random.Generator) -> Float[np.ndarray, "count factors"]:
        """Settings drawn from the design, one in each row."""
        components = random.choice(len(self.weights), count, p=self.weights)
        columns = []
        for levels, marginal in zip(self.axes, self.marginals, strict=True):
            chosen = random.multinomial(1, marginal[components]).argmax(1)
            columns.append(levels[chosen])
        return np.column_stack(columns)


class ProductDesignProblem(NamedTuple):
    """The problem of the best mixture of product designs.

    The unknowns are *roots*: each probability is the square of one, divided by the sum of such
    squares, so that they need no constraints. They form a matrix with a row for each component. Its
    first column is for the weights, and the rest are for the levels of each factor in turn.

    Attributes:
        expansion: The model's expansion on the axes.
        axes: The levels of each factor.
        rows: The expansion's coefficients in working coordinates.
        objective: The criterion in those coordinates.
        t: The asymmetry of the errors.
    """

    expansion: ProductExpansion
    axes: Sequence[np.ndarray]
    rows: Float[np.ndarray, "products q"]
    objective: Objective
    t: float

    def solve(self) -> tuple[MixtureOfProductDesigns, FactorialBound] | None:
        """The best mixture that is found and its bound, or None if equal masses are singular."""
        uniform_design = self._mixture_of(np.ones((1, 1 + sum(map(len, self.axes)))))
        uniform = self._bound_from(uniform_design)
        if uniform is None:
            return None
        if uniform.is_optimal:
            return uniform_design, uniform
        from scipy.optimize import minimize

        start = self._first_roots()

        def loss(roots: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self._value_and_gradient(roots.reshape(start.shape))
            return (uniform.value - value) / uniform.bound, -gradient.ravel() / uniform.bound

        options = {"maxiter": 300, "ftol": 1e-16, "gtol": 1e-12, "maxcor": 30}
        roots = minimize(loss, start.ravel(), jac=True, method="L-BFGS-B", options=options).x
        optimised_design = self._mixture_of(roots.reshape(start.shape))
        optimised = self._bound_from(optimised_design)
        if optimised is None or uniform.upper_bound < optimised.upper_bound:
            return uniform_design, uniform
        return optimised_design, optimised

    def _first_roots(self) -> np.ndarray:
        """Four components, which favour each factor's extremes, middle, one end and other end.

        A level's position is the value there of one of the factor's functions in the expansion: the
        one that has the widest range.
        """
        functions = [table[:, np.ptp(table, axis=0).argmax()] for table in self.expansion.tables]
        scores = np.concatenate([[0], *functions])  # The 0 gives the components equal weights.
        return np.exp(np.array([scores**2, -(scores**2), scores, -scores]).clip(-8, 8) / 4)

    def _split_roots(self, roots: np.ndarray) -> list[np.ndarray]:
        """The roots of the weights, as one row, and then those of each factor's marginals."""
        ends = np.cumsum([1, *map(len, self.axes)])
        weight_roots, *marginal_roots = np.split(roots, ends[:-1], axis=1)
        return [weight_roots.T, *marginal_roots]

    def _mixture_of(self, roots: np.ndarray) -> MixtureOfProductDesigns:
        weights, *marginals = (
            part**2 / (part**2).sum(1, keepdims=True) for part in self._split_roots(roots)
        )
        return MixtureOfProductDesigns(weights[0], marginals, self.axes)

    def _evaluate(
        self, mixture: MixtureOfProductDesigns
    ) -> tuple[Evaluation, np.ndarray, list[np.ndarray]]:
        """Evaluate the criterion at a mixture.

        Returns:
            The evaluation; the matrix F for which psi = e'F e, where e holds the products at a run;
            and each factor's moments, whose entrywise product over the factors is the mean of e e'
            in each component.
        """
        factor_moments = [
            (table.T * marginal[:, None]) @ table
            for table, marginal in zip(self.expansion.tables, mixture.marginals, strict=True)
        ]
        product_moments = np.tensordot(mixture.weights, math.prod(factor_moments), 1)
        # The first product is the constant 1, so it gives the mean and takes up psi's constants.
        mean = product_moments[0] @ self.rows
        covariance = self.rows.T @ product_moments @ self.rows - np.outer(mean, mean)
        evaluation = self.objective.evaluate(Moments(mean, covariance), self.t)
        centred = self.rows.copy()
        centred[0] -= evaluation.psi.centre
        form = centred @ np.asarray(evaluation.psi.matrix) @ centred.T
        form[0, 0] += evaluation.psi.offset
        return evaluation, form, factor_moments

    def _value_and_gradient(self, roots: np.ndarray) -> tuple[float, np.ndarray]:
        """The value phi, and its gradient in the roots.

        The gradient in a component's weight is the mean of psi under that component. In the
        probability of a level, it is the weight times that mean with the factor held at the level.
        """
        mixture = self._mixture_of(roots)
        evaluation, form, factor_moments = self._evaluate(mixture)
        if evaluation.singular:
            return -np.inf, np.zeros_like(roots)

        # Each factor needs the product of the moments of all the others: those before it, which
        # are gathered with the form, and those after it, which are stacked beforehand.
        after = [np.ones(())]
        for moments in factor_moments[:0:-1]:
            after.append(after[-1] * moments)
        before = form
        marginal_gradients = []
        for table, moments in zip(self.expansion.tables, factor_moments, strict=True):
            psi_by_level = ((table @ (before * after.pop())) * table).sum(-1)
            marginal_gradients.append(mixture.weights[:, None] * psi_by_level)
            before = before * moments
        psi_by_component = before.sum((1, 2))

        weight_part, *marginal_parts = map(
            _gradient_in_roots,
            self._split_roots(roots),
            [mixture.weights[None], *mixture.marginals],
            [psi_by_component[None], *marginal_gradients],
        )
        return float(evaluation.value), np.hstack([weight_part.T, *marginal_parts])

    def _bound_from(self, mixture: MixtureOfProductDesigns) -> FactorialBound | None:
        """The bound on the optimum that a mixture gives, or None if its H is singular."""
        evaluation, form, _ = self._evaluate(mixture)
        if evaluation.singular:
            return None
        bound = float(evaluation.bound)
        max_psi = max_psi_bound(self.expansion, form) + _ROUNDING_ALLOWANCE * bound
        return FactorialBound(float(evaluation.value), bound, max_psi, mixture, evaluation.psi)


def _gradient_in_roots(
    roots: np.ndarray, probabilities: np.ndarray, gradient: np.ndarray
) -> np.ndarray:
    """The chain rule from probabilities = roots^2 / sum(roots^2) to the roots, in each row."""
    centred = gradient - (probabilities * gradient).sum(1, keepdims=True)
    return 2 * roots * centred / (roots**2).sum(1, keepdims=True)
