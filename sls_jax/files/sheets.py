"""Run sheets: written from a plan with an empty response column, and read back once filled in."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..base import checks
from ..designs.logs import heading_of
from ..experiment.plans.result import Plan
from ..formulas.formula import Text
from ..spaces.interface import Record, Space, labels_of
from ..spaces.model import Model
from .columns import is_reserved, note_added, roles_of, setting_names
from .models import settings_of, typed_column
from .numbers import looks_missing, looks_numeric
from .plans import plan_problem, single_t
from .problems import read_problem
from .table import Table
from .tags import SHEET, tag_columns


class Experiment(NamedTuple):
    points: np.ndarray
    response: np.ndarray
    names: tuple[str, ...] | None
    response_name: str
    rows: list[int]


def check_names(space: Space) -> None:
    for name in (space.factor_names if isinstance(space, Model) else space.basis.names) or ():
        if is_reserved(name) or name.casefold() == "response":
            raise ValueError(f'a run sheet keeps the column name "{name}" for itself: rename it.')


def sheet_columns(plan: Plan, labels: Sequence[str] | None = None) -> dict[str, Sequence[object]]:
    """All but `format`. `labels` are the row names of the candidates, if they have any."""
    runs, made = plan.every_run, plan.done.length if plan.done else 0
    log = {k: ["" if x is None else x for x in own] for k, own in (runs.labels.log or {}).items()}
    check_names(plan.space)
    columns: dict[str, Sequence[object]] = {"run": _numbers(log.pop("run", [])[:made], runs.length)}
    if labels is not None and plan.ids is not None:
        columns["label"] = [*log.pop("label", [""] * made)[:made], *(labels[k] for k in plan.ids)]
    if isinstance(plan.space, Model):
        columns |= runs.columns()
    else:
        if runs.settings is not None:
            names = setting_names(runs.settings, plan.space.factor_names)
            columns |= zip(names, runs.settings.reshape(runs.length, -1).T.tolist(), strict=True)
        columns |= zip(plan.names, runs.points.T.tolist(), strict=True)
    columns["response"] = log.pop("response", [""] * runs.length)
    return columns | {x + "'" * bool(heading_of(columns, x)): own for x, own in log.items()}


def _numbers(earlier: Sequence[object], count: int) -> list[object]:
    """Runs already made keep their numbers, and the new ones count on."""
    own = [int(str(x)) if str(x).isdecimal() else x for x in earlier]
    first = 1 + max([len(own), *(x for x in own if isinstance(x, int))])
    own = [x if x != "" else k + 1 for k, x in enumerate(own)]
    return [*own, *range(first, first + count - len(own))]


def sheet_rows(plan: Plan, labels: Sequence[str] | None = None) -> list[Sequence[object]]:
    heading: Record = {"names": plan.names, "t": single_t(plan), "criterion": plan.criterion}
    if isinstance(plan.space, Model):
        heading |= {"names": plan.space.factor_names, "is_model": True}
    columns = sheet_columns(plan, labels)
    columns |= tag_columns(SHEET, len(columns["run"]), heading, plan_problem(plan))
    return [list(columns), *zip(*columns.values(), strict=True)]


def model_of(table: Table) -> Model | None:
    """The model that a run sheet was planned for, if it was."""
    tags = table.tags()
    if not (tags and tags.headings and tags.headings[0].get("is_model")):
        return None
    if tags.problem is None or not isinstance(model := read_problem(tags.problem).space, Model):
        raise ValueError(
            f"{table.source} has lost the rows that held its model, or joins sheets of different "
            "plans: give --model, and --theta if it is nonlinear."
        )
    return model


def read_study(
    table: Table, response: str | None, mean: Text | Model
) -> tuple[dict[str, Sequence[object]], np.ndarray, str, list[int]]:
    """The factors of the runs that were measured, their responses, and the name of those."""
    text, names = mean.formula.text if isinstance(mean, Model) else mean, list(table.names or ())
    if response is not None or (text.response and table.find(text.response) is not None):
        column = table.column_of(response or text.response or "")
    elif (own := table.find("response")) is not None:
        column = own
    else:
        planned = mean.factor_names or () if isinstance(mean, Model) else text.names
        taken = {name.casefold() for name in planned}
        spare = [
            k for k, x in enumerate(names) if x and x.casefold() not in taken and not is_reserved(x)
        ]
        is_named = (k := table.find("y")) in spare
        column = k or 0 if is_named else _likely_response(table, spare, True)
    table = _measured(table, column)
    if isinstance(mean, Model):
        settings = settings_of(table, mean.formula.factors, column)
        columns = labels_of(mean, settings).columns()
    else:
        known = [
            x
            for k, x in enumerate(names)
            if x and k != column and (x in text.names or not is_reserved(x))
        ]
        columns = {
            name: typed_column(table, table.column_of(name), name in text.as_levels)
            for name in text.factors_among(list(dict.fromkeys(known)))
        }
    return columns, table.numbers([column])[:, 0], names[column], table.row_numbers


def read_experiment(table: Table, response: str | None) -> Experiment:
    column = table.find("response" if response is None else response)
    if column is None and response is not None:
        known = ", ".join(table.names) if table.names else "it has no header"
        raise ValueError(f'{table.source} has no column "{response}" ({known}).')
    planned = table.find("response") if table.tags() else None
    roles = roles_of(table, column, planned)
    if roles.settings:
        raise ValueError(
            f"{table.source} is for a nonlinear model that it does not hold: use fit(mean=...) in "
            "Python, or give --model and --theta with its columns of settings as the factors."
        )
    if column is None:
        column = _likely_response(
            table, roles.added if roles.heading else roles.points, bool(roles.heading)
        )
    if (
        table.names
        and [name.casefold() for name in table.names].count(table.names[column].casefold()) > 1
    ):
        raise ValueError(f"{table.source} has two columns named {table.name(column)}: rename one.")
    points = [k for k in roles.points if k != column]
    note_added(table, [k for k in roles.added if k != column])
    table = _measured(table, column)
    values = table.numbers([*points, column])
    names = table.names and tuple(table.names[k] for k in points)
    name = table.names[column] if table.names else f"column {table.name(column)}"
    if not points:
        table.notes.append(f"{table.source} has the response alone, so its mean is fitted.")
        return Experiment(np.ones_like(values), values[:, 0], ("mean",), name, table.row_numbers)
    return Experiment(values[:, :-1], values[:, -1], names, name, table.row_numbers)


def _likely_response(table: Table, columns: list[int], is_sheet: bool) -> int:
    if is_sheet:
        columns = [k for k in columns if any(map(looks_numeric, table.text(k)))]
    if not columns or (is_sheet and len(columns) > 1):
        options = f": {', '.join(map(table.name, columns))}" if columns else ""
        raise ValueError(
            f'{table.source} has no column "response". Name one with --response{options}.'
        )
    named = table.find("y")
    column = named if named is not None and named in columns else columns[-1]
    if is_sheet or (len(columns) > 1 and (column, column) != (named, columns[-1])):
        table.notes.append(f"Column {table.name(column)} is taken as the response; see --response.")
    return column


def _measured(table: Table, column: int) -> Table:
    """The table without the runs that have no response."""
    if table.array is not None:  # It holds numbers alone.
        return table
    missing = [looks_missing(cell) for cell in table.text(column)]
    if missing and all(missing):
        raise ValueError(
            f"{table.source}, row {table.rows[0].number}, column {table.offset + column + 1} "
            f"({table.name(column)}) is empty, and so is the rest of that column: fill in the "
            "measurements, or name their column with --response."
        )
    if any(missing):
        rows = [row.number for row, gone in zip(table.rows, missing, strict=True) if gone]
        table.notes.append(
            f"{table.source}: runs with no response are left out: {checks.listing('row', rows)}."
        )
    return replace(table, rows=[x for x, gone in zip(table.rows, missing, strict=True) if not gone])
