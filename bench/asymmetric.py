"""Cubes without symmetry. Each case has a new process, and is solved twice in it."""

import time
import warnings
from typing import Any

import numpy as np

import sls_jax as sls

from .measuring import in_fresh_process, peak_gib, table

# The arguments of each call of `row`.
FULL = (
    ("weighted A", 24, 1e-10),
    ("weighted A", 50, 1e-6),
    ("weighted A", 100, 1e-4),
    ("loads 1 to q, D", 28, 1e-10),
    ("contrasts with a control", 1000, 1e-10),
)
TINY = (("weighted A", 14, 1e-10), ("contrasts with a control", 8, 1e-10))


def problem(name: str, q: int) -> tuple[Any, Any]:
    """A new space and a new criterion, so that nothing is cached for them."""
    if name == "weighted A":
        return sls.binary(q), sls.linear(np.diag(np.random.default_rng(0).uniform(0.7, 1.4, q)))
    if name == "contrasts with a control":
        return sls.binary(q), sls.linear(np.vstack([-np.ones(q - 1), np.eye(q - 1)]))
    loads = np.arange(1.0, q + 1)
    return sls.binary(q, (loads, 0.4 * loads.sum())), "D"


def row(name: str, q: int, tol: float) -> list[Any]:
    """How a solve at t = 0.5 ends, with its seconds at first and warm, and its peak of memory."""
    warnings.simplefilter("ignore", sls.ConvergenceWarning)
    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        space, criterion = problem(name, q)
        found = sls.solve(space, 0.5, criterion, tol=tol)
        seconds.append(time.perf_counter() - began)
    loss = f"{1 - found.efficiency_bound:.0e}"
    return [name, q, f"{tol:g}", found.status, found.certificate, loss, *seconds, peak_gib()]


def main(sizes: tuple[tuple[str, int, float], ...]) -> None:
    about = ("problem", "q", "tol", "status", "certificate", "loss at most")
    rows = (in_fresh_process(row, *case) for case in sizes)
    table("Cubes without symmetry", (*about, "first call, s", "warm, s", "GiB"), rows)
