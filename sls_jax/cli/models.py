"""From --model, --factor and --theta to models."""

import csv
from collections.abc import Sequence
from typing import NamedTuple

from ..files.columns import is_reserved
from ..files.models import is_code, typed_column
from ..files.numbers import looks_numeric
from ..files.table import Table
from ..formulas.factors import interval
from ..formulas.formula import Text
from ..spaces.model import Model
from ..spaces.worded import model_of
from .grids import parse_numbers
from .printing import warnings_as_notes


class ModelOptions(NamedTuple):
    text: str | None = None
    factors: list[str] | None = None
    guesses: list[str] | None = None

    @property
    def thetas(self) -> list[dict[str, float] | None]:
        """Each has its parameters in the order of the first."""
        found = [_guess(each) for each in self.guesses or ()]
        if any(each.keys() != found[0].keys() for each in found):
            raise ValueError("every --theta is a whole guess, and must name the same parameters.")
        return [{name: each[name] for name in found[0]} for each in found] or [None]

    def read(self) -> Text:
        if self.text is None:
            raise ValueError("--factor and --theta describe a model: give --model too.")
        return Text(self.text, list(self.thetas[0] or ()))

    def models(self, runs: Table | None) -> list[Model]:
        """One for each guess, on the factors or else on a table of the allowed runs."""
        text = self.read()
        if (runs is None) == (not self.factors):
            raise ValueError(
                "--model needs a --factor for each of its factors, or else --candidates with a "
                "table of the allowed runs, and not both."
            )
        if runs is None:
            columns = dict(map(_factor, self.factors or ()))
            if len(columns) < len(self.factors or ()):
                raise ValueError("each factor takes one --factor, and one has two.")
        else:
            columns = {name: _column(runs, name, text) for name in runs.names or () if name}
            columns = {name: values for name, values in columns.items() if values is not None}
        with warnings_as_notes():
            return [model_of(text.source, columns, x, runs is not None) for x in self.thetas]


def _column(runs: Table, name: str, text: Text) -> Sequence[object] | None:
    """A column that the model does not use goes on the sheet too, unless it has gaps."""
    try:
        is_idle = name not in text.names and is_reserved(name)
        return None if is_idle else typed_column(runs, runs.column_of(name), name in text.as_levels)
    except ValueError:
        if name in text.names:
            raise
        return None


def _factor(text: str) -> tuple[str, object]:
    name, sign, rest = (part.strip() for part in text.partition("="))
    if not (name and sign and rest):
        raise ValueError(
            f'--factor "{text}" must look like dose=0:150, dose=0:150:5 or resin=epoxy,acrylic.'
        )
    items = [item.strip() for item in next(csv.reader([rest], skipinitialspace=True))]
    parts, option = [part.strip() for item in items for part in item.split(":")], f"--factor {name}"
    if "" in items:
        raise ValueError(f"{option} has an empty level.")
    is_text = '"' in rest or any(is_code(x) or not looks_numeric(x) for x in parts)
    if is_text and (len(items) > 1 or ":" not in rest):
        return name, items
    if len(items) == 1 and len(parts) == 2:
        return name, interval(*parse_numbers(parts, option))
    return name, parse_numbers(items, option)


def _guess(text: str) -> dict[str, float]:
    pairs = [item.partition("=") for item in text.split(",")]
    guess = {name.strip(): value for name, sign, value in pairs if sign and ":" not in value}
    if len(guess) < len(pairs):
        raise ValueError(f'--theta "{text}" must name each parameter once, as in top=1,half=25.')
    return {name: parse_numbers([value], f"--theta {name}")[0] for name, value in guess.items()}
