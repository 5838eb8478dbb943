"""What is written beside the runs of a table, and which column of it is the response."""

import re
from collections.abc import Collection
from decimal import Decimal
from typing import Self

import numpy as np

from .design import Design, SkippedRuns

REMARK_HEADINGS = ("note", "notes", "comment", "comments", "remark", "remarks")
NON_RESPONSE_HEADINGS = ("run", "label", *REMARK_HEADINGS)
# The usual ways of writing that there is no value.
MISSING_VALUE_PATTERN = re.compile(
    r"(?i)[+-]?nan|na|n/a|n\.a\.|<na>|null|none|missing|#[a-z/0]+[!?]?|[-\u2013\u2014]+|[?.]"
)


class Cell(str):
    """The text of a cell, with the typed value and the number format that a workbook gives it."""

    __slots__ = ("number_format", "value")
    number_format: str | None
    value: object

    @classmethod
    def of(cls, text: str, value: object, number_format: str | None = None) -> Self:
        cell = cls(text)
        cell.value = value
        cell.number_format = number_format
        return cell


class Measurement(float):
    """A response that remembers the cell that it was read from, so that it is copied unchanged."""

    cell: Cell

    @classmethod
    def of(cls, number: float, cell: Cell) -> Self:
        measurement = cls(number)
        measurement.cell = cell
        return measurement


def typed_value_of(entry: object) -> object:
    """An entry of a log with its own type, such as a number or a date."""
    return entry.value if isinstance(entry, Cell) else entry


def is_number(entry: object) -> bool:
    """Whether an entry of a log is a number. A truth value is not."""
    value = typed_value_of(entry)
    return isinstance(value, int | float | Decimal) and not isinstance(value, bool)


def looks_missing(cell: object) -> bool:
    """Whether the cell is empty, or holds a usual mark for no value."""
    if not isinstance(cell, str):
        return cell is None
    return not cell.strip() or MISSING_VALUE_PATTERN.fullmatch(cell.strip()) is not None


def find_heading(headings: Collection[str], name: str) -> str | None:
    """The name itself if it is there, or else as it is spelt in another case."""
    alike = (x for x in headings if x.casefold() == name.casefold())
    return name if name in headings else next(alike, None)


def find_response_heading(headings: Collection[str], stated: str | None) -> str | None:
    """The heading that names the response, if any does. `stated` is the left side of a formula."""
    found = (find_heading(headings, name) for name in ("response", stated, "y") if name)
    return next(filter(None, found), None)


def may_be_response(heading: str) -> bool:
    """Whether a column of numbers under this heading could be the response."""
    return heading.casefold() not in (*NON_RESPONSE_HEADINGS, "id", "index", "row", "unnamed: 0")


def guess_response_heading(numeric: Collection[str]) -> str | None:
    """A guess from the headings of the columns that hold numbers, if only one can be meant."""
    found = [x for x in numeric if may_be_response(x)]
    return found[0] if len(found) == 1 else None


def select_runs(runs: Design, rows: np.ndarray) -> Design:
    """These rows of a list of runs, each with its settings and its entries in the log."""
    settings = None if runs.settings is None else runs.settings[rows]
    log = runs.labels.log and {
        name: [column[k] for k in rows.tolist()] for name, column in runs.labels.log.items()
    }
    labels = runs.labels._replace(settings=settings, log=log, skipped_runs=None)
    return Design(runs.points[rows], np.ones(len(rows))).with_labels(labels)


def set_aside_skipped_runs(runs: Design, is_not_made: np.ndarray) -> Design:
    """The runs that count, with the others in `labels.not_made`. At least one must count."""
    if not is_not_made.any():
        return runs
    made = select_runs(runs, np.flatnonzero(~is_not_made))
    places = np.cumsum(~is_not_made)[is_not_made]
    others = SkippedRuns(select_runs(runs, np.flatnonzero(is_not_made)), tuple(places.tolist()))
    return made.with_labels(made.labels._replace(skipped_runs=others))


def restore_skipped_runs(runs: Design) -> tuple[Design, np.ndarray]:
    """All the rows in their first order, and whether each had been set aside."""
    if runs.labels.skipped_runs is None:
        return runs, np.zeros(runs.length, bool)
    others, places = runs.labels.skipped_runs
    settings = runs.settings
    if settings is not None:
        settings = np.concatenate([settings, np.asarray(others.settings)])
    log = {
        name: [*column, *(others.labels.log or {}).get(name, [None] * others.length)]
        for name, column in (runs.labels.log or {}).items()
    }
    points = np.vstack([runs.points, others.points])
    joined = Design(points, np.ones(len(points)))
    joined.with_labels(runs.labels._replace(settings=settings, log=log))
    order = np.argsort([*range(runs.length), *(place - 0.5 for place in places)], kind="stable")
    return select_runs(joined, order), order >= runs.length
