"""The column `format`, in which a CSV file or a workbook that sls_jax wrote describes itself.

The description is kept in the cells, as letters and digits, so that it survives sorting and saving
in a spreadsheet. Each cell of the column is a *tag*:

    FORMAT/VERSION:METADATA:K/N/PIECE

The *metadata* are a short record, such as the names of the file's columns, which the first rows
all repeat. In a run sheet, their entry "row" tells what was planned for that row alone. The record
of the *problem*, which has the design space and the criterion, may be long. So it is cut into N
pieces, of which a tag holds number K. If there are rows enough, each piece is repeated, in case
some are deleted. The metadata's entry "check" is a checksum of the problem, which shows whether the
pieces are complete, and which file they came from if several were joined.

Both records are *packed*: written as JSON, compressed by zlib, and spelt in URL-safe base64. A tag
may end after its version or its metadata. In a CSV file, the first tag also holds the seal, which
is a checksum of the whole file (see `seals`).
"""

import base64
import json
import math
import re
import zlib
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import NamedTuple

from ...spaces.interface import Record
from .. import seals

FILE_FORMAT_VERSION = 2
# The name of every format, and so every tag, starts with this.
TAG_PREFIX = "sls-jax-"
SHEET_FORMAT = "sls-jax-sheet"
DESIGN_FORMAT = "sls-jax-design"
FIT_FORMAT = "sls-jax-fit"
# The stage of a row on a run sheet, if the row is not one of the new runs: it is a prior run, or
# one that was planned before and never made.
STAGE_PRIOR = "earlier"
STAGE_NOT_MADE = "not made"
TAG_PATTERN = re.compile(
    r"(?P<format_name>sls-jax-[a-z]+)/(?P<version>\d+)"
    r"(?::(?P<metadata>[\w-]*))?"
    r"(?::(?P<piece_number>\d+)/(?P<piece_count>\d+)/(?P<piece>[\w-]+))?"
)
# Beyond this many rows, a tag has metadata only if it holds a piece or describes its row.
MAX_ROWS_WITH_METADATA = 200

# Limits on the length of each piece but the last, in characters. A spreadsheet's cell holds 32,767.
_MIN_PIECE_LENGTH = 2000
_MAX_PIECE_LENGTH = 24_000
_COPIES_OF_EACH_PIECE = 8
# A packed problem of fewer characters than this is repeated as often as the metadata.
_SHORT_PROBLEM_LENGTH = 600
# The limits on a record once it is decompressed.
_MAX_PROBLEM_BYTES = 2**28
_MAX_METADATA_BYTES = 2**22


class FormatTags(NamedTuple):
    """What the tags of a file say, taken together.

    Attributes:
        format_name: The format of the first tag, such as `SHEET_FORMAT`.
        metadata: The distinct metadata, without their entry "row". A file has several if it was
            joined from several files.
        problem: The record of the problem, or None if it is lost or the file has several.
        problems: Every problem whose pieces are complete, under the "check" of its metadata.
    """

    format_name: str
    metadata: list[Record]
    problem: Record | None
    problems: Mapping[object, Record]


def tag_columns(
    format_name: str,
    row_count: int,
    metadata: Record,
    problem: Record | None,
    row_records: Mapping[int, Record] | None = None,
) -> dict[str, list[str]]:
    """The columns of tags for a file that is to be written.

    Args:
        format_name: The name of the file's format, such as `SHEET_FORMAT`.
        row_count: How many rows of data the file has.
        metadata: The metadata that all rows have in common.
        problem: The record of the problem, if it is known.
        row_records: The metadata's entry "row" for some rows, under their indices.

    Returns:
        The cells of the column "format", under that name. If one column cannot hold all the pieces
        of the problem, "format 2" and so on follow.
    """
    packed_problem = _pack(problem)
    metadata = metadata | {"check": zlib.crc32(packed_problem.encode())}
    packed_metadata = _pack(metadata)
    packed_metadata_by_row = {
        index: _pack(metadata | {"row": row_record})
        for index, row_record in (row_records or {}).items()
    }
    pieces = _cut_into_pieces(packed_problem, row_count)
    if len(packed_problem) < _SHORT_PROBLEM_LENGTH:
        tags_with_piece = MAX_ROWS_WITH_METADATA
    else:
        tags_with_piece = _COPIES_OF_EACH_PIECE * len(pieces)
    tags_with_metadata = max(tags_with_piece, MAX_ROWS_WITH_METADATA)

    def tag_at(index: int) -> str:
        """The tag of this index, counting down each column in turn."""
        tag = f"{format_name}/{FILE_FORMAT_VERSION}"
        if index < tags_with_metadata or index in packed_metadata_by_row:
            tag += f":{packed_metadata_by_row.get(index, packed_metadata)}"
        if index < tags_with_piece:
            piece_index = index % len(pieces)
            tag += f":{piece_index + 1}/{len(pieces)}/{pieces[piece_index]}"
        if index == 0:
            tag += f":{seals.BLANK_SEAL}"
        return tag

    columns = {}
    for column in range(math.ceil(len(pieces) / row_count)):
        name = "format" if column == 0 else f"format {column + 1}"
        columns[name] = [tag_at(column * row_count + row) for row in range(row_count)]
    return columns


