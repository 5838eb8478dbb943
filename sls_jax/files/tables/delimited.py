"""From the bytes of a file to rows of cells, whatever the encoding and the separator."""

import codecs
import csv
import datetime
import io
import os
import re
import sys
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from typing import NamedTuple

from ...base import atomic
from ...base.labels import fold_name
from ...designs.run_log import Cell
from .numbers import is_number_or_boolean

MAX_FILE_BYTES = 256 * 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_OTHER_FORMATS = {
    b"PK\x03\x04": "an archive or a damaged workbook",
    b"\xd0\xcf\x11\xe0": "an old or a locked workbook",
    b"\x1f\x8b": "compressed",
    b"%PDF": "a PDF",
}
# A spreadsheet would run these as formulas; an apostrophe in front keeps them as text.
_FORMULA = re.compile(r"'*[=+\-@\t\r]")
# These start like a formula, and can do no harm: -3.5, +5% and a lone dash.
_SIGNED_NUMBER = re.compile(r"[+-]+|[+-][\d.,]+([eE][+-]?\d+)? ?%?")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))


class WarningNote(str):
    """A note that may mean a wrong result. `load`, which prints no notes, warns of these."""


class Row(NamedTuple):
    number: int
    cells: list[str]


class CellGrid(NamedTuple):
    """The rows that are not blank, each with its line number.

    `omitted` names what else the file holds, such as a workbook's formulas.
    """

    rows: list[Row]
    separator: str
    first_column_quoted: bool
    omitted: tuple[str, ...] = ()


def source_name(path: atomic.PathLike) -> str:
    return "standard input" if str(path) == "-" else str(path)


def read_bytes(path: atomic.PathLike) -> bytes:
    """The path "-" is standard input."""
    is_piped = str(path) == "-"
    if is_piped and (sys.stdin is None or sys.stdin.isatty()):
        raise ValueError('"-" reads a table from standard input: pipe one in, or name a file.')
    try:
        with (
            nullcontext(sys.stdin.buffer)
            if is_piped
            else open(atomic.as_path(path), "rb") as stream
        ):
            # A pipe is never asked for its size: on Windows it claims to be seekable, and is not.
            size = 0 if is_piped else os.fstat(stream.fileno()).st_size
            if size <= MAX_FILE_BYTES:
                content = stream.read(MAX_FILE_BYTES + 1)
                size = len(content)
    except OSError as error:
        message = f"cannot read {path}: {error.strerror}."
        if isinstance(error, PermissionError):
            message += " If it is open in another program, close it."
        raise ValueError(message) from None
    if size > MAX_FILE_BYTES:
        raise ValueError(
            f"{path} is too large: the limit is {MAX_FILE_BYTES >> 20} MiB. "
            "Pass the array in Python."
        )
    return content


def decode_text(content: bytes, source: str, encoding: str | None, notes: list[str]) -> str:
    for magic, kind in _OTHER_FORMATS.items():
        if content.startswith(magic):
            raise ValueError(f"{source} is {kind}, not a text table: save it as CSV or .xlsx.")
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), encoding)
    if marked is None and content[:200].count(0) > len(content[:200]) // 3:
        marked = (
            "utf-16-le" if content[1:200:2].count(0) > content[:200:2].count(0) else "utf-16-be"
        )
    try:
        text = content.decode(marked or "utf-8")
    except LookupError:
        raise ValueError(f'unknown encoding "{marked}": try cp1252, cp1250 or utf-8.') from None
    except UnicodeError:
        if marked:
            raise ValueError(f"{source} is not valid {marked} text: save it again.") from None
        text = content.decode("cp1252", errors="replace")
        notes.append(f"{source} was read as Windows-1252. If names look wrong, give --encoding.")
    if "\0" in text:
        raise ValueError(f"{source} is not a text table: it holds binary data.")
    return without_invisible_characters(re.sub("\r\n?|[\u2028\u2029\x85]", "\n", text))


def without_invisible_characters(text: str) -> str:
    return text.translate(_INVISIBLE)


