"""Tables in .xlsx files, through openpyxl. A text is always a text there, and never a formula."""

import datetime
import io
import math
import posixpath
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from decimal import Decimal
from functools import cached_property
from itertools import islice
from typing import TYPE_CHECKING, NamedTuple
from xml.etree import ElementTree

from ...base import checks, labels
from ...base.extras import import_optional
from ...designs.run_log import Cell
from .. import seals
from .delimited import (
    MAX_FILE_BYTES,
    CellGrid,
    Row,
    WarningNote,
    unescape_cell,
    without_invisible_characters,
)

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.cell.cell import Cell as SheetCell

# In place of its value, so that an error names it and no run passes for unmeasured.
_UNCALCULATED = "a formula that was never calculated"
_MOST_ROWS = 1_048_576
_MOST_COLUMNS = 16_384
_TEXT_FORMAT = "@"
# A real worksheet inflates 5 to 20 times. Below the given size, any is read in a few seconds.
_MOST_INFLATION = 50
_HARMLESS_BYTES = 8 * 2**20
# openpyxl fills the gaps in a row, so a cell far to the right costs thousands of empty ones.
_HARMLESS_CELLS = 4_000_000
# Our column `format` shows within this many rows.
_FIRST_ROWS = 40
_FORMULA_TAG = re.compile(rb"<(?:\w+:)?f[ >/]")


class _TooLargeError(Exception):
    """A workbook holds far more than a file of its size would."""


class _Worksheet(NamedTuple):
    """`part` is its place in the archive."""

    name: str
    part: str
    is_hidden: bool


class _Book:
    """A workbook opened for reading: its cells through openpyxl, and its layout from the XML."""

    def __init__(self, content: bytes) -> None:
        self._content = content
        self._archive = zipfile.ZipFile(io.BytesIO(content))
        parts = self._archive.infolist()
        inflated = sum(part.file_size for part in parts)
        excess = sum(max(0, x.file_size - _MOST_INFLATION * x.compress_size) for x in parts)
        if inflated > MAX_FILE_BYTES or excess > _HARMLESS_BYTES:
            raise _TooLargeError
        self._cells_left = _HARMLESS_CELLS + inflated // 4
        self._characters_left = 4 * MAX_FILE_BYTES

    @cached_property
    def worksheets(self) -> list[_Worksheet]:
        """The worksheets in their order, without any chart sheets."""
        links = {link.get("Id"): link for link in self._links("xl/workbook.xml")}
        found = []
        for sheet in self._parsed("xl/workbook.xml").iterfind(".//{*}sheet"):
            link = links[next(x for key, x in sheet.attrib.items() if key.endswith("}id"))]
            if link.attrib["Type"].endswith("/worksheet"):
                part = posixpath.normpath(posixpath.join("/xl", link.attrib["Target"]))[1:]
                is_hidden = sheet.get("state", "visible") != "visible"
                found.append(_Worksheet(sheet.attrib["name"], part, is_hidden))
        return found

    def rows(self, sheet: _Worksheet) -> Iterator[Row]:
        """The rows that are not blank. A formula gives its saved value."""
        books = [self._values, self._formulas] if self.has_formulas(sheet) else [self._values]
        views = [book[sheet.name] for book in books]
        for view in views:
            view.reset_dimensions()  # Some programs record them wrongly.
        for number, both in enumerate(zip(*(x.iter_rows() for x in views), strict=True), 1):
            self._cells_left -= len(both[0])
            if self._cells_left < 0 or number > _MOST_ROWS:
                raise _TooLargeError
            cells = list(map(_read_cell, both[0], both[-1]))
            self._characters_left -= sum(map(len, cells))
            if self._characters_left < 0:
                raise _TooLargeError
            if any(cells):
                yield Row(number, cells)

    def has_formulas(self, sheet: _Worksheet) -> bool:
        return _FORMULA_TAG.search(self._archive.read(sheet.part)) is not None

    def has_comments(self, sheet: _Worksheet) -> bool:
        return any("comment" in link.attrib["Type"].lower() for link in self._links(sheet.part))

    def hidden(self, sheet: _Worksheet) -> tuple[set[int], set[int]]:
        """The numbers of the hidden rows and of the hidden columns, from 1."""
        rows: set[int] = set()
        columns: set[int] = set()
        content = self._archive.read(sheet.part)
        if not re.search(rb"""hidden=["'](1|true)""", content):
            return rows, columns
        number = 0
        for _, element in ElementTree.iterparse(io.BytesIO(content)):
            kind = element.tag.rpartition("}")[2]
            is_hidden = element.get("hidden") in ("1", "true")
            if kind == "row":
                number = int(element.get("r", number + 1))
                if is_hidden:
                    rows.add(number)
                element.clear()
            elif kind == "col" and is_hidden:
                last = min(int(element.attrib["max"]), _MOST_COLUMNS)
                columns.update(range(max(int(element.attrib["min"]), 1), last + 1))
        return rows, columns

    @cached_property
    def _values(self) -> "Workbook":
        return self._loaded(data_only=True)

    @cached_property
    def _formulas(self) -> "Workbook":
        return self._loaded(data_only=False)

    def _loaded(self, data_only: bool) -> "Workbook":
        openpyxl = import_optional("openpyxl", "an .xlsx file")
        stream = io.BytesIO(self._content)
        return openpyxl.load_workbook(stream, read_only=True, data_only=data_only)

    def _parsed(self, part: str) -> ElementTree.Element:
        return ElementTree.fromstring(self._archive.read(part))

    def _links(self, part: str) -> list[ElementTree.Element]:
        folder, name = posixpath.split(part)
        path = f"{folder}/_rels/{name}.rels"
        return list(self._parsed(path)) if path in self._archive.namelist() else []


