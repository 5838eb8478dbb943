"""Read the runs that `sls-jax fit` is to fit, from a run sheet or from any table.

The model is that of --model, or else the one that a sheet was planned for. With neither, it is
linear in the table's columns.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...files.sheets import measurements
from ...files.tables.table import Table
from ...formulas.formula import ParsedModel
from ...formulas.tokens import tokens_of
from ...spaces.model import Model
from .spaces import InputReader, ModelOptions


class RunsToFit(NamedTuple):
    """The arguments of `fit`, with what was noticed in reading them.

    Attributes:
        X: A matrix with a row for each run. With a model, the columns by name, response included.
        y: The responses. With a model, the name of their column in X.
        mean: The model or its text, or None for a mean that is linear in the columns of X.
        theta: A first guess of the parameters of a nonlinear model.
        names: The names of the columns, if X is a matrix.
        response_name: What the output calls the response.
        row_labels: The number of each run's row in the file, by which a note can name it. For
            replicates that stand side by side it has the column too, as in '5 ("rep2")'.
        notes: What the user should know of how the table was read.
    """

    X: np.ndarray | Mapping[str, object]
    y: np.ndarray | str
    mean: str | Model | None
    theta: Mapping[str, float] | None
    names: Sequence[str] | None
    response_name: str
    row_labels: Sequence[object]
    notes: list[str]


def read_runs_to_fit(
    path: Path, responses: Sequence[str], options: ModelOptions, inputs: InputReader
) -> RunsToFit:
    """The runs of a file that have a response, and the model to fit to them.

    Args:
        path: The file.
        responses: The columns of --response. Several are replicates, and are stacked.
        options: --model and --theta.
        inputs: The reader of the file.
    """
    guess, *other_guesses = options.thetas
    if other_guesses:
        raise ValueError("fit starts from one guess: give one --theta.")
    wanted_columns = None
    if options.text is not None:
        wanted_columns = [*_names_in(options.text), *(responses or ["response"])]
    table = inputs.read_table(path, wanted_columns)
    try:
        return _runs_in_table(table, responses, options.text, guess)
    except ValueError as error:  # How the table was read may be the cause.
        raise ValueError(" ".join([str(error), *table.notes])) from None


def _runs_in_table(
    table: Table, responses: Sequence[str], model_text: str | None, guess: dict[str, float] | None
) -> RunsToFit:
    """The runs of a table, for the stated model, or else the planned one, or else a linear one."""
    if model_text is not None:
        guess = _with_planned_guess(table, model_text, guess)
        parsed = ParsedModel(model_text, list(guess or ()))
        measured = measurements.read_runs_of_stated_model(table, responses, parsed)
        return _runs_of_model(table, measured, parsed.source, guess)
    planned_model = measurements.checked_planned_model(table)
    if planned_model is not None:
        measured = measurements.read_runs_of_planned_model(table, responses, planned_model)
        return _runs_of_model(table, measured, planned_model, guess)
    if guess:
        raise ValueError("--theta is a guess for a model: give --model too.")
    points, names, response = measurements.read_regression_data(table, responses)
    return RunsToFit(
        X=points,
        y=response.values,
        mean=None,
        theta=None,
        names=names,
        response_name=response.name,
        row_labels=response.row_labels,
        notes=table.notes,
    )


def _runs_of_model(
    table: Table,
    measured: measurements.FactorData,
    mean: str | Model,
    guess: Mapping[str, float] | None,
) -> RunsToFit:
    """The arguments of `fit` for a model, with the response as one more column."""
    response = measured.responses
    return RunsToFit(
        X={**measured.factors, response.name: response.values},
        y=response.name,
        mean=mean,
        theta=guess,
        names=None,
        response_name=response.name,
        row_labels=response.row_labels,
        notes=table.notes,
    )


def _names_in(model_text: str) -> list[str]:
    """The distinct names in the text of a model, in order."""
    names = (token.text for token in tokens_of(model_text) if token.kind == "name")
    return list(dict.fromkeys(names))


def _with_planned_guess(
    table: Table, model_text: str, guess: dict[str, float] | None
) -> dict[str, float] | None:
    """The user's guess of theta, completed from the nonlinear model that a sheet was planned for.

    A name in the text that is neither guessed nor a column takes its planned value, if it has one.
    """
    given = guess or {}
    unknown_names = [
        name
        for name in _names_in(model_text)
        if name not in given and table.find_column(name) is None
    ]
    if not unknown_names:
        return guess
    model = measurements.planned_model(table)
    if model is None or model.formula.is_linear:
        return guess
    planned = zip(model.names, model.theta.tolist(), strict=True)
    completed = {name: value for name, value in planned if name in unknown_names} | given
    return completed or None
