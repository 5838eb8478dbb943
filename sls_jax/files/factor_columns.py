"""Find the column of each planned factor in a run sheet, after columns were moved or renamed."""

import re
from collections.abc import Sequence

from ..base.labels import folded
from .columns import is_reserved
from .planned import CONVINCING, Evidence
from .table import Table
from .tags import TAG
from .text import Caution


def factor_columns(table: Table, names: Sequence[str], evidence: Evidence) -> dict[str, int]:
    """The column of each planned factor that can be found: by its name, its values or its place."""
    headings = table.names or ()
    response = table.find("response")
    free = [
        k
        for k, heading in enumerate(headings)
        if k != response and not is_reserved(heading) and not any(map(TAG.match, table.text(k)))
    ]
    free = [k for k in free if headings[k] or any(table.text(k))]
    columns = {}
    for name in names:
        found = [k for k in free if headings[k] == name] or [
            k for k in free if folded(headings[k]) == folded(name) and headings[k] not in names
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
    if pairs := [f'{table.name(columns[x])} for "{x}"' for x in renamed if x in columns]:
        table.notes.append(
            Caution(f"{table.source}: renamed factors are read as {', '.join(pairs)}.")
        )
    return {name: columns[name] for name in names if name in columns}


def _by_part_of_name(
    table: Table, names: list[str], spare: list[int], evidence: Evidence
) -> dict[str, int]:
    """As "pH (meter)" holds "pH". A column such as "room temp" must not pass for "temp"."""
    options = {}
    for name in names:
        word = re.compile(rf"(?<![^\W_]){re.escape(folded(name))}(?![^\W_])")
        options[name] = [k for k in spare if word.search(folded((table.names or ())[k]))]
    named = _unique(options)
    response = table.find("response")
    columns = {}
    for name, column in named.items():
        if evidence.share(name, column) < CONVINCING:  # Its unit may have changed.
            others = [k for k in spare if k not in named.values()]
            has_rival = any(evidence.share(name, k) >= CONVINCING for k in others)
            if has_rival or (response is not None and column > response):
                continue
        columns[name] = column
    return columns


def _by_values(
    table: Table, names: list[str], spare: list[int], evidence: Evidence
) -> dict[str, int]:
    if not evidence.is_exact.any() and (response := table.find("response")) is not None:
        # An added column may lie within a factor's range by chance.
        spare = [k for k in spare if k < response]
    known = [name for name in names if evidence.planned[name] or name in evidence.domains]
    return _unique({x: [k for k in spare if evidence.share(x, k) >= CONVINCING] for x in known})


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
    table: Table, names: Sequence[str], found: dict[str, int], free: list[int], evidence: Evidence
) -> dict[str, int] | None:
    """The columns in their planned order, if nothing shows that any was moved."""
    response = table.find("response")
    ahead = free[: len(names)] if response is None else [k for k in free if k < response]
    if len(ahead) != len(names):
        return None
    columns = dict(zip(names, ahead, strict=True))
    if any(columns[name] != column for name, column in found.items()):
        return None
    guessed = [name for name in names if name not in found]
    if len(guessed) > 1 and any(evidence.share(x, columns[x]) < CONVINCING for x in guessed):
        return None
    return columns
