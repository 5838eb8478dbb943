"""Solve a robust problem, and report the design's efficiency in each of its scenarios.

A robust problem, that of `maximin` or `bayesian`, seeks one design for several scenarios. A
scenario is one model at one t.
"""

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
        with one_blas_thread():
            values = job.certifier.scenario_values(solution.design).reshape(problem.shape)
        optima = job.route.reference().upper_bounds
        efficiencies = problem.criterion.efficiency(values, optima, problem.space.q)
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
