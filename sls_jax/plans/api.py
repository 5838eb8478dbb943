"""Choose the region for a space, and lead the search through it."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..base import checks
from ..base.algebra import one_blas_thread
from ..certificates.evaluation import scenario_values
from ..criteria.interface import Criterion
from ..criteria.named import CriterionLike, checked_criterion
from ..designs.design import Design
from ..problems.prior_runs import PriorRunsLike, checked_done_and_share, checked_single_runs
from ..problems.problem import Aggregate, Problem
from ..spaces.interface import Space, design_moments
from ..spaces.model import Model
from ..spaces.stacked_models import checked_models
from .factor_axes import AxesRegion, SettableRegion, coarse_axes, merge_near_settings
from .reference import PlanReference, reference_for_plan
from .regions import CubeRegion, LevelIndices, PlanRuns, Region, candidate_region
from .result import Plan, design_of_runs
from .scoring import PlanScenario, PlanScorer
from .search import PlanSearch
from .starts import StartingPlans, efficient_rounding

# A constrained cube with so few points is searched as a list of them.
_FEW = 200
_FINALISTS = 8


class PlanRequest(NamedTuple):
    problem: Problem
    runs: int
    replicates: bool
    deadline: float
    random: np.random.Generator
    # Whether H must be regular, even under a criterion that asks only for some parameters.
    needs_nonsingular: bool = False


def search_for_runs(request: PlanRequest, optima: PlanReference) -> PlanRuns:
    """The best runs that the search finds, in random order."""
    first = request.problem.space
    random = request.random
    scenarios = _scenarios(request, optima)
    ceiling = np.inf if optima.values is None else float(np.log(optima.efficiency_upper_bound))
    region = _region(request, optima, scenarios[0])
    judge = PlanScorer(region.coordinates, request.problem.criterion, scenarios)
    # On an interval a replicate has close neighbours, so it is moved aside only at the end.
    taken = None if first.is_continuous else _taken(region, request)
    search = PlanSearch(region, judge, taken, ceiling, request.deadline, random)
    starts = StartingPlans(
        region, request.runs, optima.design, optima.draw_from_optimum, taken, random
    )
    lattice = first.store.lattice
    if lattice is not None and first.needs_relaxation:
        from .large_cubes import annealed_starts

        plans = annealed_starts(
            lattice, scenarios, request.runs, request.replicates, request.deadline, random
        )
        firsts = (starts.complete(points.astype(int)) for points in plans)
        # Single exchanges add to such a start only where runs are few, or scenarios several.
        if request.runs > 1.5 * first.q and not scenarios[1:] and request.deadline == np.inf:
            return region.runs_at(random.permutation(next(firsts)))
        search.optimise(starts, firsts)
    else:
        search.optimise(starts, starts.informed_plans())
    if (fine := region.settable_region()) is not None:
        finalists = [fine.level_indices_from(region, x) for x in search.best_plans[:_FINALISTS]]
        return _on_settable_values(request, fine, judge, ceiling, finalists)
    return region.runs_at(random.permutation(search.best_plans[0]))


def rounded_singular_plans(request: PlanRequest, optima: PlanReference) -> Iterator[PlanRuns]:
    """Roundings of an optimum on intervals that has fewer points than parameters.

    Such a plan estimates its target only at exact settings, which the search may not have.
    """
    first, optimum = request.problem.space, optima.design
    if first.formula is None or not (first.is_continuous and request.replicates and optimum):
        return
    is_heavy = optimum.weights > 1e-4
    if not 0 < is_heavy.sum() < first.q:
        return
    table = np.reshape(np.asarray(optimum.settings), (optimum.length, -1))[is_heavy]
    weights = optimum.weights[is_heavy]
    table = table.repeat(efficient_rounding(weights / weights.sum(), request.runs), axis=0)
    table = request.random.permutation(table)
    for digits in range(4, 11):
        rounded = np.array([[float(f"{x:.{digits}g}") for x in row] for row in table.tolist()])
        # A setting at an end or at a level stays as it is.
        for column, factor in enumerate(first.formula.factors):
            is_fixed = np.isin(table[:, column], factor.codes)
            inside = rounded[:, column].clip(factor.codes.min(), factor.codes.max())
            rounded[:, column] = np.where(is_fixed, table[:, column], inside)
        runs = first.design_at(rounded, np.ones(len(rounded)))
        yield PlanRuns(np.array(runs.points), runs.settings)


def _on_settable_values(
    request: PlanRequest,
    fine: SettableRegion,
    judge: PlanScorer,
    ceiling: float,
    plans: Sequence[LevelIndices],
) -> PlanRuns:
    """The best of these plans, once their runs have moved to the best values that can be set."""
    random = request.random
    judge = judge._replace(coordinates=fine.coordinates)
    search = PlanSearch(fine, judge, None, ceiling, request.deadline, random)
    search.polish(np.stack(plans))
    best = search.best_plans[0]
    if (taken := _taken(fine, request)) is None:
        return fine.runs_at(
            random.permutation(merge_near_settings(judge, best, fine.interval_columns))
        )
    starts = StartingPlans(fine, request.runs, None, None, taken, random)
    search = PlanSearch(fine, judge, taken, ceiling, request.deadline, random)
    search.polish(starts.complete(fine.separate_replicates(best, taken))[None])
    return fine.runs_at(random.permutation(search.best_plans[0]))


def _scenarios(request: PlanRequest, optima: PlanReference) -> list[PlanScenario]:
    problem = request.problem
    models = problem.spaces
    ts = problem.ts
    criterion = problem.criterion
    if (values := optima.values) is None:
        if len(models) * len(ts) > 1:
            raise ValueError(
                f"nothing bounds the optimum of {models[0]}, so efficiencies cannot be compared: "
                "give one t and one guess, or fewer levels."
            )
        values = np.full((1, 1), -float(bool(criterion.degree)))
    objectives = [problem.objective_on(model) for model in models]
    if request.needs_nonsingular:
        objectives = [replace(objective, rank_deficient=np.False_) for objective in objectives]
    return [
        PlanScenario(k, objectives[k], float(ts[j]), float(best), optima.psi_bound)
        for (k, j), best in np.ndenumerate(values)
    ]


def _region(request: PlanRequest, optima: PlanReference, scenario: PlanScenario) -> Region:
    """The region in which to search: a cube, the axes of a model's factors, or a list of points."""
    first = request.problem.space
    prior_runs = request.problem.prior_runs
    prior_count = 0 if prior_runs is None else prior_runs.given.length
    least = 0 if request.replicates else request.runs + prior_count
    if (lattice := first.store.lattice) is not None:
        is_few = lattice.constrained and first.q <= 16 and first.size <= _FEW
        if not is_few:
            return CubeRegion(lattice)
    if first.is_continuous or not first.is_listed:
        models = [model for model in request.problem.spaces if isinstance(model, Model)]
        return AxesRegion(models, coarse_axes(models, optima.design))
    if optima.design is None:
        return candidate_region(request.problem.spaces, None, None, least, request.random)
    psi = scenario.objective.evaluate(design_moments(first, optima.design), scenario.t).psi
    return candidate_region(request.problem.spaces, optima.design, psi, least, request.random)


