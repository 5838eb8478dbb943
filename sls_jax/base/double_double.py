"""Double-double arithmetic: sums and products to about twice the precision of float64.

A number is held as the unevaluated sum high + low of two float64, with a bound on its error.

A matrix product follows Ozaki, Ogita, Oishi and Rump (2012). Each factor is cut into a sum of
*slices*, which are matrices whose entries have so few significant bits that BLAS multiplies them
without rounding. That needs no type wider than float64, which some platforms lack.
"""

from collections.abc import Callable
from fractions import Fraction
from functools import reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .algebra import EPSILON

# The significant bits of a float64.
_MANTISSA_BITS = 53
# Veltkamp's multiplier, which splits a float64 into two parts of at most 26 bits each.
_SPLITTER = 2.0**27 + 1
# Moments are added up in blocks of this many points, which fit in the cache.
_POINTS_PER_BLOCK = 1024


class DoubleDouble(NamedTuple):
    """An array of numbers, each of which lies within `error` of high + low.

    Attributes:
        high: The numbers to the precision of float64.
        low: The corrections to `high`.
        error: An upper bound on the distance of each true number from high + low.
    """

    high: Float[np.ndarray, "*shape"]
    low: Float[np.ndarray, "*shape"]
    error: Float[np.ndarray, "*shape"]

    @classmethod
    def of(cls, values: "np.ndarray | DoubleDouble") -> "DoubleDouble":
        """A float64 array taken as exact. A DoubleDouble is returned as it is."""
        if isinstance(values, DoubleDouble):
            return values
        zeros = np.zeros(np.shape(values))
        return cls(values, zeros, zeros)

    @classmethod
    def of_fractions(cls, values: list[Fraction]) -> "DoubleDouble":
        """A vector of exact rational numbers, rounded to double-double precision."""
        high = np.array([float(value) for value in values])
        low = [float(value - Fraction(part)) for value, part in zip(values, high, strict=True)]
        return cls(high, np.array(low), EPSILON**2 * np.abs(high))

    @classmethod
    def stack(cls, items: "list[DoubleDouble]") -> "DoubleDouble":
        """Arrays of one shape, stacked along a new first axis."""
        highs, lows, errors = zip(*items, strict=True)
        return cls(np.stack(highs), np.stack(lows), np.stack(errors))

    @classmethod
    def concatenate(cls, batches: "list[DoubleDouble]") -> "DoubleDouble":
        """Arrays joined along their first axis."""
        highs, lows, errors = zip(*batches, strict=True)
        return cls(np.concatenate(highs), np.concatenate(lows), np.concatenate(errors))

    @property
    def T(self) -> "DoubleDouble":
        """The transpose of a matrix, or of each matrix in a batch."""
        return DoubleDouble(self.high.mT, self.low.mT, self.error.mT)

    def at(self, where: np.ndarray | int | tuple[slice, ...]) -> "DoubleDouble":
        """The entries that the NumPy index `where` selects."""
        return DoubleDouble(self.high[where], self.low[where], self.error[where])

    def plus(self, other: "DoubleDouble") -> "DoubleDouble":
        """The sum with another array, entry by entry."""
        high, low = two_sum(self.high, other.high)
        high, low = two_sum(high, low + (self.low + other.low))
        rounding_error = EPSILON**2 * (np.abs(self.high) + np.abs(other.high))
        return DoubleDouble(high, low, self.error + other.error + rounding_error)

    def times(self, factor: np.ndarray) -> "DoubleDouble":
        """The product with an exact float64 array, entry by entry, by Dekker's method."""
        high = self.high * factor
        # The product is (a + b)(c + d), and each of its four terms is exact in float64.
        a, b = _split_mantissa(self.high)
        c, d = _split_mantissa(factor)
        low = ((a * c - high) + a * d + b * c) + b * d + self.low * factor
        return DoubleDouble(high, low, self.error * np.abs(factor) + EPSILON**2 * np.abs(high))


def accurate_matmul(
    left: np.ndarray | DoubleDouble, right: np.ndarray | DoubleDouble
) -> DoubleDouble:
    """The product left @ right in double-double precision, or a batch of such products.

    Each slice of the factors adds about 22 bits to the 53 of float64. The error bound of the result
    covers the errors of both factors.
    """
    left = DoubleDouble.of(left)
    right = DoubleDouble.of(right)
    terms = left.high.shape[-1]
    depth = 2 if terms <= 32 else 3  # The number of slices. A long sum leaves fewer bits for each.
    # With this many bits in a slice, a sum of depth * terms products of two entries is exact.
    bits = (_MANTISSA_BITS - (depth * terms).bit_length()) // 2
    left_size = np.abs(left.high)
    right_size = np.abs(right.high)
    row_scales = power_of_two_above(left_size.max(-1, keepdims=True))
    column_scales = power_of_two_above(right_size.max(-2, keepdims=True))
    left_slices, left_remainders = _cut_into_slices(left, row_scales, bits, depth)
    right_slices, right_remainders = _cut_into_slices(right, column_scales, bits, depth)

    # The products that involve a remainder are so small that plain float64 will do for them.
    high = left_slices[0] @ right_slices[0]
    low = left_remainders[-1] @ right.high
    for level in range(depth):
        low += left_slices[level] @ right_remainders[-1 - level]

    # The products of slices i and j with i + j = level are multiples of one unit, so their sum is
    # exact too. It is taken as a single product of the slices side by side.
    for level in range(1, depth):
        side_by_side = np.concatenate(left_slices[: level + 1], -1)
        stacked = np.concatenate(right_slices[level::-1], -2)
        high, correction = two_sum(high, side_by_side @ stacked)
        low += correction

    # The size, relative to the scales, of all that was added up with rounding.
    inexact_size = (depth + 1) * terms * max(2.0 ** (-bits * depth), EPSILON)
    error = (terms + 2 * depth) * EPSILON * inexact_size * (row_scales * column_scales)
    error += left.error @ (right_size + right.error) + left_size @ right.error
    high, low = two_sum(high, low)
    return DoubleDouble(high, low, error)


