"""Reduce a design to few points, while keeping its moments G and g, and so its H for every t.

The *sums* of a design are the sum of p z z' with z = (x, 1). They hold G, g and the total mass,
which are q (q + 3) / 2 + 1 numbers. By Caratheodory's theorem that many points can match them:
while there are more, the weights can move in a direction that changes no sum, until one is zero.

Three forms of design on the binary cube take a shorter way:

- The paper's measures have the moments of block designs, which come from Hadamard matrices.
- Any other *symmetric* design, whose mass at a point depends only on its number of ones, is first
  replaced by the cyclic shifts of a few points.
- A design on orbits with too many points to list is first replaced by random points of its orbits.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import reduce
from typing import TypeAlias

import numpy as np
from jaxtyping import Float

from ..base.algebra import EPSILON, one_blas_thread, qr_triangle
from ..base.double_double import DoubleDouble, accurate_matmul, power_of_two_above
from ..constructions.block_designs import block_design_for_measure, paper_measure_names
from .design import Design, DesignLike, checked_design, merge_repeats
from .orbits import MAX_LISTED_POINTS, OrbitDesign
from .paper_measures import p_ev1, p_ev2, p_odd

# The general reduction takes about half a minute at this q, and its cost grows as q^6.
MAX_GENERAL_Q = 80
# The largest q at which a design on orbits is matched by random points.
_MAX_RANDOM_MEMBERS_Q = 48
# The relative change in H beyond which a reduction is refused.
_MAX_CHANGE = 1e-11
# A weight on a 0/1 point that is no larger than this is what rounding has left of a zero.
_NEGLIGIBLE_WEIGHT = 64 * EPSILON
# A point's *row* is its z = (x, 1), in the coordinates of `_whitened_rows`. Up to this many rows
# are held in memory together. More are computed in chunks.
_MAX_HELD_ROWS = 2**15
_CHUNK_LENGTH = 1024

_PAPER_MEASURES = {"p_ev1": p_ev1, "p_ev2": p_ev2, "p_odd": p_odd}

# A function from the indices of some points of a design to their rows.
RowsAt: TypeAlias = Callable[[np.ndarray], np.ndarray]


def reduce_support(design: DesignLike) -> Design:
    """A design on few points with the same G and g, and so the same H = G - t g g' for every t.

    p_ev1, p_ev2 and p_odd shrink to block designs of at most 2q + 2 points, where one is known. Any
    other design shrinks to at most q(q + 3)/2 + 1 points.

    Args:
        design: A design, a solution or a plan.

    Returns:
        The smaller design, with the same names, and the settings of the points that remain.

    Raises:
        ValueError: If the design serves several models, or is so near to singular that rounding
            would change H. Also if no block design matches it and q is above 80, or above 48 for a
            large design on counts of objects, or if the search for a small design fails.

    Example:
        >>> from sls_jax import theory
        >>> reduce_support(theory.p_ev1(10)).points.shape
        (11, 10)
    """
    if len(getattr(design, "origins", ())) > 1:  # A result has one origin for each of its models.
        raise ValueError("a design for several models cannot be reduced for one of them alone.")
    design = checked_design(design, "design")
    q = design.q
    is_symmetric = design.settings is None and design.class_masses is not None
    blocks = _matching_block_design(design) if is_symmetric else None
    if blocks is not None:
        points, weights = merge_repeats(blocks.astype(float), np.ones(len(blocks)))
        return Design(points[::-1], weights[::-1]).with_labels(design.labels)
    if q <= MAX_GENERAL_Q:
        return _general_reduction(design, is_symmetric)
    if design.support_size <= q * (q + 3) // 2 + 1:
        return design
    raise ValueError(
        f"no block design here matches this design, and the general reduction stops at "
        f"q = {MAX_GENERAL_Q}. Use plan for a design of few runs that is nearly as good."
    )


def _matching_block_design(design: Design) -> np.ndarray | None:
    """The points of a block design with a symmetric design's moments, or None if none is known."""
    for name in paper_measure_names(design.q):
        totals = _PAPER_MEASURES[name](design.q).class_totals
        assert totals is not None
        assert design.class_totals is not None
        if np.abs(totals - design.class_totals).sum() <= 1e3 * EPSILON:
            return block_design_for_measure(name, design.q)
    return None


