"""A change of coordinates that makes the units and the offsets of a model's columns harmless.

Columns such as a year and its square are nearly collinear, and float64 would lose most digits of H.
So solvers work on *rows*: the points after a linear map that makes their columns nearly orthogonal,
each with a mean square of 1. See "Rounding" in docs/theory.md.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..base import checks
from ..base.algebra import EPSILON, Array, log_product, matmul, qr_triangle
from ..base.double_double import (
    DoubleDouble,
    accurate_matmul,
    accurate_moment_sums,
    power_of_two_above,
    rounded_matmul,
)
from ..criteria.basis import Basis

# With more rows than this, their largest entries are bounded without a pass over them.
_MAX_INSPECTED_ROWS = 2**14


class RegionAverage(NamedTuple):
    """The mean of x x' over the rows x of a whole design region, which the I-criterion needs.

    Attributes:
        root: A matrix such that root root' is the mean.
        error: The relative error of the mean.
    """

    root: Float[np.ndarray, "q q"]
    error: float


class ConditionedBasis(Basis):
    """Coordinates in which the mean of x x' over the rows x of some given points is nearly I.

    A point has the row `point / scales @ change`. Since `change` defines the coordinates, rounding
    in finding it causes no error. The product cancels more digits the worse the points are
    conditioned, so it is taken with about 30 digits (double-double), and rounded once.

    Args:
        points: The points, one in each row.
        names: The names of their columns, if they have any.
        what: What an error message calls the points.
        average: Computes the mean over the whole region, if the points are only a sample of it.

    Attributes:
        scales: A power of two for each column, so that dividing by it rounds nothing.
        change: The matrix that takes scaled points to rows.
        all_rows: The rows of the given points, rounded to float64.

    Raises:
        ValueError: If the points do not span all their dimensions.
    """

    def __init__(
        self,
        points: np.ndarray,
        names: Sequence[str] | None,
        what: str = "candidates",
        average: Callable[[], RegionAverage] | None = None,
    ) -> None:
        count, q = points.shape
        # `uniform_sums` is overridden: passing a bound method would keep arrays alive in a cycle.
        super().__init__(q, names, None)
        self._points = points
        self._average = average
        self.scales = power_of_two_above(np.maximum(points.max(0), -points.min(0)))
        scaled = points / self.scales
        triangle = qr_triangle(scaled) / np.sqrt(count)
        _require_full_rank(triangle, names, count, what)

        # The rows are rotated so that their mean lies along the first axis. With an intercept, H
        # has the small eigenvalue 1 - t in that direction, which then stays accurate.
        mean = np.linalg.solve(triangle.T, scaled.mean(0))
        mean_to_first_axis = np.linalg.qr(mean[:, None], mode="complete")[0]
        self.change = np.linalg.solve(triangle, mean_to_first_axis)

        # `change` may be too ill-conditioned to invert. This product is nearly orthogonal, so the
        # inverse of `change` and its determinant are found from it and the triangle.
        rotation = accurate_matmul(triangle, self.change).high
        log_volume = log_product(np.append(np.diag(triangle), self.scales))
        self.log_determinant = float(log_volume - np.linalg.slogdet(rotation)[1])
        self._rows_to_points = np.linalg.solve(rotation, triangle) * self.scales

        self.all_rows, product_error = rounded_matmul(scaled, self.change)
        if count > _MAX_INSPECTED_ROWS:
            # The squares in a column add up to about the number of rows.
            largest_entries = 2 * np.sqrt(count)
        else:
            largest_entries = np.abs(self.all_rows).max(0)
        self.row_error = 2 * product_error + EPSILON / 2 * largest_entries

    def rows(self, points: np.ndarray) -> DoubleDouble:
        """The rows of any points, in double-double precision."""
        return accurate_matmul(points / self.scales, self.change)

    def uniform_sums(self) -> DoubleDouble:
        """The sum of z z' over the given points, where z is a point's row with a 1 appended."""
        return accurate_moment_sums(self._points, np.ones(len(self._points)), self.rows)

    @cached_property
    def prediction_targets(self) -> tuple[DoubleDouble, float]:
        """The I-criterion's K, whose K K' is the region's mean of x x', and its relative error."""
        if self._average is None:
            return super().prediction_targets
        root, error = self._average()
        return DoubleDouble.of(root), error + 4 * self.q * EPSILON

    def user_information(self, matrix: Array) -> Array:
        """H for the user's parameters, from H in these coordinates."""
        rows_to_points = self._rows_to_points.astype(matrix.dtype)
        return matmul(rows_to_points.T, matmul(matrix, rows_to_points))


def _require_full_rank(
    triangle: np.ndarray, names: Sequence[str] | None, count: int, what: str
) -> None:
    """Raise a ValueError that names the cause, unless the points span all their dimensions.

    Args:
        triangle: The R of a QR factorisation of the scaled points.
        names: The names of their columns, if they have any.
        count: The number of points.
        what: What the message calls the points.
    """
    q = triangle.shape[1]
    tolerance = 16 * q * EPSILON * np.linalg.norm(triangle, 2)
    rank = int(np.linalg.matrix_rank(triangle, tol=tolerance))
    if rank == q:
        return
    names = checks.checked_column_names(names, q)
    if count < q:
        cause = f"{q} parameters need at least {q} rows, and there are {count}. Add {what}."
    else:
        cause = f"{_describe_dependent_column(triangle, tolerance, names)}. Drop it, or add {what}."
    raise ValueError(
        f"the {what} span {rank} of {q} dimensions (they are rank deficient), so no design "
        f"on them can estimate every parameter: {cause}"
    )


def _describe_dependent_column(triangle: np.ndarray, tolerance: float, names: Sequence[str]) -> str:
    """Words that name the first column that depends on those before it, and the ones involved."""
    column = next(
        k
        for k in range(len(names))
        if np.linalg.matrix_rank(triangle[:, : k + 1], tol=tolerance) <= k
    )
    coefficients = np.abs(np.linalg.lstsq(triangle[:, :column], triangle[:, column])[0])
    involved = np.flatnonzero(coefficients > EPSILON**0.5 * coefficients.max(initial=0))
    others = [f'"{names[int(k)]}"' for k in involved]
    dependence = f"a combination of {' and '.join(others)}" if others else "all zeros"
    return f'column "{names[column]}" is {dependence}'
