"""The runs behind a fit: X and y as the user gave them, paired, and joined with the model."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float, Int

from ..base import checks, labels
from ..base.algebra import Array
from ..designs.design import Labels
from ..formulas.factors import (
    Factor,
    NamedColumns,
    columns_of,
    encode_settings,
    factor_of,
    is_missing_value,
    text_levels_of,
)
from ..formulas.formula import Formula, ParsedModel, checked_guess, formula_of
from ..spaces.model import Model
from ..spaces.regression import checked_settings

_Values = TypeVar("_Values")


class FitData(NamedTuple):
    """The data of a fit, kept for plots. `mean` takes a table of settings and theta."""

    # The settings of the runs, with the names of the factors.
    labels: Labels
    response: Float[np.ndarray, "n"]
    response_name: str
    # Whether the mean has a meaning between the settings of the runs.
    is_smooth: bool
    mean: Callable[[np.ndarray, np.ndarray], Array] | None
    # The model as it was read, in a few lines.
    description: tuple[str, ...] = ()

    def __reduce__(self) -> tuple[object, ...]:
        return FitData, tuple(self._replace(mean=None))  # A function may not survive pickling.


class PairedResponses(NamedTuple):
    """The responses that are not missing, with the place in X of the run that each belongs to.

    `row_names` has an entry for every row of X: its label in an index, or else its position.
    """

    values: Float[np.ndarray, "n"]
    row_indices: Int[np.ndarray, "n"]
    row_names: Sequence[object]

    @classmethod
    def of(
        cls, y: object, X: object, count: int, row_names: Sequence[object] | None
    ) -> "PairedResponses":
        """Pair y with the `count` rows of X: by index if both have one, and else by position."""
        order = labels.align_by_index(y, X, "y", "X")
        if hasattr(y, "astype") and hasattr(y, "isna"):
            y = y.astype(object).where(~y.isna(), np.nan)
        if isinstance(y, np.ma.MaskedArray):
            y = np.ma.filled(y.astype(float), np.nan)
        response = checks.numeric_array(y, "y")
        if response.ndim == 2 and response.shape[1] == 1:
            response = response[:, 0]
        missing = np.isnan(response)
        if missing.size and missing.all():
            raise ValueError("no run has a response yet: y is missing throughout.")
        response = checks.finite_array(np.where(missing, 0, response), "y", ndim=1)
        if len(response) != count:
            raise ValueError(f"X has {count} rows and y has {len(response)}: they must match.")
        places = np.flatnonzero(~missing[order])
        return cls(
            response[order][places], places, row_names or labels.row_labels(X) or range(count)
        )

    def name_rows(self, runs: Sequence[int]) -> str:
        """Words such as "rows 4, 7", for runs that are counted among those with a response."""
        return checks.format_list("row", [self.row_names[self.row_indices[run]] for run in runs])

    def notes(self) -> list[str]:
        """A note on the runs that have no response, if there are any."""
        missing = np.setdiff1d(np.arange(len(self.row_names)), self.row_indices)
        if not missing.size:
            return []
        rows = checks.format_list("row", [self.row_names[place] for place in missing])
        return [f"runs with no response are left out: {rows} of X."]


def runs_from_matrix(
    X: object, y: object, is_linear: bool, row_names: Sequence[object] | None
) -> tuple[np.ndarray, PairedResponses]:
    """The rows of an array or a frame of numbers that have a response, and those responses."""
    if isinstance(X, Mapping) or isinstance(y, str):
        raise ValueError(
            "a dict for X, or the name of a column for y, needs a model in words, such as "
            'mean="~ a + b". Otherwise give X and y as arrays of numbers.'
        )
    settings = checked_settings(X, "X")
    if is_linear and settings.ndim == 1:
        if not hasattr(X, "to_frame"):  # A series is one column, but a list may be one row.
            checks.finite_array(X, "X", ndim=2)
        settings = settings[:, None]
    responses = PairedResponses.of(y, X, len(settings), row_names)
    return settings[responses.row_indices], responses


def runs_from_table(
    X: object, y: object, row_names: Sequence[object] | None
) -> tuple[NamedColumns, PairedResponses, list[str]]:
    """The columns of a table on the rows that have a response, those responses, and any notes."""
    columns = dict(columns_of(X, "for a model in words, X"))
    if isinstance(y, str) and y not in columns:
        raise ValueError(f'X has no column "{y}". {labels.did_you_mean(y, list(columns))}')
    count = _common_length(columns)

    # Series in a dict are paired by their index, and take the order of the first.
    notes: list[str] = []
    indexed = [name for name, column in columns.items() if hasattr(column, "iloc")]
    if isinstance(X, Mapping) and indexed:
        first = columns[indexed[0]]
        for name in indexed[1:]:
            columns[name] = _beside(columns[name], f'X["{name}"]', first, indexed[0], notes)
        y = _beside(y, "y", first, indexed[0], notes)
        row_names = row_names or labels.row_labels(first)
    responses = PairedResponses.of(columns[y] if isinstance(y, str) else y, X, count, row_names)
    kept = {name: _rows_of(column, responses.row_indices) for name, column in columns.items()}
    return kept, responses, notes


def _beside(
    values: _Values, name: str, first: object, first_name: str, notes: list[str]
) -> _Values:
    """The values in the order of the first series. If the indexes differ, a note says so."""
    if not hasattr(values, "iloc"):
        return values
    try:
        return values.iloc[labels.align_by_index(values, first, name, first_name)]
    except ValueError:
        notes.append(
            f'{name} and X["{first_name}"] cannot be paired by their index, so they are paired by '
            "position. Check their order, or give both the same index."
        )
        return values


def _common_length(columns: NamedColumns) -> int:
    lengths = {}
    for name, column in columns.items():
        is_column = hasattr(column, "__len__") and getattr(column, "ndim", 1) > 0
        if not is_column or isinstance(column, str | set | frozenset | Mapping):
            raise ValueError(f'the column "{name}" of X must be a list, with a value for each run.')
        lengths[name] = len(column)
    if len(set(lengths.values())) > 1:
        longest = max(lengths, key=lengths.__getitem__)
        shortest = min(lengths, key=lengths.__getitem__)
        raise ValueError(
            f'the columns of X must all have the same length, but "{longest}" has '
            f'{lengths[longest]} values and "{shortest}" has {lengths[shortest]}.'
        )
    return next(iter(lengths.values()), 0)


def _rows_of(column: Sequence[object] | np.ndarray, places: np.ndarray) -> Sequence[object]:
    """Part of a column. A categorical one keeps its type, and so the order of its levels."""
    if hasattr(column, "iloc"):
        return column.iloc[places]
    if hasattr(column, "to_numpy"):
        return column[places]  # type: ignore[call-overload]
    if np.ma.isMA(column) or hasattr(column, "__array_namespace__"):
        column = np.asanyarray(column).tolist()  # A masked entry becomes None.
    values = list(column)
    return [values[place] for place in places]


class FormulaOnRuns(NamedTuple):
    """A model in words, joined with the runs: its formula, its guess, and the runs' settings."""

    formula: Formula
    theta: np.ndarray
    settings: Float[np.ndarray, "n factors"]

    @classmethod
    def of(
        cls,
        mean: str | Model,
        columns: NamedColumns,
        theta: object,
        response_name: str | None,
        responses: PairedResponses,
    ) -> "FormulaOnRuns":
        """A `Model` brings its own levels, and its guess unless `theta` gives another."""
        guess = checked_guess(theta)
        factors: list[Factor] = []
        if isinstance(mean, Model):
            text = mean.formula.text
            used = text.factors_among([factor.name for factor in mean.formula.factors])
            factors = [factor for factor in mean.formula.factors if factor.name in used]
            guess = dict(zip(mean.names, mean.updated_theta(guess).tolist(), strict=True))
        else:
            text = ParsedModel(mean, list(guess))
            used = text.factors_among([x for x in columns if x != response_name or x in text.names])
        if (response := text.response) is not None and response in used:
            raise ValueError(f'"{response}" is on both sides of the model: leave it out of one.')
        if not used:
            raise ValueError("the model uses no column: it needs at least one factor.")
        try:
            factors = factors or [factor_of(name, columns[name], sort=True) for name in used]
            table = encode_settings(factors, columns)
        except ValueError:
            _refuse_gaps({name: columns[name] for name in used if name in columns}, responses)
            raise
        formula = formula_of(text.source, text.parameters, tuple(factors))
        return cls(formula, np.array([guess.get(name, 0.0) for name in formula.names]), table)

    def labels(self) -> Labels:
        factors = self.formula.factors
        return Labels(None, self.settings, [x.name for x in factors], None, text_levels_of(factors))


def _refuse_gaps(columns: NamedColumns, responses: PairedResponses) -> None:
    """Name the rows that have a response and lack a setting, as the user knows them."""
    for name, column in columns.items():
        gaps = [
            run
            for run, value in enumerate(column)
            if is_missing_value(value) or not str(value).strip()
        ]
        if gaps:
            is_text = any(isinstance(value, str) for value in column)
            hint = " If a level is called NA, read the table with keep_default_na=False."
            raise ValueError(
                f'the factor "{name}" has no value in {responses.name_rows(gaps)}: fill it in, or '
                f"leave the run out.{hint if is_text else ''}"
            ) from None
