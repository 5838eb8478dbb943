"""Designs with a mass for every point of a cube, which list them only on request."""

from functools import cached_property

import numpy as np

from ..base.double_double import DoubleDouble
from ..base.hardware import require_memory
from ..criteria.moments import Moments
from ..kernels.cube.lattice import Lattice
from ..kernels.interface import from_storage
from ..kernels.masses import Masses
from .design import SYMMETRY_TOLERANCE, Design, Labels, read_only
from .orbits import SymmetricDesign


class LatticeDesign(Design):
    """Its points are those of the lattice, in their order."""

    lattice: Lattice

    @cached_property
    def points(self) -> np.ndarray:
        require_memory(16 * self.length * self.q, "listing these points", "Use class_totals.")
        return read_only(self.lattice.rows(self.lattice.ids))

    @property
    def length(self) -> int:
        return self.lattice.size

    def points_at(self, indices: np.ndarray) -> np.ndarray:
        lattice = self.lattice
        return lattice.rows(lattice.ids[indices] if lattice.constrained else indices + 1)


class DenseCubeDesign(LatticeDesign):
    def __init__(
        self, lattice: Lattice, masses: Masses, labels: Labels, sums: DoubleDouble | None
    ) -> None:
        """`sums` are those of the masses, if a device has them already."""
        self.q, self.lattice, self.masses, self.labels = lattice.q, lattice, masses, labels
        self.sums = sums or lattice.mass_sums(masses)
        self._total = float(self.sums.high[-1, -1])
        self.moments = Moments.from_sums(self.sums.high / self._total)
        self.is_sharded = masses.shared
        if masses.shared:  # Taken now, while every process is here to take part.
            self.class_totals, self.class_masses, self.support_size  # noqa: B018

    @cached_property
    def weights(self) -> np.ndarray:
        lattice = self.lattice
        require_memory(8 * lattice.extent, "listing these weights", "Use class_totals.")
        stored = self.masses.gather(lattice.extent).read(0, lattice.extent, np.float64, self._total)
        return read_only(np.asarray(from_storage(lattice, stored)))

    @cached_property
    def class_totals(self) -> np.ndarray | None:
        if self.lattice.levels != 2:
            return None
        totals = self.lattice.class_totals(self.masses)[1:]
        return read_only(totals / totals.sum())

    @cached_property
    def support_size(self) -> int:
        count = sum(np.count_nonzero(block) for block in self.masses.blocks.values())
        return int(self.masses.sum_over_processes(np.array(count)))

    def to_arrays(self) -> dict[str, np.ndarray]:
        """The masses that this process holds, as a checkpoint stores them."""
        if self.is_sharded:
            return self.masses.entries()
        return self.masses.local_shard(self.lattice.extent).entries()

    def _may_be_symmetric(self) -> bool:
        return bool(np.ptp(self.moments.mean) <= SYMMETRY_TOLERANCE)

    def _is_symmetric(self, class_masses: np.ndarray) -> bool:
        # Compared by the mass that is out of place, since tiny masses underflow unevenly.
        expected = np.append(0, class_masses) * self._total
        misplaced = 0.0
        for ones, piece in self.lattice.pieces_with_classes(self.masses):
            misplaced += np.abs(piece - expected[ones])[piece > 0].sum()
        return bool(
            self.masses.sum_over_processes(np.array(misplaced)) <= SYMMETRY_TOLERANCE * self._total
        )


class SymmetricCubeDesign(LatticeDesign, SymmetricDesign):
    """A symmetric `DenseCubeDesign` that has let go of its masses."""

    def __init__(
        self, lattice: Lattice, classes: np.ndarray, totals: np.ndarray, labels: Labels
    ) -> None:
        super().__init__(lattice.q, classes, totals, labels)
        self.lattice = lattice

    @cached_property
    def weights(self) -> np.ndarray:
        require_memory(24 * self.length, "listing these weights", "Use class_masses.")
        assert self.class_masses is not None
        return read_only(self.class_masses[np.bitwise_count(self.lattice.ids) - 1])
