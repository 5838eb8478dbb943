"""sls-jax fit"""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from .. import options as shared
from ..options import option
from ..printing import print_json, print_notes, print_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
    from ... import plots
    from ...base import checks
    from ...files import saving
    from ...files.records import fits, results
    from ...fits.api import fit_with_notes
    from ...fits.asymmetry import asymmetry_of
    from ...fits.estimators import ESTIMATORS
    from ...fits.result import residual_sd_line
    from ...plots.drawing import new_figure
    from ..inputs.measured_runs import read_runs_to_fit
    from ..inputs.spaces import InputReader, ModelOptions
    from ..outputs import OutputFiles

    outputs = OutputFiles(out, plot, sheet, is_table=True)
    options = ModelOptions(model, None, theta)
    checks.whole_number(seed, "seed", 0)
    checks.one_of(estimator, "estimator", ESTIMATORS)
    notes: list[str] = []
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        try:
            runs = read_runs_to_fit(
                sheet, response or (), options, InputReader(encoding, decimal, worksheet)
            )
            notes += runs.notes
            measure = runs.response_name
            found, doubts = fit_with_notes(
                runs.X,
                runs.y,
                runs.mean,
                runs.theta,
                runs.names,
                estimator,
                runs.row_labels,
                measure,
            )
            skew = asymmetry_of(found.ols_residuals, seed=seed)
        except ValueError as error:  # How the table was read may be the cause.
            notes += [str(warning.message) for warning in caught or ()]
            causes = [cause for cause in dict.fromkeys(notes) if cause not in str(error)]
            raise ValueError(" ".join([str(error), *causes])) from None
    notes += [str(warning.message) for warning in caught or ()]
    notes = list(dict.fromkeys([*notes, *doubts]))
    record = fits.fit_record(found, skew, measure, notes)

    def content(ending: str) -> bytes:
        if ending == ".json":
            return saving.json_bytes(results.versioned_document(fit=record))
        return saving.table_bytes(ending, fits.fit_rows(record))

    def figure() -> "Figure":
        both = new_figure(columns=2)
        plots.fit(found, ax=both.axes[0])
        return plots.residuals(found, ax=both.axes[1])

    with outputs.write_before_printing(content, figure):
        if as_json:
            print_json(results.versioned_document(fit=record))
        else:
            headings, *rows = found.table()
            title = f"Second-order least squares on {len(found.residuals)} runs"
            if measure.casefold() != "response":
                title += f', response "{measure}"'
            if estimator != "one-step":
                title += f', estimator "{estimator}"'
            model_lines = found.observed.description if found.observed else ()
            print_table("\n".join([title, *model_lines]), headings, rows)
            print(f"{skew!r}, sigma^2 = {found.sigma2:.4g}")
            print(residual_sd_line(found))
        print_notes(*notes)
