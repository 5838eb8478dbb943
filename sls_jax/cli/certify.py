"""sls-jax certify"""

import math
from pathlib import Path
from typing import Annotated, Any

import typer

from . import options as shared
from .grids import parse_numbers
from .options import option
from .printing import note, print_json, print_table, progress_bar


def certify(
    design: Annotated[
        Path, typer.Argument(help="A saved design, a run sheet, or a table of points.")
    ],
    t: Annotated[
        list[str] | None,
        option("--t", "The asymmetry, or a grid. A saved result has its own.", "T"),
    ] = None,
    q: shared.Size = None,
    criterion: shared.Criterion = None,
    linear: shared.Linear = None,
    space: shared.SpaceKind = "binary",
    candidates: shared.Candidates = None,
    loads: shared.Loads = None,
    limit: shared.Limits = None,
    tol: shared.Tolerance = 1e-10,
    device: shared.Device = None,
    as_json: shared.Json = False,
    plot: shared.Plot = None,
    encoding: shared.Encoding = None,
    decimal: shared.DecimalMark = None,
) -> None:
    """Say how far a design is from optimal. The exit status is 1 if its gap exceeds --tol."""
    from .. import assessment, plots
    from ..base import checks
    from ..criteria import criterion_name
    from ..designs import Design
    from ..files import records, results
    from .inputs import Inputs
    from .outputs import check_outputs, save_figure

    checks.positive_number(tol, "tol")
    grid = checks.t_grid(parse_numbers(t, "--t")).tolist() if t else None
    check_outputs(None, plot, design, candidates)
    inputs, remarks = Inputs(encoding, decimal), list[str]()
    loaded = results.load_noting(design, encoding, decimal, remarks)
    note(*remarks)
    if isinstance(loaded, Design):
        if grid is None:
            raise ValueError(f"{design} does not say which t it is for: give --t.")
        saved = [(loaded, grid, "D")]
    else:
        saved = [(each.design, grid or [each.t], each.criterion) for each in loaded]
    if not saved:
        raise ValueError(f"{design} holds no design.")
    sizes = {each.q for each, _, _ in saved}
    spaces = {n: inputs.space(q, space, candidates, loads, limit, usual_q=n) for n in sizes}
    criteria = {name: inputs.criterion(criterion, linear, name) for _, _, name in saved}
    cases = [(spaces[x.q], x, value, criteria[name]) for x, ts, name in saved for value in ts]
    if plot is not None and len(cases) > 1:
        raise ValueError("--plot draws one design at one t: give one of each.")

    entries: list[dict[str, Any]] = []
    try:
        with progress_bar() as progress:
            for case in cases:
                found = assessment.certify(*case, device=device, progress=progress)
                about = {"space": repr(case[0]), "t": case[2], "criterion": criterion_name(case[3])}
                entries.append(about | records.certificate_record(found, tol))
    finally:  # Ctrl-C keeps what is finished.
        if entries and as_json:
            print_json(records.document(certificates=entries))
        elif entries:
            title = "Certificates on " + ", ".join(
                dict.fromkeys(entry["space"] for entry in entries)
            )
            headings = ("t", "criterion", "value", "gap", "efficiency >=", "result", "worst point")
            print_table(title, headings, map(_row, entries))
    if plot is not None:
        save_figure(plot, plots.psi(*cases[0]))
    raise typer.Exit(int(not all(entry["optimal"] for entry in entries)))


def _row(entry: dict[str, Any]) -> list[str]:
    singular, point = entry["value"] is None, entry["worst_point"]
    return [
        f"{entry['t']:.12g}",
        entry["criterion"],
        "-inf" if singular else f"{entry['value']:.9g}",
        "inf" if singular else f"{entry['gap']:.1e}",
        f"{math.floor(entry['efficiency_bound'] * 1e6) / 1e6:.6f}",
        "singular" if singular else "optimal" if entry["optimal"] else "not optimal",
        " ".join(f"{x:g}" for x in point[:48]) + (" ..." if len(point) > 48 else ""),
    ]
