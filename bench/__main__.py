"""The command `python -m bench [--tiny] [NAME ...]`, which starts each benchmark in a process."""

import argparse
import os
import platform
import subprocess
import sys
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import version
from pathlib import Path

import psutil

from tests.support.compiler import use_quick_compiler

from .measuring import PAGE, ROOT, publish_to, table

NAMES = (
    "kernel",
    "accelerated",
    "no-masses",
    "scan",
    "peers",
    "limits",
    "asymmetric",
    "routes",
    "scenarios",
    "plans",
    "commands",
    "reading",
    "small-samples",
    "estimator",
    "diagnostics",
    "nist",
    "trust",
    "intervals",
    "kills",
)
# At full size these need another commit, a GPU's compiler, or a GPU.
ON_REQUEST = ("against", "gpu-program", "gpu-check")
# A tiny benchmark takes seconds, so one that takes this long has hung.
MAX_TINY_SECONDS = 600


def main() -> None:
    """Start the chosen benchmarks, and exit with an error if any of them fails."""
    every_name = NAMES + ON_REQUEST
    parser = argparse.ArgumentParser(prog="python -m bench")
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(every_name))
    parser.add_argument(
        "--tiny", action="store_true", help="use very small inputs, and leave docs/ alone"
    )
    arguments = parser.parse_args()
    if not set(arguments.names) <= set(every_name):
        sys.exit(f"choose from: {', '.join(every_name)}")
    if not arguments.tiny:
        publish_to(PAGE)
    if not arguments.names:
        describe_machine()
    if arguments.tiny:
        failed = run_tiny(arguments.names or every_name)
    else:
        failed = run_full(arguments.names or NAMES)
    if failed:
        sys.exit(f"failed: {', '.join(failed)}")


def run_full(names: Sequence[str]) -> list[str]:
    """Run benchmarks one at a time, and return the names of those that failed."""
    failed = []
    for name in names:
        print(f"\n## {name}, from {time.strftime('%H:%M')}", flush=True)
        if subprocess.run(_command(name, is_tiny=False), cwd=ROOT).returncode:
            failed.append(name)
    return failed


def run_tiny(names: Sequence[str]) -> list[str]:
    """Run tiny benchmarks two at a time, and return the names of those that failed."""

    def succeeds(name: str) -> bool:
        began = time.perf_counter()
        done = subprocess.run(
            _command(name, is_tiny=True),
            cwd=ROOT,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=MAX_TINY_SECONDS,
        )
        print(f"\n## {name}, tiny, {time.perf_counter() - began:.0f} s\n{done.stdout}", flush=True)
        return done.returncode == 0

    print("\nThese sizes only show that the code works. The figures mean nothing.", flush=True)
    use_quick_compiler()
    with ThreadPoolExecutor(2) as pool:
        successes = list(pool.map(succeeds, names))
    return [name for name, is_fine in zip(names, successes, strict=True) if not is_fine]


def describe_machine() -> None:
    """Print the table of hardware and software."""
    hardware = [_processor(), os.cpu_count(), round(psutil.virtual_memory().total / 2**30)]
    software = [platform.system(), platform.python_version(), version("jax")]
    headings = ("processor", "cores", "GiB", "system", "Python", "jax")
    table("The machine", headings, [hardware + software])


def _command(name: str, is_tiny: bool) -> list[str]:
    """A process for one benchmark, so that none inherits another's memory."""
    code = f"from bench.measuring import run_benchmark; run_benchmark({name!r}, {is_tiny})"
    return [sys.executable, "-c", code]


def _processor() -> str:
    listed = Path("/proc/cpuinfo")
    lines = listed.read_text().splitlines() if listed.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.machine()


if __name__ == "__main__":
    main()
