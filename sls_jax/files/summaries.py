"""Rows of totals, means or standard deviations, which must never be taken for runs.

A word alone proves little, since a level may be called "total" and an operator "SD". So a row is
refused if it has such a word and is not shaped like a run, or if its numbers are those statistics.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from decimal import Decimal
from functools import partial
from typing import TypeAlias

import numpy as np

from .numbers import looks_numeric, rough_number
from .text import Caution, Row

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


def refuse_summaries(body: Sequence[Row], source: str, notes: list[str]) -> None:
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
        notes.append(Caution(f"{finding}, and is read as a run. If it is none, delete it."))
    for place in labelled:
        label = next(filter(None, body[place].cells))
        if _LABEL.fullmatch(label.rstrip(":.")) and sum(label in row.cells for row in body) == 1:
            notes.append(
                Caution(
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
            self._numbers[column] = np.array(list(map(rough_number, self.text(column))))
        values = self._numbers[column][rows]
        return values[np.isfinite(values)]

    def numeric_cells(self, place: int) -> Iterator[tuple[int, str]]:
        cells = enumerate(self.body[place].cells)
        return ((column, cell) for column, cell in cells if np.isfinite(rough_number(cell)))

    def agrees(self, place: int, column: int, statistic: Statistic, rows: slice) -> bool:
        """Whether a cell is this statistic of these rows, to the digits that the cell shows."""
        cell = self.body[place].cells[column]
        values = self.numbers(column, rows)
        if len(values) < 2:
            return False
        with np.errstate(all="ignore"):
            expected = np.asarray(statistic(values), float)
        slack = 0.51 * 10.0 ** -_decimals(cell) + 1e-12 * abs(expected)
        return bool(abs(rough_number(cell) - expected) <= slack)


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
    is_centre = np.isclose(rough_number(cell), values.min() / 2 + values.max() / 2)
    decimals = max(_decimals(x) for x in earlier if np.isfinite(rough_number(x)))
    return len(set(values)) > 4 and not is_centre and _decimals(cell) > decimals


def _decimals(cell: str) -> int:
    return min(max(-int(Decimal(cell.replace(",", ".")).as_tuple().exponent), -300), 300)


def _significant_digits(cell: str) -> int:
    return len(re.sub(r"\D", "", cell.lower().partition("e")[0]).strip("0"))
