"""Read a `Table` from a text file, an .xlsx workbook or a .npy file.

The content decides the format, whatever the file's ending. Text and workbooks are split into cells,
and `tables.layout` finds the header and the data among those. A run sheet is then checked against
its plan, and any table that numbers its runs is checked for runs that were pasted twice. A file
that sls_jax wrote is known by its *tags*, which are the cells of its column "format".

A long text file of plain numbers takes a fast path. Only its two ends are split into cells, which
settles the layout, and NumPy reads the lines between them.
"""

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
from .tables.repeated_runs import note_repeated_runs
from .tables.summary_rows import FOOT_ROWS, is_summary_label
from .tables.table import Table
from .tables.workbooks import is_workbook, read_workbook

_NPY_SIGNATURE = b"\x93NUMPY"
# The fast path splits about this much of each end of a file into cells.
_END_BYTES = 2**14
# The fast path keeps this much of a row's name. A name that fills it may have been cut short.
_ROW_NAME_BYTES = 24


def read_table(
    path: atomic.PathLike,
    encoding: str | None = None,
    decimal: str | None = None,
    wanted: Sequence[str] | None = None,
    worksheet: str | None = None,
) -> Table:
    """Read the table in a file, or on standard input if the path is "-".

    The other arguments are those of `parse_table`.
    """
    return parse_table(read_bytes(path), source_name(path), encoding, decimal, wanted, worksheet)


def parse_table(
    content: bytes,
    source: str,
    encoding: str | None,
    decimal: str | None,
    wanted: Sequence[str] | None = None,
    worksheet: str | None = None,
) -> Table:
    """The table in a file's content, checked for rows that are not runs.

    Args:
        content: The bytes of the file.
        source: What messages call the file.
        encoding: The encoding of a text file, or None to detect it.
        decimal: The decimal mark, "." or ",", or None to infer it from the cells.
        wanted: The names of the columns that the caller needs. The header is then the row that
            has most of them. With None, the header is told from the data by having no numbers. In
            a file with tags, it is found from those in either case.
        worksheet: The name of the worksheet to read from a workbook, or None for the likeliest.

    Raises:
        ValueError: If the content is not a table, or has a row that cannot be a run.
    """
    if content.startswith(_NPY_SIGNATURE):
        return _parse_npy(content, source)
    if is_workbook(content):
        return _checked_table(_parse_workbook(content, source, decimal, wanted, worksheet))
    parse = partial(_parse_text, source=source, encoding=encoding, decimal=decimal, wanted=wanted)
    table = None
    if wanted is None:
        table = _parse_long_numeric_table(content, parse)
    if table is None:
        table = parse(content)
    return _checked_table(table)


def _parse_npy(content: bytes, source: str) -> Table:
    """The table in a .npy file. A vector is read as one column."""
    try:
        loaded = np.load(io.BytesIO(content), allow_pickle=False)
    except Exception as error:  # NumPy's header parser raises errors of many types.
        raise ValueError(f"{source} is damaged, or is not a plain array of numbers.") from error
    if loaded.ndim == 1:
        loaded = loaded[:, None]
    array = checks.finite_array(loaded, source, ndim=2)
    return Table(source, array.shape[1], array=array)


def _parse_text(
    content: bytes,
    source: str,
    encoding: str | None,
    decimal: str | None,
    wanted: Sequence[str] | None,
) -> Table:
    """The table in a text file, with every line split into cells."""
    notes: list[str] = []
    text = decode_text(content, source, encoding, notes)
    grid = split_into_cells(text, source, wanted)
    return find_table(grid, source, decimal, wanted, notes)


def _parse_workbook(
    content: bytes,
    source: str,
    decimal: str | None,
    wanted: Sequence[str] | None,
    worksheet: str | None,
) -> Table:
    """The table in one worksheet of a workbook."""
    notes: list[str] = []
    grid = read_workbook(content, source, worksheet, notes)
    try:
        return find_table(grid, source, decimal, wanted, notes)
    except ValueError as error:
        # The notes may name the cause, such as the wrong worksheet or a hidden row.
        raise ValueError(" ".join([str(error), *notes])) from None


def _checked_table(table: Table) -> Table:
    """The table, checked for repeated runs and, if it is a run sheet, against its plan.

    A saved design or fit is not a list of runs, and is returned unchecked.
    """
    tags = table.tags()
    if tags and tags.format_name != SHEET_FORMAT:
        return table
    if tags and tags.metadata and table.names and not table.offset:
        table = checked_against_plan(table, tags)
    response = table.find_column("response")
    if table.planned_columns and response is not None:
        compared = [*table.planned_columns.values(), response]
    else:
        format_column = table.find_column("format")
        compared = [column for column in range(table.width) if column != format_column]
    note_repeated_runs(table, compared)
    return table


