"""Minima of sums of squares: near a start, and for a nonlinear mean the best of several starts."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from ..base.algebra import EPSILON
from ..spaces.conditioning import ConditionedBasis
from ..spaces.regression import MeanFunction
from . import goodness_of_fit

# A function of the unknowns that gives the terms of a sum of squares, and their Jacobian.
ResidualFunction: TypeAlias = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_RESTARTS = 24


class LocalMinimum(NamedTuple):
    """`converged` says that a Gauss-Newton step has nothing more to offer, and has a direction."""

    x: np.ndarray
    sum_of_squares: float
    converged: bool


def local_minimum(
    terms: ResidualFunction,
    start: np.ndarray,
    scale: str | np.ndarray = "jac",
    max_evaluations: int = 1000,
) -> LocalMinimum:
    from scipy.optimize import least_squares, minimize

    last: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}

    def at(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if x.tobytes() not in last:
            values, jacobian = terms(x)
            last.clear()
            # A trial step may leave the model's domain. It is then tried again, shorter.
            usable = np.abs(jacobian).max() < 1e150 and np.abs(values).max() < 1e150
            last[x.tobytes()] = values if usable else values * np.nan, jacobian
        return last[x.tobytes()]

    def cost(x: np.ndarray) -> tuple[float, np.ndarray]:
        values, jacobian = at(x)
        return values @ values / 2, values @ jacobian

    with np.errstate(all="ignore"):
        try:
            found = least_squares(
                lambda x: at(x)[0],
                start,
                lambda x: at(x)[1],
                x_scale=scale,
                ftol=4 * EPSILON,
                xtol=4 * EPSILON,
                gtol=None,
                max_nfev=max_evaluations,
            )
            best = _polished(at, found.x)
            if (
                not best.converged
            ):  # Gauss-Newton crawls where a small sample bends the terms sharply.
                other = _polished(
                    at,
                    minimize(
                        cost,
                        best.x,
                        jac=True,
                        method="BFGS",
                        options={"maxiter": max_evaluations // 4},
                    ).x,
                )
                best = other if other.sum_of_squares <= best.sum_of_squares else best
        except (ValueError, np.linalg.LinAlgError):  # The start or a Jacobian is not finite.
            return LocalMinimum(start, np.inf, False)
    return best


def multistart_minimum(
    terms: ResidualFunction, guess: np.ndarray, is_suspect: Callable[[np.ndarray], bool]
) -> LocalMinimum:
    """The minimum from the guess, unless it is suspect and another start finds a lower one."""
    best = local_minimum(terms, guess, max_evaluations=5000)
    doubtful = not best.converged or is_suspect(best.x)
    for start in _other_starts(terms, guess) if doubtful else ():
        found = local_minimum(terms, start, np.where(start == 0, 1, np.abs(start)), 120)
        # A tie goes to the earlier start, which keeps interchangeable parameters in their order.
        lower = found.sum_of_squares < best.sum_of_squares * (
            1 - 1e-6 if best.converged else 1 + 1e-6
        )
        if lower and not found.converged:
            found = local_minimum(terms, found.x, max_evaluations=120)
        if lower and (found.converged or not best.converged):
            best = found
            if best.converged and not is_suspect(best.x):
                break
    return best


def minimum_below(terms: ResidualFunction, guess: np.ndarray, cost: float) -> LocalMinimum | None:
    """The first minimum from another start that lies below this cost."""
    for start in _other_starts(terms, guess):
        found = local_minimum(terms, start, np.where(start == 0, 1, np.abs(start)), 60)
        if found.converged and found.sum_of_squares < cost:
            return found
    return None


def _other_starts(terms: ResidualFunction, guess: np.ndarray) -> Iterator[np.ndarray]:
    """The guess in its own units, and then ever further from it, with its signs kept."""
    yield guess
    random = np.random.default_rng(0)
    for reach in np.linspace(0.5, 4, _RESTARTS):
        sizes = np.where(guess == 0, random.normal(size=len(guess)), guess)
        yield sizes * np.exp(reach * random.normal(size=len(guess)))


def _polished(terms: ResidualFunction, x: np.ndarray) -> LocalMinimum:
    """Full steps, for as long as they shrink. Near a minimum the sum itself shows only noise."""
    best, least = LocalMinimum(x, np.inf, False), np.inf
    for _ in range(12):
        values, jacobian = terms(x)
        cost = float(values @ values)
        if not cost <= best.sum_of_squares * (1 + 1e-9):
            break
        lengths = np.linalg.norm(jacobian, axis=0)
        lengths[lengths == 0] = 1
        step, _, rank, _ = np.linalg.lstsq(jacobian / lengths, -values, rcond=1e-13)
        offer = float(np.linalg.norm(jacobian / lengths @ step))
        if offer >= least:
            break
        noise = 64 * EPSILON * np.linalg.norm(lengths * x)
        best, least = (
            LocalMinimum(x, cost, rank == len(x) and offer <= 1e-4 * cost**0.5 + noise),
            offer,
        )
        x = x + step / lengths
    return best


RunMask: TypeAlias = Bool[np.ndarray, "n"]

# A fit that leaves this share of the variation in y may lie in the wrong valley.
_MUCH_LEFT = 0.3
# Twice the logarithm of the likelihood ratio by which another minimum must be better.
_CLEARLY_LOWER = 14.0


class OlsFit(NamedTuple):
    """The OLS estimate, with coordinates in which its gradients are orthogonal.

    `change_in_mean` takes a step in those coordinates, and gives the change in the mean of each run, with
    the gradients after the step.
    """

    theta: Float[np.ndarray, "q"]
    residuals: Float[np.ndarray, "n"]
    change_in_mean: ResidualFunction
    coordinates: ConditionedBasis
    is_linear: bool

    @property
    def step_to_theta(self) -> Float[np.ndarray, "q q"]:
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
        root = np.sqrt(factor * scale) * self.step_to_theta @ root
        if not 1e-150 < np.abs(root).max(axis=1).min() <= np.abs(root).max() < 1e150:
            raise ValueError(
                "the standard errors lie beyond the range of float64, or the data do not "
                "determine every parameter: change the units, or simplify the model."
            )
        return np.asarray(root @ root.T)


class LinearisedFit(NamedTuple):
    """The residuals and the gradients of all the runs, at some theta."""

    theta: Float[np.ndarray, "q"]
    residuals: Float[np.ndarray, "n"]
    gradients: Float[np.ndarray, "n q"]


class NoEstimateError(ValueError):
    """The data gave no OLS estimate. `last` is where the search for one ended."""

    def __init__(self, message: str, last: LinearisedFit) -> None:
        super().__init__(message)
        self.last_fit = last


class LinearLeastSquares:
    """Runs whose mean is X @ theta. The rows of X serve as their settings."""

    is_linear = True

    def __init__(self, X: np.ndarray, y: np.ndarray, names: Sequence[str]) -> None:
        self.settings = X
        self.y = y
        self._coordinates = ConditionedBasis(X, names, "runs")

    def solve(self) -> OlsFit:
        rows = self._coordinates.all_rows
        theta, residuals, _ = self._fitted(slice(None))
        return OlsFit(theta, residuals, lambda step: (rows @ step, rows), self._coordinates, True)

    def refit(self, kept: RunMask, start: np.ndarray) -> LinearisedFit:
        """The OLS fit to the kept runs alone. It needs no start."""
        return self._fitted(kept)

    def means(self, theta: np.ndarray) -> Float[np.ndarray, "n"]:
        return np.asarray(self.settings @ theta)

    def poor_fit_note(self, fit: LinearisedFit, kept: RunMask) -> str | None:
        """A sign that the model is wrong for the kept runs."""
        X = self.settings[kept]
        residuals = fit.residuals[kept]
        sign = goodness_of_fit.worse_than_constant_note(self.y[kept], residuals)
        sign = sign or goodness_of_fit.lack_of_fit_note(X, residuals, len(fit.theta))
        if sign is None:
            return None
        # The mean of these orthonormal rows has length 1 if the columns can make a constant.
        has_constant = np.sum(self._coordinates.all_rows.mean(axis=0) ** 2) > 1 - 1e-4
        advice = "it may lack a term." if has_constant else "it has no intercept, and may need one."
        return sign.replace(goodness_of_fit.POOR_FIT_ADVICE, f"Check the model: {advice}")

    def lower_minimum_note(self, fit: LinearisedFit) -> str | None:
        """None, since a linear mean has only one minimum."""
        return None

    def _fitted(self, kept: RunMask | slice) -> LinearisedFit:
        coordinates = self._coordinates
        theta = np.zeros(self.settings.shape[1])
        residuals = self.y
        for _ in range(2):  # The second pass recovers the digits that a large y costs the first.
            step = np.linalg.lstsq(coordinates.all_rows[kept], residuals[kept])[0]
            theta += coordinates.change @ step / coordinates.scales
            residuals = residuals - coordinates.all_rows @ step
        return LinearisedFit(theta, residuals, coordinates.all_rows)


class NonlinearLeastSquares:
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
        from ..spaces.gradients.mean_function import DifferentiableMean

        self.settings = settings
        self.y = y
        self._names = names
        self._mean = DifferentiableMean(mean)
        self._guess = self._mean.usable_start(settings, guess)

    def solve(self) -> OlsFit:
        every_run = np.ones(len(self.y), bool)
        theta, cost, settled = multistart_minimum(
            self._misfit,
            self._guess,
            lambda theta: self.poor_fit_note(self._at(theta), every_run) is not None,
        )
        if cost == np.inf:
            raise ValueError("the mean overflows at this guess of theta: give a nearer one.")
        fit = self._at(theta)
        where = self._in_words(theta)
        try:
            coordinates = ConditionedBasis(fit.gradients, self._names, "runs")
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

        return OlsFit(theta, fit.residuals, change, coordinates, False)

    def refit(self, kept: RunMask, start: np.ndarray) -> LinearisedFit:
        """The OLS fit to the kept runs alone, from `start`, or from the guess if that is better."""

        def misfit(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values, gradients = self._misfit(theta)
            return values[kept], gradients[kept]

        best = local_minimum(misfit, start, max_evaluations=60)
        # If the other runs held the fit far from here, the start may be in the wrong valley.
        if not best.converged or best.sum_of_squares < np.sum(self._misfit(start)[0] ** 2) / 20:
            other = local_minimum(misfit, self._guess, max_evaluations=120)
            best = other if other.sum_of_squares < best.sum_of_squares else best
        return self._at(best.x)

    def means(self, theta: np.ndarray) -> Float[np.ndarray, "n"]:
        return self._mean.evaluate_with_limits(self.settings, theta)[0]

    def poor_fit_note(self, fit: LinearisedFit, kept: RunMask) -> str | None:
        """A sign that the model is wrong for the kept runs, or that the minimum is a false one."""
        settings = self.settings[kept]
        residuals = fit.residuals[kept]
        return (
            goodness_of_fit.pole_note(
                lambda x: self._mean.evaluate(x, fit.theta)[0], settings, self.y[kept]
            )
            or goodness_of_fit.worse_than_constant_note(self.y[kept], residuals)
            or goodness_of_fit.lack_of_fit_note(settings, residuals, len(fit.theta))
            or goodness_of_fit.residual_pattern_note(settings, residuals)
        )

    def lower_minimum_note(self, fit: LinearisedFit) -> str | None:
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
            f"{other.sum_of_squares:.3g} at {self._in_words(other.x)}. "
            "Try that as the guess of theta."
        )

    def _in_words(self, theta: np.ndarray) -> str:
        return ", ".join(f"{name} = {x:.4g}" for name, x in zip(self._names, theta, strict=True))

    def _at(self, theta: np.ndarray) -> LinearisedFit:
        misfit, gradients = self._misfit(theta)
        return LinearisedFit(theta, -misfit, gradients)

    def _misfit(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, gradients = self._mean.evaluate_with_limits(self.settings, theta)
        return values - self.y, gradients


LeastSquaresProblem: TypeAlias = LinearLeastSquares | NonlinearLeastSquares
