"""Numerical limits of a mean and its gradient where the mean is indeterminate, such as 0 / 0.

A setting x, or else the parameters theta, is approached along two paths, in steps that shrink
geometrically. The paths come from either side, except at an end of a factor's range. Richardson
extrapolation speeds up the convergence along each path. A limit is accepted only if both paths
converge to the same finite values. The work is in float64, so it serves any mean function.

Throughout, a *row* holds the mean at one setting and then its gradient in theta.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from jaxtyping import Float

MeanAndGradientRows: TypeAlias = Float[np.ndarray, "n 1+q"]

# Fractions of the way to the next setting. At first each is a third of the one before. Then they
# shrink faster, down to the end of the range of float64.
_SETTING_STEPS = 3.0 ** -np.append(np.arange(1, 40), np.geomspace(40, 600, 25))
# Fractions of theta. The mean is smooth in theta, so extrapolation does without tiny steps.
_THETA_STEPS = 3.0 ** -np.arange(1, 20)
# A step at which the mean must be finite, if it is to have a limit.
_TRIAL_STEP = 3.0**-8
# How far successive values may differ on a converged path, relative to their column's size.
_TOLERANCE = 1e-7
# The most settings whose paths are evaluated in one call.
_MAX_SETTINGS_AT_ONCE = 1024


def limits_in_settings(
    evaluate: Callable[[np.ndarray], MeanAndGradientRows],
    settings: np.ndarray,
    rows: MeanAndGradientRows,
    allowed_settings: np.ndarray,
    column_sizes: np.ndarray,
) -> MeanAndGradientRows:
    """Replace the entries of rows that are not finite by their limits as x tends to each setting.

    Args:
        evaluate: Gives a row for each of many settings.
        settings: Where the limits are wanted.
        rows: The rows there. A row with no finite limit is returned as it is.
        allowed_settings: The settings from whose side the limits are taken.
        column_sizes: The typical size of each column of a row.
    """
    table = settings.reshape(len(settings), -1)

    def rows_at(points: np.ndarray) -> np.ndarray:
        """Evaluate points that have any leading axes, and the factors along the last."""
        flat_rows = evaluate(points.reshape(-1, *settings.shape[1:]))
        return flat_rows.reshape(*points.shape[:-1], -1)

    up, down = _steps_to_neighbours(table, allowed_settings.reshape(len(allowed_settings), -1))
    is_moved = _factors_to_move(rows_at, table, rows, up)
    # With several factors, the second path also comes in at another angle.
    slant = 0.37 ** np.maximum(np.cumsum(is_moved, axis=1) - 1, 0)
    directions = np.stack([up * is_moved, down * is_moved * slant])
    trial_rows = rows_at(table + _TRIAL_STEP * directions)
    approachable = np.flatnonzero(np.isfinite(trial_rows).all(axis=(0, 2)))

    filled = rows.copy()
    for start in range(0, len(approachable), _MAX_SETTINGS_AT_ONCE):
        block = approachable[start : start + _MAX_SETTINGS_AT_ONCE]
        paths = rows_at(table[block] + _SETTING_STEPS[:, None, None] * directions[:, None, block])
        filled[block] = _fill_with_common_limit(paths, rows[block], column_sizes, extrapolations=1)
    return filled


def limits_in_theta(
    evaluate: Callable[[np.ndarray], MeanAndGradientRows],
    theta: np.ndarray,
    rows: MeanAndGradientRows,
    column_sizes: np.ndarray,
) -> MeanAndGradientRows:
    """Replace the entries of rows that are not finite by limits as the parameters tend to theta.

    The Box-Cox transformation (x^p - 1) / p needs this at p = 0.

    Args:
        evaluate: Gives the rows at the same settings for another value of the parameters.
        theta: Where the limits are wanted.
        rows: The rows there. A row with no finite limit is returned as it is.
        column_sizes: The typical size of each column of a row.
    """
    directions = approach_directions_in_theta(theta)
    trial_rows = evaluate(theta + _TRIAL_STEP * directions[0])
    if not np.isfinite(trial_rows).all(axis=1).any():
        return rows
    paths = [
        [evaluate(theta + step * direction) for step in _THETA_STEPS] for direction in directions
    ]
    return _fill_with_common_limit(np.array(paths), rows, column_sizes, extrapolations=3)


def approach_directions(
    settings: np.ndarray, allowed_settings: np.ndarray
) -> Float[np.ndarray, "2 n factors"]:
    """Two steps from each setting towards its neighbours, on either side and not in line."""
    up, down = _steps_to_neighbours(settings, allowed_settings)
    # Neither lies along a diagonal, on which a 0 / 0 such as (a - b) / log(a / b) would stay one.
    columns = np.arange(settings.shape[1])
    return np.stack([up * 0.83**columns, down * 0.37**columns])


def approach_directions_in_theta(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two changes of theta, to either side and not in line with each other."""
    direction = oblique_direction(theta)
    return direction, -direction * np.linspace(1, 0.8, len(theta))


