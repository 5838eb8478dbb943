"""Singular designs: what they can estimate lies in the span of their points."""

from typing import NamedTuple

import numpy as np

from ..base.algebra import EPSILON
from ..base.twofold import power_above

# Entries that the elimination in whole numbers may update: a few seconds of work.
_MOST_WORK = 5e6


class Span(NamedTuple):
    """Columns of the points that settle the others, and whether K lies in the span exactly."""

    columns: np.ndarray
    is_exact: bool


def span_holding(points: np.ndarray, targets: np.ndarray) -> Span | None:
    """None unless the columns of K lie in the span of the points, to within their rounding."""
    from scipy.linalg import qr

    both = np.vstack([points, targets.T[targets.any(0)]])
    sizes = np.abs(points).max(0)
    scaled = both / power_above(np.where(sizes > 0, sizes, np.abs(both).max(0)))
    scaled /= power_above(np.abs(scaled).max(1, keepdims=True))
    floor = 16 * points.shape[1] * EPSILON * np.linalg.norm(scaled[: len(points)], 2)
    rank = int(np.linalg.matrix_rank(scaled[: len(points)], tol=floor))
    if rank == 0 or np.linalg.matrix_rank(scaled, tol=floor) > rank:
        return None
    columns = np.sort(qr(scaled[: len(points)], mode="r", pivoting=True)[1][:rank])
    return Span(columns, both.size * rank <= _MOST_WORK and _has_rank(scaled, rank))


def _has_rank(matrix: np.ndarray, rank: int) -> bool:
    """Whether the exact rank is no more than this, by Bareiss's elimination in whole numbers."""
    ratios = [[entry.as_integer_ratio() for entry in row] for row in matrix.tolist()]
    scales = [max(below for _, below in row) for row in ratios]
    work = np.array(
        [[a * (scale // b) for a, b in row] for row, scale in zip(ratios, scales, strict=True)],
        dtype=object,
    )
    divisor = 1
    for _ in range(rank):
        row, column = np.argwhere(work != 0)[0]
        pivot = work[row, column]
        work, divisor = (work * pivot - np.outer(work[:, column], work[row])) // divisor, pivot
    return not work.any()
