"""Turn what a user passed into clean values, or raise a ValueError that names the cause."""

import math
import numbers
from collections.abc import Callable, Collection, Iterable, Sequence, Sized
from itertools import islice
from typing import Any, TypeAlias

import numpy as np

from .labels import column_labels, has_columns, named_columns, row_labels

MAX_GRID = 1_000_000

# Called now and then with the work done, the work in all, and a few words on the current step.
ProgressCallback: TypeAlias = Callable[[float, float, str], None]


def whole_number(value: object, name: str, least: int = 1, most: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        kind = "a positive integer" if least == 1 else f"an integer of {least} or more"
        raise ValueError(f"{name} must be {kind}, not {value!r}.")
    if most is not None and int(value) > most:
        raise ValueError(f"{name} = {value} is too large: the limit is {most:,}.")
    return int(value)


def positive_number(value: object, name: str) -> float:
    number = real_number(value, name)
    if number <= 0:
        raise ValueError(f"{name} must be positive, not {value!r}.")
    return number


def real_number(value: object, name: str) -> float:
    array = finite_array(value, name)
    if array.ndim or isinstance(value, bool):
        raise ValueError(f"{name} must be one number, not {_brief(value)}.")
    return float(array)


def one_of(value: object, name: str, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(f'"{choice}"' for choice in choices)
        raise ValueError(f"unknown {name} {_brief(value)}: choose one of {listed}.")
    return value


def numeric_array(value: object, name: str) -> np.ndarray:
    """The value as an array of real numbers, not copied if it is one."""
    try:
        array = np.asarray(value)
        if array.dtype == object and value is not None:
            array = array.astype(np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(_not_numbers(value, name, error)) from None
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold real numbers, not {_brief(value)}.")
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries: fill them in or leave them out.")
    return array


def finite_array(value: object, name: str, ndim: int | None = None) -> np.ndarray:
    """A float64 copy of the value, so that later changes by the caller cannot reach it."""
    array = np.array(numeric_array(value, name), dtype=np.float64, order="C")
    if ndim is not None and array.ndim != ndim:
        kind = "a vector" if ndim == 1 else "a matrix with one point in each row"
        raise ValueError(f"{name} must be {kind}, but its shape is {array.shape}.")
    if array.size == 0:
        raise ValueError(f"{name} is empty: give at least one value.")
    finite = np.isfinite(array)
    if not finite.all():
        where = tuple(int(index) for index in np.argwhere(~finite)[0])
        place = f"{name}{list(where)}" if where else "it"
        if array.ndim == 2 and (columns := column_labels(value)):
            rows = row_labels(value) or range(len(array))
            place = f'row {rows[where[0]]}, column "{columns[where[1]]}"'
        raise ValueError(f"{name} must be finite, but {place} is {array[where]}.")
    return array


def checked_masses(value: object, name: str, size: int) -> np.ndarray:
    """One mass for each of `size` points, at any scale. It may be huge, so it is not copied."""
    array = numeric_array(value, name)
    if array.shape != (size,):
        raise ValueError(
            f"{name} must hold {size:,} masses, one for each point, but its shape is {array.shape}."
        )
    least, total = float(array.min()), float(array.sum(dtype=np.float64))
    if least < 0:
        raise ValueError(f"{name} must not be negative, but {name}[{array.argmin()}] is {least}.")
    if not math.isfinite(total):
        raise ValueError(f"{name} must be finite, but its sum is {total}.")
    if total == 0:
        raise ValueError(f"{name} is all zeros: give some point a positive mass.")
    return array if 1e-100 < total < 1e100 else array / total


def checked_t(t: object) -> float:
    array = finite_array(t, "t")
    if array.ndim:
        raise ValueError(f"t must be one number here, not {array.size}: sweep takes a grid.")
    return float(checked_t_grid(array)[0])


def checked_t_grid(ts: object) -> np.ndarray:
    """One value of t or many, as a vector."""
    if isinstance(ts, Iterable) and not isinstance(ts, Sized):
        ts = list(islice(ts, MAX_GRID + 1))
    if isinstance(ts, Sized) and getattr(ts, "ndim", None) != 0 and len(ts) > MAX_GRID:
        raise ValueError(f"the grid of t has more than {MAX_GRID:,} values: use a coarser one.")
    grid = np.atleast_1d(finite_array(ts, "t"))
    if grid.ndim > 1:
        raise ValueError(f"the grid of t must be a flat list, but its shape is {grid.shape}.")
    outside = grid[(grid < 0) | (grid >= 1)]
    if outside.size:
        raise ValueError(f"t must lie in [0, 1), not {float(outside[0])!r}.")
    return grid + 0.0  # Adding zero turns -0.0 into 0.0.


def checked_column_names(
    names: Sequence[str] | None, count: int, stem: str = "x"
) -> tuple[str, ...]:
    if names is None:
        return tuple(f"{stem}{k + 1}" for k in range(count))
    listed = tuple(str(name).strip() for name in ([names] if isinstance(names, str) else names))
    if len(listed) != count:
        raise ValueError(f"names must hold {count} names, one for each column, not {len(listed)}.")
    if "" in listed:
        raise ValueError(f"name {listed.index('') + 1} is empty: give every column a name.")
    if len(set(listed)) < count:
        twice = next(name for name in listed if listed.count(name) > 1)
        raise ValueError(f'names must differ, but "{twice}" appears more than once.')
    return listed


def format_list(kind: str, items: Sequence[object]) -> str:
    """A few words such as "row 4", or "rows 4, 7, 9 and 12 more"."""
    more = f" and {len(items) - 8} more" if len(items) > 8 else ""
    return f"{kind}{'s' * (len(items) > 1)} {', '.join(map(str, items[:8]))}{more}"


def _not_numbers(value: Any, name: str, error: Exception) -> str:
    if "Tracer" in type(error).__name__:
        return (
            f"{name} is being traced by jit, vmap or grad, and this function needs its value. "
            "Call it outside; phi, psi and information are the functions that work inside."
        )
    is_frame = hasattr(value, "columns") and has_columns(value)
    for label, column in named_columns(value) if is_frame else ():
        try:
            np.asarray(column, np.float64)
        except (TypeError, ValueError):
            return f'{name} must hold real numbers, but its column "{label}" has text or gaps.'
    return f"{name} must hold real numbers, in rows of equal length."


def _brief(value: object) -> str:
    text = repr(value)
    return text if len(text) <= 40 else text[:37] + "..."
