"""Tables and JSON on standard output; notes and progress on standard error."""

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

# rich lays out about a thousand rows a second, so longer tables are printed plainly.
_MOST_STYLED_ROWS = 300
_TEXT_COLUMNS = {"status", "mass", "where", "route", "parameter", "label", "result"}

# For results whose certificate is "search".
SEARCH_CAVEAT = (
    "The intervals were searched, which is no proof: these figures, and whether a design is "
    "optimal, rest on the peaks that were found."
)


def print_notes(*messages: str) -> None:
    for message in messages:
        with suppress(BrokenPipeError):  # Files may be still to write.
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
    return f"{value + 0:.10g}" if isinstance(value, float) else str(value)


def print_json(content: Mapping[str, object]) -> None:
    print(json.dumps(content, allow_nan=False))


def print_table(title: str, headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    padded = [[*row, *[""] * (len(headings) - len(row))] for row in rows]
    widths = [max(map(len, column)) for column in zip(headings, *padded, strict=True)]
    print(title)
    # Wider than the terminal if need be: a wrapped line can be read, and a cut number cannot.
    console = Console(
        markup=False, emoji=False, highlight=False, width=sum(widths) * 2 + 2 * len(widths)
    )
    if len(padded) > _MOST_STYLED_ROWS or len(headings) > _MOST_STYLED_ROWS:
        lines = ["  ".join(map(str.ljust, row, widths)) for row in (headings, *padded)]
    else:
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
        for heading in headings:
            table.add_column(heading, justify="left" if heading in _TEXT_COLUMNS else "right")
        for row in padded:
            table.add_row(*row)
        with console.capture() as captured:
            console.print(table)
        lines = captured.get().splitlines()
    print("\n".join(line.rstrip() for line in lines), flush=True)


@contextmanager
def progress_bar(wanted: bool = True) -> Iterator[checks.ProgressCallback | None]:
    """A bar on a terminal, and nothing in a pipe or a log."""
    if not wanted or not sys.stderr.isatty():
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