def _general_reduction(design: Design, is_symmetric: bool) -> Design:
    """Reduce a design by Caratheodory's theorem, and check that its sums have not changed."""
    import scipy.linalg  # noqa: F401  # Loaded first, so that `one_blas_thread` limits its BLAS.

    with one_blas_thread():
        if is_symmetric:
            design = _match_with_cyclic_shifts(design)
        elif design.on_orbits is not None and design.length > MAX_LISTED_POINTS:
            design = _match_with_random_members(design.on_orbits)
        support = np.flatnonzero(design.weights)
        rows_at = _whitened_rows(design, support)
        kept, weights = _recombine(rows_at, support, design.weights[support])
        sums_before = _sums(rows_at, support, design.weights[support])
        sums_after = _sums(rows_at, kept, weights)
    if not np.abs(sums_after - sums_before).max() < _MAX_CHANGE:
        raise ValueError(
            "this design cannot be reduced without changing its information, since it is too "
            "near to singular: keep it as it is, or drop the points with next to no mass."
        )
    if is_symmetric:  # Exact ties leave tiny weights, and among 0/1 points none of them can matter.
        has_mass = weights > _NEGLIGIBLE_WEIGHT
        kept = kept[has_mass]
        weights = weights[has_mass]
    settings = None if design.settings is None else design.settings[kept]
    labels = design.labels._replace(settings=settings)
    return Design(design.points_at(kept), weights).with_labels(labels)


def _whitened_rows(design: Design, support: np.ndarray) -> RowsAt:
    """A function that gives the rows (x, 1) in coordinates where the design's sums are I.

    A small error in the sums there is a small relative error in H, in every direction and for
    every t. One change of coordinates undoes the units and the offsets, and drops dependent
    columns. A second undoes the masses.
    """
    from scipy.linalg import qr

    chunks = _chunks(support)
    largest_entries = np.max([np.abs(design.points_at(chunk)).max(0) for chunk in chunks], axis=0)
    scales = power_of_two_above(largest_entries)
    changes: list[np.ndarray] = []

    def rows_at(indices: np.ndarray) -> np.ndarray:
        """The rows of these points, after the changes of coordinates that are known so far."""
        rows = np.column_stack([design.points_at(indices) / scales, np.ones(len(indices))])
        return reduce(accurate_matmul, changes, DoubleDouble.of(rows)).high

    unweighted = qr_triangle(np.vstack([np.linalg.qr(rows_at(chunk), "r") for chunk in chunks]))
    triangle, order = qr(unweighted / np.sqrt(len(support)), mode="r", pivoting=True)
    pivots = np.abs(np.diag(triangle))
    rank = int((pivots > 4 * len(order) * EPSILON * pivots[0]).sum())
    independent_columns = np.eye(len(order))[:, order[:rank]]
    changes.append(independent_columns @ np.linalg.inv(triangle[:rank, :rank]))

    weighted = [
        np.linalg.qr(rows_at(chunk) * np.sqrt(design.weights[chunk, None]), "r") for chunk in chunks
    ]
    # A direction that only tiny masses reach must stay, or those points could gain mass unseen.
    ridge = 1e-12 * np.eye(rank)
    changes.append(np.linalg.inv(qr_triangle(np.vstack([*weighted, ridge]))))
    return rows_at


