"""Detection and repair of gradients that lose their digits to cancellation in float64.

Near a 0 / 0, as in (1 - exp(-k x)) / (k x) at small x, autodiff gives a gradient that is finite but
wrong. `CancellationGuard` estimates that error at each setting: it evaluates the model again with a
known relative error in every operation, and scales the effect down to the rounding of float64.
Where the estimate is too large, the gradient is computed again by difference quotients with
hundreds of bits. `precise_limits` finds the limit at the 0 / 0 itself in the same arithmetic.

All this needs a model that is written as text, since its expressions can be evaluated in any
arithmetic. A *row* holds the mean at one setting and then its gradient in theta.
"""

from collections.abc import Callable
from functools import cache
from types import ModuleType
from typing import cast

import numpy as np
from jaxtyping import Float

from ...base.algebra import EPSILON, Array
from ...formulas.arithmetic import MultiplePrecision, PerturbedArithmetic
from ...formulas.formula import Formula
from .limits import MeanAndGradientRows, approach_directions_in_theta

# The relative error above which a gradient is computed again. `CancellationGuard` may raise it.
_MIN_ERROR_THRESHOLD = 1e-10
# The relative error that every operation is given, in order to measure its effect.
_PERTURBATION = 2.0**-30
# The relative change in theta that shows how an error of the mean carries over to its gradient.
_THETA_STEP = 1e-6
# The number of settings at which `remaining_errors` measures the true error.
_MEASURED_SETTINGS = 8

# The most settings that one call does in multiple precision. Each takes a millisecond or so.
_MAX_PRECISE_SETTINGS = 2000
# A difference quotient has a relative step of 2^-_STEP_BITS, or less on the way to a limit.
_STEP_BITS = 80
# A limit is taken from the distances 2^-_FAR_BITS and 2^-_NEAR_BITS.
_FAR_BITS = 64
_NEAR_BITS = 128
# A term may vanish with up to this power of a small number, and still keep its digits.
_MAX_VANISHING_ORDER = 6


