"""The design measures that Bose and Mukerjee give by formula, and the t up to which each is best.

The measures of their section 3.1 lie on the binary cube, and spread their mass evenly over the
points with about q / 2 ones:

    measure   q        numbers of ones   optimal for   if and only if
    p_odd     2m + 1   m + 1             D and A       t <= t0(q)
    p_ev1     2m       m and m + 1       D             t <= t1(q)
    p_ev2     2m       m                 A             t <= t2(q)

Here q is the number of objects, and t is the asymmetry of the errors. The numbers of theorems and
lemmas are the paper's. `xi` gives the A-optimal design for q = 2, and `example_1` is optimal on the
ternary cube.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ..base import checks
from ..base.hardware import require_memory
from ..constructions.hadamard import MAX_ORDER, hadamard, has_hadamard
from .design import Design
from .orbits import SymmetricDesign

# Enough halvings to use up the digits of a float64, with a few to spare.
_BISECTION_STEPS = np.finfo(np.float64).nmant + 8


def p_ev1(q: int) -> Design:
    """The measure for q = 2m with equal masses on the points with m or m + 1 ones.

    It is D-optimal on `binary(q)` if and only if t <= t1(q).

    Args:
        q: The number of objects, which is even and at least 4.

    Returns:
        The design, held as its class totals.

    Raises:
        ValueError: If q is not such a number.

    Example:
        >>> p_ev1(4).class_totals.round(9).tolist()
        [0.0, 0.6, 0.4, 0.0]
    """
    m = checked_half_q(q, "p_ev1", odd=False)
    return SymmetricDesign(q, np.array([m, m + 1]), np.array([m + 1, m]) / (q + 1))


def p_ev2(q: int) -> Design:
    """The measure for q = 2m with equal masses on the points with m ones.

    It is A-optimal on `binary(q)` if and only if t <= t2(q).

    Args:
        q: The number of objects, which is even and at least 4.

    Returns:
        The design, held as its class totals.

    Raises:
        ValueError: If q is not such a number.

    Example:
        >>> p_ev2(4).class_totals.tolist()
        [0.0, 1.0, 0.0, 0.0]
    """
    m = checked_half_q(q, "p_ev2", odd=False)
    return SymmetricDesign(q, np.array([m]), np.ones(1))


def p_odd(q: int) -> Design:
    """The measure for q = 2m + 1 with equal masses on the points with m + 1 ones.

    It is D- and A-optimal on `binary(q)` if and only if t <= t0(q).

    Args:
        q: The number of objects, which is odd and at least 3.

    Returns:
        The design, held as its class totals.

    Raises:
        ValueError: If q is not such a number.

    Example:
        >>> p_odd(3).class_totals.tolist()
        [0.0, 1.0, 0.0]
    """
    m = checked_half_q(q, "p_odd", odd=True)
    return SymmetricDesign(q, np.array([m + 1]), np.ones(1))


def t0(q: int) -> float:
    """The largest t at which p_odd is D- and A-optimal (Theorem 3).

    Args:
        q: The number of objects, which is odd and at least 3.

    Returns:
        q / (q + 1).

    Raises:
        ValueError: If q is not such a number.

    Example:
        >>> t0(3)
        0.75
    """
    checked_half_q(q, "t0", odd=True)
    return q / (q + 1)


def t1(q: int) -> float:
    """The largest t at which p_ev1 is D-optimal (Theorem 2(a)).

    Args:
        q: The number of objects, which is even and at least 4.

    Returns:
        (q + 1) / (q + 2).

    Raises:
        ValueError: If q is not such a number.

    Example:
        >>> t1(6)
        0.875
    """
    checked_half_q(q, "t1", odd=False)
    return (q + 1) / (q + 2)


def t2(q: int) -> float:
    """The largest t at which p_ev2 is A-optimal (Theorem 2(b)).

    Args:
        q: The number of objects, which is even and at least 4.

    Returns:
        1 - (q + sqrt(4 (q - 1)^2 + q^2)) / (2 (q - 1)^2).

    Raises:
        ValueError: If q is not such a number.

    Example:
        >>> round(t2(6), 3)
        0.647
    """
    checked_half_q(q, "t2", odd=False)
    return 1 - (q + math.hypot(2 * (q - 1), q)) / (2 * (q - 1) ** 2)


def thresholds(q: int, criterion: str) -> dict[str, float]:
    """The values of t at which the optimum on `binary(q)` changes its form, under their names.

    They are known for D and A with q >= 3, and otherwise the result is empty. For A with an even q,
    t1 is where the optimum reaches p_ev1 (see docs/theory.md).
    """
    if q < 3 or criterion not in ("D", "A"):
        return {}
    if q % 2:
        return {"t0": t0(q)}
    if criterion == "D":
        return {"t1": t1(q)}
    return {"t2": t2(q), "t1": t1(q)}


def xi(t: ArrayLike) -> float | np.ndarray:
    """The root that gives the A-optimal design for q = 2 (Lemma 5).

    It is the one root in [1/2, 1) of u(x) = 1 - 2t x - (3 - 2t) x^2 + 4t x^3 - 2t^2 x^4. The design
    puts the mass 1 - xi on each of (1, 0) and (0, 1), and 2 xi - 1 on (1, 1).

    Args:
        t: The asymmetry of the errors, in [0, 1), or a grid of such values.

    Returns:
        A number, or an array with one entry for each t.

    Raises:
        ValueError: If some t lies outside [0, 1).

    Example:
        >>> round(xi(0.5), 4)
        0.6285
    """
    ts = checks.checked_t_grid(t)

    def u(x: np.ndarray) -> np.ndarray:
        return 1 - 2 * ts * x - (3 - 2 * ts) * x**2 + 4 * ts * x**3 - 2 * ts**2 * x**4

    # The lemma shows that the root lies below 2^(-1/2), and that u decreases up to there.
    roots = bisect_decreasing(u, np.full_like(ts, 0.5), np.full_like(ts, math.sqrt(0.5)))
    return roots if np.ndim(t) else float(roots[0])


def example_1(q: int) -> Design:
    """The design of the paper's Example 1, which is D- and A-optimal on `ternary(q)` for every t.

    Its points are the columns of q rows of a normalised Hadamard matrix, whose order is the least
    above q that can be constructed. With equal masses they have g = 0 and H = I.

    Args:
        q: The number of objects, from 1 to 4,095.

    Returns:
        The design, whose points have the entries +1 and -1.

    Raises:
        ValueError: If q is not such a number.

    Example:
        >>> example_1(3).moments.covariance.tolist()
        [[1.0, 0.0, 0.0], [0.0, 1.0, 0.0], [0.0, 0.0, 1.0]]
    """
    return balanced_signs(checks.whole_number(q, "q", maximum=MAX_ORDER - 1))


def balanced_signs(q: int) -> Design:
    """The design of `example_1`, for any q at which it fits in memory.

    Past the largest Hadamard matrix that is constructed, it takes the Kronecker product of that of
    Sylvester and another. Its moments are checked in exact arithmetic.
    """
    copies = 2 ** (q // MAX_ORDER).bit_length()
    order = next(n for n in range(q // copies + 1, MAX_ORDER + 1) if has_hadamard(n))
    require_memory(
        24 * copies * order * q,
        f"the optimal design on ternary({q}), which has {copies * order:,} points,",
        "Use fewer objects, or weigh them in separate sets.",
    )
    factors = [hadamard(copies).astype(np.int8), hadamard(order).astype(np.int8)]
    for factor in factors:
        signs = factor.astype(np.float32)  # Sums of so few signs are exact in this type.
        is_orthogonal = np.array_equal(signs @ signs.T, len(signs) * np.eye(len(signs), dtype="f"))
        if not (is_orthogonal and (np.abs(factor) == 1).all() and (factor[0] == 1).all()):
            raise ArithmeticError(f"the matrix of order {len(factor)} is not a Hadamard matrix.")
    return Design(np.kron(*factors)[1 : q + 1].T, np.ones(copies * order))


def bisect_decreasing(
    f: Callable[[np.ndarray], np.ndarray], low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """The roots between `low` and `high` of a decreasing function that works entry by entry."""
    for _ in range(_BISECTION_STEPS):
        middle = (low + high) / 2
        is_root_above = f(middle) > 0
        low = np.where(is_root_above, middle, low)
        high = np.where(is_root_above, high, middle)
    return low


def checked_half_q(q: int, what: str, odd: bool) -> int:
    """The paper's m = q // 2, or an error that names `what` unless q >= 3 has this parity."""
    if checks.whole_number(q, "q") < 3 or q % 2 != odd:
        needed = "an odd q of 3" if odd else "an even q of 4"
        raise ValueError(f"{what} needs {needed} or more, not q = {q}.")
    return q // 2
