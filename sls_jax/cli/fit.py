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
    from ..experiment import asymmetry, fitting
    from ..files import records, results, sheets, text
    from .inputs import Inputs
    from .outputs import check_outputs

    check_outputs(out, None, sheet)
    whole_number(seed, "seed", 0)
    table = Inputs(encoding, decimal).table(sheet)
    points, measured, names = sheets.read_experiment(table, response)
    found = fitting.fit(points, measured, names=names)
    with warnings.catch_warnings(record=True, action="always") as doubts:
        skew = asymmetry.estimate_t(measured - points @ found.ols_theta, seed=seed)
    content = records.document(fit=records.fit_record(found, skew))
    if as_json:
        print_json(content)
    else:
        headings, *rows = found._rows()
        print_table(f"Second-order least squares on {len(measured)} runs", headings, rows)
        print(f"{skew!r}, sigma^2 = {found.sigma2:.4g}")
    note(*table.notes, *(str(doubt.message) for doubt in doubts or ()))
    if len(measured) < fitting.TRUSTED_RUNS_PER_PARAMETER * len(found.theta):
        note("With so few runs for each parameter, the standard errors may be too small.")
    if out is not None and out.suffix.lower() == ".json":
        results.write_json(out, content)
    elif out is not None:
        text.write_csv(out, records.fit_rows(content["fit"]))
