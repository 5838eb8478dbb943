"""Read and write tables in Excel's .xlsx workbooks, through openpyxl.

A workbook is a ZIP archive of XML files, which are called its *parts*. Reading turns one worksheet
into rows of text, as a CSV file would give them. Each text is a `Cell`, which also keeps its typed
value and its number format. A formula gives the value that was saved with it. Since a small archive
can unpack to a huge one, the bytes, cells and characters that are read all have limits.

In a workbook that we write, a text is always stored as text, and never as a formula.
"""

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
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple
from xml.etree import ElementTree

from ...base import checks, labels
from ...base.extras import import_optional
from ...designs.run_log import Cell, as_cell, typed_value_of
from .. import seals
from .delimited import (
    MAX_FILE_BYTES,
    MAX_ROWS_TO_HEADER,
    CellGrid,
    Row,
    WarningNote,
    unescape_cell,
    without_invisible_characters,
)
from .format_column import TAG_PREFIX

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.cell.cell import Cell as SheetCell

# The size of a worksheet in Excel.
_MAX_ROWS = 1_048_576
_MAX_COLUMNS = 16_384
# A real worksheet unpacks to between 5 and 20 times its compressed size.
_MAX_COMPRESSION_RATIO = 50
# The parts may exceed that ratio by this many bytes in all, which are read in a few seconds.
_MAX_EXCESS_BYTES = 8 * 2**20
# openpyxl fills the gaps in a row, so a cell far to the right costs thousands of empty ones. This
# many cells are allowed beyond those that the unpacked size accounts for, at 4 bytes for each.
_MAX_EXCESS_CELLS = 4_000_000
# `peek_into_archive` reads this many parts, and this much of each.
_MAX_PEEKED_PARTS = 200
_MAX_PEEKED_BYTES = 2**22

# The text of a formula without a saved value. An error can then name it, and its run does not pass
# for one that was not measured.
_UNCALCULATED_FORMULA = "a formula that was never calculated"
_TEXT_NUMBER_FORMAT = "@"
# The start of the XML element that holds a formula.
_FORMULA_ELEMENT = re.compile(rb"<(?:\w+:)?f[ >/]")
# In a column of the usual width, Excel shows a date as ####.
_DATE_COLUMN_WIDTH = 20


def is_workbook(content: bytes) -> bool:
    """Whether the content is a ZIP archive that has the main part of a workbook."""
    return content.startswith(b"PK\x03\x04") and b"xl/workbook" in content


def read_workbook(content: bytes, source: str, worksheet: str | None, notes: list[str]) -> CellGrid:
    """Read the cells of one worksheet.

    Args:
        content: The bytes of the workbook.
        source: What messages call the file.
        worksheet: The name of the worksheet. With None, a visible one that we wrote is read, or
            else the first visible one that has cells. A hidden one is the last resort.
        notes: The list that takes any notes on other worksheets and on hidden cells.

    Raises:
        ValueError: If the workbook is damaged or huge, or the worksheet is missing or empty.
    """
    _import_openpyxl()  # If it is missing, that must not be reported as damage.
    with _explaining_errors(source):
        reader = _WorkbookReader(content)
        first_rows = {
            sheet: list(islice(reader.rows(sheet), MAX_ROWS_TO_HEADER))
            for sheet in reader.worksheets
        }
    if worksheet is None:
        chosen = _likely_worksheet(first_rows, source, notes)
    else:
        chosen = _named_worksheet(list(first_rows), worksheet, source)
    if not first_rows[chosen]:
        raise ValueError(f'the worksheet "{chosen.name}" of {source} is empty.')
    omitted = []
    with _explaining_errors(source):
        rows = list(reader.rows(chosen))
        hidden_rows, hidden_columns = reader.hidden_rows_and_columns(chosen)
        _note_hidden_cells(rows, hidden_rows, hidden_columns, source, notes)
        if reader.has_formulas(chosen):
            omitted.append("formulas (their values are copied)")
        if reader.has_comments(chosen):
            omitted.append("comments on cells")
    other_names = [
        f'"{sheet.name}"' for sheet in first_rows if first_rows[sheet] and sheet != chosen
    ]
    if other_names:
        omitted.append(checks.format_list("the worksheet", other_names))
    return CellGrid(rows, separator="\t", first_column_quoted=False, omitted=tuple(omitted))


