"""Find the rows of a table that must not pass for runs.

Spreadsheets leave three sorts of them:

- A *summary row* holds totals, means or standard deviations, and is refused. A label alone proves
  little, since a level may be called "total" and an operator "SD". So a row is refused if it has
  such a label and is not shaped like a run, or if its numbers are those statistics. A doubtful
  row, such as a run at the centroid, is kept and noted.
- A *repeated header* is left where two tables were joined. It is dropped, and the rows below it are
  matched to the first header by its names.
- A run that was *pasted twice* may be a true replicate, so it is kept and noted.

The *body* is the rows below the header, and a *label* is a cell that names a statistic. A row's
*index* is its position in a list, from 0. Its *number* is the one that the user sees.
"""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from decimal import Decimal
from functools import partial
from typing import TypeAlias

import numpy as np

from ...base import checks
from ...base.labels import fold_name
from .delimited import Row, WarningNote
from .format_column import TAG_PREFIX
from .numbers import looks_numeric, number_or_nan
from .table import Table

# A summary without a label is sought only in this many rows at the foot of a table, since the test
# of each row reads the whole table.
FOOT_ROWS = 4
# For the same reason, at most this many rows with a label are tested.
_MAX_TESTED_ROWS = 50
# A row without a label is tested only if it has this many rows above it.
_MIN_SUMMARIZED_ROWS = 4

_MAX_LABEL_LENGTH = 30
_STATISTIC_NAMES = (
    r"(sub)?totals?|sums?|summe|somme|suma|totale|gesamt|means?|averages?|avg|mittelwert|moyenne"
    r"|promedio|median|sd|s\.d|std|st\.? ?dev|std\.? ?dev|standard (deviation|error)|sem|rsd"
    r"|variance"
)
# A cell that has one of those names as a word. It may mark a summary whatever the row's numbers.
_STRONG_LABEL = re.compile(rf"(?i)\b({_STATISTIC_NAMES})\b")
# These are so often a level or a unit that they count only if the numbers agree.
_WEAK_LABEL = re.compile(r"(?i)(min|max|minimum|maximum|se|var|cv)\W*")
# These need no other evidence if they start the last row, and no other row has them.
_LAST_ROW_LABEL = re.compile(r"(?i)(grand )?(totals?|sum|summe|mean|average)\W*")

_Statistic: TypeAlias = Callable[[np.ndarray], object]
# The statistics that a row without a label is tested for, under what a message calls them.
_STATISTICS_WITHOUT_LABEL: dict[str, _Statistic] = {
    "totals": np.sum,
    "means": np.mean,
    "standard deviations": partial(np.std, ddof=1),
}
# The statistics that a label may stand for, under the first pattern that it holds. Any other label
# stands for a measure of spread.
_STATISTICS_BY_LABEL: dict[str, list[_Statistic]] = {
    "total|sum|somme|gesamt": [np.sum],
    "mean|av|mittel|moy|promedio": [np.mean],
    "median": [np.median],
    "min": [np.min],
    "max": [np.max],
    "": [
        np.std,
        partial(np.std, ddof=1),
        partial(np.var, ddof=1),
        lambda values: np.std(values, ddof=1) / np.sqrt(len(values)),
    ],
}

# The headings of a column that numbers the runs.
_RUN_HEADINGS = ("run", "run no", "run no.", "run number", "run #", "run_id", "run order", "id")
# So many rows in succession do not recur by chance, if their responses vary.
_MIN_BLOCK_ROWS = 5


# Summary rows.


def refuse_summary_rows(body: Sequence[Row], source: str, notes: list[str]) -> None:
    """Refuse a table that has a row of summary statistics, and note a row that may be one."""
    distinct_cells = {cell for row in body for cell in row.cells}
    labels = set(filter(is_summary_label, distinct_cells))
    labelled = [index for index, row in enumerate(body) if not labels.isdisjoint(row.cells)]
    if len(labelled) > _MAX_TESTED_ROWS:
        labelled = labelled[: _MAX_TESTED_ROWS - FOOT_ROWS] + labelled[-FOOT_ROWS:]
    columns = _BodyColumns(body)
    for index in labelled:
        for column, cell in enumerate(body[index].cells):
            if cell in labels and _is_labelled_summary(columns, index, column):
                raise ValueError(
                    f'{source}, row {body[index].number} is a "{cell}" row, and not a run: '
                    "delete every row of totals, means and the like."
                )
    _refuse_unlabelled_summaries(columns, source, notes)
    _note_lone_label(body, labelled, source, notes)


