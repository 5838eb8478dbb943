"""What the column `format` of a run sheet says was planned: factors, ranges and settings."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple, TypeAlias

import numpy as np

from ..base.labels import folded
from ..spaces.interface import Record
from .numbers import rough_number
from .table import Table
from .tags import Tags, heading_in
from .text import as_name

# A column holds a factor if this share of its rows fit the factor.
CONVINCING = 0.9
# People record the setting that they reached, so a number fits within this share of the range.
_NEAR = 0.1


class Range(NamedTuple):
    low: float
    high: float


# What the plan allowed a factor: a range of numbers, or its text levels.
Domain: TypeAlias = Range | frozenset[str]


def planned_rows(table: Table) -> list[Record]:
    """What the plan says of each row: its `run`, its `settings`, and any `stage`.

    It is empty where the sheet does not say, and where the other columns were sorted without the
    column `format`, which shows as a run number that belongs to another row.
    """
    rows = [heading.get("row", {}) for heading in headings_by_row(table)]
    if (column := table.find("run")) is None:
        return rows
    planned = {row["run"] for row in rows if row}
    pairs = zip(rows, table.text(column), strict=True)
    return [{} if run in planned and run != row.get("run") else row for row, run in pairs]


class Evidence:
    """A sheet's cells beside its plan, which tell whether a column fits a factor.

    A cell is judged by the setting planned for its row, or else by the factor's domain.
    """

    def __init__(self, table: Table, tags: Tags) -> None:
        self._table = table
        self.headings = headings_by_row(table)
        self.rows = planned_rows(table)
        # Only the first rows of a long sheet have a heading, and they are enough to judge by.
        self.sample = np.flatnonzero([bool(heading) for heading in self.headings])
        self.is_exact = np.array(["settings" in self.rows[k] for k in self.sample], bool)
        self.planned: dict[str, list[object]] = defaultdict(list)
        for k in self.sample[self.is_exact]:
            for name, value in zip(
                self.headings[k]["names"], self.rows[k]["settings"], strict=True
            ):
                self.planned[name].append(value)
        self.domains: dict[str, Domain] = {}
        for heading in tags.headings:
            space = tags.problems.get(heading.get("check"), {}).get("space", {})
            for name, domain in domains_of(space, heading["names"]).items():
                self.domains[name] = _joined(self.domains.get(name, domain), domain)
        self._columns: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def fits(self, name: str, column: int) -> np.ndarray:
        """For each row of the sample, whether its cell could be a setting of this factor."""
        numbers, texts = self._cells(column)
        domain = self.domains.get(name)
        if isinstance(domain, Range):
            slack = _NEAR * (domain.high - domain.low)
            fits = (numbers >= domain.low - slack) & (numbers <= domain.high + slack)
        elif domain is not None:
            fits = np.isin(texts, list(domain))
        else:
            fits = texts != ""
        planned = self.planned[name]
        if any(isinstance(value, str) for value in planned):
            fits[self.is_exact] = texts[self.is_exact] == [_level_key(str(x)) for x in planned]
        elif planned:
            wanted = np.array(planned, float)
            slack = _NEAR * (np.ptp(wanted) or np.abs(wanted).max())
            fits[self.is_exact] = np.abs(numbers[self.is_exact] - wanted) <= slack
        return fits

    def share(self, name: str, column: int) -> float:
        return float(self.fits(name, column).mean())

    def forget_cells(self) -> None:
        self._columns.clear()

    def _cells(self, column: int) -> tuple[np.ndarray, np.ndarray]:
        if column not in self._columns:
            cells = [self._table.rows[k].cells[column] for k in self.sample.tolist()]
            numbers = self._table.rough_numbers(column)[self.sample]
            self._columns[column] = numbers, np.array(list(map(_level_key, cells)), object)
        return self._columns[column]


def headings_by_row(table: Table) -> list[Record]:
    column = table.find("format")
    for k in range(table.width) if column is None else [column, *range(table.width)]:
        headings = [heading_in(cell) or {} for cell in table.text(k)]
        if any(headings):
            break
    return headings


def domains_of(space: Record, names: Sequence[str]) -> dict[str, Domain]:
    """What the record of a space allows each column. A damaged one is refused when it is used."""
    domains: dict[str, Domain] = {}
    with suppress(KeyError, TypeError, ValueError, IndexError, OverflowError):
        if space["kind"] == "model":
            for factor in space["factors"]:
                values = factor.get("interval") or factor["levels"]
                if isinstance(values[0], str):
                    domains[factor["name"]] = frozenset(map(_level_key, values))
                else:
                    domains[factor["name"]] = Range(float(min(values)), float(max(values)))
        elif space["kind"] in ("binary", "ternary"):
            domains = dict.fromkeys(names, Range(0.0 if space["kind"] == "binary" else -1.0, 1.0))
        else:
            columns = np.array(space["points"], float).T
            domains = {x: Range(c.min(), c.max()) for x, c in zip(names, columns, strict=True)}
    return domains


def _joined(one: Domain, other: Domain) -> Domain:
    if isinstance(one, Range) and isinstance(other, Range):
        return Range(min(one.low, other.low), max(one.high, other.high))
    if isinstance(one, frozenset) and isinstance(other, frozenset):
        return one | other
    return one


def _level_key(text: str) -> str:
    """Alike for the spellings that a spreadsheet may give one level, such as 01 and 1."""
    number = rough_number(as_name(text))
    return repr(number) if np.isfinite(number) else folded(as_name(text))
