"""A fit as plain data, as a table, and back."""

from types import SimpleNamespace

import numpy as np

from ...base import checks
from ...fits.asymmetry import Asymmetry
from ...fits.result import Fit
from ...spaces.interface import Record
from .. import seals
from ..tables.delimited import unescape_cell
from ..tables.format_column import FILE_FORMAT_VERSION, FIT_FORMAT
from ..tables.table import Table

_COLUMNS = ("theta", "standard_errors", "ols_theta", "ols_standard_errors")
_ARRAYS = (*_COLUMNS, "covariance", "intervals")
# Older files lack these.
_OPTIONAL = ("estimator", "residual_sd", "degrees_of_freedom")


def fit_record(found: Fit, skew: Asymmetry, response: str, warnings: list[str]) -> Record:
    """A fit as plain data, for a JSON file."""
    arrays = {name: getattr(found, name).tolist() for name in _ARRAYS}
    about = {"runs": skew.size, "t": found.t, "t_interval": skew.interval, "sigma2": found.sigma2}
    about |= {name: getattr(found, name) for name in _OPTIONAL}
    return about | {"names": found.names} | arrays | {"response": response, "warnings": warnings}


def fit_rows(record: Record) -> list[list[object]]:
    """A fit as a table: the headings, and then a row for each parameter."""
    rows: list[list[object]] = [
        ["name", *_COLUMNS, "t", "sigma2", "format", "low", "high", *_OPTIONAL]
    ]
    optional = [record[name] for name in _OPTIONAL]
    for k, name in enumerate(record["names"]):
        figures = [record[column][k] for column in _COLUMNS]
        tag = (
            f"{FIT_FORMAT}/{FILE_FORMAT_VERSION}::{seals.BLANK_SEAL}"
            if k == 0
            else f"{FIT_FORMAT}/{FILE_FORMAT_VERSION}"
        )
        interval = record["intervals"][k]
        rows.append([name, *figures, record["t"], record["sigma2"], tag, *interval, *optional])
    return rows


def read_fit(record: Record) -> SimpleNamespace:
    """Whatever the file holds, under the names that a `Fit` has for it."""
    names = checks.checked_column_names(record["names"], len(record["theta"]))
    arrays = {x: checks.finite_array(record[x], x) for x in _ARRAYS if x in record}
    return SimpleNamespace(**record | arrays | {"names": names})


def fit_record_from_table(table: Table) -> Record:
    """The plain data of a fit, from a table that `fit_rows` wrote."""

    def numbers(*names: str) -> np.ndarray:
        return table.numbers(list(map(table.column_of, names)))

    names = table.row_names or map(unescape_cell, table.text(table.column_of("name")))
    record: Record = {"names": list(names)} | {x: numbers(x)[:, 0] for x in _COLUMNS}
    record |= zip(("t", "sigma2"), numbers("t", "sigma2")[0].tolist(), strict=True)
    if table.find_column("low") is not None:
        record["intervals"] = numbers("low", "high")
    if all(table.find_column(name) is not None for name in _OPTIONAL):
        record["estimator"] = table.text(table.column_of("estimator"))[0].strip()
        record["residual_sd"] = float(numbers("residual_sd")[0, 0])
        record["degrees_of_freedom"] = int(numbers("degrees_of_freedom")[0, 0])
    return record
