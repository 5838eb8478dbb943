"""A plan as plain data. A file holds all of its runs: those already made, and then the new ones."""

import numpy as np

from ..base import checks
from ..designs.stages import unstaged
from ..experiment.plans.result import Plan
from ..spaces.interface import Origin, Record, Space
from ..spaces.model import Model
from .designs import design_record
from .problems import MOST_STORED, problem_record


def single_t(plan: Plan) -> float | None:
    return plan.t if isinstance(plan.t, float) else None


def plan_record(plan: Plan) -> Record:
    record = {"t": single_t(plan)} | {
        x: getattr(plan, x) for x in ("criterion", "value", "efficiency")
    }
    record |= {"is_lower_bound": True} if plan.is_lower_bound else {}
    runs = design_record(plan.every_run, listed=True) | {"names": list(plan.names)}
    record |= {name: own for name, own in runs.items() if name not in ("q", "weights")}
    if plan.done is None:
        return record
    log = {
        name: [x if isinstance(x, str | int | float | None) else str(x) for x in column]
        for name, column in (plan.every_run.labels.log or {}).items()
    }
    return record | {"done": plan.done.length} | ({"log": log} if log else {})


def plan_problem(plan: Plan, most: int = MOST_STORED) -> Record:
    """With the values of t of a maximin plan, and its guesses of theta if the model has a text."""
    record = problem_record(Origin(plan.space, unstaged(plan.rule)), most)
    if len(plan.models) * np.size(plan.t) > 1:
        record["ts"] = np.ravel(plan.t).tolist()
    models = [x for x in plan.models if isinstance(x, Model)]
    if models[1:] and len({x.formula.text.source for x in models}) == 1:
        record["guesses"] = [x.theta.tolist() for x in models]
    return record


def read_scenarios(problem: Record, space: Space | None) -> tuple[list[float], list[Space]]:
    """Both are empty for a plan with one scenario."""
    ts = checks.t_grid(problem["ts"]).tolist() if "ts" in problem else []
    if not isinstance(space, Model) or "guesses" not in problem:
        return ts, []
    guesses = checks.finite_array(problem["guesses"], "guesses", ndim=2)
    others = (dict(zip(space.names, row, strict=True)) for row in guesses[1:])
    return ts, [space, *map(space.guessing, others)]
