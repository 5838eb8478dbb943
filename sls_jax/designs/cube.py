"""Designs with a weight for every point of a cube, in the order of the cube's own points.

The solvers that keep a mass for each point return these. A cube may have billions of points, so
`points` and `weights` are listed only on request, and everything else is computed piece by piece.
A *weight class* holds the binary points with the same number of ones. A design is *sharded* if its
masses are spread over several processes.
"""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from ..base.double_double import DoubleDouble
from ..base.hardware import Devices, require_memory
from ..criteria.moments import Moments
from ..kernels.cube.lattice import Lattice
from ..kernels.interface import from_storage
from ..kernels.masses import Masses
from .design import SYMMETRY_TOLERANCE, Design, Labels, read_only
from .orbits import SymmetricDesign

if TYPE_CHECKING:
    from ..kernels.cube.exponential_masses import ExponentialMasses


class DenseCubeDesign(Design):
    """A design that keeps a mass for every point of a cube.

    Args:
        lattice: The points of the cube.
        masses: Their masses, at any scale. They may be spread over several processes.
        labels: The names of the objects, and the space.
        sums: The sum of p z z' with z = (x, 1), at the scale of the masses p, if a device has
            computed it already.
    """

    lattice: Lattice

    def __init__(
        self, lattice: Lattice, masses: Masses, labels: Labels, sums: DoubleDouble | None
    ) -> None:
        self.q = lattice.q
        self.lattice = lattice
        self.masses = masses
        self.labels = labels
        self.is_sharded = masses.shared
        self.sums = sums or lattice.mass_sums(masses)
        self._total = float(self.sums.high[-1, -1])
        self.moments = Moments.from_sums(self.sums.high / self._total)
        if self.is_sharded:  # Cached now, while every process is here to take part.
            self.class_totals, self.class_masses, self.support_size  # noqa: B018

    @cached_property
    def points(self) -> np.ndarray:
        """Every point of the cube, with or without mass."""
        return _all_points(self.lattice)

    @cached_property
    def weights(self) -> np.ndarray:
        """The mass of each point. If the design is sharded, all processes must ask together."""
        extent = self.lattice.extent
        require_memory(8 * extent, "listing these weights", "Use class_totals.")
        stored = self.masses.gather(extent).read(0, extent, np.float64, self._total)
        return read_only(np.asarray(from_storage(self.lattice, stored)))

    @property
    def length(self) -> int:
        """The number of points of the cube."""
        return self.lattice.size

    def points_at(self, indices: np.ndarray) -> np.ndarray:
        """These rows of `points`, found without listing the others."""
        return _points_at(self.lattice, indices)

    @cached_property
    def class_totals(self) -> np.ndarray | None:
        """The total mass on the points with 1, ..., q ones. None on the ternary cube."""
        if self.lattice.levels != 2:
            return None
        totals = self.lattice.class_totals(self.masses)[1:]
        return read_only(totals / totals.sum())

    @cached_property
    def support_size(self) -> int:
        """The number of points with a positive mass."""
        count = sum(np.count_nonzero(block) for block in self.masses.blocks.values())
        return int(self.masses.sum_over_processes(np.array(count)))

    def to_arrays(self) -> dict[str, np.ndarray]:
        """The masses that fall to this process, as a checkpoint stores them."""
        if self.is_sharded:
            return self.masses.entries()
        return self.masses.local_shard(self.lattice.extent).entries()

    def _may_be_symmetric(self) -> bool:
        """Whether every object is used equally often, as it is in a symmetric design."""
        return bool(np.ptp(self.moments.mean) <= SYMMETRY_TOLERANCE)

    def _is_symmetric(self, class_masses: np.ndarray) -> bool:
        """Whether each point has the mass of its class.

        The test adds up the differences over the support. It does not ask each to be relatively
        small, since tiny masses underflow unevenly.
        """
        expected = np.append(0, class_masses) * self._total
        misplaced = 0.0
        for ones, piece in self.lattice.pieces_with_classes(self.masses):
            misplaced += np.abs(piece - expected[ones])[piece > 0].sum()
        in_all_processes = self.masses.sum_over_processes(np.array(misplaced))
        return bool(in_all_processes <= SYMMETRY_TOLERANCE * self._total)


class ExponentialCubeDesign(DenseCubeDesign):
    """A design on a large cube whose masses are exp(z'Lz), with z = (x, 1). It stores only L.

    Args:
        masses: The masses, which are computed whenever they are read.
        labels: The names of the objects, and the space.
        devices: The devices that share the one pass over the masses which this makes. If they
            belong to several processes, all must make the design together.
    """

    def __init__(self, masses: "ExponentialMasses", labels: Labels, devices: Devices) -> None:
        sums, totals = masses.summary(devices)
        super().__init__(masses.lattice, masses, labels, sums)
        is_binary = self.lattice.levels == 2
        self.class_totals = read_only(totals[1:] / totals[1:].sum()) if is_binary else None

    @property
    def support_size(self) -> int:
        """The number of points of the cube, since every one has some mass."""
        return self.lattice.size

    def to_arrays(self) -> dict[str, np.ndarray]:
        """The exponent of the masses and their floor, as a checkpoint stores them."""
        return self.masses.entries()


class SymmetricCubeDesign(SymmetricDesign):
    """A symmetric design that keeps only its class totals, but lists every point of the cube.

    It stands in for a `DenseCubeDesign` whose masses are equal within each weight class.
    """

    lattice: Lattice

    def __init__(
        self, lattice: Lattice, classes: np.ndarray, totals: np.ndarray, labels: Labels
    ) -> None:
        super().__init__(lattice.q, classes, totals, labels)
        self.lattice = lattice

    @cached_property
    def points(self) -> np.ndarray:
        """Every point of the cube, with or without mass."""
        return _all_points(self.lattice)

    @cached_property
    def weights(self) -> np.ndarray:
        """The mass of each point, which is that of its class."""
        require_memory(24 * self.length, "listing these weights", "Use class_masses.")
        assert self.class_masses is not None
        return read_only(self.class_masses[np.bitwise_count(self.lattice.ids) - 1])

    @property
    def length(self) -> int:
        """The number of points of the cube."""
        return self.lattice.size

    def points_at(self, indices: np.ndarray) -> np.ndarray:
        """These rows of `points`, found without listing the others."""
        return _points_at(self.lattice, indices)


def _all_points(lattice: Lattice) -> Float[np.ndarray, "size q"]:
    require_memory(16 * lattice.size * lattice.q, "listing these points", "Use class_totals.")
    return read_only(lattice.rows(lattice.ids))


def _points_at(lattice: Lattice, indices: np.ndarray) -> Float[np.ndarray, "n q"]:
    """The points at these places in the cube's order.

    That order leaves out the null point, whose id is 0. So without constraints, place i has the
    id i + 1.
    """
    return lattice.rows(lattice.ids[indices] if lattice.constrained else indices + 1)
