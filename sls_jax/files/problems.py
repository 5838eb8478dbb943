"""The problem that a saved design belongs to: its space and its criterion, as plain data."""

from typing import Any, NamedTuple

import numpy as np

from ..base import checks
from ..criteria import Linear, criterion_name, linear
from ..spaces.base import Space
from ..spaces.candidates import Candidates
from ..spaces.cube import Cube, binary, ternary
from ..spaces.regression import Regression, checked_settings

# The most entries of candidates that a file carries: about 40 MB of JSON.
MOST_STORED = 2_000_000
# The record of a problem whose space is not to be had.
LOST = {"space": {"kind": "candidates"}}


class Origin(NamedTuple):
    """What is known of a problem. `is_lost` if it had a space that the file does not hold."""

    space: Space | None = None
    criterion: Any = None
    is_lost: bool = False


def problem_record(space: Space | None, criterion: Any, most: int = MOST_STORED) -> dict[str, Any]:
    record: dict[str, Any] = {} if space is None else {"space": _space_record(space, most)}
    if criterion is not None and criterion != "linear":  # A file of version 1 has no K.
        record["criterion"] = criterion_name(criterion)
    if isinstance(criterion, Linear):
        record["K"] = compact(criterion.K if space is None else criterion.targets_for(space))
    return record


def read_problem(record: dict[str, Any]) -> Origin:
    criterion = linear(record["K"]) if "K" in record else record.get("criterion")
    if "space" not in record:
        return Origin(None, criterion)
    space = _read_space(record["space"])
    return Origin(space, criterion, space is None)


def compact(points: np.ndarray) -> list[Any]:
    whole = np.abs(points).max() < 2**53 and (points == np.rint(points)).all()
    return list((points.astype(np.int64) if whole else points).tolist())


def _space_record(space: Space, most: int) -> dict[str, Any]:
    record: dict[str, Any] = {"kind": "binary", "q": space.q}
    if space.given_names is not None:
        record["names"] = list(space.given_names)
    if isinstance(space, Cube) and space.levels == 3:
        record["kind"] = "ternary"
    elif isinstance(space, Cube) and space.constrained:
        record |= {"loads": compact(space.constraints.matrix), "limits": compact(space.limits)}
    elif isinstance(space, Candidates):
        record["kind"] = "candidates"
        if space.size * space.q <= most:
            record["points"] = compact(space.points)
            if isinstance(space, Regression):
                record |= {"settings": compact(space.settings), "factors": space.factor_names}
    return record


def _read_space(record: dict[str, Any]) -> Space | None:
    kind = checks.one_of(record["kind"], "space", ("binary", "ternary", "candidates"))
    names = record.get("names")
    if kind == "ternary":
        return ternary(record["q"], names=names)
    if kind == "binary":
        limits = (record["loads"], record["limits"]) if "loads" in record else None
        return binary(record["q"], limits, names=names)
    if "points" not in record:
        return None
    points = checks.finite_array(record["points"], "the candidates", ndim=2)
    if "settings" not in record:
        return Candidates(points, names)
    settings = checked_settings(record["settings"], "the grid")
    if len(settings) != len(points):
        raise ValueError("the grid must have one row for each candidate.")
    return Regression(points, names, settings, record["factors"])
