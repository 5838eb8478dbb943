"""The descent: L-BFGS on the multipliers of a relaxation, which lowers its upper bound.

Every iterate gives a true bound, so a caller may stop at any one. A first descent is accurate to
about 1e-5, which is all that most designs can use. `refined_relaxations` goes on from its end.
"""

from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

import numpy as np

from ...base.double_double import power_of_two_above
from ...base.lbfgs import lbfgs_iterates
from ...criteria.interface import Objective
from ...criteria.moments import Moments
from ...kernels.cube.constraints import Constraints
from .dual import Multipliers, Relaxation, mean_cuts, mean_slacks

# A descent ends when its last _STALL_STEPS steps gain less than _MIN_GAIN, relative to the
# mean of psi. A refinement ends at _MIN_REFINED_GAIN.
_STALL_STEPS = 30
_MIN_GAIN = 2e-6
_MIN_REFINED_GAIN = 1e-11
# The most steps in one descent.
_MAX_STEPS = 3000
# The most squares among the nonnegative terms, and the most that prior runs add to them.
_MAX_SQUARES = 4
_MAX_SQUARES_FOR_PRIOR_RUNS = 64
# The falling weights of the barrier. Each costs the upper bound about this fraction of itself.
_BARRIER_WEIGHTS = (0.3, 0.1, 0.03, 0.01, 3e-3, 1e-3, 3e-4)
_REFINED_BARRIER_WEIGHTS = (1e-4, 1e-5, 1e-6, 1e-7)
# Targets with a larger condition number than this need the barrier.
_MAX_CONDITION_WITHOUT_BARRIER = 2.5
# A descent without it has jammed if the root of W has a larger condition number than this.
_JAMMED_CONDITION = 1e4
# A limit counts as broken if the mean of one of its terms is further than this below zero.
_SLACK_TOLERANCE = 1e-4
# The same for a cut, whose mean is never below -1/4. One on more objects gains too little.
_CUT_TOLERANCE = 1e-2
_MAX_OBJECTS_IN_CUT = 64


def improving_relaxations(
    constraints: Constraints, objective: Objective, t: float
) -> Iterator[Relaxation]:
    """Yield ever better relaxations for one t.

    The constraints imply a largest and a smallest number of objects in a point, and that number is
    whole. If the last relaxation breaks one of these two limits or a cut, the descent is repeated
    with those added, and the better of the two results comes last.
    """
    loads, limits = _scale_limits(*constraints.binding_rows())
    no_cuts = np.zeros((0, loads.shape[1] + 1))
    first = _first_relaxation(loads, limits, no_cuts, objective, t)
    for relaxation in _barrier_path(first, objective):
        yield relaxation

    second_moments = implied_moments(relaxation, objective).sums()[:-1, :-1]
    count_loads, count_limits = _scale_limits(*constraints.implied_count_limits())
    included_slacks, excluded_slacks = mean_slacks(second_moments, count_loads, count_limits)
    is_broken = np.minimum(included_slacks, excluded_slacks).min(1) < -_SLACK_TOLERANCE
    cuts = _broken_cuts(second_moments, objective)
    if not is_broken.any() and not len(cuts):
        return
    loads = np.concatenate([loads, count_loads[is_broken]])
    limits = np.concatenate([limits, count_limits[is_broken]])
    tighter = _first_relaxation(loads, limits, cuts, objective, t)
    for step in _barrier_path(tighter, objective):
        tighter = step
        yield relaxation  # The caller may want to stop, and this one is finished.
    yield min(relaxation, tighter, key=lambda candidate: candidate.upper_bound(objective))


def refined_relaxations(start: Relaxation, objective: Objective) -> Iterator[Relaxation]:
    """Yield ever better relaxations from the end of a descent, until rounding hides the gains."""
    return _barrier_path(start, objective, _REFINED_BARRIER_WEIGHTS, _MIN_REFINED_GAIN)


def joint_relaxations(
    start: Relaxation, objective: Objective, ts: np.ndarray, weights: np.ndarray
) -> Iterator[Relaxation]:
    """Yield ever better relaxations for a weighted sum of phi over several values of t.

    Args:
        start: A relaxation for one t, whose limits are used.
        objective: The criterion, in the coordinates of the cube.
        ts: The values of t.
        weights: Their positive weights, which sum to 1.
    """
    order = np.argsort(-weights)
    ts = ts[order]
    weights = weights[order]
    first = _first_relaxation(start.loads, start.limits, start.cuts, objective, float(ts[0]))
    (psi,), _ = first.psis()
    multipliers = first.multipliers._replace(
        other_roots=np.sqrt(weights[1:, None, None]) * psi.root,
        other_centres=np.zeros((len(ts) - 1, len(psi.root))),
    )
    return _barrier_path(first._replace(ts=ts, weights=weights, multipliers=multipliers), objective)


