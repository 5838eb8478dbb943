"""Read the runs of a table: the settings of a model's factors, and the log beside them.

The *log* is made of the columns that do not define the runs, such as the response, a date or a
remark (see `designs.run_log`). Each of its cells is given a type and keeps its text, so that the
sheet of a plan that adds to these runs can copy it unchanged, into CSV or into a workbook.

A run sheet that sls_jax wrote records its plan in *tags*, which are the cells of its column
"format". `table.metadata()` gives their short record of it, and is empty for a user's own table.
"""

import datetime
import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...designs.design import Design, RunLog
from ...designs.run_log import (
    Cell,
    Measurement,
    as_cell,
    find_response_heading,
    guess_response_heading,
    is_number,
    looks_missing,
    set_aside_skipped_runs,
)
from ...formulas.factors import Factor
from ...spaces.interface import Space
from ..tables.column_roles import (
    column_roles_of,
    note_added_columns,
    read_factor_column,
    weight_column,
)
from ..tables.delimited import WarningNote, unescape_cell
from ..tables.format_column import STAGE_NOT_MADE, has_tag
from ..tables.numbers import has_leading_zero, looks_numeric, number_or_nan
from ..tables.table import Table
from .planned_factors import planned_rows
from .validation import note_far_settings

# These would lose digits as numbers, or name a well of a plate, as 3E2 does.
_IDENTIFIER = re.compile(r"\d{16,}|\d+[eE]\d+")
# A list such as "5,6,7". In the same column, a cell "1,2" is no number either.
_LIST_OF_INTEGERS = re.compile(r"\d+(,\d+){2,}")
# A number such as 1.200, whose point may set off thousands.
_AMBIGUOUS_POINT = re.compile(r"[+-]?[1-9]\d{0,2}\.\d{3}")
_INTEGER = re.compile(r"[+-]?\d+")
# A number such as 1.50, whose last zero a spreadsheet would not show without a number format.
_TRAILING_ZERO = re.compile(r"[+-]?\d*[.,](?P<decimals>\d*0)")
_ISO_DATE = re.compile(r"(19|20)\d\d-\d\d-\d\d")


# The settings of the factors.


def read_model_design(table: Table, model: Space) -> Design:
    """The runs of a model, with their log, from a run sheet or any table that has its factors.

    A table that is not one of ours may have a column "weight", unless the model uses that name.
    """
    assert model.formula is not None
    factors = model.formula.factors
    response = model.formula.text.response
    names = [factor.name for factor in factors]
    columns = _factor_columns(table, factors)
    weights_column = None
    if not table.tags():
        note_far_settings(table, dict(zip(names, columns, strict=True)), model.record(0))
        if "weight" not in map(str.casefold, [*names, response or ""]):
            weights_column = weight_column(table, "weight")
    settings = _settings_in(table, columns, factors)
    if weights_column is None:
        weights = np.ones(len(settings))
    else:
        weights = table.numbers([weights_column])[:, 0]
    design = model.design_at(settings, weights)
    return with_log(design, table, [*columns, weights_column], response)


def read_factor_settings(
    table: Table, factors: Sequence[Factor], response_columns: Sequence[int]
) -> np.ndarray:
    """The settings of a sheet that is to be fitted, with a note on the columns that were added."""
    settings = _settings_in(table, _factor_columns(table, factors), factors)
    if _is_planned_with(table, factors):
        roles = column_roles_of(table, *response_columns, table.find_column("response"))
        note_added_columns(table, roles.added)
    return settings


def read_numbers_or_levels(table: Table, column: int, as_levels: bool = False) -> Sequence[object]:
    """The column of a factor whose type is not known: its numbers, or else its cells as levels.

    The cells are levels if `as_levels`, if one has a leading zero, or if at least half of the
    distinct ones are words. Fewer words among numbers are typing errors.

    Raises:
        ValueError: If a cell is empty, or is a word in a column of numbers.
    """
    cells = [unescape_cell(cell) for cell in table.text(column)]
    distinct = [cell for cell in set(cells) if not looks_missing(cell)]
    word_count = sum(not looks_numeric(cell) for cell in distinct)
    is_mostly_words = 2 * word_count >= max(len(distinct), 1)
    if not (as_levels or any(map(has_leading_zero, distinct)) or is_mostly_words):
        return list(table.numbers([column])[:, 0].tolist())
    if "" in cells:
        row_number = table.rows[cells.index("")].number
        raise ValueError(
            f"{table.source}, row {row_number} has no {table.column_label(column)}: fill it in."
        )
    return cells


