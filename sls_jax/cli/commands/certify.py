"""sls-jax certify"""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from .. import options as shared
from ..number_lists import parse_numbers
from ..options import option
from ..printing import (
    SEARCH_CAVEAT,
    print_json,
    print_notes,
    print_table,
    progress_bar,
    warnings_as_notes,
)

if TYPE_CHECKING:
    from ...spaces.interface import Record

_HEADINGS = ("t", "criterion", "value", "gap", "efficiency >=", "result", "worst point")
_WHOLE_RUNS = (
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
    from ...files import loading
    from ...files.records import results
    from ..inputs.criteria import CriterionOptions, aggregate_from_options
    from ..inputs.designs import ProblemOverrides, designs_to_certify
    from ..inputs.spaces import InputReader, ModelOptions, SpaceOptions
    from ..outputs import OutputFiles

    if tol is not None:
        checks.positive_number(tol, "tol")
    grid = checks.checked_t_grid(parse_numbers(t, "--t")).tolist() if t else None
    inputs, remarks = InputReader(encoding, decimal, worksheet), list[str]()
    where = SpaceOptions(
        q, space, candidates, loads, limit, None, ModelOptions(model, factor, theta)
    )
    given = inputs.read_spaces(where) if model else []
    reader = given[0] if given and given[0].formula is not None else None
    saved = loading.load_saved_designs(design, encoding, decimal, remarks, reader)
    print_notes(*remarks)
    if not saved:
        raise ValueError(f"{design} holds no design.")
    overrides = ProblemOverrides(
        where,
        given,
        CriterionOptions(criterion, linear, subset, custom),
        grid,
        aggregate_from_options(maximin, bayesian, prior),
        inputs.read_design(done, reader or saved[0].origin.space),
        share,
    )
    cases = designs_to_certify(saved, overrides, inputs, design)
    outputs = OutputFiles(None, plot, design, *inputs.paths)
    if plot is not None and (len(cases) > 1 or cases[0].problem.aggregate):
        raise ValueError("--plot draws one design at one t: give one of each.")

    entries: list["Record"] = []
    try:
        with warnings_as_notes(), progress_bar() as progress:
            for case in cases:
                found = case.certify(device, progress)
                entries.append(case.problem_record | results.certificate_record(found, tol))
                if math.isfinite(found.value):
                    entries[-1] |= case.plan_efficiency()
    finally:  # Ctrl-C keeps what is finished.
        with outputs.write_before_printing(None, cases[0].figure if entries else None):
            if entries and as_json:
                print_json(results.versioned_report(certificates=entries))
            elif entries:
                _print_certificates(entries)
    raise typer.Exit(int(not all(entry["optimal"] for entry in entries)))


def _print_certificates(entries: list["Record"]) -> None:
    title = "Certificates on " + ", ".join(dict.fromkeys(entry["space"] for entry in entries))
    headings = list(_HEADINGS)
    rows = [_row(entry) for entry in entries]
    plans = [entry for entry in entries if "efficiency" in entry]
    if plans:
        place = headings.index("result")
        headings.insert(place, "plan's efficiency")
        for row, entry in zip(rows, entries, strict=True):
            row.insert(place, _plan_efficiency(entry))
    print_table(title, headings, rows)
    if not all(entry["optimal"] for entry in plans):
        print(_WHOLE_RUNS)
    if any(entry["certificate"] == "search" for entry in entries):
        print(SEARCH_CAVEAT)


def _plan_efficiency(entry: "Record") -> str:
    from ...base.labels import format_percent

    if "efficiency" not in entry:
        return ""
    figure = format_percent(entry["efficiency"], 2, entry["is_lower_bound"])
    return f"at least {figure}" if entry["is_lower_bound"] else figure


def _row(entry: "Record") -> list[str]:
    singular, point, share = entry["value"] is None, entry["worst_point"], entry["efficiency_bound"]
    failure = "not shown optimal" if entry["certificate"] == "relaxation" else "not optimal"
    success = "optimal by search" if entry["certificate"] == "search" else "optimal"
    return [
        entry.get("goal") or f"{entry['t']:.12g}",
        entry["criterion"],
        "-inf" if singular else f"{entry['value']:.9g}",
        "inf" if singular else f"{entry['gap']:.1e}",
        "" if share is None else f"{math.floor(share * 1e6) / 1e6:.6f}",
        "singular" if singular else success if entry["optimal"] else failure,
        entry.get("worst_setting")
        or " ".join(f"{x:g}" for x in point[:48]) + " ..." * (len(point) > 48),
    ]
