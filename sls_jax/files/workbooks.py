"""Tables in .xlsx files, through openpyxl. A text is always a text there, and never a formula."""

import datetime
import io
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING

from ..base.extras import optional
from . import seals
from .text import MAX_BYTES, Row, Sheet, as_name

if TYPE_CHECKING:
    from openpyxl.worksheet.worksheet import Worksheet

# In place of its value, so that an error names it and no run passes for unmeasured.
_UNCALCULATED = "a formula that was never calculated"
_MOST_ROWS, _MOST_COLUMNS = 1_048_576, 16_384


def is_workbook(content: bytes) -> bool:
    return content.startswith(b"PK\x03\x04") and b"xl/workbook" in content


def unpacked(content: bytes) -> bytes:
    """The start of each of its parts, for a look that needs no library."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            return b"".join(archive.open(name).read(2**22) for name in archive.namelist()[:200])
    except Exception:  # As for reading.
        return b""


def read_workbook(content: bytes, source: str, notes: list[str]) -> Sheet:
    """The worksheet that is one of ours, or else the first that has any cells."""
    openpyxl = optional("openpyxl", "an .xlsx file")
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > 4 * MAX_BYTES:
                raise MemoryError
        with warnings.catch_warnings(action="ignore"):  # Of styles that it does not know.
            books = [openpyxl.load_workbook(io.BytesIO(content), True, data_only=x) for x in (1, 0)]
            pairs = zip(*(book.worksheets for book in books), strict=True)
            sheets = {values.title: list(_rows(values, formulas)) for values, formulas in pairs}
    except Exception as error:  # Damage can surface as nearly any error of zipfile or the parser.
        raise ValueError(f"{source} is a damaged or huge workbook: save it as CSV.") from error
    if not (filled := [name for name, rows in sheets.items() if rows]):
        raise ValueError(f"{source} is empty.")
    name, *others = [x for x in filled if "sls-jax-" in str(sheets[x][:40])] or filled
    if others:
        notes.append(f'{source} has several worksheets, and "{name}" is read.')
    return Sheet(sheets[name], "\t", False)


def workbook_bytes(rows: Iterable[Sequence[object]]) -> bytes:
    """Its seal goes in the archive's comment, which any saving drops."""
    openpyxl = optional("openpyxl", "an .xlsx file")
    book, stream = openpyxl.Workbook(), io.BytesIO()
    sheet = book.active
    sheet.title, sheet.freeze_panes = "runs", "A2"
    for number, row in enumerate(rows, 1):
        if number > _MOST_ROWS or len(row) > _MOST_COLUMNS:
            raise ValueError("this table is too large for .xlsx: write it as .csv.")
        for column, value in enumerate(row, 1):
            if isinstance(value, str) and value:
                text = value.replace(f":{seals.BLANK}", "")
                if openpyxl.cell.cell.ILLEGAL_CHARACTERS_RE.search(text):
                    raise ValueError(f"{text!r} has a sign that .xlsx cannot hold: use .csv.")
                cell = sheet.cell(number, column, text)
                cell.data_type, cell.number_format = "s", "@"
            elif value != "":
                sheet.cell(number, column, value)
    book.save(stream)
    with zipfile.ZipFile(stream, "a") as archive:
        archive.comment = seals.BLANK.encode()
    return stream.getvalue()


def _rows(values: "Worksheet", formulas: "Worksheet") -> Iterator[Row]:
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # Some programs record them wrongly.
    for number, pair in enumerate(zip(values.iter_rows(), formulas.iter_rows(), strict=True), 1):
        # A formula that gives "" has the type of a text.
        cells = [
            _UNCALCULATED
            if (x.value, x.data_type, y.data_type) == (None, "n", "f")
            else _text(x.value)
            for x, y in zip(*pair, strict=True)
        ]
        if any(cells):
            yield Row(number, cells)


def _text(value: object) -> str:
    """As it would stand in a CSV file of ours."""
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    text = "" if value is None else str(value).strip()
    return text if as_name(text) == text else f"'{text}"
