"""The value of a design in exact arithmetic, which needs no look at the rest of the space."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..base.algebra import EPSILON
from ..criteria.interface import Criterion, Objective, Reading
from ..designs.design import Design
from ..designs.symmetric import SymmetricDesign
from ..spaces.candidates import Candidates
from ..spaces.classes import WeightClasses
from ..spaces.cube import binary
from ..spaces.interface import Space, objective_of
from .frames import Frame, frame_of, rounding_share
from .interface import NO_POINTS, Verdict
from .spans import span_holding

# A frame with more doubt than this is so near singular that the span may serve better.
_NEARLY_SINGULAR = 1e-11


class View(NamedTuple):
    """A design and an objective in the design's frame. `is_whole` unless that covers a span."""

    frame: Frame
    objective: Objective
    is_whole: bool

    def appraise(self, t: float) -> tuple[Verdict, Reading, float]:
        """A verdict with no ceiling yet, its reading, and the relative error of that."""
        reading = self.objective.read(self.frame.moments, t)
        share = self.frame.doubt + self.objective.doubt + rounding_share(max(reading.root.shape))
        value, bound = float(reading.value), float(reading.bound)
        doubt = float(share * bound + 2 * EPSILON * abs(value))
        return Verdict(value, bound, np.inf, 0.0, NO_POINTS, doubt), reading, float(share)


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
        if view := view_of(space, criterion, objective, design, ts[members[0]]):
            for part in np.array_split(members, -(-len(members) // step)):
                values[part] = view.objective.read(view.frame.moments, ts[part]).value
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


def view_of(
    space: Space,
    criterion: Criterion,
    objective: Objective,
    design: Design,
    t: float,
    strict: bool = False,
) -> View | None:
    """None for a singular design, unless it estimates the criterion's K.

    Unless `strict`, K may miss the design's span by rounding, as (1, 0.3, 0.09) misses the point
    (1, 0.3, 0.3^2).
    """
    frame = frame_of(*space.sums(design), t)
    targets = criterion.combinations(space.basis) if criterion.allows_singular else None
    if targets is not None and (frame is None or frame.doubt > _NEARLY_SINGULAR):
        points, weights = design.support()
        kept = weights > EPSILON / len(weights)  # Leaving mass out can only lower the value.
        span = span_holding(points[kept], targets)
        if span and (
            span.is_exact or (not strict and _nearly_holds(space, objective, points[kept]))
        ):
            shorter = Design(points[kept][:, span.columns], weights[kept])
            inner = Candidates(shorter.points, None)
            within = replace(objective, targets=inner.basis.rows(targets[span.columns].T).T)
            if own := frame_of(*inner.sums(shorter), t):
                return View(own, within.criterion.in_frame(within, own.triangle), False)
    return frame and View(frame, objective.criterion.in_frame(objective, frame.triangle), True)


def _nearly_holds(space: Space, objective: Objective, points: np.ndarray) -> bool:
    """Far from the origin, a miss that is small in the user's units may be large in effect."""
    rows, targets = space.basis.rows(points).high.T, objective.targets.high
    miss = rows @ np.linalg.lstsq(rows, targets, rcond=EPSILON**0.5)[0] - targets
    return bool(np.linalg.norm(miss) < EPSILON**0.5 * np.linalg.norm(targets))