def implied_moments(relaxation: Relaxation, objective: Objective) -> Moments:
    """The moments of the relaxation's own optimum, from the end of a first descent."""
    barrier = _last_barrier(relaxation, objective)
    _, _, second_moments = relaxation.bound_and_gradient(objective, barrier)
    mean = np.diag(second_moments)
    return Moments(mean, second_moments - np.outer(mean, mean))


def _broken_cuts(second_moments: np.ndarray, objective: Objective) -> np.ndarray:
    """The cut on the number of objects that the targets involve, if these moments break it.

    A relaxation likes to hold that number at a value that is not whole. With n such objects, that
    lifts its bound by about 1 / n^2.
    """
    is_involved = objective.targets.high.any(1)
    mean_count = np.diag(second_moments)[is_involved].sum()
    cuts = np.append(is_involved, -np.floor(mean_count) - 1 / 2)[None]
    if is_involved.sum() > _MAX_OBJECTS_IN_CUT:
        return cuts[:0]
    return np.asarray(cuts[mean_cuts(second_moments, cuts) < -_CUT_TOLERANCE])


def _needs_barrier(objective: Objective) -> bool:
    """Whether the best W may be singular, or so nearly that L-BFGS would jam at the boundary."""
    if objective.rank_deficient:
        return True
    # The conjugate of a variance is finite at the boundary, and prior runs draw W towards it.
    if objective.criterion.degree and objective.prior_moments is not None:
        return True
    return bool(np.linalg.cond(objective.targets.high) > _MAX_CONDITION_WITHOUT_BARRIER)


def _last_barrier(relaxation: Relaxation, objective: Objective) -> float:
    """The weight of -log det W at the end of a first descent."""
    if not _needs_barrier(objective):
        return 0.0
    return _BARRIER_WEIGHTS[-1] * _scale_at(relaxation, objective)


