"""Two estimators for second-order least squares (SLS; Wang and Leblanc, 2008).

Both start from the OLS fit, and in large samples both have the covariance (1 - t) sigma^2 H^-1 / N.
The minimum of the SLS objective is noisier than OLS in a small sample with little skew. The
one-step estimator is not, since it uses only as much of the skewness as the sample shows.
docs/fits.md has the formulas. `scripts/bench small-samples` measures the constants' effect.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..base.algebra import whiten
from ..criteria.moments import Moments, information
from .asymmetry import standardise_residuals
from .least_squares import OlsFit, local_minimum

# With fewer runs, a step loses more under symmetric errors than can be kept within 5%.
_FEWEST_RUNS = 12
# The next three are divided by the degrees of freedom, and so fade in a large sample.
# The squared skewness that is put down to chance: about its median for normal errors.
_CHANCE_SKEWNESS = 2.7
# Added to the kurtosis, which a small sample understates.
_KURTOSIS_ALLOWANCE = 10.0
# The part of the gain in variance that the standard errors do not claim.
_UNCLAIMED_GAIN = 2.0
# The skewness is taken to have this many fewer degrees of freedom. Without that caution, small
# groups with short-tailed errors lose over 5%.
_SPENT_FREEDOM = 4
# Residuals are smaller than errors, so the step grows by N / (N - q), up to this limit.
_LARGEST_CORRECTION = 4 / 3


class ResidualShape(NamedTuple):
    """The standard deviation, skewness and kurtosis of the OLS residuals, about their mean."""

    sigma: float
    skewness: float
    kurtosis: float

    @classmethod
    def of(cls, residuals: np.ndarray, y: np.ndarray) -> "ResidualShape":
        scores = standardise_residuals(residuals, np.abs(y).max())
        return cls(float(residuals.std()), float(np.mean(scores**3)), float(np.mean(scores**4)))

    @property
    def t(self) -> float:
        return self.skewness**2 / (self.kurtosis - 1)


class SlsEstimate(NamedTuple):
    """An SLS estimate. `warning` is None unless it should not be used."""

    theta: Float[np.ndarray, "q"]
    covariance: Float[np.ndarray, "q q"]
    sigma2: float
    residuals: Float[np.ndarray, "n"]
    warning: str | None = None


def ols_covariance(first: OlsFit) -> Float[np.ndarray, "q q"]:
    """The covariance sigma^2 G^-1 / N of the OLS estimate."""
    return _asymptotic_covariance(first, first.coordinates.all_rows, 0.0)


def one_step_estimate(first: OlsFit, shape: ResidualShape) -> SlsEstimate:
    """One scoring step from OLS towards the SLS minimum, with a shrunken skewness."""
    runs = len(first.residuals)
    freedom = first.degrees_of_freedom
    evidence = (freedom - _SPENT_FREEDOM) * shape.skewness**2
    if runs < _FEWEST_RUNS or evidence <= _CHANCE_SKEWNESS:
        return _as_ols(first)
    shrinkage = 1 - _CHANCE_SKEWNESS / evidence
    skewness = shrinkage * shape.skewness
    slope = skewness / (shape.kurtosis - 1 + _KURTOSIS_ALLOWANCE / freedom)
    t = slope * skewness

    # In these coordinates G is the identity, so H = I - t g g'.
    rows = first.coordinates.all_rows
    mean_row = rows.mean(axis=0)
    leverages = (rows**2).sum(axis=1) / runs
    excess_squares = first.residuals**2 - (1 - leverages) * first.variance
    correction = min(runs / freedom, _LARGEST_CORRECTION)
    score = -correction * slope / shape.sigma * (excess_squares @ rows) / runs
    score -= t * first.residuals.mean() * mean_row
    step = score + t * (mean_row @ score) / (1 - t * mean_row @ mean_row) * mean_row

    taken = step if first.is_linear else _along_the_curve(first, step)
    if taken is None:
        return _as_ols(first)
    root = _reduced_root(rows, leverages, max(0.0, t - _UNCLAIMED_GAIN / freedom))
    # The skewness is uncertain, and so is the length of the step: that adds to the variance.
    uncertainty = np.sqrt(2 * (1 - shrinkage) * runs / first.variance) * step
    return SlsEstimate(
        theta=first.theta + first.step_to_theta @ taken,
        covariance=first.covariance(np.column_stack([root, uncertainty])),
        sigma2=first.variance,
        residuals=first.residuals - first.change_in_mean(taken)[0],
    )


def minimum_estimate(first: OlsFit, shape: ResidualShape) -> SlsEstimate:
    """The minimum over theta and sigma^2 of the sum of r'V^-1 r, with V from the OLS fit.

    Subtracting 2 m_OLS r_1 from r_2 leaves r'V^-1 r as it is, but makes V constant and removes the
    large y^2. What is left depends on the residuals and the step from OLS alone.
    """
    sigma, skewness, kurtosis = shape
    runs = len(first.residuals)
    spread = np.sqrt((kurtosis - 1) * (1 - shape.t))
    scores = first.residuals / sigma

    def terms(unknowns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        moved, slopes = first.change_in_mean(sigma * unknowns[:-1])
        moved = moved / sigma
        linear = scores - moved
        quadratic = (scores**2 - moved**2 - unknowns[-1] - skewness * linear) / spread
        upper = np.column_stack([-slopes, np.zeros(runs)])
        lower = np.column_stack([(skewness - 2 * moved)[:, None] * slopes, -np.ones(runs)]) / spread
        return np.append(linear, quadratic), np.vstack([upper, lower])

    unknowns, _, settled = local_minimum(terms, np.append(np.zeros(len(first.theta)), 1))
    step = sigma * unknowns[:-1]
    moved, slopes = first.change_in_mean(step)
    return SlsEstimate(
        theta=first.theta + first.step_to_theta @ step,
        covariance=_asymptotic_covariance(first, slopes, shape.t),
        # The minimiser of sigma^2 can fall below zero in a very small sample.
        sigma2=float(unknowns[-1] * sigma**2) if unknowns[-1] > 0 else first.variance,
        residuals=first.residuals - moved,
        warning=None if settled else "the SLS stage did not settle: use the OLS estimates.",
    )


ESTIMATORS: dict[str, Callable[[OlsFit, ResidualShape], SlsEstimate]] = {
    "one-step": one_step_estimate,
    "minimum": minimum_estimate,
}


def _as_ols(first: OlsFit) -> SlsEstimate:
    covariance = ols_covariance(first)
    return SlsEstimate(first.theta.copy(), covariance, first.variance, first.residuals.copy())


def _along_the_curve(first: OlsFit, step: np.ndarray) -> np.ndarray | None:
    """The step that changes a nonlinear mean as this one changes its tangent, or None.

    It does not depend on how the parameters are written, and it stays in a curved valley.
    """
    wanted = first.coordinates.all_rows @ step
    sigma = np.sqrt(first.variance)

    def shortfall(scaled_step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        moved, slopes = first.change_in_mean(sigma * scaled_step)
        return (moved - wanted) / sigma, slopes

    found = local_minimum(shortfall, np.zeros(len(step)), max_evaluations=100)
    is_reached = found.sum_of_squares <= wanted @ wanted / first.variance / 4
    return sigma * found.x if is_reached else None


def _asymptotic_covariance(first: OlsFit, rows: np.ndarray, t: float) -> Float[np.ndarray, "q q"]:
    """(1 - t) sigma^2 H^-1 / N for these gradients. A singular H is refused."""
    evenly = np.full(len(rows), 1 / len(rows))
    inverse_factor, pivots = whiten(information(Moments.of(rows, evenly), t))
    root = np.asarray(inverse_factor).T
    return first.covariance(root if (pivots > 0).all() else np.full_like(root, np.nan), 1 - t)


def _reduced_root(rows: np.ndarray, leverages: np.ndarray, t: float) -> Float[np.ndarray, "q q"]:
    """A root of (1 - t) H^-1, with less gain from runs of high leverage. G must be the identity.

    The residual of such a run shows little of its error, so the step can do little to correct it.
    With equal leverages, what is subtracted from the identity is exactly I - (1 - t) H^-1.
    """
    runs, q = rows.shape
    shares = np.minimum(1, (1 - leverages) / (1 - q / runs)) ** 2
    centred = rows - shares @ rows / shares.sum()
    mean_row = rows.mean(axis=0)
    # This factor makes I + factor * g g' the symmetric root of H^-1.
    length = np.sqrt(1 - t * mean_row @ mean_row)
    factor = t / (length * (1 + length))
    centred = centred + factor * np.outer(centred @ mean_row, mean_row)
    gain = t * (centred.T * shares) @ centred / runs
    return np.linalg.cholesky(np.eye(q) - gain)
