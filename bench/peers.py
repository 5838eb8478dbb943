"""Newton's method against CVXPY with Clarabel, each case in a process of its own."""

import itertools
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

import sls_jax as sls

from .measuring import best_of, in_fresh_process, peak_gib, seconds, table


class Sizes(NamedTuple):
    """The problems of each table, by the names that `problem` takes.

    Attributes:
        compared: The problems that both solvers are given.
        cases: The criterion and t for each of those.
        swept: The problem that is solved for 50 values of t.
        point_count: The candidates of each small model.
        t_count: The values of t for each small model.
        growing: Large problems, each with whether its points can be listed to check the gap.
    """

    compared: tuple[str, ...]
    cases: tuple[tuple[str, float], ...]
    swept: str
    point_count: int
    t_count: int
    growing: tuple[tuple[str, bool], ...]


FULL = Sizes(
    compared=("loads 12", "loads 16", "loads 20", "grid 41", "normal 100000"),
    cases=(("D", 0.0), ("D", 0.7), ("A", 0.0), ("A", 0.7)),
    swept="loads 16",
    point_count=1001,
    t_count=1000,
    growing=(("normal 100000", True), ("normal 1000000", True), ("loads 28", False)),
)
TINY = Sizes(
    compared=("grid 3",),
    cases=(("D", 0.7), ("A", 0.7)),
    swept="loads 4",
    point_count=11,
    t_count=3,
    growing=(("normal 30", False),),
)

TIME_LIMIT = 75  # Seconds for two calls of Clarabel.


def problem(name: str) -> Any:
    """A matrix of candidates, or the arguments of `binary`."""
    family, size = name.split()
    if family == "loads":
        loads = np.arange(1, int(size) + 1)
        return int(size), (loads, 0.4 * loads.sum())
    if family == "normal":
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
    """Our first and warm seconds, peak of memory and gap.

    The times include setting up the space, and the first one includes all imports.
    """
    given = problem(name)
    found = []
    first = seconds(lambda: found.append(sls.solve(space_of(given), t, criterion)))
    warm = best_of(3, lambda: sls.solve(space_of(given), t, criterion))
    peak = peak_gib()
    assert found[0].converged
    design = found[0].design
    gap = 1 / found[0].efficiency_bound - 1
    if check:
        gap = relative_gap(space_of(given).points, design.points, design.weights, t, criterion)
    return [first, warm, peak, f"{gap:.0e}"]


def conic_masses(X: np.ndarray, t: float, criterion: str) -> np.ndarray | None:
    """The optimal masses according to Clarabel, or None if it fails.

    B = [[1, sqrt(t) g'], [sqrt(t) g, G]] is linear in p, and H is its Schur complement.
    """
    import cvxpy as cp

    (n, q) = X.shape
    root = np.sqrt(t)
    z = np.column_stack([np.ones(n), X])
    rows, columns = np.triu_indices(q + 1)
    features = z[:, rows] * z[:, columns] * np.where((rows == 0) & (columns > 0), root, 1)
    p = cp.Variable(n, nonneg=True)
    B = cp.Variable((q + 1, q + 1), symmetric=True)
    objective = -cp.log_det(B) if criterion == "D" else cp.matrix_frac(np.eye(q + 1)[:, 1:], B)
    try:
        cp.Problem(
            cp.Minimize(objective), [B[rows, columns] == features.T @ p, B[0, 0] == 1]
        ).solve("CLARABEL")
    except cp.SolverError:
        return None
    return p.value


def clarabel(name: str, criterion: str, t: float) -> list[Any]:
    """Clarabel's first and warm seconds, peak of memory and gap."""
    warnings.simplefilter("ignore")
    X = space_of(problem(name)).points
    found = []
    first = seconds(lambda: found.append(conic_masses(X, t, criterion)))
    if found[0] is None:
        return [first, "failed", peak_gib(), "none"]
    warm = seconds(lambda: conic_masses(X, t, criterion)) if first < TIME_LIMIT / 3 else first
    return [first, warm, peak_gib(), f"{relative_gap(X, X, found[0], t, criterion):.0e}"]


def comparisons(sizes: Sizes) -> Iterator[list[Any]]:
    """Both solvers' figures. Once Clarabel fails on a problem, it is spared the other cases."""
    for name in sizes.compared:
        given_up = False
        for criterion, t in sizes.cases:
            mine = in_fresh_process(ours, name, criterion, t)
            theirs = (
                None
                if given_up
                else in_fresh_process(clarabel, name, criterion, t, limit=TIME_LIMIT)
            )
            missing = ["not run" if given_up else f"over {TIME_LIMIT}", "", "", ""]
            given_up = theirs is None or theirs[1] == "failed"
            ratio = theirs[1] / mine[1] if theirs and theirs[1] != "failed" else ""
            yield [name, f"{criterion}, {t:g}", *mine, *(theirs or missing), ratio]


def many_t(name: str, criterion: str) -> list[Any]:
    """The seconds for one value of t and for fifty."""
    space = space_of(problem(name))
    ts = np.linspace(0, 0.98, 50)
    one = np.mean([best_of(3, lambda t=t: sls.solve(space, t, criterion)) for t in (0, 0.7)])
    fifty = best_of(3, lambda: sls.sweep(space, ts, criterion))
    return [criterion, one, fifty, fifty / one]


def small_models(sizes: Sizes) -> Iterator[list[Any]]:
    """The milliseconds for one value of t and for many, on models of one factor."""
    x = np.linspace(-1, 1, sizes.point_count)[:, None]
    ts = np.linspace(0, 0.9, sizes.t_count)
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


def main(sizes: Sizes) -> None:
    figures = ("first, s", "warm, s", "GiB", "gap")
    headings = ("problem", "case", *figures, *(f"Clarabel {x}" for x in figures), "warm ratio")
    table("Newton against Clarabel", headings, comparisons(sizes))
    table(
        f"50 values of t from 0 to 0.98, {sizes.swept}",
        ("case", "one t, s", "50 t, s", "ratio"),
        (many_t(sizes.swept, criterion) for criterion in "DA"),
    )
    headings = ("model", "case", "one t, ms", f"{sizes.t_count:,} t, ms")
    table(f"{sizes.point_count:,} points", headings, small_models(sizes))
    rows = ([name, *in_fresh_process(ours, name, "D", 0.7, check)] for name, check in sizes.growing)
    table("Growth, D at t = 0.7", ("problem", *figures), rows)
