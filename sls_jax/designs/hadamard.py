"""Hadamard matrices by the constructions of Sylvester, Paley and Williamson."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from jaxtyping import Int

from ..base import checks
from .fields import differences, powers_of_generator, prime_power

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
    matrix = np.pad(character[differences(size)], (1, 0))
    matrix[0, 1:], matrix[1:, 0] = 1, first_column
    return matrix
