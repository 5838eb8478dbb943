"""What the column `format` of a run sheet says was planned: factors, ranges and settings."""

import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ...base.labels import fold_name
from ...spaces.interface import Record
from ..tables.column_roles import is_reserved_heading
from ..tables.delimited import WarningNote, unescape_cell
from ..tables.format_column import TAG_PATTERN, FormatTags, metadata_in_cell
from ..tables.numbers import number_or_nan
from ..tables.table import Table

# A column holds a factor if this share of its rows fit the factor.
MIN_MATCH_FRACTION = 0.9
# People record the setting that they reached, so a number fits within this share of the range.
_NEAR = 0.1


class FactorRange(NamedTuple):
    low: float
    high: float


class FactorDomain(NamedTuple):
    """What a plan allowed a factor: a range of `numbers`, or text `levels`, or anything."""

    numbers: FactorRange | None = None
    levels: frozenset[str] | None = None

    @classmethod
    def between(cls, low: float, high: float) -> "FactorDomain":
        """The domain of a numeric factor with these ends."""
        return cls(FactorRange(low, high))

    def joined(self, other: "FactorDomain") -> "FactorDomain":
        """What two plans allowed together. If only one has text levels, this domain stands."""
        if self.numbers is not None and other.numbers is not None:
            low = min(self.numbers.low, other.numbers.low)
            high = max(self.numbers.high, other.numbers.high)
            return self.between(low, high)
        if self.levels is not None and other.levels is not None:
            return FactorDomain(levels=self.levels | other.levels)
        return self


def planned_rows(table: Table) -> list[Record]:
    """What the plan says of each row: its `run`, its `settings`, and any `stage`.

    It is empty where the sheet does not say, and where the other columns were sorted without the
    column `format`, which shows as a run number that belongs to another row.
    """
    rows = [heading.get("row", {}) for heading in metadata_by_row(table)]
    if (column := table.find_column("run")) is None:
        return rows
    planned = {row["run"] for row in rows if row}
    pairs = zip(rows, table.text(column), strict=True)
    return [{} if run in planned and run != row.get("run") else row for row, run in pairs]


class PlanMatcher:
    """A sheet's cells beside its plan, which tell whether a column fits a factor.

    A cell is judged by the setting planned for its row, or else by the factor's domain.
    """

    def __init__(self, table: Table, tags: FormatTags) -> None:
        self._table = table
        self.row_metadata = metadata_by_row(table)
        self.row_plans = planned_rows(table)
        # Only the first rows of a long sheet have a heading, and they are enough to judge by.
        self.rows_with_metadata = np.flatnonzero([bool(heading) for heading in self.row_metadata])
        self.has_planned_settings = np.array(
            ["settings" in self.row_plans[k] for k in self.rows_with_metadata], bool
        )
        self.planned_settings: dict[str, list[object]] = defaultdict(list)
        for k in self.rows_with_metadata[self.has_planned_settings]:
            for name, value in zip(
                self.row_metadata[k]["names"], self.row_plans[k]["settings"], strict=True
            ):
                self.planned_settings[name].append(value)
        self.domains: dict[str, FactorDomain] = {}
        for heading in tags.metadata:
            space = tags.problems.get(heading.get("check"), {}).get("space", {})
            for name, domain in factor_domains_of(space, heading["names"]).items():
                self.domains[name] = self.domains.get(name, domain).joined(domain)
        self._columns: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def matching_rows(self, name: str, column: int) -> np.ndarray:
        """For each row of the sample, whether its cell could be a setting of this factor."""
        numbers, texts = self._cells(column)
        span, levels = self.domains.get(name, FactorDomain())
        if span is not None:
            slack = _NEAR * (span.high - span.low)
            fits = (numbers >= span.low - slack) & (numbers <= span.high + slack)
        elif levels is not None:
            fits = np.isin(texts, list(levels))
        else:
            fits = texts != ""
        planned = self.planned_settings[name]
        if any(isinstance(value, str) for value in planned):
            fits[self.has_planned_settings] = texts[self.has_planned_settings] == [
                _level_key(str(x)) for x in planned
            ]
        elif planned:
            wanted = np.array(planned, float)
            slack = _NEAR * (np.ptp(wanted) or np.abs(wanted).max())
            fits[self.has_planned_settings] = (
                np.abs(numbers[self.has_planned_settings] - wanted) <= slack
            )
        return fits

    def match_fraction(self, name: str, column: int) -> float:
        return float(self.matching_rows(name, column).mean())

    def clear_cache(self) -> None:
        self._columns.clear()

    def _cells(self, column: int) -> tuple[np.ndarray, np.ndarray]:
        if column not in self._columns:
            cells = [self._table.rows[k].cells[column] for k in self.rows_with_metadata.tolist()]
            numbers = self._table.numbers_or_nan(column)[self.rows_with_metadata]
            self._columns[column] = numbers, np.array(list(map(_level_key, cells)), object)
        return self._columns[column]


def metadata_by_row(table: Table) -> list[Record]:
    column = table.find_column("format")
    for k in range(table.width) if column is None else [column, *range(table.width)]:
        headings = [metadata_in_cell(cell) or {} for cell in table.text(k)]
        if any(headings):
            break
    return headings