def is_workbook(content: bytes) -> bool:
    return content.startswith(b"PK\x03\x04") and b"xl/workbook" in content


def peek_into_archive(content: bytes) -> bytes:
    """The start of each of its parts, for a look that needs no library."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            return b"".join(archive.open(name).read(2**22) for name in archive.namelist()[:200])
    except Exception:  # As for reading.
        return b""


def read_workbook(content: bytes, source: str, worksheet: str | None, notes: list[str]) -> CellGrid:
    """The rows of the named worksheet, or else of the visible one that is ours or comes first."""
    import_optional("openpyxl", "an .xlsx file")
    with _reading(source):
        book = _Book(content)
        starts = {sheet: list(islice(book.rows(sheet), _FIRST_ROWS)) for sheet in book.worksheets}
    if worksheet is None:
        chosen = _likely_worksheet(starts, source, notes)
    else:
        chosen = _named_worksheet(list(starts), worksheet, source)
    if not starts[chosen]:
        raise ValueError(f'the worksheet "{chosen.name}" of {source} is empty.')
    with _reading(source):
        rows = list(book.rows(chosen))
        _note_hidden(rows, *book.hidden(chosen), source, notes)
        omitted = []
        if book.has_formulas(chosen):
            omitted.append("formulas (their values are copied)")
        if book.has_comments(chosen):
            omitted.append("comments on cells")
    if others := [f'"{sheet.name}"' for sheet in starts if starts[sheet] and sheet != chosen]:
        omitted.append(checks.format_list("the worksheet", others))
    return CellGrid(rows, "\t", False, tuple(omitted))


def workbook_bytes(rows: Iterable[Sequence[object]]) -> bytes:
    """A workbook of these rows. Its seal goes in the archive's comment, which any saving drops."""
    openpyxl = import_optional("openpyxl", "an .xlsx file")
    book = openpyxl.Workbook()
    sheet = book.active
    sheet.title = "runs"
    sheet.freeze_panes = "A2"
    for number, row in enumerate(rows, 1):
        if number > _MOST_ROWS or len(row) > _MOST_COLUMNS:
            raise ValueError("this table is too large for .xlsx: write it as .csv.")
        for column, value in enumerate(row, 1):
            if isinstance(value, str) and not value:
                continue
            cell = sheet.cell(number, column)
            _write_cell(cell, value)
            if cell.is_date:  # In a column of the usual width, Excel shows a date as ####.
                sheet.column_dimensions[cell.column_letter].width = 20
    stream = io.BytesIO()
    book.save(stream)
    with zipfile.ZipFile(stream, "a") as archive:
        archive.comment = seals.BLANK_SEAL.encode()
    return stream.getvalue()


