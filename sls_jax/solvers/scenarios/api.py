"""`maximin` and `bayesian`."""

import warnings
from collections.abc import Sequence
from dataclasses import fields, replace

import numpy as np
from numpy.typing import ArrayLike

from ...base.algebra import one_blas_thread
from ...base.checks import ProgressCallback
from ...base.cluster import process_index
from ...criteria.named import CriterionLike
from ...designs.reduction import reduce_support
from ...spaces.interface import Origin, Record, Space
from ..job import Job, company
from ..options import Options
from ..solutions import SHARED_FIELDS, ConvergenceWarning, RobustSolution, Solution
from .problem import Aim, ScenarioProblem


def maximin(
    space: Space | Sequence[Space], ts: ArrayLike, criterion: CriterionLike = "D", **options: object
) -> RobustSolution:
    """The design whose least efficiency over all the scenarios is highest.

    A scenario is one value of `ts` in one model. `space` may be a list of regression models on the
    same settings, one for each guess of theta. The options are those of `sweep`.

    >>> from sls_jax import binary
    >>> round(maximin(binary(4), [0.0, 0.5, 0.99]).value, 5)
    0.94654
    """
    return _solved(space, ts, criterion, Aim("maximin"), options)


def bayesian(
    space: Space | Sequence[Space],
    ts: ArrayLike,
    criterion: CriterionLike = "D",
    *,
    prior: ArrayLike | None = None,
    **options: object,
) -> RobustSolution:
    """The design with the highest mean of phi over the scenarios, which are as for `maximin`.

    `prior` has a row of weights for each model and a column for each t, at any scale. They are
    equal by default.

    >>> from sls_jax import binary
    >>> bayesian(binary(4), [0.0, 0.99], prior=[3, 1]).efficiencies.round(3).tolist()
    [[0.99, 0.866]]
    """
    return _solved(space, ts, criterion, Aim("bayesian", prior), options)


def compromise_of(
    job: Job, progress: ProgressCallback | None, reduce: bool = False
) -> RobustSolution:
    problem, (found,) = job.problem, job.run(progress)
    assert isinstance(problem, ScenarioProblem)
    criterion, shares = problem.criterion, None
    if criterion.has_efficiency:
        with one_blas_thread():
            values = problem.certifier.scenario_values(found.design)
        shares = criterion.efficiency(values, problem.optima.ceilings, problem.space.q)
        shares = shares.reshape(problem.prior.shape)
    found = _reduced(problem, found) if reduce else found
    return RobustSolution(
        problem.goal,
        problem.grid,
        problem.prior,
        shares,
        **{name: getattr(found, name) for name in (*SHARED_FIELDS, "design")},
        origins=tuple(Origin(model, criterion) for model in problem.models),
    )


def _reduced(problem: ScenarioProblem, found: Solution) -> Solution:
    """With the same G and g, it has the same H at every t. The ceiling still stands."""
    if problem.models[1:]:
        return found  # Fewer points could keep the moments of one model alone.
    design = reduce_support(found.design)
    with one_blas_thread():
        verdict = problem.valued_on_points(design)
    verdict = verdict.with_upper_bound(np.nextafter(found.value + found.gap, np.inf))
    lost = found.converged and not problem.tolerance.holds(verdict)
    figures = {name: getattr(verdict, name) for name in ("value", "gap", "efficiency_bound")}
    return replace(found, design=design, status="rounding" if lost else found.status, **figures)


def failure_message(found: RobustSolution) -> str | None:
    failure = f"The {found.goal} design did not converge (gap {found.gap:.1e}). {found.message}"
    return None if found.converged else failure


def _solved(
    space: object, ts: ArrayLike, criterion: CriterionLike, aim: Aim, given: Record
) -> RobustSolution:
    with company(given.get("method"), given.get("accelerate"), given.get("checkpoint")):
        if unknown := given.keys() - {each.name for each in fields(Options)}:
            raise ValueError(f'{aim.goal} has no option "{min(unknown)}": see help(sweep).')
        options = Options(**given)
        job = Job(ScenarioProblem(space, ts, criterion, aim, options))
        found = compromise_of(job, options.progress)
    if (message := failure_message(found)) and process_index() == 0:
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return found