class CancellationGuard:
    """The gradients of one model at one theta, with their rounding errors estimated and repaired.

    Attributes:
        error_threshold: The largest estimated relative error that is left in a gradient. A search
            cannot afford more digits everywhere. So with intervals, the threshold is at least ten
            times the error that a fifth of the typical settings exceed.
        is_defined: False if theta makes a 0 / 0 at every setting, as p = 0 does in (x^p - 1) / p.
    """

    def __init__(
        self, formula: Formula, theta: np.ndarray, typical: np.ndarray, suspects: np.ndarray
    ) -> None:
        """Survey the rounding errors of a model.

        Args:
            formula: The model.
            theta: Its parameters.
            typical: Settings that are spread over the model's region.
            suspects: Settings near the model's peaks, steps, corners and poles, where cancellation
                is most likely. If a model with intervals has small errors there and at the typical
                settings, no later setting is checked.
        """
        self._formula = formula
        self._theta = theta
        self._typical_settings = typical
        self._precise_gradients: dict[bytes, np.ndarray] = {}
        self.error_threshold = _MIN_ERROR_THRESHOLD
        self.is_defined = True
        self._needs_checks = formula.may_lose_digits
        if not formula.may_lose_digits:
            return
        sizes = np.abs(self._expression_values(typical, theta, PerturbedArithmetic(0)))
        self.is_defined = bool(np.isfinite(sizes).all(axis=1).any())
        # A high quantile is used, since the largest value may itself be nonsense.
        finite_sizes = np.where(np.isfinite(sizes), sizes, 0)
        self._typical_sizes = np.quantile(finite_sizes, 0.98, axis=0) + 1e-300
        if formula.interval_columns:
            self._typical_errors = self._estimate_errors(typical)
            common_error = np.quantile(self._typical_errors, 0.8)
            self.error_threshold = max(_MIN_ERROR_THRESHOLD, 10 * common_error)
            largest_error = self._estimate_errors(suspects).max(initial=self._typical_errors.max())
            self._needs_checks = largest_error > self.error_threshold

    def gradients(self, table: Float[np.ndarray, "n factors"]) -> Float[np.ndarray, "n q"]:
        """The gradients at a table of settings, in multiple precision where autodiff is too poor.

        If too many settings need that, those with the largest errors get it.
        """
        gradients = np.asarray(self._formula.gradients(table, self._theta))
        errors = self.errors(table)
        inaccurate = np.flatnonzero(errors > self.error_threshold)
        worst_first = inaccurate[np.argsort(-errors[inaccurate])]
        for index in worst_first[:_MAX_PRECISE_SETTINGS].tolist():
            gradients[index] = self._precise_gradient(table[index])
        return gradients

    def errors(self, table: Float[np.ndarray, "n factors"]) -> Float[np.ndarray, "n"]:
        """The estimated relative error of autodiff at each setting, or zeros if none can matter."""
        return self._estimate_errors(table) if self._needs_checks else np.zeros(len(table))

    def remaining_errors(
        self, gradients_at: Callable[[np.ndarray], np.ndarray]
    ) -> Float[np.ndarray, "n q"]:
        """Measure the true errors that are left in the gradients after the repair.

        Args:
            gradients_at: The function from settings to the gradients that are to be checked.

        Returns:
            The differences from the precise gradients, at the few typical settings with the largest
            estimated errors below the threshold. The result is empty if no error can matter, and
            for a model without intervals.
        """
        no_errors = np.zeros((0, len(self._theta)))
        if not (self._formula.may_lose_digits and self._formula.interval_columns):
            return no_errors
        errors = np.where(self._typical_errors > self.error_threshold, 0, self._typical_errors)
        # If theta itself makes a 0 / 0, every gradient is a limit, which has an error too.
        if errors.max() < 100 * EPSILON and self.is_defined:
            return no_errors
        settings = self._typical_settings[np.argsort(-errors, kind="stable")[:_MEASURED_SETTINGS]]
        # A limit is approached in theta alone, from the same two directions at every setting.
        directions = [
            np.append(0 * settings[0], direction)
            for direction in approach_directions_in_theta(self._theta)
        ]
        directions_by_setting = np.stack([directions] * _MEASURED_SETTINGS, axis=1)
        precise = precise_limits(self._formula, self._theta, settings, directions_by_setting)
        differences = gradients_at(settings) - precise[:, 1:]
        return np.asarray(differences[np.isfinite(differences).all(axis=1)])

    def _precise_gradient(self, setting: np.ndarray) -> np.ndarray:
        """The gradient at one setting in multiple precision, which is computed only once."""
        key = setting.tobytes()
        if key not in self._precise_gradients:
            self._precise_gradients[key] = _precise_row(self._formula, self._theta, setting)[1:]
        return self._precise_gradients[key]

    @np.errstate(all="ignore")
    def _estimate_errors(self, settings: np.ndarray) -> Float[np.ndarray, "n"]:
        """Estimate the relative rounding error of the gradient at each setting.

        The estimate is EPSILON times the *amplification*, which is the relative change of a result
        for each unit of relative error in the operations. For a linear model, the results are the
        expressions in its formula, such as log(x). For a nonlinear model, the amplification is the
        largest of three: that of the mean, that of its change over a small step in theta, and that
        of the quotient rule.
        """

        def perturbed_values(theta: np.ndarray) -> np.ndarray:
            return self._expression_values(settings, theta, PerturbedArithmetic(_PERTURBATION))

        theta = self._theta
        at_theta = PerturbedArithmetic(0)
        values = self._expression_values(settings, theta, at_theta)
        value_errors = perturbed_values(theta) - values
        sizes = np.maximum(self._typical_sizes, np.abs(values))
        amplification = np.abs(value_errors) / sizes / _PERTURBATION
        if not self._formula.is_linear:
            step = _THETA_STEP * np.sin(1 + np.arange(len(theta))) * np.where(theta, theta, 1)
            theta_ahead = theta + step
            ahead = PerturbedArithmetic(0)
            values_ahead = self._expression_values(settings, theta_ahead, ahead)
            change_errors = perturbed_values(theta_ahead) - values_ahead - value_errors
            change_sizes = _THETA_STEP * sizes + np.abs(values_ahead - values)
            in_change = np.abs(change_errors) / change_sizes / _PERTURBATION

            behind = PerturbedArithmetic(0)
            # This evaluation serves only to record the denominators.
            self._expression_values(settings, 2 * theta - theta_ahead, behind)
            in_quotient_rule = _denominator_change(at_theta, ahead, behind) * sizes / change_sizes
            amplification = np.fmax(np.fmax(amplification, in_change), in_quotient_rule)
        # A value that is not finite gets no error here, since a limit will replace it.
        amplification = np.where(np.isfinite(amplification), amplification, 0)
        return np.asarray(EPSILON * amplification.max(axis=1))

    def _expression_values(
        self, settings: np.ndarray, theta: np.ndarray, arithmetic: PerturbedArithmetic
    ) -> Float[np.ndarray, "n k"]:
        """The values in this arithmetic of the model's k expressions that can cancel."""
        values = self._formula.values_by_name(settings, theta)
        xp = cast(ModuleType, arithmetic)
        columns = [
            np.broadcast_to(expression(values, xp), len(settings))
            for expression in self._formula.expressions
            if expression.may_lose_digits
        ]
        return np.column_stack(columns)


