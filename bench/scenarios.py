"""Maximin and Bayesian designs beside Clarabel, and a custom criterion beside the built-in one."""

import warnings
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

import sls_jax as sls

from .accelerated import loaded
from .measuring import best_of, seconds, table


def guesses(halves: Any) -> list[Any]:
    grid = np.linspace(0, 2000, 1001)
    return [sls.regression(lambda x, b: b[0] * x / (b[1] + x), [1, half], grid) for half in halves]


def log_dets(grids: list[np.ndarray], ts: Any, p: np.ndarray) -> np.ndarray:
    parts = ((X.T * p @ X, np.outer(p @ X, p @ X)) for X in grids)
    return np.array([np.linalg.slogdet(G - t * gg)[1] for G, gg in parts for t in ts])


def conic(grids: list[np.ndarray], ts: Any, best: np.ndarray | None) -> np.ndarray | None:
    """The Bayesian masses, or with each scenario's optimum the maximin ones."""
    import cvxpy as cp

    p, values, limits = cp.Variable(len(grids[0]), nonneg=True), [], []
    for X in grids:  # The moments are variables of their own, which keeps the problem sparse.
        z = np.column_stack([np.ones(len(X)), X])
        rows, columns = np.triu_indices(z.shape[1])
        sums = cp.Variable((z.shape[1],) * 2, symmetric=True)
        limits += [sums[rows, columns] == (z[:, rows] * z[:, columns]).T @ p, sums[0, 0] == 1]
        edges = np.logical_xor.outer(*[np.arange(z.shape[1]) == 0] * 2)
        values += [cp.log_det(cp.multiply(np.where(edges, t**0.5, 1), sums)) for t in ts]
    goal = sum(values) / len(values) if best is None else cp.min(cp.hstack(values) - best)
    try:
        cp.Problem(cp.Maximize(goal), limits).solve("CLARABEL")
    except cp.SolverError:
        return None
    return None if p.value is None else np.maximum(p.value, 0) / np.maximum(p.value, 0).sum()


def comparison(name: str, models: list[Any], ts: Any, goal: str) -> list[Any]:
    """Clarabel is given orthonormal columns and each scenario's optimum, and we find our own."""
    grids = [np.linalg.qr(model.points)[0] * model.size**0.5 for model in models]
    best = np.array([x.value for X in grids for x in sls.sweep(sls.candidates(X), ts)])
    masses, found = [], getattr(sls, goal)(models, ts)
    ours = best_of(5, lambda: getattr(sls, goal)(models, ts))
    took = best_of(2, lambda: masses.append(conic(grids, ts, best if goal == "maximin" else None)))
    loss = "failed"
    if masses[0] is not None:
        mean = log_dets([model.points for model in models], ts, masses[0]).mean()
        least = np.exp((log_dets(grids, ts, masses[0]) - best).min() / models[0].q)
        loss = f"{found.value - (least if goal == 'maximin' else mean):.0e}"
    return [name, goal, ours, f"{found.gap:.0e}", took, loss, took / ours]


def large() -> Iterator[list[Any]]:
    models, ts = guesses(np.geomspace(100, 2000, 200)), np.linspace(0, 0.9999, 100)
    for name, call in (
        ("bayesian, 200 guesses on 1,001 points", lambda: sls.bayesian(models, 0.5)),
        ("maximin, the same", lambda: sls.maximin(models, 0.5)),
        ("maximin, `binary(1000)`, 100 values of t", lambda: sls.maximin(sls.binary(1000), ts)),
    ):
        yield [name, seconds(call), best_of(3, call), f"{call().gap:.0e}"]


def own_criterion() -> Iterator[list[Any]]:
    cubic = sls.candidates(np.linspace(-1, 1, 1001)[:, None] ** np.arange(4))
    log_det = sls.custom(lambda H: jnp.linalg.slogdet(H)[1])
    for name, space, options in (
        ("Michaelis-Menten", guesses([200])[0], {}),
        ("cubic on 1,001 points", cubic, {}),
        ("loads 12", loaded(12), {}),
        ("loads 16", loaded(16), {}),
        ("q = 16, accelerated", sls.binary(16), {"accelerate": True}),
    ):
        built_in, own = (
            best_of(9, lambda c=c, s=space, o=options: sls.solve(s, 0.5, c, **o))
            for c in ("D", log_det)
        )
        yield [name, 1e3 * built_in, 1e3 * own, own / built_in]


def main() -> None:
    warnings.filterwarnings("ignore", "Solution may be inaccurate")
    problems = (
        ("5 guesses at 3 t, 1,001 points", guesses([100, 200, 500, 1000, 2000]), [0, 0.5, 0.9]),
        ("loads 12, 15 t", [loaded(12)], np.linspace(0, 0.98, 15)),
    )
    headings = ("problem", "goal", "s", "gap", "Clarabel, s", "its loss", "ratio")
    rows = (comparison(*each, goal) for each in problems for goal in ("maximin", "bayesian"))
    table("15 scenarios, warm", headings, rows)
    table("Many scenarios", ("problem", "first, s", "warm, s", "gap"), large())
    table("custom(log det), warm", ("problem", "D, ms", "custom, ms", "ratio"), own_criterion())
