"""Orthogonal arrays: runs in which any two factors show each pair of their levels equally often.

An array has a row for each run and a column for each factor. A factor with s levels has the entries
0, ..., s - 1. Throughout, `levels` holds the number of levels of each factor, and in the private
functions that build an array it is in falling order.

The constructions are those of Hedayat, Sloane and Stufken, Orthogonal Arrays (1999), chapters 6
and 9. They reach every array of up to 25 runs, and many larger ones. The main tool is a *difference
scheme*: a matrix of symbols in which the difference of any two columns holds each symbol equally
often. The symbols are the elements of a finite field, or else the integers modulo their number.
"""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import chain, combinations, permutations, product
from typing import TypeAlias

import numpy as np
from jaxtyping import Int

from .finite_fields import multiplication_table, prime_power, subtraction_table
from .hadamard import hadamard, has_hadamard

LevelArray: TypeAlias = Int[np.ndarray, "runs factors"]

# No array with more runs is built.
MAX_ARRAY_RUNS = 1024
# The highest resolution that a regular fraction is tried at.
_MAX_RESOLUTION = 7
# Up to these sizes, backtracking finds further columns and difference schemes in a moment.
_MAX_CANDIDATE_COLUMNS = 10_000
_MAX_BACKTRACKING_STEPS = 2000


def orthogonal_array(runs: int, levels: Sequence[int]) -> LevelArray | None:
    """An orthogonal array of strength 2, or None if no construction here gives one.

    Args:
        runs: The number of rows.
        levels: The number of levels of each factor, in any order. One level is allowed too.
    """
    if runs > MAX_ARRAY_RUNS:
        return None
    order = _falling_order(levels)
    varying_levels = tuple(levels[k] for k in order if levels[k] > 1)
    array = _build_array(runs, varying_levels)
    if array is None:
        return None
    constant_factors = len(levels) - len(varying_levels)
    return np.pad(array, ((0, 0), (0, constant_factors)))[:, np.argsort(order)]


def regular_fraction(runs: int, factors: int) -> LevelArray | None:
    """A regular two-level fraction, of the highest resolution that a greedy search reaches.

    With 2^m runs, a *word* is a set of the m basic factors, stored as the bits of an integer. Each
    factor has a word as its generator, and its column is the sum of those basic factors modulo 2.
    The resolution is the fewest generators that add up to zero. Each generator in turn is the first
    word that keeps the resolution.

    Returns:
        The array, or None if `runs` is too large, is not a power of two, or allows no resolution of
        3 or more.
    """
    is_power_of_two = runs & (runs - 1) == 0
    if not is_power_of_two or runs > MAX_ARRAY_RUNS:
        return None
    words = np.arange(runs)
    for resolution in range(_MAX_RESOLUTION, 2, -1):
        generators: list[int] = []
        # The fewest generators that add up to each word, or a large number if none do.
        fewest = np.where(words == 0, 0, runs + _MAX_RESOLUTION)
        while len(generators) < factors and fewest.max() >= resolution - 1:
            generators.append(int((fewest >= resolution - 1).argmax()))
            fewest = np.minimum(fewest, 1 + fewest[words ^ generators[-1]])
        if len(generators) == factors:
            return np.bitwise_count(words[:, None] & generators).astype(int) % 2
    return None


