"""Local search for the points that Newton's method needs, where a scan costs far more."""

import numpy as np

from ...criteria.interface import Objective
from ...criteria.moments import Quadratic
from ...kernels.interface import Scan, Store
from ...kernels.lattice import Lattice

# On a smaller cube, all the scans together take less time than compiling the search.
_LEAST_EXTENT = 2**25
_FIRST_ROUNDS, _ROUNDS_TO_LEAP = 150, 25


class Scout:
    """It proves nothing: a scan follows whenever it finds little."""

    def __init__(self, cube: Lattice, objective: Objective, count: int) -> None:
        self._cube, self._objective, self._count = cube, objective, count

    @classmethod
    def of(cls, store: Store, objective: Objective, count: int) -> "Scout | None":
        if not isinstance(store, Lattice) or not store.constrained or objective.partial:
            return None
        return cls(store, objective, count) if store.extent >= _LEAST_EXTENT else None

    def first_set(self, t: float) -> tuple[np.ndarray, np.ndarray]:
        from ..search.runs import Runs

        random = np.random.default_rng(0)
        runs = Runs.drawn(self._cube, self._objective, t, 2 * self._count, random)
        for number in range(1, 1 + _FIRST_ROUNDS * (not runs.reading.singular)):
            runs.improve(random)
            if number % _ROUNDS_TO_LEAP == 0:
                runs.leap(random)
        ids, counts = np.unique(self._ids_of(runs.points), return_counts=True)
        return ids, counts / counts.sum()

    def peaks(self, psi: Quadratic, known: np.ndarray, seed: int) -> Scan:
        """New points with a large psi, from climbs that mostly start at known ones."""
        from ...kernels.climbing import climb
        from ...kernels.feasible import scattered
        from ..search.runs import BLOCK

        cube, random = self._cube, np.random.default_rng(seed)
        limits, size = cube.constraints, BLOCK * (4 * self._count // BLOCK)
        far = scattered(limits, cube.spanning_points, size // 8, random, lean=2.0)
        starts = np.vstack([far, cube.rows(random.choice(known, size - len(far)))])
        slopes = np.tile(-2 * psi.matrix @ psi.centre, (BLOCK, 1))
        # The dearer a scan, the longer it pays to climb.
        tries = int(cube.q * np.clip(cube.extent / 2**26, 2, 64))
        blocks = starts.reshape(-1, BLOCK, cube.q)  # One shape, so one compiled program.
        ends = [climb(np.asarray(psi.matrix), slopes, limits, x, tries, random) for x in blocks]
        ids = np.setdiff1d(self._ids_of(np.vstack(ends)), known)
        return Scan(np.asarray(psi(cube.rows(ids))), ids).top(self._count)

    def _ids_of(self, points: np.ndarray) -> np.ndarray:
        return points.astype(np.int64) @ 2 ** np.arange(self._cube.q)
