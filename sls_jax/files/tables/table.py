"""A table that has been read from a file, with its cells as text or as numbers."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from ...base.labels import did_you_mean, fold_name
from ...spaces.interface import Record
from .delimited import Row
from .format_column import TAG_PREFIX, FormatTags, read_tags
from .numbers import booleans_as_digits, number_or_nan, parse_numeric_cells


@dataclass(frozen=True, eq=False)
class Table:
    """The data of a file, with the names of their columns and rows.

    The data are either `rows` of text or an `array` of numbers. Text is converted only when
    `numbers` is asked for its column, since other columns may hold remarks. Columns are counted
    from 0, and the row names are not one of them.

    Attributes:
        source: What messages call the file.
        width: The number of columns.
        names: The heading of each column, or None if the table has no header.
        row_names: The name of each row, or None if the rows have no names.
        notes: Remarks for the user on how the file was read. Whoever uses the table adds to them.
        rows: The rows of data, with all the cells that they have in the file.
        offset: How many columns of the file lie to the left of column 0.
        separator: What separates the cells in the file.
        decimal: The decimal mark that the user gave, or None to infer it from the cells.
        array: The data, in place of `rows`, for a .npy file or a long text file of plain numbers.
        row_heading: The heading of the column of row names.
        array_rows: The line of the file that each row of `array` came from, if the file is text.
        header_rows: The row numbers of the header and of its repeats.
        planned_columns: For a run sheet, the column of each planned factor that was found.
        omitted: What the file holds beside these cells, such as a title or a workbook's formulas.
    """

    source: str
    width: int
    names: tuple[str, ...] | None = None
    row_names: tuple[str, ...] | None = None
    notes: list[str] = field(default_factory=list)
    rows: Sequence[Row] = ()
    offset: int = 0
    separator: str = ","
    decimal: str | None = None
    array: np.ndarray | None = None
    row_heading: str = ""
    array_rows: np.ndarray | None = None
    header_rows: tuple[int, ...] = ()
    planned_columns: Mapping[str, int] = field(default_factory=dict)
    omitted: tuple[str, ...] = ()

    @property
    def row_numbers(self) -> list[int]:
        """The number of each row in the file, as a spreadsheet or an editor shows it."""
        if self.array is None:
            return [row.number for row in self.rows]
        if self.array_rows is None:
            return list(range(1, len(self.array) + 1))
        return list(self.array_rows.tolist())

    def find_column(self, *names: str) -> int | None:
        """The column of the first of these names that the header has, ignoring case, or None."""
        headings = [heading.casefold() for heading in self.names or ()]
        for name in names:
            if name.casefold() in headings:
                return headings.index(name.casefold())
        return None

    def column_of(self, name: str) -> int:
        """The one column of this name, or else of this name in another case.

        Raises:
            ValueError: If there is no such column, or more than one.
        """
        headings = self.names or ()
        matches = [column for column, heading in enumerate(headings) if heading == name]
        if not matches:
            matches = [
                column
                for column, heading in enumerate(headings)
                if fold_name(heading) == fold_name(name)
            ]
        if len(matches) > 1:
            raise ValueError(f'{self.source} has two columns named "{name}": rename one.')
        if not matches:
            hint = did_you_mean(name, headings) if headings else "It has no header."
            raise ValueError(f'{self.source} has no column "{name}". {hint}')
        return matches[0]

    def column_label(self, column: int) -> str:
        """What a message calls the column: its heading in quotes, or its number in the file."""
        if self.names and self.names[column]:
            return f'"{self.names[column]}"'
        return str(self.offset + column + 1)

    def with_spellings(self, wanted: Sequence[str]) -> "Table":
        """The table with each heading respelt as the `wanted` name that it equals but for case."""
        headings = self.names or ()
        spellings = {fold_name(name): name for name in wanted if name not in headings}
        respelt = tuple(
            heading if heading in wanted else spellings.get(fold_name(heading), heading)
            for heading in headings
        )
        return replace(self, names=respelt or None)

    def tags(self) -> FormatTags | None:
        """What a file that sls_jax wrote says about itself, or None for any other file.

        It says this in its tags, which are the cells of its column `format` (see `format_column`).
        """
        cells = (cell for row in self.rows for cell in row.cells if cell.startswith(TAG_PREFIX))
        return read_tags(cells, self.source)

    def metadata(self) -> Record:
        """The short record in the file's tags, such as a run sheet's t and the factors' names.

        It is empty if the tags have none. If several files were joined, it is that of the first.
        """
        tags = self.tags()
        return tags.metadata[0] if tags and tags.metadata else {}

    def text(self, column: int) -> list[str]:
        """The cells of a column, as text."""
        if self.array is not None:
            return list(map(repr, self.array[:, column].tolist()))
        return [row.cells[self.offset + column] for row in self.rows]

    def numbers(self, columns: Sequence[int] | None = None) -> np.ndarray:
        """The matrix of the numbers in these columns, or by default in all of them.

        Raises:
            ValueError: If a cell is not a finite number. The message gives its row and column.
        """
        chosen = list(range(self.width) if columns is None else columns)
        if not chosen:
            raise ValueError(f"{self.source} has no column of numbers to use.")
        if self.array is not None:
            return self.array if chosen == list(range(self.width)) else self.array[:, chosen]

        def locate(index: int) -> str:
            """Where the cell of this index lies in the file, counting row by row."""
            row = self.rows[index // len(chosen)]
            column = chosen[index % len(chosen)]
            name = f' ("{self.names[column]}")' if self.names else ""
            return f"{self.source}, row {row.number}, column {self.offset + column + 1}{name}"

        by_column = [booleans_as_digits(self.text(column)) for column in chosen]
        cells = [cell for row in zip(*by_column, strict=True) for cell in row]
        values = parse_numeric_cells(cells, self.separator, self.decimal, locate)
        return values.reshape(-1, len(chosen))

    def numbers_or_nan(self, column: int) -> np.ndarray:
        """The numbers of a column, with NaN for any other cell.

        The decimal mark may be guessed, so the result may serve a check, but never a fit.
        """
        with suppress(ValueError):
            return self.numbers([column])[:, 0]
        return np.array(list(map(number_or_nan, self.text(column))))
