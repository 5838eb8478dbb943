"""The diagnostics of a fit: which warnings to give of outliers, a poor fit and uneven spread.

One fault in the data can fail several tests, so the tests are ordered for one cause to give one
warning. Outliers are found first, and the other tests see only the remaining runs. The spread is
tested only if the mean fits those runs. All the tests use the ordinary least squares (OLS) fit.
"""

from typing import NamedTuple

import numpy as np

from .data import RowNamer
from .heteroscedasticity import uneven_spread_note
from .ols import LeastSquaresProblem, LinearisedFit, RunMask
from .outliers import find_outliers, mask_without, orthonormal_basis


def diagnose(problem: LeastSquaresProblem, fit: LinearisedFit, name_rows: RowNamer) -> list[str]:
    """The warnings about a fit: of outliers, and of a poor fit or uneven spread in the other runs.

    If no test finds anything, a nonlinear fit may still be warned of a far lower minimum elsewhere.

    Args:
        problem: The runs and their mean.
        fit: The OLS fit to all the runs.
        name_rows: Names runs as the user knows them.
    """
    notes = _notes_given_outliers(problem, fit, find_outliers(problem, fit), name_rows)
    if notes.outliers:
        # Where the spread is wide, an ordinary error looks like an outlier, and without that run
        # the spread may look even. So test the spread again, with a stricter rule for outliers.
        clear_outliers = find_outliers(problem, fit, is_spread_even=False)
        notes_if_uneven = _notes_given_outliers(problem, fit, clear_outliers, name_rows)
        if notes_if_uneven.spread:
            notes = notes_if_uneven
    if not any(notes):
        notes = notes._replace(poor_fit=problem.lower_minimum_note(fit))
    return [note for note in notes if note]


def explain_failure(
    error: ValueError, problem: LeastSquaresProblem, last_fit: LinearisedFit, name_rows: RowNamer
) -> ValueError:
    """The error to raise for a fit that gave no estimate. Its message first names any outliers.

    Args:
        error: The error that stopped the fit. It is returned as it is if there are no outliers.
        problem: The runs and their mean.
        last_fit: The fit at which the search for an estimate ended.
        name_rows: Names runs as the user knows them.
    """
    outliers = find_outliers(problem, last_fit)
    if not outliers.size:
        return error
    kept = mask_without(outliers, len(problem.y))
    note = _outlier_note(problem, problem.refit(kept, last_fit.theta), kept, name_rows)
    return ValueError(f"{note} As the data stand, {error}")


class _DiagnosticNotes(NamedTuple):
    """The warning of each diagnostic, or None where the diagnostic finds nothing."""

    outliers: str | None
    poor_fit: str | None
    spread: str | None


def _notes_given_outliers(
    problem: LeastSquaresProblem, fit: LinearisedFit, outliers: np.ndarray, name_rows: RowNamer
) -> _DiagnosticNotes:
    """Refit without the runs whose indices are `outliers`, and test the fit and the spread."""
    kept = mask_without(outliers, len(problem.y))
    outlier_note = None
    if outliers.size:
        fit = problem.refit(kept, fit.theta)
        outlier_note = _outlier_note(problem, fit, kept, name_rows)
    poor_fit_note = problem.poor_fit_note(fit, kept)
    if poor_fit_note:
        return _DiagnosticNotes(outliers=outlier_note, poor_fit=poor_fit_note, spread=None)

    kept_indices = np.flatnonzero(kept)
    spread_note = uneven_spread_note(
        settings=problem.settings[kept],
        y=problem.y[kept],
        residuals=fit.residuals[kept],
        basis=orthonormal_basis(fit.gradients[kept]),
        name_rows=lambda runs: name_rows(kept_indices[list(runs)].tolist()),
    )
    return _DiagnosticNotes(outliers=outlier_note, poor_fit=None, spread=spread_note)


def _outlier_note(
    problem: LeastSquaresProblem, fit: LinearisedFit, kept: RunMask, name_rows: RowNamer
) -> str:
    """The warning that names the runs that are not kept, given the fit to those that are."""
    y = problem.y
    outliers = np.flatnonzero(~kept)
    rows = name_rows(outliers.tolist())
    sigma = np.sqrt(np.sum(fit.residuals[kept] ** 2) / (kept.sum() - len(fit.theta)))
    worst = outliers[np.abs(fit.residuals[outliers]).argmax()]
    # Sigma is shown to two significant digits, and the prediction to as many decimals. If the other
    # runs fit exactly, the size of y sets the decimals, and sigma shows as 0.
    precision = max(sigma, 1e-9 * np.abs(y[kept]).max()) or 1
    decimals = 1 - int(np.floor(np.log10(precision)))
    # Adding zero turns -0.0 into 0.0.
    prediction = round(float(problem.means(fit.theta)[worst]), decimals) + 0.0
    comparison = (
        f"{y[worst]:.12g}, where the other runs predict {prediction:.12g} with a residual standard "
        f"deviation of {round(float(sigma), decimals):.12g}"
    )
    if len(outliers) == 1:
        return (
            f"{rows} is an outlier: its response is {comparison}. It distorts the fit and t. "
            "Correct any slip in its response or settings; if there is none, the model may not "
            "hold there."
        )
    return (
        f"{rows} are outliers: the worst has the response {comparison}. They distort the fit and "
        "t. Correct any slips in their responses or settings; if there are none, the model may not "
        "hold there."
    )
