"""Atomic writing of files, so that a crash or a full disk leaves the existing file whole.

The content goes to a hidden temporary file in the same folder, `.NAME.XXXXXXXX.draft`, where the
X are random hexadecimal digits. Once all of the content is on the disk, that file is renamed.
"""

import os
import secrets
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, TypeAlias

PathLike: TypeAlias = str | os.PathLike[str]

_LOCKED_FILE_ADVICE = (
    "it is open in another program, such as Excel: close it, or choose another path."
)
# On Windows, a virus scanner holds a new file for a moment. These are the waits between attempts
# to rename the file.
_RETRY_WAIT_SECONDS = (0.02, 0.1, 0.3)


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """Open a stream whose content takes the place of `path` once all of it is on the disk.

    Raises:
        ValueError: If the path names a folder, a device or a read-only file.
        OSError: If writing fails. An existing file is then unchanged.
    """
    target = _checked_target(path)
    temporary = _temporary_path(target)
    try:
        with open(temporary, "xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        _replace_with_retries(temporary, target)
    except OSError as error:
        message = f"cannot write {path}: {error.strerror or error}."
        if target.exists():
            message += " The earlier file is unchanged."
            if isinstance(error, PermissionError):
                message += " If it is open in another program, close it."
        raise OSError(message) from error
    finally:
        if temporary.exists():
            temporary.unlink()


def check_writable(path: PathLike) -> None:
    """Raise a ValueError if the file cannot be written, so as to fail before any long work."""
    try:
        target = _checked_target(path)
        temporary = _temporary_path(target)
        temporary.touch(exist_ok=False)
        temporary.unlink()
    except OSError as error:
        raise ValueError(f"cannot write {path}: {error.strerror}. Choose another path.") from None
    if _is_locked(target):
        raise ValueError(f"cannot write {path}, since {_LOCKED_FILE_ADVICE}")


def remove_temporary_files(path: PathLike) -> None:
    """Delete the temporary files that killed writers have left beside `path`."""
    target = _checked_target(path)
    for neighbour in target.parent.iterdir():
        prefix = neighbour.name[: -len("01234567.draft")]
        if prefix == f".{target.name}." and neighbour.suffix == ".draft":
            neighbour.unlink(missing_ok=True)


def as_path(path: PathLike) -> Path:
    """A user's path as a Path. Anything but text or a path raises a ValueError."""
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"a path must be text or a Path, not {type(path).__name__}.")
    return Path(path)


def _checked_target(path: PathLike) -> Path:
    """The file to replace. A symbolic link is followed, so that the link itself is kept."""
    target = Path(os.path.realpath(as_path(path)))
    if target.exists() and not target.is_file():
        raise ValueError(f"cannot write {path}: it is a folder or a device. Name a file.")
    if target.exists() and not os.access(target, os.W_OK):
        raise ValueError(f"cannot write {path}: it is read-only. Choose another path.")
    return target


def _temporary_path(target: Path) -> Path:
    """A fresh name for a temporary file beside the target."""
    return target.with_name(f".{target.name}.{secrets.token_hex(4)}.draft")


def _is_locked(target: Path) -> bool:
    """Whether another program holds the file so that Windows would not let it be replaced.

    The tests are to open the file for writing, and to rename it to itself. Neither changes the
    file. The second detects a program that lets others write to the file, but not delete it.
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


def _replace_with_retries(temporary: Path, target: Path) -> None:
    """Rename the temporary file to the target, waiting a little if permission is denied."""
    for seconds in _RETRY_WAIT_SECONDS:
        try:
            os.replace(temporary, target)
            return
        except PermissionError:
            time.sleep(seconds)
    os.replace(temporary, target)
