"""Adaptive sampling of each interval of a model, until its gradients are well interpolated.

As one factor varies along a line, with the others held, the model's gradients trace a *curve*. A
*chord* is the straight segment between two samples of the curve, and the *sag* of a sample is its
distance from the chord between its neighbours. psi is a convex function of the gradient, so on a
straight stretch of the curve it peaks at an end. An interval is therefore *resolved* once the curve
stays close to its chords: the samples then show every peak of psi, whatever the design is.

Here psi is the sensitivity function, and the gradient is in theta. The samples that are kept are
the *nodes* of the factor's *axis*. A *feature* is a narrow peak, step, corner or pole of the model,
and a *landmark* is a value at which one may lie (see `lines`).

The curve is whitened, by a linear map, to fit the unit ball, and all lengths here are in those
units. See "Resolving an interval" in docs/theory.md.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...formulas.factors import Factor
from ...formulas.formula import Formula
from .lines import FactorLines, first_samples

# The largest sag and the longest chord of a resolved curve.
_MAX_SAG = 1e-3
_MAX_CHORD = 0.1
# Samples that lie this close to a chord between others add nothing.
_NEGLIGIBLE_SAG = 1e-4
# A larger sag on further lines shows that the curve's features move as the other factors do.
_MOVING_FEATURE_SAG = 0.02
# The most samples, counted over all the lines that are resolved together.
_MAX_SAMPLES = 200_000
# The most rounds in which stretches of the curve are split.
_MAX_ROUNDS = 60
# How many random lines are sampled first, if the model has several factors.
_RANDOM_LINES = 6
# A grid does not resolve the curve if one of its steps is over so many times their mean length.
_MAX_STEP_RATIO = 2.5
# A direction in which the curve has less than this fraction of its extent may be rounding error.
_MIN_EXTENT = 1e-8


class ResolvedAxis(NamedTuple):
    """The values at which one factor is sampled. For a factor with levels, these are its levels.

    Attributes:
        nodes: The values, the most important first. An interval's ends come before all others.
        errors: For each node, the error of interpolation if only the nodes before it are used.
        arc: Two rows: increasing values of the factor, and the length of the curve up to each.
        settings: Whole settings on the sampled lines, whose gradients span what the lines' do.
        has_moving_features: Whether narrow features lie elsewhere on other lines, as on a ridge.
        is_resolved: False if the curve turns too often to be sampled.
        singularity: A setting near which the gradient is not finite, if there is one.
    """

    nodes: Float[np.ndarray, "n"]
    errors: Float[np.ndarray, "n"]
    arc: Float[np.ndarray, "2 samples"]
    settings: Float[np.ndarray, "m factors"]
    has_moving_features: bool = False
    is_resolved: bool = True
    singularity: Float[np.ndarray, "factors"] | None = None

    def nodes_for_error(self, error: float) -> np.ndarray:
        """The increasing nodes that interpolate the curve to this error."""
        return np.sort(self.nodes[self.errors > error])

    def arc_lengths(self, values: np.ndarray) -> np.ndarray:
        """The length of the curve from the interval's low end up to each value."""
        return np.asarray(np.interp(values, *self.arc))

    def grid_by_arc_length(self, count: int) -> np.ndarray:
        """Up to `count` increasing values from end to end, equally far apart along the curve."""
        values, lengths = self.arc
        inner = np.interp(np.linspace(0, lengths[-1], count)[1:-1], lengths, values)
        return np.union1d(inner, values[[0, -1]])

    def is_resolved_by(self, grid: np.ndarray) -> bool:
        """Whether the steps of an increasing grid are of about one length along the curve."""
        steps = np.diff(self.arc_lengths(grid))
        return bool(steps.max() <= min(_MAX_STEP_RATIO * steps.mean(), 0.45 * steps.sum()))


