"""Models in files: as a record, and the columns of a table as their factors."""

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
from ..tables.format_column import STAGE_NOT_MADE, TAG_PATTERN
from ..tables.numbers import has_leading_zero, looks_numeric, number_or_nan
from ..tables.table import Table
from .planned_factors import planned_rows
from .validation import note_far_settings


def read_numbers_or_levels(table: Table, column: int, as_levels: bool = False) -> Sequence[object]:
    """Numbers, or else text. A few words among numbers are slips, unless they are `as_levels`."""
    cells = [unescape_cell(cell) for cell in table.text(column)]
    distinct = [cell for cell in set(cells) if not looks_missing(cell)]
    words = sum(not looks_numeric(cell) for cell in distinct)
    if not (
        as_levels or any(map(has_leading_zero, distinct)) or 2 * words >= max(len(distinct), 1)
    ):
        return list(table.numbers([column])[:, 0].tolist())
    if "" in cells:
        row = table.rows[cells.index("")].number
        raise ValueError(
            f"{table.source}, row {row} has no {table.column_label(column)}: fill it in."
        )
    return cells


def read_model_design(table: Table, model: Space) -> Design:
    """The runs of a sheet, or of any table that has the factors. It may have weights."""
    assert model.formula is not None
    factors = model.formula.factors
    response = model.formula.text.response
    names = [factor.name for factor in factors]
    columns = _columns_of(table, factors)
    weight = None
    if not table.tags():
        note_far_settings(table, dict(zip(names, columns, strict=True)), model.record(0))
        if "weight" not in map(str.casefold, [*names, response or ""]):
            weight = weight_column(table, "weight")
    settings = _settings(table, columns, factors)
    weights = np.ones(len(settings)) if weight is None else table.numbers([weight])[:, 0]
    return with_log(model.design_at(settings, weights), table, [*columns, weight], response)


def read_factor_settings(
    table: Table, factors: Sequence[Factor], responses: Sequence[int]
) -> np.ndarray:
    """The settings of a sheet that is to be fitted, with a note on the columns that were added."""
    settings = _settings(table, _columns_of(table, factors), factors)
    if _is_planned_with(table, factors):
        note_added_columns(
            table, column_roles_of(table, *responses, table.find_column("response")).added
        )
    return settings


def _is_planned_with(table: Table, factors: Sequence[Factor]) -> bool:
    tags = table.tags()
    names = {factor.name for factor in factors}
    return bool(tags and tags.metadata and set(tags.metadata[0]["names"]) == names)


def _columns_of(table: Table, factors: Sequence[Factor]) -> list[int]:
    if _is_planned_with(table, factors):
        column_roles_of(table)  # It refuses a sheet that has lost a factor, or joins unlike sheets.
    names = [factor.name for factor in factors]
    return [
        table.planned_columns[x] if x in table.planned_columns else table.column_of(x)
        for x in names
    ]


def _settings(table: Table, columns: Sequence[int], factors: Sequence[Factor]) -> np.ndarray:
    return np.column_stack(
        [read_factor_column(table, *each) for each in zip(columns, factors, strict=True)]
    )


# These would lose digits as numbers, or name a well of a plate, as 3E2 does.
_IDENTIFIER = re.compile(r"\d{16,}|\d+[eE]\d+")
# Beside "5,6,7", a cell "1,2" is no number either.
_LIST = re.compile(r"\d+(,\d+){2,}")


def with_log(
    design: Design, table: Table, used: Collection[int | None], response: str | None = None
) -> Design:
    """The design of a table's rows, with the columns that are not `used` for it as its log.

    Rows that a second stage marked as not made are set aside, unless they have a response now.
    `response` is the left side of a formula.
    """
    log = _read_log(table, used, response)
    tags = table.tags()
    heading = tags.metadata[0] if tags and tags.metadata else {}
    design.with_labels(
        design.labels._replace(
            log=log or None, response_name=heading.get("response"), omitted=table.omitted
        )
    )
    if not heading:
        return design
    is_not_made = np.array([row.get("stage") == STAGE_NOT_MADE for row in planned_rows(table)])
    if measure := _measure_in(log, response):
        is_not_made &= list(map(looks_missing, log[measure]))
    return design if is_not_made.all() else set_aside_skipped_runs(design, is_not_made)


