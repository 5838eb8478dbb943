"""The files of --out and --plot, which are checked before the work and written before printing."""

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from ..files import saving, seals
from ..plots.drawing import new_figure
from .printing import print_notes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PICTURE_SUFFIXES = (".png", ".svg", ".pdf")


class OutputFiles:
    """The files that a command is to write. A path that cannot be written is refused at once.

    Args:
        out: The file for the result, if there is one.
        plot: The file for the picture, if there is one.
        *inputs: The files that the command reads. If one is also an output, it is moved aside
            and not overwritten.
        is_table: Whether the result is a run sheet or a fit, which may also be saved as .xlsx.
    """

    def __init__(
        self, out: Path | None, plot: Path | None, *inputs: Path, is_table: bool = False
    ) -> None:
        self.out = out
        self.plot = plot
        self._inputs = inputs
        self._out_suffix = "" if out is None else saving.check_destination(out, is_table)
        if plot is not None:
            if plot.suffix.lower() not in _PICTURE_SUFFIXES:
                raise ValueError(
                    f"cannot tell which picture {plot} should be: end it in .png, .svg or .pdf."
                )
            saving.check_replaceable(plot)
            new_figure()  # Without matplotlib, this fails now and not after the work.

    @contextmanager
    def write_before_printing(
        self, content: Callable[[str], bytes] | None, figure: Callable[[], "Figure"] | None = None
    ) -> Iterator[None]:
        """Write the files, and then let the block print, even if the writing failed.

        So the files are written even if standard output is a closed pipe, and the result is printed
        even if the disk is full. An error in writing is raised after the block.

        Args:
            content: Makes the bytes of --out, given the file's suffix. None writes no result.
            figure: Draws the picture of --plot. None writes no picture.
        """
        try:
            if self.out is not None and content is not None:
                self._write(self.out, content(self._out_suffix))
            if self.plot is not None and figure is not None:
                picture = io.BytesIO()
                figure().savefig(picture, format=self.plot.suffix[1:].lower())
                # A seal is the checksum by which sls-jax knows its own unchanged files. This
                # makes room for one, and the writing fills it in.
                self._write(self.plot, seals.with_blank_seal(picture.getvalue()))
        finally:
            yield

    def _write(self, path: Path, content: bytes) -> None:
        """Write one file, with a note if an earlier one had to move aside."""
        note = saving.write_output(path, content, self._inputs)
        if note:
            print_notes(note)
