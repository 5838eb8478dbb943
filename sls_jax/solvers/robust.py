"""Solve a robust problem, and report the design's efficiency in each of its scenarios.

A robust problem, that of `maximin` or `bayesian`, seeks one design for several scenarios. A
scenario is one model at one t.
"""

import numpy as np

from ..base.algebra import one_blas_thread
from ..base.checks import ProgressCallback
from .job import Job
from .reducing import reduced_solution
from .solutions import RobustSolution


def robust_solution(
    job: Job, progress: ProgressCallback | None, reduce: bool = False
) -> RobustSolution:
    """Solve the job of a robust problem.

    With `reduce`, the design is moved onto few points, unless there are several models.
    """
    problem = job.working.problem
    assert problem.aggregate is not None
    assert job.route.reference is not None
    (solution,) = job.solve(progress)
    efficiencies = None
    if problem.criterion.has_efficiency:
        optima = job.route.reference()
        if job.route.new_solver is None:  # A closed form is the optimum of every scenario too.
            values = np.array([[alone.value for alone in optima.solutions]])
        else:
            with one_blas_thread():
                values = job.certifier.scenario_values(solution.design).reshape(problem.shape)
        efficiencies = problem.criterion.efficiency(values, optima.upper_bounds, problem.space.q)
    if reduce:
        solution = reduced_solution(job.route, solution)
    return RobustSolution(
        goal=problem.aggregate.goal,
        ts=problem.ts,
        prior=problem.prior,
        efficiencies=efficiencies,
        criterion=solution.criterion,
        method=solution.method,
        value=solution.value,
        gap=solution.gap,
        efficiency_bound=solution.efficiency_bound,
        status=solution.status,
        iterations=solution.iterations,
        certificate=solution.certificate,
        design=solution.design,
        origins=tuple(problem.origin_on(space) for space in problem.spaces),
    )
