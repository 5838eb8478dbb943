"""Lay out the run sheet of a plan: a row for each run, with an empty column for the response.

The columns are "run", any "label", those that define the runs, "response", the rest of the log, and
"format". The *log* is whatever was written beside the prior runs, such as responses and dates.
Prior runs come first, with their log as the user typed it. The column "format" records the plan
(see `tables.format_column`), so that the sheet can be checked when it comes back.
"""

from collections.abc import Sequence
from itertools import count

import numpy as np

from ...designs.design import Design
from ...designs.run_log import Measurement, as_cell, find_heading, restore_skipped_runs
from ...plans.result import Plan
from ...spaces.interface import Record, Space
from ..records.results import plan_problem_record, single_t
from ..tables.column_roles import is_generated_heading, is_reserved_heading, setting_headings
from ..tables.format_column import (
    MAX_ROWS_WITH_METADATA,
    SHEET_FORMAT,
    STAGE_NOT_MADE,
    STAGE_PRIOR,
    tag_columns,
)
from ..tables.numbers import number_or_nan

# With more factors than this, a row's planned settings might not fit in its cell.
_MAX_RECORDED_FACTORS = 300

# The cells of each column, under its heading.
SheetColumns = dict[str, Sequence[object]]


def sheet_rows(plan: Plan, labels: Sequence[str] | None = None) -> list[Sequence[object]]:
    """The rows of the whole sheet, header first. `labels` are the candidates' row names, if any."""
    metadata: Record = {"names": plan.names, "t": single_t(plan), "criterion": plan.criterion}
    if plan.space.formula is not None:
        metadata |= {"names": plan.space.factor_names, "is_model": True}
    if plan.done is not None and plan.done.labels.response_name:
        metadata["response"] = plan.done.labels.response_name
    columns, stages = _columns_and_stages(plan, labels)
    row_records = {
        row: _row_record(columns, metadata["names"], row, stage)
        for row, stage in enumerate(stages)
        if row < MAX_ROWS_WITH_METADATA or stage == STAGE_NOT_MADE
    }
    problem = plan_problem_record(plan)
    columns |= tag_columns(SHEET_FORMAT, len(stages), metadata, problem, row_records)
    return [list(columns), *zip(*columns.values(), strict=True)]


def sheet_columns(plan: Plan, labels: Sequence[str] | None = None) -> SheetColumns:
    """Every column of the sheet but "format". `labels` are the candidates' row names, if any."""
    columns, _ = _columns_and_stages(plan, labels)
    return columns


def require_unreserved_names(space: Space) -> None:
    """Refuse a space whose objects or factors have a name that a run sheet needs for itself."""
    names = space.basis.names if space.formula is None else space.factor_names
    for name in names or ():
        if is_reserved_heading(name) or name.casefold() == "response":
            raise ValueError(f'a run sheet keeps the column name "{name}" for itself: rename it.')


def _columns_and_stages(
    plan: Plan, labels: Sequence[str] | None
) -> tuple[SheetColumns, list[str | None]]:
    """Lay out the runs of a plan.

    Returns:
        Every column but "format", and the stage of each row: `STAGE_PRIOR` for a run that was made,
        `STAGE_NOT_MADE` for one that was planned before and not made, or None for a new run.
    """
    require_unreserved_names(plan.space)
    runs, is_not_made = restore_skipped_runs(plan.every_run)
    prior_count = runs.length - len(plan.points)
    log = {
        heading: list(map(_cell_content, column))
        for heading, column in (runs.labels.log or {}).items()
    }
    prior_numbers = log.pop("run", [""] * prior_count)[:prior_count]
    columns: SheetColumns = {"run": _run_numbers(prior_numbers, runs.length)}
    if labels is not None and plan.ids is not None:
        prior_labels = log.pop("label", [""] * prior_count)[:prior_count]
        columns["label"] = [*prior_labels, *(labels[point_id] for point_id in plan.ids)]
    columns |= _setting_and_point_columns(plan, runs)
    user_columns = [column for heading, column in log.items() if heading != "label"]
    columns["response"] = log.pop("response", [""] * runs.length)
    for heading, column in log.items():
        columns[_free_heading(heading, columns)] = column

    stage_of_row: dict[int, str | None] = {}
    for row in range(runs.length):
        if not is_not_made[row]:
            stage_of_row[row] = STAGE_PRIOR if row < prior_count else None
        # The new runs take the place of those that were not made, unless someone wrote about them.
        elif any(column[row] != "" for column in user_columns):
            stage_of_row[row] = STAGE_NOT_MADE
    kept: SheetColumns = {
        heading: [column[row] for row in stage_of_row] for heading, column in columns.items()
    }
    return kept, list(stage_of_row.values())


