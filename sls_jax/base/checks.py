"""Checks of a user's arguments, which return a clean value or raise a ValueError with the cause.

Throughout, `value` is what the user passed, and `name` is what the error message calls it.
"""

import math
import numbers
from collections.abc import Callable, Collection, Iterable, Sequence, Sized
from itertools import islice
from typing import Any, TypeAlias

import numpy as np

from .labels import column_labels, has_columns, named_columns, row_labels

# The most values that a grid of t may have.
MAX_T_GRID_SIZE = 1_000_000
# How much of a list, and of a value's repr, a message shows.
_MAX_LISTED_ITEMS = 8
_MAX_REPR_LENGTH = 40

# Called now and then with the work done, the work in all, and a few words on the current step.
ProgressCallback: TypeAlias = Callable[[float, float, str], None]


def whole_number(value: object, name: str, minimum: int = 1, maximum: int | None = None) -> int:
    """The value as an int from `minimum` to `maximum`. Booleans and floats are refused."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        expected = "a positive integer" if minimum == 1 else f"an integer of {minimum} or more"
        raise ValueError(f"{name} must be {expected}, not {value!r}.")
    if maximum is not None and int(value) > maximum:
        raise ValueError(f"{name} = {value} is too large: the limit is {maximum:,}.")
    return int(value)


def positive_number(value: object, name: str) -> float:
    """The value as a finite float above zero."""
    number = real_number(value, name)
    if number <= 0:
        raise ValueError(f"{name} must be positive, not {value!r}.")
    return number


def real_number(value: object, name: str) -> float:
    """The value as a finite float. Python's True and False are refused."""
    array = finite_array(value, name)
    if array.ndim or isinstance(value, bool):
        raise ValueError(f"{name} must be one number, not {_short_repr(value)}.")
    return float(array)


def one_of(value: object, name: str, choices: Collection[str]) -> str:
    """The value, which must be one of the strings in `choices`."""
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(f'"{choice}"' for choice in choices)
        raise ValueError(f"unknown {name} {_short_repr(value)}: choose one of {listed}.")
    return value


