"""A long table of plain numbers, by NumPy's reader. Its two ends are read as any other table."""

import io
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .summaries import is_summary_label
from .table import Table

_END_BYTES, _LONGEST_NAME = 2**14, 24


def plain_table(content: bytes, parse: Callable[[bytes], Table]) -> Table | None:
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
