"""Find the planned factors among the columns of a run sheet that may have been edited.

The column "format" of a sheet records what was planned: the factors, the *domain* of each (its
range or its levels), and the settings of the first rows. Each cell of that column is a *tag*, and
the short record in a tag is its *metadata* (see `tables.format_column`).

A `PlanMatcher` compares the sheet's cells with that plan. `find_factor_columns` uses it to
recognise a factor whose column was renamed, and `validation` to find values that are out of place.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ...base.labels import fold_name
from ...spaces.interface import Record
from ..tables.column_roles import is_reserved_heading
from ..tables.delimited import WarningNote, unescape_cell
from ..tables.format_column import FormatTags, has_tag, metadata_in_cell
from ..tables.numbers import number_or_nan
from ..tables.table import Table

# A column holds a factor if at least this fraction of the cells that are compared match it.
MIN_MATCH_FRACTION = 0.9
# People record the setting that they reached, so a number matches within this fraction of a range.
_MATCH_TOLERANCE = 0.1


# What was planned.


class FactorRange(NamedTuple):
    """The lowest and the highest setting of a numeric factor."""

    low: float
    high: float


class FactorDomain(NamedTuple):
    """The settings that a plan allowed a factor. If both fields are None, any setting is allowed.

    Attributes:
        numbers: The range of a numeric factor.
        levels: The levels of a factor with text levels, each spelt as by `_level_key`.
    """

    numbers: FactorRange | None = None
    levels: frozenset[str] | None = None

    @classmethod
    def between(cls, low: float, high: float) -> "FactorDomain":
        """The domain of a numeric factor with these ends."""
        return cls(FactorRange(low, high))

    def joined(self, other: "FactorDomain") -> "FactorDomain":
        """A domain that covers both. Unless both are ranges or both are levels, it is this one."""
        if self.numbers is not None and other.numbers is not None:
            low = min(self.numbers.low, other.numbers.low)
            high = max(self.numbers.high, other.numbers.high)
            return self.between(low, high)
        if self.levels is not None and other.levels is not None:
            return FactorDomain(levels=self.levels | other.levels)
        return self


def factor_domains_of(space: Record, names: Sequence[str]) -> dict[str, FactorDomain]:
    """The domain of each factor, from the record of a space whose columns have these names.

    A damaged record gives fewer domains, or none. It is refused later, if the space is used.
    """
    domains: dict[str, FactorDomain] = {}
    with suppress(KeyError, TypeError, ValueError, IndexError, OverflowError):
        if space["kind"] == "model":
            for factor in space["factors"]:
                domains[factor["name"]] = _domain_of(factor.get("interval") or factor["levels"])
        elif space["kind"] == "binary":
            domains = dict.fromkeys(names, FactorDomain.between(0.0, 1.0))
        elif space["kind"] == "ternary":
            domains = dict.fromkeys(names, FactorDomain.between(-1.0, 1.0))
        else:
            columns = np.array(space["points"], float).T
            domains = {
                name: FactorDomain.between(column.min(), column.max())
                for name, column in zip(names, columns, strict=True)
            }
    return domains


def _domain_of(values: Sequence[Any]) -> FactorDomain:
    """The domain of a factor with these levels, or with these two ends."""
    if isinstance(values[0], str):
        return FactorDomain(levels=frozenset(map(_level_key, values)))
    return FactorDomain.between(float(min(values)), float(max(values)))


def _level_key(text: str) -> str:
    """One text for all the spellings that a spreadsheet may give a level, such as 01 and 1."""
    level = unescape_cell(text)
    number = number_or_nan(level)
    return repr(number) if np.isfinite(number) else fold_name(level)


def metadata_by_row(table: Table) -> list[Record]:
    """The metadata in the tag of each row, which are an empty record if the row has none.

    They are taken from the column "format", or else from the first column that has any.
    """
    columns = list(range(table.width))
    format_column = table.find_column("format")
    if format_column is not None:
        columns.insert(0, format_column)
    for column in columns:
        row_metadata = [metadata_in_cell(cell) or {} for cell in table.text(column)]
        if any(row_metadata):
            break
    return row_metadata


def planned_rows(table: Table) -> list[Record]:
    """For each row, the record of what was planned: its "run", its "settings", and any "stage".

    "run" is the run's number, and only a row that came from the table of prior runs has a "stage".
    A record is empty where the sheet does not say, and where the other columns were sorted without
    the column "format", which shows as a run number that belongs to another row.
    """
    row_plans = [metadata.get("row", {}) for metadata in metadata_by_row(table)]
    run_column = table.find_column("run")
    if run_column is None:
        return row_plans
    planned_numbers = {row_plan["run"] for row_plan in row_plans if row_plan}
    return [
        {} if run_number in planned_numbers and run_number != row_plan.get("run") else row_plan
        for row_plan, run_number in zip(row_plans, table.text(run_column), strict=True)
    ]


# Comparing the cells with the plan.


class PlanMatcher:
    """A comparison of a sheet's cells with its plan, which tells whether a column holds a factor.

    A cell *matches* a factor if it is near the setting that was planned for its row or, where that
    is unknown, near the factor's domain. Only the *sample* is compared: the rows whose tags
    have metadata. In a long sheet those are the first rows, and they are enough.

    Attributes:
        row_metadata: The metadata of each row of the table, from `metadata_by_row`.
        row_plans: What was planned for each row of the table, from `planned_rows`.
        sample_rows: The indices of the rows of the sample.
        has_planned_settings: For each row of the sample, whether its planned settings are known.
        rows_with_settings: The indices, in the table, of the rows whose planned settings are known.
        planned_settings: For each factor, its planned setting in each of the `rows_with_settings`.
        domains: For each factor whose domain is known, what all the sheet's plans allowed it.
    """

    def __init__(self, table: Table, tags: FormatTags) -> None:
        self._table = table
        self.row_metadata = metadata_by_row(table)
        self.row_plans = planned_rows(table)
        self.sample_rows = np.flatnonzero([bool(metadata) for metadata in self.row_metadata])
        self.has_planned_settings = np.array(
            ["settings" in self.row_plans[row] for row in self.sample_rows], bool
        )
        self.rows_with_settings = self.sample_rows[self.has_planned_settings]
        self.planned_settings: dict[str, list[object]] = defaultdict(list)
        for row in self.rows_with_settings:
            names = self.row_metadata[row]["names"]
            for name, setting in zip(names, self.row_plans[row]["settings"], strict=True):
                self.planned_settings[name].append(setting)
        self.domains: dict[str, FactorDomain] = {}
        for metadata in tags.metadata:  # Each joined sheet finds its problem by a checksum.
            space = tags.problems.get(metadata.get("check"), {}).get("space", {})
            for name, domain in factor_domains_of(space, metadata["names"]).items():
                self.domains[name] = self.domains.get(name, domain).joined(domain)
        self._cell_cache: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def matching_rows(self, name: str, column: int) -> np.ndarray:
        """For each row of the sample, whether its cell in this column matches the named factor."""
        numbers, level_keys = self._sample_cells(column)
        factor_range, levels = self.domains.get(name, FactorDomain())
        if factor_range is not None:
            slack = _MATCH_TOLERANCE * (factor_range.high - factor_range.low)
            matches = (numbers >= factor_range.low - slack) & (numbers <= factor_range.high + slack)
        elif levels is not None:
            matches = np.isin(level_keys, list(levels))
        else:
            matches = level_keys != ""
        # Where a row's planned setting is known, that stricter test replaces the one above.
        planned = self.planned_settings[name]
        is_known = self.has_planned_settings
        if self.has_planned_text(name):
            planned_keys = [_level_key(str(setting)) for setting in planned]
            matches[is_known] = level_keys[is_known] == planned_keys
        elif planned:
            planned_numbers = np.array(planned, float)
            slack = _MATCH_TOLERANCE * (np.ptp(planned_numbers) or np.abs(planned_numbers).max())
            matches[is_known] = np.abs(numbers[is_known] - planned_numbers) <= slack
        return matches

    def holds_factor(self, name: str, column: int) -> bool:
        """Whether nearly all the sample's cells in this column match the named factor."""
        return float(self.matching_rows(name, column).mean()) >= MIN_MATCH_FRACTION

    def has_planned_text(self, name: str) -> bool:
        """Whether any planned setting of the named factor is a text."""
        return any(isinstance(setting, str) for setting in self.planned_settings[name])

    def clear_cache(self) -> None:
        """Forget the cells that have been read, as is needed after a change to the table's rows."""
        self._cell_cache.clear()

    def _sample_cells(self, column: int) -> tuple[np.ndarray, np.ndarray]:
        """The sample's cells in a column, as numbers (or NaN) and as keys of levels."""
        if column not in self._cell_cache:
            cells = [self._table.rows[row].cells[column] for row in self.sample_rows.tolist()]
            numbers = self._table.numbers_or_nan(column)[self.sample_rows]
            level_keys = np.array(list(map(_level_key, cells)), object)
            self._cell_cache[column] = (numbers, level_keys)
        return self._cell_cache[column]


