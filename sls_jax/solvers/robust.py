"""Solve a robust problem, and report the design's efficiency in each of its scenarios."""

from ..base.algebra import one_blas_thread
from ..base.checks import ProgressCallback
from .job import Job
from .reducing import reduced_solution
from .solutions import RobustSolution


def robust_solution(
    job: Job, progress: ProgressCallback | None, reduce: bool = False
) -> RobustSolution:
    """Solve a job whose problem has an aggregate. With `reduce`, the design has few points."""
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