def workbook_bytes(rows: Iterable[Sequence[object]]) -> bytes:
    """The content of a workbook that has these rows, the first of which is the header.

    The comment of the archive is a blank seal, which is room for a checksum of the file (see
    `seals`). A spreadsheet drops the comment whenever it saves, so the file then counts as edited.

    Raises:
        ValueError: If a worksheet cannot hold so many cells, or one of their characters.
    """
    book = _import_openpyxl().Workbook()
    sheet = book.active
    sheet.title = "runs"
    sheet.freeze_panes = "A2"
    for row_number, row in enumerate(rows, 1):
        if row_number > _MAX_ROWS or len(row) > _MAX_COLUMNS:
            raise ValueError("this table is too large for .xlsx: write it as .csv.")
        for column_number, value in enumerate(row, 1):
            if isinstance(value, str) and not value:
                continue
            cell = sheet.cell(row_number, column_number)
            _write_cell(cell, value)
            if cell.is_date:
                sheet.column_dimensions[cell.column_letter].width = _DATE_COLUMN_WIDTH
    stream = io.BytesIO()
    book.save(stream)
    with zipfile.ZipFile(stream, "a") as archive:
        archive.comment = seals.BLANK_SEAL.encode()
    return stream.getvalue()


def peek_into_archive(content: bytes) -> bytes:
    """The unpacked starts of an archive's parts, joined, or nothing if it is damaged.

    This lets a caller search a workbook for a word without openpyxl.
    """
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            parts = archive.namelist()[:_MAX_PEEKED_PARTS]
            return b"".join(archive.open(part).read(_MAX_PEEKED_BYTES) for part in parts)
    except Exception:  # Damage can surface as nearly any error of zipfile.
        return b""


class _TooLargeError(Exception):
    """A workbook holds far more than a file of its size would."""


class _Worksheet(NamedTuple):
    """One worksheet of a workbook.

    Attributes:
        name: The name on its tab.
        part: The path of its XML file within the archive.
        is_hidden: Whether its tab is hidden.
    """

    name: str
    part: str
    is_hidden: bool


