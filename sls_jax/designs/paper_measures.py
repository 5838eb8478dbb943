"""Section 3.1 of Bose and Mukerjee: its measures and their thresholds."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ..base import checks
from ..constructions.hadamard import MAX_ORDER, hadamard, has_hadamard
from .design import Design
from .orbits import SymmetricDesign


def xi(t: ArrayLike) -> float | np.ndarray:
    """Lemma 5: the root in [1/2, 1) of 1 - 2t x - (3 - 2t) x^2 + 4t x^3 - 2t^2 x^4.

    >>> round(xi(0.5), 4)
    0.6285
    """
    ts = checks.checked_t_grid(t)

    def u(x: np.ndarray) -> np.ndarray:
        return 1 - 2 * ts * x - (3 - 2 * ts) * x**2 + 4 * ts * x**3 - 2 * ts**2 * x**4

    roots = bisect_decreasing(u, np.full_like(ts, 0.5), np.full_like(ts, math.sqrt(0.5)))
    return roots if np.ndim(t) else float(roots[0])


def t0(q: int) -> float:
    """Theorem 3: for odd q, p_odd is D- and A-optimal if and only if t <= q / (q + 1).

    >>> t0(3)
    0.75
    """
    checked_half_q(q, "t0", odd=True)
    return q / (q + 1)


def t1(q: int) -> float:
    """Theorem 2(a): for even q, p_ev1 is D-optimal if and only if t <= (q + 1) / (q + 2).

    >>> t1(6)
    0.875
    """
    checked_half_q(q, "t1", odd=False)
    return (q + 1) / (q + 2)


def t2(q: int) -> float:
    """Theorem 2(b): for even q, p_ev2 is A-optimal if and only if t <= t2(q).

    >>> round(t2(6), 3)
    0.647
    """
    checked_half_q(q, "t2", odd=False)
    return 1 - (q + math.hypot(2 * (q - 1), q)) / (2 * (q - 1) ** 2)


def p_ev1(q: int) -> Design:
    """For q = 2m: equal masses on the points with m or m + 1 ones.

    >>> p_ev1(4).class_totals.round(9).tolist()
    [0.0, 0.6, 0.4, 0.0]
    """
    m = checked_half_q(q, "p_ev1", odd=False)
    return SymmetricDesign(q, np.array([m, m + 1]), np.array([m + 1, m]) / (q + 1))


def p_ev2(q: int) -> Design:
    """For q = 2m: equal masses on the points with m ones.

    >>> p_ev2(4).class_totals.tolist()
    [0.0, 1.0, 0.0, 0.0]
    """
    return SymmetricDesign(q, np.array([checked_half_q(q, "p_ev2", odd=False)]), np.ones(1))


def p_odd(q: int) -> Design:
    """For q = 2m + 1: equal masses on the points with m + 1 ones.

    >>> p_odd(3).class_totals.tolist()
    [0.0, 1.0, 0.0]
    """
    return SymmetricDesign(q, np.array([checked_half_q(q, "p_odd", odd=True) + 1]), np.ones(1))


def thresholds(q: int, criterion: str) -> dict[str, float]:
    """The values of t at which the optimum on `binary(q)` changes its form."""
    if q < 3 or criterion not in ("D", "A"):
        return {}
    if q % 2:
        return {"t0": t0(q)}
    return {"t1": t1(q)} if criterion == "D" else {"t2": t2(q), "t1": t1(q)}


def bisect_decreasing(
    f: Callable[[np.ndarray], np.ndarray], low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    for _ in range(np.finfo(np.float64).nmant + 8):
        middle = (low + high) / 2
        above = f(middle) > 0
        low, high = np.where(above, middle, low), np.where(above, high, middle)
    return low


def checked_half_q(q: int, what: str, odd: bool) -> int:
    if checks.whole_number(q, "q") < 3 or q % 2 != odd:
        kind = "an odd q of 3" if odd else "an even q of 4"
        raise ValueError(f"{what} needs {kind} or more, not q = {q}.")
    return q // 2


def example_1(q: int) -> Design:
    """Columns of a Hadamard matrix, which are D- and A-optimal on `ternary(q)` for every t.

    >>> example_1(3).moments.covariance.tolist()
    [[1.0, 0.0, 0.0], [0.0, 1.0, 0.0], [0.0, 0.0, 1.0]]
    """
    q = checks.whole_number(q, "q", most=MAX_ORDER - 1)
    order = next(order for order in range(q + 1, MAX_ORDER + 1) if has_hadamard(order))
    return Design(hadamard(order)[1 : q + 1].T, np.ones(order))
