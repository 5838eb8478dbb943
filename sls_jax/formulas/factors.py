"""Experimental factors, and the coding of their values as numbers.

A factor has levels of text, a list of numbers, or an interval. A *setting* gives each factor one
value. It is stored as a row of numbers, the *codes*: a number is its own code, and the code of a
text level is its index among the factor's levels.
"""

import math
import numbers
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from typing import NamedTuple, TypeGuard

import numpy as np
from jaxtyping import Float

from ..base import checks, labels

# A table, as a mapping from the name of each column to its values.
NamedColumns = Mapping[str, Sequence[object] | np.ndarray]
# A mapping for `str.translate` that deletes soft hyphens, and spaces and marks of no width. They
# come along with pasted text.
_INVISIBLE_CHARACTERS = dict.fromkeys(map(ord, "\u00ad\u200b\u200e\u200f\u2060\ufeff"))
# The narrowest interval that float64 can search: relative to the size of its ends, and absolutely.
_MIN_RELATIVE_WIDTH = 1e-9
_MIN_WIDTH = 1e-290


class Interval(NamedTuple):
    """The range of a continuous factor, as `interval` returns it.

    Attributes:
        low: The smallest value that the factor can take.
        high: The largest value.

    Example:
        >>> interval(0, 150).high
        150.0
    """

    low: float
    high: float

    def __repr__(self) -> str:
        return f"interval({self.low:.15g}, {self.high:.15g})"


def interval(low: float, high: float) -> Interval:
    """A continuous factor, which can take any value x with low <= x <= high.

    Give it to `model` in the place of a list of levels.

    Args:
        low: The smallest value that the factor can take.
        high: The largest value.

    Returns:
        The interval, with the attributes `low` and `high`.

    Raises:
        ValueError: If an end is not one finite number, if `low` is not below `high`, or if the
            interval is too narrow or too wide to be searched in float64. The width must exceed
            1e-9 times the size of either end.

    Example:
        >>> import sls_jax as sls
        >>> dose = sls.interval(0, 150)
        >>> dose
        interval(0, 150)
        >>> sls.model("~ dose + I(dose^2)", {"dose": dose})
        model("~ dose + I(dose^2)")
    """
    ends = Interval(checks.real_number(low, "low"), checks.real_number(high, "high"))
    width = ends.high - ends.low
    if width <= 0:
        raise ValueError(f"{ends} is empty: low must lie below high.")
    min_width = max(_MIN_RELATIVE_WIDTH * max(map(abs, ends)), _MIN_WIDTH)
    if not min_width < width < np.inf:
        raise ValueError(
            f"{ends} is too narrow or too wide to be searched in float64: measure the factor from "
            "a nearer origin, or in other units."
        )
    return ends


