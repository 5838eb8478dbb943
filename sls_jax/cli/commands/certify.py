"""The command `sls-jax certify`, which says how far each design of a file is from optimal.

`cli.inputs.designs` pairs each design with its problem. Each pair gets a certificate, whose gap is
an upper bound on how far the optimum lies above the design's value. The certificates are kept as
records (dictionaries that JSON can hold), and are printed as JSON or as the rows of a table.
"""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from .. import options as shared
from ..exit_status import FAILURE, SUCCESS
from ..number_lists import parse_numbers
from ..options import option
from ..printing import (
    SEARCH_CAVEAT,
    print_json,
    print_table,
    progress_bar,
    warnings_as_notes,
)

if TYPE_CHECKING:
    from ...spaces.interface import Record
    from ..inputs.designs import DesignToCertify
    from ..outputs import OutputFiles

_HEADINGS = ("t", "criterion", "value", "gap", "efficiency >=", "result", "worst point")
_MAX_PRINTED_COORDINATES = 48
# The lines that follow the table if a plan is not optimal.
_WHOLE_RUNS_CAVEAT = (
    "A plan has whole runs, and the optimum may divide them in any proportions, so even the best "
    "plan of this size need not reach it.\n"
    'Judge the plan by its efficiency. "efficiency >=" is only a bound, which can be far lower.'
)


def certify(
    design: Annotated[
        Path, typer.Argument(help="A saved design, a run sheet, or a table of points.")
    ],
    t: Annotated[
        list[str] | None,
        option("--t", "The asymmetry, or a grid. A saved file has its own.", "T"),
    ] = None,
    q: shared.Size = None,
    criterion: shared.CriterionName = None,
    linear: shared.LinearCombinations = None,
    subset: shared.SubsetParameters = None,
    custom: shared.CustomFunction = None,
    maximin: shared.MaximinFlag = False,
    bayesian: shared.BayesianFlag = False,
    prior: shared.PriorWeights = None,
    done: shared.PriorRunsFile = None,
    share: shared.PriorRunsShare = None,
    space: shared.SpaceKind = None,
    candidates: shared.CandidatesFile = None,
    loads: shared.Loads = None,
    limit: shared.Limits = None,
    model: shared.ModelText = None,
    factor: shared.Factors = None,
    theta: shared.Guesses = None,
    tol: shared.GapTolerance = None,
    device: shared.Device = None,
    as_json: shared.JsonFlag = False,
    plot: shared.PlotFile = None,
    encoding: shared.Encoding = None,
    decimal: shared.DecimalMark = None,
    worksheet: shared.WorksheetName = None,
) -> None:
    """Say how far a design is from optimal. The exit status is 1 if its gap exceeds --tol.

    A saved result or a run sheet knows its space, its t and its criterion. Options override them.
    For a plan it also gives the efficiency: whole runs seldom reach the optimum.
    """
    from ...base import checks
    from ..inputs.criteria import CriterionOptions, aggregate_from_options
    from ..inputs.designs import ProblemOverrides, designs_to_certify
    from ..inputs.spaces import InputReader, ModelOptions, SpaceOptions
    from ..outputs import OutputFiles

    if tol is not None:
        checks.positive_number(tol, "tol")
    ts = checks.checked_t_grid(parse_numbers(t, "--t")).tolist() if t else None
    inputs = InputReader(encoding, decimal, worksheet)
    model_options = ModelOptions(model, factor, theta)
    space_options = SpaceOptions(q, space, candidates, loads, limit, model=model_options)
    models = inputs.read_spaces(space_options) if model else []
    # A table of the factors' settings needs a model to turn its rows into points.
    first_model = models[0] if models and models[0].formula is not None else None
    saved_designs = inputs.read_saved_designs(design, first_model)
    if not saved_designs:
        raise ValueError(f"{design} holds no design.")

    overrides = ProblemOverrides(
        space=space_options,
        models=models,
        criterion=CriterionOptions(criterion, linear, subset, custom),
        ts=ts,
        aggregate=aggregate_from_options(maximin, bayesian, prior),
        prior_runs=inputs.read_design(done, first_model or saved_designs[0].origin.space),
        share=share,
    )
    cases = designs_to_certify(saved_designs, overrides, inputs, design)
    outputs = OutputFiles(None, plot, *inputs.paths)
    if plot is not None and (len(cases) > 1 or cases[0].problem.aggregate):
        raise ValueError("--plot draws one design at one t: give one of each.")
    raise typer.Exit(_certify_and_report(cases, tol, device, as_json, outputs))


