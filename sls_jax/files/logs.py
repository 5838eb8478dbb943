"""What people have written beside the runs of a table, kept for the sheet of a second stage."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace

from ..designs.logs import Log, likely_response, named_response
from .columns import is_generated
from .numbers import looks_missing, looks_numeric
from .table import Table
from .text import as_name


def read_log(table: Table, used: Collection[int | None], response: str | None = None) -> Log | None:
    """The columns that are not `used`, as text. Responses are numbers, or None where missing."""
    log: dict[str, list[object]] = {}
    if table.row_names and table.row_heading:
        log[table.row_heading] = list(table.row_names)
    places: dict[str, int] = {}
    for k in (k for k in range(len(table.names or ())) if k not in used):
        if not is_generated(name := _name(table, k)):
            while name in log or name in places:
                name += "'"
            places[name] = k
    numeric = [name for name, k in places.items() if any(map(looks_numeric, table.text(k)))]
    measure = named_response(places, response) or likely_response(numeric)
    for name, k in places.items():
        if name == measure:
            log[name] = _responses(table, k)
        elif any(table.text(k)):
            log[name] = list(map(as_name, table.text(k)))
    return log or None


def _name(table: Table, column: int) -> str:
    return (table.names or ())[column] or f"column {table.offset + column + 1}"


def _responses(table: Table, column: int) -> list[object]:
    """Cells that are no numbers stay as they are, for `fit` to point at."""
    cells: list[object] = [None if looks_missing(x) else x for x in table.text(column)]
    places = [k for k, cell in enumerate(cells) if cell is not None and looks_numeric(str(cell))]
    own = table if table.array is not None else replace(table, rows=[table.rows[k] for k in places])
    with suppress(ValueError):
        for place, value in zip(places, own.numbers([column])[:, 0].tolist(), strict=True):
            cells[place] = value
    return cells