class Factor(NamedTuple):
    """An experimental factor: a named variable of a model, with the values that it can take.

    Attributes:
        name: The factor's name in the model and in tables.
        values: The numeric levels, the text levels, or the two ends of the interval.
        is_interval: Whether the factor can take any value between those two ends.
        is_declared: Whether the levels came as a categorical column of pandas or polars, so that
            they are surely meant as text.
    """

    name: str
    values: tuple[float, ...] | tuple[str, ...]
    is_interval: bool = False
    is_declared: bool = False

    @property
    def is_text(self) -> bool:
        """Whether the levels are text, and not numbers."""
        return isinstance(self.values[0], str)

    @property
    def labels(self) -> list[str]:
        """The values as they are printed."""
        return list(map(self.label, range(len(self.values))))

    def label(self, index: int) -> str:
        """The value with this index, as it is printed."""
        value = self.values[index]
        return value if isinstance(value, str) else f"{value:.12g}"

    @property
    def codes(self) -> Float[np.ndarray, "n"]:
        """The numbers that stand for the values in a setting."""
        if self.is_text:
            return np.arange(len(self.values), dtype=float)
        return np.array(self.values, float)

    def encode(self, column: Sequence[object] | np.ndarray) -> Float[np.ndarray, "n"]:
        """The codes of a column of this factor's values. A text must be one of the levels."""
        if not self.is_text:
            return checks.finite_array(column, f'the factor "{self.name}"', ndim=1)
        texts = _checked_texts(column, self.name)
        indices = {text: self.level_index(text) for text in dict.fromkeys(texts)}
        return np.array([indices[text] for text in texts], float)

    def level_index(self, text: str) -> int:
        """The index of the level that a text names.

        A spreadsheet may have turned 01 into 1, or true into TRUE. So ever looser comparisons are
        tried, until exactly one level matches.
        """
        levels = list(map(str, self.values))
        for key in (str, _normalise_text, _number_or_nan, _fold_text):
            matches = [index for index, level in enumerate(levels) if key(level) == key(text)]
            if len(matches) == 1:
                return matches[0]
        hint = labels.did_you_mean(text, self.labels)
        raise ValueError(f'"{text}" is not a level of "{self.name}". {hint}')

    def nearest_levels(self, values: np.ndarray) -> np.ndarray:
        """The numeric level that each number stands for.

        A spreadsheet may have cut a number's last digits. Any larger difference is refused.
        """
        levels = np.sort(self.codes)
        midpoints = (levels[1:] + levels[:-1]) / 2
        nearest = levels[np.searchsorted(midpoints, values)]
        tolerance = 1e-9 * np.abs(nearest) + 1e-15 * np.abs(levels).max()
        is_unmatched = np.abs(values - nearest) > tolerance
        if is_unmatched.any():
            raise ValueError(
                f"{values[is_unmatched][0]:.12g} is not a level of C({self.name}), which has the "
                f"{checks.format_list('level', self.labels)}."
            )
        return np.asarray(nearest)

    def with_merged_spellings(self) -> "Factor":
        """The factor with one level for texts that differ only in ways that cannot be seen."""
        if not self.is_text:
            return self
        spellings_of: dict[str, list[str]] = {}
        for level in self.labels:
            spellings_of.setdefault(_normalise_text(level), []).append(level)
        levels = [
            spellings[0] if len(spellings) == 1 else normalised
            for normalised, spellings in spellings_of.items()
        ]
        return self._replace(values=tuple(levels))


def factor_of(name: str, given: object, sort: bool = False) -> Factor:
    """Make a factor from an interval, or from its values.

    Args:
        name: The name of the factor.
        given: An `Interval`, or a list, set, array or column of values. Repeats are dropped.
        sort: If False, the values keep their order and every spelling, as those of a stored model
            must. If True, they are a column of runs: the levels are sorted, and those that look
            the same are merged. A categorical column keeps its declared order in either case.
    """
    if isinstance(given, Interval):
        return Factor(name, tuple(given), is_interval=True)
    if (
        not isinstance(given, Iterable)
        or isinstance(given, str | Mapping)
        or getattr(given, "ndim", 1) != 1
    ):
        raise ValueError(f'the factor "{name}" needs a list of levels, or interval(low, high).')
    categories = _declared_categories(given)
    values = _as_list(given)
    if not values:
        raise ValueError(f'the factor "{name}" has no levels.')
    if categories is None and all(map(_is_number, values)):
        distinct = dict.fromkeys(checks.finite_array(values, f'the factor "{name}"').tolist())
        return Factor(name, tuple(sorted(distinct) if sort else distinct))

    levels = dict.fromkeys(_checked_texts(values, name))
    if categories is None:
        factor = Factor(name, tuple(sorted(levels) if sort else levels))
    else:
        in_use = [text for text in _checked_texts(categories, name) if text in levels]
        factor = Factor(name, tuple(dict.fromkeys(in_use)), is_declared=True)
    return factor.with_merged_spellings() if sort else factor


def require_numbers(factor: Factor, needed_by: str) -> None:
    """Refuse a text factor. `needed_by` names what needs numbers, such as a power."""
    if factor.is_text:
        words = [level for level in factor.labels if math.isnan(_number_or_nan(level))]
        raise ValueError(
            f'{needed_by} needs numbers, and "{factor.name}" has text levels, such as '
            f'"{(words or factor.labels)[0]}". Give plain numbers, without units or quotes, or '
            "code the levels as 0 and 1."
        )


