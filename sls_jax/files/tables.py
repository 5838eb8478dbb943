"""Find the table in a file: its title, its header, its row names and its numbers."""

import io
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..base import atomic, checks
from . import numbers
from .numbers import looks_like_text, looks_numeric
from .tags import TAG, Tags, read_tags
from .text import Row, as_name, decode, read_bytes, split

# A row with one of these is a header even if its other names are numbers.
_OWN_HEADINGS = {"response", "weight", "format"}
_ROW_NAME_HEADINGS = {
    "",
    "unnamed: 0",
    "...1",
    "id",
    "index",
    "row",
    "run",
    "rownames",
    "row.names",
}
_SUMMARY_ROW = re.compile(r"(?i)(grand )?(totals?|sum|summe|mean|average)\W*")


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

    def find(self, *names: str) -> int | None:
        """The column with the first of these names that is there, in any case."""
        folded = [name.casefold() for name in self.names or ()]
        return next((folded.index(n.casefold()) for n in names if n.casefold() in folded), None)

    def tags(self) -> Tags | None:
        """What the file says about itself, if it is one of ours."""
        return read_tags(
            (x for row in self.rows for x in row.cells if x[:8] == "sls-jax-"), self.source
        )

    def name(self, column: int) -> str:
        """The column as a message calls it."""
        return (
            f'"{self.names[column]}"'
            if self.names and self.names[column]
            else str(self.offset + column + 1)
        )

    def text(self, column: int) -> list[str]:
        return [row.cells[self.offset + column] for row in self.rows]

    def numbers(self, columns: Sequence[int] | None = None) -> np.ndarray:
        chosen = list(range(self.width) if columns is None else columns)
        if not chosen:
            raise ValueError(f"{self.source} has no column of numbers to use.")
        if self.array is not None:
            return self.array[:, chosen]

        def place(k: int) -> str:
            row, column = self.rows[k // len(chosen)], chosen[k % len(chosen)]
            name = f' ("{self.names[column]}")' if self.names else ""
            return f"{self.source}, row {row.number}, column {self.offset + column + 1}{name}"

        cells = [row.cells[self.offset + column] for row in self.rows for column in chosen]
        return numbers.parse(cells, self.separator, self.decimal, place).reshape(-1, len(chosen))


def read_table(
    path: atomic.PathLike, encoding: str | None = None, decimal: str | None = None
) -> Table:
    return parse_table(read_bytes(path), str(path), encoding, decimal)


def parse_table(content: bytes, source: str, encoding: str | None, decimal: str | None) -> Table:
    if content.startswith(b"\x93NUMPY"):
        return _from_npy(content, source)
    notes: list[str] = []
    rows, separator, quoted = split(decode(content, source, encoding, notes), source)
    tagged = next((k for k, row in enumerate(rows[:40]) if any(map(TAG.match, row.cells))), 0)
    if tagged:
        return _tagged_table(rows, tagged, source, separator, decimal, notes)
    above, body = _find_body(rows, source)
    width = _common_width(body, above[-1] if above else None)
    # Below a row that names every column, nothing is a title: it is data, and may be wrong.
    for k, row in enumerate(above[:-1]):
        bare = not any(" " in cell or "#" in cell for cell in row.cells)
        if bare and separator != " " and _used(row) == width > 1 and _is_header(row, []):
            above, body = above[: k + 1], above[k + 1 :] + body
            break
    for row in body:
        if any(row.cells[width:]):
            raise ValueError(
                f"{source}, row {row.number} has a cell in column {_used(row)}, and the table has "
                f"{width} columns: check that row's separators."
            )
        row.cells[:] = row.cells[:width] + [""] * (width - len(row.cells))
    offset = next(k for k in range(width) if any(row.cells[k] for row in body + above[-1:]))
    header = _header(above, body, width, offset, source, separator, decimal)
    first = [row.cells[offset] for row in body]
    labelled = width - offset > 1 and _holds_row_names(header and header[offset], first, quoted)
    if labelled and _SUMMARY_ROW.fullmatch(first[-1]):
        raise ValueError(f'{source}, row {body[-1].number} is a "{first[-1]}" row: delete it.')
    skipped = [str(row.number) for row in (above[:-1] if header else above)]
    if skipped:
        notes.append(f"In {source}, row {', '.join(skipped)} is read as a title.")
    if labelled and (header is None or header[offset].casefold() not in ("", "run")):
        notes.append(f"In {source}, column {offset + 1} is read as row names.{_repeats(first)}")
    offset += labelled
    if header is None:
        _refuse_numbered_header(body[0], offset, source)
    elif "" in header[offset:]:
        raise ValueError(
            f"{source}, row {above[-1].number}, column {header.index('', offset) + 1} is empty: "
            "give every column a name."
        )
    names = header and tuple(map(as_name, header[offset:]))
    row_names = tuple(map(as_name, first)) if labelled else None
    table = Table(
        source, width - offset, names or None, row_names, notes, body, offset, separator, decimal
    )
    return replace(table, row_heading=header[offset - 1]) if header and labelled else table


def _tagged_table(
    rows: list[Row], tagged: int, source: str, separator: str, decimal: str | None, notes: list[str]
) -> Table:
    """A file of ours says which columns matter, so people may add any others, named or not."""
    column = next(k for k, cell in enumerate(rows[tagged].cells) if TAG.match(cell))
    headed = [k for k in range(tagged) if "format" in map(str.casefold, rows[k].cells)]
    first = headed[-1] if headed else tagged - 1
    header, body = rows[first], [row for row in rows[first + 1 :] if row.cells != rows[first].cells]
    column = [*map(str.casefold, header.cells)].index("format") if headed else column
    width = max(map(_used, [header, *body]))
    for row in (header, *body):
        row.cells[:] = row.cells[:width] + [""] * (width - len(row.cells))
        if any(map(TAG.match, row.cells)) and not TAG.match(row.cells[column]):
            raise ValueError(
                f"{source}, row {row.number} does not line up with the header: check that row's "
                "separators. With decimal commas, separate by ';'."
            )
    if first:
        titles = checks.listing("row", [row.number for row in rows[:first]])
        notes.append(f"In {source}, {titles} is read as a title.")
    names = tuple(map(as_name, header.cells))
    return Table(source, width, names, None, notes, body, 0, separator, decimal)


def _repeats(labels: list[str]) -> str:
    levels = list(dict.fromkeys(labels))
    if len(levels) == len(labels) or len(levels) == 1:
        return ""
    return (
        f" Its labels repeat ({', '.join(levels[:4])}{', ...' * (len(levels) > 4)}), but they are "
        "not in the model. To make them a factor, give each label a column of its own that holds "
        "1 in its rows and 0 elsewhere."
    )


def _from_npy(content: bytes, source: str) -> Table:
    try:
        loaded = np.load(io.BytesIO(content), allow_pickle=False)
    except Exception as error:  # NumPy's header parser raises many kinds.
        raise ValueError(f"{source} is damaged, or is not a plain array of numbers.") from error
    array = checks.finite_array(loaded[:, None] if loaded.ndim == 1 else loaded, source, ndim=2)
    return Table(source, array.shape[1], array=array)


def _used(row: Row) -> int:
    return max(k for k, cell in enumerate(row.cells) if cell) + 1


def _is_header(row: Row, following: list[Row]) -> bool:
    filled = [cell for cell in row.cells if cell]
    if _OWN_HEADINGS & {cell.casefold() for cell in filled[1:]}:
        return True
    # pandas numbers both the columns and the rows of a bare array.
    if row.cells[0] == "" and len(following) > 2 and _counts(filled):
        return _counts([below.cells[0] for below in following])
    return any(map(looks_like_text, filled)) and not any(map(looks_numeric, filled))


def _find_body(rows: list[Row], source: str) -> tuple[list[Row], list[Row]]:
    """The rows above the data, and the data. A doubtful row counts as data, so it gets an error."""
    start = 0
    for k, row in enumerate(rows):
        filled = [cell for cell in row.cells if cell]
        if _is_header(row, rows[k + 1 : k + 20]) or re.match(r"#($|[ #]|[a-z]+\b)", filled[0]):
            start = k + 1
        elif (
            not any(map(looks_like_text, filled))
            or 2 * sum(map(looks_numeric, filled)) > len(filled)
            or k + 1 == len(rows)
            or k > 20
        ):
            break
    if start == len(rows):
        raise ValueError(f"{source} has no row of numbers.")
    return rows[:start], rows[start:]


def _common_width(body: list[Row], last_above: Row | None) -> int:
    width = Counter(_used(row) for row in body).most_common(1)[0][0]
    if (
        last_above is not None
        and _used(last_above) > width
        and len(last_above.cells) <= len(body[0].cells)
    ):
        return _used(last_above)  # Its last columns may be named and still blank.
    if last_above is not None and _OWN_HEADINGS & {cell.casefold() for cell in last_above.cells}:
        return max(width, _used(last_above))
    return width


def _header(
    above: list[Row],
    body: list[Row],
    width: int,
    offset: int,
    source: str,
    separator: str,
    decimal: str | None,
) -> list[str] | None:
    """One name for each column of the file, or None if what lies above the data is a title."""
    if not above:
        return None
    row = above[-1]
    cells = row.cells[: _used(row)]
    if cells[0].startswith("#"):
        cells = (
            cells[1:]
            if cells[0] == "#" and len(cells) > width
            else [cells[0].lstrip("# "), *cells[1:]]
        )
        return cells if len(cells) == width else None
    if len(cells) == width:
        return cells
    first = [each.cells[0] for each in body]
    # Words with spaces between them are a title, and bare words are names.
    titled = separator == " " or any(" " in cell for cell in cells)
    if len(cells) == width - 1 and offset == 0:
        # R leaves out the name of its column of row names.
        if all(map(looks_like_text, first)) or first == _counting(1, len(first)):
            return ["", *cells]
        whole = all(map(str.isdigit, first))
        numbered = whole and len(set(first)) == len(first) > 2 and len(cells) > 1
        split_decimals = whole and separator == "," and len(cells) == 1 and not titled
        if numbered or split_decimals:
            raise _misfit(source, row, len(cells), width)
    if len(cells) > 1 and not titled:
        raise _misfit(source, row, len(cells), width)
    return None


def _misfit(source: str, row: Row, count: int, width: int) -> ValueError:
    return ValueError(
        f"{source}, row {row.number} names {count} columns, and the rows below have {width}: name "
        "every column, or delete that row if it is a title. With decimal commas, separate by ';'."
    )


def _holds_row_names(heading: str | list[str] | None, first: list[str], quoted: bool) -> bool:
    if isinstance(heading, str) and heading.casefold() in _ROW_NAME_HEADINGS:
        return True
    if heading is None and quoted:
        return True
    return not any(map(looks_numeric, first)) and any(map(looks_like_text, first))


def _refuse_numbered_header(row: Row, offset: int, source: str) -> None:
    cells = row.cells[offset:]
    if len(cells) > 2 and cells == _counting(0, len(cells)):
        raise ValueError(
            f"{source}, row {row.number} counts 0, 1, 2, ... and may be a header or data: "
            "put a row of names in its place, or above it."
        )


def _counting(first: int, count: int) -> list[str]:
    return [str(k) for k in range(first, first + count)]


def _counts(cells: list[str]) -> bool:
    return cells in (_counting(0, len(cells)), _counting(1, len(cells)))