def resolved_axes(formula: Formula, theta: np.ndarray) -> list[ResolvedAxis]:
    """A resolved axis for each factor. An interval that enters linearly needs only its ends."""
    factors = formula.factors
    random = np.random.default_rng(0)
    axes = [_unrefined_axis(factor, len(factors)) for factor in factors]
    curved_columns = formula.curved_interval_columns
    line_count = _RANDOM_LINES if len(factors) > 1 else 1
    for column in curved_columns:
        through = np.column_stack(
            [_random_values(factor, line_count, random) for factor in factors]
        )
        axes[column] = resolved_axis(FactorLines(formula, theta, column, through))
    if len(factors) == 1:
        return axes
    # A peak in several factors shows only on lines that pass near it, as lines through nodes do.
    for column in curved_columns:
        drawn = draw_settings(axes, 2 * line_count, random)
        through = np.vstack([axes[column].settings[:1], drawn])
        axes[column] = resolved_axis(FactorLines(formula, theta, column, through), axes[column])
    return axes


def resolved_axis(lines: FactorLines, previous: ResolvedAxis | None = None) -> ResolvedAxis:
    """The axis that resolves the model on these lines.

    Args:
        lines: The lines along one factor.
        previous: An axis of the same factor from other lines. All its nodes are kept.
    """
    values, landmarks, are_all_found = first_samples(lines)
    if previous is not None:
        values = np.union1d(values, previous.nodes)
    gradients = lines.gradients(values)
    is_resolved = False
    for _ in range(_MAX_ROUNDS):
        if not np.isfinite(gradients).all():
            sample, line, _entry = np.argwhere(~np.isfinite(gradients))[0]
            singularity = lines.settings(values)[sample, line]
            return _unrefined_axis(lines.factor, len(singularity))._replace(singularity=singularity)
        added = _splitting_values(values, _whitened_curve(gradients))
        is_resolved = not added.size
        if is_resolved or (len(values) + len(added)) * len(lines.through) > _MAX_SAMPLES:
            break
        order = np.argsort(np.append(values, added))
        values = np.append(values, added)[order]
        gradients = np.concatenate([gradients, lines.gradients(added)])[order]

    curve = _whitened_curve(gradients)
    axis = _axis_from_samples(lines, values, curve, landmarks)._replace(
        is_resolved=is_resolved and are_all_found,
        singularity=_find_pole(lines, values, gradients),
    )
    if previous is None:
        return axis
    # The previous lines may have missed every feature, so that rounding error looked like one.
    merged = merge_axes([axis, previous._replace(is_resolved=True)])
    previous_nodes = np.union1d(previous.nodes, values[[0, -1]])
    sag = _largest_sag_between(previous_nodes, values, curve)
    return merged._replace(has_moving_features=sag > _MOVING_FEATURE_SAG)


def merge_axes(axes: Sequence[ResolvedAxis]) -> ResolvedAxis:
    """One axis that resolves all that these axes of a factor do. A node keeps its largest error."""
    if len(axes) == 1:
        return axes[0]
    nodes = np.concatenate([axis.nodes for axis in axes])
    errors = np.concatenate([axis.errors for axis in axes])
    order = np.argsort(-errors, kind="stable")
    first_occurrences = np.unique(nodes[order], return_index=True)[1]
    kept = order[np.sort(first_occurrences)]
    values = np.union1d(axes[0].arc[0], nodes)
    steps = np.max([np.diff(axis.arc_lengths(values)) for axis in axes], axis=0, initial=0)
    singularities = (axis.singularity for axis in axes if axis.singularity is not None)
    return ResolvedAxis(
        nodes=nodes[kept],
        errors=errors[kept],
        arc=np.array([values, np.append(0, np.cumsum(steps))]),
        settings=np.vstack([axis.settings for axis in axes]),
        has_moving_features=any(axis.has_moving_features for axis in axes),
        is_resolved=all(axis.is_resolved for axis in axes),
        singularity=next(singularities, None),
    )


def draw_settings(
    axes: Sequence[ResolvedAxis], count: int, random: np.random.Generator
) -> Float[np.ndarray, "count factors"]:
    """Random settings among the nodes, which lie densest where the model changes most."""
    columns = []
    for axis in axes:
        nodes = axis.nodes_for_error(_MAX_SAG)
        if len(nodes) == 2:  # The curve may be flat only because no line has yet met a peak.
            nodes = axis.nodes
        columns.append(_balanced_draws(nodes, count, random))
    return np.column_stack(columns)


