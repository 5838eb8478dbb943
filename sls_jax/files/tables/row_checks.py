"""Rows of totals, means or standard deviations, which must never be taken for runs.

A word alone proves little, since a level may be called "total" and an operator "SD". So a row is
refused if it has such a word and is not shaped like a run, or if its numbers are those statistics.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from decimal import Decimal
from functools import partial
from typing import TypeAlias

import numpy as np

from ...base import checks
from ...base.labels import fold_name
from .delimited import Row, WarningNote
from .numbers import looks_numeric, number_or_nan
from .table import Table

_STATISTIC = (
    r"(sub)?totals?|sums?|summe|somme|suma|totale|gesamt|means?|averages?|avg|mittelwert|moyenne"
    r"|promedio|median|sd|s\.d|std|st\.? ?dev|std\.? ?dev|standard (deviation|error)|sem|rsd"
    r"|variance"
)
_LAST_ROW_LABEL = re.compile(r"(?i)(grand )?(totals?|sum|summe|mean|average)\W*")
_LABEL = re.compile(rf"(?i)\b({_STATISTIC})\b")
# These are so often a level or a unit that they count only if the numbers agree.
_WEAK_LABEL = re.compile(r"(?i)(min|max|minimum|maximum|se|var|cv)\W*")
_LONGEST_LABEL = 30
# Rows without a label are tested at the foot of the table alone. Each test reads the whole table.
_LAST_ROWS = 4
_MOST_TESTS = 50

Statistic: TypeAlias = Callable[[np.ndarray], object]
_UNLABELLED: dict[str, Statistic] = {
    "totals": np.sum,
    "means": np.mean,
    "standard deviations": partial(np.std, ddof=1),
}
# The statistics that a label may stand for, under the first pattern that it holds.
_LABELLED: dict[str, list[Statistic]] = {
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


def is_summary_label(cell: str) -> bool:
    if len(cell) > _LONGEST_LABEL or cell[-1:].isdigit():
        return False
    return bool(_LABEL.search(cell) or _WEAK_LABEL.fullmatch(cell))


def refuse_summary_rows(body: Sequence[Row], source: str, notes: list[str]) -> None:
    """Refuse a table that has a row of summary statistics, and note a row that may be one."""
    distinct = {cell for row in body for cell in row.cells}
    words = set(filter(is_summary_label, distinct))
    labelled = [k for k, row in enumerate(body) if not words.isdisjoint(row.cells)]
    if len(labelled) > _MOST_TESTS:
        labelled = labelled[: _MOST_TESTS - _LAST_ROWS] + labelled[-_LAST_ROWS:]
    columns = _Columns(body)
    for place in labelled:
        for column, cell in enumerate(body[place].cells):
            if cell in words and _is_labelled_summary(columns, place, column):
                raise ValueError(
                    f'{source}, row {body[place].number} is a "{cell}" row, and not a run: '
                    "delete every row of totals, means and the like."
                )
    for place in range(max(4, len(body) - _LAST_ROWS), len(body)):
        if not (kind := _unlabelled_summary(columns, place)):
            continue
        finding = f"{source}, row {body[place].number} holds the {kind} of the rows above"
        if not _may_be_a_run(columns, place, kind):
            raise ValueError(f"{finding}, and is not a run: delete it.")
        notes.append(WarningNote(f"{finding}, and is read as a run. If it is none, delete it."))
    for place in labelled:
        label = next(filter(None, body[place].cells))
        if _LABEL.fullmatch(label.rstrip(":.")) and sum(label in row.cells for row in body) == 1:
            notes.append(
                WarningNote(
                    f'{source}, row {body[place].number} starts with "{label}", and is read as a '
                    "run. If it sums up other rows, delete it."
                )
            )
            break


class _Columns:
    """The body of a table by columns, each of which is converted when it is first needed."""

    def __init__(self, body: Sequence[Row]) -> None:
        self.body = body
        self._numbers: dict[int, np.ndarray] = {}

    def text(self, column: int) -> list[str]:
        return [row.cells[column] if column < len(row.cells) else "" for row in self.body]

    def numbers(self, column: int, rows: slice) -> np.ndarray:
        """The numbers among these rows of the column."""
        if column not in self._numbers:
            self._numbers[column] = np.array(list(map(number_or_nan, self.text(column))))
        values = self._numbers[column][rows]
        return values[np.isfinite(values)]

    def numeric_cells(self, place: int) -> Iterator[tuple[int, str]]:
        cells = enumerate(self.body[place].cells)
        return ((column, cell) for column, cell in cells if np.isfinite(number_or_nan(cell)))

    def agrees(self, place: int, column: int, statistic: Statistic, rows: slice) -> bool:
        """Whether a cell is this statistic of these rows, to the digits that the cell shows."""
        cell = self.body[place].cells[column]
        values = self.numbers(column, rows)
        if len(values) < 2:
            return False
        with np.errstate(all="ignore"):
            expected = np.asarray(statistic(values), float)
        slack = 0.51 * 10.0 ** -_decimals(cell) + 1e-12 * abs(expected)
        return bool(abs(number_or_nan(cell) - expected) <= slack)


def _is_labelled_summary(columns: _Columns, place: int, column: int) -> bool:
    cells = columns.body[place].cells
    label = cells[column]
    own_column = columns.text(column)
    is_first = not any(cells[:column])
    is_in_last_row_alone = not any(label in row.cells for row in columns.body[:-1])
    if is_first and is_in_last_row_alone and _LAST_ROW_LABEL.fullmatch(label):
        return True
    if _LABEL.search(label):
        others = [cell for cell in own_column if cell and not is_summary_label(cell)]
        if is_first and others and all(map(looks_numeric, others)):
            return True
        if (is_first or not others) and _lacks_what_runs_have(columns, place):
            return True
    return _has_statistics(columns, place, column)


def _lacks_what_runs_have(columns: _Columns, place: int) -> bool:
    """Whether the row has no entry in a column that every run fills, left of its last number."""
    runs = [row.cells for row in columns.body if not any(map(is_summary_label, row.cells))]
    cells = columns.body[place].cells
    last = max((column for column, _ in columns.numeric_cells(place)), default=0)
    blanks = (column for column in range(last) if not cells[column])
    return bool(runs) and any(all(any(run[k : k + 1]) for run in runs) for k in blanks)


def _has_statistics(columns: _Columns, place: int, label_column: int) -> bool:
    """Whether the row's numbers are one statistic of the rows above, or at the top of the rest."""
    rows = slice(0, place) if place else slice(1, None)
    if not place:  # Several summaries may stand at the top.
        is_summary = list(map(is_summary_label, columns.text(label_column)))
        rows = slice(is_summary.index(False) if False in is_summary else 1, None)
    cells = list(columns.numeric_cells(place))
    # The mean of 1 and 3 is 2 by design, so the agreement needs more values or more digits.
    variety = [(len(set(columns.numbers(k, rows))), _significant_digits(x)) for k, x in cells]
    if not any(min(values, digits) >= 2 and values + digits >= 5 for values, digits in variety):
        return False
    label = columns.body[place].cells[label_column].lower()
    statistics = next(own for pattern, own in _LABELLED.items() if re.search(pattern, label))
    return any(
        all(columns.agrees(place, column, statistic, rows) for column, _ in cells)
        for statistic in statistics
    )


