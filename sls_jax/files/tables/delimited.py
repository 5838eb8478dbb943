"""Read and write delimited text, such as CSV, whatever its encoding and its separator.

Reading takes three steps: `read_bytes`, `decode_text` and `split_into_cells`. The result is a
`CellGrid`, in which header and data are not yet told apart. `csv_bytes` writes rows as CSV.

A spreadsheet would evaluate a text that starts with =, +, - or @ as a formula. So such a cell is
*escaped* with an apostrophe when it is written, and `unescape_cell` takes that off again.
"""

import codecs
import csv
import datetime
import io
import os
import re
import sys
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from ...base import atomic
from ...base.labels import fold_name
from ...designs.run_log import as_cell
from .numbers import is_number_or_boolean

MAX_FILE_BYTES = 256 * 2**20
# A header with given names is sought within this many rows, and so is the column `format` by which
# a worksheet of ours is recognised.
MAX_ROWS_TO_HEADER = 40

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# The first bytes of files that are not text, with what an error calls them.
_BINARY_SIGNATURES = {
    b"PK\x03\x04": "an archive or a damaged workbook",
    b"\xd0\xcf\x11\xe0": "an old or a locked workbook",
    b"\x1f\x8b": "compressed",
    b"%PDF": "a PDF",
}
# A translation that deletes marks of byte order, of direction and of the end of a file, and spaces
# of no width.
_DELETE_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))
# The separators that are tried. Of two that fit equally well, the earlier is chosen.
_SEPARATORS = "\t;,| "
# The separator is tried on this many lines from the end, where a title cannot mislead.
_SAMPLE_LINES = 50
# The start of a text that must be escaped. Apostrophes may lead, so that escaping can be undone.
_FORMULA_START = re.compile(r"'*[=+\-@\t\r]")
# These start like a formula, and can do no harm: -3.5, +5% and a lone dash.
_SIGNED_NUMBER = re.compile(r"[+-]+|[+-][\d.,]+([eE][+-]?\d+)? ?%?")


class WarningNote(str):
    """A note, which is a remark for the user on how a file was read, that may mean a wrong result.

    `load` prints no notes, but gives a warning for each of these.
    """


class Row(NamedTuple):
    """One row of a file.

    Attributes:
        number: The number that a spreadsheet or an editor shows for the row, from 1.
        cells: The text of its cells, without the spaces around them.
    """

    number: int
    cells: list[str]


class CellGrid(NamedTuple):
    """All the cells of a text file or a worksheet, before the table is found among them.

    Attributes:
        rows: The rows that are not blank.
        separator: What separates the cells. For a worksheet it is a tab.
        first_column_quoted: Whether the first column has whole numbers in quotes and no other
            column has quotes, which is how R writes row names.
        omitted: What else the file holds, such as a workbook's formulas.
    """

    rows: list[Row]
    separator: str
    first_column_quoted: bool
    omitted: tuple[str, ...] = ()


def source_name(path: atomic.PathLike) -> str:
    """What messages call the file at this path."""
    return "standard input" if str(path) == "-" else str(path)


def read_bytes(path: atomic.PathLike) -> bytes:
    """The content of a file, or of standard input if the path is "-".

    Raises:
        ValueError: If the file cannot be read, or has more than `MAX_FILE_BYTES`.
    """
    is_piped = str(path) == "-"
    if is_piped and (sys.stdin is None or sys.stdin.isatty()):
        raise ValueError('"-" reads a table from standard input: pipe one in, or name a file.')
    try:
        if is_piped:
            # A pipe is never asked for its size: on Windows it claims to be seekable, and is not.
            content = sys.stdin.buffer.read(MAX_FILE_BYTES + 1)
        else:
            with open(atomic.as_path(path), "rb") as stream:
                if os.fstat(stream.fileno()).st_size > MAX_FILE_BYTES:
                    raise _too_large_error(path)
                content = stream.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        message = f"cannot read {path}: {error.strerror}."
        if isinstance(error, PermissionError):
            message += " If it is open in another program, close it."
        raise ValueError(message) from None
    if len(content) > MAX_FILE_BYTES:
        raise _too_large_error(path)
    return content


