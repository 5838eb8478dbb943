"""Solutions and certificates as plain dictionaries: the content of the JSON format."""

import math
from collections.abc import Sequence

from ..assessment.certificate import Certificate
from ..base import checks
from ..certificates.interface import KINDS
from ..designs.kinds import KindDesign
from ..solvers.dense import ALWAYS_LISTED
from ..solvers.scenarios.result import Compromise
from ..solvers.solutions import STATUS_MESSAGES, Solution
from ..spaces.interface import Origin, Record
from .designs import compact, design_record, is_even, read_design
from .problems import MOST_STORED, problem_record
from .tags import VERSION


def document(**content: object) -> Record:
    """Results, a design, a plan or a fit."""
    return {"format_version": VERSION, **content}


def report(**content: object) -> Record:
    """What the other commands print. It is never read back."""
    return {"format_version": 1, **content}


def results_record(
    solutions: Sequence[Solution], whole: bool = True, most: int = MOST_STORED
) -> Record:
    """Each problem is written once, and a result holds its place in that list."""
    places = {origin: k for k, origin in enumerate(dict.fromkeys(x.origin for x in solutions))}
    return {
        "results": [
            solution_record(each, whole) | {"problem": places[each.origin]} for each in solutions
        ],
        "problems": [problem_record(origin, most) for origin in places],
    }


def solution_record(solution: Solution | Compromise, whole: bool = True) -> Record:
    """Unless `whole`, a design too long to print is left out."""
    design = solution.design
    brief = is_even(design) or isinstance(design, KindDesign) or design.length <= ALWAYS_LISTED
    return {
        "q": design.q,
        **({"t": solution.t} if isinstance(solution, Solution) else {}),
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
        "worst_point": compact(found.worst_point),
        **({"worst_setting": found.worst_setting} if found.worst_setting else {}),
    }


def read_solution(record: Record, origin: Origin) -> Solution:
    if record["design"] is None:
        raise ValueError("it holds results without their designs: save them with --out.")
    # A file that does not say is of version 1, or has lost the rows that did.
    usual = {"closed-form": "formula", "search": "relaxation"}.get(record["method"], "scan")
    return Solution(
        t=checks.t_value(record["t"]),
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
        certificate=checks.one_of(record.get("certificate") or usual, "certificate", KINDS),
    )