def count_matching_names(cells: Sequence[str], wanted: Sequence[str]) -> int:
    """How many of these names the cells hold, in any case."""
    return len({fold_name(unescape_cell(x)) for x in cells} & set(map(fold_name, wanted)))


def split_into_cells(text: str, source: str, wanted: Sequence[str] | None = None) -> CellGrid:
    """The separator is the one that finds the most `wanted` names, and then the most numbers."""
    lines = ["" if line[:3] == "```" else line for line in text.split("\n")]  # As in Markdown.
    declared = re.fullmatch(r'"?sep=(.)"?\W*', lines[0])
    if declared:
        lines[0] = ""
    filled = [line for line in lines if line.strip(" \t,;")]
    if not filled:
        raise ValueError(f"{source} is empty.")
    sample = [re.sub(r"sls-jax-[\w/:-]+", "tag", line) for line in filled[-50:]]

    def fitness(separator: str) -> tuple[object, ...]:
        heads = (line.replace('"', "").split(separator) for line in filled[:40] if wanted)
        found = (
            count_matching_names([cell.strip() for cell in cells], wanted or ()) for cells in heads
        )
        return max(found, default=0) * (separator != " "), *_fitness(sample, separator)

    separator = declared[1] if declared else max("\t;,| ", key=fitness)
    has_words = not all(map(is_number_or_boolean, filled[0].split()))
    is_spaced = separator == " " and not declared
    if is_spaced and has_words and not _splits_alike([filled[0], *sample], " "):
        # The spaces may stand within cells, as in "5 mg" and "< 0.05".
        separator = next((x for x in "\t;," if _splits_alike([filled[0], *sample], x)), " ")
    try:
        rows = [row for row in _rows(lines, separator) if any(row.cells)]
    except csv.Error as error:
        raise ValueError(
            f"{source} cannot be split into cells ({error}): check its quotes."
        ) from None
    quoted = all(re.match(r'"\d+"[^"]+$', line) for line in filled[len(filled) // 2 :])
    return CellGrid(rows, separator, quoted)


def csv_bytes(rows: Iterable[Sequence[object]]) -> bytes:
    """UTF-8, with a mark where a name needs one for Excel to read it rightly."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([_shown(cell) for cell in row] for row in rows)
    content = text.getvalue()
    return content.encode("utf-8" if content.isascii() else "utf-8-sig")


def unescape_cell(cell: str) -> str:
    """The text of a cell, without the apostrophe that `csv_bytes` may have added."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def _shown(cell: object) -> object:
    if isinstance(cell, float):
        return repr(float(cell) + 0.0).removesuffix(".0")
    if isinstance(cell, datetime.datetime):
        return cell.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(cell, Cell) and _SIGNED_NUMBER.fullmatch(cell):
        return cell
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def _rows(lines: list[str], separator: str) -> Iterable[Row]:
    if separator == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    number = 1
    for cells in reader:
        yield Row(number, [cell.strip() for cell in cells])
        number = reader.line_num + 1


def _splits_alike(lines: list[str], separator: str) -> bool:
    """Whether the first line is names, and every line has as many cells, which are several."""
    try:
        header, *rows = (row.cells for row in _rows(lines, separator))
    except csv.Error:
        return False
    is_names = not any(map(is_number_or_boolean, header))
    return is_names and len(header) > 1 and all(len(cells) == len(header) for cells in rows)


def _fitness(lines: list[str], separator: str) -> tuple[float, bool]:
    """The share of rows that split alike, times the share of their text that is then numbers."""
    try:
        rows = [row.cells for row in _rows(lines, separator)]
    except csv.Error:
        return 0.0, False
    rows = [cells for cells in rows if any(map(is_number_or_boolean, cells))]
    if not rows:
        return 0.0, separator == ","
    width, alike = Counter(map(len, rows)).most_common(1)[0]
    digits = sum(_digits(cell) for cells in rows for cell in cells if is_number_or_boolean(cell))
    everywhere = _digits("".join(lines)) or 1
    return (1 + alike / len(rows)) * digits / everywhere, width > 1


def _digits(text: str) -> int:
    """How many digits the text has. TRUE and FALSE count as one each."""
    return len(re.findall(r"(?i)\d|true|false", text))
