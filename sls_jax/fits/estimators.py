"""Two estimators for second-order least squares (SLS; Wang and Leblanc, 2008).

Both start from the ordinary least squares (OLS) fit. In large samples both have the covariance
(1 - t) sigma^2 H^-1 / N for N runs, where t is the asymmetry of the errors and H = G - t g g'.
Here g is the mean of the runs' gradients x in the parameters, and G is the mean of x x'.

`minimum_estimate` minimises the SLS objective, which is noisier than OLS in a small sample with
little skew. `one_step_estimate` is not, since it uses only as much of the skewness as the sample
shows. Both work with a *step* from the OLS estimate, in the coordinates of `OlsFit`, where G = I.
The *gain* of SLS is the amount by which its covariance is below that of OLS.

docs/fits.md has the formulas. `scripts/bench small-samples` measures the constants' effect.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..base.algebra import whiten
from ..criteria.moments import Moments, information
from .asymmetry import standardise_residuals
from .least_squares import local_minimum
from .ols import OlsFit

# With fewer runs and symmetric errors, a step can raise the mean squared error by over 5%.
_MIN_RUNS_FOR_STEP = 12
# The next three are divided by the degrees of freedom, and so fade in a large sample.
# The squared skewness that is put down to chance: about its median for normal errors.
_CHANCE_SQUARED_SKEWNESS = 2.7
# Added to the kurtosis, which a small sample understates.
_KURTOSIS_ALLOWANCE = 10.0
# Taken from t in the covariance: the part of the gain that the standard errors do not claim.
_UNCLAIMED_GAIN = 2.0
# The skewness is taken to have this many fewer degrees of freedom than the fit. Otherwise, small
# groups with short-tailed errors have a mean squared error over 5% above that of OLS.
_SKEWNESS_DEGREES_LOST = 4
# Residuals are smaller than errors, so the step grows by N / (N - q), up to this limit.
_MAX_STEP_CORRECTION = 4 / 3


class ResidualShape(NamedTuple):
    """The standard deviation, skewness and kurtosis of the OLS residuals, about their mean."""

    sigma: float
    skewness: float
    kurtosis: float

    @classmethod
    def of(cls, residuals: np.ndarray, y: np.ndarray) -> "ResidualShape":
        """Measure the shape of residuals. The responses y show how much of them is rounding."""
        standardised = standardise_residuals(residuals, np.abs(y).max())
        return cls(
            sigma=float(residuals.std()),
            skewness=float(np.mean(standardised**3)),
            kurtosis=float(np.mean(standardised**4)),
        )

    @property
    def t(self) -> float:
        """The asymmetry of the residuals, skewness^2 / (kurtosis - 1)."""
        return self.skewness**2 / (self.kurtosis - 1)


class SlsEstimate(NamedTuple):
    """The result of an SLS estimator.

    Attributes:
        theta: The estimates of the parameters.
        covariance: Their estimated covariance.
        sigma2: The estimated variance of the errors.
        residuals: The responses less their means at `theta`.
        warning: Why the estimate should not be used, or None.
    """

    theta: Float[np.ndarray, "q"]
    covariance: Float[np.ndarray, "q q"]
    sigma2: float
    residuals: Float[np.ndarray, "n"]
    warning: str | None = None


def one_step_estimate(ols: OlsFit, shape: ResidualShape) -> SlsEstimate:
    """Take one scoring step from OLS towards the SLS minimum, with a shrunken skewness.

    The result is the OLS estimate if the runs are too few, if chance explains the skewness, or if
    a nonlinear mean cannot follow the step. In the formulas of docs/fits.md, `shrinkage` is w,
    `slope` is b, and `t` is u.
    """
    run_count = len(ols.residuals)
    degrees_of_freedom = ols.degrees_of_freedom
    skewness_statistic = (degrees_of_freedom - _SKEWNESS_DEGREES_LOST) * shape.skewness**2
    if run_count < _MIN_RUNS_FOR_STEP or skewness_statistic <= _CHANCE_SQUARED_SKEWNESS:
        return _ols_estimate(ols)
    shrinkage = 1 - _CHANCE_SQUARED_SKEWNESS / skewness_statistic
    skewness = shrinkage * shape.skewness
    # The slope in the regression of a standardised error on its square.
    slope = skewness / (shape.kurtosis - 1 + _KURTOSIS_ALLOWANCE / degrees_of_freedom)
    t = slope * skewness

    gradients = ols.coordinates.all_rows
    g = gradients.mean(axis=0)
    leverages = (gradients**2).sum(axis=1) / run_count
    # Each squared residual, less its expectation.
    excess_squares = ols.residuals**2 - (1 - leverages) * ols.variance
    correction = min(run_count / degrees_of_freedom, _MAX_STEP_CORRECTION)
    score = -correction * slope / shape.sigma * (excess_squares @ gradients) / run_count
    score -= t * ols.residuals.mean() * g
    # This is H^-1 score by the Sherman-Morrison formula, since H = I - t g g' in these coordinates.
    tangent_step = score + t * (g @ score) / (1 - t * g @ g) * g

    step = tangent_step if ols.is_linear else _step_along_curve(ols, tangent_step)
    if step is None:
        return _ols_estimate(ols)
    claimed_t = max(0.0, t - _UNCLAIMED_GAIN / degrees_of_freedom)
    root = _leverage_adjusted_root(gradients, leverages, claimed_t)
    # The skewness is uncertain, and so is the length of the step: that adds to the variance.
    step_uncertainty = np.sqrt(2 * (1 - shrinkage) * run_count / ols.variance) * tangent_step
    return SlsEstimate(
        theta=ols.theta + ols.step_to_theta @ step,
        covariance=ols.covariance(np.column_stack([root, step_uncertainty])),
        sigma2=ols.variance,
        residuals=ols.residuals - ols.change_in_mean(step)[0],
    )


def minimum_estimate(ols: OlsFit, shape: ResidualShape) -> SlsEstimate:
    """Minimise the SLS objective, the sum of r'V^-1 r, over theta and sigma^2.

    For a run with the mean m, r = (y - m, y^2 - m^2 - sigma^2), and V is the covariance of r as
    the OLS fit estimates it. Subtracting 2 m_OLS r_1 from r_2 leaves r'V^-1 r as it is, but makes
    V constant and removes the large y^2. What is left depends on the residuals and the step from
    OLS alone. With r_2 then made uncorrelated with r_1, and both scaled to variance 1, the
    objective is a plain sum of 2 N squares.
    """
    sigma, skewness, kurtosis = shape
    run_count = len(ols.residuals)
    # The standard deviation of a squared standardised error, about its regression on the error.
    quadratic_sd = np.sqrt((kurtosis - 1) * (1 - shape.t))
    standardised = ols.residuals / sigma

    def whitened_residuals(unknowns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The 2 N terms and their Jacobian, at a step and a variance in the units of `sigma`."""
        variance = unknowns[-1]
        change, gradients = ols.change_in_mean(sigma * unknowns[:-1])
        change = change / sigma
        # These are r_1, and r_2 less its regression on r_1, each with variance 1.
        linear = standardised - change
        quadratic = (standardised**2 - change**2 - variance - skewness * linear) / quadratic_sd
        linear_jacobian = np.column_stack([-gradients, np.zeros(run_count)])
        step_derivatives = (skewness - 2 * change)[:, None] * gradients
        quadratic_jacobian = np.column_stack([step_derivatives, -np.ones(run_count)]) / quadratic_sd
        return np.append(linear, quadratic), np.vstack([linear_jacobian, quadratic_jacobian])

    start = np.append(np.zeros(len(ols.theta)), 1)
    minimum = local_minimum(whitened_residuals, start)
    step = sigma * minimum.point[:-1]
    relative_variance = minimum.point[-1]
    change, gradients = ols.change_in_mean(step)
    warning = None
    if not minimum.converged:
        warning = "the SLS stage did not settle: use the OLS estimates."
    return SlsEstimate(
        theta=ols.theta + ols.step_to_theta @ step,
        covariance=_asymptotic_covariance(ols, gradients, shape.t),
        # The minimiser of sigma^2 can fall below zero in a very small sample.
        sigma2=float(relative_variance * sigma**2) if relative_variance > 0 else ols.variance,
        residuals=ols.residuals - change,
        warning=warning,
    )


