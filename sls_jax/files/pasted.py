"""Tables that were pasted under each other: their repeated headers, and rows that came twice."""

from collections import Counter
from collections.abc import Sequence

from ..base import checks
from ..base.labels import folded
from .numbers import looks_numeric
from .table import Table
from .text import Caution, Row

# The headings of a column that numbers the runs.
_RUN_HEADINGS = ("run", "run no", "run no.", "run number", "run #", "run_id", "run order", "id")
# So many rows in succession do not recur by chance, if their responses vary.
_SHORTEST_BLOCK = 5


def first_header(rows: Sequence[Row], header: int) -> int:
    """The place of the earliest row of which the row at `header` is a repeat, or else `header`."""
    for place in range(header - 1):
        is_names = not any(map(looks_numeric, rows[place].cells))
        has_data = any(map(looks_numeric, rows[place + 1].cells))
        if is_names and has_data and _repeats(rows[header], _names(rows[place])):
            return place
    return header


def under_one_header(
    header: Row, body: list[Row], source: str, notes: list[str]
) -> tuple[list[Row], tuple[int, ...]]:
    """The body without any repeats of its header, and the row numbers of all the headers.

    The rows under a repeat are put in the order of the first header, which gains any new column.
    """
    repeats = _repeated_headers(header, body)
    if not repeats:
        return body, (header.number,)
    rows = []
    moved = []
    places: list[int] | None = None
    for row in body:
        if row.number in repeats:
            places = _places_under(header, row, source)
            if places == list(range(len(places))):
                places = None
            else:
                moved.append(row.number)
        else:
            rows.append(row if places is None else _rearranged(row, places, len(header.cells)))
    if moved:
        notes.append(
            f"{source} has the header again with its columns in another order, at "
            f"{checks.listing('row', moved)}. The rows below are matched by those names."
        )
    return rows, (header.number, *sorted(repeats))


def note_repeated_runs(table: Table, compared: Sequence[int]) -> None:
    """Note the rows that repeat an earlier one in its run number and in the `compared` columns."""
    if table.row_names and table.row_heading.casefold() in _RUN_HEADINGS:
        numbers = list(table.row_names)
    elif (column := table.find(*_RUN_HEADINGS)) is not None:
        numbers = table.text(column)
    else:
        return
    if len(set(numbers)) == len(numbers):
        return
    first: dict[tuple[str, ...], int] = {}
    copies: dict[int, int] = {}
    for place, run in enumerate(zip(numbers, *map(table.text, compared), strict=True)):
        if run[0] and first.setdefault(run, place) != place:
            copies[place] = first[run]
    if len(first) > len(set(numbers) - {""}):
        # The numbers start again with each sheet, so that a row here and there agrees by chance.
        copies = {k: own for k, own in copies.items() if own == k - 1 or _is_in_streak(k, copies)}
    if copies:
        _note_copies(table, copies, "the same run number and the same values")


def note_repeated_block(table: Table) -> None:
    """Note a block of rows that comes twice, in a table that does not number its runs."""
    rows = [tuple(row.cells) for row in table.rows]
    first: dict[tuple[tuple[str, ...], ...], int] = {}
    copies: dict[int, int] = {}
    for start in range(len(rows) - _SHORTEST_BLOCK + 1):
        block = tuple(rows[start : start + _SHORTEST_BLOCK])
        earlier = first.setdefault(block, start)
        if earlier != start and len(set(block)) == _SHORTEST_BLOCK:
            copies |= {start + step: earlier + step for step in range(_SHORTEST_BLOCK)}
    if copies:
        _note_copies(table, copies, "the same values in the same order")


def numbers_its_runs(table: Table) -> bool:
    return table.row_heading.casefold() in _RUN_HEADINGS or table.find(*_RUN_HEADINGS) is not None


def _is_in_streak(place: int, copies: dict[int, int]) -> bool:
    """Whether this row is one of three copies in succession."""
    return any({k, k + 1, k + 2} <= copies.keys() for k in range(place - 2, place + 1))


def _note_copies(table: Table, copies: dict[int, int], likeness: str) -> None:
    """`copies` has the place of the original under the place of each copy."""
    numbers = table.row_numbers
    later = checks.listing("row", [numbers[k] for k in copies])
    originals = checks.listing("row", [numbers[k] for k in copies.values()])
    table.notes.append(
        Caution(
            f"{table.source} has {likeness} in {later} as in {originals}. Each row counts as a "
            "run: delete any that was pasted twice."
        )
    )


def _names(row: Row) -> set[str]:
    return {folded(cell) for cell in row.cells if cell}


def _repeats(row: Row, names: set[str]) -> bool:
    """Whether the row has all of a header's names, or two of them and no number."""
    own = _names(row)
    if own == names:
        return True
    is_data = any(looks_numeric(cell) or cell.startswith("sls-jax-") for cell in own - names)
    return not is_data and sum(not looks_numeric(name) for name in own & names) >= 2


def _repeated_headers(header: Row, body: list[Row]) -> set[int]:
    words = [cell for cell in header.cells if cell and not looks_numeric(cell)]
    spellings = {spell(word) for word in words for spell in (str, str.lower, str.upper, str.title)}
    names = _names(header)
    suspects = [row for row in body if not spellings.isdisjoint(row.cells)]
    repeats = [row for row in suspects if _repeats(row, names)]
    # Levels may be spelt like the headings. Then other rows have them in the same columns.
    numbers = {row.number for row in repeats}
    levels = {pair for row in suspects if row.number not in numbers for pair in _placed(row)}
    return {
        row.number
        for row in repeats
        if row.cells == header.cells or not levels.issuperset(_placed(row))
    }


def _placed(row: Row) -> list[tuple[int, str]]:
    return [(column, cell) for column, cell in enumerate(row.cells) if cell]


def _keys(row: Row) -> list[tuple[str, int]]:
    """Each heading, with a count that tells apart those that are alike or empty."""
    seen: Counter[str] = Counter()
    keys = []
    for cell in row.cells:
        keys.append((folded(cell), seen[folded(cell)]))
        seen[folded(cell)] += 1
    return keys


def _places_under(header: Row, repeat: Row, source: str) -> list[int]:
    """The column of `header` for each column of its repeat. New columns are added to `header`."""
    new = _names(repeat) - _names(header)
    lost = _names(header) - _names(repeat)
    if new and lost:
        added = next(cell for cell in repeat.cells if folded(cell) in new)
        lacking = next(cell for cell in header.cells if folded(cell) in lost)
        raise ValueError(
            f'{source}, row {repeat.number} is a second header, which has "{added}" and lacks '
            f'"{lacking}": give both headers the same names.'
        )
    places = {key: place for place, key in enumerate(_keys(header))}
    for key, cell in zip(_keys(repeat), repeat.cells, strict=True):
        if key not in places:
            places[key] = len(header.cells)
            header.cells.append(cell)
    return [places[key] for key in _keys(repeat)]


def _rearranged(row: Row, places: list[int], width: int) -> Row:
    cells = [""] * width
    for place, cell in zip(places, row.cells, strict=False):
        cells[place] = cell
    return Row(row.number, cells + row.cells[len(places) :])
