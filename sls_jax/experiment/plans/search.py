"""Spend a budget on a plan: descend from the informed starts, then anneal many random ones."""

import math
import time
from collections.abc import Iterable
from itertools import cycle

import numpy as np

from .regions import Digits, Region
from .scores import Judge
from .starts import Starts
from .walks import GROUPS, Walker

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


class Search:
    """No plan has a score above the `ceiling`."""

    def __init__(
        self,
        region: Region,
        judge: Judge,
        taken: Digits | None,
        ceiling: float,
        deadline: float,
        random: np.random.Generator,
    ) -> None:
        self._judge, self._ceiling, self._deadline = judge, ceiling, deadline
        self._walker, self._is_distinct = Walker(region, judge, taken, random), taken is not None
        self._bits, self._score = float(np.log2(region.coordinates.sizes).sum()), -np.inf
        # The best plan, and then those that the last descent ended with.
        self.finalists: list[Digits] = []

    def run(self, starts: Starts, informed: Iterable[Digits]) -> None:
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
            self._descend(firsts[:4], min(_QUICK_STEPS / 2, _QUICK_WORK / self._walker.cost), False)
            if not is_open:
                return
        compiled = self._should_compile(count, steps / 4)
        descent = min(steps / 4, _DESCENT * starts.runs * self._walker.windows)
        self._descend(firsts, descent, compiled)
        # With so many runs that each is seldom met, random starts would never catch up.
        is_deep, length = steps > 10 * starts.runs, steps / 4
        losing = cycle(_LOSING if is_deep else [0.0])
        while not self._is_over and (length <= steps or is_open):
            compiled = compiled or self._should_compile(count, length)
            plans = starts.drawn(count) if is_deep else np.stack([self.finalists[0]] * count)
            is_rough = is_deep and not (compiled or self._walker.is_exact)
            plans = self._walk(plans, length, _ROUGH if is_rough else next(losing), compiled)
            scores = self._descend(plans, descent, compiled)
            is_agreed = self._walker.is_exact and np.mean(scores >= self._score - _MET) >= 1 / 3
            is_costly = count * steps * self._walker.cost > _MOST_WORK / 2
            if not is_open and (is_agreed or (is_costly and self._gap < 10 * _NEARLY_MET)):
                return
            length *= 4 if length < steps else 1.5

    def polish(self, plans: Digits) -> None:
        """A descent alone, with no compiling, which a deadline that has come does not stop."""
        self._deadline, work = np.inf, 4 * _QUICK_WORK / (len(plans) * self._walker.cost)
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
        cost = self._walker.cost + self._is_distinct * runs / 100
        sweeps = np.clip(1.5 * q * self._bits * min(1, 3 * q / runs), 24, _MOST_SWEEPS)
        sweeps *= math.sqrt(self._walker.windows)
        while count > GROUPS and count * runs * cost * min(sweeps, _ENOUGH_SWEEPS) > _MOST_WORK:
            count //= 2
        return count, min(sweeps * runs, _MOST_WORK / (count * cost))

    def _should_compile(self, count: int, steps: float) -> bool:
        has_time = self._deadline - time.monotonic() > _SECONDS_TO_COMPILE
        return has_time and not self._is_quick(count, steps)

    def _is_quick(self, count: int, steps: float) -> bool:
        return steps <= _QUICK_STEPS and count * steps * self._walker.cost <= _QUICK_WORK

    def _offer(self, plans: Digits) -> np.ndarray:
        """Their scores. The best is kept if it beats all before."""
        scores = self._judge.scores(plans)
        if not self.finalists or scores.max() > self._score + _MET / 1000:
            self.finalists[:1], self._score = [plans[scores.argmax()].copy()], float(scores.max())
        return scores

    def _descend(self, plans: Digits, steps: float, compiled: bool) -> np.ndarray:
        plans = self._walk(plans, steps, 0.0, compiled)
        scores = self._offer(plans)
        self.finalists[1:] = plans[np.argsort(-scores, kind="stable")]
        if not self._walker.is_exact:
            distinct = np.unique(-scores.round(9), return_index=True)[1]
            for place in distinct[:_CLIMBED]:
                self._climb(plans[place], scores[place])
        return scores

    def _climb(self, plan: Digits, score: float) -> None:
        """By the true criterion, whose small gains a stand-in may take for losses."""
        most = int(_QUICK_WORK / (self._judge.q * (self._judge.q + len(plan))))
        for _ in range(_CLIMBS * (not self._is_over)):
            near = self._walker.neighbours(plan, most)
            if not len(near) or (scores := self._offer(near)).max() <= score + _MET:
                return
            plan, score = near[scores.argmax()], scores.max()

    def _walk(self, plans: Digits, steps: float, losing: float, compiled: bool) -> Digits:
        """The best that each plan became."""
        best, records = plans.copy(), self._offer(plans)
        for found in (
            () if self._is_over else self._walker.stretches(plans, steps, losing, compiled)
        ):
            is_better = (scores := self._offer(found)) >= records
            best[is_better], records = found[is_better], np.maximum(scores, records)
            if self._is_over:
                break
        return best
