"""Sample each interval of a model until the model's gradients along it are well interpolated.

Along one factor, with the others held, the gradients trace a curve. psi is a convex function of
the gradient, so on a straight stretch of that curve it peaks at an end. An interval is therefore
resolved once the curve stays close to the chords between its samples. docs/theory.md has more.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...formulas.factors import Factor
from ...formulas.formula import Formula
from .lines import FactorLines, first_samples

# The curve is whitened to fit the unit ball. In those units: how far a sample may lie from the
# chord between its neighbours, and how long a chord may be.
_SAG, _CHORD = 1e-3, 0.1
# Samples that lie this close to a chord between others add nothing.
_NEGLIGIBLE = 1e-4
# A sag on new lines which shows that the curve's features move as the other factors do.
_MOVED = 0.02
# Samples are counted over all lines, of which there are 13 at most.
_MOST_SAMPLES, _MOST_ROUNDS = 200_000, 60
_LINES = 6
# An even grid does not serve if one of its steps is so many times as long as their mean.
_UNEVEN = 2.5
# A direction in which the curve has less than this share of its extent may be rounding error.
_LEAST_EXTENT = 1e-8


class ResolvedAxis(NamedTuple):
    """The values at which one factor is sampled. For a factor with levels, they are those.

    Attributes:
        nodes: The values, the most important first. An interval's ends come before all others.
        errors: For each node, the error of interpolation if only those before it are used.
        arc: Increasing values, and the length of the curve up to each, as two rows.
        settings: Whole settings on the lines that were sampled, which span what those span.
        moves: Whether narrow features lie elsewhere on other lines, as they do on a ridge.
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
        return bool(steps.max() <= min(_UNEVEN * steps.mean(), 0.45 * steps.sum()))


def resolved_axes(formula: Formula, theta: np.ndarray) -> list[ResolvedAxis]:
    """An axis for each factor. One that enters linearly needs only its ends."""
    factors = formula.factors
    random = np.random.default_rng(0)
    axes = [_plain_axis(factor, len(factors)) for factor in factors]
    curved = formula.curved_interval_columns
    count = _LINES if len(factors) > 1 else 1
    for column in curved:
        through = np.column_stack([_any_values(factor, count, random) for factor in factors])
        axes[column] = resolved_axis(FactorLines(formula, theta, column, through))
    # A peak in several factors shows only on lines that pass near it, which the nodes now do.
    for column in curved if len(factors) > 1 else ():
        through = np.vstack([axes[column].settings[:1], draw_settings(axes, 2 * count, random)])
        axes[column] = resolved_axis(FactorLines(formula, theta, column, through), axes[column])
    return axes


