"""A model's gradients along lines on which one factor varies, and where to sample them first.

A feature of the model (a peak, a step, a corner or a pole) may be narrower than any grid. But it
lies where an *inner argument* of the formula, such as x - m in exp(-(x - m)^2 / s^2), is zero or
has a turning point. Those places are the *landmarks* of the interval. They are found from the
model's own arithmetic, and are all sampled. The *main* landmarks are the interval's ends, 0, and
some of those zeros. Each gets an *approach* from either side, which is a sequence of samples that
come ever nearer to it.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...formulas.factors import Factor
from ...formulas.formula import Formula
from ..gradients.cancellation import CancellationGuard

# How many samples are spread over an interval before anything is known of the model.
_INITIAL_SAMPLES = 257
# The most zeros of inner arguments that count as main landmarks.
_MAX_MAIN_ZEROS = 24
# Distances from a landmark, as fractions of the interval. The first 28 shrink by a factor of 4,
# and the rest shrink faster, down to the end of the range of float64.
_APPROACH_DISTANCES = 0.25 ** np.append(np.arange(4, 32), np.geomspace(32, 480, 14))
# An approach has met its limit once the gradient is this near, relative to each entry's size.
_LIMIT_TOLERANCE = 1e-6
# The most that the angle of an inner periodic function may change between samples, in radians.
_MAX_PHASE_STEP = 0.8
# The most samples that following those angles may take, counted over all lines.
_MAX_SAMPLES = 60_000
# A bracket is a pair of values with a landmark between them. A round narrows it by trying so many
# evenly spaced values.
_TRIALS = 33
# The rounds for a zero, each narrowing 32 times, and for a turning point, each narrowing 16 times.
_ZERO_ROUNDS = 13
_TURNING_POINT_ROUNDS = 7


class FactorLines(NamedTuple):
    """Parallel lines through the design region, on which one factor varies and the rest are held.

    Attributes:
        formula: The model.
        theta: The guess of its parameters.
        column: The index of the factor that varies.
        through: One setting on each line, which gives the values of the other factors.
    """

    formula: Formula
    theta: np.ndarray
    column: int
    through: Float[np.ndarray, "lines factors"]

    @property
    def factor(self) -> Factor:
        """The factor that varies along the lines."""
        return self.formula.factors[self.column]

    def settings(self, values: np.ndarray) -> Float[np.ndarray, "n lines factors"]:
        """The setting on each line at each of these values of the factor."""
        settings = np.tile(self.through, (len(values), 1, 1))
        settings[..., self.column] = values[:, None]
        return settings

    def gradients(self, values: np.ndarray, limits: bool = True) -> Float[np.ndarray, "n lines q"]:
        """The model's gradient in theta on each line, at each of these values of the factor.

        Args:
            values: Values of the factor.
            limits: Whether to take the limit where autodiff fails, as at a 0 / 0. A gradient is
                then finite unless the model has no finite limit there.
        """
        table = self.settings(values).reshape(-1, self.through.shape[1])
        if limits:
            gradients = gradients_or_nan(self.formula, self.theta, table)
        else:
            gradients = cancellation_guard_for(self.formula, self.theta).gradients(table)
        return gradients.reshape(len(values), len(self.through), -1)


class Landmarks(NamedTuple):
    """The landmarks of an interval, and samples that include them. Both arrays are increasing.

    Attributes:
        samples: Values all over the interval, with every landmark among them.
        main: The interval's ends, 0 if it lies between them, and a few places where an inner
            argument changes sign.
        are_all_found: False if an inner argument oscillates too often to be followed.
    """

    samples: np.ndarray
    main: np.ndarray
    are_all_found: bool


def gradients_or_nan(
    formula: Formula, theta: np.ndarray, table: np.ndarray, among: np.ndarray | None = None
) -> Float[np.ndarray, "n q"]:
    """The model's gradients at some settings, with finite limits where autodiff alone fails.

    Args:
        formula: The model.
        theta: The guess of its parameters.
        table: The settings, one in each row.
        among: Settings from whose side a limit is taken. By default it is taken from inside the
            design region.

    Returns:
        The gradient at each setting. It is not finite if autodiff fails there, and the mean or its
        gradient has no finite limit.
    """
    gradients = cancellation_guard_for(formula, theta).gradients(table)
    failed = np.flatnonzero(~np.isfinite(gradients).all(axis=1))
    if not failed.size:
        return gradients
    from ..gradients.mean_function import DifferentiableMean  # It imports JAX.

    if among is None:
        among = _even_settings(formula.factors)
    means, limits = DifferentiableMean(formula.mean).evaluate_with_limits(
        table[failed], theta, np.arange(len(failed)), among
    )
    gradients[failed] = np.where(np.isfinite(means)[:, None], limits, np.nan)
    return gradients


def cancellation_guard_for(formula: Formula, theta: np.ndarray) -> CancellationGuard:
    """The object that repairs this model's gradients where they lose digits. It is cached."""
    return _cached_cancellation_guard(formula, tuple(theta.tolist()))