def _unlabelled_summary(columns: _Columns, place: int) -> str | None:
    """The statistic of the rows above that this row holds, if that is hardly a coincidence."""
    above = slice(0, place)
    cells = list(columns.numeric_cells(place))
    for kind, statistic in _UNLABELLED.items():
        if not all(columns.agrees(place, column, statistic, above) for column, _ in cells):
            continue
        is_telling = _is_telling_total if kind == "totals" else _is_telling_average
        if any(is_telling(columns, place, column) for column, _ in cells):
            return kind
    return None


def _may_be_a_run(columns: _Columns, place: int, kind: str) -> bool:
    """Whether a row that holds this statistic is shaped like a run, and could be one.

    A centroid holds the means. The standard 100 holds the totals of 10, 20, 30 and 40, in its
    reading too.
    """
    numeric = dict(columns.numeric_cells(place)).keys()
    if numeric != dict(columns.numeric_cells(0)).keys():
        return False
    return kind == "means" or len(numeric) <= 2


def _is_telling_total(columns: _Columns, place: int, column: int) -> bool:
    """Objects that are weighed one by one and then all together give a true run of totals."""
    above = slice(0, place)
    cell = columns.body[place].cells[column]
    is_all_together = any(
        np.count_nonzero(columns.numbers(other, above)) == 1
        for other, _ in columns.numeric_cells(place)
    )
    is_varied = len(set(columns.numbers(column, above))) > 2
    return is_varied and not is_all_together and _significant_digits(cell) >= 3