def _taken(region: Region, request: PlanRequest) -> LevelIndices | None:
    """The runs already made that new ones may not repeat, or None if runs may repeat."""
    if request.replicates:
        return None
    if request.problem.prior_runs is None:
        return np.zeros((0, len(region.coordinates.sizes)), int)
    made = request.problem.prior_runs.given
    digits = region.level_indices_of(made)
    near = region.runs_at(digits)
    ours, theirs = (x.points if made.settings is None else x.settings for x in (near, made))
    is_same = np.isclose(np.asarray(ours), np.asarray(theirs), 1e-9, 0).reshape(len(digits), -1)
    return np.unique(digits[is_same.all(1)], axis=0)


MAX_RUNS = 100_000
MAX_Q = 300
_MOST_SCENARIOS = 1000
# The relative gain for which a setting gets further digits.
_WORTH_A_DIGIT = 1e-4


def plan(
    space: Space | Sequence[Space],
    runs: int,
    t: ArrayLike,
    criterion: CriterionLike = "D",
    *,
    replicates: bool = True,
    seed: int = 0,
    done: PriorRunsLike = None,
    time_limit: float | None = None,
) -> Plan:
    """The best plan of `runs` new runs that a seeded search finds.

    Args:
        space: One space, or a list of models on the same settings, one for each guess of theta.
        t: One value, or a list. With any list, the least efficiency is made as high as can be.
        replicates: Whether a run may repeat.
        done: Runs already made: a plan, a sheet from `load`, or a table with a run in each row.
        time_limit: Seconds to spend, unless a plan meets the optimum sooner.

    >>> from sls_jax import binary
    >>> plan(binary(7), 14, 0.5)
    Plan of 14 runs on binary(7): D-efficiency 100.00% at t = 0.5
    """
    limit = np.inf if time_limit is None else checks.positive_number(time_limit, "time_limit")
    deadline, ts = time.monotonic() + limit, checks.checked_t_grid(t)
    models = [model.unreduced_space for model in checked_models(space, False)]
    first, rule = models[0], checked_criterion(criterion)
    count = checks.whole_number(len(models) * len(ts), "the scenarios", most=_MOST_SCENARIOS)
    if count > 1 and not rule.has_efficiency:
        raise ValueError(
            "a custom criterion has no efficiency to compare: give one t and one model."
        )
    runs, made = _checked_runs(first, runs, replicates), checked_single_runs(first, done)
    _require_enough(first, rule, runs, made)
    prior_runs = None
    if made is not None:
        prior_runs = checked_done_and_share(first, made, made.length / (made.length + runs))
    aggregate = Aggregate("maximin") if count > 1 else None
    problem = Problem(tuple(models), ts, rule, aggregate, prior_runs)
    random = np.random.default_rng(checks.whole_number(seed, "seed", 0))
    with one_blas_thread():
        optima = reference_for_plan(problem, deadline)
        request = PlanRequest(problem, runs, bool(replicates), deadline, random)
        found = search_for_runs(request, optima)
        values = scenario_values(problem, design_of_runs(first, found))
        if values.min() == -np.inf:
            # In the far tail of a curve, a gradient that the search took for zero is not quite so.
            found = search_for_runs(request._replace(needs_nonsingular=True), optima)
            values = scenario_values(problem, design_of_runs(first, found))
        for other in rounded_singular_plans(request, optima) if count == 1 else ():
            rival = scenario_values(problem, design_of_runs(first, other))
            margin = _WORTH_A_DIGIT * (abs(rival.min()) if rule.degree else 1)
            if rival.min() - margin > values.min():
                found, values = other, rival
    if values.min() == -np.inf:
        cure = (
            ": add runs"
            if first.unresolved_reason is None
            else f", since {first.unresolved_reason}"
        )
        raise ValueError(f"no nonsingular plan of {runs} runs was found on {first}{cure}.")
    shares = optima.efficiencies(values, problem)
    return Plan(
        *found,
        t=float(ts[0]) if len(ts) == 1 else ts,
        value=float(values.min() if count == 1 or shares is None else shares.min()),
        efficiencies=shares,
        is_lower_bound=optima.is_lower_bound,
        problem=problem,
        done=made,
    )


def _checked_runs(space: Space, runs: int, replicates: bool) -> int:
    runs = checks.whole_number(runs, "runs", most=MAX_RUNS)
    if not space.needs_relaxation:
        checks.whole_number(space.q, "for a plan, q", most=MAX_Q)
    if not isinstance(replicates, bool | np.bool_):
        raise ValueError(f"replicates must be True or False, not {replicates!r}.")
    if not (replicates or space.needs_relaxation or space.is_continuous) and runs > space.size:
        raise ValueError(
            f"{runs} runs without replicates need as many points, and {space} has {space.size}: "
            "allow replicates, or ask for fewer runs."
        )
    return runs


def _require_enough(space: Space, criterion: Criterion, runs: int, made: Design | None) -> None:
    if made is None and runs < space.q:
        raise ValueError(
            f"{runs} runs cannot estimate {space.q} parameters: give at least q = {space.q}."
        )
    rank = space.q if made is None else np.linalg.matrix_rank(space.basis.rows(made.points).high)
    if runs < space.q - rank and not criterion.allows_singular:
        raise ValueError(
            f"the runs already made span {rank} of {space.q} dimensions, so {runs} more cannot "
            f"estimate every parameter: give at least {space.q - rank}."
        )
