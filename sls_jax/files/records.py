"""Solutions, designs and plans as plain dictionaries: the content of the JSON format."""

import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from ..assessment import Certificate
from ..base import checks
from ..designs import Design, SymmetricDesign, labelled_design, read_only
from ..experiment.asymmetry import Asymmetry
from ..experiment.fitting import Fit
from ..experiment.plans import Plan
from ..solutions import STATUS_MESSAGES, Solution

FORMAT_VERSION = 1
Record: TypeAlias = dict[str, Any]

# The most entries of points that one file lists; it must stay small enough to be read back.
MAX_ENTRIES = 25_000_000
ALWAYS_LISTED = 4096
_FIT_COLUMNS = ("theta", "standard_errors", "ols_theta", "ols_standard_errors")


def document(**content: Any) -> Record:
    return {"format_version": FORMAT_VERSION, **content}


def solution_record(solution: Solution, whole: bool = True) -> Record:
    """Unless `whole`, a design too long to print is left out."""
    design = solution.design
    brief = _is_even(design) or design._length <= ALWAYS_LISTED
    return {
        "q": design.q,
        "t": solution.t,
        "criterion": solution.criterion,
        "method": solution.method,
        "value": solution.value,
        "gap": solution.gap,
        "efficiency_bound": solution.efficiency_bound,
        "converged": solution.converged,
        "status": solution.status,
        "iterations": solution.iterations,
        "design": design_record(design) if whole or brief else None,
    }


def design_record(design: Design, listed: bool = False) -> Record:
    record: Record = {"q": design.q}
    if design._names is not None:
        record["names"] = list(design._names)
    if _is_even(design) and not listed:
        if isinstance(design, SymmetricDesign):
            ones, totals = design._classes, design._totals
        else:
            ones, totals = np.arange(1, design.q + 1), np.asarray(design.class_totals)
        return record | {"ones": ones.tolist(), "totals": totals.tolist()}
    require_listable(design._length * design.q)
    if design.settings is not None:
        record["settings"] = design.settings.tolist()
    return record | {"points": _compact(design.points), "weights": design.weights.tolist()}


def plan_record(plan: Plan) -> Record:
    record = {name: getattr(plan, name) for name in ("t", "criterion", "value", "efficiency")}
    settings = {} if plan.settings is None else {"settings": plan.settings.tolist()}
    return record | {"names": list(plan.names), "points": _compact(plan.points)} | settings


def certificate_record(found: Certificate, tol: float) -> Record:
    """JSON has no infinity, so a singular design's value and gap are null."""
    finite = math.isfinite(found.value)
    return {
        "value": found.value if finite else None,
        "gap": found.gap if finite else None,
        "efficiency_bound": found.efficiency_bound,
        "optimal": found.efficiency_bound * (1 + tol) >= 1,
        "worst_point": _compact(found.worst_point),
    }


def fit_record(found: Fit, skew: Asymmetry) -> Record:
    arrays = {name: getattr(found, name).tolist() for name in (*_FIT_COLUMNS, "covariance")}
    about = {"runs": skew.size, "t": found.t, "t_interval": skew.interval, "sigma2": found.sigma2}
    return about | {"names": found.names} | arrays


def fit_rows(record: Record) -> list[list[Any]]:
    rows = zip(*(record[name] for name in ("names", *_FIT_COLUMNS)), strict=True)
    tail = [record["t"], record["sigma2"], f"sls-jax-fit/{FORMAT_VERSION}"]
    return [["name", *_FIT_COLUMNS, "t", "sigma2", "format"], *([*row, *tail] for row in rows)]


def require_listable(entries: int) -> None:
    if entries > MAX_ENTRIES:
        raise ValueError(
            f"these designs have too many points to save (the limit is {MAX_ENTRIES:,} entries): "
            "reduce their support first (--reduce), or use Newton's method."
        )


def read_solution(record: Record) -> Solution:
    if record["design"] is None:
        raise ValueError("it holds results without their designs: save them with --out.")
    return Solution(
        t=checks.t_value(record["t"]),
        criterion=checks.one_of(record["criterion"], "criterion", ("D", "A", "I", "linear")),
        method=str(record["method"]),
        value=checks.real_number(record["value"], "value"),
        gap=checks.real_number(record["gap"], "gap"),
        efficiency_bound=checks.real_number(record["efficiency_bound"], "efficiency_bound"),
        status=checks.one_of(record["status"], "status", STATUS_MESSAGES),
        iterations=checks.whole_number(record["iterations"], "iterations", 0),
        design=read_design(record["design"]),
    )


def read_design(record: Record) -> Design:
    if "ones" in record:
        return _read_classes(record)
    points = checks.finite_array(record["points"], "points", ndim=2)
    settings = record.get("settings")
    if settings is not None:
        settings = read_only(checks.finite_array(settings, "settings"))
        if settings.shape[:1] != (len(points),):
            raise ValueError("settings must have one row for each point.")
    weights = record.get("weights", np.ones(len(points)))
    return labelled_design(points, weights, _names(record, points.shape[1]), settings)


def _read_classes(record: Record) -> Design:
    q = checks.whole_number(record["q"], "q", most=10**7)
    ones = np.array([checks.whole_number(j, "ones", most=q) for j in record["ones"]])
    totals = checks.masses(record["totals"], "totals", len(ones)).astype(np.float64)
    if len(set(ones.tolist())) < len(ones) or not math.isclose(totals.sum(), 1):
        raise ValueError("totals must sum to 1, with one for each number of ones.")
    return SymmetricDesign(q, ones, totals, _names(record, q))


def _names(record: Record, q: int) -> Sequence[str] | None:
    return checks.column_names(record["names"], q) if record.get("names") else None


def _is_even(design: Design) -> bool:
    """Whether class totals say all that there is to say, and say it more briefly."""
    if isinstance(design, SymmetricDesign):
        return True
    return design._length > ALWAYS_LISTED and design.class_masses is not None


def _compact(points: np.ndarray) -> list[Any]:
    whole = np.abs(points).max() < 2**53 and (points == np.rint(points)).all()
    return list((points.astype(np.int64) if whole else points).tolist())
