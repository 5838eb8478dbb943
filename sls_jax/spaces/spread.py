"""A design with a mass for every point of its space, which lists them only on request."""

from functools import cached_property

import numpy as np

from ..base.memory import require_memory
from ..criteria import Moments
from ..designs import SYMMETRY_TOLERANCE, Design, SymmetricDesign, read_only
from .base import Space
from .cube import Cube
from .masses import Masses


class CubeDesign(Design):
    def __init__(self, space: Cube, masses: Masses) -> None:
        self.q, self._names = space.q, space.given_names
        self._space, self._home, self._masses = space, space, masses
        self._sums = space.mass_sums(masses)
        self._total = float(self._sums.high[-1, -1])
        self._moments = Moments.from_sums(self._sums.high / self._total)
        if masses.shared:  # Taken now, while every process is here to take part.
            self.class_masses, self._support_size  # noqa: B018

    @cached_property
    def points(self) -> np.ndarray:
        return read_only(self._space.points)

    @cached_property
    def weights(self) -> np.ndarray:
        space = self._space
        require_memory(8 * space.extent, "listing these weights", "Use class_totals.")
        stored = self._masses.whole(space.extent).read(0, space.extent, np.float64, self._total)
        return read_only(space.from_storage(stored))

    @cached_property
    def class_totals(self) -> np.ndarray | None:
        if self._space.levels != 2:
            return None
        totals = np.zeros(self.q + 1)
        for ones, piece in self._space.counted(self._masses):
            totals += np.bincount(ones, piece, self.q + 1)
        totals = self._masses.add_up(totals)[1:]
        return read_only(totals / totals.sum())

    @property
    def _length(self) -> int:
        return self._space.size

    @cached_property
    def _support_size(self) -> int:
        count = sum(np.count_nonzero(block) for block in self._masses.blocks.values())
        return int(self._masses.add_up(np.array(count)))

    def _points_at(self, indices: np.ndarray) -> np.ndarray:
        space = self._space
        return space.rows(space.ids[indices] if space.constrained else indices + 1)

    def by_classes(self) -> "EvenCubeDesign":
        assert self.class_totals is not None
        return EvenCubeDesign(self._space, np.arange(1, self.q + 1), self.class_totals)

    def _is_symmetric(self, class_masses: np.ndarray) -> bool:
        if np.ptp(self._moments.mean) > SYMMETRY_TOLERANCE:
            return False
        # Compared by the mass that is out of place, since tiny masses underflow unevenly.
        expected = np.append(0, class_masses) * self._total
        misplaced = 0.0
        for ones, piece in self._space.counted(self._masses):
            misplaced += np.abs(piece - expected[ones])[piece > 0].sum()
        return bool(self._masses.add_up(np.array(misplaced)) <= SYMMETRY_TOLERANCE * self._total)


class EvenCubeDesign(SymmetricDesign):
    """A symmetric `CubeDesign` that has let go of its masses, and lists them in the same order."""

    def __init__(self, space: Cube, classes: np.ndarray, totals: np.ndarray) -> None:
        super().__init__(space.q, classes, totals, space.given_names)
        self._space = self._home = space

    @property
    def _length(self) -> int:
        return self._space.size

    @cached_property
    def points(self) -> np.ndarray:
        return read_only(self._space.points)

    @cached_property
    def weights(self) -> np.ndarray:
        require_memory(24 * self._space.size, "listing these weights", "Use class_masses.")
        assert self.class_masses is not None
        return read_only(self.class_masses[np.bitwise_count(self._space.ids) - 1])


def spread_design(space: Space, masses: Masses) -> Design:
    """The design with these masses."""
    if isinstance(space, Cube):
        return CubeDesign(
            space, masses if masses.blocks or masses.shared else _stored(space, masses)
        )
    weights = masses.whole(space.extent).read(0, space.extent, np.float64)
    return space.design(space.ids, weights / weights.sum())


def _stored(space: Space, masses: Masses) -> Masses:
    return Masses.of(masses.read(0, space.extent, np.float64))
