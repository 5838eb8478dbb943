"""Factors: levels of text, lists of numbers, and intervals.

A setting is a row of numbers, one for each factor, in which a level stands as its place.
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

NamedColumns = Mapping[str, Sequence[object] | np.ndarray]
# Soft hyphens, and spaces and marks of no width, which come along with pasted text.
_INVISIBLE = dict.fromkeys(map(ord, "\u00ad\u200b\u200e\u200f\u2060\ufeff"))


class Interval(NamedTuple):
    low: float
    high: float

    def __repr__(self) -> str:
        return f"interval({self.low:.15g}, {self.high:.15g})"


def interval(low: float, high: float) -> Interval:
    """A factor that can take any value from `low` to `high`.

    >>> interval(0, 150)
    interval(0, 150)
    """
    ends = Interval(checks.real_number(low, "low"), checks.real_number(high, "high"))
    width = ends.high - ends.low
    if width <= 0:
        raise ValueError(f"{ends} is empty: low must lie below high.")
    if not max(1e-9 * max(map(abs, ends)), 1e-290) < width < np.inf:
        raise ValueError(
            f"{ends} is too narrow or too wide to be searched in float64: measure the factor from "
            "a nearer origin, or in other units."
        )
    return ends


class Factor(NamedTuple):
    """A variable of a model. `values` are its numbers or its levels, or the ends of its interval.

    It `is_declared` if its levels came as a categorical column, so that they are surely text.
    """

    name: str
    values: tuple[float, ...] | tuple[str, ...]
    is_interval: bool = False
    is_declared: bool = False

    @property
    def is_text(self) -> bool:
        return isinstance(self.values[0], str)

    @property
    def labels(self) -> list[str]:
        """The values as they are printed."""
        return list(map(self.label, range(len(self.values))))

    def label(self, place: int) -> str:
        value = self.values[place]
        return value if isinstance(value, str) else f"{value:.12g}"

    @property
    def codes(self) -> Float[np.ndarray, "n"]:
        return np.arange(len(self.values)) + 0.0 if self.is_text else np.array(self.values, float)

    def encode(self, column: Sequence[object] | np.ndarray) -> Float[np.ndarray, "n"]:
        if not self.is_text:
            return checks.finite_array(column, f'the factor "{self.name}"', ndim=1)
        texts = _texts(column, self.name)
        places = {text: self.level_index(text) for text in dict.fromkeys(texts)}
        return np.array([places[text] for text in texts], float)

    def level_index(self, text: str) -> int:
        """A spreadsheet may have turned 01 into 1, or true into TRUE."""
        levels = list(map(str, self.values))
        for key in (str, _tidy, _as_number, lambda level: labels.fold_name(_tidy(level))):
            if len(same := [k for k, x in enumerate(levels) if key(x) == key(text)]) == 1:
                return same[0]
        hint = labels.did_you_mean(text, self.labels)
        raise ValueError(f'"{text}" is not a level of "{self.name}". {hint}')

    def nearest_levels(self, values: np.ndarray) -> np.ndarray:
        """The level that each number stands for. A spreadsheet may have cut its last digits."""
        levels = np.sort(self.codes)
        nearest = levels[np.searchsorted((levels[1:] + levels[:-1]) / 2, values)]
        is_stray = np.abs(values - nearest) > 1e-9 * np.abs(nearest) + 1e-15 * np.abs(levels).max()
        if is_stray.any():
            raise ValueError(
                f"{values[is_stray][0]:.12g} is not a level of C({self.name}), which has the "
                f"{checks.format_list('level', self.labels)}."
            )
        return np.asarray(nearest)

    def with_merged_spellings(self) -> "Factor":
        """The factor with one level for texts that differ only in ways that cannot be seen."""
        if not self.is_text:
            return self
        spellings: dict[str, list[str]] = {}
        for level in self.labels:
            spellings.setdefault(_tidy(level), []).append(level)
        levels = (same[0] if len(same) == 1 else tidy for tidy, same in spellings.items())
        return self._replace(values=tuple(levels))


def factor_of(name: str, given: object, sort: bool = False) -> Factor:
    """A factor from an interval, or from its values.

    Values keep their order, and every spelling, as those of a stored model must. With `sort` they
    are a column of runs: its levels are sorted, and those that look the same are merged.
    """
    if isinstance(given, Interval):
        return Factor(name, tuple(given), True)
    is_list = isinstance(given, Iterable) and getattr(given, "ndim", 1) == 1
    if not isinstance(given, Iterable) or isinstance(given, str | Mapping) or not is_list:
        raise ValueError(f'the factor "{name}" needs a list of levels, or interval(low, high).')
    order = _declared_order(given)
    if isinstance(given, set | frozenset):
        values = sorted(given, key=str)
    elif hasattr(given, "__array_namespace__"):  # JAX is slow to give its entries one by one.
        values = list(np.asanyarray(given))
    else:
        values = list(given)
    if not values:
        raise ValueError(f'the factor "{name}" has no levels.')
    if order is None and all(map(_is_number, values)):
        distinct = dict.fromkeys(checks.finite_array(values, f'the factor "{name}"').tolist())
        return Factor(name, tuple(sorted(distinct) if sort else distinct))

    levels = dict.fromkeys(_texts(values, name))
    if order is not None:
        declared = dict.fromkeys(text for text in _texts(order, name) if text in levels)
        factor = Factor(name, tuple(declared), is_declared=True)
    else:
        factor = Factor(name, tuple(sorted(levels) if sort else levels))
    return factor.with_merged_spellings() if sort else factor


def require_numbers(factor: Factor, user: str) -> None:
    """Refuse a text factor for a `user`, such as a power, that needs numbers."""
    if factor.is_text:
        words = [level for level in factor.labels if math.isnan(_as_number(level))]
        raise ValueError(
            f'{user} needs numbers, and "{factor.name}" has text levels, such as '
            f'"{(words or factor.labels)[0]}". Give plain numbers, without units or quotes, or '
            "code the levels as 0 and 1."
        )


def text_levels_of(factors: Sequence[Factor]) -> dict[str, tuple[str, ...]]:
    """Those of the text factors alone."""
    return {x.name: tuple(map(str, x.values)) for x in factors if x.is_text}


def is_table(value: object) -> TypeGuard[NamedColumns]:
    """A data frame or a dictionary. A series has items too, but is one column."""
    return labels.has_columns(value) and not hasattr(value, "dtype")


def columns_of(table: object, name: str) -> NamedColumns:
    """A data frame's columns, or a dictionary's."""
    if not is_table(table):
        raise ValueError(f"{name} must be a data frame, or a dict from each name to its values.")
    pairs = labels.named_columns(table)
    names = checks.checked_column_names([str(key) for key, _ in pairs], len(pairs))
    return dict(zip(names, (values for _, values in pairs), strict=True))


def encode_settings(
    factors: Sequence[Factor], columns: NamedColumns
) -> Float[np.ndarray, "n factors"]:
    for factor in factors:
        if factor.name not in columns:
            hint = labels.did_you_mean(factor.name, list(columns))
            raise ValueError(f'there is no column "{factor.name}". {hint}')
    parts = [factor.encode(columns[factor.name]) for factor in factors]
    if len(set(map(len, parts))) > 1:
        raise ValueError("the columns must all have the same length.")
    return np.column_stack(parts)


def _declared_order(column: Iterable[object]) -> Iterable[object] | None:
    """The levels of a categorical column of pandas or polars, in their order."""
    dtype = getattr(column, "dtype", None)
    if type(dtype).__name__ == "Categorical":  # That of polars, which has no order of its own.
        return sorted({level for level in column if level is not None}, key=str)
    return getattr(dtype, "categories", None)


def _is_number(value: object) -> bool:
    if isinstance(value, numbers.Real | Decimal):
        return not isinstance(value, bool)
    return getattr(value, "shape", None) == () and np.asarray(value).dtype.kind in "iuf"


def _tidy(text: str) -> str:
    """The text with its accents composed, its spaces single and plain, and nothing invisible."""
    return " ".join(unicodedata.normalize("NFC", text.translate(_INVISIBLE)).split())


def _texts(values: Iterable[object], name: str) -> list[str]:
    texts = []
    for row, value in enumerate(values):
        if is_missing_value(value) or not str(value).strip():
            raise ValueError(
                f'the factor "{name}" has no value at place {row}. If a level is called NA, '
                "read the table with keep_default_na=False."
            )
        texts.append(str(value).strip())
    return texts


def is_missing_value(value: object) -> bool:
    return value is None or (not isinstance(value, str) and str(value) in ("nan", "<NA>", "NaT"))


def _as_number(text: str) -> float:
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return math.nan
