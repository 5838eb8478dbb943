"""sls-jax fit"""

import warnings
from pathlib import Path
from typing import Annotated

import typer

from . import options as shared
from .options import option
from .printing import note, print_json, print_table


def fit(
    sheet: Annotated[Path, typer.Argument(help="A filled-in run sheet, or any table of runs.")],
    response: Annotated[
        str | None, option("--response", "The column that holds the measurements.", "NAME")
    ] = None,
    seed: shared.Seed = 0,
    as_json: shared.Json = False,
    out: shared.Out = None,
    encoding: shared.Encoding = None,
    decimal: shared.DecimalMark = None,
) -> None:
    """Estimate the parameters by SLS, beside OLS, and estimate t."""
    from ..base.checks import whole_number
    from ..experiment.fits import api as fitting
    from ..experiment.fits import asymmetry
    from ..files import records, results, sheets, text
    from .inputs import Inputs
    from .outputs import Outputs

    outputs = Outputs(out, None, sheet)
    whole_number(seed, "seed", 0)
    table = Inputs(encoding, decimal).table(sheet)
    try:
        points, measured, names, measure = sheets.read_experiment(table, response)
        with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
            found = fitting.fit(points, measured, names=names)
            skew = asymmetry.estimate_t(found.ols_residuals, seed=seed)
    except ValueError as error:  # How the table was read may be the cause.
        raise ValueError(" ".join([str(error), *table.notes])) from None
    doubts = [str(doubt.message) for doubt in caught or ()]
    if len(measured) < fitting.TRUSTED_RUNS_PER_PARAMETER * len(found.theta):
        doubts.append("With so few runs for each parameter, the standard errors may be too small.")
    record = records.fit_record(found, skew, measure, doubts)

    def content(as_json: bool) -> bytes:
        if as_json:
            return results.json_bytes(records.document(fit=record))
        return text.csv_bytes(records.fit_rows(record))

    with outputs.written(content):
        if as_json:
            print_json(records.document(fit=record))
        else:
            headings, *rows = found.table()
            title = f"Second-order least squares on {len(measured)} runs"
            title += "" if measure == "response" else f', response "{measure}"'
            print_table(title, headings, rows)
            print(f"{skew!r}, sigma^2 = {found.sigma2:.4g}")
        note(*table.notes, *doubts)
