"""Solutions and certificates as plain dictionaries: the content of the JSON format."""

import math
from collections.abc import Sequence

import numpy as np

from ...base import checks
from ...certificates.interface import CERTIFICATE_KINDS
from ...comparison.certify import Certificate
from ...designs.design import Design, SkippedRuns
from ...designs.run_log import Cell
from ...plans.result import Plan
from ...solvers.dense import ALWAYS_LISTED
from ...solvers.solutions import SHARED_FIELDS, STATUS_MESSAGES, RobustSolution, Solution
from ...spaces.interface import Origin, Record, Space
from ..tables.format_column import FILE_FORMAT_VERSION
from .designs import (
    MAX_CANDIDATE_ENTRIES,
    array_as_list,
    design_record,
    is_saved_as_class_totals,
    is_saved_as_orbits,
    problem_record,
    read_design,
)


def versioned_document(**content: object) -> Record:
    """Results, a design, a plan or a fit."""
    return {"format_version": FILE_FORMAT_VERSION, **content}


def versioned_report(**content: object) -> Record:
    """What the other commands print. It is never read back."""
    return {"format_version": 1, **content}


def results_record(
    solutions: Sequence[Solution], whole: bool = True, most: int = MAX_CANDIDATE_ENTRIES
) -> Record:
    """Each problem is written once, and a result holds its place in that list."""
    places = {origin: k for k, origin in enumerate(dict.fromkeys(x.origin for x in solutions))}
    return {
        "results": [
            solution_record(each, whole) | {"problem": places[each.origin]} for each in solutions
        ],
        "problems": [problem_record(origin, most) for origin in places],
    }


def solution_record(solution: Solution, whole: bool = True) -> Record:
    """The result for one t. Unless `whole`, a design too long to print is left out."""
    return {"q": solution.design.q, "t": solution.t} | _figures_and_design(solution, whole)


def _figures_and_design(solution: Solution | RobustSolution, whole: bool) -> Record:
    """What the records of a result for one t and of a robust result have in common."""
    design = solution.design
    brief = (
        is_saved_as_class_totals(design)
        or is_saved_as_orbits(design)
        or design.length <= ALWAYS_LISTED
    )
    return {
        "criterion": solution.criterion,
        "method": solution.method,
        "value": solution.value,
        "gap": solution.gap,
        "efficiency_bound": solution.efficiency_bound,
        "certificate": solution.certificate,
        "converged": solution.converged,
        "status": solution.status,
        "iterations": solution.iterations,
        "design": design_record(design) if whole or brief else None,
    }


def certificate_record(found: Certificate, tol: float | None) -> Record:
    """JSON has no infinity, so a singular design's value and gap are null."""
    finite, tol = math.isfinite(found.value), tol or found.usual_tol
    return {
        "value": found.value if finite else None,
        "gap": found.gap if math.isfinite(found.gap) else None,
        "efficiency_bound": found.efficiency_bound,
        "certificate": found.certificate,
        "optimal": finite and found.gap <= tol * found.bound,
        "worst_point": array_as_list(found.worst_point),
        **({"worst_setting": found.worst_setting} if found.worst_setting else {}),
    }


def read_solution(record: Record, origin: Origin) -> Solution:
    if record["design"] is None:
        raise ValueError("it holds results without their designs: save them with --out.")
    # A file that does not say is of version 1, or has lost the rows that did.
    usual = {"closed-form": "formula", "search": "relaxation"}.get(record["method"], "scan")
    return Solution(
        t=checks.checked_t(record["t"]),
        criterion=str(record["criterion"]),
        method=str(record["method"]),
        value=checks.real_number(record["value"], "value"),
        gap=checks.real_number(record["gap"], "gap"),
        efficiency_bound=None
        if record["efficiency_bound"] in (None, "")
        else checks.real_number(record["efficiency_bound"], "efficiency_bound"),
        status=checks.one_of(record["status"], "status", STATUS_MESSAGES),
        iterations=checks.whole_number(record["iterations"], "iterations", 0),
        design=read_design(record["design"], origin),
        origin=origin,
        certificate=checks.one_of(
            record.get("certificate") or usual, "certificate", CERTIFICATE_KINDS
        ),
    )


