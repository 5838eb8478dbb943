"""How often `fit` warns: about true models, about outliers, and about uneven spread."""

import itertools
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

import sls_jax as sls
from oracles.error_laws import LAWS

from .measuring import table


class Sizes(NamedTuple):
    """The number of simulated experiments behind each rate.

    A nonlinear fit is slower, and a rate of detection needs fewer trials than a rate of 1%.
    """

    linear_trials: int
    nonlinear_trials: int
    outlier_trials: int
    spread_trials: int


FULL = Sizes(linear_trials=1000, nonlinear_trials=200, outlier_trials=200, spread_trials=500)
TINY = Sizes(linear_trials=1, nonlinear_trials=1, outlier_trials=1, spread_trials=1)

ERRORS = ("normal", "exponential", "lognormal(0.5)")
CALIBRATION = np.repeat([1, 2, 5, 10, 20, 50, 100.0], 3)
RATE = {"mean": "top * x / (half + x)", "theta": {"top": 40, "half": 10}}


class Case(NamedTuple):
    """An experiment. `spoil` may change its settings and responses, and gives the rows changed."""

    name: str
    X: np.ndarray
    means: np.ndarray
    sigma: float | np.ndarray = 1.0
    is_rate: bool = False
    spoil: Callable[[np.ndarray, np.ndarray, np.random.Generator], np.ndarray] | None = None


def line(x: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(x)), x])


def groups(count: int, size: int) -> np.ndarray:
    return np.repeat(np.eye(count), size, axis=0)


def warnings_of(case: Case, law: str, trials: int) -> Iterator[tuple[list[str], list[int]]]:
    """For each simulated experiment, the warnings of its fit, and the rows that were spoilt."""
    random = np.random.default_rng(len(case.name))
    for _ in range(trials):
        X = case.X.copy()
        y = case.means + case.sigma * LAWS[law](random, len(X))
        rows = sorted(case.spoil(X, y, random).tolist()) if case.spoil else []
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                sls.fit({"x": X}, y, **RATE) if case.is_rate else sls.fit(X, y)
            except ValueError as error:
                warnings.warn(str(error), stacklevel=1)
        yield [str(warning.message) for warning in caught], rows


def true_models() -> Iterator[Case]:
    blocks = sls.theory.d3(7).T.astype(float)
    for runs, spacing in ((21, 10), (70, 10), (70, 0.3), (70, 0), (700, 10)):
        X = np.resize(blocks, (runs, 7))
        yield Case(f"d3, {runs} runs, weights {spacing} apart", X, X @ np.arange(7) * spacing)
    for levels, repeats in ((8, 1), (30, 1), (6, 2), (15, 2), (100, 2)):
        X = line(np.repeat(np.linspace(0, 1, levels), repeats))
        yield Case(f"a line, {levels} x {repeats} runs", X, X @ [5, 20])
    yield Case("a calibration, 7 x 3 runs", line(CALIBRATION), CALIBRATION)
    X = line(np.geomspace(1, 1e5, 12))
    yield Case("a line over five decades, 12 runs", X, X @ [5, 1])
    X = line(np.array(list(itertools.product([-1, 1], repeat=4))))
    yield Case("a 2^4 factorial", X, X @ [10, 4, 3, 2, 1])
    for count, size in ((12, 3), (4, 6), (3, 20)):
        X = groups(count, size)
        yield Case(f"{count} groups of {size}, at two means", X, X @ (np.arange(count) % 2 * 10))
    for levels, repeats in ((6, 2), (40, 1), (5, 40)):
        x = np.repeat(np.geomspace(1, 100, levels), repeats)
        yield Case(f"Michaelis-Menten, {levels} x {repeats} runs", x, 50 * x / (20 + x), 1, True)


def misscaled(*factors: float) -> Callable[..., np.ndarray]:
    """Multiply one random response by each factor, as a misplaced decimal point would."""

    def spoil(X: np.ndarray, y: np.ndarray, random: np.random.Generator) -> np.ndarray:
        rows = random.choice(len(y), len(factors), replace=False)
        y[rows] *= factors
        return rows

    return spoil


