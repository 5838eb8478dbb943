"""The search for a good plan, by simulated annealing of a batch of plans.

`PlanSearch` decides how much to anneal, and keeps the best plan. `PlanAnnealer` carries out one
annealing, with the steps of `kernels.exchange`. From the smallest unit of work to the largest:

- A *step* offers one run of each plan for exchange. A *move* is a change to that run, given as a
  shift of its factors' levels. The moves are dealt into *windows*, and a step tries one window.
- A *sweep*, in the sense of annealing, is a step for every run. A *stage* is the steps at one
  downhill rate (see below): a sweep, or a part of one if the runs are many.
- A *stretch* is one call of `anneal`, the *kernel*, after which the plans are scored afresh.
- A *round* is an annealing from random plans, and then a descent. If the runs are very many, it
  starts from the best plan and only descends.

A plan's *score* is the logarithm of its least efficiency (see `scoring`), and is maximised. The
temperature adapts at every step to the *downhill rate*: the fraction of steps that should lower the
score. A *descent* is the usual name for annealing at the temperature 0, so despite its name it
takes only exchanges that raise the score. For criteria other than D and total variances, the kernel
finds the gain of an exchange from a *surrogate*, which matches phi only near the plan. The best
plans of a descent then *climb*: they take the exchanges that are best by phi itself.

*Work* is steps times plans times the cost of a step, so it is about microseconds of compiled code.
Unless there is a time limit, the effort is set by work and not by the clock, so that a seed gives
the same plan every time. The constants were tuned on `bench/plans.py`.
"""

import math
import time
from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import cycle

import numpy as np
from jaxtyping import Int

from ..base.hardware import WorkerPool, float64_for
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

# Two halves of the batch are annealed side by side. The number is fixed, so that a seed means the
# same on every machine.
THREAD_COUNT = 2

# The most work in a *full round*, the longest without a time limit. It takes a few seconds.
_MAX_WORK = 8e6
# The work and the steps that NumPy does in a moment, so that compiling does not pay.
_QUICK_WORK = 8e4
_QUICK_STEPS = 1200
_SECONDS_TO_COMPILE = 2
_MAX_PLANS = 32
_MIN_SWEEPS = 24
_MAX_SWEEPS = 300
# The batch is made smaller until the work allows each plan this many sweeps.
_ENOUGH_SWEEPS = 100
# The sweeps that a descent may take, for each window of moves.
_DESCENT_SWEEPS = 6
# How many plans of a descent go on by the true criterion, and for how many exchanges.
_PLANS_TO_CLIMB = 4
_MAX_CLIMBING_EXCHANGES = 10
# The downhill rates at which rounds start, in turn. The first suits small plans, the second large.
_DOWNHILL_RATES = (0.2, 0.05)
# The same for a small plan under a surrogate, which overrates every loss.
_SURROGATE_DOWNHILL_RATE = 0.5
# Scores that are this close count as equal, and a plan this near the upper bound ends the search.
_SCORE_TOLERANCE = 1e-9
# A gap to the upper bound that is too small to be worth compiling for.
_SMALL_GAP = 1e-4

# In the course of an annealing, the downhill rate falls to this fraction of where it began.
_FINAL_RATE_FRACTION = 0.3
_WORK_PER_STRETCH = 2e5
_MAX_STAGES_PER_STRETCH = 32
_MAX_STEPS_PER_STAGE = 512
# The most scenarios (pairs of a model and a t) that the kernel tracks in one stretch.
_MAX_TRACKED_SCENARIOS = 8
# The rows of random numbers through which the steps cycle. The number is prime.
_NOISE_ROWS = 1021
# The most moves in a window: among candidates, and among the levels of several factors.
_MAX_CANDIDATE_MOVES = 95
_MAX_FACTOR_MOVES = 39


