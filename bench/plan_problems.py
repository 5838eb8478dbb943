"""The problems on which plans are compared, and a judge of them in plain NumPy."""

import itertools
import math
from typing import NamedTuple

import numpy as np


class Task(NamedTuple):
    """`kind` is "main", "pairs" (with all two-factor interactions) or "quadratic".

    A factor has evenly spaced numbers from -1 to 1, unless it has over two levels and the model
    is not quadratic. Then its levels are text.
    """

    kind: str
    levels: tuple[int, ...]
    runs: int
    criterion: str

    def __str__(self) -> str:
        sizes = " ".join(f"{k}^{len(list(same))}" for k, same in itertools.groupby(self.levels))
        return f"{self.kind}, {sizes}, {self.runs} runs, {self.criterion}"

    def is_text(self, factor: int) -> bool:
        return self.levels[factor] > 2 and self.kind != "quadratic"

    @property
    def terms(self) -> list[tuple[int, ...]]:
        factors = range(len(self.levels))
        pairs = list(itertools.combinations(factors, 2)) * (self.kind != "main")
        squares = [(k, k) for k in factors] * (self.kind == "quadratic")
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
        """Proportional to the efficiency at t = 0."""
        rows = self.rows(digits)
        matrix = rows.T @ rows / len(rows)
        if self.criterion == "D":
            return float(np.exp(np.linalg.slogdet(matrix)[1] / len(matrix)))
        every = self.rows(self.every_run()) if self.criterion == "I" else np.eye(len(matrix))
        return float(1 / np.trace(np.linalg.solve(matrix, every.T @ every)))


TASKS = [
    Task("main", (2,) * 11, 12, "D"),
    Task("main", (2,) * 14, 15, "D"),
    Task("main", (2,) * 16, 17, "A"),
    Task("main", (2,) * 20, 30, "D"),
    Task("main", (2, 2, 3, 3, 4, 5), 15, "D"),
    Task("main", (2, 2, 2, 3, 3, 4, 6), 30, "A"),
    Task("main", (3,) * 7, 21, "I"),
    Task("main", (5,) * 6, 25, "D"),
    Task("main", (4,) * 6, 40, "D"),
    Task("pairs", (2,) * 6, 22, "D"),
    Task("pairs", (2,) * 7, 34, "A"),
    Task("pairs", (2,) * 9, 60, "D"),
    Task("pairs", (2, 2, 3, 3, 4), 48, "D"),
    Task("pairs", (3,) * 4, 40, "I"),
    Task("quadratic", (3,) * 3, 10, "D"),
    Task("quadratic", (3,) * 4, 24, "I"),
    Task("quadratic", (5,) * 4, 17, "A"),
    Task("quadratic", (3,) * 5, 21, "D"),
    Task("quadratic", (3,) * 6, 40, "A"),
    Task("quadratic", (3,) * 6, 100, "I"),
    Task("quadratic", (3,) * 8, 60, "D"),
]
