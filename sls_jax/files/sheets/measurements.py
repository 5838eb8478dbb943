"""Read the measured runs of a filled-in run sheet, or of any table, for a fit.

There are three ways to know which columns are the predictors, each with its own function:

- `read_runs_of_planned_model`: the sheet holds the model that it was planned for.
- `read_runs_of_stated_model`: the user gives the text of a model, which names its factors.
- `read_regression_data`: there is no model, and each column of numbers has one coefficient.

The response is in the columns that `response_columns` chooses. If there are several, they are
*replicates* of one response, and are stacked: a row of the table then stands for as many runs as it
has responses.

A *note* is a remark for the user, which is added to `table.notes`. Only a file that sls_jax wrote
has `table.tags()`, in which a run sheet records its plan (see `tables.format_column`).
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...base import checks
from ...base.extras import import_optional
from ...designs.run_log import looks_missing
from ...formulas.factors import Factor
from ...formulas.formula import ParsedModel
from ...spaces.interface import labels_of
from ...spaces.model import Model
from ..records.designs import read_model_of_problem
from ..tables.column_roles import (
    column_roles_of,
    is_reserved_heading,
    level_index_of,
    note_added_columns,
)
from ..tables.repeated_runs import has_run_numbers, note_repeated_block
from ..tables.table import Table
from .response_columns import (
    guess_response_column,
    model_response_columns,
    named_response_columns,
    note_replicates_among_predictors,
    note_replicates_left_out,
    response_name,
)
from .runs import read_factor_settings, read_numbers_or_levels

# The proportions of a mixture have a constant sum, but for rounding. The range of the sums may be
# this fraction of their size.
_MAX_MIXTURE_SPREAD = 0.021
# A note spells out a formula of at most this many terms.
_MAX_SUGGESTED_TERMS = 6


class TableResponses(NamedTuple):
    """The responses of a table one by one, with replicates stacked and missing ones left out.

    Attributes:
        table: The table, with only the rows that hold a response.
        row_indices: For each response, the index of its row in `table`.
        values: The responses.
        name: What the response is called. The names of replicates are joined by commas.
        row_labels: For each response, the number of its row in the file, with its column if there
            are replicates.
        predictors: The numbers in some other columns of `table`, which were read together with the
            responses so that they have the same decimal mark.
    """

    table: Table
    row_indices: np.ndarray
    values: np.ndarray
    name: str
    row_labels: list[int] | list[str]
    predictors: np.ndarray


class RegressionData(NamedTuple):
    """A model matrix with a row for each response, the names of its columns, and the responses."""

    points: np.ndarray
    names: tuple[str, ...] | None
    responses: TableResponses


class FactorData(NamedTuple):
    """The factors of a model by name, each with a setting for every response, and the responses."""

    factors: dict[str, Sequence[object]]
    responses: TableResponses


# Tables with a model.


def planned_model(table: Table) -> Model | None:
    """The model that a run sheet was planned for, or None if the table does not determine one.

    Sheets that were joined must all hold their models, and these must have the same text. The model
    of the first is then returned.

    Raises:
        ValueError: If the record of the model is damaged.
    """
    tags = table.tags()
    if not (tags and tags.metadata and tags.metadata[0].get("is_model")):
        return None
    try:
        texts = {problem["space"]["text"] for problem in tags.problems.values()}
        is_complete = all(metadata.get("check") in tags.problems for metadata in tags.metadata)
        if len(texts) != 1 or not is_complete:
            return None
        return read_model_of_problem(next(iter(tags.problems.values())))
    except (KeyError, TypeError, IndexError, AttributeError):
        raise ValueError(
            f'the column "format" of {table.source} is damaged: restore it, or delete it.'
        ) from None


def checked_planned_model(table: Table) -> Model | None:
    """The model that a run sheet was planned for, or None if it was planned for no model.

    Raises:
        ValueError: If the sheet was planned for a model, and does not hold it any more.
    """
    model = planned_model(table)
    if model is None and table.metadata().get("is_model"):
        raise ValueError(
            f"{table.source} has lost the rows that held its model, or joins sheets of different "
            "plans: give --model, and --theta if it is nonlinear."
        )
    return model


def read_runs_of_planned_model(table: Table, responses: Sequence[str], model: Model) -> FactorData:
    """The measured runs of a sheet, read by the factors and the levels of its own model.

    `responses` are the names that the user gave with --response, if any.
    """
    response_columns, measured = _read_model_responses(
        table, responses, model.formula.text.response, model.factor_names or ()
    )
    settings = read_factor_settings(measured.table, model.formula.factors, response_columns)
    return FactorData(labels_of(model, settings[measured.row_indices]).columns(), measured)


def read_runs_of_stated_model(
    table: Table, responses: Sequence[str], text: ParsedModel
) -> FactorData:
    """The measured runs of any table, whose factors are the columns that a model's text names.

    `responses` are the names that the user gave with --response, if any.
    """
    response_columns, measured = _read_model_responses(table, responses, text.response, text.names)
    return FactorData(_read_stated_factors(measured, text, response_columns), measured)


def _read_model_responses(
    table: Table, responses: Sequence[str], stated_response: str | None, factors: Sequence[str]
) -> tuple[list[int], TableResponses]:
    """The columns of responses in a table with these factors, and what those columns hold."""
    columns = model_response_columns(table, responses, stated_response, factors)
    if not (responses or table.tags()):
        unused = [column for column, name in enumerate(table.names or ()) if name not in factors]
        note_replicates_left_out(table, columns[0], unused)
    return columns, _read_responses_noting_repeats(table, columns)


def _read_stated_factors(
    measured: TableResponses, text: ParsedModel, response_columns: list[int]
) -> dict[str, Sequence[object]]:
    """The setting of each factor that a model's text names, for every response.

    If a column of a run sheet was renamed, the text may use its planned name or its new heading.
    """
    table = measured.table
    headings = [
        heading
        for column, heading in enumerate(table.names or ())
        if heading
        and column not in response_columns
        and (heading in text.names or not is_reserved_heading(heading))
    ]
    # Where the text uses the planned name of a renamed column, that name replaces the heading.
    renamed = {
        name: column
        for name, column in table.planned_columns.items()
        if name in text.names and name not in headings
    }
    headings = [
        heading
        for heading in headings
        if heading in text.names or table.find_column(heading) not in renamed.values()
    ]
    model = planned_model(table)
    planned_factors = model.formula.factors if model else ()
    factor_in_column = {
        table.planned_columns.get(factor.name): factor for factor in planned_factors
    }
    is_linear = not text.parameters
    settings = {}
    for name in text.factors_among(list(dict.fromkeys([*headings, *renamed]))):
        column = renamed[name] if name in renamed else table.column_of(name)
        factor = factor_in_column.get(column)
        as_levels = name in text.categorical_names
        if factor and is_linear and not factor.is_interval and (factor.is_text or as_levels):
            settings[name] = _read_categorical(table, column, factor, measured.row_indices)
        else:
            values = read_numbers_or_levels(table, column, as_levels)
            settings[name] = [values[row] for row in measured.row_indices.tolist()]
    return settings


def _read_categorical(
    table: Table, column: int, factor: Factor, row_indices: np.ndarray
) -> Sequence[object]:
    """Some rows of a planned factor's column, as a categorical series.

    The planned levels come first among its categories, so that the reference level stays the same.
    """
    texts = read_numbers_or_levels(table, column, as_levels=True)
    cells = table.text(column)
    text_factor = Factor(factor.name, tuple(factor.labels))
    level_of_cell: dict[str, object] = {}
    for cell, text in dict(zip(cells, texts, strict=True)).items():
        try:
            level_of_cell[cell] = text_factor.values[level_index_of(cell, text_factor)]
        except ValueError:  # A level that was added after the plan.
            level_of_cell[cell] = text
    categories = list(dict.fromkeys([*text_factor.values, *level_of_cell.values()]))
    levels = [level_of_cell[cells[row]] for row in row_indices.tolist()]
    pandas = import_optional("pandas", "a linear formula")
    return pandas.Series(pandas.Categorical(levels, categories))  # type: ignore[no-any-return]


# Tables without a model.


def read_regression_data(table: Table, responses: Sequence[str]) -> RegressionData:
    """The measured runs of a table without a model, whose other columns are the model matrix.

    `responses` are the names that the user gave with --response, if any. No intercept is added,
    unless the table has nothing but the response.
    """
    headed_response = table.find_column("response")
    if not responses and headed_response is not None:
        responses = ["response"]
    response_columns = named_response_columns(table, responses)
    # A sheet's own column "response" is no predictor, even if another column is fitted.
    roles = column_roles_of(table, *response_columns, headed_response if table.tags() else None)
    if roles.settings:
        raise ValueError(
            f"{table.source} is for a nonlinear model that it does not hold: use fit(mean=...) in "
            "Python, or give --model and --theta with its columns of settings as the factors."
        )
    if response_columns:
        note_replicates_among_predictors(table, response_columns[0], roles.points)
    elif roles.metadata:
        response_columns = [guess_response_column(table, roles.added, has_known_predictors=True)]
    else:
        response_columns = [guess_response_column(table, roles.points, has_known_predictors=False)]
    _require_unique_headings(table, response_columns)
    predictor_columns = [column for column in roles.points if column not in response_columns]
    note_added_columns(table, [column for column in roles.added if column not in response_columns])
    measured = _read_responses_noting_repeats(table, response_columns, predictor_columns)
    if not predictor_columns:
        table.notes.append(f"{table.source} has the response alone, so its mean is fitted.")
        return RegressionData(np.ones((len(measured.values), 1)), ("mean",), measured)
    names = table.names and tuple(table.names[column] for column in predictor_columns)
    if not table.tags():
        _note_no_intercept(table, measured.predictors, names)
    return RegressionData(measured.predictors[measured.row_indices], names, measured)


def _require_unique_headings(table: Table, columns: Sequence[int]) -> None:
    """Refuse a table in which another column has the heading of one of these, in any case."""
    headings = [heading.casefold() for heading in table.names or ()]
    for column in columns:
        if headings and headings.count(headings[column]) > 1:
            raise ValueError(
                f"{table.source} has two columns named {table.column_label(column)}: rename one."
            )


def _note_no_intercept(table: Table, matrix: np.ndarray, names: Sequence[str] | None) -> None:
    """Note a fit through the origin, unless the table is of weighings or implies a constant."""
    # A matrix of 0s and 1s says which objects are on the pan in each weighing. It needs no
    # intercept, unless a row of zeros weighs the empty pan, whose reading is the intercept.
    if np.isin(matrix, (0, 1)).all() and matrix.any(1).all():
        return
    if _implies_a_constant(matrix):
        return
    if names and len(names) <= _MAX_SUGGESTED_TERMS:
        terms = " + ".join(name if name.isidentifier() else f"`{name}`" for name in names)
        cure = f'give --model "~ {terms}"'
    else:
        cure = "add a column of ones"
    table.notes.append(
        f"{table.source} has no constant column, so the fit goes through the origin. For an "
        f"intercept, {cure}."
    )


def _implies_a_constant(matrix: np.ndarray) -> bool:
    """Whether a combination of the columns is constant, or their sum nearly is, as in a mixture."""
    scaled = matrix / np.maximum(np.abs(matrix).max(0), np.finfo(float).tiny)
    ones = np.ones(len(matrix))
    coefficients = np.linalg.lstsq(scaled, ones)[0]
    largest_residual = np.abs(scaled @ coefficients - ones).max()
    sums = matrix.sum(1)
    if largest_residual < 1e-9:
        return True
    return bool(matrix.shape[1] > 1 and np.ptp(sums) <= _MAX_MIXTURE_SPREAD * np.abs(sums).min())


# Reading the responses.


def _read_responses_noting_repeats(
    table: Table, columns: Sequence[int], predictors: Sequence[int] = ()
) -> TableResponses:
    """Read the responses, and note rows pasted twice in a table that does not number its runs."""
    measured = _read_responses(table, columns, predictors)
    if not (has_run_numbers(table) or table.tags()):
        note_repeated_block(measured.table)
    return measured


def _read_responses(
    table: Table, columns: Sequence[int], predictors: Sequence[int]
) -> TableResponses:
    """The responses in these columns, row by row, with the numbers in the columns `predictors`.

    Missing responses are left out, with a note.
    """
    if table.array is not None:  # It holds numbers alone.
        is_filled = np.ones((len(table.array), len(columns)), bool)
    else:
        is_missing = [list(map(looks_missing, table.text(column))) for column in columns]
        is_filled = ~np.array(is_missing).T
    if not is_filled.any():
        raise ValueError(
            f"{table.source}, row {table.rows[0].number}, column {table.offset + columns[0] + 1} "
            f"({table.column_label(columns[0])}) is empty, and so is the rest of that column: fill "
            "in the measurements, or name their column with --response."
        )
    if not is_filled.all():
        listed = checks.format_list("row", _row_labels(table, columns, ~is_filled))
        table.notes.append(f"{table.source}: runs with no response are left out: {listed}.")
    row_labels = _row_labels(table, columns, is_filled)
    if table.array is None:
        has_response = is_filled.any(1)
        rows = [table.rows[row] for row in np.flatnonzero(has_response).tolist()]
        table = replace(table, rows=rows)
        is_filled = is_filled[has_response]
    numbers = _with_gaps_filled(table, columns).numbers([*predictors, *columns])
    return TableResponses(
        table=table,
        row_indices=np.nonzero(is_filled)[0],
        values=numbers[:, len(predictors) :][is_filled],
        name=", ".join(response_name(table, column) for column in columns),
        row_labels=row_labels,
        predictors=numbers[:, : len(predictors)],
    )


def _row_labels(
    table: Table, columns: Sequence[int], is_chosen: np.ndarray
) -> list[int] | list[str]:
    """The row number of each chosen cell of these columns, with its column if there are several."""
    row_numbers = table.row_numbers
    rows, replicates = np.nonzero(is_chosen)
    if len(columns) == 1:
        return [row_numbers[row] for row in rows.tolist()]
    return [
        f"{row_numbers[row]} ({table.column_label(columns[replicate])})"
        for row, replicate in zip(rows.tolist(), replicates.tolist(), strict=True)
    ]


def _with_gaps_filled(table: Table, columns: Sequence[int]) -> Table:
    """The table with 0 for each missing replicate, so that the columns can be read together.

    One decimal mark is then inferred for all of them. The caller discards the zeros.
    """
    if len(columns) == 1 or table.array is not None:
        return table
    rows = [row._replace(cells=list(row.cells)) for row in table.rows]
    for row in rows:
        for column in columns:
            if looks_missing(row.cells[table.offset + column]):
                row.cells[table.offset + column] = "0"
    return replace(table, rows=rows)
