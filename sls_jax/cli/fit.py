"""sls-jax fit"""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from . import options as shared
from .options import option
from .printing import note, print_json, print_table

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
    as_json: shared.Json = False,
    out: shared.Out = None,
    plot: shared.Plot = None,
    encoding: shared.Encoding = None,
    decimal: shared.DecimalMark = None,
    worksheet: shared.Worksheet = None,
) -> None:
    """Estimate the parameters by SLS, beside OLS, and estimate t."""
    from .. import plots
    from ..base import checks
    from ..experiment.fits.api import fit_with_notes
    from ..experiment.fits.asymmetry import asymmetry_of
    from ..experiment.fits.estimator import ESTIMATORS
    from ..experiment.fits.result import residual_line
    from ..files import fits, records, saving
    from ..plots.canvas import new_figure
    from .inputs import Inputs
    from .models import ModelOptions
    from .outputs import Outputs
    from .runs import read_runs

    outputs = Outputs(out, plot, sheet, is_table=True)
    options = ModelOptions(model, None, theta)
    checks.whole_number(seed, "seed", 0)
    checks.one_of(estimator, "estimator", ESTIMATORS)
    notes: list[str] = []
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        try:
            runs = read_runs(sheet, response or (), options, Inputs(encoding, decimal, worksheet))
            notes += runs.notes
            measure = runs.response_name
            found, doubts = fit_with_notes(
                runs.X, runs.y, runs.mean, runs.theta, runs.names, estimator, runs.rows, measure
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
            return saving.json_bytes(records.document(fit=record))
        return saving.table_bytes(ending, fits.fit_rows(record))

    def figure() -> "Figure":
        both = new_figure(columns=2)
        plots.fit(found, ax=both.axes[0])
        return plots.residuals(found, ax=both.axes[1])

    with outputs.written(content, figure):
        if as_json:
            print_json(records.document(fit=record))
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
            print(residual_line(found))
        note(*notes)
