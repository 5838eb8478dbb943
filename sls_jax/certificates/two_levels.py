"""An upper bound for main effects with no intercept, which is the paper's weighing problem.

Its optimum fixes how many factors are high in a run, which no design with independent factors
does. So the design here gives equal mass to all runs with equally many high factors.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..criteria.interface import Objective, Reading
from ..criteria.moments import Moments
from ..formulas.expansion import Expansion
from .frames import rounding_share
from .interface import Ceiling


class CountLaw(NamedTuple):
    """A design in which j factors, chosen at random, are high with the chance `masses[j]`."""

    masses: Float[np.ndarray, "counts"]
    low: Float[np.ndarray, "factors"]
    high: Float[np.ndarray, "factors"]

    def draws(self, count: int, random: np.random.Generator) -> Float[np.ndarray, "count factors"]:
        counts = random.choice(len(self.masses), count, p=self.masses)
        is_high = random.permuted(np.arange(len(self.low)) < counts[:, None], axis=1)
        return np.where(is_high, self.high, self.low)


def ceiling_by_counts(
    expansion: Expansion,
    axes: Sequence[np.ndarray],
    rows: Float[np.ndarray, "products q"],
    objective: Objective,
    t: float,
) -> Ceiling | None:
    """None unless the model has one column for each factor, and no other.

    `rows` are the expansion's coefficients in working coordinates.
    """
    count = len(axes)
    main_effects = [(), *((k,) for k in range(count))]
    if rows.shape[1] != count or count < 2 or sorted(expansion.owners) != main_effects:
        return None
    places = [expansion.owners.index((k,)) for k in range(count)]
    zero = np.linalg.solve(rows[places].T, -rows[0])
    # psi is convex along a column, so only its extremes count. The high one is further from zero.
    low, high, low_effects, high_effects = np.zeros((4, count))
    for k, place in enumerate(places):
        effects = expansion.tables[k][:, place]
        ends = np.array([effects.argmin(), effects.argmax()])
        ends = ends[np.argsort(np.abs(effects[ends] - zero[k]))]
        low[k], high[k] = axes[k][ends]
        low_effects[k], high_effects[k] = effects[ends]
    origin = rows[0] + low_effects @ rows[places]
    steps = (high_effects - low_effects)[:, None] * rows[places]

    counts = _Counts(origin, steps, objective, t)
    masses = counts.best_masses()
    reading = counts.read(masses)
    if reading.singular:
        return None
    means, excess = counts.psi(reading)
    peak = (means.max() + excess) * (1 + count * rounding_share(count))
    law = CountLaw(masses, low, high)
    return Ceiling(float(reading.value), float(reading.bound), float(peak), law, reading.psi)


class _Counts(NamedTuple):
    """The problem on the runs origin + b @ steps, where b has a 1 for each factor that is high."""

    origin: Float[np.ndarray, "q"]
    steps: Float[np.ndarray, "factors q"]
    objective: Objective
    t: float

    def read(self, masses: Float[np.ndarray, "counts"]) -> Reading:
        n = len(self.steps)
        highs = np.arange(n + 1)
        single = masses @ highs / n
        pair = masses @ (highs * (highs - 1)) / (n * (n - 1))
        covariance = (single - pair) * np.eye(n) + pair - single**2
        mean = self.origin + single * self.steps.sum(axis=0)
        return self.objective.read(Moments(mean, self.steps.T @ covariance @ self.steps), self.t)

    def psi(self, reading: Reading) -> tuple[Float[np.ndarray, "counts"], float]:
        """The mean of psi for each count of high factors, and how far a run may exceed its mean."""
        n = len(self.steps)
        matrix = np.asarray(reading.psi.matrix)
        shifted = self.origin - reading.psi.centre
        # Since b^2 = b, the linear terms join the diagonal.
        form = self.steps @ matrix @ self.steps.T + np.diag(2 * self.steps @ matrix @ shifted)
        single = form.trace() / n
        pair = (form.sum() - form.trace()) / (n * (n - 1))
        highs = np.arange(n + 1)
        means = reading.psi(self.origin[None])[0] + highs * (single + (highs - 1) * pair)
        rest = form - np.where(np.eye(n), single, pair)
        excess = min(np.maximum(rest, 0).sum(), n * max(0, np.linalg.eigvalsh(rest)[-1]))
        return means, float(excess)

    def best_masses(self) -> Float[np.ndarray, "counts"]:
        from scipy.optimize import LinearConstraint, minimize

        size = len(self.steps) + 1
        start = np.full(size, 1 / size)
        first = self.read(start)
        if first.singular:
            return start

        def loss(masses: np.ndarray) -> tuple[float, np.ndarray]:
            reading = self.read(masses / masses.sum())
            if reading.singular:
                return np.inf, np.zeros(size)
            slopes = (self.psi(reading)[0] - reading.bound) / masses.sum()
            return float((first.value - reading.value) / first.bound), -slopes / first.bound

        masses = minimize(
            loss,
            start,
            jac=True,
            method="SLSQP",
            bounds=[(0, 1)] * size,
            constraints=LinearConstraint(np.ones(size), 1, 1),
            options={"ftol": 1e-16, "maxiter": 200},
        ).x.clip(min=0)
        return np.asarray(masses / masses.sum())