# Finding the column of each factor.


def find_factor_columns(table: Table, names: Sequence[str], matcher: PlanMatcher) -> dict[str, int]:
    """The column of each planned factor that can be found, with a note on any that was renamed.

    A factor is looked for by its name, then by a heading that contains its name, then by its
    planned values, and last by its position.

    Raises:
        ValueError: If two columns have the name of a factor.
    """
    eligible = _eligible_columns(table)
    columns = _find_by_name(table, names, eligible)
    renamed = [name for name in names if name not in columns]
    for search in (_find_by_part_of_heading, _find_by_values):
        missing = [name for name in names if name not in columns]
        unassigned = [column for column in eligible if column not in columns.values()]
        columns |= search(table, missing, unassigned, matcher)
    if len(columns) < len(names):
        columns = _find_by_position(table, names, columns, eligible, matcher) or columns
    renamings = [
        f'{table.column_label(columns[name])} for "{name}"' for name in renamed if name in columns
    ]
    if renamings:
        table.notes.append(
            WarningNote(f"{table.source}: renamed factors are read as {', '.join(renamings)}.")
        )
    return {name: columns[name] for name in names if name in columns}


def _eligible_columns(table: Table) -> list[int]:
    """The columns that could hold a factor.

    These are all but the response, the tags, blank columns and reserved ones, such as "run".
    """
    response = table.find_column("response")
    return [
        column
        for column, heading in enumerate(table.names or ())
        if column != response
        and not is_reserved_heading(heading)
        and not has_tag(table.text(column))
        and (heading or any(table.text(column)))
    ]


