"""Maximin and Bayesian designs beside Clarabel, and a custom criterion beside the built-in one."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import sls_jax as sls

from .accelerated import loaded
from .measuring import best_of, seconds, table


class Sizes(NamedTuple):
    """The sizes of the problems.

    Attributes:
        point_count: The candidates of each model of one factor.
        loaded_qs: The numbers of objects under a load limit. Clarabel is given the first.
        guess_count: The models in the table of many scenarios.
        symmetric_q: The objects with no limit in that table.
        t_count: The values of t for those objects.
        accelerated_q: The objects for the accelerated update with a custom criterion.
        max_repeats: The most calls of which a time is the best.
    """

    point_count: int
    loaded_qs: tuple[int, ...]
    guess_count: int
    symmetric_q: int
    t_count: int
    accelerated_q: int
    max_repeats: int


FULL = Sizes(
    point_count=1001,
    loaded_qs=(12, 16),
    guess_count=200,
    symmetric_q=1000,
    t_count=100,
    accelerated_q=16,
    max_repeats=9,
)
TINY = Sizes(
    point_count=11,
    loaded_qs=(4,),
    guess_count=2,
    symmetric_q=10,
    t_count=3,
    accelerated_q=4,
    max_repeats=1,
)


def guesses(halves: Any, point_count: int) -> list[Any]:
    """A Michaelis-Menten model for each guess of the dose that gives half of the top rate."""
    grid = np.linspace(0, 2000, point_count)
    return [sls.regression(lambda x, b: b[0] * x / (b[1] + x), [1, half], grid) for half in halves]


def log_dets(grids: list[np.ndarray], ts: Any, p: np.ndarray) -> np.ndarray:
    """log det H of the masses p, for each model at each t."""
    parts = ((X.T * p @ X, np.outer(p @ X, p @ X)) for X in grids)
    return np.array([np.linalg.slogdet(G - t * gg)[1] for G, gg in parts for t in ts])


def conic(grids: list[np.ndarray], ts: Any, best: np.ndarray | None) -> np.ndarray | None:
    """The Bayesian masses, or with each scenario's optimum the maximin ones."""
    import cvxpy as cp

    p = cp.Variable(len(grids[0]), nonneg=True)
    values = []
    limits = []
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


def comparison(name: str, models: list[Any], ts: Any, goal: str, max_repeats: int) -> list[Any]:
    """Our seconds and gap, beside Clarabel's seconds and its loss of value.

    Clarabel is given orthonormal columns and each scenario's optimum, and we find our own.
    """
    grids = [np.linalg.qr(model.points)[0] * model.size**0.5 for model in models]
    best = np.array([x.value for X in grids for x in sls.sweep(sls.candidates(X), ts)])
    masses = []
    found = getattr(sls, goal)(models, ts)
    ours = best_of(min(5, max_repeats), lambda: getattr(sls, goal)(models, ts))
    optima = best if goal == "maximin" else None
    took = best_of(min(2, max_repeats), lambda: masses.append(conic(grids, ts, optima)))
    loss = "failed"
    if masses[0] is not None:
        mean = log_dets([model.points for model in models], ts, masses[0]).mean()
        least = np.exp((log_dets(grids, ts, masses[0]) - best).min() / models[0].q)
        loss = f"{found.value - (least if goal == 'maximin' else mean):.0e}"
    return [name, goal, ours, f"{found.gap:.0e}", took, loss, took / ours]


def many_scenarios(sizes: Sizes) -> Iterator[list[Any]]:
    """The first and the warm seconds, and the gap, with many models or many values of t."""
    models = guesses(np.geomspace(100, 2000, sizes.guess_count), sizes.point_count)
    ts = np.linspace(0, 0.9999, sizes.t_count)
    q = sizes.symmetric_q
    of_models = f"{sizes.guess_count} guesses on {sizes.point_count:,} points"
    for name, call in (
        (f"bayesian, {of_models}", lambda: sls.bayesian(models, 0.5)),
        ("maximin, the same", lambda: sls.maximin(models, 0.5)),
        (f"maximin, `binary({q})`, {len(ts)} values of t", lambda: sls.maximin(sls.binary(q), ts)),
    ):
        yield [name, seconds(call), best_of(min(3, sizes.max_repeats), call), f"{call().gap:.0e}"]


def custom_criterion(sizes: Sizes) -> Iterator[list[Any]]:
    """The milliseconds for D, and for the same criterion as a user's function."""
    cubic = sls.candidates(np.linspace(-1, 1, sizes.point_count)[:, None] ** np.arange(4))
    log_det = sls.custom(lambda H: jnp.linalg.slogdet(H)[1])
    cube = sls.binary(sizes.accelerated_q)
    for name, space, options in (
        ("Michaelis-Menten", guesses([200], sizes.point_count)[0], {}),
        (f"cubic on {sizes.point_count:,} points", cubic, {}),
        *((f"loads {q}", loaded(q), {}) for q in sizes.loaded_qs),
        (f"q = {cube.q}, accelerated", cube, {"accelerate": True}),
    ):
        built_in, custom = (
            best_of(sizes.max_repeats, partial(sls.solve, space, 0.5, criterion, **options))
            for criterion in ("D", log_det)
        )
        yield [name, 1e3 * built_in, 1e3 * custom, custom / built_in]


def main(sizes: Sizes) -> None:
    warnings.filterwarnings("ignore", "Solution may be inaccurate")
    models = guesses([100, 200, 500, 1000, 2000], sizes.point_count)
    q = sizes.loaded_qs[0]
    problems = (
        (f"5 guesses at 3 t, {sizes.point_count:,} points", models, [0, 0.5, 0.9]),
        (f"loads {q}, 15 t", [loaded(q)], np.linspace(0, 0.98, 15)),
    )
    headings = ("problem", "goal", "s", "gap", "Clarabel, s", "its loss", "ratio")
    rows = (
        comparison(*each, goal, sizes.max_repeats)
        for each in problems
        for goal in ("maximin", "bayesian")
    )
    table("15 scenarios, warm", headings, rows)
    table("Many scenarios", ("problem", "first, s", "warm, s", "gap"), many_scenarios(sizes))
    headings = ("problem", "D, ms", "custom, ms", "ratio")
    table("custom(log det), warm", headings, custom_criterion(sizes))
