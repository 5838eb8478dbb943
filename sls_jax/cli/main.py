"""The entry point of sls-jax: it lists the commands, prepares the process and executes one.

Every failure becomes a message and an exit status.
"""

import _thread
import gc
import os
import re
import signal
import stat
import sys
import threading
import warnings
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from ..base.termination import SIGTERM_EXIT_CODE
from .commands.certify import certify
from .commands.fit import fit
from .commands.plan import plan
from .commands.solve import solve
from .commands.theory import gradcheck, tables
from .exit_status import INTERRUPTED, SUCCESS, CommandExit
from .multiprocess import ProcessGroup

# The size to which the cache of compiled code is cut as a command starts.
MAX_CACHE_BYTES = 128 * 2**20
# The names that JAX gives to the files of that cache.
_CACHE_ENTRY_NAME = re.compile(r".+-[0-9a-f]{64}-(cache|atime)")
# A file in that cache which has the date of the newest entry that was found to be whole.
_CHECKED_MARKER = "checked"
# The first bytes of what zlib and Zstandard write. JAX takes the second if it is installed.
_ZLIB_START = b"\x78"
_ZSTANDARD_START = b"\x28"

_received_sigterm = threading.Event()

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (solve, plan, fit, certify, gradcheck, tables):
    app.command()(command)


def main() -> None:
    """Prepare this process, execute the command line, and exit with its status."""
    # Collect garbage less often, since collections take a fifth of the time of importing JAX.
    gc.set_threshold(200_000)
    signal.signal(signal.SIGTERM, _interrupt_on_sigterm)
    sys.unraisablehook = _repeat_lost_interrupt
    for stream in (sys.stdout, sys.stderr):
        # A pipe on Windows has a narrow code page. Names outside it must not stop a command, and
        # two levels must not both become "?".
        with suppress(AttributeError):
            stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    if {"-h", "--help", "--version"}.isdisjoint(sys.argv):
        use_compilation_cache()
    status = run_command()
    if status in (INTERRUPTED, SIGTERM_EXIT_CODE):
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(status)  # A normal exit would wait for a compilation in another thread.
    gc.freeze()  # This spares the exit a collection over all that was imported.
    sys.exit(status)


def run_command(arguments: list[str] | None = None) -> int:
    """Execute one command, by default that of the command line, and return its exit status."""
    if arguments is None:
        # Left to find them on Windows, typer would expand the ~, * and % of a model's text.
        arguments = sys.argv[1:]
    process_group = ProcessGroup()
    outcome = CommandExit(SUCCESS)
    try:
        app(arguments, prog_name="sls-jax", obj=process_group)
    except SystemExit as system_exit:
        outcome = CommandExit(int(system_exit.code or SUCCESS), _usage_error(system_exit))
    except KeyboardInterrupt:
        outcome = CommandExit(INTERRUPTED)
    except Exception as error:
        outcome = CommandExit.of_error(error)
        # If another process may be the cause, the monitor prints the error that came first.
        if not (process_group.exit_monitor and outcome.may_be_secondary):
            outcome.print_message()
    if outcome.status == INTERRUPTED:
        if _received_sigterm.is_set():
            outcome = CommandExit(SIGTERM_EXIT_CODE)
        else:
            outcome = CommandExit(INTERRUPTED, may_be_secondary=True)
    process_group.leave(outcome, arguments)
    return outcome.status


def _usage_error(system_exit: SystemExit) -> str:
    """The error of usage that made typer exit, or "" if there was none. Typer has shown it."""
    format_message = getattr(system_exit.__context__, "format_message", None)
    return "" if format_message is None else format_message()


def _show_version(is_asked: bool) -> None:
    """Print the version and exit, if --version was given."""
    if is_asked:
        from importlib.metadata import version

        print(f"sls-jax {version('sls-jax')}")
        raise typer.Exit


# Typer makes the text of `sls-jax --help` from this function's parameter and docstring.
@app.callback()
def _overview(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_show_version, is_eager=True, metavar="", help="Show the version."
        ),
    ] = False,
) -> None:
    """Certified optimal designs for second-order least squares.

    Exit status: 0 done, 1 not converged or a check failed, 2 bad input.
    """


