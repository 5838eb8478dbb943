"""Tables 1 to 5 of the paper, computed afresh and compared with the printed figures.

The measures p_ev1, p_ev2 and p_odd spread their mass evenly over the binary points with about q / 2
ones. They are optimal up to the thresholds t1, t2 and t0 of t, as `designs.paper_measures` sets
out. Tables 2 to 4 give the optima beyond those thresholds.
"""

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

# Tables 1 to 5 as printed by Bose and Mukerjee, "Optimal Design Measures under Asymmetric Errors,
# with Application to Binary Design Points". They are used only to check the computed tables.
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

# The values of t that the paper tabulates: 0, 0.1, ..., 0.9.
_T_GRID = np.arange(10) / 10
_T_COLUMNS = tuple(f"t={t:g}" for t in _T_GRID)
# pi_j is the mass of each point with j ones. The paper shows it up to j = 6.
_MASS_COLUMNS = tuple(f"pi_{j}" for j in range(1, 7))
# The decimals that the paper prints in these columns, and in all others.
_DECIMALS = {"q": 0, "t": 1, "t2": 3}
_DEFAULT_DECIMALS = 4


@dataclass(frozen=True)
class PaperTable:
    """One table of the paper, with computed figures.

    Attributes:
        number: The number of the table in the paper, from 1 to 5.
        title: What the table shows.
        columns: The headings. The column pi_j holds the mass of each point with j ones.
        rows: The figures, unrounded. A row with q below 6 ends after pi_q.
        notes: A sentence for each row in which the iteration stopped before it converged.

    Example:
        >>> table = tables()[1]
        >>> table.number, table.columns[:4]
        (2, ('q', 't', 'eff_D', 'pi_1'))
    """

    number: int
    title: str
    columns: tuple[str, ...]
    rows: list[list[float]]
    notes: tuple[str, ...] = ()

    def cells(self) -> list[list[str]]:
        """The rows as text, with as many decimals as the paper has."""
        decimals = [_DECIMALS.get(heading, _DEFAULT_DECIMALS) for heading in self.columns]
        return [
            [f"{value:.{digits}f}" for digits, value in zip(decimals, row, strict=False)]
            for row in self.rows
        ]

    def mismatches(self) -> list[str]:
        """The cells that do not round to the figure printed in the paper.

        Returns:
            A line for each such cell, with its position and both figures. A cell that only one of
            the two tables has counts too. The list is empty if the table agrees with the paper.

        Example:
            >>> from dataclasses import replace
            >>> table = tables()[0]
            >>> replace(table, rows=[[0.5, *table.rows[0][1:]]]).mismatches()
            ['Table 1, row 1, t=0: computed 0.5, printed 0.5774']
        """
        printed_rows = [line.split() for line in PRINTED[self.number].strip().splitlines()]
        row_pairs = zip_longest(self.rows, printed_rows, fillvalue=())
        lines = []
        for row_number, (row, printed_row) in enumerate(row_pairs, 1):
            for heading, value, printed in zip_longest(self.columns, row, printed_row):
                if not _rounds_to(value, printed):
                    cell = f"Table {self.number}, row {row_number}, {heading}"
                    lines.append(f"{cell}: computed {value}, printed {printed}")
        return lines


def tables() -> list[PaperTable]:
    """Compute Tables 1 to 5 of the paper.

    The optimal masses come from the paper's own multiplicative iteration (section 3.2), with its
    uniform start and its stopping rule, max psi - bound <= 1e-10.

    Returns:
        The five tables in order, each with `number`, `title`, `columns`, `rows` and `mismatches()`.

    Example:
        >>> [table.mismatches() for table in tables()]
        [[], [], [], [], []]
    """
    return [_table_1(), _table_2(), _table_3(), _table_4(), _table_5()]


def _table_1() -> PaperTable:
    """The root xi, which gives the A-optimal design for q = 2, at each t."""
    return PaperTable(1, "The root xi of Lemma 5", _T_COLUMNS, [np.asarray(xi(_T_GRID)).tolist()])


