"""The labels of a user's data: reading them, matching by them, and wording them for messages.

Data frames and series are recognised by their attributes, so neither pandas nor polars is imported.
"""

import difflib
import math
import unicodedata
from collections.abc import Hashable, Sequence

import numpy as np

# A message shows no more names than this.
_MAX_LISTED_NAMES = 8


def column_labels(table: object) -> tuple[str, ...] | None:
    """The names of a data frame's columns, or the name of a series.

    The result is None for anything else, and for a frame whose columns are only numbered. The
    levels of a name in a pandas MultiIndex are joined by colons.
    """
    name = getattr(table, "name", None)
    if isinstance(name, str) and (_is_pandas(table) or (name and hasattr(table, "to_frame"))):
        return (name,)
    columns = list(getattr(table, "columns", ()))
    if all(isinstance(label, int | np.integer) for label in columns):
        return None
    if _is_polars_frame(table) and columns == [f"column_{k}" for k in range(len(columns))]:
        return None
    return tuple(
        ":".join(map(str, label)) if isinstance(label, tuple) else str(label) for label in columns
    )


def has_columns(table: object) -> bool:
    """Whether `named_columns` can read the table."""
    return hasattr(table, "items") or _is_polars_frame(table)


def named_columns(table: object) -> list[tuple[Hashable, Sequence[object]]]:
    """The pairs (name, column) of a dictionary, or of a data frame of pandas or polars."""
    if _is_polars_frame(table):
        columns = table.get_columns()  # type: ignore[attr-defined]
        return [(column.name, column) for column in columns]
    return list(table.items())  # type: ignore[attr-defined]


def row_labels(values: object) -> list[Hashable] | None:
    """The index of a pandas series or data frame, and None for anything else."""
    return list(values.index) if _is_pandas(values) else None  # type: ignore[attr-defined]


def entry_labels(values: object) -> tuple[str, ...] | None:
    """The index of a pandas series or data frame if all its labels are text, and otherwise None."""
    index = row_labels(values)
    if index and all(isinstance(label, str) for label in index):
        return tuple(map(str, index))
    return None


def match_names(
    given: Sequence[str] | None,
    wanted: Sequence[str] | None,
    count: int,
    given_owner: str,
    wanted_owner: str,
) -> list[int]:
    """The position of each wanted name among the given names.

    Names are compared exactly first, and then without regard to case. If either side has no names,
    or has only default names such as x1, x2, ... that the other lacks, then order decides.

    Args:
        given: The names that the data came with, or None.
        wanted: The names in the order that the caller needs, or None.
        count: The number of entries to match.
        given_owner: What the error message calls the owner of the given names.
        wanted_owner: What the error message calls the owner of the wanted names.

    Raises:
        ValueError: If both sides have real names, and these differ.
    """
    if given is None or wanted is None or _are_default_names(given) != _are_default_names(wanted):
        return list(range(count))
    for normalise in (str, fold_name):
        positions = {normalise(name.strip()): k for k, name in enumerate(given)}
        if len(positions) == count and set(positions) == set(map(normalise, wanted)):
            return [positions[normalise(name)] for name in wanted]
    if _are_default_names(given):
        return list(range(count))
    raise ValueError(
        f"{given_owner} has the names {_format_names(given)}, "
        f"and {wanted_owner} has {_format_names(wanted)}: "
        "give both the same names, so that they can be matched."
    )


def align_by_index(values: object, table: object, name: str, other: str) -> np.ndarray | slice:
    """The order that puts the entries of a series beside the rows of a frame, by their index.

    Args:
        values: The series, or any other sequence.
        table: The data frame, or any other table.
        name: What the error message calls `values`.
        other: What the error message calls `table`.

    Returns:
        A NumPy index into `values`. It keeps their order unless both arguments have a pandas index.

    Raises:
        ValueError: If the two indices differ, and their labels cannot be paired one to one.
    """
    given = row_labels(values)
    wanted = row_labels(table)
    if given is None or wanted is None or given == wanted:
        return slice(None)
    positions = {label: k for k, label in enumerate(given)}
    if len(positions) < len(given) or len(set(wanted)) < len(wanted):
        cause = "labels repeat in it"
    else:
        missing = [label for label in wanted if label not in positions]
        unpaired = missing or list(positions.keys() - set(wanted))
        if not unpaired:
            return np.array([positions[label] for label in wanted])
        cause = f"only one of them has the label {unpaired[0]!r}"
    raise ValueError(
        f"{name} and {other} cannot be paired by their index, since {cause}. Give both the same "
        f"index, or pass {name}.to_numpy() if they are already in the same order."
    )


def fold_name(name: str) -> str:
    """A key that is equal for names that differ only in case, or in how accents are stored."""
    return unicodedata.normalize("NFC", name).casefold()


def did_you_mean(name: str, known: Sequence[str]) -> str:
    """A sentence that suggests the known name nearest to an unknown one, or lists the known names.

    It is meant to follow a sentence which says that `name` is unknown.
    """
    spellings = {fold_name(spelling): spelling for spelling in known}
    nearest = difflib.get_close_matches(fold_name(name), spellings, 1)
    if nearest:
        return f'Did you mean "{spellings[nearest[0]]}"?'
    return f"There are {_format_names(known)}."


def format_percent(fraction: float, digits: int, is_lower_bound: bool) -> str:
    """A fraction as a percentage, such as "97.5%".

    Args:
        fraction: The fraction, which is usually an efficiency.
        digits: The number of decimals in the percentage.
        is_lower_bound: Whether to round down, so that a lower bound stays one.
    """
    scale = 10 ** (digits + 2)
    fraction = math.floor(fraction * scale) / scale if is_lower_bound else fraction
    return f"{fraction:.{digits}%}"


def _is_pandas(values: object) -> bool:
    return hasattr(values, "iloc")


def _is_polars_frame(table: object) -> bool:
    return hasattr(type(table), "get_columns")


def _are_default_names(names: Sequence[str]) -> bool:
    """Whether these are the names that stand in for none: x1, x2 and so on, or theta1, theta2."""
    return any(
        set(names) == {f"{stem}{k + 1}" for k in range(len(names))} for stem in ("x", "theta")
    )


def _format_names(names: Sequence[str]) -> str:
    """The first few names, in quotes and separated by commas."""
    text = ", ".join(f'"{name}"' for name in names[:_MAX_LISTED_NAMES])
    if len(names) > _MAX_LISTED_NAMES:
        text += ", ..."
    return text
