"""Which columns of a table hold the points, the settings and the response."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..base import checks
from ..designs.design import unnamed_settings
from ..designs.logs import NEVER_MEASURED, REMARKS
from ..formulas.factors import Factor
from ..spaces.interface import Record
from .numbers import looks_numeric
from .table import Table
from .tags import SHEET, TAG
from .text import as_name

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
            places[cell] = places[cell] if cell in places else factor.place_of(as_name(cell))
        except ValueError as error:
            raise ValueError(f"{table.source}, row {row.number}: {error}") from None
    return np.array([places[cell] for cell in cells], float)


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
        points = _planned(table, heading["names"], free)
        same = all(other["t"] == heading["t"] for other in more)
        added = [k for k in free if k not in points]
        return Roles(points, settings, tuple(heading["names"]), added, heading if same else {})
    response, added = table.find("response"), []
    if tags or (response is not None and _counts_runs(table)):
        # Without a heading, the layout tells: a sheet's factors come before its response.
        end = response if response is not None else table.find("format") or table.width
        end = end if any(k < end for k in free) else table.width
        added = [
            k for k in free if (tags and k > end) or not any(map(looks_numeric, table.text(k)))
        ]
    points = [k for k in free if k not in added]
    return Roles(points, settings, table.names and tuple(names[k] for k in points), added, {})


def without_remarks(table: Table) -> list[int]:
    """Every column but those that are headed as remarks, and hold no number."""
    kept = list(range(table.width))
    for k, name in enumerate(table.names or ()):
        if name.casefold() in REMARKS and not any(map(looks_numeric, table.text(k))):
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


def _planned(table: Table, planned: Sequence[str], free: list[int]) -> list[int]:
    """Where each factor is now. If some were renamed, the others must have kept their order."""
    names = table.names or ()
    places: list[int | None] = []
    for name in planned:
        found = [k for k in free if names[k] == name]
        found = found or [
            k for k in free if names[k].casefold() == name.casefold() and names[k] not in planned
        ]
        if len(found) > 1:
            raise ValueError(f'{table.source} has two columns named "{name}": rename one.')
        places.append(found[0] if found else None)
    if None not in places:
        return [place for place in places if place is not None]
    end = table.find("response")
    ahead = [k for k in free if k < (table.find("format") or 0 if end is None else end)]
    ahead = ahead[:-1] if end is None and len(ahead) > len(planned) else ahead
    if len(ahead) != len(planned) or any(
        x not in (None, k) for x, k in zip(places, ahead, strict=True)
    ):
        raise ValueError(
            f'{table.source} was planned with the factor "{planned[places.index(None)]}", and has '
            "no column of that name now: restore the name."
        )
    pairs = [
        f'{table.name(k)} for "{x}"'
        for k, x, at in zip(ahead, planned, places, strict=True)
        if at is None
    ]
    table.notes.append(
        f"{table.source}: renamed factors are taken by their place: {', '.join(pairs)}."
    )
    return ahead
