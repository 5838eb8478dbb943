"""The CSV format of designs: one row for each point, or for each class of a large symmetric one."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np

from .records import FORMAT_VERSION, Record
from .sheets import setting_names
from .tables import Table
from .text import as_name

TAG = "sls-jax-design"
_ABOUT = ("t", "criterion", "method", "value", "gap", "efficiency_bound", "status", "iterations")
_TEXT = ("criterion", "method", "status")
# Read by position, since a user's own columns follow and may have any names.
_LEADING = ("result", "format", "q", *_ABOUT, "settings", "ones", "weight")


def long_rows(records: list[Record]) -> Iterator[list[Any]]:
    designs = [record["design"] for record in records]
    factors = {
        tuple(setting_names(np.array(d["settings"]))) if "settings" in d else () for d in designs
    }
    given = {tuple(design.get("names", ())) for design in designs}
    if len(factors) > 1 or len(given) > 1:
        raise ValueError("these designs have different columns: save them apart, or as JSON.")
    settings, names = factors.pop(), given.pop()
    listed = max((design["q"] for design in designs if "points" in design), default=0)
    names = names or tuple(f"x{k + 1}" for k in range(listed))
    yield [*_LEADING, *settings, *names]
    for number, (record, design) in enumerate(zip(records, designs, strict=True), 1):
        about = [record.get(name, "") for name in _ABOUT]
        lead = [number, f"{TAG}/{FORMAT_VERSION}", design["q"], *about, len(settings)]
        if "ones" in design:
            for ones, total in zip(design["ones"], design["totals"], strict=True):
                yield [*lead, ones, total, *[""] * len(names)]
            continue
        values = np.reshape(
            design.get("settings", []), (len(design["points"]), -1 if settings else 0)
        ).tolist()
        for weight, setting, point in zip(design["weights"], values, design["points"], strict=True):
            yield [*lead, "", weight, *setting, *point, *[""] * (len(names) - len(point))]


def is_long_form(table: Table) -> bool:
    return table.names is not None and table.names[: len(_LEADING)] == _LEADING


def read_long_form(table: Table) -> list[Record]:
    for tag in set(table.text(_LEADING.index("format"))) - {f"{TAG}/{FORMAT_VERSION}"}:
        raise ValueError(
            f'it has the format "{tag}", which this release cannot read: upgrade sls-jax.'
        )
    ordered = sorted(table.rows, key=lambda row: int(row.cells[table.offset]))
    groups = groupby(ordered, key=lambda row: row.cells[table.offset])
    return [_record(replace(table, rows=list(rows))) for _, rows in groups]


def _record(table: Table) -> Record:
    def column(name: str) -> np.ndarray:
        return table.numbers([_LEADING.index(name)])[:, 0]

    def first(name: str) -> Any:
        cell = table.text(_LEADING.index(name))[0]
        return as_name(cell) if name in _TEXT or not cell else column(name)[0]

    assert table.names is not None
    q, start = int(first("q")), len(_LEADING) + int(first("settings"))
    names = list(table.names[start : start + q])
    design: Record = {"q": q, "names": names if len(names) == q else None}
    if first("ones") != "":
        design |= {"ones": column("ones").astype(int).tolist(), "totals": column("weight")}
    else:
        design |= {"points": table.numbers(range(start, start + q)), "weights": column("weight")}
    if start > len(_LEADING):
        settings = table.numbers(range(len(_LEADING), start))
        design["settings"] = settings[:, 0] if table.names[len(_LEADING)] == "setting" else settings
    if first("t") == "":
        return {"design": design}
    return {name: first(name) for name in _ABOUT} | {
        "iterations": int(first("iterations")),
        "design": design,
    }
