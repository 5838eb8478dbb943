"""The runs that `sls-jax fit` is to fit, read from a sheet or from any table."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..files import sheets
from ..formulas.formula import Text
from ..spaces.model import Model
from .inputs import Inputs
from .models import ModelOptions


class MeasuredRuns(NamedTuple):
    """The arguments of `fit`, with what was noticed in reading them.

    `rows` has the number of each run's row in the file, by which a note can name it.
    """

    X: np.ndarray | Mapping[str, object]
    y: np.ndarray | str
    mean: str | Model | None
    theta: Mapping[str, float] | None
    names: Sequence[str] | None
    response_name: str
    rows: Sequence[object]
    notes: list[str]


def read_runs(
    path: Path, responses: Sequence[str], options: ModelOptions, inputs: Inputs
) -> MeasuredRuns:
    """The runs of a file that have a response, and the model to fit to them."""
    response = responses[-1] if responses else None
    guess, *more = options.thetas
    text = None if options.text is None else options.read()
    if more:
        raise ValueError("fit starts from one guess: give one --theta.")
    wanted = [*text.names, text.response or response or "response"] if text else None
    table = inputs.table(path, wanted)
    try:
        if mean := text or sheets.model_of(table):
            columns, measured, name, rows = sheets.read_study(table, response, mean)
            stated = mean.source if isinstance(mean, Text) else mean
            X = columns | {name: measured}
            return MeasuredRuns(X, name, stated, guess, None, name, rows, table.notes)
        if guess:
            raise ValueError("--theta is a guess for a model: give --model too.")
        points, measured, names, name, rows = sheets.read_experiment(table, response)
    except ValueError as error:  # How the table was read may be the cause.
        raise ValueError(" ".join([str(error), *table.notes])) from None
    return MeasuredRuns(points, measured, None, None, names, name, rows, table.notes)
