"""The problem that a saved design belongs to: its space and its criterion, as plain data."""

import numpy as np

from ..base import checks
from ..criteria.linear import linear
from ..criteria.named import NAMED
from ..spaces.candidates import Candidates
from ..spaces.cube import binary, ternary
from ..spaces.interface import Origin, Record, Space
from ..spaces.regression import Regression, checked_settings

# The most entries of candidates that a file carries: about 40 MB of JSON.
MOST_STORED = 2_000_000
# The record of a problem whose space is not to be had.
LOST = {"space": {"kind": "candidates"}}


def problem_record(origin: Origin, most: int = MOST_STORED) -> Record:
    space, criterion, _ = origin
    if space is None:
        return {} if criterion is None else {"criterion": criterion.name}
    names = {} if space.basis.names is None else {"names": list(space.basis.names)}
    parts = {"kind": None, "q": space.q} | names | space.record(most)
    record: Record = {
        "space": {k: compact(x) if isinstance(x, np.ndarray) else x for k, x in parts.items()}
    }
    if criterion is not None:
        targets = criterion.combinations(space.basis)
        record |= {"criterion": criterion.name} | (
            {} if targets is None else {"K": compact(targets)}
        )
    return record


def read_problem(record: Record) -> Origin:
    criterion = linear(record["K"]) if "K" in record else NAMED.get(record.get("criterion", ""))
    space = _read_space(record["space"]) if "space" in record else None
    return Origin(space, criterion, space is None and "space" in record)


def compact(points: np.ndarray) -> list[object]:
    whole = np.abs(points).max() < 2**53 and (points == np.rint(points)).all()
    return list((points.astype(np.int64) if whole else points).tolist())


def _read_space(record: Record) -> Space | None:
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