def _certify_and_report(
    cases: list["DesignToCertify"],
    tol: float | None,
    device: str | None,
    as_json: bool,
    outputs: "OutputFiles",
) -> int:
    """Certify each design, print the certificates, and return the exit status."""
    from ...base.hardware import using_device
    from ...files.records import results

    records: list["Record"] = []
    try:
        with using_device(device), warnings_as_notes(), progress_bar() as progress:
            for case in cases:
                certificate = case.certify(device, progress)
                records.append(case.problem_record | results.certificate_record(certificate, tol))
                if math.isfinite(certificate.value):
                    records[-1] |= case.plan_efficiency()
    finally:  # Ctrl-C keeps what is finished.
        if records:
            with outputs.write_before_printing(None, cases[0].figure):
                if as_json:
                    print_json(results.versioned_report(certificates=records))
                else:
                    _print_certificates(records)
    return SUCCESS if all(record["optimal"] for record in records) else FAILURE


def _print_certificates(records: list["Record"]) -> None:
    """Print a table with a row for each certificate, and any caveats."""
    title = "Certificates on " + ", ".join(dict.fromkeys(record["space"] for record in records))
    headings = list(_HEADINGS)
    rows = [_table_row(record) for record in records]
    plan_records = [record for record in records if "efficiency" in record]
    if plan_records:
        column = headings.index("result")
        headings.insert(column, "plan's efficiency")
        for row, record in zip(rows, records, strict=True):
            row.insert(column, _format_plan_efficiency(record))
    print_table(title, headings, rows)
    if not all(record["optimal"] for record in plan_records):
        print(_WHOLE_RUNS_CAVEAT)
    if any(record["certificate"] == "search" for record in records):
        print(SEARCH_CAVEAT)


def _table_row(record: "Record") -> list[str]:
    """The cells of one certificate, under `_HEADINGS`."""
    # The value of a singular design is minus infinity, which a record holds as None.
    is_singular = record["value"] is None
    return [
        record.get("goal") or f"{record['t']:.12g}",
        record["criterion"],
        "-inf" if is_singular else f"{record['value']:.9g}",
        "inf" if is_singular else f"{record['gap']:.1e}",
        _format_efficiency_bound(record["efficiency_bound"]),
        "singular" if is_singular else _format_result(record),
        record.get("worst_setting") or _format_point(record["worst_point"]),
    ]


def _format_efficiency_bound(bound: float | None) -> str:
    """A lower bound to six decimals, rounded down so that it stays a bound."""
    return "" if bound is None else f"{math.floor(bound * 1e6) / 1e6:.6f}"


def _format_result(record: "Record") -> str:
    """Whether a design is optimal, in words that claim no more than its certificate shows.

    A search of intervals may miss a peak of psi, so it cannot prove that a design is optimal. The
    upper bound from a relaxation may lie above the optimum, so it cannot prove that one is not.
    """
    if record["optimal"]:
        return "optimal by search" if record["certificate"] == "search" else "optimal"
    return "not shown optimal" if record["certificate"] == "relaxation" else "not optimal"


def _format_point(point: list[float]) -> str:
    text = " ".join(f"{coordinate:g}" for coordinate in point[:_MAX_PRINTED_COORDINATES])
    if len(point) > _MAX_PRINTED_COORDINATES:
        text += " ..."
    return text


def _format_plan_efficiency(record: "Record") -> str:
    """A plan's efficiency as a percentage, or "" for a design that has none."""
    from ...base.labels import format_percent

    if "efficiency" not in record:
        return ""
    percentage = format_percent(record["efficiency"], 2, record["is_lower_bound"])
    return f"at least {percentage}" if record["is_lower_bound"] else percentage
