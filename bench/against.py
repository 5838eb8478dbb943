"""This checkout beside another commit: `scripts/bench against`, with the commit in AGAINST.

Each tree has a process of its own, and the two take turns, so a noisy machine slows both. The
other commit may be old, so this module and those that it imports use only public names.
"""

import inspect
import io
import json
import os
import re
import shutil
import subprocess
import sys
import tarfile
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import sls_jax as sls

from . import asymmetric
from .measuring import ROOT, seconds, table
from .peers import problem, space_of


class Sizes(NamedTuple):
    """The other tree, and the sizes of the jobs. A problem is named as in `peers.problem`.

    Attributes:
        commit: The other tree. None stands for a copy of this checkout.
        max_rounds: The most times that a job is timed.
        problems: The problems that Newton's method solves for D and for A.
        largest_problem: One that it solves for D alone.
        swept_problem: One that it solves for a twentieth of the long grid of t.
        t_count: The values of t in the long grid. The closed form gets ten times as many.
        small_q: The cube for the paper's update on the long grid.
        medium_q: The cube for the paper's update on ten values of t.
        accelerated_qs: The cubes for the accelerated update on those.
        weighted_q: The cube for the weighted A-criterion, by Newton's method.
        loaded_q: The cube with loads 1 to q, for D by Newton's method.
        step_qs: The cubes whose steps are timed.
        step_points: The points that those steps pass over in all.
        large_q: The cube whose start and finish are timed.
        certify_q: The cube that is scanned.
        plan_q: The objects of the plan, which has three runs for each.
        with_tables: Whether to compute the paper's tables, which have one size.
    """

    commit: str | None
    max_rounds: int
    problems: Sequence[str]
    largest_problem: str
    swept_problem: str
    t_count: int
    small_q: int
    medium_q: int
    accelerated_qs: Sequence[int]
    weighted_q: int
    loaded_q: int
    step_qs: Sequence[int]
    step_points: int
    large_q: int
    certify_q: int
    plan_q: int
    with_tables: bool


FULL = Sizes(
    commit=os.environ.get("AGAINST", "HEAD"),
    max_rounds=40,
    problems=("loads 12", "loads 16", "loads 20", "grid 41", "normal 100000"),
    largest_problem="normal 1000000",
    swept_problem="loads 16",
    t_count=1000,
    small_q=10,
    medium_q=16,
    accelerated_qs=(16, 18, 20, 22, 26),
    weighted_q=24,
    loaded_q=28,
    step_qs=(16, 18, 20, 24),
    step_points=2**30,
    large_q=24,
    certify_q=30,
    plan_q=20,
    with_tables=True,
)
TINY = Sizes(
    commit=None,
    max_rounds=1,
    problems=("loads 4",),
    largest_problem="grid 3",
    swept_problem="loads 4",
    t_count=9,
    small_q=3,
    medium_q=3,
    accelerated_qs=(3,),
    weighted_q=3,
    loaded_q=5,
    step_qs=(3,),
    step_points=2**6,
    large_q=3,
    certify_q=8,
    plan_q=3,
    with_tables=False,
)
TINY_LEAVES_OUT = "the paper's tables, and another commit: the other tree is a copy of this one."

Jobs = dict[str, Callable[[], Any]]


def jobs(sizes: Sizes) -> Jobs:
    """Every job, by its name."""
    random = np.random.default_rng(0)
    scattered = sls.Design(random.integers(0, 2, (300, sizes.certify_q)), random.random(300))
    X = np.tile(sls.theory.d3(7).T, (10, 1))
    y = random.exponential(size=70)
    closed_form_ts = np.linspace(0, 0.9999, 10 * sizes.t_count)
    by_name = {
        **newton_jobs(sizes),
        f"closed form, {len(closed_form_ts):,} t": lambda: sls.sweep(
            sls.binary(1000), closed_form_ts
        ),
        **multiplicative_jobs(sizes),
        f"certify, q = {sizes.certify_q}": lambda: sls.certify(
            sls.binary(sizes.certify_q), scattered, 0.5
        ),
        f"plan, q = {sizes.plan_q}": lambda: sls.plan(
            sls.binary(sizes.plan_q), 3 * sizes.plan_q, 0.5
        ),
        "fit, 70 runs": lambda: [sls.fit(X, y) for _ in range(20)],
    }
    if sizes.with_tables:
        by_name["tables"] = sls.theory.tables
    return by_name


def newton_jobs(sizes: Sizes) -> Jobs:
    """The jobs for Newton's method."""
    given = cache(problem)
    grid = np.linspace(-1, 1, 1001)[:, None]
    ts = np.linspace(0, 0.9, sizes.t_count)
    swept = sizes.swept_problem

    def newton(name: str, criterion: str) -> Any:
        return sls.solve(space_of(given(name)), 0.7, criterion)

    def without_symmetry(name: str, q: int) -> None:
        space, criterion = asymmetric.problem(name, q)
        assert sls.solve(space, 0.5, criterion).converged

    cases = [(name, criterion) for name in sizes.problems for criterion in "DA"]
    cases.append((sizes.largest_problem, "D"))
    return {
        **{f"Newton, {name}, {c}": partial(newton, name, c) for name, c in cases},
        f"Newton, {swept}, {len(ts[::20])} t": lambda: sls.sweep(space_of(given(swept)), ts[::20]),
        f"Newton, weighted A, q = {sizes.weighted_q}": partial(
            without_symmetry, "weighted A", sizes.weighted_q
        ),
        f"Newton, loads 1 to {sizes.loaded_q}, D": partial(
            without_symmetry, "loads 1 to q, D", sizes.loaded_q
        ),
        "Newton, one quadratic": lambda: sls.solve(sls.candidates(grid ** [0, 1, 2]), 0.5),
        f"Newton, {len(ts):,} t": lambda: sls.sweep(sls.candidates(grid ** [1, 2]), ts),
    }


