"""The coordinates that solvers work in, as a criterion sees them."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from jaxtyping import Float

from ..base.algebra import EPSILON, Array
from ..base.double_double import DoubleDouble, accurate_matmul


class Basis:
    """Turns points into rows of length `dimension`. This plain one keeps the user's coordinates.

    `uniform_sums` gives the sums of equal masses on all the points of the space, at any scale.
    """

    # Of the map from rows back to points.
    log_determinant = 0.0
    # How far an entry of each column of a stored row may be off.
    row_error: np.ndarray | float = 0.0

    def __init__(
        self, q: int, names: Sequence[str] | None, uniform_sums: Callable[[], DoubleDouble] | None
    ) -> None:
        self.q = self.dimension = q
        self.names, self._uniform_sums = names, uniform_sums

    @property
    def multiplicity(self) -> Float[np.ndarray, "dimension"]:
        """How many of the user's dimensions each coordinate stands for."""
        return np.ones(self.dimension)

    def rows(self, points: Float[np.ndarray, "n q"]) -> DoubleDouble:
        return DoubleDouble.of(points)

    def parameter_targets(self) -> DoubleDouble:
        """The targets that stand for the user's own parameters."""
        return self.rows(np.eye(self.q)).T

    def uniform_sums(self) -> DoubleDouble:
        assert self._uniform_sums is not None
        return self._uniform_sums()

    @cached_property
    def prediction_targets(self) -> tuple[DoubleDouble, float]:
        """Targets whose K K' is the mean of x x' over the space, and its relative error."""
        sums = self.uniform_sums()
        second = sums.at(np.s_[:-1, :-1])
        root = np.linalg.cholesky(second.high)
        misfit, whitening = second.plus(accurate_matmul(-root, root.T)), np.linalg.inv(root)
        doubt = np.linalg.norm(whitening @ misfit.high @ whitening.T) + 4 * self.q * EPSILON
        doubt += np.linalg.norm(np.abs(whitening) @ misfit.error @ np.abs(whitening.T))
        return DoubleDouble.of(root).times(sums.high[-1, -1] ** -0.5), float(doubt)

    def user_information(self, matrix: Array) -> Array:
        """H for the user's parameters, from H in these coordinates."""
        return matrix
