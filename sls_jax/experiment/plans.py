"""Exact designs: N runs that someone can carry out."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Float

from ..assessment import efficiency, relative_efficiency
from ..base import checks
from ..base.algebra import EPSILON, one_blas_thread
from ..certificates.judge import Judge
from ..criteria import Criterion, Moments, Variance, criterion_name
from ..designs import Design, merge_repeats
from ..solutions import Solution
from ..solvers.api import solve
from ..spaces.base import Space, checked_space
from ..spaces.classes import WeightClasses
from ..spaces.cube import Cube, binary
from .exchange import Moves, Replacements, Steps, search
from .starts import CubeStarts, PoolStarts

MAX_RUNS = 100_000
MAX_Q = 300
# Exchanges priced in one search: a few seconds of work.
_BUDGET = 3e7


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """Runs in random order. `efficiency` is measured against the certified optimum at `t`."""

    points: Float[np.ndarray, "runs q"]
    settings: np.ndarray | None
    t: float
    criterion: str
    value: float
    efficiency: float
    _space: Space = field(repr=False)
    _criterion: Any = field(repr=False)
    _ids: np.ndarray | None = field(repr=False)

    @property
    def names(self) -> tuple[str, ...]:
        return self._space.names

    @property
    def design(self) -> Design:
        """The plan as a measure, with its replicates merged."""
        keys = self.points if self._ids is None else self._ids
        _, first, counts = np.unique(keys, axis=0, return_index=True, return_counts=True)
        settings = None if self.settings is None else self.settings[first]
        return self._space.listed_design(self.points[first], counts, settings)

    def efficiency_at(self, t: Any) -> Any:
        """How the plan holds up if the true t is another, or each of a grid."""
        return np.minimum(efficiency(self.design, self._space, t, self._criterion), 1.0)

    def __repr__(self) -> str:
        return (
            f"Plan of {len(self.points)} runs on {self._space}: "
            f"{self.criterion}-efficiency {self.efficiency:.2%} at t = {self.t:g}"
        )


def plan(
    space: Space,
    runs: int,
    t: float,
    criterion: Any = "D",
    *,
    replicates: bool = True,
    seed: int = 0,
) -> Plan:
    """The best plan of `runs` runs that a seeded search finds, from block designs and roundings.

    >>> from sls_jax import binary
    >>> plan(binary(7), 14, 0.5)
    Plan of 14 runs on binary(7): D-efficiency 100.00% at t = 0.5
    """
    space, t, name = checked_space(space), checks.t_value(t), criterion_name(criterion)
    space = binary(space.q) if isinstance(space, WeightClasses) else space
    runs = _checked_runs(space, runs, replicates)
    random = np.random.default_rng(checks.whole_number(seed, "seed", 0))
    # Example 1 settles the ternary cube, however large it is.
    settled = isinstance(space, Cube) and space.levels == 3 and name != "linear"
    optimum = None if settled else solve(space, t, criterion)
    with one_blas_thread():
        bound = space.criterion(criterion)
        balanced = Moments(np.zeros(space.q), np.eye(space.q))
        best = optimum.value if optimum else float(bound.read(balanced, t).value)
        rows, ids = _best_plan(space, bound, t, runs, replicates, optimum, best, random)
        points = rows + 0.0 if ids is None else space.points_at(ids)
        listed = Design(*merge_repeats(points, np.ones(runs)))
        value = float(Judge(space, criterion).values(listed, np.array([t]))[0])
    if value == -np.inf:
        raise ValueError(f"no nonsingular plan of {runs} runs was found on {space}: add runs.")
    order = random.permutation(runs)
    ids = None if ids is None else ids[order]
    return Plan(
        points=points[order],
        settings=None if ids is None else space.settings_at(ids),
        t=t,
        criterion=name,
        value=value,
        efficiency=min(1.0, float(relative_efficiency(value, best, name, space.q))),
        _space=space,
        _criterion=criterion,
        _ids=ids,
    )


def _checked_runs(space: Space, runs: int, replicates: bool) -> int:
    runs = checks.whole_number(runs, "runs", most=MAX_RUNS)
    checks.whole_number(space.q, "for a plan, q", most=MAX_Q)
    if not isinstance(replicates, bool | np.bool_):
        raise ValueError(f"replicates must be True or False, not {replicates!r}.")
    if runs < space.q:
        raise ValueError(
            f"{runs} runs cannot estimate {space.q} parameters: give at least q = {space.q}."
        )
    if not replicates and runs > space.size:
        raise ValueError(
            f"{runs} runs without replicates need as many points, and {space} has {space.size}: "
            "allow replicates, or ask for fewer runs."
        )
    return runs


def _best_plan(
    space: Space,
    criterion: Criterion,
    t: float,
    runs: int,
    replicates: bool,
    optimum: Solution | None,
    best: float,
    random: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray | None]:
    """The rows of the best plan, and their ids if the space is stored."""
    ceiling = best - EPSILON**0.5 * (abs(best) if isinstance(criterion, Variance) else 1)
    moves: Moves
    starts: CubeStarts | PoolStarts
    if isinstance(space, Cube):
        starts = CubeStarts(space, optimum, runs, replicates, random)
        moves = Steps(space, replicates)
    else:
        assert optimum is not None
        starts = PoolStarts(space, criterion, optimum, runs, replicates, random)
        moves = Replacements(space.rows(starts.ids), replicates)

    def value(state: np.ndarray) -> float:
        reading = criterion.read(Moments.of(moves.rows(state), np.full(runs, 1 / runs)), t)
        return -np.inf if reading.singular else float(reading.value)

    states = sorted(starts.informed(), key=value, reverse=True)
    width = runs * len(moves.vectors)
    # With so many runs that a few steps would use up the budget, rounding loses almost nothing.
    if value(states[0]) < ceiling and 10 * width <= _BUDGET:
        deepest = min(40 * runs + 50, 100 * space.q + 50) * starts.depth
        steps = int(max(20, min(_BUDGET / (8 * width), deepest)))
        restarts = int(np.clip(_BUDGET / (steps * width), 1, 24))
        first = states[: max(1, restarts // 2)]
        first += [starts.random() for _ in range(restarts - len(first))]
        batch = max(1, 2**16 // width)
        for low in range(0, restarts, batch):
            found = search(
                criterion, t, moves, np.stack(first[low : low + batch]), steps, ceiling, random
            )
            states = [max([states[0], *found], key=value)]
            if value(states[0]) >= ceiling:
                break
    ids = starts.ids[states[0]] if isinstance(starts, PoolStarts) else None
    return moves.rows(states[0]), ids
