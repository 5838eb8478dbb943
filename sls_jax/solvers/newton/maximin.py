"""The inner solver for a maximin design: the masses that make the minimum efficiency highest.

A scenario is one model at one t. Its *level* is (phi - its optimum) / scale, where the scale is the
mean of psi at that optimum. Every scenario's efficiency is the same rising function of its level.

Maximising the lowest level is a saddle-point problem, whose Lagrange multipliers are the scenario
weights. At the optimum only the lowest levels have any weight, and the masses maximise that
weighted sum. The interior-point method finds the masses and the scenario weights together. In the
code, `weights` alone means the masses, except as a field of a compound objective.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import lapack

from ...base.algebra import EPSILON
from ...certificates.aggregates import MinimumEfficiency
from ...criteria.compound import CompoundObjective
from ...criteria.hessians import rows_by_scenario
from ...criteria.interface import Evaluation
from ...criteria.moments import Moments
from ...kernels.interface import Store
from ..working import WorkingProblem
from .inner import InnerSolver, Iterate, LocalModel, Support, dense_hessian
from .interior_point import LinearSolve, maximise
from .state import NewtonState


class MaximinInnerSolver(InnerSolver):
    """Finds the masses on a working set, and the scenario weights that go with them."""

    def __init__(self, working: WorkingProblem, aggregate: MinimumEfficiency) -> None:
        super().__init__(working)
        assert working.compound is not None
        self._compound = working.compound
        self._aggregate = aggregate
        self._prior = working.problem.prior.ravel()
        # The weight of a scenario's phi is the weight of its level over this scale.
        self._scales = self._prior / self._compound.weights

    def first_scenario_weights(self) -> np.ndarray:
        """The scenario weights to start from, which are equal."""
        return self._prior

    def objective(self, state: NewtonState) -> CompoundObjective:
        """The sum of the scenarios' levels, with the state's weights."""
        assert state.scenario_weights is not None
        return replace(self._compound, weights=self._aggregate.weights(state.scenario_weights))

    def optimise(
        self, state: NewtonState, ids: np.ndarray, start: Iterate, barrier: float, target: float
    ) -> tuple[Iterate, np.ndarray]:
        """The maximin masses on these points, to a gap of `target`, and their scenario weights."""
        assert state.scenario_weights is not None
        store = self.working.store
        optima = self._aggregate.reference_optima
        problem = _SaddleProblem(store, self._compound, optima, self._scales, store.rows(ids))
        weights = start.weights
        scenario_weights = state.scenario_weights
        # The interior-point method must start with every scenario weight clear of zero.
        inside = scenario_weights + max(barrier, EPSILON) / len(scenario_weights)
        first = problem.at(np.append(weights, inside))
        if first is not None:
            best = maximise(problem, first, barrier, target)
            weights = best.weights
            scenario_weights = best.scenario_weights
        reweighted = replace(state, scenario_weights=scenario_weights)
        return self.iterate(reweighted, ids, weights) or start, scenario_weights

    def local_model(self, state: NewtonState, support: Support) -> LocalModel | None:
        """The local model about a support, or None if it is singular in some scenario."""
        store = self.working.store
        phi_weights = support.scenario_weights / self._scales
        compound = replace(self._compound, weights=phi_weights)
        moments = store.moments(store.rows(support.ids), support.weights)
        scenarios = compound.evaluate_scenarios(moments)
        if scenarios.singular.any():
            return None

        def slopes(rows: np.ndarray) -> np.ndarray:
            psi = scenarios.psi(rows_by_scenario(rows, *scenarios.psi.centre.shape))
            return np.asarray((psi - scenarios.bound[:, None]) / self._scales[:, None])

        return LocalModel(
            levels=np.asarray((scenarios.value - self._aggregate.reference_optima) / self._scales),
            slopes=slopes,
            psi=compound.evaluate(moments, 0.0).psi,
            psi_scale=1.0,
            hessian=lambda: compound.weighted_hessian(moments, scenarios, phi_weights),
        )


class _SaddlePoint(NamedTuple):
    """Masses and scenario weights, as a `BarrierPoint` on two simplices.

    Attributes:
        weights: The masses of the points.
        scenario_weights: The weights of the levels.
        levels: The level of each scenario.
        slopes: The slope of each level towards each point.
        moments: The moments of the masses.
        scenarios: The evaluation of each scenario.
    """

    weights: Float[np.ndarray, "n"]
    scenario_weights: Float[np.ndarray, "k"]
    levels: Float[np.ndarray, "k"]
    slopes: Float[np.ndarray, "k n"]
    moments: Moments
    scenarios: Evaluation

    @property
    def unknowns(self) -> Float[np.ndarray, "n+k"]:
        """The masses, and then the scenario weights."""
        return np.append(self.weights, self.scenario_weights)

    @property
    def gains(self) -> Float[np.ndarray, "n+k"]:
        """How much each mass raises the weighted level, and each scenario weight lowers it."""
        return np.append(*self._gains_by_simplex())

    @property
    def shortfalls(self) -> Float[np.ndarray, "n+k"]:
        """How far each gain is below the largest on its own simplex."""
        return np.concatenate([gains.max() - gains for gains in self._gains_by_simplex()])

    @property
    def gap(self) -> float:
        """The duality gap: what the best masses and the worst weights could still change."""
        of_masses, of_scenarios = self._gains_by_simplex()
        return float(of_masses.max() + of_scenarios.max())

    @property
    def value(self) -> float:
        """The lowest level."""
        return float(self.levels.min())

    def _gains_by_simplex(self) -> tuple[np.ndarray, np.ndarray]:
        weighted_level = self.scenario_weights @ self.levels
        return self.scenario_weights @ self.slopes, weighted_level - self.levels


class _SaddleProblem(NamedTuple):
    """The `BarrierProblem` of maximising the lowest level over the masses on these rows."""

    store: Store
    compound: CompoundObjective
    optima: Float[np.ndarray, "k"]
    scales: Float[np.ndarray, "k"]
    rows: Float[np.ndarray, "n q"]
    max_steps: int = 80
    centring_divisor: float = 20

    def at(self, unknowns: np.ndarray) -> _SaddlePoint | None:
        """The point with these masses and scenario weights, or None if some H is singular."""
        weights, scenario_weights = np.split(unknowns, [len(self.rows)])
        weights = weights / weights.sum()
        scenario_weights = scenario_weights / scenario_weights.sum()
        moments = self.store.moments(self.rows, weights)
        scenarios = self.compound.evaluate_scenarios(moments)
        if scenarios.singular.any():
            return None
        psi = np.asarray(scenarios.psi(rows_by_scenario(self.rows, *scenarios.psi.centre.shape)))
        slopes = (psi - (psi @ weights)[:, None]) / self.scales[:, None]
        levels = np.asarray((scenarios.value - self.optima) / self.scales)
        return _SaddlePoint(weights, scenario_weights, levels, slopes, moments, scenarios)

    def newton_system(
        self, here: _SaddlePoint, diagonal: np.ndarray
    ) -> tuple[np.ndarray, LinearSolve] | None:
        """The predictor step and the solver, from an LU factorisation of the bordered system.

        The two last rows say that the changes in the masses, and in the weights, sum to zero.
        """
        count = len(here.weights)
        size = len(diagonal)
        phi_weights = here.scenario_weights / self.scales
        hessian = self.compound.weighted_hessian(here.moments, here.scenarios, phi_weights)
        matrix = np.zeros((size + 2, size + 2))
        matrix[:count, :count] = dense_hessian(hessian, self.store.symmetric_images(self.rows))
        matrix[:count, count:size] = -here.slopes.T
        matrix[count:size, :count] = here.slopes
        own_diagonal = np.einsum("ii->i", matrix)[:size]  # A view, so the matrix changes with it.
        own_diagonal += diagonal + 4 * count * EPSILON * own_diagonal
        for border, simplex in ((-2, slice(count)), (-1, slice(count, size))):
            matrix[simplex, border] = 1
            matrix[border, simplex] = 1
        scale = np.append(np.maximum(own_diagonal, 1), [1, 1]) ** -0.5
        matrix *= np.outer(scale, scale)
        factor, pivots, failed = lapack.dgetrf(matrix.T, overwrite_a=True)
        if failed:
            return None

        def solve(right: np.ndarray) -> np.ndarray:
            solution = lapack.dgetrs(factor, pivots, scale * np.append(right, [0, 0]), trans=1)[0]
            return np.asarray(scale * solution)[:size]

        return solve(here.gains), solve

    def lowest_value(self, here: _SaddlePoint, complementarity: float) -> float:
        """The least value that a step may leave the lowest level with.

        A step towards a saddle point need not raise that level, so it may fall by about the
        complementarity plus the gap.
        """
        return here.value - complementarity - min(here.gap, 0.1) - EPSILON**0.5

    def has_gained(self, moved: _SaddlePoint, here: _SaddlePoint, best: _SaddlePoint) -> bool:
        """Whether the lowest level rose above the best so far, by a hundredth of the gap."""
        return moved.value > best.value + moved.gap / 100
