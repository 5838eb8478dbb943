"""Recognise rows that have been through a file, which may have rounded them."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ..base import checks, labels
from ..base.algebra import one_blas_thread, stack_with_padding
from ..base.double_double import DoubleDouble, accurate_moment_sums, power_of_two_above
from ..base.hardware import require_memory
from ..designs.design import Design, read_only
from ..kernels.interface import MatrixStore
from .conditioning import ConditionedBasis
from .interface import Record, Space, matching_column_order

# A spreadsheet may keep ten digits of a number; such a row still counts as its original.
_SAME_ROW = 1e-9
# But only if every other row is this many times further off, or it might be either.
_CLEAR_LEAD = 100


class RowMatcher:
    def __init__(self, rows: np.ndarray) -> None:
        from scipy.spatial import KDTree

        rows = rows.reshape(len(rows), -1)
        self._scales = power_of_two_above(np.maximum(rows.max(0), -rows.min(0)))
        self._tree = KDTree(rows / self._scales, balanced_tree=False)

    def find(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The place of the nearest original to each row, and whether it is that row."""
        tree = self._tree
        with np.errstate(over="ignore"):
            rows = np.clip(rows.reshape(len(rows), -1) / self._scales, -4, 4)
        distances, places = tree.query(rows, p=np.inf)
        found = distances <= _SAME_ROW
        for k in np.flatnonzero(found & (distances > 0)):
            near = tree.data[tree.query_ball_point(rows[k], _CLEAR_LEAD * distances[k], p=np.inf)]
            # Originals that agree to the 15 digits of a spreadsheet are as good as each other.
            found[k] = np.ptp(near, axis=0).max() <= 1e-14
        return places, found


class Candidates(Space):
    reports_points = True

    def __init__(self, points: np.ndarray, names: Sequence[str] | None) -> None:
        self._points = read_only(points)
        names = None if names is None else checks.checked_column_names(names, points.shape[1])
        require_memory(3 * points.nbytes, "this matrix of candidates", "Use fewer candidates.")
        with one_blas_thread():
            basis = self._conditioned(points, names)
        self.basis = basis
        self.store = MatrixStore(basis.all_rows[: len(points)])

    def _conditioned(self, points: np.ndarray, names: Sequence[str] | None) -> ConditionedBasis:
        """The coordinates to work in. Their first rows must be those of the points."""
        return ConditionedBasis(points, names)

    def __repr__(self) -> str:
        return f"candidates({self.size:,} points, q={self.q})"

    def points_at(self, ids: np.ndarray) -> np.ndarray:
        return self._points[ids]

    def validate_design(self, design: Design) -> Design:
        order, (points, weights) = matching_column_order(design, self), design.support()
        return self.design(self.locate(points[:, order]), weights)

    def record(self, most: int) -> Record:
        return {"kind": "candidates"} | (
            {"points": self._points} if self._points.size <= most else {}
        )

    def identity(self) -> list[object]:
        return ["candidates", self.q, self._points]

    def sums(self, designs: Sequence[Design]) -> tuple[DoubleDouble, np.ndarray]:
        points, weights = (
            stack_with_padding(list(x), 0)
            for x in zip(*(x.support() for x in designs), strict=True)
        )
        slips = []

        def rows(block: np.ndarray) -> DoubleDouble:
            # An error in a row matters far less than one in the sums, so it is kept apart.
            found = self.basis.rows(block)
            slips.append(found.error.max(1))
            return found._replace(error=0 * block)

        return accurate_moment_sums(points, weights, rows), np.max(slips, axis=0)

    def locate(self, points: np.ndarray) -> np.ndarray:
        """The id of each point."""
        ids, found = self._finder.find(points)
        if not found.all():
            raise ValueError(
                f"the design has the point {points[found.argmin()].tolist()}, which is not "
                "among the candidates: add it to them, or give its entries in full."
            )
        return ids

    @cached_property
    def _finder(self) -> RowMatcher:
        return RowMatcher(self._points)


def candidates(X: ArrayLike, *, names: Sequence[str] | None = None) -> Candidates:
    """The rows of an n x q array as design points. A row of zeros is kept: it can carry mass.

    A data frame's columns keep their names.

    >>> candidates([[1, -1], [1, 0], [1, 1]])
    candidates(3 points, q=2)
    """
    points = checks.finite_array(X, "X", ndim=2)
    return Candidates(points, labels.column_labels(X) if names is None else names)
