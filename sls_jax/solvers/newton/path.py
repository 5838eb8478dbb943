"""Newton's method on the support alone, for all values of t at once.

With few parameters the support has few points, and the interior method's time goes to overhead.
Here a few values of t are solved first, from a spanning set, and each of the others starts from its
nearest neighbour among them. A step treats every t in one array. Nothing here is trusted: the
driver certifies what comes out, and gives the rest to the interior method.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float, Int

from ...base.algebra import outer, whiten
from ...criteria.interface import Objective
from ...criteria.moments import Moments, Quadratic, information, per_matrix
from ...designs.design import Design
from ...kernels.interface import Store, scan_quadratics
from ..options import Tolerance
from ..working import WorkingProblem

_MOST_DIMENSIONS, _MOST_POINTS = 5, 2**13
_MOST_STEPS = 100
# One t in this many is solved first.
_SPACING = 12


class Supports(NamedTuple):
    """A place with no weight is free. `scans` is -1 for a t that has not converged."""

    ids: Int[np.ndarray, "t places"]
    weights: Float[np.ndarray, "t places"]
    scans: Int[np.ndarray, "t"]


class SupportProblems(Protocol):
    """Problems that step together. `live` are the places of those that are still at work."""

    def objective(self, live: np.ndarray) -> Objective: ...

    def rows(self, live: np.ndarray, ids: Int[np.ndarray, "live k"]) -> np.ndarray: ...

    def peaks(self, live: np.ndarray, psi: Quadratic) -> tuple[np.ndarray, np.ndarray]:
        """The largest value of each quadratic, and the id of that point."""


class _OneSpace(NamedTuple):
    working: WorkingProblem

    def objective(self, live: np.ndarray) -> Objective:
        return self.working.objective

    def rows(self, live: np.ndarray, ids: np.ndarray) -> np.ndarray:
        return self.working.store.rows(ids.ravel()).reshape(*ids.shape, -1)

    def peaks(self, live: np.ndarray, psi: Quadratic) -> tuple[np.ndarray, np.ndarray]:
        scans = scan_quadratics(self.working.store, psi, 1, None, None)
        return np.array([x.values[0] for x in scans]), np.array([x.ids[0] for x in scans])


def is_small(store: Store, objective: Objective) -> bool:
    fits = (
        store.dimension <= _MOST_DIMENSIONS
        and store.extent <= _MOST_POINTS
        and not store.is_adaptive
    )
    return (
        fits
        and len(store.symmetric_images(store.all_rows[:1])) == 1
        and not objective.rank_deficient
    )


def first_support(store: Store) -> tuple[np.ndarray, np.ndarray]:
    """Ids and weights, with enough free places for any optimum."""
    spare = (0, store.dimension * (store.dimension + 1) // 2 + 2)
    return np.pad(store.spanning_ids, spare), np.pad(np.ones(store.dimension), spare)


def follow_path(working: WorkingProblem, indices: list[int]) -> Iterator[tuple[int, Design, int]]:
    """For indices in rising order of t: those that converged, with their ids, weights and scans."""
    store, ts = working.store, working.ts[indices]
    solve = partial(solve_supports, _OneSpace(working), working.tolerance)
    leaders = ts[_SPACING // 2 :: _SPACING] if len(ts) > 4 * _SPACING else ts
    found = solve(leaders, *(np.tile(x, (len(leaders), 1)) for x in first_support(store)))
    if len(leaders) < len(ts):
        nearest = np.minimum(np.arange(len(ts)) // _SPACING, len(leaders) - 1)
        found = solve(ts, found.ids[nearest], found.weights[nearest])
    order = np.argsort(np.where(found.weights > 0, found.ids, store.extent), axis=1)
    ids, weights = (np.take_along_axis(each, order, 1) for each in found[:2])
    for k, (count, scans) in enumerate(
        zip((weights > 0).sum(1).tolist(), found.scans.tolist(), strict=True)
    ):
        if 0 <= scans <= working.max_iter:
            yield indices[k], working.space.design(ids[k, :count], weights[k, :count]), scans


@np.errstate(all="ignore")  # A t that breaks down is dropped.
def solve_supports(
    batch: SupportProblems,
    tolerance: Tolerance,
    all_ts: np.ndarray,
    all_ids: np.ndarray,
    all_weights: np.ndarray,
) -> Supports:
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
        objective, rows = batch.objective(live), batch.rows(live, ids)
        moments = Moments.of(rows, weights)
        _, psi, bounds, singular, _ = objective.evaluate(moments, ts)
        used, targets = weights > 0, tolerance.limit(bounds) / bounds / 4
        excess = np.where(used, psi(rows) / bounds[:, None] - 1, 0)
        misfits, done = np.abs(excess).max(1), np.array(singular)
        # Far from its optimum a support would be told of the wrong points.
        ready = np.flatnonzero((misfits <= np.maximum(targets, 1e-5)) & ~done)
        if ready.size:
            peaks, worst = batch.peaks(live[ready], psi.at(ready))
            gaps = peaks / bounds[ready] - 1
            done[ready] = converged[live[ready]] = (
                np.maximum(gaps, misfits[ready]) <= targets[ready]
            )
            wanted = (gaps > 4 * misfits[ready]) & ~done[ready] & ~used[ready, -1]
            entering = ready[wanted]
            ids[entering, -1] = worst[wanted]
            rows = batch.rows(live, ids) if entering.size else rows
            used[entering, -1], excess[entering, -1] = True, gaps[wanted]
            scans[live[entering]] += 1
        if done.all():
            break
        shifted = rows - psi.centre[:, None]
        whitened = shifted @ whiten(information(objective.combined_moments(moments), ts))[0].mT
        # Exact for D and the variances, and near enough for other criteria.
        bend = (1 + objective.criterion.degree) * whitened @ whitened.mT + per_matrix(2 * ts)
        hessians = shifted @ (psi.matrix / per_matrix(bounds)) @ shifted.mT * bend
        hessians *= per_matrix(objective.new_run_fraction)
        going = ~done & np.isfinite(hessians).all((1, 2))
        weights[going] = _step(weights[going], hessians[going], excess[going], used[going])
        all_ids[places], all_weights[places], live = ids, weights, live[going]
        if not live.size:
            break
    return Supports(all_ids, all_weights, np.where(converged, scans, -1))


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