def numeric_array(value: object, name: str) -> np.ndarray:
    """The value as an array of real numbers, without a copy if it already is one."""
    try:
        array = np.asarray(value)
        if array.dtype == object and value is not None:
            array = array.astype(np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(_conversion_failure_message(value, name, error)) from None
    if array.dtype.kind not in "biuf":  # Boolean, integer, unsigned or floating.
        raise ValueError(f"{name} must hold real numbers, not {_short_repr(value)}.")
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries: fill them in or leave them out.")
    return array


def finite_array(value: object, name: str, ndim: int | None = None) -> np.ndarray:
    """The value as a non-empty float64 array of finite numbers, with `ndim` axes if that is given.

    The result is a copy, so later changes by the caller cannot reach it.
    """
    array = np.array(numeric_array(value, name), dtype=np.float64, order="C")
    if ndim is not None and array.ndim != ndim:
        expected = "a vector" if ndim == 1 else "a matrix with one point in each row"
        raise ValueError(f"{name} must be {expected}, but its shape is {array.shape}.")
    if array.size == 0:
        raise ValueError(f"{name} is empty: give at least one value.")
    is_finite = np.isfinite(array)
    if not is_finite.all():
        index = tuple(int(k) for k in np.argwhere(~is_finite)[0])
        entry = f"{name}{list(index)}" if index else "it"
        if array.ndim == 2 and (columns := column_labels(value)):
            rows = row_labels(value) or range(len(array))
            entry = f'row {rows[index[0]]}, column "{columns[index[1]]}"'
        raise ValueError(f"{name} must be finite, but {entry} is {array[index]}.")
    return array


def checked_masses(value: object, name: str, size: int) -> np.ndarray:
    """The value as one non-negative mass for each of `size` points, with any positive total.

    The array may be huge, so it is neither copied nor made to total 1. The exception is a total
    outside (1e-100, 1e100), by which the masses are divided.
    """
    array = numeric_array(value, name)
    if array.shape != (size,):
        raise ValueError(
            f"{name} must hold {size:,} masses, one for each point, but its shape is {array.shape}."
        )
    smallest = float(array.min())
    total = float(array.sum(dtype=np.float64))
    if smallest < 0:
        raise ValueError(
            f"{name} must not be negative, but {name}[{array.argmin()}] is {smallest}."
        )
    if not math.isfinite(total):
        raise ValueError(f"{name} must be finite, but its sum is {total}.")
    if total == 0:
        raise ValueError(f"{name} is all zeros: give some point a positive mass.")
    return array if 1e-100 < total < 1e100 else array / total


def checked_t(t: object) -> float:
    """A single value of t, the asymmetry of the errors, as a float in [0, 1)."""
    array = finite_array(t, "t")
    if array.ndim:
        raise ValueError(f"t must be one number here, not {array.size}: sweep takes a grid.")
    return float(checked_t_grid(array)[0])


def checked_t_grid(ts: object) -> np.ndarray:
    """One value of t or many, as a vector with entries in [0, 1)."""
    if isinstance(ts, Iterable) and not isinstance(ts, Sized):
        ts = list(islice(ts, MAX_T_GRID_SIZE + 1))  # An iterator may never end.
    if isinstance(ts, Sized) and getattr(ts, "ndim", None) != 0 and len(ts) > MAX_T_GRID_SIZE:
        raise ValueError(
            f"the grid of t has more than {MAX_T_GRID_SIZE:,} values: use a coarser one."
        )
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
    """Distinct, non-empty names for the columns of a matrix, without surrounding spaces.

    Args:
        names: The user's names, or None for numbered ones such as x1, x2, ...
        count: The number of columns.
        stem: What stands before the number in a numbered name.
    """
    if names is None:
        return tuple(f"{stem}{k + 1}" for k in range(count))
    if isinstance(names, str):
        names = [names]
    stripped = tuple(str(name).strip() for name in names)
    if len(stripped) != count:
        raise ValueError(
            f"names must hold {count} names, one for each column, not {len(stripped)}."
        )
    if "" in stripped:
        raise ValueError(f"name {stripped.index('') + 1} is empty: give every column a name.")
    if len(set(stripped)) < count:
        repeated = next(name for name in stripped if stripped.count(name) > 1)
        raise ValueError(f'names must differ, but "{repeated}" appears more than once.')
    return stripped


def format_list(kind: str, items: Sequence[object]) -> str:
    """A phrase for a message, such as "row 4" or "rows 4, 7, 9".

    Args:
        kind: The noun for one item, in the singular.
        items: The items. A long list is cut short, and ends as in "and 12 more".
    """
    noun = f"{kind}s" if len(items) > 1 else kind
    phrase = f"{noun} {', '.join(map(str, items[:_MAX_LISTED_ITEMS]))}"
    if len(items) > _MAX_LISTED_ITEMS:
        phrase += f" and {len(items) - _MAX_LISTED_ITEMS} more"
    return phrase


def _conversion_failure_message(value: Any, name: str, error: Exception) -> str:
    """The message that says why NumPy could not turn the value into an array of numbers."""
    if "Tracer" in type(error).__name__:
        return (
            f"{name} is being traced by jit, vmap or grad, and this function needs its value. "
            "Call it outside; phi, psi and information are the functions that work inside."
        )
    is_data_frame = hasattr(value, "columns") and has_columns(value)
    if is_data_frame:
        for label, column in named_columns(value):
            try:
                np.asarray(column, np.float64)
            except (TypeError, ValueError):
                return f'{name} must hold real numbers, but its column "{label}" has text or gaps.'
    return f"{name} must hold real numbers, in rows of equal length."


def _short_repr(value: object) -> str:
    text = repr(value)
    if len(text) <= _MAX_REPR_LENGTH:
        return text
    return text[: _MAX_REPR_LENGTH - len("...")] + "..."
