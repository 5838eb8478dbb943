"""A model's mean and gradient at single settings, worked out with hundreds of digits."""

from collections.abc import Callable
from functools import cache
from types import ModuleType
from typing import cast

import numpy as np
from jaxtyping import Float

from ...base.algebra import EPSILON, Array
from ...formulas.arithmetic import MultiplePrecision, PerturbedArithmetic
from ...formulas.formula import Formula
from .limits import approach_directions_in_theta

# A setting takes a millisecond or so, and no more are done in one call.
MAX_PRECISE_SETTINGS = 2000
# The bits of a difference quotient's step, and of the two distances from which a limit is taken.
_STEP_BITS = 80
_LIMIT_BITS = (64, 128)
# A term may vanish with up to this power of a small number, and still keep its digits.
_HIGHEST_ORDER = 6


def precise_mean_and_gradient(
    formula: Formula, theta: np.ndarray, setting: np.ndarray
) -> Float[np.ndarray, "1+q"]:
    """The mean and its gradient, rounded to float64 at the end. NaN where they are not defined."""
    return _row(formula, theta, setting, 0 * setting, 0)


def precise_limits(
    formula: Formula, theta: np.ndarray, settings: np.ndarray, ways: np.ndarray
) -> Float[np.ndarray, "n 1+q"]:
    """Means and gradients, with the limit at a division by zero if two approaches agree on it.

    `ways` has two steps for each setting. A step moves the factors, and then any parameters.
    """
    rows = np.full((len(settings), 1 + len(formula.names)), np.nan)
    # The codes of levels must stay as they are.
    ways = ways.copy()
    ways[..., np.flatnonzero([x.name in formula.reference_levels for x in formula.factors])] = 0
    for place, setting in enumerate(settings[:MAX_PRECISE_SETTINGS]):
        rows[place] = precise_mean_and_gradient(formula, theta, setting)
        if np.isnan(rows[place]).any():
            rows[place] = _limit(formula, theta, setting, ways[:, place])
    return rows


@np.errstate(all="ignore")
def _limit(
    formula: Formula, theta: np.ndarray, setting: np.ndarray, ways: np.ndarray
) -> np.ndarray:
    far = _row(formula, theta, setting, ways[0], _LIMIT_BITS[0])
    if not np.isfinite(far).all():
        return far
    near, other = (_row(formula, theta, setting, way, _LIMIT_BITS[1]) for way in ways)
    vanishes = np.maximum(np.abs(near), np.abs(other)) <= 1e-9 * np.abs(far)
    settles = np.maximum(np.abs(far - near), np.abs(other - near)) <= 1e-12 * np.abs(near)
    # An entry that does not depend on the way in may still change in the working precision.
    vanishes |= np.abs([far, near, other]).max(axis=0) <= 1e-30 * np.abs(near).max()
    return np.where(settles, near, np.where(vanishes, 0.0, np.nan))


@np.errstate(all="ignore")
def _row(
    formula: Formula, theta: np.ndarray, setting: np.ndarray, way: np.ndarray, bits: int
) -> np.ndarray:
    """The mean and the gradient after a step of way / 2^bits."""
    arithmetic = _arithmetic()
    context = arithmetic.context
    sizes = np.abs(np.concatenate([setting, way, theta]))
    smallness = max(53, bits - int(np.log2(sizes[sizes > 0].min(initial=1))))
    context.prec = 128 + _STEP_BITS + bits + _HIGHEST_ORDER * smallness
    values = {
        name: context.mpf(float(x)) for name, x in formula.values_by_name(setting, theta).items()
    }
    names = [*(factor.name for factor in formula.factors), *formula.text.parameters]
    for name, step in zip(names, way.tolist(), strict=False):
        values[name] += context.ldexp(step, -bits)

    def evaluated(changes: dict[str, Array]) -> list[Array]:
        xp = cast(ModuleType, arithmetic)
        return [each(values | changes, xp) for each in formula.expressions]

    try:
        parts = evaluated({})
        if formula.is_linear:
            columns = formula.columns_from(np.array([list(map(float, parts))]))[0]
            return np.append(columns @ theta, columns)
        for name in formula.names:
            step = context.ldexp(abs(values[name]) or 1, -_STEP_BITS - bits)
            parts.append((evaluated({name: values[name] + step})[0] - parts[0]) / step)
        return np.array(list(map(float, parts)))
    # A complex number, as from a negative root, is a TypeError, and a tower of powers overflows.
    except (ZeroDivisionError, TypeError, ValueError, OverflowError):
        return np.full(1 + len(formula.names), np.nan)


@cache
def _arithmetic() -> MultiplePrecision:
    return MultiplePrecision()


# The relative error from which a gradient is worked out again.
_MOST_ERROR = 1e-10
# The relative change in theta that shows how an error of the mean carries over to its gradient.
_STEP = 1e-6
# The relative error that every operation is given, to see what it does.
_PERTURBATION = 2.0**-30
_MEASURED = 8


