"""The polishing of a support on intervals: merging its points, and moving them to raise phi.

Newton's method on a working set leaves a cluster of neighbouring points wherever the optimum has a
single one. `merge_clusters` makes one point of each cluster, and `polish_support` then takes
Newton's steps on the settings and the masses together.

A point's *row* x is the model's gradient at its setting, in working coordinates. Let v be the
tangent of x along an interval. To first order, moving the point changes the moments as adding mass
at x + v and taking as much from x - v would. So a step needs only the Hessian of phi in the masses,
and the Hessian of the sensitivity function psi along the intervals.

A *level* is the scaled phi of a scenario (see `LocalModel`), and the steps raise the lowest. Only a
maximin problem has more than one. A *coordinate* is the setting of one factor that is an interval.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float
from scipy.linalg import lstsq

from ...base.algebra import outer
from ...designs.design import Design, Labels
from ...designs.reduction import reduce_support
from ...spaces.interval_search import AdaptiveCandidates
from .inner import LocalModel, Support

# The most steps of one polish, and the most lengths that are tried for one step.
_MAX_STEPS = 14
_MAX_TRIALS = 5
# A support with more masses and free coordinates than this is left as it is.
_MAX_UNKNOWNS = 1500
# No step changes a mass by more than this, or a coordinate by more than this many of its units.
_MAX_CHANGE = 0.2
# The number of steps that `move_to_span` takes.
_STEPS_TO_SPAN = 3

# A function that gives the local model about a support, or None if H is singular there.
LocalModelOf: TypeAlias = Callable[[Support], LocalModel | None]


class _Step(NamedTuple):
    """Newton's step for a support of n points, on d intervals, under k scenarios.

    Attributes:
        weights: The change in each mass.
        coordinates: The change in each coordinate, in the factor's own units.
        scenario_weights: The change in the weight of each scenario.
        size: The largest change in a mass, or in a coordinate as a multiple of its unit. The units
            are those of the rows' derivatives.
    """

    weights: Float[np.ndarray, "n"]
    coordinates: Float[np.ndarray, "n d"]
    scenario_weights: Float[np.ndarray, "k"]
    size: float


def merge_clusters(store: AdaptiveCandidates, support: Support, radius: float) -> Support:
    """The support with each cluster of points merged into one, which has their total mass.

    Two points are in one cluster if their rows lie within this relative radius, and they agree in
    all factors that are not intervals. The merged point is at the cluster's mean setting if its row
    is near too, and is otherwise the heaviest member.
    """
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial.distance import cdist

    ids = support.ids
    columns = store.region.columns
    rows = store.rows(ids)
    settings = store.table[ids]
    row_sizes = np.maximum(np.linalg.norm(rows, axis=1), 1)
    other_factors = np.delete(settings, columns, 1)
    agree = (other_factors[:, None] == other_factors).all(-1)
    is_near = (cdist(rows, rows) < radius * row_sizes) & agree
    cluster_count, clusters = connected_components(is_near)

    member_weights = (clusters == np.arange(cluster_count)[:, None]) * support.weights
    heaviest = member_weights.argmax(1)
    totals = member_weights.sum(1)
    offsets = (settings - settings[heaviest][clusters])[:, columns]
    mean_offsets = member_weights @ offsets / totals[:, None]
    mean_ids = store.ids_of(store.region.take_steps(settings[heaviest], mean_offsets))
    distances = np.linalg.norm(store.rows(mean_ids) - rows[heaviest], axis=1)
    merged_ids = np.where(distances < 4 * radius * row_sizes[heaviest], mean_ids, ids[heaviest])
    return support._replace(ids=_snap_to_plain_settings(store, merged_ids), weights=totals)


def reduce_to_few_points(store: AdaptiveCandidates, support: Support) -> Support:
    """The same moments on fewer points, if there are more than Caratheodory's theorem needs.

    That happens where the optimum is not unique, as on a plateau of the model.
    """
    q = store.dimension
    if len(support.ids) <= q * (q + 3) // 2 + 1:
        return support
    # The ids stand in for the settings, so that the reduced design tells which points it kept.
    design = Design(store.rows(support.ids), support.weights).with_labels(Labels(None, support.ids))
    try:
        reduced = reduce_support(design)
    except ValueError:  # The design is too near to singular.
        return support
    return support._replace(ids=np.asarray(reduced.settings, np.int64), weights=reduced.weights)


def polish_support(
    store: AdaptiveCandidates, local_model_of: LocalModelOf, support: Support
) -> tuple[Support, LocalModel] | None:
    """Improve the settings, the masses and the scenario weights together, by Newton's steps.

    Returns:
        The polished support and the local model about it, or None if H is singular at the start.
    """
    model = local_model_of(support)
    if model is None:
        return None
    for _ in range(_MAX_STEPS):
        step = _newton_step(store, support, model)
        if step is None:
            break
        accepted = _line_search(store, local_model_of, support, model, step)
        if accepted is None:
            break
        support, model = accepted
        if step.size < 1e-8:
            break
    return support._replace(ids=_snap_to_plain_settings(store, support.ids)), model


def move_to_span(store: AdaptiveCandidates, support: Support, targets: np.ndarray) -> Support:
    """Move the points as little as possible, so that the targets K lie in the span of their rows.

    A singular design estimates K'theta only if they do. The steps are those of Gauss and Newton.
    """
    if len(targets) != store.dimension:  # The rows are those of several models, side by side.
        return support
    ids = support.ids
    for _ in range(_STEPS_TO_SPAN):
        settings = store.table[ids]
        rows = store.rows(ids)
        derivatives = store.region.row_derivatives(settings)
        slopes = derivatives.slopes
        pseudoinverse = np.linalg.pinv(rows.T, rtol=1e-9)
        is_inside = store.region.free_coordinates(settings, 0 * slopes[:, 0])
        is_free = is_inside & np.isfinite(slopes).all(1)
        point, axis = np.nonzero(is_free)
        if not len(point):
            break
        off_span = np.eye(len(targets)) - rows.T @ pseudoinverse  # A projection.
        # How much of the targets' residual a unit move of each free coordinate takes away.
        effects = outer(slopes[point, :, axis] @ off_span, (pseudoinverse @ targets)[point])
        jacobian = effects.reshape(len(point), -1).T
        moves = np.zeros(is_free.shape)
        moves[is_free] = lstsq(jacobian, (off_span @ targets).ravel(), 1e-9)[0]
        moves = np.clip(moves, -1e-3, 1e-3) * derivatives.units
        ids = store.ids_of(store.region.take_steps(settings, moves))
    return support._replace(ids=ids)


def _line_search(
    store: AdaptiveCandidates,
    local_model_of: LocalModelOf,
    support: Support,
    model: LocalModel,
    step: _Step,
) -> tuple[Support, LocalModel] | None:
    """The support and its local model after a step, which is cut until the lowest level holds up.

    The result is None if the lowest level falls at every length that is tried.
    """
    settings = store.table[support.ids]
    # This goes slightly too far, so that a point that reaches an end is clipped to it exactly.
    length_to_end = 1.000001 * store.region.max_step_fraction(settings, step.coordinates)
    length = min(_MAX_CHANGE / max(step.size, _MAX_CHANGE), length_to_end)
    for _ in range(_MAX_TRIALS):
        weights = support.weights + length * step.weights
        kept = weights > 0
        scenario_weights = np.maximum(support.scenario_weights + length * step.scenario_weights, 0)
        moved_settings = store.region.take_steps(settings, length * step.coordinates)
        trial = Support(
            ids=store.ids_of(moved_settings[kept]),
            weights=weights[kept] / weights[kept].sum(),
            scenario_weights=scenario_weights / scenario_weights.sum(),
        )
        allowed_loss = store.noise
        if len(scenario_weights) > 1:
            # A step keeps the lowest levels equal only to first order, so one of them may fall by a
            # multiple of its square. The next step makes up for that.
            allowed_loss = allowed_loss + 100 * step.size**2
        trial_model = local_model_of(trial)
        required_level = model.levels.min() - allowed_loss
        if trial_model is not None and trial_model.levels.min() >= required_level:
            return trial, trial_model
        length /= 4
    return None


@np.errstate(all="ignore")
def _newton_step(store: AdaptiveCandidates, support: Support, model: LocalModel) -> _Step | None:
    """The shortest Newton step, or None if the equations are too many or are not finite.

    The unknowns are the changes in the masses, then the moves of the free coordinates. The unknown
    for a move is the point's mass times the distance that its row travels.
    """
    settings = store.table[support.ids]
    rows = store.rows(support.ids)
    point_count = len(support.ids)
    derivatives = store.region.row_derivatives(settings)._replace(rows=rows)
    _, psi_gradients, psi_hessians = derivatives.psi_derivatives(model.psi)
    speeds = np.linalg.norm(derivatives.slopes, axis=1)
    is_free = _movable_coordinates(store, settings, speeds, psi_gradients, psi_hessians)
    point, axis = np.nonzero(is_free)
    unknown_count = point_count + len(point)
    if unknown_count > _MAX_UNKNOWNS:
        return None
    tangents = derivatives.slopes[point, :, axis] / speeds[is_free, None]
    move_scales = support.weights[point] * speeds[is_free]
    # The rows x, x + v and x - v of the module's docstring.
    probes = np.vstack([rows, rows[point] + tangents, rows[point] - tangents])

    def by_unknown(by_probe: np.ndarray) -> np.ndarray:
        """Turn derivatives in the masses at the probes into derivatives in the unknowns."""
        differences = by_probe[:, point_count:unknown_count] - by_probe[:, unknown_count:]
        return np.hstack([by_probe[:, :point_count], differences / 2])

    active = np.flatnonzero(support.scenario_weights > 1e-7)
    slopes = by_unknown(model.slopes(probes))[active]
    hessian = by_unknown(by_unknown(model.hessian().between(probes, probes)).T)
    # The curvature of psi couples only the coordinates of one and the same point.
    is_same_point = point[:, None] == point
    curvatures = np.where(is_same_point, psi_hessians[point[:, None], axis[:, None], axis], 0)
    hessian[point_count:, point_count:] -= (
        model.psi_scale * curvatures * support.weights[point] / np.outer(move_scales, move_scales)
    )
    gradient = support.scenario_weights[active] @ slopes
    levels = model.levels[active] - model.levels.min()
    change = _solve_kkt_equations(hessian, gradient, slopes, levels, point_count)
    if change is None:
        return None

    weight_changes = change[:point_count]
    moves = np.zeros(is_free.shape)
    moves[is_free] = change[point_count:unknown_count] / move_scales
    coordinate_changes = moves * derivatives.units
    scenario_changes = np.zeros(len(support.scenario_weights))
    scenario_changes[active] = change[unknown_count:]
    size = max(np.abs(coordinate_changes / derivatives.units).max(), np.abs(weight_changes).max())
    return _Step(weight_changes, coordinate_changes, scenario_changes, size)


def _movable_coordinates(
    store: AdaptiveCandidates,
    settings: np.ndarray,
    speeds: Float[np.ndarray, "n d"],
    psi_gradients: Float[np.ndarray, "n d"],
    psi_hessians: Float[np.ndarray, "n d d"],
) -> Bool[np.ndarray, "n d"]:
    """Which coordinates lie inside their intervals, move their rows, and have finite derivatives.

    A point at an end stays there. If it should leave, the next scan offers a peak inside.
    """
    is_inside = store.region.free_coordinates(settings, 0 * psi_gradients)
    has_slope = np.isfinite(speeds + psi_gradients)
    has_curvature = np.isfinite(np.einsum("nii->ni", psi_hessians))
    return is_inside & (speeds > 1e-7) & has_slope & has_curvature


def _solve_kkt_equations(
    hessian: Float[np.ndarray, "m m"],
    gradient: Float[np.ndarray, "m"],
    slopes: Float[np.ndarray, "k m"],
    levels: Float[np.ndarray, "k"],
    mass_count: int,
) -> Float[np.ndarray, "m+k"] | None:
    """The shortest solution of the linearised conditions of Karush, Kuhn and Tucker.

    They ask that the weighted sum of the levels be stationary, and that the levels of the active
    scenarios be equal. The masses keep their total, and so do the scenario weights.

    Args:
        hessian: Minus the Hessian of that weighted sum in the unknowns.
        gradient: Its gradient.
        slopes: The gradient of each active scenario's level.
        levels: How far each of those levels lies above the lowest.
        mass_count: How many of the unknowns, counted from the first, are masses.

    Returns:
        The unknowns and then the changes in the scenario weights, or None if the matrix of the
        equations is not finite.
    """
    size = len(gradient) + len(levels) + 2  # Each of the two totals has a Lagrange multiplier.
    unknowns = slice(len(gradient))
    scenarios = slice(len(gradient), -2)
    matrix = np.zeros((size, size))
    matrix[unknowns, unknowns] = hessian
    matrix[unknowns, scenarios] = -slopes.T
    matrix[scenarios, unknowns] = slopes
    matrix[:mass_count, -2] = 1
    matrix[-2, :mass_count] = 1
    matrix[scenarios, -1] = 1
    matrix[-1, scenarios] = 1
    if not np.isfinite(matrix).all():
        return None
    right_side = np.concatenate([gradient, -levels, [0, 0]])
    return lstsq(matrix, right_side, 1e-11, check_finite=False, lapack_driver="gelsy")[0][:-2]


def _snap_to_plain_settings(store: AdaptiveCandidates, ids: np.ndarray) -> np.ndarray:
    """These points, with each coordinate moved to an end, the middle or zero, where it is free to.

    The nearest of those is taken if the point's row does not change. That happens if the point is
    almost there already, or where the model is flat.
    """
    region = store.region
    for low, high, column in zip(region.low, region.high, region.columns, strict=True):
        settings = store.table[ids]
        plain_values = np.array([low, high, (low + high) / 2, np.clip(0, low, high)])
        nearest = np.abs(settings[:, [column]] - plain_values).argmin(1)
        settings[:, column] = plain_values[nearest]
        snapped_ids = store.ids_of(settings)
        row_changes = np.abs(store.rows(snapped_ids) - store.rows(ids)).max(1)
        ids = np.where(row_changes < 1e-10, snapped_ids, ids)
    return ids