def _is_planned_with(table: Table, factors: Sequence[Factor]) -> bool:
    """Whether the table is a run sheet that was planned with just these factors."""
    metadata = table.metadata()
    return bool(metadata) and set(metadata["names"]) == {factor.name for factor in factors}


def _factor_columns(table: Table, factors: Sequence[Factor]) -> list[int]:
    """The column of each factor: the one that the plan's checks found, or else that of its name."""
    if _is_planned_with(table, factors):
        column_roles_of(table)  # This refuses a sheet that lost a factor, or joins unlike sheets.
    planned = table.planned_columns
    names = [factor.name for factor in factors]
    return [planned[name] if name in planned else table.column_of(name) for name in names]


def _settings_in(table: Table, columns: Sequence[int], factors: Sequence[Factor]) -> np.ndarray:
    """The matrix of the factors' settings in these columns, with a row for each run."""
    pairs = zip(columns, factors, strict=True)
    return np.column_stack([read_factor_column(table, column, factor) for column, factor in pairs])


# The log.


def with_log(
    design: Design,
    table: Table,
    used_columns: Collection[int | None],
    stated_response: str | None = None,
) -> Design:
    """The design of a table's rows, with the table's other columns as its log.

    A sheet may mark some prior runs as planned but not made. These are moved from the design to
    its `labels.skipped_runs`, unless they have a response now or no run would be left.

    Args:
        design: The design, which has a point for each row of the table.
        table: The table.
        used_columns: The columns that the design was read from. None is ignored.
        stated_response: The left side of the model's formula, if it has one.
    """
    log = _read_log(table, used_columns, stated_response)
    metadata = table.metadata()
    labels = design.labels._replace(
        log=log or None, response_name=metadata.get("response"), omitted=table.omitted
    )
    design.with_labels(labels)
    if not metadata:
        return design
    is_not_made = np.array([row.get("stage") == STAGE_NOT_MADE for row in planned_rows(table)])
    response = _response_heading_in(log, stated_response)
    if response:
        is_not_made &= list(map(looks_missing, log[response]))
    return design if is_not_made.all() else set_aside_skipped_runs(design, is_not_made)


def _read_log(
    table: Table, used_columns: Collection[int | None], stated_response: str | None
) -> RunLog:
    """The row names and the unused columns of a table, in which each cell has its text and type.

    A response is a `Measurement` if its cell is a number, and None if its cell is empty.
    """
    log: dict[str, list[object]] = {}
    # Row names that are mere numbers without a heading say nothing about the runs.
    if table.row_names and (table.row_heading or not all(map(str.isdigit, table.row_names))):
        cells = [row.cells[table.offset - 1] for row in table.rows] or list(table.row_names)
        log[table.row_heading or "label"] = _typed_cells(cells, {})
    # In a comma-separated file, a cell such as "1,2" is more likely a list than a number.
    may_have_decimal_commas = table.separator != "," or table.decimal == ","
    logged_columns = {}
    for column, heading in enumerate(table.names or ()):
        if column in used_columns:
            continue
        cells = table.text(column)
        if not _belongs_in_log(heading, cells):
            continue
        name = heading or f"column {table.offset + column + 1}"
        while name in log:
            name += "'"
        logged_columns[name] = column
        numbers = _numbers_by_row(table, column)
        log[name] = _typed_cells(cells, numbers, may_have_decimal_commas)
        if may_have_decimal_commas and not numbers:
            _note_ambiguous_point(table, column)
    without_row_names = {name: log[name] for name in logged_columns}
    response = _response_heading_in(without_row_names, stated_response)
    if response is not None:
        numbers = _numbers_by_row(table, logged_columns[response])
        log[response] = _as_measurements(log[response], numbers)
    return log


