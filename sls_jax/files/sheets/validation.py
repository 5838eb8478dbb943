"""A run sheet that has been in a spreadsheet, checked against the plan that it came from.

Pasted sheets are lined up, and values that stand under the wrong heading or far from the plan are
pointed out.
"""

from bisect import bisect
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ...base import checks
from ...designs.run_log import looks_missing
from ...spaces.interface import Record
from ..tables.delimited import Row, WarningNote
from ..tables.format_column import TAG_PATTERN, FormatTags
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

# Runs of an earlier stage need not lie in the range, so they are doubted this many ranges away.
_FAR = 3.0


def checked_against_plan(table: Table, tags: FormatTags) -> Table:
    """The sheet with its pasted rows lined up, and with the column of each planned factor."""
    names = tags.metadata[0]["names"]
    if any(set(heading["names"]) != set(names) for heading in tags.metadata):
        _note_other_factors(table, names)
        return table  # A reader that needs the plan's own factors refuses it.
    evidence = PlanMatcher(table, tags)
    columns = find_factor_columns(table, names, evidence)
    if len(columns) == len(names):
        _line_up_pasted_rows(table, columns, evidence)
    _refuse_swapped_values(table, columns, evidence)
    _note_unplanned_settings(table, columns, evidence)
    _note_rows_of_unknown_order(table, columns)
    return _without_remarks(replace(table, planned_columns=columns))


def note_far_settings(table: Table, columns: Mapping[str, int], space: Record) -> None:
    """Note the settings in a table of earlier runs that lie far outside a model's ranges."""
    domains = factor_domains_of(space, list(columns))
    found = []
    for name, column in columns.items():
        domain = domains.get(name, FactorDomain()).numbers
        if domain is not None:
            is_far = _is_far(table.numbers_or_nan(column), domain)
            found += [(k, column, _shown(domain)) for k in np.flatnonzero(is_far).tolist()]
    _note_settings(table, found)


def _line_up_pasted_rows(table: Table, columns: dict[str, int], evidence: PlanMatcher) -> None:
    """Put in order the rows of a sheet that was pasted, without its header, under another.

    Someone may have matched the columns already, so the values must show which is the case.
    """
    blocks: dict[int, dict[tuple[str, ...], list[int]]] = defaultdict(lambda: defaultdict(list))
    for place, k in enumerate(evidence.rows_with_metadata.tolist()):
        block = bisect(table.header_rows, table.rows[k].number)
        blocks[block][tuple(evidence.row_metadata[k]["names"])].append(place)
    groups = [group for orders in blocks.values() if len(orders) > 1 for group in orders.items()]
    moved = []
    for order, places in groups:
        pasted = dict(zip(order, sorted(columns.values()), strict=True))
        rows = [table.rows[k] for k in evidence.rows_with_metadata[places]]
        is_pasted = _is_as_pasted(columns, pasted, places, evidence)
        if is_pasted is None or (is_pasted and _has_rows_without_heading(table, evidence)):
            raise ValueError(
                f"{table.source} joins sheets whose columns were in different orders, and cannot "
                "tell how to line up "
                f"{checks.format_list('row', [row.number for row in rows])}. Paste "
                "each sheet with its own header row. If the columns are already matched, delete "
                'the column "format", and give any --model again.'
            )
        if is_pasted:
            for row in rows:
                cells = list(row.cells)
                for name, column in columns.items():
                    row.cells[column] = cells[pasted[name]]
            moved += [row.number for row in rows]
    if moved:
        evidence.clear_cache()
        table.notes.append(
            WarningNote(
                f"{table.source} joins sheets whose columns were in different orders. The values "
                f"in {checks.format_list('row', sorted(moved))} are "
                "read under their planned headings."
            )
        )


def _is_as_pasted(
    columns: dict[str, int], pasted: dict[str, int], places: list[int], evidence: PlanMatcher
) -> bool | None:
    """Whether these rows have the order of their own sheet. None if their values do not show."""
    names = [name for name in columns if columns[name] != pasted[name]]
    if not names:
        return False
    as_headed = np.mean([evidence.matching_rows(name, columns[name])[places] for name in names])
    as_pasted = np.mean([evidence.matching_rows(name, pasted[name])[places] for name in names])
    if max(as_headed, as_pasted) < MIN_MATCH_FRACTION:
        return None
    if as_headed == as_pasted and not evidence.has_planned_settings[places].all():
        return None
    return bool(as_pasted > as_headed)