def _recombine(
    rows_at: RowsAt, indices: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Few of these points, with new weights that give the same sums.

    The points are split into twice as many parts as the sums have distinct entries, and
    Caratheodory's theorem is applied to whole parts. So each round drops about half of the points,
    until every part is a single point.

    Returns:
        The indices of the points that remain, and their weights.
    """
    entries = np.triu_indices(rows_at(indices[:1]).shape[1])
    while True:
        part_count = min(len(indices), 2 * len(entries[0]))
        parts = np.array_split(np.arange(len(indices)), part_count)
        masses = np.array([weights[part].sum() for part in parts])
        if len(indices) <= _MAX_HELD_ROWS:
            rows = rows_at(indices)
            part_sums = [_sums(rows.__getitem__, part, weights[part]) for part in parts]
        else:
            part_sums = [_sums(rows_at, indices[part], weights[part]) for part in parts]

        # A part is measured by the trace of its sums, and not by its mass, since a distant point
        # with little mass may dominate the sums.
        sizes = np.array([sums.trace() for sums in part_sums]) + np.finfo(float).tiny
        features = np.stack([sums[entries] for sums in part_sums], 1) / sizes
        kept, new_sizes = _eliminate(features, sizes)
        new_masses = masses[kept] * new_sizes / sizes[kept]

        new_weights = [
            weights[parts[k]] / masses[k] * new_mass
            for k, new_mass in zip(kept, new_masses, strict=True)
        ]
        is_last_round = part_count == len(indices)
        weights = np.concatenate(new_weights)
        has_mass = weights > 0
        indices = indices[np.concatenate([parts[k] for k in kept])][has_mass]
        weights = weights[has_mass]
        if is_last_round:
            return indices, weights


def _eliminate(
    features: Float[np.ndarray, "features n"], weights: Float[np.ndarray, "n"]
) -> tuple[np.ndarray, np.ndarray]:
    """Bring as many weights to zero as possible, while `features @ weights` stays the same.

    Returns:
        The indices of the columns that keep a weight, and those weights.
    """
    from scipy.linalg import blas, svd

    _, singular_values, right_vectors = svd(features, lapack_driver="gesdd")
    rank = np.count_nonzero(singular_values > 8 * EPSILON * singular_values[0])
    null_space = np.asfortranarray(right_vectors[rank:].T)
    weights = weights.copy()
    for _ in range(null_space.shape[1]):
        # Move along a direction that changes no feature, until the first weight reaches zero. Some
        # weight falls, since the features of every caller fix the sum of the weights.
        direction = null_space[:, 0]
        steps_to_zero = np.full(len(weights), np.inf)
        np.divide(weights, direction, out=steps_to_zero, where=direction > 1e3 * EPSILON)
        dropped = steps_to_zero.argmin()
        moved = weights - steps_to_zero[dropped] * direction
        # Symmetric designs bring several weights to zero at once, apart from rounding.
        weights = np.where(moved > 256 * EPSILON * weights, moved, 0)

        # After a Householder reflection the directions are still orthonormal, and only the first
        # changes the weight of the dropped point. The others go on.
        normal = null_space[dropped] / np.linalg.norm(null_space[dropped])
        normal[0] += 1
        reflected = blas.dger(
            -1 / normal[0], null_space @ normal, normal, a=null_space, overwrite_a=True
        )
        null_space = reflected[:, 1:]
        null_space[dropped] = 0
    kept = np.flatnonzero(weights)
    return kept, weights[kept]


def _sums(rows_at: RowsAt, indices: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted sum of z z' over the rows z of these points."""
    chunks = zip(map(rows_at, _chunks(indices)), _chunks(weights), strict=True)
    return np.asarray(sum((rows.T * masses) @ rows for rows, masses in chunks))


def _chunks(items: np.ndarray) -> list[np.ndarray]:
    """The items in nearly equal parts of at most `_CHUNK_LENGTH`."""
    return np.array_split(items, -(-len(items) // _CHUNK_LENGTH))


def _match_with_cyclic_shifts(design: Design) -> Design:
    """A design with a symmetric design's moments, on the cyclic shifts of a few base points.

    The shifts of a point have a constant g and a circulant G, so only q/2 + 2 numbers must match.
    """
    q = design.q
    random = np.random.default_rng(0)
    assert design.class_totals is not None
    # The moments depend only on the mean and the variance of the number of ones, so three of the
    # weight classes are enough.
    ones = np.flatnonzero(design.class_totals) + 1
    powers = np.stack([ones**0, ones / q, (ones / q) ** 2])
    kept_classes, totals = _eliminate(powers, design.class_totals[ones - 1])

    class_bases = []
    class_weights = []
    for j, total in zip(ones[kept_classes], totals, strict=True):
        bases, fractions = _base_points_for_class(q, j, random)
        class_bases.append(bases)
        class_weights.append(total * fractions)
    bases = np.vstack(class_bases)
    kept, weights = _eliminate(_cyclic_moments(bases), np.concatenate(class_weights))

    shifts = np.vstack([np.roll(bases[kept], k, axis=1) for k in range(q)])
    return Design(*merge_repeats(shifts, np.tile(weights, q))).with_labels(design.labels)


def _base_points_for_class(
    q: int, j: int, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Points with j ones, and weights under which their cyclic shifts have the moments of all such.

    That is, every pair of entries is 1 together equally often.
    """
    from scipy.optimize import nnls

    pair_moment = j * (j - 1) / (q * max(q - 1, 1))
    target = np.array([1, j / q] + [pair_moment] * (q // 2))
    for count in (10 * q, 100 * q, 1000 * q):
        bases = random.permuted(np.tile(np.arange(q) < j, (count, 1)), axis=1).astype(float)
        weights, residual = nnls(_cyclic_moments(bases), target, maxiter=100 * count)
        if residual <= 16 * q * EPSILON:
            has_mass = weights > _NEGLIGIBLE_WEIGHT
            return bases[has_mass], weights[has_mass]
    raise ValueError(f"no small design was found for the points with {j} ones of {q}: use plan.")


def _cyclic_moments(bases: Float[np.ndarray, "n q"]) -> Float[np.ndarray, "moments n"]:
    """For the shifts of each base point: 1, and the entry of G at each lag from 0 to q / 2."""
    lags = range(bases.shape[1] // 2 + 1)
    lagged_means = [(bases * np.roll(bases, lag, 1)).mean(1) for lag in lags]
    return np.stack([np.ones(len(bases)), *lagged_means])


def _match_with_random_members(design: OrbitDesign) -> Design:
    """A design with the same moments on random points of the orbits, or on all of a few orbits."""
    if design.q > _MAX_RANDOM_MEMBERS_Q:
        raise ValueError(
            f"a design on counts of objects is reduced up to q = {_MAX_RANDOM_MEMBERS_Q}. "
            "Use plan for a design of few runs that is nearly as good."
        )
    random = np.random.default_rng(0)
    matched = _match_with_draws(design, 4, random)
    if matched is not None:
        return matched
    # The draws were spread over too many orbits. The moments depend only on the means and the
    # products of the counts, which a few orbits can match.
    fractions = np.column_stack([design.counts / design.group_sizes, np.ones(len(design.counts))])
    i, j = np.triu_indices(fractions.shape[1])
    kept, totals = _eliminate((fractions[:, i] * fractions[:, j]).T, design.totals)
    design = OrbitDesign(design.groups, design.counts[kept], totals, design.labels)
    if design.length <= MAX_LISTED_POINTS:
        return design
    matched = _match_with_draws(design, 8, random) or _match_with_draws(design, 32, random)
    if matched is None:
        raise ValueError("no small design was found with the moments of this one: use plan.")
    return matched


def _match_with_draws(
    design: OrbitDesign, draws_per_moment: int, random: np.random.Generator
) -> Design | None:
    """Weights on random points that give a design's moments, by nonnegative least squares, or None.

    The moments are matched for the signs 2x - 1 in place of the points x.
    """
    from scipy.optimize import nnls

    q = design.q
    entries = np.triu_indices(q + 1)
    # Light orbits get some of the draws too, since their moments must be matched.
    chances = design.totals + 1 / len(design.totals)
    counts = random.choice(
        design.counts, draws_per_moment * len(entries[0]), p=chances / chances.sum()
    )
    points = np.unique(design.random_members(counts, random), axis=0)

    signs = np.column_stack([2 * points - 1, np.ones(len(points))])
    features = (signs[:, entries[0]] * signs[:, entries[1]]).T
    to_signs = np.block([[2 * np.eye(q), -np.ones((q, 1))], [np.eye(q + 1)[-1]]])
    with suppress(RuntimeError):  # nnls raises it when it runs out of iterations.
        weights, residual = nnls(features, (to_signs @ design.sums.high @ to_signs.T)[entries])
        if residual < _MAX_CHANGE / 10:
            has_mass = weights > 0
            return Design(points[has_mass], weights[has_mass]).with_labels(design.labels)
    return None
