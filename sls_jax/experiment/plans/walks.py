"""Lead the annealing of a batch of plans, in stretches between which the true criterion is read."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property

import numpy as np

from ...kernels.exchange import Chains, Coordinates, Moves, Schedule, Walk, anneal, keys_of
from .regions import FIRST_MODEL, Digits, Region
from .scores import Judge

# Two groups of plans run side by side. That is fixed, so that a seed means the same everywhere.
GROUPS = 2
# The share of the steps that lose ends at this part of where it began.
_COOLING = 0.3
_WORK_AT_ONCE, _MOST_STAGES, _LONGEST_STAGE = 2e5, 32, 512
_MOST_SCENARIOS, _TURNS = 8, 1021
# The most moves that one step tries: among candidates, and among the levels of several factors.
_WIDEST_POOL, _WIDEST = 95, 39


class Walker:
    """`cost` is about the microseconds that one compiled step of one plan takes."""

    def __init__(
        self, region: Region, judge: Judge, taken: Digits | None, random: np.random.Generator
    ) -> None:
        self._judge, self._random, factors = judge, random, len(region.coordinates.sizes)
        shifts = _windows(region.shifts(random), factors, random)
        self._moves = Moves(region.coordinates, FIRST_MODEL, shifts, None, np.zeros(0, int))
        if taken is not None:
            self._moves = self._moves._replace(hashes=random.integers(2**62, size=factors))
            self._moves = self._moves._replace(taken=keys_of(taken, self._moves))
        self.windows, width, _ = shifts.shape
        # Whether the steps priced the criterion itself, the last time that any were taken.
        self.is_exact = True
        self._noise = random.gumbel(size=(_TURNS, width))
        entries = (judge.q + 1) ** 2 * (1 + bool(judge.criterion.degree))
        scenarios = min(len(judge.scenarios), _MOST_SCENARIOS)
        self.cost = 0.5 + scenarios * (width / 32 + entries * (width + 16) / 7000)

    def stretches(
        self, plans: Digits, steps: float, losing: float, compiled: bool
    ) -> Iterator[Digits]:
        """The best that each plan was in each stretch. If no step is to lose, it is a descent."""
        (count, runs, _), done, idle = plans.shape, 0, 0
        length = max(1, int(min(runs, steps, _LONGEST_STAGE)))
        shares = losing * _COOLING ** np.linspace(0, 1, max(1, round(steps / length)))
        heat, places = (
            np.full(count, losing / runs**2),
            self._random.integers(_TURNS, size=(count,)),
        )
        digits = np.ascontiguousarray(plans.swapaxes(0, 1), np.int32)
        work = _WORK_AT_ONCE if compiled else _WORK_AT_ONCE / 8
        most = np.clip(work / (count * length * self.cost), 1, _MOST_STAGES)
        most = most if losing else min(most, self.windows)
        while done < len(shares) and idle * length < runs * self.windows:
            chains, moves, self.is_exact = self._chains(digits.swapaxes(0, 1), heat)
            moves = moves._replace(coordinates=self._on_device) if compiled else moves
            stages = min(len(shares) - done, int(most) if self.is_exact else 1)
            own = np.resize(shares[done:], _MOST_STAGES)
            schedule = Schedule(done * length, stages, length, own, self._noise, places)
            keys = None if moves.hashes is None else keys_of(digits, moves)
            walk = Walk(chains, digits.copy(), keys, digits, np.full(count, -np.inf))
            walk = _on_threads(walk, moves, schedule) if compiled else anneal(walk, moves, schedule)
            is_still = not losing and np.array_equal(walk.digits, digits)
            digits, heat = np.asarray(walk.digits), np.asarray(walk.chains.heat)
            done, idle = done + stages, (idle + stages) * is_still
            yield np.asarray(walk.best).swapaxes(0, 1)

    def neighbours(self, plan: Digits, most: int) -> Digits:
        """Up to `most` of the plans that one exchange makes of this one."""
        moves = self._moves
        shifts = moves.shifts[:, 1:].reshape(-1, plan.shape[1])
        total = len(plan) * len(shifts)
        runs, own = np.divmod(self._random.choice(total, min(most, total), False), len(shifts))
        new = (plan[runs] + np.asarray(shifts[own])) % moves.coordinates.sizes
        allowed = np.array(moves.coordinates.rows(new[None], moves.models)[1][0])
        if moves.hashes is not None:
            allowed &= ~np.isin(keys_of(new, moves), np.append(keys_of(plan, moves), moves.taken))
        is_changed = np.arange(len(plan))[:, None] == runs[allowed, None, None]
        return np.where(is_changed, new[allowed, None], plan)

    @cached_property
    def _on_device(self) -> Coordinates:
        """A table of candidates would otherwise be copied for every stretch."""
        import jax

        with jax.enable_x64(True):
            return jax.device_put(self._moves.coordinates)

    def _chains(self, plans: Digits, heat: np.ndarray) -> tuple[Chains, Moves, bool]:
        judge, moves = self._judge, self._moves
        if len(judge.scenarios) > _MOST_SCENARIOS:
            # Those that are worst for some plan, and a spread of others that may soon be.
            scores = judge.each_score(plans[:4])
            ranked = np.argsort(scores, axis=1, kind="stable").T.ravel().tolist()
            spread = np.linspace(0, scores.shape[1] - 1, _MOST_SCENARIOS // 2).astype(int).tolist()
            chosen = list(dict.fromkeys(spread + ranked))[:_MOST_SCENARIOS]
            judge = judge._replace(scenarios=[judge.scenarios[k] for k in chosen])
        if self._judge.scenarios[-1].model:
            moves = moves._replace(models=np.array([own.model for own in judge.scenarios]))
        chains, is_exact = judge.chains(plans, heat)
        return chains, moves, is_exact


def _on_threads(walk: Walk, moves: Moves, schedule: Schedule) -> Walk:
    from jax import tree

    axes = Walk(0, 1, 1, 1, 0)  # type: ignore[arg-type]

    def group(number: int) -> Walk:
        def part(axis: int, arrays: object) -> object:
            return tree.map(lambda x: np.split(x, GROUPS, axis)[number], arrays)

        own = schedule._replace(places=np.split(schedule.places, GROUPS)[number])
        return anneal(tree.map(part, axes, walk), moves, own, compiled=True)

    def joined(axis: int, *parts: object) -> object:
        return tree.map(lambda *arrays: np.concatenate(arrays, axis), *parts)

    with ThreadPoolExecutor(GROUPS) as threads:
        return tree.map(joined, axes, *threads.map(group, range(GROUPS)))


def _windows(shifts: np.ndarray, factors: int, random: np.random.Generator) -> np.ndarray:
    """The shifts in windows of one size, each after the shift that changes nothing."""
    count = max(1, -(-len(shifts) // (_WIDEST_POOL if factors == 1 else _WIDEST)))
    windows = np.resize(random.permutation(shifts), (count, -(-len(shifts) // count), factors))
    return np.pad(windows, ((0, 0), (1, 0), (0, 0))).astype(np.int32)