def _has_rows_without_heading(table: Table, evidence: PlanMatcher) -> bool:
    pairs = zip(table.rows, evidence.row_metadata, strict=True)
    return any(not heading and _is_tagged(row) for row, heading in pairs)


def _is_tagged(row: Row) -> bool:
    return any(map(TAG_PATTERN.match, row.cells))


def _note_rows_of_unknown_order(table: Table, columns: dict[str, int]) -> None:
    """Note another sheet that was pasted with neither its header nor its column `format`.

    Its run numbers start again, while those of runs that were added by hand go on.
    """
    run = table.find_column("run")
    if run is None or len(columns) < 2 or len(table.header_rows) > 1:
        return
    planned = {row.cells[run] for row in table.rows if _is_tagged(row)} - {""}
    pasted = [row.number for row in table.rows if row.cells[run] in planned and not _is_tagged(row)]
    # Fewer rows are runs that were made again.
    if len(pasted) > len(columns):
        order = ", ".join(map(table.column_label, sorted(columns.values())))
        table.notes.append(
            WarningNote(
                f'{table.source} has run numbers again, with no "format", in '
                f"{checks.format_list('row', pasted)}. "
                f"Those rows are read in the order {order}. If "
                "their own sheet had another order, paste it with its header row."
            )
        )


def _note_other_factors(table: Table, names: Sequence[str]) -> None:
    """Note the rows of a sheet for other factors that was pasted without its header."""
    headings = metadata_by_row(table)
    others = [k for k, x in enumerate(headings) if x and set(x["names"]) != set(names)]
    if others and len(table.header_rows) < 2:
        rows = checks.format_list("row", [table.rows[k].number for k in others])
        table.notes.append(
            WarningNote(
                f"{table.source} joins plans with different factors: that of {rows} has "
                f"{', '.join(headings[others[0]]['names'])}, and the first has {', '.join(names)}. "
                "Check that each value stands under its own heading."
            )
        )


def _without_remarks(table: Table) -> Table:
    """The sheet without the rows of words, such as units, that were typed among its runs."""
    response = table.find_column("response")

    def is_remark(row: Row) -> bool:
        lacks_a_setting = not all(row.cells[k] for k in table.planned_columns.values())
        if not (lacks_a_setting and (response is None or looks_missing(row.cells[response]))):
            return False
        return not (_is_tagged(row) or any(map(looks_numeric, row.cells)))

    remarks = [row.number for row in table.rows if is_remark(row)]
    if not remarks:
        return table
    omitted = (*table.omitted, f"the text in {checks.format_list('row', remarks)}")
    return replace(table, rows=[row for row in table.rows if not is_remark(row)], omitted=omitted)


def _refuse_swapped_values(table: Table, columns: dict[str, int], evidence: PlanMatcher) -> None:
    """Refuse rows whose values fit the plan only if some columns change places."""
    fits = {name: evidence.matching_rows(name, column) for name, column in columns.items()}
    names = [name for name in columns if not fits[name].all()]
    misfits = ~np.all([fits[name] for name in names], axis=0) if names else np.zeros(0, bool)
    if misfits.sum() < 2:
        return
    from scipy.optimize import linear_sum_assignment

    options = [columns[name] for name in names]
    if (
        evidence.has_planned_settings.all()
        and (response := table.find_column("response")) is not None
    ):
        options.append(response)
    shares = np.array(
        [[evidence.matching_rows(x, k)[misfits].mean() for k in options] for x in names]
    )
    # A tie leaves a factor in its own column.
    _, best = linear_sum_assignment(shares + 1e-6 * np.eye(*shares.shape), maximize=True)
    moves = {x: options[k] for x, k in zip(names, best, strict=True) if options[k] != columns[x]}
    if not moves:
        return
    is_wrong = ~np.all([fits[name] for name in moves], axis=0)
    is_mended = np.all(
        [evidence.matching_rows(name, column) for name, column in moves.items()], axis=0
    )
    swapped = is_wrong & is_mended
    # In a run or two, someone may really have put one object in the place of another.
    least = 2 if is_mended.all() else 3
    if swapped.sum() >= max(least, MIN_MATCH_FRACTION * is_wrong.sum()):
        rows = checks.format_list(
            "row", [table.rows[k].number for k in evidence.rows_with_metadata[swapped]]
        )
        pairs = [
            f'{table.column_label(k)} has those of "{name}"' for name, k in list(moves.items())[:4]
        ]
        raise ValueError(
            f"{table.source} has values under the wrong headings, in {rows}: of the planned "
            f"settings, {', and '.join(pairs)}. Put the headings or the values back. If the runs "
            'were really made so, delete the column "format", and give any --model again.'
        )


