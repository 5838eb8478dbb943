"""Print tables and JSON on standard output, and notes and progress on standard error."""

import json
import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Table

from ..base import checks

# rich lays out about a thousand rows a second, so a table with more rows or columns than this is
# printed plainly.
_MAX_STYLED_LENGTH = 300
# The headings of the columns of text. All others hold numbers, and are aligned to the right.
_LEFT_ALIGNED_HEADINGS = {"status", "mass", "where", "route", "parameter", "label", "result"}

# The line that follows a result whose certificate is "search".
SEARCH_CAVEAT = (
    "The intervals were searched, which is no proof: these figures, and whether a design is "
    "optimal, rest on the peaks that were found."
)


def print_notes(*messages: str) -> None:
    """Print each message as a note on standard error."""
    for message in messages:
        with suppress(BrokenPipeError):  # There may still be files to write.
            print(f"note: {message}", file=sys.stderr)


@contextmanager
def warnings_as_notes() -> Iterator[None]:
    """Print each distinct warning of the block as a note when the block ends, however it ends."""
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        try:
            yield
        finally:
            print_notes(*dict.fromkeys(str(warning.message) for warning in caught or ()))


def format_cell(value: object) -> str:
    """The text of a value in a table. A float has up to ten significant digits."""
    if isinstance(value, float):
        return f"{value + 0:.10g}"  # Adding 0 turns -0.0 into 0.0.
    return str(value)


def print_json(content: Mapping[str, object]) -> None:
    """Print a record as one line of strict JSON, which has no NaN and no infinity."""
    print(json.dumps(content, allow_nan=False))


def print_table(title: str, headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print a table under its title. A short row is filled with empty cells."""
    full_rows = [list(row) + [""] * (len(headings) - len(row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(headings, *full_rows, strict=True)]
    print(title)
    if max(len(full_rows), len(headings)) > _MAX_STYLED_LENGTH:
        lines = ["  ".join(map(str.ljust, row, widths)) for row in (headings, *full_rows)]
    else:
        lines = _styled_lines(headings, full_rows, widths)
    print("\n".join(line.rstrip() for line in lines), flush=True)


def _styled_lines(headings: Sequence[str], rows: list[list[str]], widths: list[int]) -> list[str]:
    """The lines of a table as rich lays it out, given the most characters in each column."""
    # Wider than the terminal if need be: a wrapped line can be read, and a cut number cannot.
    console = Console(
        markup=False, emoji=False, highlight=False, width=sum(widths) * 2 + 2 * len(widths)
    )
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
    for heading in headings:
        table.add_column(heading, justify="left" if heading in _LEFT_ALIGNED_HEADINGS else "right")
    for row in rows:
        table.add_row(*row)
    with console.capture() as captured:
        console.print(table)
    return captured.get().splitlines()


@contextmanager
def progress_bar(is_wanted: bool = True) -> Iterator[checks.ProgressCallback | None]:
    """Show a progress bar during the block, and yield the callback that moves it.

    If no bar is wanted, or standard error is a pipe or a log, the callback is None.
    """
    if not is_wanted or not sys.stderr.isatty():
        yield None
        return
    columns = (
        BarColumn(20),
        TaskProgressColumn(),
        TimeElapsedColumn(),
        TextColumn("{task.description}", markup=False),
    )
    with Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
    ) as bar:
        task = bar.add_task("starting", total=None)
        yield lambda done, total, detail: bar.update(
            task, completed=done, total=total, description=detail
        )
