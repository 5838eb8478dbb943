"""Lines through a model's region along one interval, and the first samples to take on them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..formulas.factors import Factor
from ..formulas.formula import Formula

_EVEN_SAMPLES = 257
_MOST_LANDMARKS = 24
# Distances from a landmark, as shares of the interval: quarters, then down to the end of float64.
_APPROACH = 0.25 ** np.append(np.arange(4, 32), np.geomspace(32, 480, 14))
# As a share of an entry's size, the distance from a limit at which an approach has arrived.
_ARRIVED = 1e-6


class Lines(NamedTuple):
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
            gradients = np.asarray(self.formula.gradients(table, self.theta))
        return gradients.reshape(len(values), len(self.through), -1)


def gradients_or_nan(
    formula: Formula, theta: np.ndarray, table: np.ndarray, among: np.ndarray | None = None
) -> Float[np.ndarray, "n q"]:
    """The gradients at these settings, with finite limits where autodiff alone fails.

    A limit is taken from the side of the settings `among`, or else from inside the region. A row
    is NaN if the mean or its gradient has no finite limit.
    """
    gradients = np.asarray(formula.gradients(table, theta))
    gaps = np.flatnonzero(~np.isfinite(gradients).all(axis=1))
    if not gaps.size:
        return gradients
    from .means import Mean

    if among is None:
        among = _even_settings(formula.factors)
    means, limits = Mean(formula.mean).with_limits(table[gaps], theta, np.arange(len(gaps)), among)
    gradients[gaps] = np.where(np.isfinite(means)[:, None], limits, np.nan)
    return gradients


def first_samples(lines: Lines) -> tuple[np.ndarray, np.ndarray]:
    """The increasing values to begin with, and the landmarks among them.

    A landmark is an end, zero, or a place where an argument inside the model changes sign. The
    samples close in on each, so that a feature there is met however narrow it is.
    """
    low, high = lines.factor.codes
    # Steps of unequal length keep a periodic model from looking constant.
    steps = np.arange(_EVEN_SAMPLES)
    shares = (steps + 0.4 * np.sin(2.4 * steps**2)) / (_EVEN_SAMPLES - 1)
    even = np.append(low + (high - low) * shares[1:-1], [low, high])

    def approaches(landmarks: np.ndarray) -> np.ndarray:
        distances = (high - low) * np.array([-_APPROACH, _APPROACH])
        return np.clip(landmarks[:, None, None] + distances, low, high)

    landmarks = np.unique([low, high, np.clip(0, low, high)])
    zeros = _zeros(lines, np.union1d(even, approaches(landmarks)))
    landmarks = np.union1d(landmarks, zeros)
    samples = [even, landmarks]
    is_regular = np.isfinite(lines.gradients(landmarks, limits=False)).all(axis=(1, 2))
    samples.append(approaches(landmarks[is_regular]).ravel())
    if not is_regular.all():
        sizes = np.nan_to_num(np.abs(lines.gradients(even)), posinf=0).max(axis=0)
        limits = lines.gradients(landmarks[~is_regular])
        for limit, sides in zip(limits, approaches(landmarks[~is_regular]), strict=True):
            samples += [_until_arrival(lines, side, limit, sizes) for side in sides]
    return np.unique(np.concatenate(samples)), landmarks


def _zeros(lines: Lines, values: np.ndarray) -> np.ndarray:
    """Where the arguments inside the model change sign, each to the last digit."""
    table = lines.settings(values)
    signs = np.sign(lines.formula.arguments(table, lines.theta))
    changes = (signs[:-1] * signs[1:] <= 0) & (signs[:-1] != signs[1:])
    sample, line, argument = np.nonzero(changes)
    if not sample.size:
        return values[:0]
    # Most zeros are the same on every line.
    distinct = np.unique(sample * signs.shape[-1] + argument, return_index=True)[1]
    chosen = distinct[:: -(-len(distinct) // _MOST_LANDMARKS)]
    sample, line, argument = sample[chosen], line[chosen], argument[chosen]

    each = np.arange(len(sample))
    start = signs[sample, line, argument]
    low = values[sample]
    high = np.where(start == 0, low, values[sample + 1])
    settings = np.tile(lines.through[line], (257, 1, 1))
    for _ in range(8):
        trials = np.linspace(low, high, len(settings))
        settings[..., lines.column] = trials
        found = np.sign(lines.formula.arguments(settings, lines.theta)[:, each, argument])
        first = np.maximum((found != start).argmax(axis=0), 1)
        low = trials[first - 1, each]
        high = trials[first, each]
    return np.asarray(high)


def _until_arrival(
    lines: Lines, approach: np.ndarray, limit: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """An approach to a 0 / 0, cut short where it meets the limit. Beyond, rounding takes over."""
    gradients = lines.gradients(approach, limits=False)
    is_finite = np.isfinite(gradients).all(axis=(1, 2))
    approach = approach[is_finite]
    gradients = gradients[is_finite]
    if not (approach.size and np.isfinite(limit).all()):
        return approach
    sizes = np.maximum(np.maximum.accumulate(np.abs(gradients)), sizes + 1e-300)
    misses = (np.abs(gradients - limit) / sizes).max(axis=(1, 2))
    return approach[: np.argmax(misses <= max(_ARRIVED, misses.min())) + 1]


def _even_settings(factors: tuple[Factor, ...]) -> Float[np.ndarray, "n factors"]:
    """A table whose columns hold every level, and an even grid on each interval."""
    count = max(1001, *(len(factor.values) for factor in factors))
    columns = [
        np.linspace(x.codes[0], x.codes[1], count) if x.is_interval else np.resize(x.codes, count)
        for x in factors
    ]
    return np.column_stack(columns)
