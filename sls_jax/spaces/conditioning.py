"""A change of coordinates that makes the units and the offsets of the columns harmless."""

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


class RegionAverage(NamedTuple):
    """The mean of z z' over the rows z of a region, as root root', and its relative error."""

    root: Float[np.ndarray, "q q"]
    error: float


class ConditionedBasis(Basis):
    """A point x has the row x / scales @ change, and the rows are nearly orthonormal.

    `change` is exact by definition, however it was found. The product cancels as many digits as
    the points are ill-conditioned, so it is taken in twofold precision and rounded once. `average`
    gives the mean over the whole region, if the points are only a sample of it.
    """

    def __init__(
        self,
        points: np.ndarray,
        names: Sequence[str] | None,
        what: str = "candidates",
        average: Callable[[], RegionAverage] | None = None,
    ) -> None:
        count, q = points.shape
        super().__init__(q, names, None)  # A bound method would keep its arrays alive in a cycle.
        self._points, self._average = points, average
        self.scales = power_of_two_above(np.maximum(points.max(0), -points.min(0)))
        scaled = points / self.scales
        triangle = qr_triangle(scaled) / np.sqrt(count)
        floor = 16 * q * EPSILON * np.linalg.norm(triangle, 2)
        rank = int(np.linalg.matrix_rank(triangle, tol=floor))
        if rank < q:
            cause = _dependence(triangle, floor, checks.checked_column_names(names, q), count, what)
            raise ValueError(
                f"the {what} span {rank} of {q} dimensions (they are rank deficient), so no design "
                f"on them can estimate every parameter: {cause}"
            )
        # With the mean along the first axis, an intercept's small eigenvalue 1 - t stays accurate.
        mean = np.linalg.solve(triangle.T, scaled.mean(0))
        self.change = np.linalg.solve(triangle, np.linalg.qr(mean[:, None], mode="complete")[0])
        turn = accurate_matmul(
            triangle, self.change
        ).high  # Nearly a rotation, so it is well-conditioned.
        size = log_product(np.append(np.diag(triangle), self.scales))
        self.log_determinant = float(size - np.linalg.slogdet(turn)[1])
        self._inverse = np.linalg.solve(turn, triangle) * self.scales
        self.all_rows, error = rounded_matmul(scaled, self.change)
        # The squares in a column add up to about the number of rows, which saves a pass over many.
        reach = 2 * np.sqrt(count) if count > 2**14 else np.abs(self.all_rows).max(0)
        self.row_error = 2 * error + EPSILON / 2 * reach

    def rows(self, points: np.ndarray) -> DoubleDouble:
        return accurate_matmul(points / self.scales, self.change)

    def uniform_sums(self) -> DoubleDouble:
        return accurate_moment_sums(self._points, np.ones(len(self._points)), self.rows)

    @cached_property
    def prediction_targets(self) -> tuple[DoubleDouble, float]:
        if self._average is None:
            return super().prediction_targets
        root, error = self._average()
        return DoubleDouble.of(root), error + 4 * self.q * EPSILON

    def user_information(self, matrix: Array) -> Array:
        inverse = self._inverse.astype(matrix.dtype)
        return matmul(inverse.T, matmul(matrix, inverse))


def _dependence(
    triangle: np.ndarray, floor: float, names: Sequence[str], count: int, what: str
) -> str:
    q = len(names)
    if count < q:
        return f"{q} parameters need at least {q} rows, and there are {count}. Add {what}."
    column = next(
        k for k in range(q) if np.linalg.matrix_rank(triangle[:, : k + 1], tol=floor) <= k
    )
    shares = np.abs(np.linalg.lstsq(triangle[:, :column], triangle[:, column])[0])
    others = [
        f'"{names[int(k)]}"' for k in np.flatnonzero(shares > EPSILON**0.5 * shares.max(initial=0))
    ]
    cause = f"a combination of {' and '.join(others)}" if others else "all zeros"
    return f'column "{names[column]}" is {cause}. Drop it, or add {what}.'