def factor_domains_of(space: Record, names: Sequence[str]) -> dict[str, FactorDomain]:
    """What the record of a space allows each column. A damaged one is refused when it is used."""
    domains: dict[str, FactorDomain] = {}
    with suppress(KeyError, TypeError, ValueError, IndexError, OverflowError):
        if space["kind"] == "model":
            for factor in space["factors"]:
                values = factor.get("interval") or factor["levels"]
                if isinstance(values[0], str):
                    domain = FactorDomain(levels=frozenset(map(_level_key, values)))
                else:
                    domain = FactorDomain.between(float(min(values)), float(max(values)))
                domains[factor["name"]] = domain
        elif space["kind"] in ("binary", "ternary"):
            domains = dict.fromkeys(
                names, FactorDomain.between(0.0 if space["kind"] == "binary" else -1.0, 1.0)
            )
        else:
            columns = np.array(space["points"], float).T
            domains = {
                x: FactorDomain.between(c.min(), c.max())
                for x, c in zip(names, columns, strict=True)
            }
    return domains


def _level_key(text: str) -> str:
    """Alike for the spellings that a spreadsheet may give one level, such as 01 and 1."""
    number = number_or_nan(unescape_cell(text))
    return repr(number) if np.isfinite(number) else fold_name(unescape_cell(text))


def find_factor_columns(
    table: Table, names: Sequence[str], evidence: PlanMatcher
) -> dict[str, int]:
    """The column of each planned factor that can be found: by its name, its values or its place."""
    headings = table.names or ()
    response = table.find_column("response")
    free = [
        k
        for k, heading in enumerate(headings)
        if k != response
        and not is_reserved_heading(heading)
        and not any(map(TAG_PATTERN.match, table.text(k)))
    ]
    free = [k for k in free if headings[k] or any(table.text(k))]
    columns = {}
    for name in names:
        found = [k for k in free if headings[k] == name] or [
            k
            for k in free
            if fold_name(headings[k]) == fold_name(name) and headings[k] not in names
        ]
        if len(found) > 1:
            raise ValueError(f'{table.source} has two columns named "{name}": rename one.')
        if found:
            columns[name] = found[0]
    renamed = [name for name in names if name not in columns]
    for search in (_by_part_of_name, _by_values):
        spare = [k for k in free if k not in columns.values()]
        columns |= search(table, [name for name in names if name not in columns], spare, evidence)
    if len(columns) < len(names):
        columns = _by_place(table, names, columns, free, evidence) or columns
    if pairs := [f'{table.column_label(columns[x])} for "{x}"' for x in renamed if x in columns]:
        table.notes.append(
            WarningNote(f"{table.source}: renamed factors are read as {', '.join(pairs)}.")
        )
    return {name: columns[name] for name in names if name in columns}


def _by_part_of_name(
    table: Table, names: list[str], spare: list[int], evidence: PlanMatcher
) -> dict[str, int]:
    """As "pH (meter)" holds "pH". A column such as "room temp" must not pass for "temp"."""
    options = {}
    for name in names:
        word = re.compile(rf"(?<![^\W_]){re.escape(fold_name(name))}(?![^\W_])")
        options[name] = [k for k in spare if word.search(fold_name((table.names or ())[k]))]
    named = _unique(options)
    response = table.find_column("response")
    columns = {}
    for name, column in named.items():
        if evidence.match_fraction(name, column) < MIN_MATCH_FRACTION:  # Its unit may have changed.
            others = [k for k in spare if k not in named.values()]
            has_rival = any(evidence.match_fraction(name, k) >= MIN_MATCH_FRACTION for k in others)
            if has_rival or (response is not None and column > response):
                continue
        columns[name] = column
    return columns


def _by_values(
    table: Table, names: list[str], spare: list[int], evidence: PlanMatcher
) -> dict[str, int]:
    if (
        not evidence.has_planned_settings.any()
        and (response := table.find_column("response")) is not None
    ):
        # An added column may lie within a factor's range by chance.
        spare = [k for k in spare if k < response]
    known = [name for name in names if evidence.planned_settings[name] or name in evidence.domains]
    return _unique(
        {
            x: [k for k in spare if evidence.match_fraction(x, k) >= MIN_MATCH_FRACTION]
            for x in known
        }
    )


def _unique(options: dict[str, list[int]]) -> dict[str, int]:
    """The names that are left with one column, which no other name is left with."""
    settled: dict[str, int] = {}
    while True:
        taken = set(settled.values())
        left = {x: [k for k in own if k not in taken] for x, own in options.items()}
        single = {x: own[0] for x, own in left.items() if len(own) == 1 and x not in settled}
        claims = list(single.values())
        single = {name: column for name, column in single.items() if claims.count(column) == 1}
        if not single:
            return settled
        settled |= single


def _by_place(
    table: Table,
    names: Sequence[str],
    found: dict[str, int],
    free: list[int],
    evidence: PlanMatcher,
) -> dict[str, int] | None:
    """The columns in their planned order, if nothing shows that any was moved."""
    response = table.find_column("response")
    ahead = free[: len(names)] if response is None else [k for k in free if k < response]
    if len(ahead) != len(names):
        return None
    columns = dict(zip(names, ahead, strict=True))
    if any(columns[name] != column for name, column in found.items()):
        return None
    guessed = [name for name in names if name not in found]
    if len(guessed) > 1 and any(
        evidence.match_fraction(x, columns[x]) < MIN_MATCH_FRACTION for x in guessed
    ):
        return None
    return columns
