"""The same G and g on few points."""

from collections.abc import Callable
from contextlib import suppress
from functools import reduce

import numpy as np

from ..base.algebra import EPSILON, one_blas_thread, qr_triangle
from ..base.double_double import DoubleDouble, accurate_matmul, power_of_two_above
from ..constructions.block_designs import block_design_for_measure, paper_measure_names
from . import paper_measures
from .design import Design, DesignLike, checked_design, merge_repeats
from .orbits import MAX_LISTED_POINTS, OrbitDesign

# The general reduction takes about half a minute here, and its cost grows as q^6.
MAX_GENERAL_Q, _MOST_DRAWN_Q = 80, 48
# The relative change in H beyond which a reduction is refused.
_MOST_CHANGE = 1e-11
_MOST_HELD = 2**15

Rows = Callable[[np.ndarray], np.ndarray]


def reduce_support(design: DesignLike) -> Design:
    """A design with the same G and g, and so the same H for every t, on few points.

    p_ev1, p_ev2 and p_odd shrink to block designs of at most 2q + 2 points. Any other design
    shrinks to at most q(q + 3)/2 + 1 points.

    >>> from sls_jax import theory
    >>> reduce_support(theory.p_ev1(10)).points.shape
    (11, 10)
    """
    if len(getattr(design, "origins", ())) > 1:
        raise ValueError("a design for several models cannot be reduced for one of them alone.")
    design = checked_design(design, "design")
    q, symmetric = design.q, design.settings is None and design.class_masses is not None
    blocks = _matching_blocks(design) if symmetric else None
    if blocks is not None:
        points, weights = merge_repeats(blocks.astype(float), np.ones(len(blocks)))
        return Design(points[::-1], weights[::-1]).with_labels(design.labels)
    if q > MAX_GENERAL_Q:
        if design.support_size <= q * (q + 3) // 2 + 1:
            return design
        raise ValueError(
            f"no block design here matches this design, and the general reduction stops at "
            f"q = {MAX_GENERAL_Q}. Use plan for a design of few runs that is nearly as good."
        )
    import scipy.linalg  # noqa: F401  # Loaded first, so that its BLAS is limited too.

    with one_blas_thread():
        if symmetric:
            design = _from_orbits(design)
        elif design.on_orbits is not None and design.length > MAX_LISTED_POINTS:
            design = _from_draws(design.on_orbits)
        used = np.flatnonzero(design.weights)
        rows_at = _whitened_rows(design, used)
        kept, weights = _recombine(rows_at, used, design.weights[used])
        before, after = _sums(rows_at, used, design.weights[used]), _sums(rows_at, kept, weights)
    if not np.abs(after - before).max() < _MOST_CHANGE:
        raise ValueError(
            "this design cannot be reduced without changing its information, since it is too "
            "near to singular: keep it as it is, or drop the points with next to no mass."
        )
    if symmetric:  # Exact ties leave specks of rounding, and among 0/1 points none can matter.
        kept, weights = kept[weights > 64 * EPSILON], weights[weights > 64 * EPSILON]
    settings = None if design.settings is None else design.settings[kept]
    return Design(design.points_at(kept), weights).with_labels(
        design.labels._replace(settings=settings)
    )


def _whitened_rows(design: Design, used: np.ndarray) -> Rows:
    """The rows (x, 1) in coordinates where their sums are the identity, less dependent columns.

    A small error in the sums there is a small relative error in H, in every direction and for
    every t. One change of coordinates undoes the units and the offsets, and a second the masses.
    """
    from scipy.linalg import qr

    blocks = _blocks(used)
    scales = power_of_two_above(
        np.max([np.abs(design.points_at(k)).max(0) for k in blocks], axis=0)
    )
    changes: list[np.ndarray] = []

    def rows_at(indices: np.ndarray) -> np.ndarray:
        rows = np.column_stack([design.points_at(indices) / scales, np.ones(len(indices))])
        return reduce(accurate_matmul, changes, DoubleDouble.of(rows)).high

    plain = qr_triangle(np.vstack([np.linalg.qr(rows_at(k), "r") for k in blocks]))
    triangle, order = qr(plain / np.sqrt(len(used)), mode="r", pivoting=True)
    sizes = np.abs(np.diag(triangle))
    rank = int((sizes > 4 * len(order) * EPSILON * sizes[0]).sum())
    changes.append(np.eye(len(order))[:, order[:rank]] @ np.linalg.inv(triangle[:rank, :rank]))
    # A direction that only specks of mass reach must stay, or those points could gain mass unseen.
    parts = [np.linalg.qr(rows_at(k) * np.sqrt(design.weights[k, None]), "r") for k in blocks]
    changes.append(np.linalg.inv(qr_triangle(np.vstack([*parts, 1e-12 * np.eye(rank)]))))
    return rows_at


