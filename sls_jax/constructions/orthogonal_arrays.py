"""Orthogonal arrays: runs in which any two factors show each pair of their levels equally often.

The constructions are those of Hedayat, Sloane and Stufken, Orthogonal Arrays (1999), chapters 6
and 9. They reach every array of up to 25 runs, and many larger ones.
"""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import combinations, permutations, product
from typing import TypeAlias

import numpy as np
from jaxtyping import Int

from .finite_fields import multiplication_table, prime_power, subtraction_table
from .hadamard import hadamard, has_hadamard

LevelArray: TypeAlias = Int[np.ndarray, "runs factors"]
MAX_ARRAY_RUNS = 1024
# Up to these sizes, backtracking finds further columns and difference schemes in a moment.
_MOST_COLUMNS, _MOST_TRIES = 10_000, 2000


def orthogonal_array(runs: int, levels: Sequence[int]) -> LevelArray | None:
    """For factors with these numbers of levels, or None if no construction here gives one."""
    order = np.argsort(-np.array(levels), kind="stable")
    falling = tuple(levels[k] for k in order if levels[k] > 1)
    if runs > MAX_ARRAY_RUNS or (array := _array(runs, falling)) is None:
        return None
    return np.pad(array, ((0, 0), (0, len(levels) - len(falling))))[:, np.argsort(order)]


def regular_fraction(runs: int, factors: int) -> LevelArray | None:
    """Two levels, at the highest resolution that a greedy choice of generators reaches."""
    if runs & (runs - 1) or runs > MAX_ARRAY_RUNS:
        return None
    for resolution in range(7, 2, -1):
        # The fewest generators that add up to each word.
        fewest, generators = np.where(np.arange(runs) == 0, 0, runs + 7), list[int]()
        while len(generators) < factors and fewest.max() >= resolution - 1:
            generators.append(int((fewest >= resolution - 1).argmax()))
            fewest = np.minimum(fewest, 1 + fewest[np.arange(runs) ^ generators[-1]])
        if len(generators) == factors:
            return np.bitwise_count(np.arange(runs)[:, None] & generators).astype(int) % 2
    return None


