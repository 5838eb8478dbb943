"""Newton's method on the support alone, for all values of t at once.

With few parameters the support has few points, and the interior method's time goes to overhead.
Here a few values of t are solved first, from a spanning set, and each of the others starts from its
nearest neighbour among them. A step treats every t in one array. Nothing here is trusted: the
driver certifies what comes out, and gives the rest to the interior method.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ...base.algebra import outer, whiten
from ...criteria.moments import Moments, information, per_matrix
from ...kernels.interface import scan_each
from ..problem import Problem

_MOST_DIMENSIONS, _MOST_POINTS = 5, 2**13
_MOST_STEPS = 100
# One t in this many is solved first.
_SPACING = 12


class Supports(NamedTuple):
    """A place with no weight is free. `scans` is -1 for a t that has not converged."""

    ids: Int[np.ndarray, "t places"]
    weights: Float[np.ndarray, "t places"]
    scans: Int[np.ndarray, "t"]


def can_follow(problem: Problem) -> bool:
    store = problem.store
    is_small = store.dimension <= _MOST_DIMENSIONS and store.extent <= _MOST_POINTS
    is_plain = is_small and len(store.images(store.all_rows[:1])) == 1
    return is_plain and problem.start is None and not problem.objective.partial


def follow_path(
    problem: Problem, runs: list[int]
) -> Iterator[tuple[int, tuple[np.ndarray, np.ndarray], int]]:
    """For runs in rising order of t: those that converged, with their ids, weights and scans."""
    store, ts = problem.store, problem.ts[runs]
    spare = (0, store.dimension * (store.dimension + 1) // 2 + 2)
    ids, weights = np.pad(store.spanning_ids, spare), np.pad(np.ones(store.dimension), spare)
    leaders = ts[_SPACING // 2 :: _SPACING] if len(ts) > 4 * _SPACING else ts
    found = _solve(
        problem, leaders, np.tile(ids, (len(leaders), 1)), np.tile(weights, (len(leaders), 1))
    )
    if len(leaders) < len(ts):
        nearest = np.minimum(np.arange(len(ts)) // _SPACING, len(leaders) - 1)
        found = _solve(problem, ts, found.ids[nearest], found.weights[nearest])
    order = np.argsort(np.where(found.weights > 0, found.ids, store.extent), axis=1)
    ids, weights = (np.take_along_axis(each, order, 1) for each in found[:2])
    for k, (count, scans) in enumerate(
        zip((weights > 0).sum(1).tolist(), found.scans.tolist(), strict=True)
    ):
        if scans >= 0:
            yield runs[k], (ids[k, :count], weights[k, :count]), scans


@np.errstate(all="ignore")  # A t that breaks down is dropped.
def _solve(
    problem: Problem, all_ts: np.ndarray, all_ids: np.ndarray, all_weights: np.ndarray
) -> Supports:
    store, objective = problem.store, problem.objective
    all_weights = all_weights / all_weights.sum(1, keepdims=True)
    live, scans, converged = (
        np.arange(len(all_ts)),
        np.zeros(len(all_ts), int),
        np.zeros(len(all_ts), bool),
    )
    for _ in range(_MOST_STEPS):
        # Free places come last, and one is enough.
        order = np.argsort(all_weights[live] == 0, axis=1, kind="stable")
        places = live[:, None], order[:, : (all_weights[live] > 0).sum(1).max() + 1]
        ts, ids, weights = all_ts[live], all_ids[places], all_weights[places]
        rows = store.rows(ids.ravel()).reshape(*ids.shape, -1)
        moments = Moments.of(rows, weights)
        _, psi, bounds, singular, _ = objective.read(moments, ts)
        used, targets = weights > 0, problem.tolerance.limit(bounds) / bounds / 4
        excess = np.where(used, psi(rows) / bounds[:, None] - 1, 0)
        misfits, done = np.abs(excess).max(1), np.array(singular)
        # Far from its optimum a support would be told of the wrong points.
        ready = np.flatnonzero((misfits <= np.maximum(targets, 1e-5)) & ~done)
        if ready.size:
            worst = scan_each(store, psi.at(ready), 1, None, None)
            gaps = np.array([scan.values[0] for scan in worst]) / bounds[ready] - 1
            done[ready] = converged[live[ready]] = (
                np.maximum(gaps, misfits[ready]) <= targets[ready]
            )
            wanted = (gaps > 4 * misfits[ready]) & ~done[ready] & ~used[ready, -1]
            entering = ready[wanted]
            ids[entering, -1] = np.array([scan.ids[0] for scan in worst])[wanted]
            rows[entering, -1] = store.rows(ids[entering, -1])
            used[entering, -1], excess[entering, -1] = True, gaps[wanted]
            scans[live[entering]] += 1
        if done.all():
            break
        shifted = rows - psi.centre[:, None]
        whitened = shifted @ whiten(information(moments, ts))[0].mT
        # Exact for D and the variances, and near enough for other criteria.
        bend = (1 + objective.criterion.degree) * whitened @ whitened.mT + per_matrix(2 * ts)
        hessians = shifted @ (psi.matrix / per_matrix(bounds)) @ shifted.mT * bend
        going = ~done & np.isfinite(hessians).all((1, 2))
        weights[going] = _step(weights[going], hessians[going], excess[going], used[going])
        all_ids[places], all_weights[places], live = ids, weights, live[going]
        if not live.size:
            break
    return Supports(
        all_ids, all_weights, np.where(converged & (scans <= problem.max_iter), scans, -1)
    )


def _step(
    weights: np.ndarray, hessians: np.ndarray, excess: np.ndarray, used: np.ndarray
) -> np.ndarray:
    """Newton's step along the simplex, as far as the first weight that reaches zero."""
    both, identity = outer(used, used), np.eye(used.shape[1])
    matrices = np.where(both, hessians * (1 + 1e-13 * identity) + 1e-13 * identity, identity)
    along_ones, change = np.linalg.solve(matrices, np.stack([used, excess], -1)).transpose(2, 0, 1)
    change = change - along_ones * (change.sum(1) / along_ones.sum(1))[:, None]
    reach = np.where(change < 0, weights / -change, np.inf)
    # A long step is damped, since the model is quadratic and phi has poles.
    size = np.sqrt(np.abs((change * excess).sum(1)) * used.sum(1))
    length = np.minimum(reach.min(1), np.where(size > 0.25, 1 / (1 + size), 1))[:, None]
    moved = np.where(reach > length, weights + length * change, 0)
    return moved / moved.sum(1, keepdims=True)
