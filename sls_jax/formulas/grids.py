"""The settings of a product of factors. An interval is listed as an even grid."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from .factors import Factor

MOST_RUNS = 2_000_000
# The most points on an interval, and the number in all that their grids aim at.
_FINEST, _AIM = 1001, 8000


def axes_of(factors: Sequence[Factor], least: int = 0) -> list[np.ndarray]:
    """Where there is room, an interval has further points ever nearer to its ends."""
    count = max(least, _points_on_each(factors, _FINEST))
    shares = np.linspace(0, 1, count)
    if count > 15:
        near = np.geomspace(1e-8 if count > 200 else 1e-4, 1 / count, count // 6, endpoint=False)
        shares = np.concatenate([[0], near, shares[1:-1], 1 - near[::-4], [1]])
    return _axes(factors, shares)


def even_axes(factors: Sequence[Factor], count: int) -> list[np.ndarray]:
    return _axes(factors, np.linspace(0, 1, count))


def size_of(factors: Sequence[Factor]) -> int:
    return math.prod(map(len, axes_of(factors)))


def _axes(factors: Sequence[Factor], shares: np.ndarray) -> list[np.ndarray]:
    return [
        np.unique(np.clip((1 - shares) * x.codes[0] + shares * x.codes[1], *x.codes))
        if x.is_interval
        else x.codes
        for x in factors
    ]


def product_of(axes: Sequence[np.ndarray]) -> Float[np.ndarray, "n factors"]:
    """The last factor changes fastest."""
    if (size := math.prod(map(len, axes))) > MOST_RUNS:
        raise ValueError(
            f"these factors make {size:,} runs, and up to {MOST_RUNS:,} can be listed: use fewer "
            "levels, or give a table of the allowed runs. A plan needs no such list."
        )
    places = np.arange(size)
    strides = [math.prod(map(len, axes[k + 1 :])) for k in range(len(axes))]
    return np.column_stack([x[places // k % len(x)] for x, k in zip(axes, strides, strict=True)])


def _points_on_each(factors: Sequence[Factor], most: int) -> int:
    """An odd number, so that the middle is one of them."""
    count = sum(x.is_interval for x in factors)
    room = _AIM / min(_AIM, math.prod(len(x.values) for x in factors if not x.is_interval))
    return min(most, max(5 if count < 7 else 3, int(room ** (1 / max(count, 1))) | 1))
