"""Choose the columns of a table that hold the response.

The response is the column that the user names, or else the likeliest one. If several columns are
named, they are *replicates* of one response. Other columns may look like replicates of it, by their
headings or their values. They get a note, or make us refuse to guess the response.

A *note* is a remark for the user, which is added to `table.notes`.
"""

import re
from collections.abc import Sequence

import numpy as np

from ...base import checks
from ...base.labels import fold_name
from ..tables.column_roles import is_reserved_heading
from ..tables.numbers import looks_numeric
from ..tables.table import Table

# Headings such as "rep 2", "OD_b" and "y3 (mg)": a stem, a counter, and perhaps a unit.
_NUMBERED_HEADING = re.compile(r"(?P<stem>.*?)(?:[ _.#-]*\d+|[ _.#-]+[a-z])( ?[(\[].*[)\]])?")
# The stems with which people head the replicates of a response.
_REPLICATE_STEM = re.compile(
    r"y|(.*[ _.-])?(rep|repl|replicate|repeat|trial|response|reading|measurement|result|obs)"
)
# A column agrees with the response if they differ on average by less than this many standard
# deviations of the response. It takes enough rows to tell, and mostly distinct values.
_MAX_REPLICATE_DIFFERENCE = 0.4
_MIN_COMPARED_ROWS = 4
_MIN_DISTINCT_FRACTION = 0.75


# Choosing the columns of responses.


def model_response_columns(
    table: Table, responses: Sequence[str], stated_response: str | None, factors: Sequence[str]
) -> list[int]:
    """The columns of --response, or that of the formula's left side, or else the likely one."""
    if responses:
        return named_response_columns(table, responses)
    for name in (stated_response, "response"):
        if name and table.find_column(name) is not None:
            column = table.column_of(name)
            _note_other_response(table, column)
            return [column]
    folded_factors = set(map(fold_name, factors))
    unused = [
        column
        for column, heading in enumerate(table.names or ())
        if heading
        and fold_name(heading) not in folded_factors
        and not is_reserved_heading(heading)
        and column not in table.planned_columns.values()
    ]
    if table.find_column("y") in unused:
        return [table.column_of("y")]
    return [guess_response_column(table, unused, has_known_predictors=True)]


def _note_other_response(table: Table, chosen: int) -> None:
    """Note a filled-in column "response" that is left out, since the model names another."""
    other = table.find_column("response")
    if other is not None and other != chosen and any(table.text(other)):
        table.notes.append(
            f"{table.source}: the model names {table.column_label(chosen)}, so the column "
            '"response" is left out. To fit that one, give --response response.'
        )


def named_response_columns(table: Table, responses: Sequence[str]) -> list[int]:
    """The columns that --response names. One name may list several, with commas."""
    columns = []
    for response in responses:
        parts = [part.strip() for part in response.split(",")]
        is_list = table.find_column(response) is None and all(
            table.find_column(part) is not None for part in parts
        )
        names = parts if is_list else [response]
        columns += [_response_column(table, name) for name in names]
    for column in columns:
        if columns.count(column) > 1:
            raise ValueError(f"--response names the column {table.column_label(column)} twice.")
    return columns


def _response_column(table: Table, name: str) -> int:
    """The column that --response names. The column "response" also goes by its earlier heading."""
    column = table.find_column("response")
    if column is not None and fold_name(name) == fold_name(response_name(table, column)):
        name = "response"
    return table.column_of(name)


def response_name(table: Table, column: int) -> str:
    """What to call the response in a column.

    A sheet that adds to prior runs heads their responses "response", and records the heading that
    they had before. That is their name, unless another column has it now.
    """
    if not (table.names and table.names[column]):
        return f"column {table.column_label(column)}"
    if column == table.find_column("response"):
        remembered: str | None = table.metadata().get("response")
        if remembered and table.find_column(remembered) is None:
            return remembered
    return table.names[column]


def guess_response_column(table: Table, columns: list[int], has_known_predictors: bool) -> int:
    """Guess which of some columns is the response, with a note unless the choice is obvious.

    Args:
        table: The table.
        columns: The columns to choose from.
        has_known_predictors: Whether the predictors are known to be other columns. The response
            must then be the only one of these with numbers. Otherwise it is "y", or else the last.

    Raises:
        ValueError: If no column can be chosen, or the columns look like replicates.
    """
    if has_known_predictors:
        columns = [column for column in columns if any(map(looks_numeric, table.text(column)))]
    y_column = table.find_column("y")
    if columns and y_column not in columns:
        _refuse_replicates(table, columns, has_known_predictors)
    if not columns or (has_known_predictors and len(columns) > 1):
        options = f": {', '.join(map(table.column_label, columns))}" if columns else ""
        raise ValueError(
            f'{table.source} has no column "response". Name one with --response{options}.'
        )
    response = y_column if y_column is not None and y_column in columns else columns[-1]
    label = table.column_label(response)
    is_obvious = len(columns) == 1 or y_column == columns[-1]
    agreeing = _columns_agreeing_with(table, columns, response)
    if agreeing:
        table.notes.append(
            f"Column {label} is taken as the response, with {_list_columns(table, agreeing)} among "
            "its predictors. If those are replicates of it, give a --response for each."
        )
    elif has_known_predictors or not is_obvious:
        table.notes.append(f"Column {label} is taken as the response; see --response.")
    return response


