"""The inner solver of Newton's method: the best masses on a given small set of points.

Scale the sensitivity function psi so that its mean under the design, the bound, is 1. The
equivalence theorem (Lemma 3) then says that the masses p are optimal on the set when each of its
points has a slack >= 0 with psi + slack = 1 and p * slack = 0. The interior-point method solves
those equations, and this module gives it the linear algebra.

A *row* is a point in working coordinates, and a *relative gap* is max psi / bound - 1.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.linalg import blas, lapack

from ...base.algebra import EPSILON
from ...criteria.hessians import RowHessian, rows_by_scenario
from ...criteria.interface import Evaluation, Objective
from ...criteria.moments import Moments, Quadratic
from ...designs.design import Design
from ...kernels.interface import Store
from ..working import WorkingProblem
from .interior_point import LinearSolve, maximise
from .state import NewtonState

# With this many features of all the points together, their product is most of the cost of a step.
_MIN_LARGE_FEATURES = 2**17
# Below this trace, the product in float32 and one refinement give a step as good as an exact one.
_MAX_FLOAT32_TRACE = 3e6


class Iterate(NamedTuple):
    """Masses on a set of points, with their moments, their evaluation, and psi / bound there."""

    weights: Float[np.ndarray, "n"]
    moments: Moments
    evaluation: Evaluation
    psi: Float[np.ndarray, "n"]

    @property
    def unknowns(self) -> Float[np.ndarray, "n"]:
        """The masses, as the interior-point method calls them."""
        return self.weights

    @property
    def gains(self) -> Float[np.ndarray, "n"]:
        """The slope of phi / bound towards each point."""
        return self.psi - 1

    @property
    def shortfalls(self) -> Float[np.ndarray, "n"]:
        """How far psi / bound is below its largest value on the set."""
        return self.psi.max() - self.psi

    @property
    def gap(self) -> float:
        """The relative gap over these points alone."""
        return float(self.psi.max() - 1)

    @property
    def value(self) -> float:
        """The value of phi."""
        return float(self.evaluation.value)

    @property
    def bound(self) -> float:
        """The mean of psi under these masses."""
        return float(self.evaluation.bound)


class Support(NamedTuple):
    """Points with their masses, and the scenario weights, which are just [1] except for maximin."""

    ids: Int[np.ndarray, "n"]
    weights: Float[np.ndarray, "n"]
    scenario_weights: Float[np.ndarray, "k"]


class LocalModel(NamedTuple):
    """What is maximised, to second order about a design. Moving points along intervals needs it.

    A scenario's level is its phi, measured from a reference and scaled by a bound. The aim is to
    raise the lowest level. Only a maximin problem has several: a Bayesian problem's one level is
    its prior mean of phi.

    Attributes:
        levels: The level of each scenario.
        slopes: A function of some rows, which gives the slope of each level towards each row.
        psi: The sensitivity function of the weighted sum of the levels, up to a factor.
        psi_scale: The factor by which `psi` must be multiplied.
        hessian: A function that gives minus the Hessian of that sum in the masses.
    """

    levels: Float[np.ndarray, "k"]
    slopes: Callable[[np.ndarray], Float[np.ndarray, "k n"]]
    psi: Quadratic
    psi_scale: float
    hessian: Callable[[], RowHessian]


class InnerSolver:
    """Finds the masses that maximise phi on a working set. A subclass does so for maximin.

    Each method takes the task's state for its t, and for its scenario weights if it has any.
    """

    def __init__(self, working: WorkingProblem) -> None:
        self.working = working

    def first_scenario_weights(self) -> np.ndarray | None:
        """The scenario weights to start from, or None if this solver does not choose any."""
        return None

    def objective(self, state: NewtonState) -> Objective:
        """What the masses maximise."""
        return self.working.objective

    def iterate(self, state: NewtonState, ids: np.ndarray, weights: np.ndarray) -> Iterate | None:
        """These masses on these points, evaluated; or None if H is singular."""
        return self._subproblem(state, ids).at(weights)

    def present_iterate(self, state: NewtonState) -> Iterate:
        """The state's own masses, evaluated. The driver lets no singular design go on."""
        here = self.iterate(state, state.ids, state.weights)
        assert here is not None
        return here

    def optimise(
        self, state: NewtonState, ids: np.ndarray, start: Iterate, barrier: float, target: float
    ) -> tuple[Iterate, np.ndarray | None]:
        """The best masses on these points, to a relative gap of `target`.

        `barrier` is as for `interior_point.maximise`. The second result is the scenario weights,
        which are None except for maximin.
        """
        return maximise(self._subproblem(state, ids), start, barrier, target), None

    def local_model(self, state: NewtonState, support: Support) -> LocalModel | None:
        """The local model about a support, with its level measured from the state's design.

        It is None if either is singular.
        """
        here = self.iterate(state, support.ids, support.weights)
        reference = self.iterate(state, state.ids, state.weights)
        if here is None or reference is None:
            return None
        evaluation = here.evaluation
        t = float(self.working.ts[state.index])
        return LocalModel(
            levels=np.array([here.value - reference.value]) / reference.bound,
            slopes=lambda rows: np.asarray(evaluation.psi(rows))[None] / here.bound - 1,
            psi=evaluation.psi,
            psi_scale=1 / here.bound,
            hessian=lambda: self.objective(state).hessian(here.moments, t, evaluation),
        )

    def target(self, here: Iterate) -> float:
        """The user's tolerance, as a relative gap at this iterate."""
        return self.working.tolerance.relative_limit(here.bound)

    def spans(self, ids: np.ndarray) -> bool:
        """Whether these points can carry a nonsingular design, where `iterate` would not tell.

        A rank-deficient criterion adds a ridge to H, which hides that it is singular. For any other
        criterion the answer is always True, since `iterate` does tell.
        """
        if not self.working.objective.rank_deficient:
            return True
        store = self.working.store
        q = self.working.space.basis.dimension
        rows = rows_by_scenario(store.rows(ids), store.dimension // q, q)
        return bool((np.linalg.matrix_rank(rows, rtol=1e-6) == q).all())

    def design(self, ids: np.ndarray, weights: np.ndarray) -> Design:
        """The design with these masses, with its points in the order of the space."""
        order = np.argsort(ids)
        return self.working.space.design(ids[order], weights[order])

    def _subproblem(self, state: NewtonState, ids: np.ndarray) -> "_Subproblem":
        store = self.working.store
        t = float(self.working.ts[state.index])
        return _Subproblem(store, self.objective(state), t, store.rows(ids))


class _Subproblem(NamedTuple):
    """The `BarrierProblem` of maximising phi over the masses on these rows."""

    store: Store
    objective: Objective
    t: float
    rows: Float[np.ndarray, "n q"]
    max_steps: int = 60
    centring_divisor: float = 100

    def at(self, unknowns: np.ndarray) -> Iterate | None:
        """The iterate with these masses, or None if H is singular."""
        weights = unknowns / unknowns.sum()
        moments = self.store.moments(self.rows, weights)
        evaluation = self.objective.evaluate(moments, self.t)
        if evaluation.singular:
            return None
        psi = np.asarray(evaluation.psi(self.rows) / evaluation.bound)
        return Iterate(weights, moments, evaluation, psi)

    def newton_system(
        self, here: Iterate, diagonal: np.ndarray
    ) -> tuple[np.ndarray, LinearSolve] | None:
        """The predictor step and the solver, for changes in the masses that sum to zero."""
        solve = self._factorised(here, diagonal)
        if solve is None:
            return None
        for_ones, for_gains = solve(np.column_stack([np.ones(len(diagonal)), here.gains])).T

        def with_zero_sum(change: np.ndarray) -> np.ndarray:
            return np.asarray(change - for_ones * (change.sum() / for_ones.sum()))

        return with_zero_sum(for_gains), lambda right: with_zero_sum(solve(right[:, None])[:, 0])

    def lowest_value(self, here: Iterate, complementarity: float) -> float:
        """The lowest phi that a step may reach."""
        return here.value - (complementarity + EPSILON**0.5) * here.bound

    def has_gained(self, moved: Iterate, here: Iterate, best: Iterate) -> bool:
        """Whether phi rose by more than its rounding."""
        return moved.value - here.value > 64 * EPSILON * here.bound

    def _factorised(self, here: Iterate, diagonal: np.ndarray) -> LinearSolve | None:
        """A solver for diag(diagonal) minus the Hessian of phi / bound, or None if that fails.

        Cholesky's method is the cheaper unless the points far outnumber the rank of the Hessian.
        """
        hessian = self.objective.hessian(here.moments, self.t, here.evaluation)
        images = self.store.symmetric_images(self.rows)
        if len(self.rows) <= 1.4 * hessian.rank:
            return _cholesky_solver(dense_hessian(hessian, images), diagonal)
        if len(images) == 1:
            return _woodbury_solver(hessian.features(images[0]), diagonal)
        features = np.mean([hessian.features(image) for image in images], axis=0)
        return _woodbury_solver(features, diagonal)


def dense_hessian(hessian: RowHessian, images: np.ndarray) -> Float[np.ndarray, "n n"]:
    """Minus the Hessian of the objective in the masses on n rows, as a matrix.

    `images` is the result of `Store.symmetric_images` for those rows. A row that stands for an
    orbit spreads its mass equally over several images, and any other row is its own only image.
    """
    if len(images) == 1:
        return hessian.between(images[0], images[0])
    return np.asarray(sum(hessian.between(images[0], image) for image in images) / len(images))


def _cholesky_solver(matrix: np.ndarray, diagonal: np.ndarray) -> LinearSolve | None:
    """A solver for matrix + diag(diagonal), or None if that is not positive definite.

    The matrix is overwritten. A ridge of the size of its rounding errors is added.
    """
    own_diagonal = np.einsum("ii->i", matrix)  # A view, so the matrix changes with it.
    own_diagonal += diagonal + 4 * len(diagonal) * EPSILON * own_diagonal
    factor, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True, clean=False)
    if failed:
        return None
    return lambda right: lapack.dpotrs(factor, right, lower=True)[0]


