"""A solution on few points, with the figures of those points."""

from dataclasses import replace

import numpy as np

from ..base.algebra import one_blas_thread
from ..certificates.values import Views
from ..designs.reduction import MAX_GENERAL_Q, reduce_support
from ..designs.symmetric import SymmetricDesign
from ..solvers.problem import Problem
from ..solvers.solutions import Solution
from ..spaces.interface import objective_of

_MOST_RESCANNED = 15


def reduced_solution(problem: Problem, solution: Solution) -> Solution:
    design, ts = reduce_support(solution.design), np.array([solution.t])
    if design.q > MAX_GENERAL_Q:  # A block design has the very same moments.
        return replace(solution, design=design)
    ceiling = np.nextafter(solution.value + solution.gap, np.inf)
    # The symmetry that spared a large cube its scan is gone, but the ceiling still stands.
    scans = not isinstance(solution.design, SymmetricDesign) or design.q <= _MOST_RESCANNED
    with one_blas_thread():
        if scans:
            (verdict,) = problem.certifier.certify([design], ts)
        else:
            space = problem.certifier.space_for(design)
            views = Views.of(space, objective_of(space, problem.criterion), [design], ts)
            (verdict,), _, _ = views.appraise(ts)
    if verdict.singular:
        raise ValueError("the reduced design is singular: leave out --reduce.")
    if not scans or problem.criterion.allows_singular:
        verdict = verdict.under(ceiling)
    lost = solution.converged and not problem.tolerance.holds(verdict)
    return replace(
        solution,
        design=design,
        value=verdict.value,
        gap=verdict.gap,
        efficiency_bound=verdict.efficiency_bound,
        status="rounding" if lost else solution.status,
    )
