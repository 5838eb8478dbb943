"""Starting plans on a binary cube that is too large to scan, where no construction gives one.

Exchanges of one run at a time are too slow there. The start comes from `ExchangeSearch` instead,
which moves many runs at once in each of its *rounds*. A *move* is a change to the objects of one
run, and in a *pass* every run tries q moves.
"""

import time
from collections.abc import Iterator, Sequence

import numpy as np

from ..criteria.interface import Objective
from ..kernels.cube.constraints import random_feasible_points
from ..kernels.cube.lattice import Lattice
from ..solvers.search.exchange import ExchangeSearch
from .scoring import PlanScenario

# Two budgets of arithmetic operations, of a few seconds each. The moves take runs * q^2 in a pass,
# and the matrix algebra takes q^3 in a round.
_MOVES = 4e8
_ALGEBRA = 2e11
# Limits on the numbers of passes and rounds. A plan of very many runs may take fewer passes.
_MIN_PASSES = 4
_MAX_PASSES = 60
_MAX_ROUNDS = 1000
_INITIAL_TEMPERATURE = 0.05
# How often the least useful runs are replaced by peaks of psi that small moves cannot reach.
_ROUNDS_BETWEEN_REPLACEMENTS = 50


def annealed_starts(
    cube: Lattice,
    scenarios: Sequence[PlanScenario],
    runs: int,
    replicates: bool,
    deadline: float,
    random: np.random.Generator,
) -> Iterator[np.ndarray]:
    """The points of a good plan for the largest t, and then for the middle t if it differs."""
    ts = sorted(scenario.t for scenario in scenarios)
    middle_t = ts[(len(ts) - 1) // 2]
    for t in dict.fromkeys([ts[-1], middle_t]):
        seconds = max(1e-9, deadline - time.monotonic())
        yield _anneal_points(cube, scenarios[0].objective, t, runs, replicates, seconds, random)


def _anneal_points(
    cube: Lattice,
    objective: Objective,
    t: float,
    runs: int,
    replicates: bool,
    seconds: float,
    random: np.random.Generator,
) -> np.ndarray:
    """Improve random points until the passes, the rounds or the seconds are used up.

    If there are passes enough, the moves of the first half may lose a little, so that the plan
    does not stop at the first local optimum.
    """
    start_time = time.monotonic()
    search = ExchangeSearch.from_random_points(cube, objective, t, runs, random)
    if not replicates:
        search = ExchangeSearch(
            cube, objective, t, _without_replicates(cube, search.points, random)
        )
    min_passes = _MIN_PASSES if runs <= 100 * cube.q else 0.5
    passes = np.clip(_MOVES / (runs * cube.q**2), min_passes, _MAX_PASSES)
    rounds = min(_MAX_ROUNDS, _ALGEBRA / cube.q**3)
    while not search.evaluation.singular:
        elapsed = time.monotonic() - start_time
        progress = max(search.passes / passes, search.rounds / rounds, elapsed / seconds)
        if progress >= 1:
            break
        temperature = 0.0
        if passes > 4 * _MIN_PASSES:
            temperature = _INITIAL_TEMPERATURE * max(0.0, 1 - 2 * progress)
        search.improve(random, temperature, not replicates)
        if search.rounds % _ROUNDS_BETWEEN_REPLACEMENTS == 0:
            search.replace_least_useful(random, not replicates)
    return search.points


def _without_replicates(
    cube: Lattice, points: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """As many distinct points: these without their repeats, and then random feasible ones."""
    count = len(points)
    for _ in range(20):
        first_occurrences = np.unique(points, axis=0, return_index=True)[1]
        points = points[np.sort(first_occurrences)]
        if len(points) >= count:
            return points[:count]
        further_points = random_feasible_points(cube.constraints, points, count, random)
        points = np.vstack([points, further_points])
    raise ValueError(
        f"{count} runs without replicates need as many points, and fewer were found: "
        "allow replicates, or ask for fewer runs."
    )
