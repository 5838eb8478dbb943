"""The reference optimum: the best value in each scenario, which efficiencies are measured against.

A scenario is one space, or model, at one t.

`efficiency`, `plan`, `maximin` and `bayesian` get the optimum from `reference_optima`, though
`plan` first tries the bounds that theory gives. `efficiency` takes the value that a converged
solution reached. The others take the upper bounds, so that their efficiencies are never overstated.
"""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..base.algebra import one_blas_thread
from ..base.double_double import DoubleDouble
from ..certificates.batch import certify_by_scan, evaluate_designs
from ..certificates.interface import upper_bound_of
from ..criteria.compound import CompoundObjective
from ..criteria.interface import Objective
from ..criteria.moments import Quadratic
from ..kernels.interface import Scan
from ..problems.problem import Problem
from .job import Job
from .options import Options, Tolerance
from .route import can_solve_together, route
from .solutions import Interrupted, Solution, Sweep
from .working import WorkingProblem

# How closely a robust problem's scenarios are solved by themselves, unless its tolerance is finer.
_SCENARIO_TOL = 1e-11


class ReferenceOptima(NamedTuple):
    """Bounds on the optimal value of each scenario, with a row for each space and a column for t.

    Attributes:
        upper_bounds: No design has a higher value.
        lower_bounds: Some design has this value at least. It is -inf where none was sought.
        solutions: A solution for each t, for each space that was solved by itself, in order. Small
            models that were solved as one batch have none. Nor has a space that a relaxation
            bounds, whose upper bounds lie above the optimum by an unknown amount.
    """

    upper_bounds: Float[np.ndarray, "spaces ts"]
    lower_bounds: Float[np.ndarray, "spaces ts"]
    solutions: Sweep


def reference_optima(
    problem: Problem, options: Options | None = None, deadline: float = np.inf
) -> ReferenceOptima:
    """Bound the optimum of each scenario of a problem, taken by itself.

    Args:
        problem: The scenarios. Its aggregate is ignored.
        options: How to solve them. The default is that of `sweep`.
        deadline: The `time.monotonic()` by which the caller must finish. Each space gets half of
            the time that is left, since the caller has work to do afterwards.
    """
    options = options or Options()
    upper_bounds = np.full(problem.shape, np.nan)
    lower_bounds = np.full(problem.shape, np.nan)
    solutions = Sweep()
    with one_blas_thread():
        if can_solve_together(problem):
            upper_bounds, lower_bounds = _bounds_in_one_batch(problem, options.tolerance(False))
        for number in np.flatnonzero(np.isnan(upper_bounds).any(1)).tolist():
            alone = replace(problem, spaces=(problem.spaces[number],), aggregate=None)
            timed = replace(options, time_limit=half_of_time_until(deadline))
            upper_bounds[number], lower_bounds[number], solved = _bounds_on_one_space(alone, timed)
            solutions += solved
    return ReferenceOptima(upper_bounds, lower_bounds, solutions)


def scenario_optima(working: WorkingProblem) -> ReferenceOptima:
    """The reference optima of a robust problem, found more closely than its own tolerance."""
    tolerance = float(working.tolerance.absolute + working.tolerance.relative)
    options = Options(
        method=working.method.name if working.method.uses_relaxation else "auto",
        tol=min(_SCENARIO_TOL + 4 * working.noise, tolerance / 8),
        device=working.options.device,
    )
    try:
        optima = reference_optima(working.problem, options, working.local_deadline)
        if _needs_searched_bounds(working):
            return optima._replace(lower_bounds=_searched_lower_bounds(working, tolerance / 8))
        return optima
    except Interrupted:  # What had finished is no part of the answer.
        raise KeyboardInterrupt from None


def _needs_searched_bounds(working: WorkingProblem) -> bool:
    """Whether a maximin design on a relaxed cube may lie well below some scenario's own optimum.

    That is so if H may be singular. Its certificate then needs those optima from below too.
    """
    aggregate = working.problem.aggregate
    if aggregate is None or aggregate.goal != "maximin" or not working.method.uses_relaxation:
        return False
    return bool(working.objective.rank_deficient)


def _searched_lower_bounds(working: WorkingProblem, tol: float) -> np.ndarray:
    """The values that the search method reaches in each scenario, less their rounding errors."""
    problem = replace(working.problem, aggregate=None)
    time_limit = half_of_time_until(working.local_deadline)
    chosen = route(problem, Options(method="search", tol=tol, time_limit=time_limit))
    designs = [solution.design for solution in Job(chosen).solve()]
    certified = chosen.certifier.certify(designs, problem.ts)
    return np.array([[found.value - found.rounding_error for found in certified]])


def half_of_time_until(deadline: float) -> float | None:
    """A `time_limit` that leaves as much time again before the deadline, or None without one."""
    if deadline == np.inf:
        return None
    return max(1e-9, deadline - time.monotonic()) / 2


def _bounds_on_one_space(
    problem: Problem, options: Options
) -> tuple[np.ndarray, np.ndarray, Sequence[Solution]]:
    """The upper and lower bounds at each t, and the solutions that gave them, if any did."""
    chosen = route(problem, options)
    if chosen.relaxation is None:
        solutions = Job(chosen).solve()
        # The gap includes the rounding error of the value, so the true value is at least this.
        lower_bounds = np.array([solution.value - solution.gap for solution in solutions])
        return _upper_bounds(solutions, problem.criterion.degree), lower_bounds, solutions
    # The relaxation's bound does not depend on any design, so a search would add nothing to it.
    upper_bounds = np.empty(len(problem.ts))
    for index in chosen.working.order.tolist():
        upper_bounds[index] = chosen.relaxation.bound_on_optimum(float(problem.ts[index]))
    return upper_bounds, np.full(len(problem.ts), -np.inf), []


