"""The numbering of the points of a cube.

A cube has 2 levels (the entries 0 and 1) or 3 (0, +1 and -1). A point's id, written in that base,
lists its entries, with the first entry in the lowest digit. The digits 0, 1 and 2 stand for the
entries 0, +1 and -1, so the null point x = 0 has the id 0.
"""

from typing import TypeVar

import numpy as np
from numpy.typing import DTypeLike

from ...base.algebra import Array, array_namespace

_Array = TypeVar("_Array", bound=Array)


def entries_of_ids(ids: _Array, levels: int, count: int, dtype: DTypeLike = np.float64) -> _Array:
    """The first `count` entries of the point with each id, one point to a row."""
    xp = array_namespace(ids)
    positions = xp.arange(count, dtype=ids.dtype)[None, :]
    if levels == 2:
        return xp.asarray((ids[:, None] >> positions) & 1, dtype)
    digits = ids[:, None] // levels**positions % levels
    return xp.where(digits == 2, -1, digits).astype(dtype)


def all_cube_entries(levels: int, count: int) -> np.ndarray:
    """Every point with `count` entries, in the order of their ids, from the null point on."""
    return entries_of_ids(np.arange(levels**count), levels, count)


def digits_within(levels: int, limit: int) -> int:
    """The largest number of digits d for which levels^d is at most `limit`."""
    count = 0
    while levels ** (count + 1) <= limit:
        count += 1
    return count