class _WorkbookReader:
    """A workbook opened for reading: its cells through openpyxl, and its layout from the XML.

    It raises `_TooLargeError` as soon as the bytes, cells or characters exceed their limits.
    """

    def __init__(self, content: bytes) -> None:
        self._content = content
        self._archive = zipfile.ZipFile(io.BytesIO(content))
        parts = self._archive.infolist()
        unpacked_bytes = sum(part.file_size for part in parts)
        excess_bytes = sum(
            max(0, part.file_size - _MAX_COMPRESSION_RATIO * part.compress_size) for part in parts
        )
        if unpacked_bytes > MAX_FILE_BYTES or excess_bytes > _MAX_EXCESS_BYTES:
            raise _TooLargeError
        self._cells_left = _MAX_EXCESS_CELLS + unpacked_bytes // 4
        self._characters_left = 4 * MAX_FILE_BYTES

    @cached_property
    def worksheets(self) -> list[_Worksheet]:
        """The worksheets in their order, without any chart sheets."""
        links = {link.get("Id"): link for link in self._links_from("xl/workbook.xml")}
        worksheets = []
        for sheet in self._parse_part("xl/workbook.xml").iterfind(".//{*}sheet"):
            link_id = next(value for key, value in sheet.attrib.items() if key.endswith("}id"))
            link = links[link_id]
            if link.attrib["Type"].endswith("/worksheet"):
                part = posixpath.normpath(posixpath.join("/xl", link.attrib["Target"]))[1:]
                is_hidden = sheet.get("state", "visible") != "visible"
                worksheets.append(_Worksheet(sheet.attrib["name"], part, is_hidden))
        return worksheets

    def rows(self, sheet: _Worksheet) -> Iterator[Row]:
        """The rows of a worksheet that are not blank, with the saved value of each formula."""
        # openpyxl gives either values or formulas, so a worksheet with formulas is read twice.
        books = [self._book_of_values]
        if self.has_formulas(sheet):
            books.append(self._book_of_formulas)
        views = [book[sheet.name] for book in books]
        for view in views:
            view.reset_dimensions()  # Some programs record them wrongly.
        rows_of_views = zip(*(view.iter_rows() for view in views), strict=True)
        for number, versions in enumerate(rows_of_views, 1):
            with_values = versions[0]
            with_formulas = versions[-1]
            self._cells_left -= len(with_values)
            if self._cells_left < 0 or number > _MAX_ROWS:
                raise _TooLargeError
            cells = list(map(_read_cell, with_values, with_formulas))
            self._characters_left -= sum(map(len, cells))
            if self._characters_left < 0:
                raise _TooLargeError
            if any(cells):
                yield Row(number, cells)

    def has_formulas(self, sheet: _Worksheet) -> bool:
        """Whether any cell of a worksheet holds a formula."""
        return _FORMULA_ELEMENT.search(self._archive.read(sheet.part)) is not None

    def has_comments(self, sheet: _Worksheet) -> bool:
        """Whether any cell of a worksheet has a comment attached."""
        links = self._links_from(sheet.part)
        return any("comment" in link.attrib["Type"].lower() for link in links)

    def hidden_rows_and_columns(self, sheet: _Worksheet) -> tuple[set[int], set[int]]:
        """The numbers of a worksheet's hidden rows, and those of its hidden columns, from 1."""
        rows: set[int] = set()
        columns: set[int] = set()
        xml = self._archive.read(sheet.part)
        if not re.search(rb"""hidden=["'](1|true)""", xml):
            return rows, columns
        row_number = 0
        for _, element in ElementTree.iterparse(io.BytesIO(xml)):
            element_name = element.tag.rpartition("}")[2]
            is_hidden = element.get("hidden") in ("1", "true")
            if element_name == "row":
                row_number = int(element.get("r", row_number + 1))
                if is_hidden:
                    rows.add(row_number)
                element.clear()  # This frees the memory of the row's cells.
            elif element_name == "col" and is_hidden:
                first = max(int(element.attrib["min"]), 1)
                last = min(int(element.attrib["max"]), _MAX_COLUMNS)
                columns.update(range(first, last + 1))
        return rows, columns

    @cached_property
    def _book_of_values(self) -> "Workbook":
        return self._load(data_only=True)

    @cached_property
    def _book_of_formulas(self) -> "Workbook":
        return self._load(data_only=False)

    def _load(self, data_only: bool) -> "Workbook":
        stream = io.BytesIO(self._content)
        return _import_openpyxl().load_workbook(stream, read_only=True, data_only=data_only)

    def _parse_part(self, part: str) -> ElementTree.Element:
        return ElementTree.fromstring(self._archive.read(part))

    def _links_from(self, part: str) -> list[ElementTree.Element]:
        """The elements that link a part to others, which the format calls its relationships."""
        folder, name = posixpath.split(part)
        path = f"{folder}/_rels/{name}.rels"
        return list(self._parse_part(path)) if path in self._archive.namelist() else []


def _import_openpyxl() -> ModuleType:
    return import_optional("openpyxl", "an .xlsx file")


@contextmanager
def _explaining_errors(source: str) -> Iterator[None]:
    """Turn any failure to read a workbook into a ValueError that tells the user what to do."""
    try:
        # openpyxl warns of every style that it does not know.
        with warnings.catch_warnings(action="ignore"):
            yield
    except _TooLargeError:
        raise ValueError(
            f"{source} is a huge workbook once it is unpacked: copy the table to a new one, or "
            "save it as CSV."
        ) from None
    except Exception as error:  # Damage can surface as nearly any error of zipfile or the parser.
        raise ValueError(f"{source} is a damaged workbook: save it again, or as CSV.") from error


def _named_worksheet(sheets: list[_Worksheet], name: str, source: str) -> _Worksheet:
    """The worksheet of this name, ignoring case and any spaces around it."""
    for sheet in sheets:
        if labels.fold_name(sheet.name.strip()) == labels.fold_name(name.strip()):
            return sheet
    hint = labels.did_you_mean(name, [sheet.name for sheet in sheets])
    raise ValueError(f'{source} has no worksheet "{name}". {hint}')


def _likely_worksheet(
    first_rows: dict[_Worksheet, list[Row]], source: str, notes: list[str]
) -> _Worksheet:
    """The worksheet to read if the user named none, with a note if another could be meant.

    Of those that have cells, a visible one is preferred, then one that we wrote, then the first.
    """
    filled = [sheet for sheet, rows in first_rows.items() if rows]
    if not filled:
        raise ValueError(f"{source} is empty.")
    tagged = [sheet for sheet in filled if TAG_PREFIX in str(first_rows[sheet])]
    chosen = min(filled, key=lambda sheet: (sheet.is_hidden, sheet not in tagged))
    plausible = tagged if chosen in tagged else filled
    alternatives = [sheet for sheet in plausible if sheet != chosen]
    if alternatives:
        listed = ", ".join(map(_worksheet_label, alternatives[:8]))
        notes.append(
            WarningNote(
                f"{source} has several worksheets, and {_worksheet_label(chosen)} is read. To read "
                f"another, give --worksheet: {listed}."
            )
        )
    elif chosen.is_hidden:
        notes.append(
            WarningNote(f'{source}: the worksheet "{chosen.name}" is hidden, and is read.')
        )
    return chosen


