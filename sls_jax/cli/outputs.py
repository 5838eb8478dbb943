"""The files of --out and --plot: checked before the work, and written before any printing."""

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from ..files import saving, seals
from ..files.saving import check_destination
from ..plots.drawing import new_figure
from .printing import print_notes

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class OutputFiles:
    def __init__(
        self, out: Path | None, plot: Path | None, *inputs: Path | None, is_table: bool = False
    ) -> None:
        self.out, self.plot, self._inputs = out, plot, list(filter(None, inputs))
        self._ending = "" if out is None else check_destination(out, is_table)
        if plot is not None:
            if plot.suffix.lower() not in (".png", ".svg", ".pdf"):
                raise ValueError(
                    f"cannot tell which picture {plot} should be: end it in .png, .svg or .pdf."
                )
            saving.check_replaceable(plot)
            new_figure()

    @contextmanager
    def write_before_printing(
        self, content: Callable[[str], bytes] | None, figure: Callable[[], "Figure"] | None = None
    ) -> Iterator[None]:
        """Write, then let the body print: a closed pipe costs no file, nor a full disk a result.

        `content` is told the ending of the file.
        """
        try:
            if self.out is not None and content is not None:
                self._write(self.out, content(self._ending))
            if self.plot is not None and figure is not None:
                picture = io.BytesIO()
                figure().savefig(picture, format=self.plot.suffix[1:].lower())
                self._write(self.plot, seals.with_blank_seal(picture.getvalue()))
        finally:
            yield

    def _write(self, path: Path, content: bytes) -> None:
        print_notes(*filter(None, [saving.write_output(path, content, self._inputs)]))