# The estimators, under the names that the argument `estimator` of `fit` takes.
ESTIMATORS: dict[str, Callable[[OlsFit, ResidualShape], SlsEstimate]] = {
    "one-step": one_step_estimate,
    "minimum": minimum_estimate,
}


def ols_covariance(ols: OlsFit) -> Float[np.ndarray, "q q"]:
    """The covariance sigma^2 G^-1 / N of the OLS estimate."""
    return _asymptotic_covariance(ols, ols.coordinates.all_rows, 0.0)


def _ols_estimate(ols: OlsFit) -> SlsEstimate:
    """The SLS estimate that takes no step, and so is a copy of the OLS estimate."""
    return SlsEstimate(
        theta=ols.theta.copy(),
        covariance=ols_covariance(ols),
        sigma2=ols.variance,
        residuals=ols.residuals.copy(),
    )


def _step_along_curve(ols: OlsFit, tangent_step: np.ndarray) -> np.ndarray | None:
    """The step that changes a nonlinear mean most nearly as `tangent_step` changes its tangent.

    The tangent is the linear approximation of the mean at the OLS estimate. The mean that results
    does not depend on how the parameters are written. A straight step could also raise the sum of
    squares sharply where its contours are curved.

    Returns:
        The step, or None if the mean misses the wanted change by over half of that change's length.
    """
    wanted_change = ols.coordinates.all_rows @ tangent_step
    sigma = np.sqrt(ols.variance)

    def shortfall(scaled_step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The change in the mean less the wanted one, and its Jacobian, in units of sigma."""
        change, gradients = ols.change_in_mean(sigma * scaled_step)
        return (change - wanted_change) / sigma, gradients

    nearest = local_minimum(shortfall, np.zeros(len(tangent_step)), max_evaluations=100)
    is_reached = nearest.sum_of_squares <= wanted_change @ wanted_change / ols.variance / 4
    return sigma * nearest.point if is_reached else None


def _asymptotic_covariance(
    ols: OlsFit, gradients: np.ndarray, t: float
) -> Float[np.ndarray, "q q"]:
    """The covariance (1 - t) sigma^2 H^-1 / N of theta, from gradients in the step's coordinates.

    Raises:
        ValueError: If H is singular.
    """
    equal_masses = np.full(len(gradients), 1 / len(gradients))
    inverse_factor, pivots = whiten(information(Moments.of(gradients, equal_masses), t))
    root = np.asarray(inverse_factor).T
    if not (pivots > 0).all():
        root = np.full_like(root, np.nan)  # `OlsFit.covariance` refuses this.
    return ols.covariance(root, 1 - t)


def _leverage_adjusted_root(
    gradients: np.ndarray, leverages: np.ndarray, t: float
) -> Float[np.ndarray, "q q"]:
    """A Cholesky factor of (1 - t) H^-1, adjusted to claim less gain from runs of high leverage.

    The residual of such a run shows little of its error, so the step can do little to correct it.
    The gradients must have G = I. With equal leverages, the gain that is subtracted from the
    identity is exactly I - (1 - t) H^-1.
    """
    run_count, q = gradients.shape
    # A run has the weight 1 up to the mean leverage q / N, and less above it.
    weights = np.minimum(1, (1 - leverages) / (1 - q / run_count)) ** 2
    centred = gradients - weights @ gradients / weights.sum()
    g = gradients.mean(axis=0)
    # This factor makes I + factor * g g' the symmetric root of H^-1.
    root_eigenvalue = np.sqrt(1 - t * g @ g)
    factor = t / (root_eigenvalue * (1 + root_eigenvalue))
    whitened = centred + factor * np.outer(centred @ g, g)
    gain = t * (whitened.T * weights) @ whitened / run_count
    return np.linalg.cholesky(np.eye(q) - gain)
