"""Find the table in a file: its title, its header, its row names and its numbers."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from ...base import checks
from .delimited import CellGrid, Row, WarningNote, count_matching_names, unescape_cell
from .format_column import SHEET_FORMAT, TAG_PATTERN
from .numbers import has_unit, is_number_or_boolean, looks_like_text
from .row_checks import first_header_index, merge_repeated_headers, refuse_summary_rows
from .table import Table

# A row with one of these is a header even if its other names are numbers.
_OWN_HEADINGS = {"response", "weight", "format"}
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


def find_table(
    sheet: CellGrid,
    source: str,
    decimal: str | None,
    wanted: Sequence[str] | None,
    notes: list[str],
) -> Table:
    rows, separator, quoted, omitted = sheet
    tagged = next((k for k, row in enumerate(rows) if any(map(TAG_PATTERN.match, row.cells))), 0)
    if tagged:
        table = _tagged_table(rows, tagged, source, separator, decimal, notes)
    elif wanted is not None:
        table = _named_table(rows, wanted, source, separator, decimal, notes).with_spellings(wanted)
    else:
        table = _table_of_numbers(rows, quoted, source, separator, decimal, notes)
    if rows[0].number < (table.header_rows or table.row_numbers)[0]:
        omitted = ("the title", *omitted)
    return replace(table, omitted=omitted)


def _table_of_numbers(
    rows: list[Row],
    quoted: bool,
    source: str,
    separator: str,
    decimal: str | None,
    notes: list[str],
) -> Table:
    """A table of which nothing is known, so that its numbers must show where it starts."""
    above, body = _find_body(rows, source)
    header_rows: tuple[int, ...] = ()
    if above:
        start = first_header_index(rows, len(above) - 1) + 1
        above = rows[:start]
        body, header_rows = merge_repeated_headers(above[-1], rows[start:], source, notes)
    width = _common_width(body, above[-1] if above else None)
    # Below a row that names every column, nothing is a title: it is data, and may be wrong.
    for k, row in enumerate(above[:-1]):
        bare = not any(" " in cell or "#" in cell for cell in row.cells)
        if bare and separator != " " and _used(row) == width > 1 and _is_header(row, []):
            above, body = above[: k + 1], above[k + 1 :] + body
            break
    refuse_summary_rows(body, source, notes)
    for row in body:
        _fit_to(width, row, source)
    offset = next(k for k in range(width) if any(row.cells[k] for row in body + above[-1:]))
    header = _header(above, body, width, offset, source, separator, decimal)
    first = [row.cells[offset] for row in body]
    labelled = width - offset > 1 and _holds_row_names(header and header[offset], first, quoted)
    _note_title(above[:-1] if header else above, source, notes)
    if labelled:
        _note_row_names(first, header[offset] if header else None, offset, source, notes)
    offset += labelled
    if header is None:
        _refuse_numbered_header(body[0], offset, source)
    elif "" in header[offset:]:
        raise ValueError(
            f"{source}, row {above[-1].number}, column {header.index('', offset) + 1} is empty: "
            "give every column a name."
        )
    names = header and tuple(map(unescape_cell, header[offset:]))
    row_names = tuple(map(unescape_cell, first)) if labelled else None
    table = Table(
        source, width - offset, names or None, row_names, notes, body, offset, separator, decimal
    )
    if header is None:
        return table
    table = replace(table, header_rows=(above[-1].number, *header_rows[1:]))
    return replace(table, row_heading=header[offset - 1]) if labelled else table


def _named_table(
    rows: list[Row],
    wanted: Sequence[str],
    source: str,
    separator: str,
    decimal: str | None,
    notes: list[str],
) -> Table:
    def fitness(k: int) -> tuple[int, int]:
        return count_matching_names(rows[k].cells, wanted), sum(map(bool, rows[k].cells))

    first = first_header_index(rows, max(range(min(len(rows), 40)), key=fitness))
    header = rows[first]
    body, header_rows = merge_repeated_headers(header, rows[first + 1 :], source, notes)
    if not body:
        raise ValueError(f"{source} has a header and no runs.")
    if len(header.cells) == len(body[0].cells) - 1 and body[0].cells[-1]:
        _name_the_row_names(header, body, source, separator, notes)
    width = max(len(header.cells), _used(header))
    refuse_summary_rows(body, source, notes)
    for row in body:
        _fit_to(width, row, source)
    _note_title(rows[:first], source, notes)
    names = tuple(map(unescape_cell, header.cells))
    table = Table(source, width, names, None, notes, body, 0, separator, decimal)
    return replace(table, header_rows=header_rows)


def _name_the_row_names(
    header: Row, body: list[Row], source: str, separator: str, notes: list[str]
) -> None:
    """Give a heading to the column of row names, which R leaves without one.

    Decimal commas, or a last column without a name, also make the rows longer than the header.
    """
    first = [row.cells[0] for row in body]
    are_words = all(map(looks_like_text, first))
    may_be_split = separator == "," and all(row.cells[-1].isdigit() for row in body)
    is_count = first == _counting(1, len(first))
    if len(set(first)) < len(first) or (may_be_split and not (are_words or is_count)):
        raise _misfit(source, header, len(header.cells), len(body[0].cells))
    if may_be_split or not (are_words or is_count):
        notes.append(
            WarningNote(
                f"In {source}, the header is one name short, so column 1 is read as row names, "
                f'and column 2 as "{header.cells[0]}". If that is wrong, name every column. With '
                "decimal commas, separate by ';'."
            )
        )
    header.cells.insert(0, "")


def _fit_to(width: int, row: Row, source: str) -> None:
    if any(row.cells[width:]):
        raise ValueError(
            f"{source}, row {row.number} has a cell in column {_used(row)}, and the table has "
            f"{width} columns: check that row's separators."
        )
    row.cells[:] = row.cells[:width] + [""] * (width - len(row.cells))


def _tagged_table(
    rows: list[Row], tagged: int, source: str, separator: str, decimal: str | None, notes: list[str]
) -> Table:
    """A file of ours says which columns matter, so people may add any others, named or not."""
    column = next(k for k, cell in enumerate(rows[tagged].cells) if TAG_PATTERN.match(cell))
    headed = [k for k in range(tagged) if "format" in map(str.casefold, rows[k].cells)]
    is_sheet = rows[tagged].cells[column].startswith(SHEET_FORMAT)
    first = first_header_index(rows, headed[-1] if headed else tagged - 1)
    header = rows[first]
    widest = max(map(_used, rows[first:]))
    for row in rows[first:]:
        row.cells[:] = row.cells[:widest] + [""] * (widest - len(row.cells))
    body, header_rows = merge_repeated_headers(header, rows[first + 1 :], source, notes)
    if is_sheet:
        refuse_summary_rows(body, source, notes)
    column = [*map(str.casefold, header.cells)].index("format") if headed else column
    width = max(map(_used, [header, *body]))
    for row in (header, *body):
        row.cells[:] = row.cells[:width] + [""] * (width - len(row.cells))
        if any(map(TAG_PATTERN.match, row.cells)) and not TAG_PATTERN.match(row.cells[column]):
            raise ValueError(
                f"{source}, row {row.number} does not line up with the header: check that row's "
                "separators. With decimal commas, separate by ';'."
            )
    _note_title(rows[:first], source, notes)
    names = tuple(map(unescape_cell, header.cells))
    table = Table(source, width, names, None, notes, body, 0, separator, decimal)
    return replace(table, header_rows=header_rows)


def _note_title(rows: list[Row], source: str, notes: list[str]) -> None:
    if rows:
        listed = checks.format_list("row", [row.number for row in rows])
        notes.append(f"In {source}, {listed} {'are' if rows[1:] else 'is'} read as a title.")


def _note_row_names(
    cells: list[str], heading: str | None, column: int, source: str, notes: list[str]
) -> None:
    """Say that a column is no part of the model, unless its heading and cells leave no doubt."""
    named = f' ("{heading}")' if heading else ""
    note = f"In {source}, column {column + 1} is read as row names{named}."
    levels = list(dict.fromkeys(cells))
    is_plain = heading is not None and heading.casefold() in ("", "run")
    is_text = any(map(looks_like_text, levels))
    if is_text and all(map(has_unit, levels)):
        cure = f'To use "{levels[0]}" as a number, write it without its unit.'
        notes.append(WarningNote(f"{note} {cure}"))
    elif 1 < len(levels) < len(cells) and (is_text or not is_plain):
        listed = ", ".join(levels[:4] if len(levels) <= 4 else [*levels[:4], "..."])
        notes.append(
            WarningNote(
                f"{note} Its labels repeat ({listed}), but they are not in the model. To make "
                "them a factor, name their column in a --model."
            )
        )
    elif not is_plain:
        notes.append(note)


def _used(row: Row) -> int:
    return max(k for k, cell in enumerate(row.cells) if cell) + 1


def _is_header(row: Row, following: list[Row]) -> bool:
    filled = [cell for cell in row.cells if cell]
    if _OWN_HEADINGS & {cell.casefold() for cell in filled[1:]}:
        return True
    # pandas numbers both the columns and the rows of a bare array.
    if row.cells[0] == "" and len(following) > 2 and _counts(filled):
        return _counts([below.cells[0] for below in following])
    return any(map(looks_like_text, filled)) and not any(map(is_number_or_boolean, filled))


def _find_body(rows: list[Row], source: str) -> tuple[list[Row], list[Row]]:
    """The rows above the data, and the data. A doubtful row counts as data, so it gets an error."""
    start = 0
    for k, row in enumerate(rows):
        filled = [cell for cell in row.cells if cell]
        if _is_header(row, rows[k + 1 : k + 20]) or re.match(r"#($|[ #]|[a-z]+\b)", filled[0]):
            start = k + 1
        elif (
            not any(map(looks_like_text, filled))
            or 2 * sum(map(is_number_or_boolean, filled)) > len(filled)
            or k + 1 == len(rows)
            or k > 20
        ):
            break
    if start == len(rows):
        raise ValueError(f"{source} has no row of numbers.")
    return rows[:start], rows[start:]


def _common_width(body: list[Row], last_above: Row | None) -> int:
    width = Counter(_used(row) for row in body).most_common(1)[0][0]
    if (
        last_above is not None
        and _used(last_above) > width
        and len(last_above.cells) <= len(body[0].cells)
    ):
        return _used(last_above)  # Its last columns may be named and still blank.
    if last_above is not None and _OWN_HEADINGS & {cell.casefold() for cell in last_above.cells}:
        return max(width, _used(last_above))
    return width


def _header(
    above: list[Row],
    body: list[Row],
    width: int,
    offset: int,
    source: str,
    separator: str,
    decimal: str | None,
) -> list[str] | None:
    """One name for each column of the file, or None if what lies above the data is a title."""
    if not above:
        return None
    row = above[-1]
    cells = row.cells[: _used(row)]
    if cells[0].startswith("#"):
        cells = (
            cells[1:]
            if cells[0] == "#" and len(cells) > width
            else [cells[0].lstrip("# "), *cells[1:]]
        )
        return cells if len(cells) == width else None
    if len(cells) == width:
        return cells
    first = [each.cells[0] for each in body]
    # Words with spaces between them are a title, and bare words are names.
    titled = separator == " " or any(" " in cell for cell in cells)
    if len(cells) == width - 1 and offset == 0:
        # R leaves out the name of its column of row names.
        if all(map(looks_like_text, first)) or first == _counting(1, len(first)):
            return ["", *cells]
        whole = all(map(str.isdigit, first))
        numbered = whole and len(set(first)) == len(first) > 2 and len(cells) > 1
        split_decimals = whole and separator == "," and len(cells) == 1 and not titled
        if numbered or split_decimals:
            raise _misfit(source, row, len(cells), width)
    if len(cells) > 1 and not titled:
        raise _misfit(source, row, len(cells), width)
    return None


def _misfit(source: str, row: Row, count: int, width: int) -> ValueError:
    return ValueError(
        f"{source}, row {row.number} names {count} columns, and the rows below have {width}: name "
        "every column, or delete that row if it is a title. With decimal commas, separate by ';'."
    )


def _holds_row_names(heading: str | list[str] | None, first: list[str], quoted: bool) -> bool:
    if isinstance(heading, str) and heading.casefold() in _ROW_NAME_HEADINGS:
        return True
    if heading is None and quoted:
        return True
    return not any(map(is_number_or_boolean, first)) and any(map(looks_like_text, first))


def _refuse_numbered_header(row: Row, offset: int, source: str) -> None:
    cells = row.cells[offset:]
    if len(cells) > 2 and cells == _counting(0, len(cells)):
        raise ValueError(
            f"{source}, row {row.number} counts 0, 1, 2, ... and may be a header or data: "
            "put a row of names in its place, or above it."
        )


def _counting(first: int, count: int) -> list[str]:
    return [str(k) for k in range(first, first + count)]


def _counts(cells: list[str]) -> bool:
    return cells in (_counting(0, len(cells)), _counting(1, len(cells)))