def _find_by_name(table: Table, names: Sequence[str], eligible: list[int]) -> dict[str, int]:
    """The columns that are headed by a factor's name, or else by that name in another case."""
    headings = table.names or ()
    columns = {}
    for name in names:
        matches = [column for column in eligible if headings[column] == name]
        if not matches:
            matches = [
                column
                for column in eligible
                if fold_name(headings[column]) == fold_name(name) and headings[column] not in names
            ]
        if len(matches) > 1:
            raise ValueError(f'{table.source} has two columns named "{name}": rename one.')
        if matches:
            columns[name] = matches[0]
    return columns


def _find_by_part_of_heading(
    table: Table, names: list[str], unassigned: list[int], matcher: PlanMatcher
) -> dict[str, int]:
    """The columns whose headings have a factor's name as a word, as "pH (meter)" has "pH".

    The values of such a column need not match, since its unit may have changed. But "room temp"
    must not pass for "temp". So a column that does not match is passed over if another one does,
    or if it lies to the right of the response.
    """
    headings = table.names or ()
    options = {}
    for name in names:
        # No letter or digit may adjoin the name. An underscore may, as in "temp_C".
        word = re.compile(rf"(?<![^\W_]){re.escape(fold_name(name))}(?![^\W_])")
        options[name] = [
            column for column in unassigned if word.search(fold_name(headings[column]))
        ]
    named = _unambiguous_choices(options)
    others = [column for column in unassigned if column not in named.values()]
    response = table.find_column("response")
    columns = {}
    for name, column in named.items():
        if not matcher.holds_factor(name, column):
            has_rival = any(matcher.holds_factor(name, other) for other in others)
            if has_rival or (response is not None and column > response):
                continue
        columns[name] = column
    return columns


def _find_by_values(
    table: Table, names: list[str], unassigned: list[int], matcher: PlanMatcher
) -> dict[str, int]:
    """The columns whose cells match a factor's planned settings, or else its domain."""
    response = table.find_column("response")
    if response is not None and not matcher.has_planned_settings.any():
        # A column that was added after the response may lie within a factor's range by chance.
        unassigned = [column for column in unassigned if column < response]
    options = {
        name: [column for column in unassigned if matcher.holds_factor(name, column)]
        for name in names
        if matcher.planned_settings[name] or name in matcher.domains
    }
    return _unambiguous_choices(options)


def _unambiguous_choices(options: dict[str, list[int]]) -> dict[str, int]:
    """Choose columns for names by elimination, from the possible columns of each name.

    A name gets a column if that is the only one left to it, and is not also the only one left to
    another name. Each choice leaves the others fewer options, so this is repeated.
    """
    chosen: dict[str, int] = {}
    while True:
        taken = set(chosen.values())
        only_options = {}
        for name, columns in options.items():
            remaining = [column for column in columns if column not in taken]
            if len(remaining) == 1 and name not in chosen:
                only_options[name] = remaining[0]
        claims = list(only_options.values())
        uncontested = {
            name: column for name, column in only_options.items() if claims.count(column) == 1
        }
        if not uncontested:
            return chosen
        chosen |= uncontested


def _find_by_position(
    table: Table,
    names: Sequence[str],
    known_columns: dict[str, int],
    eligible: list[int],
    matcher: PlanMatcher,
) -> dict[str, int] | None:
    """The columns of all the factors in their planned order, or None if any seems to have moved.

    If just one factor is not in `known_columns`, it takes the remaining place whatever its values.
    If several are not, their values must match the plan.
    """
    response = table.find_column("response")
    if response is None:
        leading = eligible[: len(names)]
    else:
        leading = [column for column in eligible if column < response]
    if len(leading) != len(names):
        return None
    columns = dict(zip(names, leading, strict=True))
    if any(columns[name] != column for name, column in known_columns.items()):
        return None
    guessed = [name for name in names if name not in known_columns]
    if len(guessed) > 1 and not all(matcher.holds_factor(name, columns[name]) for name in guessed):
        return None
    return columns