def _scale_limits(loads: np.ndarray, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A and b with each row divided by a power of two, so that the multipliers are about 1.

    A power of two rounds nothing.
    """
    scales = power_of_two_above(np.maximum(np.abs(limits), np.abs(loads).max(1)))
    return loads / scales[:, None], limits / scales


def _gradient_scale(objective: Objective, q: int) -> float:
    """The size of phi's gradient at H = I / 4, relative to that of the D-criterion."""
    return float(objective.evaluate(Moments(np.zeros(q), np.eye(q) / 4), 0.0).bound / q)


def _scale_at(relaxation: Relaxation, objective: Objective) -> float:
    """The size of phi's gradient that a relaxation implies, which is tr W H / q."""
    psis, _ = relaxation.psis()
    total = sum(((psi.conjugate(objective)[1] @ psi.root) * psi.root).sum() for psi in psis)
    return float(total / relaxation.loads.shape[1])


def _first_relaxation(
    loads: np.ndarray, limits: np.ndarray, cuts: np.ndarray, objective: Objective, t: float
) -> Relaxation:
    """The start of a descent, at which W is safely positive definite.

    The first square is a multiple of (q - the number of ones)^2, whose linear terms add enough to
    the diagonal of W. The other squares are small and random.
    """
    limit_count, q = loads.shape
    size = np.sqrt(_gradient_scale(objective, q))
    square_count = min(limit_count + 1, _MAX_SQUARES)
    slopes = np.random.default_rng(0).normal(size=(square_count, q)) / 10
    if objective.prior_moments is not None:
        # The new runs may have no spread in any direction that the prior runs cover, and each such
        # direction takes a square.
        rank = np.linalg.matrix_rank(objective.prior_moments.moments.sums(), hermitian=True)
        count = min(int(rank), _MAX_SQUARES_FOR_PRIOR_RUNS)
        added = np.random.default_rng(1).normal(size=(count, q)) / (10 * count**0.5)
        slopes = np.vstack([slopes, added])
    slopes[0] = 2
    shifts = np.zeros(len(slopes))
    shifts[0] = -2 * q
    largest_load = np.abs(loads).sum(0).max(initial=0)
    roots = np.full((limit_count, q), size * np.sqrt(1 / (1 + q * largest_load)))
    multipliers = Multipliers(
        included_roots=roots,
        excluded_roots=roots,
        weighted_centre=np.zeros(q),
        square_slopes=size * slopes / q**0.5,
        square_shifts=size * shifts / q**0.5,
        cut_roots=np.full(len(cuts), size / q**0.5),
        other_roots=np.zeros((0, q, q)),
        other_centres=np.zeros((0, q)),
    )
    return Relaxation(loads, limits, cuts, np.array([t]), np.ones(1), multipliers)


def _barrier_path(
    start: Relaxation,
    objective: Objective,
    barrier_weights: tuple[float, ...] = _BARRIER_WEIGHTS,
    min_gain: float = _MIN_GAIN,
) -> Iterator[Relaxation]:
    """Yield the steps of one descent, or of several under a falling barrier.

    If the best H is singular, so is the best W, and a barrier must lead the way there. It also
    takes over, from the same start, if a descent without it jams at a singular W.
    """
    if not _needs_barrier(objective):
        for relaxation in _descend(start, objective, 0.0, min_gain):
            yield relaxation
        (leading, *_), _ = relaxation.psis()
        if np.linalg.cond(leading.root) < _JAMMED_CONDITION:
            return
    for barrier_weight in barrier_weights:
        start = _with_live_roots(start, barrier_weight)
        steps = _descend(start, objective, barrier_weight, max(min_gain, barrier_weight / 100))
        for relaxation in steps:
            yield relaxation
        start = relaxation


def _with_live_roots(relaxation: Relaxation, fraction: float) -> Relaxation:
    """The relaxation with no multiplier of a limit below this fraction of the largest, if W allows.

    A root that has reached zero has no gradient. It would stay there, though a lower barrier may
    have a use for it.
    """
    included, excluded, *_ = relaxation.multipliers
    largest = np.abs([included, excluded]).max(initial=0)
    for shrinkage in (1, 1e-1, 1e-2):
        least = shrinkage * fraction**0.5 * largest / included.shape[1]
        multipliers = relaxation.multipliers._replace(
            included_roots=np.maximum(np.abs(included), least),
            excluded_roots=np.maximum(np.abs(excluded), least),
        )
        revived = relaxation._replace(multipliers=multipliers)
        with suppress(np.linalg.LinAlgError):
            revived.psis()
            return revived
    return relaxation


def _descend(
    start: Relaxation, objective: Objective, barrier_weight: float, min_gain: float
) -> Iterator[Relaxation]:
    """Yield the iterates of L-BFGS on the multipliers, from the start until they stop gaining.

    Args:
        start: The first iterate.
        objective: The criterion, in the coordinates of the cube.
        barrier_weight: The weight of -log det W, relative to the size of phi's gradient.
        min_gain: The least gain for which to go on, relative to the mean of psi.
    """
    q = start.loads.shape[1]
    scale = _scale_at(start, objective)
    shapes = [part.shape for part in start.multipliers]
    sizes = [part.size for part in start.multipliers]
    ends = np.cumsum(sizes).tolist()
    # In these units, the upper bound has about the same curvature along every multiplier.
    root_scale = np.sqrt(scale)
    objects_in_cut = max(1, start.cuts[:, :-1].sum())
    units = np.repeat(
        [
            *(root_scale, root_scale, scale),  # The terms of the limits, and the centre.
            *(root_scale / q**0.5, root_scale),  # The slopes and shifts of the squares.
            root_scale * q**0.5 / objects_in_cut,
            *(root_scale, root_scale),  # The other values of t.
        ],
        sizes,
    )

    def relaxation_at(vector: np.ndarray) -> Relaxation:
        entries = vector * units
        parts = (
            entries[end - size : end].reshape(shape)
            for end, size, shape in zip(ends, sizes, shapes, strict=True)
        )
        return start._replace(multipliers=Multipliers._make(parts))

    def loss(vector: np.ndarray) -> tuple[float, np.ndarray]:
        try:
            with np.errstate(all="ignore"):
                relaxation = relaxation_at(vector)
                value, gradient, _ = relaxation.bound_and_gradient(
                    objective, barrier_weight * scale
                )
                return value / scale, np.concatenate(gradient, axis=None) * units / scale
        except np.linalg.LinAlgError:  # W is not positive definite, so there is no bound.
            return np.inf, vector

    recent_values: deque[float] = deque(maxlen=_STALL_STEPS)
    iterates = lbfgs_iterates(loss, np.concatenate(start.multipliers, axis=None) / units)
    for value, vector in islice(iterates, _MAX_STEPS):
        yield relaxation_at(vector)
        recent_values.append(value)
        if len(recent_values) == _STALL_STEPS and recent_values[0] - value < min_gain * q:
            return
