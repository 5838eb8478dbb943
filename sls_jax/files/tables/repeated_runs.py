"""Note the runs of a table that seem to have been pasted twice.

Such a run may be a true replicate, so it is kept. A copy is known by its run number and its values
or, in a table that does not number its runs, as part of a block of rows that comes twice.
"""

from collections.abc import Sequence

from ...base import checks
from .delimited import WarningNote
from .table import Table

# The headings of a column that numbers the runs.
_RUN_HEADINGS = ("run", "run no", "run no.", "run number", "run #", "run_id", "run order", "id")
# So many rows in succession do not recur by chance, if their responses vary.
_MIN_BLOCK_ROWS = 5


def has_run_numbers(table: Table) -> bool:
    """Whether a column, or the row names, are headed as the numbers of the runs."""
    return (
        table.row_heading.casefold() in _RUN_HEADINGS
        or table.find_column(*_RUN_HEADINGS) is not None
    )


def note_repeated_runs(table: Table, compared: Sequence[int]) -> None:
    """Note the rows that repeat an earlier one in its run number and in the `compared` columns."""
    run_numbers = _run_numbers(table)
    if len(set(run_numbers)) == len(run_numbers):
        return
    first_index: dict[tuple[str, ...], int] = {}
    originals: dict[int, int] = {}
    for index, run in enumerate(zip(run_numbers, *map(table.text, compared), strict=True)):
        if not run_numbers[index]:
            continue
        original = first_index.setdefault(run, index)
        if original != index:
            originals[index] = original
    if len(first_index) > len(set(run_numbers) - {""}):
        # Some run number belongs to different runs, so the numbers start again with each sheet, and
        # a row here and there agrees by chance. A copy then counts only if it directly follows its
        # original, or is one of three in succession.
        originals = {
            copy: original
            for copy, original in originals.items()
            if original == copy - 1 or _is_among_three_copies(copy, originals)
        }
    if originals:
        _note_copies(table, originals, "the same run number and the same values")


def note_repeated_block(table: Table) -> None:
    """Note a block of rows that comes twice, in a table that does not number its runs."""
    rows = [tuple(row.cells) for row in table.rows]
    first_start: dict[tuple[tuple[str, ...], ...], int] = {}
    originals: dict[int, int] = {}
    for start in range(len(rows) - _MIN_BLOCK_ROWS + 1):
        block = tuple(rows[start : start + _MIN_BLOCK_ROWS])
        original_start = first_start.setdefault(block, start)
        if original_start != start and len(set(block)) == _MIN_BLOCK_ROWS:
            for step in range(_MIN_BLOCK_ROWS):
                originals[start + step] = original_start + step
    if originals:
        _note_copies(table, originals, "the same values in the same order")


def _run_numbers(table: Table) -> list[str]:
    """The cells that number the runs, or an empty list if the table has none."""
    if table.row_names and table.row_heading.casefold() in _RUN_HEADINGS:
        return list(table.row_names)
    column = table.find_column(*_RUN_HEADINGS)
    return [] if column is None else table.text(column)


def _is_among_three_copies(index: int, originals: dict[int, int]) -> bool:
    """Whether a row is one of three copies in succession, which are the keys of `originals`."""
    starts = range(index - 2, index + 1)
    return any({start, start + 1, start + 2} <= originals.keys() for start in starts)


def _note_copies(table: Table, originals: dict[int, int], likeness: str) -> None:
    """Note that some rows are copies of others.

    Args:
        table: The table.
        originals: The index of each original row, under the index of its copy.
        likeness: What a copy has in common with its original, in the words of the note.
    """
    numbers = table.row_numbers
    listed_copies = checks.format_list("row", [numbers[index] for index in originals])
    listed_originals = checks.format_list("row", [numbers[index] for index in originals.values()])
    table.notes.append(
        WarningNote(
            f"{table.source} has {likeness} in {listed_copies} as in {listed_originals}. Each row "
            "counts as a run: delete any that was pasted twice."
        )
    )
