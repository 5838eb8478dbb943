"""Square matrices of +1 and -1 with a large determinant, above all Hadamard matrices.

A Hadamard matrix has orthogonal rows, and so the largest determinant possible. Its order is 1, 2 or
a multiple of 4. The constructions here are those of Sylvester, Paley and Williamson, and Kronecker
products. For some small orders that have no Hadamard matrix, a tabu search over block-circulant
matrices finds a large determinant instead. The search for a plan (an exact design) starts from
matrices of both sorts.
"""

import math
from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from ..base import checks
from .finite_fields import powers_of_generator, prime_power, subtraction_table

# The largest Hadamard matrix that is built at all, and the largest that serves as a plan's start.
MAX_ORDER = 4096
_MAX_ORDER_OF_START = 1024
# A construction whose number of runs differs from a plan's by one of these is still a good start.
RUN_COUNT_OFFSETS = (0, -1, 1, -2, 2, -3)

_HADAMARD_OF_ORDER_TWO = np.array([[1, 1], [1, -1]])
# First rows of Williamson's circulants of order 23, found by Baumert, Golomb and Hall (1962).
_WILLIAMSON_ROWS = (
    "++---+---+-++-+---+---+",
    "+-++-++--++++++--++-++-",
    "+++---++-+-++-+-++---++",
    "+++-+++-+------+-+++-++",
)

# The orders for which the tabu search is made, and the most rows outside the circulant blocks.
_SEARCHED_ORDERS = range(13, 43)
_MAX_BORDER = 3
# The tabu search advances this many random starts side by side, for a limited number of steps.
_SEARCH_STARTS = 24
_STEPS_PER_SIGN = 2
_MAX_SEARCH_STEPS = 400


def hadamard(order: int) -> Int[np.ndarray, "order order"]:
    """A Hadamard matrix, which is a square matrix M of +1 and -1 with M M' = order I.

    Every multiple of 4 up to 112 is covered, and most beyond.

    Args:
        order: The number of rows: 1, 2, or a multiple of 4 up to 4,096.

    Returns:
        The matrix in normal form: its first row and its first column are all +1.

    Raises:
        ValueError: If the order is not such a number, or none of the constructions reaches it.

    Example:
        >>> hadamard(2).tolist()
        [[1, 1], [1, -1]]
    """
    order = checks.whole_number(order, "order", maximum=MAX_ORDER)
    if order > 2 and order % 4:
        raise ValueError(f"no Hadamard matrix has order {order}: use 1, 2 or a multiple of 4.")
    build = _construction_for(order)
    if build is None:
        raise ValueError(
            f"none of the constructions here (Sylvester, Paley, Kronecker products, Williamson "
            f"for 92) gives a Hadamard matrix of order {order}."
        )
    matrix = build()
    # Changing the signs of columns, and then of rows, gives the normal form.
    matrix = matrix * matrix[0]
    return np.asarray(matrix * matrix[:, :1])


def has_hadamard(order: int) -> bool:
    """Whether `hadamard` can build a matrix of this order."""
    return order <= MAX_ORDER and _construction_for(order) is not None


