"""Find the table among the cells of a file: its title, its header, its row names and its data.

The *header* is the row that names the columns, a *heading* is one of those names, and the *body* is
the rows of data. Whatever stands above the header is a *title*, which is passed over with a note.
The header is found in one of three ways:

- In a file that sls_jax wrote, it stands above the first *tag*. The tags are the cells of the
  column `format`, in which such a file describes itself.
- If the caller wants columns by name, it is the row that has most of those names.
- Otherwise it is the last row of words above the numbers, and there may be none. Only in this case
  is a first column of names set apart as row names.

The rows are changed in place, so that each has a cell for every column.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from ...base import checks
from .delimited import (
    MAX_ROWS_TO_HEADER,
    CellGrid,
    Row,
    WarningNote,
    count_matching_names,
    unescape_cell,
)
from .format_column import SHEET_FORMAT, TAG_PATTERN, has_tag
from .numbers import has_unit, is_number_or_boolean, looks_like_text
from .repeated_headers import first_header_index, merge_repeated_headers
from .summary_rows import refuse_summary_rows
from .table import Table

# A row with one of these is a header even if its other headings are numbers.
_KNOWN_HEADINGS = {"response", "weight", "format"}
# A first column under one of these holds row names, even if they are numbers. pandas and R's readr
# give "unnamed: 0" and "...1" to a column without a heading.
_ROW_NAME_HEADINGS = {
    "",
    "unnamed: 0",
    "...1",
    "id",
    "index",
    "row",
    "run",
    "rownames",
    "row.names",
}
# The start of a comment. A spreadsheet's error, such as #N/A, is none.
_COMMENT_START = re.compile(r"#($|[ #]|[a-z]+\b)")
# To tell a header from data, about this many rows are looked at.
_LOOKAHEAD_ROWS = 20


class _FileContext(NamedTuple):
    """What every step needs to know of the file. The fields are those of `Table`."""

    source: str
    separator: str
    decimal: str | None
    notes: list[str]


def find_table(
    grid: CellGrid,
    source: str,
    decimal: str | None,
    wanted: Sequence[str] | None,
    notes: list[str],
) -> Table:
    """Find the header and the data among the cells of a file.

    Args:
        grid: The cells.
        source: What messages call the file.
        decimal: The decimal mark that the user gave, if any.
        wanted: The names of the columns that the caller needs, or None for a table of numbers.
        notes: The notes on the file so far. The list is added to, and becomes the table's.

    Raises:
        ValueError: If there are no data, the rows do not line up, or a row is a summary of others.
    """
    rows = grid.rows
    file = _FileContext(source, grid.separator, decimal, notes)
    first_tagged = next((index for index, row in enumerate(rows) if has_tag(row.cells)), 0)
    if first_tagged > 0:  # Tags in the very first row have no header above them.
        table = _find_table_by_tags(rows, first_tagged, file)
    elif wanted is not None:
        table = _find_table_by_names(rows, wanted, file).with_spellings(wanted)
    else:
        table = _find_table_by_numbers(rows, grid.first_column_quoted, file)
    omitted = grid.omitted
    first_row_of_table = (table.header_rows or table.row_numbers)[0]
    if rows[0].number < first_row_of_table:
        omitted = ("the title", *omitted)
    return replace(table, omitted=omitted)


# A file of ours.


def _find_table_by_tags(rows: list[Row], first_tagged: int, file: _FileContext) -> Table:
    """The table in a file of ours, whose first tag is in the row of index `first_tagged`.

    Such a file says which columns matter, so people may add any others, named or not.
    """
    tagged_cells = rows[first_tagged].cells
    tag_column = next(column for column, cell in enumerate(tagged_cells) if TAG_PATTERN.match(cell))
    is_run_sheet = tagged_cells[tag_column].startswith(SHEET_FORMAT)
    headed_format = [
        index for index in range(first_tagged) if "format" in map(str.casefold, rows[index].cells)
    ]
    nearest_header = headed_format[-1] if headed_format else first_tagged - 1
    header_index = first_header_index(rows, nearest_header)
    header = rows[header_index]

    _resize_to_widest(rows[header_index:])
    body, header_rows = merge_repeated_headers(
        header, rows[header_index + 1 :], file.source, file.notes
    )
    if is_run_sheet:
        refuse_summary_rows(body, file.source, file.notes)
    if headed_format:
        tag_column = [heading.casefold() for heading in header.cells].index("format")
    _resize_to_widest([header, *body])  # A repeated header may have added columns.
    for row in (header, *body):
        if has_tag(row.cells) and not TAG_PATTERN.match(row.cells[tag_column]):
            raise ValueError(
                f"{file.source}, row {row.number} does not line up with the header: check that "
                "row's separators. With decimal commas, separate by ';'."
            )
    _note_title(rows[:header_index], file)
    return _table_under(header, body, header_rows, file)


# A table whose columns are wanted by name.


def _find_table_by_names(rows: list[Row], wanted: Sequence[str], file: _FileContext) -> Table:
    """The table under the row that has the most wanted names, and then the most filled cells."""

    def score(index: int) -> tuple[int, int]:
        cells = rows[index].cells
        return count_matching_names(cells, wanted), sum(map(bool, cells))

    best_index = max(range(min(len(rows), MAX_ROWS_TO_HEADER)), key=score)
    header_index = first_header_index(rows, best_index)
    header = rows[header_index]
    body, header_rows = merge_repeated_headers(
        header, rows[header_index + 1 :], file.source, file.notes
    )
    if not body:
        raise ValueError(f"{file.source} has a header and no runs.")
    if len(header.cells) == len(body[0].cells) - 1 and body[0].cells[-1]:
        _add_row_name_heading(header, body, file)
    refuse_summary_rows(body, file.source, file.notes)
    _fit_to_width(body, len(header.cells), file.source)
    _note_title(rows[:header_index], file)
    return _table_under(header, body, header_rows, file)


def _add_row_name_heading(header: Row, body: list[Row], file: _FileContext) -> None:
    """Give an empty heading to the column of row names, which R leaves out of the header.

    Decimal commas, or a last column without a name, also make the rows longer than the header. The
    table is refused where they are the likelier cause, and gets a note where they are possible.
    """
    first_column = [row.cells[0] for row in body]
    are_names = _look_like_r_row_names(first_column)
    has_repeats = len(set(first_column)) < len(first_column)
    may_be_split_decimals = file.separator == "," and all(row.cells[-1].isdigit() for row in body)
    if has_repeats or (may_be_split_decimals and not are_names):
        raise _header_width_error(file.source, header, len(header.cells), len(body[0].cells))
    if may_be_split_decimals or not are_names:
        file.notes.append(
            WarningNote(
                f"In {file.source}, the header is one name short, so column 1 is read as row "
                f'names, and column 2 as "{header.cells[0]}". If that is wrong, name every column. '
                "With decimal commas, separate by ';'."
            )
        )
    header.cells.insert(0, "")


# A table of which nothing is known.


def _find_table_by_numbers(rows: list[Row], first_column_quoted: bool, file: _FileContext) -> Table:
    """The table in a file of which nothing is known, so that its numbers must show its start."""
    # `above` has the rows above the body: any title, and then any header.
    above = rows[: _body_start(rows, file.source)]
    body = rows
    header_rows: tuple[int, ...] = ()
    if above:
        above = rows[: first_header_index(rows, len(above) - 1) + 1]
        body, header_rows = merge_repeated_headers(
            above[-1], rows[len(above) :], file.source, file.notes
        )
    width = _table_width(body, above[-1] if above else None)
    above, body = _split_at_full_header(above, body, width, file.separator)
    refuse_summary_rows(body, file.source, file.notes)
    _fit_to_width(body, width, file.source)

    # Blank columns on the left are passed over.
    offset = next(k for k in range(width) if any(row.cells[k] for row in body + above[-1:]))
    headings = _headings_in(above[-1], body, width, offset, file) if above else None
    _note_title(above[:-1] if headings else above, file)

    first_column = [row.cells[offset] for row in body]
    first_heading = headings[offset] if headings else None
    row_names = None
    row_heading = ""
    if width - offset > 1 and _holds_row_names(first_heading, first_column, first_column_quoted):
        _note_row_names(first_column, first_heading, offset, file)
        row_names = tuple(map(unescape_cell, first_column))
        row_heading = first_heading or ""
        offset += 1

    if headings is None:
        _refuse_numbered_header(body[0], offset, file.source)
        names = None
        header_rows = ()
    else:
        _refuse_empty_heading(headings, above[-1].number, offset, file.source)
        names = tuple(map(unescape_cell, headings[offset:]))
        header_rows = (above[-1].number, *header_rows[1:])
    return Table(
        source=file.source,
        width=width - offset,
        names=names,
        row_names=row_names,
        notes=file.notes,
        rows=body,
        offset=offset,
        separator=file.separator,
        decimal=file.decimal,
        row_heading=row_heading,
        header_rows=header_rows,
    )


def _body_start(rows: list[Row], source: str) -> int:
    """The index of the first row of data, which follows the last header or comment.

    A row that could be either counts as data, so that it gets an error and is not dropped unseen.
    """
    start = 0
    for index, row in enumerate(rows):
        filled = [cell for cell in row.cells if cell]
        following = rows[index + 1 : index + _LOOKAHEAD_ROWS]
        if _is_header(row, following) or _COMMENT_START.match(filled[0]):
            start = index + 1
            continue
        has_text = any(map(looks_like_text, filled))
        is_mostly_numbers = 2 * sum(map(is_number_or_boolean, filled)) > len(filled)
        if not has_text or is_mostly_numbers or index > _LOOKAHEAD_ROWS:
            break
    if start == len(rows):
        raise ValueError(f"{source} has no row of numbers.")
    return start


def _is_header(row: Row, following: list[Row]) -> bool:
    """Whether a row looks like names of columns, given some of the rows that follow it."""
    filled = [cell for cell in row.cells if cell]
    if _has_known_heading(filled[1:]):
        return True
    # pandas numbers both the columns and the rows of a bare array.
    if row.cells[0] == "" and len(following) > 2 and _is_numbering(filled):
        return _is_numbering([below.cells[0] for below in following])
    return any(map(looks_like_text, filled)) and not any(map(is_number_or_boolean, filled))


def _has_known_heading(cells: list[str]) -> bool:
    return not _KNOWN_HEADINGS.isdisjoint(map(str.casefold, cells))


def _table_width(body: list[Row], row_above: Row | None) -> int:
    """The number of columns: the body's most common width, unless the row above names more."""
    width = Counter(map(_filled_width, body)).most_common(1)[0][0]
    if row_above is None:
        return width
    # The last columns may be named and still blank.
    has_cell_for_each_heading = len(row_above.cells) <= len(body[0].cells)
    if has_cell_for_each_heading or _has_known_heading(row_above.cells):
        return max(width, _filled_width(row_above))
    return width


