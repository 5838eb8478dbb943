"""The runs that `sls-jax fit` is to fit, read from a sheet or from any table."""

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

    `row_labels` has the number of each run's row in the file, by which a note can name it. For replicates
    that stand side by side it has the column too, as in '5 ("rep2")'.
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

    Several `responses` are replicates, and are stacked.
    """
    guess, *more = options.thetas
    if more:
        raise ValueError("fit starts from one guess: give one --theta.")
    if options.text is None:
        table = inputs.read_table(path)
    else:
        table = inputs.read_table(path, [*_names_in(options.text), *(responses or ["response"])])
    try:
        if options.text is not None:
            guess = _with_planned_guess(table, options.text, guess)
            text = ParsedModel(options.text, list(guess or ()))
            measured = measurements.read_runs_of_stated_model(table, responses, text)
            return _runs_of_model(table, measured, text.source, guess)
        if (model := measurements.checked_planned_model(table)) is not None:
            measured = measurements.read_runs_of_planned_model(table, responses, model)
            return _runs_of_model(table, measured, model, guess)
        if guess:
            raise ValueError("--theta is a guess for a model: give --model too.")
        points, names, y = measurements.read_regression_data(table, responses)
        return RunsToFit(points, y.values, None, None, names, y.name, y.row_labels, table.notes)
    except ValueError as error:  # How the table was read may be the cause.
        raise ValueError(" ".join([str(error), *table.notes])) from None


def _runs_of_model(
    table: Table,
    measured: measurements.FactorData,
    mean: str | Model,
    guess: Mapping[str, float] | None,
) -> RunsToFit:
    """The arguments of `fit` for a model, with the response as one more column."""
    y = measured.responses
    columns = {**measured.factors, y.name: y.values}
    return RunsToFit(columns, y.name, mean, guess, None, y.name, y.row_labels, table.notes)


def _names_in(text: str) -> list[str]:
    return list(dict.fromkeys(token.text for token in tokens_of(text) if token.kind == "name"))


def _with_planned_guess(
    table: Table, text: str, guess: dict[str, float] | None
) -> dict[str, float] | None:
    """The guess, with a sheet's planned value for each parameter of the text that it lacks."""
    unknown = [
        x for x in _names_in(text) if x not in (guess or {}) and table.find_column(x) is None
    ]
    model = measurements.planned_model(table) if unknown else None
    if model is None or model.formula.is_linear:
        return guess
    planned = zip(model.names, model.theta.tolist(), strict=True)
    return {name: value for name, value in planned if name in unknown} | (guess or {}) or None
