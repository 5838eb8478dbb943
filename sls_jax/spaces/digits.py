"""Cube points as numbers: a point's id, written in base 2 or 3, lists its entries, lowest first."""

from typing import Any

import numpy as np

from ..base.algebra import Array, namespace


def entries(ids: Array, levels: int, count: int, dtype: Any = np.float64) -> Array:
    """The first `count` entries of each point. The digits 0, 1, 2 stand for 0, +1, -1."""
    xp = namespace(ids)
    places = xp.arange(count, dtype=ids.dtype)[None, :]
    if levels == 2:
        return ((ids[:, None] >> places) & 1).astype(dtype)
    digits = ids[:, None] // levels**places % levels
    return xp.where(digits == 2, -1, digits).astype(dtype)


def all_entries(levels: int, count: int) -> np.ndarray:
    return entries(np.arange(levels**count), levels, count)


def digits_within(levels: int, limit: int) -> int:
    """The most digits whose combinations number no more than `limit`."""
    count = 0
    while levels ** (count + 1) <= limit:
        count += 1
    return count