def text_levels_of(factors: Sequence[Factor]) -> dict[str, tuple[str, ...]]:
    """The levels of each text factor, by the factor's name."""
    return {factor.name: tuple(map(str, factor.values)) for factor in factors if factor.is_text}


def is_table(value: object) -> TypeGuard[NamedColumns]:
    """Whether a value is a data frame or a dictionary.

    A series has items too, but it is one column, and so no table.
    """
    return labels.has_columns(value) and not hasattr(value, "dtype")


def columns_of(table: object, name: str) -> NamedColumns:
    """The columns of a data frame or a dictionary. An error message calls the table `name`."""
    if not is_table(table):
        raise ValueError(f"{name} must be a data frame, or a dict from each name to its values.")
    pairs = labels.named_columns(table)
    names = checks.checked_column_names([str(key) for key, _ in pairs], len(pairs))
    return dict(zip(names, (values for _, values in pairs), strict=True))


def encode_settings(
    factors: Sequence[Factor], columns: NamedColumns
) -> Float[np.ndarray, "n factors"]:
    """The rows of a table as settings, with one column of codes for each factor."""
    for factor in factors:
        if factor.name not in columns:
            hint = labels.did_you_mean(factor.name, list(columns))
            raise ValueError(f'there is no column "{factor.name}". {hint}')
    codes = [factor.encode(columns[factor.name]) for factor in factors]
    if len(set(map(len, codes))) > 1:
        raise ValueError("the columns must all have the same length.")
    return np.column_stack(codes)


def is_missing_value(value: object) -> bool:
    """Whether a value is None, NaN, or the NA or NaT of pandas. No string is missing."""
    return value is None or (not isinstance(value, str) and str(value) in ("nan", "<NA>", "NaT"))


def _declared_categories(column: Iterable[object]) -> Iterable[object] | None:
    """The levels of a categorical column of pandas or polars in their order, or else None."""
    dtype = getattr(column, "dtype", None)
    if type(dtype).__name__ == "Categorical":  # This type of polars declares no order.
        return sorted({level for level in column if level is not None}, key=str)
    return getattr(dtype, "categories", None)


def _as_list(values: Iterable[object]) -> list[object]:
    """The values as a list. Those of a set are sorted, so that their order is reproducible."""
    if isinstance(values, set | frozenset):
        return sorted(values, key=str)
    if hasattr(values, "__array_namespace__"):  # JAX is slow to give its entries one by one.
        return list(np.asanyarray(values))
    return list(values)


def _checked_texts(values: Iterable[object], factor_name: str) -> list[str]:
    """The values as stripped texts. A missing or blank value is refused."""
    texts = []
    for row, value in enumerate(values):
        if is_missing_value(value) or not str(value).strip():
            raise ValueError(
                f'the factor "{factor_name}" has no value at place {row}. If a level is called NA, '
                "read the table with keep_default_na=False."
            )
        texts.append(str(value).strip())
    return texts


def _is_number(value: object) -> bool:
    """Whether a value is one real number, of Python or of an array library, and not a bool."""
    if isinstance(value, numbers.Real | Decimal):
        return not isinstance(value, bool)
    return getattr(value, "shape", None) == () and np.asarray(value).dtype.kind in "iuf"


def _normalise_text(text: str) -> str:
    """The text with its accents composed, its spaces single and plain, and nothing invisible."""
    return " ".join(unicodedata.normalize("NFC", text.translate(_INVISIBLE_CHARACTERS)).split())


def _fold_text(text: str) -> str:
    """The normalised text, folded for a comparison that ignores case."""
    return labels.fold_name(_normalise_text(text))


def _number_or_nan(text: str) -> float:
    """The number that a text spells, with a decimal point or a decimal comma, or else NaN."""
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return math.nan
