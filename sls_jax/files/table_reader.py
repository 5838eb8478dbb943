"""A long table of plain numbers, by NumPy's reader. Its two ends are read as any other table."""

import io
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..base import atomic, checks
from .sheets.validation import checked_against_plan
from .tables.delimited import decode_text, read_bytes, source_name, split_into_cells
from .tables.format_column import SHEET_FORMAT
from .tables.layout import find_table
from .tables.row_checks import is_summary_label, note_repeated_runs
from .tables.table import Table
from .tables.workbooks import is_workbook, read_workbook

_END_BYTES, _LONGEST_NAME = 2**14, 24


def read_long_numeric_table(content: bytes, parse: Callable[[bytes], Table]) -> Table | None:
    """None if anything is amiss, so that the full reader can say where."""
    first, last = content.find(b"\n", _END_BYTES) + 1, content.rfind(b"\n", 0, -_END_BYTES) + 1
    if not 0 < first < last - _END_BYTES or b"\0" in content[:200]:
        return None
    middle, breaks = content[first:last], len(content[:first].splitlines())
    if not middle.isascii() or middle.isspace():
        return None
    try:
        ends = parse(content[:first] + content[last:])
        if ends.offset > bool(ends.row_names) or ends.tags() or not _is_plain(ends):
            return None
        if len(ends.header_rows) > 1:  # The middle may have its columns in either order.
            return None
        if ends.separator == ";":  # Its usual decimal mark is a comma, so a point needs care.
            if b"." in middle:
                return None
            middle = middle.replace(b",", b".")
        known, before = ends.numbers(), sum(row.number <= breaks for row in ends.rows)
        layout = [("name", f"S{_LONGEST_NAME}")] * ends.offset + [("values", float, (ends.width,))]
        options = {"delimiter": ends.separator.strip(" ") or None, "comments": None, "ndmin": 1}
        found = np.loadtxt(io.BytesIO(middle), layout, quotechar='"', **options)  # type: ignore[call-overload]
    except ValueError:
        return None
    names = b"\n".join(found["name"].tolist()).decode().split("\n") if ends.offset else []
    if not np.isfinite(found["values"]).all() or max(map(len, names), default=0) >= _LONGEST_NAME:
        return None
    own = ends.row_names and (*ends.row_names[:before], *names, *ends.row_names[before:])
    array = np.concatenate([known[:before], found["values"], known[before:]])
    if any(map(is_summary_label, set(names))) or _may_end_in_a_summary(array):
        return None
    lines = middle.splitlines()
    filled = np.flatnonzero([bool(line.strip()) for line in lines]) + breaks + 1
    if len(filled) != len(found):  # A quoted cell runs over several lines.
        return None
    outer = np.array(ends.row_numbers)
    rows = np.concatenate([outer[:before], filled, outer[before:] + len(lines)])
    return replace(ends, row_names=own, rows=(), array=array, array_rows=rows)


def _may_end_in_a_summary(array: np.ndarray) -> bool:
    """Whether one of the last rows is near the totals or the means of the rows above it."""
    with np.errstate(all="ignore"):
        totals = array[:-4].sum(0)
        for count in range(len(array) - 4, len(array)):
            if any(np.allclose(array[count], x, rtol=5e-3) for x in (totals, totals / count)):
                return True
            totals = totals + array[count]
    return False


def _is_plain(ends: Table) -> bool:
    """Whether the ends have no decimal mark but the usual one for their separator."""
    other = "." if ends.separator == ";" else ","
    return ends.decimal != other and not any(other in x for row in ends.rows for x in row.cells)


def _from_npy(content: bytes, source: str) -> Table:
    try:
        loaded = np.load(io.BytesIO(content), allow_pickle=False)
    except Exception as error:  # NumPy's header parser raises many kinds.
        raise ValueError(f"{source} is damaged, or is not a plain array of numbers.") from error
    array = checks.finite_array(loaded[:, None] if loaded.ndim == 1 else loaded, source, ndim=2)
    return Table(source, array.shape[1], array=array)


def _from_text(
    content: bytes,
    source: str,
    encoding: str | None,
    decimal: str | None,
    wanted: Sequence[str] | None,
) -> Table:
    notes: list[str] = []
    sheet = split_into_cells(decode_text(content, source, encoding, notes), source, wanted)
    return find_table(sheet, source, decimal, wanted, notes)


def _from_workbook(
    content: bytes,
    source: str,
    decimal: str | None,
    wanted: Sequence[str] | None,
    worksheet: str | None,
) -> Table:
    notes: list[str] = []
    sheet = read_workbook(content, source, worksheet, notes)
    try:
        return find_table(sheet, source, decimal, wanted, notes)
    except ValueError as error:  # The wrong worksheet, or a hidden row, may be the cause.
        raise ValueError(" ".join([str(error), *notes])) from None


def _checked(table: Table) -> Table:
    tags = table.tags()
    if tags and tags.format_name != SHEET_FORMAT:
        return table
    if tags and tags.metadata and table.names and not table.offset:
        table = checked_against_plan(table, tags)
    if table.planned_columns and (response := table.find_column("response")) is not None:
        note_repeated_runs(table, [*table.planned_columns.values(), response])
    else:
        format_column = table.find_column("format")
        note_repeated_runs(table, [k for k in range(table.width) if k != format_column])
    return table


def parse_table(
    content: bytes,
    source: str,
    encoding: str | None,
    decimal: str | None,
    wanted: Sequence[str] | None = None,
    worksheet: str | None = None,
) -> Table:
    """The table in a file's content, checked for rows that are no runs.

    If some columns are `wanted` by name, the header is the row that has them.
    """
    if content.startswith(b"\x93NUMPY"):
        return _from_npy(content, source)
    if is_workbook(content):
        return _checked(_from_workbook(content, source, decimal, wanted, worksheet))
    parse = partial(_from_text, source=source, encoding=encoding, decimal=decimal, wanted=wanted)
    quickly_read = read_long_numeric_table(content, parse) if wanted is None else None
    return _checked(quickly_read or parse(content))


def read_table(
    path: atomic.PathLike,
    encoding: str | None = None,
    decimal: str | None = None,
    wanted: Sequence[str] | None = None,
    worksheet: str | None = None,
) -> Table:
    return parse_table(read_bytes(path), source_name(path), encoding, decimal, wanted, worksheet)