def _note_unplanned_settings(table: Table, columns: dict[str, int], evidence: PlanMatcher) -> None:
    """Note settings outside their range, and those within it that are not the ones planned."""
    is_earlier = np.array(["stage" in row for row in evidence.row_plans])
    found = []
    unlike = []
    for name, column in columns.items():
        unlike += _unlike_the_plan(table, name, column, evidence)
        domain, levels = evidence.domains.get(name, FactorDomain())
        if levels is not None or any(isinstance(x, str) for x in evidence.planned_settings[name]):
            continue
        values = table.numbers_or_nan(column)
        planned = np.full(len(values), np.nan)
        planned[evidence.rows_with_metadata[evidence.has_planned_settings]] = (
            evidence.planned_settings[name]
        )
        is_outside = np.zeros(len(values), bool)
        if domain is not None:
            is_known = is_earlier & np.isclose(values, planned, rtol=1e-5, atol=0)
            is_outside = np.where(is_known, _is_far(values, domain), _is_outside(values, domain))
            found += [(k, column, _shown(domain)) for k in np.flatnonzero(is_outside).tolist()]
        with np.errstate(all="ignore"):
            decades = np.log10(values / planned)
            has_slipped = (np.abs(decades - np.rint(decades)) < 0.01) & (np.rint(decades) != 0)
        slips = np.flatnonzero(has_slipped & ~is_outside & ~is_earlier).tolist()
        found += [(k, column, f"{planned[k]:g}") for k in slips]
    # In a run or two, someone has more likely recorded what was really done.
    if len({place for place, _, _ in unlike}) < 3:
        unlike = []
    cells = {(place, column) for place, column, _ in found}
    _note_settings(table, found + [x for x in unlike if x[:2] not in cells])


def _unlike_the_plan(
    table: Table, name: str, column: int, evidence: PlanMatcher
) -> list[tuple[int, int, str]]:
    """The cells that are far from their row's planned setting, as after sorting one column."""
    if table.find_column("run") is None:  # Nothing would show if `format` was left out of a sort.
        return []
    places = evidence.rows_with_metadata[evidence.has_planned_settings].tolist()
    fits = evidence.matching_rows(name, column)[evidence.has_planned_settings]
    cells = table.text(column)
    return [
        (place, column, planned if isinstance(planned, str) else f"{planned:g}")
        for place, fit, planned in zip(places, fits, evidence.planned_settings[name], strict=True)
        if not (fit or looks_missing(cells[place]))
    ]


def _is_outside(values: np.ndarray, domain: FactorRange) -> np.ndarray:
    """A setting that overshoots its end by 2% is taken as one that was recorded faithfully."""
    width = domain.high - domain.low or np.inf
    below, above = (0.02 * min(width, abs(end)) for end in domain)
    return (values < domain.low - below) | (values > domain.high + above)


def _is_far(values: np.ndarray, domain: FactorRange) -> np.ndarray:
    slack = _FAR * (domain.high - domain.low or abs(domain.high))
    return (values < domain.low - slack) | (values > domain.high + slack)


def _shown(domain: FactorRange) -> str:
    if domain.low == domain.high:
        return f"{domain.low:g}"
    return f"{domain.low:g} to {domain.high:g}"


def _note_settings(table: Table, found: list[tuple[int, int, str]]) -> None:
    """`found` has the place of the row, the column, and what was planned there."""
    if not found:
        return
    place, column, planned = min(found)
    numbers = table.row_numbers
    message = (
        f"{table.source}, row {numbers[place]} has {table.text(column)[place]} for "
        f"{table.column_label(column)}, where {planned} was planned."
    )
    if others := sorted({numbers[k] for k, _, _ in found if k != place}):
        message += f" There is more of the kind in {checks.format_list('row', others)}."
    table.notes.append(
        WarningNote(f"{message} It is used as it stands: correct it if it is a slip.")
    )
