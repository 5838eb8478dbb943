"""The class `Fit`, which holds the estimates that `fit` returns, and prints them as a table."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from ..base.extras import DataFrame, data_frame_of
from .data import FitData


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The estimates of a mean's parameters by second-order (SLS) and ordinary (OLS) least squares.

    `fit` returns one. It prints as a table of both estimates with their standard errors. Below, q
    is the number of parameters, and n is the number of runs that have a response.

    Attributes:
        names: The names of the q parameters.
        theta: The SLS estimates, in the order of `names`.
        covariance: The estimated q by q covariance matrix of `theta`.
        ols_theta: The OLS estimates.
        ols_covariance: The estimated q by q covariance matrix of `ols_theta`.
        sigma2: The estimated variance of the errors. For the one-step estimator it is the square
            of `residual_sd`. For the minimum it is the minimiser, which is low in a small sample,
            or that same square if the minimiser is not positive.
        t: The estimated asymmetry of the errors, mu3^2 / (mu2 (mu4 - mu2^2)), from the central
            moments of the OLS residuals. It lies in [0, 1).
        residuals: The n responses less their means at `theta`, in the order of the rows of X.
        ols_residuals: The n responses less their means at `ols_theta`.
        observed: The runs and the model that were fitted, for printing and plotting, or None.
        estimator: The SLS estimator that gave `theta`: "one-step" or "minimum".
        standard_errors: The standard errors of `theta`.
        ols_standard_errors: The standard errors of `ols_theta`.
        intervals: The 95% confidence intervals of `theta`, as q rows of (low, high).
        residual_sd: The standard deviation of the errors, estimated from the OLS residuals.
        degrees_of_freedom: The residual degrees of freedom, n - q.

    Example:
        A straight line with exponential errors, whose true t is 0.5. SLS gains on the slope.

        >>> import numpy as np
        >>> import sls_jax as sls
        >>> dose = np.linspace(0, 10, 200)
        >>> errors = np.random.default_rng(0).exponential(size=200) - 1
        >>> X = np.column_stack([np.ones(200), dose])
        >>> result = sls.fit(X, 1 + 2 * dose + errors, names=["constant", "dose"])
        >>> result.theta.round(2).tolist()
        [1.01, 2.02]
        >>> result.degrees_of_freedom
        198
        >>> result
        Model: y = b1 * constant + b2 * dose, with constant as the intercept
        parameter     SLS  std. error     OLS  std. error  SLS 95% interval
        constant    1.010       0.119   1.123       0.146    0.776 to 1.244
        dose       2.0239      0.0187  2.0011      0.0252  1.9870 to 2.0607
        200 runs, t = 0.485, sigma^2 = 1.067
        Residual standard deviation 1.033 on 198 degrees of freedom
    """

    names: tuple[str, ...]
    theta: Float[np.ndarray, "q"]
    covariance: Float[np.ndarray, "q q"]
    ols_theta: Float[np.ndarray, "q"]
    ols_covariance: Float[np.ndarray, "q q"]
    sigma2: float
    t: float
    residuals: Float[np.ndarray, "n"]
    ols_residuals: Float[np.ndarray, "n"]
    observed: FitData | None = None
    estimator: str = "one-step"

    @property
    def degrees_of_freedom(self) -> int:
        """The number of runs, less the number of parameters."""
        return len(self.residuals) - len(self.theta)

    @property
    def residual_sd(self) -> float:
        """The standard deviation of the errors, sqrt(e'e / (n - q)) for the OLS residuals e."""
        return float(np.sqrt(self.ols_residuals @ self.ols_residuals / self.degrees_of_freedom))

    @property
    def standard_errors(self) -> np.ndarray:
        """The standard error of each SLS estimate."""
        return np.sqrt(np.diag(self.covariance))

    @property
    def ols_standard_errors(self) -> np.ndarray:
        """The standard error of each OLS estimate."""
        return np.sqrt(np.diag(self.ols_covariance))

    @property
    def intervals(self) -> Float[np.ndarray, "q 2"]:
        """The 95% confidence interval of each SLS estimate, by Student's t."""
        from scipy.special import stdtrit

        half_widths = stdtrit(self.degrees_of_freedom, 0.975) * self.standard_errors
        return np.column_stack([self.theta - half_widths, self.theta + half_widths])

    def to_frame(self) -> DataFrame:
        """The estimates as a pandas data frame.

        Returns:
            A frame with a row for each parameter, indexed by its name. The columns "estimate",
            "standard_error", "low" and "high" are those of SLS, with the ends of its 95% interval.
            Then come "ols_estimate" and "ols_standard_error".

        Raises:
            ValueError: If pandas is not installed.

        Example:
            >>> import numpy as np
            >>> import sls_jax as sls
            >>> X = np.ones((5, 1))
            >>> frame = sls.fit(X, [9.8, 10.1, 10.0, 10.4, 9.7], names=["weight"]).to_frame()
            >>> frame.loc["weight", ["estimate", "low", "high"]].round(2).tolist()
            [10.0, 9.66, 10.34]
        """
        low, high = self.intervals.T
        columns = {
            "estimate": self.theta,
            "standard_error": self.standard_errors,
            "low": low,
            "high": high,
            "ols_estimate": self.ols_theta,
            "ols_standard_error": self.ols_standard_errors,
        }
        return data_frame_of(columns, list(self.names)).rename_axis("parameter")

    def table(self) -> list[tuple[str, ...]]:
        """The cells of the printed table: a row of headings, and then a row for each parameter."""
        rows: list[tuple[str, ...]] = [
            ("parameter", "SLS", "std. error", "OLS", "std. error", "SLS 95% interval")
        ]
        for name, interval, estimate, error, ols_estimate, ols_error in zip(
            self.names,
            self.intervals,
            self.theta,
            self.standard_errors,
            self.ols_theta,
            self.ols_standard_errors,
            strict=True,
        ):
            # Three digits of the smaller error, and the estimates to the same decimal place.
            decimals = 2 - int(np.floor(np.log10(min(error, ols_error))))
            style = f".{max(decimals, 0)}f" if abs(decimals) < 12 else ".6e"
            cells = [format(number, style) for number in (estimate, error, ols_estimate, ols_error)]
            interval_cell = " to ".join(format(end, style) for end in interval)
            rows.append((name, *cells, interval_cell))
        return rows

    def __repr__(self) -> str:
        """The model, the table of estimates, and a summary of the errors."""
        rows = self.table()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = list(self.observed.description) if self.observed else []
        for name, *cells in rows:
            aligned_cells = map(str.rjust, cells, widths[1:])
            lines.append("  ".join([name.ljust(widths[0]), *aligned_cells]))
        lines.append(f"{len(self.residuals)} runs, t = {self.t:.3f}, sigma^2 = {self.sigma2:.4g}")
        lines.append(residual_sd_line(self))
        return "\n".join(lines)


def residual_sd_line(result: Fit) -> str:
    """The printed line that gives the residual standard deviation and its degrees of freedom."""
    return (
        f"Residual standard deviation {result.residual_sd:.4g} on "
        f"{result.degrees_of_freedom} degrees of freedom"
    )