def is_summary_label(cell: str) -> bool:
    """Whether the cell is a short text that names a statistic, such as "Total" or "SD"."""
    if len(cell) > _MAX_LABEL_LENGTH or cell[-1:].isdigit():
        return False
    return bool(_STRONG_LABEL.search(cell) or _WEAK_LABEL.fullmatch(cell))


class _BodyColumns:
    """The body of a table by columns, each of which is converted when it is first needed."""

    def __init__(self, body: Sequence[Row]) -> None:
        self.body = body
        self._numbers: dict[int, np.ndarray] = {}

    def text(self, column: int) -> list[str]:
        """The cells of a column, with an empty one for each row that is too short."""
        return [row.cells[column] if column < len(row.cells) else "" for row in self.body]

    def numbers(self, column: int, rows: slice) -> np.ndarray:
        """The finite numbers among these rows of a column."""
        if column not in self._numbers:
            self._numbers[column] = np.array(list(map(number_or_nan, self.text(column))))
        values = self._numbers[column][rows]
        return values[np.isfinite(values)]

    def numeric_cells(self, index: int) -> dict[int, str]:
        """The cells of one row that are finite numbers, under their columns."""
        cells = enumerate(self.body[index].cells)
        return {column: cell for column, cell in cells if np.isfinite(number_or_nan(cell))}

    def holds_statistic(self, index: int, statistic: _Statistic, rows: slice) -> bool:
        """Whether each number in one row is this statistic of its column over the given rows."""
        return all(
            _is_rounded_statistic(cell, statistic, self.numbers(column, rows))
            for column, cell in self.numeric_cells(index).items()
        )


def _is_labelled_summary(columns: _BodyColumns, index: int, label_column: int) -> bool:
    """Whether a row that has the name of a statistic in `label_column` is a summary."""
    cells = columns.body[index].cells
    label = cells[label_column]
    starts_row = not any(cells[:label_column])
    is_in_last_row_alone = not any(label in row.cells for row in columns.body[:-1])
    if starts_row and is_in_last_row_alone and _LAST_ROW_LABEL.fullmatch(label):
        return True
    if _STRONG_LABEL.search(label):
        other_entries = [
            cell for cell in columns.text(label_column) if cell and not is_summary_label(cell)
        ]
        if starts_row and other_entries and all(map(looks_numeric, other_entries)):
            return True  # In a column of numbers, the label cannot be a level.
        if (starts_row or not other_entries) and _lacks_an_entry_of_every_run(columns, index):
            return True
    return _numbers_match_label(columns, index, label_column)


def _lacks_an_entry_of_every_run(columns: _BodyColumns, index: int) -> bool:
    """Whether a row is blank, left of its last number, in a column that every run fills."""
    runs = [row.cells for row in columns.body if not any(map(is_summary_label, row.cells))]
    if not runs:
        return False
    cells = columns.body[index].cells
    last_numeric_column = max(columns.numeric_cells(index), default=0)
    for column in range(last_numeric_column):
        if not cells[column] and all(column < len(run) and run[column] for run in runs):
            return True
    return False


def _numbers_match_label(columns: _BodyColumns, index: int, label_column: int) -> bool:
    """Whether a row's numbers are a statistic that its label names, and hardly by coincidence.

    The statistic is taken over the rows above, or for the first row over the runs below.
    """
    if index > 0:
        summarized = slice(0, index)
    else:  # Several summaries may stand at the top.
        has_label = list(map(is_summary_label, columns.text(label_column)))
        first_run = has_label.index(False) if False in has_label else 1
        summarized = slice(first_run, None)
    if not any(
        _is_beyond_coincidence(cell, columns.numbers(column, summarized))
        for column, cell in columns.numeric_cells(index).items()
    ):
        return False
    label = columns.body[index].cells[label_column].lower()
    pattern = next(pattern for pattern in _STATISTICS_BY_LABEL if re.search(pattern, label))
    return any(
        columns.holds_statistic(index, statistic, summarized)
        for statistic in _STATISTICS_BY_LABEL[pattern]
    )


