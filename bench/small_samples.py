"""The default estimator of `fit` beside OLS, in small samples, under many laws of errors."""

from typing import Any, NamedTuple

import numpy as np

from oracles.batched_fits import Fits
from oracles.error_laws import LAWS
from oracles.simulated_fits import (
    Figures,
    Study,
    factorial,
    hadamard_columns,
    linear_studies,
    nonlinear_studies,
    responses,
    simulate,
)

from .measuring import table


class Sizes(NamedTuple):
    """The laws of errors, and the simulated experiments for each study and law.

    The minimum is found by `fit`, one experiment at a time, so it has the fewest trials.
    """

    laws: tuple[str, ...]
    linear_trials: int
    nonlinear_trials: int
    minimum_trials: int


FULL = Sizes(laws=tuple(LAWS), linear_trials=20_000, nonlinear_trials=10_000, minimum_trials=500)
TINY = Sizes(laws=("exponential",), linear_trials=10, nonlinear_trials=10, minimum_trials=2)


def simulate_minimum(study: Study, law: str, trials: int) -> Figures:
    """The figures of the estimator "minimum"."""
    found = [study.fit(y, "minimum") for y in responses(study, law, trials)]
    columns = (np.array([getattr(each, name) for each in found]) for name in Fits._fields)
    return Figures.of(study, Fits(*columns))


def worst_cases(study: Study, sizes: Sizes) -> list[Any]:
    """The worst figures over the laws and the parameters, and the gain for exponential errors."""
    trials = sizes.linear_trials if study.text is None else sizes.nonlinear_trials
    by_law = {law: simulate(study, law, trials) for law in sizes.laws}
    ratio, coverage, ols_coverage = np.array(list(by_law.values())).swapaxes(0, 1)
    others = np.setdiff1d(np.arange(len(study.theta)), study.slopes)
    row = [study.name, len(study.settings), len(study.theta), f"{ratio.max():.3f}"]
    if study.slopes:
        row.append(f"{by_law['exponential'].ratio[study.slopes].mean():.2f}")
        row += [f"{x[:, study.slopes].min():.1%}" for x in (coverage, ols_coverage)]
    else:
        row += ["", "", ""]
    return [*row, f"{100 * (coverage - ols_coverage)[:, others].min():+.1f}"]


def cell(study: Study, figures: Figures) -> str:
    """The mean ratio of squared errors and the mean coverage, over the slopes."""
    ratio = figures.ratio[study.slopes].mean()
    return f"{ratio:.2f} / {figures.coverage[study.slopes].mean():.1%}"


def main(sizes: Sizes) -> None:
    headings = ("design", "N", "q", "worst MSE ratio", "slopes, exponential")
    headings += ("least coverage", "that of OLS", "others, less OLS")
    studies = [*linear_studies(), *nonlinear_studies()]
    table("The worst over twelve laws", headings, (worst_cases(x, sizes) for x in studies))

    studies = [*(factorial(3, runs) for runs in (16, 24, 40)), hadamard_columns(60, 16)]
    headings = ("errors", *(f"N = {len(x.settings)}, q = {len(x.theta)}" for x in studies))
    rows = (
        [law, *(cell(x, simulate(x, law, sizes.linear_trials)) for x in studies)]
        for law in sizes.laws
    )
    table("One step, law by law", headings, rows)
    rows = (
        [law, *(cell(x, simulate_minimum(x, law, sizes.minimum_trials)) for x in studies)]
        for law in ("normal", "exponential")
    )
    table("The minimum", headings, rows)
