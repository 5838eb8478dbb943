"""The command `sls-jax plan`, which makes a run sheet: an exact design of whole runs.

With --done, the new runs augment the *prior runs* of a file, which have already been made. That
file then supplies whichever of the space, the criterion and t the options leave out.
"""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Annotated

from .. import options as shared
from ..number_lists import parse_numbers
from ..options import option
from ..printing import format_cell, print_json, print_notes, print_table, warnings_as_notes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ...files.loading import SavedDesign
    from ...plans.result import Plan

# The values of t at which a plan's efficiency is also reported, in case the user's t is wrong.
_COMPARISON_TS = (0.0, 0.3, 0.6, 0.9)
# The plot of the efficiency has this many values of t, evenly spaced in [0, 1).
_PLOTTED_T_COUNT = 20
# To estimate t and standard errors, a fit needs this many more runs than parameters.
_MIN_EXTRA_RUNS = 3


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
    from ...files import saving
    from ...files.sheets import writing
    from ...plans import api as plans
    from ..inputs.criteria import CriterionOptions, criterion_from_options, require_known_criterion
    from ..inputs.spaces import InputReader, ModelOptions, SpaceOptions
    from ..outputs import OutputFiles

    inputs = InputReader(encoding, decimal, worksheet)
    model_options = ModelOptions(model, factor, theta)
    space_options = SpaceOptions(q, space, candidates, loads, limit, names, model_options)
    with warnings_as_notes():
        spaces, prior_runs = inputs.read_spaces_and_prior_runs(space_options, done)
    criterion_options = CriterionOptions(criterion, linear, subset, custom)
    saved_criterion = None if prior_runs is None else prior_runs.origin.criterion
    if prior_runs is not None:
        require_known_criterion(prior_runs.criterion, criterion_options)
    chosen_criterion = criterion_from_options(criterion_options, inputs, spaces[0], saved_criterion)
    ts = _ts_to_plan_for(t, prior_runs)
    outputs = OutputFiles(out, plot, *inputs.paths, is_table=True)
    writing.require_unreserved_names(spaces[0])

    with warnings_as_notes():
        new_plan = plans.plan(
            spaces,
            runs,
            ts,
            chosen_criterion,
            replicates=replicates,
            seed=seed,
            done=None if prior_runs is None else prior_runs.design,
            time_limit=time_limit,
        )
        efficiency_by_t = {}
        # Each further t needs an optimum of its own, which could overrun a time limit.
        if new_plan.efficiency is not None and time_limit is None:
            efficiencies = new_plan.efficiency_at(_COMPARISON_TS).tolist()
            efficiency_by_t = dict(zip(_COMPARISON_TS, efficiencies, strict=True))

    def content(suffix: str) -> bytes:
        """The run sheet, in the format of this suffix."""
        return saving.result_bytes(new_plan, suffix, inputs.candidate_labels)

    with outputs.write_before_printing(content, partial(_draw_plan, new_plan)):
        if as_json:
            _print_plan_as_json(new_plan, efficiency_by_t)
        else:
            columns = writing.sheet_columns(new_plan, inputs.candidate_labels)
            _print_plan(new_plan, columns, efficiency_by_t)
    min_runs = spaces[0].q + _MIN_EXTRA_RUNS
    if new_plan.every_run.length < min_runs:
        print_notes(f"To estimate t and standard errors too, fit needs at least {min_runs} runs.")


def _ts_to_plan_for(t_texts: list[str] | None, prior_runs: "SavedDesign | None") -> list[float]:
    """The values of --t, or else those that the prior runs were planned for."""
    if t_texts:
        return parse_numbers(t_texts, "--t")
    if prior_runs is not None and prior_runs.ts:
        return prior_runs.ts
    raise ValueError("give the asymmetry to plan for with --t, such as --t 0.5.")


def _draw_plan(new_plan: "Plan") -> "Figure":
    """Draw the run sheet, and beside it the plan's efficiency against t if it has one."""
    import numpy as np

    from ... import plots
    from ...plots.designs import draw_efficiency
    from ...plots.drawing import new_figure

    if new_plan.efficiency is None:
        return plots.run_sheet(new_plan)
    figure = new_figure(columns=2)
    plots.run_sheet(new_plan, ax=figure.axes[0])
    ts = np.arange(_PLOTTED_T_COUNT) / _PLOTTED_T_COUNT
    draw_efficiency(figure.axes[1], ts, new_plan.efficiency_at(ts), new_plan.criterion)
    return figure


def _print_plan_as_json(new_plan: "Plan", efficiency_by_t: dict[float, float]) -> None:
    """Print the plan, its efficiency at other values of t, and its problem."""
    from ...files.records import results
    from ...solvers.dense import ALWAYS_LISTED

    across_t = [{"t": t, "efficiency": efficiency} for t, efficiency in efficiency_by_t.items()]
    record = results.plan_record(new_plan) | {"across_t": across_t}
    problems = [results.plan_problem_record(new_plan, ALWAYS_LISTED)]
    print_json(results.versioned_document(plan=record, problems=problems))


def _print_plan(
    new_plan: "Plan", columns: dict[str, Sequence[object]], efficiency_by_t: dict[float, float]
) -> None:
    """Print the model as it was read, the new runs, and their efficiency at other values of t.

    `columns` are those of the run sheet, in which any prior runs come first. The columns after
    the response are not printed.
    """
    from ...base.labels import format_percent
    from ...formulas.formula import describe_model
    from ...solvers.solutions import remarks_on

    all_headings = list(columns)
    headings = all_headings[: all_headings.index("response") + 1]
    new_run_count = len(new_plan.points)
    runs = zip(*(columns[heading][-new_run_count:] for heading in headings), strict=True)
    formula = new_plan.space.formula
    model_lines = [] if formula is None else describe_model(formula)
    title = "\n".join([repr(new_plan), *model_lines])
    print_table(title, headings, ([format_cell(value) for value in run] for run in runs))
    if efficiency_by_t:
        percentages = ", ".join(
            f"{t:g}: {format_percent(efficiency, 1, new_plan.is_lower_bound)}"
            for t, efficiency in efficiency_by_t.items()
        )
        opening = "Efficiency is at least," if new_plan.is_lower_bound else "Efficiency"
        print(f"{opening} if t is {percentages}")
    for remark in remarks_on(new_plan.origin, only_models=True):
        print(remark)
