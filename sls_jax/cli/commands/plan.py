"""sls-jax plan"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated

from .. import options as shared
from ..options import option
from ..printing import format_cell, print_json, print_notes, print_table, warnings_as_notes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ...plans.result import Plan

_OTHER_T = (0.0, 0.3, 0.6, 0.9)


def plan(
    runs: Annotated[int, option("--runs", "The number of new runs.", "N")],
    t: Annotated[
        list[str] | None, option("--t", "The asymmetry. For several, the plan is maximin.", "T")
    ] = None,
    q: shared.Size = None,
    criterion: shared.CriterionName = None,
    linear: shared.LinearCombinations = None,
    subset: shared.SubsetParameters = None,
    custom: shared.CustomFunction = None,
    space: shared.SpaceKind = None,
    candidates: shared.CandidatesFile = None,
    loads: shared.Loads = None,
    limit: shared.Limits = None,
    model: shared.ModelText = None,
    factor: shared.Factors = None,
    theta: shared.Guesses = None,
    names: shared.Names = None,
    replicates: Annotated[
        bool, option("--replicates/--no-replicates", "Allow a run to repeat.")
    ] = True,
    done: shared.PriorRunsFile = None,
    time_limit: Annotated[
        float | None, option("--time-limit", "Seconds to spend on a better plan.", "S")
    ] = None,
    seed: shared.Seed = 0,
    as_json: shared.JsonFlag = False,
    out: shared.OutputFile = None,
    plot: shared.PlotFile = None,
    encoding: shared.Encoding = None,
    decimal: shared.DecimalMark = None,
    worksheet: shared.WorksheetName = None,
) -> None:
    """Make a run sheet of N runs in random order, with an empty response column."""
    import numpy as np

    from ... import plots
    from ...files import saving
    from ...files.records import results
    from ...files.records.results import plan_problem_record, plan_record
    from ...files.sheets import writing
    from ...plans import api as plans
    from ...plots.designs import draw_efficiency
    from ...plots.drawing import new_figure
    from ...solvers.dense import ALWAYS_LISTED
    from ..inputs.criteria import CriterionOptions, criterion_from_options
    from ..inputs.spaces import InputReader, ModelOptions, SpaceOptions
    from ..number_lists import parse_numbers
    from ..outputs import OutputFiles

    inputs = InputReader(encoding, decimal, worksheet)
    given = SpaceOptions(
        q, space, candidates, loads, limit, names, ModelOptions(model, factor, theta)
    )
    with warnings_as_notes():
        models, earlier = inputs.read_spaces_and_prior_runs(given, done)
    saved = earlier.origin.criterion if earlier else None
    chosen = criterion_from_options(
        CriterionOptions(criterion, linear, subset, custom), inputs, models[0], saved
    )
    if not (ts := parse_numbers(t, "--t") if t else earlier.ts if earlier else []):
        raise ValueError("give the asymmetry to plan for with --t, such as --t 0.5.")
    outputs = OutputFiles(out, plot, *inputs.paths, is_table=True)
    writing.require_unreserved_names(models[0])
    with warnings_as_notes():
        found = plans.plan(
            models,
            runs,
            ts,
            chosen,
            replicates=replicates,
            seed=seed,
            done=earlier and earlier.design,
            time_limit=time_limit,
        )
        across = {}
        if found.efficiency is not None and time_limit is None:
            across = dict(zip(_OTHER_T, found.efficiency_at(_OTHER_T).tolist(), strict=True))

    def figure() -> "Figure":
        if found.efficiency is None:
            return plots.run_sheet(found)
        both = new_figure(columns=2)
        plots.run_sheet(found, ax=both.axes[0])
        grid = np.arange(20) / 20
        draw_efficiency(both.axes[1], grid, found.efficiency_at(grid), found.criterion)
        return both

    with outputs.write_before_printing(
        lambda ending: saving.result_bytes(found, ending, inputs.candidate_labels), figure
    ):
        if as_json:
            elsewhere = [{"t": other, "efficiency": share} for other, share in across.items()]
            record = plan_record(found) | {"across_t": elsewhere}
            problems = [plan_problem_record(found, ALWAYS_LISTED)]
            print_json(results.versioned_document(plan=record, problems=problems))
        else:
            _print_plan(found, writing.sheet_columns(found, inputs.candidate_labels), across)
    if found.every_run.length < (least := models[0].q + 3):
        print_notes(f"To estimate t and standard errors too, fit needs at least {least} runs.")


def _print_plan(
    found: "Plan", columns: dict[str, Sequence[object]], across: dict[float, float]
) -> None:
    """Print the model as it was read, the new runs, and their efficiency at other values of t."""
    from ...base.labels import format_percent
    from ...formulas.formula import describe_model
    from ...solvers.solutions import remarks_on

    headings = list(columns)[: list(columns).index("response") + 1]
    rows = zip(*(columns[name][-len(found.points) :] for name in headings), strict=True)
    description = [] if found.space.formula is None else describe_model(found.space.formula)
    print_table(
        "\n".join([repr(found), *description]),
        headings,
        (list(map(format_cell, row)) for row in rows),
    )
    if across:
        shares = (f"{k:g}: {format_percent(x, 1, found.is_lower_bound)}" for k, x in across.items())
        lead = "Efficiency is at least," if found.is_lower_bound else "Efficiency"
        print(f"{lead} if t is {', '.join(shares)}")
    for remark in remarks_on(found.origin, only_models=True):
        print(remark)
