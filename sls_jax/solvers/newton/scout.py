"""Local search for the points that Newton's method needs, where a scan costs far more."""

import numpy as np

from ...criteria.interface import Objective
from ...criteria.moments import Quadratic
from ...kernels.cube.lattice import Lattice
from ...kernels.interface import Scan, Store

# On a smaller cube, all the scans together take less time than compiling the search.
_LEAST_EXTENT = 2**25
_FIRST_ROUNDS, _ROUNDS_TO_LEAP = 150, 25


class Scout:
    """It proves nothing: a scan follows whenever it finds little."""

    def __init__(self, cube: Lattice, objective: Objective, count: int) -> None:
        self._cube, self._objective, self._count = cube, objective, count

    @classmethod
    def of(cls, store: Store, objective: Objective, count: int) -> "Scout | None":
        if not isinstance(store, Lattice) or not store.constrained or objective.rank_deficient:
            return None
        return cls(store, objective, count) if store.extent >= _LEAST_EXTENT else None

    def first_set(self, t: float) -> tuple[np.ndarray, np.ndarray]:
        from ..search.exchange import ExchangeSearch

        random = np.random.default_rng(0)
        runs = ExchangeSearch.from_random_points(
            self._cube, self._objective, t, 2 * self._count, random
        )
        for number in range(1, 1 + _FIRST_ROUNDS * (not runs.evaluation.singular)):
            runs.improve(random)
            if number % _ROUNDS_TO_LEAP == 0:
                runs.replace_worst_points(random)
        ids, counts = np.unique(self._ids_of(runs.points), return_counts=True)
        return ids, counts / counts.sum()

    def peaks(self, psi: Quadratic, known: np.ndarray, seed: int) -> Scan:
        """New points with a large psi, from climbs that mostly start at known ones."""
        from ...kernels.cube.constraints import random_feasible_points
        from ...kernels.cube.local_search import local_search_on_cube
        from ..search.exchange import BLOCK

        cube, random = self._cube, np.random.default_rng(seed)
        limits, size = cube.constraints, BLOCK * (4 * self._count // BLOCK)
        far = random_feasible_points(
            limits, cube.spanning_points, size // 8, random, tilt_scale=2.0
        )
        starts = np.vstack([far, cube.rows(random.choice(known, size - len(far)))])
        slopes = np.tile(-2 * psi.matrix @ psi.centre, (BLOCK, 1))
        # The dearer a scan, the longer it pays to climb.
        tries = int(cube.q * np.clip(cube.extent / 2**26, 2, 64))
        blocks = starts.reshape(-1, BLOCK, cube.q)  # One shape, so one compiled program.
        ends = [
            local_search_on_cube(np.asarray(psi.matrix), slopes, limits, x, tries, random)
            for x in blocks
        ]
        ids = np.setdiff1d(self._ids_of(np.vstack(ends)), known)
        return Scan(np.asarray(psi(cube.rows(ids))), ids).top(self._count)

    def _ids_of(self, points: np.ndarray) -> np.ndarray:
        return points.astype(np.int64) @ 2 ** np.arange(self._cube.q)
