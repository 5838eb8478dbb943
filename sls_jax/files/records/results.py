"""The records of solutions, certificates and plans, which are the content of our JSON files.

A *record* is a dictionary that JSON can hold, and a *document* is the outermost record of a file.
Beside its "format_version", a document has one of: "results", a "compromise" (the value, the gap
and the other figures of a maximin or Bayesian design) with its "design", a "design" alone, a
"plan", or a "fit". All but a fit also have the records of their "problems". In Python, the problem
of a result is its `Origin`: the space, the criterion and any prior runs.
"""

import math
from collections.abc import Sequence

import numpy as np

from ...base import checks
from ...certificates.interface import CERTIFICATE_KINDS
from ...comparison.certify import Certificate
from ...designs.design import Design, SkippedRuns
from ...designs.run_log import typed_value_of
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

# The certificate that these methods give. Every other method's is usually "scan".
_USUAL_CERTIFICATES = {"closed-form": "formula", "search": "relaxation"}


def versioned_document(**content: object) -> Record:
    """The document with these entries, after the version of the file format."""
    return {"format_version": FILE_FORMAT_VERSION, **content}


def versioned_report(**content: object) -> Record:
    """A record that a command prints and that is never read back, with a version of its own."""
    return {"format_version": 1, **content}


# Solutions for one t each.


def results_record(
    solutions: Sequence[Solution],
    include_long_design: bool = True,
    max_entries: int = MAX_CANDIDATE_ENTRIES,
) -> Record:
    """The entries "results" and "problems" of a document of solutions.

    Each problem is written once, and a result holds the index of its problem.

    Args:
        solutions: The solutions.
        include_long_design: If false, a design that is too long to print is given as None.
        max_entries: The largest matrix of candidates to store for one problem, in entries.
    """
    origins = dict.fromkeys(solution.origin for solution in solutions)
    problem_indices = {origin: index for index, origin in enumerate(origins)}
    results = [
        _solution_record(solution, include_long_design)
        | {"problem": problem_indices[solution.origin]}
        for solution in solutions
    ]
    return {
        "results": results,
        "problems": [problem_record(origin, max_entries) for origin in origins],
    }


def _solution_record(solution: Solution, include_long_design: bool) -> Record:
    record: Record = {"q": solution.design.q, "t": solution.t}
    return record | _figures_and_design(solution, include_long_design)


def _figures_and_design(solution: Solution | RobustSolution, include_long_design: bool) -> Record:
    """What the records of a result for one t and of a robust result have in common."""
    design = solution.design
    is_short = (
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
        "design": design_record(design) if include_long_design or is_short else None,
    }


def read_solution(record: Record, origin: Origin) -> Solution:
    """The solution in one of a document's "results", whose problem is `origin`."""
    if record["design"] is None:
        raise ValueError("it holds results without their designs: save them with --out.")
    # A file that names no certificate is of version 1, or has lost the rows that named it.
    usual_certificate = _USUAL_CERTIFICATES.get(record["method"], "scan")
    certificate = record.get("certificate") or usual_certificate
    return Solution(
        t=checks.checked_t(record["t"]),
        criterion=str(record["criterion"]),
        method=str(record["method"]),
        value=checks.real_number(record["value"], "value"),
        gap=checks.real_number(record["gap"], "gap"),
        efficiency_bound=_read_efficiency_bound(record["efficiency_bound"]),
        status=checks.one_of(record["status"], "status", STATUS_MESSAGES),
        iterations=checks.whole_number(record["iterations"], "iterations", 0),
        design=read_design(record["design"], origin),
        origin=origin,
        certificate=checks.one_of(certificate, "certificate", CERTIFICATE_KINDS),
    )


def _read_efficiency_bound(entry: object) -> float | None:
    """The bound, or None if there is none, which is null in JSON and an empty cell in CSV."""
    return None if entry in (None, "") else checks.real_number(entry, "efficiency_bound")


