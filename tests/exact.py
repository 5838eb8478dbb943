"""The paper's equations in 80 digits, and seeded problems in a laboratory's units to try them on.

Nothing in `judge` comes from sls_jax, and it shares none of float64's rounding.
"""

import itertools
import warnings
from contextlib import ExitStack
from decimal import Decimal, localcontext
from typing import Any, NamedTuple

import mpmath
import numpy as np
import reference

import sls_jax as sls

DIGITS = 80
KINDS = ("polynomial", "surface", "mixed", "regression", "cube", "limited", "ternary", "classes")


class Truth(NamedTuple):
    """`gap` is that of Lemma 4, and None for a singular design."""

    value: Any
    gap: Any
    bound: Any


def _exact(array):
    """Decimals do the long sums, since they are many times faster than mpmath's numbers."""
    return np.vectorize(Decimal, otypes=[object])(np.asarray(array, float))


def _inverse(matrix):
    """The inverse and the determinant."""
    square = mpmath.matrix([[mpmath.mpf(str(x)) for x in row] for row in matrix])
    inverse = np.array([[Decimal(str(x)) for x in row] for row in (square**-1).tolist()])
    return inverse, Decimal(str(mpmath.det(square)))


def precisely():
    stack = ExitStack()
    stack.enter_context(localcontext(prec=2 * DIGITS))
    stack.enter_context(mpmath.workdps(2 * DIGITS))
    return stack


def terms(X, points, weights, t, criterion, done=None):
    """phi, psi at each point (None if H is singular), and the bound. Call it `precisely`.

    The criterion is "D", "A", "I", a matrix K, or a tuple of the indices of a subset. `done` has
    the points, the weights and the share of runs already made.
    """
    used = np.asarray(weights) > 0
    X, P, p, t = _exact(X), _exact(points[used]), _exact(weights[used]), Decimal(t)
    made, own, share = (_exact(x) for x in done or (points[:1], [1], 0))
    P, p = np.vstack([made, P]), np.append(share * own / own.sum(), (1 - share) * p / p.sum())
    g, spread, q = p @ P, X.T @ X / len(X), X.shape[1]
    H = (P.T * p) @ P - t * np.outer(g, g)
    # With a trace of every point added, a singular H shows in a huge inverse.
    inverse, determinant = _inverse(H + spread / 10**DIGITS)
    singular = (inverse * spread).sum() > 10 ** (DIGITS - 10)
    if isinstance(criterion, tuple):
        columns = inverse[:, criterion]
        block, determinant = _inverse(columns[criterion, :])
        value, M, bound = -determinant.ln(), columns @ block @ columns.T, Decimal(len(criterion))
    elif isinstance(criterion, str) and criterion == "D":
        value, M, bound = determinant.ln(), inverse, Decimal(q)
    else:
        K = _exact(np.eye(q) if isinstance(criterion, str) else criterion)
        weight = spread if isinstance(criterion, str) and criterion == "I" else K @ K.T
        bound = (weight * inverse).sum()
        value, M = -bound, inverse @ weight @ inverse
    new, old = (((Z @ M) * Z).sum(1) - 2 * t * (Z @ (M @ g)) + t * (g @ M @ g) for Z in (X, made))
    return value, None if singular else (1 - share) * new + p[: len(made)] @ old, bound


def judge(X, points, weights, t, criterion):
    with precisely():
        value, psi, bound = terms(X, points, weights, t, criterion)
        return Truth(+value, None if psi is None else psi.max() - bound, +bound)


def faults(X, design, t, criterion, claim, tol=None):
    """Each way in which a solution or a certificate says something false."""
    truth = judge(X, design.points, design.weights, t, criterion)
    value, gap, found = Decimal(claim.value), Decimal(claim.gap), []
    if abs(value - truth.value) > min(gap, truth.bound / 10**10 + abs(value) / 10**15):
        found.append("value")
    upper, least, slip = truth.gap, truth.gap, max(0, truth.value - value)
    if not isinstance(criterion, str) and (upper is None or upper + slip > gap):
        # A dual bound, which Lemma 4 need not confirm. It is false if any design beats it.
        upper = least = _best_rival(X, t, criterion) - truth.value
    if upper is None or upper + slip > gap:
        found.append("gap")
    elif claim.efficiency_bound > truth.bound / (truth.bound + max(least, 0)):
        found.append("efficiency")
    elif tol is not None and claim.converged and upper > Decimal(tol) * truth.bound:
        found.append("converged")
    return found


