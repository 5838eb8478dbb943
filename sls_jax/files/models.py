"""Models in files: as a record, and the columns of a table as their factors."""

from collections.abc import Sequence

import numpy as np

from ..base import checks
from ..designs.design import Design
from ..designs.logs import looks_missing
from ..formulas.factors import Factor, factor_of, interval
from ..formulas.formula import Text, checked_guess
from ..spaces.interface import Record
from ..spaces.model import Model
from ..spaces.worded import built
from .columns import note_added, read_factor, roles_of, weight_column
from .logs import with_log
from .numbers import is_code, looks_numeric
from .sheet_checks import note_far_settings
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


def model_design(table: Table, model: Model) -> Design:
    """The runs of a sheet, or of any table that has the factors. It may have weights."""
    factors = model.formula.factors
    response = model.formula.text.response
    names = [factor.name for factor in factors]
    columns = _columns_of(table, factors)
    weight = None
    if not table.tags():
        note_far_settings(table, dict(zip(names, columns, strict=True)), model.record(0))
        if "weight" not in map(str.casefold, [*names, response or ""]):
            weight = weight_column(table, "weight")
    settings = _settings(table, columns, factors)
    weights = np.ones(len(settings)) if weight is None else table.numbers([weight])[:, 0]
    return with_log(model.design_at(settings, weights), table, [*columns, weight], response)


def settings_of(table: Table, factors: Sequence[Factor], responses: Sequence[int]) -> np.ndarray:
    """The settings of a sheet that is to be fitted, with a note on the columns that were added."""
    settings = _settings(table, _columns_of(table, factors), factors)
    if _is_planned_with(table, factors):
        note_added(table, roles_of(table, *responses, table.find("response")).added)
    return settings


def _is_planned_with(table: Table, factors: Sequence[Factor]) -> bool:
    tags = table.tags()
    names = {factor.name for factor in factors}
    return bool(tags and tags.headings and set(tags.headings[0]["names"]) == names)


def _columns_of(table: Table, factors: Sequence[Factor]) -> list[int]:
    if _is_planned_with(table, factors):
        roles_of(table)  # It refuses a sheet that has lost a factor, or joins unlike sheets.
    names = [factor.name for factor in factors]
    return [table.planned[x] if x in table.planned else table.column_of(x) for x in names]


def _settings(table: Table, columns: Sequence[int], factors: Sequence[Factor]) -> np.ndarray:
    return np.column_stack(
        [read_factor(table, *each) for each in zip(columns, factors, strict=True)]
    )