def _interrupt_on_sigterm(*_: object) -> None:
    """End the command as Ctrl-C does, but remember that the status must be that of SIGTERM."""
    _received_sigterm.set()
    raise KeyboardInterrupt


def _repeat_lost_interrupt(event: "sys.UnraisableHookArgs") -> None:
    """Repeat a Ctrl-C that Python dropped because it landed in JAX's garbage-collection hook."""
    if issubclass(event.exc_type, KeyboardInterrupt):
        threading.Timer(0.01, _thread.interrupt_main).start()
    else:
        sys.__unraisablehook__(event)


def use_compilation_cache() -> None:
    """Have JAX keep its compiled code on disk, for later commands to use.

    SLS_JAX_CACHE names the folder, and an empty value turns the cache off. The folder holds code
    that will be executed, so it is used only if it is this user's and nobody else may write to it.
    """
    with suppress(OSError, RuntimeError):
        user_caches = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        location = os.environ.get("SLS_JAX_CACHE", str(user_caches / "sls-jax"))
        if not location:
            return
        folder = Path(location)
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not _is_private(folder):
            return
        _prune_cache(folder)
        _delete_damaged_entries(folder)
        # JAX reads these when it is imported. Setting them in `jax.config` would import it now,
        # and a small problem never needs it.
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
        # An entry that cannot be read costs only a compilation.
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def _is_private(folder: Path) -> bool:
    """Whether this user owns a folder and alone may write to it. On Windows this is assumed."""
    metadata = folder.stat()
    if not hasattr(os, "getuid"):
        return True
    others_may_write = metadata.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return metadata.st_uid == os.getuid() and not others_may_write


def _prune_cache(folder: Path) -> None:
    """Delete the oldest entries beyond `MAX_CACHE_BYTES`, and any that a killed process left empty.

    Files with other names are not ours, and stay.
    """
    entries = [
        (path.stat(), path) for path in folder.iterdir() if _CACHE_ENTRY_NAME.fullmatch(path.name)
    ]
    newest_first = sorted(entries, key=lambda entry: -entry[0].st_mtime)
    total_bytes = 0
    for metadata, path in newest_first:
        total_bytes += metadata.st_size
        if total_bytes > MAX_CACHE_BYTES or metadata.st_size == 0:
            path.unlink(missing_ok=True)


def _delete_damaged_entries(folder: Path) -> None:
    """Delete the entries that a kill or a full disk cut short, since JAX never replaces an entry.

    Only those that have changed since the last check are read.
    """
    marker = folder / _CHECKED_MARKER
    last_checked = marker.stat().st_mtime_ns if marker.exists() else 0
    whole_dates = []
    for path in folder.glob("*-cache"):
        with suppress(OSError):  # Another command may have deleted it.
            date = path.stat().st_mtime_ns
            if date < last_checked or not _CACHE_ENTRY_NAME.fullmatch(path.name):
                continue
            content = path.read_bytes()
            decompress = _decompressor_of(content)
            if decompress is None:
                continue
            try:
                decompress(content)
            except Exception:  # Each library has an error of its own.
                path.unlink()
            else:
                whole_dates.append(date)
    if whole_dates:
        with suppress(OSError):
            marker.touch()
            os.utime(marker, ns=(max(whole_dates), max(whole_dates)))


def _decompressor_of(content: bytes) -> Callable[[bytes], bytes] | None:
    """The function that unpacks an entry of the cache, or None if its format is unknown."""
    # After a crash, a file may have its length but hold only zeros, which zlib refuses too.
    if content.startswith((_ZLIB_START, b"\0")):
        return zlib.decompress
    if content.startswith(_ZSTANDARD_START):
        with suppress(ImportError):
            from compression import zstd  # type: ignore[import-not-found]

            return zstd.decompress
        with suppress(ImportError):
            import zstandard  # type: ignore[import-not-found]

            return zstandard.decompress
    return None
