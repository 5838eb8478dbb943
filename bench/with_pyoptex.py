"""pyoptex, in an environment of its own: it reads a problem from each line, and prints its plan."""

import json
import sys
import time

import numpy as np
import pandas as pd
from pyoptex._seed import set_seed
from pyoptex.doe import fixed_structure as peer
from pyoptex.doe.fixed_structure import metric
from pyoptex.utils.model import model2Y2X

from .plan_problems import PlanProblem

STARTS = 50


class ExactI(metric.Iopt):
    """Its own I-criterion samples the region. This gives it the very mean that scores it."""

    def __init__(self, problem: PlanProblem) -> None:
        super().__init__()
        self.every = problem.every_run()

    def preinit(self, params) -> None:
        settings = np.hstack([own[k] for own, k in zip(params.coords, self.every.T, strict=True)])
        rows = params.fn.Y2X(np.ascontiguousarray(settings))
        self.moments = rows.T @ rows / len(rows)


def planned(problem: PlanProblem, starts: int) -> np.ndarray:
    factors = [
        peer.Factor(f"f{k}", type="cat", levels=list(range(size)), coords=np.eye(size)[:, 1:])
        if problem.is_text(k)
        else peer.Factor(f"f{k}", levels=np.linspace(-1, 1, size))
        for k, size in enumerate(problem.levels)
    ]
    powers = [[term.count(k) for k in range(len(factors))] for term in problem.terms]
    columns = model2Y2X(pd.DataFrame(powers, columns=[x.name for x in factors]), factors)
    rule = {"D": metric.Dopt, "A": metric.Aopt, "I": lambda: ExactI(problem)}[problem.criterion]()
    set_seed(0)
    parameters = peer.create_parameters(
        factors, peer.default_fn(factors, rule, columns), problem.runs
    )
    runs = peer.create_fixed_structure_design(parameters, n_tries=starts)[0].to_numpy(float)
    is_text = [problem.is_text(k) for k in range(len(factors))]
    return np.rint(np.where(is_text, runs, (runs + 1) / 2 * (np.array(problem.levels) - 1)))


if __name__ == "__main__":
    for line in sys.stdin:
        problem = PlanProblem(*json.loads(line))
        planned(problem, 1)
        began = time.perf_counter()
        digits = planned(problem, STARTS).astype(int).tolist()
        print(json.dumps([digits, time.perf_counter() - began]), flush=True)
