"""Hundreds of objects under limits. Each case has a new process, so imports and compiling count."""

import time
import warnings
from typing import Any

import numpy as np

import sls_jax as sls

from .measuring import in_fresh_process, peak_gib, table


def loaded(q: int, law: str, share: float) -> Any:
    random = np.random.default_rng(q)
    loads = {
        "1 to q": np.arange(1.0, q + 1),
        "uniform": random.uniform(1, 9, q),
        "lognormal": random.lognormal(0, 1, q),
        "gamma": random.gamma(8, 1, q),
        "5 kinds": np.repeat([1.0, 2.3, 3.1, 5.2, 8.0], q // 5),
        "equal": np.full(q, 0.1),
    }[law]
    return sls.binary(q, (loads, share * loads.sum()))


def solved(q: int, law: str, share: float, ts: Any, criterion: str, tol: float | None) -> list[Any]:
    warnings.simplefilter("ignore", sls.ConvergenceWarning)
    began = time.perf_counter()
    found = sls.sweep(loaded(q, law, share), ts, criterion, tol=tol)
    took, least = time.perf_counter() - began, min(each.efficiency_bound for each in found)
    shown = "exact" if least > 1 - 1e-9 else f"{np.floor(least * 1e4) / 1e4:.2%}"
    grid = f"{ts[0]:g}" if len(ts) == 1 else f"{len(ts)} values"
    about = [q, law, f"{share:.0%}", grid, criterion, found[0].certificate]
    return [*about, shown, took, peak_gib()]


def planned(q: int, runs: int, t: float) -> list[Any]:
    began = time.perf_counter()
    found = sls.plan(loaded(q, "uniform", 0.35), runs, t)
    return [
        q,
        runs,
        t,
        f"{np.floor(found.efficiency * 1e4) / 1e4:.2%}",
        time.perf_counter() - began,
    ]


CASES = (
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
)


def main() -> None:
    headings = ("q", "loads", "limit", "t", "criterion", "certificate", "efficiency", "s", "GiB")
    table("Designs under a limit", headings, (in_fresh_process(solved, *case) for case in CASES))
    plans = (in_fresh_process(planned, *case) for case in ((100, 300, 0.0), (384, 768, 0.5)))
    table("Plans under a limit", ("q", "runs", "t", "efficiency at least", "s"), plans)
