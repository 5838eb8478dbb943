"""Section 3.1 of Bose and Mukerjee, and the optimum on the binary cube for every t."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from .base import checks
from .designs import Design, SymmetricDesign


def xi(t: Any) -> Any:
    """Lemma 5: the root in [1/2, 1) of 1 - 2t x - (3 - 2t) x^2 + 4t x^3 - 2t^2 x^4.

    >>> round(xi(0.5), 4)
    0.6285
    """
    ts = checks.t_grid(t)

    def u(x: np.ndarray) -> np.ndarray:
        return 1 - 2 * ts * x - (3 - 2 * ts) * x**2 + 4 * ts * x**3 - 2 * ts**2 * x**4

    roots = _falling_root(u, np.full_like(ts, 0.5), np.full_like(ts, math.sqrt(0.5)))
    return roots if np.ndim(t) else float(roots[0])


def theorem_1(t: float, criterion: str = "D") -> Design:
    """The D- or A-optimal design for q = 2."""
    checks.one_of(criterion, "criterion", ("D", "A"))
    ones, totals = optimal_law(2, np.array([checks.t_value(t)]), criterion)
    return SymmetricDesign(2, ones[0], totals[0])


def t0(q: int) -> float:
    """Theorem 3: for odd q, p_odd is D- and A-optimal if and only if t <= q / (q + 1)."""
    _half(q, "t0", odd=True)
    return q / (q + 1)


def t1(q: int) -> float:
    """Theorem 2(a): for even q, p_ev1 is D-optimal if and only if t <= (q + 1) / (q + 2)."""
    _half(q, "t1", odd=False)
    return (q + 1) / (q + 2)


def t2(q: int) -> float:
    """Theorem 2(b): for even q, p_ev2 is A-optimal if and only if t <= t2(q).

    >>> round(t2(6), 3)
    0.647
    """
    _half(q, "t2", odd=False)
    return 1 - (q + math.hypot(2 * (q - 1), q)) / (2 * (q - 1) ** 2)


def p_ev1(q: int) -> Design:
    """For q = 2m: equal masses on the points with m or m + 1 ones."""
    m = _half(q, "p_ev1", odd=False)
    return SymmetricDesign(q, np.array([m, m + 1]), np.array([m + 1, m]) / (q + 1))


def p_ev2(q: int) -> Design:
    """For q = 2m: equal masses on the points with m ones."""
    return SymmetricDesign(q, np.array([_half(q, "p_ev2", odd=False)]), np.ones(1))


def p_odd(q: int) -> Design:
    """For q = 2m + 1: equal masses on the points with m + 1 ones."""
    return SymmetricDesign(q, np.array([_half(q, "p_odd", odd=True) + 1]), np.ones(1))


def inverse_information(measure: str, q: int, t: float) -> Float[np.ndarray, "q q"]:
    """Lemma A.1: H^-1 for the measure "p_ev1", "p_ev2" or "p_odd"."""
    checks.one_of(measure, "measure", ("p_ev1", "p_ev2", "p_odd"))
    m, slack = _half(q, measure, odd=measure == "p_odd"), 1 - checks.t_value(t)
    if measure == "p_ev2":
        across, along = 2 * (2 * m - 1) / m, 2 / (m * slack)
    elif measure == "p_ev1":
        across = 2 * (2 * m + 1) / (m + 1)
        along = across * (2 * m + 1) / (1 + 4 * m * (m + 1) * slack)
    else:
        across = 2 * (2 * m + 1) / (m + 1)
        along = across / (2 * (m + 1) * slack)
    return across * np.eye(q) + (along - across) / q


def thresholds(q: int, criterion: str) -> dict[str, float]:
    """The values of t at which the optimum on `binary(q)` changes its form."""
    if q < 3 or criterion not in ("D", "A"):
        return {}
    if q % 2:
        return {"t0": t0(q)}
    return {"t1": t1(q)} if criterion == "D" else {"t2": t2(q), "t1": t1(q)}


def optimal_law(
    q: int, ts: Float[np.ndarray, "t"], criterion: str
) -> tuple[Int[np.ndarray, "t k"], Float[np.ndarray, "t k"]]:
    """For each t, up to four numbers of ones and the optimal total mass on each.

    docs/theory.md derives the cases that the paper leaves to its algorithm.
    """
    if q == 1:
        return np.ones((len(ts), 1), int), np.ones((len(ts), 1))
    if q == 2:
        both = 2 * xi(ts) - 1 if criterion == "A" else np.full_like(ts, 1 / 3)
        return np.tile([1, 2], (len(ts), 1)), np.stack([1 - both, both], axis=1)
    m = q // 2
    if q % 2:
        upper = np.ones_like(ts)
    else:
        upper = np.full_like(ts, m / (q + 1)) if criterion == "D" else _a_optimal_split(q, ts)
    ones = np.tile([1, m, m + 1, q], (len(ts), 1))
    totals = np.stack([0 * upper, 1 - upper, upper, 0 * upper], axis=1)
    beyond = ts > (t0(q) if q % 2 else t1(q))
    ones[beyond], totals[beyond] = _flat_law(q, ts[beyond])
    return ones, totals


def _a_optimal_split(q: int, ts: np.ndarray) -> np.ndarray:
    """The mass on Omega_(m+1) at which psi(m) = psi(m + 1), the rest being on Omega_m."""
    m = q // 2

    def gain(share: np.ndarray) -> np.ndarray:
        along = (share * (1 - share) + (1 - ts) * (m + share) ** 2) / q
        across = (m * m - share) / (q * (q - 1))
        return (1 - 2 * share + 2 * (1 - ts) * (m + share)) * across**2 - along**2

    split = _falling_root(gain, np.zeros_like(ts), np.full_like(ts, m / (q + 1)))
    return np.where(ts <= t2(q), 0, split)


def _flat_law(q: int, ts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A law that makes H = I / (4t): the tightest law of its mean, mixed with the widest."""
    mean = q / (2 * ts)
    variance = q * (ts - (1 - ts) * q) / (4 * ts**2)
    low = np.floor(mean).astype(int)
    up, top = mean - low, (mean - 1) / (q - 1)
    tightest, widest = up * (1 - up), (mean - 1) * (q - mean)
    wide = np.clip((variance - tightest) / (widest - tightest), 0, 1)
    ones = np.stack([np.ones_like(low), low, low + 1, np.full_like(low, q)], axis=1)
    totals = np.stack([wide * (1 - top), (1 - wide) * (1 - up), (1 - wide) * up, wide * top], 1)
    for end, inner in ((0, 1), (3, 2)):  # For q = 3 the inner pair reaches an end.
        same = ones[:, end] == ones[:, inner]
        totals[same, inner] += totals[same, end]
        totals[same, end] = 0
    return ones, totals


def _falling_root(f: Callable[[np.ndarray], np.ndarray], low: np.ndarray, high: np.ndarray) -> Any:
    for _ in range(np.finfo(np.float64).nmant + 8):
        middle = (low + high) / 2
        above = f(middle) > 0
        low, high = np.where(above, middle, low), np.where(above, high, middle)
    return low


def _half(q: int, what: str, odd: bool) -> int:
    if checks.whole_number(q, "q") < 3 or q % 2 != odd:
        kind = "an odd q of 3" if odd else "an even q of 4"
        raise ValueError(f"{what} needs {kind} or more, not q = {q}.")
    return q // 2
