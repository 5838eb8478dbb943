"""Starts on a constrained cube with hundreds of objects, where many runs must move at once."""

import time
from collections.abc import Iterator, Sequence

import numpy as np

from ..criteria.interface import Objective
from ..kernels.cube.constraints import random_feasible_points
from ..kernels.cube.lattice import Lattice
from ..solvers.search.exchange import ExchangeSearch
from .scoring import PlanScenario

# Entries visited by the moves, and by the algebra between rounds: each a few seconds of work.
_MOVES, _ALGEBRA = 4e8, 2e11
_PASSES, _HEAT, _ROUNDS_TO_LEAP = (4, 60), 0.05, 50


def annealed_starts(
    cube: Lattice,
    scenarios: Sequence[PlanScenario],
    count: int,
    replicates: bool,
    deadline: float,
    random: np.random.Generator,
) -> Iterator[np.ndarray]:
    """One for the largest t, and one for the middle t."""
    ts = sorted(own.t for own in scenarios)
    for t in dict.fromkeys([ts[-1], ts[(len(ts) - 1) // 2]]):
        seconds = max(1e-9, deadline - time.monotonic())
        yield _annealed(cube, scenarios[0].objective, t, count, replicates, seconds, random)


def _annealed(
    cube: Lattice,
    objective: Objective,
    t: float,
    count: int,
    replicates: bool,
    seconds: float,
    random: np.random.Generator,
) -> np.ndarray:
    """Early moves may lose a little, so that the plan does not freeze at once."""
    began = time.monotonic()
    runs = ExchangeSearch.from_random_points(cube, objective, t, count, random)
    if not replicates:
        runs = ExchangeSearch(cube, objective, t, _distinct(cube, runs.points, random))
    least = _PASSES[0] if count <= 100 * cube.q else 0.5
    passes = np.clip(_MOVES / (count * cube.q**2), least, _PASSES[1])
    rounds = min(1000, _ALGEBRA / cube.q**3)
    while not runs.evaluation.singular:
        done = max(runs.passes / passes, runs.rounds / rounds, (time.monotonic() - began) / seconds)
        if done >= 1:
            break
        heat = _HEAT * max(0.0, 1 - 2 * done) if passes > 4 * _PASSES[0] else 0.0
        runs.improve(random, heat, not replicates)
        if runs.rounds % _ROUNDS_TO_LEAP == 0:
            runs.replace_worst_points(random, not replicates)
    return runs.points


def _distinct(cube: Lattice, points: np.ndarray, random: np.random.Generator) -> np.ndarray:
    count = len(points)
    for _ in range(20):
        points = points[np.sort(np.unique(points, axis=0, return_index=True)[1])]
        if len(points) >= count:
            return points[:count]
        points = np.vstack(
            [points, random_feasible_points(cube.constraints, points, count, random)]
        )
    raise ValueError(
        f"{count} runs without replicates need as many points, and fewer were found: "
        "allow replicates, or ask for fewer runs."
    )
