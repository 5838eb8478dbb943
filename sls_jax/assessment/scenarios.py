"""The certificate of any design for several scenarios."""

import numpy as np
from numpy.typing import ArrayLike

from ..base.algebra import one_blas_thread
from ..criteria.named import CriterionLike
from ..designs.design import Design
from ..solvers.job import Job
from ..solvers.options import Options
from ..solvers.scenarios.problem import Aim, ScenarioProblem
from ..spaces.counts import Counts
from .certificate import Certificate


def certify_across(
    space: object,
    design: Design,
    ts: ArrayLike,
    criterion: CriterionLike,
    aim: Aim,
    options: Options,
) -> Certificate:
    """A design does not tell the scenarios' best weights, so the problem is solved for them."""
    problem = ScenarioProblem(space, ts, criterion, aim, options)
    with one_blas_thread():
        design = problem.models[0].admit(design)
    if isinstance(problem.space, Counts) and not problem.space.holds(design):
        problem = ScenarioProblem(space, ts, criterion, aim, options, counts=False)
    (best,), certifier = Job(problem).run(options.progress), problem.certifier
    with one_blas_thread():
        (verdict,) = certifier.certify([design], problem.ts)
        verdict = verdict.under(np.nextafter(best.value + best.gap, np.inf))
        worst = certifier.worst_point(design, verdict, 0.0)
    return Certificate.of(verdict, problem.space, problem.criterion, worst, certifier.kind(design))
