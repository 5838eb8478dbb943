"""Recognise the factors in a plain matrix of candidates, whatever the order of its rows."""

import math

import numpy as np
from jaxtyping import Float, Int

# A product may have this many times the runs that the matrix has, and a factor this many levels.
_SPARSEST, _MOST_LEVELS = 4, 2048


def factored(matrix: Float[np.ndarray, "n columns"]) -> Int[np.ndarray, "n factors"] | None:
    """A different string of digits for each row, or None if the rows are far from a product.

    A column that tells no further rows apart, such as an interaction, is passed over. Columns that
    never show some pair of their values, such as the dummies of one factor, make one digit.
    """
    factors, cells = list[np.ndarray](), np.zeros(len(matrix), int)
    for column in matrix.T:
        if cells.max() + 1 == len(matrix):
            break
        if (own := _codes(column)) is None:
            return None
        if (finer := _joint(cells, own)).max() == cells.max():
            continue
        is_free = finer.max() + 1 == (cells.max() + 1) * (own.max() + 1)
        cells, apart = finer, []
        for factor in factors[::-1]:
            both = own if is_free else _joint(factor, own)
            if is_free or both.max() + 1 == (factor.max() + 1) * (own.max() + 1):
                apart.append(factor)
            elif (own := both).max() >= _MOST_LEVELS:
                return None
        factors = [*apart[::-1], own]
        if math.prod(int(x.max()) + 1 for x in factors) > _SPARSEST * len(matrix):
            return None
    return np.column_stack(factors) if factors and cells.max() + 1 == len(matrix) else None


def _codes(column: np.ndarray) -> np.ndarray | None:
    """The place of each entry among the values. Those that differ by rounding are one value."""
    column = np.ascontiguousarray(column)
    values = np.sort(column)
    starts = values[1:][np.diff(values) > 1e-12 * max(-values[0], values[-1])]
    return np.searchsorted(starts, column, "right") if len(starts) < _MOST_LEVELS else None


def _joint(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The place of each pair among those that occur."""
    pairs = first * (second.max() + 1) + second
    if pairs.max() > 16 * len(pairs):
        return np.unique(pairs, return_inverse=True)[1]
    return (np.cumsum(np.bincount(pairs) > 0) - 1)[pairs]