def _is_telling_average(columns: _Columns, place: int, column: int) -> bool:
    """A computed mean has more decimals than its data, and is no centre of a few levels."""
    *earlier, cell = columns.text(column)[: place + 1]
    values = columns.numbers(column, slice(0, place))
    is_centre = np.isclose(number_or_nan(cell), values.min() / 2 + values.max() / 2)
    decimals = max(_decimals(x) for x in earlier if np.isfinite(number_or_nan(x)))
    return len(set(values)) > 4 and not is_centre and _decimals(cell) > decimals


def _decimals(cell: str) -> int:
    return min(max(-int(Decimal(cell.replace(",", ".")).as_tuple().exponent), -300), 300)


def _significant_digits(cell: str) -> int:
    return len(re.sub(r"\D", "", cell.lower().partition("e")[0]).strip("0"))


# The headings of a column that numbers the runs.
_RUN_HEADINGS = ("run", "run no", "run no.", "run number", "run #", "run_id", "run order", "id")
# So many rows in succession do not recur by chance, if their responses vary.
_SHORTEST_BLOCK = 5


def first_header_index(rows: Sequence[Row], header: int) -> int:
    """The place of the earliest row of which the row at `header` is a repeat, or else `header`."""
    for place in range(header - 1):
        is_names = not any(map(looks_numeric, rows[place].cells))
        has_data = any(map(looks_numeric, rows[place + 1].cells))
        if is_names and has_data and _repeats(rows[header], _names(rows[place])):
            return place
    return header


def merge_repeated_headers(
    header: Row, body: list[Row], source: str, notes: list[str]
) -> tuple[list[Row], tuple[int, ...]]:
    """The body without any repeats of its header, and the row numbers of all the headers.

    The rows under a repeat are put in the order of the first header, which gains any new column.
    """
    repeats = _repeated_headers(header, body)
    if not repeats:
        return body, (header.number,)
    rows = []
    moved = []
    places: list[int] | None = None
    for row in body:
        if row.number in repeats:
            places = _places_under(header, row, source)
            if places == list(range(len(places))):
                places = None
            else:
                moved.append(row.number)
        else:
            rows.append(row if places is None else _rearranged(row, places, len(header.cells)))
    if moved:
        notes.append(
            f"{source} has the header again with its columns in another order, at "
            f"{checks.format_list('row', moved)}. The rows below are matched by those names."
        )
    return rows, (header.number, *sorted(repeats))


def note_repeated_runs(table: Table, compared: Sequence[int]) -> None:
    """Note the rows that repeat an earlier one in its run number and in the `compared` columns."""
    if table.row_names and table.row_heading.casefold() in _RUN_HEADINGS:
        numbers = list(table.row_names)
    elif (column := table.find_column(*_RUN_HEADINGS)) is not None:
        numbers = table.text(column)
    else:
        return
    if len(set(numbers)) == len(numbers):
        return
    first: dict[tuple[str, ...], int] = {}
    copies: dict[int, int] = {}
    for place, run in enumerate(zip(numbers, *map(table.text, compared), strict=True)):
        if run[0] and first.setdefault(run, place) != place:
            copies[place] = first[run]
    if len(first) > len(set(numbers) - {""}):
        # The numbers start again with each sheet, so that a row here and there agrees by chance.
        copies = {k: own for k, own in copies.items() if own == k - 1 or _is_in_streak(k, copies)}
    if copies:
        _note_copies(table, copies, "the same run number and the same values")


