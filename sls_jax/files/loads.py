"""A table of objects and their loads."""

import re
from collections.abc import Sequence

import numpy as np

from .numbers import looks_like_text, looks_numeric
from .table import Table
from .text import as_name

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
        if not (is_text or _NAMING.search(table.name(column).strip('"'))):
            continue
        columns.remove(column)
        if names is None and all(cells) and len(set(cells)) == len(cells):
            names = tuple(map(as_name, cells))
            notes.append(f"In {table.source}, {table.name(column)} holds the objects' names.")
        else:
            notes.append(f"In {table.source}, {table.name(column)} is passed over.")
    numbers = table.numbers(columns)
    return (numbers, table.names) if len(numbers) == 1 else (numbers.T, names)
