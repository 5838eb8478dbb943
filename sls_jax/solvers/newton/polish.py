"""Newton's steps on the places and the masses of a support together.

Moving a point along the tangent z' of its row acts on the sums as the difference of two masses at
z + z' and z - z'. So it takes the Hessian for masses alone, and psi's own along the intervals.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy.linalg import lstsq

from ...base.algebra import outer
from ...designs.design import Design, Labels
from ...designs.reduction import reduce_support
from ...spaces.interval_search import AdaptiveCandidates
from .inner import LocalModel, Support

_MOST_STEPS, _MOST_UNKNOWNS = 14, 1500


# None where H is singular.
LocalModelOf: TypeAlias = Callable[[Support], LocalModel | None]


def merge_clusters(store: AdaptiveCandidates, support: Support, reach: float) -> Support:
    """Points whose rows lie within this reach become one, at their mean if that lies there too."""
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial.distance import cdist

    (ids, weights, _), columns = support, store.region.columns
    rows, table = store.rows(ids), store.table[ids]
    sizes, fixed = np.maximum(np.linalg.norm(rows, axis=1), 1), np.delete(table, columns, 1)
    is_near = (cdist(rows, rows) < reach * sizes) & (fixed[:, None] == fixed).all(-1)
    count, group = connected_components(is_near)
    members = (group == np.arange(count)[:, None]) * weights
    heaviest, totals = members.argmax(1), members.sum(1)
    apart = (table - table[heaviest][group])[:, columns]
    means = store.ids_of(
        store.region.take_steps(table[heaviest], members @ apart / totals[:, None])
    )
    misses = np.linalg.norm(store.rows(means) - rows[heaviest], axis=1)
    chosen = np.where(misses < 4 * reach * sizes[heaviest], means, ids[heaviest])
    return support._replace(ids=_plainest(store, chosen), weights=totals)


def reduce_to_few_points(store: AdaptiveCandidates, support: Support) -> Support:
    """The same moments on fewer points, if there are more than Caratheodory's theorem needs.

    That happens where the optimum is not unique, as on a plateau of the model.
    """
    q = store.dimension
    if len(support.ids) <= q * (q + 3) // 2 + 1:
        return support
    whole = Design(store.rows(support.ids), support.weights).with_labels(Labels(None, support.ids))
    try:
        fewer = reduce_support(whole)
    except ValueError:  # It is too near to singular.
        return support
    return support._replace(ids=np.asarray(fewer.settings, np.int64), weights=fewer.weights)


def polish_support(
    store: AdaptiveCandidates, viewer: LocalModelOf, here: Support
) -> tuple[Support, LocalModel] | None:
    if (view := viewer(here)) is None:
        return None
    for _ in range(_MOST_STEPS):
        if (change := _step(store, here, view)) is None:
            break
        by_weight, by_place, by_share, units = change
        size = max(np.abs(by_place / units).max(), np.abs(by_weight).max())
        length = min(
            0.2 / max(size, 0.2),
            1.000001 * store.region.max_step_fraction(store.table[here.ids], by_place),
        )
        for _ in range(5):
            weights, shares = (
                here.weights + length * by_weight,
                here.scenario_weights + length * by_share,
            )
            kept, shares = weights > 0, np.maximum(shares, 0)
            places = store.region.take_steps(store.table[here.ids], length * by_place)[kept]
            trial = Support(
                store.ids_of(places), weights[kept] / weights[kept].sum(), shares / shares.sum()
            )
            # The levels of several scenarios part by the square of a step, and then meet again.
            room = store.noise + (len(shares) > 1) * 100 * size**2
            if (ahead := viewer(trial)) and ahead.levels.min() >= view.levels.min() - room:
                break
            length /= 4
        else:
            break
        here, view = trial, ahead
        if size < 1e-8:
            break
    return here._replace(ids=_plainest(store, here.ids)), view


def move_to_span(store: AdaptiveCandidates, support: Support, targets: np.ndarray) -> Support:
    """The least moves that bring the targets into the span of the rows, by Gauss and Newton."""
    ids = support.ids
    for _ in range(3 * (len(targets) == store.dimension)):
        table, rows = store.table[ids], store.rows(ids)
        jets = store.region.row_derivatives(table)
        slopes, inverse = jets.slopes, np.linalg.pinv(rows.T, rtol=1e-9)
        free = store.region.free_coordinates(table, 0 * slopes[:, 0]) & np.isfinite(slopes).all(1)
        (point, axis), outside = np.nonzero(free), np.eye(len(targets)) - rows.T @ inverse
        effects = outer(slopes[point, :, axis] @ outside, (inverse @ targets)[point])
        if not len(point):
            break
        steps = np.zeros(free.shape)
        steps[free] = lstsq(effects.reshape(len(point), -1).T, (outside @ targets).ravel(), 1e-9)[0]
        ids = store.ids_of(store.region.take_steps(table, np.clip(steps, -1e-3, 1e-3) * jets.units))
    return support._replace(ids=ids)


@np.errstate(all="ignore")
def _step(store: AdaptiveCandidates, here: Support, view: LocalModel) -> list[np.ndarray] | None:
    """The shortest Newton step in the weights, the places and the shares, and the places' units."""
    table, rows, count = store.table[here.ids], store.rows(here.ids), len(here.ids)
    jets = store.region.row_derivatives(table)._replace(rows=rows)
    _, gradients, hessians = jets.psi_derivatives(view.psi)
    speeds = np.linalg.norm(jets.slopes, axis=1)
    # A point at an end stays there. If it should leave, the next scan offers a peak inside.
    free = (
        store.region.free_coordinates(table, 0 * gradients)
        & (speeds > 1e-7)
        & np.isfinite(speeds + gradients)
    )
    free &= np.isfinite(np.einsum("nii->ni", hessians))
    (point, axis), active = np.nonzero(free), np.flatnonzero(here.scenario_weights > 1e-7)
    if (size := count + len(point)) > _MOST_UNKNOWNS:
        return None
    # A place's unknown is its weight times the length that its row moves.
    tangents, units = (
        jets.slopes[point, :, axis] / speeds[free, None],
        here.weights[point] * speeds[free],
    )
    probes = np.vstack([rows, rows[point] + tangents, rows[point] - tangents])

    def folded(values: np.ndarray) -> np.ndarray:
        return np.hstack([values[:, :count], (values[:, count:size] - values[:, size:]) / 2])

    slopes = folded(view.slopes(probes))[active]
    matrix = np.zeros((size + len(active) + 2,) * 2)
    matrix[:size, :size] = folded(folded(view.hessian().between(probes, probes)).T)
    own = np.where(point[:, None] == point, hessians[point[:, None], axis[:, None], axis], 0)
    matrix[count:size, count:size] -= (
        view.psi_scale * own * here.weights[point] / np.outer(units, units)
    )
    matrix[:size, size:-2], matrix[size:-2, :size] = -slopes.T, slopes
    matrix[:count, -2] = matrix[-2, :count] = matrix[size:-2, -1] = matrix[-1, size:-2] = 1
    levels = view.levels[active] - view.levels.min()
    right = np.concatenate([here.scenario_weights[active] @ slopes, -levels, [0, 0]])
    if not np.isfinite(matrix).all():
        return None
    change = lstsq(matrix, right, 1e-11, check_finite=False, lapack_driver="gelsy")[0]
    by_place, by_share = np.zeros(free.shape), np.zeros(len(here.scenario_weights))
    by_place[free], by_share[active] = change[count:size] / units, change[size:-2]
    return [change[:count], by_place * jets.units, by_share, jets.units]


def _plainest(store: AdaptiveCandidates, ids: np.ndarray) -> np.ndarray:
    """An end, the middle or zero, if it has the same row: as where a model has levelled off."""
    region = store.region
    for low, high, column in zip(region.low, region.high, region.columns, strict=True):
        table, plain = (
            store.table[ids],
            np.array([low, high, (low + high) / 2, np.clip(0, low, high)]),
        )
        table[:, column] = plain[np.abs(table[:, [column]] - plain).argmin(1)]
        others = store.ids_of(table)
        ids = np.where(np.abs(store.rows(others) - store.rows(ids)).max(1) < 1e-10, others, ids)
    return ids
