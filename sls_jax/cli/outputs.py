"""The files of --out and --plot: checked before the work, and written atomically after it."""

from pathlib import Path
from typing import Any

from .. import plots
from ..base import atomic
from ..files.results import check_destination


def check_outputs(out: Path | None, plot: Path | None, *others: Path | None) -> None:
    """`others` are the files that the command reads or keeps, which no output may replace."""
    if out is not None:
        check_destination(out)
    if plot is not None:
        if plot.suffix.lower() not in (".png", ".svg", ".pdf"):
            raise ValueError(
                f"cannot tell which picture {plot} should be: end it in .png, .svg or .pdf."
            )
        atomic.check_writable(plot)
        plots._figure()
    for path in filter(None, (out, plot)):
        if any(path.resolve() == other.resolve() for other in filter(None, others)):
            raise ValueError(f"{path} is also an input of this command: write to another file.")


def save_figure(path: Path, figure: Any) -> None:
    with atomic.replacing(path) as stream:
        figure.savefig(stream, format=path.suffix[1:].lower())
