"""A space whose points are the rows of a matrix."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ..base import checks, labels
from ..base.algebra import one_blas_thread, padded
from ..base.memory import require_memory
from ..base.twofold import Twofold, listed_sums
from ..designs.design import Design, read_only
from ..kernels.stored import StoredRows
from .conditioning import Conditioned
from .finder import Finder
from .interface import Record, Space, columns_by_name


class Candidates(Space):
    def __init__(self, points: np.ndarray, names: Sequence[str] | None) -> None:
        self._points = read_only(points)
        names = None if names is None else checks.column_names(names, points.shape[1])
        require_memory(3 * points.nbytes, "this matrix of candidates", "Use fewer candidates.")
        with one_blas_thread():
            basis = self._conditioned(points, names)
        self.basis = basis
        self.store = StoredRows(basis.all_rows[: len(points)])

    def _conditioned(self, points: np.ndarray, names: Sequence[str] | None) -> Conditioned:
        """The coordinates to work in. Their first rows must be those of the points."""
        return Conditioned(points, names)

    def __repr__(self) -> str:
        return f"candidates({self.size:,} points, q={self.q})"

    def points_at(self, ids: np.ndarray) -> np.ndarray:
        return self._points[ids]

    def admit(self, design: Design) -> Design:
        order, (points, weights) = columns_by_name(design, self), design.support()
        return self.design(self.locate(points[:, order]), weights)

    def record(self, most: int) -> Record:
        return {"kind": "candidates"} | (
            {"points": self._points} if self._points.size <= most else {}
        )

    def identity(self) -> list[object]:
        return ["candidates", self.q, self._points]

    def sums(self, designs: Sequence[Design]) -> tuple[Twofold, np.ndarray]:
        points, weights = (
            padded(list(x), 0) for x in zip(*(x.support() for x in designs), strict=True)
        )
        slips = []

        def rows(block: np.ndarray) -> Twofold:
            # An error in a row matters far less than one in the sums, so it is kept apart.
            found = self.basis.rows(block)
            slips.append(found.error.max(1))
            return found._replace(error=0 * block)

        return listed_sums(points, weights, rows), np.max(slips, axis=0)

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
    def _finder(self) -> Finder:
        return Finder(self._points)


def candidates(X: ArrayLike, *, names: Sequence[str] | None = None) -> Candidates:
    """The rows of an n x q array as design points. A row of zeros is kept: it can carry mass.

    A data frame's columns keep their names.

    >>> candidates([[1, -1], [1, 0], [1, 1]])
    candidates(3 points, q=2)
    """
    points = checks.finite_array(X, "X", ndim=2)
    return Candidates(points, labels.column_labels(X) if names is None else names)
