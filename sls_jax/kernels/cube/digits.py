"""Cube points as numbers: a point's id, written in base 2 or 3, lists its entries, lowest first."""

from typing import TypeVar

import numpy as np
from numpy.typing import DTypeLike

from ...base.algebra import Array, array_namespace

_Array = TypeVar("_Array", bound=Array)


def entries_of_ids(ids: _Array, levels: int, count: int, dtype: DTypeLike = np.float64) -> _Array:
    """The first `count` entries of each point. The digits 0, 1, 2 stand for 0, +1, -1."""
    xp = array_namespace(ids)
    places = xp.arange(count, dtype=ids.dtype)[None, :]
    if levels == 2:
        return xp.asarray((ids[:, None] >> places) & 1, dtype)
    digits = ids[:, None] // levels**places % levels
    return xp.where(digits == 2, -1, digits).astype(dtype)


def all_cube_entries(levels: int, count: int) -> np.ndarray:
    return entries_of_ids(np.arange(levels**count), levels, count)


def digits_within(levels: int, limit: int) -> int:
    """The most digits whose combinations number no more than `limit`."""
    count = 0
    while levels ** (count + 1) <= limit:
        count += 1
    return count