class PlanSearch:
    """A search for the plan with the highest score, which remembers the best that it has seen.

    Args:
        region: The runs that a plan may use.
        scorer: What scores the plans.
        excluded_runs: None if runs may repeat. Otherwise a plan has distinct runs, none of these.
        upper_bound: A score that no plan exceeds. A plan that meets it ends the search.
        deadline: The `time.monotonic()` at which to stop, or infinity.
        random: The source of random numbers.

    Attributes:
        best_plans: The best plan, and then those that the last descent ended with, best first.
    """

    def __init__(
        self,
        region: Region,
        scorer: PlanScorer,
        excluded_runs: LevelIndices | None,
        upper_bound: float,
        deadline: float,
        random: np.random.Generator,
    ) -> None:
        self._scorer = scorer
        self._upper_bound = upper_bound
        self._deadline = deadline
        self._annealer = PlanAnnealer(region, scorer, excluded_runs, random)
        self._forbids_replicates = excluded_runs is not None
        self._bits_per_run = float(np.log2(region.coordinates.sizes).sum())
        self._best_score = -np.inf
        self.best_plans: list[LevelIndices] = []

    def optimise(self, starts: StartingPlans, informed_plans: Iterable[LevelIndices]) -> None:
        """Descend from the best of the informed plans, and then anneal in rounds.

        The informed plans come from a construction, or from rounding the optimal design. A short
        round is followed by a full one, unless many plans agree on the best, or the best is near
        the upper bound and a round is costly. With a deadline, ever longer ones follow until then.
        Without one, a start that is very near the upper bound may get only a brief descent.
        """
        scored_plans = []
        for plan in informed_plans:
            score = self._score_and_record(plan[None])[0]
            scored_plans.append((score, plan))
            if self._is_over:
                return
        scored_plans.sort(key=lambda pair: -pair[0])
        plan_count, steps = self._choose_effort(starts.runs)
        first_plans = np.stack([scored_plans[k % len(scored_plans)][1] for k in range(plan_count)])

        if self._gap < _SMALL_GAP and not self._is_quick(plan_count, steps):
            quick_steps = min(_QUICK_STEPS / 2, _QUICK_WORK / self._annealer.step_cost)
            self._descend(first_plans[:4], quick_steps, compiled=False)
            if not self._has_deadline:
                return
        compiled = self._should_compile(plan_count, steps / 4)
        self._descend(first_plans, self._descent_steps(starts.runs, steps), compiled)
        self._anneal_in_rounds(starts, plan_count, steps, compiled)

    def polish(self, plans: LevelIndices) -> None:
        """Descend from these plans without compiling. This ends the search, and has no deadline."""
        self._deadline = np.inf
        affordable_steps = 4 * _QUICK_WORK / (len(plans) * self._annealer.step_cost)
        self._descend(plans, min(2 * _QUICK_STEPS, affordable_steps), compiled=False)

    @property
    def _gap(self) -> float:
        """How far the best score lies below the upper bound."""
        return self._upper_bound - self._best_score

    @property
    def _has_deadline(self) -> bool:
        return self._deadline < np.inf

    @property
    def _is_over(self) -> bool:
        """Whether the upper bound is met, or the time is up and some plan is nonsingular."""
        is_late = time.monotonic() > self._deadline and self._best_score > -np.inf
        return is_late or self._gap <= _SCORE_TOLERANCE

    def _choose_effort(self, runs: int) -> tuple[int, float]:
        """How many plans to anneal, and for how many steps in a full round."""
        q = self._scorer.q
        step_cost = self._annealer.step_cost
        if self._forbids_replicates:
            # Each move must then be compared with every run of the plan.
            step_cost += runs / 100
        # Spare runs make a plan easier, so it needs fewer sweeps.
        wanted_sweeps = 1.5 * q * self._bits_per_run * min(1, 3 * q / runs)
        sweeps = np.clip(wanted_sweeps, _MIN_SWEEPS, _MAX_SWEEPS)
        sweeps *= math.sqrt(self._annealer.window_count)
        needed_sweeps = min(sweeps, _ENOUGH_SWEEPS)
        count = _MAX_PLANS
        while count > THREAD_COUNT and count * runs * step_cost * needed_sweeps > _MAX_WORK:
            count //= 2
        return count, min(sweeps * runs, _MAX_WORK / (count * step_cost))

    def _descent_steps(self, runs: int, full_steps: float) -> float:
        """The most steps of a descent, if a full round has `full_steps`."""
        return min(full_steps / 4, _DESCENT_SWEEPS * runs * self._annealer.window_count)

    def _should_compile(self, plan_count: int, steps: float) -> bool:
        has_time = self._deadline - time.monotonic() > _SECONDS_TO_COMPILE
        return has_time and not self._is_quick(plan_count, steps)

    def _is_quick(self, plan_count: int, steps: float) -> bool:
        """Whether NumPy takes so many steps of so many plans in a moment."""
        work = plan_count * steps * self._annealer.step_cost
        return steps <= _QUICK_STEPS and work <= _QUICK_WORK

    def _anneal_in_rounds(
        self, starts: StartingPlans, plan_count: int, full_steps: float, compiled: bool
    ) -> None:
        """Anneal for a quarter of `full_steps`, then for all, and with a deadline for ever more."""
        annealer = self._annealer
        descent_steps = self._descent_steps(starts.runs, full_steps)
        is_costly = plan_count * full_steps * annealer.step_cost > _MAX_WORK / 2
        # If a round has only a few steps for each run, random starts would never catch up.
        starts_afresh = full_steps > 10 * starts.runs
        downhill_rates = cycle(_DOWNHILL_RATES)
        steps = full_steps / 4
        while not self._is_over and (steps <= full_steps or self._has_deadline):
            compiled = compiled or self._should_compile(plan_count, steps)
            if starts_afresh:
                plans = starts.random_plans(plan_count)
                is_small_under_surrogate = not (compiled or annealer.is_exact)
                rate = (
                    _SURROGATE_DOWNHILL_RATE if is_small_under_surrogate else next(downhill_rates)
                )
            else:
                plans = np.stack([self.best_plans[0]] * plan_count)
                rate = 0.0
            plans = self._anneal(plans, steps, rate, compiled)
            scores = self._descend(plans, descent_steps, compiled)

            fraction_at_best = np.mean(scores >= self._best_score - _SCORE_TOLERANCE)
            plans_agree = annealer.is_exact and fraction_at_best >= 1 / 3
            is_near_enough = is_costly and self._gap < 10 * _SMALL_GAP
            if not self._has_deadline and (plans_agree or is_near_enough):
                return
            steps *= 4 if steps < full_steps else 1.5

    def _score_and_record(self, plans: LevelIndices) -> np.ndarray:
        """The scores of these plans. The best of them is recorded if it beats all before."""
        scores = self._scorer.scores(plans)
        if not self.best_plans or scores.max() > self._best_score + _SCORE_TOLERANCE / 1000:
            self.best_plans[:1] = [plans[scores.argmax()].copy()]
            self._best_score = float(scores.max())
        return scores

    def _anneal(
        self, plans: LevelIndices, steps: float, downhill_rate: float, compiled: bool
    ) -> LevelIndices:
        """Anneal the plans, and return the best that each became under the true criterion."""
        best = plans.copy()
        best_scores = self._score_and_record(plans)
        if self._is_over:
            return best
        for latest in self._annealer.anneal_in_stretches(plans, steps, downhill_rate, compiled):
            scores = self._score_and_record(latest)
            is_better = scores >= best_scores
            best[is_better] = latest[is_better]
            best_scores = np.maximum(scores, best_scores)
            if self._is_over:
                break
        return best

    def _descend(self, plans: LevelIndices, steps: float, compiled: bool) -> np.ndarray:
        """Improve the plans by exchanges that gain, and return the scores that they reach."""
        plans = self._anneal(plans, steps, 0.0, compiled)
        scores = self._score_and_record(plans)
        self.best_plans[1:] = plans[np.argsort(-scores, kind="stable")]
        if not self._annealer.is_exact:
            distinct_by_score = np.unique(-scores.round(9), return_index=True)[1]
            for index in distinct_by_score[:_PLANS_TO_CLIMB]:
                self._climb(plans[index], scores[index])
        return scores

    def _climb(self, plan: LevelIndices, score: float) -> None:
        """Improve a plan by the true criterion, since a surrogate may miss small gains."""
        if self._is_over:
            return
        q = self._scorer.q
        max_neighbours = int(_QUICK_WORK / (q * (q + len(plan))))
        for _ in range(_MAX_CLIMBING_EXCHANGES):
            neighbours = self._annealer.neighbours(plan, max_neighbours)
            if not len(neighbours):
                return
            scores = self._score_and_record(neighbours)
            if scores.max() <= score + _SCORE_TOLERANCE:
                return
            plan = neighbours[scores.argmax()]
            score = scores.max()