def resolved_axis(lines: FactorLines, earlier: ResolvedAxis | None = None) -> ResolvedAxis:
    """The axis that resolves these lines. It keeps all that an `earlier` one has found."""
    values, landmarks, are_all_found = first_samples(lines)
    if earlier is not None:
        values = np.union1d(values, earlier.nodes)
    gradients = lines.gradients(values)
    is_resolved = False
    for _ in range(_MOST_ROUNDS):
        if not np.isfinite(gradients).all():
            where = np.argwhere(~np.isfinite(gradients))[0]
            singularity = lines.settings(values)[where[0], where[1]]
            return _plain_axis(lines.factor, len(singularity))._replace(singularity=singularity)
        curve = _whitened(gradients)
        added = _splits(values, curve)
        is_resolved = not added.size
        if is_resolved or (len(values) + len(added)) * len(lines.through) > _MOST_SAMPLES:
            break
        order = np.argsort(np.append(values, added))
        values = np.append(values, added)[order]
        gradients = np.concatenate([gradients, lines.gradients(added)])[order]

    curve = _whitened(gradients)
    chords = np.linalg.norm(np.diff(curve, axis=0), axis=-1).max(axis=1)
    errors = _importance(curve)
    # psi may peak on a corner or beside a jump, where no derivative leads to it.
    is_jump = np.append(chords > _CHORD, False)
    is_exact = np.isin(values, landmarks) | is_jump | np.roll(is_jump, 1)
    errors[is_exact] = np.maximum(errors[is_exact], 2 * _NEGLIGIBLE)
    kept = np.argsort(-errors, kind="stable")[: (errors > _NEGLIGIBLE).sum()]
    axis = ResolvedAxis(
        nodes=values[kept],
        errors=errors[kept],
        arc=np.array([values, np.append(0, np.cumsum(chords))]),
        settings=np.concatenate(lines.settings(values[kept[: 2000 // len(lines.through) + 2]])),
        is_resolved=is_resolved and are_all_found,
        singularity=_pole(lines, values, gradients),
    )
    if earlier is None:
        return axis
    known = np.union1d(earlier.nodes, values[[0, -1]])
    # Earlier lines may have missed every feature, so that rounding error looked like one.
    return merge_axes([axis, earlier._replace(is_resolved=True)])._replace(
        has_moving_features=_sag_between(known, values, curve) > _MOVED
    )


def merge_axes(axes: Sequence[ResolvedAxis]) -> ResolvedAxis:
    """One axis that serves wherever any of these does. Each node keeps its largest error."""
    if len(axes) == 1:
        return axes[0]
    nodes = np.concatenate([axis.nodes for axis in axes])
    errors = np.concatenate([axis.errors for axis in axes])
    order = np.argsort(-errors, kind="stable")
    kept = order[np.sort(np.unique(nodes[order], return_index=True)[1])]
    values = np.union1d(axes[0].arc[0], nodes)
    steps = np.max([np.diff(np.interp(values, *axis.arc)) for axis in axes], axis=0, initial=0)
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
    """Settings at random among the nodes, which lie thickest where the model changes most."""
    columns = []
    for axis in axes:
        nodes = axis.nodes_for_error(_SAG)
        if len(nodes) == 2:  # The curve may be flat only because no line has yet met a peak.
            nodes = axis.nodes
        columns.append(random.permutation(np.resize(random.permutation(nodes), count)))
    return np.column_stack(columns)


def _plain_axis(factor: Factor, factor_count: int) -> ResolvedAxis:
    """The axis of a factor's levels, or of an interval's ends."""
    codes = factor.codes
    arc = np.array([np.sort(codes), np.linspace(0, 2, len(codes))])
    return ResolvedAxis(codes, np.full(len(codes), np.inf), arc, np.zeros((0, factor_count)))


def _any_values(factor: Factor, count: int, random: np.random.Generator) -> np.ndarray:
    """Levels, or an interval's ends and values between, in random order."""
    values = factor.codes
    if factor.is_interval:
        values = np.append(values, random.uniform(values[0], values[1], count))[:count]
    return random.permutation(np.resize(random.permutation(values), count))


def _whitened(gradients: Float[np.ndarray, "n lines q"]) -> Float[np.ndarray, "n lines r"]:
    """The curves in coordinates where they reach about equally far in every direction.

    The furthest point is at distance 1. A few steps of the multiplicative algorithm give rare
    directions their weight, so that a narrow peak counts as much as a long slope.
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
        white = points @ (directions.T / np.maximum(extents, _LEAST_EXTENT))
        leverages = np.einsum("ij,ij->i", white, white)
        weights *= leverages / (weights @ leverages)
    return white.reshape(*gradients.shape[:2], -1) / max(1, np.sqrt(leverages.max()))


def _distances(points: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The distance of each point from its chord, on the line where that is largest."""
    chords = ends - starts
    offsets = points - starts
    squares = np.einsum("nlr,nlr->nl", chords, chords)
    along = np.einsum("nlr,nlr->nl", offsets, chords) / np.maximum(squares, 1e-300)
    across = offsets - np.clip(along, 0, 1)[..., None] * chords
    return np.asarray(np.sqrt(np.einsum("nlr,nlr->nl", across, across).max(axis=1)))


def _splits(values: np.ndarray, curve: np.ndarray) -> np.ndarray:
    """New samples for each stretch that is too long or too curved, where float64 has any."""
    sags = np.pad(_distances(curve[1:-1], curve[:-2], curve[2:]), 1)
    chords = np.linalg.norm(np.diff(curve, axis=0), axis=-1).max(axis=1)
    is_curved = (np.maximum(sags[:-1], sags[1:]) > _SAG) & (chords > _SAG / 2)
    is_coarse = is_curved | (chords > _CHORD)
    low = values[:-1][is_coarse, None]
    high = values[1:][is_coarse, None]
    shares = np.array([0.25, 0.5, 0.75])
    even = low + shares * (high - low)
    with np.errstate(all="ignore"):
        decades = np.log10(high / low)
        geometric = low * 10 ** (shares * decades)
    is_wide = np.isfinite(decades) & (np.abs(decades) > 1)
    return np.setdiff1d(np.where(is_wide, geometric, even), values)


def _importance(curve: np.ndarray) -> np.ndarray:
    """For each sample, the error at which the algorithm of Douglas and Peucker would keep it."""
    errors = np.zeros(len(curve))
    errors[[0, -1]] = np.inf
    pending = np.arange(1, len(curve) - 1)
    while pending.size:
        kept = np.flatnonzero(errors)
        stretch = np.searchsorted(kept, pending)
        before = kept[stretch - 1]
        after = kept[stretch]
        distances = _distances(curve[pending], curve[before], curve[after])
        order = np.lexsort([-distances, stretch])
        furthest = order[np.diff(stretch[order], prepend=-1) > 0]
        furthest = furthest[distances[furthest] > _NEGLIGIBLE]
        # A sample is of no use before the ends of its chord are.
        parents = np.minimum(errors[before], errors[after])
        errors[pending[furthest]] = np.minimum(distances, parents)[furthest]
        pending = pending[np.isin(stretch, stretch[furthest]) & (errors[pending] == 0)]
    return errors


def _sag_between(known: np.ndarray, values: np.ndarray, curve: np.ndarray) -> float:
    """How far the curve strays from its chords between the known values."""
    kept = np.searchsorted(values, known)
    stretch = np.clip(np.searchsorted(known, values), 1, len(known) - 1)
    return float(_distances(curve, curve[kept[stretch - 1]], curve[kept[stretch]]).max())


def _pole(lines: FactorLines, values: np.ndarray, gradients: np.ndarray) -> np.ndarray | None:
    """A setting towards which some entry of the gradient grows for as far as float64 can follow."""
    sizes = np.abs(gradients)
    gaps = np.minimum(np.diff(values, prepend=-np.inf), np.diff(values, append=np.inf))
    for entry in range(sizes.shape[-1]):
        sample, line = np.unravel_index(sizes[..., entry].argmax(), sizes.shape[:2])
        unit = np.spacing(abs(values[sample]))
        if gaps[sample] > 16 * unit:
            continue
        around = values[sample] + unit * np.array([-1e6, -1e3, 1e3, 1e6])
        around = np.clip(around, values[0], values[-1])
        far_below, below, above, far_above = np.abs(lines.gradients(around)[:, line, entry])
        top = sizes[sample, line, entry]
        for near, far in ((below, far_below), (above, far_above)):
            if top > 1.05 * near > 1.05**2 * far > 0:
                return np.asarray(lines.settings(values[[sample]])[0, line])
    return None
