"""The data of a fit: the user's settings X and responses y, checked and paired run by run.

X is either a matrix of numbers (`runs_from_matrix`) or a table of named columns
(`runs_from_table`). `FormulaOnRuns` joins such a table with a *model in words*, which is a text
such as "y ~ a + b", or a `Model` that was made from one. Rows whose response is missing are left
out, so the index of a *run* counts only the rows that have a response.
`PairedResponses` leads back from a run to its *row* of X, which is what a message must name.

pandas and polars are optional, so their objects are recognised by their attributes: for example,
only a pandas series or frame has `iloc`.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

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

# A function that takes the indices of runs, and gives words for them such as "rows 4, 7".
RowNamer: TypeAlias = Callable[[Sequence[int]], str]
# A column of any type, which may be a pandas series.
_Column = TypeVar("_Column")


class FitData(NamedTuple):
    """The runs and the model that a `Fit` keeps for printing and plotting.

    Attributes:
        labels: The settings of the runs, with the names of the factors.
        response: The response of each run.
        response_name: What to call the response.
        is_smooth: Whether the mean has a meaning between the values of a numeric factor. It is
            False if the formula makes any factor categorical with C(...).
        mean: A function of a table of settings and theta that gives the mean of each row, or None
            if no curve can be drawn.
        description: The model as it was read, in a few lines.
    """

    labels: Labels
    response: Float[np.ndarray, "n"]
    response_name: str
    is_smooth: bool
    mean: Callable[[np.ndarray, np.ndarray], Array] | None
    description: tuple[str, ...] = ()

    def __reduce__(self) -> tuple[object, ...]:
        """Pickle everything but the mean, since a function may not survive pickling."""
        return FitData, tuple(self._replace(mean=None))


class PairedResponses(NamedTuple):
    """The responses that are not missing, each with the row of X that it belongs to.

    Attributes:
        values: The responses, in the order of the rows of X.
        row_indices: For each response, the position of its row in X.
        row_names: A name for every row of X, with a response or without: its label in an index,
            or else its position.
    """

    values: Float[np.ndarray, "n"]
    row_indices: Int[np.ndarray, "n"]
    row_names: Sequence[object]

    @classmethod
    def of(
        cls, y: object, X: object, row_count: int, row_names: Sequence[object] | None
    ) -> "PairedResponses":
        """Pair y with the rows of X: by index if both have one, and otherwise by position.

        Args:
            y: The responses as the user gave them. A missing one is NaN, None, NA or masked.
            X: The settings as the user gave them. Only their index is used.
            row_count: The number of rows of X.
            row_names: What to call the rows of X, or None for their labels or positions.
        """
        order = labels.align_by_index(y, X, "y", "X")
        # pandas has missing values, such as NA, that NumPy cannot convert.
        if hasattr(y, "astype") and hasattr(y, "isna"):
            y = y.astype(object).where(~y.isna(), np.nan)
        if isinstance(y, np.ma.MaskedArray):
            y = np.ma.filled(y.astype(float), np.nan)
        response = checks.numeric_array(y, "y")
        if response.ndim == 2 and response.shape[1] == 1:
            response = response[:, 0]
        is_missing = np.isnan(response)
        if is_missing.size and is_missing.all():
            raise ValueError("no run has a response yet: y is missing throughout.")
        response = checks.finite_array(np.where(is_missing, 0, response), "y", ndim=1)
        if len(response) != row_count:
            raise ValueError(f"X has {row_count} rows and y has {len(response)}: they must match.")
        row_indices = np.flatnonzero(~is_missing[order])
        return cls(
            values=response[order][row_indices],
            row_indices=row_indices,
            row_names=row_names or labels.row_labels(X) or range(row_count),
        )

    def name_rows(self, runs: Sequence[int]) -> str:
        """Words such as "rows 4, 7", for runs that are counted among those with a response."""
        return checks.format_list("row", [self.row_names[self.row_indices[run]] for run in runs])

    def notes(self) -> list[str]:
        """A warning that names the rows with no response, if there are any."""
        missing = np.setdiff1d(np.arange(len(self.row_names)), self.row_indices)
        if not missing.size:
            return []
        rows = checks.format_list("row", [self.row_names[index] for index in missing])
        return [f"runs with no response are left out: {rows} of X."]


def runs_from_matrix(
    X: object, y: object, is_linear: bool, row_names: Sequence[object] | None
) -> tuple[np.ndarray, PairedResponses]:
    """Read the runs from an array or a frame of numbers.

    Args:
        X: The settings, with a run in each row.
        y: The responses.
        is_linear: Whether the mean is X @ theta, for which X must be a matrix or a series.
        row_names: What to call the rows of X, or None for their labels or positions.

    Returns:
        The rows of X that have a response, and those responses.
    """
    if isinstance(X, Mapping) or isinstance(y, str):
        raise ValueError(
            "a dict for X, or the name of a column for y, needs a model in words, such as "
            'mean="~ a + b". Otherwise give X and y as arrays of numbers.'
        )
    settings = checked_settings(X, "X")
    if is_linear and settings.ndim == 1:
        # A series is one column. Any other vector may be one row, so this check refuses it.
        if not hasattr(X, "to_frame"):
            checks.finite_array(X, "X", ndim=2)
        settings = settings[:, None]
    responses = PairedResponses.of(y, X, len(settings), row_names)
    return settings[responses.row_indices], responses


def runs_from_table(
    X: object, y: object, row_names: Sequence[object] | None
) -> tuple[NamedColumns, PairedResponses, list[str]]:
    """Read the runs from a data frame or a dict of columns.

    Args:
        X: The table, with a run in each row.
        y: The responses, or the name of their column in X.
        row_names: What to call the rows of X, or None for their labels or positions.

    Returns:
        The columns of X on the rows that have a response, those responses, and a warning for each
        series that could not be paired by its index.
    """
    columns = dict(columns_of(X, "for a model in words, X"))
    if isinstance(y, str) and y not in columns:
        raise ValueError(f'X has no column "{y}". {labels.did_you_mean(y, list(columns))}')
    row_count = _common_length(columns)

    # Series in a dict are paired by their index, and take the order of the first.
    notes: list[str] = []
    series_names = [name for name, column in columns.items() if hasattr(column, "iloc")]
    if isinstance(X, Mapping) and series_names:
        first_name = series_names[0]
        first = columns[first_name]
        for name in series_names[1:]:
            columns[name] = _align_series(columns[name], f'X["{name}"]', first, first_name, notes)
        y = _align_series(y, "y", first, first_name, notes)
        row_names = row_names or labels.row_labels(first)

    if isinstance(y, str):
        y = columns[y]
    responses = PairedResponses.of(y, X, row_count, row_names)
    kept = {name: _select_rows(column, responses.row_indices) for name, column in columns.items()}
    return kept, responses, notes


def _align_series(
    column: _Column, name: str, first: object, first_name: str, notes: list[str]
) -> _Column:
    """Put a series in the order of the first series of X. Any other column stays as it is.

    Args:
        column: The column to put in order.
        name: What a message calls that column.
        first: The first series of X.
        first_name: Its key in X.
        notes: Gains a warning if the two indexes differ. The column then keeps its order.
    """
    if not hasattr(column, "iloc"):
        return column
    try:
        return column.iloc[labels.align_by_index(column, first, name, first_name)]
    except ValueError:
        notes.append(
            f'{name} and X["{first_name}"] cannot be paired by their index, so they are paired by '
            "position. Check their order, or give both the same index."
        )
        return column


def _common_length(columns: NamedColumns) -> int:
    """The number of rows of a table, whose columns must be sequences of one length."""
    lengths = {}
    for name, column in columns.items():
        has_length = hasattr(column, "__len__") and getattr(column, "ndim", 1) > 0
        if not has_length or isinstance(column, str | set | frozenset | Mapping):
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


def _select_rows(column: Sequence[object] | np.ndarray, indices: np.ndarray) -> Sequence[object]:
    """The entries of a column at the given positions.

    A series keeps its type, so a categorical one keeps the order of its levels.
    """
    if hasattr(column, "iloc"):  # A pandas series.
        return column.iloc[indices]
    if hasattr(column, "to_numpy"):  # A polars series, for example.
        return column[indices]  # type: ignore[call-overload]
    if np.ma.isMA(column) or hasattr(column, "__array_namespace__"):
        column = np.asanyarray(column).tolist()  # A masked entry becomes None.
    values = list(column)
    return [values[index] for index in indices]


class FormulaOnRuns(NamedTuple):
    """A model in words, joined with the runs that it is to be fitted to.

    Attributes:
        formula: The model, with the factors that it uses.
        theta: The first guess of each parameter, or 0 where none was given.
        settings: A row for each run and a column for each factor. A text level is coded by its
            position among the levels of its factor.
    """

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
        """Join a model with the columns of a table, and code the settings of its factors.

        Args:
            mean: The text of a model, whose factors take their levels from the columns. Or a
                `Model`, which brings its own levels and its own guess.
            columns: The table, on the rows that have a response.
            theta: A dict of guesses, or None. They take the place of those of a `Model`.
            response_name: The name of the response. A column of that name is no factor unless the
                text names it.
            responses: The responses, which name the rows in an error.
        """
        guess = checked_guess(theta)
        factors: list[Factor] = []
        if isinstance(mean, str):
            text = ParsedModel(mean, list(guess))
            available = [name for name in columns if name != response_name or name in text.names]
            used_names = text.factors_among(available)
        else:
            text = mean.formula.text
            used_names = text.factors_among([factor.name for factor in mean.formula.factors])
            factors = [factor for factor in mean.formula.factors if factor.name in used_names]
            guess = dict(zip(mean.names, mean.updated_theta(guess).tolist(), strict=True))
        if text.response is not None and text.response in used_names:
            raise ValueError(
                f'"{text.response}" is on both sides of the model: leave it out of one.'
            )
        if not used_names:
            raise ValueError("the model uses no column: it needs at least one factor.")
        try:
            if not factors:
                factors = [factor_of(name, columns[name], sort=True) for name in used_names]
            settings = encode_settings(factors, columns)
        except ValueError:
            # If a missing setting is the cause, an error that names its row is more helpful.
            used_columns = {name: columns[name] for name in used_names if name in columns}
            _require_no_missing_settings(used_columns, responses)
            raise
        formula = formula_of(text.source, text.parameters, tuple(factors))
        start = np.array([guess.get(name, 0.0) for name in formula.names])
        return cls(formula, start, settings)

    def labels(self) -> Labels:
        """The settings of the runs, with the names of the factors and their text levels."""
        factors = self.formula.factors
        return Labels(
            settings=self.settings,
            factor_names=[factor.name for factor in factors],
            levels=text_levels_of(factors),
        )


def _require_no_missing_settings(columns: NamedColumns, responses: PairedResponses) -> None:
    """Refuse runs that have a response and lack a setting, naming them as the user knows them."""
    for name, column in columns.items():
        missing = [
            run
            for run, value in enumerate(column)
            if is_missing_value(value) or not str(value).strip()
        ]
        if missing:
            hint = ""
            if any(isinstance(value, str) for value in column):
                hint = " If a level is called NA, read the table with keep_default_na=False."
            raise ValueError(
                f'the factor "{name}" has no value in {responses.name_rows(missing)}: fill it in, '
                f"or leave the run out.{hint}"
            ) from None
