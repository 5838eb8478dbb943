"""The best high-count design for main effects with no intercept, and its bound on the optimum.

A *high-count design* gives equal mass to all runs with equally many factors at their high level, as
the optimum of the paper's weighing problem does. The model's *expansion* writes its columns as
combinations of *products*, which here are the constant and one function of each factor.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...criteria.interface import Evaluation, Objective
from ...criteria.moments import Moments
from ...formulas.grids import ProductExpansion
from ..evaluation import relative_rounding_error
from .interface import FactorialBound


class HighCountDesign(NamedTuple):
    """A design that draws a number j, and sets j random factors high and the others low.

    Attributes:
        masses: The probability of each j, from 0 to the number of factors.
        low: The low level of each factor.
        high: The high level of each factor.
    """

    masses: Float[np.ndarray, "counts"]
    low: Float[np.ndarray, "factors"]
    high: Float[np.ndarray, "factors"]

    def draws(self, count: int, random: np.random.Generator) -> Float[np.ndarray, "count factors"]:
        """Settings drawn from the design, one in each row."""
        high_counts = random.choice(len(self.masses), count, p=self.masses)
        is_high = random.permuted(np.arange(len(self.low)) < high_counts[:, None], axis=1)
        return np.where(is_high, self.high, self.low)


def bound_by_high_counts(
    expansion: ProductExpansion,
    axes: Sequence[np.ndarray],
    rows: Float[np.ndarray, "products q"],
    objective: Objective,
    t: float,
) -> FactorialBound | None:
    """The bound on the optimum that the best high-count design gives.

    The arguments are the attributes of `ProductDesignProblem`.

    Returns:
        The bound, or None unless the model has two or more factors, a column for each and no other
        column, and the design's H is nonsingular.
    """
    count = len(axes)
    main_effects = [(), *((k,) for k in range(count))]
    if rows.shape[1] != count or count < 2 or sorted(expansion.term_factors) != main_effects:
        return None
    # Each factor has one product, whose value at a level is the level's effect.
    products = [expansion.term_factors.index((k,)) for k in range(count)]
    # The effects at which the row would be zero, as it is with no object in a weighing.
    effects_at_zero = np.linalg.solve(rows[products].T, -rows[0])
    # psi is convex along a column, so only its extremes count. The one further from
    # `effects_at_zero` is called high.
    low, high, low_effects, high_effects = np.zeros((4, count))
    for k, product in enumerate(products):
        effects = expansion.tables[k][:, product]
        extremes = np.array([effects.argmin(), effects.argmax()])
        extremes = extremes[np.argsort(np.abs(effects[extremes] - effects_at_zero[k]))]
        low[k], high[k] = axes[k][extremes]
        low_effects[k], high_effects[k] = effects[extremes]
    origin = rows[0] + low_effects @ rows[products]
    steps = (high_effects - low_effects)[:, None] * rows[products]

    problem = _HighCountProblem(origin, steps, objective, t)
    masses = problem.best_masses()
    evaluation = problem.evaluate(masses)
    if evaluation.singular:
        return None
    mean_psi, max_excess = problem.psi_by_count(evaluation)
    max_psi = (mean_psi.max() + max_excess) * (1 + count * relative_rounding_error(count))
    return FactorialBound(
        value=float(evaluation.value),
        bound=float(evaluation.bound),
        max_psi=float(max_psi),
        design=HighCountDesign(masses, low, high),
        psi=evaluation.psi,
    )


class _HighCountProblem(NamedTuple):
    """The problem of the best high-count design.

    A run has the row origin + b @ steps, where b has a 1 for each high factor and is 0 elsewhere.

    Attributes:
        origin: The row of the run with every factor low.
        steps: What raising each factor adds to a row.
        objective: The criterion in working coordinates.
        t: The asymmetry of the errors.
    """

    origin: Float[np.ndarray, "q"]
    steps: Float[np.ndarray, "factors q"]
    objective: Objective
    t: float

    def best_masses(self) -> Float[np.ndarray, "counts"]:
        """The masses that maximise phi, by SLSQP. They are equal if equal masses are singular."""
        from scipy.optimize import LinearConstraint, minimize

        size = len(self.steps) + 1
        start = np.full(size, 1 / size)
        at_start = self.evaluate(start)
        if at_start.singular:
            return start

        def loss(masses: np.ndarray) -> tuple[float, np.ndarray]:
            evaluation = self.evaluate(masses / masses.sum())
            if evaluation.singular:
                return np.inf, np.zeros(size)
            mean_psi, _ = self.psi_by_count(evaluation)
            gradient = (mean_psi - evaluation.bound) / masses.sum()
            shortfall = float((at_start.value - evaluation.value) / at_start.bound)
            return shortfall, -gradient / at_start.bound

        result = minimize(
            loss,
            start,
            jac=True,
            method="SLSQP",
            bounds=[(0, 1)] * size,
            constraints=LinearConstraint(np.ones(size), 1, 1),
            options={"ftol": 1e-16, "maxiter": 200},
        )
        masses = result.x.clip(min=0)
        return np.asarray(masses / masses.sum())

    def evaluate(self, masses: Float[np.ndarray, "counts"]) -> Evaluation:
        """Evaluate the criterion at the design with these masses on 0, 1, ... high factors."""
        n = len(self.steps)
        counts = np.arange(n + 1)
        # The probabilities that a given factor is high, and that two given factors both are.
        one_high = masses @ counts / n
        both_high = masses @ (counts * (counts - 1)) / (n * (n - 1))
        covariance_of_b = (one_high - both_high) * np.eye(n) + both_high - one_high**2
        mean = self.origin + one_high * self.steps.sum(axis=0)
        covariance = self.steps.T @ covariance_of_b @ self.steps
        return self.objective.evaluate(Moments(mean, covariance), self.t)

    def psi_by_count(self, evaluation: Evaluation) -> tuple[Float[np.ndarray, "counts"], float]:
        """Summarise psi over the runs with each number of high factors.

        Returns:
            The mean of psi for each number, and the most by which a run can exceed its mean.
        """
        n = len(self.steps)
        matrix = np.asarray(evaluation.psi.matrix)
        shifted = self.origin - evaluation.psi.centre
        # psi = psi(origin) + b' form b. Since b^2 = b, the linear terms join the diagonal.
        form = self.steps @ matrix @ self.steps.T + np.diag(2 * self.steps @ matrix @ shifted)
        on_diagonal = form.trace() / n
        off_diagonal = (form.sum() - form.trace()) / (n * (n - 1))
        counts = np.arange(n + 1)
        at_origin = evaluation.psi(self.origin[None])[0]
        mean_psi = at_origin + counts * (on_diagonal + (counts - 1) * off_diagonal)
        # A run exceeds its mean by b' residual b. That is at most the sum of the positive entries,
        # and also at most n times the largest eigenvalue.
        residual = form - np.where(np.eye(n), on_diagonal, off_diagonal)
        by_entries = np.maximum(residual, 0).sum()
        by_eigenvalue = n * max(0, np.linalg.eigvalsh(residual)[-1])
        return mean_psi, float(min(by_entries, by_eigenvalue))
