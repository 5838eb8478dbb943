"""Check a run sheet that has been in a spreadsheet against the plan that it came from.

The checks are for the usual accidents, in this order:

1. A sheet whose columns had another order was pasted below the first. Its rows are *lined up*:
   each value is moved under its own heading.
2. Values stand under the heading of another factor. The sheet is refused.
3. A setting lies outside its range, or is not the one that was planned. It gets a note.
4. A row holds only a remark. It is left out.

The plan is recorded in *tags*, which are the cells of the column "format". In a long sheet, only
the first tags have *metadata*, which give the row's factors and planned settings. Those rows are
the *sample*, and `planned_factors.PlanMatcher` says whether each of their cells matches the plan.
"""

from bisect import bisect
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...base import checks
from ...designs.run_log import looks_missing
from ...spaces.interface import Record
from ..tables.delimited import Row, WarningNote
from ..tables.format_column import FormatTags, has_tag
from ..tables.numbers import looks_numeric
from ..tables.table import Table
from .planned_factors import (
    MIN_MATCH_FRACTION,
    FactorDomain,
    FactorRange,
    PlanMatcher,
    factor_domains_of,
    find_factor_columns,
    metadata_by_row,
)

# A prior run need not lie in a factor's range, so it is noted only if it lies outside by more than
# this many times the range's width.
_MAX_RANGES_AWAY = 3.0
# People record the setting that they reached, so it may pass an end of its range by this fraction.
_MAX_OVERSHOOT = 0.02
# If fewer rows than this differ from the plan, someone has likely recorded what was really done.
_MIN_DIFFERING_ROWS = 3


class _SuspectSetting(NamedTuple):
    """A cell that may hold a wrong setting.

    Attributes:
        row: The index of its row in the table.
        column: Its column.
        planned: The setting or the range that was planned there, as a message shows it.
    """

    row: int
    column: int
    planned: str


def checked_against_plan(table: Table, tags: FormatTags) -> Table:
    """The sheet with its pasted rows lined up, and with the column of each planned factor.

    Raises:
        ValueError: If values stand under the wrong headings, or pasted rows cannot be lined up.
    """
    names = tags.metadata[0]["names"]
    if any(set(metadata["names"]) != set(names) for metadata in tags.metadata):
        _note_other_factors(table, names)
        return table  # A reader that needs the plan's own factors refuses it.
    matcher = PlanMatcher(table, tags)
    columns = find_factor_columns(table, names, matcher)
    if len(columns) == len(names):
        _line_up_pasted_rows(table, columns, matcher)
    _refuse_swapped_values(table, columns, matcher)
    _note_unplanned_settings(table, columns, matcher)
    _note_rows_of_unknown_order(table, columns)
    return _without_remarks(replace(table, planned_columns=columns))


def note_far_settings(table: Table, columns: Mapping[str, int], space: Record) -> None:
    """Note the settings in a user's own table of runs that lie far outside a model's ranges.

    Args:
        table: The table, which need not be a run sheet.
        columns: The column of each factor, under its name.
        space: The record of the model.
    """
    domains = factor_domains_of(space, list(columns))
    suspects = []
    for name, column in columns.items():
        factor_range = domains.get(name, FactorDomain()).numbers
        if factor_range is not None:
            is_far = _is_far(table.numbers_or_nan(column), factor_range)
            suspects += _out_of_range_suspects(is_far, column, factor_range)
    _note_suspects(table, suspects)


# Sheets that were pasted together.


def _line_up_pasted_rows(table: Table, columns: dict[str, int], matcher: PlanMatcher) -> None:
    """Reorder, in place, the cells of a sheet that was pasted under another without its header.

    Someone may have reordered them by hand already, so the values must show whether that is needed.

    Raises:
        ValueError: If the values do not show it, or if it is needed and some tags do not say which
            sheet their rows came from.
    """
    moved_row_numbers = []
    for order, sample_indices in _rows_by_factor_order(table, matcher):
        pasted_columns = dict(zip(order, sorted(columns.values()), strict=True))
        rows = [table.rows[index] for index in matcher.sample_rows[sample_indices]]
        row_numbers = [row.number for row in rows]
        is_as_pasted = _is_as_pasted(columns, pasted_columns, sample_indices, matcher)
        if is_as_pasted is None or (is_as_pasted and _has_tags_without_metadata(table, matcher)):
            raise ValueError(
                f"{table.source} joins sheets whose columns were in different orders, and cannot "
                f"tell how to line up {checks.format_list('row', row_numbers)}. Paste each sheet "
                "with its own header row. If the columns are already matched, delete the column "
                '"format", and give any --model again.'
            )
        if is_as_pasted:
            for row in rows:
                cells = list(row.cells)
                for name, column in columns.items():
                    row.cells[column] = cells[pasted_columns[name]]
            moved_row_numbers += row_numbers
    if moved_row_numbers:
        matcher.clear_cache()
        listed = checks.format_list("row", sorted(moved_row_numbers))
        table.notes.append(
            WarningNote(
                f"{table.source} joins sheets whose columns were in different orders. The values "
                f"in {listed} are read under their planned headings."
            )
        )