@lru_cache(maxsize=256)
def _build_array(runs: int, levels: tuple[int, ...]) -> LevelArray | None:
    """An orthogonal array by the first construction that applies, or None."""
    degrees_of_freedom = sum(levels) - len(levels)
    pair_sizes = (a * b for a, b in combinations(levels, 2))
    if degrees_of_freedom >= runs or any(runs % size for size in (*levels, *pair_sizes)):
        return None  # No such array exists.
    factorial_runs = math.prod(levels)
    if runs % factorial_runs == 0:
        full_factorial = np.indices(levels).reshape(len(levels), factorial_runs).T
        return np.tile(full_factorial, (runs // factorial_runs, 1))
    if levels[0] == 2:  # Then every factor has two levels.
        return _binary_hadamard(runs)[:, 1 : len(levels) + 1] if has_hadamard(runs) else None
    return next(_recursive_constructions(runs, levels), None)


def _recursive_constructions(runs: int, levels: tuple[int, ...]) -> Iterator[LevelArray]:
    """The arrays that can be put together from smaller ones, in order of preference."""
    divisors = [k for k in range(2, runs) if runs % k == 0]
    for symbols in divisors:
        scheme = _difference_scheme(runs // symbols, symbols)
        if scheme is not None:
            yield from _by_developing_scheme(scheme, symbols, levels)
    if 4 in levels and runs % 8 == 0 and has_hadamard(runs // 2):
        yield from _by_doubling(runs // 2, levels)
    for copies in divisors:
        replicate = _build_array(runs // copies, levels)
        if replicate is not None:
            yield np.tile(replicate, (copies, 1))
    if levels[1] == 2 and runs // levels[0] == 4:
        yield from _by_blocks_of_four(levels[0], len(levels) - 1)


def _by_developing_scheme(
    scheme: LevelArray, symbols: int, levels: tuple[int, ...]
) -> Iterator[LevelArray]:
    """Yield the array that comes from developing a difference scheme, if the factors fit.

    To develop a scheme is to repeat each row once for every symbol, shifted by that symbol. Each
    column is then a factor with `symbols` levels, and can hold all the factors of a smaller array
    with `symbols` runs. The remaining factors take an array on the rows of the scheme.
    """
    column_count = scheme.shape[1]
    levels_by_column: list[tuple[int, ...]] = [()] * column_count
    remaining_levels: list[int] = []
    for level_count in levels:
        for k, column_levels in enumerate(levels_by_column):
            if _build_array(symbols, (*column_levels, level_count)) is not None:
                levels_by_column[k] += (level_count,)
                break
        else:
            remaining_levels.append(level_count)
    array_on_rows = _build_array(len(scheme), tuple(remaining_levels))
    if array_on_rows is None:
        return
    developed = subtraction_table(symbols)[scheme].transpose(1, 0, 2).reshape(column_count, -1)
    parts = [array_on_rows.repeat(symbols, 0)]
    for column_levels, column in zip(levels_by_column, developed, strict=True):
        parts.append(np.asarray(_build_array(symbols, column_levels))[column])
    yield _join_columns(parts, [*remaining_levels, *chain.from_iterable(levels_by_column)])


def _by_doubling(base_runs: int, levels: tuple[int, ...]) -> Iterator[LevelArray]:
    """Yield an array of 2 * base_runs runs with a four-level factor, if the other factors fit.

    Two copies of a smaller array stand beside a Hadamard matrix over its negative. The first column
    of the latter tells the copies apart. With a two-level column that the array and the Hadamard
    matrix have in common, it makes the four-level factor. The other Hadamard columns are two-level
    factors.
    """
    two_level_count = min(levels.count(2), base_runs - 2)
    base_levels = list(levels)
    base_levels.remove(4)
    base_levels = base_levels[: len(base_levels) - two_level_count]
    base = _build_array(base_runs, (*base_levels, 2))
    if base is None:
        return
    bits = _binary_hadamard(base_runs)
    # Sorting the rows makes the last column of the array equal to the second Hadamard column.
    base = base[np.argsort(base[:, -1])]
    bits = bits[np.argsort(bits[:, 1])]
    base = np.vstack([base, base])
    bits = np.vstack([bits, 1 - bits])
    four_level_column = bits[:, :1] + 2 * bits[:, 1:2]
    parts = [base[:, :-1], four_level_column, bits[:, 2 : 2 + two_level_count]]
    yield _join_columns(parts, [*base_levels, 4] + [2] * two_level_count)


def _by_blocks_of_four(blocks: int, two_level_count: int) -> Iterator[LevelArray]:
    """Yield an array with one factor of `blocks` levels and the rest of two, if a search finds one.

    Each level of the first factor is a block of four runs, within which every other column is
    balanced. There are six ways to balance a block.
    """
    if 6**blocks > _MAX_CANDIDATE_COLUMNS:
        return
    balanced_blocks = sorted(set(permutations((0, 0, 1, 1))))
    candidates = np.array(list(product(balanced_blocks, repeat=blocks))).reshape(-1, 4 * blocks)
    # The candidates are shuffled, because in their own order the first few lead into a dead end.
    candidates = np.random.default_rng(0).permutation(candidates[candidates[:, 0] == 0])
    columns = _columns_with_balanced_differences(candidates, 2, two_level_count)
    if columns.shape[1] == two_level_count:
        yield np.column_stack([np.arange(blocks).repeat(4), columns])


@lru_cache(maxsize=64)
def _difference_scheme(rows: int, symbols: int) -> LevelArray | None:
    """A difference scheme with as many columns as can be had here, or None."""
    if rows % symbols:
        return np.zeros((rows, 1), int)  # No difference can be balanced, so one column is the most.
    if symbols == 2 and has_hadamard(rows):
        return _binary_hadamard(rows)
    # `symbols` divides `rows`, so the remainder keeps an element's lowest digits. That map respects
    # subtraction, and so keeps the differences balanced.
    if prime_power(rows):
        return multiplication_table(rows) % symbols
    if symbols > 2 and symbols**rows <= _MAX_CANDIDATE_COLUMNS:
        # Every column that starts with 0.
        candidates = np.indices((1,) + (symbols,) * (rows - 1)).reshape(rows, -1).T
        return _columns_with_balanced_differences(candidates, symbols, rows)
    if prime_power(symbols):
        return multiplication_table(symbols)[np.arange(rows) % symbols]
    return None


def _columns_with_balanced_differences(
    candidates: Int[np.ndarray, "n rows"], symbols: int, wanted: int
) -> LevelArray:
    """Choose columns, by backtracking, so that the difference of any two is balanced.

    Args:
        candidates: The columns to choose from, one in each row.
        symbols: The number of symbols, each of which a balanced difference holds equally often.
        wanted: The number of columns at which the search stops.

    Returns:
        The largest set that the search met, as the columns of a matrix. It may fall short.
    """
    subtract = subtraction_table(symbols)
    steps_left = _MAX_BACKTRACKING_STEPS

    def extend(chosen: list[np.ndarray], compatible: np.ndarray) -> list[np.ndarray]:
        """The longest extension of `chosen` by candidates that are compatible with all of it."""
        nonlocal steps_left
        longest = chosen
        for k, column in enumerate(compatible):
            cannot_improve = len(chosen) + len(compatible) - k <= len(longest)
            if cannot_improve or len(longest) == wanted or steps_left == 0:
                break
            steps_left -= 1
            later = compatible[k + 1 :]
            symbol_counts = (subtract[later, column][..., None] == np.arange(symbols)).sum(1)
            is_balanced = np.ptp(symbol_counts, axis=1) == 0
            longest = max(longest, extend([*chosen, column], later[is_balanced]), key=len)
        return longest

    return np.array(extend([], candidates)).T


def _binary_hadamard(order: int) -> LevelArray:
    """A Hadamard matrix with 0 for +1 and 1 for -1, so that its first column is all 0."""
    return (hadamard(order) < 0).astype(int)


def _join_columns(parts: list[LevelArray], levels: list[int]) -> LevelArray:
    """The parts side by side, with their columns sorted by falling number of levels."""
    return np.hstack(parts)[:, _falling_order(levels)]


def _falling_order(levels: Sequence[int]) -> np.ndarray:
    """The indices of the factors by falling number of levels, with ties in their given order."""
    return np.argsort(-np.array(levels), kind="stable")
