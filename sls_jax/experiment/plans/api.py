"""`plan`: check the request, search from the best starts, and judge what is found."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from ...assessment.efficiency import efficiency
from ...assessment.optimum import best_values, has_only_ceiling
from ...base import checks
from ...base.algebra import EPSILON, one_blas_thread
from ...base.extras import Frame, frame_of
from ...base.labels import percent
from ...certificates.choice import must_relax
from ...certificates.values import values_of
from ...criteria.interface import Criterion, Objective
from ...criteria.moments import Moments
from ...criteria.named import CriterionLike, checked_criterion
from ...designs.design import Design, merge_repeats
from ...solvers.api import solve
from ...solvers.solutions import Solution
from ...spaces.classes import WeightClasses
from ...spaces.cube import Cube, binary
from ...spaces.interface import Space, checked_space, labels_of, objective_of
from .exchange import Moves, Replacements, Steps, search
from .intervals import settable, tidied
from .starts import CubeStarts, PoolStarts

MAX_RUNS = 100_000
MAX_Q = 300
# Exchanges priced in one search: a few seconds of work.
_BUDGET = 3e7


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """Runs in random order. `efficiency` is measured against the certified optimum at `t`.

    If `is_lower_bound`, it is measured against a ceiling above the optimum. A custom criterion
    has no efficiency.
    """

    points: Float[np.ndarray, "runs q"]
    settings: np.ndarray | None
    t: float
    criterion: str
    value: float
    efficiency: float | None
    space: Space
    rule: Criterion
    # The place of each run among the candidates, if the space lists them.
    ids: np.ndarray | None
    is_lower_bound: bool = False

    @property
    def names(self) -> tuple[str, ...]:
        return self.space.names

    @property
    def design(self) -> Design:
        """The plan as a measure, with its replicates merged."""
        keys = next(x for x in (self.ids, self.settings, self.points) if x is not None)
        _, first, counts = np.unique(keys, axis=0, return_index=True, return_counts=True)
        settings = None if self.settings is None else self.settings[first]
        return Design(self.points[first], counts).labelled(labels_of(self.space, settings))

    def columns(self) -> dict[str, Sequence[object]]:
        """What to set in each run."""
        runs = Design(self.points, np.ones(len(self.points)))
        return runs.labelled(labels_of(self.space, self.settings)).columns()

    def to_frame(self) -> Frame:
        """A pandas frame with a row for each run, in order."""
        return frame_of(self.columns())

    def efficiency_at(self, t: ArrayLike) -> np.ndarray:
        """How the plan holds up if the true t is another, or each of a grid."""
        return np.minimum(efficiency(self.design, self.space, t, self.rule), 1.0)

    def merit(self, digits: int) -> str:
        """How good it is, in a few words."""
        if self.efficiency is None:
            return f"value {self.value:.9g}"
        share = percent(self.efficiency, digits, self.is_lower_bound)
        return f"{self.criterion}-efficiency {'at least ' * self.is_lower_bound}{share}"

    def __repr__(self) -> str:
        runs = len(self.points)
        return f"Plan of {runs} runs on {self.space}: {self.merit(2)} at t = {self.t:g}"


def plan(
    space: Space,
    runs: int,
    t: float,
    criterion: CriterionLike = "D",
    *,
    replicates: bool = True,
    seed: int = 0,
) -> Plan:
    """The best plan of `runs` runs that a seeded search finds, from block designs and roundings.

    >>> from sls_jax import binary
    >>> plan(binary(7), 14, 0.5)
    Plan of 14 runs on binary(7): D-efficiency 100.00% at t = 0.5
    """
    space, t, criterion = checked_space(space), checks.t_value(t), checked_criterion(criterion)
    space = binary(space.q) if isinstance(space, WeightClasses) else space
    runs = _checked_runs(space, runs, replicates)
    random = np.random.default_rng(checks.whole_number(seed, "seed", 0))
    with one_blas_thread():
        pool, optimum = settable(space, t, criterion) if space.is_continuous else (space, None)
        rows, ids, best = _found(pool, criterion, t, runs, replicates, random)
        if optimum is not None and ids is not None and replicates:
            ids = tidied(pool, objective_of(pool, criterion), t, ids)
        points = rows + 0.0 if ids is None else pool.points_at(ids)
        listed = Design(*merge_repeats(points, np.ones(runs)))
        value = float(values_of(space, criterion, listed, np.array([t]))[0])
    if value == -np.inf:
        raise ValueError(f"no nonsingular plan of {runs} runs was found on {space}: add runs.")
    order = random.permutation(runs)
    ids = None if ids is None else ids[order]
    settings = None if ids is None else pool.settings_at(ids)
    ids, best = (ids, best) if optimum is None else (None, optimum)
    share = (
        min(1.0, float(criterion.efficiency(value, best, space.q))) if criterion.has_scale else None
    )
    return Plan(
        points[order],
        settings,
        t,
        criterion.name,
        value,
        share,
        space,
        criterion,
        ids,
        has_only_ceiling(space, criterion),
    )


def _checked_runs(space: Space, runs: int, replicates: bool) -> int:
    runs = checks.whole_number(runs, "runs", most=MAX_RUNS)
    if not must_relax(space):
        checks.whole_number(space.q, "for a plan, q", most=MAX_Q)
    if not isinstance(replicates, bool | np.bool_):
        raise ValueError(f"replicates must be True or False, not {replicates!r}.")
    if runs < space.q:
        raise ValueError(
            f"{runs} runs cannot estimate {space.q} parameters: give at least q = {space.q}."
        )
    if not replicates and not must_relax(space) and runs > space.size:
        raise ValueError(
            f"{runs} runs without replicates need as many points, and {space} has {space.size}: "
            "allow replicates, or ask for fewer runs."
        )
    return runs


def _found(
    space: Space,
    criterion: Criterion,
    t: float,
    runs: int,
    replicates: bool,
    random: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray | None, float]:
    """The rows of a plan, their ids if the space is stored, and the value to measure it against."""
    objective = objective_of(space, criterion)
    if isinstance(space, Cube) and must_relax(space):
        from .large import searched_plan

        best = float(best_values(space, np.array([t]), criterion)[0])
        return searched_plan(space.store, objective, t, runs, replicates, random), None, best
    # Example 1 settles the ternary cube, however large it is.
    settled = isinstance(space, Cube) and space.store.levels == 3 and criterion.is_symmetric
    optimum = None if settled else solve(space, t, criterion)
    balanced = Moments(np.zeros(space.q), np.eye(space.q))
    best = optimum.value if optimum else float(objective.read(balanced, t).value)
    return *_best_plan(space, objective, t, runs, replicates, optimum, best, random), best


def _best_plan(
    space: Space,
    objective: Objective,
    t: float,
    runs: int,
    replicates: bool,
    optimum: Solution | None,
    best: float,
    random: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray | None]:
    """The rows of the best plan, and their ids if the space is stored."""
    ceiling = best - EPSILON**0.5 * (abs(best) * objective.criterion.degree or 1)
    moves: Moves
    starts: CubeStarts | PoolStarts
    if isinstance(space, Cube):
        starts = CubeStarts(space.store, optimum, runs, replicates, random)
        moves = Steps(space.store, replicates)
    else:
        assert optimum is not None
        starts = PoolStarts(space, objective, optimum, runs, replicates, random)
        moves = Replacements(space.store.rows(starts.ids), replicates)

    def value(state: np.ndarray) -> float:
        reading = objective.read(Moments.of(moves.rows(state), np.full(runs, 1 / runs)), t)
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
                objective, t, moves, np.stack(first[low : low + batch]), steps, ceiling, random
            )
            states = [max([states[0], *found], key=value)]
            if value(states[0]) >= ceiling:
                break
    ids = starts.ids[states[0]] if isinstance(starts, PoolStarts) else None
    return moves.rows(states[0]), ids
