"""Tables 1 to 5 as printed by Bose and Mukerjee, "Optimal Design Measures under Asymmetric Errors,
with Application to Binary Design Points". They are used only to check the computed tables."""

import warnings
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np

from ..comparison.efficiency import efficiency
from ..constructions.block_designs import d1
from ..designs.design import Design
from ..designs.paper_measures import p_ev1, p_ev2, p_odd, t0, t1, t2, xi
from ..solvers.api import sweep
from ..solvers.solutions import ConvergenceWarning, Solution
from ..spaces.orbits import weight_classes

PRINTED = {
    1: """
        0.5774 0.5858 0.5950 0.6051 0.6162 0.6285 0.6423 0.6580 0.6758 0.6948
    """,
    2: """
        4 0.9 0.9807 0.0444 0.0778 0.0778 0.0444
        6 0.9 0.9968 0.0006 0.0073 0.0241 0.0241 0.0073 0.0006
    """,
    3: """
         4 0.4 0.377 0.9999 0.0000 0.1644 0.0034 0.0000
         4 0.5 0.377 0.9974 0.0000 0.1535 0.0197 0.0000
         4 0.6 0.377 0.9891 0.0000 0.1407 0.0390 0.0000
         4 0.7 0.377 0.9685 0.0000 0.1253 0.0620 0.0000
         4 0.8 0.377 0.9190 0.0000 0.1068 0.0898 0.0000
         4 0.9 0.377 0.7579 0.0445 0.0777 0.0779 0.0443
         6 0.7 0.647 0.9991 0.0000 0.0000 0.0459 0.0054 0.0000 0.0000
         6 0.8 0.647 0.9875 0.0000 0.0000 0.0367 0.0177 0.0000 0.0000
         6 0.9 0.647 0.9257 0.0006 0.0074 0.0240 0.0241 0.0073 0.0005
         8 0.8 0.754 0.9989 0.0000 0.0000 0.0000 0.0125 0.0022 0.0000
         8 0.9 0.754 0.9763 0.0000 0.0000 0.0000 0.0079 0.0079 0.0000
        10 0.9 0.811 0.9916 0.0000 0.0000 0.0000 0.0000 0.0025 0.0018
    """,
    4: """
        3 0.8 0.9902 0.9846 0.0625 0.2500 0.0625
        3 0.9 0.8842 0.8000 0.1667 0.1111 0.1667
        5 0.9 0.9751 0.9529 0.0082 0.0313 0.0481 0.0313 0.0082
        7 0.9 0.9963 0.9931 0.0000 0.0005 0.0070 0.0170 0.0070 0.0005
    """,
    5: """
         6 0.9927 0.9924 0.9919 0.9913 0.9905 0.9894 0.9878 0.9851 0.9798 0.9652
         8 0.9968 0.9966 0.9964 0.9961 0.9957 0.9952 0.9945 0.9932 0.9908 0.9837
        10 0.9983 0.9982 0.9981 0.9979 0.9977 0.9975 0.9971 0.9964 0.9950 0.9911
    """,
}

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
