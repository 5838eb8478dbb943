"""Refuse the summary rows of a table, which hold totals, means or standard deviations.

A label alone proves little, since a level may be called "total" and an operator "SD". So a row is
refused if it has such a label and is not shaped like a run, or if its numbers are those statistics.
A doubtful row, such as a run at the centroid, is kept and noted.

The *body* is the rows below the header, and a *label* is a cell that names a statistic. A row's
*index* is its position in a list, from 0. Its *number* is the one that the user sees.
"""

import re
from collections.abc import Callable, Sequence
from decimal import Decimal
from functools import partial
from typing import TypeAlias

import numpy as np

from .delimited import Row, WarningNote
from .numbers import looks_numeric, number_or_nan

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
