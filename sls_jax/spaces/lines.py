"""Lines through a model's region along one interval, and the first samples to take on them."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..formulas.factors import Factor
from ..formulas.formula import Formula
from .cancellation import Cancellation
from .landmarks import Landmarks, approaches, landmarks_on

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
            gradients = cancellation_in(self.formula, self.theta).gradients(table)
        return gradients.reshape(len(values), len(self.through), -1)


def gradients_or_nan(
    formula: Formula, theta: np.ndarray, table: np.ndarray, among: np.ndarray | None = None
) -> Float[np.ndarray, "n q"]:
    """The gradients at these settings, with finite limits where autodiff alone fails.

    A limit is taken from the side of the settings `among`, or else from inside the region. A row
    is NaN if the mean or its gradient has no finite limit.
    """
    gradients = cancellation_in(formula, theta).gradients(table)
    gaps = np.flatnonzero(~np.isfinite(gradients).all(axis=1))
    if not gaps.size:
        return gradients
    from .means import Mean

    if among is None:
        among = _even_settings(formula.factors)
    means, limits = Mean(formula.mean).with_limits(table[gaps], theta, np.arange(len(gaps)), among)
    gradients[gaps] = np.where(np.isfinite(means)[:, None], limits, np.nan)
    return gradients


def first_samples(lines: Lines) -> Landmarks:
    """The landmarks of these lines, with samples that close in on each of the main ones.

    A feature there is then met however narrow it is.
    """
    found = landmarks_on(lines)
    samples = [found.samples]
    is_regular = np.isfinite(lines.gradients(found.main, limits=False)).all(axis=(1, 2))
    samples.append(approaches(lines, found.main[is_regular]).ravel())
    if not is_regular.all():
        sizes = np.nan_to_num(np.abs(lines.gradients(found.samples)), posinf=0).max(axis=0)
        singular = found.main[~is_regular]
        for limit, sides in zip(
            lines.gradients(singular), approaches(lines, singular), strict=True
        ):
            samples += [_until_arrival(lines, side, limit, sizes) for side in sides]
    return found._replace(samples=np.unique(np.concatenate(samples)))


def _until_arrival(
    lines: Lines, whole: np.ndarray, limit: np.ndarray, sizes: np.ndarray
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


def cancellation_in(formula: Formula, theta: np.ndarray) -> Cancellation:
    """The rounding errors of a model at this theta, which are surveyed only once."""
    return _cancellation_in(formula, tuple(theta.tolist()))


@lru_cache(maxsize=128)
def _cancellation_in(formula: Formula, guess: tuple[float, ...]) -> Cancellation:
    theta = np.array(guess)
    typical = np.random.default_rng(0).permuted(_even_settings(formula.factors), axis=0)
    suspects = [typical[:0]]
    for column in formula.curved_intervals if formula.can_cancel else ():
        lines = Lines(formula, theta, column, typical[: 3 if len(formula.factors) > 1 else 1])
        near = approaches(lines, landmarks_on(lines).main)[..., :28:3]
        suspects += list(lines.settings(near.ravel()))
    return Cancellation(formula, theta, typical, np.vstack(suspects))


def _even_settings(factors: tuple[Factor, ...]) -> Float[np.ndarray, "n factors"]:
    """A table whose columns hold every level, and an even grid on each interval."""
    count = max(1001, *(len(factor.values) for factor in factors))
    columns = [
        np.linspace(x.codes[0], x.codes[1], count) if x.is_interval else np.resize(x.codes, count)
        for x in factors
    ]
    return np.column_stack(columns)