def oblique_direction(theta: np.ndarray) -> np.ndarray:
    """A change of about the size of theta, which keeps no two parameters equal or in proportion."""
    golden_ratio = (1 + 5**0.5) / 2
    fractions = 0.3 + 0.7 * (golden_ratio * np.arange(1, len(theta) + 1) % 1)
    return fractions * np.where(theta == 0, 1, np.abs(theta))


def _steps_to_neighbours(
    settings: np.ndarray, allowed_settings: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The steps from each setting to each factor's next allowed level above, and below.

    At an end of a factor's range, both steps lead inwards. Both are 0 if there is no other level.
    """
    up = np.empty(settings.shape)
    down = np.empty(settings.shape)
    for k, values in enumerate(settings.T):
        levels = np.concatenate([[-np.inf], np.unique(allowed_settings[:, k]), [np.inf]])
        up[:, k] = levels[np.searchsorted(levels, values, side="right")] - values
        down[:, k] = levels[np.searchsorted(levels, values, side="left") - 1] - values
    up = np.where(np.isfinite(up), up, down)
    down = np.where(np.isfinite(down), down, up)
    return np.where(np.isfinite(up), up, 0), np.where(np.isfinite(down), down, 0)


def _factors_to_move(
    rows_at: Callable[[np.ndarray], np.ndarray],
    settings: np.ndarray,
    rows: MeanAndGradientRows,
    steps: np.ndarray,
) -> np.ndarray:
    """A mask of the factors that must move at each setting for its row to become finite.

    A factor moves if a little of its step alone makes some entry finite. The others stay, since
    their values may be codes for categories. Where those moves together are not enough, or there
    is only one factor, every factor moves.
    """
    is_moved = np.ones(settings.shape, bool)
    if settings.shape[1] == 1:
        return is_moved
    for k, unit_vector in enumerate(np.eye(settings.shape[1])):
        moved_rows = rows_at(settings + _TRIAL_STEP * steps * unit_vector)
        is_moved[:, k] = (np.isfinite(moved_rows) & ~np.isfinite(rows)).any(axis=1)
    are_enough = np.isfinite(rows_at(settings + _TRIAL_STEP * steps * is_moved)).all(axis=1)
    is_moved[~are_enough] = True
    return is_moved


def _fill_with_common_limit(
    paths: Float[np.ndarray, "2 steps n 1+q"],
    rows: MeanAndGradientRows,
    column_sizes: np.ndarray,
    extrapolations: int,
) -> MeanAndGradientRows:
    """Replace the entries of rows that are not finite, where both paths have the same limit.

    A row whose mean is infinite stays as it is.
    """
    means = rows[:, 0]
    with np.errstate(all="ignore"):
        starting_sizes = np.nan_to_num(np.abs(paths[:, 0]), posinf=0).max(axis=0)
        sizes = np.maximum(column_sizes, starting_sizes) + np.finfo(float).tiny
        first = _limit_along_path(paths[0], means, sizes, extrapolations)
        second = _limit_along_path(paths[1], means, sizes, extrapolations)
        agree = (np.abs(first - second) <= 10 * _TOLERANCE * sizes).all(axis=1)
    has_limit = agree & ~np.isinf(means)
    return np.where(has_limit[:, None] & ~np.isfinite(rows), first, rows)


def _limit_along_path(
    path: Float[np.ndarray, "steps n 1+q"],
    means: np.ndarray,
    sizes: MeanAndGradientRows,
    extrapolations: int,
) -> MeanAndGradientRows:
    """The row to which the path of each setting converges, or NaN if it does not converge.

    The limit is read at the step where the rows change least.

    Args:
        path: The rows at each step of the approach.
        means: The means at the settings themselves. A limit must agree with any that is finite.
        sizes: The size of each entry, relative to which its changes are measured.
        extrapolations: The number of rounds of Richardson extrapolation.
    """
    # Where each step is a third of the last, each round removes the error term of this order.
    for order in range(1, extrapolations + 1):
        path = path[1:] + (path[1:] - path[:-1]) / (3**order - 1)
    # The error at a step is estimated by the larger of the changes before and after it.
    changes = (np.abs(np.diff(path, axis=0)) / sizes).max(axis=2)
    errors = np.nan_to_num(np.maximum(changes[1:], changes[:-1]), nan=np.inf, posinf=np.inf)
    path = path[1:-1]

    differs_from_mean = ~(np.abs(path[..., 0] - means) <= _TOLERANCE * sizes[:, 0])
    # In 0 / 0, cancellation makes the values noisy and then settles them on a wrong one. So once
    # the errors have been small and have grown again, no later step counts.
    smallest_so_far = np.minimum.accumulate(errors)
    has_grown = (smallest_so_far < 1e-4) & (errors > 1e3 * smallest_so_far + 1e-12)
    is_noise = np.logical_or.accumulate(has_grown)
    errors[np.where(np.isfinite(means), differs_from_mean, is_noise)] = np.inf

    last_best_step = len(errors) - 1 - errors[::-1].argmin(axis=0)
    limits = path[last_best_step, np.arange(len(means))]
    error = errors.min(axis=0)[:, None]
    # A limit that cannot be told from 0 is 0.
    limits = np.where(np.abs(limits) <= (4 * error + 1e-20) * sizes, 0, limits)
    return np.where(error <= _TOLERANCE, limits, np.nan)
