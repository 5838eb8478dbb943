"""The problems of the two tables of routes in docs/methods.md, which are read from that page."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import sls_jax as sls

from . import equations

PAGE = Path(__file__).parent.parent / "docs" / "methods.md"
# For each table, the q of its binary cubes and of its ternary ones.
SIZES = {"Cubes that can be scanned": (12, 4), "Cubes that are too large to scan": (44, 27)}
# Words of the error that each numbered reason for a refusal gives.
REASONS = {
    1: "cannot be counted",
    2: "too many points to visit",
    3: "is certified by a scan",
}
REASONS[4] = REASONS[2]


def _log_determinant(matrix: Any) -> Any:
    import jax.numpy as jnp

    return jnp.linalg.slogdet(matrix)[1]


class Cell(NamedTuple):
    """One cell of a table: its headings, its q, and the route or the refusal that it prints."""

    row: str
    column: str
    q: int
    text: str

    def __str__(self) -> str:
        return f"{self.row}; {self.column}; q = {self.q}"

    @property
    def reason(self) -> str | None:
        """Words of the error with which `solve` refuses, if it does."""
        number = re.search(r"\((\d)\)", self.text)
        return None if number is None else REASONS[int(number[1])]

    @property
    def is_robust(self) -> bool:
        """Whether one design is to serve several values of t."""
        return "several t" in self.row

    @property
    def ts(self) -> list[float]:
        """The values of t."""
        return [0.2, 0.8] if self.is_robust else [0.5]

    def space(self) -> Any:
        """The cube. A limit is 40% of the total load."""
        if self.column == "Ternary":
            return sls.ternary(self.q)
        if self.column == "Binary":
            return sls.binary(self.q)
        loads = np.arange(1, self.q + 1) if "unequal" in self.column else 1 + np.arange(self.q) % 2
        return sls.binary(self.q, (loads, 0.4 * loads.sum()))

    def targets(self) -> Any:
        """K, or the letter of the criterion. For a subset, K picks its parameters."""
        name = self.row.split(",")[0]
        return {
            "Contrasts": np.vstack([-np.ones(self.q - 1), np.eye(self.q - 1)]),
            "Weighted A": np.diag(np.linspace(0.7, 1.4, self.q)),
            "`subset`": np.eye(self.q)[:, [0, 2]],
            "`custom`": "D",
        }.get(name, name)

    def criterion(self) -> Any:
        """The criterion."""
        if self.row == "`subset`":
            return sls.subset([0, 2])
        if self.row == "`custom`":
            return sls.custom(_log_determinant)
        targets = self.targets()
        return targets if isinstance(targets, str) else sls.linear(targets)

    def done(self) -> np.ndarray | None:
        """The runs already made, if any: each object alone, or each with the next."""
        if "balanced" in self.row:
            return np.eye(self.q)
        if "other runs" in self.row:
            return (np.eye(self.q) + np.eye(self.q, k=1))[:-1]
        return None

    def prior_options(self) -> dict[str, Any]:
        """The options `done` and `share`, with which the new runs are 2q."""
        done = self.done()
        return {} if done is None else {"done": done, "share": len(done) / (len(done) + 2 * self.q)}

    def value_of(self, points: np.ndarray) -> float | None:
        """phi at the first t for these new runs, by plain NumPy; None for I, Ds or a singular H."""
        if self.row in ("I", "`subset`"):
            return None
        done = self.done()
        runs = points if done is None else np.vstack([done, points])
        if np.linalg.matrix_rank(runs) < self.q:
            return None
        masses = np.full(len(runs), 1 / len(runs))
        return float(equations.parts(runs, masses, self.ts[0], self.targets())[0])


def cells() -> list[Cell]:
    """Every cell of both tables."""
    found = []
    for title, (binary_q, ternary_q) in SIZES.items():
        table = re.search(rf"<!-- {title} -->\n((\|.*\n)+)", PAGE.read_text("utf-8"))
        assert table is not None
        headings, _, *rows = (line[2:-2].split(" | ") for line in table[1].splitlines())
        for row, *texts in rows:
            for column, text in zip(headings[1:], texts, strict=True):
                found.append(
                    Cell(row, column, ternary_q if column == "Ternary" else binary_q, text)
                )
    return found


def check_whole(cell: Cell, seconds: float) -> tuple[str, float | None]:
    """Solve, plan and certify one cell, and assert that the three agree with each other.

    Args:
        cell: A cell that has plans.
        seconds: The time limit of the plan. The solver gets ten times as long.

    Returns:
        The status of the solution, and the efficiency of the plan.
    """
    space = cell.space()
    criterion = cell.criterion()
    t = cell.ts if cell.is_robust else cell.ts[0]
    plan = sls.plan(space, 2 * cell.q, t, criterion, done=cell.done(), time_limit=seconds)
    solution = None
    options = cell.prior_options() | {"time_limit": 10 * seconds}
    if cell.is_robust:
        assert sls.bayesian(space, t, criterion, **options).gap < np.inf
        solution = sls.maximin(space, t, criterion, **options)
    elif cell.reason is None:
        solution = sls.solve(space, t, criterion, **options)
    if solution is not None:
        assert (solution.certificate == "relaxation") == (cell.text == "relaxation")
        again = sls.certify(space, solution, t, criterion)
        assert abs(again.value - solution.value) <= 1e-9 * again.bound
        assert plan.value <= solution.value + solution.gap + 1e-12 * again.bound

    found = sls.certify(space, plan, t, criterion)
    # A maximin plan's value is an efficiency, whose reference a time limit may leave too high.
    assert found.value >= plan.value - 1e-6 * found.bound
    assert cell.is_robust or found.value <= plan.value + 1e-9 * found.bound
    assert found.gap < np.inf
    if solution is not None:
        assert found.value + found.gap >= solution.value - 1e-12 * found.bound
    expected = None if cell.is_robust else cell.value_of(plan.points)
    assert expected is None or abs(found.value - expected) <= 1e-9 * found.bound
    return "refused" if solution is None else solution.status, plan.efficiency
