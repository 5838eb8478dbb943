"""Compute the paper's five tables, and compare them with the printed figures."""

import warnings
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np

from ..assessment.efficiency import efficiency
from ..designs.blocks import d1
from ..designs.design import Design
from ..designs.measures import p_ev1, p_ev2, p_odd, t0, t1, t2, xi
from ..solvers.api import sweep
from ..solvers.solutions import ConvergenceWarning, Solution
from ..spaces.classes import weight_classes
from .printed import PRINTED

_GRID = np.arange(10) / 10
_MASS_COLUMNS = tuple(f"pi_{j}" for j in range(1, 7))
_DECIMALS = {"q": 0, "t": 1, "t2": 3}


@dataclass(frozen=True)
class PaperTable:
    number: int
    title: str
    columns: tuple[str, ...]
    rows: list[list[float]]
    notes: tuple[str, ...] = ()

    def cells(self) -> list[list[str]]:
        """The rows as text, with as many decimals as the paper has."""
        return [
            [f"{x:.{_DECIMALS.get(name, 4)}f}" for name, x in zip(self.columns, row, strict=False)]
            for row in self.rows
        ]

    def mismatches(self) -> list[str]:
        """Each cell that does not round to the printed figure."""
        printed = [line.split() for line in PRINTED[self.number].strip().splitlines()]
        found = []
        for number, (row, figures) in enumerate(zip_longest(self.rows, printed, fillvalue=()), 1):
            for name, value, figure in zip_longest(self.columns, row, figures):
                if not _rounds_to(value, figure):
                    place = f"Table {self.number}, row {number}, {name}"
                    found.append(f"{place}: computed {value}, printed {figure}")
        return found


def tables() -> list[PaperTable]:
    """Tables 1 to 5. The masses come from the paper's iteration, start and stopping rule.

    >>> [table.mismatches() for table in tables()]
    [[], [], [], [], []]
    """
    by_t = tuple(f"t={t:g}" for t in _GRID)
    even_d = [found for q in (4, 6, 8, 10) for found in _iterated(q, t1(q), "D")]
    even_a = [found for q in (4, 6, 8, 10) for found in _iterated(q, t2(q), "A")]
    odd = [found for q in (3, 5, 7, 9) for found in _iterated(q, t0(q), "D")]
    blocks = {q: Design(d1(q).T, np.ones(2 * q - 2)) for q in (6, 8, 10)}
    return [
        PaperTable(1, "The root xi of Lemma 5", by_t, [np.asarray(xi(_GRID)).tolist()]),
        PaperTable(
            2,
            "D-optimal measures for even q and t > t1",
            ("q", "t", "eff_D", *_MASS_COLUMNS),
            [_row(each, _against(p_ev1(each.design.q), each, "D")) for each in even_d],
            _notes(even_d),
        ),
        PaperTable(
            3,
            "A-optimal measures for even q and t > t2",
            ("q", "t", "t2", "eff_A", *_MASS_COLUMNS),
            [_row(x, t2(x.design.q), _against(p_ev2(x.design.q), x, "A")) for x in even_a],
            _notes(even_a),
        ),
        PaperTable(
            4,
            "D- and A-optimal measures for odd q and t > t0",
            ("q", "t", "eff_D", "eff_A", *_MASS_COLUMNS),
            [_row(x, *(_against(p_odd(x.design.q), x, name) for name in "DA")) for x in odd],
            _notes(odd),
        ),
        PaperTable(
            5,
            "D-efficiency of the BIB design d1 against p_ev1",
            ("q", *by_t),
            [
                [q, *np.ravel(efficiency(design, p_ev1(q), _GRID)).tolist()]
                for q, design in blocks.items()
            ],
        ),
    ]


def _iterated(q: int, threshold: float, criterion: str) -> list[Solution]:
    ts = _GRID[threshold < _GRID]
    if not ts.size:
        return []
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # See `_notes`.
        return sweep(weight_classes(q), ts, criterion, method="multiplicative", delta=1e-10)


def _against(measure: Design, optimum: Solution, criterion: str) -> float:
    return float(efficiency(measure, optimum.design, optimum.t, criterion))


def _row(optimum: Solution, *figures: float) -> list[float]:
    masses = optimum.design.class_masses
    assert masses is not None
    return [optimum.design.q, optimum.t, *figures, *masses[: len(_MASS_COLUMNS)].tolist()]


def _notes(solutions: list[Solution]) -> tuple[str, ...]:
    return tuple(
        f"q = {each.design.q}, t = {each.t:g} stopped after {each.iterations:,} steps with a gap "
        f"of {each.gap:.0e}: the iteration crawls at a threshold."
        for each in solutions
        if not each.converged
    )


def _rounds_to(value: float | None, figure: str | None) -> bool:
    if value is None or figure is None:
        return value is None and figure is None
    # The allowance is the iteration's own error, for an exact tie such as 0.03125.
    return abs(value - float(figure)) <= 0.5 * 10 ** -len(figure.partition(".")[2]) + 1e-9
