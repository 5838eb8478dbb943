"""Local search for the points that enter Newton's working set, where a scan costs far more.

A point should enter if the sensitivity function psi exceeds its bound there. A scan visits every
point, and this search only climbs from some. It proves nothing, so a scan follows whenever it finds
little. It pays on a large cube with constraints, where Newton's method takes many rounds.
"""

import numpy as np

from ...criteria.interface import Objective
from ...criteria.moments import Quadratic
from ...kernels.cube.lattice import Lattice
from ...kernels.interface import Scan

# On a smaller cube, all the scans together take less time than compiling the search.
MIN_EXTENT = 2**25
# The rounds of exchanges that make the first working set, and how often its least useful points
# are replaced.
_FIRST_ROUNDS = 150
_ROUNDS_PER_REPLACEMENT = 25


def is_worthwhile(cube: Lattice, objective: Objective) -> bool:
    """Whether the search pays: on a large cube with constraints, unless H may turn singular."""
    return cube.constrained and cube.extent >= MIN_EXTENT and not objective.rank_deficient


class EnteringPointSearch:
    """Finds points of a constrained binary cube where psi is large, without visiting them all."""

    def __init__(self, cube: Lattice, objective: Objective) -> None:
        self._cube = cube
        self._objective = objective

    def first_set(self, t: float, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The ids and masses of a good design of 2 * count points, with repeats merged."""
        from ..search.exchange import ExchangeSearch

        random = np.random.default_rng(0)
        search = ExchangeSearch.from_random_points(
            self._cube, self._objective, t, 2 * count, random
        )
        if not search.evaluation.singular:
            for number in range(1, 1 + _FIRST_ROUNDS):
                search.improve(random)
                if number % _ROUNDS_PER_REPLACEMENT == 0:
                    search.replace_least_useful(random)
        ids, repeats = np.unique(self._ids_of(search.points), return_counts=True)
        return ids, repeats / repeats.sum()

    def peaks(self, psi: Quadratic, known: np.ndarray, count: int, seed: int) -> Scan:
        """Up to `count` new points with a large psi, mostly by climbing from the `known` ids."""
        from ..search.exchange import POINTS_PER_ROUND

        cube = self._cube
        # The climbs come in whole blocks, so that one compiled program serves them all.
        climbs = POINTS_PER_ROUND * (4 * count // POINTS_PER_ROUND)
        # The slower a scan, the longer it pays to climb.
        tries = int(cube.q * np.clip(cube.extent / 2**26, 2, 64))
        random = np.random.default_rng(seed)
        maxima = cube.local_maxima(
            psi, climbs, tries, random, tilt_scale=2.0, near=cube.rows(known)
        )
        ids = np.setdiff1d(self._ids_of(maxima), known)
        return Scan(np.asarray(psi(cube.rows(ids))), ids).top(count)

    def _ids_of(self, points: np.ndarray) -> np.ndarray:
        """The id of a binary point is the number that its entries are the bits of."""
        return points.astype(np.int64) @ 2 ** np.arange(self._cube.q)
