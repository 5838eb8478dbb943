"""Check the runs that a user has already made."""

from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..base import checks, labels
from ..criteria.interface import Criterion
from ..designs.design import Design, DesignLike, Labels, checked_design
from ..designs.stages import SecondStage, stage_of
from ..formulas.factors import is_table
from .interface import Space
from .model import Model

Done: TypeAlias = DesignLike | ArrayLike | None


def staged(space: Space, criterion: Criterion, done: Done, share: float | None) -> Criterion:
    """The criterion itself if no runs are made."""
    if done is None and share is None:
        return criterion
    criterion = stage.first if (stage := stage_of(criterion)) else criterion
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
    return Design(design.points, design.weights).labelled(as_settings)
