"""Kill a sweep at random moments, resume it, and compare its end with an uninterrupted one's."""

import json
import os
import random
import signal
import subprocess
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from tests.support.processes import ended, free_address, start

from .measuring import table

KILLS = int(os.environ.get("KILLS", 100))
# A load limit, so that finished designs keep their masses too.
LINE = "solve --loads 1:13 --limit 40 --t 0:0.9:0.1 --accelerate --tol 1e-4 --json"
# Saving at every turn, so that many kills land in a save.
EAGER = """
from sls_jax.solvers import checkpoint
from sls_jax.solvers.multiplicative import solver
solver._POINTS_PER_CALL["cpu"], checkpoint.Checkpoint.is_due = 2**21, lambda *_: True
"""


def launched(count: int, folder: str, name: str) -> list[subprocess.Popen[str]]:
    line, address = f"{LINE} --checkpoint {folder}/{name}", free_address()
    joining = f" --shard cube --processes {count} --coordinator {address} --process-id"
    lines = [line] if count == 1 else [f"{line}{joining} {k}" for k in range(count)]
    return [start(each, EAGER, SLS_JAX_CACHE=f"{folder}/cache") for each in lines]


def until_saved(path: Path, process: subprocess.Popen[str]) -> None:
    def stamp() -> int:
        return path.stat().st_mtime_ns if path.exists() else 0

    before = stamp()
    while stamp() == before and process.poll() is None:
        time.sleep(0.01)


def trial(count: int) -> list[Any]:
    draw, statuses = random.Random(count), Counter[int]()
    kills = sweeps = same = 0
    longest = 0.0
    with tempfile.TemporaryDirectory() as folder:
        processes = launched(count, folder, "whole")
        until_saved(Path(folder, "whole"), processes[0])
        began, expected = time.monotonic(), json.loads(ended(processes)[0][1])
        work = time.monotonic() - began
        while kills < KILLS or Path(folder, f"sweep-{sweeps}").exists():
            processes = launched(count, folder, f"sweep-{sweeps}")
            until_saved(Path(folder, f"sweep-{sweeps}"), processes[0])
            time.sleep(draw.uniform(0, work / 3))
            victim = draw.choice(processes)
            if kills < KILLS:
                victim.kill()
            began, ends = time.monotonic(), ended(processes)
            if victim.returncode == -signal.SIGKILL:
                kills, longest = kills + 1, max(longest, time.monotonic() - began)
                statuses.update(x.returncode for x in processes if x is not victim)
            else:
                assert ends[0][0] == 0, ends
                sweeps, same = sweeps + 1, same + (json.loads(ends[0][1]) == expected)
    others = ", ".join(f"{times} x {status}" for status, times in statuses.most_common())
    return [count, kills, sweeps, same, others, longest if count > 1 else ""]


def main() -> None:
    headings = ("processes", "kills", "sweeps", "identical", "the other's status", "within, s")
    with ThreadPoolExecutor() as both:  # Each spends most of its time on one core, importing.
        table("SIGKILL at random moments", headings, both.map(trial, (1, 2)))
