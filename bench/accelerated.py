"""`accelerate=True` beside the paper's update: passes on hard problems, and the main job."""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

import sls_jax as sls

from .kernel import uneven_start
from .measuring import best_of, table


class Sizes(NamedTuple):
    """Which of `problems` to solve, and the (q, values of t) of the main jobs."""

    problems: slice
    max_iter: int
    main_jobs: tuple[tuple[int, int], ...]


FULL = Sizes(
    problems=slice(None),
    max_iter=100_000,
    main_jobs=((10, 1000), (16, 10), (20, 10), (24, 10)),
)
TINY = Sizes(problems=slice(1), max_iter=100, main_jobs=((4, 2),))


def loaded(q: int) -> Any:
    """Objects with loads 1 to q, under a limit of 40% of their total."""
    return sls.binary(q, (np.arange(1, q + 1), 0.2 * q * (q + 1)))


def problems() -> dict[str, tuple[Any, float, Any]]:
    """The space, the t and the start of each problem, by its name."""
    grid = np.linspace(-1, 1, 101)[:, None]
    normal = np.random.default_rng(0).normal(1, 1, (500, 5))
    return {
        "q = 2": (sls.binary(2), 0.5, None),
        "q = 15": (sls.binary(15), 0.5, None),
        "q = 8, t = 0.97": (sls.binary(8), 0.97, None),
        "q = 8 at t1": (sls.binary(8), 0.9, None),
        "q = 9 at t0": (sls.binary(9), 0.9, None),
        "q = 15, random start": (sls.binary(15), 0.8, uneven_start(15)),
        "q = 8, t = 0.97, random start": (sls.binary(8), 0.97, uneven_start(8)),
        "q = 8, start over 14 orders": (sls.binary(8), 0.3, uneven_start(8) ** 30),
        "loads 8": (loaded(8), 0.5, None),
        "loads 12": (loaded(12), 0.7, None),
        "ternary 5, random start": (sls.ternary(5), 0.5, uneven_start(8)[:242]),
        "1,000 classes": (sls.weight_classes(1000), 0.5, None),
        "cubic on 101 points": (sls.candidates(grid ** np.arange(4)), 0.0, None),
        "(x, x^2) on 11 points": (sls.candidates(grid[::10] ** [1, 2]), 0.9, None),
        "normal 500 x 5": (sls.candidates(normal), 0.5, None),
        "3 points, 3 parameters": (sls.candidates(grid[::50] ** np.arange(3)), 0.0, [1, 2, 9]),
    }


def passes(sizes: Sizes) -> Iterator[list[Any]]:
    """For each problem, the passes that each update needs for D and for A."""
    for name, (space, t, start) in list(problems().items())[sizes.problems]:
        options = {"method": "multiplicative", "start": start, "max_iter": sizes.max_iter}
        found = [
            sls.solve(space, t, c, accelerate=x, **options) for c in "DA" for x in (False, True)
        ]
        yield [name, *(f"{x.iterations:,}{'' if x.converged else '+'}" for x in found)]


def main_job(q: int, count: int) -> list[Any]:
    """The warm times of both updates for `count` values of t."""

    def sweep(accelerate: bool, ts: np.ndarray) -> None:
        found = sls.sweep(sls.binary(q), ts, method="multiplicative", accelerate=accelerate)
        assert all(each.converged for each in found)

    ts = np.linspace(0, 0.9, count)
    sweep(True, ts)
    fast = best_of(5, lambda: sweep(True, ts))
    some = ts[2::5] if q > 20 else ts
    plain = best_of(1 if q > 20 else 2, lambda: sweep(False, some)) * len(ts) / len(some)
    return [q, count, plain, fast, plain / fast]


def main(sizes: Sizes) -> None:
    warnings.simplefilter("ignore", sls.ConvergenceWarning)
    headings = ("problem", "D, paper", "D, accelerated", "A, paper", "A, accelerated")
    table("Passes", headings, passes(sizes))
    headings = ("q", "values of t", "paper, s", "accelerated, s", "ratio")
    table("D for t from 0 to 0.9", headings, (main_job(*case) for case in sizes.main_jobs))
