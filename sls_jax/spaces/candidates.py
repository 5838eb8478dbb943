"""A space whose points are the rows of a matrix."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..base import checks, labels
from ..base.algebra import EPSILON, Array, matmul, one_blas_thread
from ..base.memory import require_memory
from ..base.twofold import Twofold
from ..criteria import Determinant, Moments
from ..designs import Design, listed_sums, read_only
from .base import Space, columns_by_name
from .conditioning import condition
from .finder import Finder
from .stored import StoredKernel


class Candidates(Space):
    def __init__(self, points: np.ndarray, names: Sequence[str] | None) -> None:
        self._points = read_only(points)
        self.q = points.shape[1]
        self.given_names = None if names is None else checks.column_names(names, self.q)
        require_memory(3 * points.nbytes, "this matrix of candidates", "Use fewer candidates.")
        with one_blas_thread():
            self._coordinates = condition(points, self.names)
        self.all_rows = self._coordinates.rows
        # Rounding a row costs half a unit in the last place of the longest that a row can be.
        self.row_error = 2 * self._coordinates.error + EPSILON / 2 * self._reach()

    def __repr__(self) -> str:
        return f"candidates({self.size:,} points, q={self.q})"

    @property
    def size(self) -> int:
        return len(self._points)

    def identity(self) -> list[Any]:
        return ["candidates", self.q, self._points]

    def rows(self, ids: np.ndarray) -> np.ndarray:
        return self.all_rows[ids]

    def points_at(self, ids: np.ndarray) -> np.ndarray:
        return self._points[ids]

    def kernel(self, platform: str, dtype: Any = np.float64) -> StoredKernel:
        kept = np.ones((self.q + 1, self.q + 1), dtype)
        return StoredKernel(self.all_rows.astype(dtype, copy=False), kept)

    @property
    def has_intercept(self) -> bool:
        mean, covariance = self.uniform_moments
        return bool(
            mean @ np.linalg.solve(covariance + np.outer(mean, mean), mean) > 1 - 1e3 * EPSILON
        )

    def admit(self, design: Design) -> Design:
        order, (points, weights) = columns_by_name(design, self), design._support()
        return self.design(self.locate(points[:, order]), weights)

    def design_moments(self, design: Design) -> Moments:
        points, weights = design._support()
        return self.moments(self._coordinates.exact_rows(points).high, weights)

    def design_sums(self, design: Design) -> tuple[Twofold, np.ndarray]:
        points, weights = design._support()
        exact_rows = self._coordinates.exact_rows
        slip = exact_rows(np.abs(points).max(0, keepdims=True)).error[0]
        # An error in a row matters far less than the same error in the sums, so it is kept apart.
        return listed_sums(points, weights, lambda x: exact_rows(x)._replace(error=0 * x)), slip

    def uniform_sums(self) -> Twofold:
        return listed_sums(self._points, np.ones(self.size), self._coordinates.exact_rows)

    def locate(self, points: np.ndarray) -> np.ndarray:
        """The id of each point."""
        ids, found = self._finder.find(points)
        if not found.all():
            raise ValueError(
                f"the design has the point {points[found.argmin()].tolist()}, which is not "
                "among the candidates: add it to them, or give its entries in full."
            )
        return ids

    def determinant(self) -> Determinant:
        shift = np.float64(2 * self._coordinates.log_determinant)
        return Determinant(np.ones(self.q), shift, 4 * EPSILON * (self.q + abs(shift) / self.q))

    def working_targets(self, targets: np.ndarray) -> Twofold:
        return self._coordinates.exact_rows(targets.T).T

    def user_information(self, matrix: Array) -> Array:
        change = (self._coordinates.inverse * self._coordinates.scales).astype(matrix.dtype)
        return matmul(change.T, matmul(matrix, change))

    def _reach(self) -> np.ndarray:
        """The largest size in each column, or for very many rows a bound that needs no pass."""
        if self.size > 2**14:  # The squares in a column add up to about the number of rows.
            return np.full(self.q, 2 * np.sqrt(self.size))
        return np.asarray(np.abs(self.all_rows).max(0))

    @cached_property
    def _finder(self) -> Finder:
        return Finder(self._points)


def candidates(X: Any, *, names: Sequence[str] | None = None) -> Candidates:
    """The rows of an n x q array as design points. A row of zeros is kept: it can carry mass.

    A data frame's columns keep their names.

    >>> candidates([[1, -1], [1, 0], [1, 1]])
    candidates(3 points, q=2)
    """
    points = checks.finite_array(X, "X", ndim=2)
    return Candidates(points, labels.column_labels(X) if names is None else names)
