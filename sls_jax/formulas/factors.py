"""Factors: levels of text, lists of numbers, and intervals.

A setting is a row of numbers, one for each factor, in which a level stands as its place.
"""

import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, TypeGuard

import numpy as np
from jaxtyping import Float

from ..base import checks, labels

Columns = Mapping[str, Sequence[object] | np.ndarray]


class Interval(NamedTuple):
    low: float
    high: float

    def __repr__(self) -> str:
        return f"interval({self.low:g}, {self.high:g})"

    def rounded(self, values: np.ndarray) -> np.ndarray:
        """To three digits of the distance from the nearer end, which a person can set."""
        distances = np.minimum(values - self.low, self.high - values)
        digits = 2 - np.floor(np.log10(np.where(distances > 0, distances, 1))).astype(int)
        near = [round(x, k) for x, k in zip(values.tolist(), digits.tolist(), strict=True)]
        return np.clip(np.where(distances > 0, near, values), self.low, self.high) + 0.0


def interval(low: float, high: float) -> Interval:
    """A factor that can take any value from `low` to `high`.

    >>> interval(0, 150)
    interval(0, 150)
    """
    ends = Interval(checks.real_number(low, "low"), checks.real_number(high, "high"))
    if not 1e-9 * max(map(abs, ends)) < ends.high - ends.low < np.inf:
        raise ValueError(f"{ends} is empty, or too narrow for float64: low must lie below high.")
    return ends


class Factor(NamedTuple):
    """`values` are its numbers or its levels, or the ends of its interval."""

    name: str
    values: tuple[float, ...] | tuple[str, ...]
    is_interval: bool = False

    @property
    def is_text(self) -> bool:
        return isinstance(self.values[0], str)

    @property
    def labels(self) -> list[str]:
        """The values as they are printed."""
        return [x if isinstance(x, str) else f"{x:.12g}" for x in self.values]

    @property
    def codes(self) -> Float[np.ndarray, "n"]:
        return np.arange(len(self.values)) + 0.0 if self.is_text else np.array(self.values, float)

    def encoded(self, column: Sequence[object] | np.ndarray) -> Float[np.ndarray, "n"]:
        if not self.is_text:
            return checks.finite_array(column, f'the factor "{self.name}"', ndim=1)
        texts = _texts(column, self.name)
        places = {text: self.place_of(text) for text in dict.fromkeys(texts)}
        return np.array([places[text] for text in texts], float)

    def place_of(self, text: str) -> int:
        """A spreadsheet may have turned 01 into 1, or true into TRUE."""
        levels = list(map(str, self.values))
        for key in (str, _as_number, labels.folded):
            if len(same := [k for k, x in enumerate(levels) if key(x) == key(text)]) == 1:
                return same[0]
        hint = labels.suggestion(text, levels)
        raise ValueError(f'"{text}" is not a level of "{self.name}". {hint}')


def factor_of(name: str, given: object, sort: bool = False) -> Factor:
    """From an interval, or from values, which keep their order unless `sort`."""
    if isinstance(given, Interval):
        return Factor(name, tuple(given), True)
    if isinstance(given, str | Mapping) or not isinstance(given, Iterable):
        raise ValueError(f'the factor "{name}" needs a list of levels, or interval(low, high).')
    order = getattr(getattr(given, "dtype", None), "categories", None)
    values = sorted(given, key=str) if isinstance(given, set | frozenset) else list(given)
    if not values:
        raise ValueError(f'the factor "{name}" has no levels.')
    if order is None and all(
        isinstance(x, numbers.Real) and not isinstance(x, bool) for x in values
    ):
        distinct = dict.fromkeys(checks.finite_array(values, f'the factor "{name}"').tolist())
        return Factor(name, tuple(sorted(distinct) if sort else distinct))
    levels = dict.fromkeys(_texts(values, name))
    if order is not None:
        return Factor(name, tuple(x for x in _texts(order, name) if x in levels))
    return Factor(name, tuple(sorted(levels) if sort else levels))


def levels_of(factors: Sequence[Factor]) -> dict[str, tuple[str, ...]]:
    """Those of the text factors alone."""
    return {x.name: tuple(map(str, x.values)) for x in factors if x.is_text}


def is_table(value: object) -> TypeGuard[Columns]:
    """A data frame or a dictionary. A series has items too, but is one column."""
    return hasattr(value, "items") and not hasattr(value, "dtype")


def columns_of(table: object, name: str) -> Columns:
    """A data frame's columns, or a dictionary's."""
    if not is_table(table):
        raise ValueError(f"{name} must be a data frame, or a dict from each name to its values.")
    pairs = list(table.items())
    names = checks.column_names([key for key, _ in pairs], len(pairs))
    return dict(zip(names, (values for _, values in pairs), strict=True))


def encoded(factors: Sequence[Factor], columns: Columns) -> Float[np.ndarray, "n factors"]:
    for factor in factors:
        if factor.name not in columns:
            hint = labels.suggestion(factor.name, list(columns))
            raise ValueError(f'there is no column "{factor.name}". {hint}')
    parts = [factor.encoded(columns[factor.name]) for factor in factors]
    if len(set(map(len, parts))) > 1:
        raise ValueError("the columns must all have the same length.")
    return np.column_stack(parts)


def _texts(values: Iterable[object], name: str) -> list[str]:
    texts = []
    for row, value in enumerate(values):
        if is_gap(value) or not str(value).strip():
            raise ValueError(
                f'the factor "{name}" has no value at place {row}. If a level is called NA, '
                "read the table with keep_default_na=False."
            )
        texts.append(str(value).strip())
    return texts


def is_gap(value: object) -> bool:
    return value is None or (not isinstance(value, str) and str(value) in ("nan", "<NA>", "NaT"))


def _as_number(text: str) -> float:
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return math.nan
