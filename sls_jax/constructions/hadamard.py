"""Hadamard matrices by the constructions of Sylvester, Paley and Williamson."""

import math
from collections.abc import Callable, Iterator
from functools import cache

import numpy as np
from jaxtyping import Float, Int

from ..base import checks
from .finite_fields import powers_of_generator, prime_power, subtraction_table

MAX_ORDER = 4096
_ORDER_TWO = np.array([[1, 1], [1, -1]])
# First rows of Williamson's circulants of order 23, found by Baumert, Golomb and Hall (1962).
_WILLIAMSON_ROWS = (
    "++---+---+-++-+---+---+",
    "+-++-++--++++++--++-++-",
    "+++---++-+-++-+-++---++",
    "+++-+++-+------+-+++-++",
)


def hadamard(order: int) -> Int[np.ndarray, "order order"]:
    """A matrix of +1 and -1 with orthogonal rows, whose first row and column are all +1.

    Every multiple of 4 up to 112 is covered, and most beyond.

    >>> hadamard(2).tolist()
    [[1, 1], [1, -1]]
    """
    order = checks.whole_number(order, "order", most=MAX_ORDER)
    if order > 2 and order % 4:
        raise ValueError(f"no Hadamard matrix has order {order}: use 1, 2 or a multiple of 4.")
    build = _recipe(order)
    if build is None:
        raise ValueError(
            f"none of the constructions here (Sylvester, Paley, Kronecker products, Williamson "
            f"for 92) gives a Hadamard matrix of order {order}."
        )
    matrix = build()
    matrix = matrix * matrix[0]
    return np.asarray(matrix * matrix[:, :1])


def has_hadamard(order: int) -> bool:
    return order <= MAX_ORDER and _recipe(order) is not None


@cache
def _recipe(order: int) -> Callable[[], np.ndarray] | None:
    if order <= 2:
        return lambda: _ORDER_TWO[:order, :order]
    if order % 4:
        return None
    # Paley comes first: the block designs cut from a product repeat their blocks.
    if prime_power(order - 1):
        return lambda: _paley_one(order - 1)
    if order % 8 == 4 and prime_power(order // 2 - 1):
        return lambda: _paley_two(order // 2 - 1)
    if order == 4 * len(_WILLIAMSON_ROWS[0]):
        return _williamson
    for factor in range(2, math.isqrt(order) + 1):  # The factor 2 is Sylvester's doubling.
        if order % factor == 0 and _recipe(factor) and _recipe(order // factor):
            return _product_recipe(factor, order // factor)
    return None


def _product_recipe(left: int, right: int) -> Callable[[], np.ndarray]:
    return lambda: np.kron(hadamard(left), hadamard(right))


def _paley_one(size: int) -> np.ndarray:
    return _conference(size, first_column=-1) + np.eye(size + 1, dtype=int)


def _paley_two(size: int) -> np.ndarray:
    on_diagonal = np.kron(np.eye(size + 1, dtype=int), [[1, -1], [-1, -1]])
    return np.kron(_conference(size, first_column=1), _ORDER_TWO) + on_diagonal


def _williamson() -> np.ndarray:
    rows = (np.array([1 if sign == "+" else -1 for sign in row]) for row in _WILLIAMSON_ROWS)
    a, b, c, d = (np.stack([np.roll(row, k) for k in range(len(row))]) for row in rows)
    return np.block([[a, b, c, d], [-b, a, -d, c], [-c, d, a, -b], [-d, -c, b, a]])


def _conference(size: int, first_column: int) -> np.ndarray:
    """The quadratic character of x - y over the field with `size` elements, with a border."""
    character = np.zeros(size, int)
    character[powers_of_generator(size)] = (-1) ** np.arange(size - 1)
    matrix = np.pad(character[subtraction_table(size)], (1, 0))
    matrix[0, 1:], matrix[1:, 0] = 1, first_column
    return matrix


# A construction for this many runs more or fewer is still a good start.
RUN_COUNT_OFFSETS = (0, -1, 1, -2, 2, -3)
_CYCLIC_ORDERS, _MOST_ORDER = range(13, 43), 1024
_MOST_BORDER, _STARTS, _STEPS_FOR_EACH_SIGN = 3, 24, 2


def large_determinant_matrices(
    runs: int, columns: int, random: np.random.Generator
) -> Iterator[Float[np.ndarray, "n n"]]:
    """Of about `runs` rows and at least so many columns. The first row and column are +1."""
    for order in (runs + step for step in RUN_COUNT_OFFSETS):
        if columns <= order <= _MOST_ORDER and has_hadamard(order):
            yield hadamard(order).astype(float)
    if runs in _CYCLIC_ORDERS and columns <= runs <= 1.25 * columns and not has_hadamard(runs):
        for block in range(max(3, runs // 7), runs // 2 + 1):
            for border in range(runs % block, _MOST_BORDER + 1, block):
                matrix = _searched(runs, block, border, random)
                yield matrix * matrix[0] * matrix[:, :1] * matrix[0, 0]


def _searched(order: int, block: int, border: int, random: np.random.Generator) -> np.ndarray:
    lines = np.arange(order)
    cycle, phase = np.divmod(lines - border, block)
    cycle = np.where(lines < border, lines, border + cycle)
    inner, size = np.outer(lines >= border, lines >= border), cycle[-1] + 1
    # Entries that must be equal share a name, and so a sign.
    names = (cycle[:, None] * size + cycle) * block + inner * ((phase - phase[:, None]) % block)
    names, owners = np.unique(names, return_inverse=True)
    rows, columns, lags = np.unravel_index(names, (size, size, block))

    frequencies = np.arange(block // 2 + 1)[:, None]
    repeats = np.where(2 * frequencies % block, 2, 1)  # With their conjugates.
    on_border = (frequencies == 0) * np.where((rows < border) & (columns >= border), block, 1)
    waves = np.exp(2j * np.pi * frequencies * lags / block)
    waves = np.where(np.minimum(rows, columns) < border, on_border, waves)
    parts = np.zeros((len(names), len(frequencies), size, size), complex)
    parts[np.arange(len(names)), :, rows, columns] = waves.T
    rest = 1e-7 * random.normal(size=parts.shape[1:])  # So that none is exactly singular.
    rest[1:, :border, :border] += np.eye(border)

    signs, starts = random.choice([-1.0, 1.0], (_STARTS, len(names))), np.arange(_STARTS)
    matrices = np.tensordot(signs, parts, 1) + rest
    values = np.linalg.slogdet(matrices)[1] @ repeats[:, 0]
    best, records, barred_until = signs.copy(), values.copy(), np.zeros(signs.shape)
    for step in range(min(_STEPS_FOR_EACH_SIGN * len(names), 400)):
        ratios = 1 - 2 * signs[:, None] * waves * np.linalg.inv(matrices)[:, :, columns, rows]
        gains = (repeats * np.log(np.abs(ratios) + 1e-30)).sum(1)
        is_open = (barred_until <= step) | (gains > (records - values + 1e-4)[:, None])
        flips = np.where(is_open, gains, -np.inf).argmax(1)
        values += gains[starts, flips]
        matrices -= 2 * signs[starts, flips, None, None, None] * parts[flips]
        signs[starts, flips] *= -1
        barred_until[starts, flips] = step + random.integers(3, 5 + len(names) // 8, _STARTS)
        best[values > records], records = signs[values > records], np.maximum(values, records)
    found = best[:, owners.reshape(order, order)]
    return np.asarray(found[np.linalg.slogdet(found)[1].argmax()])
