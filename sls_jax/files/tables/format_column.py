"""The `format` column of a CSV file: its kind, its version, and what it knows about itself.

That knowledge rides in the cells, as letters and digits, so it survives sorting and saving in a
spreadsheet. The short `heading` is in every cell. The `problem` may be long, so it is cut into
numbered pieces, and each is repeated in case rows are deleted. In a run sheet, the heading's entry
`row` tells what was planned for that row alone.
"""

import base64
import json
import re
import zlib
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import NamedTuple

from ...spaces.interface import Record
from .. import seals

FILE_FORMAT_VERSION = 2
SHEET_FORMAT, DESIGN_FORMAT, FIT_FORMAT = "sls-jax-sheet", "sls-jax-design", "sls-jax-fit"
# The stage of a row on a sheet, if it is not one of the new runs.
STAGE_PRIOR, STAGE_NOT_MADE = "earlier", "not made"
TAG_PATTERN = re.compile(r"(sls-jax-[a-z]+)/(\d+)(?::([\w-]*))?(?::(\d+)/(\d+)/([\w-]+))?")

# A spreadsheet's cell holds 32,767 characters.
_SHORT_PIECE, _LONGEST_PIECE = 2000, 24_000
_COPIES = 8
MAX_ROWS_WITH_METADATA = 200
_MOST_UNPACKED = 2**28
_LONGEST_HEADING = 2**22


class FormatTags(NamedTuple):
    """A file has several headings if it was joined from several. A lost problem is None.

    `problems` has those that are whole, each under the `check` of its heading.
    """

    format_name: str
    metadata: list[Record]
    problem: Record | None
    problems: Mapping[object, Record]


def tag_columns(
    kind: str,
    rows: int,
    heading: Record,
    problem: Record | None,
    about_rows: Mapping[int, Record] | None = None,
) -> dict[str, list[str]]:
    """The column `format`, and more of them if one cannot hold the problem.

    `about_rows` has the heading's entry `row` for some rows, by their places.
    """
    packed = _pack(problem)
    lead, cells = f"{kind}/{FILE_FORMAT_VERSION}", max(1, rows // 2)
    heading = heading | {"check": zlib.crc32(packed.encode())}
    head = _pack(heading)
    own_heads = {k: _pack(heading | {"row": about}) for k, about in (about_rows or {}).items()}
    length = min(_LONGEST_PIECE, max(_SHORT_PIECE, -(-len(packed) // cells)))
    pieces = [packed[first : first + length] for first in range(0, len(packed), length)]
    width = -(-len(pieces) // rows)
    used = MAX_ROWS_WITH_METADATA if len(packed) < 600 else _COPIES * len(pieces)

    def cell(k: int) -> str:
        piece = f":{k % len(pieces) + 1}/{len(pieces)}/{pieces[k % len(pieces)]}" * (k < used)
        seal = f":{seals.BLANK_SEAL}" * (k == 0)
        if k in own_heads or k < max(used, MAX_ROWS_WITH_METADATA):
            return f"{lead}:{own_heads.get(k, head)}{piece}{seal}"
        return lead

    names = ["format", *(f"format {k + 2}" for k in range(width - 1))]
    return {name: [cell(k * rows + row) for row in range(rows)] for k, name in enumerate(names)}


def read_tags(cells: Iterable[str], source: str) -> FormatTags | None:
    found = [match.groups() for match in map(TAG_PATTERN.match, dict.fromkeys(cells)) if match]
    if not found:
        return None
    for kind, version, *_ in found:
        if not 1 <= int(version) <= FILE_FORMAT_VERSION:
            raise ValueError(
                f'{source} has the format "{kind}/{version}", and this release reads up to version '
                f"{FILE_FORMAT_VERSION}: upgrade sls-jax."
            )
    headings: list[Record] = []
    pieces: dict[object, dict[int, str]] = {}
    for kind, _, head, number, _, piece in found:
        if not head or (heading := _heading(kind, head)) is None:
            continue
        shared = {key: value for key, value in heading.items() if key != "row"}
        if shared not in headings:
            headings.append(shared)
        own_pieces = pieces.setdefault(heading.get("check"), {})
        if number:
            own_pieces[int(number)] = piece
    if not headings and any(head for _, _, head, *_ in found):
        raise ValueError(f'the column "format" of {source} is damaged: restore it, or delete it.')
    problems: dict[object, Record] = {}
    for check, own_pieces in pieces.items():
        packed = "".join(own_pieces[number] for number in sorted(own_pieces))
        if zlib.crc32(packed.encode()) == check and isinstance(problem := _unpack(packed), dict):
            problems[check] = problem
    only = next(iter(problems.values()), None) if len(pieces) == 1 else None
    return FormatTags(found[0][0], headings, only, problems)


def metadata_in_cell(cell: str) -> Record | None:
    """The heading of one cell of `format`, if it has one that is whole. Do not change it."""
    match = TAG_PATTERN.match(cell)
    return _heading(match[1], match[3]) if match and match[3] else None


@lru_cache(maxsize=1024)
def _heading(kind: str, packed: str) -> Record | None:
    """The heading, or None if it is damaged or lacks what its kind of file needs."""
    heading = _unpack(packed, _LONGEST_HEADING)
    if not isinstance(heading, dict) or not isinstance(heading.get("check"), int | None):
        return None
    if kind == DESIGN_FORMAT and not _is_names(heading.get("columns")):
        return None
    if kind == SHEET_FORMAT and not _is_sheet_heading(heading):
        return None
    return heading


def _is_names(names: object) -> bool:
    return isinstance(names, list) and bool(names) and all(isinstance(x, str) for x in names)


def _is_sheet_heading(heading: Record) -> bool:
    names = heading.get("names", ())
    if not _is_names(names) or len(set(names)) < len(names):
        return False
    t = heading.get("t")
    if not (t is None or (isinstance(t, int | float) and 0 <= t < 1)):
        return False
    if not all(isinstance(heading.get(key), str | None) for key in ("criterion", "response")):
        return False
    if "row" not in heading:
        return True
    row = heading["row"]
    if not (isinstance(row, dict) and isinstance(row.get("run"), str)):
        return False
    settings = row.get("settings", names)
    return (
        isinstance(settings, list)
        and len(settings) == len(names)
        and all(isinstance(x, str) or _is_moderate_number(x) for x in settings)
    )


def _is_moderate_number(value: object) -> bool:
    return isinstance(value, int | float) and abs(value) < 1e307


def _pack(content: object) -> str:
    text = json.dumps(content, separators=(",", ":"), allow_nan=False).encode()
    packed = base64.urlsafe_b64encode(zlib.compress(text, 9 if len(text) < 2**20 else 1))
    return packed.decode().rstrip("=") + "_"  # A spreadsheet counts on from a last digit.


def _unpack(packed: str, most: int = _MOST_UNPACKED) -> Record | None:
    try:
        compressed, stream = base64.urlsafe_b64decode(packed[:-1] + "=="), zlib.decompressobj()
        text = stream.decompress(compressed, most)
        return json.loads(text) if stream.eof else None
    except (ValueError, zlib.error, RecursionError):
        return None
