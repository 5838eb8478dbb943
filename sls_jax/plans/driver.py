"""The course of the search for a plan: choose a region, anneal in it, and finish the settings.

1. The space decides the *region*, which is the set of runs that a plan may use: a cube, a grid on a
   model's factors, or a list of candidates.
2. `PlanSearch` anneals a batch of plans in that region, from the starts that theory suggests.
3. If some factor is an interval, the best plans move from the grid to settable values: numbers
   with few enough digits for a person to set.
4. If the optimal design on intervals is singular, it is also rounded to whole runs, and that plan
   is taken if it is better.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Float

from ..certificates.evaluation import scenario_values
from ..formulas.formula import Formula
from ..problems.problem import Problem
from ..spaces.interface import design_moments
from ..spaces.model import Model
from .factor_axes import AxesRegion, SettableRegion, coarse_axes, merge_near_settings
from .reference import PlanReference
from .regions import CubeRegion, LevelIndices, PlanRuns, Region, candidate_region
from .result import design_of_runs
from .scoring import PlanScenario, PlanScorer
from .search import PlanSearch
from .starts import StartingPlans, efficient_rounding

# A constrained cube with at most so many objects and points is searched as a list of candidates.
_MAX_LISTED_CUBE_Q = 16
_MAX_LISTED_CUBE_POINTS = 200
# How many of the best plans on a grid go on to the settable values.
_PLANS_TO_REFINE = 8
# The relative gain that a rounded singular optimum must bring, to be preferred to the plan from the
# search or to a rounding with fewer digits.
_MIN_GAIN_FOR_DIGITS = 1e-4


class PlanRequest(NamedTuple):
    """What the search for a plan is asked to find.

    Attributes:
        problem: The scenarios, the criterion and any prior runs.
        runs: The number of new runs.
        replicates: Whether a run may repeat.
        deadline: The `time.monotonic()` at which to stop, or infinity.
        random: The source of all the search's random numbers.
        needs_nonsingular: Whether H must be nonsingular, even under a criterion that asks only for
            some parameters.
    """

    problem: Problem
    runs: int
    replicates: bool
    deadline: float
    random: np.random.Generator
    needs_nonsingular: bool = False


def find_best_runs(
    request: PlanRequest, reference: PlanReference
) -> tuple[PlanRuns, Float[np.ndarray, "models ts"]]:
    """The best runs that can be found, by the search or by rounding a singular optimum.

    Returns:
        The runs in random order, and their value in each scenario, which is minus infinity where
        they are singular.
    """
    problem = request.problem

    def values_of(runs: PlanRuns) -> np.ndarray:
        return scenario_values(problem, design_of_runs(problem.space, runs))

    best_runs = _search_for_runs(request, reference)
    best_values = values_of(best_runs)
    if best_values.min() == -np.inf:
        # The search took a singular plan to estimate the targets, and the accurate evaluation does
        # not. That happens in the far tail of a curve, where a gradient is nearly zero.
        best_runs = _search_for_runs(request._replace(needs_nonsingular=True), reference)
        best_values = values_of(best_runs)
    if problem.scenario_count > 1:
        return best_runs, best_values

    for rounded_runs in _rounded_singular_plans(request, reference):
        values = values_of(rounded_runs)
        # With a degree of 0, phi is a logarithm, so its differences are relative already.
        scale = abs(values.min()) if problem.criterion.degree else 1
        if values.min() - _MIN_GAIN_FOR_DIGITS * scale > best_values.min():
            best_runs = rounded_runs
            best_values = values
    return best_runs, best_values


def _search_for_runs(request: PlanRequest, reference: PlanReference) -> PlanRuns:
    """The best runs that the annealing finds, in random order."""
    space = request.problem.space
    random = request.random
    scenarios = _scenarios_of(request, reference)
    # The search scores a plan by the logarithm of its efficiency, and this bounds that score.
    upper_bound = np.inf
    if reference.values is not None:
        upper_bound = float(np.log(reference.efficiency_upper_bound))
    region = _choose_region(request, reference, scenarios[0])
    scorer = PlanScorer(region.coordinates, request.problem.criterion, scenarios)
    # On an interval a replicate has close neighbours, so it is moved aside only at the end.
    excluded_runs = None if space.is_continuous else _excluded_runs(region, request)
    search = PlanSearch(region, scorer, excluded_runs, upper_bound, request.deadline, random)
    starts = StartingPlans(
        region, request.runs, reference.design, reference.draw_from_optimum, excluded_runs, random
    )

    cube = space.store.lattice
    if cube is not None and space.needs_relaxation and reference.design is None:
        from .large_cubes import annealed_starts

        annealed = annealed_starts(
            cube, scenarios, request.runs, request.replicates, request.deadline, random
        )
        first_plans = (
            _without_needless_objects(request.problem, starts, points.astype(int))
            for points in annealed
        )
        # A weighing design is good for most criteria, and quicker to make than a single move.
        constructed = iter(()) if cube.constrained else starts.constructed_plans()
        least_value = partial(_least_value, request.problem, region)
        best_constructed = sorted(constructed, key=least_value)[-1:]
        # Single exchanges add to such a start only where runs are few, or scenarios several.
        if request.runs > 1.5 * space.q and len(scenarios) == 1 and request.deadline == np.inf:
            best = max([next(first_plans), *best_constructed], key=least_value)
            return region.runs_at(random.permutation(best))
        search.optimise(starts, chain(best_constructed, first_plans))
    else:
        search.optimise(starts, starts.informed_plans())

    settable = region.settable_region()
    if settable is None:
        return region.runs_at(random.permutation(search.best_plans[0]))
    plans = [
        settable.level_indices_from(region, plan) for plan in search.best_plans[:_PLANS_TO_REFINE]
    ]
    best_plan = _refine_on_settable_values(request, settable, scorer, upper_bound, plans)
    return settable.runs_at(random.permutation(best_plan))


def _without_needless_objects(
    problem: Problem, starts: StartingPlans, points: np.ndarray
) -> LevelIndices:
    """A plan of these points of a cube, less the objects that K leaves out if that is better.

    The moves of the search keep H regular, so they never drop such an object from all the runs.
    """
    plan = starts.complete(points)
    targets = problem.criterion.combinations(problem.space.basis)
    if targets is None or targets.any(1).all():
        return plan
    stripped = plan * targets.any(1)
    stripped = stripped[starts.region.contains(stripped)]
    if not len(stripped):
        return plan
    # The runs that are no longer allowed, such as empty ones, give way to repeats of the others.
    stripped = starts.complete(np.resize(stripped, plan.shape))
    return max(plan, stripped, key=partial(_least_value, problem, starts.region))


def _least_value(problem: Problem, region: Region, plan: LevelIndices) -> float:
    """The value of a plan in its worst scenario."""
    design = design_of_runs(problem.space, region.runs_at(plan))
    return float(scenario_values(problem, design).min())


def _scenarios_of(request: PlanRequest, reference: PlanReference) -> list[PlanScenario]:
    """The scenarios in which a plan is scored: each model in turn, at every t."""
    problem = request.problem
    reference_values = reference.values
    if reference_values is None:
        if problem.scenario_count > 1:
            raise ValueError(
                f"nothing bounds the optimum of {problem.space}, so efficiencies cannot be "
                "compared: give one t and one guess, or fewer levels."
            )
        # In a single scenario, any reference value of the right sign ranks the plans alike.
        reference_values = np.full((1, 1), -1.0 if problem.criterion.degree else 0.0)
    objectives = [problem.objective_on(model) for model in problem.spaces]
    if request.needs_nonsingular:
        objectives = [replace(objective, rank_deficient=np.False_) for objective in objectives]
    return [
        PlanScenario(
            model_index=model_index,
            objective=objectives[model_index],
            t=float(problem.ts[t_index]),
            reference_value=float(value),
            psi_bound=reference.psi_bound,
        )
        for (model_index, t_index), value in np.ndenumerate(reference_values)
    ]


def _choose_region(
    request: PlanRequest, reference: PlanReference, scenario: PlanScenario
) -> Region:
    """The region in which to search: a cube, the axes of a model's factors, or a list of points."""
    problem = request.problem
    space = problem.space
    cube = space.store.lattice
    if cube is not None:
        is_searched_as_list = (
            cube.constrained
            and space.q <= _MAX_LISTED_CUBE_Q
            and space.size <= _MAX_LISTED_CUBE_POINTS
        )
        if not is_searched_as_list:
            return CubeRegion(cube)

    if space.is_continuous or not space.is_listed:
        # Only a model has intervals or unlisted runs, and the spaces all have the same settings.
        models = cast("Sequence[Model]", problem.spaces)
        return AxesRegion(models, coarse_axes(models, reference.design))

    prior_count = 0 if problem.prior_runs is None else problem.prior_runs.given.length
    min_candidates = 0 if request.replicates else request.runs + prior_count
    optimum = reference.design
    psi = None
    if optimum is not None:
        psi = scenario.objective.evaluate(design_moments(space, optimum), scenario.t).psi
    return candidate_region(problem.spaces, optimum, psi, min_candidates, request.random)