def _blocks(items: np.ndarray) -> list[np.ndarray]:
    return np.array_split(items, -(-len(items) // 1024))


def _sums(rows_at: Rows, indices: np.ndarray, weights: np.ndarray) -> np.ndarray:
    parts = zip(map(rows_at, _blocks(indices)), _blocks(weights), strict=True)
    return np.asarray(sum((rows.T * masses) @ rows for rows, masses in parts))


def _matching_blocks(design: Design) -> np.ndarray | None:
    for measure in paper_measure_names(design.q):
        totals = getattr(paper_measures, measure)(design.q).class_totals
        if np.abs(totals - design.class_totals).sum() <= 1e3 * EPSILON:
            return block_design_for_measure(measure, design.q)
    return None


def _from_orbits(design: Design) -> Design:
    """A symmetric design's moments from the cyclic shifts of a few points.

    The shifts of a point have a constant g and a circulant G, so only q/2 + 2 numbers must match.
    """
    q, totals, random = design.q, design.class_totals, np.random.default_rng(0)
    assert totals is not None
    ones = np.flatnonzero(totals) + 1
    kept, totals = _eliminate(np.stack([ones**0, ones / q, (ones / q) ** 2]), totals[ones - 1])
    covers = [_cover_class(q, j, random) for j in ones[kept]]
    bases = np.vstack([base for base, _ in covers])
    shares = np.concatenate([mass * share for (_, share), mass in zip(covers, totals, strict=True)])
    kept, shares = _eliminate(_orbit_moments(bases), shares)
    shifts = np.vstack([np.roll(bases[kept], k, axis=1) for k in range(q)])
    return Design(*merge_repeats(shifts, np.tile(shares, q))).with_labels(design.labels)


def _from_draws(design: OrbitDesign) -> Design:
    """The moments of a design on counts from random points, by non-negative least squares."""
    from scipy.optimize import nnls

    q, random = design.q, np.random.default_rng(0)
    if q > _MOST_DRAWN_Q:
        raise ValueError(
            f"a design on counts of objects is reduced up to q = {_MOST_DRAWN_Q}. "
            "Use plan for a design of few runs that is nearly as good."
        )
    # Light tuples get their share of the draws too, since their moments must be matched.
    pairs, chances = np.triu_indices(q + 1), design.totals + 1 / len(design.totals)
    counts = random.choice(design.counts, 4 * len(pairs[0]), p=chances / chances.sum())
    points = np.unique(design.random_members(counts, random), axis=0)
    to_signs = np.block([[2 * np.eye(q), -np.ones((q, 1))], [np.eye(q + 1)[-1]]])
    signs = np.column_stack([2 * points - 1, np.ones(len(points))])
    features = (signs[:, pairs[0]] * signs[:, pairs[1]]).T
    with suppress(RuntimeError):
        weights, misfit = nnls(features, (to_signs @ design.sums.high @ to_signs.T)[pairs])
        if misfit < _MOST_CHANGE / 10:
            return Design(points[weights > 0], weights[weights > 0]).with_labels(design.labels)
    raise ValueError("no small design was found with the moments of this one: use plan.")


def _orbit_moments(bases: np.ndarray) -> np.ndarray:
    lags = range(bases.shape[1] // 2 + 1)
    return np.stack([np.ones(len(bases)), *((bases * np.roll(bases, k, 1)).mean(1) for k in lags)])


def _cover_class(q: int, j: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Points with j ones, and shares under which every pair of objects meets equally often."""
    from scipy.optimize import nnls

    target = np.array([1, j / q, *[j * (j - 1) / (q * max(q - 1, 1))] * (q // 2)])
    for count in (10 * q, 100 * q, 1000 * q):
        bases = random.permuted(np.tile(np.arange(q) < j, (count, 1)), axis=1).astype(float)
        shares, misfit = nnls(_orbit_moments(bases), target, maxiter=100 * count)
        if misfit <= 16 * q * EPSILON:
            used = shares > 64 * EPSILON
            return bases[used], shares[used]
    raise ValueError(f"no small design was found for the points with {j} ones of {q}: use plan.")


def _recombine(
    rows_at: Rows, indices: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Caratheodory's theorem on the means of groups of points, which halves them each round."""
    upper = np.triu_indices(rows_at(indices[:1]).shape[1])
    while True:
        groups = np.array_split(np.arange(len(indices)), min(len(indices), 2 * len(upper[0])))
        masses = np.array([weights[group].sum() for group in groups])
        if len(indices) <= _MOST_HELD:
            held = rows_at(indices)
            sums = [_sums(held.__getitem__, group, weights[group]) for group in groups]
        else:
            sums = [_sums(rows_at, indices[group], weights[group]) for group in groups]
        # Each group counts by what it adds to the sums, which a light and far point may dominate.
        sizes = np.array([each.trace() for each in sums]) + np.finfo(float).tiny
        kept, new_sizes = _eliminate(np.stack([each[upper] for each in sums], 1) / sizes, sizes)
        new_masses = masses[kept] * new_sizes / sizes[kept]
        shares = [weights[groups[k]] / masses[k] * m for k, m in zip(kept, new_masses, strict=True)]
        single_points = len(groups) == len(indices)
        indices = indices[np.concatenate([groups[k] for k in kept])]
        weights = np.concatenate(shares)
        indices, weights = indices[weights > 0], weights[weights > 0]
        if single_points:
            return indices, weights


def _eliminate(features: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The columns that keep a weight, and weights with the same `features @ weights`."""
    from scipy.linalg import blas, svd

    _, singular_values, right = svd(features, lapack_driver="gesdd")
    rank = np.count_nonzero(singular_values > 8 * EPSILON * singular_values[0])
    free, weights = np.asfortranarray(right[rank:].T), weights.copy()
    for _ in range(free.shape[1]):
        # Slide along a direction that changes no moment, until the first weight reaches zero.
        direction = free[:, 0]
        times = np.divide(
            weights, direction, out=np.full(len(weights), np.inf), where=direction > 1e3 * EPSILON
        )
        gone = times.argmin()
        moved = weights - times[gone] * direction
        # Symmetric designs bring several weights to zero at once, apart from rounding.
        weights = np.where(moved > 256 * EPSILON * weights, moved, 0)
        # A reflection leaves one direction that touches that point, and keeps the rest orthonormal.
        mirror = free[gone] / np.linalg.norm(free[gone])
        mirror[0] += 1
        free = blas.dger(-1 / mirror[0], free @ mirror, mirror, a=free, overwrite_a=True)[:, 1:]
        free[gone] = 0
    kept = np.flatnonzero(weights)
    return kept, weights[kept]
