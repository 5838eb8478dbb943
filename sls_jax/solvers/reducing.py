"""A solution moved onto few points, with the value and the certificate of those points.

`reduce_support` finds a design with the same moments on fewer points. Rounding changes them a
little, so the reduced design is evaluated again. It stays "converged" only if it still meets the
tolerance.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..base.algebra import one_blas_thread
from ..certificates.evaluation import WhitenedDesigns, simplest_space, whitened_within_span
from ..certificates.interface import OptimalityGap, upper_bound_of
from ..designs.design import Design
from ..designs.orbits import MAX_LISTED_POINTS
from ..designs.reduction import MAX_GENERAL_Q, reduce_support
from ..problems.problem import Problem
from .certifiers import certifier_for
from .dense import ALWAYS_LISTED
from .route import Route, certifier_on_points
from .solutions import Solution, with_optimality

# A design that was certified through its symmetry, with no scan, loses that symmetry when it is
# reduced. Up to this q, it is then certified by a scan.
_MAX_RESCANNED_Q = 15


def listable_solution(route: Route, solution: Solution) -> Solution:
    """The solution, moved onto few points if it has too many to list.

    This applies to a cube that is small enough to scan, has no full symmetry, and was solved on
    its orbits, each of which spreads its mass over many points. The solution keeps its points if
    the reduction fails or would change its status.
    """
    space = route.working.result_space
    problem = route.working.problem
    design = solution.design
    # A design with a `lattice` has a mass for every point, as its method promises.
    is_on_orbits = design.on_orbits is not None and design.lattice is None
    is_small_cube = problem.space.store.lattice is not None and problem.space.is_scannable
    is_symmetric = space.is_symmetric and problem.criterion.is_symmetric
    if not (is_on_orbits and is_small_cube) or is_symmetric:
        return solution
    needs_points = _needs_list_of_points(problem)
    if route.working.space is space and not needs_points:
        return solution
    if design.length > (ALWAYS_LISTED if needs_points else MAX_LISTED_POINTS):
        with suppress(ValueError):
            reduced = reduced_solution(route, solution)
            if reduced.status == solution.status:
                return reduced
    if needs_points and design.length <= MAX_LISTED_POINTS:
        listed = Design(design.points, design.weights).with_labels(design.labels)
        return replace(solution, design=listed)
    return solution


def _needs_list_of_points(problem: Problem) -> bool:
    """Whether users' programs rely on a list of points for this problem, in its files too.

    They do for a subset, after prior runs that are not held on orbits, and for `linear` at one t on
    a cube without limits. Other designs on orbits are saved as their counts.
    """
    criterion = problem.criterion
    prior_runs = problem.prior_runs
    if not (criterion.is_symmetric or criterion.supports_orbits):
        return True
    if prior_runs is not None:
        return prior_runs.design.on_orbits is None
    return problem.space.is_symmetric and problem.aggregate is None and not criterion.is_symmetric


def reduced_solution(route: Route, solution: Solution) -> Solution:
    """The solution on few points, evaluated again. One for several models is left as it is."""
    problem = route.working.problem
    if len(problem.spaces) > 1:
        return solution  # Fewer points could keep the moments of one model alone.
    if route.new_solver is None and solution.design.on_orbits is None:
        return solution  # The design of Example 1 has few points already.
    design = reduce_support(solution.design)
    # The optimum has not changed, so the old upper bound on it still holds.
    upper_bound = upper_bound_of(solution.value, solution.gap)
    with one_blas_thread():
        if problem.aggregate is not None:
            # With the same G and g, the design has the same H at every t.
            (optimality,) = certifier_on_points(route).certify([design], route.working.ts)
            optimality = optimality.with_upper_bound(upper_bound)
        elif design.q > MAX_GENERAL_Q:  # It is a block design, with the very same moments.
            return replace(solution, design=design)
        else:
            optimality = _plain_optimality(route, solution, design, upper_bound)
    is_lost = solution.converged and not route.working.tolerance.is_met_by(optimality)
    status = "rounding" if is_lost else solution.status
    return replace(with_optimality(solution, optimality), design=design, status=status)


def _plain_optimality(
    route: Route, solution: Solution, design: Design, upper_bound: float
) -> OptimalityGap:
    """The value and the gap of a reduced design for one t, by a scan where one is affordable."""
    problem = route.working.problem
    space = route.working.result_space
    ts = np.array([solution.t])
    is_working_space = route.working.space is space
    was_scanned = is_working_space and solution.design.on_orbits is None
    is_scanned = was_scanned or design.q <= _MAX_RESCANNED_Q
    if not is_scanned:
        space = simplest_space(space, problem, design)
        whitened = WhitenedDesigns.of(space, problem.objective_on(space), [design], ts)
        error_bound = whitened.whitening.error_bound[0]
        within_span = whitened_within_span(space, problem, design, solution.t, error_bound, True)
        (optimality,), _, _ = (within_span or whitened).evaluate(ts)
    elif is_working_space:
        (optimality,) = route.certifier.certify([design], ts)
    else:
        (optimality,) = certifier_for(space, problem, None, strict=True).certify([design], ts)
    if optimality.singular:
        raise ValueError("the reduced design is singular: leave out --reduce.")
    if not is_scanned or problem.criterion.allows_singular:
        return optimality.with_upper_bound(upper_bound)
    return optimality
