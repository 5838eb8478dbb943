"""Write an output without destroying anything of the user's."""

import os
import shutil
import sys
from collections.abc import Iterable
from contextlib import suppress
from itertools import count
from pathlib import Path

from ..base import atomic
from . import seals, text
from .tables import parse_table
from .tags import SHEET
from .workbooks import is_workbook, unpacked


def check(path: atomic.PathLike) -> bool:
    """Refuse a path that may not be written, and say whether a file there must be kept."""
    atomic.check_writable(path)
    if not Path(path).exists():
        return False
    try:
        content = text.read_bytes(path)
    except ValueError:  # Too large or unreadable, and so not ours.
        return True
    if seals.is_untouched(content):
        return False
    cause = _why_precious(content)
    if cause:
        raise ValueError(f"{path} {cause}, so it is never replaced: write to another file.")
    return True


def write(path: atomic.PathLike, content: bytes, inputs: Iterable[Path] = ()) -> str | None:
    """Seal the content and write it. If an earlier file had to move aside, a note says where to."""
    if len(content) > text.MAX_BYTES:
        raise ValueError(
            f"{path} would exceed {text.MAX_BYTES >> 20} MiB, and could not be read back: "
            "reduce the support of the designs, or save fewer."
        )
    target = Path(os.path.realpath(path))
    # Looked at again, since a sheet may have been filled in while the work went on.
    keeps = check(path) or any(
        x.exists() and target.exists() and x.samefile(target) for x in inputs
    )
    kept = None
    try:
        with atomic.replacing(path) as stream:
            stream.write(seals.sealed(content))
            stream.flush()
            kept = _keep(target) if keeps else None
    except OSError:
        if kept is not None and target.exists():  # It was not replaced, so it needs no copy.
            with suppress(OSError):
                kept.unlink()
        raise
    if kept is None:
        return None
    shown = kept if Path(path).is_symlink() else Path(path).with_name(kept.name)
    return f"The file that was at {path} is kept as {shown}."


def _why_precious(content: bytes) -> str | None:
    """Whether this is a run sheet that someone has worked on."""
    narrow = unpacked(content) if is_workbook(content) else content.replace(b"\0", b"")  # UTF-16.
    is_sheet = SHEET.encode() in narrow
    try:
        table = parse_table(content, "", None, None) if len(content) < 2**24 or is_sheet else None
    except ValueError:
        table = None
    column = table.find("response") if table else None
    if table and column is not None and any(table.text(column)):
        return "already holds responses"
    # Version 1 has no seal. Such a sheet that looks blank is moved aside, which loses nothing.
    names = table.names if table and table.names else ()
    is_blank = names[-2:] == ("response", "format") and f"{SHEET}/2".encode() not in narrow
    return "is a run sheet that has been edited" if is_sheet and not is_blank else None


def _keep(target: Path) -> Path:
    for number in count(1):
        mark = ".kept" if number == 1 else f".kept-{number}"
        kept = target.with_name(target.stem + mark + target.suffix)
        if not os.path.lexists(kept):
            break
    try:
        _duplicate(target, kept)
    except FileExistsError:  # Another process took the name just now.
        return _keep(target)
    return kept


def _duplicate(target: Path, kept: Path) -> None:
    """Give the file's content a second name, which must be free."""
    # Windows would not let us take back a link to a file that some program has open.
    if sys.platform != "win32":
        with suppress(OSError):  # Not every file system has links.
            os.link(target, kept)
            return
    kept.touch(exist_ok=False)
    try:
        shutil.copy2(target, kept)
    except OSError:
        kept.unlink()
        raise
