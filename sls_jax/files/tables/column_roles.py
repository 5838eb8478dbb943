"""Which columns of a table hold the points, the settings and the response."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...base import checks
from ...designs.design import default_factor_names
from ...designs.run_log import NON_RESPONSE_HEADINGS, REMARK_HEADINGS, Cell
from ...formulas.factors import Factor
from ...spaces.interface import Record
from .delimited import WarningNote, unescape_cell
from .format_column import SHEET_FORMAT, TAG_PATTERN
from .numbers import is_number_or_boolean, looks_like_text, looks_numeric, number_or_nan
from .table import Table

_SETTING = re.compile(r"setting(_\d+|:.+)?")


class ColumnRoles(NamedTuple):
    """`names` are those that the points had when the sheet was written, if that is known."""

    points: list[int]
    settings: list[int]
    names: tuple[str, ...] | None
    # Columns that someone has added to a sheet.
    added: list[int]
    metadata: Record


def is_reserved_heading(name: str) -> bool:
    """Whether a column of this name is never a parameter."""
    return name.casefold() in NON_RESPONSE_HEADINGS or is_generated_heading(name)


def is_generated_heading(name: str) -> bool:
    """Whether it is one of the columns of tags or of settings that a file of ours has."""
    return bool(re.fullmatch(r"format( \d+)?", name.casefold()) or _SETTING.fullmatch(name))


def setting_headings(settings: np.ndarray, factors: Sequence[str] | None) -> list[str]:
    return [f"setting:{name}" for name in factors] if factors else default_factor_names(settings)


def read_settings(table: Table, columns: Sequence[int], levels: Record | None = None) -> Record:
    """The entries of a design's record that these columns give."""
    if not columns:
        return {}
    names, levels = [(table.names or ())[k] for k in columns], levels or {}
    own = [Factor(x, tuple(levels.get(x.partition(":")[2], [0.0]))) for x in names]
    values = np.column_stack(
        [read_factor_column(table, k, x) for k, x in zip(columns, own, strict=True)]
    )
    factors = [name.partition(":")[2] for name in names]
    single = len(columns) == 1 and names[0] != "setting_1"
    record = {"settings": values[:, 0] if single else values, "factors": all(factors) and factors}
    return record | ({"levels": levels} if levels else {})


def read_factor_column(table: Table, column: int, factor: Factor) -> np.ndarray:
    """Its numbers, or the places of its levels."""
    if not factor.is_text:
        return table.numbers([column])[:, 0]
    cells, places = table.text(column), dict[str, int]()
    for row, cell in zip(table.rows, cells, strict=True):
        try:
            places[cell] = places[cell] if cell in places else level_index_of(cell, factor)
        except ValueError as error:
            raise ValueError(f"{table.source}, row {row.number}: {error}") from None
    return np.array([places[cell] for cell in cells], float)


def level_index_of(cell: str, factor: Factor) -> int:
    """The place of a cell's level. A spreadsheet stores the level 5% as the number 0.05."""
    if isinstance(cell, Cell) and "%" in (cell.number_format or ""):
        percentage = f"{100 * number_or_nan(cell):.12g}%"
        if percentage in factor.values:
            return factor.level_index(percentage)
    return factor.level_index(unescape_cell(cell))


