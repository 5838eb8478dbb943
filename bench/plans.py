"""Plans of N runs: against pyoptex, against known optima, and at large sizes."""

import json
import math
import os
import subprocess
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

import sls_jax as sls
from oracles import known_plans

from .measuring import ROOT, in_fresh_process, table
from .plan_problems import PROBLEMS, PlanProblem


class Sizes(NamedTuple):
    """The problems of each table.

    Attributes:
        compared: The problems that pyoptex is given too.
        has_pyoptex: If not, the plans that stand beside ours are random ones.
        max_array_runs: The runs of the largest orthogonal array.
        max_q: The order of the last of the largest determinants.
        small_count: The number of small problems.
        max_plans: The most plans that a small problem may have, since all are listed.
        timed: Problems whose first call is timed, each with whether it is given as a matrix.
    """

    compared: list[PlanProblem]
    has_pyoptex: bool
    max_array_runs: int
    max_q: int
    small_count: int
    max_plans: int
    timed: list[tuple[PlanProblem, bool]]


FULL = Sizes(
    compared=PROBLEMS,
    has_pyoptex=True,
    max_array_runs=25,
    max_q=21,
    small_count=500,
    max_plans=200_000,
    timed=[
        (PlanProblem("quadratic", (3,) * 2, 8, "D"), True),
        (PlanProblem("main", (5,) * 8, 400, "D"), False),
        (PlanProblem("main", (5,) * 8, 400, "D"), True),
        (PlanProblem("main", (5,) * 8, 401, "A"), True),
        (PlanProblem("main", (3,) * 20, 60, "D"), False),
        (PlanProblem("pairs", (2,) * 20, 256, "D"), False),
        (PlanProblem("quadratic", (3,) * 15, 200, "I"), False),
        (PlanProblem("quadratic", (3,) * 6, 10_000, "D"), False),
    ],
)
TINY = Sizes(
    compared=[PlanProblem("main", (2, 3), 12, "D"), PlanProblem("quadratic", (3, 3), 9, "I")],
    has_pyoptex=False,
    max_array_runs=6,
    max_q=3,
    small_count=2,
    max_plans=1000,
    timed=[(PlanProblem("pairs", (2, 2), 4, "A"), True)],
)
TINY_LEAVES_OUT = "pyoptex, which needs an environment of its own. Random plans stand in for it."


def model_of(problem: PlanProblem) -> Any:
    """The problem's space, from a formula."""
    factors = {
        f"f{k}": [f"L{j}" for j in range(size)] if problem.is_text(k) else np.linspace(-1, 1, size)
        for k, size in enumerate(problem.levels)
    }
    terms = (
        ":".join(f"f{k}" for k in term) for term in problem.terms[1:] if len({*term}) == len(term)
    )
    squares = [f"I({name}**2)" for name in factors] * (problem.model == "quadratic")
    return sls.model("~ " + " + ".join([*terms, *squares]), factors)


def timed_plan(problem: PlanProblem, as_matrix: bool = False) -> tuple[Any, float]:
    """Our plan, and the seconds that it takes with making the space."""
    rows = problem.rows(problem.every_run()) if as_matrix else None
    began = time.perf_counter()
    found = sls.plan(
        sls.candidates(rows) if as_matrix else model_of(problem), problem.runs, 0, problem.criterion
    )
    return found, time.perf_counter() - began