def _woodbury_solver(features: np.ndarray, diagonal: np.ndarray) -> LinearSolve | None:
    """A solver for F'F + diag(diagonal) by Woodbury's identity, or None if that fails.

    F is `features`, which has few rows and may be overwritten. A small ridge keeps the solver
    accurate as entries of the diagonal approach zero.
    """
    squares = np.einsum("ij,ij->j", features, features)
    scale = (diagonal + EPSILON**0.625 * squares) ** -0.5
    features *= scale
    # The capacitance matrix is I + F F' for the scaled F. Its trace bounds its condition number.
    trace = len(features) + squares @ scale**2
    is_large = features.size >= _MIN_LARGE_FEATURES
    factor = None
    if is_large and trace < _MAX_FLOAT32_TRACE:
        factor = _capacitance_factor(features.astype(np.float32))
    needs_refinement = factor is not None or not trace < EPSILON**-0.5
    if factor is None:
        factor = _capacitance_factor(features)
    if factor is None:
        return None

    def solve(right: np.ndarray) -> np.ndarray:
        if is_large and right.shape[1] > 1:  # BLAS would copy F to multiply it by two columns.
            return np.hstack([solve(column[:, None]) for column in right.T])
        right = scale[:, None] * right
        image = lapack.dpotrs(factor, features @ right, lower=True)[0]
        solution = right - features.T @ image
        if needs_refinement:  # The exact solution x has F x = image.
            residual = features @ solution - image
            solution -= features.T @ lapack.dpotrs(factor, residual, lower=True)[0]
        return scale[:, None] * solution

    return solve


def _capacitance_factor(features: np.ndarray) -> np.ndarray | None:
    """Cholesky's factor of I + F F', with the product in the type of F; or None if it has none."""
    syrk = blas.ssyrk if features.dtype == np.float32 else blas.dsyrk
    capacitance = syrk(1.0, features.T, trans=True, lower=True).astype(np.float64, copy=False)
    np.einsum("ii->i", capacitance)[:] += 1
    factor, failed = lapack.dpotrf(capacitance, lower=True, overwrite_a=True, clean=False)
    return None if failed else factor