# Columns that look like replicates of the response.


def _refuse_replicates(table: Table, columns: list[int], has_known_predictors: bool) -> None:
    """Refuse to guess the response among columns that look like replicates of one another.

    Numbered columns with one stem look so if that is a usual stem for replicates. They also do if
    they agree, include the last column, and leave some predictors, here or elsewhere in the table.
    """
    stems = [_heading_stem(table, column) for column in columns]
    for stem in dict.fromkeys(stem for stem in stems if stem is not None):
        family = [column for column, other in zip(columns, stems, strict=True) if other == stem]
        if len(family) < 2:
            continue
        leaves_predictors = has_known_predictors or len(family) < len(columns)
        could_be_response = family[-1] == columns[-1] and leaves_predictors
        if _REPLICATE_STEM.fullmatch(stem) or (
            could_be_response and _columns_agreeing_with(table, family, family[-1]) == family[:-1]
        ):
            options = " ".join(f"--response {table.column_label(column)}" for column in family)
            raise ValueError(
                f"{table.source} seems to have replicates side by side. To stack them, give "
                f"{options}. If only one column is the response, name that one."
            )


def note_replicates_among_predictors(
    table: Table, response: int, predictors: Sequence[int]
) -> None:
    """Note the predictors that are headed like replicates of the response."""
    stem = _heading_stem(table, response)
    if stem is None or not _REPLICATE_STEM.fullmatch(stem):
        return
    family = [column for column in predictors if _heading_stem(table, column) == stem]
    if family:
        table.notes.append(
            f"{table.source}: the predictors include {_list_columns(table, family)}. If they are "
            "replicates of the response, give a --response for each."
        )


def note_replicates_left_out(table: Table, response: int, unused: Sequence[int]) -> None:
    """Note the columns outside the model that are headed like the response, and agree with it."""
    stem = _heading_stem(table, response) or fold_name((table.names or ())[response])
    family = [
        column for column in unused if column != response and _heading_stem(table, column) == stem
    ]
    agreeing = _columns_agreeing_with(table, [response, *family], response)
    if agreeing:
        table.notes.append(
            f"{table.source}: the fit leaves out {_list_columns(table, agreeing)}. To stack "
            f"replicates of {table.column_label(response)}, give a --response for each."
        )


def _heading_stem(table: Table, column: int) -> str | None:
    """A numbered heading without its counter and unit, as "rep" for "Rep 2", or else None."""
    match = _NUMBERED_HEADING.fullmatch(fold_name(table.names[column])) if table.names else None
    return match["stem"] if match else None


def _columns_agreeing_with(table: Table, columns: list[int], response: int) -> list[int]:
    """Those of the columns whose differences from the response are small relative to its spread."""
    if len(columns) < 2 or not table.names or len(table.rows) < _MIN_COMPARED_ROWS:
        return []
    responses = table.numbers_or_nan(response)
    agreeing = []
    for column in columns:
        if column == response:
            continue
        values = table.numbers_or_nan(column)
        has_both = np.isfinite(responses) & np.isfinite(values)
        row_count = has_both.sum()
        distinct_count = len(set(values[has_both]))
        if row_count < _MIN_COMPARED_ROWS or distinct_count < _MIN_DISTINCT_FRACTION * row_count:
            continue
        with np.errstate(all="ignore"):
            mean_difference = np.abs(responses - values)[has_both].mean()
            if mean_difference < _MAX_REPLICATE_DIFFERENCE * responses[has_both].std():
                agreeing.append(column)
    # With only two columns and an unnumbered response, agreement more likely means a calibration
    # against a reference than a replicate.
    if len(agreeing) > 1 or len(columns) > 2 or _heading_stem(table, response):
        return agreeing
    return []


def _list_columns(table: Table, columns: Sequence[int]) -> str:
    """The words with which a note names these columns."""
    return checks.format_list("column", list(map(table.column_label, columns)))
