"""A space whose points are the rows of a matrix."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..base import checks
from ..base.algebra import EPSILON, Array, matmul, one_blas_thread
from ..base.memory import require_memory
from ..criteria import Determinant, Moments
from ..designs import Design, read_only
from .base import Space
from .conditioning import condition
from .stored import StoredKernel

# A spreadsheet may keep ten digits of a number; such a point still counts as its candidate.
_SAME_POINT = 1e-9


class Candidates(Space):
    def __init__(
        self, points: np.ndarray, names: Sequence[str] | None, settings: np.ndarray | None = None
    ) -> None:
        self._points, self._settings = read_only(points), settings
        self.q = points.shape[1]
        self.given_names = None if names is None else checks.column_names(names, self.q)
        require_memory(3 * points.nbytes, "this matrix of candidates", "Use fewer candidates.")
        with one_blas_thread():
            self._coordinates = condition(points, self.names)
        self.all_rows = self._coordinates.rows
        self.has_intercept = bool(abs(self.all_rows[:, 0].mean()) > 1 - 1e3 * EPSILON)

    def __repr__(self) -> str:
        kind = "candidates" if self._settings is None else "regression"
        return f"{kind}({self.size:,} points, q={self.q})"

    @property
    def size(self) -> int:
        return len(self._points)

    def identity(self) -> list[Any]:
        return ["candidates", self.q, self._points]

    def rows(self, ids: np.ndarray) -> np.ndarray:
        return self.all_rows[ids]

    def points_at(self, ids: np.ndarray) -> np.ndarray:
        return self._points[ids]

    def settings_at(self, ids: np.ndarray) -> np.ndarray | None:
        return None if self._settings is None else self._settings[ids]

    def kernel(self, platform: str, dtype: Any = np.float64) -> StoredKernel:
        kept = np.ones((self.q + 1, self.q + 1), dtype)
        return StoredKernel(self.all_rows.astype(dtype, copy=False), kept)

    def design_moments(self, design: Design) -> Moments:
        points, weights = design._support()
        return self.moments(self.rows(self.locate(points)), weights)

    def locate(self, points: np.ndarray) -> np.ndarray:
        """The id of each point."""
        distances, ids = self._tree.query(points / self._coordinates.scales, p=np.inf)
        if distances.max() > _SAME_POINT:
            raise ValueError(
                f"the design has the point {points[distances.argmax()].tolist()}, which is not "
                "among the candidates: add it to them, or give its entries in full."
            )
        return np.asarray(ids)

    def determinant(self) -> Determinant:
        return Determinant(np.ones(self.q), np.float64(2 * self._coordinates.log_determinant))

    def working_targets(self, targets: np.ndarray) -> np.ndarray:
        _, mixing, scales = self._coordinates
        return np.linalg.solve(mixing.T, targets / scales[:, None])

    def user_information(self, matrix: Array) -> Array:
        change = (self._coordinates.mixing * self._coordinates.scales).astype(matrix.dtype)
        return matmul(change.T, matmul(matrix, change))

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self._points / self._coordinates.scales, balanced_tree=False)


def candidates(X: Any, *, names: Sequence[str] | None = None) -> Candidates:
    """The rows of an n x q array as design points. A row of zeros is kept: it can carry mass.

    >>> candidates([[1, -1], [1, 0], [1, 1]])
    candidates(3 points, q=2)
    """
    return Candidates(checks.finite_array(X, "X", ndim=2), names)