def _belongs_in_log(heading: str, cells: list[str]) -> bool:
    """Whether a column holds no tags, and has an entry or else a heading of the user's."""
    if not cells or has_tag(cells):
        return False
    return any(cells) or heading not in ("", "format")


def _response_heading_in(log: RunLog, stated_response: str | None) -> str | None:
    """The heading that names the response, or else that of the one column which can hold it."""
    numeric = [heading for heading, column in log.items() if any(map(is_number, column))]
    return find_response_heading(log, stated_response) or guess_response_heading(numeric)


def _numbers_by_row(table: Table, column: int) -> dict[int, float]:
    """A column's numbers under their rows' indices, or none if its decimal mark is unclear."""
    indices = [index for index, cell in enumerate(table.text(column)) if looks_numeric(cell)]
    if table.array is None:
        table = replace(table, rows=[table.rows[index] for index in indices])
    with suppress(ValueError):
        return dict(zip(indices, table.numbers([column])[:, 0].tolist(), strict=True))
    return {}


def _note_ambiguous_point(table: Table, column: int) -> None:
    """Note a cell such as 1.200, since a new sheet would not show that its point was ambiguous."""
    for cell in table.text(column):
        if _AMBIGUOUS_POINT.fullmatch(cell):
            table.notes.append(
                WarningNote(
                    f'In {table.source}, column {table.column_label(column)} has "{cell}", whose '
                    "point may set off thousands. A new sheet reads it as a decimal point, unless "
                    'you give --decimal ",".'
                )
            )
            return


def _typed_cells(
    cells: list[str], numbers: dict[int, float], may_have_decimal_commas: bool = False
) -> list[object]:
    """The cells of a column, each with the type that it has in a workbook or that its text shows.

    Args:
        cells: The cells.
        numbers: The numbers that some of them were read as, under their indices. They are ignored
            if the column seems to hold codes or lists.
        may_have_decimal_commas: Whether a comma in a number may be its decimal mark, which is then
            changed to a point.
    """
    has_codes = any(
        has_leading_zero(cells[index]) or _IDENTIFIER.fullmatch(cells[index]) for index in numbers
    )
    if has_codes or any(map(_LIST_OF_INTEGERS.fullmatch, cells)):
        numbers = {}
    return [
        _typed_cell(cell, numbers.get(index), may_have_decimal_commas)
        for index, cell in enumerate(cells)
    ]


def _typed_cell(text: str, number: float | None, may_have_decimal_comma: bool) -> str:
    """One cell as a `Cell`, with `number` as its value unless that is None.

    A cell of a text file stays plain text if it is empty or was escaped by an apostrophe.
    """
    workbook_cell = as_cell(text)
    if workbook_cell is not None:  # It has its value beside its text already.
        return Cell.of(unescape_cell(text), workbook_cell.value, workbook_cell.number_format)
    if number is not None and may_have_decimal_comma:
        text = _with_decimal_point(text, number)
    if unescape_cell(text) != text or not text:
        return unescape_cell(text)
    if number is not None:
        if _INTEGER.fullmatch(text):
            return Cell.of(text, int(text))
        match = _TRAILING_ZERO.fullmatch(text)
        number_format = "0." + "0" * len(match["decimals"]) if match else None
        return Cell.of(text, number, number_format)
    if _ISO_DATE.fullmatch(text):
        with suppress(ValueError):
            return Cell.of(text, datetime.date.fromisoformat(text))
    return Cell.of(text, text)


def _with_decimal_point(text: str, number: float) -> str:
    """The number's text for the new sheet, which has decimal points in every column."""
    return text.replace(",", ".") if number_or_nan(text) == number else repr(number)


def _as_measurements(cells: list[object], numbers: dict[int, float]) -> list[object]:
    """The column of responses, with a `Measurement` for each number and None for an empty cell.

    Any other cell stays as it is, so that `fit` can point at it.
    """
    responses = [cell or None for cell in cells]
    for index, number in numbers.items():
        cell = as_cell(cells[index])
        assert cell is not None
        text = _with_decimal_point(str(cell), number)
        responses[index] = Measurement.of(number, Cell.of(text, cell.value, cell.number_format))
    return responses
