"""The limit of a mean and its gradient at a setting where autodiff gives NaN, such as log(0)."""

from collections.abc import Callable

import numpy as np

# Shares of the way to the next setting: thirds at first, and then down to the end of float64.
_SHARES = 3.0 ** -np.append(np.arange(1, 40), np.geomspace(40, 600, 25))
# As a share of a column's size, how far the last values on the way may still differ.
_SETTLED = 1e-7


def limit_at(
    evaluate: Callable[[np.ndarray], np.ndarray],
    setting: np.ndarray,
    known: np.ndarray,
    among: np.ndarray,
    sizes: np.ndarray,
) -> np.ndarray | None:
    """`known` with its gaps filled, or None unless every way in leads to the same finite values.

    `evaluate` gives a row for each setting: the mean, and then its gradient.
    """
    gaps = among - setting
    up = np.where(gaps > 0, gaps, np.inf).min(0)
    down = np.where(gaps < 0, gaps, -np.inf).max(0)
    up, down = np.where(up < np.inf, up, down), np.where(down > -np.inf, down, up)
    # With several factors, the second way also comes in at another angle.
    slant = (0.37 ** np.arange(setting.size)).reshape(setting.shape)
    limits = []
    for way in (up, down * slant):
        steps = np.multiply.outer(_SHARES, np.where(np.isfinite(way), way, 0))
        with np.errstate(all="ignore"):
            values = evaluate(setting + steps)
            sizes = np.maximum(sizes, np.nan_to_num(np.abs(values[0]), posinf=0))
            limits.append(_settled(values, known[0], sizes + np.finfo(float).tiny))
    first, second = limits
    if first is None or second is None or (np.abs(first - second) > 10 * _SETTLED * sizes).any():
        return None
    return np.where(np.isfinite(known), known, first) if not np.isinf(known[0]) else None


def _settled(values: np.ndarray, mean: float, sizes: np.ndarray) -> np.ndarray | None:
    values = values[1:] + (values[1:] - values[:-1]) / 2  # Richardson: the linear term drops out.
    moves = (np.abs(np.diff(values, axis=0)) / sizes).max(1)
    doubts = np.nan_to_num(np.maximum(moves[1:], moves[:-1]), nan=np.inf, posinf=np.inf)
    values = values[1:-1]
    if np.isfinite(mean):
        doubts[~(np.abs(values[:, 0] - mean) <= _SETTLED * sizes[0])] = np.inf
    else:
        # In 0 / 0, cancellation makes the values noisy and then settles them on a wrong one.
        least = np.minimum.accumulate(doubts)
        doubts[np.logical_or.accumulate((least < 1e-4) & (doubts > 1e3 * least + 1e-12))] = np.inf
    best = len(doubts) - 1 - doubts[::-1].argmin()
    if doubts[best] > _SETTLED:
        return None
    return np.where(np.abs(values[best]) <= (4 * doubts[best] + 1e-20) * sizes, 0, values[best])
