"""A primal-dual Newton method for the best masses on a small set of points.

With psi scaled so that its bound is 1, the optimum has psi + slack = level and p * slack = 0.
Mehrotra's predictor and corrector drive p * slack to zero from inside the simplex, which is why
thresholds and optima that are not unique do not slow the method.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float
from scipy.linalg import blas, lapack

from ...base.algebra import EPSILON
from ...criteria.hessians import RowHessian
from ...criteria.interface import Evaluation, Objective
from ...criteria.moments import Moments
from ...kernels.interface import Store
from .barrier import aimed_products, moved_slack, reach

Solve: TypeAlias = Callable[[np.ndarray], np.ndarray]

_MOST_STEPS = 60
_STEPS_WITHOUT_GAIN = 8


class Iterate(NamedTuple):
    weights: Float[np.ndarray, "n"]
    moments: Moments
    reading: Evaluation
    psi: Float[np.ndarray, "n"]

    @property
    def gap(self) -> float:
        """The relative gap over these points alone."""
        return float(self.psi.max() - 1)


class Subproblem(NamedTuple):
    store: Store
    objective: Objective
    t: float
    rows: Float[np.ndarray, "n q"]

    def at(self, weights: np.ndarray) -> Iterate | None:
        """None if H is singular."""
        weights = weights / weights.sum()
        moments = self.store.moments(self.rows, weights)
        reading = self.objective.evaluate(moments, self.t)
        if reading.singular:
            return None
        return Iterate(
            weights, moments, reading, np.asarray(reading.psi(self.rows) / reading.bound)
        )


def optimise(problem: Subproblem, here: Iterate, barrier: float, target: float) -> Iterate:
    """From positive masses to a relative gap of `target`, or to the best that rounding allows."""
    count, barrier, target = len(here.weights), max(barrier, EPSILON), max(target, EPSILON)
    slack = here.psi.max() - here.psi + barrier / (count * here.weights)
    best, idle = here, 0
    for number in range(_MOST_STEPS):
        p = here.weights
        if (number and here.gap <= target and p @ slack <= target) or idle > _STEPS_WITHOUT_GAIN:
            break
        solve = _newton_system(problem, here, slack / p)
        if solve is None:
            break
        along_ones, affine = solve(np.column_stack([np.ones(count), here.psi - 1])).T
        affine = affine - along_ones * (affine.sum() / along_ones.sum())
        products = aimed_products(p, slack, affine, here.gap / 100, target)
        change = solve((here.psi - 1 + products / p)[:, None])[:, 0]
        change = change - along_ones * (change.sum() / along_ones.sum())
        moved = _line_search(problem, here, change, p @ slack)
        if moved is None:
            break
        slack = moved_slack(p, slack, change, products)
        gained = moved.reading.value - here.reading.value > 64 * EPSILON * here.reading.bound
        here = moved
        idle = 0 if gained or here.gap < 0.9 * best.gap else idle + 1
        if here.gap <= max(best.gap, target) or number == 0:
            best = here
    return best


def _line_search(
    problem: Subproblem, here: Iterate, change: np.ndarray, room: float
) -> Iterate | None:
    """The value may fall by what the barrier is worth, since centring costs that much."""
    length = reach(here.weights, change)
    lowest = here.reading.value - (room + EPSILON**0.5) * here.reading.bound
    for _ in range(20):
        moved = problem.at(here.weights + length * change)
        if moved is not None and moved.reading.value >= lowest and moved.gap < 10 * here.gap + 1:
            return moved
        length /= 2
    return None


def _newton_system(problem: Subproblem, here: Iterate, diagonal: np.ndarray) -> Solve | None:
    """Solves with diag(diagonal) minus the Hessian of phi / bound along the simplex."""
    bend = problem.objective.hessian(here.moments, problem.t, here.reading)
    images = problem.store.symmetric_images(problem.rows)
    if len(problem.rows) <= 1.4 * bend.rank:
        return _direct(hessian_of(bend, images), diagonal)
    features = [bend.features(u) for u in images]
    return _low_rank(features[0] if len(images) == 1 else np.mean(features, axis=0), diagonal)


def hessian_of(bend: RowHessian, images: np.ndarray) -> Float[np.ndarray, "n n"]:
    if len(images) == 1:
        return bend.between(images[0], images[0])
    return np.asarray(sum(bend.between(images[0], v) for v in images) / len(images))


def _direct(hessian: np.ndarray, diagonal: np.ndarray) -> Solve | None:
    along = np.einsum("ii->i", hessian)
    along += diagonal + 4 * len(diagonal) * EPSILON * along
    factor, failed = lapack.dpotrf(hessian.T, lower=True, overwrite_a=True, clean=False)
    return None if failed else lambda right: lapack.dpotrs(factor, right, lower=True)[0]


def _low_rank(features: np.ndarray, diagonal: np.ndarray) -> Solve | None:
    """Woodbury's identity. A small proximal term keeps it accurate as the barrier closes."""
    scale = (diagonal + EPSILON**0.625 * np.einsum("ij,ij->j", features, features)) ** -0.5
    features *= scale
    inner = blas.dsyrk(1.0, features.T, trans=True, lower=True)
    np.einsum("ii->i", inner)[:] += 1
    accurate = inner.trace() < EPSILON**-0.5
    factor, failed = lapack.dpotrf(inner, lower=True, overwrite_a=True, clean=False)

    def once(right: np.ndarray) -> np.ndarray:
        return right - features.T @ lapack.dpotrs(factor, features @ right, lower=True)[0]

    def solve(right: np.ndarray) -> np.ndarray:
        right = scale[:, None] * right
        first = once(right)
        if not accurate:
            first += once(right - first - features.T @ (features @ first))
        return scale[:, None] * first

    return None if failed else solve