def _split_at_full_header(
    above: list[Row], body: list[Row], width: int, separator: str
) -> tuple[list[Row], list[Row]]:
    """Move to the body all the rows below one that names every column in single words.

    Below such a row nothing is a title: it is data, and may be wrong.

    Returns:
        The rows above the body, and the body.
    """
    if separator == " " or width <= 1:
        return above, body
    for index, row in enumerate(above[:-1]):
        has_single_words = not any(" " in cell or "#" in cell for cell in row.cells)
        if has_single_words and _filled_width(row) == width and _is_header(row, []):
            return above[: index + 1], above[index + 1 :] + body
    return above, body


def _headings_in(
    row: Row, body: list[Row], width: int, offset: int, file: _FileContext
) -> list[str] | None:
    """A heading for each column of the file, or None if the row above the body is a title.

    Args:
        row: The row just above the body.
        body: The rows of data.
        width: How many columns the file has.
        offset: How many of them, on the left, are blank.
        file: The file's name, separator and notes.

    Raises:
        ValueError: If the row seems to be a header, but has too few or too many headings.
    """
    cells = row.cells[: _filled_width(row)]
    if cells[0].startswith("#"):  # NumPy writes its header as a comment.
        if cells[0] == "#" and len(cells) > width:
            cells = cells[1:]
        else:
            cells = [cells[0].lstrip("# "), *cells[1:]]
        return cells if len(cells) == width else None
    if len(cells) == width:
        return cells
    # Words with spaces between them are a title, and single words are headings.
    is_title = file.separator == " " or any(" " in cell for cell in cells)
    if len(cells) == width - 1 and offset == 0:
        # R leaves out the heading of its column of row names.
        first_column = [below.cells[0] for below in body]
        if _look_like_r_row_names(first_column):
            return ["", *cells]
        if all(map(str.isdigit, first_column)):
            may_be_row_numbers = len(set(first_column)) == len(first_column) > 2 and len(cells) > 1
            may_be_split_decimals = file.separator == "," and len(cells) == 1 and not is_title
            if may_be_row_numbers or may_be_split_decimals:
                raise _header_width_error(file.source, row, len(cells), width)
    if len(cells) > 1 and not is_title:
        raise _header_width_error(file.source, row, len(cells), width)
    return None


