"""The optimum on the plain binary cube from its formula, certified by Lemma 3 over the classes."""

import numpy as np

from ..certificates.symmetric import class_verdicts
from ..certificates.verdicts import too_close_to_one
from ..designs import SymmetricDesign
from ..solutions import Solution, Sweep
from ..spaces.classes import WeightClasses
from ..theorems import optimal_law
from .problem import Problem


def solve_closed_form(problem: Problem) -> Sweep:
    q, ts, name = problem.space.q, problem.ts, problem.criterion_name
    classes = WeightClasses(q)
    ones, totals = optimal_law(q, ts, name)
    values, bounds, gaps, efficiencies, _, singular = class_verdicts(
        classes, problem.criterion, ones, totals, ts
    )
    if singular.any():
        raise too_close_to_one(float(ts[singular][0]))
    statuses = np.where(problem.tolerance.is_met(gaps, bounds), "converged", "stalled")
    names = problem.space.given_names
    columns = (column.tolist() for column in (ts, values, gaps, efficiencies, statuses))
    return Sweep(
        Solution(
            t,
            name,
            problem.method,
            value,
            gap,
            least,
            status,
            0,
            SymmetricDesign(q, j, mass, names),
            problem.space,
            name,
        )
        for t, value, gap, least, status, j, mass in zip(*columns, ones, totals, strict=True)
    )
