"""The working coordinates of a space, as a criterion sees them.

A *point* is a design point in the user's units, and its *row* is the same point in the coordinates
that the solvers work in. A criterion's *targets* are the columns of a matrix K, for which K'theta
is to be estimated. It takes them from the basis, so that its value is the one for the user's own
parameters, whatever those coordinates are.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from jaxtyping import Float

from ..base.algebra import EPSILON, Array
from ..base.double_double import DoubleDouble, accurate_matmul


class Basis:
    """The map from points to rows. This base class keeps the user's coordinates.

    Args:
        q: The number of parameters.
        names: The names of the parameters, if they have any.
        uniform_sums: A function that gives the result of the method of this name, or None if that
            will not be needed.

    Attributes:
        dimension: The length of a row.
        log_determinant: log |det| of the map from rows back to points.
        row_error: For each coordinate, a bound on the rounding error in a stored row.
    """

    log_determinant = 0.0
    row_error: np.ndarray | float = 0.0

    def __init__(
        self, q: int, names: Sequence[str] | None, uniform_sums: Callable[[], DoubleDouble] | None
    ) -> None:
        self.q = q
        self.dimension = q
        self.names = names
        self._uniform_sums = uniform_sums

    @property
    def multiplicity(self) -> Float[np.ndarray, "dimension"]:
        """How many of the user's dimensions each coordinate stands for.

        It is 1 except on orbits, where one coordinate stands for all the contrasts within a group
        of exchangeable objects. See `kernels.orbits`.
        """
        return np.ones(self.dimension)

    def rows(self, points: Float[np.ndarray, "n q"]) -> DoubleDouble:
        """The points in working coordinates."""
        return DoubleDouble.of(points)

    def parameter_targets(self) -> DoubleDouble:
        """The targets that stand for the user's own parameters: K = I in working coordinates."""
        return self.rows(np.eye(self.q)).T

    def uniform_sums(self) -> DoubleDouble:
        """The sum of z z' over all the rows x of the space, with z = (x, 1), at any scale."""
        assert self._uniform_sums is not None
        return self._uniform_sums()

    @cached_property
    def prediction_targets(self) -> tuple[DoubleDouble, float]:
        """The targets of the I-criterion, whose K K' is the mean of x x' over the space.

        Returns:
            K, and a bound on the relative error of K K'.
        """
        sums = self.uniform_sums()
        second_moments = sums.at(np.s_[:-1, :-1])
        root = np.linalg.cholesky(second_moments.high)
        residual = second_moments.plus(accurate_matmul(-root, root.T))
        # The error is relative: it is the residual's size in coordinates where root root' = I.
        whitening = np.linalg.inv(root)
        error = np.linalg.norm(whitening @ residual.high @ whitening.T) + 4 * self.q * EPSILON
        error += np.linalg.norm(np.abs(whitening) @ residual.error @ np.abs(whitening.T))
        return DoubleDouble.of(root).times(sums.high[-1, -1] ** -0.5), float(error)

    def user_information(self, matrix: Array) -> Array:
        """H for the user's parameters, from H in working coordinates."""
        return matrix