def _holds_row_names(heading: str | None, cells: list[str], is_quoted: bool) -> bool:
    """Whether the first column holds row names, going by its heading or by its having only text.

    `is_quoted` says that it alone has its numbers in quotes, as R writes row names. That counts
    only in a table without a header.
    """
    if heading is not None and heading.casefold() in _ROW_NAME_HEADINGS:
        return True
    if heading is None and is_quoted:
        return True
    return not any(map(is_number_or_boolean, cells)) and any(map(looks_like_text, cells))


def _note_row_names(cells: list[str], heading: str | None, column: int, file: _FileContext) -> None:
    """Note that a column is read as row names, unless its heading and cells make that obvious.

    The note is a warning if the column may have been meant as a factor of the model.
    """
    shown_heading = f' ("{heading}")' if heading else ""
    note = f"In {file.source}, column {column + 1} is read as row names{shown_heading}."
    labels = list(dict.fromkeys(cells))
    has_obvious_heading = heading is not None and heading.casefold() in ("", "run")
    has_text = any(map(looks_like_text, labels))
    if has_text and all(map(has_unit, labels)):
        advice = f'To use "{labels[0]}" as a number, write it without its unit.'
        file.notes.append(WarningNote(f"{note} {advice}"))
    elif 1 < len(labels) < len(cells) and (has_text or not has_obvious_heading):
        listed = ", ".join(labels if len(labels) <= 4 else [*labels[:4], "..."])
        file.notes.append(
            WarningNote(
                f"{note} Its labels repeat ({listed}), but they are not in the model. To make "
                "them a factor, name their column in a --model."
            )
        )
    elif not has_obvious_heading:
        file.notes.append(note)


