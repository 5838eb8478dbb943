"""A solution on few points, with the figures of those points."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..base.algebra import one_blas_thread
from ..certificates.choice import certifier_for
from ..certificates.evaluation import WhitenedDesigns, simplest_space
from ..designs.orbits import MAX_LISTED_POINTS, on_orbits
from ..designs.reduction import MAX_GENERAL_Q, reduce_support
from ..spaces.interface import is_scannable, objective_of
from .problem import Problem
from .solutions import Solution

_MOST_RESCANNED = 15


def listable_solution(problem: Problem, solution: Solution) -> Solution:
    """The points of a design on a constrained cube that can be scanned can always be listed."""
    is_counted = problem.space is not problem.home and is_scannable(problem.home)
    if is_counted and not problem.home.is_symmetric and solution.design.length > MAX_LISTED_POINTS:
        with suppress(ValueError):
            reduced = reduced_solution(problem, solution)
            return reduced if reduced.status == solution.status else solution
    return solution


def reduced_solution(problem: Problem, solution: Solution) -> Solution:
    design, ts = reduce_support(solution.design), np.array([solution.t])
    if design.q > MAX_GENERAL_Q:  # A block design has the very same moments.
        return replace(solution, design=design)
    ceiling, criterion = np.nextafter(solution.value + solution.gap, np.inf), problem.criterion
    # The symmetry that spared a large cube its scan is gone, but the ceiling still stands.
    was_spared = on_orbits(solution.design) is not None or problem.space is not problem.home
    scans = not was_spared or design.q <= _MOST_RESCANNED
    with one_blas_thread():
        if not scans:
            space = simplest_space(problem.home, criterion, design)
            views = WhitenedDesigns.of(space, objective_of(space, criterion), [design], ts)
            (verdict,), _, _ = views.evaluate(ts)
        elif problem.space is problem.home:
            (verdict,) = problem.certifier.certify([design], ts)
        else:
            (verdict,) = certifier_for(problem.home, criterion, None, True).certify([design], ts)
    if verdict.singular:
        raise ValueError("the reduced design is singular: leave out --reduce.")
    if not scans or criterion.allows_singular:
        verdict = verdict.with_upper_bound(ceiling)
    lost = solution.converged and not problem.tolerance.holds(verdict)
    return replace(
        solution,
        design=design,
        value=verdict.value,
        gap=verdict.gap,
        efficiency_bound=verdict.efficiency_bound,
        status="rounding" if lost else solution.status,
    )
