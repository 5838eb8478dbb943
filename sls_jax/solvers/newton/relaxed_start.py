"""The first working set of Newton's method on a binary cube, as the relaxation names it.

On a cube the optimal psi is nearly flat along a plane, which the support hugs. A design's own psi
is then a poor guide, since its errors dwarf the differences between the points, and the method
takes dozens of rounds. The relaxation's psi has no such errors. Where the relaxation is tight, the
few thousand points at which it is largest hold the optimum, and one round is enough.
"""

import time
from typing import NamedTuple

import numpy as np

from ...certificates.relaxation.optima import RelaxedOptima
from ...kernels.cube.digits import all_cube_entries
from ..working import WorkingProblem

# On a smaller cube, all the rounds together take less time than the relaxation. Under limits the
# rounds are fewer.
MIN_EXTENT = 2**14
MIN_CONSTRAINED_EXTENT = 2**18
# The sizes of set to try, as multiples of the number of points that a scan may add.
_SIZES = (6, 12, 24)
# More ties at a limit than this multiple make the set too large to pay.
_MAX_TIES = 12
# L-BFGS reaches this relative gap from the relaxation's bound on a set that holds the optimum.
_SMALL_GAP = 3e-5
# The share of the mass that L-BFGS spreads evenly, so that no point starts with none.
_EVEN_SHARE = 1e-4


class RelaxedStart(NamedTuple):
    """A working set with its masses, and whether it seems to hold the optimum."""

    ids: np.ndarray
    weights: np.ndarray
    is_complete: bool


def has_relaxed_start(working: WorkingProblem) -> bool:
    """Whether the problem is one that a relaxation can start, and large enough for that to pay.

    Where H may be singular, the relaxation's psi says little about the support.
    """
    cube = working.store.lattice
    if cube is None or cube.levels != 2:
        return False
    if cube.extent < (MIN_CONSTRAINED_EXTENT if cube.constrained else MIN_EXTENT):
        return False
    if working.compound is not None or working.start is not None:
        return False
    return working.problem.criterion.has_conjugate and not working.objective.rank_deficient


def has_many_ties(working: WorkingProblem, scan_size: int) -> bool:
    """Whether very many points of the cube have the largest load that some limit allows.

    That is usual with whole loads. The relaxation's psi is then the same at all of those points,
    and cannot choose among them. They are counted from the loads of each half of the objects.
    """
    cube = working.store.lattice
    assert cube is not None
    half = cube.q // 2
    for loads, limit in zip(*cube.constraints.binding_rows(), strict=True):
        low = np.sort(all_cube_entries(2, half) @ loads[:half])
        high = all_cube_entries(2, cube.q - half) @ loads[half:]
        fitting = np.searchsorted(low, limit - high, side="right")
        largest = (high + low[fitting - 1])[fitting > 0].max(initial=-np.inf)
        lighter = np.searchsorted(low, largest - 1e-12 * np.abs(loads).sum() - high)
        if (fitting - lighter).sum() > _MAX_TIES * scan_size:
            return True
    return False


def relaxed_start(working: WorkingProblem, t: float, scan_size: int) -> RelaxedStart | None:
    """The points where the relaxation's psi is largest, or None if there is no time to find them.

    The set is the smallest of a few that comes about as near to the upper bound as its points
    allow. If none does, as when very many points tie, it is only a start for the usual rounds.
    """
    from ..search.weighted import WeightedPoints, with_better_masses

    cube = working.store.lattice
    assert cube is not None
    if time.monotonic() >= working.local_deadline:
        return None
    objective = working.objective
    optima = RelaxedOptima(working.space, working.problem, working.local_deadline)
    optimum = optima.at(t, refined=not cube.constrained)
    psi = optimum.relaxation.leading_psi()
    best = cube.scan(psi, _SIZES[-1] * scan_size, working.scan_devices, spread=False)

    starts = []
    for size in _SIZES:
        values, ids = best.top(size * scan_size)
        ids = np.union1d(ids, cube.spanning_ids)
        design = WeightedPoints(cube.rows(ids), np.full(len(ids), 1 / len(ids)))
        if objective.evaluate(design.moments, t).singular:
            return None
        design = with_better_masses(objective, t, design, _EVEN_SHARE)
        value, _, bound, _, _ = objective.evaluate(design.moments, t)
        # A point that is left out has psi this far below the maximum, so it costs a design that.
        depth = values[0] - values[-1]
        gap = optimum.upper_bound - value
        is_complete = bool(gap <= max(depth, _SMALL_GAP * bound))
        starts.append(RelaxedStart(ids, design.weights, is_complete))
        if is_complete:
            return starts[-1]
    return starts[0]