def robust_solution_record(
    found: RobustSolution, whole: bool = True, most: int = MAX_CANDIDATE_ENTRIES
) -> Record:
    """It has one problem for each model, and they share the room for candidates."""
    about = {"q": found.design.q} | _figures_and_design(found, whole)
    design, shares = about.pop("design"), found.efficiencies
    about |= {"goal": found.goal, "ts": found.ts.tolist(), "prior": found.prior.tolist()}
    about["efficiencies"] = None if shares is None else shares.tolist()
    problems = [problem_record(origin, most // len(found.origins)) for origin in found.origins]
    return {"compromise": about, "design": design, "problems": problems}


def read_robust_solution(content: Record, origins: Sequence[Origin]) -> RobustSolution:
    about = content["compromise"]
    ts, shares = checks.checked_t_grid(about["ts"]), about["efficiencies"]
    found = read_solution(about | {"t": ts[0], "design": content["design"]}, origins[0])

    def by_scenario(name: str) -> np.ndarray:
        values = checks.finite_array(about[name], name)
        if values.shape != (len(origins), len(ts)):
            raise ValueError(f"{name} must have a row for each model, and a column for each t.")
        return values

    return RobustSolution(
        checks.one_of(about["goal"], "goal", ("maximin", "bayesian")),
        ts,
        by_scenario("prior"),
        None if shares is None else by_scenario("efficiencies"),
        **{name: getattr(found, name) for name in (*SHARED_FIELDS, "design")},
        origins=tuple(origins),
    )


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
    if plan.done.labels.skipped_runs is not None:
        others, places = plan.done.labels.skipped_runs
        record["not_made"] = design_record(others) | _log_record(others) | {"places": list(places)}
    return record


def read_plan(record: Record, origin: Origin) -> Design:
    """All the runs of a plan's record, or the points of a design's."""
    design = read_design(record, origin)
    if isinstance(record.get("response"), str):
        design.with_labels(design.labels._replace(response_name=record["response"]))
    if "not_made" in record:
        others = read_design(record["not_made"], origin)
        places = [checks.whole_number(x, "places", 0) for x in record["not_made"]["places"]]
        is_alike = others.q == design.q and (others.settings is None) == (design.settings is None)
        if len(places) != others.length or not is_alike:
            raise ValueError("the runs that were not made must be like the others, with places.")
        design.with_labels(design.labels._replace(skipped_runs=SkippedRuns(others, tuple(places))))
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


def plan_problem_record(plan: Plan, most: int = MAX_CANDIDATE_ENTRIES) -> Record:
    """With the values of t of a maximin plan, and its guesses of theta if the model has a text."""
    record = problem_record(Origin(plan.space, plan.problem.criterion), most)
    if len(plan.models) * np.size(plan.t) > 1:
        record["ts"] = np.ravel(plan.t).tolist()
    texts = {x.formula.text.source for x in plan.models if x.formula is not None}
    guesses = [x.theta.tolist() for x in plan.models if x.theta is not None]
    if len(guesses) > 1 and len(texts) == 1:
        record["guesses"] = guesses
    return record


def read_scenarios(problem: Record, space: Space | None) -> tuple[list[float], list[Space]]:
    """Both are empty for a plan with one scenario."""
    ts = checks.checked_t_grid(problem["ts"]).tolist() if "ts" in problem else []
    if space is None or space.formula is None or "guesses" not in problem:
        return ts, []
    guesses = checks.finite_array(problem["guesses"], "guesses", ndim=2)
    others = (dict(zip(space.names, row, strict=True)) for row in guesses[1:])
    return ts, [space, *map(space.with_theta, others)]