def mistyped(count: int) -> Callable[..., np.ndarray]:
    """Write 800 for 80 in so many of the settings."""

    def spoil(X: np.ndarray, y: np.ndarray, random: np.random.Generator) -> np.ndarray:
        rows = random.choice(np.flatnonzero(X[:, 1] == 80), count, replace=False)
        X[rows, 1] = 800
        return rows

    return spoil


def outliers() -> Iterator[Case]:
    for runs, factors in ((60, [10]), (60, [0.1]), (60, [10, 10, 10]), (8, [10]), (12, [10, 10])):
        name = f"{len(factors)} of {runs} readings times {factors[0]}"
        yield Case(name, np.ones((runs, 1)), np.full(runs, 20.0), spoil=misscaled(*factors))
    for runs in (24, 60):
        name = f"1 of {runs} readings times 0.6"
        yield Case(name, np.ones((runs, 1)), np.full(runs, 20.0), spoil=misscaled(0.6))
    for runs, count in ((24, 1), (24, 2), (9, 1)):
        X = line(np.resize([20, 50, 80.0], runs))
        name = f"800 for 80 in {count} of {runs} settings"
        yield Case(name, X, X @ [5, 0.2], spoil=mistyped(count))
    x = np.repeat(np.geomspace(10, 100, 6), 3)
    name = "Michaelis-Menten, 1 of 18 readings times 10"
    yield Case(name, x, 50 * x / (20 + x), 1, True, misscaled(10))


def uneven_spreads() -> Iterator[Case]:
    yield Case("a calibration, 7 x 3 runs, CV 5%", line(CALIBRATION), CALIBRATION, CALIBRATION / 20)
    x = np.repeat(CALIBRATION[::3], 2)
    yield Case("a calibration, 7 x 2 runs, CV 5%", line(x), x, x / 20)
    x = np.geomspace(1, 100, 40)
    yield Case("a calibration, 40 x 1 runs, CV 5%", line(x), x, x / 20)
    for size, ratio in ((6, 10), (20, 4)):
        X = groups(4, size)
        name = f"4 groups of {size} with one mean, one {ratio} times as wide"
        yield Case(name, X, np.full(len(X), 10.0), X @ [1, ratio, 1, 1])
    for size in (50, 500):
        X = groups(2, size)
        name = f"2 groups of {size} with one mean, one 1.5 times as wide"
        yield Case(name, X, np.full(len(X), 10.0), X @ [1, 1.5])


def rates(case: Case, is_counted: Callable[[list[str], list[int]], bool], trials: int) -> list[str]:
    """How often the warnings of a case are counted, under each law of errors."""
    fractions = [
        np.mean([is_counted(*x) for x in warnings_of(case, law, trials)]) for law in ERRORS
    ]
    return [case.name, *(f"{fraction:.1%}" for fraction in fractions)]


def names_the_rows(notes: list[str], rows: list[int]) -> bool:
    listed = ", ".join(map(str, rows))
    words = f"row {listed} is an outlier" if len(rows) == 1 else f"rows {listed} are outliers"
    return len(notes) == 1 and words in notes[0]


def sees_the_spread(notes: list[str], rows: list[int]) -> bool:
    return any("spread of the errors is not constant" in note for note in notes)


def false_alarms(sizes: Sizes) -> Iterator[list[str]]:
    """How often the fit of each true model gives any warning."""
    for case in true_models():
        trials = sizes.nonlinear_trials if case.is_rate else sizes.linear_trials
        yield rates(case, lambda notes, _: bool(notes), trials)


def main(sizes: Sizes) -> None:
    headings = ("data", *ERRORS)
    table("False alarms", headings, false_alarms(sizes))
    named = (rates(case, names_the_rows, sizes.outlier_trials) for case in outliers())
    table("Slips that are named", headings, named)
    seen = (rates(case, sees_the_spread, sizes.spread_trials) for case in uneven_spreads())
    table("Uneven spread that is seen", headings, seen)
