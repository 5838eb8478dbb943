"""A binary cube whose objects are of a few kinds: one mass for each tuple of counts."""

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import DTypeLike

from ..criteria.moments import Moments
from .constraints import Constraints
from .stored import StoredKernel, StoredRows

MOST_TUPLES = 2**22


def allowed_counts(
    limits: Constraints, sizes: Int[np.ndarray, "kinds"]
) -> Int[np.ndarray, "n kinds"] | None:
    """The nonnull tuples within limits that have a column for each kind; None if too many."""
    loads, counts = limits.matrix, np.zeros((1, 0), np.int16)
    relief = np.minimum(loads, 0) * sizes
    for kind, size in enumerate(sizes.tolist()):
        values, parts, total = np.arange(size + 1, dtype=np.int16 if size < 2**15 else int), [], 0
        step = max(1, 2**20 // len(values))
        for low in range(0, len(counts), step):
            block = counts[low : low + step]
            fits = np.ones((len(block), len(values)), bool)
            for load, room in zip(
                loads, limits.ceiling - relief[:, kind + 1 :].sum(1), strict=True
            ):
                fits &= values * load[kind] <= (room - block @ load[:kind])[:, None]
            rows, columns = np.nonzero(fits)
            parts.append(np.column_stack([block[rows], values[columns]]))
            if (total := total + len(rows)) > MOST_TUPLES:
                return None
        counts = np.concatenate(parts)
    return counts[counts.any(1)]


class CountRows(StoredRows):
    """A row has a point's length along each kind's (1, ..., 1), then its mean length across it.

    An H that treats the objects of a kind alike is block diagonal in these coordinates.
    """

    def __init__(self, counts: Int[np.ndarray, "n kinds"], sizes: Int[np.ndarray, "kinds"]) -> None:
        self.counts, self.sizes = counts, sizes
        super().__init__(count_rows(counts, sizes))
        block = np.append(np.maximum(np.arange(self.dimension) - len(sizes) + 1, 0), 0)
        self.kept = block[:, None] == block
        # Rows of a Hadamard matrix of Sylvester's, which average every other sum to zero.
        patterns = np.arange(2 ** int(block.max()).bit_length())
        self._signs = 1.0 - 2 * (np.bitwise_count(patterns[:, None] & block[:-1]) % 2)

    def images(self, rows: np.ndarray) -> np.ndarray:
        return rows * self._signs[:, None]

    def kernel(self, platform: str, dtype: DTypeLike = np.float64) -> StoredKernel:
        return StoredKernel(self.all_rows.astype(dtype, copy=False), self.kept.astype(dtype))

    def moments(self, rows: np.ndarray, weights: np.ndarray) -> Moments:
        mean, covariance = Moments.of(rows, weights)
        along, across = mean * self.kept[-1, :-1], mean * ~self.kept[-1, :-1]
        return Moments(along, covariance * self.kept[:-1, :-1] + np.diag(across**2))


def count_rows(
    counts: Int[np.ndarray, "n kinds"], sizes: np.ndarray
) -> Float[np.ndarray, "n dimension"]:
    """Each entry is right to two units in its last place."""
    columns = [(kind, np.arange(n + 1) / np.sqrt(n)) for kind, n in enumerate(sizes)]
    for kind, n in enumerate(sizes):
        j = np.arange(n + 1)
        columns += [(kind, np.sqrt(j * (n - j) / (n * (n - 1))))] if n > 1 else []
    return np.stack([table[counts[:, kind]] for kind, table in columns], axis=1)