def pyoptex_plans(problems: list[PlanProblem]) -> Iterator[tuple[Any, float]]:
    """The plan that pyoptex makes for each problem, as places of levels, and its seconds."""
    peer = subprocess.Popen(
        [ROOT / ".venv-pyoptex" / "bin" / "python", "-m", "bench.with_pyoptex"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | {"TQDM_DISABLE": "1"},
        text=True,
    )
    with peer:
        for problem in problems:
            print(json.dumps(problem), file=peer.stdin, flush=True)
            yield json.loads(peer.stdout.readline())


def random_plans(problems: list[PlanProblem]) -> Iterator[tuple[Any, float]]:
    """A stand-in for `pyoptex_plans`: every point in a random order, repeated to fill the runs."""
    for problem in problems:
        points = np.random.default_rng(0).permutation(problem.every_run())
        yield np.resize(points, (problem.runs, len(problem.levels))), 0.0


def beside_pyoptex(sizes: Sizes) -> Iterator[list[Any]]:
    """The efficiency and the seconds of our plan and of pyoptex's, for each problem."""
    peer = pyoptex_plans if sizes.has_pyoptex else random_plans
    total = np.zeros(2)
    for problem, (theirs, their_time) in zip(sizes.compared, peer(sizes.compared), strict=True):
        timed_plan(problem)
        found, our_time = timed_plan(problem)
        is_text = [problem.is_text(k) for k in range(len(problem.levels))]
        spread = (found.settings + 1) / 2 * (np.array(problem.levels) - 1)
        ours = np.rint(np.where(is_text, found.settings, spread)).astype(int)
        ratio = problem.merit(np.array(theirs)) / problem.merit(ours)
        efficiencies = found.efficiency * np.array([1, ratio])
        total += our_time, their_time
        yield [problem, *(f"{each:.2%}" for each in efficiencies), our_time, their_time]
    yield ["all", "", "", *total]


def known_optima(sizes: Sizes) -> Iterator[list[Any]]:
    """How often the best plan is found, in each family of problems whose best is known."""
    run_counts = range(4, sizes.max_array_runs + 1)
    arrays = [(n, x) for n in run_counts for x in sorted(known_plans.every_array(n)) if x[1:]]
    for as_matrix in (False, True):
        own = [x for x in arrays if not as_matrix or math.prod(x[1]) <= 2**20]
        found = [sls.plan(known_plans.main_effects(x, as_matrix), n, 0).efficiency for n, x in own]
        form = "matrix" if as_matrix else "model"
        name = f"orthogonal arrays of up to {sizes.max_array_runs} runs, as a {form}"
        yield _summary(name, found)
    found = [
        (abs(np.linalg.det(sls.plan(sls.binary(q), q, 0).points)) / largest) ** (2 / q)
        for q, largest in enumerate(known_plans.LARGEST_DETERMINANTS[: sizes.max_q], 1)
    ]
    yield _summary(f"largest determinants, q up to {sizes.max_q} (OEIS A003432)", found)
    found = []
    for seed in range(sizes.small_count):
        arguments, replicates, best = known_plans.small_problem(seed, sizes.max_plans)
        plan = sls.plan(*arguments, replicates=replicates)
        found.append(float(plan.problem.criterion.efficiency(plan.value, best, len(plan.names))))
    yield _summary("small problems with every plan listed, t up to 0.99", found)


def _summary(name: str, efficiencies: list[float]) -> list[Any]:
    return [
        name,
        len(efficiencies),
        sum(x > 1 - 1e-7 for x in efficiencies),
        f"{min(efficiencies):.2%}",
    ]


def first_call(problem: PlanProblem, as_matrix: bool) -> list[Any]:
    """The efficiency of a plan, and the seconds of its first call."""
    found, seconds = timed_plan(problem, as_matrix)
    return [
        f"{problem}{', as a matrix' * as_matrix}",
        found.describe_efficiency(2).partition(" ")[2],
        seconds,
    ]


def main(sizes: Sizes) -> None:
    headings = ("model, levels, runs, criterion", "ours", "pyoptex", "ours, s", "pyoptex, s")
    table("Plans beside pyoptex", headings, beside_pyoptex(sizes))
    table(
        "Plans whose best is known",
        ("problems", "count", "best found", "least"),
        known_optima(sizes),
    )
    rows = (in_fresh_process(first_call, *each) for each in sizes.timed)
    table("Plans of all sizes", ("problem", "efficiency", "first call, s"), rows)
