"""The space whose points are the rows of a user's matrix, which are called candidates.

A design that has been through a file may have had its points rounded. `RowMatcher` recognises them
among the candidates all the same.
"""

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

# A spreadsheet may keep only ten digits of a number. So `RowMatcher` takes a row that is this near
# to one of its original rows for a copy of it.
_MAX_MATCH_DISTANCE = 1e-9
# But only if every other original is this many times further off, or the row might be either.
_MIN_DISTANCE_RATIO = 100
# Originals that agree to the 15 digits of a spreadsheet are as good as each other.
_MAX_DUPLICATE_DISTANCE = 1e-14


def candidates(X: ArrayLike, *, names: Sequence[str] | None = None) -> "Candidates":
    """The design space whose points are the rows of a matrix.

    Args:
        X: An n x q array or data frame, with a candidate point in each row. A row of zeros is kept,
            since it can carry mass.
        names: The names of the q parameters. By default, those of a data frame's columns.

    Returns:
        A `Space` of n points, in the order of the rows.

    Raises:
        ValueError: If X is not a finite matrix, if its columns are linearly dependent, or if the
            names are not q different ones.

    Example:
        >>> candidates([[1, -1], [1, 0], [1, 1]])
        candidates(3 points, q=2)
    """
    points = checks.finite_array(X, "X", ndim=2)
    return Candidates(points, labels.column_labels(X) if names is None else names)


class Candidates(Space):
    """A finite list of points. The id of a point is its index in the list.

    Args:
        points: The points, one in each row. The array is kept, and made read-only.
        names: The names of the parameters, if they have any.
    """

    reports_points = True

    def __init__(self, points: np.ndarray, names: Sequence[str] | None) -> None:
        self._points = read_only(points)
        if names is not None:
            names = checks.checked_column_names(names, points.shape[1])
        require_memory(3 * points.nbytes, "this matrix of candidates", "Use fewer candidates.")
        with one_blas_thread():
            basis = self._build_basis(points, names)
        self.basis = basis
        self.store = MatrixStore(basis.all_rows[: len(points)])

    def __repr__(self) -> str:
        return f"candidates({self.size:,} points, q={self.q})"

    def points_at(self, ids: np.ndarray) -> np.ndarray:
        """The candidates with these ids."""
        return self._points[ids]

    def locate(self, points: np.ndarray) -> np.ndarray:
        """The id of each point, or a ValueError if one is not among the candidates."""
        ids, is_match = self._point_matcher.find(points)
        if not is_match.all():
            raise ValueError(
                f"the design has the point {points[is_match.argmin()].tolist()}, which is not "
                "among the candidates: add it to them, or give its entries in full."
            )
        return ids

    def validate_design(self, design: Design) -> Design:
        """The design's support, with each point replaced by the candidate that it matches."""
        order = matching_column_order(design, self)
        points, weights = design.support()
        return self.design(self.locate(points[:, order]), weights)

    def sums(self, designs: Sequence[Design]) -> tuple[DoubleDouble, np.ndarray]:
        """The sum of p z z' for each design, and a bound on the error in each column of its rows.

        Here a row is a point in the working coordinates of the solvers, and z = (row, 1).
        """
        supports = [design.support() for design in designs]
        all_points = stack_with_padding([points for points, _ in supports], 0)
        all_weights = stack_with_padding([weights for _, weights in supports], 0)
        row_errors = []

        def rows_of(points: np.ndarray) -> DoubleDouble:
            # An error in a row matters far less than one in the sums, so it is kept apart.
            rows = self.basis.rows(points)
            row_errors.append(rows.error.max(1))
            return rows._replace(error=0 * points)

        sums = accurate_moment_sums(all_points, all_weights, rows_of)
        return sums, np.max(row_errors, axis=0)

    def record(self, max_entries: int) -> Record:
        """The space for a file, with its points unless they have over `max_entries` entries."""
        record: Record = {"kind": "candidates"}
        if self._points.size <= max_entries:
            record["points"] = self._points
        return record

    def identity(self) -> list[object]:
        """A word for this type of space, q, and the points."""
        return ["candidates", self.q, self._points]

    def _build_basis(self, points: np.ndarray, names: Sequence[str] | None) -> ConditionedBasis:
        """The well-conditioned coordinates that solvers work in.

        A subclass may build them from further points, which must come after the given ones.
        """
        return ConditionedBasis(points, names)

    @cached_property
    def _point_matcher(self) -> "RowMatcher":
        return RowMatcher(self._points)


class RowMatcher:
    """A search tree that recognises the rows of a table, even after a file has rounded them.

    A distance is the largest difference in any column, with each column scaled to lie in [-1, 1].

    Args:
        rows: The original rows. A vector stands for a single column.
    """

    def __init__(self, rows: np.ndarray) -> None:
        from scipy.spatial import KDTree

        rows = rows.reshape(len(rows), -1)
        self._scales = power_of_two_above(np.maximum(rows.max(0), -rows.min(0)))
        self._tree = KDTree(rows / self._scales, balanced_tree=False)

    def find(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each row, the index of the nearest original, and whether the row is a copy of it."""
        tree = self._tree
        with np.errstate(over="ignore"):  # A huge row is clipped, and still matches nothing.
            rows = np.clip(rows.reshape(len(rows), -1) / self._scales, -4, 4)
        distances, indices = tree.query(rows, p=np.inf)
        is_match = distances <= _MAX_MATCH_DISTANCE
        for k in np.flatnonzero(is_match & (distances > 0)):
            radius = _MIN_DISTANCE_RATIO * distances[k]
            nearby = tree.data[tree.query_ball_point(rows[k], radius, p=np.inf)]
            is_match[k] = np.ptp(nearby, axis=0).max() <= _MAX_DUPLICATE_DISTANCE
        return indices, is_match
