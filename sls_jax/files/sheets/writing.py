"""The run sheet of a plan: its runs with an empty response column, after any runs made before."""

from collections.abc import Sequence
from itertools import count

import numpy as np

from ...designs.design import Design
from ...designs.run_log import Cell, Measurement, find_heading, restore_skipped_runs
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
_MOST_RECORDED_FACTORS = 300

SheetColumns = dict[str, Sequence[object]]


def require_unreserved_names(space: Space) -> None:
    for name in (space.basis.names if space.formula is None else space.factor_names) or ():
        if is_reserved_heading(name) or name.casefold() == "response":
            raise ValueError(f'a run sheet keeps the column name "{name}" for itself: rename it.')


def sheet_columns(plan: Plan, labels: Sequence[str] | None = None) -> SheetColumns:
    """The columns of the sheet, but `format`. `labels` are the candidates' row names, if any."""
    return _columns_and_stages(plan, labels)[0]


def sheet_rows(plan: Plan, labels: Sequence[str] | None = None) -> list[Sequence[object]]:
    """The whole sheet, with its header first."""
    heading: Record = {"names": plan.names, "t": single_t(plan), "criterion": plan.criterion}
    if plan.space.formula is not None:
        heading |= {"names": plan.space.factor_names, "is_model": True}
    if plan.done is not None and plan.done.labels.response_name:
        heading["response"] = plan.done.labels.response_name
    columns, stages = _columns_and_stages(plan, labels)
    about_rows = {
        place: _about_row(columns, heading["names"], place, stage)
        for place, stage in enumerate(stages)
        if place < MAX_ROWS_WITH_METADATA or stage == STAGE_NOT_MADE
    }
    columns |= tag_columns(
        SHEET_FORMAT, len(stages), heading, plan_problem_record(plan), about_rows
    )
    return [list(columns), *zip(*columns.values(), strict=True)]


def _columns_and_stages(
    plan: Plan, labels: Sequence[str] | None
) -> tuple[SheetColumns, list[str | None]]:
    """The columns, and for each row EARLIER, NOT_MADE, or None if it is a new run."""
    require_unreserved_names(plan.space)
    runs, is_not_made = restore_skipped_runs(plan.every_run)
    earlier = runs.length - len(plan.points)
    log = {name: list(map(_as_written, own)) for name, own in (runs.labels.log or {}).items()}
    numbers = log.pop("run", [""] * earlier)[:earlier]
    columns: SheetColumns = {"run": _run_numbers(numbers, runs.length)}
    if labels is not None and plan.ids is not None:
        old_labels = log.pop("label", [""] * earlier)[:earlier]
        columns["label"] = [*old_labels, *(labels[k] for k in plan.ids)]
    columns |= _settings(plan, runs)
    typed = [own for name, own in log.items() if name != "label"]
    columns["response"] = log.pop("response", [""] * runs.length)
    for name, own in log.items():
        heading = name
        while find_heading(columns, heading) or is_generated_heading(heading):
            heading = heading.replace(":", " ") + "'"
        columns[heading] = own
    # The new runs take the place of those that were not made, unless someone wrote about them.
    kept = [k for k in range(runs.length) if not is_not_made[k] or any(x[k] != "" for x in typed)]
    stages = [
        STAGE_NOT_MADE if is_not_made[k] else STAGE_PRIOR if k < earlier else None for k in kept
    ]
    return {name: [own[k] for k in kept] for name, own in columns.items()}, stages


def _settings(plan: Plan, runs: Design) -> SheetColumns:
    if plan.space.formula is not None:
        return runs.columns()
    columns: SheetColumns = {}
    if runs.settings is not None:
        names = setting_headings(runs.settings, plan.space.factor_names)
        columns |= zip(names, runs.settings.reshape(runs.length, -1).T.tolist(), strict=True)
    return columns | dict(zip(plan.names, runs.points.T.tolist(), strict=True))


def _as_written(entry: object) -> object:
    """An entry of the log as the content of a cell."""
    if isinstance(entry, Measurement):
        return entry.cell
    return "" if entry is None else entry


def _run_numbers(earlier: Sequence[object], total: int) -> list[object]:
    """Earlier runs keep their numbers, and the new ones count on from the highest."""
    taken = {int(x) for x in map(number_or_nan, map(str, earlier)) if 0 <= x < 1e15}
    further = count(1 + max([len(earlier), *taken]))
    numbers: list[object] = []
    for place, number in enumerate(earlier, 1):
        if number == "":
            numbers.append(next(further) if place in taken else place)
        elif isinstance(number, Cell) and number.number_format is None and number.isdecimal():
            numbers.append(int(number) if str(int(number)) == number else number)
        else:
            numbers.append(number)
    return [*numbers, *(next(further) for _ in range(total - len(earlier)))]


def _about_row(
    columns: SheetColumns, names: Sequence[str], place: int, stage: str | None
) -> Record:
    """What the column `format` records of one row, so that a muddled sheet can be recognised."""
    about: Record = {"run": str(columns["run"][place]).removesuffix(".0")}
    if len(names) <= _MOST_RECORDED_FACTORS:
        about["settings"] = [_briefly(columns[name][place]) for name in names]
    if stage is not None:
        about["stage"] = stage
    return about


def _briefly(setting: object) -> object:
    if not isinstance(setting, float | np.floating):
        return setting
    rounded = float(f"{setting:.7g}")
    return int(rounded) if rounded.is_integer() and abs(rounded) < 1e7 else rounded