def _random_values(factor: Factor, count: int, random: np.random.Generator) -> np.ndarray:
    """A factor's levels, or an interval's ends and uniform values between, in random order."""
    values = factor.codes
    if factor.is_interval:
        values = np.append(values, random.uniform(values[0], values[1], count))[:count]
    return _balanced_draws(values, count, random)


def _balanced_draws(values: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """`count` of the values in random order, each taken as nearly equally often as can be."""
    return random.permutation(np.resize(random.permutation(values), count))


def _unrefined_axis(factor: Factor, factor_count: int) -> ResolvedAxis:
    """The axis that holds just a factor's levels, or an interval's ends.

    Its curve is taken to be straight, and so has the length 2 of a diameter of the unit ball.
    """
    codes = factor.codes
    return ResolvedAxis(
        nodes=codes,
        errors=np.full(len(codes), np.inf),
        arc=np.array([np.sort(codes), np.linspace(0, 2, len(codes))]),
        settings=np.zeros((0, factor_count)),
    )


def _axis_from_samples(
    lines: FactorLines, values: np.ndarray, curve: np.ndarray, landmarks: np.ndarray
) -> ResolvedAxis:
    """The axis whose nodes are the samples that interpolation needs, and the landmarks."""
    chords = _chord_lengths(curve)
    errors = _douglas_peucker_errors(curve)
    # psi may peak on a corner or beside a jump, where no derivative leads to it.
    precedes_jump = np.append(chords > _MAX_CHORD, False)
    must_keep = np.isin(values, landmarks) | precedes_jump | np.roll(precedes_jump, 1)
    errors[must_keep] = np.maximum(errors[must_keep], 2 * _NEGLIGIBLE_SAG)
    kept = np.argsort(-errors, kind="stable")[: (errors > _NEGLIGIBLE_SAG).sum()]
    most_important = kept[: 2000 // len(lines.through) + 2]  # About 2,000 settings in all.
    return ResolvedAxis(
        nodes=values[kept],
        errors=errors[kept],
        arc=np.array([values, np.append(0, np.cumsum(chords))]),
        settings=np.concatenate(lines.settings(values[most_important])),
    )


def _whitened_curve(gradients: Float[np.ndarray, "n lines q"]) -> Float[np.ndarray, "n lines r"]:
    """The curve on each line, in coordinates where it reaches about equally far in all directions.

    No point lies further than 1 from the origin. The whitening uses weights from a few steps of the
    multiplicative algorithm for a D-optimal design on the samples. Those favour rare directions, so
    that a narrow peak counts as much as a long slope.
    """
    sizes = np.abs(gradients).max(axis=(0, 1))
    varies = (sizes > 1e-280) & (gradients != gradients[0]).any(axis=(0, 1))
    if not varies.any():
        return np.zeros((*gradients.shape[:2], 1))
    scaled = gradients[..., varies] / sizes[varies]
    centred = scaled - (scaled.max(axis=0) + scaled.min(axis=0)) / 2
    points = centred.reshape(-1, varies.sum())
    points = points / np.maximum(np.abs(points).max(axis=0), 1e-4)
    weights = np.full(len(points), 1 / len(points))
    for _ in range(3):
        triangle = np.linalg.qr(np.sqrt(weights)[:, None] * points, mode="r")
        _, extents, directions = np.linalg.svd(triangle, full_matrices=False)
        whitened = points @ (directions.T / np.maximum(extents, _MIN_EXTENT))
        leverages = np.einsum("ij,ij->i", whitened, whitened)
        weights *= leverages / (weights @ leverages)
    return whitened.reshape(*gradients.shape[:2], -1) / max(1, np.sqrt(leverages.max()))


def _chord_lengths(curve: np.ndarray) -> np.ndarray:
    """The distance between successive samples, on the line where that is largest."""
    return np.asarray(np.linalg.norm(np.diff(curve, axis=0), axis=-1).max(axis=1))


def _distances_from_chords(points: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The distance of each point from its chord, on the line where that is largest."""
    chords = ends - starts
    offsets = points - starts
    squared_lengths = np.einsum("nlr,nlr->nl", chords, chords)
    along = np.einsum("nlr,nlr->nl", offsets, chords) / np.maximum(squared_lengths, 1e-300)
    across = offsets - np.clip(along, 0, 1)[..., None] * chords
    return np.asarray(np.sqrt(np.einsum("nlr,nlr->nl", across, across).max(axis=1)))


def _splitting_values(values: np.ndarray, curve: np.ndarray) -> np.ndarray:
    """Further samples that cut in four each stretch that is too long or too curved.

    A stretch that spans more than a decade is cut on a logarithmic scale. One with no float64
    number inside it gets no sample.
    """
    sags = np.pad(_distances_from_chords(curve[1:-1], curve[:-2], curve[2:]), 1)
    chords = _chord_lengths(curve)
    is_curved = (np.maximum(sags[:-1], sags[1:]) > _MAX_SAG) & (chords > _MAX_SAG / 2)
    is_coarse = is_curved | (chords > _MAX_CHORD)
    low = values[:-1][is_coarse, None]
    high = values[1:][is_coarse, None]
    fractions = np.array([0.25, 0.5, 0.75])
    even = low + fractions * (high - low)
    with np.errstate(all="ignore"):
        decades = np.log10(high / low)
        geometric = low * 10 ** (fractions * decades)
    is_wide = np.isfinite(decades) & (np.abs(decades) > 1)
    return np.setdiff1d(np.where(is_wide, geometric, even), values)


def _douglas_peucker_errors(curve: np.ndarray) -> np.ndarray:
    """For each sample, the error at which the algorithm of Douglas and Peucker would keep it.

    That algorithm starts from the two ends, and in each stretch between kept samples it keeps the
    sample furthest from the chord. The ends get infinity, and a sample that is never kept gets 0.
    """
    errors = np.zeros(len(curve))
    errors[[0, -1]] = np.inf
    pending = np.arange(1, len(curve) - 1)
    while pending.size:
        kept = np.flatnonzero(errors)
        stretch = np.searchsorted(kept, pending)
        before = kept[stretch - 1]
        after = kept[stretch]
        distances = _distances_from_chords(curve[pending], curve[before], curve[after])
        order = np.lexsort([-distances, stretch])
        furthest = order[np.diff(stretch[order], prepend=-1) > 0]
        furthest = furthest[distances[furthest] > _NEGLIGIBLE_SAG]
        # A sample is of no use before the ends of its chord are.
        end_errors = np.minimum(errors[before], errors[after])
        errors[pending[furthest]] = np.minimum(distances, end_errors)[furthest]
        pending = pending[np.isin(stretch, stretch[furthest]) & (errors[pending] == 0)]
    return errors


def _largest_sag_between(nodes: np.ndarray, values: np.ndarray, curve: np.ndarray) -> float:
    """How far the curve strays from its chords between the nodes, which are among the values."""
    node_samples = np.searchsorted(values, nodes)
    stretch = np.clip(np.searchsorted(nodes, values), 1, len(nodes) - 1)
    starts = curve[node_samples[stretch - 1]]
    ends = curve[node_samples[stretch]]
    return float(_distances_from_chords(curve, starts, ends).max())


def _find_pole(lines: FactorLines, values: np.ndarray, gradients: np.ndarray) -> np.ndarray | None:
    """A setting towards which an entry of the gradient grows as far as float64 can follow, if any.

    Splitting crowds the samples at a pole until they are a few units in the last place apart. On
    one side at least, the entry must grow by over 5% from a million such units away to 1,000 units
    away, and by over 5% again from there to the sample.
    """
    sizes = np.abs(gradients)
    gaps = np.minimum(np.diff(values, prepend=-np.inf), np.diff(values, append=np.inf))
    for entry in range(sizes.shape[-1]):
        sample, line = np.unravel_index(sizes[..., entry].argmax(), sizes.shape[:2])
        last_place = np.spacing(abs(values[sample]))
        if gaps[sample] > 16 * last_place:
            continue
        around = values[sample] + last_place * np.array([-1e6, -1e3, 1e3, 1e6])
        around = np.clip(around, values[0], values[-1])
        far_below, below, above, far_above = np.abs(lines.gradients(around)[:, line, entry])
        largest = sizes[sample, line, entry]
        for near, far in ((below, far_below), (above, far_above)):
            if largest > 1.05 * near > 1.05**2 * far > 0:
                return np.asarray(lines.settings(values[[sample]])[0, line])
    return None