def multiplicative_jobs(sizes: Sizes) -> Jobs:
    """The jobs for the multiplicative method, which are accelerated only where a commit can."""
    ten = np.linspace(0, 0.9, 10)
    many = np.linspace(0, 0.9, sizes.t_count)
    small = sizes.small_q
    large = sizes.large_q
    uneven = cache(lambda q: np.random.default_rng(0).random(2**q - 1) + 0.5)

    def papers(q: int, *arguments: Any, **options: Any) -> Any:
        return sls.sweep(sls.binary(q), *arguments, method="multiplicative", **options)

    def steps(q: int) -> Any:
        """Steps at a threshold, where no task ends early."""
        return papers(q, (q + 1) / (q + 2), "A", max_iter=sizes.step_points >> q, tol=1e-14)

    can_accelerate = "accelerate" in inspect.signature(sls.sweep).parameters
    acceleration = {"accelerate": True} if can_accelerate else {}
    fastest = partial(papers, **acceleration)
    long_grid = f"paper's update, q = {small}, {len(many):,} t"
    ends = f"start and finish, q = {large}"
    return {
        f"paper's update, q = {sizes.medium_q}, 10 t": partial(papers, sizes.medium_q, ten),
        long_grid: partial(papers, small, many),
        **{
            f"paper's update, q = {q}, 10 t, or accelerated": partial(fastest, q, ten)
            for q in sizes.accelerated_qs
        },
        f"{long_grid}, or accelerated": partial(fastest, small, many),
        "the same from an uneven start": lambda: fastest(small, many, start=uneven(small)),
        f"paper's update, {sizes.problems[0]}, 10 t, or accelerated": lambda: sls.sweep(
            space_of(problem(sizes.problems[0])), ten, method="multiplicative", **acceleration
        ),
        **{f"steps of one t, q = {q}": partial(steps, q) for q in sizes.step_qs},
        ends: partial(papers, large, 0.5, max_iter=0),
        f"{ends}, 10 t": partial(papers, large, ten, max_iter=0),
        f"steps of four t, q = {large}": partial(papers, large, ten[::3], max_iter=16),
        f"{ends}, uneven": lambda: papers(large, 0.5, max_iter=0, start=uneven(large)),
    }


def serve(sizes_in_json: str) -> None:
    """Time each job whose name arrives on standard input, with the current folder's sls_jax."""
    assert Path(sls.__file__).parent.samefile("sls_jax"), f"the wrong tree: {sls.__file__}"
    warnings.simplefilter("ignore")
    by_name = jobs(Sizes(*json.loads(sizes_in_json)))
    for line in sys.stdin:
        print(seconds(by_name[line.strip()]), flush=True)


def timings(trees: list[Path], sizes: Sizes) -> Iterator[list[Any]]:
    """The best seconds of each job in the two trees, and their ratio."""
    start = partial(subprocess.Popen, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
    code = "import sys, bench.against; bench.against.serve(sys.argv[1])"
    workers = [start([sys.executable, "-c", code, json.dumps(sizes)], cwd=tree) for tree in trees]

    def time(worker: Any, name: str) -> float:
        print(name, file=worker.stdin, flush=True)
        return float(worker.stdout.readline())

    for name in filter(re.compile(os.environ.get("JOBS", "")).search, jobs(sizes)):
        rounds = [[time(worker, name) for worker in workers]]  # The first is not warm.
        while len(rounds) < sizes.max_rounds and (
            (len(rounds) < 2 and np.max(rounds) < 60) or np.sum(rounds[1:] or rounds) < 4
        ):
            rounds.append([time(worker, name) for worker in workers])
        theirs, ours = np.min(rounds, axis=0).tolist()
        yield [name, theirs, ours, theirs / ours]
    for worker in workers:
        worker.communicate()


def write_tree(commit: str | None, folder: Path) -> None:
    """Put a commit's sls_jax in a folder, beside this checkout's benchmarks."""
    shutil.copytree(ROOT / "bench", folder / "bench")
    if commit is None:
        shutil.copytree(ROOT / "sls_jax", folder / "sls_jax")
        return
    archive = subprocess.check_output(["git", "archive", commit, "sls_jax"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")


def main(sizes: Sizes) -> None:
    other = sizes.commit or "a copy"
    with tempfile.TemporaryDirectory() as folder:
        write_tree(sizes.commit, Path(folder))
        headings = ("job", f"{other}, s", "this checkout, s", "ratio")
        table(f"Against {other}, warm", headings, timings([Path(folder), ROOT], sizes))
