"""sls-jax certify"""

import math
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from . import options as shared
from .grids import parse_numbers
from .options import option
from .printing import note, print_json, print_table, progress_bar

_HEADINGS = ("t", "criterion", "value", "gap", "efficiency >=", "result", "worst point")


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
    space: shared.SpaceKind = None,
    candidates: shared.Candidates = None,
    loads: shared.Loads = None,
    limit: shared.Limits = None,
    tol: shared.Tolerance = None,
    device: shared.Device = None,
    as_json: shared.Json = False,
    plot: shared.Plot = None,
    encoding: shared.Encoding = None,
    decimal: shared.DecimalMark = None,
) -> None:
    """Say how far a design is from optimal. The exit status is 1 if its gap exceeds --tol.

    A saved result or a run sheet knows its space, its t and its criterion. Options override them.
    """
    from .. import plots
    from ..assessment import certify as assessment
    from ..base import checks
    from ..files import records, results
    from .inputs import Inputs, SpaceOptions
    from .outputs import Outputs

    if tol is not None:
        checks.positive_number(tol, "tol")
    grid = checks.t_grid(parse_numbers(t, "--t")).tolist() if t else None
    inputs, remarks = Inputs(encoding, decimal), list[str]()
    saved = results.load_entries(design, encoding, decimal, remarks)
    note(*remarks)
    if not saved:
        raise ValueError(f"{design} holds no design.")
    if grid is None and saved[0].t is None:
        raise ValueError(f"{design} does not say which t it is for: give --t.")
    cases, problems = [], {}
    for entry in saved:
        key = entry.origin, entry.design.q, entry.criterion
        if key not in problems:
            where = inputs.space_for(entry, SpaceOptions(q, space, candidates, loads, limit))
            name = criterion or (None if linear else entry.criterion)
            problems[key] = where, inputs.criterion(name, linear, entry.origin.criterion)
        where, chosen = problems[key]
        cases += [(where, entry.design, value, chosen) for value in grid or [entry.t or 0.0]]
    outputs = Outputs(None, plot, design, *inputs.paths)
    if plot is not None and len(cases) > 1:
        raise ValueError("--plot draws one design at one t: give one of each.")

    entries: list[dict[str, Any]] = []
    try:
        with progress_bar() as progress:
            for case in cases:
                found = assessment.certify(*case, device=device, progress=progress)
                about = {"space": repr(case[0]), "t": case[2], "criterion": case[3].name}
                entries.append(about | records.certificate_record(found, tol))
    finally:  # Ctrl-C keeps what is finished.
        with outputs.written(None, partial(plots.psi, *cases[0]) if entries else None):
            if entries and as_json:
                print_json(records.report(certificates=entries))
            elif entries:
                title = "Certificates on " + ", ".join(dict.fromkeys(x["space"] for x in entries))
                print_table(title, _HEADINGS, map(_row, entries))
    raise typer.Exit(int(not all(entry["optimal"] for entry in entries)))


def _row(entry: dict[str, Any]) -> list[str]:
    singular, point = entry["value"] is None, entry["worst_point"]
    failure = "not shown optimal" if entry["certificate"] == "relaxation" else "not optimal"
    return [
        f"{entry['t']:.12g}",
        entry["criterion"],
        "-inf" if singular else f"{entry['value']:.9g}",
        "inf" if singular else f"{entry['gap']:.1e}",
        f"{math.floor(entry['efficiency_bound'] * 1e6) / 1e6:.6f}",
        "singular" if singular else "optimal" if entry["optimal"] else failure,
        " ".join(f"{x:g}" for x in point[:48]) + (" ..." if len(point) > 48 else ""),
    ]
