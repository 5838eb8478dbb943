"""What a plan is measured against: each scenario's optimum, or an upper bound on it.

A *scenario* is one model at one t. Its optimum usually comes from a solver. An upper bound takes
its place where the space is too large to solve, and theory supplies the optimum where it can do so
sooner. docs/plans.md has a table of the cases.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..certificates.evaluation import relative_rounding_error
from ..certificates.factorial.interface import FactorialBound
from ..certificates.factorial.upper_bound import factorial_upper_bound
from ..designs.design import Design, Labels
from ..formulas.grids import MAX_GRID_POINTS
from ..kernels.cube.lattice import Lattice
from ..problems.problem import Aggregate, Problem
from ..solvers.api import warn_of_failure
from ..solvers.certifiers import is_solved_by_symmetry, without_prior_runs
from ..solvers.job import Job
from ..solvers.options import Options
from ..solvers.reference import half_of_time_until, reference_optima
from ..solvers.route import route
from ..solvers.solutions import failure_message
from ..spaces.interface import design_moments
from ..spaces.model import Model

# The most parameters for which a plan is sought by exchanges of one run at a time.
MAX_EXCHANGE_Q = 300
# A space with up to this many points is solved at once. On a larger one, theory is tried first.
_MAX_POINTS_TO_SOLVE_AT_ONCE = 2000
# On a plain cube with more points than this, the optimum after prior runs is not solved for.
_MAX_POINTS_TO_AUGMENT = 2**22
# An upper bound within this relative gap of a value that is reached counts as the optimum.
_TIGHT_GAP = 1e-7


class PlanReference(NamedTuple):
    """Upper bounds on the value in each scenario, and what a search can use of the optimum.

    Attributes:
        values: The upper bounds, or None if nothing bounds the optimum.
        is_lower_bound: Whether an efficiency against `values` is only a lower bound. Otherwise
            they lie within a solver's tolerance of the optima.
        design: The optimal design, or with several scenarios the maximin one, if it is known.
        draw_from_optimum: A function that draws so many runs from an optimal or nearly optimal
            design, if one is known.
        efficiency_upper_bound: No plan has a least efficiency above this.
        psi_bound: The mean of psi under the optimal design. It scales the score of a custom
            criterion, and is otherwise unused and may be left at 1.
    """

    values: Float[np.ndarray, "models ts"] | None
    is_lower_bound: bool = False
    design: Design | None = None
    draw_from_optimum: Callable[[int, np.random.Generator], Design] | None = None
    efficiency_upper_bound: float = 1.0
    psi_bound: float = 1.0

    def efficiencies(
        self, values: Float[np.ndarray, "models ts"], problem: Problem
    ) -> Float[np.ndarray, "models ts"] | None:
        """The efficiencies of a plan with these values, or None if they are not known.

        They are not known for a custom criterion, or if nothing bounds the optimum. Nor are they if
        the reference came from a search that may have missed the optimum, and then a warning says
        so.
        """
        criterion = problem.criterion
        if self.values is None or not criterion.has_efficiency:
            return None
        q = problem.space.q
        # The plan's values, and an optimum from a formula, are rounded to float64.
        magnitudes = np.abs(self.values) + (0 if criterion.degree else q)
        upper_bounds = self.values + 2 * relative_rounding_error(q) * magnitudes
        # An upper bound above zero says nothing about a variance, and would give a negative ratio.
        efficiencies = np.maximum(criterion.efficiency(values, upper_bounds, q), 0)
        cause = next(filter(None, (model.unresolved_reason for model in problem.spaces)), None)
        if cause is None and efficiencies.max() > 1:
            cause = "it is better than the best design that a search of the region found"
        if cause is None:
            return efficiencies
        warnings.warn(f"the efficiency of this plan is not known, since {cause}.", stacklevel=3)
        return None


def reference_for_plan(
    problem: Problem, deadline: float, needs_maximin_design: bool = True
) -> PlanReference:
    """What a plan for this problem is measured against.

    That is `reference_optima`, unless theory gives a bound sooner, or the space is too large.

    Args:
        problem: The scenarios, whose spaces need not be listed.
        deadline: The `time.monotonic()` by which the plan must be found.
        needs_maximin_design: Whether an optimal design is wanted too, to guide a search. With
            several scenarios, that is the maximin design.
    """
    known = _known_reference(problem, deadline, needs_maximin_design)
    if known is not None:
        return known
    if not needs_maximin_design:
        model_indices = range(len(problem.spaces))
        return PlanReference(np.array([_upper_bounds(problem, index) for index in model_indices]))
    if problem.scenario_count == 1:
        return _reference_of_one_scenario(problem, deadline)
    return _reference_with_maximin_design(problem, deadline)


def _known_reference(
    problem: Problem, deadline: float, needs_maximin_design: bool
) -> PlanReference | None:
    """A reference from theory or a cheaper problem, or None if this problem must be solved."""
    space = problem.space
    if space.store.lattice is not None:
        return _reference_on_cube(problem, space.store.lattice, deadline, needs_maximin_design)
    if space.size <= _MAX_POINTS_TO_SOLVE_AT_ONCE:
        return None
    products = [model for model in problem.spaces if isinstance(model, Model) and model.is_product]
    # One to three intervals are soon searched, so they are left to the solver.
    if products and not 1 <= len(products[0].formula.interval_columns) <= 3:
        reference = _reference_on_products(problem, products)
        is_tight = reference.values is not None and not reference.is_lower_bound
        if is_tight or space.size > MAX_GRID_POINTS:
            return reference
    if len(problem.spaces) == 1 and space.is_listed and not space.is_continuous:
        return _reference_from_equal_masses(problem)
    return None


def _reference_on_cube(
    problem: Problem, cube: Lattice, deadline: float, needs_maximin_design: bool
) -> PlanReference | None:
    """The reference on a cube that is too large to solve for a plan, or else None.

    A large plain cube with prior runs has its optimum without them as a bound. A cube too large to
    scan has the bound of a relaxation. Neither is needed where symmetry gives the optimum.
    """
    space = problem.space
    is_large = not cube.constrained and cube.extent > _MAX_POINTS_TO_AUGMENT
    free = without_prior_runs(problem) if is_large else None
    if free is not None and is_solved_by_symmetry(problem):
        free = None
    if free is not None and (not space.needs_relaxation or is_solved_by_symmetry(free)):
        reference = reference_for_plan(free, deadline, needs_maximin_design)
        if space.needs_relaxation and reference.values is not None:
            values = np.minimum(reference.values, reference_optima(problem).upper_bounds)
            # A lower reference raises the efficiencies, so the old bound on them is void.
            reference = reference._replace(values=values, efficiency_upper_bound=1.0)
        return reference._replace(is_lower_bound=True)
    if space.needs_relaxation and not _is_guided_by_optimum(problem):
        optima = reference_optima(problem)
        warn_of_failure(failure_message(optima.solutions))
        return PlanReference(optima.upper_bounds, is_lower_bound=not optima.solutions)
    return None


def _is_guided_by_optimum(problem: Problem) -> bool:
    """Whether a plan on a cube too large to scan is to start from the optimal design.

    Otherwise it starts from the moves of the search, which are quicker. But the optimum has
    constructions under D, A and I on a plain cube, and that of a subset is often singular, which
    those moves cannot reach.
    """
    space = problem.space
    criterion = problem.criterion
    is_subset = not criterion.degree and criterion.allows_singular
    if not (is_subset or (space.is_symmetric and criterion.is_symmetric)):
        return False
    return space.q <= MAX_EXCHANGE_Q and is_solved_by_symmetry(problem)


def _reference_on_products(problem: Problem, models: Sequence[Model]) -> PlanReference:
    """Upper bounds for linear models on a full product of factors, which list no runs.

    The reference has no values if some model is not of a form that `factorial_upper_bound` serves.
    """
    factorial_bounds: list[FactorialBound] = []
    for model in models:
        objective = problem.objective_on(model)
        for t in problem.ts.tolist():
            factorial_bound = factorial_upper_bound(model, objective, t)
            if factorial_bound is None:
                return PlanReference(None)
            factorial_bounds.append(factorial_bound)
    values, psi_bounds, max_psis = np.array(
        [(result.value, result.bound, result.max_psi) for result in factorial_bounds]
    ).T
    upper_bounds = values + max_psis - psi_bounds
    degree = problem.criterion.degree
    if degree:  # The efficiency is at least bound / max psi, which gives a sharper, negative bound.
        upper_bounds = values * (psi_bounds / max_psis) ** degree

    def draw_from_optimum(count: int, random: np.random.Generator) -> Design:
        settings = factorial_bounds[0].design.draws(count, random)
        return models[-1].design_at(settings, np.ones(count))

    return PlanReference(
        upper_bounds.reshape(len(models), -1),
        is_lower_bound=bool((max_psis / psi_bounds).max() > 1 + _TIGHT_GAP),
        draw_from_optimum=draw_from_optimum,
        psi_bound=psi_bounds[0],
    )


def _reference_from_equal_masses(problem: Problem) -> PlanReference | None:
    """The values of the design with equal masses on all points, if it is optimal at every t.

    On a factorial it often is, and a solver would be slow to find that out.
    """
    store = problem.space.store
    objective = problem.objective_on(problem.space)
    upper_bounds = []
    for t in problem.ts.tolist():
        evaluation = objective.evaluate(store.uniform_moments, t)
        if evaluation.singular:
            return None
        gap = store.scan(evaluation.psi).values[0] - evaluation.bound
        if not gap < _TIGHT_GAP**1.5 * evaluation.bound:
            return None
        upper_bounds.append(evaluation.value + abs(gap))
    return PlanReference(np.array([upper_bounds]), psi_bound=float(evaluation.bound))


def _upper_bounds(problem: Problem, model_index: int) -> Float[np.ndarray, "ts"]:
    """An upper bound on the optimum of one of the models, at each t."""
    optima = reference_optima(replace(problem, spaces=(problem.spaces[model_index],)))
    warn_of_failure(failure_message(optima.solutions))
    return np.asarray(optima.upper_bounds[0])


def _reference_of_one_scenario(problem: Problem, deadline: float) -> PlanReference:
    """The optimum of a single scenario, with its design."""
    optima = reference_optima(problem, deadline=deadline)
    (solution,) = optima.solutions
    reference = _reference_with_design(solution.design, optima.upper_bounds)
    reference = reference._replace(is_lower_bound=not solution.converged)
    if problem.criterion.has_efficiency:
        return reference
    moments = design_moments(problem.space, solution.design)
    evaluation = problem.objective_on(problem.space).evaluate(moments, solution.t)
    return reference._replace(psi_bound=float(evaluation.bound))


def _reference_with_maximin_design(problem: Problem, deadline: float) -> PlanReference:
    """The optimum of each scenario, with the maximin design, which no plan can beat."""
    options = Options(time_limit=half_of_time_until(deadline))
    maximin_route = route(replace(problem, aggregate=Aggregate("maximin")), options)
    (solution,) = Job(maximin_route).solve()
    assert maximin_route.reference is not None  # Every robust route has one.
    optima = maximin_route.reference()
    accuracy = problem.criterion.efficiency(
        optima.lower_bounds, optima.upper_bounds, problem.space.q
    )
    return _reference_with_design(solution.design, optima.upper_bounds)._replace(
        is_lower_bound=bool(accuracy.min() < 1 - 1e-5),
        efficiency_upper_bound=min(1.0, solution.value + solution.gap),
    )


def _reference_with_design(design: Design, values: np.ndarray) -> PlanReference:
    """The reference with these values, whose search is guided by this optimal design."""
    return PlanReference(values, design=design, draw_from_optimum=partial(_draw_runs, design))


def _draw_runs(design: Design, count: int, random: np.random.Generator) -> Design:
    """Independent draws from a design, as a design with a point for each."""
    if on_orbits := design.on_orbits:
        return Design(on_orbits.draws(count, random), np.ones(count))
    drawn = random.choice(design.length, count, p=design.weights)
    settings = None if design.settings is None else design.settings[drawn]
    return Design(design.points[drawn], np.ones(count)).with_labels(Labels(None, settings))