# Maximin and Bayesian designs.


def robust_solution_record(
    found: RobustSolution,
    include_long_design: bool = True,
    max_entries: int = MAX_CANDIDATE_ENTRIES,
) -> Record:
    """The entries "compromise", "design" and "problems" of a robust solution's document.

    Args:
        found: The solution. Each of its models gets a problem.
        include_long_design: If false, a design that is too long to print is given as None.
        max_entries: The most entries of candidates to store, which the problems divide equally.
    """
    figures = {"q": found.design.q} | _figures_and_design(found, include_long_design)
    design = figures.pop("design")
    figures |= {
        "goal": found.goal,
        "ts": found.ts.tolist(),
        "prior": found.prior.tolist(),
        "efficiencies": None if found.efficiencies is None else found.efficiencies.tolist(),
    }
    problems = [
        problem_record(origin, max_entries // len(found.origins)) for origin in found.origins
    ]
    return {"compromise": figures, "design": design, "problems": problems}


def read_robust_solution(document: Record, origins: Sequence[Origin]) -> RobustSolution:
    """The maximin or Bayesian design of a document, whose problems are read as `origins`."""
    figures = document["compromise"]
    ts = checks.checked_t_grid(figures["ts"])
    has_efficiencies = figures["efficiencies"] is not None
    # The fields that every result has are checked by reading them as a solution for the first t.
    solution = read_solution(figures | {"t": ts[0], "design": document["design"]}, origins[0])
    common_fields = {name: getattr(solution, name) for name in (*SHARED_FIELDS, "design")}

    def read_by_scenario(key: str) -> np.ndarray:
        values = checks.finite_array(figures[key], key)
        if values.shape != (len(origins), len(ts)):
            raise ValueError(f"{key} must have a row for each model, and a column for each t.")
        return values

    return RobustSolution(
        goal=checks.one_of(figures["goal"], "goal", ("maximin", "bayesian")),
        ts=ts,
        prior=read_by_scenario("prior"),
        efficiencies=read_by_scenario("efficiencies") if has_efficiencies else None,
        origins=tuple(origins),
        **common_fields,
    )


# Certificates.


def certificate_record(found: Certificate, tol: float | None) -> Record:
    """The record of a certificate.

    JSON has no infinity, so the value and the gap of a singular design are None.

    Args:
        found: The certificate.
        tol: The design is "optimal" if its gap is at most this fraction of the bound on psi. None
            stands for the certificate's `usual_tol`.
    """
    has_finite_value = math.isfinite(found.value)
    tol = tol or found.usual_tol
    record: Record = {
        "value": found.value if has_finite_value else None,
        "gap": found.gap if math.isfinite(found.gap) else None,
        "efficiency_bound": found.efficiency_bound,
        "certificate": found.certificate,
        "optimal": has_finite_value and found.gap <= tol * found.bound,
        "worst_point": array_as_list(found.worst_point),
    }
    if found.worst_setting:
        record["worst_setting"] = found.worst_setting
    return record


# Plans.


def plan_record(plan: Plan) -> Record:
    """The record of a plan, which lists all its runs.

    Any prior runs come first, and "done" says how many they are. Their other columns are in "log",
    and "not_made" has the runs of their table that had no response. Its entry "places" says, for
    each of those, how many of the runs that were made stood above it.
    """
    record: Record = {
        "t": single_t(plan),
        "criterion": plan.criterion,
        "value": plan.value,
        "efficiency": plan.efficiency,
    }
    if plan.is_lower_bound:
        record["is_lower_bound"] = True
    runs = design_record(plan.every_run, list_points=True) | {"names": list(plan.names)}
    record |= {key: value for key, value in runs.items() if key not in ("q", "weights")}
    if plan.done is None:
        return record
    record["done"] = plan.done.length
    record |= _log_record(plan.every_run)
    if plan.done.labels.response_name:
        record["response"] = plan.done.labels.response_name
    if plan.done.labels.skipped_runs is not None:
        not_made, made_before = plan.done.labels.skipped_runs
        record["not_made"] = (
            design_record(not_made) | _log_record(not_made) | {"places": list(made_before)}
        )
    return record


def single_t(plan: Plan) -> float | None:
    """The t of a plan, or None if it is a maximin plan for a grid of values."""
    return plan.t if isinstance(plan.t, float) else None


def _log_record(runs: Design) -> Record:
    """A record with the entry "log" of these runs, or an empty one if they have no log."""
    log = runs.labels.log
    if not log:
        return {}
    return {"log": {heading: list(map(_json_value, column)) for heading, column in log.items()}}


def _json_value(entry: object) -> object:
    """An entry of a log, as a value that JSON can hold.

    A cell becomes a number or a truth value only if that prints as the cell was typed. So "1.5"
    becomes a number, and "1.50" stays text.
    """
    value = typed_value_of(entry)
    if isinstance(value, int | float) and str(value) == entry:
        entry = value
    if isinstance(entry, float) and not np.isfinite(entry):
        return str(entry)
    return entry if isinstance(entry, str | int | float | None) else str(entry)


def read_plan(record: Record, origin: Origin) -> Design:
    """All the runs in the record of a plan, or the points in that of a design."""
    design = read_design(record, origin)
    if isinstance(record.get("response"), str):
        design.with_labels(design.labels._replace(response_name=record["response"]))
    if "not_made" in record:
        skipped_runs = _read_skipped_runs(record["not_made"], design, origin)
        design.with_labels(design.labels._replace(skipped_runs=skipped_runs))
    return design


def _read_skipped_runs(record: Record, made: Design, origin: Origin) -> SkippedRuns:
    """The runs in a plan's entry "not_made", which must have the columns of those `made`."""
    not_made = read_design(record, origin)
    made_before = [checks.whole_number(count, "places", 0) for count in record["places"]]
    is_alike = not_made.q == made.q and (not_made.settings is None) == (made.settings is None)
    if len(made_before) != not_made.length or not is_alike:
        raise ValueError("the runs that were not made must be like the others, with places.")
    return SkippedRuns(not_made, tuple(made_before))


def plan_problem_record(plan: Plan, max_entries: int = MAX_CANDIDATE_ENTRIES) -> Record:
    """The record of a plan's problem, without candidates that have over `max_entries` entries.

    It leaves out any prior runs, since the file lists them with the plan's own.

    That of a maximin plan also has its scenarios: the values of t, and the guesses of theta if its
    models have one formula.
    """
    record = problem_record(Origin(plan.space, plan.problem.criterion), max_entries)
    if len(plan.models) * np.size(plan.t) > 1:
        record["ts"] = np.ravel(plan.t).tolist()
    formulas = {model.formula.text.source for model in plan.models if model.formula is not None}
    guesses = [model.theta.tolist() for model in plan.models if model.theta is not None]
    if len(guesses) > 1 and len(formulas) == 1:
        record["guesses"] = guesses
    return record


def read_scenarios(problem: Record, space: Space | None) -> tuple[list[float], list[Space]]:
    """The scenarios in the record of a maximin plan's problem, whose own space is `space`.

    Returns:
        The values of t, and the model at each guess of theta. Both lists are empty for a plan with
        one scenario. The second is also empty unless the record has several guesses for one model.
    """
    ts = checks.checked_t_grid(problem["ts"]).tolist() if "ts" in problem else []
    if space is None or space.formula is None or "guesses" not in problem:
        return ts, []
    guesses = checks.finite_array(problem["guesses"], "guesses", ndim=2)
    models = [space]  # The space has the first guess.
    for guess in guesses[1:]:
        models.append(space.with_theta(dict(zip(space.names, guess, strict=True))))
    return ts, models
