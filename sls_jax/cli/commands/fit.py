"""The command `sls-jax fit`, which fits a model to measured runs.

It estimates the parameters by second-order least squares (SLS) and by ordinary least squares
(OLS), and the asymmetry t of the errors from the OLS residuals.
"""

import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple

import typer

from .. import options as shared
from ..options import option
from ..printing import print_json, print_notes, print_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ...fits.asymmetry import Asymmetry
    from ...fits.result import Fit
    from ..inputs.spaces import InputReader, ModelOptions


class _FitReport(NamedTuple):
    """All that the command reports.

    Attributes:
        fit: The fit.
        asymmetry: The estimate of t.
        response_name: The heading of the response.
        notes: The distinct notes and warnings from reading the table and fitting it.
    """

    fit: "Fit"
    asymmetry: "Asymmetry"
    response_name: str
    notes: list[str]


def fit(
    sheet: Annotated[
        Path,
        typer.Argument(help="A filled-in run sheet, or any table of runs; - reads standard input."),
    ],
    response: Annotated[
        list[str] | None,
        option("--response", "The column of the measurements. Repeat it for replicates.", "NAME"),
    ] = None,
    model: shared.ModelText = None,
    theta: shared.Guesses = None,
    estimator: Annotated[
        str,
        option(
            "--estimator",
            "one-step, or minimum: the full minimum of the SLS objective, for large samples.",
            "NAME",
        ),
    ] = "one-step",
    seed: shared.Seed = 0,
    as_json: shared.JsonFlag = False,
    out: shared.OutputFile = None,
    plot: shared.PlotFile = None,
    encoding: shared.Encoding = None,
    decimal: shared.DecimalMark = None,
    worksheet: shared.WorksheetName = None,
) -> None:
    """Estimate the parameters by SLS, beside OLS, and estimate t."""
    from ...base import checks
    from ...files import saving
    from ...files.records import fits, results
    from ...fits.estimators import ESTIMATORS
    from ..inputs.spaces import InputReader, ModelOptions
    from ..outputs import OutputFiles

    outputs = OutputFiles(out, plot, sheet, is_table=True)
    checks.whole_number(seed, "seed", 0)
    checks.one_of(estimator, "estimator", ESTIMATORS)
    inputs = InputReader(encoding, decimal, worksheet)
    model_options = ModelOptions(text=model, guesses=theta)
    report = _read_and_fit(sheet, response or (), model_options, inputs, estimator, seed)
    record = fits.fit_record(report.fit, report.asymmetry, report.response_name, report.notes)

    def content(suffix: str) -> bytes:
        """The fit, in the format of this suffix."""
        if suffix == ".json":
            return saving.json_bytes(results.versioned_document(fit=record))
        return saving.table_bytes(suffix, fits.fit_rows(record))

    with outputs.write_before_printing(content, partial(_draw_fit, report.fit)):
        if as_json:
            print_json(results.versioned_document(fit=record))
        else:
            _print_fit(report, estimator)
        print_notes(*report.notes)


def _read_and_fit(
    path: Path,
    responses: Sequence[str],
    model_options: "ModelOptions",
    inputs: "InputReader",
    estimator: str,
    seed: int,
) -> _FitReport:
    """Fit the runs of a file and estimate t. An error's message gains the notes made so far."""
    from ...fits.api import fit_with_notes
    from ...fits.asymmetry import asymmetry_of
    from ..inputs.measured_runs import read_runs_to_fit

    notes: list[str] = []
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        try:
            runs = read_runs_to_fit(path, responses, model_options, inputs)
            notes += runs.notes
            fitted, diagnostics = fit_with_notes(
                runs.X,
                runs.y,
                runs.mean,
                runs.theta,
                runs.names,
                estimator,
                runs.row_labels,
                runs.response_name,
            )
            asymmetry = asymmetry_of(fitted.ols_residuals, seed=seed)
        except ValueError as error:  # How the table was read may be the cause.
            notes += [str(warning.message) for warning in caught or ()]
            causes = [note for note in dict.fromkeys(notes) if note not in str(error)]
            raise ValueError(" ".join([str(error), *causes])) from None
    notes += [str(warning.message) for warning in caught or ()]
    notes += diagnostics
    return _FitReport(fitted, asymmetry, runs.response_name, list(dict.fromkeys(notes)))


def _draw_fit(fitted: "Fit") -> "Figure":
    """Draw the data with the fit, and beside them the residuals."""
    from ... import plots
    from ...plots.drawing import new_figure

    figure = new_figure(columns=2)
    plots.fit(fitted, ax=figure.axes[0])
    return plots.residuals(fitted, ax=figure.axes[1])


def _print_fit(report: _FitReport, estimator: str) -> None:
    """Print the model as it was read, the table of estimates, and the errors' t and variance."""
    from ...fits.result import residual_sd_line

    fitted = report.fit
    headings, *rows = fitted.table()
    title = f"Second-order least squares on {len(fitted.residuals)} runs"
    if report.response_name.casefold() != "response":
        title += f', response "{report.response_name}"'
    if estimator != "one-step":
        title += f', estimator "{estimator}"'
    model_lines = fitted.observed.description if fitted.observed else ()
    print_table("\n".join([title, *model_lines]), headings, rows)
    print(f"{report.asymmetry!r}, sigma^2 = {fitted.sigma2:.4g}")
    print(residual_sd_line(fitted))
