"""The entry point: it lists the commands, and turns every failure into a message and a status."""

import _thread
import gc
import os
import re
import signal
import stat
import sys
import threading
import warnings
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
from .exit_status import INTERRUPTED, CommandExit
from .multiprocess import ProcessGroup

_terminated = threading.Event()

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (solve, plan, fit, certify, gradcheck, tables):
    app.command()(command)


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"sls-jax {version('sls-jax')}")
        raise typer.Exit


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


def run_command(arguments: list[str] | None = None) -> int:
    """Run one command, by default that of the command line, and return its exit status."""
    if arguments is None:
        # Left to find them on Windows, typer would expand the ~, * and % of a model's text.
        arguments = sys.argv[1:]
    company = ProcessGroup()
    ending = CommandExit(0)
    try:
        app(arguments, prog_name="sls-jax", obj=company)
    except SystemExit as end:  # typer has shown any error of usage, which is this exit's context.
        usage = getattr(end.__context__, "format_message", str)()
        ending = CommandExit(int(end.code or 0), usage)
    except KeyboardInterrupt:
        ending = CommandExit(INTERRUPTED)
    except Exception as error:
        ending = CommandExit.of_error(error)
        if not (company.exit_monitor and ending.may_be_secondary):
            ending.print_message()
    if ending.status == INTERRUPTED:
        ending = (
            CommandExit(SIGTERM_EXIT_CODE)
            if _terminated.is_set()
            else CommandExit(INTERRUPTED, "", True)
        )
    company.leave(ending, arguments)
    return ending.status


def main() -> None:
    gc.set_threshold(200_000)  # Collecting while JAX is imported costs a fifth of that time.
    signal.signal(signal.SIGTERM, _terminate)
    sys.unraisablehook = _repeat_lost_interrupt
    for stream in (sys.stdout, sys.stderr):
        # A pipe on Windows has a narrow code page. Names outside it must not stop a run, and two
        # levels must not both become "?".
        with suppress(AttributeError):
            stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    if {"-h", "--help", "--version"}.isdisjoint(sys.argv):
        use_compilation_cache()
    status = run_command()
    if status in (INTERRUPTED, SIGTERM_EXIT_CODE):
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(status)  # A normal exit would wait for a compilation in another thread.
    gc.freeze()  # Nor need the exit look through all that was imported.
    sys.exit(status)


def _terminate(*_: object) -> None:
    """SIGTERM ends a command as Ctrl-C does, but for the status."""
    _terminated.set()
    raise KeyboardInterrupt


def _repeat_lost_interrupt(event: "sys.UnraisableHookArgs") -> None:
    """Python drops a Ctrl-C that lands inside JAX's garbage-collection hook."""
    if issubclass(event.exc_type, KeyboardInterrupt):
        threading.Timer(0.01, _thread.interrupt_main).start()
    else:
        sys.__unraisablehook__(event)


CACHE_BYTES = 128 * 2**20
_ENTRY = re.compile(r".+-[0-9a-f]{64}-(cache|atime)")


def use_compilation_cache() -> None:
    """Keep compiled code between runs. It is code that will run, so only its owner may write it."""
    with suppress(OSError, RuntimeError):
        base = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        chosen = os.environ.get("SLS_JAX_CACHE", str(base / "sls-jax"))
        if not chosen:
            return
        folder = Path(chosen)
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
        if hasattr(os, "getuid") and (
            status.st_uid != os.getuid() or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
        ):
            return
        _prune(folder)
        # JAX reads these when it is imported, which a small problem never asks for.
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
        # A damaged entry costs only a compilation.
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def _prune(folder: Path) -> None:
    """Drop the oldest entries, and any that a kill left empty. Other files are not ours."""
    entries = [(path.stat(), path) for path in folder.iterdir() if _ENTRY.fullmatch(path.name)]
    total = 0
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        total += status.st_size
        if total > CACHE_BYTES or not status.st_size:
            path.unlink(missing_ok=True)
