"""Drop the repeats of a header, which are left where two tables were joined.

The rows below a repeat are matched to the first header by its names.

The *body* is the rows below the header. A row's *index* is its position in a list, from 0. Its
*number* is the one that the user sees.
"""

from collections import Counter
from collections.abc import Sequence

from ...base import checks
from ...base.labels import fold_name
from .delimited import Row
from .format_column import TAG_PREFIX
from .numbers import looks_numeric


def first_header_index(rows: Sequence[Row], header_index: int) -> int:
    """The index of the earliest header that the row at `header_index` repeats, or else that one."""
    for index in range(header_index - 1):
        has_no_number = not any(map(looks_numeric, rows[index].cells))
        has_data_below = any(map(looks_numeric, rows[index + 1].cells))
        if not (has_no_number and has_data_below):
            continue
        if _repeats_header(rows[header_index], _folded_names(rows[index])):
            return index
    return header_index


def merge_repeated_headers(
    header: Row, body: list[Row], source: str, notes: list[str]
) -> tuple[list[Row], tuple[int, ...]]:
    """Drop the repeats of a header from the body, and line up the rows below them.

    The rows under a repeat are put in the order of `header`, which gains any new column in place.

    Returns:
        The body without the repeats, and the row numbers of the header and of its repeats.

    Raises:
        ValueError: If a repeat both adds a name and lacks one.
    """
    repeat_numbers = _repeated_header_numbers(header, body)
    if not repeat_numbers:
        return body, (header.number,)
    merged = []
    reordered_numbers = []
    # Where each cell of the current rows belongs, or None while they are in the header's order.
    destinations: list[int] | None = None
    for row in body:
        if row.number in repeat_numbers:
            destinations = _match_columns(header, row, source)
            if destinations == list(range(len(destinations))):
                destinations = None
            else:
                reordered_numbers.append(row.number)
        elif destinations is None:
            merged.append(row)
        else:
            merged.append(_rearranged_row(row, destinations, len(header.cells)))
    if reordered_numbers:
        listed = checks.format_list("row", reordered_numbers)
        notes.append(
            f"{source} has the header again with its columns in another order, at {listed}. "
            "The rows below are matched by those names."
        )
    return merged, (header.number, *sorted(repeat_numbers))


def _repeated_header_numbers(header: Row, body: list[Row]) -> set[int]:
    """The numbers of the rows of the body that repeat the header."""
    words = [cell for cell in header.cells if cell and not looks_numeric(cell)]
    spellings = {spell(word) for word in words for spell in (str, str.lower, str.upper, str.title)}
    names = _folded_names(header)
    rows_with_heading = [row for row in body if not spellings.isdisjoint(row.cells)]
    repeats = [row for row in rows_with_heading if _repeats_header(row, names)]
    # A run whose levels are spelt like the headings also looks like a header. It is recognised
    # because other runs have each of its entries in the same column.
    repeat_numbers = {row.number for row in repeats}
    entries_of_runs: set[tuple[int, str]] = set()
    for row in rows_with_heading:
        if row.number not in repeat_numbers:
            entries_of_runs.update(_entries(row))
    return {
        row.number
        for row in repeats
        if row.cells == header.cells or not entries_of_runs.issuperset(_entries(row))
    }


def _repeats_header(row: Row, header_names: set[str]) -> bool:
    """Whether a row has just the names of a header, or at least two and nothing that shows a run.

    A run shows in a number that the header lacks, or in a tag of our column `format`.
    """
    names = _folded_names(row)
    if names == header_names:
        return True
    if any(looks_numeric(name) or name.startswith(TAG_PREFIX) for name in names - header_names):
        return False
    return sum(not looks_numeric(name) for name in names & header_names) >= 2


def _match_columns(header: Row, repeat: Row, source: str) -> list[int]:
    """The column of `header` for each column of its repeat. New columns are added to `header`."""
    added_names = _folded_names(repeat) - _folded_names(header)
    missing_names = _folded_names(header) - _folded_names(repeat)
    if added_names and missing_names:
        added = next(cell for cell in repeat.cells if fold_name(cell) in added_names)
        missing = next(cell for cell in header.cells if fold_name(cell) in missing_names)
        raise ValueError(
            f'{source}, row {repeat.number} is a second header, which has "{added}" and lacks '
            f'"{missing}": give both headers the same names.'
        )
    column_by_key = {key: column for column, key in enumerate(_heading_keys(header))}
    repeat_keys = _heading_keys(repeat)
    for key, heading in zip(repeat_keys, repeat.cells, strict=True):
        if key not in column_by_key:
            column_by_key[key] = len(header.cells)
            header.cells.append(heading)
    return [column_by_key[key] for key in repeat_keys]


def _heading_keys(header: Row) -> list[tuple[str, int]]:
    """Each heading, with a count that tells apart those that are alike or empty."""
    occurrences: Counter[str] = Counter()
    keys = []
    for name in map(fold_name, header.cells):
        keys.append((name, occurrences[name]))
        occurrences[name] += 1
    return keys


def _rearranged_row(row: Row, destinations: list[int], width: int) -> Row:
    """The row with each cell in its destination column, and any further cells after `width`."""
    cells = [""] * width
    for column, cell in zip(destinations, row.cells, strict=False):
        cells[column] = cell
    return Row(row.number, cells + row.cells[len(destinations) :])


def _folded_names(row: Row) -> set[str]:
    """The filled cells of a row, in a form that ignores case."""
    return {fold_name(cell) for cell in row.cells if cell}


def _entries(row: Row) -> list[tuple[int, str]]:
    """The column and the text of each filled cell of a row."""
    return [(column, cell) for column, cell in enumerate(row.cells) if cell]