def note_repeated_block(table: Table) -> None:
    """Note a block of rows that comes twice, in a table that does not number its runs."""
    rows = [tuple(row.cells) for row in table.rows]
    first: dict[tuple[tuple[str, ...], ...], int] = {}
    copies: dict[int, int] = {}
    for start in range(len(rows) - _SHORTEST_BLOCK + 1):
        block = tuple(rows[start : start + _SHORTEST_BLOCK])
        earlier = first.setdefault(block, start)
        if earlier != start and len(set(block)) == _SHORTEST_BLOCK:
            copies |= {start + step: earlier + step for step in range(_SHORTEST_BLOCK)}
    if copies:
        _note_copies(table, copies, "the same values in the same order")


def has_run_numbers(table: Table) -> bool:
    return (
        table.row_heading.casefold() in _RUN_HEADINGS
        or table.find_column(*_RUN_HEADINGS) is not None
    )


def _is_in_streak(place: int, copies: dict[int, int]) -> bool:
    """Whether this row is one of three copies in succession."""
    return any({k, k + 1, k + 2} <= copies.keys() for k in range(place - 2, place + 1))


def _note_copies(table: Table, copies: dict[int, int], likeness: str) -> None:
    """`copies` has the place of the original under the place of each copy."""
    numbers = table.row_numbers
    later = checks.format_list("row", [numbers[k] for k in copies])
    originals = checks.format_list("row", [numbers[k] for k in copies.values()])
    table.notes.append(
        WarningNote(
            f"{table.source} has {likeness} in {later} as in {originals}. Each row counts as a "
            "run: delete any that was pasted twice."
        )
    )


def _names(row: Row) -> set[str]:
    return {fold_name(cell) for cell in row.cells if cell}


def _repeats(row: Row, names: set[str]) -> bool:
    """Whether the row has all of a header's names, or two of them and no number."""
    own = _names(row)
    if own == names:
        return True
    is_data = any(looks_numeric(cell) or cell.startswith("sls-jax-") for cell in own - names)
    return not is_data and sum(not looks_numeric(name) for name in own & names) >= 2


def _repeated_headers(header: Row, body: list[Row]) -> set[int]:
    words = [cell for cell in header.cells if cell and not looks_numeric(cell)]
    spellings = {spell(word) for word in words for spell in (str, str.lower, str.upper, str.title)}
    names = _names(header)
    suspects = [row for row in body if not spellings.isdisjoint(row.cells)]
    repeats = [row for row in suspects if _repeats(row, names)]
    # Levels may be spelt like the headings. Then other rows have them in the same columns.
    numbers = {row.number for row in repeats}
    levels = {pair for row in suspects if row.number not in numbers for pair in _placed(row)}
    return {
        row.number
        for row in repeats
        if row.cells == header.cells or not levels.issuperset(_placed(row))
    }


def _placed(row: Row) -> list[tuple[int, str]]:
    return [(column, cell) for column, cell in enumerate(row.cells) if cell]


def _keys(row: Row) -> list[tuple[str, int]]:
    """Each heading, with a count that tells apart those that are alike or empty."""
    seen: Counter[str] = Counter()
    keys = []
    for cell in row.cells:
        keys.append((fold_name(cell), seen[fold_name(cell)]))
        seen[fold_name(cell)] += 1
    return keys


def _places_under(header: Row, repeat: Row, source: str) -> list[int]:
    """The column of `header` for each column of its repeat. New columns are added to `header`."""
    new = _names(repeat) - _names(header)
    lost = _names(header) - _names(repeat)
    if new and lost:
        added = next(cell for cell in repeat.cells if fold_name(cell) in new)
        lacking = next(cell for cell in header.cells if fold_name(cell) in lost)
        raise ValueError(
            f'{source}, row {repeat.number} is a second header, which has "{added}" and lacks '
            f'"{lacking}": give both headers the same names.'
        )
    places = {key: place for place, key in enumerate(_keys(header))}
    for key, cell in zip(_keys(repeat), repeat.cells, strict=True):
        if key not in places:
            places[key] = len(header.cells)
            header.cells.append(cell)
    return [places[key] for key in _keys(repeat)]


def _rearranged(row: Row, places: list[int], width: int) -> Row:
    cells = [""] * width
    for place, cell in zip(places, row.cells, strict=False):
        cells[place] = cell
    return Row(row.number, cells + row.cells[len(places) :])
