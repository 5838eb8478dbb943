"""The entry point: it lists the commands, and turns every failure into a message and a status."""

import _thread
import gc
import os
import signal
import sys
import threading
from contextlib import suppress
from typing import Annotated

import typer

from ..base.termination import TERMINATED
from .certify import certify
from .endings import INTERRUPTED, Ending
from .fit import fit
from .joining import Company
from .plan import plan
from .runtime import use_compilation_cache
from .solve import solve
from .theory import gradcheck, tables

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


def run(arguments: list[str] | None = None) -> int:
    """Run one command, by default that of the command line, and return its exit status."""
    if arguments is None:
        # Left to find them on Windows, typer would expand the ~, * and % of a model's text.
        arguments = sys.argv[1:]
    company = Company()
    ending = Ending(0)
    try:
        app(arguments, prog_name="sls-jax", obj=company)
    except SystemExit as end:  # typer has shown any error of usage, which is this exit's context.
        usage = getattr(end.__context__, "format_message", str)()
        ending = Ending(int(end.code or 0), usage)
    except KeyboardInterrupt:
        ending = Ending(INTERRUPTED)
    except Exception as error:
        ending = Ending.of(error)
        if not (company.watch and ending.may_be_secondary):
            ending.show()
    if ending.status == INTERRUPTED:
        ending = Ending(TERMINATED) if _terminated.is_set() else Ending(INTERRUPTED, "", True)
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
    status = run()
    if status in (INTERRUPTED, TERMINATED):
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
