"""Linear limits A x <= b on the points of a cube."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..base import checks
from ..base.algebra import EPSILON

_MOST_CONSTRAINTS = 500


class Constraints(NamedTuple):
    """A, and b with room for rounding, so that loads of 0.1 and 0.2 meet a limit of 0.3."""

    matrix: Float[np.ndarray, "r q"]
    ceiling: Float[np.ndarray, "r"]

    @classmethod
    def checked(cls, constraints: object, q: int) -> "Constraints":
        if constraints is None:
            return cls(np.zeros((0, q)), np.zeros(0))
        if not isinstance(constraints, tuple | list) or len(constraints) != 2:
            raise ValueError("constraints must be a pair (A, b), which allows x when A @ x <= b.")
        matrix = np.atleast_2d(checks.finite_array(constraints[0], "constraints A"))
        limits = np.atleast_1d(checks.finite_array(constraints[1], "constraints b"))
        if matrix.ndim != 2 or matrix.shape[1] != q or limits.shape != (len(matrix),):
            raise ValueError(
                f"constraints need A with {q} columns, and b with one limit for each row of A, "
                f"but their shapes are {matrix.shape} and {limits.shape}."
            )
        checks.whole_number(len(matrix), "the number of constraints", most=_MOST_CONSTRAINTS)
        # A load that breaks its limit whatever else is on the pan adds nothing to the rounding.
        relief = -np.minimum(matrix, 0).sum(1)
        scale = np.minimum(np.abs(matrix).sum(1), np.abs(limits) + 2 * relief)
        return cls(matrix, limits + 2 * (q + 1) * EPSILON * scale)

    def allow(self, points: Float[np.ndarray, "... q"]) -> np.ndarray:
        return np.asarray((points @ self.matrix.T <= self.ceiling).all(-1))

    def binding(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows that rule out some binary point, with limits that hold in exact arithmetic."""
        matrix, sizes = self.matrix, np.abs(self.matrix).sum(1)
        limits = self.ceiling + 2 * matrix.shape[1] * EPSILON * np.minimum(sizes, self._reach())
        for row in np.flatnonzero(
            (matrix == np.rint(matrix)).all(1) & (sizes > 0) & (sizes < 2**53)
        ):
            step = np.gcd.reduce(matrix[row].astype(np.int64))  # Every total is a multiple of it.
            limits[row] = limits[row] // step * step
        binds = np.maximum(matrix, 0).sum(1) > limits
        return matrix[binds], limits[binds]

    def implied_counts(self) -> tuple[np.ndarray, np.ndarray]:
        """Rows for the most and the fewest objects that an allowed nonnull point can have."""
        (matrix, limits), q = self.binding(), self.matrix.shape[1]
        lightest = np.sort(matrix, axis=1)
        room = limits[:, None] + 2 * q * EPSILON * np.abs(lightest).cumsum(1)
        counts = np.flatnonzero((lightest.cumsum(1) <= room).all(0)) + 1
        return np.outer([1, -1], np.ones(q)), np.array([counts[-1], -counts[0]], float)

    def _reach(self) -> np.ndarray:
        """The most that the sizes of an allowed point's loads can add up to."""
        return np.asarray(np.abs(self.ceiling) - 2 * np.minimum(self.matrix, 0).sum(1))
