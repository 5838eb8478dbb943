"""What a plan is measured against: each scenario's optimum, or a ceiling where that is too far."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..certificates.evaluation import relative_rounding_error
from ..certificates.factorial import FactorialBound, factorial_upper_bound
from ..criteria.moments import Moments
from ..designs.design import Design, Labels
from ..designs.paper_measures import example_1
from ..formulas.grids import MAX_GRID_POINTS
from ..kernels.cube.lattice import Lattice
from ..problems.problem import Aggregate, Problem
from ..solvers.api import warn_of_failure
from ..solvers.job import Job
from ..solvers.options import Options
from ..solvers.reference import half_of_time_until, reference_optima
from ..solvers.route import route
from ..solvers.solutions import failure_message
from ..spaces.interface import design_moments
from ..spaces.model import Model

# Beyond these many points, a product's ceiling is tried first, and a second stage is not solved.
_QUICK_TO_SOLVE, _QUICK_TO_SCAN = 2000, 2**22
# A ceiling this near a value that is reached counts as the optimum.
_TIGHT = 1e-7


class PlanReference(NamedTuple):
    """Upper bounds on the value in each scenario, and what a search can use of the optimum.

    `values` are None if nothing bounds them. Unless `is_lower_bound`, they lie within a solver's
    tolerance of the optima. No plan has a least efficiency above `efficiency_upper_bound`. `psi_bound` is the bound at the
    optimum, which only a criterion without a scale needs.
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
        """The efficiencies of a plan with these values, or None if no bound can be trusted."""
        models = problem.spaces
        criterion = problem.criterion
        if self.values is None or not criterion.has_efficiency:
            return None
        q = models[0].q
        # The plan's values, and an optimum from a formula, are rounded to float64.
        sizes = np.abs(self.values) + (0 if criterion.degree else q)
        shares = criterion.efficiency(
            values, self.values + 2 * relative_rounding_error(q) * sizes, q
        )
        shares = np.maximum(shares, 0)  # A ceiling above zero says nothing about a variance.
        cause = next(filter(None, (model.unresolved_reason for model in models)), None)
        if cause is None and shares.max() > 1:
            cause = "it is better than the best design that a search of the region found"
        if cause is None:
            return shares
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
        needs_maximin_design: Whether the search is to be guided by an optimal design.
    """
    known = _known_reference(problem, deadline, needs_maximin_design)
    if known is not None:
        return known
    if not needs_maximin_design:
        return PlanReference(
            np.array([_upper_bounds(problem, k) for k in range(len(problem.spaces))])
        )
    if problem.scenario_count == 1:
        return _of_one_scenario(problem, deadline)
    return _of_maximin_design(problem, deadline)


def _known_reference(
    problem: Problem, deadline: float, needs_maximin_design: bool
) -> PlanReference | None:
    """A reference that needs no optimal design to be solved for, if there is one."""
    first = problem.space
    if first.store.lattice is not None:
        return _on_cube(problem, first.store.lattice, deadline, needs_maximin_design)
    if first.size <= _QUICK_TO_SOLVE:
        return None
    models = [space for space in problem.spaces if isinstance(space, Model) and space.is_product]
    # A few intervals are soon searched.
    if models and len(models[0].formula.interval_columns) not in range(1, 4):
        found = _of_products(problem, models)
        is_tight = found.values is not None and not found.is_lower_bound
        if is_tight or first.size > MAX_GRID_POINTS:
            return found
    if len(problem.spaces) == 1 and first.is_listed and not first.is_continuous:
        return _if_equal_masses_are_optimal(problem)
    return None


def _on_cube(
    problem: Problem, cube: Lattice, deadline: float, needs_maximin_design: bool
) -> PlanReference | None:
    """The reference on a cube, if it is a relaxation or follows from the paper."""
    space = problem.space
    if space.needs_relaxation:
        reference = reference_optima(problem)
        warn_of_failure(failure_message(reference.solutions))
        return PlanReference(reference.upper_bounds, is_lower_bound=not reference.solutions)
    if cube.levels == 3 and problem.has_symmetric_criterion:  # Example 1 settles it.
        balanced = Moments(np.zeros(space.q), np.eye(space.q))
        values = np.asarray(problem.objective_on(space).evaluate(balanced, problem.ts).value)
        return _reached_by(example_1(space.q), values[None])
    if problem.prior_runs is None or cube.constrained or cube.extent <= _QUICK_TO_SCAN:
        return None
    if not cube.contains(problem.prior_runs.design.support()[0]).all():
        return None
    # All the runs together are then a design on the cube, so its free optimum bounds them.
    free = reference_for_plan(replace(problem, prior_runs=None), deadline, needs_maximin_design)
    return free._replace(is_lower_bound=True)


def _if_equal_masses_are_optimal(problem: Problem) -> PlanReference | None:
    """Equal masses on all of a factorial are often optimal, and slow for a solver to find."""
    store = problem.space.store
    objective = problem.objective_on(problem.space)
    upper_bounds = []
    for t in problem.ts.tolist():
        evaluation = objective.evaluate(store.uniform_moments, t)
        if evaluation.singular:
            return None
        gap = store.scan(evaluation.psi).values[0] - evaluation.bound
        if not gap < _TIGHT**1.5 * evaluation.bound:
            return None
        upper_bounds.append(evaluation.value + abs(gap))
    return PlanReference(np.array([upper_bounds]), psi_bound=float(evaluation.bound))


def _upper_bounds(problem: Problem, number: int) -> Float[np.ndarray, "ts"]:
    """An upper bound on the optimum of one of the models, at each t."""
    reference = reference_optima(replace(problem, spaces=(problem.spaces[number],)))
    warn_of_failure(failure_message(reference.solutions))
    return np.asarray(reference.upper_bounds[0])


def _of_one_scenario(problem: Problem, deadline: float) -> PlanReference:
    """The optimum of a single scenario, with its design."""
    optima = reference_optima(problem, deadline=deadline)
    (solution,) = optima.solutions
    reference = _reached_by(solution.design, optima.upper_bounds)
    reference = reference._replace(is_lower_bound=not solution.converged)
    if problem.criterion.has_efficiency:
        return reference
    moments = design_moments(problem.space, solution.design)
    evaluation = problem.objective_on(problem.space).evaluate(moments, solution.t)
    return reference._replace(psi_bound=float(evaluation.bound))


def _of_maximin_design(problem: Problem, deadline: float) -> PlanReference:
    """The optimum of each scenario, with the maximin design, which no plan can beat."""
    options = Options(time_limit=half_of_time_until(deadline))
    chosen = route(replace(problem, aggregate=Aggregate("maximin")), options)
    (solution,) = Job(chosen).solve()
    optima = chosen.reference
    assert optima is not None  # A maximin problem needs them.
    accuracy = problem.criterion.efficiency(
        optima.lower_bounds, optima.upper_bounds, problem.space.q
    )
    return _reached_by(solution.design, optima.upper_bounds)._replace(
        is_lower_bound=bool(accuracy.min() < 1 - 1e-5),
        efficiency_upper_bound=min(1.0, solution.value + solution.gap),
    )


def _reached_by(design: Design, values: np.ndarray) -> PlanReference:
    return PlanReference(values, False, design, partial(_draws, design))


def _draws(design: Design, count: int, random: np.random.Generator) -> Design:
    if form := design.on_orbits:
        return Design(form.draws(count, random), np.ones(count))
    places = random.choice(design.length, count, p=design.weights)
    settings = None if design.settings is None else design.settings[places]
    return Design(design.points[places], np.ones(count)).with_labels(Labels(None, settings))


def _of_products(problem: Problem, models: Sequence[Model]) -> PlanReference:
    criterion = problem.criterion
    found: list[FactorialBound] = []
    for model in models:
        objective = problem.objective_on(model)
        for t in problem.ts.tolist():
            if (ceiling := factorial_upper_bound(model, objective, t)) is None:
                return PlanReference(None)
            found.append(ceiling)
    values, bounds, peaks = np.array([own[:3] for own in found]).T
    ceilings = values + peaks - bounds
    if criterion.degree:  # The sharper form of the same bound, which also stays below zero.
        ceilings = values * (bounds / peaks) ** criterion.degree

    def likely(count: int, random: np.random.Generator) -> Design:
        return model.design_at(found[0].design.draws(count, random), np.ones(count))

    is_bound = bool((peaks / bounds).max() > 1 + _TIGHT)
    return PlanReference(
        ceilings.reshape(len(models), -1), is_bound, None, likely, psi_bound=bounds[0]
    )
