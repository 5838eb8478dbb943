"""Which columns of a table hold the points, the settings and the response."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..base import checks
from ..designs.design import unnamed_settings
from ..designs.logs import NEVER_MEASURED, REMARKS, Cell
from ..formulas.factors import Factor
from ..spaces.interface import Record
from .numbers import looks_like_value, rough_number
from .table import Table
from .tags import SHEET, TAG
from .text import Caution, as_name

_SETTING = re.compile(r"setting(_\d+|:.+)?")


class Roles(NamedTuple):
    """`names` are those that the points had when the sheet was written, if that is known."""

    points: list[int]
    settings: list[int]
    names: tuple[str, ...] | None
    # Columns that someone has added to a sheet.
    added: list[int]
    heading: Record


def is_reserved(name: str) -> bool:
    """Whether a column of this name is never a parameter."""
    return name.casefold() in NEVER_MEASURED or is_generated(name)


def is_generated(name: str) -> bool:
    """Whether it is one of the columns of tags or of settings that a file of ours has."""
    return bool(re.fullmatch(r"format( \d+)?", name.casefold()) or _SETTING.fullmatch(name))


def setting_names(settings: np.ndarray, factors: Sequence[str] | None) -> list[str]:
    return [f"setting:{name}" for name in factors] if factors else unnamed_settings(settings)


def read_settings(table: Table, columns: Sequence[int], levels: Record | None = None) -> Record:
    """The entries of a design's record that these columns give."""
    if not columns:
        return {}
    names, levels = [(table.names or ())[k] for k in columns], levels or {}
    own = [Factor(x, tuple(levels.get(x.partition(":")[2], [0.0]))) for x in names]
    values = np.column_stack([read_factor(table, k, x) for k, x in zip(columns, own, strict=True)])
    factors = [name.partition(":")[2] for name in names]
    single = len(columns) == 1 and names[0] != "setting_1"
    record = {"settings": values[:, 0] if single else values, "factors": all(factors) and factors}
    return record | ({"levels": levels} if levels else {})


def read_factor(table: Table, column: int, factor: Factor) -> np.ndarray:
    """Its numbers, or the places of its levels."""
    if not factor.is_text:
        return table.numbers([column])[:, 0]
    cells, places = table.text(column), dict[str, int]()
    for row, cell in zip(table.rows, cells, strict=True):
        try:
            places[cell] = places[cell] if cell in places else level_of(cell, factor)
        except ValueError as error:
            raise ValueError(f"{table.source}, row {row.number}: {error}") from None
    return np.array([places[cell] for cell in cells], float)


def level_of(cell: str, factor: Factor) -> int:
    """The place of a cell's level. A spreadsheet stores the level 5% as the number 0.05."""
    if isinstance(cell, Cell) and "%" in (cell.number_format or ""):
        percentage = f"{100 * rough_number(cell):.12g}%"
        if percentage in factor.values:
            return factor.place_of(percentage)
    return factor.place_of(as_name(cell))


def roles_of(table: Table, *others: int | None) -> Roles:
    """`others` are columns that have a role already."""
    tags, names = table.tags(), table.names or ()
    if tags and tags.kind != SHEET:
        raise ValueError(
            f'{table.source} has the format "{tags.kind}": give a run sheet, or a table.'
        )
    settings = [k for k, name in enumerate(names) if _SETTING.fullmatch(name)]
    free = [
        k for k in range(table.width) if k not in others and not (names and is_reserved(names[k]))
    ]
    if tags:
        free = [k for k in free if any(table.text(k)) or names[k]]
        free = [k for k in free if not any(map(TAG.match, table.text(k)))]
    if tags and tags.headings:
        heading, *more = tags.headings
        if any(set(other["names"]) != set(heading["names"]) for other in more):
            raise ValueError(f"{table.source} joins run sheets that have different factors.")
        points = _planned(table, heading["names"])
        if clash := [k for k in points if k in others]:
            raise ValueError(
                f"{table.source}: {table.name(clash[0])} is a planned factor, and no response."
            )
        same = all(other.get("t") == heading.get("t") for other in more)
        added = [k for k in free if k not in points]
        return Roles(points, settings, tuple(heading["names"]), added, heading if same else {})
    response, added = table.find("response"), []
    if tags or (response is not None and _counts_runs(table)):
        # Without a heading, the layout tells: a sheet's factors come before its response.
        end = response if response is not None else table.find("format") or table.width
        end = end if any(k < end for k in free) else table.width
        added = [
            k for k in free if (tags and k > end) or not any(map(looks_like_value, table.text(k)))
        ]
    points = [k for k in free if k not in added]
    return Roles(points, settings, table.names and tuple(names[k] for k in points), added, {})


def weight_column(table: Table, *names: str) -> int | None:
    """The column of the points' weights, with a note if it may well hold measurements instead."""
    column = table.find(*names)
    if column is None:
        return None
    is_of_runs = _counts_runs(table) or table.find("response", "y") is not None
    if is_of_runs or column == table.find("mass") or table.rough_numbers(column).min() > 10:
        table.notes.append(
            Caution(
                f"In {table.source}, column {table.name(column)} is read as the weights of the "
                "points. If it holds measurements, rename it."
            )
        )
    return column


def without_remarks(table: Table) -> list[int]:
    """Every column but those that are headed as remarks, and hold no number."""
    kept = list(range(table.width))
    for k, name in enumerate(table.names or ()):
        if name.casefold() in REMARKS and not any(map(looks_like_value, table.text(k))):
            table.notes.append(f"{table.source}: passed over the column {table.name(k)}.")
            kept.remove(k)
    return kept


def note_added(table: Table, columns: Sequence[int]) -> None:
    if columns:
        listed = checks.listing("column", [table.name(k) for k in columns])
        table.notes.append(
            f"{table.source}: the model leaves out {listed}, which the plan did not have."
        )


def _counts_runs(table: Table) -> bool:
    return table.find("run") is not None or table.row_heading.casefold() == "run"


def _planned(table: Table, planned: Sequence[str]) -> list[int]:
    """The column in which each planned factor is now."""
    for name in planned:
        if name not in table.planned:
            raise ValueError(
                f'{table.source} was planned with the factor "{name}", and no column clearly has '
                "its name or its planned values now: restore the name."
            )
    return [table.planned[name] for name in planned]
