"""A ceiling on the optimum under A x <= b, from the moments that any allowed design must have.

At an allowed point, x_i (b - a'x), (1 - x_i)(b - a'x) and any square are at least 0. So a quadratic
psi that adds up with such terms to a constant never exceeds that constant, and the criterion's
conjugate turns this into a ceiling. Any multipliers give a true one; docs/theory.md has the proof.
"""

from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import cho_solve, solve_triangular

from ...base.algebra import EPSILON
from ...base.double_double import power_of_two_above
from ...base.lbfgs import lbfgs_iterates
from ...criteria.interface import Objective
from ...criteria.moments import Moments
from ...kernels.cube.constraints import Constraints

# The descent ends when so many steps gain less than this share of the bound, or after the most.
_STEPS, _GAIN, _MOST_STEPS = 30, 2e-6, 3000
_MOST_SQUARES = 4
# Each costs the ceiling about this share of itself.
_BARRIERS = (0.3, 0.1, 0.03, 0.01, 3e-3, 1e-3, 3e-4)


class Multipliers(NamedTuple):
    """`included_roots` and `excluded_roots` are the roots of those of x_i (b - a'x) and (1 - x_i)(b - a'x).

    `weighted_centre` is sqrt(t) W times the centre of psi. Each square is (slopes'x + shift)^2.
    """

    included_roots: Float[np.ndarray, "r q"]
    excluded_roots: Float[np.ndarray, "r q"]
    weighted_centre: Float[np.ndarray, "q"]
    square_slopes: Float[np.ndarray, "k q"]
    square_shifts: Float[np.ndarray, "k"]


class Relaxation(NamedTuple):
    """Limits that hold in exact arithmetic at every allowed point, and multipliers for them."""

    loads: Float[np.ndarray, "r q"]
    limits: Float[np.ndarray, "r"]
    t: float
    multipliers: Multipliers

    def upper_bound(self, objective: Objective) -> float:
        """Rounding included. It holds for every larger t too, since H falls as t rises."""
        (inside, outside, _, slopes, shifts), loads = self.multipliers, np.abs(self.loads)
        root, centre, peak = self._psi()
        # Every term that was rounded, at its largest over the cube.
        sizes = (np.abs(root).sum(0) ** 2).sum() + 2 * np.abs(root).sum(0) @ np.abs(centre)
        sizes += (inside**2 + 2 * outside**2).sum(1) @ (loads.sum(1) + np.abs(self.limits))
        sizes += ((np.abs(slopes).sum(1) + np.abs(shifts)) ** 2).sum() + centre @ centre
        conjugate = objective.criterion.conjugate(objective, root)[0]
        if (
            earlier := objective.prior_moments
        ) is not None:  # Their points may lie outside the cube.
            sizes *= 1 + float(np.abs(earlier.moments.sums()).max())
        peak = self._with_earlier(objective, root, centre, peak)
        rounding = 4 * (sum(loads.shape) + 8) * EPSILON * (sizes + abs(conjugate))
        return float(conjugate + peak + rounding + 2 * objective.rounding_error * abs(conjugate))

    def at_larger_t(self, t: float) -> "Relaxation":
        """The same W for a larger t."""
        pull = self.multipliers.weighted_centre * (np.sqrt(self.t / t) if t else 1)
        return self._replace(t=t, multipliers=self.multipliers._replace(weighted_centre=pull))

    def bound_and_gradient(
        self, objective: Objective, barrier: float = 0.0
    ) -> tuple[float, Multipliers, Float[np.ndarray, "q q"]]:
        """The ceiling less barrier * log det W, its gradient, and the G that it has in mind."""
        inside, outside, _, slopes, shifts = self.multipliers
        root, centre, peak = self._psi()
        peak = self._with_earlier(objective, root, centre, peak)
        conjugate, matrix = objective.criterion.conjugate(objective, root)
        if barrier:
            conjugate -= 2 * barrier * np.log(np.diag(root)).sum()
            matrix = matrix + barrier * cho_solve((root, True), np.eye(len(root)))
        centre = solve_triangular(root, centre, trans="T", lower=True, check_finite=False)
        second = matrix + np.outer(centre, centre)
        made, share = np.zeros((len(root) + 1,) * 2), 1.0
        if (earlier := objective.prior_moments) is not None:
            made, share = (
                float(earlier.share) * earlier.moments.sums(),
                float(objective.new_run_fraction),
            )
        second = (second - made[:-1, :-1]) / share
        mean, (within, without) = np.diag(second), slacks(second, self.loads, self.limits)
        gradient = Multipliers(
            2 * share * inside * within,
            2 * share * outside * without,
            2 * (centre - np.sqrt(self.t) * (share * mean + made[-1, :-1])),
            2 * share * (slopes @ second + np.outer(shifts, mean)),
            2 * share * (slopes @ mean + shifts),
        )
        return conjugate + peak, gradient, second

    def _with_earlier(
        self, objective: Objective, root: np.ndarray, centre: np.ndarray, peak: float
    ) -> float:
        """The most that the mean of psi can be over all the runs."""
        if (earlier := objective.prior_moments) is None:
            return peak
        mean, covariance = earlier.moments
        along = mean @ root
        made = ((covariance @ root) * root).sum() + along @ (along - 2 * self.t**0.5 * centre)
        return float(peak + earlier.share * (made + centre @ centre - peak))

    def _psi(self) -> tuple[np.ndarray, np.ndarray, float]:
        """The root of W, psi's centre under that root, and the constant that psi stays below."""
        (inside, outside, pull, slopes, shifts), loads = self.multipliers, self.loads
        mixed, plain = inside**2 - outside**2, (outside**2).sum(1)
        half = mixed.T @ loads / 2
        matrix = half + half.T - slopes.T @ slopes
        # On the cube x_i^2 = x_i, so the linear terms join the diagonal.
        linear = self.limits @ mixed - plain @ loads + 2 * shifts @ slopes
        np.einsum("ii->i", matrix)[:] += 2 * np.sqrt(self.t) * pull - linear
        root = np.linalg.cholesky(matrix)
        centre = solve_triangular(root, pull, lower=True, check_finite=False)
        return root, centre, centre @ centre + self.limits @ plain + shifts @ shifts


