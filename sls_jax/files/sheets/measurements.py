"""The measured runs of a filled-in sheet or of any table, as a matrix or as a model's factors."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...base import checks
from ...base.extras import import_optional
from ...base.labels import fold_name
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
from ..tables.numbers import looks_numeric
from ..tables.row_checks import has_run_numbers, note_repeated_block
from ..tables.table import Table
from .runs import read_factor_settings, read_numbers_or_levels


class TableResponses(NamedTuple):
    """The responses one by one. `table` has the rows that hold any, and `row_indices` indexes those.

    `row_labels` names each response's row in the file, with its column if there are replicates.
    """

    table: Table
    row_indices: np.ndarray
    values: np.ndarray
    name: str
    row_labels: list[int] | list[str]
    # The numbers in some other columns of `table`, which were read with the same decimal mark.
    predictors: np.ndarray


class RegressionData(NamedTuple):
    """A model matrix with a row for each response, and the names of its columns."""

    points: np.ndarray
    names: tuple[str, ...] | None
    responses: TableResponses


class FactorData(NamedTuple):
    """The factors of a model by name, each with an entry for every response."""

    factors: dict[str, Sequence[object]]
    responses: TableResponses


def planned_model(table: Table) -> Model | None:
    """The model that a run sheet was planned for, if it holds one. Joined sheets must agree."""
    tags = table.tags()
    if not (tags and tags.metadata and tags.metadata[0].get("is_model")):
        return None
    try:
        texts = {problem["space"]["text"] for problem in tags.problems.values()}
        if len(texts) != 1 or any(x.get("check") not in tags.problems for x in tags.metadata):
            return None
        return read_model_of_problem(next(iter(tags.problems.values())))
    except (KeyError, TypeError, IndexError, AttributeError):
        raise ValueError(
            f'the column "format" of {table.source} is damaged: restore it, or delete it.'
        ) from None


def checked_planned_model(table: Table) -> Model | None:
    """The model that a run sheet was planned for, or None if it was planned for no model."""
    tags = table.tags()
    model = planned_model(table)
    if model is None and tags and tags.metadata and tags.metadata[0].get("is_model"):
        raise ValueError(
            f"{table.source} has lost the rows that held its model, or joins sheets of different "
            "plans: give --model, and --theta if it is nonlinear."
        )
    return model


def read_runs_of_planned_model(table: Table, responses: Sequence[str], model: Model) -> FactorData:
    """The measured runs of a sheet, read by the factors and the levels of its own model."""
    stated = model.formula.text.response
    columns, measured = _responses_beside(table, responses, stated, model.factor_names or ())
    settings = read_factor_settings(measured.table, model.formula.factors, columns)
    return FactorData(labels_of(model, settings[measured.row_indices]).columns(), measured)


def read_runs_of_stated_model(
    table: Table, responses: Sequence[str], text: ParsedModel
) -> FactorData:
    """The measured runs of any table, whose factors are the columns that a model's text names."""
    columns, measured = _responses_beside(table, responses, text.response, text.names)
    return FactorData(_stated_factors(measured, text, columns), measured)


def _responses_beside(
    table: Table, responses: Sequence[str], stated: str | None, factors: Sequence[str]
) -> tuple[list[int], TableResponses]:
    """The columns of responses in a table with these factors, and what those columns hold."""
    columns = _study_responses(table, responses, stated, factors)
    if not (responses or table.tags()):
        unused = [k for k, name in enumerate(table.names or ()) if name not in factors]
        note_replicates_left_out(table, columns[0], unused)
    return columns, _read_responses_noting_repeats(table, columns)


def read_regression_data(table: Table, responses: Sequence[str]) -> RegressionData:
    """A table without a model, in which each column of numbers is a parameter."""
    planned = table.find_column("response")
    columns = named_response_columns(table, responses or ([] if planned is None else ["response"]))
    roles = column_roles_of(table, *columns, planned if table.tags() else None)
    if roles.settings:
        raise ValueError(
            f"{table.source} is for a nonlinear model that it does not hold: use fit(mean=...) in "
            "Python, or give --model and --theta with its columns of settings as the factors."
        )
    if columns:
        note_replicates_among_predictors(table, columns, roles.points)
    else:
        is_sheet = bool(roles.metadata)
        columns = [
            guess_response_column(table, roles.added if is_sheet else roles.points, is_sheet)
        ]
    headings = [name.casefold() for name in table.names or ()]
    for column in columns:
        if headings and headings.count(headings[column]) > 1:
            raise ValueError(
                f"{table.source} has two columns named {table.column_label(column)}: rename one."
            )
    points = [k for k in roles.points if k not in columns]
    note_added_columns(table, [k for k in roles.added if k not in columns])
    measured = _read_responses_noting_repeats(table, columns, points)
    if not points:
        table.notes.append(f"{table.source} has the response alone, so its mean is fitted.")
        return RegressionData(np.ones((len(measured.values), 1)), ("mean",), measured)
    names = table.names and tuple(table.names[k] for k in points)
    if not table.tags():
        _note_no_intercept(table, measured.predictors, names)
    return RegressionData(measured.predictors[measured.row_indices], names, measured)


