"""A fit as plain data, as a table, and back."""

from types import SimpleNamespace

import numpy as np

from ..base import checks
from ..experiment.fits.asymmetry import Asymmetry
from ..experiment.fits.result import Fit
from ..spaces.interface import Record
from . import seals
from .table import Table
from .tags import FIT, VERSION
from .text import as_name

_COLUMNS = ("theta", "standard_errors", "ols_theta", "ols_standard_errors")
_ARRAYS = (*_COLUMNS, "covariance", "intervals")


def fit_record(found: Fit, skew: Asymmetry, response: str, warnings: list[str]) -> Record:
    arrays = {name: getattr(found, name).tolist() for name in _ARRAYS}
    about = {"runs": skew.size, "t": found.t, "t_interval": skew.interval, "sigma2": found.sigma2}
    return about | {"names": found.names} | arrays | {"response": response, "warnings": warnings}


def fit_rows(record: Record) -> list[list[object]]:
    rows = zip(*(record[name] for name in ("names", *_COLUMNS)), strict=True)
    body = [
        [*row, record["t"], record["sigma2"], f"{FIT}/{VERSION}", *ends]
        for row, ends in zip(rows, record["intervals"], strict=True)
    ]
    body[0][-3] += f"::{seals.BLANK}"
    return [["name", *_COLUMNS, "t", "sigma2", "format", "low", "high"], *body]


def read_fit(record: Record) -> SimpleNamespace:
    """Whatever the file holds, under the names that a `Fit` has for it."""
    names = checks.column_names(record["names"], len(record["theta"]))
    arrays = {x: checks.finite_array(record[x], x) for x in _ARRAYS if x in record}
    return SimpleNamespace(**record | arrays | {"names": names})


def record_of_table(table: Table) -> Record:
    def numbers(*names: str) -> np.ndarray:
        return table.numbers(list(map(table.column_of, names)))

    names = table.row_names or map(as_name, table.text(table.column_of("name")))
    record: Record = {"names": list(names)} | {x: numbers(x)[:, 0] for x in _COLUMNS}
    record |= zip(("t", "sigma2"), numbers("t", "sigma2")[0].tolist(), strict=True)
    return record | ({} if table.find("low") is None else {"intervals": numbers("low", "high")})
