"""sls-jax plan"""

from typing import TYPE_CHECKING, Annotated

from . import options as shared
from .options import option
from .printing import cell_of, note, print_json, print_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_OTHER_T = (0.0, 0.3, 0.6, 0.9)


def plan(
    runs: Annotated[int, option("--runs", "The number of runs.", "N")],
    t: Annotated[float, option("--t", "The asymmetry to plan for.", "T")],
    q: shared.Size = None,
    criterion: shared.Criterion = None,
    linear: shared.Linear = None,
    subset: shared.Subset = None,
    custom: shared.Custom = None,
    space: shared.SpaceKind = None,
    candidates: shared.Candidates = None,
    loads: shared.Loads = None,
    limit: shared.Limits = None,
    model: shared.ModelText = None,
    factor: shared.Factors = None,
    theta: shared.Guesses = None,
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
    from ..base.labels import percent
    from ..experiment.plans import api as plans
    from ..files import problems, records, results, sheets
    from ..plots.canvas import new_figure
    from ..solvers.solutions import remarks_on
    from ..spaces.interface import Origin
    from .aims import CriterionOptions, criterion_of
    from .inputs import Inputs, SpaceOptions
    from .models import ModelOptions
    from .outputs import Outputs

    inputs = Inputs(encoding, decimal)
    where = inputs.space(
        SpaceOptions(q, space, candidates, loads, limit, names, ModelOptions(model, factor, theta))
    )
    chosen = criterion_of(CriterionOptions(criterion, linear, subset, custom), inputs, where)
    outputs = Outputs(out, plot, *inputs.paths, is_table=True)
    sheets.check_names(where)
    found = plans.plan(where, runs, t, chosen, replicates=replicates, seed=seed)
    others = _OTHER_T if chosen.has_scale else ()
    across = dict(zip(others, others and found.efficiency_at(others).tolist(), strict=True))

    def figure() -> "Figure":
        if not across:
            return plots.run_sheet(found)
        both = new_figure(columns=2)
        plots.run_sheet(found, ax=both.axes[0])
        plots.efficiency(found, where, [k / 20 for k in range(20)], chosen, ax=both.axes[1])
        return both

    with outputs.written(lambda ending: results.encoded(found, ending, inputs.labels), figure):
        if as_json:
            elsewhere = [{"t": other, "efficiency": share} for other, share in across.items()]
            record = records.plan_record(found) | {"across_t": elsewhere}
            problem = problems.problem_record(Origin(where, chosen), records.ALWAYS_LISTED)
            print_json(records.document(plan=record, problems=[problem]))
        else:
            columns = sheets.sheet_columns(found, inputs.labels)
            rows = zip(*columns.values(), strict=True)
            print_table(repr(found), list(columns), (list(map(cell_of, row)) for row in rows))
            heading = (
                "Efficiency is at least, if t is "
                if found.is_lower_bound
                else "Efficiency if t is "
            )
            shares = (f"{k:g}: {percent(x, 1, found.is_lower_bound)}" for k, x in across.items())
            if across:
                print(heading + ", ".join(shares))
    note(*remarks_on(Origin(where, chosen), True))
    if runs < where.q + 3:
        note(f"To estimate t and standard errors too, fit needs at least {where.q + 3} runs.")