def column_roles_of(table: Table, *others: int | None) -> ColumnRoles:
    """`others` are columns that have a role already."""
    tags, names = table.tags(), table.names or ()
    if tags and tags.format_name != SHEET_FORMAT:
        raise ValueError(
            f'{table.source} has the format "{tags.format_name}": give a run sheet, or a table.'
        )
    settings = [k for k, name in enumerate(names) if _SETTING.fullmatch(name)]
    free = [
        k
        for k in range(table.width)
        if k not in others and not (names and is_reserved_heading(names[k]))
    ]
    if tags:
        free = [k for k in free if any(table.text(k)) or names[k]]
        free = [k for k in free if not any(map(TAG_PATTERN.match, table.text(k)))]
    if tags and tags.metadata:
        heading, *more = tags.metadata
        if any(set(other["names"]) != set(heading["names"]) for other in more):
            raise ValueError(f"{table.source} joins run sheets that have different factors.")
        points = _planned(table, heading["names"])
        if clash := [k for k in points if k in others]:
            raise ValueError(
                f"{table.source}: {table.column_label(clash[0])} is a planned factor, "
                "and no response."
            )
        same = all(other.get("t") == heading.get("t") for other in more)
        added = [k for k in free if k not in points]
        return ColumnRoles(
            points, settings, tuple(heading["names"]), added, heading if same else {}
        )
    response, added = table.find_column("response"), []
    if tags or (response is not None and _counts_runs(table)):
        # Without a heading, the layout tells: a sheet's factors come before its response.
        end = response if response is not None else table.find_column("format") or table.width
        end = end if any(k < end for k in free) else table.width
        added = [
            k
            for k in free
            if (tags and k > end) or not any(map(is_number_or_boolean, table.text(k)))
        ]
    points = [k for k in free if k not in added]
    return ColumnRoles(points, settings, table.names and tuple(names[k] for k in points), added, {})


def weight_column(table: Table, *names: str) -> int | None:
    """The column of the points' weights, with a note if it may well hold measurements instead."""
    column = table.find_column(*names)
    if column is None:
        return None
    is_of_runs = _counts_runs(table) or table.find_column("response", "y") is not None
    if is_of_runs or column == table.find_column("mass") or table.numbers_or_nan(column).min() > 10:
        table.notes.append(
            WarningNote(
                f"In {table.source}, column {table.column_label(column)} "
                "is read as the weights of the "
                "points. If it holds measurements, rename it."
            )
        )
    return column


def columns_without_remarks(table: Table) -> list[int]:
    """Every column but those that are headed as remarks, and hold no number."""
    kept = list(range(table.width))
    for k, name in enumerate(table.names or ()):
        if name.casefold() in REMARK_HEADINGS and not any(map(is_number_or_boolean, table.text(k))):
            table.notes.append(f"{table.source}: passed over the column {table.column_label(k)}.")
            kept.remove(k)
    return kept


def note_added_columns(table: Table, columns: Sequence[int]) -> None:
    if columns:
        listed = checks.format_list("column", [table.column_label(k) for k in columns])
        table.notes.append(
            f"{table.source}: the model leaves out {listed}, which the plan did not have."
        )


def _counts_runs(table: Table) -> bool:
    return table.find_column("run") is not None or table.row_heading.casefold() == "run"


def _planned(table: Table, planned: Sequence[str]) -> list[int]:
    """The column in which each planned factor is now."""
    for name in planned:
        if name not in table.planned_columns:
            raise ValueError(
                f'{table.source} was planned with the factor "{name}", and no column clearly has '
                "its name or its planned values now: restore the name."
            )
    return [table.planned_columns[name] for name in planned]


# Under such a heading, numbers like 101 and 007 are names too.
_NAMING = re.compile(r"(?i)^(sample|object|item|well|tube)s?$|(\b|_)(id|name|label|no|number)\W*$")


def read_loads(table: Table, notes: list[str]) -> tuple[np.ndarray, Sequence[str] | None]:
    """A row of loads for each limit, and the objects' names.

    The table has a row for each object, or else one row under their names.
    """
    names, columns = table.row_names, list(range(table.width))
    for column in range(table.width if table.names and len(table.rows) > 1 else 0):
        cells = table.text(column)
        is_text = not any(map(looks_numeric, cells)) and any(map(looks_like_text, cells))
        if not (is_text or _NAMING.search(table.column_label(column).strip('"'))):
            continue
        columns.remove(column)
        if names is None and all(cells) and len(set(cells)) == len(cells):
            names = tuple(map(unescape_cell, cells))
            notes.append(
                f"In {table.source}, {table.column_label(column)} holds the objects' names."
            )
        else:
            notes.append(f"In {table.source}, {table.column_label(column)} is passed over.")
    numbers = table.numbers(columns)
    return (numbers, table.names) if len(numbers) == 1 else (numbers.T, names)