def _excluded_runs(region: Region, request: PlanRequest) -> LevelIndices | None:
    """The prior runs that new ones may not repeat, or None if runs may repeat.

    With no replicates and no prior runs, the result is empty, which is not the same as None.
    """
    if request.replicates:
        return None
    if request.problem.prior_runs is None:
        return np.zeros((0, len(region.coordinates.sizes)), int)
    prior = request.problem.prior_runs.given
    level_indices = region.level_indices_of(prior)
    nearest = region.runs_at(level_indices)
    # A prior run may lie outside the region, and then it excludes nothing.
    if prior.settings is None:
        is_close = np.isclose(nearest.points, np.asarray(prior.points), 1e-9, 0)
    else:
        is_close = np.isclose(np.asarray(nearest.settings), np.asarray(prior.settings), 1e-9, 0)
    is_in_region = is_close.reshape(len(level_indices), -1).all(1)
    return np.unique(level_indices[is_in_region], axis=0)


def _refine_on_settable_values(
    request: PlanRequest,
    region: SettableRegion,
    scorer: PlanScorer,
    upper_bound: float,
    plans: Sequence[LevelIndices],
) -> LevelIndices:
    """The best of these plans, once their runs have moved to the best values that can be set."""
    random = request.random
    scorer = scorer._replace(coordinates=region.coordinates)
    search = PlanSearch(region, scorer, None, upper_bound, request.deadline, random)
    search.polish(np.stack(plans))
    best_plan = search.best_plans[0]
    excluded_runs = _excluded_runs(region, request)
    if excluded_runs is None:
        return merge_near_settings(scorer, best_plan, region.interval_columns)

    starts = StartingPlans(region, request.runs, None, None, excluded_runs, random)
    search = PlanSearch(region, scorer, excluded_runs, upper_bound, request.deadline, random)
    without_replicates = starts.complete(region.separate_replicates(best_plan, excluded_runs))
    search.polish(without_replicates[None])
    return search.best_plans[0]


