"""Ways to find the points of Newton's working set on a large cube with constraints.

A point should enter if the sensitivity function psi exceeds its bound there. On such a cube a plain
start takes dozens of rounds, so a good first set is made by cheaper steps. A few *unusual* points,
far from the limits, are sought apart from the rest. On the largest cubes, local search also stands
in for scans. It proves nothing, so a scan follows whenever it finds little.
"""

import numpy as np

from ...base.hardware import Devices
from ...criteria.interface import Objective
from ...criteria.moments import Quadratic
from ...kernels.cube.lattice import Lattice
from ...kernels.interface import Scan
from .inner import Iterate

# On a smaller cube, plain rounds are few and cheap.
MIN_EXTENT = 2**18
# On a smaller cube, all the scans for a first set take less time than compiling the local search.
MIN_CLIMBED_EXTENT = 2**25
# On a smaller cube, a scan costs less than the rounds that its better points save.
MIN_EXTENT_TO_SAVE_SCANS = 2**34
# The rounds of exchanges that make the first working set, how often its least useful points are
# replaced, and the most rounds with free masses that follow.
_FIRST_ROUNDS = 50
_ROUNDS_PER_REPLACEMENT = 25
_WEIGHTED_ROUNDS = 8
# The share of the mass that those rounds spread evenly.
_EVEN_SHARE = 1e-4
# The search for unusual points takes so many steps, each to the neighbours of so many points.
_BEAM_STEPS = 6
_BEAM_WIDTH = 32


def is_worthwhile(cube: Lattice, objective: Objective) -> bool:
    """Whether the search pays: on a large cube with constraints, unless H may turn singular."""
    return cube.constrained and cube.extent >= MIN_EXTENT and not objective.rank_deficient


class EnteringPointSearch:
    """Finds points of a constrained binary cube where psi is large.

    Attributes:
        climbs: Whether local search makes the first set. Otherwise scans do.
        saves_scans: Whether `peaks` should be tried before each scan.
    """

    def __init__(self, cube: Lattice, objective: Objective) -> None:
        self._cube = cube
        self._objective = objective
        self.climbs = cube.extent >= MIN_CLIMBED_EXTENT
        self.saves_scans = cube.extent >= MIN_EXTENT_TO_SAVE_SCANS

    def first_set(
        self, t: float, count: int, devices: Devices | None
    ) -> tuple[np.ndarray, np.ndarray]:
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
        if self.climbs:
            for number in range(1, 1 + _FIRST_ROUNDS):
                search.improve(random)
                if number % _ROUNDS_PER_REPLACEMENT == 0:
                    search.replace_least_useful(random)
        design = WeightedPoints.of(search.points)
        # The fewer the objects, the cheaper Newton's own rounds are beside these.
        for _ in range(np.clip(cube.q - 14, _WEIGHTED_ROUNDS // 2, _WEIGHTED_ROUNDS)):
            evaluation = objective.evaluate(design.moments, t)
            if evaluation.singular:
                break
            if self.climbs:
                design = with_entering_points(cube, evaluation, None, design, 4 * count, random)
            else:
                worst = cube.rows(cube.scan(evaluation.psi, count, devices).ids)
                entering = np.vstack([worst, cube.spanning_points])
                design = design.heaviest(3 * count).with_points(entering)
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

    def unusual_points(self, here: Iterate, known: np.ndarray, count: int) -> np.ndarray:
        """The ids of the `count` best points, old or new, with room where most points have none.

        Most of an optimum's mass lies against a limit, where psi is nearly flat. A little lies on a
        few points far from it, such as all the light objects. Their psi is the least settled, and
        the many points at the limit outrank them. So they are ranked apart, by a beam search from
        those among the iterate's `known` ids.
        """
        cube = self._cube
        matrix, limits = cube.constraints
        # A point has room under a limit if half an average object would still fit.
        roomy_loads = limits - np.abs(matrix).mean(1) / 2
        has_room = cube.rows(known) @ matrix.T < roomy_loads
        is_tight = here.weights @ has_room < 0.5
        ids = known[has_room[:, is_tight].any(1)]
        psi = here.evaluation.psi
        best = Scan(np.asarray(psi(cube.rows(ids))), ids).top(count)
        expanded = ids[:0]
        for _ in range(_BEAM_STEPS):
            ids = best.ids[~np.isin(best.ids, expanded)][:_BEAM_WIDTH]
            if not ids.size:
                break
            expanded = np.append(expanded, ids)
            ids, values, loads = self._neighbours(psi, ids)
            is_wanted = (loads <= limits).all(1) & (loads < roomy_loads)[:, is_tight].any(1)
            if len(best.ids) == count:
                is_wanted &= values > best.values[-1]
            ids, first = np.unique(np.append(best.ids, ids[is_wanted]), return_index=True)
            best = Scan(np.append(best.values, values[is_wanted])[first], ids).top(count)
        return best.ids[cube.contains(cube.rows(best.ids))]

    def _neighbours(self, psi: Quadratic, ids: np.ndarray) -> tuple[np.ndarray, ...]:
        """The ids, psi and loads of all points that differ from these in one object or two."""
        cube = self._cube
        points = cube.rows(ids)
        i, j = np.triu_indices(cube.q)  # With i = j, only that object is added or removed.
        signs = 1 - 2 * points
        first = signs[:, i]
        second = signs[:, j] * (i != j)
        gains = 2 * signs * ((points - psi.centre) @ psi.matrix) + np.diag(psi.matrix)
        values = psi(points)[:, None] + gains[:, i] + gains[:, j] * (i != j)
        values += 2 * first * second * psi.matrix[i, j]
        own_loads = cube.constraints.matrix.T
        loads = (points @ own_loads)[:, None] + first[..., None] * own_loads[i]
        loads += second[..., None] * own_loads[j]
        neighbours = ids[:, None] ^ (2**i | 2**j)
        return neighbours.ravel(), values.ravel(), loads.reshape(neighbours.size, -1)

    def _ids_of(self, points: np.ndarray) -> np.ndarray:
        """The id of a binary point is the number that its entries are the bits of."""
        return points.astype(np.int64) @ 2 ** np.arange(self._cube.q)