def _table_2() -> PaperTable:
    """The D-optimal measures for even q where p_ev1 is not optimal, and the efficiency of p_ev1."""
    optima = [optimum for q in (4, 6, 8, 10) for optimum in _optima_beyond(q, t1(q), "D")]
    rows = []
    for optimum in optima:
        d_efficiency = _efficiency_against(p_ev1(optimum.design.q), optimum, "D")
        rows.append(_row(optimum, [d_efficiency]))
    columns = ("q", "t", "eff_D", *_MASS_COLUMNS)
    title = "D-optimal measures for even q and t > t1"
    return PaperTable(2, title, columns, rows, _convergence_notes(optima))


def _table_3() -> PaperTable:
    """The A-optimal measures for even q where p_ev2 is not optimal, and the efficiency of p_ev2."""
    optima = [optimum for q in (4, 6, 8, 10) for optimum in _optima_beyond(q, t2(q), "A")]
    rows = []
    for optimum in optima:
        q = optimum.design.q
        rows.append(_row(optimum, [t2(q), _efficiency_against(p_ev2(q), optimum, "A")]))
    columns = ("q", "t", "t2", "eff_A", *_MASS_COLUMNS)
    title = "A-optimal measures for even q and t > t2"
    return PaperTable(3, title, columns, rows, _convergence_notes(optima))


def _table_4() -> PaperTable:
    """The optimal measures for odd q where p_odd is not optimal, and the efficiencies of p_odd."""
    # For odd q, the D-optimal measure is A-optimal too.
    optima = [optimum for q in (3, 5, 7, 9) for optimum in _optima_beyond(q, t0(q), "D")]
    rows = []
    for optimum in optima:
        measure = p_odd(optimum.design.q)
        efficiencies = [_efficiency_against(measure, optimum, name) for name in ("D", "A")]
        rows.append(_row(optimum, efficiencies))
    columns = ("q", "t", "eff_D", "eff_A", *_MASS_COLUMNS)
    title = "D- and A-optimal measures for odd q and t > t0"
    return PaperTable(4, title, columns, rows, _convergence_notes(optima))


def _table_5() -> PaperTable:
    """The D-efficiency of the block design d1 relative to p_ev1, at each t."""
    rows = []
    for q in (6, 8, 10):
        block_design = Design(d1(q).T, np.ones(2 * q - 2))
        efficiencies = efficiency(block_design, p_ev1(q), _T_GRID)
        rows.append([q, *np.ravel(efficiencies).tolist()])
    title = "D-efficiency of the BIB design d1 against p_ev1"
    return PaperTable(5, title, ("q", *_T_COLUMNS), rows)


def _optima_beyond(q: int, threshold: float, criterion: str) -> list[Solution]:
    """The results of the paper's iteration at each tabulated t above the threshold."""
    ts = _T_GRID[threshold < _T_GRID]
    if not ts.size:
        return []
    # The table reports a failure to converge in its notes.
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return sweep(weight_classes(q), ts, criterion, method="multiplicative", delta=1e-10)


def _efficiency_against(measure: Design, optimum: Solution, criterion: str) -> float:
    """The efficiency of a measure relative to an optimum, at the optimum's own t."""
    return float(efficiency(measure, optimum.design, optimum.t, criterion))


def _row(optimum: Solution, figures: list[float]) -> list[float]:
    """A row of Tables 2 to 4: q, t, the given figures, and the optimal masses pi_j."""
    masses = optimum.design.class_masses
    assert masses is not None
    return [optimum.design.q, optimum.t, *figures, *masses[: len(_MASS_COLUMNS)].tolist()]


def _convergence_notes(optima: list[Solution]) -> tuple[str, ...]:
    """A sentence for each iteration that stopped before it converged."""
    return tuple(
        f"q = {optimum.design.q}, t = {optimum.t:g} stopped after {optimum.iterations:,} steps "
        f"with a gap of {optimum.gap:.0e}: the iteration crawls at a threshold."
        for optimum in optima
        if not optimum.converged
    )


def _rounds_to(value: float | None, printed: str | None) -> bool:
    """Whether a computed value rounds to a printed figure. None stands for an empty cell."""
    if value is None or printed is None:
        return value is None and printed is None
    decimals = len(printed.partition(".")[2])
    # The allowance of 1e-9 is the iteration's own error, for an exact tie such as 0.03125.
    return abs(value - float(printed)) <= 0.5 * 10**-decimals + 1e-9
