"""The problems on which plans are compared, and a score for a plan in plain NumPy."""

import itertools
import math
from typing import NamedTuple

import numpy as np


class PlanProblem(NamedTuple):
    """A factorial problem.

    `model` is "main", "pairs" (with all two-factor interactions) or "quadratic".

    A factor has evenly spaced numbers from -1 to 1, unless it has over two levels and the model
    is not quadratic. Then its levels are text.
    """

    model: str
    levels: tuple[int, ...]
    runs: int
    criterion: str

    def __str__(self) -> str:
        sizes = " ".join(f"{k}^{len(list(same))}" for k, same in itertools.groupby(self.levels))
        return f"{self.model}, {sizes}, {self.runs} runs, {self.criterion}"

    def is_text(self, factor: int) -> bool:
        return self.levels[factor] > 2 and self.model != "quadratic"

    @property
    def terms(self) -> list[tuple[int, ...]]:
        factors = range(len(self.levels))
        pairs = list(itertools.combinations(factors, 2)) * (self.model != "main")
        squares = [(k, k) for k in factors] * (self.model == "quadratic")
        return [(), *((k,) for k in factors), *pairs, *squares]

    def rows(self, digits: np.ndarray) -> np.ndarray:
        """The model's matrix for runs that are given as the places of their levels."""
        own = [
            (np.eye(size)[:, 1:] if self.is_text(k) else np.linspace(-1, 1, size)[:, None])[column]
            for k, (size, column) in enumerate(zip(self.levels, digits.T, strict=True))
        ]
        ones = np.ones(len(digits))
        return np.column_stack(
            [
                math.prod(parts, start=ones)
                for term in self.terms
                for parts in itertools.product(*(own[k].T for k in term))
            ]
        )

    def every_run(self) -> np.ndarray:
        return np.indices(self.levels).reshape(len(self.levels), -1).T

    def merit(self, digits: np.ndarray) -> float:
        """A score that is proportional to a plan's efficiency at t = 0."""
        rows = self.rows(digits)
        matrix = rows.T @ rows / len(rows)
        if self.criterion == "D":
            return float(np.exp(np.linalg.slogdet(matrix)[1] / len(matrix)))
        every = self.rows(self.every_run()) if self.criterion == "I" else np.eye(len(matrix))
        return float(1 / np.trace(np.linalg.solve(matrix, every.T @ every)))


PROBLEMS = [
    PlanProblem("main", (2,) * 11, 12, "D"),
    PlanProblem("main", (2,) * 14, 15, "D"),
    PlanProblem("main", (2,) * 16, 17, "A"),
    PlanProblem("main", (2,) * 20, 30, "D"),
    PlanProblem("main", (2, 2, 3, 3, 4, 5), 15, "D"),
    PlanProblem("main", (2, 2, 2, 3, 3, 4, 6), 30, "A"),
    PlanProblem("main", (3,) * 7, 21, "I"),
    PlanProblem("main", (5,) * 6, 25, "D"),
    PlanProblem("main", (4,) * 6, 40, "D"),
    PlanProblem("pairs", (2,) * 6, 22, "D"),
    PlanProblem("pairs", (2,) * 7, 34, "A"),
    PlanProblem("pairs", (2,) * 9, 60, "D"),
    PlanProblem("pairs", (2, 2, 3, 3, 4), 48, "D"),
    PlanProblem("pairs", (3,) * 4, 40, "I"),
    PlanProblem("quadratic", (3,) * 3, 10, "D"),
    PlanProblem("quadratic", (3,) * 4, 24, "I"),
    PlanProblem("quadratic", (5,) * 4, 17, "A"),
    PlanProblem("quadratic", (3,) * 5, 21, "D"),
    PlanProblem("quadratic", (3,) * 6, 40, "A"),
    PlanProblem("quadratic", (3,) * 6, 100, "I"),
    PlanProblem("quadratic", (3,) * 8, 60, "D"),
]
