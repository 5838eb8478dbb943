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
