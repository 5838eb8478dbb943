"""Limits of a mean and its gradient where the mean itself is indeterminate, such as 0 / 0.

A limit is found by approaching from two sides, and it is accepted only if both settle on the same
finite values. Throughout, a row holds the mean at one setting and then its gradient in theta.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from jaxtyping import Float

MeanAndGradientRows: TypeAlias = Float[np.ndarray, "n 1+q"]

# Fractions of the way to the next setting: thirds at first, and then down to the end of float64.
_SETTING_STEPS = 3.0 ** -np.append(np.arange(1, 40), np.geomspace(40, 600, 25))
# A step at which the mean must be finite, if it is to have a limit.
_TRIAL_STEP = 3.0**-8
# Fractions of theta. The mean is smooth in theta, so extrapolation does without tiny steps.
_THETA_STEPS = 3.0 ** -np.arange(1, 20)
# As a fraction of a column's size, how far the last values on the way may still differ.
_SETTLED = 1e-7
_SETTINGS_AT_ONCE = 1024


def limits_in_settings(
    evaluate: Callable[[np.ndarray], MeanAndGradientRows],
    settings: np.ndarray,
    known: MeanAndGradientRows,
    among: np.ndarray,
    sizes: np.ndarray,
) -> MeanAndGradientRows:
    """The known rows, with their gaps filled by limits as x tends to each setting.

    Args:
        evaluate: Gives a row for each of many settings.
        settings: Where the limits are wanted.
        known: The rows there. A row with no finite limit is returned as it is.
        among: The settings that are allowed, from whose side the limits are taken.
        sizes: The typical size of each column.
    """
    table = settings.reshape(len(settings), -1)

    def at(points: np.ndarray) -> np.ndarray:
        rows = evaluate(points.reshape(-1, *settings.shape[1:]))
        return rows.reshape(*points.shape[:-1], -1)

    up, down = _gaps_to_neighbours(table, among.reshape(len(among), -1))
    moving = _singular_factors(at, table, known, up)
    # With several factors, the second way also comes in at another angle.
    slant = 0.37 ** np.maximum(np.cumsum(moving, axis=1) - 1, 0)
    ways = np.stack([up * moving, down * moving * slant])
    hopeful = np.flatnonzero(np.isfinite(at(table + _TRIAL_STEP * ways)).all(axis=(0, 2)))

    filled = known.copy()
    for start in range(0, len(hopeful), _SETTINGS_AT_ONCE):
        block = hopeful[start : start + _SETTINGS_AT_ONCE]
        paths = at(table[block] + _SETTING_STEPS[:, None, None] * ways[:, None, block])
        filled[block] = _common_limit(paths, known[block], sizes, extrapolations=1)
    return filled


def limits_in_theta(
    evaluate: Callable[[np.ndarray], MeanAndGradientRows],
    theta: np.ndarray,
    known: MeanAndGradientRows,
    sizes: np.ndarray,
) -> MeanAndGradientRows:
    """The known rows, with their gaps filled by limits as the parameters tend to theta.

    The Box-Cox transformation (x^p - 1) / p needs this at p = 0. `evaluate` takes a theta.
    """
    ways = approach_directions_in_theta(theta)
    if not np.isfinite(evaluate(theta + _TRIAL_STEP * ways[0])).all(axis=1).any():
        return known
    paths = [[evaluate(theta + step * each) for step in _THETA_STEPS] for each in ways]
    return _common_limit(np.array(paths), known, sizes, extrapolations=3)


def approach_directions_in_theta(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two changes of theta, from either side and at other angles."""
    way = oblique_direction(theta)
    return way, -way * np.linspace(1, 0.8, len(theta))


def oblique_direction(theta: np.ndarray) -> np.ndarray:
    """A change of about theta's own size, which keeps no two parameters equal or in proportion."""
    golden_ratio = (1 + 5**0.5) / 2
    fractions = 0.3 + 0.7 * (golden_ratio * np.arange(1, len(theta) + 1) % 1)
    return fractions * np.where(theta == 0, 1, np.abs(theta))