def decode_text(content: bytes, source: str, encoding: str | None, notes: list[str]) -> str:
    """The text of a file, with Unix line breaks and without invisible characters.

    A byte order mark overrules the given `encoding`. With neither, the content is read as UTF-16 if
    it looks like that, or else as UTF-8, or failing that as Windows-1252 with a note.

    Raises:
        ValueError: If the content is not text, or not text in its encoding.
    """
    for signature, description in _BINARY_SIGNATURES.items():
        if content.startswith(signature):
            raise ValueError(
                f"{source} is {description}, not a text table: save it as CSV or .xlsx."
            )
    encoding = _known_encoding(content, encoding)
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f'unknown encoding "{encoding}": try cp1252, cp1250 or utf-8.') from None
    except UnicodeError:
        if encoding:
            raise ValueError(f"{source} is not valid {encoding} text: save it again.") from None
        text = content.decode("cp1252", errors="replace")
        notes.append(f"{source} was read as Windows-1252. If names look wrong, give --encoding.")
    if "\0" in text:
        raise ValueError(f"{source} is not a text table: it holds binary data.")
    return without_invisible_characters(re.sub("\r\n?|[\u2028\u2029\x85]", "\n", text))


def split_into_cells(text: str, source: str, wanted: Sequence[str] | None = None) -> CellGrid:
    """Split a text into rows of cells.

    A first line such as "sep=;", which Excel writes, declares the separator. Otherwise the
    separator is the one that finds the most `wanted` names of columns, and then the most numbers.

    Raises:
        ValueError: If the text is empty, or cannot be split.
    """
    # Markdown's fences are blanked and not dropped, so that the other lines keep their numbers.
    lines = ["" if line[:3] == "```" else line for line in text.split("\n")]
    declaration = re.fullmatch(r'"?sep=(.)"?\W*', lines[0])
    if declaration:
        lines[0] = ""
    filled_lines = [line for line in lines if line.strip(" \t,;")]
    if not filled_lines:
        raise ValueError(f"{source} is empty.")
    separator = declaration[1] if declaration else _infer_separator(filled_lines, wanted)
    try:
        rows = [row for row in _split_lines(lines, separator) if any(row.cells)]
    except csv.Error as error:
        raise ValueError(
            f"{source} cannot be split into cells ({error}): check its quotes."
        ) from None
    later_lines = filled_lines[len(filled_lines) // 2 :]
    first_column_quoted = all(re.match(r'"\d+"[^"]+$', line) for line in later_lines)
    return CellGrid(rows, separator, first_column_quoted)


def csv_bytes(rows: Iterable[Sequence[object]]) -> bytes:
    """The content of a CSV file of these rows, in UTF-8.

    Unless it is all ASCII, it starts with a byte order mark, without which Excel misreads names.
    """
    stream = io.StringIO()
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerows([_csv_field(value) for value in row] for row in rows)
    text = stream.getvalue()
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")


def unescape_cell(cell: str) -> str:
    """The text of a cell, without the apostrophe that `csv_bytes` may have added."""
    return cell[1:] if cell.startswith("'") and _FORMULA_START.match(cell) else cell


def without_invisible_characters(text: str) -> str:
    """The text without the characters of no width that editors and pasting leave in it."""
    return text.translate(_DELETE_INVISIBLE)


def count_matching_names(cells: Sequence[str], wanted: Sequence[str]) -> int:
    """How many of the wanted names the cells hold, ignoring case."""
    names = {fold_name(unescape_cell(cell)) for cell in cells}
    return len(names & set(map(fold_name, wanted)))


def _too_large_error(path: atomic.PathLike) -> ValueError:
    return ValueError(
        f"{path} is too large: the limit is {MAX_FILE_BYTES >> 20} MiB. Pass the array in Python."
    )


def _known_encoding(content: bytes, given_encoding: str | None) -> str | None:
    """The encoding that a byte order mark, the user or the zero bytes show, in that order."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    if given_encoding is not None:
        return given_encoding
    # In UTF-16, each ASCII character has one zero byte, whose position shows the byte order.
    start = content[:200]
    if start.count(0) <= len(start) // 3:
        return None
    return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"


def _infer_separator(lines: list[str], wanted: Sequence[str] | None) -> str:
    """The separator that best splits these lines, none of which is blank."""
    # A file of ours describes itself in tags, which are cells that start with "sls-jax-". Their
    # digits must not count as data.
    sample = [re.sub(r"sls-jax-[\w/:-]+", "tag", line) for line in lines[-_SAMPLE_LINES:]]

    def score(separator: str) -> tuple[int, tuple[float, bool]]:
        return _count_names_found(lines, separator, wanted), _numeric_score(sample, separator)

    best = max(_SEPARATORS, key=score)
    if best != " " or all(map(is_number_or_boolean, lines[0].split())):
        return best
    # The spaces may stand within cells, as in "5 mg" and "< 0.05". So a separator is preferred that
    # gives every line as many cells as the header.
    for separator in " \t;,":
        if _splits_evenly([lines[0], *sample], separator):
            return separator
    return best


def _count_names_found(lines: list[str], separator: str, wanted: Sequence[str] | None) -> int:
    """The most wanted names that this separator finds in one of the first lines.

    A space is credited with none, since it would also find them among the words of a title.
    """
    if not wanted or separator == " ":
        return 0
    counts = []
    for line in lines[:MAX_ROWS_TO_HEADER]:
        cells = [cell.strip() for cell in line.replace('"', "").split(separator)]
        counts.append(count_matching_names(cells, wanted))
    return max(counts)


def _numeric_score(lines: list[str], separator: str) -> tuple[float, bool]:
    """How well a separator splits the lines into a table of numbers.

    Returns:
        The score (1 + a) d, where a is the fraction of the rows with numbers that have the most
        common width, and d is the fraction of all digits that lie in cells which are numbers. Then
        a flag that breaks ties: whether that width exceeds 1, or, if no number is found, whether
        the separator is a comma.
    """
    try:
        rows = [row.cells for row in _split_lines(lines, separator)]
    except csv.Error:
        return 0.0, False
    rows = [cells for cells in rows if any(map(is_number_or_boolean, cells))]
    if not rows:
        return 0.0, separator == ","
    width, rows_of_that_width = Counter(map(len, rows)).most_common(1)[0]
    digits_in_numbers = sum(
        _count_digits(cell) for cells in rows for cell in cells if is_number_or_boolean(cell)
    )
    all_digits = _count_digits("".join(lines)) or 1
    return (1 + rows_of_that_width / len(rows)) * digits_in_numbers / all_digits, width > 1


def _count_digits(text: str) -> int:
    """How many digits the text has, with TRUE and FALSE counting as one each."""
    return len(re.findall(r"(?i)\d|true|false", text))


def _splits_evenly(lines: list[str], separator: str) -> bool:
    """Whether the first line splits into several names, and every other into as many cells."""
    try:
        header, *rows = (row.cells for row in _split_lines(lines, separator))
    except csv.Error:
        return False
    if len(header) <= 1 or any(map(is_number_or_boolean, header)):
        return False
    return all(len(cells) == len(header) for cells in rows)


def _split_lines(lines: list[str], separator: str) -> Iterator[Row]:
    """The rows of these lines. A row whose quoted cell spans lines has the number of the first."""
    if separator == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    number = 1
    for cells in reader:
        yield Row(number, [cell.strip() for cell in cells])
        number = reader.line_num + 1


def _csv_field(value: object) -> object:
    """A value as it is written to CSV: a number or a date in short form, and a text escaped."""
    if isinstance(value, float):
        return repr(float(value) + 0.0).removesuffix(".0")  # Adding 0.0 turns -0.0 into 0.0.
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if not (isinstance(value, str) and _FORMULA_START.match(value)):
        return value
    if as_cell(value) is not None and _SIGNED_NUMBER.fullmatch(value):
        return value  # A number that is copied from the user's table stays as it was typed.
    return f"'{value}"
