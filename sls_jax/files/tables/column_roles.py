"""Decide what each column of a table holds: points, settings, weights, loads or remarks.

A *point* is the vector of a run's regressors, with an entry for each parameter. Its *settings* are
the values of the factors from which a regression computed it. Its *weight* is its mass in a design.

A run sheet of ours records which columns were planned. It does so in its *tags*, which are the
cells of its column "format", and whose short record is called the *metadata*. In any other table,
the headings and the cells must show the roles.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...base import checks
from ...designs.design import default_factor_names
from ...designs.run_log import NON_RESPONSE_HEADINGS, REMARK_HEADINGS, as_cell
from ...formulas.factors import Factor
from ...spaces.interface import Record
from .delimited import WarningNote, unescape_cell
from .format_column import SHEET_FORMAT, has_tag
from .numbers import is_number_or_boolean, looks_like_text, looks_numeric, number_or_nan
from .table import Table

# "setting", "setting_2" or "setting:dose".
_SETTING_HEADING = re.compile(r"setting(_\d+|:.+)?")
# Under such a heading, numbers like 101 and 007 are the names of objects too.
_OBJECT_NAME_HEADING = re.compile(
    r"(?i)^(sample|object|item|well|tube)s?$|(\b|_)(id|name|label|no|number)\W*$"
)
# A column of weights that all exceed this is more likely to hold measurements.
_MAX_USUAL_WEIGHT = 10


class ColumnRoles(NamedTuple):
    """The columns of a table, by what they hold.

    Attributes:
        points: The columns of the points, one for each parameter. In the run sheet of a model with
            a formula, they are the columns of the factors.
        settings: The columns of the settings.
        names: The names of the points' columns: those that they had when the run sheet was written
            if that is known, or else their headings, or None if the table has no header.
        added: The columns that someone has added to a run sheet.
        metadata: The run sheet's metadata. It is empty for any other table, and for one that joins
            sheets which were planned for different t.
    """

    points: list[int]
    settings: list[int]
    names: tuple[str, ...] | None
    added: list[int]
    metadata: Record


def column_roles_of(table: Table, *assigned_columns: int | None) -> ColumnRoles:
    """Find the role of each column of a run sheet, or of any table of points.

    Args:
        table: The table.
        *assigned_columns: The columns that have a role already, such as the response. None is
            ignored.

    Raises:
        ValueError: If the table is a file of ours but no run sheet, or does not match its plan.
    """
    tags = table.tags()
    if tags and tags.format_name != SHEET_FORMAT:
        raise ValueError(
            f'{table.source} has the format "{tags.format_name}": give a run sheet, or a table.'
        )
    headings = table.names or ()
    settings = [column for column, name in enumerate(headings) if _SETTING_HEADING.fullmatch(name)]
    unassigned = [column for column in range(table.width) if column not in assigned_columns]
    if headings:
        unassigned = [column for column in unassigned if not is_reserved_heading(headings[column])]
    if tags:
        unassigned = [column for column in unassigned if not _is_blank_or_tags(table, column)]

    if tags and tags.metadata:
        first, *later = tags.metadata
        points = _planned_columns(table, tags.metadata, assigned_columns)
        added = [column for column in unassigned if column not in points]
        has_one_t = all(metadata.get("t") == first.get("t") for metadata in later)
        metadata = first if has_one_t else {}
        return ColumnRoles(points, settings, tuple(first["names"]), added, metadata)

    added = _added_columns_by_layout(table, unassigned, has_tags=tags is not None)
    points = [column for column in unassigned if column not in added]
    names = table.names
    if names:
        names = tuple(headings[column] for column in points)
    return ColumnRoles(points, settings, names, added, {})


def note_added_columns(table: Table, columns: Sequence[int]) -> None:
    """Note that the model leaves out these columns, if there are any."""
    if columns:
        listed = checks.format_list("column", [table.column_label(column) for column in columns])
        table.notes.append(
            f"{table.source}: the model leaves out {listed}, which the plan did not have."
        )


def weight_column(table: Table, *names: str) -> int | None:
    """The column of the points' weights, under the first of these names that the table has.

    It is None if there is no such column. A column "weight" or "mass" may instead hold what a
    balance measured, so a note is added wherever that is likely.
    """
    column = table.find_column(*names)
    if column is None:
        return None
    may_hold_measurements = (
        _has_run_column(table)
        or table.find_column("response", "y") is not None
        or column == table.find_column("mass")
        or table.numbers_or_nan(column).min() > _MAX_USUAL_WEIGHT
    )
    if may_hold_measurements:
        table.notes.append(
            WarningNote(
                f"In {table.source}, column {table.column_label(column)} is read as the weights "
                "of the points. If it holds measurements, rename it."
            )
        )
    return column


def columns_without_remarks(table: Table) -> list[int]:
    """Every column but those of remarks, each of which gets a note.

    Such a column has a heading such as "comment", and holds no number.
    """
    kept = list(range(table.width))
    for column, heading in enumerate(table.names or ()):
        if heading.casefold() in REMARK_HEADINGS and not _has_any_number(table, column):
            table.notes.append(
                f"{table.source}: passed over the column {table.column_label(column)}."
            )
            kept.remove(column)
    return kept


def is_reserved_heading(name: str) -> bool:
    """Whether a column of this name is never a parameter."""
    return name.casefold() in NON_RESPONSE_HEADINGS or is_generated_heading(name)


def is_generated_heading(name: str) -> bool:
    """Whether a file of ours gives this name to a column of tags or of settings."""
    return bool(re.fullmatch(r"format( \d+)?", name.casefold()) or _SETTING_HEADING.fullmatch(name))


def setting_headings(settings: np.ndarray, factors: Sequence[str] | None) -> list[str]:
    """The headings under which settings are written, with the factors' names if they have any."""
    if factors:
        return [f"setting:{name}" for name in factors]
    return default_factor_names(settings)