@contextmanager
def _reading(source: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # Of styles that openpyxl does not know.
            yield
    except _TooLargeError:
        raise ValueError(
            f"{source} is a huge workbook once it is unpacked: copy the table to a new one, or "
            "save it as CSV."
        ) from None
    except Exception as error:  # Damage can surface as nearly any error of zipfile or the parser.
        raise ValueError(f"{source} is a damaged workbook: save it again, or as CSV.") from error


def _named_worksheet(sheets: list[_Worksheet], name: str, source: str) -> _Worksheet:
    for sheet in sheets:
        if labels.fold_name(sheet.name.strip()) == labels.fold_name(name.strip()):
            return sheet
    hint = labels.did_you_mean(name, [sheet.name for sheet in sheets])
    raise ValueError(f'{source} has no worksheet "{name}". {hint}')


def _likely_worksheet(
    starts: dict[_Worksheet, list[Row]], source: str, notes: list[str]
) -> _Worksheet:
    filled = [sheet for sheet, rows in starts.items() if rows]
    if not filled:
        raise ValueError(f"{source} is empty.")
    ours = [sheet for sheet in filled if "sls-jax-" in str(starts[sheet])]
    chosen = min(filled, key=lambda sheet: (sheet.is_hidden, sheet not in ours))
    rivals = [sheet for sheet in (ours if chosen in ours else filled) if sheet != chosen]
    if rivals:
        others = ", ".join(map(_shown_name, rivals[:8]))
        notes.append(
            WarningNote(
                f"{source} has several worksheets, and {_shown_name(chosen)} is read. To read "
                f"another, give --worksheet: {others}."
            )
        )
    elif chosen.is_hidden:
        notes.append(
            WarningNote(f'{source}: the worksheet "{chosen.name}" is hidden, and is read.')
        )
    return chosen


def _shown_name(sheet: _Worksheet) -> str:
    return f'"{sheet.name}" (hidden)' if sheet.is_hidden else f'"{sheet.name}"'


def _note_hidden(
    rows: list[Row], hidden_rows: set[int], hidden_columns: set[int], source: str, notes: list[str]
) -> None:
    """Hidden cells are read, since a filter hides rows too. To hide our `format` is harmless."""
    parts = []
    if numbers := [row.number for row in rows if row.number in hidden_rows]:
        parts.append(checks.format_list("row", numbers))
    width = max(len(row.cells) for row in rows)
    columns = []
    for number in sorted(hidden_columns.intersection(range(1, width + 1))):
        cells = [row.cells[number - 1] for row in rows if any(row.cells[number - 1 : number])]
        if cells and not any(cell.startswith("sls-jax-") for cell in cells):
            columns.append(f'{number} ("{cells[0][:40]}")')
    if columns:
        parts.append(checks.format_list("column", columns))
    if parts:
        notes.append(
            WarningNote(
                f"{source} has hidden cells, which are read like the others: "
                f"{' and '.join(parts)}. Delete them if they should not count."
            )
        )


def _read_cell(saved: "SheetCell", typed: "SheetCell") -> str:
    """The text that the cell would have in a CSV file of ours. `typed` shows any formula."""
    value = saved.value
    if value is None:
        # A formula that gives "" has the type of a text.
        if (saved.data_type, typed.data_type) == ("n", "f"):
            return Cell.of(_UNCALCULATED, str(getattr(typed.value, "text", typed.value)))
        return ""
    if isinstance(value, datetime.datetime):
        text = value.isoformat(" ").removesuffix(" 00:00:00")
    else:
        text = without_invisible_characters(str(value)).strip()
    # In a cell that is formatted as text, as ours are, an apostrophe belongs to the text. In any
    # other it guards a formula's sign, and came from a CSV file of ours.
    if saved.number_format == _TEXT_FORMAT and unescape_cell(text) != text:
        text = f"'{text}"
    return Cell.of(text, value, saved.number_format) if text else ""


def _write_cell(cell: "SheetCell", content: object) -> None:
    value = content.value if isinstance(content, Cell) else content
    number_format = content.number_format if isinstance(content, Cell) else None
    if _has_a_type_in_workbooks(value):
        cell.value = value
        if number_format is not None:
            cell.number_format = number_format
        return
    text = str(value).replace(f":{seals.BLANK_SEAL}", "")
    if import_optional("openpyxl", "an .xlsx file").cell.cell.ILLEGAL_CHARACTERS_RE.search(text):
        raise ValueError(f"{text!r} has a sign that .xlsx cannot hold: use .csv.")
    cell.value = text
    cell.data_type = "s"
    cell.number_format = number_format or _TEXT_FORMAT


def _has_a_type_in_workbooks(value: object) -> bool:
    """Whether a workbook holds this as a number, a truth value or a time, with nothing lost."""
    if isinstance(value, int):
        return abs(value) <= 2**53
    if isinstance(value, float | Decimal):
        return math.isfinite(value)
    if isinstance(value, datetime.datetime | datetime.time):
        return value.tzinfo is None
    return isinstance(value, datetime.date | datetime.timedelta)
