"""Models in files: as a record, and the columns of a table as their factors."""

from collections.abc import Sequence

import numpy as np

from ..base import checks
from ..designs.design import Design
from ..formulas.factors import Factor, factor_of, interval
from ..formulas.formula import Text, checked_guess
from ..spaces.interface import Record
from ..spaces.model import Model
from ..spaces.worded import built
from .columns import note_added, read_factor, roles_of
from .logs import read_log
from .numbers import looks_missing, looks_numeric
from .table import Table
from .text import as_name


def read_model(record: Record) -> Model:
    """Its text is checked as any other is."""
    guess = checked_guess(record.get("theta"))
    factors = [
        factor_of(str(x["name"]), interval(*x["interval"]) if "interval" in x else x["levels"])
        for x in record["factors"]
    ]
    runs = checks.finite_array(record["runs"], "the allowed runs", 2) if "runs" in record else None
    if runs is not None and runs.shape[1] != len(factors):
        raise ValueError("the allowed runs must have a column for each factor.")
    return built(Text(record["text"], list(guess)), factors, guess, runs)


def typed_column(table: Table, column: int, as_levels: bool = False) -> Sequence[object]:
    """Numbers, or else text. A few words among numbers are slips, unless they are `as_levels`."""
    cells = [as_name(cell) for cell in table.text(column)]
    distinct = [cell for cell in set(cells) if not looks_missing(cell)]
    words = sum(not looks_numeric(cell) for cell in distinct)
    if not (as_levels or any(map(is_code, distinct)) or 2 * words >= max(len(distinct), 1)):
        return list(table.numbers([column])[:, 0].tolist())
    if "" in cells:
        row = table.rows[cells.index("")].number
        raise ValueError(f"{table.source}, row {row} has no {table.name(column)}: fill it in.")
    return cells


def is_code(text: str) -> bool:
    """As 01 is, which would lose its zero as a number."""
    return text[:1] == "0" and text[1:2].isdigit()


def model_design(table: Table, model: Model) -> Design:
    """The runs of a sheet, or of any table that has the factors. It may have weights."""
    names = [factor.name for factor in model.formula.factors]
    weight = None if table.tags() or "weight" in map(str.casefold, names) else table.find("weight")
    columns = _columns_of(table, model.formula.factors, None)
    settings = _settings(table, columns, model.formula.factors)
    weights = np.ones(len(settings)) if weight is None else table.numbers([weight])[:, 0]
    log = read_log(table, [*columns, weight], model.formula.text.response)
    design = model.design_at(settings, weights)
    return design.labelled(design.labels._replace(log=log))


def settings_of(table: Table, factors: Sequence[Factor], response: int | None = None) -> np.ndarray:
    return _settings(table, _columns_of(table, factors, response), factors)


def _columns_of(table: Table, factors: Sequence[Factor], response: int | None) -> list[int]:
    names, tags = [factor.name for factor in factors], table.tags()
    if not (tags and tags.headings and tags.headings[0]["names"] == names):
        return [table.column_of(name) for name in names]
    roles = roles_of(table, response, table.find("response"))
    note_added(table, roles.added)
    return roles.points


def _settings(table: Table, columns: Sequence[int], factors: Sequence[Factor]) -> np.ndarray:
    return np.column_stack(
        [read_factor(table, *each) for each in zip(columns, factors, strict=True)]
    )
