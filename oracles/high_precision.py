"""The paper's equations in 80 digits.

Nothing here comes from sls_jax, and the results have none of float64's rounding.
"""

from contextlib import ExitStack
from decimal import Decimal, localcontext
from typing import Any, NamedTuple

import mpmath
import numpy as np

DIGITS = 80


class Truth(NamedTuple):
    """A design's phi, its gap by Lemma 4 (None if it is singular), and the bound on psi."""

    value: Any
    gap: Any
    bound: Any


def _exact(array):
    """An array of Decimals, which do long sums many times faster than mpmath's numbers."""
    return np.vectorize(Decimal, otypes=[object])(np.asarray(array, float))


def _inverse(matrix):
    """The inverse and the determinant."""
    square = mpmath.matrix([[mpmath.mpf(str(x)) for x in row] for row in matrix])
    inverse = np.array([[Decimal(str(x)) for x in row] for row in (square**-1).tolist()])
    return inverse, Decimal(str(mpmath.det(square)))


def enough_digits():
    """A context in which Decimal and mpmath work with twice the digits that are wanted."""
    stack = ExitStack()
    stack.enter_context(localcontext(prec=2 * DIGITS))
    stack.enter_context(mpmath.workdps(2 * DIGITS))
    return stack


def terms(X, points, weights, t, criterion, done=None):
    """phi, psi at each point (None if H is singular), and the bound.

    The criterion is "D", "A", "I", a matrix K, or a tuple of the indices of a subset. `done` has
    the points, the weights and the share of the prior runs. Call this within `enough_digits`.
    """
    used = np.asarray(weights) > 0
    X = _exact(X)
    P = _exact(points[used])
    p = _exact(weights[used])
    t = Decimal(t)
    prior_points, prior_weights, share = (_exact(x) for x in done or (points[:1], [1], 0))
    P = np.vstack([prior_points, P])
    p = np.append(share * prior_weights / prior_weights.sum(), (1 - share) * p / p.sum())
    g = p @ P
    spread = X.T @ X / len(X)
    q = X.shape[1]
    H = (P.T * p) @ P - t * np.outer(g, g)
    # With a trace of every point added, a singular H shows in a huge inverse.
    inverse, determinant = _inverse(H + spread / 10**DIGITS)
    singular = (inverse * spread).sum() > 10 ** (DIGITS - 10)
    if isinstance(criterion, tuple):
        columns = inverse[:, criterion]
        block, determinant = _inverse(columns[criterion, :])
        value = -determinant.ln()
        M = columns @ block @ columns.T
        bound = Decimal(len(criterion))
    elif isinstance(criterion, str) and criterion == "D":
        value = determinant.ln()
        M = inverse
        bound = Decimal(q)
    else:
        K = _exact(np.eye(q) if isinstance(criterion, str) else criterion)
        weight = spread if isinstance(criterion, str) and criterion == "I" else K @ K.T
        bound = (weight * inverse).sum()
        value = -bound
        M = inverse @ weight @ inverse
    new, old = (
        ((Z @ M) * Z).sum(1) - 2 * t * (Z @ (M @ g)) + t * (g @ M @ g) for Z in (X, prior_points)
    )
    return value, None if singular else (1 - share) * new + p[: len(prior_points)] @ old, bound


def evaluate(X, points, weights, t, criterion):
    """The `Truth` about the design with these points and weights, over the candidates X."""
    with enough_digits():
        value, psi, bound = terms(X, points, weights, t, criterion)
        return Truth(+value, None if psi is None else psi.max() - bound, +bound)
