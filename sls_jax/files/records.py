"""Solutions, designs and plans as plain dictionaries: the content of the JSON format."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..assessment.certify import Certificate
from ..base import checks
from ..certificates.interface import KINDS
from ..designs.cube import OnCube
from ..designs.design import Design, Labels, read_only
from ..designs.kinds import KindDesign
from ..designs.symmetric import SymmetricDesign
from ..experiment.fits.api import Fit
from ..experiment.fits.asymmetry import Asymmetry
from ..experiment.plans.api import Plan
from ..solvers.dense import ALWAYS_LISTED
from ..solvers.options import usual_tol
from ..solvers.solutions import STATUS_MESSAGES, Solution
from ..spaces.interface import Origin, Record
from . import seals
from .problems import MOST_STORED, compact, problem_record
from .tags import FIT, VERSION

# The most entries of points that one file lists; it must stay small enough to be read back.
MAX_ENTRIES = 25_000_000
_FIT_COLUMNS = ("theta", "standard_errors", "ols_theta", "ols_standard_errors")


def document(**content: Any) -> Record:
    """Results, a design, a plan or a fit."""
    return {"format_version": VERSION, **content}


def report(**content: Any) -> Record:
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


def solution_record(solution: Solution, whole: bool = True) -> Record:
    """Unless `whole`, a design too long to print is left out."""
    design = solution.design
    brief = _is_even(design) or isinstance(design, KindDesign) or design.length <= ALWAYS_LISTED
    return {
        "q": design.q,
        "t": solution.t,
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


def design_record(design: Design, listed: bool = False) -> Record:
    record: Record = {"q": design.q}
    if design.labels.names is not None:
        record["names"] = list(design.labels.names)
    if _is_even(design) and not listed and (law := design.law()):
        ones, totals = law
        return record | {"ones": ones.tolist(), "totals": totals.tolist()}
    if isinstance(design, KindDesign) and not listed:
        parts = {"kinds": design.kinds + 1, "counts": design.counts, "totals": design.totals}
        return record | {name: part.tolist() for name, part in parts.items()}
    require_listable(design.length * design.q)
    if design.settings is not None:
        record["settings"] = design.settings.tolist()
    if design.labels.factor_names is not None:
        record["factors"] = list(design.labels.factor_names)
    return record | {"points": compact(design.points), "weights": design.weights.tolist()}


def plan_record(plan: Plan) -> Record:
    record = {name: getattr(plan, name) for name in ("t", "criterion", "value", "efficiency")}
    record |= {"is_lower_bound": True} if plan.is_lower_bound else {}
    settings = {} if plan.settings is None else {"settings": plan.settings.tolist()}
    if plan.space.factor_names is not None:
        settings["factors"] = list(plan.space.factor_names)
    return record | {"names": list(plan.names), "points": compact(plan.points)} | settings


def certificate_record(found: Certificate, tol: float | None) -> Record:
    """JSON has no infinity, so a singular design's value and gap are null."""
    finite, tol = math.isfinite(found.value), tol or usual_tol(found.certificate == "relaxation")
    return {
        "value": found.value if finite else None,
        "gap": found.gap if finite else None,
        "efficiency_bound": found.efficiency_bound,
        "certificate": found.certificate,
        "optimal": found.efficiency_bound
        >= (1 - tol if found.certificate == "relaxation" else 1 / (1 + tol)),
        "worst_point": compact(found.worst_point),
    }


def fit_record(found: Fit, skew: Asymmetry, response: str, warnings: list[str]) -> Record:
    arrays = {name: getattr(found, name).tolist() for name in (*_FIT_COLUMNS, "covariance")}
    about = {"runs": skew.size, "t": found.t, "t_interval": skew.interval, "sigma2": found.sigma2}
    return about | {"names": found.names} | arrays | {"response": response, "warnings": warnings}


def fit_rows(record: Record) -> list[list[object]]:
    rows = zip(*(record[name] for name in ("names", *_FIT_COLUMNS)), strict=True)
    body = [[*row, record["t"], record["sigma2"], f"{FIT}/{VERSION}"] for row in rows]
    body[0][-1] += f"::{seals.BLANK}"
    return [["name", *_FIT_COLUMNS, "t", "sigma2", "format"], *body]


def require_listable(entries: int) -> None:
    if entries > MAX_ENTRIES:
        raise ValueError(
            f"these designs have too many points to save (the limit is {MAX_ENTRIES:,} entries): "
            "reduce their support first (--reduce), or use Newton's method."
        )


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
        efficiency_bound=checks.real_number(record["efficiency_bound"], "efficiency_bound"),
        status=checks.one_of(record["status"], "status", STATUS_MESSAGES),
        iterations=checks.whole_number(record["iterations"], "iterations", 0),
        design=read_design(record["design"], origin),
        origin=origin,
        certificate=checks.one_of(record.get("certificate") or usual, "certificate", KINDS),
    )


def read_design(record: Record, origin: Origin) -> Design:
    if "ones" in record:
        return _read_classes(record)
    if "kinds" in record:
        return _read_kinds(record)
    points = checks.finite_array(record["points"], "points", ndim=2)
    settings = record.get("settings")
    if settings is not None:
        settings = read_only(checks.finite_array(settings, "settings"))
        if settings.shape[:1] != (len(points),):
            raise ValueError("settings must have one row for each point.")
    weights = record.get("weights", np.ones(len(points)))
    factors = record.get("factors") if settings is not None else None
    factors = checks.column_names(factors, np.asarray(settings)[0].size) if factors else None
    labels = Labels(_names(record, points.shape[1]), settings, factors, origin.space)
    return Design(points, weights).labelled(labels)


def _read_classes(record: Record) -> Design:
    q = checks.whole_number(record["q"], "q", most=10**7)
    ones = np.array([checks.whole_number(j, "ones", most=q) for j in record["ones"]])
    totals = checks.masses(record["totals"], "totals", len(ones)).astype(np.float64)
    if len(set(ones.tolist())) < len(ones) or not math.isclose(totals.sum(), 1):
        raise ValueError("totals must sum to 1, with one for each number of ones.")
    return SymmetricDesign(q, ones, totals, Labels(_names(record, q)))


def _read_kinds(record: Record) -> Design:
    kinds = (
        np.array(
            [checks.whole_number(k, "kinds", most=len(record["kinds"])) for k in record["kinds"]]
        )
        - 1
    )
    sizes, counts = np.bincount(kinds), checks.finite_array(record["counts"], "counts", ndim=2)
    totals = checks.masses(record["totals"], "totals", len(counts)).astype(np.float64)
    fit = counts.shape[1] == len(sizes) and (counts == np.clip(np.rint(counts), 0, sizes)).all()
    if not (fit and sizes.all() and counts.any(1).all() and math.isclose(totals.sum(), 1)):
        raise ValueError("totals must sum to 1, and each have a count for every kind of object.")
    return KindDesign(kinds, counts, totals, Labels(_names(record, len(kinds))))


def _names(record: Record, q: int) -> Sequence[str] | None:
    return checks.column_names(record["names"], q) if record.get("names") else None


def _is_even(design: Design) -> bool:
    """Whether to write class totals. Masses that are only nearly even are listed if they can be."""
    if isinstance(design, SymmetricDesign):
        return not isinstance(design, OnCube) or design.length > ALWAYS_LISTED
    return design.length * design.q > MAX_ENTRIES and design.class_masses is not None