def _parse_long_numeric_table(content: bytes, parse: Callable[[bytes], Table]) -> Table | None:
    """The table in a long text file of plain numbers, read by the fast path.

    Args:
        content: The bytes of the file. They are cut at line breaks into head, middle and tail.
        parse: The full reader of text, which is given the head and the tail.

    Returns:
        None if the file is short or anything in it is unusual. The full reader then takes the whole
        file, and can say where a fault lies.
    """
    middle_start = content.find(b"\n", _END_BYTES) + 1
    middle_stop = content.rfind(b"\n", 0, -_END_BYTES) + 1
    is_long = 0 < middle_start < middle_stop - _END_BYTES
    if not is_long or b"\0" in content[:200]:  # Zero bytes mean UTF-16, UTF-32 or binary data.
        return None
    head = content[:middle_start]
    middle = content[middle_start:middle_stop]
    tail = content[middle_stop:]
    if not middle.isascii() or middle.isspace():
        return None
    try:
        ends = parse(head + tail)
        if not _has_plain_layout(ends) or not _has_usual_decimal_mark(ends):
            return None
        if ends.separator == ";":
            if b"." in middle:  # The usual decimal mark is then a comma, so a point needs care.
                return None
            middle = middle.replace(b",", b".")
        end_values = ends.numbers()
        middle_values, middle_names = _load_middle(middle, ends)
    except ValueError:
        return None
    longest_name = max(map(len, middle_names), default=0)
    if not np.isfinite(middle_values).all() or longest_name >= _ROW_NAME_BYTES:
        return None

    head_lines = len(head.splitlines())
    head_rows = sum(row.number <= head_lines for row in ends.rows)
    array = np.concatenate([end_values[:head_rows], middle_values, end_values[head_rows:]])
    if any(map(is_summary_label, set(middle_names))) or _may_end_in_a_summary(array):
        return None
    row_numbers = _row_numbers_in_file(ends, middle, head_lines, head_rows)
    if len(row_numbers) != len(array):  # A quoted cell spans several lines.
        return None
    row_names = ends.row_names
    if row_names:
        row_names = (*row_names[:head_rows], *middle_names, *row_names[head_rows:])
    return replace(ends, row_names=row_names, rows=(), array=array, array_rows=row_numbers)


def _has_plain_layout(ends: Table) -> bool:
    """Whether the table has no tags, at most one header, and only row names left of its numbers.

    With a second header, the middle of the file could have its columns in the order of either.
    """
    name_columns = 1 if ends.row_names else 0
    return ends.offset <= name_columns and not ends.tags() and len(ends.header_rows) <= 1


def _has_usual_decimal_mark(ends: Table) -> bool:
    """Whether the table's only decimal mark is the usual one: "," between ";", and else "."."""
    unusual_mark = "." if ends.separator == ";" else ","
    if ends.decimal == unusual_mark:
        return False
    return not any(unusual_mark in cell for row in ends.rows for cell in row.cells)


def _load_middle(middle: bytes, ends: Table) -> tuple[np.ndarray, list[str]]:
    """Read the middle of a file with NumPy, in the layout that its ends have.

    Returns:
        The matrix of numbers, and the names of its rows, which are none if the table has none.
    """
    fields: list[tuple[object, ...]] = [("values", float, (ends.width,))]
    if ends.offset:
        fields.insert(0, ("name", f"S{_ROW_NAME_BYTES}"))
    delimiter = None if ends.separator == " " else ends.separator
    records = np.loadtxt(
        io.BytesIO(middle), fields, comments=None, delimiter=delimiter, quotechar='"', ndmin=1
    )
    names = []
    if ends.offset:
        names = b"\n".join(records["name"].tolist()).decode().split("\n")
    return records["values"], names


def _row_numbers_in_file(ends: Table, middle: bytes, head_lines: int, head_rows: int) -> np.ndarray:
    """The line number of every row of data in the whole file.

    Args:
        ends: The table of the head and the tail, whose lines are numbered without the middle.
        middle: The text between them. Each of its lines that is not blank counts as a row.
        head_lines: How many lines the head has.
        head_rows: How many rows of `ends` lie in the head.
    """
    lines = middle.splitlines()
    in_middle = np.flatnonzero([bool(line.strip()) for line in lines]) + head_lines + 1
    in_ends = np.array(ends.row_numbers)
    return np.concatenate([in_ends[:head_rows], in_middle, in_ends[head_rows:] + len(lines)])


def _may_end_in_a_summary(array: np.ndarray) -> bool:
    """Whether one of the last rows is near the totals or the means of the rows above it.

    The test is loose, since a summary may be rounded. A false alarm only costs a full reading.
    """
    with np.errstate(all="ignore"):
        totals = array[:-FOOT_ROWS].sum(0)
        for index in range(len(array) - FOOT_ROWS, len(array)):
            row = array[index]
            means = totals / index
            if np.allclose(row, totals, rtol=5e-3) or np.allclose(row, means, rtol=5e-3):
                return True
            totals = totals + row
    return False