def large_determinant_matrices(
    runs: int, columns: int, random: np.random.Generator
) -> Iterator[Float[np.ndarray, "n n"]]:
    """Square matrices of +1 and -1 with a large determinant, from which a plan can start.

    Args:
        runs: The number of runs in the plan. A matrix may have a few rows more or fewer.
        columns: The fewest columns that a matrix must have.
        random: The generator for the tabu search.

    Yields:
        The Hadamard matrices of orders near `runs`. Then, for a small and nearly saturated plan
        without a Hadamard matrix of its own size, the results of tabu searches. In every matrix,
        the first row and the first column are all +1.
    """
    for offset in RUN_COUNT_OFFSETS:
        order = runs + offset
        if columns <= order <= _MAX_ORDER_OF_START and has_hadamard(order):
            yield hadamard(order).astype(float)
    is_nearly_saturated = columns <= runs <= 1.25 * columns
    if runs in _SEARCHED_ORDERS and is_nearly_saturated and not has_hadamard(runs):
        for block_size in range(max(3, runs // 7), runs // 2 + 1):
            for border in range(runs % block_size, _MAX_BORDER + 1, block_size):
                matrix = _search_block_circulants(runs, block_size, border, random)
                yield matrix * matrix[0] * matrix[:, :1] * matrix[0, 0]


@cache
def _construction_for(order: int) -> Callable[[], np.ndarray] | None:
    """A function that builds a Hadamard matrix of this order, or None if none is known here."""
    if order <= 2:
        return lambda: _HADAMARD_OF_ORDER_TWO[:order, :order]
    if order % 4:
        return None
    # Paley comes first, because the block designs cut from a Kronecker product repeat their blocks.
    if prime_power(order - 1):
        return lambda: _paley_one(order - 1)
    if order % 8 == 4 and prime_power(order // 2 - 1):
        return lambda: _paley_two(order // 2 - 1)
    if order == 4 * len(_WILLIAMSON_ROWS[0]):
        return _williamson
    for divisor in range(2, math.isqrt(order) + 1):  # The divisor 2 is Sylvester's doubling.
        if order % divisor:
            continue
        if _construction_for(divisor) and _construction_for(order // divisor):
            return _kronecker_construction(divisor, order // divisor)
    return None


def _kronecker_construction(left_order: int, right_order: int) -> Callable[[], np.ndarray]:
    """A function that builds the Kronecker product of the Hadamard matrices of two orders."""
    return lambda: np.kron(hadamard(left_order), hadamard(right_order))


def _paley_one(field_size: int) -> np.ndarray:
    """Paley's first construction, of order field_size + 1, for a size that is 3 modulo 4."""
    return _conference_matrix(field_size, first_column=-1) + np.eye(field_size + 1, dtype=int)


def _paley_two(field_size: int) -> np.ndarray:
    """Paley's second construction, of order 2 (field_size + 1), for a size that is 1 modulo 4."""
    on_diagonal = np.kron(np.eye(field_size + 1, dtype=int), [[1, -1], [-1, -1]])
    off_diagonal = np.kron(_conference_matrix(field_size, first_column=1), _HADAMARD_OF_ORDER_TWO)
    return off_diagonal + on_diagonal


def _conference_matrix(field_size: int, first_column: int) -> np.ndarray:
    """Paley's conference matrix: the quadratic character of a - b over a field, with a border.

    The character is +1 at a square, -1 at any other nonzero element, and 0 at zero. Apart from the
    corner, which is 0, the first row is all +1 and the first column is all `first_column`.
    """
    character = np.zeros(field_size, int)
    character[powers_of_generator(field_size)] = (-1) ** np.arange(field_size - 1)
    matrix = np.pad(character[subtraction_table(field_size)], (1, 0))
    matrix[0, 1:] = 1
    matrix[1:, 0] = first_column
    return matrix


def _williamson() -> np.ndarray:
    """Williamson's Hadamard matrix of order 92."""
    a, b, c, d = map(_circulant, _WILLIAMSON_ROWS)
    return np.block([[a, b, c, d], [-b, a, -d, c], [-c, d, a, -b], [-d, -c, b, a]])


def _circulant(first_row: str) -> np.ndarray:
    """The matrix whose rows are the cyclic shifts of a row that is written with + and -."""
    row = np.array([1 if sign == "+" else -1 for sign in first_row])
    return np.stack([np.roll(row, k) for k in range(len(row))])


class _BlockCirculantForm(NamedTuple):
    """The structure of a bordered block-circulant matrix, in terms of its free signs.

    Such a matrix has a *border* of a few leading rows and columns, and the rest consists of square
    circulant blocks. A row or column of the border counts as a block row or block column by itself,
    and is constant along each block. Entries that must be equal have one *free sign* between them.

    The discrete Fourier transform of the blocks turns the matrix into one small *Fourier matrix*
    for each frequency, with an entry for each block. The determinant of the whole is the product of
    their determinants. A free sign enters only one entry of each Fourier matrix.

    Attributes:
        sign_of_entry: For each entry of the matrix, the index of its free sign.
        block_count: The number of block rows, which is the order of a Fourier matrix.
        block_rows: The block row of each free sign.
        block_columns: The block column of each free sign.
        coefficients: What each free sign is multiplied by in the Fourier matrix of each frequency.
        multiplicities: 2 for a frequency that also stands for its complex conjugate, and else 1.
    """

    sign_of_entry: Int[np.ndarray, "order order"]
    block_count: int
    block_rows: Int[np.ndarray, "signs"]
    block_columns: Int[np.ndarray, "signs"]
    coefficients: Complex[np.ndarray, "frequencies signs"]
    multiplicities: Int[np.ndarray, "frequencies 1"]


def _search_block_circulants(
    order: int, block_size: int, border: int, random: np.random.Generator
) -> np.ndarray:
    """The bordered block-circulant matrix with the largest determinant that a tabu search finds."""
    form = _block_circulant_form(order, block_size, border)
    matrices = _tabu_search(form, border, random)[:, form.sign_of_entry]
    log_determinants = np.linalg.slogdet(matrices)[1]
    return np.asarray(matrices[log_determinants.argmax()])


def _block_circulant_form(order: int, block_size: int, border: int) -> _BlockCirculantForm:
    """The structure of a matrix with `border` leading rows and columns, and then circulants."""
    indices = np.arange(order)
    block, position = np.divmod(indices - border, block_size)
    block = np.where(indices < border, indices, border + block)
    block_count = block[-1] + 1

    # An entry's key is its block row, its block column, and its lag (its diagonal in a circulant).
    # Entries that must be equal have the same key, and so the same free sign.
    is_in_circulant = np.outer(indices >= border, indices >= border)
    entry_lags = np.where(is_in_circulant, (position - position[:, None]) % block_size, 0)
    entry_keys = (block[:, None] * block_count + block) * block_size + entry_lags
    keys, sign_of_entry = np.unique(entry_keys, return_inverse=True)
    rows, columns, lags = np.unravel_index(keys, (block_count, block_count, block_size))

    frequencies = np.arange(block_size // 2 + 1)[:, None]
    roots_of_unity = np.exp(2j * np.pi * frequencies * lags / block_size)
    # The border is constant along a block, so it appears only at frequency 0.
    entries_in_row = np.where((rows < border) & (columns >= border), block_size, 1)
    on_border = np.where(frequencies == 0, entries_in_row, 0)
    return _BlockCirculantForm(
        sign_of_entry=sign_of_entry.reshape(order, order),
        block_count=block_count,
        block_rows=rows,
        block_columns=columns,
        coefficients=np.where(np.minimum(rows, columns) < border, on_border, roots_of_unity),
        multiplicities=np.where(2 * frequencies % block_size, 2, 1),
    )


def _tabu_search(
    form: _BlockCirculantForm, border: int, random: np.random.Generator
) -> Float[np.ndarray, "starts signs"]:
    """The free signs with the largest absolute determinant that each random start meets.

    Each step flips the sign that leaves the largest determinant, even if the determinant falls. For
    a few steps that sign is then tabu: it is flipped back only if that would beat the best so far.
    """
    rows = form.block_rows
    columns = form.block_columns
    frequency_count, sign_count = form.coefficients.shape
    fourier_shape = (frequency_count, form.block_count, form.block_count)
    # The Fourier matrices are a constant plus the sum of each sign times its contribution.
    contributions = np.zeros((sign_count, *fourier_shape), complex)
    contributions[np.arange(sign_count), :, rows, columns] = form.coefficients.T
    constant = 1e-7 * random.normal(size=fourier_shape)  # So that none is exactly singular.
    constant[1:, :border, :border] += np.eye(border)  # These frequencies have no border.

    starts = np.arange(_SEARCH_STARTS)
    signs = random.choice([-1.0, 1.0], (_SEARCH_STARTS, sign_count))
    fourier_matrices = np.tensordot(signs, contributions, 1) + constant
    log_determinants = np.linalg.slogdet(fourier_matrices)[1] @ form.multiplicities[:, 0]
    best_signs = signs.copy()
    best_log_determinants = log_determinants.copy()
    tabu_until = np.zeros(signs.shape)
    for step in range(min(_STEPS_PER_SIGN * sign_count, _MAX_SEARCH_STEPS)):
        # A flip changes one entry of each Fourier matrix, so the matrix determinant lemma gives the
        # ratio by which it changes each determinant.
        inverse_entries = np.linalg.inv(fourier_matrices)[:, :, columns, rows]
        ratios = 1 - 2 * signs[:, None] * form.coefficients * inverse_entries
        gains = (form.multiplicities * np.log(np.abs(ratios) + 1e-30)).sum(1)
        beats_best = gains > (best_log_determinants - log_determinants + 1e-4)[:, None]
        flips = np.where((tabu_until <= step) | beats_best, gains, -np.inf).argmax(1)

        log_determinants += gains[starts, flips]
        fourier_matrices -= 2 * signs[starts, flips, None, None, None] * contributions[flips]
        signs[starts, flips] *= -1
        tabu_until[starts, flips] = step + random.integers(3, 5 + sign_count // 8, _SEARCH_STARTS)

        has_improved = log_determinants > best_log_determinants
        best_signs[has_improved] = signs[has_improved]
        best_log_determinants = np.maximum(log_determinants, best_log_determinants)
    return best_signs