def accurate_moment_sums(
    points: Float[np.ndarray, "... n q"],
    weights: Float[np.ndarray, "... n"],
    rows_of: Callable[[np.ndarray], DoubleDouble],
) -> DoubleDouble:
    """The sum over the points of p z z', where p is a point's weight and z = (its row, 1).

    Args:
        points: The points of a design, or of each design in a batch.
        weights: The weight of each point.
        rows_of: The function that turns a block of points into their rows, which are the points in
            the coordinates that the sums are wanted in.
    """

    def block_sums(block: slice) -> DoubleDouble:
        rows = rows_of(points[..., block, :])
        block_weights = weights[..., block, None]
        ones = DoubleDouble.of(np.ones_like(block_weights))
        extended = DoubleDouble(
            np.concatenate((rows.high, ones.high), -1),
            np.concatenate((rows.low, ones.low), -1),
            np.concatenate((rows.error, ones.error), -1),
        )
        return accurate_matmul(extended.times(block_weights).T, extended)

    firsts = range(0, weights.shape[-1], _POINTS_PER_BLOCK)
    blocks = (slice(first, first + _POINTS_PER_BLOCK) for first in firsts)
    return reduce(DoubleDouble.plus, map(block_sums, blocks))


def rounded_matmul(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The product left @ right, computed accurately and then rounded to float64.

    `left` is tall, and its entries lie in [-1, 1]. One slice of each factor is used if that is
    accurate enough, and otherwise `accurate_matmul`.

    Returns:
        The product, and for each of its columns a bound on the error before the final rounding.
    """
    terms = left.shape[1]
    bits = (_MANTISSA_BITS - terms.bit_length()) // 2
    column_scales = power_of_two_above(np.abs(right).max(0))
    product = np.empty((len(left), right.shape[1]))
    error = 2 * (terms + 2) * terms * EPSILON * 2.0**-bits * column_scales
    one_slice_suffices = error.max() < 4 * EPSILON
    right_slice = round_to_multiple(right, column_scales * 2.0**-bits)
    block_rows = max(64, 2**14 // terms)  # A block stays in the cache through all its passes.
    for first in range(0, len(left), block_rows):
        block = left[first : first + block_rows]
        target = product[first : first + block_rows]
        if one_slice_suffices:
            left_slice = round_to_multiple(block, 2.0**-bits)
            np.matmul(block - left_slice, right, out=target)
            target += left_slice @ (right - right_slice)
            target += left_slice @ right_slice
        else:
            block_product = accurate_matmul(block, right)
            target[:] = block_product.high
            error_so_far = error if first else 0  # The bound for one slice does not apply here.
            error = np.maximum(block_product.error.max(0), error_so_far)
    return product, error


def two_sum(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Knuth's error-free addition.

    Returns:
        The rounded sum, and the correction that makes it exactly left + right.
    """
    total = left + right
    right_as_added = total - left
    left_as_added = total - right_as_added
    return total, (left - left_as_added) + (right - right_as_added)


def round_to_multiple(values: np.ndarray, unit: np.ndarray | float) -> np.ndarray:
    """The nearest multiples of `unit`, a power of two, for values below 2^51 units."""
    offset = 1.5 * 2.0**52 * unit  # Near this number, consecutive float64 are one unit apart.
    return np.asarray((values + offset) - offset)


def power_of_two_above(values: np.ndarray) -> np.ndarray:
    """The least power of two above each absolute value, but 1 for zero and at most 2^1023.

    Scaling by such a power rounds nothing.
    """
    exponents = np.frexp(values)[1]
    return np.asarray(np.ldexp(1.0, np.minimum(exponents, 1023)))


def _cut_into_slices(
    matrix: DoubleDouble, scales: np.ndarray, bits: int, depth: int
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Cut a matrix into slices of few bits, from the leading bits down.

    Args:
        matrix: The matrix to cut.
        scales: For each row, or for each column, a power of two above the size of its entries.
        bits: The number of bits in a slice.
        depth: The number of slices.

    Returns:
        The slices, and for each the remainder: the matrix less that slice and all before it.
    """
    slices = []
    remainders = []
    remainder = matrix.high
    for level in range(1, depth + 1):
        slices.append(round_to_multiple(remainder, scales * 2.0 ** (-bits * level)))
        remainder = remainder - slices[-1]
        remainders.append(remainder + matrix.low)
    return slices, remainders


def _split_mantissa(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The leading and the trailing bits of each value, as two numbers whose sum is the value."""
    scaled = _SPLITTER * values
    leading = scaled - (scaled - values)
    return leading, values - leading
