"""This checkout beside another commit: `scripts/bench against`, with the commit in AGAINST.

Each tree has a process of its own, and the two take turns, so a noisy machine slows both.
"""

import inspect
import io
import os
import re
import subprocess
import sys
import tarfile
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

ROOT = Path(__file__).parent.parent


def jobs() -> dict[str, Callable[[], Any]]:
    import sls_jax as sls

    from .peers import problem, space_of

    given, grid = cache(problem), np.linspace(-1, 1, 1001)[:, None]
    ten, thousand = np.linspace(0, 0.9, 10), np.linspace(0, 0.9, 1000)
    papers = partial(sls.sweep, method="multiplicative")
    random = np.random.default_rng(0)
    scattered = sls.Design(random.integers(0, 2, (300, 30)), random.random(300))
    X = np.tile(sls.theory.d3(7).T, (10, 1))
    y = random.exponential(size=70)

    def newton(name: str, criterion: str) -> Any:
        return sls.solve(space_of(given(name)), 0.7, criterion)

    def steps(q: int, count: int) -> Any:
        """At a threshold, where no run ends early."""
        return papers(sls.binary(q), (q + 1) / (q + 2), "A", max_iter=count, tol=1e-14)

    can_accelerate = "accelerate" in inspect.signature(sls.sweep).parameters
    fastest = partial(papers, accelerate=True) if can_accelerate else papers
    uneven = cache(lambda q: np.random.default_rng(0).random(2**q - 1) + 0.5)
    listed = ("loads 12", "loads 16", "loads 20", "grid 41", "normal 100000")
    return {
        **{f"Newton, {name}, {c}": partial(newton, name, c) for name in listed for c in "DA"},
        "Newton, normal 1000000, D": partial(newton, "normal 1000000", "D"),
        "Newton, loads 16, 50 t": lambda: sls.sweep(space_of(given("loads 16")), thousand[::20]),
        "Newton, one quadratic": lambda: sls.solve(sls.candidates(grid ** [0, 1, 2]), 0.5),
        "Newton, 1,000 t": lambda: sls.sweep(sls.candidates(grid ** [1, 2]), thousand),
        "closed form, 10,000 t": lambda: sls.sweep(sls.binary(1000), np.linspace(0, 0.9999, 10**4)),
        "paper's update, q = 16, 10 t": lambda: papers(sls.binary(16), ten),
        "paper's update, q = 10, 1,000 t": lambda: papers(sls.binary(10), thousand),
        "paper's update, q = 20, 10 t, or accelerated": lambda: fastest(sls.binary(20), ten),
        "paper's update, q = 24, 10 t, or accelerated": lambda: fastest(sls.binary(24), ten),
        "paper's update, q = 10, 1,000 t, or accelerated": lambda: fastest(
            sls.binary(10), thousand
        ),
        "the same from an uneven start": lambda: fastest(
            sls.binary(10), thousand, start=uneven(10)
        ),
        **{f"steps of one t, q = {q}": partial(steps, q, 2**30 >> q) for q in (16, 18, 20, 24)},
        "start and finish, q = 24": lambda: papers(sls.binary(24), 0.5, max_iter=0),
        "start and finish, q = 24, 10 t": lambda: papers(sls.binary(24), ten, max_iter=0),
        "steps of four t, q = 24": lambda: papers(sls.binary(24), ten[::3], max_iter=16),
        "start and finish, q = 24, uneven": lambda: papers(
            sls.binary(24), 0.5, max_iter=0, start=uneven(24)
        ),
        "certify, q = 30": lambda: sls.certify(sls.binary(30), scattered, 0.5),
        "plan, q = 20": lambda: sls.plan(sls.binary(20), 60, 0.5),
        "fit, 70 runs": lambda: [sls.fit(X, y) for _ in range(20)],
        "tables": sls.theory.tables,
    }


def serve(tree: str) -> None:
    """Time each job whose name arrives on standard input."""
    sys.path.insert(0, tree)
    from .measuring import seconds

    warnings.simplefilter("ignore")
    table = jobs()
    for line in sys.stdin:
        print(seconds(table[line.strip()]), flush=True)


def timings(trees: list[str]) -> Iterator[list[Any]]:
    start = partial(subprocess.Popen, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
    code = "import sys, bench.against; bench.against.serve(sys.argv[1])"
    workers = [start([sys.executable, "-c", code, tree], cwd=ROOT) for tree in trees]

    def time(worker: Any, name: str) -> float:
        print(name, file=worker.stdin, flush=True)
        return float(worker.stdout.readline())

    for name in filter(re.compile(os.environ.get("JOBS", "")).search, jobs()):
        rounds = [[time(worker, name) for worker in workers]]  # The first is not warm.
        while (len(rounds) < 2 and np.max(rounds) < 60) or (
            np.sum(rounds[1:] or rounds) < 4 and len(rounds) < 40
        ):
            rounds.append([time(worker, name) for worker in workers])
        theirs, ours = np.min(rounds, axis=0).tolist()
        yield [name, theirs, ours, theirs / ours]
    for worker in workers:
        worker.communicate()


def main() -> None:
    from .measuring import table

    commit = os.environ.get("AGAINST", "HEAD")
    archive = subprocess.check_output(["git", "archive", commit, "sls_jax"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        headings = ("job", f"{commit}, s", "this checkout, s", "ratio")
        table(f"Against {commit}, warm", headings, timings([folder, str(ROOT)]))
