"""Hundreds of objects under limits. Each case has a new process, so imports and compiling count."""

import time
import warnings
from typing import Any, NamedTuple

import numpy as np

import sls_jax as sls

from .measuring import in_fresh_process, peak_gib, table


class Sizes(NamedTuple):
    """The arguments of each call of `design_row`, and of `plan_row`."""

    designs: tuple[tuple[Any, ...], ...]
    plans: tuple[tuple[int, int, float], ...]


FULL = Sizes(
    designs=(
        (1000, "equal", 0.35, np.linspace(0, 0.99, 100), "D", None),
        (100, "5 kinds", 0.35, [0.5], "D", None),
        (28, "1 to q", 0.4, [0.7], "D", None),
        (100, "uniform", 0.4, [0.0], "D", 1e-3),
        (100, "1 to q", 0.4, [0.7], "D", 1e-3),
        (100, "lognormal", 0.3, [0.9], "D", 1e-3),
        (100, "gamma", 0.3, [0.5], "D", 1e-3),
        (100, "uniform", 0.4, np.linspace(0, 0.9, 20), "D", 1e-3),
        (100, "uniform", 0.35, [0.5], "A", 1e-3),
        (400, "uniform", 0.3, [0.5], "D", 2e-3),
        (400, "lognormal", 0.4, [0.9], "D", 2e-3),
        (1000, "uniform", 0.35, [0.7], "D", None),
    ),
    plans=((100, 300, 0.0), (384, 768, 0.5)),
)
TINY = Sizes(
    designs=((10, "5 kinds", 0.35, [0.0, 0.5], "D", None), (60, "uniform", 0.35, [0.5], "D", 0.1)),
    plans=((6, 8, 0.5),),
)


def loaded(q: int, law: str, fraction: float) -> Any:
    """Objects whose loads follow a law, under a limit that is a fraction of their total."""
    random = np.random.default_rng(q)
    loads = {
        "1 to q": np.arange(1.0, q + 1),
        "uniform": random.uniform(1, 9, q),
        "lognormal": random.lognormal(0, 1, q),
        "gamma": random.gamma(8, 1, q),
        "5 kinds": np.repeat([1.0, 2.3, 3.1, 5.2, 8.0], q // 5),
        "equal": np.full(q, 0.1),
    }[law]
    return sls.binary(q, (loads, fraction * loads.sum()))


def design_row(
    q: int, law: str, fraction: float, ts: Any, criterion: str, tol: float | None
) -> list[Any]:
    """The least efficiency bound of a sweep, with its seconds and its peak of memory."""
    warnings.simplefilter("ignore", sls.ConvergenceWarning)
    began = time.perf_counter()
    found = sls.sweep(loaded(q, law, fraction), ts, criterion, tol=tol)
    took = time.perf_counter() - began
    least = min(each.efficiency_bound for each in found)
    shown = "exact" if least > 1 - 1e-9 else f"{np.floor(least * 1e4) / 1e4:.2%}"
    grid = f"{ts[0]:g}" if len(ts) == 1 else f"{len(ts)} values"
    about = [q, law, f"{fraction:.0%}", grid, criterion, found[0].certificate]
    return [*about, shown, took, peak_gib()]


def plan_row(q: int, runs: int, t: float) -> list[Any]:
    """The efficiency bound of a plan, and its seconds."""
    began = time.perf_counter()
    found = sls.plan(loaded(q, "uniform", 0.35), runs, t)
    return [
        q,
        runs,
        t,
        f"{np.floor(found.efficiency * 1e4) / 1e4:.2%}",
        time.perf_counter() - began,
    ]


def main(sizes: Sizes) -> None:
    headings = ("q", "loads", "limit", "t", "criterion", "certificate", "efficiency", "s", "GiB")
    designs = (in_fresh_process(design_row, *case) for case in sizes.designs)
    table("Designs under a limit", headings, designs)
    plans = (in_fresh_process(plan_row, *case) for case in sizes.plans)
    table("Plans under a limit", ("q", "runs", "t", "efficiency at least", "s"), plans)
