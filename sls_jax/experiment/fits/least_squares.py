"""The fit by ordinary least squares (OLS), from which both SLS estimators start."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from ...spaces.conditioning import Conditioned
from ...spaces.regression import MeanFunction
from . import doubts
from .minima import Terms, best_minimum, local_minimum, minimum_below

Kept: TypeAlias = Bool[np.ndarray, "n"]

# A fit that leaves this share of the variation in y may lie in the wrong valley.
_MUCH_LEFT = 0.3
# Twice the logarithm of the likelihood ratio by which another minimum must be better.
_CLEARLY_LOWER = 14.0


class FirstStage(NamedTuple):
    """The OLS estimate, with coordinates in which its gradients are orthogonal.

    `change` takes a step in those coordinates, and gives the change in the mean of each run, with
    the gradients after the step.
    """

    theta: Float[np.ndarray, "q"]
    residuals: Float[np.ndarray, "n"]
    change: Terms
    coordinates: Conditioned
    is_linear: bool

    @property
    def to_theta(self) -> Float[np.ndarray, "q q"]:
        """The matrix that turns a step into a change of theta."""
        return np.asarray(self.coordinates.change / self.coordinates.scales[:, None])

    @property
    def degrees_of_freedom(self) -> int:
        return len(self.residuals) - len(self.theta)

    @property
    def variance(self) -> float:
        """The unbiased estimate of sigma^2."""
        return float(self.residuals @ self.residuals / self.degrees_of_freedom)

    def covariance(
        self, root: Float[np.ndarray, "q k"], factor: float = 1.0
    ) -> Float[np.ndarray, "q q"]:
        """The covariance of theta, if that of a step is factor * sigma^2 / N * root @ root.T."""
        scale = self.variance / len(self.residuals)
        root = np.sqrt(factor * scale) * self.to_theta @ root
        if not 1e-150 < np.abs(root).max(axis=1).min() <= np.abs(root).max() < 1e150:
            raise ValueError(
                "the standard errors lie beyond the range of float64, or the data do not "
                "determine every parameter: change the units, or simplify the model."
            )
        return np.asarray(root @ root.T)


class Linearised(NamedTuple):
    """The residuals and the gradients of all the runs, at some theta."""

    theta: Float[np.ndarray, "q"]
    residuals: Float[np.ndarray, "n"]
    gradients: Float[np.ndarray, "n q"]


class NoEstimateError(ValueError):
    """The data gave no OLS estimate. `last` is where the search for one ended."""

    def __init__(self, message: str, last: Linearised) -> None:
        super().__init__(message)
        self.last = last


class LinearProblem:
    """Runs whose mean is X @ theta. The rows of X serve as their settings."""

    is_linear = True

    def __init__(self, X: np.ndarray, y: np.ndarray, names: Sequence[str]) -> None:
        self.settings = X
        self.y = y
        self._coordinates = Conditioned(X, names, "runs")

    def solve(self) -> FirstStage:
        rows = self._coordinates.all_rows
        theta, residuals, _ = self._fitted(slice(None))
        return FirstStage(
            theta, residuals, lambda step: (rows @ step, rows), self._coordinates, True
        )

    def refit(self, kept: Kept, start: np.ndarray) -> Linearised:
        """The OLS fit to the kept runs alone. It needs no start."""
        return self._fitted(kept)

    def means(self, theta: np.ndarray) -> Float[np.ndarray, "n"]:
        return np.asarray(self.settings @ theta)

    def poor_fit(self, fit: Linearised, kept: Kept) -> str | None:
        """A sign that the model is wrong for the kept runs."""
        X = self.settings[kept]
        residuals = fit.residuals[kept]
        sign = doubts.worse_than_constant(self.y[kept], residuals)
        sign = sign or doubts.lack_of_fit(X, residuals, len(fit.theta))
        if sign is None:
            return None
        # The mean of these orthonormal rows has length 1 if the columns can make a constant.
        has_constant = np.sum(self._coordinates.all_rows.mean(axis=0) ** 2) > 1 - 1e-4
        advice = "it may lack a term." if has_constant else "it has no intercept, and may need one."
        return sign.replace(doubts.ADVICE, f"Check the model: {advice}")

    def lower_minimum(self, fit: Linearised) -> str | None:
        """None, since a linear mean has only one minimum."""
        return None

    def _fitted(self, kept: Kept | slice) -> Linearised:
        coordinates = self._coordinates
        theta = np.zeros(self.settings.shape[1])
        residuals = self.y
        for _ in range(2):  # The second pass recovers the digits that a large y costs the first.
            step = np.linalg.lstsq(coordinates.all_rows[kept], residuals[kept])[0]
            theta += coordinates.change @ step / coordinates.scales
            residuals = residuals - coordinates.all_rows @ step
        return Linearised(theta, residuals, coordinates.all_rows)


class NonlinearProblem:
    """Runs whose mean is mean(x, theta), with a first guess of theta."""

    is_linear = False

    def __init__(
        self,
        mean: MeanFunction,
        settings: np.ndarray,
        guess: np.ndarray,
        y: np.ndarray,
        names: Sequence[str],
    ) -> None:
        from ...spaces.means import Mean

        self.settings = settings
        self.y = y
        self._names = names
        self._mean = Mean(mean)
        self._guess = self._mean.usable_start(settings, guess)

    def solve(self) -> FirstStage:
        every_run = np.ones(len(self.y), bool)
        theta, cost, settled = best_minimum(
            self._misfit,
            self._guess,
            lambda theta: self.poor_fit(self._at(theta), every_run) is not None,
        )
        if cost == np.inf:
            raise ValueError("the mean overflows at this guess of theta: give a nearer one.")
        fit = self._at(theta)
        where = self._in_words(theta)
        try:
            coordinates = Conditioned(fit.gradients, self._names, "runs")
        except ValueError as error:
            cause = "the data do not determine the parameters."
            message = f"{cause} At the best fit found ({where}), {error}"
            sizes = np.abs(fit.gradients).max(axis=0)
            if idle := [name for name, size in zip(self._names, sizes, strict=True) if not size]:
                message = (
                    f"{cause} At the best fit found ({where}), the mean does not change with "
                    f'"{idle[0]}" in any run. Give a nearer guess, in the units of the data.'
                )
            raise NoEstimateError(message, fit) from None
        if not settled:
            raise NoEstimateError(
                f"the fit did not converge: it was still drifting at {where}. The data may not "
                "determine every parameter: add settings, simplify the mean, or give a nearer "
                "guess.",
                fit,
            )
        to_theta = coordinates.change / coordinates.scales[:, None]

        def change(step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            misfit, gradients = self._misfit(theta + to_theta @ step)
            return misfit + fit.residuals, gradients @ to_theta

        return FirstStage(theta, fit.residuals, change, coordinates, False)

    def refit(self, kept: Kept, start: np.ndarray) -> Linearised:
        """The OLS fit to the kept runs alone, from `start`, or from the guess if that is better."""

        def misfit(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values, gradients = self._misfit(theta)
            return values[kept], gradients[kept]

        best = local_minimum(misfit, start, most=60)
        # If the other runs held the fit far from here, the start may be in the wrong valley.
        if not best.settled or best.cost < np.sum(self._misfit(start)[0] ** 2) / 20:
            other = local_minimum(misfit, self._guess, most=120)
            best = other if other.cost < best.cost else best
        return self._at(best.x)

    def means(self, theta: np.ndarray) -> Float[np.ndarray, "n"]:
        return self._mean.with_limits(self.settings, theta)[0]

    def poor_fit(self, fit: Linearised, kept: Kept) -> str | None:
        """A sign that the model is wrong for the kept runs, or that the minimum is a false one."""
        settings = self.settings[kept]
        residuals = fit.residuals[kept]
        return (
            doubts.pole(lambda x: self._mean.plain(x, fit.theta)[0], settings, self.y[kept])
            or doubts.worse_than_constant(self.y[kept], residuals)
            or doubts.lack_of_fit(settings, residuals, len(fit.theta))
            or doubts.pattern(settings, residuals)
        )

    def lower_minimum(self, fit: Linearised) -> str | None:
        """A note if the fit explains little, and another start finds a far better one.

        That one is not taken, since it may be an alias, or a spike through a single run.
        """
        cost = fit.residuals @ fit.residuals
        if cost < _MUCH_LEFT * len(self.y) * self.y.var():
            return None
        freedom = len(self.y) - len(fit.theta)
        goal = cost * min(0.8, np.exp(-_CLEARLY_LOWER / freedom))
        other = minimum_below(self._misfit, self._guess, goal)
        if other is None:
            return None
        return (
            f"the fit is poor: its sum of squares is {cost:.3g}, and another start finds "
            f"{other.cost:.3g} at {self._in_words(other.x)}. Try that as the guess of theta."
        )

    def _in_words(self, theta: np.ndarray) -> str:
        return ", ".join(f"{name} = {x:.4g}" for name, x in zip(self._names, theta, strict=True))

    def _at(self, theta: np.ndarray) -> Linearised:
        misfit, gradients = self._misfit(theta)
        return Linearised(theta, -misfit, gradients)

    def _misfit(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, gradients = self._mean.with_limits(self.settings, theta)
        return values - self.y, gradients


Problem: TypeAlias = LinearProblem | NonlinearProblem
