import multiprocessing
import os
import platform
import sys
import time
from importlib.metadata import version
from pathlib import Path

import psutil

from .measuring import run, table

NAMES = (
    "kernel",
    "accelerated",
    "scan",
    "peers",
    "limits",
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
ON_REQUEST = ("against", "gpu-program")


def _processor() -> str:
    listed = Path("/proc/cpuinfo")
    lines = listed.read_text().splitlines() if listed.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.machine()


if __name__ == "__main__":
    chosen = sys.argv[1:] or NAMES
    if not set(chosen) <= {*NAMES, *ON_REQUEST}:
        sys.exit(f"choose from: {', '.join(NAMES + ON_REQUEST)}")
    failed = []
    machine = [_processor(), os.cpu_count(), round(psutil.virtual_memory().total / 2**30)]
    software = [platform.system(), platform.python_version(), version("jax")]
    if chosen is NAMES:
        headings = ("processor", "cores", "GiB", "system", "Python", "jax")
        table("The machine", headings, [machine + software])
    for name in chosen:  # Each in a process of its own, so that none inherits another's memory.
        print(f"\n## {name}, from {time.strftime('%H:%M')}", flush=True)
        part = multiprocessing.get_context("spawn").Process(target=run, args=(name,))
        part.start()
        part.join()
        failed += [name] * bool(part.exitcode)
    sys.exit(f"failed: {', '.join(failed)}" if failed else 0)