def _upper_bounds(solutions: Sequence[Solution], degree: float) -> np.ndarray:
    """The upper bound on the optimum that each solution's certificate gives.

    `degree` is that of the criterion: 0 for a logarithm such as D, and 1 for a total variance.
    """
    upper_bounds = np.array([upper_bound_of(found.value, found.gap) for found in solutions])
    if not degree:
        return upper_bounds
    # Here phi is negative. Far from the optimum, value + gap may be positive and so say nothing,
    # but the bound on the efficiency still gives a negative upper bound.
    values = np.array([solution.value for solution in solutions])
    efficiencies = np.array([solution.efficiency_bound for solution in solutions])
    sharper = np.minimum(upper_bounds, (1 - 1e-6) * values * efficiencies**degree)
    return np.where(efficiencies > 0, sharper, upper_bounds)


def _bounds_in_one_batch(problem: Problem, tolerance: Tolerance) -> tuple[np.ndarray, np.ndarray]:
    """The upper and lower bounds of many small models, solved and certified all at once.

    They are NaN for a scenario whose certificate misses the tolerance.
    """
    from .newton.path import first_support, solve_supports

    spaces = problem.spaces
    owners = np.arange(len(spaces)).repeat(len(problem.ts))
    objectives = [problem.objective_on(space) for space in spaces]
    compound = CompoundObjective.from_objectives(objectives, problem.ts, np.ones(len(owners)))
    scenarios = _Scenarios(compound, np.array([space.store.all_rows.T for space in spaces]), owners)
    first_ids, first_weights = zip(*(first_support(space.store) for space in spaces), strict=True)
    ids, weights, _ = solve_supports(
        scenarios,
        tolerance,
        compound.ts,
        np.array(first_ids)[owners],
        np.array(first_weights)[owners],
    )
    # A scenario that broke down gets any design, whose certificate then fails.
    weights = np.where(np.isfinite(weights).all(1, keepdims=True), weights, 1)
    owner_spaces = [spaces[owner] for owner in owners.tolist()]
    designs = [space.design(ids[k], weights[k]) for k, space in enumerate(owner_spaces)]
    count = len(problem.ts)
    sums, errors = zip(
        *(space.sums(designs[k * count : (k + 1) * count]) for k, space in enumerate(spaces)),
        strict=True,
    )
    evaluated = evaluate_designs(
        problem,
        owner_spaces,
        designs,
        (DoubleDouble.concatenate(sums), np.concatenate(errors)),
        compound.scenario_objectives,
        compound.ts,
        strict=True,
    )
    row_errors = np.array([space.basis.row_error for space in spaces])[owners]
    upper_bounds = np.full(len(owners), np.nan)
    lower_bounds = np.full(len(owners), np.nan)
    for k, optimality in enumerate(certify_by_scan(evaluated, row_errors, scenarios.scan)):
        if tolerance.is_met_by(optimality):
            upper_bounds[k] = upper_bound_of(optimality.value, optimality.gap)
            lower_bounds[k] = optimality.value - optimality.gap
    return upper_bounds.reshape(problem.shape), lower_bounds.reshape(problem.shape)


class _Scenarios(NamedTuple):
    """The scenarios of many small models, as the `SupportProblems` of path following.

    Attributes:
        compound: Holds the objective of each scenario.
        columns: The rows of each model, transposed, so that NumPy's inner loops are long.
        owners: The model of each scenario.
    """

    compound: CompoundObjective
    columns: Float[np.ndarray, "models q n"]
    owners: Int[np.ndarray, "scenarios"]

    def objective(self, live: np.ndarray) -> Objective:
        """The objectives of these scenarios, as a batch."""
        return self.compound.scenario(live)

    def rows(self, live: np.ndarray, ids: np.ndarray) -> np.ndarray:
        """For each of these scenarios, the rows with these ids in its own model."""
        return np.asarray(self.columns[self.owners[live, None], :, ids])

    def peaks(self, live: np.ndarray, psi: Quadratic) -> tuple[np.ndarray, np.ndarray]:
        """For each of these scenarios, the maximum of its quadratic, and the id of that point."""
        maxima = np.empty(len(live))
        ids = np.empty(len(live), int)
        step = max(1, 2**15 // self.columns[0].size)  # So that a block stays in the cache.
        for first in range(0, len(live), step):
            part = slice(first, first + step)
            shifted = self.columns[self.owners[live[part]]] - psi.centre[part, :, None]
            values = np.einsum("kin,kin->kn", psi.matrix[part] @ shifted, shifted)
            maxima[part] = values.max(1)
            ids[part] = values.argmax(1)
        return maxima + psi.offset, ids

    def scan(self, quadratics: Quadratic) -> list[Scan]:
        """The maximum of each scenario's quadratic over all the points of its model."""
        maxima, ids = self.peaks(np.arange(len(self.owners)), quadratics)
        return list(map(Scan, maxima[:, None], ids[:, None]))
