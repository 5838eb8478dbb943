"""Write a file so that a crash or a full disk leaves the old one whole."""

import os
import secrets
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, TypeAlias

PathLike: TypeAlias = str | os.PathLike[str]

_CLOSE_IT = "it is open in another program, such as Excel: close it, or choose another path."
# On Windows, a virus scanner holds a new file for a moment. These are the waits for it, in seconds.
_WAITS = (0.02, 0.1, 0.3)


def check_writable(path: PathLike) -> None:
    """Fail now, and not after the long work, if the file cannot be written."""
    try:
        target = _target(path)
        draft = _draft_beside(target)
        draft.touch(exist_ok=False)
        draft.unlink()
    except OSError as error:
        raise ValueError(f"cannot write {path}: {error.strerror}. Choose another path.") from None
    if _is_locked(target):
        raise ValueError(f"cannot write {path}, since {_CLOSE_IT}")


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """A stream whose content takes the place of `path` once all of it is on the disk."""
    target = _target(path)
    draft = _draft_beside(target)
    try:
        with open(draft, "xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        _replace(draft, target)
    except OSError as error:
        message = f"cannot write {path}: {error.strerror or error}."
        if target.exists():
            message += " The earlier file is unchanged."
            if isinstance(error, PermissionError):
                message += " If it is open in another program, close it."
        raise OSError(message) from error
    finally:
        if draft.exists():
            draft.unlink()


def remove_temporary_files(path: PathLike) -> None:
    """Delete what a killed writer left beside `path`."""
    target = _target(path)
    for draft in target.parent.iterdir():
        if draft.name[: -len("01234567.draft")] == f".{target.name}." and draft.suffix == ".draft":
            draft.unlink(missing_ok=True)


def as_path(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"a path must be text or a Path, not {type(path).__name__}.")
    return Path(path)


def _target(path: PathLike) -> Path:
    target = Path(os.path.realpath(as_path(path)))  # Write through a link, and keep the link.
    if target.exists() and not target.is_file():
        raise ValueError(f"cannot write {path}: it is a folder or a device. Name a file.")
    if target.exists() and not os.access(target, os.W_OK):
        raise ValueError(f"cannot write {path}: it is read-only. Choose another path.")
    return target


def _is_locked(target: Path) -> bool:
    """Whether another program holds the file so that Windows would not let it be replaced.

    Neither test changes the file. The second finds a program that shares writing, and not deleting.
    """
    try:
        with open(target, "r+b"):
            pass
        os.rename(target, target)
    except PermissionError:
        return os.access(target, os.R_OK)  # A file that we may not read fails the first test too.
    except OSError:
        return False
    return False


def _replace(draft: Path, target: Path) -> None:
    for wait in _WAITS:
        try:
            os.replace(draft, target)
            return
        except PermissionError:
            time.sleep(wait)
    os.replace(draft, target)


def _draft_beside(target: Path) -> Path:
    return target.with_name(f".{target.name}.{secrets.token_hex(4)}.draft")