class PlanAnnealer:
    """Anneals batches of plans in one region, in NumPy or in compiled JAX.

    Args:
        region: The runs that a plan may use.
        scorer: What scores the plans.
        excluded_runs: None if runs may repeat. Otherwise a plan has distinct runs, none of these.
        random: The source of random numbers.

    Attributes:
        window_count: The number of windows of moves.
        step_cost: About the microseconds that one compiled step of one plan takes.
        is_exact: Whether the last stretch used the criterion itself, and not a surrogate.
    """

    def __init__(
        self,
        region: Region,
        scorer: PlanScorer,
        excluded_runs: LevelIndices | None,
        random: np.random.Generator,
    ) -> None:
        self._scorer = scorer
        self._random = random
        factor_count = len(region.coordinates.sizes)
        windows = _deal_into_windows(region.neighbour_shifts(random), factor_count, random)
        moves = ExchangeMoves(region.coordinates, FIRST_MODEL, windows, None, np.zeros(0, int))
        if excluded_runs is not None:
            moves = moves._replace(hashes=random.integers(2**62, size=factor_count))
            moves = moves._replace(excluded_keys=run_keys_of(excluded_runs, moves))
        self._moves = moves
        self.window_count, width, _ = windows.shape
        self.is_exact = True
        self._noise = random.gumbel(size=(_NOISE_ROWS, width))
        # The size of the matrix that the kernel updates for each plan: a root of H^-1, and for a
        # variance (a degree above 0) its targets too.
        matrix_entries = (scorer.q + 1) ** 2
        if scorer.criterion.degree:
            matrix_entries *= 2
        scenario_count = min(len(scorer.scenarios), _MAX_TRACKED_SCENARIOS)
        self.step_cost = 0.5 + scenario_count * (width / 32 + matrix_entries * (width + 16) / 7000)

    def anneal_in_stretches(
        self, plans: LevelIndices, steps: float, downhill_rate: float, compiled: bool
    ) -> Iterator[LevelIndices]:
        """Anneal the plans, and after each stretch yield the best that each plan was in it.

        Args:
            plans: The plans to start from.
            steps: About how many steps to take.
            downhill_rate: The fraction of steps that should lower the score at first. With 0 this
                is a descent, which ends early once every move has been tried in vain.
            compiled: Whether JAX takes the steps.
        """
        plan_count, runs, _ = plans.shape
        stage_length = max(1, int(min(runs, steps, _MAX_STEPS_PER_STAGE)))
        stage_count = max(1, round(steps / stage_length))
        rates = downhill_rate * _FINAL_RATE_FRACTION ** np.linspace(0, 1, stage_count)
        temperatures = np.full(plan_count, downhill_rate / runs**2)
        noise_offsets = self._random.integers(_NOISE_ROWS, size=(plan_count,))
        # The kernel holds plans in the shape (runs, plans, factors).
        current = np.ascontiguousarray(plans.swapaxes(0, 1), np.int32)
        is_descent = not downhill_rate
        max_stages = self._stages_per_stretch(plan_count * stage_length, is_descent, compiled)

        stages_done = 0
        idle_stages = 0
        while stages_done < stage_count and idle_stages * stage_length < runs * self.window_count:
            chains, moves, self.is_exact = self._prepare_stretch(
                current.swapaxes(0, 1), temperatures
            )
            if compiled:
                moves = moves._replace(coordinates=self._coordinates_on_device)
            # A surrogate holds only near the plans, so it is made afresh after every stage.
            stages = min(stage_count - stages_done, max_stages if self.is_exact else 1)
            schedule = AnnealingSchedule(
                first=stages_done * stage_length,
                stages=stages,
                length=stage_length,
                downhill_rates=np.resize(rates[stages_done:], _MAX_STAGES_PER_STRETCH),
                noise=self._noise,
                noise_offsets=noise_offsets,
            )
            state = _anneal_stretch(current, chains, moves, schedule, compiled)
            is_idle = is_descent and np.array_equal(state.level_indices, current)
            idle_stages = idle_stages + stages if is_idle else 0
            stages_done += stages
            current = np.asarray(state.level_indices)
            temperatures = np.asarray(state.chains.temperature)
            yield np.asarray(state.best).swapaxes(0, 1)

    def neighbours(self, plan: LevelIndices, max_count: int) -> LevelIndices:
        """Up to `max_count` of the plans that one exchange makes of this one, drawn at random."""
        moves = self._moves
        shifts = moves.shifts[:, 1:].reshape(-1, plan.shape[1])  # A window's first shift is zero.
        exchange_count = len(plan) * len(shifts)
        drawn = self._random.choice(exchange_count, min(max_count, exchange_count), replace=False)
        leaving, shift_indices = np.divmod(drawn, len(shifts))
        entering = (plan[leaving] + np.asarray(shifts[shift_indices])) % moves.coordinates.sizes
        allowed = np.array(moves.coordinates.rows(entering[None], moves.models)[1][0])
        if moves.hashes is not None:
            used_keys = np.append(run_keys_of(plan, moves), moves.excluded_keys)
            allowed &= ~np.isin(run_keys_of(entering, moves), used_keys)
        is_exchanged = np.arange(len(plan))[:, None] == leaving[allowed, None, None]
        return np.where(is_exchanged, entering[allowed, None], plan)

    @cached_property
    def _coordinates_on_device(self) -> RunEncoding:
        """The coordinates as JAX arrays, lest a table of candidates be copied for every stretch."""
        import jax

        with float64_for():
            return jax.device_put(self._moves.coordinates)

    def _stages_per_stretch(self, steps_in_batch: int, is_descent: bool, compiled: bool) -> int:
        """The most stages in a stretch, if one stage of all the plans has so many steps."""
        work = _WORK_PER_STRETCH if compiled else _WORK_PER_STRETCH / 8
        stages = int(np.clip(work / (steps_in_batch * self.step_cost), 1, _MAX_STAGES_PER_STRETCH))
        return min(stages, self.window_count) if is_descent else stages

    def _prepare_stretch(
        self, plans: LevelIndices, temperatures: np.ndarray
    ) -> tuple[AnnealingChains, ExchangeMoves, bool]:
        """What the kernel needs to anneal these plans.

        Returns:
            The chains in the scenarios to track, the moves with the models of those scenarios, and
            whether the chains use the criterion itself. A *chain* is one plan as it is annealed.
        """
        scorer = self._scorer
        if len(scorer.scenarios) > _MAX_TRACKED_SCENARIOS:
            # Those that are worst for some plan, and a spread of others that may soon be.
            scores = scorer.scenario_scores(plans[:4])
            worst_first = np.argsort(scores, axis=1, kind="stable").T.ravel().tolist()
            spread = np.linspace(0, scores.shape[1] - 1, _MAX_TRACKED_SCENARIOS // 2).astype(int)
            tracked = list(dict.fromkeys(spread.tolist() + worst_first))[:_MAX_TRACKED_SCENARIOS]
            scorer = scorer._replace(scenarios=[scorer.scenarios[index] for index in tracked])
        moves = self._moves
        has_several_models = self._scorer.scenarios[-1].model_index > 0
        if has_several_models:
            models = np.array([scenario.model_index for scenario in scorer.scenarios])
            moves = moves._replace(models=models)
        chains, is_exact = scorer.annealing_chains(plans, temperatures)
        return chains, moves, is_exact


def _anneal_stretch(
    level_indices: Int[np.ndarray, "runs plans factors"],
    chains: AnnealingChains,
    moves: ExchangeMoves,
    schedule: AnnealingSchedule,
    compiled: bool,
) -> AnnealingState:
    """The state of these plans after one stretch. `level_indices` is left as it is."""
    state = AnnealingState(
        chains=chains,
        level_indices=level_indices.copy(),
        keys=None if moves.hashes is None else run_keys_of(level_indices, moves),
        best=level_indices,
        best_score=np.full(level_indices.shape[1], -np.inf),
    )
    if compiled:
        return _anneal_on_threads(state, moves, schedule)
    return anneal(state, moves, schedule)


def _anneal_on_threads(
    state: AnnealingState, moves: ExchangeMoves, schedule: AnnealingSchedule
) -> AnnealingState:
    """The compiled `anneal`, with an equal part of the plans on each thread."""
    from jax import tree

    # For each field of the state, the axis that runs over the plans.
    plan_axes = AnnealingState(0, 1, 1, 1, 0)  # type: ignore[arg-type]

    def anneal_part(thread: int) -> AnnealingState:
        def part_of(axis: int, arrays: object) -> object:
            return tree.map(lambda array: np.split(array, THREAD_COUNT, axis)[thread], arrays)

        offsets = np.split(schedule.noise_offsets, THREAD_COUNT)[thread]
        part = tree.map(part_of, plan_axes, state)
        return anneal(part, moves, schedule._replace(noise_offsets=offsets), compiled=True)

    def join(axis: int, *parts: object) -> object:
        return tree.map(lambda *arrays: np.concatenate(arrays, axis), *parts)

    with WorkerPool(THREAD_COUNT) as threads:
        return tree.map(join, plan_axes, *threads.map(anneal_part, range(THREAD_COUNT)))


def _deal_into_windows(
    shifts: Int[np.ndarray, "moves factors"], factor_count: int, random: np.random.Generator
) -> Int[np.ndarray, "windows width factors"]:
    """The shifts in random windows of one size, each led by the shift that changes nothing."""
    max_moves = _MAX_CANDIDATE_MOVES if factor_count == 1 else _MAX_FACTOR_MOVES
    window_count = max(1, math.ceil(len(shifts) / max_moves))
    moves_per_window = math.ceil(len(shifts) / window_count)
    windows = np.resize(random.permutation(shifts), (window_count, moves_per_window, factor_count))
    return np.pad(windows, ((0, 0), (1, 0), (0, 0))).astype(np.int32)