def first_samples(lines: FactorLines) -> Landmarks:
    """The landmarks of these lines, with further samples that close in on each main landmark.

    A feature at a main landmark is then met however narrow it is.
    """
    landmarks = _find_landmarks(lines)
    samples = [landmarks.samples]
    is_regular = np.isfinite(lines.gradients(landmarks.main, limits=False)).all(axis=(1, 2))
    samples.append(_approach_sequences(lines, landmarks.main[is_regular]).ravel())
    if not is_regular.all():
        sizes = np.nan_to_num(np.abs(lines.gradients(landmarks.samples)), posinf=0).max(axis=0)
        singular = landmarks.main[~is_regular]
        limits = lines.gradients(singular)
        for limit, sides in zip(limits, _approach_sequences(lines, singular), strict=True):
            samples += [_truncate_at_limit(lines, side, limit, sizes) for side in sides]
    return landmarks._replace(samples=np.unique(np.concatenate(samples)))


def _approach_sequences(
    lines: FactorLines, landmarks: np.ndarray
) -> Float[np.ndarray, "landmarks 2 steps"]:
    """Values that come ever nearer to each landmark, from below and from above."""
    low, high = lines.factor.codes
    distances = (high - low) * np.array([-_APPROACH_DISTANCES, _APPROACH_DISTANCES])
    return np.asarray(np.clip(landmarks[:, None, None] + distances, low, high))