def _read_responses_noting_repeats(
    table: Table, columns: list[int], points: Sequence[int] = ()
) -> TableResponses:
    measured = read_responses(table, columns, points)
    if not (has_run_numbers(table) or table.tags()):
        note_repeated_block(measured.table)
    return measured


def _study_responses(
    table: Table, responses: Sequence[str], stated: str | None, factors: Sequence[str]
) -> list[int]:
    """The columns of --response, or of the formula's left side, or else the likely one."""
    if responses:
        return named_response_columns(table, responses)
    for name in (stated, "response"):
        if name and table.find_column(name) is not None:
            _note_other_response(table, table.column_of(name))
            return [table.column_of(name)]
    taken = set(map(fold_name, factors))
    spare = [
        k
        for k, name in enumerate(table.names or ())
        if name and fold_name(name) not in taken and not is_reserved_heading(name)
    ]
    spare = [k for k in spare if k not in table.planned_columns.values()]
    if table.find_column("y") in spare:
        return [table.column_of("y")]
    return [guess_response_column(table, spare, must_be_alone=True)]


def _note_other_response(table: Table, chosen: int) -> None:
    other = table.find_column("response")
    if other is not None and other != chosen and any(table.text(other)):
        table.notes.append(
            f"{table.source}: the model names {table.column_label(chosen)}, "
            'so the column "response" is '
            "left out. To fit that one, give --response response."
        )


def _stated_factors(
    measured: TableResponses, text: ParsedModel, responses: list[int]
) -> dict[str, Sequence[object]]:
    """The columns that a model's text names. A sheet's factors may go by their planned names."""
    table = measured.table
    known = [
        name
        for k, name in enumerate(table.names or ())
        if name and k not in responses and (name in text.names or not is_reserved_heading(name))
    ]
    renamed = {x: k for x, k in table.planned_columns.items() if x in text.names and x not in known}
    known = [x for x in known if x in text.names or table.find_column(x) not in renamed.values()]
    model = planned_model(table)
    planned = {table.planned_columns.get(x.name): x for x in model.formula.factors} if model else {}
    factors = {}
    for name in text.factors_among(list(dict.fromkeys([*known, *renamed]))):
        column = renamed[name] if name in renamed else table.column_of(name)
        factor = planned.get(column)
        as_levels = name in text.categorical_names
        if factor and not (factor.is_interval or text.parameters) and (factor.is_text or as_levels):
            factors[name] = _in_planned_order(table, column, factor, measured.row_indices)
        else:
            values = read_numbers_or_levels(table, column, as_levels)
            factors[name] = [values[k] for k in measured.row_indices.tolist()]
    return factors


def _in_planned_order(
    table: Table, column: int, factor: Factor, places: np.ndarray
) -> Sequence[object]:
    """A categorical column with the planned levels first, so that the reference stays the same."""
    texts = read_numbers_or_levels(table, column, as_levels=True)
    cells = table.text(column)
    levels = Factor(factor.name, tuple(factor.labels))
    spellings: dict[str, object] = {}
    for cell, text in dict(zip(cells, texts, strict=True)).items():
        try:
            spellings[cell] = levels.values[level_index_of(cell, levels)]
        except ValueError:  # A level that was added after the plan.
            spellings[cell] = text
    order = list(dict.fromkeys([*levels.values, *spellings.values()]))
    pandas = import_optional("pandas", "a linear formula")
    categories = pandas.Categorical([spellings[cells[k]] for k in places.tolist()], order)
    return pandas.Series(categories)  # type: ignore[no-any-return]


