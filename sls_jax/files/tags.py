"""The `format` column of a CSV file: its kind, its version, and what it knows about itself.

That knowledge rides in the cells, as letters and digits, so it survives sorting and saving in a
spreadsheet. The short `heading` is in every cell. The `problem` may be long, so it is cut into
numbered pieces, and each is repeated in case rows are deleted.
"""

import base64
import json
import re
import zlib
from collections.abc import Iterable
from typing import NamedTuple

from ..spaces.interface import Record
from . import seals

VERSION = 2
SHEET, DESIGN, FIT = "sls-jax-sheet", "sls-jax-design", "sls-jax-fit"
TAG = re.compile(r"(sls-jax-[a-z]+)/(\d+)(?::([\w-]*))?(?::(\d+)/(\d+)/([\w-]+))?")

# A spreadsheet's cell holds 32,767 characters.
_SHORT_PIECE, _LONGEST_PIECE = 2000, 24_000
_COPIES, _MOST_HEADINGS = 8, 200
_MOST_UNPACKED = 2**28


class Tags(NamedTuple):
    """A file has several headings if it was joined from several. A lost problem is None."""

    kind: str
    headings: list[Record]
    problem: Record | None


def tag_columns(
    kind: str, rows: int, heading: Record, problem: Record | None
) -> dict[str, list[str]]:
    """The column `format`, and more of them if one cannot hold the problem."""
    packed = _pack(problem)
    lead, cells = f"{kind}/{VERSION}", max(1, rows // 2)
    head = _pack(heading | {"check": zlib.crc32(packed.encode())})
    length = min(_LONGEST_PIECE, max(_SHORT_PIECE, -(-len(packed) // cells)))
    pieces = [packed[first : first + length] for first in range(0, len(packed), length)]
    width = -(-len(pieces) // rows)
    used = _MOST_HEADINGS if len(packed) < 600 else _COPIES * len(pieces)

    def cell(k: int) -> str:
        piece = f":{k % len(pieces) + 1}/{len(pieces)}/{pieces[k % len(pieces)]}" * (k < used)
        seal = f":{seals.BLANK}" * (k == 0)
        return lead + (f":{head}" if k < max(used, _MOST_HEADINGS) else "") + piece + seal

    names = ["format", *(f"format {k + 2}" for k in range(width - 1))]
    return {name: [cell(k * rows + row) for row in range(rows)] for k, name in enumerate(names)}


def read_tags(cells: Iterable[str], source: str) -> Tags | None:
    found = [match.groups() for match in map(TAG.match, dict.fromkeys(cells)) if match]
    if not found:
        return None
    for kind, version, *_ in found:
        if not 1 <= int(version) <= VERSION:
            raise ValueError(
                f'{source} has the format "{kind}/{version}", and this release reads up to version '
                f"{VERSION}: upgrade sls-jax."
            )
    packed_headings = dict.fromkeys(head for _, _, head, *_ in found if head)
    headings = [x for x in map(_unpack, packed_headings) if isinstance(x, dict)]
    if packed_headings and not headings:
        raise ValueError(f'the column "format" of {source} is damaged: restore it, or delete it.')
    pieces = {int(number): piece for *_, number, _, piece in found if number}
    packed = "".join(pieces[number] for number in sorted(pieces))
    is_whole = {heading.get("check") for heading in headings} == {zlib.crc32(packed.encode())}
    return Tags(found[0][0], headings, _unpack(packed) if is_whole else None)


def _pack(content: object) -> str:
    text = json.dumps(content, separators=(",", ":"), allow_nan=False).encode()
    packed = base64.urlsafe_b64encode(zlib.compress(text, 9 if len(text) < 2**20 else 1))
    return packed.decode().rstrip("=") + "_"  # A spreadsheet counts on from a last digit.


def _unpack(packed: str) -> Record | None:
    try:
        compressed, stream = base64.urlsafe_b64decode(packed[:-1] + "=="), zlib.decompressobj()
        text = stream.decompress(compressed, _MOST_UNPACKED)
        return json.loads(text) if stream.eof else None
    except (ValueError, zlib.error, RecursionError):
        return None
