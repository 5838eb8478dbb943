"""Newton's method against CVXPY with Clarabel, each case in a process of its own."""

import itertools
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

import sls_jax as sls

from .measuring import best_of, in_fresh_process, peak_gib, seconds, table

PATIENCE = 75  # Seconds for two calls of Clarabel.
CASES = [(criterion, t) for criterion in "DA" for t in (0.0, 0.7)]


def problem(name: str) -> Any:
    """A matrix of candidates, or the arguments of `binary`."""
    kind, size = name.split()
    if kind == "loads":
        loads = np.arange(1, int(size) + 1)
        return int(size), (loads, 0.4 * loads.sum())
    if kind == "normal":
        return np.random.default_rng(0).normal(1, 1, (int(size), 20))
    x = np.array(list(itertools.product(np.linspace(0, 1, int(size)), repeat=3)))
    return np.column_stack([x, x**2, x * np.roll(x, 1, axis=1)])


def space_of(given: Any) -> Any:
    return sls.binary(*given) if isinstance(given, tuple) else sls.candidates(given)


def relative_gap(
    X: np.ndarray, points: np.ndarray, p: np.ndarray, t: float, criterion: str
) -> float:
    """Equations (4) and (5) in plain NumPy, the same for both solvers."""
    p = np.maximum(p, 0) / np.maximum(p, 0).sum()
    g = p @ points
    inverse = np.linalg.inv((points.T * p) @ points - t * np.outer(g, g))
    M, bound = (inverse, len(g)) if criterion == "D" else (inverse @ inverse, np.trace(inverse))
    psi = (1 - t) * ((X @ M) * X).sum(1) + t * (((X - g) @ M) * (X - g)).sum(1)
    return float(psi.max() / bound - 1)


def ours(name: str, criterion: str, t: float, check: bool = True) -> list[Any]:
    """The times include setting up the space, and the first one includes all imports."""
    given, found = problem(name), []
    first = seconds(lambda: found.append(sls.solve(space_of(given), t, criterion)))
    warm, peak = best_of(3, lambda: sls.solve(space_of(given), t, criterion)), peak_gib()
    assert found[0].converged
    design, gap = found[0].design, 1 / found[0].efficiency_bound - 1
    if check:
        gap = relative_gap(space_of(given).points, design.points, design.weights, t, criterion)
    return [first, warm, peak, f"{gap:.0e}"]


def conic_masses(X: np.ndarray, t: float, criterion: str) -> np.ndarray | None:
    """B = [[1, sqrt(t) g'], [sqrt(t) g, G]] is linear in p, and H is its Schur complement."""
    import cvxpy as cp

    (n, q), root = X.shape, np.sqrt(t)
    z = np.column_stack([np.ones(n), X])
    rows, columns = np.triu_indices(q + 1)
    features = z[:, rows] * z[:, columns] * np.where((rows == 0) & (columns > 0), root, 1)
    p, B = cp.Variable(n, nonneg=True), cp.Variable((q + 1, q + 1), symmetric=True)
    goal = -cp.log_det(B) if criterion == "D" else cp.matrix_frac(np.eye(q + 1)[:, 1:], B)
    try:
        cp.Problem(cp.Minimize(goal), [B[rows, columns] == features.T @ p, B[0, 0] == 1]).solve(
            "CLARABEL"
        )
    except cp.SolverError:
        return None
    return p.value


def clarabel(name: str, criterion: str, t: float) -> list[Any]:
    warnings.simplefilter("ignore")
    X, found = space_of(problem(name)).points, []
    first = seconds(lambda: found.append(conic_masses(X, t, criterion)))
    if found[0] is None:
        return [first, "failed", peak_gib(), "none"]
    warm = seconds(lambda: conic_masses(X, t, criterion)) if first < PATIENCE / 3 else first
    return [first, warm, peak_gib(), f"{relative_gap(X, X, found[0], t, criterion):.0e}"]


def comparisons() -> Iterator[list[Any]]:
    for name in ("loads 12", "loads 16", "loads 20", "grid 41", "normal 100000"):
        given_up = False
        for criterion, t in CASES:
            mine = in_fresh_process(ours, name, criterion, t)
            theirs = (
                None if given_up else in_fresh_process(clarabel, name, criterion, t, limit=PATIENCE)
            )
            missing = ["not run" if given_up else f"over {PATIENCE}", "", "", ""]
            given_up = theirs is None or theirs[1] == "failed"
            ratio = theirs[1] / mine[1] if theirs and theirs[1] != "failed" else ""
            yield [name, f"{criterion}, {t:g}", *mine, *(theirs or missing), ratio]


def many_t(criterion: str) -> list[Any]:
    space, ts = space_of(problem("loads 16")), np.linspace(0, 0.98, 50)
    one = np.mean([best_of(3, lambda t=t: sls.solve(space, t, criterion)) for t in (0, 0.7)])
    fifty = best_of(3, lambda: sls.sweep(space, ts, criterion))
    return [criterion, one, fifty, fifty / one]


def small_models() -> Iterator[list[Any]]:
    x, ts = np.linspace(-1, 1, 1001)[:, None], np.linspace(0, 0.9, 1000)
    dose = 75 * (x + 1)
    models = {
        "(1, x, x^2)": x ** [0, 1, 2],
        "(x, x^2)": x ** [1, 2],
        "Michaelis-Menten": np.hstack([dose / (25 + dose), -dose / (25 + dose) ** 2]),
    }
    for (name, X), c in itertools.product(models.items(), "DA"):
        one = best_of(20, lambda X=X, c=c: sls.solve(sls.candidates(X), 0.5, c))
        many = best_of(3, lambda X=X, c=c: sls.sweep(sls.candidates(X), ts, c))
        yield [name, c, 1000 * one, 1000 * many]


def main() -> None:
    figures = ("first, s", "warm, s", "GiB", "gap")
    headings = ("problem", "case", *figures, *(f"Clarabel {x}" for x in figures), "warm ratio")
    table("Newton against Clarabel", headings, comparisons())
    table(
        "50 values of t from 0 to 0.98, loads 16",
        ("case", "one t, s", "50 t, s", "ratio"),
        map(many_t, "DA"),
    )
    table("1,001 points", ("model", "case", "one t, ms", "1,000 t, ms"), small_models())
    names = ("normal 100000", "normal 1000000", "loads 28")
    rows = ([name, *in_fresh_process(ours, name, "D", 0.7, name != "loads 28")] for name in names)
    table("Growth, D at t = 0.7", ("problem", *figures), rows)
