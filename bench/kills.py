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
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from tests.support.processes import ended, free_address, host_name_is_loopback, start

from .measuring import table


class Sizes(NamedTuple):
    """The command line, how often it is killed, and the numbers of processes that share it."""

    line: str
    kills: int
    process_counts: tuple[int, ...]


# A load limit, so that finished designs keep their masses too.
FULL = Sizes(
    line="solve --loads 1:13 --limit 40 --t 0:0.9:0.1 --accelerate --tol 1e-4 --json",
    kills=int(os.environ.get("KILLS", 100)),
    process_counts=(1, 2),
)
TINY = Sizes(
    line="solve --loads 1:6 --limit 9 --t 0,0.5 --accelerate --tol 1e-4 --json",
    kills=1,
    process_counts=(1, 2),
)
if not host_name_is_loopback():
    TINY = TINY._replace(process_counts=(1,))
    TINY_LEAVES_OUT = "two processes, which would listen beyond loopback on this machine."

# Saving at every turn, so that many kills land in a save.
EAGER = """
from sls_jax.solvers import checkpoint
from sls_jax.solvers.multiplicative import solver
solver._POINTS_PER_CALL["cpu"], checkpoint.Checkpoint.is_due = 2**21, lambda *_: True
"""


def launch(line: str, count: int, folder: str, name: str) -> list[subprocess.Popen[str]]:
    """Start the command in so many processes, with a checkpoint of this name in the folder."""
    line = f"{line} --checkpoint {folder}/{name}"
    address = free_address()
    joining = f" --shard cube --processes {count} --coordinator {address} --process-id"
    lines = [line] if count == 1 else [f"{line}{joining} {k}" for k in range(count)]
    return [start(each, EAGER, SLS_JAX_CACHE=f"{folder}/cache") for each in lines]


def until_saved(path: Path, process: subprocess.Popen[str]) -> None:
    """Wait until the checkpoint is written anew, or the process ends."""

    def stamp() -> int:
        return path.stat().st_mtime_ns if path.exists() else 0

    before = stamp()
    while stamp() == before and process.poll() is None:
        time.sleep(0.01)


def trial(sizes: Sizes, count: int) -> list[Any]:
    """Kill and resume sweeps of `count` processes, and count those that end as they should."""
    draw = random.Random(count)
    statuses = Counter[int]()
    kills = 0
    sweeps = 0
    same = 0
    longest = 0.0
    with tempfile.TemporaryDirectory() as folder:
        processes = launch(sizes.line, count, folder, "whole")
        until_saved(Path(folder, "whole"), processes[0])
        began = time.monotonic()
        expected = json.loads(ended(processes)[0][1])
        work = time.monotonic() - began
        while kills < sizes.kills or Path(folder, f"sweep-{sweeps}").exists():
            processes = launch(sizes.line, count, folder, f"sweep-{sweeps}")
            until_saved(Path(folder, f"sweep-{sweeps}"), processes[0])
            time.sleep(draw.uniform(0, work / 3))
            victim = draw.choice(processes)
            if kills < sizes.kills:
                victim.kill()
            began = time.monotonic()
            ends = ended(processes)
            if victim.returncode == -signal.SIGKILL:
                kills = kills + 1
                longest = max(longest, time.monotonic() - began)
                statuses.update(x.returncode for x in processes if x is not victim)
            else:
                assert ends[0][0] == 0, ends
                sweeps = sweeps + 1
                same = same + (json.loads(ends[0][1]) == expected)
    others = ", ".join(f"{times} x {status}" for status, times in statuses.most_common())
    return [count, kills, sweeps, same, others, longest if count > 1 else ""]


def main(sizes: Sizes) -> None:
    headings = ("processes", "kills", "sweeps", "identical", "the other's status", "within, s")
    with ThreadPoolExecutor() as both:  # Each spends most of its time on one core, importing.
        table(
            "SIGKILL at random moments",
            headings,
            both.map(partial(trial, sizes), sizes.process_counts),
        )
