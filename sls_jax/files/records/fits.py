"""The record of a fit, which is a dictionary for JSON, and its form as a table of parameters."""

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

# Each of these names is both a key of the record and an attribute of `Fit`.
_PER_PARAMETER_KEYS = ("theta", "standard_errors", "ols_theta", "ols_standard_errors")
_ARRAY_KEYS = (*_PER_PARAMETER_KEYS, "covariance", "intervals")
# These are always written, but the files of earlier releases lack them.
_OPTIONAL_KEYS = ("estimator", "residual_sd", "degrees_of_freedom")


def fit_record(found: Fit, skew: Asymmetry, response: str, warnings: list[str]) -> Record:
    """The record of a fit.

    Args:
        found: The fit.
        skew: The estimate of the errors' asymmetry t, which has its confidence interval.
        response: The name of the response.
        warnings: The notes that the user was given on the fit.
    """
    record: Record = {
        "runs": skew.size,
        "t": found.t,
        "t_interval": skew.interval,
        "sigma2": found.sigma2,
    }
    record |= {key: getattr(found, key) for key in _OPTIONAL_KEYS}
    record["names"] = found.names
    record |= {key: getattr(found, key).tolist() for key in _ARRAY_KEYS}
    return record | {"response": response, "warnings": warnings}


def read_fit(record: Record) -> SimpleNamespace:
    """An object with the entries of a fit's record as attributes, named as those of a `Fit` are."""
    names = checks.checked_column_names(record["names"], len(record["theta"]))
    arrays = {key: checks.finite_array(record[key], key) for key in _ARRAY_KEYS if key in record}
    attributes = record | arrays | {"names": names}
    return SimpleNamespace(**attributes)


def fit_rows(record: Record) -> list[list[object]]:
    """A fit's record as a table: the header, and then a row for each parameter.

    The numbers of the whole fit, such as t, are repeated in every row, and the covariance is left
    out. "low" and "high" are the ends of the parameter's confidence interval. The column "format"
    marks the file as a fit, and its first cell has room for the file's checksum (see `seals`).
    """
    rows: list[list[object]] = [
        ["name", *_PER_PARAMETER_KEYS, "t", "sigma2", "format", "low", "high", *_OPTIONAL_KEYS]
    ]
    optional = [record[key] for key in _OPTIONAL_KEYS]
    for index, name in enumerate(record["names"]):
        estimates = [record[key][index] for key in _PER_PARAMETER_KEYS]
        tag = f"{FIT_FORMAT}/{FILE_FORMAT_VERSION}"
        if index == 0:  # The empty field is for metadata, of which a fit has none.
            tag += f"::{seals.BLANK_SEAL}"
        interval = record["intervals"][index]
        rows.append([name, *estimates, record["t"], record["sigma2"], tag, *interval, *optional])
    return rows


def fit_record_from_table(table: Table) -> Record:
    """The record of a fit, from a table that `fit_rows` wrote."""

    def numbers_under(*headings: str) -> np.ndarray:
        return table.numbers(list(map(table.column_of, headings)))

    names = table.row_names or map(unescape_cell, table.text(table.column_of("name")))
    record: Record = {"names": list(names)}
    for key in _PER_PARAMETER_KEYS:
        record[key] = numbers_under(key)[:, 0]
    record["t"], record["sigma2"] = numbers_under("t", "sigma2")[0].tolist()
    if table.find_column("low") is not None:
        record["intervals"] = numbers_under("low", "high")
    if all(table.find_column(key) is not None for key in _OPTIONAL_KEYS):
        record["estimator"] = table.text(table.column_of("estimator"))[0].strip()
        record["residual_sd"] = float(numbers_under("residual_sd")[0, 0])
        record["degrees_of_freedom"] = int(numbers_under("degrees_of_freedom")[0, 0])
    return record