def _read_log(table: Table, used: Collection[int | None], response: str | None) -> RunLog:
    """Each cell keeps its text and its type. A response is a number, or None where it is empty."""
    log: dict[str, list[object]] = {}
    if table.row_names and (table.row_heading or not all(map(str.isdigit, table.row_names))):
        cells = [row.cells[table.offset - 1] for row in table.rows] or list(table.row_names)
        log[table.row_heading or "label"] = _typed(cells, {})
    places = {}
    for column, heading in enumerate(table.names or ()):
        cells = [] if column in used else table.text(column)
        if not cells or any(map(TAG_PATTERN.match, cells)):
            continue
        if any(cells) or heading not in ("", "format"):
            name = heading or f"column {table.offset + column + 1}"
            while name in log:
                name += "'"
            places[name] = column
            # Between commas, a cell such as "1,2" is more likely a list than a number.
            may_have_commas = table.separator != "," or table.decimal == ","
            numbers = _numbers_in(table, column)
            log[name] = _typed(cells, numbers, may_have_commas)
            if may_have_commas and not numbers:
                _note_doubtful_points(table, column)
    if (measure := _measure_in({name: log[name] for name in places}, response)) is not None:
        log[measure] = _responses(log[measure], _numbers_in(table, places[measure]))
    return log


def _note_doubtful_points(table: Table, column: int) -> None:
    """Note a cell such as 1.200, since a new sheet would not show that its point was in doubt."""
    for cell in table.text(column):
        if re.fullmatch(r"[+-]?[1-9]\d{0,2}\.\d{3}", cell):
            table.notes.append(
                WarningNote(
                    f'In {table.source}, column {table.column_label(column)} has "{cell}", '
                    "whose point may "
                    "set off thousands. A new sheet reads it as a decimal point, unless you give "
                    '--decimal ",".'
                )
            )
            return


def _measure_in(log: RunLog, response: str | None) -> str | None:
    numeric = [name for name, column in log.items() if any(map(is_number, column))]
    return find_response_heading(log, response) or guess_response_heading(numeric)


def _numbers_in(table: Table, column: int) -> dict[int, float]:
    """The column's numbers by their places. There are none if its decimal mark is in doubt."""
    places = [k for k, cell in enumerate(table.text(column)) if looks_numeric(cell)]
    own = table if table.array is not None else replace(table, rows=[table.rows[k] for k in places])
    with suppress(ValueError):
        return dict(zip(places, own.numbers([column])[:, 0].tolist(), strict=True))
    return {}


def _typed(
    cells: list[str], numbers: dict[int, float], may_have_commas: bool = False
) -> list[object]:
    """The cells, each with the type that it has in a workbook, or that its text plainly shows."""
    has_codes = any(has_leading_zero(cells[k]) or _IDENTIFIER.fullmatch(cells[k]) for k in numbers)
    if has_codes or any(map(_LIST.fullmatch, cells)):
        numbers = {}
    if may_have_commas:
        cells = [_with_point(x, numbers[k]) if k in numbers else x for k, x in enumerate(cells)]
    return [_typed_cell(cell, numbers.get(k)) for k, cell in enumerate(cells)]


def _with_point(cell: str, number: float) -> str:
    """The number's text for the new sheet, which has decimal points in every column."""
    if isinstance(cell, Cell):  # A workbook's own cell has its value beside its text.
        return cell
    return cell.replace(",", ".") if number_or_nan(cell) == number else repr(number)


def _typed_cell(cell: str, number: float | None) -> str:
    if isinstance(cell, Cell):
        return Cell.of(unescape_cell(cell), cell.value, cell.number_format)
    if unescape_cell(cell) != cell or not cell:
        return unescape_cell(cell)
    if number is not None:
        if re.fullmatch(r"[+-]?\d+", cell):
            return Cell.of(cell, int(cell))
        decimals = re.fullmatch(r"[+-]?\d*[.,](\d*0)", cell)
        return Cell.of(cell, number, "0." + "0" * len(decimals[1]) if decimals else None)
    if re.fullmatch(r"(19|20)\d\d-\d\d-\d\d", cell):
        with suppress(ValueError):
            return Cell.of(cell, datetime.date.fromisoformat(cell))
    return Cell.of(cell, cell)


def _responses(cells: list[object], numbers: dict[int, float]) -> list[object]:
    """Cells that are no numbers stay as they are, for `fit` to point at."""
    responses = [cell or None for cell in cells]
    for place, number in numbers.items():
        cell = cells[place]
        assert isinstance(cell, Cell)
        text = _with_point(str(cell), number)
        responses[place] = Measurement.of(number, Cell.of(text, cell.value, cell.number_format))
    return responses