def precise_limits(
    formula: Formula, theta: np.ndarray, settings: np.ndarray, directions: np.ndarray
) -> MeanAndGradientRows:
    """The rows at these settings in multiple precision, with the limit at a division by zero.

    Args:
        formula: The model.
        theta: Its parameters.
        settings: One setting in each row.
        directions: Two directions of approach for each setting, of shape (2, n, length). A
            direction has an entry for each factor, and may go on with one for each parameter.

    Returns:
        The means and gradients. An entry is NaN if the two approaches do not agree on a limit, and
        so is every row beyond the first `_MAX_PRECISE_SETTINGS`.
    """
    rows = np.full((len(settings), 1 + len(formula.names)), np.nan)
    # The codes of levels must stay as they are.
    is_categorical = [factor.name in formula.reference_levels for factor in formula.factors]
    directions = directions.copy()
    directions[..., np.flatnonzero(is_categorical)] = 0
    for index, setting in enumerate(settings[:_MAX_PRECISE_SETTINGS]):
        rows[index] = _precise_row(formula, theta, setting)
        if np.isnan(rows[index]).any():
            rows[index] = _precise_limit(formula, theta, setting, directions[:, index])
    return rows


def _denominator_change(
    at_theta: PerturbedArithmetic, ahead: PerturbedArithmetic, behind: PerturbedArithmetic
) -> Float[np.ndarray, "n 1"]:
    """The largest relative change of any denominator, over a step in theta to either side.

    The two terms of the quotient rule are that large, and may cancel although the quotient itself
    is exact, as for sin(u) / u. A steep exponential grows on one side only, and does no such harm,
    so the smaller of the two sides counts.
    """
    largest = np.zeros((1, 1))
    for denominator, denominator_ahead, denominator_behind in zip(
        at_theta.denominators, ahead.denominators, behind.denominators, strict=True
    ):
        change_ahead = np.abs((denominator_ahead - denominator) / denominator)
        change_behind = np.abs((denominator_behind - denominator) / denominator)
        change = np.minimum(change_ahead, change_behind)
        largest = np.maximum(largest, np.where(change < np.inf, change, 0).reshape(-1, 1))
    return largest