def _rows_by_factor_order(
    table: Table, matcher: PlanMatcher
) -> list[tuple[tuple[str, ...], list[int]]]:
    """Group the rows under each header by the order that the factors had on their own sheets.

    Returns:
        For each group, the factors' names in that order, and the indices of its rows in the sample.
        The rows under a header are left out if they all have one order.
    """
    blocks: dict[int, dict[tuple[str, ...], list[int]]] = defaultdict(lambda: defaultdict(list))
    for sample_index, row in enumerate(matcher.sample_rows.tolist()):
        headers_above = bisect(table.header_rows, table.rows[row].number)
        order = tuple(matcher.row_metadata[row]["names"])
        blocks[headers_above][order].append(sample_index)
    return [group for groups in blocks.values() if len(groups) > 1 for group in groups.items()]


def _is_as_pasted(
    headed_columns: dict[str, int],
    pasted_columns: dict[str, int],
    sample_indices: list[int],
    matcher: PlanMatcher,
) -> bool | None:
    """Whether some rows still have the order of their own sheet, or None if the values do not show.

    Args:
        headed_columns: The column of each factor, going by the header above the rows.
        pasted_columns: The column of each factor, going by the sheet that the rows came from.
        sample_indices: The indices of the rows in the sample.
        matcher: The comparison of the table with its plan.
    """
    names = [name for name in headed_columns if headed_columns[name] != pasted_columns[name]]
    if not names:
        return False

    def match_fraction(columns: dict[str, int]) -> float:
        matches = [matcher.matching_rows(name, columns[name])[sample_indices] for name in names]
        return float(np.mean(matches))

    as_headed = match_fraction(headed_columns)
    as_pasted = match_fraction(pasted_columns)
    if max(as_headed, as_pasted) < MIN_MATCH_FRACTION:
        return None
    if as_headed == as_pasted and not matcher.has_planned_settings[sample_indices].all():
        return None
    return as_pasted > as_headed


def _has_tags_without_metadata(table: Table, matcher: PlanMatcher) -> bool:
    """Whether a row has a tag that does not say which sheet it is from, as in a long sheet."""
    pairs = zip(table.rows, matcher.row_metadata, strict=True)
    return any(not metadata and has_tag(row.cells) for row, metadata in pairs)


def _note_rows_of_unknown_order(table: Table, columns: dict[str, int]) -> None:
    """Note another sheet that was pasted with neither its header nor its column "format".

    Its run numbers start again, while those of runs that were added by hand go on.
    """
    run_column = table.find_column("run")
    if run_column is None or len(columns) < 2 or len(table.header_rows) > 1:
        return
    planned_numbers = {row.cells[run_column] for row in table.rows if has_tag(row.cells)} - {""}
    pasted_rows = [
        row.number
        for row in table.rows
        if row.cells[run_column] in planned_numbers and not has_tag(row.cells)
    ]
    # Fewer rows are runs that were made again.
    if len(pasted_rows) > len(columns):
        listed = checks.format_list("row", pasted_rows)
        order = ", ".join(map(table.column_label, sorted(columns.values())))
        table.notes.append(
            WarningNote(
                f'{table.source} has run numbers again, with no "format", in {listed}. Those rows '
                f"are read in the order {order}. If their own sheet had another order, paste it "
                "with its header row."
            )
        )


def _note_other_factors(table: Table, names: Sequence[str]) -> None:
    """Note the rows of a sheet for other factors that was pasted without its header."""
    row_metadata = metadata_by_row(table)
    other_rows = [
        row
        for row, metadata in enumerate(row_metadata)
        if metadata and set(metadata["names"]) != set(names)
    ]
    if other_rows and len(table.header_rows) < 2:
        listed = checks.format_list("row", [table.rows[row].number for row in other_rows])
        other_names = row_metadata[other_rows[0]]["names"]
        table.notes.append(
            WarningNote(
                f"{table.source} joins plans with different factors: that of {listed} has "
                f"{', '.join(other_names)}, and the first has {', '.join(names)}. "
                "Check that each value stands under its own heading."
            )
        )


