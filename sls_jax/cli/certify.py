"""sls-jax certify"""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from . import options as shared
from .grids import parse_numbers
from .options import option
from .printing import (
    RESTS_ON_SEARCH,
    note,
    print_json,
    print_table,
    progress_bar,
    warnings_as_notes,
)

if TYPE_CHECKING:
    from ..spaces.interface import Record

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
    criterion: shared.Criterion = None,
    linear: shared.Linear = None,
    subset: shared.Subset = None,
    custom: shared.Custom = None,
    maximin: shared.Maximin = False,
    bayesian: shared.Bayesian = False,
    prior: shared.Prior = None,
    done: shared.Done = None,
    share: shared.Share = None,
    space: shared.SpaceKind = None,
    candidates: shared.Candidates = None,
    loads: shared.Loads = None,
    limit: shared.Limits = None,
    model: shared.ModelText = None,
    factor: shared.Factors = None,
    theta: shared.Guesses = None,
    tol: shared.Tolerance = None,
    device: shared.Device = None,
    as_json: shared.Json = False,
    plot: shared.Plot = None,
    encoding: shared.Encoding = None,
    decimal: shared.DecimalMark = None,
    worksheet: shared.Worksheet = None,
) -> None:
    """Say how far a design is from optimal. The exit status is 1 if its gap exceeds --tol.

    A saved result or a run sheet knows its space, its t and its criterion. Options override them.
    For a plan it also gives the efficiency: whole runs seldom reach the optimum.
    """
    from ..base import checks
    from ..files import loading, records
    from ..spaces.model import Model
    from .aims import CriterionOptions, aim_of
    from .cases import Overrides, cases_of
    from .inputs import Inputs, SpaceOptions
    from .models import ModelOptions
    from .outputs import Outputs

    if tol is not None:
        checks.positive_number(tol, "tol")
    grid = checks.t_grid(parse_numbers(t, "--t")).tolist() if t else None
    inputs, remarks = Inputs(encoding, decimal, worksheet), list[str]()
    where = SpaceOptions(
        q, space, candidates, loads, limit, None, ModelOptions(model, factor, theta)
    )
    given = inputs.spaces(where) if model else []
    reader = given[0] if given and isinstance(given[0], Model) else None
    saved = loading.load_entries(design, encoding, decimal, remarks, reader)
    note(*remarks)
    if not saved:
        raise ValueError(f"{design} holds no design.")
    overrides = Overrides(
        where,
        given,
        CriterionOptions(criterion, linear, subset, custom),
        grid,
        aim_of(maximin, bayesian, prior),
        inputs.design(done, reader or saved[0].origin.space),
        share,
    )
    cases = cases_of(saved, overrides, inputs, design)
    outputs = Outputs(None, plot, design, *inputs.paths)
    if plot is not None and (len(cases) > 1 or cases[0].aim):
        raise ValueError("--plot draws one design at one t: give one of each.")

    entries: list["Record"] = []
    try:
        with warnings_as_notes(), progress_bar() as progress:
            for case in cases:
                found = case.certify(device, progress)
                entries.append(case.about | records.certificate_record(found, tol))
                if math.isfinite(found.value):
                    entries[-1] |= case.plan_efficiency()
    finally:  # Ctrl-C keeps what is finished.
        with outputs.written(None, cases[0].figure if entries else None):
            if entries and as_json:
                print_json(records.report(certificates=entries))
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
        print(RESTS_ON_SEARCH)


def _plan_efficiency(entry: "Record") -> str:
    from ..base.labels import percent

    if "efficiency" not in entry:
        return ""
    figure = percent(entry["efficiency"], 2, entry["is_lower_bound"])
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