def _rounded_singular_plans(request: PlanRequest, reference: PlanReference) -> Iterator[PlanRuns]:
    """Roundings of an optimum on intervals that has fewer points than parameters.

    Such a plan estimates its target only at exact settings, which the search may not have. The
    settings have 4 significant digits in the first plan, and one more in each that follows.
    """
    space = request.problem.space
    optimum = reference.design
    if space.formula is None or not (space.is_continuous and request.replicates and optimum):
        return
    is_heavy = optimum.weights > 1e-4
    if not 0 < is_heavy.sum() < space.q:
        return
    support = np.reshape(np.asarray(optimum.settings), (optimum.length, -1))[is_heavy]
    weights = optimum.weights[is_heavy]
    counts = efficient_rounding(weights / weights.sum(), request.runs)
    settings = request.random.permutation(support.repeat(counts, axis=0))
    for digits in range(4, 11):
        rounded = _round_settings(settings, space.formula, digits)
        design = space.design_at(rounded, np.ones(len(rounded)))
        yield PlanRuns(np.array(design.points), design.settings)


def _round_settings(
    settings: Float[np.ndarray, "runs factors"], formula: Formula, digits: int
) -> Float[np.ndarray, "runs factors"]:
    """The settings to so many significant digits. One at an end or at a level stays as it is."""
    rounded = np.array(
        [[float(f"{value:.{digits}g}") for value in run] for run in settings.tolist()]
    )
    for column, factor in enumerate(formula.factors):
        is_fixed = np.isin(settings[:, column], factor.codes)
        inside = rounded[:, column].clip(factor.codes.min(), factor.codes.max())
        rounded[:, column] = np.where(is_fixed, settings[:, column], inside)
    return rounded