def _truncate_at_limit(
    lines: FactorLines, sequence: np.ndarray, limit: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """An approach to a 0 / 0, cut short where the gradients meet their limit.

    The last steps of an approach cost the most, so two short beginnings of it are tried first.

    Args:
        lines: The lines on which the gradients are taken.
        sequence: The whole approach from one side.
        limit: The limit of the gradient on each line.
        sizes: The largest size of each entry of the gradient on each line, over the interval.
    """
    for count in (12, 28, len(sequence)):
        gradients = lines.gradients(sequence[:count], limits=False)
        is_finite = np.isfinite(gradients).all(axis=(1, 2))
        approach = sequence[:count][is_finite]
        gradients = gradients[is_finite]
        if not (approach.size and np.isfinite(limit).all()):
            continue
        largest = np.maximum(np.maximum.accumulate(np.abs(gradients)), sizes + 1e-300)
        errors = (np.abs(gradients - limit) / largest).max(axis=(1, 2))
        last = np.argmax(errors <= max(_LIMIT_TOLERANCE, errors.min()))
        approach = approach[: last + 1]
        if errors.min() <= _LIMIT_TOLERANCE:
            break
    return approach


def _find_landmarks(lines: FactorLines) -> Landmarks:
    """The zeros and turning points of the inner arguments, among samples of the interval."""
    low, high = lines.factor.codes
    # Steps of unequal length keep a periodic model from looking constant.
    steps = np.arange(_INITIAL_SAMPLES)
    fractions = (steps + 0.4 * np.sin(2.4 * steps**2)) / (_INITIAL_SAMPLES - 1)
    initial = np.union1d(low + (high - low) * fractions[1:-1], [low, high])
    grid, are_all_found = _sample_every_period(lines, initial)

    ends_and_zero = np.unique([low, high, np.clip(0, low, high)])
    zeros = _argument_zeros(lines, np.union1d(grid, _approach_sequences(lines, ends_and_zero)))
    stride = max(1, math.ceil(len(zeros) / _MAX_MAIN_ZEROS))
    main = np.union1d(ends_and_zero, zeros[::stride])
    turning_points = _argument_turning_points(lines, grid)
    samples = np.unique(np.concatenate([grid, ends_and_zero, zeros, turning_points]))
    return Landmarks(samples, main, are_all_found)


def _sample_every_period(lines: FactorLines, values: np.ndarray) -> tuple[np.ndarray, bool]:
    """Add samples until each period of an inner periodic function, such as a sine, has several.

    Returns:
        The increasing values, and whether that aim was met within the limit on samples.
    """
    for _ in range(8):
        phases = lines.formula.phases(lines.settings(values), lines.theta)
        with np.errstate(all="ignore"):
            phase_steps = np.abs(np.diff(phases, axis=0))
        phase_steps = np.where(np.isfinite(phase_steps), phase_steps, 0).max(axis=(1, 2))
        piece_counts = np.ceil(phase_steps / _MAX_PHASE_STEP).clip(1)
        if piece_counts.max() == 1:
            return values, True
        if piece_counts.sum() * len(lines.through) > _MAX_SAMPLES:
            break
        edges = np.append(0, np.cumsum(piece_counts))
        values = np.union1d(values, np.interp(np.arange(edges[-1]), edges, values))
    return values, False


def _argument_zeros(lines: FactorLines, values: np.ndarray) -> np.ndarray:
    """The places between these samples where an inner argument changes sign, to the last digit."""
    signs = np.sign(lines.formula.inner_arguments(lines.settings(values), lines.theta))
    changes_sign = (signs[:-1] * signs[1:] <= 0) & (signs[:-1] != signs[1:])
    sample, line, argument = _distinct_brackets(changes_sign)
    if not sample.size:
        return np.empty(0)
    sign_at_low = signs[sample, line, argument]
    low = values[sample]
    high = np.where(sign_at_low == 0, low, values[sample + 1])
    brackets = np.arange(len(sample))
    arguments_at = _argument_evaluator(lines, line, argument)
    for _ in range(_ZERO_ROUNDS):
        trials = np.linspace(low, high, _TRIALS)
        has_changed = np.sign(arguments_at(trials)) != sign_at_low
        first_changed = np.maximum(has_changed.argmax(axis=0), 1)
        low = trials[first_changed - 1, brackets]
        high = trials[first_changed, brackets]
    return np.asarray(high)


def _argument_turning_points(lines: FactorLines, values: np.ndarray) -> np.ndarray:
    """The places between these samples where an inner argument has a maximum or a minimum.

    An argument may touch zero there without changing sign, as cos(x) - 1 does.
    """
    arguments = lines.formula.inner_arguments(lines.settings(values), lines.theta)
    with np.errstate(all="ignore"):
        steps = np.diff(arguments, axis=0)
        step_signs = np.where(np.abs(steps) > 1e-12 * np.abs(arguments[1:]), np.sign(steps), 0)
    sample, line, argument = _distinct_brackets(step_signs[:-1] * step_signs[1:] < 0)
    if not sample.size:
        return np.empty(0)
    sign = step_signs[sample, line, argument]  # 1 before a maximum, and -1 before a minimum.
    low = values[sample]
    high = values[sample + 2]
    brackets = np.arange(len(sample))
    arguments_at = _argument_evaluator(lines, line, argument)
    for _ in range(_TURNING_POINT_ROUNDS):
        trials = np.linspace(low, high, _TRIALS)
        best = (sign * arguments_at(trials)).argmax(axis=0).clip(1, _TRIALS - 2)
        low = trials[best - 1, brackets]
        high = trials[best + 1, brackets]
    return np.asarray((low + high) / 2)


def _distinct_brackets(starts_bracket: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The brackets to search, each on the first line that has it, since most lines agree.

    Args:
        starts_bracket: By sample, line and inner argument, whether a landmark follows the sample.

    Returns:
        For each bracket, the indices of its first sample, of a line and of its inner argument.
    """
    sample, argument = np.nonzero(starts_bracket.any(axis=1))
    line = starts_bracket[sample, :, argument].argmax(axis=1)
    return sample, line, argument


def _argument_evaluator(
    lines: FactorLines, line: np.ndarray, argument: np.ndarray
) -> Callable[[Float[np.ndarray, "trials n"]], Float[np.ndarray, "trials n"]]:
    """A function of trial values, whose column k gives inner argument[k] on line[k]."""
    settings = np.tile(lines.through[line], (_TRIALS, 1, 1))

    def arguments_at(trials: np.ndarray) -> np.ndarray:
        settings[..., lines.column] = trials
        all_arguments = lines.formula.inner_arguments(settings, lines.theta)
        return all_arguments[:, np.arange(len(line)), argument]

    return arguments_at


@lru_cache(maxsize=128)
def _cached_cancellation_guard(formula: Formula, guess: tuple[float, ...]) -> CancellationGuard:
    """A guard that has examined typical settings, and settings near the main landmarks."""
    theta = np.array(guess)
    typical = np.random.default_rng(0).permuted(_even_settings(formula.factors), axis=0)
    near_landmarks = [typical[:0]]
    if formula.may_lose_digits:
        line_count = 3 if len(formula.factors) > 1 else 1
        for column in formula.curved_interval_columns:
            lines = FactorLines(formula, theta, column, typical[:line_count])
            # Every third value is enough, among the 28 whose distances shrink by a factor of 4.
            values = _approach_sequences(lines, _find_landmarks(lines).main)[..., :28:3]
            near_landmarks += list(lines.settings(values.ravel()))
    return CancellationGuard(formula, theta, typical, np.vstack(near_landmarks))


def _even_settings(factors: tuple[Factor, ...]) -> Float[np.ndarray, "n factors"]:
    """A table whose columns hold every level of a factor, or an even grid on its interval."""
    count = max(1001, *(len(factor.values) for factor in factors))
    columns = []
    for factor in factors:
        if factor.is_interval:
            columns.append(np.linspace(factor.codes[0], factor.codes[1], count))
        else:
            columns.append(np.resize(factor.codes, count))
    return np.column_stack(columns)
