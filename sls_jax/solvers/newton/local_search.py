"""Local search for the points that enter Newton's working set, where a scan costs far more.

A point should enter if the sensitivity function psi exceeds its bound there. A scan visits every
point, and this search only climbs from some. It proves nothing, so a scan follows whenever it finds
little. It pays on a large cube with constraints, where Newton's method takes many rounds.
"""

import numpy as np

from ...criteria.interface import Objective
from ...kernels.cube.lattice import Lattice
from ...kernels.interface import Scan
from .inner import Iterate

# On a smaller cube, all the scans together take less time than compiling the search.
MIN_EXTENT = 2**25
# The rounds of exchanges that make the first working set, how often its least useful points are
# replaced, and the rounds with free masses that follow.
_FIRST_ROUNDS = 50
_ROUNDS_PER_REPLACEMENT = 25
_WEIGHTED_ROUNDS = 8
# The share of the mass that those rounds spread evenly.
_EVEN_SHARE = 1e-4


def is_worthwhile(cube: Lattice, objective: Objective) -> bool:
    """Whether the search pays: on a large cube with constraints, unless H may turn singular."""
    return cube.constrained and cube.extent >= MIN_EXTENT and not objective.rank_deficient


class EnteringPointSearch:
    """Finds points of a constrained binary cube where psi is large, without visiting them all."""

    def __init__(self, cube: Lattice, objective: Objective) -> None:
        self._cube = cube
        self._objective = objective

    def first_set(self, t: float, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The ids and masses of a good design of about 4 * count points."""
        from ..search.exchange import ExchangeSearch
        from ..search.weighted import WeightedPoints, with_better_masses, with_entering_points

        cube = self._cube
        objective = self._objective
        random = np.random.default_rng(0)
        search = ExchangeSearch.from_random_points(cube, objective, t, 4 * count, random)
        if search.evaluation.singular:
            design = WeightedPoints.of(search.points)
            return self._ids_of(design.points), design.weights
        for number in range(1, 1 + _FIRST_ROUNDS):
            search.improve(random)
            if number % _ROUNDS_PER_REPLACEMENT == 0:
                search.replace_least_useful(random)
        design = WeightedPoints.of(search.points)
        for _ in range(_WEIGHTED_ROUNDS):
            evaluation = objective.evaluate(design.moments, t)
            design = with_entering_points(cube, evaluation, None, design, 4 * count, random)
            design = with_better_masses(objective, t, design, _EVEN_SHARE)
        return self._ids_of(design.points), design.weights

    def peaks(self, here: Iterate, known: np.ndarray, count: int, seed: int) -> Scan:
        """Up to 2 * count new points with a large psi, mostly near the iterate's `known` ids."""
        from ..search.exchange import POINTS_PER_ROUND
        from ..search.weighted import own_peaks

        cube = self._cube
        # The climbs come in whole blocks, so that one compiled program serves them all.
        climbs = POINTS_PER_ROUND * max(1, 4 * count // POINTS_PER_ROUND)
        # The slower a scan, the longer it pays to climb.
        tries = int(cube.q * np.clip(cube.extent / 2**26, 2, 64))
        random = np.random.default_rng(seed)
        starts = cube.rows(random.choice(known, climbs, p=here.weights))
        maxima = own_peaks(cube, here.evaluation, starts, tries, random)
        ids = np.setdiff1d(self._ids_of(maxima), known)
        return Scan(np.asarray(here.evaluation.psi(cube.rows(ids))), ids).top(2 * count)

    def _ids_of(self, points: np.ndarray) -> np.ndarray:
        """The id of a binary point is the number that its entries are the bits of."""
        return points.astype(np.int64) @ 2 ** np.arange(self._cube.q)
