"""A primal-dual Newton method for the masses that make the lowest level highest, on a few points.

A scenario's level is (phi - best) / scale. The shares of the scenarios are the multipliers: at the
optimum only the lowest have any, and the masses are optimal for that weighted sum.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import lapack

from ...base.algebra import EPSILON
from ...criteria.compound import CompoundObjective
from ...criteria.hessians import rows_by_scenario
from ...criteria.interface import Evaluation
from ...criteria.moments import Moments
from ...kernels.interface import Store
from ..newton.barrier import aimed_products, moved_slack, reach
from ..newton.interior import Solve, hessian_of

_MOST_STEPS, _STEPS_WITHOUT_GAIN = 80, 8


class Point(NamedTuple):
    """`slopes` are those of each level towards each point."""

    weights: Float[np.ndarray, "n"]
    shares: Float[np.ndarray, "k"]
    levels: Float[np.ndarray, "k"]
    slopes: Float[np.ndarray, "k n"]
    moments: Moments
    each: Evaluation

    @property
    def gains(self) -> Float[np.ndarray, "n+k"]:
        """What more of each mass, and of each share, would be worth to its side."""
        return np.append(self.shares @ self.slopes, self.shares @ self.levels - self.levels)

    @property
    def gap(self) -> float:
        gains, count = self.gains, len(self.weights)
        return float(gains[:count].max() + gains[count:].max())


class Saddle(NamedTuple):
    store: Store
    mixture: CompoundObjective
    best: Float[np.ndarray, "k"]
    scales: Float[np.ndarray, "k"]
    rows: Float[np.ndarray, "n q"]

    def at(self, weights: np.ndarray, shares: np.ndarray) -> Point | None:
        """None if some H is singular."""
        weights, shares = weights / weights.sum(), shares / shares.sum()
        moments = self.store.moments(self.rows, weights)
        each = self.mixture.evaluate_scenarios(moments)
        if each.singular.any():
            return None
        psi = np.asarray(each.psi(rows_by_scenario(self.rows, *each.psi.centre.shape)))
        slopes = (psi - (psi @ weights)[:, None]) / self.scales[:, None]
        levels = np.asarray((each.value - self.best) / self.scales)
        return Point(weights, shares, levels, slopes, moments, each)

    def system(self, here: Point, diagonal: np.ndarray) -> Solve | None:
        """Solves for the changes of the masses and the shares, which both sum to zero."""
        count, size = len(here.weights), len(diagonal)
        bend = self.mixture.weighted_hessian(here.moments, here.each, here.shares / self.scales)
        matrix = np.zeros((size + 2, size + 2))
        matrix[:count, :count] = hessian_of(bend, self.store.symmetric_images(self.rows))
        matrix[:count, count:size], matrix[count:size, :count] = -here.slopes.T, here.slopes
        along = np.einsum("ii->i", matrix)[:size]
        along += diagonal + 4 * count * EPSILON * along
        matrix[:count, -2] = matrix[-2, :count] = 1
        matrix[count:size, -1] = matrix[-1, count:size] = 1
        scale = np.append(np.maximum(along, 1), [1, 1]) ** -0.5
        matrix *= np.outer(scale, scale)
        factor, pivots, failed = lapack.dgetrf(matrix.T, overwrite_a=True)

        def solve(right: np.ndarray) -> np.ndarray:
            found = lapack.dgetrs(factor, pivots, scale * np.append(right, [0, 0]), trans=1)[0]
            return np.asarray(scale * found)[:size]

        return None if failed else solve


def balance(
    problem: Saddle, weights: np.ndarray, shares: np.ndarray, barrier: float, target: float
) -> tuple[np.ndarray, np.ndarray]:
    """From positive masses to a gap of `target`, or to the best that rounding allows."""
    barrier, target = max(barrier, EPSILON), max(target, EPSILON)
    count, size = len(weights), len(weights) + len(shares)
    here = problem.at(weights, shares + barrier / len(shares))
    if here is None:
        return weights, shares
    both, gains = np.append(here.weights, here.shares), here.gains
    tops = np.repeat([gains[:count].max(), gains[count:].max()], [count, size - count])
    slack, best, idle = tops - gains + barrier / (size * both), here, 0
    for number in range(_MOST_STEPS):
        both, gains, gap = np.append(here.weights, here.shares), here.gains, here.gap
        room = both @ slack
        if (number and gap <= target and room <= target) or idle > _STEPS_WITHOUT_GAIN:
            break
        solve = problem.system(here, slack / both)
        if solve is None:
            break
        products = aimed_products(both, slack, solve(gains), gap / 20, target)
        change = solve(gains + products / both)
        moved = _line_search(problem, here, both, change, room)
        if moved is None:
            break
        slack, here = moved_slack(both, slack, change, products), moved
        has_risen = here.levels.min() > best.levels.min() + here.gap / 100
        idle = 0 if has_risen or here.gap < 0.9 * best.gap else idle + 1
        if here.gap <= max(best.gap, target) or number == 0:
            best = here
    return best.weights, best.shares


def _line_search(
    problem: Saddle, here: Point, both: np.ndarray, change: np.ndarray, room: float
) -> Point | None:
    """The lowest level may fall by what the barrier and the gap are worth."""
    length, gap = reach(both, change), here.gap
    lowest = here.levels.min() - room - min(gap, 0.1) - EPSILON**0.5
    for _ in range(20 * np.isfinite(change).all()):
        moved = problem.at(*np.split(both + length * change, [len(here.weights)]))
        if moved is not None and moved.levels.min() >= lowest and moved.gap < 10 * gap + 1:
            return moved
        length /= 2
    return None