def _worksheet_label(sheet: _Worksheet) -> str:
    """What a message calls a worksheet."""
    return f'"{sheet.name}" (hidden)' if sheet.is_hidden else f'"{sheet.name}"'


def _note_hidden_cells(
    rows: list[Row], hidden_rows: set[int], hidden_columns: set[int], source: str, notes: list[str]
) -> None:
    """Note the hidden rows and columns that have entries.

    They are read like the others, since a filter hides rows too. To hide our column `format` is
    harmless, and gets no note.
    """
    row_numbers = [row.number for row in rows if row.number in hidden_rows]
    width = max(len(row.cells) for row in rows)
    column_labels = []
    for number in sorted(hidden_columns.intersection(range(1, width + 1))):
        cells = (row.cells[number - 1] for row in rows if number <= len(row.cells))
        entries = list(filter(None, cells))
        if entries and not any(entry.startswith(TAG_PREFIX) for entry in entries):
            column_labels.append(f'{number} ("{entries[0][:40]}")')
    listed = []
    if row_numbers:
        listed.append(checks.format_list("row", row_numbers))
    if column_labels:
        listed.append(checks.format_list("column", column_labels))
    if listed:
        notes.append(
            WarningNote(
                f"{source} has hidden cells, which are read like the others: "
                f"{' and '.join(listed)}. Delete them if they should not count."
            )
        )


def _read_cell(with_value: "SheetCell", with_formula: "SheetCell") -> str:
    """The text that a cell would have in a CSV file of ours, as a `Cell` unless it is empty.

    Args:
        with_value: The cell as openpyxl gives it with the saved value of any formula.
        with_formula: The same cell with the formula itself.
    """
    value = with_value.value
    if value is None:
        # A formula that gave "" has the type of a text. One never calculated has that of a number.
        if with_formula.data_type == "f" and with_value.data_type == "n":
            # An array formula is an object, which has its text as an attribute.
            formula = getattr(with_formula.value, "text", with_formula.value)
            return Cell.of(_UNCALCULATED_FORMULA, str(formula))
        return ""
    if isinstance(value, datetime.datetime):
        text = value.isoformat(" ").removesuffix(" 00:00:00")
    else:
        text = without_invisible_characters(str(value)).strip()
    # In a cell that is formatted as text, as ours are, an apostrophe belongs to the text, so it is
    # escaped in turn. In any other it came from a CSV file of ours, and escapes a formula's sign.
    if with_value.number_format == _TEXT_NUMBER_FORMAT and unescape_cell(text) != text:
        text = f"'{text}"
    return Cell.of(text, value, with_value.number_format) if text else ""


def _write_cell(cell: "SheetCell", content: object) -> None:
    """Store a value in a cell: with its own type if a workbook has that, and otherwise as text."""
    value = typed_value_of(content)
    copied_cell = as_cell(content)
    number_format = None if copied_cell is None else copied_cell.number_format
    if _has_a_type_in_workbooks(value):
        cell.value = value
        if number_format is not None:
            cell.number_format = number_format
        return
    # A CSV file has its seal in the column `format`. A workbook has it in the archive's comment.
    text = str(value).replace(f":{seals.BLANK_SEAL}", "")
    if _import_openpyxl().cell.cell.ILLEGAL_CHARACTERS_RE.search(text):
        raise ValueError(f"{text!r} has a sign that .xlsx cannot hold: use .csv.")
    cell.value = text
    cell.data_type = "s"  # openpyxl would take a text that starts with "=" for a formula.
    cell.number_format = number_format or _TEXT_NUMBER_FORMAT


def _has_a_type_in_workbooks(value: object) -> bool:
    """Whether a workbook holds the value as a number, truth value or time, with nothing lost."""
    if isinstance(value, int):
        return abs(value) <= 2**53
    if isinstance(value, float | Decimal):
        return math.isfinite(value)
    if isinstance(value, datetime.datetime | datetime.time):
        return value.tzinfo is None
    return isinstance(value, datetime.date | datetime.timedelta)