def _best_rival(X, t, K):
    with warnings.catch_warnings(action="ignore"):
        rival = sls.solve(sls.candidates(X), t, sls.linear(K), tol=1e-13).design
    return judge(X, rival.points, rival.weights, t, K).value


class Problem(NamedTuple):
    space: Any
    X: np.ndarray
    t: float
    criterion: Any

    @property
    def condition(self):
        return np.linalg.cond(self.X / np.linalg.norm(self.X, axis=0))

    @property
    def chosen(self):
        return self.criterion if isinstance(self.criterion, str) else sls.linear(self.criterion)


def problem(seed, kind, criterion):
    """The criterion is "D", "A", "I", "c" or "K". Condition numbers reach 1e12."""
    random = np.random.default_rng(seed)
    while True:
        space, X = _space(random, kind)
        if Problem(space, X, 0, "D").condition < 1e12:
            break
    if callable(space):
        space = space()
        X = space.points  # Autodiff may round a gradient another way.
    t, q = random.choice([0, 0.5, 0.9, 0.999, random.random(), random.random()]), X.shape[1]
    if criterion == "c":  # A prediction, a contrast, a parameter, or anything.
        row, other = random.choice(X, 2, replace=False)
        options = [row, row - other, np.eye(q)[random.integers(q)], random.normal(size=q)]
        options = [option for option in options if option.any()]
        criterion = options[random.integers(len(options))][:, None]
    elif criterion == "K":
        options = [np.eye(q)[:, random.permutation(q)[: max(1, q - 1)]], random.normal(size=(q, q))]
        criterion = options[random.integers(2)]
    return Problem(space, X, float(t), criterion)


def _factor(random, count, narrowest):
    unit = 10 ** random.uniform(-3, 4)
    low = random.choice(
        [0, -0.5, 10 ** random.uniform(-1, narrowest), 10 ** random.uniform(0, narrowest)]
    )
    return unit * (low + np.linspace(0, 1, count))


def _space(random, kind):
    q = int(random.integers(2, 6))
    if kind == "polynomial":
        X = _factor(random, random.choice([11, 31]), 12 / q)[:, None] ** (
            np.arange(q) + random.choice([0, 0, 1])
        )
    elif kind == "surface":
        count = random.choice([3, 5])
        a, b = np.array(list(itertools.product(*(_factor(random, count, 5.5) for _ in "ab")))).T
        X = np.column_stack([a**0, a, b, a * a, b * b, a * b])[:, random.choice([0, 0, 1]) :]
    elif kind == "mixed":
        turn, back = (np.linalg.qr(random.normal(size=(q, q)))[0] for _ in range(2))
        X = random.normal(1, 1, (31, q)) @ turn * np.geomspace(1, 10 ** -random.uniform(0, 12), q)
        X = X @ back * 10 ** random.uniform(-6, 6, q)
    elif kind == "regression":
        grid = np.abs(_factor(random, 31, 4))
        guess = [10 ** random.uniform(-3, 3), np.ptp(grid) * 10 ** random.uniform(-1, 3), 1]
        rise = grid / (guess[1] + grid)
        X = np.column_stack([rise, -guess[0] * rise / (guess[1] + grid), grid**0])
        return lambda: sls.regression(emax, guess, grid), X
    elif kind == "limited":
        q, loads = q + 1, random.uniform(1, 3, q + 1) * 10 ** random.uniform(-6, 6)
        limit, X = max(loads.max(), random.uniform(0.3, 0.7) * loads.sum()), reference.cube(q)
        return sls.binary(q, (loads, limit)), X[X @ loads <= limit]
    elif kind == "ternary":
        return sls.ternary(min(q, 4)), reference.cube(min(q, 4), (0, 1, -1))
    else:
        return (sls.binary if kind == "cube" else sls.weight_classes)(q + 1), reference.cube(q + 1)
    return lambda: sls.candidates(X), X


def emax(x, theta):
    return theta[2] + theta[0] * x / (theta[1] + x)
