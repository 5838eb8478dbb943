"""The places on an interval where a model's features lie, as its own arithmetic shows them.

A peak, a step, a corner or a pole lies where an argument inside the model is zero, or turns.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...formulas.factors import Factor
from ...formulas.formula import Formula
from ..gradients.cancellation import CancellationGuard

_EVEN_SAMPLES = 257
_MOST_MAIN = 24
# Distances from a landmark, as shares of the interval: quarters, then down to the end of float64.
_APPROACH = 0.25 ** np.append(np.arange(4, 32), np.geomspace(32, 480, 14))
# The most that an inner angle may change between samples, and the most samples, over all lines.
_LARGEST_TURN, _MOST_SAMPLES = 0.8, 60_000
_TRIALS = 33


class Landmarks(NamedTuple):
    """Increasing values on an interval.

    Attributes:
        samples: Values all over it, with every landmark among them.
        main: Its ends, zero, and a few of the places where an argument changes sign.
        are_all_found: False if an argument turns too often to be followed.
    """

    samples: np.ndarray
    main: np.ndarray
    are_all_found: bool


def landmarks_on(lines: "FactorLines") -> Landmarks:
    """The zeros and turning points of the model's arguments, among samples of the interval."""
    low, high = lines.factor.codes
    # Steps of unequal length keep a periodic model from looking constant.
    steps = np.arange(_EVEN_SAMPLES)
    shares = (steps + 0.4 * np.sin(2.4 * steps**2)) / (_EVEN_SAMPLES - 1)
    even = np.union1d(low + (high - low) * shares[1:-1], [low, high])
    spread, is_enough = _following_phases(lines, even)

    ends = np.unique([low, high, np.clip(0, low, high)])
    zeros = _zeros(lines, np.union1d(spread, approach_sequences(lines, ends)))
    main = np.union1d(ends, zeros[:: -(-len(zeros) // _MOST_MAIN) or 1])
    samples = np.unique(np.concatenate([spread, ends, zeros, _turns(lines, spread)]))
    return Landmarks(samples, main, is_enough)


def approach_sequences(
    lines: "FactorLines", landmarks: np.ndarray
) -> Float[np.ndarray, "landmarks 2 steps"]:
    """Values that come ever nearer to each landmark, from below and from above."""
    low, high = lines.factor.codes
    distances = (high - low) * np.array([-_APPROACH, _APPROACH])
    return np.asarray(np.clip(landmarks[:, None, None] + distances, low, high))


def _following_phases(lines: "FactorLines", values: np.ndarray) -> tuple[np.ndarray, bool]:
    """These values and more, with several in each period of an inner sine, if there is room."""
    for _ in range(8):
        phases = lines.formula.phases(lines.settings(values), lines.theta)
        with np.errstate(all="ignore"):
            turns = np.abs(np.diff(phases, axis=0))
        turns = np.where(np.isfinite(turns), turns, 0).max(axis=(1, 2))
        counts = np.ceil(turns / _LARGEST_TURN).clip(1)
        if counts.max() == 1:
            return values, True
        if counts.sum() * len(lines.through) > _MOST_SAMPLES:
            break
        edges = np.append(0, np.cumsum(counts))
        values = np.union1d(values, np.interp(np.arange(edges[-1]), edges, values))
    return values, False


def _zeros(lines: "FactorLines", values: np.ndarray) -> np.ndarray:
    """Where the arguments change sign, each to the last digit."""
    signs = np.sign(lines.formula.inner_arguments(lines.settings(values), lines.theta))
    changes = (signs[:-1] * signs[1:] <= 0) & (signs[:-1] != signs[1:])
    sample, line, argument = _distinct(changes)
    start = signs[sample, line, argument]
    low = values[sample]
    high = np.where(start == 0, low, values[sample + 1])
    each = np.arange(len(sample))
    at = _evaluator(lines, line, argument)
    for _ in range(13 if sample.size else 0):
        trials = np.linspace(low, high, _TRIALS)
        first = np.maximum((np.sign(at(trials)) != start).argmax(axis=0), 1)
        low = trials[first - 1, each]
        high = trials[first, each]
    return np.asarray(high)


def _turns(lines: "FactorLines", values: np.ndarray) -> np.ndarray:
    """Where the arguments have a maximum or a minimum, as cos(x) - 1 does at each of its zeros."""
    arguments = lines.formula.inner_arguments(lines.settings(values), lines.theta)
    with np.errstate(all="ignore"):
        steps = np.diff(arguments, axis=0)
        rises = np.where(np.abs(steps) > 1e-12 * np.abs(arguments[1:]), np.sign(steps), 0)
    sample, line, argument = _distinct(rises[:-1] * rises[1:] < 0)
    sign = rises[sample, line, argument]
    low = values[sample]
    high = values[sample + 2]
    each = np.arange(len(sample))
    at = _evaluator(lines, line, argument)
    for _ in range(7 if sample.size else 0):
        trials = np.linspace(low, high, _TRIALS)
        best = (sign * at(trials)).argmax(axis=0).clip(1, _TRIALS - 2)
        low = trials[best - 1, each]
        high = trials[best + 1, each]
    return np.asarray((low + high) / 2)


def _distinct(is_marked: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sample, a line and the argument of each mark. Most are the same on every line."""
    sample, argument = np.nonzero(is_marked.any(axis=1))
    return sample, is_marked[sample, :, argument].argmax(axis=1), argument


def _evaluator(
    lines: "FactorLines", line: np.ndarray, argument: np.ndarray
) -> Callable[[Float[np.ndarray, "trials n"]], Float[np.ndarray, "trials n"]]:
    """A function that gives each of these arguments on its own line, at values of its own."""
    settings = np.tile(lines.through[line], (_TRIALS, 1, 1))

    def at(trials: np.ndarray) -> np.ndarray:
        settings[..., lines.column] = trials
        return lines.formula.inner_arguments(settings, lines.theta)[
            :, np.arange(len(line)), argument
        ]

    return at


# As a share of an entry's size, the distance from a limit at which an approach has arrived.
_ARRIVED = 1e-6


class FactorLines(NamedTuple):
    """Lines on which the factor `column` varies, and the others stay as in a row of `through`."""

    formula: Formula
    theta: np.ndarray
    column: int
    through: Float[np.ndarray, "lines factors"]

    @property
    def factor(self) -> Factor:
        return self.formula.factors[self.column]

    def settings(self, values: np.ndarray) -> Float[np.ndarray, "n lines factors"]:
        """The setting on each line at each of these values."""
        settings = np.tile(self.through, (len(values), 1, 1))
        settings[..., self.column] = values[:, None]
        return settings

    def gradients(self, values: np.ndarray, limits: bool = True) -> Float[np.ndarray, "n lines q"]:
        """The gradients there. They are not finite where the model has no finite limit."""
        table = self.settings(values).reshape(-1, self.through.shape[1])
        if limits:
            gradients = gradients_or_nan(self.formula, self.theta, table)
        else:
            gradients = cancellation_guard_for(self.formula, self.theta).gradients(table)
        return gradients.reshape(len(values), len(self.through), -1)


def gradients_or_nan(
    formula: Formula, theta: np.ndarray, table: np.ndarray, among: np.ndarray | None = None
) -> Float[np.ndarray, "n q"]:
    """The gradients at these settings, with finite limits where autodiff alone fails.

    A limit is taken from the side of the settings `among`, or else from inside the region. A row
    is NaN if the mean or its gradient has no finite limit.
    """
    gradients = cancellation_guard_for(formula, theta).gradients(table)
    gaps = np.flatnonzero(~np.isfinite(gradients).all(axis=1))
    if not gaps.size:
        return gradients
    from ..gradients.mean_function import DifferentiableMean

    if among is None:
        among = _even_settings(formula.factors)
    means, limits = DifferentiableMean(formula.mean).evaluate_with_limits(
        table[gaps], theta, np.arange(len(gaps)), among
    )
    gradients[gaps] = np.where(np.isfinite(means)[:, None], limits, np.nan)
    return gradients


def first_samples(lines: FactorLines) -> Landmarks:
    """The landmarks of these lines, with samples that close in on each of the main ones.

    A feature there is then met however narrow it is.
    """
    found = landmarks_on(lines)
    samples = [found.samples]
    is_regular = np.isfinite(lines.gradients(found.main, limits=False)).all(axis=(1, 2))
    samples.append(approach_sequences(lines, found.main[is_regular]).ravel())
    if not is_regular.all():
        sizes = np.nan_to_num(np.abs(lines.gradients(found.samples)), posinf=0).max(axis=0)
        singular = found.main[~is_regular]
        for limit, sides in zip(
            lines.gradients(singular), approach_sequences(lines, singular), strict=True
        ):
            samples += [_until_arrival(lines, side, limit, sizes) for side in sides]
    return found._replace(samples=np.unique(np.concatenate(samples)))


def _until_arrival(
    lines: FactorLines, whole: np.ndarray, limit: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """An approach to a 0 / 0, cut short where it meets the limit. Its last steps cost the most."""
    for count in (12, 28, len(whole)):
        gradients = lines.gradients(whole[:count], limits=False)
        is_finite = np.isfinite(gradients).all(axis=(1, 2))
        approach = whole[:count][is_finite]
        gradients = gradients[is_finite]
        if not (approach.size and np.isfinite(limit).all()):
            continue
        largest = np.maximum(np.maximum.accumulate(np.abs(gradients)), sizes + 1e-300)
        misses = (np.abs(gradients - limit) / largest).max(axis=(1, 2))
        approach = approach[: np.argmax(misses <= max(_ARRIVED, misses.min())) + 1]
        if misses.min() <= _ARRIVED:
            break
    return approach


def cancellation_guard_for(formula: Formula, theta: np.ndarray) -> CancellationGuard:
    """The rounding errors of a model at this theta, which are surveyed only once."""
    return _cancellation_in(formula, tuple(theta.tolist()))


@lru_cache(maxsize=128)
def _cancellation_in(formula: Formula, guess: tuple[float, ...]) -> CancellationGuard:
    theta = np.array(guess)
    typical = np.random.default_rng(0).permuted(_even_settings(formula.factors), axis=0)
    suspects = [typical[:0]]
    for column in formula.curved_interval_columns if formula.can_cancel else ():
        lines = FactorLines(formula, theta, column, typical[: 3 if len(formula.factors) > 1 else 1])
        near = approach_sequences(lines, landmarks_on(lines).main)[..., :28:3]
        suspects += list(lines.settings(near.ravel()))
    return CancellationGuard(formula, theta, typical, np.vstack(suspects))


def _even_settings(factors: tuple[Factor, ...]) -> Float[np.ndarray, "n factors"]:
    """A table whose columns hold every level, and an even grid on each interval."""
    count = max(1001, *(len(factor.values) for factor in factors))
    columns = [
        np.linspace(x.codes[0], x.codes[1], count) if x.is_interval else np.resize(x.codes, count)
        for x in factors
    ]
    return np.column_stack(columns)
