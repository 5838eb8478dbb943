"""What `fit` returns."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from ..base.extras import DataFrame, data_frame_of
from .data import FitData


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """SLS estimates beside those of ordinary least squares (OLS).

    `t` comes from the moments of the OLS residuals. For the one-step estimator, `sigma2` is the
    square of `residual_sd`. For the minimum it is the minimiser, which is low in a small sample.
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
        """The standard deviation of the errors, from the OLS residuals and their freedom."""
        return float(np.sqrt(self.ols_residuals @ self.ols_residuals / self.degrees_of_freedom))

    @property
    def standard_errors(self) -> np.ndarray:
        return np.sqrt(np.diag(self.covariance))

    @property
    def ols_standard_errors(self) -> np.ndarray:
        return np.sqrt(np.diag(self.ols_covariance))

    @property
    def intervals(self) -> Float[np.ndarray, "q 2"]:
        """The 95% confidence interval of each SLS estimate, by Student's t."""
        from scipy.special import stdtrit

        reach = stdtrit(self.degrees_of_freedom, 0.975) * self.standard_errors
        return np.column_stack([self.theta - reach, self.theta + reach])

    def to_frame(self) -> DataFrame:
        """A pandas frame with a row for each parameter."""
        low, high = self.intervals.T
        own = {"estimate": self.theta, "standard_error": self.standard_errors}
        ols = {"ols_estimate": self.ols_theta, "ols_standard_error": self.ols_standard_errors}
        frame = data_frame_of(own | {"low": low, "high": high} | ols, list(self.names))
        return frame.rename_axis("parameter")

    def table(self) -> list[tuple[str, ...]]:
        """The headings, and a row of printed figures for each parameter."""
        columns = (self.theta, self.standard_errors, self.ols_theta, self.ols_standard_errors)
        rows: list[tuple[str, ...]] = [
            ("parameter", "SLS", "std. error", "OLS", "std. error", "SLS 95% interval")
        ]
        for name, ends, *figures in zip(self.names, self.intervals, *columns, strict=True):
            # Three digits of the smaller error, and the estimates to the same place.
            decimals = 2 - int(np.floor(np.log10(min(figures[1::2]))))
            style = f".{max(decimals, 0)}f" if abs(decimals) < 12 else ".6e"
            span = " to ".join(format(end, style) for end in ends)
            rows.append((name, *(format(figure, style) for figure in figures), span))
        return rows

    def __repr__(self) -> str:
        rows = self.table()
        first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        lines = ["  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in rows]
        summary = f"{len(self.residuals)} runs, t = {self.t:.3f}, sigma^2 = {self.sigma2:.4g}"
        model = self.observed.description if self.observed else ()
        return "\n".join([*model, *lines, summary, residual_sd_line(self)])


def residual_sd_line(result: Fit) -> str:
    """The line that gives the residual standard deviation with its degrees of freedom."""
    return (
        f"Residual standard deviation {result.residual_sd:.4g} on "
        f"{result.degrees_of_freedom} degrees of freedom"
    )
