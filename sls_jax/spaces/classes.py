"""The binary cube with one mass for each number of ones."""

from collections.abc import Sequence

import numpy as np

from ..base import checks
from ..base.algebra import EPSILON, Array, namespace
from ..base.memory import require_memory
from ..base.twofold import Twofold
from ..criteria.basis import Basis
from ..designs.design import Design, Labels
from ..designs.symmetric import SymmetricDesign
from ..kernels.classes import ClassRows
from .interface import Record, Space, columns_by_name

MAX_Q = 10_000_000


class ClassBasis(Basis):
    """The two coordinates of `ClassRows`. Only a symmetric criterion can be read in them."""

    def __init__(self, q: int, names: Sequence[str] | None) -> None:
        self.q, self.dimension, self.names = q, min(q, 2), names
        # The mean of x x' over the cube has these eigenvalues; the null point is left out.
        means = np.array([q + 1, 1])[: self.dimension] / (4 - 2.0 ** (2 - q))
        self.predictions = Twofold.of(np.diag(np.sqrt(self.multiplicity * means))), 0.0

    @property
    def multiplicity(self) -> np.ndarray:
        return np.array([1.0, self.q - 1.0])[: self.dimension]

    def parameters(self) -> Twofold:
        return Twofold.of(np.diag(np.sqrt(self.multiplicity)))

    def user_information(self, matrix: Array) -> Array:
        job = f"a {self.q:,} x {self.q:,} matrix"
        require_memory(24 * self.q**2, job, "Use the value, or the design's class_totals.")
        along, across = matrix[0, 0], matrix[-1, -1]
        return (
            across * namespace(matrix).eye(self.q, dtype=matrix.dtype) + (along - across) / self.q
        )


class WeightClasses(Space):
    store: ClassRows
    is_symmetric = True

    def __init__(self, q: int, names: Sequence[str] | None = None) -> None:
        q = checks.whole_number(q, "q", most=MAX_Q)
        self.basis, self.store = ClassBasis(q, names), ClassRows(q)

    def __repr__(self) -> str:
        return f"weight_classes({self.q})"

    def points_at(self, ids: np.ndarray) -> np.ndarray:
        """One point of each class: its ones come first."""
        return (np.arange(self.q) <= ids[:, None]).astype(np.float64)

    def admit(self, design: Design) -> Design:
        columns_by_name(design, self)
        if design.class_masses is None:
            raise ValueError(f"{self} holds symmetric designs only: use binary({self.q}).")
        return design

    def record(self, most: int) -> Record:
        return {"kind": "binary"}

    def identity(self) -> list[object]:
        return ["classes", self.q]

    def design(self, ids: np.ndarray, weights: np.ndarray) -> Design:
        return SymmetricDesign(self.q, ids + 1, weights / weights.sum(), Labels(self.basis.names))

    def sums(self, designs: Sequence[Design]) -> tuple[Twofold, np.ndarray]:
        laws = [law for design in designs if (law := design.law())]
        sums = np.stack([self.store.law_moments(*law).sums() for law in laws])
        return Twofold.of(sums), np.tile(EPSILON * np.sqrt(self.basis.multiplicity), (len(laws), 1))


def weight_classes(q: int) -> WeightClasses:
    """The cube of `binary(q)` with one mass for each Omega_j: the total on the points with j ones.

    >>> weight_classes(1000).size
    1000
    """
    return WeightClasses(q)
