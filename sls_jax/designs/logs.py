"""What is written beside the runs of a table, and which column of it is the response."""

import re
from collections.abc import Collection, Mapping, Sequence
from decimal import Decimal
from typing import Self, TypeAlias

# Each column under its heading, such as a "response" and a date.
Log: TypeAlias = Mapping[str, Sequence[object]]

REMARKS = ("note", "notes", "comment", "comments", "remark", "remarks")
NEVER_MEASURED = ("run", "label", *REMARKS)
# The usual ways of writing that there is no value.
MISSING = re.compile(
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


def value_of(entry: object) -> object:
    """An entry of a log with its own type, such as a number or a date."""
    return entry.value if isinstance(entry, Cell) else entry


def is_number(entry: object) -> bool:
    """Whether an entry of a log is a number. A truth value is not."""
    value = value_of(entry)
    return isinstance(value, int | float | Decimal) and not isinstance(value, bool)


def looks_missing(cell: object) -> bool:
    """Whether the cell is empty, or holds a usual mark for no value."""
    if not isinstance(cell, str):
        return cell is None
    return not cell.strip() or MISSING.fullmatch(cell.strip()) is not None


def heading_of(headings: Collection[str], name: str) -> str | None:
    """The name itself if it is there, or else as it is spelt in another case."""
    alike = (x for x in headings if x.casefold() == name.casefold())
    return name if name in headings else next(alike, None)


def named_response(headings: Collection[str], stated: str | None) -> str | None:
    """The heading that names the response, if any does. `stated` is the left side of a formula."""
    found = (heading_of(headings, name) for name in ("response", stated, "y") if name)
    return next(filter(None, found), None)


def may_be_measured(heading: str) -> bool:
    """Whether a column of numbers under this heading could be the response."""
    return heading.casefold() not in (*NEVER_MEASURED, "id", "index", "row", "unnamed: 0")


def likely_response(numeric: Collection[str]) -> str | None:
    """A guess from the headings of the columns that hold numbers, if only one can be meant."""
    found = [x for x in numeric if may_be_measured(x)]
    return found[0] if len(found) == 1 else None
