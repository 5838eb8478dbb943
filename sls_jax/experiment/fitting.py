"""The second-order least squares estimator of Wang and Leblanc (2008)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Float

from ..base import checks
from ..base.algebra import EPSILON, one_blas_thread
from ..criteria import Moments, information
from ..spaces.conditioning import condition
from ..spaces.regression import (
    Linearised,
    MeanFunction,
    checked_settings,
    linearise,
    require_finite,
)
from .asymmetry import standardised

# A function of the unknowns that gives the terms of a sum of squares, and their Jacobian.
Terms: TypeAlias = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

# With fewer spare runs the residuals cannot show a variance, a skewness and a kurtosis.
_SPARE_RUNS = 3
# From the simulation in docs/benchmarks.md.
TRUSTED_RUNS_PER_PARAMETER = 10


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """SLS estimates beside those of ordinary least squares."""

    names: tuple[str, ...]
    theta: Float[np.ndarray, "q"]
    covariance: Float[np.ndarray, "q q"]
    ols_theta: Float[np.ndarray, "q"]
    ols_covariance: Float[np.ndarray, "q q"]
    sigma2: float
    t: float
    residuals: Float[np.ndarray, "n"]

    @property
    def standard_errors(self) -> np.ndarray:
        return np.sqrt(np.diag(self.covariance))

    @property
    def ols_standard_errors(self) -> np.ndarray:
        return np.sqrt(np.diag(self.ols_covariance))

    def _rows(self) -> list[tuple[str, ...]]:
        columns = (self.theta, self.standard_errors, self.ols_theta, self.ols_standard_errors)
        rows: list[tuple[str, ...]] = [("parameter", "SLS", "std. error", "OLS", "std. error")]
        for name, *figures in zip(self.names, *columns, strict=True):
            # Three digits of the smaller error, and the estimates to the same place.
            decimals = 2 - int(np.floor(np.log10(min(figures[1::2]))))
            style = f".{max(decimals, 0)}f" if abs(decimals) < 12 else ".6e"
            rows.append((name, *(format(figure, style) for figure in figures)))
        return rows

    def __repr__(self) -> str:
        width = max(len(cell) for row in self._rows() for cell in row) + 2
        lines = [
            row[0].ljust(width) + "".join(x.rjust(width) for x in row[1:]) for row in self._rows()
        ]
        summary = f"{len(self.residuals)} runs, t = {self.t:.3f}, sigma^2 = {self.sigma2:.4g}"
        return "\n".join([*lines, summary])


def fit(
    X: Any,
    y: Any,
    *,
    mean: MeanFunction | None = None,
    theta: Any = None,
    names: Sequence[str] | None = None,
) -> Fit:
    """Minimise the sum of r'V^-1 r over theta and sigma^2, with r = (y - m, y^2 - m^2 - sigma^2).

    The mean m is X @ theta. For a nonlinear one, give `mean(x, theta)`, a first guess `theta`, and
    the settings x as X. V comes from a first fit by ordinary least squares.

    >>> random = np.random.default_rng(0)
    >>> X = random.integers(0, 2, (400, 2))
    >>> fit(X, X @ [3.0, 5.0] + random.exponential(size=400) - 1).theta.round().tolist()
    [3.0, 5.0]
    """
    response = checks.finite_array(y, "y", ndim=1)
    if (mean is None) != (theta is None):
        raise ValueError("a nonlinear fit needs both mean and a first guess of theta.")
    settings = checks.finite_array(X, "X", ndim=2) if mean is None else checked_settings(X, "X")
    if len(settings) != len(response):
        raise ValueError(f"X has {len(settings)} rows and y has {len(response)}: they must match.")
    guess = np.zeros(settings.shape[-1]) if theta is None else np.atleast_1d(theta)
    guess = checks.finite_array(guess, "theta", ndim=1)
    labels = checks.column_names(names, len(guess), "x" if mean is None else "theta")
    if len(response) < len(guess) + _SPARE_RUNS:
        raise ValueError(
            f"{len(response)} runs are too few: {len(guess)} parameters and the shape of the "
            f"errors need at least {len(guess) + _SPARE_RUNS}, and many more to be reliable."
        )
    if not (magnitude := np.abs(response).max()) < 1e150 or 0 < magnitude < 1e-130:
        raise ValueError("the variance of y lies beyond the range of float64: change its units.")
    with one_blas_thread():
        if mean is None:
            return _fit(*_linear_start(settings, response, labels), response, labels)
        model = linearise(mean, settings)
        require_finite(*model(guess), settings)
        return _fit(*_nonlinear_start(model, guess, response), response, labels)


def _linear_start(
    X: np.ndarray, y: np.ndarray, names: Sequence[str]
) -> tuple[np.ndarray, np.ndarray, Linearised]:
    """The OLS estimate, its residuals, and how the mean changes with a step away from it."""
    rows, mixing, scales = condition(X, names, "runs")
    theta = np.zeros(len(names))
    for _ in range(2):  # The second pass recovers the digits that a large y costs the first.
        theta += np.linalg.solve(mixing, np.linalg.lstsq(rows, y - X @ theta)[0]) / scales
    return theta, y - X @ theta, lambda step: (X @ step, X)


def _nonlinear_start(
    model: Linearised, guess: np.ndarray, y: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Linearised]:
    def misfit(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, gradients = model(theta)
        return values - y, gradients

    theta = _least_squares(misfit, guess)
    fitted = model(theta)[0]

    def change(step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, gradients = model(theta + step)
        return values - fitted, gradients

    return theta, y - fitted, change


def _fit(
    ols: np.ndarray,
    residuals: np.ndarray,
    change: Linearised,
    y: np.ndarray,
    names: tuple[str, ...],
) -> Fit:
    """Subtracting 2 m_OLS r_1 from r_2 leaves r'V^-1 r as it is, but makes V constant and removes
    the large y^2. What is left depends on the residuals and the step from OLS alone."""
    runs, q = len(y), len(ols)
    shape = standardised(residuals, np.abs(y).max())
    sigma, skewness, kurtosis = residuals.std(), np.mean(shape**3), np.mean(shape**4)
    t = float(skewness**2 / (kurtosis - 1))
    spread = np.sqrt((kurtosis - 1) * (1 - t))
    _, mixing, scales = condition(change(0 * ols)[1], names, "runs")
    to_step = sigma * np.linalg.inv(mixing) / scales[:, None]

    def terms(unknowns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        moved, gradients = change(to_step @ unknowns[:-1])
        moved, slopes, old = moved / sigma, gradients @ to_step / sigma, residuals / sigma
        first = old - moved
        second = (old**2 - moved**2 - unknowns[-1] - skewness * first) / spread
        upper = np.column_stack([-slopes, np.zeros(runs)])
        lower = np.column_stack([(skewness - 2 * moved)[:, None] * slopes, -np.ones(runs)]) / spread
        return np.append(first, second), np.vstack([upper, lower])

    unknowns = _least_squares(terms, np.append(np.zeros(q), 1))
    step = to_step @ unknowns[:-1]
    moved, gradients = change(step)
    scale = residuals @ residuals / (runs - q) / runs

    def inverse(gradients: np.ndarray, t: float) -> np.ndarray:
        moments = Moments.of(gradients @ to_step / sigma, np.full(runs, 1 / runs))
        return np.asarray(to_step @ np.linalg.solve(information(moments, t), to_step.T) / sigma**2)

    # The minimiser of sigma^2 can fall below zero in a very small sample.
    variance = unknowns[-1] * sigma**2 if unknowns[-1] > 0 else scale * runs
    return Fit(
        names=names,
        theta=ols + step,
        covariance=(1 - t) * scale * inverse(gradients, t),
        ols_theta=ols,
        ols_covariance=scale * inverse(change(0 * ols)[1], 0.0),
        sigma2=float(variance),
        t=t,
        residuals=residuals - moved,
    )


def _least_squares(terms: Terms, start: np.ndarray) -> np.ndarray:
    from scipy.optimize import least_squares, minimize

    def cost(x: np.ndarray) -> tuple[float, np.ndarray]:
        values, jacobian = terms(x)
        return values @ values / 2, values @ jacobian

    with np.errstate(all="ignore"):  # A trial step may leave the model's domain; it is retried.
        found = least_squares(
            lambda x: terms(x)[0],
            start,
            lambda x: terms(x)[1],
            x_scale="jac",
            ftol=4 * EPSILON,
            xtol=4 * EPSILON,
            gtol=None,
            max_nfev=1000,
        )
        if not found.success:  # Gauss-Newton crawls where a small sample bends the terms sharply.
            found = minimize(cost, found.x, jac=True, method="BFGS")
    if not found.success or not np.isfinite(found.x).all():
        raise ValueError("the fit did not converge: give a better guess of theta, or more runs.")
    return np.asarray(found.x)
