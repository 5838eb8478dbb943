"""Every t at once from its formula, certified by Lemma 3 over the classes."""

from functools import partial

import numpy as np

from ...certificates.formula import class_verdicts
from ...certificates.interface import too_close_to_one
from ...designs.design import Labels
from ...designs.symmetric import SymmetricDesign
from ...spaces.classes import WeightClasses
from ..problem import Problem
from ..solutions import Solution, Sweep
from .laws import optimal_law


class ClosedForm:
    """It takes no steps, so it needs no driver."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    def identity(self) -> list[object]:
        return [None]

    def solutions(self) -> Sweep:
        problem, space = self._problem, self._problem.space
        q, ts, name, classes = space.q, problem.ts, problem.criterion.name, WeightClasses(space.q)
        ones, totals = optimal_law(q, ts, name)
        found = class_verdicts(classes.store, problem.criterion.on(classes.basis), ones, totals, ts)
        if found.singular.any():
            raise too_close_to_one(float(ts[found.singular][0]))
        statuses = np.where(
            found.gap <= problem.tolerance.limit(found.bound), "converged", "stalled"
        )
        columns = (
            x.tolist() for x in (ts, found.value, found.gap, found.efficiency_bound, statuses)
        )
        designs = map(partial(SymmetricDesign, q, labels=Labels(space.basis.names)), ones, totals)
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
                design,
                problem.origin,
                "formula",
            )
            for t, value, gap, least, status, design in zip(*columns, designs, strict=True)
        )
