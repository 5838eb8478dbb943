"""The test of whether the targets K lie in the span of a design's points.

The targets are the columns of K, and a singular design estimates K'theta only if they lie in that
span. The rank is first found in float64, which cannot see a distance from the span that is as small
as its own rounding. Unless it would take too long, elimination in whole numbers then shows whether
the distance is exactly zero. That is possible because every float64 number is exactly a fraction.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..base.algebra import EPSILON
from ..base.double_double import power_of_two_above

# The most entries that the elimination in whole numbers may update: a few seconds of work.
_MAX_EXACT_UPDATES = 5e6


class Span(NamedTuple):
    """The span of some points, which contains the targets at least to within rounding.

    Attributes:
        columns: The indices of as many coordinates as the span has dimensions. Within the span,
            they determine all the others.
        is_exact: Whether exact arithmetic has shown that the targets lie in the span.
    """

    columns: Int[np.ndarray, "rank"]
    is_exact: bool


def span_containing(
    points: Float[np.ndarray, "n q"], targets: Float[np.ndarray, "q r"]
) -> Span | None:
    """The span of the points, or None if one of the targets misses it by more than rounding."""
    from scipy.linalg import qr

    stacked = np.vstack([points, targets.T[targets.any(0)]])
    point_sizes = np.abs(points).max(0)
    column_sizes = np.where(point_sizes > 0, point_sizes, np.abs(stacked).max(0))
    # Scaling the columns and the rows by powers of two rounds nothing.
    scaled = stacked / power_of_two_above(column_sizes)
    scaled /= power_of_two_above(np.abs(scaled).max(1, keepdims=True))
    scaled_points = scaled[: len(points)]
    tolerance = 16 * points.shape[1] * EPSILON * np.linalg.norm(scaled_points, 2)
    rank = int(np.linalg.matrix_rank(scaled_points, tol=tolerance))
    if rank == 0 or np.linalg.matrix_rank(scaled, tol=tolerance) > rank:
        return None
    _, pivot_columns = qr(scaled_points, mode="r", pivoting=True)
    is_affordable = stacked.size * rank <= _MAX_EXACT_UPDATES
    return Span(np.sort(pivot_columns[:rank]), is_affordable and _has_exact_rank(scaled, rank))


def orbit_span_containing(
    groups: Int[np.ndarray, "q"],
    counts: Int[np.ndarray, "n groups"],
    targets: Float[np.ndarray, "q r"],
) -> Int[np.ndarray, "rank"] | None:
    """The span of the points of some orbits, if exact arithmetic shows that it holds the targets.

    The points span every direction across a group that some orbit takes in part. Along the groups,
    they span what their counts do.

    Args:
        groups: The group of each object.
        counts: For each orbit, how many objects of each group its points have.
        targets: K, with a row for each object.

    Returns:
        The coordinates of an orbit's row (see `kernels.orbits`) that determine all the others
        within the span, or None.
    """
    sizes = np.bincount(groups)
    is_split = np.count_nonzero((counts > 0) & (counts < sizes), axis=0) > 0
    totals = np.zeros((len(sizes), targets.shape[1]))
    for group in range(len(sizes)):
        rows = targets[groups == group]
        if not is_split[group] and (rows != rows[0]).any():
            return None
        for index, column in enumerate(rows.T):
            terms = column[column != 0].tolist()
            totals[group, index] = math.fsum(terms)
            if math.fsum([*terms, -totals[group, index]]):  # The total has been rounded.
                return None
    along = span_containing(counts.astype(float), np.unique(totals, axis=1))
    if along is None or not along.is_exact:
        return None
    return np.append(along.columns, len(sizes) + np.flatnonzero(is_split[sizes > 1]))


def _has_exact_rank(matrix: np.ndarray, rank: int) -> bool:
    """Whether a matrix with at least this rank has no more, by Bareiss's exact elimination."""
    remainder = np.array([_as_whole_numbers(row) for row in matrix.tolist()], dtype=object)
    last_pivot = 1
    for _ in range(rank):
        row, column = np.argwhere(remainder != 0)[0]
        pivot = remainder[row, column]
        eliminated = remainder * pivot - np.outer(remainder[:, column], remainder[row])
        remainder = eliminated // last_pivot  # This division is always exact.
        last_pivot = pivot
    return not remainder.any()


def _as_whole_numbers(row: list[float]) -> list[int]:
    """A row times the least power of two that makes all its entries whole."""
    fractions = [entry.as_integer_ratio() for entry in row]
    scale = max(denominator for _, denominator in fractions)
    return [numerator * (scale // denominator) for numerator, denominator in fractions]
