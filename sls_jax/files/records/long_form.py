"""The long form, in which a CSV file holds designs: one row for each point of each design.

A *result* is a design with its *figures*, such as its t, its value and its gap. A *bare* design is
one that was saved without figures.

Every row starts with the same leading columns: the number of its result, a tag, the figures, and
the point's weight. The settings and the point follow. A large symmetric design has a row for each
weight class instead, with its number of ones in the column "ones". A large design on orbits has a
row for each orbit, with its counts in that column, as "(3 0 5)", and with each object's group in
the object's column.

The *tags* are the cells of the column "format", and together they can store one long record (see
`tables.format_column`). A run sheet stores its problem there. The long form stores a record of
*extras*, which has all that has no column:

- "problems": the records of the problems.
- "of": for each result, the index of its problem.
- "certificates": for each result, how it was certified.
- "compromise": the figures of a maximin or Bayesian design.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby
from operator import itemgetter
from typing import Any

import numpy as np

from ...spaces.interface import Record
from ..tables.column_roles import note_added_columns, read_settings, setting_headings
from ..tables.delimited import Row, unescape_cell
from ..tables.format_column import DESIGN_FORMAT, TAG_PATTERN, tag_columns
from ..tables.table import Table
from .designs import UNKNOWN_PROBLEM_RECORD

# The entries of a result's record that each of its rows repeats. A bare design leaves them empty.
_FIGURES = ("t", "criterion", "method", "value", "gap", "efficiency_bound", "status", "iterations")
_TEXT_FIGURES = ("criterion", "method", "status")
# The user's own columns follow these, and may have the same names, so these are found by position.
# The column "settings" says how many columns of settings there are.
_LEADING_COLUMNS = ("result", "format", "q", *_FIGURES, "settings", "ones", "weight")


def long_form_rows(
    results: list[Record], problems: list[Record], robust_figures: Record | None
) -> Iterator[list[object]]:
    """The header and the rows of a file in long form.

    Args:
        results: The record of each result, which has that of its design under "design".
        problems: The records of their problems.
        robust_figures: The document's entry "compromise", if it is of a maximin or Bayesian design.

    Raises:
        ValueError: If the designs differ in their names, factors or levels.
    """
    designs = [result["design"] for result in results]
    settings, names = _common_headings(designs)
    header = [*_LEADING_COLUMNS, *settings, *names]
    rows = list(_untagged_rows(results, len(settings), len(names)))
    extras: Record = {
        "problems": problems,
        "of": [result.get("problem", 0) for result in results],
        "certificates": [result.get("certificate") for result in results],
    }
    if robust_figures:
        extras["compromise"] = robust_figures
    metadata: Record = {"columns": header}
    if "levels" in designs[0]:
        metadata["levels"] = designs[0]["levels"]
    tags = tag_columns(DESIGN_FORMAT, len(rows), metadata, extras)
    # The first column of tags is a leading column. Any further ones come last.
    yield [*header, *list(tags)[1:]]
    tags_by_row = zip(*tags.values(), strict=True)
    for (result_number, *cells), (tag, *further_tags) in zip(rows, tags_by_row, strict=True):
        yield [result_number, tag, *cells, *further_tags]


def _common_headings(designs: list[Record]) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The headings of the settings and those of the points, which all the designs must agree on."""
    distinct_settings = set(map(_setting_headings_of, designs))
    distinct_names = {tuple(design.get("names", ())) for design in designs}
    distinct_levels = {str(design.get("levels")) for design in designs}
    if len(distinct_settings) > 1 or len(distinct_names) > 1 or len(distinct_levels) > 1:
        raise ValueError("these designs have different columns: save them apart, or as JSON.")
    names = distinct_names.pop()
    if not names:
        # A design on weight classes needs no column for an object.
        width = max((design["q"] for design in designs if "ones" not in design), default=0)
        names = tuple(f"x{index + 1}" for index in range(width))
    return distinct_settings.pop(), names


def _setting_headings_of(design: Record) -> tuple[str, ...]:
    if "settings" not in design:
        return ()
    return tuple(setting_headings(np.array(design["settings"]), design.get("factors")))


def _untagged_rows(
    results: list[Record], factor_count: int, point_width: int
) -> Iterator[list[object]]:
    """The rows of all the results, without the column "format".

    Args:
        results: The records of the results.
        factor_count: How many columns of settings the file has.
        point_width: How many columns it has for a point. A shorter point is padded.
    """
    for result_number, result in enumerate(results, 1):
        design = result["design"]
        figures = [result.get(name, "") for name in _FIGURES]
        leading = [result_number, design["q"], *figures, factor_count]
        if "ones" in design:
            padding = [""] * point_width
            for ones, total in zip(design["ones"], design["totals"], strict=True):
                yield [*leading, ones, total, *padding]
        elif "kinds" in design:
            padding = [""] * (point_width - design["q"])
            for counts, total in zip(design["counts"], design["totals"], strict=True):
                counts_text = " ".join(map(str, counts))
                yield [*leading, f"({counts_text})", total, *design["kinds"], *padding]
        else:
            padding = [""] * (point_width - design["q"])
            settings = _settings_with_levels(design, factor_count)
            points = zip(design["weights"], settings, design["points"], strict=True)
            for weight, setting, point in points:
                yield [*leading, "", weight, *setting, *point, *padding]


