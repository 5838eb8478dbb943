"""The measured runs of a filled-in sheet or of any table, as a matrix or as a model's factors."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..base.extras import optional
from ..base.labels import folded
from ..formulas.factors import Factor
from ..formulas.formula import Text
from ..spaces.interface import labels_of
from ..spaces.model import Model
from .columns import is_reserved, level_of, note_added, roles_of
from .models import settings_of, typed_column
from .pasted import note_repeated_block, numbers_its_runs
from .problems import read_problem
from .responses import (
    Responses,
    likely_response,
    named_responses,
    note_replicates_left_out,
    note_unused_replicates,
    read_responses,
)
from .table import Table


class Experiment(NamedTuple):
    """A model matrix with a row for each response, and the names of its columns."""

    points: np.ndarray
    names: tuple[str, ...] | None
    responses: Responses


def planned_model(table: Table) -> Model | None:
    """The model that a run sheet was planned for, if it holds one. Joined sheets must agree."""
    tags = table.tags()
    if not (tags and tags.headings and tags.headings[0].get("is_model")):
        return None
    try:
        texts = {problem["space"]["text"] for problem in tags.problems.values()}
        if len(texts) != 1 or any(x.get("check") not in tags.problems for x in tags.headings):
            return None
        model = read_problem(next(iter(tags.problems.values()))).space
    except (KeyError, TypeError, IndexError, AttributeError):
        raise ValueError(
            f'the column "format" of {table.source} is damaged: restore it, or delete it.'
        ) from None
    return model if isinstance(model, Model) else None


def model_of(table: Table) -> Model | None:
    """The model that a run sheet was planned for, or None if it was planned for no model."""
    tags = table.tags()
    model = planned_model(table)
    if model is None and tags and tags.headings and tags.headings[0].get("is_model"):
        raise ValueError(
            f"{table.source} has lost the rows that held its model, or joins sheets of different "
            "plans: give --model, and --theta if it is nonlinear."
        )
    return model


def read_study(
    table: Table, responses: Sequence[str], mean: Text | Model
) -> tuple[dict[str, Sequence[object]], Responses]:
    """The factors of a model, with an entry for each response, and those responses."""
    text = mean.formula.text if isinstance(mean, Model) else mean
    factors = (mean.factor_names or ()) if isinstance(mean, Model) else text.names
    columns = _study_responses(table, responses, text.response, factors)
    if not (responses or table.tags()):
        unused = [k for k, name in enumerate(table.names or ()) if name not in factors]
        note_replicates_left_out(table, columns[0], unused)
    measured = _read_responses(table, columns)
    if isinstance(mean, Model):
        settings = settings_of(measured.table, mean.formula.factors, columns)
        return labels_of(mean, settings[measured.places]).columns(), measured
    return _stated_factors(measured, text, columns), measured


def read_experiment(table: Table, responses: Sequence[str]) -> Experiment:
    """A table without a model, in which each column of numbers is a parameter."""
    planned = table.find("response")
    columns = named_responses(table, responses or ([] if planned is None else ["response"]))
    roles = roles_of(table, *columns, planned if table.tags() else None)
    if roles.settings:
        raise ValueError(
            f"{table.source} is for a nonlinear model that it does not hold: use fit(mean=...) in "
            "Python, or give --model and --theta with its columns of settings as the factors."
        )
    if columns:
        note_unused_replicates(table, columns, roles.points)
    else:
        is_sheet = bool(roles.heading)
        columns = [likely_response(table, roles.added if is_sheet else roles.points, is_sheet)]
    headings = [name.casefold() for name in table.names or ()]
    for column in columns:
        if headings and headings.count(headings[column]) > 1:
            raise ValueError(
                f"{table.source} has two columns named {table.name(column)}: rename one."
            )
    points = [k for k in roles.points if k not in columns]
    note_added(table, [k for k in roles.added if k not in columns])
    measured = _read_responses(table, columns, points)
    if not points:
        table.notes.append(f"{table.source} has the response alone, so its mean is fitted.")
        return Experiment(np.ones((len(measured.values), 1)), ("mean",), measured)
    names = table.names and tuple(table.names[k] for k in points)
    if not table.tags():
        _note_no_intercept(table, measured.predictors, names)
    return Experiment(measured.predictors[measured.places], names, measured)


def _read_responses(table: Table, columns: list[int], points: Sequence[int] = ()) -> Responses:
    measured = read_responses(table, columns, points)
    if not (numbers_its_runs(table) or table.tags()):
        note_repeated_block(measured.table)
    return measured


def _study_responses(
    table: Table, responses: Sequence[str], stated: str | None, factors: Sequence[str]
) -> list[int]:
    """The columns of --response, or of the formula's left side, or else the likely one."""
    if responses:
        return named_responses(table, responses)
    for name in (stated, "response"):
        if name and table.find(name) is not None:
            _note_other_response(table, table.column_of(name))
            return [table.column_of(name)]
    taken = set(map(folded, factors))
    spare = [
        k
        for k, name in enumerate(table.names or ())
        if name and folded(name) not in taken and not is_reserved(name)
    ]
    spare = [k for k in spare if k not in table.planned.values()]
    if table.find("y") in spare:
        return [table.column_of("y")]
    return [likely_response(table, spare, must_be_alone=True)]


def _note_other_response(table: Table, chosen: int) -> None:
    other = table.find("response")
    if other is not None and other != chosen and any(table.text(other)):
        table.notes.append(
            f'{table.source}: the model names {table.name(chosen)}, so the column "response" is '
            "left out. To fit that one, give --response response."
        )


def _stated_factors(
    measured: Responses, text: Text, responses: list[int]
) -> dict[str, Sequence[object]]:
    """The columns that a model's text names. A sheet's factors may go by their planned names."""
    table = measured.table
    known = [
        name
        for k, name in enumerate(table.names or ())
        if name and k not in responses and (name in text.names or not is_reserved(name))
    ]
    renamed = {x: k for x, k in table.planned.items() if x in text.names and x not in known}
    known = [x for x in known if x in text.names or table.find(x) not in renamed.values()]
    model = planned_model(table)
    planned = {table.planned.get(x.name): x for x in model.formula.factors} if model else {}
    factors = {}
    for name in text.factors_among(list(dict.fromkeys([*known, *renamed]))):
        column = renamed[name] if name in renamed else table.column_of(name)
        factor = planned.get(column)
        as_levels = name in text.as_levels
        if factor and not (factor.is_interval or text.parameters) and (factor.is_text or as_levels):
            factors[name] = _in_planned_order(table, column, factor, measured.places)
        else:
            values = typed_column(table, column, as_levels)
            factors[name] = [values[k] for k in measured.places.tolist()]
    return factors


def _in_planned_order(
    table: Table, column: int, factor: Factor, places: np.ndarray
) -> Sequence[object]:
    """A categorical column with the planned levels first, so that the reference stays the same."""
    texts = typed_column(table, column, as_levels=True)
    cells = table.text(column)
    levels = Factor(factor.name, tuple(factor.labels))
    spellings: dict[str, object] = {}
    for cell, text in dict(zip(cells, texts, strict=True)).items():
        try:
            spellings[cell] = levels.values[level_of(cell, levels)]
        except ValueError:  # A level that was added after the plan.
            spellings[cell] = text
    order = list(dict.fromkeys([*levels.values, *spellings.values()]))
    pandas = optional("pandas", "a linear formula")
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
