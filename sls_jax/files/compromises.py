"""A design for several scenarios as plain data: a design, and beside it all else."""

from collections.abc import Sequence

import numpy as np

from ..base import checks
from ..solvers.scenarios.result import FIGURES, Compromise
from ..spaces.interface import Origin, Record
from .problems import MOST_STORED, problem_record
from .records import read_solution, solution_record


def compromise_record(found: Compromise, whole: bool = True, most: int = MOST_STORED) -> Record:
    """It has one problem for each model, and they share the room for candidates."""
    about = solution_record(found, whole)
    design, shares = about.pop("design"), found.efficiencies
    about |= {"goal": found.goal, "ts": found.ts.tolist(), "prior": found.prior.tolist()}
    about["efficiencies"] = None if shares is None else shares.tolist()
    problems = [problem_record(origin, most // len(found.origins)) for origin in found.origins]
    return {"compromise": about, "design": design, "problems": problems}


def read_compromise(content: Record, origins: Sequence[Origin]) -> Compromise:
    about = content["compromise"]
    ts, shares = checks.t_grid(about["ts"]), about["efficiencies"]
    found = read_solution(about | {"t": ts[0], "design": content["design"]}, origins[0])

    def by_scenario(name: str) -> np.ndarray:
        values = checks.finite_array(about[name], name)
        if values.shape != (len(origins), len(ts)):
            raise ValueError(f"{name} must have a row for each model, and a column for each t.")
        return values

    return Compromise(
        checks.one_of(about["goal"], "goal", ("maximin", "bayesian")),
        ts,
        by_scenario("prior"),
        None if shares is None else by_scenario("efficiencies"),
        **{name: getattr(found, name) for name in (*FIGURES, "design")},
        origins=tuple(origins),
    )
