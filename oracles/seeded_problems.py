"""Seeded problems in a laboratory's units, and a check of their answers in 80 digits.

sls_jax makes the spaces and proposes rival designs. Every true figure comes from `high_precision`.
"""

import itertools
import warnings
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

import sls_jax as sls

from . import equations
from .high_precision import evaluate

# The families of spaces that `problem` draws from. The first three can be ill-conditioned.
FAMILIES = ("polynomial", "surface", "mixed", "regression", "cube", "limited", "ternary", "classes")


def faults(X, design, t, criterion, claim, tol=None):
    """Each way in which a solution or a certificate says something false."""
    truth = evaluate(X, design.points, design.weights, t, criterion)
    value = Decimal(claim.value)
    gap = Decimal(claim.gap)
    found = []
    if abs(value - truth.value) > min(gap, truth.bound / 10**10 + abs(value) / 10**15):
        found.append("value")
    upper = truth.gap
    lower = truth.gap
    shortfall = max(0, truth.value - value)
    if not isinstance(criterion, str) and (upper is None or upper + shortfall > gap):
        # A dual bound, which Lemma 4 need not confirm. It is false if any design beats it.
        upper = lower = _best_rival(X, t, criterion) - truth.value
    if upper is None or upper + shortfall > gap:
        found.append("gap")
    elif claim.efficiency_bound > truth.bound / (truth.bound + max(lower, 0)):
        found.append("efficiency")
    elif tol is not None and claim.converged and upper > Decimal(tol) * truth.bound:
        found.append("converged")
    return found


def _best_rival(X, t, K):
    """The true value of a design that is solved to a far tighter tolerance."""
    with warnings.catch_warnings(action="ignore"):
        rival = sls.solve(sls.candidates(X), t, sls.linear(K), tol=1e-13).design
    return evaluate(X, rival.points, rival.weights, t, K).value


class Problem(NamedTuple):
    """A space, its points X, t, and the criterion as `high_precision` takes it."""

    space: Any
    X: np.ndarray
    t: float
    criterion: Any

    @property
    def condition(self):
        """The condition number of X, with its columns scaled to unit length."""
        return np.linalg.cond(self.X / np.linalg.norm(self.X, axis=0))

    @property
    def sls_criterion(self):
        """The criterion as sls_jax takes it."""
        return self.criterion if isinstance(self.criterion, str) else sls.linear(self.criterion)


def problem(seed, family, criterion):
    """A seeded problem for "D", "A", "I", "c" or "K". Condition numbers reach 1e12."""
    random = np.random.default_rng(seed)
    while True:
        space, X = _space(random, family)
        if Problem(space, X, 0, "D").condition < 1e12:
            break
    if callable(space):
        space = space()
        X = space.points  # Autodiff may round a gradient another way.
    t = random.choice([0, 0.5, 0.9, 0.999, random.random(), random.random()])
    q = X.shape[1]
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
    """Evenly spaced levels in a random unit, up to 10**narrowest times their range from zero."""
    unit = 10 ** random.uniform(-3, 4)
    low = random.choice(
        [0, -0.5, 10 ** random.uniform(-1, narrowest), 10 ** random.uniform(0, narrowest)]
    )
    return unit * (low + np.linspace(0, 1, count))


def _space(random, family):
    """A space, or a function that makes it if it may be refused, and its points."""
    q = int(random.integers(2, 6))
    if family == "polynomial":
        X = _factor(random, random.choice([11, 31]), 12 / q)[:, None] ** (
            np.arange(q) + random.choice([0, 0, 1])
        )
    elif family == "surface":
        count = random.choice([3, 5])
        a, b = np.array(list(itertools.product(*(_factor(random, count, 5.5) for _ in "ab")))).T
        X = np.column_stack([a**0, a, b, a * a, b * b, a * b])[:, random.choice([0, 0, 1]) :]
    elif family == "mixed":
        turn, back = (np.linalg.qr(random.normal(size=(q, q)))[0] for _ in range(2))
        X = random.normal(1, 1, (31, q)) @ turn * np.geomspace(1, 10 ** -random.uniform(0, 12), q)
        X = X @ back * 10 ** random.uniform(-6, 6, q)
    elif family == "regression":
        grid = np.abs(_factor(random, 31, 4))
        guess = [10 ** random.uniform(-3, 3), np.ptp(grid) * 10 ** random.uniform(-1, 3), 1]
        rise = grid / (guess[1] + grid)
        X = np.column_stack([rise, -guess[0] * rise / (guess[1] + grid), grid**0])
        return lambda: sls.regression(emax, guess, grid), X
    elif family == "limited":
        q += 1
        loads = random.uniform(1, 3, q) * 10 ** random.uniform(-6, 6)
        limit = max(loads.max(), random.uniform(0.3, 0.7) * loads.sum())
        X = equations.cube(q)
        return sls.binary(q, (loads, limit)), X[X @ loads <= limit]
    elif family == "ternary":
        return sls.ternary(min(q, 4)), equations.cube(min(q, 4), (0, 1, -1))
    else:
        return (sls.binary if family == "cube" else sls.weight_classes)(q + 1), equations.cube(
            q + 1
        )
    return lambda: sls.candidates(X), X


def emax(x, theta):
    """The Emax model of a response to the dose x."""
    return theta[2] + theta[0] * x / (theta[1] + x)
