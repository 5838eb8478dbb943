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
    from ..base.checks import whole_number
    from ..experiment.fits import api as fitting
    from ..experiment.fits import asymmetry
    from ..files import fits, records, saving
    from ..plots.canvas import new_figure
    from .inputs import Inputs
    from .models import ModelOptions
    from .outputs import Outputs
    from .runs import read_runs

    outputs, options = Outputs(out, plot, sheet, is_table=True), ModelOptions(model, None, theta)
    whole_number(seed, "seed", 0)
    runs = read_runs(sheet, response or (), options, Inputs(encoding, decimal, worksheet))
    try:
        with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
            found = fitting.fit(runs.X, runs.y, mean=runs.mean, theta=runs.theta, names=runs.names)
            skew = asymmetry.estimate_t(found.ols_residuals, seed=seed)
    except ValueError as error:  # How the table was read may be the cause.
        raise ValueError(" ".join([str(error), *runs.notes])) from None
    measure = runs.response_name
    doubts = [str(doubt.message) for doubt in caught or ()]
    if len(runs.rows) < fitting.TRUSTED_RUNS_PER_PARAMETER * len(found.theta):
        doubts.append("With so few runs for each parameter, the standard errors may be too small.")
    record = fits.fit_record(found, skew, measure, doubts)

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
            title = f"Second-order least squares on {len(runs.rows)} runs"
            title += "" if measure.casefold() == "response" else f', response "{measure}"'
            print_table(title, headings, rows)
            print(f"{skew!r}, sigma^2 = {found.sigma2:.4g}")
        note(*runs.notes, *doubts)