# Values under the wrong headings.


def _refuse_swapped_values(table: Table, columns: dict[str, int], matcher: PlanMatcher) -> None:
    """Refuse rows whose values match the plan only if some columns change places."""
    matches = {name: matcher.matching_rows(name, column) for name, column in columns.items()}
    mismatched = {name: column for name, column in columns.items() if not matches[name].all()}
    if not mismatched:
        return
    has_mismatch = ~np.all([matches[name] for name in mismatched], axis=0)
    if has_mismatch.sum() < 2:  # One row is too few to be refused, by `min_swapped` below.
        return
    moves = _best_moves(table, mismatched, has_mismatch, matcher)
    if not moves:
        return
    is_wrong = ~np.all([matches[name] for name in moves], axis=0)
    matches_after_moves = [matcher.matching_rows(name, column) for name, column in moves.items()]
    is_mended = np.all(matches_after_moves, axis=0)
    is_swapped = is_wrong & is_mended
    # In a run or two, someone may really have put one object in the place of another. So two rows
    # suffice only if the moves make the whole sample match, as they do for exchanged headings.
    min_swapped = 2 if is_mended.all() else 3
    if is_swapped.sum() < max(min_swapped, MIN_MATCH_FRACTION * is_wrong.sum()):
        return
    row_numbers = [table.rows[row].number for row in matcher.sample_rows[is_swapped]]
    listed = checks.format_list("row", row_numbers)
    swaps = [
        f'{table.column_label(column)} has those of "{name}"' for name, column in moves.items()
    ]
    raise ValueError(
        f"{table.source} has values under the wrong headings, in {listed}: of the planned "
        f"settings, {', and '.join(swaps[:4])}. Put the headings or the values back. If the runs "
        'were really made so, delete the column "format", and give any --model again.'
    )


def _best_moves(
    table: Table, columns: dict[str, int], has_mismatch: np.ndarray, matcher: PlanMatcher
) -> dict[str, int]:
    """Assign some factors to columns anew, so that as many cells as possible match the plan.

    Args:
        table: The sheet.
        columns: The present column of each of those factors. They may exchange these columns, and
            also take that of the response if the planned settings of the whole sample are known.
        has_mismatch: For each row of the sample, whether its cells are to be counted.
        matcher: The comparison of the sheet with its plan.

    Returns:
        The new column of each factor that moves.
    """
    from scipy.optimize import linear_sum_assignment

    options = list(columns.values())
    response = table.find_column("response")
    if response is not None and matcher.has_planned_settings.all():
        options.append(response)
    match_fractions = np.array(
        [
            [matcher.matching_rows(name, column)[has_mismatch].mean() for column in options]
            for name in columns
        ]
    )
    # A tie leaves a factor in its own column.
    scores = match_fractions + 1e-6 * np.eye(*match_fractions.shape)
    _, choices = linear_sum_assignment(scores, maximize=True)
    return {
        name: options[choice]
        for name, choice in zip(columns, choices, strict=True)
        if options[choice] != columns[name]
    }


# Settings that were not planned.


def _note_unplanned_settings(table: Table, columns: dict[str, int], matcher: PlanMatcher) -> None:
    """Note settings outside their range, and those within it that are not the ones planned."""
    is_prior = np.array(["stage" in row_plan for row_plan in matcher.row_plans])
    suspects = []
    differing = []
    for name, column in columns.items():
        differing += _differences_from_plan(table, name, column, matcher)
        suspects += _suspect_numbers(table, name, column, is_prior, matcher)
    if len({cell.row for cell in differing}) >= _MIN_DIFFERING_ROWS:
        noted = {(cell.row, cell.column) for cell in suspects}
        suspects += [cell for cell in differing if (cell.row, cell.column) not in noted]
    _note_suspects(table, suspects)