def _is_beyond_coincidence(cell: str, values: np.ndarray) -> bool:
    """Whether it would be evidence if the cell equalled a statistic of these values.

    The mean of 1 and 3 is 2 by design, so the agreement needs more values or more digits.
    """
    distinct_count = len(set(values))
    digits = _significant_digits(cell)
    return min(distinct_count, digits) >= 2 and distinct_count + digits >= 5


def _note_lone_label(
    body: Sequence[Row], labelled: list[int], source: str, notes: list[str]
) -> None:
    """Note the first of the labelled rows that starts with a statistic's name and alone has it."""
    for index in labelled:
        first_entry = next(filter(None, body[index].cells))
        is_statistic = _STRONG_LABEL.fullmatch(first_entry.rstrip(":."))
        if is_statistic and sum(first_entry in row.cells for row in body) == 1:
            notes.append(
                WarningNote(
                    f'{source}, row {body[index].number} starts with "{first_entry}", and is read '
                    "as a run. If it sums up other rows, delete it."
                )
            )
            return


def _refuse_unlabelled_summaries(columns: _BodyColumns, source: str, notes: list[str]) -> None:
    """Refuse a row at the foot that holds a statistic, or note it if it could also be a run."""
    body = columns.body
    for index in range(max(_MIN_SUMMARIZED_ROWS, len(body) - FOOT_ROWS), len(body)):
        statistic_name = _statistic_in_row(columns, index)
        if statistic_name is None:
            continue
        finding = f"{source}, row {body[index].number} holds the {statistic_name} of the rows above"
        if not _may_be_a_run(columns, index, statistic_name):
            raise ValueError(f"{finding}, and is not a run: delete it.")
        notes.append(WarningNote(f"{finding}, and is read as a run. If it is none, delete it."))


def _statistic_in_row(columns: _BodyColumns, index: int) -> str | None:
    """The name of the statistic of the rows above that a row holds, if hardly by coincidence."""
    for name, statistic in _STATISTICS_WITHOUT_LABEL.items():
        if not columns.holds_statistic(index, statistic, slice(0, index)):
            continue
        looks_computed = _looks_like_total if name == "totals" else _looks_like_average
        if any(looks_computed(columns, index, column) for column in columns.numeric_cells(index)):
            return name
    return None


def _may_be_a_run(columns: _BodyColumns, index: int, statistic_name: str) -> bool:
    """Whether a row that holds this statistic is shaped like a run, and could be one.

    A run at the centroid holds the means. In a calibration with the standards 10, 20, 30 and 40, a
    run at 100 holds the totals of both the standards and their responses.
    """
    numeric_columns = columns.numeric_cells(index).keys()
    if numeric_columns != columns.numeric_cells(0).keys():
        return False
    return statistic_name == "means" or len(numeric_columns) <= 2


def _looks_like_total(columns: _BodyColumns, index: int, column: int) -> bool:
    """Whether a cell that equals the total above it seems to have been computed as that.

    It needs three significant digits, and three distinct values above it. But if objects are
    weighed one by one and then all together, the last weighing is a true run that holds the totals.
    That case is recognised by a column with a single nonzero entry above the row.
    """
    above = slice(0, index)
    cell = columns.body[index].cells[column]
    is_weighed_together = any(
        np.count_nonzero(columns.numbers(other_column, above)) == 1
        for other_column in columns.numeric_cells(index)
    )
    is_varied = len(set(columns.numbers(column, above))) > 2
    return is_varied and not is_weighed_together and _significant_digits(cell) >= 3


def _looks_like_average(columns: _BodyColumns, index: int, column: int) -> bool:
    """Whether a cell that equals the mean or standard deviation above it seems computed.

    A computed value has more decimals than its data, and is not the centre of a few levels.
    """
    *cells_above, cell = columns.text(column)[: index + 1]
    values = columns.numbers(column, slice(0, index))
    is_centre = np.isclose(number_or_nan(cell), values.min() / 2 + values.max() / 2)
    decimals_above = max(
        _decimal_places(above) for above in cells_above if np.isfinite(number_or_nan(above))
    )
    return len(set(values)) > 4 and not is_centre and _decimal_places(cell) > decimals_above


