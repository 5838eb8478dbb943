"""sls-jax plan"""

from pathlib import Path
from typing import Annotated

from . import options as shared
from .options import option
from .printing import note, print_json, print_table

_OTHER_T = (0.0, 0.3, 0.6, 0.9)


def plan(
    runs: Annotated[int, option("--runs", "The number of runs.", "N")],
    t: Annotated[float, option("--t", "The asymmetry to plan for.", "T")],
    q: shared.Size = None,
    criterion: shared.Criterion = None,
    linear: shared.Linear = None,
    space: shared.SpaceKind = "binary",
    candidates: shared.Candidates = None,
    loads: shared.Loads = None,
    limit: shared.Limits = None,
    names: shared.Names = None,
    replicates: Annotated[
        bool, option("--replicates/--no-replicates", "Allow a run to repeat.")
    ] = True,
    seed: shared.Seed = 0,
    as_json: shared.Json = False,
    out: shared.Out = None,
    plot: shared.Plot = None,
    encoding: shared.Encoding = None,
    decimal: shared.DecimalMark = None,
) -> None:
    """Make a run sheet of N runs in random order, with an empty response column."""
    from .. import plots
    from ..experiment import plans
    from ..files import records, results, sheets, text
    from .inputs import Inputs
    from .outputs import check_outputs, save_figure

    inputs = Inputs(encoding, decimal)
    where = inputs.space(q, space, candidates, loads, limit, names)
    chosen = inputs.criterion(criterion, linear)
    check_outputs(out, plot, candidates, Path(linear) if linear else None)
    sheets.check_names(where.given_names or ())
    found = plans.plan(where, runs, t, chosen, replicates=replicates, seed=seed)
    rows = sheets.sheet_rows(found, inputs.labels)
    across = dict(zip(_OTHER_T, found.efficiency_at(_OTHER_T).tolist(), strict=True))
    if out is not None and out.suffix.lower() == ".csv":
        text.write_csv(out, rows)
    elif out is not None:
        results.save(out, found)
    if as_json:
        elsewhere = [{"t": other, "efficiency": share} for other, share in across.items()]
        print_json(records.document(plan=records.plan_record(found) | {"across_t": elsewhere}))
    else:
        cells = [[f"{x:g}" if isinstance(x, float) else str(x) for x in row[:-1]] for row in rows]
        print_table(repr(found), cells[0], cells[1:])
        print(
            "Efficiency if t is " + ", ".join(f"{k:g}: {share:.1%}" for k, share in across.items())
        )
    if runs < where.q + 3:
        note(f"To estimate t and standard errors too, fit needs at least {where.q + 3} runs.")
    if plot is not None:
        figure = plots._figure(columns=2)
        plots.run_sheet(found, ax=figure.axes[0])
        plots.efficiency(found, where, [k / 20 for k in range(20)], chosen, ax=figure.axes[1])
        save_figure(plot, figure)