def _suspect_numbers(
    table: Table, name: str, column: int, is_prior: np.ndarray, matcher: PlanMatcher
) -> list[_SuspectSetting]:
    """The settings of a numeric factor that are outside its range, or have a misplaced decimal.

    A decimal mark is misplaced if a new run has its planned setting times a power of ten. A prior
    run (`is_prior`) that still has its recorded setting is suspect only far outside the range.
    """
    factor_range, levels = matcher.domains.get(name, FactorDomain())
    if levels is not None or matcher.has_planned_text(name):
        return []
    values = table.numbers_or_nan(column)
    planned = np.full(len(values), np.nan)
    planned[matcher.rows_with_settings] = matcher.planned_settings[name]
    suspects = []
    is_outside = np.zeros(len(values), bool)
    if factor_range is not None:
        is_unchanged_prior = is_prior & np.isclose(values, planned, rtol=1e-5, atol=0)
        is_outside = np.where(
            is_unchanged_prior, _is_far(values, factor_range), _is_outside(values, factor_range)
        )
        suspects += _out_of_range_suspects(is_outside, column, factor_range)
    with np.errstate(all="ignore"):
        log_ratios = np.log10(values / planned)
        powers = np.rint(log_ratios)
        has_misplaced_decimal = (np.abs(log_ratios - powers) < 0.01) & (powers != 0)
    for row in np.flatnonzero(has_misplaced_decimal & ~is_outside & ~is_prior).tolist():
        suspects.append(_SuspectSetting(row, column, f"{planned[row]:g}"))
    return suspects


def _differences_from_plan(
    table: Table, name: str, column: int, matcher: PlanMatcher
) -> list[_SuspectSetting]:
    """The cells that are far from their row's planned setting, as after sorting one column."""
    # Without run numbers, we cannot tell whether the tags were sorted with their rows, and so
    # whether a row's planned settings are its own.
    if table.find_column("run") is None:
        return []
    rows = matcher.rows_with_settings.tolist()
    matches = matcher.matching_rows(name, column)[matcher.has_planned_settings]
    cells = table.text(column)
    return [
        _SuspectSetting(row, column, planned if isinstance(planned, str) else f"{planned:g}")
        for row, is_match, planned in zip(
            rows, matches, matcher.planned_settings[name], strict=True
        )
        if not (is_match or looks_missing(cells[row]))
    ]


def _is_outside(values: np.ndarray, factor_range: FactorRange) -> np.ndarray:
    """Whether each value passes an end of the range by more than `_MAX_OVERSHOOT` allows.

    The allowance is relative to the width of the range or to the size of that end, if that is less.
    """
    low, high = factor_range
    width = (high - low) or np.inf
    slack_below = _MAX_OVERSHOOT * min(width, abs(low))
    slack_above = _MAX_OVERSHOOT * min(width, abs(high))
    return (values < low - slack_below) | (values > high + slack_above)


def _is_far(values: np.ndarray, factor_range: FactorRange) -> np.ndarray:
    """Whether each value lies so far outside the range that even a prior run is suspect."""
    low, high = factor_range
    slack = _MAX_RANGES_AWAY * ((high - low) or abs(high))
    return (values < low - slack) | (values > high + slack)


def _out_of_range_suspects(
    is_suspect: np.ndarray, column: int, factor_range: FactorRange
) -> list[_SuspectSetting]:
    """The marked cells of a column, each with the range that was planned for it."""
    low, high = factor_range
    planned = f"{low:g}" if low == high else f"{low:g} to {high:g}"
    return [_SuspectSetting(row, column, planned) for row in np.flatnonzero(is_suspect).tolist()]


def _note_suspects(table: Table, suspects: list[_SuspectSetting]) -> None:
    """Add one note, which describes the first suspect setting and lists the rows of the others."""
    if not suspects:
        return
    first = min(suspects)
    row_numbers = table.row_numbers
    cell = table.text(first.column)[first.row]
    message = (
        f"{table.source}, row {row_numbers[first.row]} has {cell} for "
        f"{table.column_label(first.column)}, where {first.planned} was planned."
    )
    other_rows = sorted({row_numbers[other.row] for other in suspects if other.row != first.row})
    if other_rows:
        message += f" There is more of the kind in {checks.format_list('row', other_rows)}."
    table.notes.append(
        WarningNote(f"{message} It is used as it stands: correct it if it is a slip.")
    )


# Rows that are not runs.


def _without_remarks(table: Table) -> Table:
    """The sheet without the rows of words, such as units, that were typed among its runs."""
    response = table.find_column("response")

    def is_remark(row: Row) -> bool:
        if all(row.cells[column] for column in table.planned_columns.values()):
            return False
        if response is not None and not looks_missing(row.cells[response]):
            return False
        return not (has_tag(row.cells) or any(map(looks_numeric, row.cells)))

    remark_rows = [row.number for row in table.rows if is_remark(row)]
    if not remark_rows:
        return table
    omitted = (*table.omitted, f"the text in {checks.format_list('row', remark_rows)}")
    return replace(table, rows=[row for row in table.rows if not is_remark(row)], omitted=omitted)
