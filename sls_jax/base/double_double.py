"""Sums and products to about twice the precision of float64, each with a bound on its error.

A matrix product cuts both factors into slices so short that BLAS multiplies them without
rounding, after Ozaki, Ogita, Oishi and Rump (2012). That needs no wider type, which some
platforms lack.
"""

from collections.abc import Callable
from fractions import Fraction
from functools import reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .algebra import EPSILON

_SPLITTER = 2.0**27 + 1


class DoubleDouble(NamedTuple):
    """Numbers that lie within `error` of high + low. `high` alone is their rounded value."""

    high: Float[np.ndarray, "*shape"]
    low: Float[np.ndarray, "*shape"]
    error: Float[np.ndarray, "*shape"]

    @classmethod
    def of(cls, values: "np.ndarray | DoubleDouble") -> "DoubleDouble":
        if isinstance(values, DoubleDouble):
            return values
        zeros = np.zeros(np.shape(values))
        return cls(values, zeros, zeros)

    @classmethod
    def of_fractions(cls, values: list[Fraction]) -> "DoubleDouble":
        high = np.array([float(value) for value in values])
        low = [float(value - Fraction(part)) for value, part in zip(values, high, strict=True)]
        return cls(high, np.array(low), EPSILON**2 * np.abs(high))

    @classmethod
    def stack(cls, items: "list[DoubleDouble]") -> "DoubleDouble":
        return cls(*map(np.stack, zip(*items, strict=True)))

    @classmethod
    def concatenate(cls, batches: "list[DoubleDouble]") -> "DoubleDouble":
        return cls(*map(np.concatenate, zip(*batches, strict=True)))

    @property
    def T(self) -> "DoubleDouble":
        return DoubleDouble(*(part.mT for part in self))

    def at(self, where: np.ndarray | int | tuple[slice, ...]) -> "DoubleDouble":
        return DoubleDouble(*(part[where] for part in self))

    def plus(self, other: "DoubleDouble") -> "DoubleDouble":
        high, low = two_sum(self.high, other.high)
        rounding = EPSILON**2 * (np.abs(self.high) + np.abs(other.high))
        return DoubleDouble(
            *two_sum(high, low + (self.low + other.low)), self.error + other.error + rounding
        )

    def times(self, factor: np.ndarray) -> "DoubleDouble":
        """The product entry by entry, by Dekker's method."""
        high = self.high * factor
        (a, b), (c, d) = _halves(self.high), _halves(factor)
        low = ((a * c - high) + a * d + b * c) + b * d + self.low * factor
        return DoubleDouble(high, low, self.error * np.abs(factor) + EPSILON**2 * np.abs(high))


def two_sum(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rounded sum, and what rounding took from it."""
    total = left + right
    share = total - left
    return total, (left - (total - share)) + (right - share)


def round_to_multiple(values: np.ndarray, unit: np.ndarray | float) -> np.ndarray:
    """The nearest multiples of `unit`, a power of two, for values below 2^51 units."""
    anchor = 1.5 * 2.0**52 * unit
    return np.asarray((values + anchor) - anchor)


def power_of_two_above(values: np.ndarray) -> np.ndarray:
    """A power of two above each value. Scaling by it rounds nothing."""
    return np.asarray(np.ldexp(1.0, np.minimum(np.frexp(values)[1], 1023)))


def accurate_matmul(
    left: np.ndarray | DoubleDouble, right: np.ndarray | DoubleDouble
) -> DoubleDouble:
    """left @ right, or a batch of them. Each slice adds about 22 bits to the 53 of float64."""
    left, right = DoubleDouble.of(left), DoubleDouble.of(right)
    terms = left.high.shape[-1]
    depth = 2 if terms <= 32 else 3  # A long sum leaves fewer bits for each slice.
    bits = (53 - (depth * terms).bit_length()) // 2
    left_size, right_size = np.abs(left.high), np.abs(right.high)
    row_tops = power_of_two_above(left_size.max(-1, keepdims=True))
    column_tops = power_of_two_above(right_size.max(-2, keepdims=True))
    lefts, left_rests = _slices(left, row_tops, bits, depth)
    rights, right_rests = _slices(right, column_tops, bits, depth)

    # Products whose slices add up to the same depth share a unit, so their sum is exact too.
    high, low = lefts[0] @ rights[0], left_rests[-1] @ right.high
    for level in range(depth):
        low += lefts[level] @ right_rests[-1 - level]
    for level in range(1, depth):
        high, lost = two_sum(
            high, np.concatenate(lefts[: level + 1], -1) @ np.concatenate(rights[level::-1], -2)
        )
        low += lost
    tail = (depth + 1) * terms * max(2.0 ** (-bits * depth), EPSILON)
    error = (terms + 2 * depth) * EPSILON * tail * (row_tops * column_tops)
    error += left.error @ (right_size + right.error) + left_size @ right.error
    return DoubleDouble(*two_sum(high, low), error)


def accurate_moment_sums(
    points: Float[np.ndarray, "... n q"],
    weights: Float[np.ndarray, "... n"],
    rows_of: Callable[[np.ndarray], DoubleDouble],
) -> DoubleDouble:
    """The sums of p z z' with z = (row, 1), from blocks that fit in the cache."""

    def block_sums(block: slice) -> DoubleDouble:
        rows, ones = rows_of(points[..., block, :]), np.ones_like(weights[..., block, None])
        extended = DoubleDouble(
            *(np.concatenate(pair, -1) for pair in zip(rows, DoubleDouble.of(ones), strict=True))
        )
        return accurate_matmul(extended.times(weights[..., block, None]).T, extended)

    blocks = (slice(first, first + 1024) for first in range(0, weights.shape[-1], 1024))
    return reduce(DoubleDouble.plus, map(block_sums, blocks))


def rounded_matmul(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """left @ right for a tall `left` within [-1, 1], and the most that each column is off."""
    terms = left.shape[1]
    bits = (53 - terms.bit_length()) // 2
    tops = power_of_two_above(np.abs(right).max(0))
    result = np.empty((len(left), right.shape[1]))
    error = 2 * (terms + 2) * terms * EPSILON * 2.0**-bits * tops
    leading = round_to_multiple(right, tops * 2.0**-bits)
    step = max(64, 2**14 // terms)  # A block stays in the cache through all its passes.
    accurate = error.max() < 4 * EPSILON
    for first in range(0, len(left), step):
        block, target = left[first : first + step], result[first : first + step]
        if accurate:
            head = round_to_multiple(block, 2.0**-bits)
            np.matmul(block - head, right, out=target)
            target += head @ (right - leading)
            target += head @ leading
        else:
            target[:], _, block_error = accurate_matmul(block, right)
            error = np.maximum(block_error.max(0), error if first else 0)
    return result, error


def _slices(
    matrix: DoubleDouble, tops: np.ndarray, bits: int, depth: int
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Slices of `bits` bits, and what is left after each."""
    slices, rests, rest = [], [], matrix.high
    for level in range(1, depth + 1):
        slices.append(round_to_multiple(rest, tops * 2.0 ** (-bits * level)))
        rest = rest - slices[-1]
        rests.append(rest + matrix.low)
    return slices, rests


def _halves(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    spread = _SPLITTER * values
    high = spread - (spread - values)
    return high, values - high