class CancellationGuard:
    """The rounding errors of one model at one theta.

    `typical` settings are spread over its region, and `suspects` lie near its landmarks.

    Attributes:
        most_error: The largest relative error that is left in a gradient. A search cannot afford
            more digits everywhere, so it is higher if most settings on an interval are affected.
        is_defined: False if theta makes a 0 / 0 at every setting, as p = 0 does in (x^p - 1) / p.
    """

    def __init__(
        self, formula: Formula, theta: np.ndarray, typical: np.ndarray, suspects: np.ndarray
    ) -> None:
        self._formula = formula
        self._theta = theta
        self._typical = typical
        self._known: dict[bytes, np.ndarray] = {}
        self.error_threshold = _MOST_ERROR
        self.is_defined = True
        self._is_watched = formula.can_cancel
        if not formula.can_cancel:
            return
        sizes = np.abs(self._values(typical, theta, PerturbedArithmetic(0)))
        self.is_defined = bool(np.isfinite(sizes).all(axis=1).any())
        # Not the largest, which may itself be nonsense.
        self._sizes = np.quantile(np.where(np.isfinite(sizes), sizes, 0), 0.98, axis=0) + 1e-300
        if formula.interval_columns:
            self._typical_errors = self._estimates(typical)
            self.error_threshold = max(_MOST_ERROR, 10 * np.quantile(self._typical_errors, 0.8))
            worst = self._estimates(suspects).max(initial=self._typical_errors.max())
            self._is_watched = worst > self.error_threshold

    def gradients(self, table: Float[np.ndarray, "n factors"]) -> Float[np.ndarray, "n q"]:
        """Those of autodiff, but for the settings where it has lost too many digits."""
        gradients = np.asarray(self._formula.gradients(table, self._theta))
        errors = self.errors(table)
        places = np.flatnonzero(errors > self.error_threshold)
        for place in places[np.argsort(-errors[places])[:MAX_PRECISE_SETTINGS]].tolist():
            gradients[place] = self._precise(table[place])
        return gradients

    def errors(self, table: Float[np.ndarray, "n factors"]) -> Float[np.ndarray, "n"]:
        """Estimates of the relative errors of autodiff, or zeros if none can matter."""
        return self._estimates(table) if self._is_watched else np.zeros(len(table))

    def remaining_errors(
        self, gradients_at: Callable[[np.ndarray], np.ndarray]
    ) -> Float[np.ndarray, "n q"]:
        """The true errors of these gradients, at a few settings that may have the largest."""
        none = np.zeros((0, len(self._theta)))
        if not (self._formula.can_cancel and self._formula.interval_columns):
            return none
        errors = np.where(self._typical_errors > self.error_threshold, 0, self._typical_errors)
        # If theta itself makes a 0 / 0, every gradient is a limit, which has an error too.
        if errors.max() < 100 * EPSILON and self.is_defined:
            return none
        table = self._typical[np.argsort(-errors, kind="stable")[:_MEASURED]]
        ways = [np.append(0 * table[0], way) for way in approach_directions_in_theta(self._theta)]
        exact = precise_limits(self._formula, self._theta, table, np.stack([ways] * _MEASURED, 1))
        misses = gradients_at(table) - exact[:, 1:]
        return np.asarray(misses[np.isfinite(misses).all(axis=1)])

    def _precise(self, setting: np.ndarray) -> np.ndarray:
        key = setting.tobytes()
        if key not in self._known:
            self._known[key] = precise_mean_and_gradient(self._formula, self._theta, setting)[1:]
        return self._known[key]

    @np.errstate(all="ignore")
    def _estimates(self, table: np.ndarray) -> Float[np.ndarray, "n"]:
        """The effect of coarser rounding on the model, scaled down to that of float64."""
        theta = self._theta
        here = PerturbedArithmetic(0)
        plain = self._values(table, theta, here)
        effects = self._values(table, theta, PerturbedArithmetic(_PERTURBATION)) - plain
        sizes = np.maximum(self._sizes, np.abs(plain))
        shares = np.abs(effects) / sizes / _PERTURBATION
        if not self._formula.is_linear:
            moved = theta + _STEP * np.sin(1 + np.arange(len(theta))) * np.where(theta, theta, 1)
            there = PerturbedArithmetic(0)
            ahead = self._values(table, moved, there)
            change = (
                self._values(table, moved, PerturbedArithmetic(_PERTURBATION)) - ahead - effects
            )
            scale = _STEP * sizes + np.abs(ahead - plain)
            shares = np.fmax(shares, np.abs(change) / scale / _PERTURBATION)
            behind = PerturbedArithmetic(0)
            self._values(table, 2 * theta - moved, behind)
            shares = np.fmax(shares, _growth(here, there, behind) * sizes / scale)
        # What is not finite is a matter for a limit.
        return np.asarray(EPSILON * np.where(np.isfinite(shares), shares, 0).max(axis=1))

    def _values(
        self, table: np.ndarray, theta: np.ndarray, arithmetic: PerturbedArithmetic
    ) -> Float[np.ndarray, "n k"]:
        values = self._formula.values_by_name(table, theta)
        xp = cast(ModuleType, arithmetic)
        parts = [each(values, xp) for each in self._formula.expressions if each.can_cancel]
        return np.column_stack([np.broadcast_to(part, len(table)) for part in parts])


def _growth(
    here: PerturbedArithmetic, ahead: PerturbedArithmetic, behind: PerturbedArithmetic
) -> Float[np.ndarray, "n 1"]:
    """The largest relative change of a denominator, between these evaluations.

    The two terms of the quotient rule are that large, and may cancel although the quotient itself
    is exact, as for sin(u) / u. A steep exponential grows on one side only, and does no such harm.
    """
    growth = np.zeros((1, 1))
    for own, *others in zip(
        here.denominators, ahead.denominators, behind.denominators, strict=True
    ):
        changes = np.minimum(*(np.abs((other - own) / own) for other in others))
        growth = np.maximum(growth, np.where(changes < np.inf, changes, 0).reshape(-1, 1))
    return growth
