"""A plan as plain data. A file holds all of its runs: those already made, and then the new ones."""

import numpy as np

from ..base import checks
from ..designs.design import Design, NotMade
from ..designs.logs import Cell
from ..designs.stages import unstaged
from ..experiment.plans.result import Plan
from ..spaces.interface import Origin, Record, Space
from ..spaces.model import Model
from .designs import design_record, read_design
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
    record |= {"done": plan.done.length} | _log_record(plan.every_run)
    if plan.done.labels.response_name:
        record["response"] = plan.done.labels.response_name
    if plan.done.labels.not_made is not None:
        others, places = plan.done.labels.not_made
        record["not_made"] = design_record(others) | _log_record(others) | {"places": list(places)}
    return record


def read_plan(record: Record, origin: Origin) -> Design:
    """All the runs of a plan's record, or the points of a design's."""
    design = read_design(record, origin)
    if isinstance(record.get("response"), str):
        design.labelled(design.labels._replace(response_name=record["response"]))
    if "not_made" in record:
        others = read_design(record["not_made"], origin)
        places = [checks.whole_number(x, "places", 0) for x in record["not_made"]["places"]]
        is_alike = others.q == design.q and (others.settings is None) == (design.settings is None)
        if len(places) != others.length or not is_alike:
            raise ValueError("the runs that were not made must be like the others, with places.")
        design.labelled(design.labels._replace(not_made=NotMade(others, tuple(places))))
    return design


def _log_record(runs: Design) -> Record:
    log = {name: list(map(_json_entry, own)) for name, own in (runs.labels.log or {}).items()}
    return {"log": log} if log else {}


def _json_entry(entry: object) -> object:
    """A number or a truth value if JSON would spell it as it was typed, and otherwise its text."""
    if isinstance(entry, Cell) and str(entry.value) == entry:
        entry = entry.value if isinstance(entry.value, int | float) else entry
    if isinstance(entry, float) and not np.isfinite(entry):
        return str(entry)
    return entry if isinstance(entry, str | int | float | None) else str(entry)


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
