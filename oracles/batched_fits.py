"""The formulas of docs/fits.md in plain NumPy, for thousands of simulated experiments at once.

Nothing here uses sls_jax. The simulations check these figures against those of `fit`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# Takes a theta for each experiment, and gives its means and their gradients.
Curve = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class Fits(NamedTuple):
    """Estimates and standard errors, with a row for each experiment."""

    theta: np.ndarray
    standard_errors: np.ndarray
    ols_theta: np.ndarray
    ols_standard_errors: np.ndarray


def fits(curve: Curve, start: np.ndarray, y: np.ndarray, is_linear: bool) -> Fits:
    """The one-step and OLS fits to each row of y."""
    ols = _least_squares(curve, np.tile(start, (len(y), 1)), y, is_linear)
    means, X = curve(ols)
    runs, q = X.shape[-2:]
    freedom = runs - q
    basis, triangle = np.linalg.qr(X)
    leverages = (basis**2).sum(-1)
    # In the coordinates of these rows, G is the identity.
    rows = np.sqrt(runs) * basis
    to_theta = np.sqrt(runs) * np.linalg.inv(triangle)
    g = rows.mean(-2)

    e = y - means
    variance = (e**2).sum(1) / freedom
    sigma = e.std(1)
    scores = (e - e.mean(1, keepdims=True)) / sigma[:, None]
    skewness = (scores**2 * scores).mean(1)
    kurtosis = ((scores**2) ** 2).mean(1)
    shrinkage = 1 - 2.7 / np.maximum(2.7, (freedom - 4) * skewness**2)
    slope = shrinkage * skewness / (kurtosis - 1 + 10 / freedom)
    t = slope * shrinkage * skewness

    excess = e**2 - (1 - leverages) * variance[:, None]
    weight = min(runs / freedom, 4 / 3) * slope / sigma
    score = -weight[:, None] * _times(rows.mT, excess) / runs - (t * e.mean(1))[:, None] * g
    H = np.eye(q) - t[:, None, None] * _outer(g)
    step = np.linalg.solve(H, score[..., None])[..., 0]
    theta = _least_squares(curve, ols, means + _times(rows, step), is_linear)

    claimed = np.maximum(0, t - 2 / freedom)[:, None, None]
    row_weights = (np.minimum(1, (1 - leverages) / (1 - q / runs)) ** 2)[..., None]
    centred = rows - (row_weights * rows).sum(-2, keepdims=True) / row_weights.sum(
        -2, keepdims=True
    )
    squared_length = (g**2).sum(-1)[..., None, None]
    stretch = (1 - claimed * squared_length) ** -0.5 - 1
    root = np.eye(q) + stretch * _outer(g) / np.maximum(squared_length, 1e-300)
    gain = claimed * root @ (centred.mT @ (row_weights * centred) / runs) @ root
    covariance = variance[:, None, None] / runs * (np.eye(q) - gain)
    covariance += 2 * (1 - shrinkage)[:, None, None] * _outer(step)
    return Fits(
        theta,
        np.sqrt((to_theta @ covariance * to_theta).sum(-1)),
        ols,
        np.sqrt(variance[:, None] / runs * (to_theta**2).sum(-1)),
    )


def _least_squares(curve: Curve, theta: np.ndarray, y: np.ndarray, is_linear: bool) -> np.ndarray:
    """Gauss-Newton steps, each halved until it lowers the sum of squares."""
    if is_linear:
        means, X = curve(theta)
        return theta + (y - means) @ np.linalg.pinv(X).T
    theta = theta.copy()
    lengths = np.ones(len(y))
    active = np.arange(len(y))
    for _ in range(200):
        means, X = curve(theta[active])
        e = y[active] - means
        step = np.linalg.solve(X.mT @ X, _times(X.mT, e)[..., None])[..., 0]
        trial = theta[active] + lengths[active, None] * step
        with np.errstate(all="ignore"):
            is_lower = ((y[active] - curve(trial)[0]) ** 2).sum(1) <= (e**2).sum(1)
        theta[active[is_lower]] = trial[is_lower]
        lengths[active] = np.where(is_lower, 1, lengths[active] / 2)
        active = active[lengths[active] * np.abs(step / trial).max(1) > 1e-8]
        if not active.size:
            break
    return theta


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return vectors @ matrices.T if matrices.ndim == 2 else (matrices @ vectors[..., None])[..., 0]


def _outer(vectors: np.ndarray) -> np.ndarray:
    return vectors[..., :, None] * vectors[..., None, :]
