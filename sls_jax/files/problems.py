"""The problem that a saved design belongs to: its space and its criterion, as plain data."""

import numpy as np

from ..base import checks
from ..criteria.custom import Unsaved
from ..criteria.interface import Criterion
from ..criteria.linear import linear
from ..criteria.named import NAMED
from ..criteria.subset import Subset, subset
from ..designs.stages import SecondStage, stage_of
from ..spaces.candidates import Candidates
from ..spaces.cube import binary, ternary
from ..spaces.interface import Origin, Record, Space
from ..spaces.regression import Regression, checked_settings
from ..spaces.stages import checked_share
from .designs import compact, design_record, read_design
from .models import read_model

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
    if (stage := stage_of(criterion)) is not None:
        record |= {"done": design_record(space.adopt(stage.done)), "share": stage.share}
    return record


def read_problem(record: Record) -> Origin:
    space = _read_space(record["space"]) if "space" in record else None
    criterion = _read_criterion(record)
    if criterion is not None and "done" in record:
        done = read_design(record["done"], Origin(space))
        if isinstance(space, Regression) and done.settings is not None:
            space.learn(done)
        share = checks.real_number(record["share"], "share")
        criterion = SecondStage(criterion, done, checked_share(share))
    return Origin(space, criterion, space is None and "space" in record)


def _read_criterion(record: Record) -> Criterion | None:
    name = record.get("criterion", "")
    if name == Subset.name:
        return subset(checks.finite_array(record["K"], "K", ndim=2).argmax(0).tolist())
    if name == Unsaved.name:
        return Unsaved()
    return linear(record["K"]) if "K" in record else NAMED.get(name)


def _read_space(record: Record) -> Space | None:
    kind = checks.one_of(record["kind"], "space", ("binary", "ternary", "candidates", "model"))
    if kind == "model":
        return None if record.get("runs", ()) is None else read_model(record)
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
