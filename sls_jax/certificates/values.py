"""The value of a design in exact arithmetic, which needs no look at the rest of the space."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..base.algebra import EPSILON
from ..base.twofold import Twofold
from ..criteria.interface import Criterion, Objective, Reading
from ..designs.design import Design
from ..designs.kinds import MOST_LISTED
from ..designs.stages import stage_of
from ..designs.symmetric import SymmetricDesign, counted
from ..spaces.candidates import Candidates
from ..spaces.classes import WeightClasses
from ..spaces.cube import binary
from ..spaces.interface import Space, objective_of
from .frames import Frames, frames_of, rounding_share
from .interface import NO_POINTS, Verdict
from .spans import span_holding

# A frame with more doubt than this is so near singular that the span may serve better.
_NEARLY_SINGULAR = 1e-11


class Views(NamedTuple):
    """Designs and an objective in the designs' own frames."""

    frames: Frames
    objective: Objective

    @classmethod
    def of(
        cls, space: Space, objective: Objective, designs: Sequence[Design], ts: np.ndarray
    ) -> "Views":
        return cls.of_sums(*space.sums(designs), objective, ts)

    @classmethod
    def of_sums(
        cls, sums: Twofold, row_errors: np.ndarray, objective: Objective, ts: np.ndarray
    ) -> "Views":
        if (earlier := objective.earlier) is not None:
            sums, row_errors = earlier.with_new_sums(sums), row_errors + earlier.row_error
        frames, alone = frames_of(sums, row_errors, ts), replace(objective, earlier=None)
        return cls(frames, objective.criterion.in_frame(alone, frames.triangle))

    def appraise(self, ts: np.ndarray) -> tuple[list[Verdict], Reading, np.ndarray]:
        """Verdicts with no ceiling yet, their reading, and the relative errors of that."""
        reading = self.objective.read(self.frames.moments, ts)
        shares = (
            self.frames.doubt + self.objective.doubt + rounding_share(max(reading.root.shape[1:]))
        )
        doubts = shares * reading.bound + 2 * EPSILON * np.abs(reading.value)
        columns = zip(reading.value.tolist(), reading.bound.tolist(), doubts.tolist(), strict=True)
        verdicts = [
            Verdict(value, bound, np.inf, 0.0, NO_POINTS, doubt)
            if doubt < np.inf
            else Verdict.of_singular()
            for value, bound, doubt in columns
        ]
        return verdicts, reading, np.where(doubts < np.inf, shares, EPSILON)


def values_of(space: Space, criterion: Criterion, design: Design, ts: np.ndarray) -> np.ndarray:
    """phi at each t, and -inf where the design is singular."""
    values, space = np.full(len(ts), -np.inf), simplest_space(space, criterion, design)
    objective = objective_of(space, criterion)
    if isinstance(space, WeightClasses) and isinstance(design, SymmetricDesign):
        reading = objective.read(space.store.law_moments(*design.law()), ts)
        return np.where(reading.singular, values, reading.value)
    # One frame serves all the values of t whose 1 - t are of one size.
    groups, step = np.frexp(1 - ts)[1] // 4, max(1, 2**20 // space.q**2)
    for group in np.unique(groups):
        members = np.flatnonzero(groups == group)
        views = Views.of(space, objective, [design], ts[members[:1]])
        views = (
            within_span(space, criterion, design, ts[members[0]], views.frames.doubt[0]) or views
        )
        for part in np.array_split(members, -(-len(members) // step)):
            if views.frames.doubt[0] < np.inf:
                values[part] = views.objective.read(views.frames.moments, ts[part]).value
    return values


def simplest_space(space: Space, criterion: Criterion, design: Design) -> Space:
    """Where everything is symmetric, psi is constant on a class, so q points stand for all."""
    if not space.is_symmetric:
        return space
    if isinstance(design, SymmetricDesign) and criterion.is_symmetric:
        return WeightClasses(space.q, space.basis.names)
    if isinstance(space, WeightClasses):
        objective_of(space, criterion)  # It refuses a criterion without symmetry.
        return binary(space.q)
    return space


def within_span(
    space: Space, criterion: Criterion, design: Design, t: float, doubt: float, strict: bool = False
) -> Views | None:
    """The view within its own span of a design that is singular, or nearly so, and estimates K.

    Unless `strict`, K may miss that span by rounding, as (1, 0.3, 0.09) misses (1, 0.3, 0.3^2).
    """
    if doubt <= _NEARLY_SINGULAR or not criterion.allows_singular:
        return None
    stage = stage_of(criterion)
    parts = (
        [(design, 1.0)]
        if stage is None
        else [(design, 1 - stage.share), (space.adopt(stage.done), stage.share)]
    )
    if any(counted(part) and part.length > MOST_LISTED for part, _ in parts):
        return None
    objective, targets = (
        objective_of(space, criterion),
        np.asarray(criterion.combinations(space.basis)),
    )
    points = np.vstack([part.support()[0] for part, _ in parts])
    weights = np.concatenate([share * part.support()[1] for part, share in parts])
    kept = weights > EPSILON / len(weights)  # Leaving mass out can only lower the value.
    span = span_holding(points[kept], targets)
    if not span or not (
        span.is_exact or (not strict and _nearly_holds(space, objective, points[kept]))
    ):
        return None
    shorter = Design(points[kept][:, span.columns], weights[kept])
    inner = Candidates(shorter.points, None)
    alone, rows = replace(objective, earlier=None), inner.basis.rows(targets[span.columns].T)
    objective = objective.criterion.aimed_at(alone, rows.T)
    views = Views.of(inner, objective, [shorter], np.array([t]))
    return views if views.frames.doubt[0] < np.inf else None


def _nearly_holds(space: Space, objective: Objective, points: np.ndarray) -> bool:
    """Far from the origin, a miss that is small in the user's units may be large in effect."""
    rows, targets = space.basis.rows(points).high.T, objective.targets.high
    miss = rows @ np.linalg.lstsq(rows, targets, rcond=EPSILON**0.5)[0] - targets
    return bool(np.linalg.norm(miss) < EPSILON**0.5 * np.linalg.norm(targets))
