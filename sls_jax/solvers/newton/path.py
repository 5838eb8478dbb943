"""Path following: Newton's method on the support alone, for all values of t at once.

The path is the optimal design as a function of t. With few parameters its support has few points,
and `NewtonSolver`, which takes one t at a time, would spend most of its time on overhead.

Here each t has a few *slots*, each with the id of a point and its mass, and one step treats every t
in one array. A slot without mass is free. The steps make the sensitivity function psi equal to its
bound on the support. A point leaves when its mass reaches zero, and once the equations nearly hold,
the point of the space with the largest psi enters.

On a long grid a few values of t, the *leaders*, are solved first, from points that span the space.
Each of the others starts from its nearest leader. Nothing here is trusted: the driver certifies
what comes out, and gives the rest to `NewtonSolver`.
"""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Bool, Float, Int

from ...base.algebra import outer, whiten
from ...criteria.interface import Evaluation, Objective
from ...criteria.moments import Moments, Quadratic, information, per_matrix
from ...designs.design import Design
from ...kernels.interface import Store, scan_quadratics
from ..options import Tolerance
from ..working import WorkingProblem

# The largest space on which the path is followed.
_MAX_DIMENSION = 5
_MAX_POINTS = 2**13
# A t that has not converged after so many steps is given up.
_MAX_STEPS = 100
# One t in this many is a leader.
_LEADER_SPACING = 12
# The space is scanned once psi / bound is this near to 1 on the support. Further from its optimum,
# a support would be given the wrong points.
_RESIDUAL_TO_SCAN = 1e-5
# What is added to the diagonal of a Hessian, both relatively and absolutely, to keep it regular.
_RIDGE = 1e-13


class Supports(NamedTuple):
    """A design for each t.

    Attributes:
        ids: The point in each slot.
        weights: The mass in each slot, which is 0 in a free one.
        scans: How many scans added a point, or -1 for a t that has not converged.
    """

    ids: Int[np.ndarray, "t slots"]
    weights: Float[np.ndarray, "t slots"]
    scans: Int[np.ndarray, "t"]


class SupportProblems(Protocol):
    """Problems that step together. In each method, `live` has the indices of unfinished ones."""

    def objective(self, live: np.ndarray) -> Objective:
        """The objectives of these problems, as a batch or as one that serves them all."""

    def rows(self, live: np.ndarray, ids: Int[np.ndarray, "live k"]) -> np.ndarray:
        """For each of these problems, the rows with these ids in its space."""

    def peaks(self, live: np.ndarray, psi: Quadratic) -> tuple[np.ndarray, np.ndarray]:
        """For each of these problems, the maximum of its quadratic, and the id of that point."""


class _ProblemsOnOneSpace(NamedTuple):
    """The `SupportProblems` of a sweep, which differ only in t."""

    working: WorkingProblem

    def objective(self, live: np.ndarray) -> Objective:
        """The objective, which is the same for every t."""
        return self.working.objective

    def rows(self, live: np.ndarray, ids: np.ndarray) -> np.ndarray:
        """The rows with these ids."""
        return self.working.store.rows(ids.ravel()).reshape(*ids.shape, -1)

    def peaks(self, live: np.ndarray, psi: Quadratic) -> tuple[np.ndarray, np.ndarray]:
        """The maximum of each quadratic over the space, and the id of that point."""
        scans = scan_quadratics(self.working.store, psi, 1, None, None)
        maxima = np.array([scan.values[0] for scan in scans])
        ids = np.array([scan.ids[0] for scan in scans])
        return maxima, ids


def suits_path_following(store: Store, objective: Objective) -> bool:
    """Whether path following suits a problem.

    The space must be small and have no intervals, no row may stand for an orbit of points, and the
    best H must be nonsingular.
    """
    if store.dimension > _MAX_DIMENSION or store.extent > _MAX_POINTS or store.is_adaptive:
        return False
    has_symmetry = len(store.symmetric_images(store.all_rows[:1])) != 1
    return not has_symmetry and not objective.rank_deficient