def read_tags(cells: Iterable[str], source: str) -> FormatTags | None:
    """What the tags among these cells say, or None if no cell is a tag.

    Raises:
        ValueError: If a tag has a version that we cannot read, or all the metadata are damaged.
    """
    tags = [tag for tag in map(TAG_PATTERN.match, dict.fromkeys(cells)) if tag]
    if not tags:
        return None
    for tag in tags:
        if not 1 <= int(tag["version"]) <= FILE_FORMAT_VERSION:
            raise ValueError(
                f'{source} has the format "{tag["format_name"]}/{tag["version"]}", and this '
                f"release reads up to version {FILE_FORMAT_VERSION}: upgrade sls-jax."
            )

    distinct_metadata: list[Record] = []
    pieces_by_checksum: dict[object, dict[int, str]] = {}
    for tag in tags:
        metadata = _metadata_of(tag)
        if metadata is None:
            continue
        common = {key: value for key, value in metadata.items() if key != "row"}
        if common not in distinct_metadata:
            distinct_metadata.append(common)
        pieces = pieces_by_checksum.setdefault(metadata.get("check"), {})
        if tag["piece_number"]:
            pieces[int(tag["piece_number"])] = tag["piece"]
    if not distinct_metadata and any(tag["metadata"] for tag in tags):
        raise ValueError(f'the column "format" of {source} is damaged: restore it, or delete it.')

    problems = _complete_problems(pieces_by_checksum)
    only_problem = None
    if len(pieces_by_checksum) == 1:
        only_problem = next(iter(problems.values()), None)
    return FormatTags(tags[0]["format_name"], distinct_metadata, only_problem, problems)


def has_tag(cells: Iterable[str]) -> bool:
    """Whether any of these cells is a tag."""
    return any(map(TAG_PATTERN.match, cells))


def metadata_in_cell(cell: str) -> Record | None:
    """The metadata in one cell, or None unless the cell is a tag whose metadata are intact.

    The record is cached, so the caller must not change it.
    """
    tag = TAG_PATTERN.match(cell)
    return _metadata_of(tag) if tag else None


def _cut_into_pieces(packed_problem: str, row_count: int) -> list[str]:
    """Cut a packed problem so that each piece fits twice in a column, if the cells allow that."""
    target_count = max(1, row_count // 2)
    length = math.ceil(len(packed_problem) / target_count)
    length = min(_MAX_PIECE_LENGTH, max(_MIN_PIECE_LENGTH, length))
    starts = range(0, len(packed_problem), length)
    return [packed_problem[start : start + length] for start in starts]


def _complete_problems(
    pieces_by_checksum: Mapping[object, Mapping[int, str]],
) -> dict[object, Record]:
    """Join the numbered pieces of each problem, and unpack those that match their checksum."""
    problems: dict[object, Record] = {}
    for checksum, pieces in pieces_by_checksum.items():
        packed = "".join(pieces[number] for number in sorted(pieces))
        if zlib.crc32(packed.encode()) != checksum:
            continue
        problem = _unpack(packed, _MAX_PROBLEM_BYTES)
        if isinstance(problem, dict):
            problems[checksum] = problem
    return problems


def _metadata_of(tag: re.Match[str]) -> Record | None:
    """The metadata of a tag, or None if they are absent or damaged."""
    if not tag["metadata"]:
        return None
    return _unpack_metadata(tag["format_name"], tag["metadata"])


@lru_cache(maxsize=1024)
def _unpack_metadata(format_name: str, packed: str) -> Record | None:
    """The metadata, or None if they are damaged or lack what a file of this format needs."""
    metadata = _unpack(packed, _MAX_METADATA_BYTES)
    if not isinstance(metadata, dict) or not isinstance(metadata.get("check"), int | None):
        return None
    if format_name == DESIGN_FORMAT and not _is_list_of_names(metadata.get("columns")):
        return None
    if format_name == SHEET_FORMAT and not _is_sheet_metadata(metadata):
        return None
    return metadata


def _is_sheet_metadata(metadata: Record) -> bool:
    """Whether the metadata name a run sheet's factors, and their other entries are valid."""
    names = metadata.get("names", ())
    if not _is_list_of_names(names) or len(set(names)) < len(names):
        return False
    t = metadata.get("t")
    if not (t is None or (isinstance(t, int | float) and 0 <= t < 1)):
        return False
    if not all(isinstance(metadata.get(key), str | None) for key in ("criterion", "response")):
        return False
    return "row" not in metadata or _is_row_record(metadata["row"], names)


def _is_row_record(row: object, names: list[str]) -> bool:
    """Whether an entry "row" has the run's number, and one setting for each factor if any."""
    if not (isinstance(row, dict) and isinstance(row.get("run"), str)):
        return False
    if "settings" not in row:
        return True
    settings = row["settings"]
    return (
        isinstance(settings, list)
        and len(settings) == len(names)
        and all(map(_is_setting, settings))
    )


def _is_setting(value: object) -> bool:
    """Whether the value is a level, or a number that is well within the range of float64."""
    return isinstance(value, str) or (isinstance(value, int | float) and abs(value) < 1e307)


def _is_list_of_names(names: object) -> bool:
    """Whether the value is a list of one or more strings."""
    return isinstance(names, list) and bool(names) and all(isinstance(name, str) for name in names)


def _pack(record: Record | None) -> str:
    """Spell a record in letters, digits, "-" and "_"."""
    text = json.dumps(record, separators=(",", ":"), allow_nan=False).encode()
    compression_level = 9 if len(text) < 2**20 else 1
    packed = base64.urlsafe_b64encode(zlib.compress(text, compression_level))
    # When a cell is dragged down, a spreadsheet counts on from a last digit, so "_" comes last.
    return packed.decode().rstrip("=") + "_"


def _unpack(packed: str, max_bytes: int) -> Record | None:
    """Undo `_pack`, or return None if the text is damaged or holds more than `max_bytes`."""
    try:
        # This drops the final "_" and restores the padding, of which any surplus is ignored.
        compressed = base64.urlsafe_b64decode(packed[:-1] + "==")
        decompressor = zlib.decompressobj()
        text = decompressor.decompress(compressed, max_bytes)
        return json.loads(text) if decompressor.eof else None
    except (ValueError, zlib.error, RecursionError):
        return None
