"""The second-order least squares estimator of Wang and Leblanc (2008)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...base.algebra import whiten
from ...criteria.moments import Moments, information
from ...spaces.conditioning import Conditioned
from ...spaces.regression import MeanFunction
from . import doubts
from .asymmetry import standardised
from .minima import Terms, best_minimum, local_minimum
from .result import Fit


class FirstStage(NamedTuple):
    """The OLS estimate, and how the mean and its gradients change with a step away from it."""

    theta: np.ndarray
    residuals: np.ndarray
    change: Terms
    coordinates: Conditioned
    doubt: str | None


def linear_stage(X: np.ndarray, y: np.ndarray, names: Sequence[str]) -> FirstStage:
    coordinates = Conditioned(X, names, "runs")
    theta, residuals = np.zeros(len(names)), y
    for _ in range(2):  # The second pass recovers the digits that a large y costs the first.
        step = np.linalg.lstsq(coordinates.all_rows, residuals)[0]
        theta += coordinates.change @ step / coordinates.scales
        residuals = residuals - coordinates.all_rows @ step
    doubt = doubts.worse_than_constant(y, residuals) or doubts.lack_of_fit(X, residuals, len(names))
    if doubt:
        has_constant = (np.ptp(X, axis=0) == 0).any()
        advice = "it may lack a term." if has_constant else "it has no intercept unless X has one."
        doubt = doubt.replace(doubts.ADVICE, f"Check the model: {advice}")
    return FirstStage(
        theta,
        residuals,
        lambda step: (coordinates.all_rows @ step, coordinates.all_rows),
        coordinates,
        doubt,
    )


def nonlinear_stage(
    mean: MeanFunction,
    settings: np.ndarray,
    guess: np.ndarray,
    y: np.ndarray,
    names: Sequence[str],
) -> FirstStage:
    from ...spaces.means import Mean

    model = Mean(mean)
    guess = model.usable_start(settings, guess)

    def misfit(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, gradients = model.with_limits(settings, theta)
        return values - y, gradients

    def doubt(theta: np.ndarray) -> str | None:
        residuals = -misfit(theta)[0]
        return (
            doubts.pole(lambda x: model.plain(x, theta)[0], settings, y)
            or doubts.worse_than_constant(y, residuals)
            or doubts.lack_of_fit(settings, residuals, len(theta))
            or doubts.pattern(settings, residuals)
        )

    theta, cost, settled = best_minimum(misfit, guess, lambda theta: doubt(theta) is not None)
    if cost == np.inf:
        raise ValueError("the mean overflows at this guess of theta: give a nearer one.")
    excess, gradients = misfit(theta)
    where = ", ".join(f"{name} = {value:.4g}" for name, value in zip(names, theta, strict=True))
    try:
        coordinates = Conditioned(gradients, names, "runs")
    except ValueError as error:
        raise ValueError(
            f"the data do not determine the parameters. At the best fit found ({where}), {error}"
        ) from None
    if not settled:
        raise ValueError(
            f"the fit did not converge: it was still drifting at {where}. The data may not "
            "determine every parameter: add settings, simplify the mean, or give a nearer guess."
        )
    to_theta = coordinates.change / coordinates.scales[:, None]

    def change(step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, gradients = misfit(theta + to_theta @ step)
        return values - excess, gradients @ to_theta

    return FirstStage(theta, -excess, change, coordinates, doubt(theta))


def second_stage(
    first: FirstStage, y: np.ndarray, names: tuple[str, ...]
) -> tuple[Fit, str | None]:
    """Subtracting 2 m_OLS r_1 from r_2 leaves r'V^-1 r as it is, but makes V constant and removes
    the large y^2. What is left depends on the residuals and the step from OLS alone."""
    ols, residuals, change, coordinates, _ = first
    runs, q = len(y), len(ols)
    shape = standardised(residuals, np.abs(y).max())
    sigma, skewness, kurtosis = residuals.std(), np.mean(shape**3), np.mean(shape**4)
    t = float(skewness**2 / (kurtosis - 1))
    spread = np.sqrt((kurtosis - 1) * (1 - t))

    def terms(unknowns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        moved, slopes = change(sigma * unknowns[:-1])
        moved, old = moved / sigma, residuals / sigma
        first = old - moved
        second = (old**2 - moved**2 - unknowns[-1] - skewness * first) / spread
        upper = np.column_stack([-slopes, np.zeros(runs)])
        lower = np.column_stack([(skewness - 2 * moved)[:, None] * slopes, -np.ones(runs)]) / spread
        return np.append(first, second), np.vstack([upper, lower])

    unknowns, _, settled = local_minimum(terms, np.append(np.zeros(q), 1))
    moved, slopes = change(sigma * unknowns[:-1])
    to_theta = coordinates.change / coordinates.scales[:, None]
    scale = residuals @ residuals / (runs - q) / runs

    def covariance(slopes: np.ndarray, t: float) -> np.ndarray:
        half, pivots = whiten(information(Moments.of(slopes, np.full(runs, 1 / runs)), t))
        root = np.sqrt((1 - t) * scale) * to_theta @ half.T
        if not (
            (pivots > 0).all() and 1e-150 < np.abs(root).max(1).min() <= np.abs(root).max() < 1e150
        ):
            raise ValueError(
                "the standard errors lie beyond the range of float64, or the data do not "
                "determine every parameter: change the units, or simplify the model."
            )
        return np.asarray(root @ root.T)

    # The minimiser of sigma^2 can fall below zero in a very small sample.
    variance = unknowns[-1] * sigma**2 if unknowns[-1] > 0 else scale * runs
    found = Fit(
        names=names,
        theta=ols + to_theta @ (sigma * unknowns[:-1]),
        covariance=covariance(slopes, t),
        ols_theta=ols,
        ols_covariance=covariance(coordinates.all_rows, 0.0),
        sigma2=float(variance),
        t=t,
        residuals=residuals - moved,
        ols_residuals=residuals,
    )
    return found, None if settled else "the SLS stage did not settle: use the OLS estimates."