def _note_no_intercept(table: Table, matrix: np.ndarray, names: Sequence[str] | None) -> None:
    """Note a fit through the origin, unless the table is of weighings or implies a constant."""
    if np.isin(matrix, (0, 1)).all() and matrix.any(1).all():  # An empty pan calls for a tare.
        return
    scaled = matrix / np.maximum(np.abs(matrix).max(0), np.finfo(float).tiny)
    ones = np.ones(len(matrix))
    # The slack is for the proportions of a mixture, which sum to 1 but for their rounding.
    misfit = np.abs(scaled @ np.linalg.lstsq(scaled, ones)[0] - ones).max()
    sums = matrix.sum(1)
    if misfit < 1e-9 or (matrix.shape[1] > 1 and np.ptp(sums) <= 0.021 * np.abs(sums).min()):
        return
    if names:
        terms = " + ".join(name if name.isidentifier() else f"`{name}`" for name in names)
        cure = f'give --model "~ {terms}"' if len(names) <= 6 else "add a column of ones"
    else:
        cure = "add a column of ones"
    table.notes.append(
        f"{table.source} has no constant column, so the fit goes through the origin. For an "
        f"intercept, {cure}."
    )


# Headings such as "rep 2", "OD_b" and "y3 (mg)": a stem, a counter, and perhaps a unit.
_COUNTED = re.compile(r"(.*?)(?:[ _.#-]*\d+|[ _.#-]+[a-z])( ?[(\[].*[)\]])?")
_REPLICATE = re.compile(
    r"y|(.*[ _.-])?(rep|repl|replicate|repeat|trial|response|reading|measurement|result|obs)"
)


def named_response_columns(table: Table, names: Sequence[str]) -> list[int]:
    """The columns that --response names. One name may list several, with commas."""
    columns = []
    for name in names:
        parts = [part.strip() for part in name.split(",")]
        is_list = table.find_column(name) is None and all(
            table.find_column(x) is not None for x in parts
        )
        columns += [_response_column(table, part) for part in (parts if is_list else [name])]
    for column in columns:
        if columns.count(column) > 1:
            raise ValueError(f"--response names the column {table.column_label(column)} twice.")
    return columns


def guess_response_column(table: Table, columns: list[int], must_be_alone: bool) -> int:
    """A guess among these columns: "y", or the last, or the only one with numbers if it must be."""
    if must_be_alone:
        columns = [k for k in columns if any(map(looks_numeric, table.text(k)))]
    named = table.find_column("y")
    if columns and named not in columns:
        _refuse_replicates(table, columns, must_be_alone)
    if not columns or (must_be_alone and len(columns) > 1):
        options = f": {', '.join(map(table.column_label, columns))}" if columns else ""
        raise ValueError(
            f'{table.source} has no column "response". Name one with --response{options}.'
        )
    column = named if named is not None and named in columns else columns[-1]
    if alike := _alike_columns(table, columns, column):
        listed = checks.format_list("column", list(map(table.column_label, alike)))
        table.notes.append(
            f"Column {table.column_label(column)} is taken as the response, "
            f"with {listed} among its "
            "predictors. If those are replicates of it, give a --response for each."
        )
    elif must_be_alone or (len(columns) > 1 and (column, column) != (named, columns[-1])):
        table.notes.append(
            f"Column {table.column_label(column)} is taken as the response; see --response."
        )
    return column


def note_replicates_among_predictors(
    table: Table, responses: Sequence[int], others: Sequence[int]
) -> None:
    """Note the predictors that are headed like replicates of the response."""
    stem = _stem(table, responses[0])
    if stem is None or not _REPLICATE.fullmatch(stem):
        return
    if family := [table.column_label(k) for k in others if _stem(table, k) == stem]:
        table.notes.append(
            f"{table.source}: the predictors include {checks.format_list('column', family)}. "
            "If they "
            "are replicates of the response, give a --response for each."
        )


def note_replicates_left_out(table: Table, response: int, others: Sequence[int]) -> None:
    """Note the columns outside the model that are headed like the response, and agree with it."""
    stem = _stem(table, response) or fold_name((table.names or ())[response])
    family = [k for k in others if k != response and _stem(table, k) == stem]
    if alike := _alike_columns(table, [response, *family], response):
        listed = checks.format_list("column", list(map(table.column_label, alike)))
        table.notes.append(
            f"{table.source}: the fit leaves out {listed}. To stack replicates of "
            f"{table.column_label(response)}, give a --response for each."
        )


