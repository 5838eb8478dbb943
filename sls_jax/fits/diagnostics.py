"""The warnings about one fit, chosen so that one cause gives one warning."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .heteroscedasticity import uneven_spread_note
from .least_squares import LeastSquaresProblem, LinearisedFit
from .outliers import find_outliers, orthonormal_basis

# Takes the places of runs, and gives words such as "rows 4, 7".
RowNamer = Callable[[Sequence[int]], str]


class _DiagnosticNotes(NamedTuple):
    """A note of each kind, or None."""

    outliers: str | None
    poor_fit: str | None
    spread: str | None


def diagnose(problem: LeastSquaresProblem, fit: LinearisedFit, name_rows: RowNamer) -> list[str]:
    """The outliers, and then any sign of a poor fit or of uneven spread in the other runs."""
    findings = _findings(problem, fit, find_outliers(problem, fit), name_rows)
    if findings.outliers:
        # Where the spread is wide, an ordinary error looks like an outlier, and without it the
        # spread may look even.
        outliers = find_outliers(problem, fit, is_spread_even=False)
        cautious = _findings(problem, fit, outliers, name_rows)
        findings = cautious if cautious.spread else findings
    if not any(findings):
        findings = findings._replace(poor_fit=problem.lower_minimum_note(fit))
    return [note for note in findings if note]


def _findings(
    problem: LeastSquaresProblem, fit: LinearisedFit, outliers: np.ndarray, name_rows: RowNamer
) -> _DiagnosticNotes:
    kept = np.ones(len(problem.y), bool)
    outlier_note = None
    if outliers.size:
        kept[outliers] = False
        fit = problem.refit(kept, fit.theta)
        outlier_note = _outlier_note(problem, fit, kept, name_rows)
    if poor_fit := problem.poor_fit_note(fit, kept):
        return _DiagnosticNotes(outlier_note, poor_fit, None)

    places = np.flatnonzero(kept)
    spread = uneven_spread_note(
        problem.settings[kept],
        problem.y[kept],
        fit.residuals[kept],
        orthonormal_basis(fit.gradients[kept]),
        lambda runs: name_rows(places[list(runs)].tolist()),
    )
    return _DiagnosticNotes(outlier_note, None, spread)


def explain_failure(
    error: ValueError, problem: LeastSquaresProblem, last: LinearisedFit, name_rows: RowNamer
) -> ValueError:
    """The error of a fit that gave no estimate, led by any outliers that may have caused it."""
    outliers = find_outliers(problem, last)
    if not outliers.size:
        return error
    kept = np.ones(len(problem.y), bool)
    kept[outliers] = False
    note = _outlier_note(problem, problem.refit(kept, last.theta), kept, name_rows)
    return ValueError(f"{note} As the data stand, {error}")


def _outlier_note(
    problem: LeastSquaresProblem, fit: LinearisedFit, kept: np.ndarray, name_rows: RowNamer
) -> str:
    """`fit` is that of the kept runs."""
    y = problem.y
    outliers = np.flatnonzero(~kept)
    rows = name_rows(outliers.tolist())
    sigma = np.sqrt(np.sum(fit.residuals[kept] ** 2) / (kept.sum() - len(fit.theta)))
    worst = outliers[np.abs(fit.residuals[outliers]).argmax()]
    # The prediction has as many decimals as sigma. If the others fit exactly, sigma shows as 0.
    decimals = 1 - int(np.floor(np.log10(max(sigma, 1e-9 * np.abs(y[kept]).max()) or 1)))
    prediction = round(float(problem.means(fit.theta)[worst]), decimals) + 0.0
    figures = (
        f"{y[worst]:.12g}, where the other runs predict {prediction:.12g} with a residual standard "
        f"deviation of {round(float(sigma), decimals):.12g}"
    )
    if len(outliers) == 1:
        return (
            f"{rows} is an outlier: its response is {figures}. It distorts the fit and t. Correct "
            "any slip in its response or settings; if there is none, the model may not hold there."
        )
    return (
        f"{rows} are outliers: the worst has the response {figures}. They distort the fit and t. "
        "Correct any slips in their responses or settings; if there are none, the model may not "
        "hold there."
    )
