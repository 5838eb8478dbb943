"""Ordinary least squares (OLS) for a linear or a nonlinear mean: the first stage of every fit.

`LinearLeastSquares` and `NonlinearLeastSquares` hold the runs and their mean, and have the same
methods. `solve` gives the `OlsFit` from which the second-order estimators start. The other methods
serve the diagnostics: they refit without some runs, and test whether the mean fits.

A nonlinear fit minimises its sum of squares by `least_squares.multistart_minimum`, which tries
further starts if the minimum nearest to the user's guess is suspect.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from ..spaces.conditioning import ConditionedBasis
from ..spaces.regression import MeanFunction
from . import goodness_of_fit
from .least_squares import ResidualFunction, local_minimum, minimum_below, multistart_minimum

# For each run, whether a fit uses it.
RunMask: TypeAlias = Bool[np.ndarray, "n"]

# A fit that leaves this fraction of the variation in y unexplained may be only a local minimum.
_SUSPECT_UNEXPLAINED_FRACTION = 0.3
# Twice the logarithm of the likelihood ratio by which another minimum must be better.
_MIN_DEVIANCE_DROP = 14.0


class OlsFit(NamedTuple):
    """The OLS estimate, with coordinates in which its gradients are orthogonal.

    A *step* is a change of theta from the estimate, written in those coordinates.

    Attributes:
        theta: The estimate.
        residuals: The responses less their means at `theta`.
        change_in_mean: Takes a step, and gives the change in the mean of each run, with the
            gradients after the step.
        coordinates: The change of coordinates. Its `all_rows` are the runs' gradients x with
            respect to a step, for which the mean of x x' is the identity.
        is_linear: Whether the mean is linear in theta.
    """

    theta: Float[np.ndarray, "q"]
    residuals: Float[np.ndarray, "n"]
    change_in_mean: ResidualFunction
    coordinates: ConditionedBasis
    is_linear: bool

    @property
    def step_to_theta(self) -> Float[np.ndarray, "q q"]:
        """The matrix that turns a step into a change of theta."""
        return _step_to_theta(self.coordinates)

    @property
    def degrees_of_freedom(self) -> int:
        """The number of runs, less the number of parameters."""
        return len(self.residuals) - len(self.theta)

    @property
    def variance(self) -> float:
        """The residual mean square, which estimates the variance sigma^2 of the errors."""
        return float(self.residuals @ self.residuals / self.degrees_of_freedom)

    def covariance(
        self, root: Float[np.ndarray, "q k"], factor: float = 1.0
    ) -> Float[np.ndarray, "q q"]:
        """The covariance of theta, if that of a step is factor * sigma^2 / N * root @ root.T.

        N is the number of runs.

        Raises:
            ValueError: If `root` is not finite, or a variance would overflow or underflow.
        """
        variance_of_mean = self.variance / len(self.residuals)
        theta_root = np.sqrt(factor * variance_of_mean) * self.step_to_theta @ root
        row_magnitudes = np.abs(theta_root).max(axis=1)
        if not 1e-150 < row_magnitudes.min() <= row_magnitudes.max() < 1e150:
            raise ValueError(
                "the standard errors lie beyond the range of float64, or the data do not "
                "determine every parameter: change the units, or simplify the model."
            )
        return np.asarray(theta_root @ theta_root.T)


def _step_to_theta(coordinates: ConditionedBasis) -> Float[np.ndarray, "q q"]:
    """The matrix that turns a step in these coordinates into a change of theta."""
    return np.asarray(coordinates.change / coordinates.scales[:, None])


class LinearisedFit(NamedTuple):
    """A value of theta, with the residuals and the gradients of the mean there.

    Attributes:
        theta: The parameters.
        residuals: The response less the mean for every run, even one that the fit left out.
        gradients: A row for every run. The diagnostics use only the span of the columns, so these
            may be in any coordinates.
    """

    theta: Float[np.ndarray, "q"]
    residuals: Float[np.ndarray, "n"]
    gradients: Float[np.ndarray, "n q"]


class NoEstimateError(ValueError):
    """The error raised if the data give no OLS estimate.

    Attributes:
        last_fit: The fit at which the search for an estimate ended.
    """

    def __init__(self, message: str, last_fit: LinearisedFit) -> None:
        super().__init__(message)
        self.last_fit = last_fit


class LinearLeastSquares:
    """The OLS problem for runs whose mean is X @ theta.

    Attributes:
        settings: The model matrix X, whose rows serve as the settings of the runs.
        y: The responses.
        is_linear: True.
    """

    is_linear = True

    def __init__(self, X: np.ndarray, y: np.ndarray, names: Sequence[str]) -> None:
        self.settings = X
        self.y = y
        self._coordinates = ConditionedBasis(X, names, "runs")

    def solve(self) -> OlsFit:
        """The OLS fit to all the runs."""
        fit = self._fit_runs(slice(None))
        gradients = fit.gradients
        return OlsFit(
            theta=fit.theta,
            residuals=fit.residuals,
            change_in_mean=lambda step: (gradients @ step, gradients),
            coordinates=self._coordinates,
            is_linear=True,
        )

    def refit(self, kept: RunMask, start: np.ndarray) -> LinearisedFit:
        """The OLS fit to the kept runs alone. A linear fit has no use for `start`."""
        return self._fit_runs(kept)

    def means(self, theta: np.ndarray) -> Float[np.ndarray, "n"]:
        """The mean of each run at theta."""
        return np.asarray(self.settings @ theta)

    def poor_fit_note(self, fit: LinearisedFit, kept: RunMask) -> str | None:
        """A warning if the model is wrong for the kept runs, or else None."""
        residuals = fit.residuals[kept]
        note = goodness_of_fit.worse_than_constant_note(self.y[kept], residuals)
        if note is None:
            note = goodness_of_fit.lack_of_fit_note(self.settings[kept], residuals, len(fit.theta))
        if note is None:
            return None
        # The mean of x x' over these rows x is the identity. So their mean has length 1 exactly
        # when a combination of the columns is constant.
        has_constant = np.sum(self._coordinates.all_rows.mean(axis=0) ** 2) > 1 - 1e-4
        advice = "it may lack a term." if has_constant else "it has no intercept, and may need one."
        return note.replace(goodness_of_fit.POOR_FIT_ADVICE, f"Check the model: {advice}")

    def lower_minimum_note(self, fit: LinearisedFit) -> str | None:
        """No warning of a lower minimum, since a linear mean has only one."""
        return None

    def _fit_runs(self, kept: RunMask | slice) -> LinearisedFit:
        """The OLS fit to the selected runs, with one pass of iterative refinement."""
        coordinates = self._coordinates
        theta = np.zeros(self.settings.shape[1])
        residuals = self.y
        for _ in range(2):  # The second pass recovers the digits that a large y costs the first.
            step = np.linalg.lstsq(coordinates.all_rows[kept], residuals[kept])[0]
            theta += coordinates.change @ step / coordinates.scales
            residuals = residuals - coordinates.all_rows @ step
        return LinearisedFit(theta, residuals, coordinates.all_rows)


class NonlinearLeastSquares:
    """The OLS problem for runs whose mean is mean(x, theta), with a first guess of theta.

    Attributes:
        settings: The setting x of each run.
        y: The responses.
        is_linear: False.
    """

    is_linear = False

    def __init__(
        self,
        mean: MeanFunction,
        settings: np.ndarray,
        guess: np.ndarray,
        y: np.ndarray,
        names: Sequence[str],
    ) -> None:
        from ..spaces.gradients.mean_function import DifferentiableMean

        self.settings = settings
        self.y = y
        self._names = names
        self._mean = DifferentiableMean(mean)
        self._guess = self._mean.usable_start(settings, guess)

    def solve(self) -> OlsFit:
        """The OLS fit to all the runs, from the guess or from other starts around it.

        Raises:
            NoEstimateError: If the search does not converge, or the gradients at its end do not
                determine every parameter.
            ValueError: If the mean overflows at every start.
        """
        every_run = np.ones(len(self.y), bool)

        def fits_poorly(theta: np.ndarray) -> bool:
            """Whether the mean at theta fails a test of goodness of fit."""
            return self.poor_fit_note(self._linearise(theta), every_run) is not None

        minimum = multistart_minimum(self._misfit, self._guess, is_suspect=fits_poorly)
        if minimum.sum_of_squares == np.inf:
            raise ValueError("the mean overflows at this guess of theta: give a nearer one.")
        fit = self._linearise(minimum.point)
        coordinates = self._orthogonal_coordinates(fit)
        if not minimum.converged:
            raise NoEstimateError(
                "the fit did not converge: it was still drifting at "
                f"{self._format_theta(fit.theta)}. The data may not determine every parameter: "
                "add settings, simplify the mean, or give a nearer guess.",
                fit,
            )
        step_to_theta = _step_to_theta(coordinates)

        def change_in_mean(step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """The change in each run's mean after a step, and the gradients there."""
            misfit, gradients = self._misfit(fit.theta + step_to_theta @ step)
            return misfit + fit.residuals, gradients @ step_to_theta

        return OlsFit(fit.theta, fit.residuals, change_in_mean, coordinates, is_linear=False)

    def refit(self, kept: RunMask, start: np.ndarray) -> LinearisedFit:
        """The OLS fit to the kept runs alone, from `start`.

        If that search is in doubt, the first guess is tried too, and the lower minimum is taken.
        """

        def kept_misfit(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """The misfit and the gradients of the kept runs."""
            misfit, gradients = self._misfit(theta)
            return misfit[kept], gradients[kept]

        best = local_minimum(kept_misfit, start, max_evaluations=60)
        # If the runs left out made up most of the sum of squares, they may have pulled `start` so
        # far that it leads to the wrong local minimum.
        if not best.converged or best.sum_of_squares < np.sum(self._misfit(start)[0] ** 2) / 20:
            from_guess = local_minimum(kept_misfit, self._guess, max_evaluations=120)
            if from_guess.sum_of_squares < best.sum_of_squares:
                best = from_guess
        return self._linearise(best.point)

    def means(self, theta: np.ndarray) -> Float[np.ndarray, "n"]:
        """The mean of each run at theta."""
        return self._mean.evaluate_with_limits(self.settings, theta)[0]

    def poor_fit_note(self, fit: LinearisedFit, kept: RunMask) -> str | None:
        """A warning if the mean fits the kept runs poorly or has a pole among them, else None."""
        settings = self.settings[kept]
        y = self.y[kept]
        residuals = fit.residuals[kept]

        def mean_at(points: np.ndarray) -> np.ndarray:
            """The fitted mean at any settings."""
            return self._mean.evaluate(points, fit.theta)[0]

        return (
            goodness_of_fit.pole_note(mean_at, settings, y)
            or goodness_of_fit.worse_than_constant_note(y, residuals)
            or goodness_of_fit.lack_of_fit_note(settings, residuals, len(fit.theta))
            or goodness_of_fit.residual_pattern_note(settings, residuals)
        )

    def lower_minimum_note(self, fit: LinearisedFit) -> str | None:
        """A warning if the fit explains little, and another start finds a far lower minimum.

        That minimum is not taken. It may be an alias, such as a higher frequency that fits the same
        runs, or a narrow peak that fits a single run.
        """
        sum_of_squares = fit.residuals @ fit.residuals
        if sum_of_squares < _SUSPECT_UNEXPLAINED_FRACTION * len(self.y) * self.y.var():
            return None
        degrees_of_freedom = len(self.y) - len(fit.theta)
        threshold = sum_of_squares * min(0.8, np.exp(-_MIN_DEVIANCE_DROP / degrees_of_freedom))
        lower = minimum_below(self._misfit, self._guess, threshold)
        if lower is None:
            return None
        return (
            f"the fit is poor: its sum of squares is {sum_of_squares:.3g}, and another start finds "
            f"{lower.sum_of_squares:.3g} at {self._format_theta(lower.point)}. "
            "Try that as the guess of theta."
        )

    def _orthogonal_coordinates(self, fit: LinearisedFit) -> ConditionedBasis:
        """Coordinates in which the gradients of a fit are orthogonal.

        Raises:
            NoEstimateError: If the gradients are rank deficient.
        """
        try:
            return ConditionedBasis(fit.gradients, self._names, "runs")
        except ValueError as error:
            cause = str(error)
            magnitudes = np.abs(fit.gradients).max(axis=0)
            without_effect = np.flatnonzero(magnitudes == 0)
            if without_effect.size:
                cause = (
                    f'the mean does not change with "{self._names[without_effect[0]]}" in any run. '
                    "Give a nearer guess, in the units of the data."
                )
            raise NoEstimateError(
                "the data do not determine the parameters. "
                f"At the best fit found ({self._format_theta(fit.theta)}), {cause}",
                fit,
            ) from None

    def _format_theta(self, theta: np.ndarray) -> str:
        """Text such as "top = 212.7, half = 0.06412"."""
        pairs = zip(self._names, theta, strict=True)
        return ", ".join(f"{name} = {value:.4g}" for name, value in pairs)

    def _linearise(self, theta: np.ndarray) -> LinearisedFit:
        """The residuals and the gradients of all the runs at theta."""
        misfit, gradients = self._misfit(theta)
        return LinearisedFit(theta, -misfit, gradients)

    def _misfit(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean less the response of each run, and its gradient: a `ResidualFunction`."""
        means, gradients = self._mean.evaluate_with_limits(self.settings, theta)
        return means - self.y, gradients


# The runs with their mean, linear or not.
LeastSquaresProblem: TypeAlias = LinearLeastSquares | NonlinearLeastSquares