def read_settings(table: Table, columns: Sequence[int], levels: Record | None = None) -> Record:
    """Read the columns of settings, as entries of a design's record.

    Args:
        table: The table.
        columns: Its columns of settings, which are headed as by `setting_headings`.
        levels: The levels of each factor that has levels of text, under the factor's name.

    Returns:
        The entries "settings", "factors" and any "levels", or none if there are no such columns.
        "factors" has the names of the factors, or is False unless the headings give them all.
    """
    if not columns:
        return {}
    levels = levels or {}
    headings = [(table.names or ())[column] for column in columns]
    factor_names = [heading.partition(":")[2] for heading in headings]
    by_factor = []
    for column, heading, name in zip(columns, headings, factor_names, strict=True):
        # A factor without levels is numeric, and any one number marks it as such.
        factor = Factor(heading, tuple(levels.get(name, [0.0])))
        by_factor.append(read_factor_column(table, column, factor))
    settings = np.column_stack(by_factor)
    # The settings of one factor are a vector, unless their heading shows that they were a matrix.
    if len(columns) == 1 and headings[0] != "setting_1":
        settings = settings[:, 0]
    record: Record = {"settings": settings, "factors": factor_names if all(factor_names) else False}
    if levels:
        record["levels"] = levels
    return record


def read_factor_column(table: Table, column: int, factor: Factor) -> np.ndarray:
    """The settings of one factor: the numbers in its column, or the indices of the levels there."""
    if not factor.is_text:
        return table.numbers([column])[:, 0]
    cells = table.text(column)
    level_indices: dict[str, int] = {}
    for row, cell in zip(table.rows, cells, strict=True):
        if cell in level_indices:
            continue
        try:
            level_indices[cell] = level_index_of(cell, factor)
        except ValueError as error:
            raise ValueError(f"{table.source}, row {row.number}: {error}") from None
    return np.array([level_indices[cell] for cell in cells], float)


def level_index_of(cell: str, factor: Factor) -> int:
    """The index, among the factor's levels, of the level that a cell holds."""
    # A spreadsheet stores the level 5% as the number 0.05, formatted as a percentage.
    workbook_cell = as_cell(cell)
    if workbook_cell is not None and "%" in (workbook_cell.number_format or ""):
        percentage = f"{100 * number_or_nan(cell):.12g}%"
        if percentage in factor.values:
            return factor.level_index(percentage)
    return factor.level_index(unescape_cell(cell))


