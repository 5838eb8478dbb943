"""Check the runs that a user has already made."""

import os
import warnings
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..base import checks, labels
from ..criteria.interface import Criterion
from ..designs.design import Design, DesignLike, Labels, checked_design
from ..designs.logs import Log, heading_of, likely_response, named_response
from ..designs.stages import SecondStage, stage_of, unstaged
from ..formulas.factors import columns_of, is_gap, is_table
from .interface import Origin, Space, labels_of
from .model import Model

Done: TypeAlias = DesignLike | ArrayLike | None


def staged(space: Space, criterion: Criterion, done: Done, share: float | None) -> Criterion:
    """The criterion itself if no runs are made."""
    if done is None and share is None:
        return criterion
    criterion = unstaged(criterion)
    if done is None or share is None:
        raise ValueError(
            "done and share go together: give the runs already made, and their share of all the "
            "runs. After 10 runs, with 30 to come, share is 0.25."
        )
    part = checked_share(share)
    design = space.adopt(_design(space, done))
    if np.abs(design.sums.high).max() > 1e200:
        raise ValueError("the runs in done are beyond the range of float64: rescale them.")
    return SecondStage(criterion, design, part) if part else criterion


def own_stage(result: object) -> SecondStage | None:
    """The second stage that a solution or a plan was made as, if any."""
    return stage_of(getattr(result, "origin", Origin()).criterion)


def made_runs(space: Space, done: Done) -> Design | None:
    """One by one, with whatever was written beside them. A plan brings its own earlier runs."""
    if done is None:
        return None
    if isinstance(done, str | os.PathLike):
        raise ValueError("done takes runs, and not the name of a file: give load(path).")
    given = _design(space, getattr(done, "every_run", done))
    if given.run_counts is None:
        raise ValueError(
            "done has shares of the runs, and a plan needs their number: give a sheet, a plan, or "
            "a table with a row for each run."
        )
    counts, design, log = given.run_counts, space.adopt(given), _log(space, done, given)
    if space.settings is not None and design.settings is None:
        design = space.admit(design)
    checks.whole_number(int(counts.sum()), "the number of runs already made", most=10**6)
    rows = np.arange(len(counts)).repeat(counts)
    is_open = np.array([x is None for x in log.get("response", [None] * len(counts))])[rows]
    if is_open.any() and not is_open.all():
        names = log.get("run", range(1, len(counts) + 1))
        listed = checks.listing("run", [names[k] for k in rows[is_open].tolist()])
        warnings.warn(f"With no response, these count as not made: {listed}.", stacklevel=3)
        rows = rows[~is_open]
    places = rows if design.length == len(counts) else np.cumsum(counts > 0)[rows] - 1
    settings = None if design.settings is None else design.settings[places]
    log = {name: [column[k] for k in rows.tolist()] for name, column in log.items()}
    labels = labels_of(space, settings)._replace(
        names=space.basis.names or design.labels.names, log=log
    )
    return Design(design.points[places], np.ones(len(rows))).labelled(labels)


def _log(space: Space, done: Done, given: Design) -> Log:
    """A sheet's, or the columns of a frame that are no factors. One may become "response"."""
    log = given.labels.log or {}
    if is_table(done):
        columns, own = columns_of(done, "done"), space.factor_names or space.names
        others = [name for name in columns if name not in own] if set(own) < set(columns) else []
        log = {name: list(map(_plain, columns[name])) for name in others}
    measure = named_response(log, space.formula.text.response if isinstance(space, Model) else None)
    numeric = [name for name in log if any(type(x) in (int, float) for x in log[name])]
    if measure is None and (measure := likely_response(numeric)):
        warnings.warn(
            f'Column "{measure}" of the runs already made is taken as their response. If it is '
            'not, add a column "response", which may be empty.',
            stacklevel=4,
        )
    ours = {heading_of(log, name): name for name in ("run", "label")} | {measure: "response"}
    return {ours.get(name, name): column for name, column in log.items()}


def _plain(cell: object) -> object:
    return None if is_gap(cell) else cell.item() if isinstance(cell, np.generic) else cell


def checked_share(share: object) -> float:
    part = checks.real_number(share, "share")
    if not 0 <= part < 1:
        raise ValueError(
            f"share must lie in [0, 1), not {part:g}: it is the runs already made, "
            "divided by those and the new ones together."
        )
    return part


def _design(space: Space, done: Done) -> Design:
    """A plain array has a run in each row. For a regression, that is its settings."""
    if isinstance(done, list) and len(done) == 1 and hasattr(done[0], "design"):
        done = done[0]  # As `load` gives a saved solution.
    if isinstance(space, Model) and is_table(done):
        return space.runs_of(done)
    if is_table(done):  # It may also hold responses and remarks.
        columns, own = columns_of(done, "done"), space.factor_names or space.names
        if set(own) <= set(columns):
            done = np.column_stack([checks.finite_array(columns[x], f'done, "{x}"') for x in own])
    if isinstance(done, Design) or hasattr(done, "design"):
        design = checked_design(done, "done")
        factors = 0 if space.settings is None else space.settings[0].size
        if design.settings is not None or design.q != factors or factors == space.q:
            return design
    else:
        runs = checks.finite_array(done, "done")
        if space.settings is None:
            runs = checks.finite_array(done, "done", ndim=2)
        runs = runs.reshape(len(np.atleast_1d(runs)), -1)
        design = Design(runs, np.ones(len(runs))).labelled(Labels(labels.column_labels(done)))
        if space.settings is None:
            return design
    as_settings = Labels(None, design.points, design.labels.names)
    weights = design.weights if design.run_counts is None else design.run_counts
    return Design(design.points, weights).labelled(as_settings._replace(log=design.labels.log))
