"""A table that has been read: its names, and its cells as text or as numbers."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from ...base import labels
from . import numbers
from .delimited import Row
from .format_column import FormatTags, read_tags


@dataclass(frozen=True, eq=False)
class Table:
    """Cells stay text until `numbers` is asked for their columns, since some hold remarks."""

    source: str
    width: int
    names: tuple[str, ...] | None = None
    row_names: tuple[str, ...] | None = None
    notes: list[str] = field(default_factory=list)
    rows: Sequence[Row] = ()
    # How many columns of the file lie to the left of column 0.
    offset: int = 0
    separator: str = ","
    decimal: str | None = None
    array: np.ndarray | None = None
    row_heading: str = ""
    # The row of the file that each row of `array` came from, if the file is text.
    array_rows: np.ndarray | None = None
    # The numbers of the header's row and of its repeats.
    header_rows: tuple[int, ...] = ()
    # For a run sheet, the column of each planned factor that was found.
    planned_columns: Mapping[str, int] = field(default_factory=dict)
    # What the file holds beside these cells, such as a title or a workbook's formulas.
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
        """The column with the first of these names that is there, in any case."""
        folded = [name.casefold() for name in self.names or ()]
        return next((folded.index(n.casefold()) for n in names if n.casefold() in folded), None)

    def column_of(self, name: str) -> int:
        """The one column of this name, or else of this name in another case."""
        names = self.names or ()
        found = [k for k, x in enumerate(names) if x == name]
        found = found or [
            k for k, x in enumerate(names) if labels.fold_name(x) == labels.fold_name(name)
        ]
        if len(found) > 1:
            raise ValueError(f'{self.source} has two columns named "{name}": rename one.')
        if not found:
            hint = labels.did_you_mean(name, names) if names else "It has no header."
            raise ValueError(f'{self.source} has no column "{name}". {hint}')
        return found[0]

    def with_spellings(self, wanted: Sequence[str]) -> "Table":
        """With the model's own spelling for each column that differs from it in case alone."""
        names = self.names or ()
        spellings = {labels.fold_name(name): name for name in wanted if name not in names}
        own = (x if x in wanted else spellings.get(labels.fold_name(x), x) for x in names)
        return replace(self, names=tuple(own) or None)

    def tags(self) -> FormatTags | None:
        """What the file says about itself, if it is one of ours."""
        return read_tags(
            (x for row in self.rows for x in row.cells if x[:8] == "sls-jax-"), self.source
        )

    def column_label(self, column: int) -> str:
        """The column as a message calls it."""
        return (
            f'"{self.names[column]}"'
            if self.names and self.names[column]
            else str(self.offset + column + 1)
        )

    def text(self, column: int) -> list[str]:
        if self.array is not None:
            return list(map(repr, self.array[:, column].tolist()))
        return [row.cells[self.offset + column] for row in self.rows]

    def numbers_or_nan(self, column: int) -> np.ndarray:
        """The column's numbers, with NaN for any other cell. They serve checks, and no fit."""
        with suppress(ValueError):
            return self.numbers([column])[:, 0]
        return np.array(list(map(numbers.number_or_nan, self.text(column))))

    def numbers(self, columns: Sequence[int] | None = None) -> np.ndarray:
        chosen = list(range(self.width) if columns is None else columns)
        if not chosen:
            raise ValueError(f"{self.source} has no column of numbers to use.")
        if self.array is not None:
            return self.array if chosen == list(range(self.width)) else self.array[:, chosen]

        def place(k: int) -> str:
            row, column = self.rows[k // len(chosen)], chosen[k % len(chosen)]
            name = f' ("{self.names[column]}")' if self.names else ""
            return f"{self.source}, row {row.number}, column {self.offset + column + 1}{name}"

        by_column = [numbers.booleans_as_digits(self.text(column)) for column in chosen]
        cells = [cell for row in zip(*by_column, strict=True) for cell in row]
        return numbers.parse_numeric_cells(cells, self.separator, self.decimal, place).reshape(
            -1, len(chosen)
        )