def _setting_and_point_columns(plan: Plan, runs: Design) -> SheetColumns:
    """The columns that define the runs: a model's factors, or else any settings and the points."""
    if plan.space.formula is not None:
        return runs.columns()
    columns: SheetColumns = {}
    if runs.settings is not None:
        headings = setting_headings(runs.settings, plan.space.factor_names)
        columns |= zip(headings, runs.settings.reshape(runs.length, -1).T.tolist(), strict=True)
    return columns | dict(zip(plan.names, runs.points.T.tolist(), strict=True))


def _free_heading(heading: str, columns: SheetColumns) -> str:
    """The heading, with ' added until it is neither in use nor one that our files generate."""
    while find_heading(columns, heading) or is_generated_heading(heading):
        # Anything that starts with "setting:" counts as generated, so the colon must go.
        heading = heading.replace(":", " ") + "'"
    return heading


def _cell_content(entry: object) -> object:
    """An entry of the log as the content of a cell."""
    if isinstance(entry, Measurement):
        return entry.cell
    return "" if entry is None else entry


def _run_numbers(prior_numbers: Sequence[object], run_count: int) -> list[object]:
    """The column "run": prior runs keep their numbers, and new ones count on from the highest.

    They start above the count of the prior runs, if that is higher. A prior run without a number
    gets its position on the sheet, unless another run has that number.
    """
    prior_values = (number_or_nan(str(number)) for number in prior_numbers)
    taken = {int(value) for value in prior_values if 0 <= value < 1e15}
    free_numbers = count(1 + max([len(prior_numbers), *taken]))
    numbers: list[object] = []
    for position, number in enumerate(prior_numbers, 1):
        if number != "":
            numbers.append(_as_integer_if_plain(number))
        elif position in taken:
            numbers.append(next(free_numbers))
        else:
            numbers.append(position)
    new_count = run_count - len(prior_numbers)
    return numbers + [next(free_numbers) for _ in range(new_count)]


def _as_integer_if_plain(entry: object) -> object:
    """The integer in a cell that has neither a format nor a leading zero, or else the entry."""
    cell = as_cell(entry)
    if cell is None or cell.number_format is not None or not cell.isdecimal():
        return entry
    return int(cell) if str(int(cell)) == cell else entry


def _row_record(columns: SheetColumns, names: Sequence[str], row: int, stage: str | None) -> Record:
    """What the column "format" records of one row, so that cells that were moved can be found."""
    record: Record = {"run": str(columns["run"][row]).removesuffix(".0")}
    if len(names) <= _MAX_RECORDED_FACTORS:
        record["settings"] = [_rounded_setting(columns[name][row]) for name in names]
    if stage is not None:
        record["stage"] = stage
    return record


def _rounded_setting(setting: object) -> object:
    """A number rounded to seven digits, so that it is short in JSON. A level stays as it is."""
    if not isinstance(setting, float | np.floating):
        return setting
    rounded = float(f"{setting:.7g}")
    return int(rounded) if rounded.is_integer() and abs(rounded) < 1e7 else rounded
