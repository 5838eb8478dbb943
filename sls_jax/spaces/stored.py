"""The kernel for points that are stored as the rows of a matrix."""

from typing import NamedTuple

from jaxtyping import Float

from ..base.algebra import Array, matmul, namespace
from ..criteria import Quadratic


class StoredKernel(NamedTuple):
    """The points, and a 0/1 mask of the sums that symmetry leaves standing."""

    rows: Float[Array, "n q"]
    kept: Float[Array, "q+1 q+1"]

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.rows),)

    def sums(self, masses: Float[Array, "n"]) -> Array:
        extended = namespace(masses).pad(self.rows, ((0, 0), (0, 1)), constant_values=1)
        return matmul((extended * masses[:, None]).T, extended) * self.kept

    def evaluate(self, quadratic: Quadratic) -> Float[Array, "n"]:
        return quadratic(self.rows)

    def rescale(self, masses: Array, factor: Quadratic, first: Array) -> tuple[Array, Array]:
        narrowed = Quadratic(*(part.astype(masses.dtype) for part in factor))
        masses = masses * abs(self.evaluate(narrowed))
        return masses, self.sums(masses).astype(factor.matrix.dtype)