def follow_path(working: WorkingProblem, indices: list[int]) -> Iterator[tuple[int, Design, int]]:
    """Solve the tasks with these indices, which must be in rising order of t.

    Yields:
        For each task that converged: its index, its design, and the number of scans that added a
        point. A task that needed more than `max_iter` of those is left out.
    """
    store = working.store
    ts = working.ts[indices]
    problems = _ProblemsOnOneSpace(working)
    is_long_grid = len(ts) > 4 * _LEADER_SPACING
    leaders = ts[_LEADER_SPACING // 2 :: _LEADER_SPACING] if is_long_grid else ts
    first_ids, first_weights = first_support(store)
    repeats = (len(leaders), 1)
    supports = solve_supports(
        problems,
        working.tolerance,
        leaders,
        np.tile(first_ids, repeats),
        np.tile(first_weights, repeats),
    )
    if is_long_grid:
        nearest = np.minimum(np.arange(len(ts)) // _LEADER_SPACING, len(leaders) - 1)
        supports = solve_supports(
            problems, working.tolerance, ts, supports.ids[nearest], supports.weights[nearest]
        )

    # Put the points of each design in the order of the space, with the free slots last.
    order = np.argsort(np.where(supports.weights > 0, supports.ids, store.extent), axis=1)
    ids = np.take_along_axis(supports.ids, order, 1)
    weights = np.take_along_axis(supports.weights, order, 1)
    sizes = (weights > 0).sum(1).tolist()
    for k, (size, scans) in enumerate(zip(sizes, supports.scans.tolist(), strict=True)):
        if 0 <= scans <= working.max_iter:
            yield indices[k], working.space.design(ids[k, :size], weights[k, :size]), scans


def first_support(store: Store) -> tuple[np.ndarray, np.ndarray]:
    """The ids and the equal masses of a spanning set, with enough free slots for any optimum."""
    free_slots = store.dimension * (store.dimension + 1) // 2 + 2
    ids = np.pad(store.spanning_ids, (0, free_slots))
    weights = np.pad(np.ones(store.dimension), (0, free_slots))
    return ids, weights


@np.errstate(all="ignore")  # A t that breaks down is dropped.
def solve_supports(
    problems: SupportProblems,
    tolerance: Tolerance,
    all_ts: Float[np.ndarray, "t"],
    all_ids: Int[np.ndarray, "t slots"],
    all_weights: Float[np.ndarray, "t slots"],
) -> Supports:
    """Take Newton's steps on many supports at once, until each has converged or broken down.

    Args:
        problems: The objectives and the spaces.
        tolerance: The gap to reach. The steps aim at a quarter of it.
        all_ts: The t of each problem.
        all_ids: The points to start from. This array is overwritten.
        all_weights: Their masses, at any scale.
    """
    all_weights = all_weights / all_weights.sum(1, keepdims=True)
    live = np.arange(len(all_ts))
    scans = np.zeros(len(all_ts), int)
    converged = np.zeros(len(all_ts), bool)
    for _ in range(_MAX_STEPS):
        slots = _slots_to_step(all_weights, live)
        ts = all_ts[live]
        ids = all_ids[slots]
        weights = all_weights[slots]
        objective = problems.objective(live)
        rows = problems.rows(live, ids)
        moments = Moments.of(rows, weights)
        evaluation = objective.evaluate(moments, ts)
        _, psi, bounds, singular, _ = evaluation
        used = weights > 0
        target_gaps = tolerance.limit(bounds) / bounds / 4
        excess = np.where(used, psi(rows) / bounds[:, None] - 1, 0)
        residuals = np.abs(excess).max(1)
        has_ended = np.array(singular)

        ready = np.flatnonzero(
            (residuals <= np.maximum(target_gaps, _RESIDUAL_TO_SCAN)) & ~has_ended
        )
        if ready.size:
            peaks, peak_ids = problems.peaks(live[ready], psi.at(ready))
            gaps = peaks / bounds[ready] - 1
            is_optimal = np.maximum(gaps, residuals[ready]) <= target_gaps[ready]
            has_ended[ready] = is_optimal
            converged[live[ready]] = is_optimal
            # A peak that stands clear of the residuals enters in the last slot, if that is free.
            enters = (gaps > 4 * residuals[ready]) & ~is_optimal & ~used[ready, -1]
            growing = ready[enters]
            if growing.size:
                ids[growing, -1] = peak_ids[enters]
                used[growing, -1] = True
                excess[growing, -1] = gaps[enters]
                scans[live[growing]] += 1
                rows = problems.rows(live, ids)
        if has_ended.all():
            break

        hessians = _hessians(objective, moments, ts, evaluation, rows)
        going = ~has_ended & np.isfinite(hessians).all((1, 2))
        weights[going] = _newton_step(weights[going], hessians[going], excess[going], used[going])
        all_ids[slots] = ids
        all_weights[slots] = weights
        live = live[going]
        if not live.size:
            break
    return Supports(all_ids, all_weights, np.where(converged, scans, -1))


def _slots_to_step(all_weights: np.ndarray, live: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An index that takes the used slots of each live problem, followed by free ones.

    The largest support gets one free slot, which is enough for a step.
    """
    weights = all_weights[live]
    used_first = np.argsort(weights == 0, axis=1, kind="stable")
    largest_size = (weights > 0).sum(1).max()
    return live[:, None], used_first[:, : largest_size + 1]


def _hessians(
    objective: Objective, moments: Moments, ts: np.ndarray, evaluation: Evaluation, rows: np.ndarray
) -> Float[np.ndarray, "t slots slots"]:
    """Minus the Hessian of phi / bound in the masses on these rows, for each t.

    Let y = x - t g, let M be the matrix of the quadratic psi, and let the criterion's degree be 0
    for D and 1 for a variance. The entry (i, j) is

        (y_i'M y_j / bound) ((1 + degree) y_i'H^-1 y_j + 2t).

    That is exact for D and the variances, and near enough for other criteria. With prior runs, it
    is multiplied by the fraction of all the runs that are new.
    """
    psi = evaluation.psi
    shifted = rows - psi.centre[:, None]
    inverse_cholesky, _ = whiten(information(objective.combined_moments(moments), ts))
    whitened = shifted @ inverse_cholesky.mT
    curvatures = (1 + objective.criterion.degree) * whitened @ whitened.mT + per_matrix(2 * ts)
    hessians = shifted @ (psi.matrix / per_matrix(evaluation.bound)) @ shifted.mT * curvatures
    hessians *= per_matrix(objective.new_run_fraction)
    return hessians


def _newton_step(
    weights: Float[np.ndarray, "t slots"],
    hessians: Float[np.ndarray, "t slots slots"],
    excess: Float[np.ndarray, "t slots"],
    used: Bool[np.ndarray, "t slots"],
) -> Float[np.ndarray, "t slots"]:
    """The masses after Newton's step along the simplex, which ends where one of them reaches zero.

    `excess` is the gradient, psi / bound - 1. Only the slots that are `used` take part.
    """
    identity = np.eye(used.shape[1])
    ridged = hessians * (1 + _RIDGE * identity) + _RIDGE * identity
    matrices = np.where(outer(used, used), ridged, identity)
    solutions = np.linalg.solve(matrices, np.stack([used, excess], -1))
    along_ones, free_change = solutions.transpose(2, 0, 1)
    # The Lagrange multiplier keeps the total mass as it is.
    multipliers = free_change.sum(1) / along_ones.sum(1)
    change = free_change - along_ones * multipliers[:, None]

    lengths_to_zero = np.where(change < 0, weights / -change, np.inf)
    # A long step is damped, since the model is quadratic and phi has poles.
    decrement = np.sqrt(np.abs((change * excess).sum(1)) * used.sum(1))
    damped_length = np.where(decrement > 0.25, 1 / (1 + decrement), 1)
    length = np.minimum(lengths_to_zero.min(1), damped_length)[:, None]
    moved = np.where(lengths_to_zero > length, weights + length * change, 0)
    return moved / moved.sum(1, keepdims=True)