def _refuse_numbered_header(row: Row, offset: int, source: str) -> None:
    """Refuse a first row of 0, 1, 2, ..., which may be data or the header that pandas writes."""
    cells = row.cells[offset:]
    if len(cells) > 2 and _counts_from(0, cells):
        raise ValueError(
            f"{source}, row {row.number} counts 0, 1, 2, ... and may be a header or data: "
            "put a row of names in its place, or above it."
        )


def _refuse_empty_heading(headings: list[str], row_number: int, offset: int, source: str) -> None:
    if "" in headings[offset:]:
        raise ValueError(
            f"{source}, row {row_number}, column {headings.index('', offset) + 1} is empty: "
            "give every column a name."
        )


# Steps that the three ways have in common.


def _table_under(
    header: Row, body: list[Row], header_rows: tuple[int, ...], file: _FileContext
) -> Table:
    """The table that has a column for every cell of the header, and no row names."""
    return Table(
        source=file.source,
        width=len(header.cells),
        names=tuple(map(unescape_cell, header.cells)),
        notes=file.notes,
        rows=body,
        separator=file.separator,
        decimal=file.decimal,
        header_rows=header_rows,
    )


def _note_title(rows: list[Row], file: _FileContext) -> None:
    """Note that these rows are read as a title, if there are any."""
    if rows:
        listed = checks.format_list("row", [row.number for row in rows])
        verb = "is" if len(rows) == 1 else "are"
        file.notes.append(f"In {file.source}, {listed} {verb} read as a title.")


def _header_width_error(source: str, header: Row, heading_count: int, width: int) -> ValueError:
    return ValueError(
        f"{source}, row {header.number} names {heading_count} columns, and the rows below have "
        f"{width}: name every column, or delete that row if it is a title. With decimal commas, "
        "separate by ';'."
    )


def _filled_width(row: Row) -> int:
    """The number of cells in a row, up to the last that is not empty."""
    return max(column for column, cell in enumerate(row.cells) if cell) + 1


def _fit_to_width(rows: list[Row], width: int, source: str) -> None:
    """Give each row this many cells, and refuse a row that has an entry beyond them."""
    for row in rows:
        if any(row.cells[width:]):
            raise ValueError(
                f"{source}, row {row.number} has a cell in column {_filled_width(row)}, and the "
                f"table has {width} columns: check that row's separators."
            )
        _resize(row, width)


def _resize_to_widest(rows: list[Row]) -> None:
    """Give each row as many cells as the widest of them fills."""
    width = max(map(_filled_width, rows))
    for row in rows:
        _resize(row, width)


def _resize(row: Row, width: int) -> None:
    """Cut a row to this many cells, or pad it with empty ones."""
    row.cells[:] = row.cells[:width] + [""] * (width - len(row.cells))


def _look_like_r_row_names(cells: list[str]) -> bool:
    """Whether the cells are all words, or are 1, 2, 3, ..., as the row names of R usually are."""
    return all(map(looks_like_text, cells)) or _counts_from(1, cells)


def _is_numbering(cells: list[str]) -> bool:
    """Whether the cells count up from 0 or from 1."""
    return _counts_from(0, cells) or _counts_from(1, cells)


def _counts_from(start: int, cells: list[str]) -> bool:
    """Whether the cells are the successive whole numbers from `start` on."""
    return all(cell == str(number) for number, cell in enumerate(cells, start))