@lru_cache(maxsize=256)
def _array(runs: int, levels: tuple[int, ...]) -> LevelArray | None:
    """`levels` are in falling order."""
    pairs = (a * b for a, b in combinations(levels, 2))
    if sum(levels) - len(levels) >= runs or any(runs % size for size in (*levels, *pairs)):
        return None
    if runs % (size := math.prod(levels)) == 0:
        return np.tile(np.indices(levels).reshape(len(levels), size).T, (runs // size, 1))
    if levels[0] == 2:
        return _signs(runs)[:, 1 : len(levels) + 1] if has_hadamard(runs) else None
    return next(_constructions(runs, levels), None)


def _constructions(runs: int, levels: tuple[int, ...]) -> Iterator[LevelArray]:
    divisors = [k for k in range(2, runs) if runs % k == 0]
    for symbols in divisors:
        if (scheme := _difference_scheme(runs // symbols, symbols)) is not None:
            yield from _developed(scheme, symbols, levels)
    if 4 in levels and runs % 8 == 0 and has_hadamard(runs // 2):
        yield from _doubled(runs // 2, levels)
    for copies in divisors:
        if (part := _array(runs // copies, levels)) is not None:
            yield np.tile(part, (copies, 1))
    if levels[1] == 2 and runs // levels[0] == 4:
        yield from _blocked(levels[0], len(levels) - 1)


def _developed(scheme: LevelArray, symbols: int, levels: tuple[int, ...]) -> Iterator[LevelArray]:
    """Each column of a scheme, shifted by every symbol, holds the factors of a smaller array.

    The remaining factors take an array on the rows of the scheme.
    """
    groups, rest = list[tuple[int, ...]]([()] * scheme.shape[1]), list[int]()
    for size in levels:
        fits = (k for k, own in enumerate(groups) if _array(symbols, (*own, size)) is not None)
        if (place := next(fits, None)) is None:
            rest.append(size)
        else:
            groups[place] += (size,)
    if (base := _array(len(scheme), tuple(rest))) is None:
        return
    shifted = subtraction_table(symbols)[scheme].transpose(1, 0, 2).reshape(scheme.shape[1], -1)
    parts = [np.asarray(_array(symbols, own))[k] for own, k in zip(groups, shifted, strict=True)]
    yield _sorted([base.repeat(symbols, 0), *parts], [*rest, *sum(groups, ())])


def _doubled(half: int, levels: tuple[int, ...]) -> Iterator[LevelArray]:
    """An array twice, beside a Hadamard matrix over its negative.

    A column of two levels that both have makes one of four levels with the column of halves.
    """
    twos, others = min(levels.count(2), half - 2), list(levels)
    others.remove(4)
    others = others[: len(others) - twos]
    if (base := _array(half, (*others, 2))) is None:
        return
    signs = _signs(half)
    base, signs = base[np.argsort(base[:, -1])], signs[np.argsort(signs[:, 1])]
    base, signs = np.vstack([base, base]), np.vstack([signs, 1 - signs])
    parts = [base[:, :-1], signs[:, :1] + 2 * signs[:, 1:2], signs[:, 2 : 2 + twos]]
    yield _sorted(parts, [*others, 4, *[2] * twos])


def _blocked(blocks: int, twos: int) -> Iterator[LevelArray]:
    """Columns of two levels that are balanced in each block of four runs."""
    if 6**blocks <= _MOST_COLUMNS:
        halves = sorted(set(permutations((0, 0, 1, 1))))
        columns = np.array(list(product(halves, repeat=blocks))).reshape(-1, 4 * blocks)
        # In their own order, the first few lead into a dead end.
        columns = np.random.default_rng(0).permutation(columns[columns[:, 0] == 0])
        if (found := _unrelated(columns, 2, twos)).shape[1] == twos:
            yield np.column_stack([np.arange(blocks).repeat(4), found])


@lru_cache(maxsize=64)
def _difference_scheme(rows: int, symbols: int) -> LevelArray | None:
    """The difference of any two columns holds each symbol equally often."""
    if rows % symbols:
        return np.zeros((rows, 1), int)
    if symbols == 2 and has_hadamard(rows):
        return _signs(rows)
    if prime_power(rows):
        return multiplication_table(rows) % symbols
    if symbols > 2 and symbols**rows <= _MOST_COLUMNS:
        return _unrelated(
            np.indices((1,) + (symbols,) * (rows - 1)).reshape(rows, -1).T, symbols, rows
        )
    return (
        multiplication_table(symbols)[np.arange(rows) % symbols] if prime_power(symbols) else None
    )


def _unrelated(columns: Int[np.ndarray, "n rows"], symbols: int, wanted: int) -> LevelArray:
    """As many as `wanted` of the columns whose differences are balanced, by backtracking."""
    minus, tries = subtraction_table(symbols), iter(range(_MOST_TRIES))

    def extend(chosen: list[np.ndarray], open_: np.ndarray) -> list[np.ndarray]:
        longest = chosen
        for k, column in enumerate(open_):
            is_short = len(chosen) + len(open_) - k <= len(longest)
            if is_short or len(longest) == wanted or next(tries, None) is None:
                break
            counts = (minus[open_[k + 1 :], column][..., None] == np.arange(symbols)).sum(1)
            rest = open_[k + 1 :][np.ptp(counts, axis=1) == 0]
            longest = max(longest, extend([*chosen, column], rest), key=len)
        return longest

    return np.array(extend([], columns)).T


def _signs(order: int) -> LevelArray:
    return (hadamard(order) < 0).astype(int)


def _sorted(parts: list[LevelArray], levels: list[int]) -> LevelArray:
    return np.hstack(parts)[:, np.argsort(-np.array(levels), kind="stable")]