def read_responses(
    table: Table, columns: Sequence[int], predictors: Sequence[int] = ()
) -> TableResponses:
    """The responses in these columns, row by row. Those that are missing are left out."""
    if table.array is not None:  # It holds numbers alone.
        is_filled = np.ones((len(table.array), len(columns)), bool)
    else:
        is_filled = ~np.array([list(map(looks_missing, table.text(k))) for k in columns]).T
    if not is_filled.any():
        raise ValueError(
            f"{table.source}, row {table.rows[0].number}, column {table.offset + columns[0] + 1} "
            f"({table.column_label(columns[0])}) is empty, "
            "and so is the rest of that column: fill in the "
            "measurements, or name their column with --response."
        )
    if not is_filled.all():
        listed = checks.format_list("row", _row_names(table, columns, ~is_filled))
        table.notes.append(f"{table.source}: runs with no response are left out: {listed}.")
    rows = _row_names(table, columns, is_filled)
    if table.array is None:
        is_used = is_filled.any(1)
        table = replace(table, rows=[table.rows[k] for k in np.flatnonzero(is_used).tolist()])
        is_filled = is_filled[is_used]
    numbers = _with_gaps_filled(table, columns).numbers([*predictors, *columns])
    values = numbers[:, len(predictors) :][is_filled]
    name = ", ".join(_response_name(table, column) for column in columns)
    places = np.nonzero(is_filled)[0]
    return TableResponses(table, places, values, name, rows, numbers[:, : len(predictors)])


def _response_column(table: Table, name: str) -> int:
    """A second stage heads the responses "response", and remembers their own heading."""
    own = table.find_column("response")
    if own is not None and fold_name(name) == fold_name(_response_name(table, own)):
        name = "response"
    return table.column_of(name)


def _response_name(table: Table, column: int) -> str:
    if not (table.names and table.names[column]):
        return f"column {table.column_label(column)}"
    tags = table.tags() if column == table.find_column("response") else None
    remembered = tags.metadata[0].get("response") if tags and tags.metadata else None
    return (
        remembered if remembered and table.find_column(remembered) is None else table.names[column]
    )


def _row_names(table: Table, columns: Sequence[int], chosen: np.ndarray) -> list[int] | list[str]:
    numbers = table.row_numbers
    places, replicates = np.nonzero(chosen)
    if len(columns) == 1:
        return [numbers[k] for k in places.tolist()]
    pairs = zip(places.tolist(), replicates.tolist(), strict=True)
    return [f"{numbers[k]} ({table.column_label(columns[j])})" for k, j in pairs]


def _with_gaps_filled(table: Table, columns: Sequence[int]) -> Table:
    """With 0 for each missing replicate, so that the columns settle on one decimal mark."""
    if len(columns) == 1 or table.array is not None:
        return table
    rows = [row._replace(cells=list(row.cells)) for row in table.rows]
    for row in rows:
        for column in columns:
            if looks_missing(row.cells[table.offset + column]):
                row.cells[table.offset + column] = "0"
    return replace(table, rows=rows)


def _stem(table: Table, column: int) -> str | None:
    match = _COUNTED.fullmatch(fold_name(table.names[column])) if table.names else None
    return match[1] if match else None


def _refuse_replicates(table: Table, columns: list[int], has_factors: bool) -> None:
    """Refuse to guess if the columns are headed as replicates are, or are numbered and agree.

    `has_factors` if the table's predictors are known, and are not among these columns.
    """
    stems = [_stem(table, k) for k in columns]
    for stem in dict.fromkeys(stem for stem in stems if stem is not None):
        family = [k for k, own in zip(columns, stems, strict=True) if own == stem]
        if len(family) < 2:
            continue
        is_last = family[-1] == columns[-1]
        if _REPLICATE.fullmatch(stem) or (
            is_last
            and (has_factors or len(family) < len(columns))
            and _alike_columns(table, family, family[-1]) == family[:-1]
        ):
            options = " ".join(f"--response {table.column_label(k)}" for k in family)
            raise ValueError(
                f"{table.source} seems to have replicates side by side. To stack them, give "
                f"{options}. If only one column is the response, name that one."
            )


def _alike_columns(table: Table, columns: list[int], response: int) -> list[int]:
    """The columns that differ from the response by little, beside the spread of its values."""
    if len(columns) < 2 or not table.names or len(table.rows) < 4:
        return []
    measured = table.numbers_or_nan(response)
    alike = []
    for column in columns:
        other = table.numbers_or_nan(column)
        both = np.isfinite(measured) & np.isfinite(other)
        if column == response or both.sum() < 4 or len(set(other[both])) < 0.75 * both.sum():
            continue
        with np.errstate(all="ignore"):
            if np.abs(measured - other)[both].mean() < 0.4 * measured[both].std():
                alike.append(column)
    # One such column alone is what a calibration against a reference looks like.
    return alike if len(alike) > 1 or len(columns) > 2 or _stem(table, response) else []
