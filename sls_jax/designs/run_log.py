"""The log of a list of runs: the columns that are written beside the runs in a table.

A *log* (`RunLog`) has each such column under its heading: the response, and perhaps a date, an
operator or a remark. Its entries keep the text and the type that they had in the user's file, so
that the run sheet of a next stage can copy them unchanged. This module defines those entries, finds
the response among the columns, and sets aside the runs that were planned but not made.

A *list of runs* is a `Design` with one point for each run and equal weights. Its log is
`labels.log`.
"""

import re
from collections.abc import Collection
from decimal import Decimal
from typing import Self

import numpy as np

from .design import Design, SkippedRuns

REMARK_HEADINGS = ("note", "notes", "comment", "comments", "remark", "remarks")
NON_RESPONSE_HEADINGS = ("run", "label", *REMARK_HEADINGS)
# The headings of a column that numbers the rows. pandas gives the last to a column without one.
_INDEX_HEADINGS = ("id", "index", "row", "unnamed: 0")
# The usual ways of writing that there is no value.
MISSING_VALUE_PATTERN = re.compile(
    r"(?i)[+-]?nan|na|n/a|n\.a\.|<na>|null|none|missing|#[a-z/0]+[!?]?|[-\u2013\u2014]+|[?.]"
)


class Cell(str):
    """The text of a cell, with the typed value and the number format that a workbook gives it.

    Attributes:
        value: What the text stands for, such as a number or a date, or else the text itself.
        number_format: How a spreadsheet shows the value, such as "0.00", or None for its default.
    """

    __slots__ = ("number_format", "value")
    number_format: str | None
    value: object

    @classmethod
    def of(cls, text: str, value: object, number_format: str | None = None) -> Self:
        """The cell with this text, value and number format."""
        cell = cls(text)
        cell.value = value
        cell.number_format = number_format
        return cell


def as_cell(entry: object) -> Cell | None:
    """The entry itself if it is a `Cell`, or None if it is plain text or any other value."""
    return entry if isinstance(entry, Cell) else None


def typed_value_of(entry: object) -> object:
    """An entry of a log with its own type, such as a number or a date."""
    cell = as_cell(entry)
    return entry if cell is None else cell.value


class Measurement(float):
    """A response that remembers the cell that it was read from, so that it is copied unchanged."""

    cell: Cell

    @classmethod
    def of(cls, number: float, cell: Cell) -> Self:
        """The measurement of this number, which was read from this cell."""
        measurement = cls(number)
        measurement.cell = cell
        return measurement


def is_number(entry: object) -> bool:
    """Whether an entry of a log is a number. A truth value is not."""
    value = typed_value_of(entry)
    return isinstance(value, int | float | Decimal) and not isinstance(value, bool)


def looks_missing(cell: object) -> bool:
    """Whether the cell is None, blank text, or text that is a usual mark for no value.

    A number is never missing here, even if it is NaN.
    """
    if not isinstance(cell, str):
        return cell is None
    text = cell.strip()
    return not text or MISSING_VALUE_PATTERN.fullmatch(text) is not None


def find_heading(headings: Collection[str], name: str) -> str | None:
    """The heading that equals the name, or else the first that does if case is ignored, or None."""
    if name in headings:
        return name
    return next((heading for heading in headings if heading.casefold() == name.casefold()), None)


def find_response_heading(headings: Collection[str], stated: str | None) -> str | None:
    """The heading that names the response, or None if none does.

    Args:
        headings: The headings of the columns.
        stated: The left side of the model's formula, if it has one. It is tried after "response",
            and before "y".
    """
    for name in ("response", stated, "y"):
        heading = find_heading(headings, name) if name else None
        if heading:
            return heading
    return None


def may_be_response(heading: str) -> bool:
    """Whether a column of numbers under this heading could be the response."""
    return heading.casefold() not in (*NON_RESPONSE_HEADINGS, *_INDEX_HEADINGS)


def guess_response_heading(numeric: Collection[str]) -> str | None:
    """The heading that may be the response, among those of numeric columns, if just one may be."""
    possible = [heading for heading in numeric if may_be_response(heading)]
    return possible[0] if len(possible) == 1 else None


def select_runs(runs: Design, rows: np.ndarray) -> Design:
    """These rows of a list of runs, each with its settings and its entries in the log."""
    settings = None if runs.settings is None else runs.settings[rows]
    log = runs.labels.log
    if log:
        log = {name: [column[row] for row in rows.tolist()] for name, column in log.items()}
    labels = runs.labels._replace(settings=settings, log=log, skipped_runs=None)
    return Design(runs.points[rows], np.ones(len(rows))).with_labels(labels)


def set_aside_skipped_runs(runs: Design, is_not_made: np.ndarray) -> Design:
    """The runs that were made, with the others in `labels.skipped_runs`.

    At least one run must have been made.
    """
    if not is_not_made.any():
        return runs
    made = select_runs(runs, np.flatnonzero(~is_not_made))
    not_made = select_runs(runs, np.flatnonzero(is_not_made))
    made_before = np.cumsum(~is_not_made)[is_not_made]
    skipped_runs = SkippedRuns(not_made, tuple(made_before.tolist()))
    return made.with_labels(made.labels._replace(skipped_runs=skipped_runs))


def restore_skipped_runs(runs: Design) -> tuple[Design, np.ndarray]:
    """Put back among the runs those that `set_aside_skipped_runs` took out.

    Returns:
        All the runs in their original order, and whether each had been set aside.
    """
    if runs.labels.skipped_runs is None:
        return runs, np.zeros(runs.length, bool)
    not_made, made_before = runs.labels.skipped_runs
    settings = runs.settings
    if settings is not None:
        settings = np.concatenate([settings, np.asarray(not_made.settings)])
    not_made_log = not_made.labels.log or {}
    log = {
        name: [*column, *not_made_log.get(name, [None] * not_made.length)]
        for name, column in (runs.labels.log or {}).items()
    }
    points = np.vstack([runs.points, not_made.points])
    joined = Design(points, np.ones(len(points)))
    joined.with_labels(runs.labels._replace(settings=settings, log=log))
    # A skipped run that had k runs before it belongs between the runs of index k - 1 and k.
    positions = [*range(runs.length), *(count - 0.5 for count in made_before)]
    order = np.argsort(positions, kind="stable")
    return select_runs(joined, order), order >= runs.length