def approach_directions(table: np.ndarray, among: np.ndarray) -> Float[np.ndarray, "2 n factors"]:
    """Two steps from each setting towards its neighbours, from either side and at other angles."""
    up, down = _gaps_to_neighbours(table, among)
    # Neither runs along a diagonal, on which a 0 / 0 such as (a - b) / log(a / b) would stay one.
    places = np.arange(table.shape[1])
    return np.stack([up * 0.83**places, down * 0.37**places])


def _gaps_to_neighbours(table: np.ndarray, among: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The steps to each factor's next level above, and below. At an end, both lead inwards."""
    up = np.empty(table.shape)
    down = np.empty(table.shape)
    for k, values in enumerate(table.T):
        levels = np.concatenate([[-np.inf], np.unique(among[:, k]), [np.inf]])
        up[:, k] = levels[np.searchsorted(levels, values, side="right")] - values
        down[:, k] = levels[np.searchsorted(levels, values, side="left") - 1] - values
    up = np.where(np.isfinite(up), up, down)
    down = np.where(np.isfinite(down), down, up)
    return np.where(np.isfinite(up), up, 0), np.where(np.isfinite(down), down, 0)


def _singular_factors(
    at: Callable[[np.ndarray], np.ndarray],
    table: np.ndarray,
    known: MeanAndGradientRows,
    up: np.ndarray,
) -> np.ndarray:
    """Which factors to move at each setting. The others may be codes of levels, and must stay."""
    moving = np.ones(table.shape, bool)
    if table.shape[1] == 1:
        return moving
    for k, axis in enumerate(np.eye(table.shape[1])):
        moved = at(table + _TRIAL_STEP * up * axis)
        moving[:, k] = (np.isfinite(moved) & ~np.isfinite(known)).any(axis=1)
    are_enough = np.isfinite(at(table + _TRIAL_STEP * up * moving)).all(axis=1)
    moving[~are_enough] = True
    return moving


def _common_limit(
    paths: Float[np.ndarray, "2 steps n 1+q"],
    known: MeanAndGradientRows,
    sizes: np.ndarray,
    extrapolations: int,
) -> MeanAndGradientRows:
    """The known rows, with gaps filled where both paths settle on the same values."""
    with np.errstate(all="ignore"):
        starts = np.nan_to_num(np.abs(paths[:, 0]), posinf=0).max(axis=0)
        sizes = np.maximum(sizes, starts) + np.finfo(float).tiny
        first, second = (_settled(path, known[:, 0], sizes, extrapolations) for path in paths)
        agree = (np.abs(first - second) <= 10 * _SETTLED * sizes).all(axis=1)
    has_limit = agree & ~np.isinf(known[:, 0])
    return np.where(has_limit[:, None] & ~np.isfinite(known), first, known)


def _settled(
    path: Float[np.ndarray, "steps n 1+q"],
    means: np.ndarray,
    sizes: MeanAndGradientRows,
    extrapolations: int,
) -> MeanAndGradientRows:
    """The values on which each path settles, or NaN. They must agree with any finite mean."""
    for order in range(1, extrapolations + 1):  # Richardson: the term of this order drops out.
        path = path[1:] + (path[1:] - path[:-1]) / (3**order - 1)
    moves = (np.abs(np.diff(path, axis=0)) / sizes).max(axis=2)
    errors = np.nan_to_num(np.maximum(moves[1:], moves[:-1]), nan=np.inf, posinf=np.inf)
    path = path[1:-1]

    misses_mean = ~(np.abs(path[..., 0] - means) <= _SETTLED * sizes[:, 0])
    # In 0 / 0, cancellation makes the values noisy and then settles them on a wrong one.
    least = np.minimum.accumulate(errors)
    is_noise = np.logical_or.accumulate((least < 1e-4) & (errors > 1e3 * least + 1e-12))
    errors[np.where(np.isfinite(means), misses_mean, is_noise)] = np.inf

    best = len(errors) - 1 - errors[::-1].argmin(axis=0)
    limits = path[best, np.arange(len(means))]
    error = errors.min(axis=0)[:, None]
    limits = np.where(np.abs(limits) <= (4 * error + 1e-20) * sizes, 0, limits)
    return np.where(error <= _SETTLED, limits, np.nan)
