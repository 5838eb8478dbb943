"""The CSV format of designs: one row for each point, or for each class of a large symmetric one."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np

from ...spaces.interface import Record
from ..tables.column_roles import note_added_columns, read_settings, setting_headings
from ..tables.delimited import Row, unescape_cell
from ..tables.format_column import DESIGN_FORMAT, TAG_PATTERN, tag_columns
from ..tables.table import Table
from .designs import UNKNOWN_PROBLEM_RECORD

_ABOUT = ("t", "criterion", "method", "value", "gap", "efficiency_bound", "status", "iterations")
_TEXT = ("criterion", "method", "status")
# A user's own columns follow, and may have any names, these too.
_LEADING = ("result", "format", "q", *_ABOUT, "settings", "ones", "weight")


def long_form_rows(
    records: list[Record], problems: list[Record], compromise: Record | None
) -> Iterator[list[object]]:
    designs = [record["design"] for record in records]
    factors = {
        tuple(setting_headings(np.array(d["settings"]), d.get("factors")))
        if "settings" in d
        else ()
        for d in designs
    }
    given = {tuple(design.get("names", ())) for design in designs}
    if len(factors) > 1 or len(given) > 1 or len({str(d.get("levels")) for d in designs}) > 1:
        raise ValueError("these designs have different columns: save them apart, or as JSON.")
    settings, names = factors.pop(), given.pop()
    listed = max((design["q"] for design in designs if "ones" not in design), default=0)
    names = names or tuple(f"x{k + 1}" for k in range(listed))
    header, rows = [*_LEADING, *settings, *names], list(_rows(records, len(settings), len(names)))
    known: Record = {"problems": problems, "of": [record.get("problem", 0) for record in records]}
    known["certificates"] = [record.get("certificate") for record in records]
    known |= {"compromise": compromise} if compromise else {}
    levels = {"levels": designs[0]["levels"]} if "levels" in designs[0] else {}
    tags = tag_columns(DESIGN_FORMAT, len(rows), {"columns": header} | levels, known)
    yield header + list(tags)[1:]
    for (number, *row), (tag, *more) in zip(rows, zip(*tags.values(), strict=True), strict=True):
        yield [number, tag, *row, *more]


def _rows(records: list[Record], factors: int, width: int) -> Iterator[list[object]]:
    for number, record in enumerate(records, 1):
        design = record["design"]
        lead = [number, design["q"], *(record.get(name, "") for name in _ABOUT), factors]
        if "ones" in design:
            for ones, total in zip(design["ones"], design["totals"], strict=True):
                yield [*lead, ones, total, *[""] * width]
            continue
        if "kinds" in design:  # The objects' columns hold their kinds, and `ones` the counts.
            for counts, total in zip(design["counts"], design["totals"], strict=True):
                cells = [*design["kinds"], *[""] * (width - design["q"])]
                yield [*lead, f"({' '.join(map(str, counts))})", total, *cells]
            continue
        values = np.reshape(design.get("settings", []), (len(design["points"]), factors)).tolist()
        for name, levels in design.get("levels", {}).items():
            for row in values:
                row[design["factors"].index(name)] = levels[int(row[design["factors"].index(name)])]
        for weight, setting, point in zip(design["weights"], values, design["points"], strict=True):
            yield [*lead, "", weight, *setting, *point, *[""] * (width - len(point))]


def is_long_form(table: Table) -> bool:
    tags = table.tags()
    return tags is not None and tags.format_name == DESIGN_FORMAT


def read_long_form(table: Table) -> Record:
    """The content that the JSON format would have."""
    tags = table.tags()
    assert tags is not None
    if len(tags.metadata) > 1:
        raise ValueError("it joins several files: keep them apart.")
    table = _as_written(table, tags.metadata[0]["columns"]) if tags.metadata else table
    if (table.names or ())[: len(_LEADING)] != _LEADING:
        raise ValueError(f"its first columns must be {', '.join(_LEADING)}.")
    numbers = table.numbers([0])[:, 0].astype(int).tolist()
    ordered = sorted(zip(numbers, table.rows, strict=True), key=lambda pair: pair[0])
    # Version 1 did not record its problems; in version 2, deleted rows may take them along.
    known = tags.problem or {
        "problems": [UNKNOWN_PROBLEM_RECORD if tags.metadata else {}],
        "of": None,
    }
    levels = tags.metadata[0].get("levels", {}) if tags.metadata else {}
    records = [
        _record(replace(table, rows=[row for _, row in pairs]), levels)
        | {"problem": known["of"][number - 1] if known["of"] else 0}
        | {"certificate": known["certificates"][number - 1] if "certificates" in known else None}
        for number, pairs in groupby(ordered, key=lambda pair: pair[0])
    ]
    content = {"results": records} if "t" in records[0] else records[0]
    return content | {"problems": known["problems"], "compromise": known.get("compromise")}


def _as_written(table: Table, header: list[str]) -> Table:
    """The columns in their first order, without any that were added."""
    names: list[str | None] = list(table.names or ())
    order = []
    for name in header:
        alike = [x for x in names if x is not None and x.casefold() == name.casefold()]
        if not alike:
            raise ValueError(f'it has no column "{name}" any more: restore it.')
        order.append(names.index(name if name in alike else alike[0]))
        names[order[-1]] = None
    added = [k for k, name in enumerate(names) if name and not TAG_PATTERN.match(table.text(k)[0])]
    note_added_columns(table, added)
    rows = [Row(row.number, [row.cells[k] for k in order]) for row in table.rows]
    return replace(table, width=len(order), names=tuple(header), rows=rows)


def _record(table: Table, levels: Record) -> Record:
    def column(name: str) -> np.ndarray:
        return table.numbers([_LEADING.index(name)])[:, 0]

    def first(name: str) -> Any:
        cell = table.text(_LEADING.index(name))[0]
        return unescape_cell(cell) if name in _TEXT or not cell else column(name)[0]

    assert table.names is not None
    q, start = int(first("q")), len(_LEADING) + int(first("settings"))
    names = list(table.names[start : start + q])
    design: Record = {"q": q, "names": names if len(names) == q else None}
    if (ones := table.text(_LEADING.index("ones")))[0].startswith("("):
        kinds = table.numbers(range(start, start + q))[0].astype(int).tolist()
        counts = [list(map(int, cell.strip("()").split())) for cell in ones]
        design |= {"kinds": kinds, "counts": counts, "totals": column("weight")}
    elif first("ones") != "":
        design |= {"ones": column("ones").astype(int).tolist(), "totals": column("weight")}
    else:
        design |= {"points": table.numbers(range(start, start + q)), "weights": column("weight")}
    design |= read_settings(table, range(len(_LEADING), start), levels)
    if first("t") == "":
        return {"design": design}
    return {name: first(name) for name in _ABOUT} | {
        "iterations": int(first("iterations")),
        "design": design,
    }
