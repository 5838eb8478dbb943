"""The binary cube seen through its symmetry: one mass for each number of ones."""

import math

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import DTypeLike

from ..criteria.moments import Moments
from .interface import Store
from .masses import Masses
from .stored import StoredKernel


class ClassRows(Store):
    """A symmetric H has one eigenvalue along (1, ..., 1), and another q - 1 times across it.

    So every q gives a problem in two coordinates, and the class with j ones has the id j - 1.
    """

    def __init__(self, q: int) -> None:
        self.size, self.dimension = q, min(q, 2)

    def rows(self, ids: np.ndarray) -> np.ndarray:
        return class_rows(self.size, ids + 1)[..., : self.dimension]

    def images(self, rows: np.ndarray) -> np.ndarray:
        return np.stack([rows, rows * np.array([1, -1])[: self.dimension]])

    def kernel(self, platform: str, dtype: DTypeLike = np.float64) -> StoredKernel:
        # Across (1, ..., 1) a class is balanced, so the sums of odd powers vanish.
        across = np.arange(self.dimension + 1) == (1 if self.size > 1 else -1)
        return StoredKernel(self.all_rows.astype(dtype), (across[:, None] == across).astype(dtype))

    def moments(self, rows: np.ndarray, weights: np.ndarray) -> Moments:
        return self.law_moments(np.rint(rows[:, 0] * np.sqrt(self.size)), weights)

    def law_moments(self, ones: np.ndarray, totals: np.ndarray) -> Moments:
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


def class_shares(q: int) -> Float[np.ndarray, "q"]:
    """1 / C(q, j) for j = 1, ..., q; correctly rounded for any cube whose masses can be listed."""
    if q > 64:
        return np.exp(-log_class_sizes(q))
    return np.array([1 / math.comb(q, j) for j in range(1, q + 1)])
