"""The responses in a table: which columns hold them, and which runs have one."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..base import checks
from ..base.labels import folded
from ..designs.logs import looks_missing
from .numbers import looks_numeric
from .table import Table

# Headings such as "rep 2", "OD_b" and "y3 (mg)": a stem, a counter, and perhaps a unit.
_COUNTED = re.compile(r"(.*?)(?:[ _.#-]*\d+|[ _.#-]+[a-z])( ?[(\[].*[)\]])?")
_REPLICATE = re.compile(
    r"y|(.*[ _.-])?(rep|repl|replicate|repeat|trial|response|reading|measurement|result|obs)"
)


class Responses(NamedTuple):
    """The responses one by one. `table` has the rows that hold any, and `places` indexes those.

    `rows` names each response's row in the file, with its column if there are replicates.
    """

    table: Table
    places: np.ndarray
    values: np.ndarray
    name: str
    rows: list[int] | list[str]
    # The numbers in some other columns of `table`, which were read with the same decimal mark.
    predictors: np.ndarray


def named_responses(table: Table, names: Sequence[str]) -> list[int]:
    """The columns that --response names. One name may list several, with commas."""
    columns = []
    for name in names:
        parts = [part.strip() for part in name.split(",")]
        is_list = table.find(name) is None and all(table.find(x) is not None for x in parts)
        columns += [_response_column(table, part) for part in (parts if is_list else [name])]
    for column in columns:
        if columns.count(column) > 1:
            raise ValueError(f"--response names the column {table.name(column)} twice.")
    return columns


def likely_response(table: Table, columns: list[int], must_be_alone: bool) -> int:
    """A guess among these columns: "y", or the last, or the only one with numbers if it must be."""
    if must_be_alone:
        columns = [k for k in columns if any(map(looks_numeric, table.text(k)))]
    named = table.find("y")
    if columns and named not in columns:
        _refuse_replicates(table, columns, must_be_alone)
    if not columns or (must_be_alone and len(columns) > 1):
        options = f": {', '.join(map(table.name, columns))}" if columns else ""
        raise ValueError(
            f'{table.source} has no column "response". Name one with --response{options}.'
        )
    column = named if named is not None and named in columns else columns[-1]
    if alike := _alike_columns(table, columns, column):
        listed = checks.listing("column", list(map(table.name, alike)))
        table.notes.append(
            f"Column {table.name(column)} is taken as the response, with {listed} among its "
            "predictors. If those are replicates of it, give a --response for each."
        )
    elif must_be_alone or (len(columns) > 1 and (column, column) != (named, columns[-1])):
        table.notes.append(f"Column {table.name(column)} is taken as the response; see --response.")
    return column


def note_unused_replicates(table: Table, responses: Sequence[int], others: Sequence[int]) -> None:
    """Note the predictors that are headed like replicates of the response."""
    stem = _stem(table, responses[0])
    if stem is None or not _REPLICATE.fullmatch(stem):
        return
    if family := [table.name(k) for k in others if _stem(table, k) == stem]:
        table.notes.append(
            f"{table.source}: the predictors include {checks.listing('column', family)}. If they "
            "are replicates of the response, give a --response for each."
        )


def note_replicates_left_out(table: Table, response: int, others: Sequence[int]) -> None:
    """Note the columns outside the model that are headed like the response, and agree with it."""
    stem = _stem(table, response) or folded((table.names or ())[response])
    family = [k for k in others if k != response and _stem(table, k) == stem]
    if alike := _alike_columns(table, [response, *family], response):
        listed = checks.listing("column", list(map(table.name, alike)))
        table.notes.append(
            f"{table.source}: the fit leaves out {listed}. To stack replicates of "
            f"{table.name(response)}, give a --response for each."
        )


def read_responses(
    table: Table, columns: Sequence[int], predictors: Sequence[int] = ()
) -> Responses:
    """The responses in these columns, row by row. Those that are missing are left out."""
    if table.array is not None:  # It holds numbers alone.
        is_filled = np.ones((len(table.array), len(columns)), bool)
    else:
        is_filled = ~np.array([list(map(looks_missing, table.text(k))) for k in columns]).T
    if not is_filled.any():
        raise ValueError(
            f"{table.source}, row {table.rows[0].number}, column {table.offset + columns[0] + 1} "
            f"({table.name(columns[0])}) is empty, and so is the rest of that column: fill in the "
            "measurements, or name their column with --response."
        )
    if not is_filled.all():
        listed = checks.listing("row", _row_names(table, columns, ~is_filled))
        table.notes.append(f"{table.source}: runs with no response are left out: {listed}.")
    rows = _row_names(table, columns, is_filled)
    if table.array is None:
        is_used = is_filled.any(1)
        table = replace(table, rows=[table.rows[k] for k in np.flatnonzero(is_used).tolist()])
        is_filled = is_filled[is_used]
    numbers = _with_gaps_filled(table, columns).numbers([*predictors, *columns])
    values = numbers[:, len(predictors) :][is_filled]
    name = ", ".join(_response_name(table, column) for column in columns)
    places = np.nonzero(is_filled)[0]
    return Responses(table, places, values, name, rows, numbers[:, : len(predictors)])


def _response_column(table: Table, name: str) -> int:
    """A second stage heads the responses "response", and remembers their own heading."""
    own = table.find("response")
    if own is not None and folded(name) == folded(_response_name(table, own)):
        name = "response"
    return table.column_of(name)


def _response_name(table: Table, column: int) -> str:
    if not (table.names and table.names[column]):
        return f"column {table.name(column)}"
    tags = table.tags() if column == table.find("response") else None
    remembered = tags.headings[0].get("response") if tags and tags.headings else None
    return remembered if remembered and table.find(remembered) is None else table.names[column]


def _row_names(table: Table, columns: Sequence[int], chosen: np.ndarray) -> list[int] | list[str]:
    numbers = table.row_numbers
    places, replicates = np.nonzero(chosen)
    if len(columns) == 1:
        return [numbers[k] for k in places.tolist()]
    pairs = zip(places.tolist(), replicates.tolist(), strict=True)
    return [f"{numbers[k]} ({table.name(columns[j])})" for k, j in pairs]


def _with_gaps_filled(table: Table, columns: Sequence[int]) -> Table:
    """With 0 for each missing replicate, so that the columns settle on one decimal mark."""
    if len(columns) == 1 or table.array is not None:
        return table
    rows = [row._replace(cells=list(row.cells)) for row in table.rows]
    for row in rows:
        for column in columns:
            if looks_missing(row.cells[table.offset + column]):
                row.cells[table.offset + column] = "0"
    return replace(table, rows=rows)


def _stem(table: Table, column: int) -> str | None:
    match = _COUNTED.fullmatch(folded(table.names[column])) if table.names else None
    return match[1] if match else None


def _refuse_replicates(table: Table, columns: list[int], has_factors: bool) -> None:
    """Refuse to guess if the columns are headed as replicates are, or are numbered and agree.

    `has_factors` if the table's predictors are known, and are not among these columns.
    """
    stems = [_stem(table, k) for k in columns]
    for stem in dict.fromkeys(stem for stem in stems if stem is not None):
        family = [k for k, own in zip(columns, stems, strict=True) if own == stem]
        if len(family) < 2:
            continue
        is_last = family[-1] == columns[-1]
        if _REPLICATE.fullmatch(stem) or (
            is_last
            and (has_factors or len(family) < len(columns))
            and _alike_columns(table, family, family[-1]) == family[:-1]
        ):
            options = " ".join(f"--response {table.name(k)}" for k in family)
            raise ValueError(
                f"{table.source} seems to have replicates side by side. To stack them, give "
                f"{options}. If only one column is the response, name that one."
            )


def _alike_columns(table: Table, columns: list[int], response: int) -> list[int]:
    """The columns that differ from the response by little, beside the spread of its values."""
    if len(columns) < 2 or not table.names or len(table.rows) < 4:
        return []
    measured = table.rough_numbers(response)
    alike = []
    for column in columns:
        other = table.rough_numbers(column)
        both = np.isfinite(measured) & np.isfinite(other)
        if column == response or both.sum() < 4 or len(set(other[both])) < 0.75 * both.sum():
            continue
        with np.errstate(all="ignore"):
            if np.abs(measured - other)[both].mean() < 0.4 * measured[both].std():
                alike.append(column)
    # One such column alone is what a calibration against a reference looks like.
    return alike if len(alike) > 1 or len(columns) > 2 or _stem(table, response) else []