def _is_rounded_statistic(cell: str, statistic: _Statistic, values: np.ndarray) -> bool:
    """Whether a cell is this statistic of two or more values, to the digits that the cell shows."""
    if len(values) < 2:
        return False
    with np.errstate(all="ignore"):
        expected = np.asarray(statistic(values), float)
    # Rounding moves a number by up to half a unit of its last digit.
    tolerance = 0.51 * 10.0 ** -_decimal_places(cell) + 1e-12 * abs(expected)
    return bool(abs(number_or_nan(cell) - expected) <= tolerance)


def _decimal_places(cell: str) -> int:
    """The decimal places of a number, such as 2 for 1.50 and -3 for 1e3, limited to float64."""
    # The exponent is read by itself, since `Decimal` refuses a huge one that `float` takes.
    mantissa, _, exponent = cell.lower().replace(",", ".").partition("e")
    places = -int(Decimal(mantissa).as_tuple().exponent) - float(exponent or 0)
    return int(min(max(places, -300), 300))


def _significant_digits(cell: str) -> int:
    """How many digits a number has, without its exponent and any leading or trailing zeros."""
    mantissa = cell.lower().partition("e")[0]
    return len(re.sub(r"\D", "", mantissa).strip("0"))


# Repeated headers.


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


# Runs that were pasted twice.


def has_run_numbers(table: Table) -> bool:
    """Whether a column, or the row names, are headed as the numbers of the runs."""
    return (
        table.row_heading.casefold() in _RUN_HEADINGS
        or table.find_column(*_RUN_HEADINGS) is not None
    )


def note_repeated_runs(table: Table, compared: Sequence[int]) -> None:
    """Note the rows that repeat an earlier one in its run number and in the `compared` columns."""
    run_numbers = _run_numbers(table)
    if len(set(run_numbers)) == len(run_numbers):
        return
    first_index: dict[tuple[str, ...], int] = {}
    originals: dict[int, int] = {}
    for index, run in enumerate(zip(run_numbers, *map(table.text, compared), strict=True)):
        if not run_numbers[index]:
            continue
        original = first_index.setdefault(run, index)
        if original != index:
            originals[index] = original
    if len(first_index) > len(set(run_numbers) - {""}):
        # Some run number belongs to different runs, so the numbers start again with each sheet, and
        # a row here and there agrees by chance. A copy then counts only if it directly follows its
        # original, or is one of three in succession.
        originals = {
            copy: original
            for copy, original in originals.items()
            if original == copy - 1 or _is_among_three_copies(copy, originals)
        }
    if originals:
        _note_copies(table, originals, "the same run number and the same values")


def note_repeated_block(table: Table) -> None:
    """Note a block of rows that comes twice, in a table that does not number its runs."""
    rows = [tuple(row.cells) for row in table.rows]
    first_start: dict[tuple[tuple[str, ...], ...], int] = {}
    originals: dict[int, int] = {}
    for start in range(len(rows) - _MIN_BLOCK_ROWS + 1):
        block = tuple(rows[start : start + _MIN_BLOCK_ROWS])
        original_start = first_start.setdefault(block, start)
        if original_start != start and len(set(block)) == _MIN_BLOCK_ROWS:
            for step in range(_MIN_BLOCK_ROWS):
                originals[start + step] = original_start + step
    if originals:
        _note_copies(table, originals, "the same values in the same order")


def _run_numbers(table: Table) -> list[str]:
    """The cells that number the runs, or an empty list if the table has none."""
    if table.row_names and table.row_heading.casefold() in _RUN_HEADINGS:
        return list(table.row_names)
    column = table.find_column(*_RUN_HEADINGS)
    return [] if column is None else table.text(column)


def _is_among_three_copies(index: int, originals: dict[int, int]) -> bool:
    """Whether a row is one of three copies in succession, which are the keys of `originals`."""
    starts = range(index - 2, index + 1)
    return any({start, start + 1, start + 2} <= originals.keys() for start in starts)


def _note_copies(table: Table, originals: dict[int, int], likeness: str) -> None:
    """Note that some rows are copies of others.

    Args:
        table: The table.
        originals: The index of each original row, under the index of its copy.
        likeness: What a copy has in common with its original, in the words of the note.
    """
    numbers = table.row_numbers
    listed_copies = checks.format_list("row", [numbers[index] for index in originals])
    listed_originals = checks.format_list("row", [numbers[index] for index in originals.values()])
    table.notes.append(
        WarningNote(
            f"{table.source} has {likeness} in {listed_copies} as in {listed_originals}. Each row "
            "counts as a run: delete any that was pasted twice."
        )
    )