def read_loads(table: Table, notes: list[str]) -> tuple[np.ndarray, Sequence[str] | None]:
    """Read a table of loads: how much each object counts towards each limit on a weighing.

    The table has a row for each object, or else a single row under the objects' names. Columns of
    text or of identifiers are not loads. The first with distinct entries names the objects, unless
    the table has row names. Each such column gets a line in `notes`.

    Returns:
        The matrix with a row for each limit and a column for each object, and the objects' names
        if the table has them.
    """
    label_columns = []
    if table.names and len(table.rows) > 1:
        label_columns = [column for column in range(table.width) if _holds_labels(table, column)]
    object_names = table.row_names
    for column in label_columns:
        cells = table.text(column)
        label = table.column_label(column)
        if object_names is None and all(cells) and len(set(cells)) == len(cells):
            object_names = tuple(map(unescape_cell, cells))
            notes.append(f"In {table.source}, {label} holds the objects' names.")
        else:
            notes.append(f"In {table.source}, {label} is passed over.")
    loads = table.numbers([column for column in range(table.width) if column not in label_columns])
    if len(loads) == 1:
        return loads, table.names
    return loads.T, object_names


def _planned_columns(
    table: Table, all_metadata: Sequence[Record], response_columns: Sequence[int | None]
) -> list[int]:
    """The column in which each planned factor of a run sheet is now.

    Raises:
        ValueError: If the table joins sheets of different factors, or a factor has no column, or
            its column was taken for a response.
    """
    names = all_metadata[0]["names"]
    if any(set(metadata["names"]) != set(names) for metadata in all_metadata[1:]):
        raise ValueError(f"{table.source} joins run sheets that have different factors.")
    for name in names:
        if name not in table.planned_columns:
            raise ValueError(
                f'{table.source} was planned with the factor "{name}", and no column clearly has '
                "its name or its planned values now: restore the name."
            )
    columns = [table.planned_columns[name] for name in names]
    for column in columns:
        if column in response_columns:
            raise ValueError(
                f"{table.source}: {table.column_label(column)} is a planned factor, "
                "and no response."
            )
    return columns


def _added_columns_by_layout(table: Table, unassigned: list[int], has_tags: bool) -> list[int]:
    """The unassigned columns that were added to a run sheet which has no metadata.

    A table is taken for a run sheet if it has tags, or the columns "run" and "response". A column
    without numbers is then an added one. With tags, so is a column to the right of the response,
    since a sheet's factors come before its response. The column "format" is that boundary if there
    is no response. The boundary is ignored if it would leave no column for a factor.
    """
    response = table.find_column("response")
    is_run_sheet = has_tags or (response is not None and _has_run_column(table))
    if not is_run_sheet:
        return []
    end_of_factors = response
    if end_of_factors is None:
        end_of_factors = table.find_column("format") or table.width
    if not any(column < end_of_factors for column in unassigned):
        end_of_factors = table.width
    return [
        column
        for column in unassigned
        if (has_tags and column > end_of_factors) or not _has_any_number(table, column)
    ]


def _has_run_column(table: Table) -> bool:
    """Whether a column, or the row names, have the heading "run" that a run sheet has.

    `repeated_runs.has_run_numbers` accepts other headings too.
    """
    return table.find_column("run") is not None or table.row_heading.casefold() == "run"


def _has_any_number(table: Table, column: int) -> bool:
    return any(map(is_number_or_boolean, table.text(column)))


def _is_blank_or_tags(table: Table, column: int) -> bool:
    """Whether a column has neither a heading nor an entry, or else holds tags."""
    cells = table.text(column)
    if not any(cells):
        return not (table.names or ())[column]
    return has_tag(cells)


def _holds_labels(table: Table, column: int) -> bool:
    """Whether a column holds text and no number, or is headed as one of names or identifiers."""
    cells = table.text(column)
    is_text = not any(map(looks_numeric, cells)) and any(map(looks_like_text, cells))
    heading = table.column_label(column).strip('"')
    return is_text or _OBJECT_NAME_HEADING.search(heading) is not None