@np.errstate(all="ignore")
def _precise_limit(
    formula: Formula, theta: np.ndarray, setting: np.ndarray, directions: np.ndarray
) -> Float[np.ndarray, "1+q"]:
    """The limit of the row at one setting from two directions, with NaN for an entry without one.

    The row is computed at two distances in one direction, and at the nearer one in the other.
    An entry has a limit if the three values agree, or if they shrink towards 0. If the row at the
    further distance is not finite, there is no limit, and that row is returned as it is.
    """
    far = _displaced_row(formula, theta, setting, directions[0], _FAR_BITS)
    if not np.isfinite(far).all():
        return far
    near = _displaced_row(formula, theta, setting, directions[0], _NEAR_BITS)
    opposite = _displaced_row(formula, theta, setting, directions[1], _NEAR_BITS)
    converges = np.maximum(np.abs(far - near), np.abs(opposite - near)) <= 1e-12 * np.abs(near)
    vanishes = np.maximum(np.abs(near), np.abs(opposite)) <= 1e-9 * np.abs(far)
    # An entry that does not depend on the approach may still change in the working precision.
    vanishes |= np.abs([far, near, opposite]).max(axis=0) <= 1e-30 * np.abs(near).max()
    return np.where(converges, near, np.where(vanishes, 0.0, np.nan))


def _precise_row(
    formula: Formula, theta: np.ndarray, setting: np.ndarray
) -> Float[np.ndarray, "1+q"]:
    """The row at exactly this setting in multiple precision, or NaN where it is not defined."""
    return _displaced_row(formula, theta, setting, direction=0 * setting, distance_bits=0)


@np.errstate(all="ignore")
def _displaced_row(
    formula: Formula,
    theta: np.ndarray,
    setting: np.ndarray,
    direction: np.ndarray,
    distance_bits: int,
) -> Float[np.ndarray, "1+q"]:
    """The row after a step of direction / 2^distance_bits from the setting, or NaN if undefined.

    The expressions are evaluated in multiple precision, and rounded to float64 at the end. The
    gradient of a nonlinear model is made of forward difference quotients.
    """
    arithmetic = _multiple_precision()
    context = arithmetic.context
    # The precision must cover the cancellation in a power of the smallest number that occurs.
    sizes = np.abs(np.concatenate([setting, direction, theta]))
    smallest_exponent = int(np.log2(sizes[sizes > 0].min(initial=1)))
    bits_per_order = max(53, distance_bits - smallest_exponent)
    context.prec = 128 + _STEP_BITS + distance_bits + _MAX_VANISHING_ORDER * bits_per_order

    values = {
        name: context.mpf(float(value))
        for name, value in formula.values_by_name(setting, theta).items()
    }
    factor_names = [factor.name for factor in formula.factors]
    names = [*factor_names, *formula.text.parameters]
    for name, component in zip(names, direction.tolist(), strict=False):
        values[name] += context.ldexp(component, -distance_bits)

    def evaluate(point: dict[str, Array]) -> list[Array]:
        xp = cast(ModuleType, arithmetic)
        return [expression(point, xp) for expression in formula.expressions]

    try:
        if formula.is_linear:
            variable_values = list(map(float, evaluate(values)))
            columns = formula.columns_from(np.array([variable_values]))[0]
            return np.append(columns @ theta, columns)
        mean = evaluate(values)[0]
        row = [mean]
        for name in formula.names:
            step = context.ldexp(abs(values[name]) or 1, -_STEP_BITS - distance_bits)
            mean_ahead = evaluate(values | {name: values[name] + step})[0]
            row.append((mean_ahead - mean) / step)
        return np.array(list(map(float, row)))
    # A complex number, as from a negative root, is a TypeError, and a tower of powers overflows.
    except (ZeroDivisionError, TypeError, ValueError, OverflowError):
        return np.full(1 + len(formula.names), np.nan)


@cache
def _multiple_precision() -> MultiplePrecision:
    """The one instance of the arithmetic. It is made on first use, since it imports mpmath."""
    return MultiplePrecision()
