"""Simulated experiments that compare `fit` with OLS."""

import itertools
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

import sls_jax as sls
from sls_jax.constructions.hadamard import hadamard

from .batched_fits import Curve, Fits, fits
from .error_laws import LAWS


class Study(NamedTuple):
    """A design and a true mean, whose errors have variance 1.

    `slopes` has the places of the parameters that are slopes or differences. `text` states a
    nonlinear mean of x, and without it the mean is settings @ theta.
    """

    name: str
    settings: np.ndarray
    theta: dict[str, float]
    slopes: list[int]
    curve: Curve
    text: str | None = None

    @property
    def truth(self) -> np.ndarray:
        """The true parameters."""
        return np.array(list(self.theta.values()), float)

    def fit(self, y: np.ndarray, estimator: str = "one-step") -> Any:
        """What `sls.fit` makes of the responses y."""
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            if self.text is None:
                return sls.fit(self.settings, y, estimator=estimator)
            x = {"x": self.settings}
            return sls.fit(x, y, mean=self.text, theta=self.theta, estimator=estimator)


class Figures(NamedTuple):
    """For each parameter: its mean squared error over OLS's, and how often 95% intervals cover."""

    ratio: np.ndarray
    coverage: np.ndarray
    ols_coverage: np.ndarray

    @classmethod
    def of(cls, study: Study, found: Fits) -> "Figures":
        """The figures of many fits of one study."""
        errors = found.theta - study.truth
        ols_errors = found.ols_theta - study.truth
        reach = stdtrit(len(study.settings) - len(study.theta), 0.975)
        return cls(
            (errors**2).mean(0) / (ols_errors**2).mean(0),
            (np.abs(errors) <= reach * found.standard_errors).mean(0),
            (np.abs(ols_errors) <= reach * found.ols_standard_errors).mean(0),
        )


def linear(name: str, X: np.ndarray, first_slope: int = 1) -> Study:
    """A linear study whose parameters are all 0, and are slopes from `first_slope` on."""
    theta = {f"b{k}": 0.0 for k in range(X.shape[1])}
    return Study(name, X, theta, list(range(first_slope, len(theta))), lambda b: (b @ X.T, X))


def with_ones(*columns: np.ndarray) -> np.ndarray:
    """A model matrix of these columns, after a column of ones."""
    return np.column_stack([np.ones(len(columns[0])), *columns])


def factorial(factors: int, runs: int) -> Study:
    """The main effects of a two-level factorial, repeated to fill the runs."""
    corners = np.array(list(itertools.product([-1.0, 1.0], repeat=factors)))
    return linear(f"2^{factors} factorial", with_ones(np.resize(corners, (runs, factors))))


def hadamard_columns(runs: int, q: int) -> Study:
    """An intercept and q - 1 orthogonal columns of signs."""
    matrix = np.array(hadamard(runs), float)
    return linear("Hadamard columns", (matrix * matrix[:, :1])[:, :q])


def weighings(runs: int) -> Study:
    """Seven objects in the block design d3. The parameters are the first, and each less it."""
    X = np.resize(sls.theory.d3(7).T.astype(float), (runs, 7))
    return linear("weighing, d3", np.column_stack([X.sum(1), X[:, 1:]]))


def linear_studies() -> Iterator[Study]:
    random = np.random.default_rng(0)
    yield linear("straight line", with_ones(np.linspace(0, 1, 12)))
    yield linear("line, doubling doses", with_ones(np.repeat(2.0 ** np.arange(6), 2)))
    x = np.repeat(np.linspace(-1, 1, 4), 3)
    yield linear("parabola", with_ones(x, x**2))
    yield linear("three groups", with_ones(np.repeat(np.eye(3), 4, axis=0)[:, 1:]))
    yield linear("unequal groups", with_ones(np.repeat(np.eye(3), [10, 6, 4], axis=0)[:, 1:]))
    yield factorial(2, 12)
    for runs in (16, 24, 40, 200):
        yield factorial(3, runs)
    for runs in (16, 24, 40):
        yield linear("random signs", with_ones(random.choice([-1.0, 1.0], (runs, 3))))
    yield linear("normal covariates", with_ones(random.normal(size=(24, 5))))
    yield weighings(28)
    yield hadamard_columns(32, 8)
    yield hadamard_columns(60, 16)
    yield linear("line through 0", np.linspace(1, 12, 12)[:, None], first_slope=1)


def nonlinear_studies() -> Iterator[Study]:
    for repeats in (2, 6):
        yield saturation(np.repeat([2, 5, 10, 20, 50, 150.0], repeats))
    for repeats in (2, 4):
        yield decay(np.repeat([0, 0.5, 1, 2, 4, 8.0], repeats))
    for repeats in (2, 5):
        yield logistic(np.repeat(np.linspace(-3.5, 3.5, 8), repeats))


def _stacked(*gradients: np.ndarray) -> np.ndarray:
    return np.stack(np.broadcast_arrays(*gradients), axis=-1)


def saturation(x: np.ndarray) -> Study:
    """The Michaelis-Menten model at the settings x."""

    def curve(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        top, half = theta.T[..., None]
        fraction = x / (half + x)
        return top * fraction, _stacked(fraction, -top * fraction / (half + x))

    return Study("Michaelis-Menten", x, {"top": 40, "half": 15}, [1], curve, "top*x/(half+x)")


def decay(x: np.ndarray) -> Study:
    """An exponential decay to a floor, at the settings x."""

    def curve(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        floor, drop, rate = theta.T[..., None]
        left = np.exp(-rate * x)
        return floor + drop * left, _stacked(np.ones(1), left, -drop * x * left)

    theta = {"base": 10, "drop": 30, "rate": 0.6}
    return Study("exponential decay", x, theta, [1, 2], curve, "base+drop*exp(-rate*x)")


def logistic(x: np.ndarray) -> Study:
    """The four-parameter logistic curve at the settings x."""

    def curve(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        base, rise, middle, slope = theta.T[..., None]
        fraction = 1 / (1 + np.exp(slope * (middle - x)))
        steepness = rise * fraction * (1 - fraction)
        return base + rise * fraction, _stacked(
            np.ones(1), fraction, -slope * steepness, (x - middle) * steepness
        )

    theta = {"base": 10, "rise": 40, "middle": 0.3, "slope": 1.3}
    text = "base+rise/(1+exp(slope*(middle-x)))"
    return Study("logistic curve", x, theta, [1, 2, 3], curve, text)


def responses(study: Study, law: str, trials: int) -> np.ndarray:
    """Seeded responses, with a row for each simulated experiment."""
    runs = len(study.settings)
    random = np.random.default_rng([runs, *map(ord, study.name + law)])
    errors = LAWS[law](random, trials * runs).reshape(trials, runs)
    return study.curve(study.truth[None])[0] + errors


def simulate(study: Study, law: str, trials: int, checked: int = 3) -> Figures:
    """The figures of the default estimator. `fit` must agree on the first `checked`."""
    y = responses(study, law, trials)
    found = fits(study.curve, study.truth, y, study.text is None)
    for k in range(checked):
        own = study.fit(y[k])
        for name, batch in zip(Fits._fields, found, strict=True):
            gap = np.abs(getattr(own, name) - batch[k]) / own.ols_standard_errors
            if gap.max() > 1e-4:
                raise AssertionError(f"fit gives another {name} for {study.name}, {law}")
    return Figures.of(study, found)
