"""Plans of N runs: against pyoptex, against known optima, and at large sizes."""

import json
import math
import os
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import sls_jax as sls

from .measuring import in_fresh_process, table
from .plan_problems import TASKS, Task

ROOT = Path(__file__).parent.parent
from oracles import known_plans


def model_of(task: Task) -> Any:
    factors = {
        f"f{k}": [f"L{j}" for j in range(size)] if task.is_text(k) else np.linspace(-1, 1, size)
        for k, size in enumerate(task.levels)
    }
    terms = (
        ":".join(f"f{k}" for k in term) for term in task.terms[1:] if len({*term}) == len(term)
    )
    squares = [f"I({name}**2)" for name in factors] * (task.kind == "quadratic")
    return sls.model("~ " + " + ".join([*terms, *squares]), factors)


def timed_plan(task: Task, as_matrix: bool = False) -> tuple[Any, float]:
    """Making the space is part of the time."""
    rows, began = task.rows(task.every_run()) if as_matrix else None, time.perf_counter()
    found = sls.plan(
        sls.candidates(rows) if as_matrix else model_of(task), task.runs, 0, task.criterion
    )
    return found, time.perf_counter() - began


def beside_pyoptex() -> Iterator[list[Any]]:
    peer = subprocess.Popen(
        [ROOT / ".venv-pyoptex" / "bin" / "python", "-m", "bench.with_pyoptex"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | {"TQDM_DISABLE": "1"},
        text=True,
    )
    total = np.zeros(2)
    with peer:
        for task in TASKS:
            print(json.dumps(task), file=peer.stdin, flush=True)
            theirs, their_time = json.loads(peer.stdout.readline())
            timed_plan(task)
            found, our_time = timed_plan(task)
            is_text = [task.is_text(k) for k in range(len(task.levels))]
            spread = (found.settings + 1) / 2 * (np.array(task.levels) - 1)
            ours = np.rint(np.where(is_text, found.settings, spread)).astype(int)
            shares = found.efficiency * np.array(
                [1, task.merit(np.array(theirs)) / task.merit(ours)]
            )
            total += our_time, their_time
            yield [task, *(f"{share:.2%}" for share in shares), our_time, their_time]
    yield ["all", "", "", *total]


def known_optima() -> Iterator[list[Any]]:
    arrays = [(n, x) for n in range(4, 26) for x in sorted(known_plans.every_array(n)) if x[1:]]
    for as_matrix in (False, True):
        own = [x for x in arrays if not as_matrix or math.prod(x[1]) <= 2**20]
        found = [sls.plan(known_plans.main_effects(x, as_matrix), n, 0).efficiency for n, x in own]
        name = f"orthogonal arrays of up to 25 runs, as a {'matrix' if as_matrix else 'model'}"
        yield _summary(name, found)
    found = [
        (abs(np.linalg.det(sls.plan(sls.binary(q), q, 0).points)) / largest) ** (2 / q)
        for q, largest in enumerate(known_plans.LARGEST_DETERMINANTS, 1)
    ]
    yield _summary("largest determinants, q up to 21 (OEIS A003432)", found)
    found = []
    for seed in range(500):
        arguments, replicates, best = known_plans.small_problem(seed)
        plan = sls.plan(*arguments, replicates=replicates)
        found.append(float(plan.problem.criterion.efficiency(plan.value, best, len(plan.names))))
    yield _summary("small problems with every plan listed, t up to 0.99", found)


def _summary(name: str, shares: list[float]) -> list[Any]:
    return [name, len(shares), sum(x > 1 - 1e-7 for x in shares), f"{min(shares):.2%}"]


def first_call(task: Task, as_matrix: bool) -> list[Any]:
    found, seconds = timed_plan(task, as_matrix)
    return [
        f"{task}{', as a matrix' * as_matrix}",
        found.describe_efficiency(2).partition(" ")[2],
        seconds,
    ]


def main() -> None:
    headings = ("model, levels, runs, criterion", "ours", "pyoptex", "ours, s", "pyoptex, s")
    table("Plans beside pyoptex", headings, beside_pyoptex())
    table("Plans whose best is known", ("problems", "count", "best found", "least"), known_optima())
    sizes = [
        (Task("quadratic", (3,) * 2, 8, "D"), True),
        (Task("main", (5,) * 8, 400, "D"), False),
        (Task("main", (5,) * 8, 400, "D"), True),
        (Task("main", (5,) * 8, 401, "A"), True),
        (Task("main", (3,) * 20, 60, "D"), False),
        (Task("pairs", (2,) * 20, 256, "D"), False),
        (Task("quadratic", (3,) * 15, 200, "I"), False),
        (Task("quadratic", (3,) * 6, 10_000, "D"), False),
    ]
    rows = (in_fresh_process(first_call, *each) for each in sizes)
    table("Plans of all sizes", ("problem", "efficiency", "first call, s"), rows)
