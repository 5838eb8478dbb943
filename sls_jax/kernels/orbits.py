"""The binary cube seen through its symmetry: one mass for each number of ones."""

import math

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import DTypeLike

from ..criteria.moments import Moments
from .cube.constraints import Constraints
from .interface import MatrixKernel, MatrixStore, Store
from .masses import Masses


class WeightClassStore(Store):
    """A symmetric H has one eigenvalue along (1, ..., 1), and another q - 1 times across it.

    So every q gives a problem in two coordinates, and the class with j ones has the id j - 1.
    """

    def __init__(self, q: int) -> None:
        self.size, self.dimension = q, min(q, 2)

    def rows(self, ids: np.ndarray) -> np.ndarray:
        return class_rows(self.size, ids + 1)[..., : self.dimension]

    def symmetric_images(self, rows: np.ndarray) -> np.ndarray:
        return np.stack([rows, rows * np.array([1, -1])[: self.dimension]])

    def kernel(self, platform: str, dtype: DTypeLike = np.float64) -> MatrixKernel:
        # Across (1, ..., 1) a class is balanced, so the sums of odd powers vanish.
        across = np.arange(self.dimension + 1) == (1 if self.size > 1 else -1)
        return MatrixKernel(self.all_rows.astype(dtype), (across[:, None] == across).astype(dtype))

    def moments(self, rows: np.ndarray, weights: np.ndarray) -> Moments:
        return self.moments_of_class_totals(np.rint(rows[:, 0] * np.sqrt(self.size)), weights)

    def moments_of_class_totals(self, ones: np.ndarray, totals: np.ndarray) -> Moments:
        """The moments of one law of the number of ones, or of a batch of them."""
        mean, covariance = class_moments(self.size, ones, totals)
        kept = slice(self.dimension)
        return Moments(mean[..., kept], covariance[..., kept, kept])

    def uniform(self) -> Masses:
        """The paper's start, which is uniform over the points and not over the classes."""
        logs = log_class_sizes(self.size)
        return Masses.of(np.exp(logs - logs.max()))


def class_rows(q: int, ones: Int[np.ndarray, "... n"]) -> Float[np.ndarray, "... n 2"]:
    """A point with j ones, seen as its length along (1, ..., 1) and its mean length across it."""
    j = ones.astype(np.float64)
    return np.stack([j / math.sqrt(q), np.sqrt(j * (q - j) / (q * max(q - 1, 1)))], axis=-1)


def class_moments(q: int, ones: np.ndarray, totals: np.ndarray) -> Moments:
    """The moments of a symmetric design, in the two coordinates of `class_rows`."""
    mean = (totals * ones).sum(-1)
    along = (totals * (ones - mean[..., None]) ** 2).sum(-1) / q
    across = (totals * class_rows(q, ones)[..., 1] ** 2).sum(-1)
    return Moments(
        np.stack([mean / math.sqrt(q), np.zeros_like(mean)], axis=-1),
        np.stack([along, across], axis=-1)[..., None] * np.eye(2),
    )


def log_class_sizes(q: int) -> Float[np.ndarray, "q"]:
    """log C(q, j) for j = 1, ..., q."""
    j = np.arange(1, q + 1)
    return np.cumsum(np.log((q + 1 - j) / j))


def reciprocal_class_sizes(q: int) -> Float[np.ndarray, "q"]:
    """1 / C(q, j) for j = 1, ..., q; correctly rounded for any cube whose masses can be listed."""
    if q > 64:
        return np.exp(-log_class_sizes(q))
    return np.array([1 / math.comb(q, j) for j in range(1, q + 1)])


MAX_ORBITS = 2**22


def feasible_orbits(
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
                loads, limits.upper_limits - relief[:, kind + 1 :].sum(1), strict=True
            ):
                fits &= values * load[kind] <= (room - block @ load[:kind])[:, None]
            rows, columns = np.nonzero(fits)
            parts.append(np.column_stack([block[rows], values[columns]]))
            if (total := total + len(rows)) > MAX_ORBITS:
                return None
        counts = np.concatenate(parts)
    return counts[counts.any(1)]


class OrbitStore(MatrixStore):
    """A row has a point's length along each kind's (1, ..., 1), then its mean length across it.

    An H that treats the objects of a kind alike is block diagonal in these coordinates.
    """

    def __init__(self, counts: Int[np.ndarray, "n kinds"], sizes: Int[np.ndarray, "kinds"]) -> None:
        self.counts, self.sizes = counts, sizes
        super().__init__(orbit_rows(counts, sizes))
        block = np.append(np.maximum(np.arange(self.dimension) - len(sizes) + 1, 0), 0)
        self.symmetry_mask = block[:, None] == block
        # Rows of a Hadamard matrix of Sylvester's, which average every other sum to zero.
        patterns = np.arange(2 ** int(block.max()).bit_length())
        self._signs = 1.0 - 2 * (np.bitwise_count(patterns[:, None] & block[:-1]) % 2)

    def symmetric_images(self, rows: np.ndarray) -> np.ndarray:
        return rows * self._signs[:, None]

    def kernel(self, platform: str, dtype: DTypeLike = np.float64) -> MatrixKernel:
        return MatrixKernel(
            self.all_rows.astype(dtype, copy=False), self.symmetry_mask.astype(dtype)
        )

    def moments(self, rows: np.ndarray, weights: np.ndarray) -> Moments:
        mean, covariance = Moments.of(rows, weights)
        along, across = mean * self.symmetry_mask[-1, :-1], mean * ~self.symmetry_mask[-1, :-1]
        return Moments(along, covariance * self.symmetry_mask[:-1, :-1] + np.diag(across**2))


def orbit_rows(
    counts: Int[np.ndarray, "n kinds"], sizes: np.ndarray
) -> Float[np.ndarray, "n dimension"]:
    """Each entry is right to two units in its last place."""
    columns = [(kind, np.arange(n + 1) / np.sqrt(n)) for kind, n in enumerate(sizes)]
    for kind, n in enumerate(sizes):
        j = np.arange(n + 1)
        columns += [(kind, np.sqrt(j * (n - j) / (n * (n - 1))))] if n > 1 else []
    return np.stack([table[counts[:, kind]] for kind, table in columns], axis=1)
