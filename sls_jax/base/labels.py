"""Keep the names that data come with, and match by them. Neither pandas nor polars is imported."""

import difflib
import math
import unicodedata
from collections.abc import Hashable, Sequence

import numpy as np


def column_labels(table: object) -> tuple[str, ...] | None:
    """The names of a data frame's columns, unless it only numbers them, or that of a series."""
    name = getattr(table, "name", None)
    if isinstance(name, str) and (_is_labelled(table) or (name and hasattr(table, "to_frame"))):
        return (name,)
    columns = list(getattr(table, "columns", ()))
    if all(isinstance(label, int | np.integer) for label in columns):
        return None
    if _is_polars_frame(table) and columns == [f"column_{k}" for k in range(len(columns))]:
        return None
    return tuple(":".join(map(str, x)) if isinstance(x, tuple) else str(x) for x in columns)


def has_columns(table: object) -> bool:
    """Whether `named_columns` can read it."""
    return hasattr(table, "items") or _is_polars_frame(table)


def named_columns(table: object) -> list[tuple[Hashable, Sequence[object]]]:
    """Each name with its column, from a dictionary or from a data frame of pandas or polars."""
    if _is_polars_frame(table):
        return [(column.name, column) for column in table.get_columns()]  # type: ignore[attr-defined]
    return list(table.items())  # type: ignore[attr-defined]


def row_labels(values: object) -> list[Hashable] | None:
    """The index of a series or a data frame."""
    return list(values.index) if _is_labelled(values) else None  # type: ignore[attr-defined]


def entry_labels(values: object) -> tuple[str, ...] | None:
    """The index of a series or a data frame, if it is made of names."""
    index = row_labels(values)
    return (
        tuple(map(str, index)) if index and all(isinstance(label, str) for label in index) else None
    )


def match_names(
    given: Sequence[str] | None, wanted: Sequence[str] | None, count: int, giver: str, wanter: str
) -> list[int]:
    """Where each wanted name lies among the given ones. Without names, order decides."""
    if given is None or wanted is None or _are_numbered(given) != _are_numbered(wanted):
        return list(range(count))
    for fold in (str, fold_name):
        places = {fold(name.strip()): k for k, name in enumerate(given)}
        if len(places) == count and set(places) == set(map(fold, wanted)):
            return [places[fold(name)] for name in wanted]
    if _are_numbered(given):
        return list(range(count))
    raise ValueError(
        f"{giver} has the names {_listed(given)}, and {wanter} has {_listed(wanted)}: "
        "give both the same names, so that they can be matched."
    )


def align_by_index(values: object, table: object, name: str, other: str) -> np.ndarray | slice:
    """The order that puts the entries of a series beside the rows of a frame, by their index."""
    own, wanted = row_labels(values), row_labels(table)
    if own is None or wanted is None or own == wanted:
        return slice(None)
    places = {label: k for k, label in enumerate(own)}
    if len(places) < len(own) or len(set(wanted)) < len(wanted):
        cause = "labels repeat in it"
    elif stray := [x for x in wanted if x not in places] or list(places.keys() - set(wanted)):
        cause = f"only one of them has the label {stray[0]!r}"
    else:
        return np.array([places[label] for label in wanted])
    raise ValueError(
        f"{name} and {other} cannot be paired by their index, since {cause}. Give both the same "
        f"index, or pass {name}.to_numpy() if they are already in the same order."
    )


def _is_labelled(values: object) -> bool:
    return hasattr(values, "iloc")


def _is_polars_frame(table: object) -> bool:
    return hasattr(type(table), "get_columns")


def _are_numbered(names: Sequence[str]) -> bool:
    """Whether these are the names that stand in for none: x1, x2, ... or theta1, theta2, ..."""
    return any(
        set(names) == {f"{stem}{k + 1}" for k in range(len(names))} for stem in ("x", "theta")
    )


def _listed(names: Sequence[str]) -> str:
    return ", ".join(f'"{name}"' for name in names[:8]) + (", ..." if len(names) > 8 else "")


def format_percent(share: float, digits: int, is_lower_bound: bool) -> str:
    """A lower bound is rounded down, so that it stays one."""
    unit = 10 ** (digits + 2)
    return f"{math.floor(share * unit) / unit if is_lower_bound else share:.{digits}%}"


def did_you_mean(name: str, known: Sequence[str]) -> str:
    """A sentence to follow one which says that this name is unknown."""
    spellings = {fold_name(each): each for each in known}
    near = difflib.get_close_matches(fold_name(name), spellings, 1)
    return f'Did you mean "{spellings[near[0]]}"?' if near else f"There are {_listed(known)}."


def fold_name(name: str) -> str:
    """Alike for names that differ in case alone, or in how their accents are stored."""
    return unicodedata.normalize("NFC", name).casefold()
