"""The entry point: it lists the commands, and turns every failure into a message and a status."""

import _thread
import gc
import os
import sys
import threading
from contextlib import suppress
from typing import Annotated

import typer

from .certify import certify
from .fit import fit
from .plan import plan
from .runtime import use_compilation_cache
from .solve import solve
from .theory import gradcheck, tables

BAD_INPUT, FAULT, INTERRUPTED = 2, 3, 130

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
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Certified optimal designs for second-order least squares.

    Exit status: 0 done, 1 not converged or a check failed, 2 bad input.
    """


def run(arguments: list[str] | None = None) -> int:
    try:
        app(arguments, prog_name="sls-jax")
    except SystemExit as end:
        return int(end.code or 0)
    except KeyboardInterrupt:
        return INTERRUPTED
    except (ValueError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return BAD_INPUT
    except Exception as error:
        if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
            print("error: out of memory. Use a smaller problem, or free some.", file=sys.stderr)
            return BAD_INPUT
        if os.environ.get("SLS_JAX_DEBUG"):
            raise
        print(
            f"error: a fault in sls-jax: {error!r}. SLS_JAX_DEBUG=1 shows where.", file=sys.stderr
        )
        return FAULT
    return 0


def main() -> None:
    gc.set_threshold(200_000)  # Collecting while JAX is imported costs a fifth of that time.
    sys.unraisablehook = _repeat_lost_interrupt
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError):  # A name that the terminal cannot show must not stop a run.
            stream.reconfigure(errors="replace")  # type: ignore[union-attr]
    if {"-h", "--help", "--version"}.isdisjoint(sys.argv):
        use_compilation_cache()
    status = run()
    if status == INTERRUPTED:
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(status)  # A normal exit would wait for a compilation in another thread.
    gc.freeze()  # Nor need the exit look through all that was imported.
    sys.exit(status)


def _repeat_lost_interrupt(event: "sys.UnraisableHookArgs") -> None:
    """Python drops a Ctrl-C that lands inside JAX's garbage-collection hook."""
    if issubclass(event.exc_type, KeyboardInterrupt):
        threading.Timer(0.01, _thread.interrupt_main).start()
    else:
        sys.__unraisablehook__(event)
