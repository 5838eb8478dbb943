"""Lead the annealing of a batch of plans, in stretches between which the true criterion is read."""

import math
import time
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from itertools import cycle

import numpy as np

from ..kernels.exchange import (
    AnnealingChains,
    AnnealingSchedule,
    AnnealingState,
    ExchangeMoves,
    RunEncoding,
    anneal,
    run_keys_of,
)
from .regions import FIRST_MODEL, LevelIndices, Region
from .scoring import PlanScorer
from .starts import StartingPlans

# Two groups of plans run side by side. That is fixed, so that a seed means the same everywhere.
THREAD_COUNT = 2
# The share of the steps that lose ends at this part of where it began.
_COOLING = 0.3
_WORK_AT_ONCE, _MOST_STAGES, _LONGEST_STAGE = 2e5, 32, 512
_MOST_SCENARIOS, _TURNS = 8, 1021
# The most moves that one step tries: among candidates, and among the levels of several factors.
_WIDEST_POOL, _WIDEST = 95, 39


class PlanAnnealer:
    """`cost` is about the microseconds that one compiled step of one plan takes."""

    def __init__(
        self,
        region: Region,
        judge: PlanScorer,
        taken: LevelIndices | None,
        random: np.random.Generator,
    ) -> None:
        self._judge, self._random, factors = judge, random, len(region.coordinates.sizes)
        shifts = _windows(region.neighbour_shifts(random), factors, random)
        self._moves = ExchangeMoves(region.coordinates, FIRST_MODEL, shifts, None, np.zeros(0, int))
        if taken is not None:
            self._moves = self._moves._replace(hashes=random.integers(2**62, size=factors))
            self._moves = self._moves._replace(excluded_keys=run_keys_of(taken, self._moves))
        self.window_count, width, _ = shifts.shape
        # Whether the steps priced the criterion itself, the last time that any were taken.
        self.is_exact = True
        self._noise = random.gumbel(size=(_TURNS, width))
        entries = (judge.q + 1) ** 2 * (1 + bool(judge.criterion.degree))
        scenarios = min(len(judge.scenarios), _MOST_SCENARIOS)
        self.step_cost = 0.5 + scenarios * (width / 32 + entries * (width + 16) / 7000)

    def anneal_in_stretches(
        self, plans: LevelIndices, steps: float, losing: float, compiled: bool
    ) -> Iterator[LevelIndices]:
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
        most = np.clip(work / (count * length * self.step_cost), 1, _MOST_STAGES)
        most = most if losing else min(most, self.window_count)
        while done < len(shares) and idle * length < runs * self.window_count:
            chains, moves, self.is_exact = self._chains(digits.swapaxes(0, 1), heat)
            moves = moves._replace(coordinates=self._on_device) if compiled else moves
            stages = min(len(shares) - done, int(most) if self.is_exact else 1)
            own = np.resize(shares[done:], _MOST_STAGES)
            schedule = AnnealingSchedule(done * length, stages, length, own, self._noise, places)
            keys = None if moves.hashes is None else run_keys_of(digits, moves)
            walk = AnnealingState(chains, digits.copy(), keys, digits, np.full(count, -np.inf))
            walk = _on_threads(walk, moves, schedule) if compiled else anneal(walk, moves, schedule)
            is_still = not losing and np.array_equal(walk.digits, digits)
            digits, heat = np.asarray(walk.digits), np.asarray(walk.chains.temperature)
            done, idle = done + stages, (idle + stages) * is_still
            yield np.asarray(walk.best).swapaxes(0, 1)

    def neighbours(self, plan: LevelIndices, most: int) -> LevelIndices:
        """Up to `most` of the plans that one exchange makes of this one."""
        moves = self._moves
        shifts = moves.shifts[:, 1:].reshape(-1, plan.shape[1])
        total = len(plan) * len(shifts)
        runs, own = np.divmod(self._random.choice(total, min(most, total), False), len(shifts))
        new = (plan[runs] + np.asarray(shifts[own])) % moves.coordinates.sizes
        allowed = np.array(moves.coordinates.rows(new[None], moves.models)[1][0])
        if moves.hashes is not None:
            allowed &= ~np.isin(
                run_keys_of(new, moves), np.append(run_keys_of(plan, moves), moves.excluded_keys)
            )
        is_changed = np.arange(len(plan))[:, None] == runs[allowed, None, None]
        return np.where(is_changed, new[allowed, None], plan)

    @cached_property
    def _on_device(self) -> RunEncoding:
        """A table of candidates would otherwise be copied for every stretch."""
        import jax

        with jax.enable_x64(True):
            return jax.device_put(self._moves.coordinates)

    def _chains(
        self, plans: LevelIndices, heat: np.ndarray
    ) -> tuple[AnnealingChains, ExchangeMoves, bool]:
        judge, moves = self._judge, self._moves
        if len(judge.scenarios) > _MOST_SCENARIOS:
            # Those that are worst for some plan, and a spread of others that may soon be.
            scores = judge.scenario_scores(plans[:4])
            ranked = np.argsort(scores, axis=1, kind="stable").T.ravel().tolist()
            spread = np.linspace(0, scores.shape[1] - 1, _MOST_SCENARIOS // 2).astype(int).tolist()
            chosen = list(dict.fromkeys(spread + ranked))[:_MOST_SCENARIOS]
            judge = judge._replace(scenarios=[judge.scenarios[k] for k in chosen])
        if self._judge.scenarios[-1].model_index:
            moves = moves._replace(models=np.array([own.model_index for own in judge.scenarios]))
        chains, is_exact = judge.annealing_chains(plans, heat)
        return chains, moves, is_exact


def _on_threads(
    walk: AnnealingState, moves: ExchangeMoves, schedule: AnnealingSchedule
) -> AnnealingState:
    from jax import tree

    axes = AnnealingState(0, 1, 1, 1, 0)  # type: ignore[arg-type]

    def group(number: int) -> AnnealingState:
        def part(axis: int, arrays: object) -> object:
            return tree.map(lambda x: np.split(x, THREAD_COUNT, axis)[number], arrays)

        own = schedule._replace(
            noise_offsets=np.split(schedule.noise_offsets, THREAD_COUNT)[number]
        )
        return anneal(tree.map(part, axes, walk), moves, own, compiled=True)

    def joined(axis: int, *parts: object) -> object:
        return tree.map(lambda *arrays: np.concatenate(arrays, axis), *parts)

    with ThreadPoolExecutor(THREAD_COUNT) as threads:
        return tree.map(joined, axes, *threads.map(group, range(THREAD_COUNT)))


def _windows(shifts: np.ndarray, factors: int, random: np.random.Generator) -> np.ndarray:
    """The shifts in windows of one size, each after the shift that changes nothing."""
    count = max(1, -(-len(shifts) // (_WIDEST_POOL if factors == 1 else _WIDEST)))
    windows = np.resize(random.permutation(shifts), (count, -(-len(shifts) // count), factors))
    return np.pad(windows, ((0, 0), (1, 0), (0, 0))).astype(np.int32)


# Work is steps times plans times their cost: a few seconds of it, and what NumPy does in a moment.
_MOST_WORK, _QUICK_WORK, _QUICK_STEPS = 8e6, 8e4, 1200
_MOST_PLANS, _MOST_SWEEPS, _ENOUGH_SWEEPS = 32, 300, 100
_SECONDS_TO_COMPILE = 2
# The sweeps that a descent may take, for each window of moves.
_DESCENT = 6
# How many plans of a descent go on by the true criterion, and for how many exchanges.
_CLIMBED, _CLIMBS = 4, 10
# The share of the steps that lose as a round starts. Small plans like the first, large the second.
_LOSING = (0.2, 0.05)
# The same for a small plan under a stand-in criterion, which overrates every loss.
_ROUGH = 0.5
# Gaps to the ceiling: one that meets it, and one that is worth no compiling.
_MET, _NEARLY_MET = 1e-9, 1e-4


class PlanSearch:
    """No plan has a score above the `ceiling`."""

    def __init__(
        self,
        region: Region,
        judge: PlanScorer,
        taken: LevelIndices | None,
        ceiling: float,
        deadline: float,
        random: np.random.Generator,
    ) -> None:
        self._judge, self._ceiling, self._deadline = judge, ceiling, deadline
        self._walker, self._is_distinct = (
            PlanAnnealer(region, judge, taken, random),
            taken is not None,
        )
        self._bits, self._score = float(np.log2(region.coordinates.sizes).sum()), -np.inf
        # The best plan, and then those that the last descent ended with.
        self.best_plans: list[LevelIndices] = []

    def optimise(self, starts: StartingPlans, informed: Iterable[LevelIndices]) -> None:
        """A short round of annealing, and a long one unless many plans agree on the best.

        With a deadline, ever longer ones follow until it comes.
        """
        ranked = []
        for plan in informed:
            ranked.append((self._offer(plan[None])[0], plan))
            if self._is_over:
                return
        ranked.sort(key=lambda pair: -pair[0])
        count, steps = self._effort(starts.runs)
        firsts = np.stack([ranked[k % len(ranked)][1] for k in range(count)])
        is_open = self._deadline < np.inf
        if self._gap < _NEARLY_MET and not self._is_quick(count, steps):
            self._descend(
                firsts[:4], min(_QUICK_STEPS / 2, _QUICK_WORK / self._walker.step_cost), False
            )
            if not is_open:
                return
        compiled = self._should_compile(count, steps / 4)
        descent = min(steps / 4, _DESCENT * starts.runs * self._walker.window_count)
        self._descend(firsts, descent, compiled)
        # With so many runs that each is seldom met, random starts would never catch up.
        is_deep, length = steps > 10 * starts.runs, steps / 4
        losing = cycle(_LOSING if is_deep else [0.0])
        while not self._is_over and (length <= steps or is_open):
            compiled = compiled or self._should_compile(count, length)
            plans = (
                starts.random_plans(count) if is_deep else np.stack([self.best_plans[0]] * count)
            )
            is_rough = is_deep and not (compiled or self._walker.is_exact)
            plans = self._walk(plans, length, _ROUGH if is_rough else next(losing), compiled)
            scores = self._descend(plans, descent, compiled)
            is_agreed = self._walker.is_exact and np.mean(scores >= self._score - _MET) >= 1 / 3
            is_costly = count * steps * self._walker.step_cost > _MOST_WORK / 2
            if not is_open and (is_agreed or (is_costly and self._gap < 10 * _NEARLY_MET)):
                return
            length *= 4 if length < steps else 1.5

    def polish(self, plans: LevelIndices) -> None:
        """A descent alone, with no compiling, which a deadline that has come does not stop."""
        self._deadline, work = np.inf, 4 * _QUICK_WORK / (len(plans) * self._walker.step_cost)
        self._descend(plans, min(2 * _QUICK_STEPS, work), False)

    @property
    def _gap(self) -> float:
        return self._ceiling - self._score

    @property
    def _is_over(self) -> bool:
        is_late = time.monotonic() > self._deadline and self._score > -np.inf
        return is_late or self._gap <= _MET

    def _effort(self, runs: int) -> tuple[int, float]:
        """How many plans to anneal, and for how many steps. Spare runs make a plan easier."""
        q, count = self._judge.q, _MOST_PLANS
        cost = self._walker.step_cost + self._is_distinct * runs / 100
        sweeps = np.clip(1.5 * q * self._bits * min(1, 3 * q / runs), 24, _MOST_SWEEPS)
        sweeps *= math.sqrt(self._walker.window_count)
        while (
            count > THREAD_COUNT and count * runs * cost * min(sweeps, _ENOUGH_SWEEPS) > _MOST_WORK
        ):
            count //= 2
        return count, min(sweeps * runs, _MOST_WORK / (count * cost))

    def _should_compile(self, count: int, steps: float) -> bool:
        has_time = self._deadline - time.monotonic() > _SECONDS_TO_COMPILE
        return has_time and not self._is_quick(count, steps)

    def _is_quick(self, count: int, steps: float) -> bool:
        return steps <= _QUICK_STEPS and count * steps * self._walker.step_cost <= _QUICK_WORK

    def _offer(self, plans: LevelIndices) -> np.ndarray:
        """Their scores. The best is kept if it beats all before."""
        scores = self._judge.scores(plans)
        if not self.best_plans or scores.max() > self._score + _MET / 1000:
            self.best_plans[:1], self._score = [plans[scores.argmax()].copy()], float(scores.max())
        return scores

    def _descend(self, plans: LevelIndices, steps: float, compiled: bool) -> np.ndarray:
        plans = self._walk(plans, steps, 0.0, compiled)
        scores = self._offer(plans)
        self.best_plans[1:] = plans[np.argsort(-scores, kind="stable")]
        if not self._walker.is_exact:
            distinct = np.unique(-scores.round(9), return_index=True)[1]
            for place in distinct[:_CLIMBED]:
                self._climb(plans[place], scores[place])
        return scores

    def _climb(self, plan: LevelIndices, score: float) -> None:
        """By the true criterion, whose small gains a stand-in may take for losses."""
        most = int(_QUICK_WORK / (self._judge.q * (self._judge.q + len(plan))))
        for _ in range(_CLIMBS * (not self._is_over)):
            near = self._walker.neighbours(plan, most)
            if not len(near) or (scores := self._offer(near)).max() <= score + _MET:
                return
            plan, score = near[scores.argmax()], scores.max()

    def _walk(
        self, plans: LevelIndices, steps: float, losing: float, compiled: bool
    ) -> LevelIndices:
        """The best that each plan became."""
        best, records = plans.copy(), self._offer(plans)
        for found in (
            ()
            if self._is_over
            else self._walker.anneal_in_stretches(plans, steps, losing, compiled)
        ):
            is_better = (scores := self._offer(found)) >= records
            best[is_better], records = found[is_better], np.maximum(scores, records)
            if self._is_over:
                break
        return best
