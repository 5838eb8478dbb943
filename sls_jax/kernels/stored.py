"""Points that are stored as the rows of a matrix."""

from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import DTypeLike

from ..base.algebra import Array, matmul, namespace
from ..criteria.moments import Quadratic
from .interface import Factor, Store


class StoredKernel(NamedTuple):
    """The points, and a 0/1 mask of the sums that symmetry leaves standing."""

    rows: Float[Array, "n q"]
    kept: Float[Array, "q+1 q+1"]

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.rows),)

    def sums(self, masses: Float[Array, "n"]) -> Array:
        extended = namespace(masses).pad(self.rows, ((0, 0), (0, 1)), constant_values=1)
        return matmul((extended * masses[:, None]).T, extended) * self.kept

    def evaluate(self, quadratic: Quadratic) -> Float[Array, "n"]:
        return quadratic(self.rows)

    def rescale(self, masses: Array, factor: Factor, first: Array | int) -> tuple[Array, Array]:
        narrow = partial(namespace(masses).asarray, dtype=masses.dtype)
        values = self.evaluate(Quadratic(*map(narrow, factor.quadratic)))
        if factor.slope is not None:
            values += matmul(self.rows, narrow(factor.slope))
        masses = factor.apply(masses, values)
        return masses, self.sums(masses).astype(factor.quadratic.matrix.dtype)


class StoredRows(Store):
    def __init__(self, rows: Float[np.ndarray, "n q"]) -> None:
        self.all_rows, (self.size, self.dimension) = rows, rows.shape

    def rows(self, ids: np.ndarray) -> np.ndarray:
        return self.all_rows[ids]

    def kernel(self, platform: str, dtype: DTypeLike = np.float64) -> StoredKernel:
        kept = np.ones((self.dimension + 1,) * 2, dtype)
        return StoredKernel(self.all_rows.astype(dtype, copy=False), kept)
