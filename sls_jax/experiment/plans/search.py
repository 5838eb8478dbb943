"""Spend a budget on a plan: polish the informed starts, then anneal many random ones."""

import math
import os
import time
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from ...kernels.exchange import Moves, Schedule, Walk, anneal, keys_of
from .regions import Digits, Region
from .scores import Judge
from .starts import Starts


def _E(n, d):
    return float(os.environ.get(n, d))


# Work is counted in steps of one plan, each weighed by about the microseconds that it takes.
_MOST_WORK, _WORK_AT_ONCE, _COMPILED_FROM = _E("WORK", 6e6), 1e5, 4e4
# Two groups of plans run side by side. That is fixed, so that a seed means the same everywhere.
_GROUPS, _MOST_CHAINS = 2, int(_E("CHAINS", 16))
# The share of the steps that lose, at the start of the annealing and at its end.
_HOTTEST, _COLDEST = _E("HOT", 0.3), _E("COLD", 0.03)
_MOST_SCENARIOS, _MOST_STAGES, _LONGEST_STAGE, _TURNS = 8, 256, 512, 1021
# A score this near the ceiling meets it.
_MET = 1e-9


class Search:
    """`best` is the best plan so far. No plan has a score above the `ceiling`."""

    best: Digits

    def __init__(
        self,
        region: Region,
        judge: Judge,
        taken: Digits | None,
        ceiling: float,
        deadline: float,
        random: np.random.Generator,
    ) -> None:
        self.judge, self._ceiling, self._deadline, self._random = judge, ceiling, deadline, random
        self.score, self._others = -np.inf, list[Digits]()
        sizes, q = region.coordinates.sizes, len(judge.scenarios[0].objective.targets.high)
        shifts = _windows(region.shifts(random), len(sizes), random)
        self._moves = Moves(region.coordinates, np.zeros(1, int), shifts, None, np.zeros(0, int))
        if taken is not None:
            self._moves = self._moves._replace(hashes=random.integers(2**62, size=len(sizes)))
            self._moves = self._moves._replace(taken=keys_of(taken, self._moves))
        self._noise = random.gumbel(size=(_TURNS, shifts.shape[1]))
        self._bits = float(np.log2(sizes).sum())
        width = (q + 1) * (1 + bool(judge.criterion.degree))
        self._cost = min(len(judge.scenarios), _MOST_SCENARIOS) * (q + 1) * width
        self._cost = 0.5 + shifts.shape[1] / 32 + self._cost * (shifts.shape[1] + 16) / 7000

    @property
    def is_over(self) -> bool:
        is_late = time.monotonic() > self._deadline and self.score > -np.inf
        return is_late or self.score >= self._ceiling - _MET

    @property
    def finalists(self) -> list[Digits]:
        return [self.best, *self._others]

    def offer(self, plans: Digits) -> np.ndarray:
        """Their scores. The best is kept if it beats all before."""
        scores = self.judge.scores(plans)
        if scores.max() > self.score + _MET / 1000 or not hasattr(self, "best"):
            self.best, self.score = plans[scores.argmax()].copy(), float(scores.max())
        return scores

    def run(self, starts: Starts, plans: Iterable[Digits]) -> None:
        """With a deadline, rounds of growing length follow until it comes."""
        informed = []
        for plan in plans:
            informed.append((self.offer(plan[None])[0], plan))
            if self.is_over:
                return
        runs, windows = starts.runs, len(self._moves.shifts)
        cost = self._cost + (self._moves.hashes is not None) * runs / 100
        sweeps = np.clip(_E("SW", 1) * runs * self._bits, 12, _E("MAXSW", 200)) * math.sqrt(windows)
        chains = _MOST_CHAINS
        while (
            chains > 1
            and _GROUPS * chains * runs * cost * min(sweeps, _E("MINSW", 100)) > _MOST_WORK
        ):
            chains //= 2
        sweeps = min(sweeps, _MOST_WORK / (_GROUPS * chains * runs * cost))
        self._is_compiled = _GROUPS * chains * runs * cost * sweeps > _COMPILED_FROM
        informed.sort(key=lambda pair: -pair[0])
        count = _GROUPS * chains
        firsts = np.stack([informed[k % len(informed)][1] for k in range(count)])
        with ThreadPoolExecutor(_GROUPS) as self._threads:
            self._descend(firsts, min(sweeps, 10 * windows))
            while sweeps > 8 and not self.is_over:
                self._descend(self._walked(starts.drawn(count), sweeps, _HOTTEST), 10 * windows)
                if self._deadline == np.inf:
                    return
                sweeps *= 1.5
            while self._deadline < np.inf and not self.is_over:
                self._descend(self._walked(np.stack([self.best] * count), sweeps, _COLDEST), sweeps)

    def polish(self, plans: Digits) -> None:
        """A descent alone, with no compiling, which a deadline that has come does not stop."""
        self._is_compiled, self._deadline = False, np.inf
        self.offer(plans)
        steps = _MOST_WORK / 4 / (300 + 4 * len(plans) * self._cost)
        self._descend(plans, min(60 * len(self._moves.shifts), steps / plans.shape[1]))

    def _descend(self, plans: Digits, sweeps: float) -> None:
        plans = self._walked(plans, sweeps, 0.0)
        self._others = list(plans[np.argsort(-self.offer(plans), kind="stable")])

    def _walked(self, plans: Digits, sweeps: float, hottest: float) -> Digits:
        """The best that each plan became, as the share of losing steps fell from `hottest`."""
        (count, runs, _), windows = plans.shape, len(self._moves.shifts)
        length = min(runs, _LONGEST_STAGE)
        stages = max(1, round(sweeps * runs / length))
        losing = hottest * (_COLDEST / _HOTTEST) ** np.linspace(0, 1, stages)
        heat, places = np.full(count, hottest / runs**2), self._random.integers(_TURNS, size=count)
        digits, best, records = plans.astype(np.int32), plans.copy(), self.judge.scores(plans)
        done = idle = 0
        while done < stages and not self.is_over and idle * length < runs * windows:
            judge = self._worst_scenarios()
            chains, is_exact = judge.chains(digits, heat)
            many = int(np.clip(_WORK_AT_ONCE * _GROUPS / (count * length * self._cost), 1, 32))
            many = min(stages - done, many if is_exact else 1, many if hottest else 2 * windows)
            schedule = Schedule(
                done * length, many, length, np.resize(losing[done:], 32), self._noise, places
            )
            models = np.array([own.model for own in judge.scenarios])
            moves = self._moves._replace(models=models if self._has_models else models[:1])
            by_run = np.ascontiguousarray(digits.swapaxes(0, 1))
            keys = None if moves.hashes is None else keys_of(by_run, moves)
            walk = Walk(chains, by_run.copy(), keys, by_run, np.full(count, -np.inf))
            walk = self._annealed(walk, moves, schedule)
            is_still = not hottest and np.array_equal(walk.digits, by_run)
            digits, heat, found = (
                walk.digits.swapaxes(0, 1),
                walk.chains.heat,
                walk.best.swapaxes(0, 1),
            )
            scores = self.offer(found)
            best[scores >= records], records = found[scores >= records], np.maximum(scores, records)
            done, idle = done + many, (idle + many) * is_still
        return best

    @property
    def _has_models(self) -> bool:
        return self.judge.scenarios[-1].model > 0

    def _worst_scenarios(self) -> Judge:
        judge = self.judge
        if len(judge.scenarios) <= _MOST_SCENARIOS:
            return judge
        order = np.argsort(judge.each_score(self.best[None])[0], kind="stable")
        # The worst of the best plan, and a spread of the others, which may soon be the worst.
        spread = np.linspace(0, len(order) - 1, _MOST_SCENARIOS // 2).astype(int)
        chosen = list(dict.fromkeys([*spread.tolist(), *order.tolist()]))[:_MOST_SCENARIOS]
        return judge._replace(scenarios=[judge.scenarios[k] for k in chosen])

    def _annealed(self, walk: Walk, moves: Moves, schedule: Schedule) -> Walk:
        if not self._is_compiled:
            return anneal(walk, moves, schedule, False)
        import jax

        axes = Walk(0, 1, 1, 1, 0)  # type: ignore[arg-type]

        def group(number: int) -> Walk:
            def part(axis: int, arrays: object) -> object:
                return jax.tree.map(lambda x: np.split(x, _GROUPS, axis)[number], arrays)

            own = schedule._replace(places=np.split(schedule.places, _GROUPS)[number])
            return anneal(jax.tree.map(part, axes, walk), moves, own, True)

        def joined(axis: int, *parts: object) -> object:
            return jax.tree.map(lambda *x: np.concatenate(x, axis), *parts)

        return jax.tree.map(joined, axes, *self._threads.map(group, range(_GROUPS)))


def _windows(shifts: np.ndarray, factors: int, random: np.random.Generator) -> np.ndarray:
    """The shifts in windows of one size, each after the shift that changes nothing."""
    count = max(1, -(-len(shifts) // (95 if factors == 1 else 39)))
    size = -(-len(shifts) // count)
    windows = np.resize(random.permutation(shifts), (count, size, factors))
    return np.pad(windows, ((0, 0), (1, 0), (0, 0))).astype(np.int32)