def _settings_with_levels(design: Record, factor_count: int) -> list[list[Any]]:
    """The settings of each point of a design's record, with each level as text, not as an index."""
    shape = (len(design["points"]), factor_count)
    settings: list[list[Any]] = np.reshape(design.get("settings", []), shape).tolist()
    for name, levels in design.get("levels", {}).items():
        column = design["factors"].index(name)
        for setting in settings:
            setting[column] = levels[int(setting[column])]
    return settings


def is_long_form(table: Table) -> bool:
    """Whether the table's tags say that it holds designs in long form."""
    tags = table.tags()
    return tags is not None and tags.format_name == DESIGN_FORMAT


def read_long_form(table: Table) -> Record:
    """The document that a JSON file of the same results would hold, without its version.

    Raises:
        ValueError: If the table joins several files, has lost a column, or has a cell that should
            be a number and is not.
    """
    tags = table.tags()
    assert tags is not None
    if len(tags.metadata) > 1:
        raise ValueError("it joins several files: keep them apart.")
    levels: Record = {}
    # Format version 1 has no metadata, and did not record its problems. In version 2, they are lost
    # if the rows whose tags held them were deleted.
    fallback_problem: Record = {}
    if tags.metadata:
        table = _with_original_columns(table, tags.metadata[0]["columns"])
        levels = tags.metadata[0].get("levels", {})
        fallback_problem = UNKNOWN_PROBLEM_RECORD
    if (table.names or ())[: len(_LEADING_COLUMNS)] != _LEADING_COLUMNS:
        raise ValueError(f"its first columns must be {', '.join(_LEADING_COLUMNS)}.")
    extras = tags.problem or {"problems": [fallback_problem], "of": None}
    results = []
    for result_number, rows in _rows_by_result(table):
        index = result_number - 1
        result = _read_result(replace(table, rows=rows), levels)
        result["problem"] = extras["of"][index] if extras["of"] else 0
        result["certificate"] = extras["certificates"][index] if "certificates" in extras else None
        results.append(result)
    is_bare_design = "t" not in results[0]
    document = results[0] if is_bare_design else {"results": results}
    return document | {"problems": extras["problems"], "compromise": extras.get("compromise")}


def _with_original_columns(table: Table, header: list[str]) -> Table:
    """The table with the columns of the header that it was written with, in that order.

    A heading may have changed its case. Columns that were added since are left out, with a note.
    """
    # A heading is struck out once it is matched, since the header may have a name twice.
    unmatched: list[str | None] = list(table.names or ())
    order = []
    for name in header:
        matches = [
            heading
            for heading in unmatched
            if heading is not None and heading.casefold() == name.casefold()
        ]
        if not matches:
            raise ValueError(f'it has no column "{name}" any more: restore it.')
        column = unmatched.index(name if name in matches else matches[0])
        order.append(column)
        unmatched[column] = None
    added = [
        column
        for column, heading in enumerate(unmatched)
        if heading and not TAG_PATTERN.match(table.text(column)[0])
    ]
    note_added_columns(table, added)
    rows = [Row(row.number, [row.cells[column] for column in order]) for row in table.rows]
    return replace(table, width=len(order), names=tuple(header), rows=rows)


def _rows_by_result(table: Table) -> Iterator[tuple[int, list[Row]]]:
    """The number and the rows of each result in turn, however the table was sorted."""
    result_numbers = table.numbers([0])[:, 0].astype(int).tolist()
    numbered_rows = sorted(zip(result_numbers, table.rows, strict=True), key=itemgetter(0))
    for result_number, pairs in groupby(numbered_rows, key=itemgetter(0)):
        yield result_number, [row for _, row in pairs]


def _read_result(table: Table, levels: Record) -> Record:
    """The record of the one result in a table. That of a bare design has only "design"."""
    design = _read_design_record(table, levels)
    if _first_value(table, "t") == "":
        return {"design": design}
    result = {name: _first_value(table, name) for name in _FIGURES}
    return result | {"iterations": int(result["iterations"]), "design": design}


def _read_design_record(table: Table, levels: Record) -> Record:
    """The record of the one design in a table, whose factors have these levels of text."""
    assert table.names is not None
    q = int(_first_value(table, "q"))
    point_start = len(_LEADING_COLUMNS) + int(_first_value(table, "settings"))
    point_columns = range(point_start, point_start + q)
    names = list(table.names[point_start : point_start + q])
    design: Record = {"q": q, "names": names if len(names) == q else None}
    ones_cells = table.text(_LEADING_COLUMNS.index("ones"))
    if ones_cells[0].startswith("("):
        design["kinds"] = table.numbers(point_columns)[0].astype(int).tolist()
        design["counts"] = [list(map(int, cell.strip("()").split())) for cell in ones_cells]
        design["totals"] = _leading_numbers(table, "weight")
    elif _first_value(table, "ones") != "":
        design["ones"] = _leading_numbers(table, "ones").astype(int).tolist()
        design["totals"] = _leading_numbers(table, "weight")
    else:
        design["points"] = table.numbers(point_columns)
        design["weights"] = _leading_numbers(table, "weight")
    return design | read_settings(table, range(len(_LEADING_COLUMNS), point_start), levels)


def _leading_numbers(table: Table, name: str) -> np.ndarray:
    """The numbers in one of the leading columns."""
    return table.numbers([_LEADING_COLUMNS.index(name)])[:, 0]


def _first_value(table: Table, name: str) -> Any:
    """The text or the number in the first row of a leading column, or "" if that cell is empty."""
    cell = table.text(_LEADING_COLUMNS.index(name))[0]
    if name in _TEXT_FIGURES or not cell:
        return unescape_cell(cell)
    return _leading_numbers(table, name)[0]
