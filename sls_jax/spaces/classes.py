"""The binary cube seen through its symmetry: one mass for each number of ones."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..base import checks
from ..base.algebra import Array, namespace
from ..base.memory import require_memory
from ..base.twofold import Twofold
from ..criteria import Criterion, Determinant, Moments, Variance, criterion_name
from ..designs import Design, SymmetricDesign, class_moments, class_rows, log_class_sizes
from .base import Space, columns_by_name
from .cube import MAX_Q
from .masses import Masses
from .stored import StoredKernel


class WeightClasses(Space):
    """A symmetric H has one eigenvalue along (1, ..., 1), and another q - 1 times across it.

    So every q gives a problem in two coordinates, and the class with j ones has the id j - 1.
    """

    is_symmetric = True

    def __init__(self, q: int, names: Sequence[str] | None = None) -> None:
        self.given_names = names
        self.q = checks.whole_number(q, "q", most=MAX_Q)
        self._multiplicity = np.array([1.0, self.q - 1.0])[: self.dimension]

    def __repr__(self) -> str:
        return f"weight_classes({self.q})"

    @property
    def size(self) -> int:
        return self.q

    @property
    def dimension(self) -> int:
        return min(self.q, 2)

    def identity(self) -> list[Any]:
        return ["classes", self.q]

    def rows(self, ids: np.ndarray) -> np.ndarray:
        return class_rows(self.q, ids + 1)[..., : self.dimension]

    def points_at(self, ids: np.ndarray) -> np.ndarray:
        """One point of each class: its ones come first."""
        return (np.arange(self.q) <= ids[:, None]).astype(np.float64)

    def images(self, rows: np.ndarray) -> np.ndarray:
        return np.stack([rows, rows * np.array([1, -1])[: self.dimension]])

    def kernel(self, platform: str, dtype: Any = np.float64) -> StoredKernel:
        # Across (1, ..., 1) a class is balanced, so the sums of odd powers vanish.
        across = np.arange(self.dimension + 1) == (1 if self.q > 1 else -1)
        return StoredKernel(self.all_rows.astype(dtype), (across[:, None] == across).astype(dtype))

    def design(self, ids: np.ndarray, weights: np.ndarray) -> Design:
        return SymmetricDesign(self.q, ids + 1, weights / weights.sum(), self.given_names)

    def moments(self, rows: np.ndarray, weights: np.ndarray) -> Moments:
        return self.law_moments(np.rint(rows[:, 0] * np.sqrt(self.q)), weights)

    def law_moments(self, ones: np.ndarray, totals: np.ndarray) -> Moments:
        """The moments of one law of the number of ones, or of a batch of them."""
        mean, covariance = class_moments(self.q, ones, totals)
        kept = slice(self.dimension)
        return Moments(mean[..., kept], covariance[..., kept, kept])

    def admit(self, design: Design) -> Design:
        columns_by_name(design, self)
        if design.class_masses is None:
            raise ValueError(f"{self} holds symmetric designs only: use binary({self.q}).")
        return design

    def design_moments(self, design: Design) -> Moments:
        if isinstance(design, SymmetricDesign):
            return self.law_moments(design._classes, design._totals)
        return self.law_moments(self.ids + 1, np.asarray(design.class_totals))

    def uniform(self) -> Masses:
        """The paper's start, which is uniform over the points and not over the classes."""
        logs = log_class_sizes(self.q)
        return Masses.of(np.exp(logs - logs.max()))

    def determinant(self) -> Determinant:
        return Determinant(self._multiplicity, np.float64(0))

    def criterion(self, criterion: Any) -> Criterion:
        name = criterion_name(criterion)
        if name == "linear":
            raise ValueError(f"linear(K) breaks the symmetry of {self}: use binary({self.q}).")
        if name == "D":
            return self.determinant()
        # The mean of x x' over the cube has these eigenvalues; the null point is left out.
        means = np.array([self.q + 1, 1])[: self.dimension] / (4 - 2.0 ** (2 - self.q))
        return Variance(
            Twofold.of(np.diag(np.sqrt(self._multiplicity * (means if name == "I" else 1))))
        )

    def user_information(self, matrix: Array) -> Array:
        job = f"a {self.q:,} x {self.q:,} matrix"
        require_memory(24 * self.q**2, job, "Use the value, or the design's class_totals.")
        along, across = matrix[0, 0], matrix[-1, -1]
        return (
            across * namespace(matrix).eye(self.q, dtype=matrix.dtype) + (along - across) / self.q
        )


def weight_classes(q: int) -> WeightClasses:
    """The cube of `binary(q)` with one mass for each Omega_j: the total on the points with j ones.

    >>> weight_classes(1000).size
    1000
    """
    return WeightClasses(q)