def slacks(
    second: np.ndarray, loads: np.ndarray, limits: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The means of x_i (b - a'x) and (1 - x_i)(b - a'x) under a design with this G."""
    mean = np.diag(second)
    within = np.outer(limits, mean) - loads @ second
    return within, (limits - loads @ mean)[:, None] - within


def improving_relaxations(
    constraints: Constraints, objective: Objective, t: float
) -> Iterator[Relaxation]:
    """Ever better ones. A limit on the number of objects joins them if they come to break it."""
    given, implied = (
        _scaled(*constraints.binding_rows()),
        _scaled(*constraints.implied_count_limits()),
    )
    for found in _path(_first(*given, objective, t), objective):
        yield found
    broken = np.minimum(*slacks(found.bound_and_gradient(objective)[2], *implied)).min(1) < -1e-4
    if broken.any():
        loads, limits = (
            np.concatenate([x, y[broken]]) for x, y in zip(given, implied, strict=True)
        )
        second = _path(_first(loads, limits, objective, t), objective)
        yield min(found, deque(second, 1)[0], key=lambda x: x.upper_bound(objective))


def _scaled(loads: np.ndarray, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By powers of two, which round nothing, so that multipliers are about 1."""
    scales = power_of_two_above(np.maximum(np.abs(limits), np.abs(loads).max(1)))
    return loads / scales[:, None], limits / scales


def _unit(objective: Objective, q: int) -> float:
    """The size of phi's gradient, against that of the D-criterion."""
    return float(objective.evaluate(Moments(np.zeros(q), np.eye(q) / 4), 0.0).bound / q)


def _first(loads: np.ndarray, limits: np.ndarray, objective: Objective, t: float) -> Relaxation:
    """A square that serves the whole cube, shifted so that W is well inside its domain."""
    (count, q), size = loads.shape, np.sqrt(_unit(objective, loads.shape[1]))
    slopes = np.random.default_rng(0).normal(size=(min(count + 1, _MOST_SQUARES), q)) / 10
    slopes[0] = 2
    shifts = np.zeros(len(slopes))
    shifts[0] = -2 * q
    roots = np.full((count, q), size * np.sqrt(1 / (1 + q * np.abs(loads).sum(0).max(initial=0))))
    first = Multipliers(roots, roots, np.zeros(q), size * slopes / q**0.5, size * shifts / q**0.5)
    return Relaxation(loads, limits, t, first)


def _path(found: Relaxation, objective: Objective) -> Iterator[Relaxation]:
    """If the best H is singular, so is the best W, and a barrier must lead the way there."""
    q = found.loads.shape[1]
    unit = _unit(objective, q)
    for share in _BARRIERS if objective.rank_deficient else (0.0,):
        for found in _descent(found, objective, unit, share):  # noqa: B020
            yield found
        unit = -found.upper_bound(objective) / q if found.upper_bound(objective) < 0 else unit / 4


def _descent(
    start: Relaxation, objective: Objective, unit: float, share: float
) -> Iterator[Relaxation]:
    q, shapes = start.loads.shape[1], [part.shape for part in start.multipliers]
    sizes = [part.size for part in start.multipliers]
    # In these units, the ceiling bends about equally along every multiplier.
    root = np.sqrt(unit)
    scales = np.repeat([root, root, unit, root / q**0.5, root], sizes)

    def unpacked(x: np.ndarray) -> Relaxation:
        parts = np.split(x * scales, np.cumsum(sizes)[:-1])
        return start._replace(multipliers=Multipliers._make(map(np.reshape, parts, shapes)))

    def function(x: np.ndarray) -> tuple[float, np.ndarray]:
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            value, gradient, _ = unpacked(x).bound_and_gradient(objective, share * unit)
            return value / unit, np.concatenate(gradient, axis=None) * scales / unit
        return np.inf, x

    values: deque[float] = deque(maxlen=_STEPS)
    steps = lbfgs_iterates(function, np.concatenate(start.multipliers, axis=None) / scales)
    for _, (value, x) in zip(range(_MOST_STEPS), steps, strict=False):
        yield unpacked(x)
        values.append(value)
        if len(values) == _STEPS and values[0] - value < max(_GAIN, share / 100) * q:
            return
