"""The one route to H: coordinates in which a design's own H is nearly the identity.

The sums of a design are known to twofold precision, so they can be taken there without loss. From
then on float64 is enough, however ill-conditioned H was. docs/theory.md has the error bounds.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..base.algebra import EPSILON, diagonal, whiten
from ..base.double_double import DoubleDouble, accurate_matmul, power_of_two_above
from ..criteria.interface import Evaluation, Objective
from ..criteria.moments import Moments, information
from ..designs.design import Design
from ..designs.orbits import MAX_LISTED_POINTS
from ..kernels.orbits import WeightClassStore
from ..problems.problem import Problem
from ..spaces.candidates import Candidates
from ..spaces.interface import Space
from .interface import EMPTY_SCAN, OptimalityGap

# Beyond this relative error in H, a design is as good as singular.
_MOST_DOUBT = 1e-6


class Whitening(NamedTuple):
    """Each design's moments for the rows z @ triangle, and its mean for the rows z themselves.

    `error_bound` bounds the error that H inherits. It is infinite for a singular design.
    """

    transform: Float[np.ndarray, "n q q"]
    moments: Moments
    error_bound: Float[np.ndarray, "n"]
    mean: Float[np.ndarray, "n q"]


def relative_rounding_error(size: int) -> float:
    """What forming a well-conditioned H, factorising it and applying both factors may cost."""
    return (9 + 2.5 * size) * EPSILON


def whitening_of(
    sums: DoubleDouble, row_errors: Float[np.ndarray, "n q"], ts: Float[np.ndarray, "n"]
) -> Whitening:
    totals, q = sums.high[:, -1:, -1:], row_errors.shape[1]
    moments, identity = Moments.from_sums(sums.high / totals), np.eye(q)
    mean, matrix = np.asarray(moments.mean), information(moments, ts)
    sizes = diagonal(moments.covariance) + mean**2
    triangle, change = identity, np.tile(np.eye(q + 1), (len(ts), 1, 1))
    settled = lost = np.zeros(len(ts), bool)
    for _ in range(4):  # Each round gains about 14 orders of magnitude.
        ridge = (q * relative_rounding_error(q) * sizes + EPSILON**2)[..., None] * identity
        half, pivots = whiten(matrix + ridge)
        lost = lost | ~(pivots > 0).all(-1)
        triangle = triangle @ np.where((settled | lost)[:, None, None], identity, np.triu(half.mT))
        origin = (mean[:, None] @ triangle)[:, 0]
        change[:, :-1, :-1], change[:, -1, :-1] = triangle, -origin
        moved = accurate_matmul(change.mT, accurate_matmul(sums, change))
        centred = Moments.from_sums(moved.high / totals)
        moments = Moments(centred.mean + origin, centred.covariance)
        doubt = 2 * np.linalg.matrix_norm(moved.error / totals)
        doubt += 3 * np.linalg.matrix_norm(row_errors[:, None] @ np.abs(triangle))
        matrix = information(moments, ts)
        sizes, lost = np.abs(diagonal(matrix)), lost | ~(doubt < _MOST_DOUBT)
        settled = (np.abs(matrix - identity).sum(-1).max(-1) < 0.1) & ~lost
        if (settled | lost).all():
            break
    # A stand-in keeps a singular design from spoiling the arithmetic of the others.
    covariance = np.where(settled[:, None, None], moments.covariance, identity)
    moments = Moments(np.where(settled[:, None], moments.mean, 0), covariance)
    return Whitening(triangle, moments, np.where(settled, doubt, np.inf), mean)


# Entries that the elimination in whole numbers may update: a few seconds of work.
_MOST_WORK = 5e6


class Span(NamedTuple):
    """Columns of the points that settle the others, and whether K lies in the span exactly."""

    columns: np.ndarray
    is_exact: bool


def span_containing(points: np.ndarray, targets: np.ndarray) -> Span | None:
    """None unless the columns of K lie in the span of the points, to within their rounding."""
    from scipy.linalg import qr

    both = np.vstack([points, targets.T[targets.any(0)]])
    sizes = np.abs(points).max(0)
    scaled = both / power_of_two_above(np.where(sizes > 0, sizes, np.abs(both).max(0)))
    scaled /= power_of_two_above(np.abs(scaled).max(1, keepdims=True))
    floor = 16 * points.shape[1] * EPSILON * np.linalg.norm(scaled[: len(points)], 2)
    rank = int(np.linalg.matrix_rank(scaled[: len(points)], tol=floor))
    if rank == 0 or np.linalg.matrix_rank(scaled, tol=floor) > rank:
        return None
    columns = np.sort(qr(scaled[: len(points)], mode="r", pivoting=True)[1][:rank])
    return Span(columns, both.size * rank <= _MOST_WORK and _has_rank(scaled, rank))


def _has_rank(matrix: np.ndarray, rank: int) -> bool:
    """Whether the exact rank is no more than this, by Bareiss's elimination in whole numbers."""
    ratios = [[entry.as_integer_ratio() for entry in row] for row in matrix.tolist()]
    scales = [max(below for _, below in row) for row in ratios]
    work = np.array(
        [[a * (scale // b) for a, b in row] for row, scale in zip(ratios, scales, strict=True)],
        dtype=object,
    )
    divisor = 1
    for _ in range(rank):
        row, column = np.argwhere(work != 0)[0]
        pivot = work[row, column]
        work, divisor = (work * pivot - np.outer(work[:, column], work[row])) // divisor, pivot
    return not work.any()


# A frame with more doubt than this is so near singular that the span may serve better.
_NEARLY_SINGULAR = 1e-11


class WhitenedDesigns(NamedTuple):
    """Designs and an objective in the designs' own frames."""

    whitening: Whitening
    objective: Objective

    @classmethod
    def of(
        cls, space: Space, objective: Objective, designs: Sequence[Design], ts: np.ndarray
    ) -> "WhitenedDesigns":
        return cls.of_sums(*space.sums(designs), objective, ts)

    @classmethod
    def of_sums(
        cls, sums: DoubleDouble, row_errors: np.ndarray, objective: Objective, ts: np.ndarray
    ) -> "WhitenedDesigns":
        if (earlier := objective.prior_moments) is not None:
            sums, row_errors = earlier.combined_sums(sums), row_errors + earlier.row_error
        frames, alone = whitening_of(sums, row_errors, ts), replace(objective, prior_moments=None)
        return cls(frames, objective.criterion.change_coordinates(alone, frames.transform))

    def evaluate(self, ts: np.ndarray) -> tuple[list[OptimalityGap], Evaluation, np.ndarray]:
        """Verdicts with no ceiling yet, their reading, and the relative errors of that."""
        reading = self.objective.evaluate(self.whitening.moments, ts)
        shares = (
            self.whitening.error_bound
            + self.objective.rounding_error
            + relative_rounding_error(max(reading.root.shape[1:]))
        )
        doubts = shares * reading.bound + 2 * EPSILON * np.abs(reading.value)
        columns = zip(reading.value.tolist(), reading.bound.tolist(), doubts.tolist(), strict=True)
        verdicts = [
            OptimalityGap(value, bound, np.inf, 0.0, EMPTY_SCAN, doubt)
            if doubt < np.inf
            else OptimalityGap.of_singular()
            for value, bound, doubt in columns
        ]
        return verdicts, reading, np.where(doubts < np.inf, shares, EPSILON)


def scenario_values(problem: Problem, design: Design) -> Float[np.ndarray, "spaces ts"]:
    """The value of phi in each scenario, and -inf where the design is singular."""
    return np.array(
        [criterion_values(space, problem, space.align_design(design)) for space in problem.spaces]
    )


def criterion_values(space: Space, problem: Problem, design: Design) -> Float[np.ndarray, "ts"]:
    """The value of phi on this space at each of the problem's t, or -inf where it is singular."""
    ts = problem.ts
    values = np.full(len(ts), -np.inf)
    space = simplest_space(space, problem, design)
    objective = problem.objective_on(space)
    distribution = design.class_distribution() if uses_formula(space, problem, design) else None
    if distribution is not None:
        moments = WeightClassStore(space.q).moments_of_class_totals(*distribution)
        evaluation = objective.evaluate(moments, ts)
        return np.where(evaluation.singular, values, evaluation.value)
    # One frame serves all the values of t whose 1 - t are of one size.
    groups, step = np.frexp(1 - ts)[1] // 4, max(1, 2**20 // space.q**2)
    for group in np.unique(groups):
        members = np.flatnonzero(groups == group)
        views = WhitenedDesigns.of(space, objective, [design], ts[members[:1]])
        views = (
            whitened_within_span(
                space, problem, design, ts[members[0]], views.whitening.error_bound[0]
            )
            or views
        )
        for part in np.array_split(members, -(-len(members) // step)):
            if views.whitening.error_bound[0] < np.inf:
                values[part] = views.objective.evaluate(views.whitening.moments, ts[part]).value
    return values


def uses_formula(space: Space, problem: Problem, design: Design) -> bool:
    """Whether the space, the criterion and the design all depend on the number of ones alone."""
    return space.is_symmetric and problem.has_symmetric_criterion and design.is_on_weight_classes


def simplest_space(space: Space, problem: Problem, design: Design) -> Space:
    """The form of a space in which a design is cheapest to evaluate.

    Where everything is symmetric, psi is constant on each weight class, so q points stand for all.
    """
    space.require_suitable_criterion(problem.criterion, problem.prior_runs)
    return space.simplified_for(design, problem.has_symmetric_criterion)


def least_estimable_direction(moments: Moments) -> Float[np.ndarray, "q"]:
    """The direction about which a design tells least: the eigenvector of G's least eigenvalue."""
    return np.asarray(np.linalg.eigh(information(moments, 0.0))[1][:, 0])


def whitened_within_span(
    space: Space, problem: Problem, design: Design, t: float, doubt: float, strict: bool = False
) -> WhitenedDesigns | None:
    """The view within its own span of a design that is singular, or nearly so, and estimates K.

    Unless `strict`, K may miss that span by rounding, as (1, 0.3, 0.09) misses (1, 0.3, 0.3^2).
    """
    criterion = problem.criterion
    if doubt <= _NEARLY_SINGULAR or not criterion.allows_singular:
        return None
    stage = problem.prior_runs
    parts = (
        [(design, 1.0)]
        if stage is None
        else [(design, 1 - stage.share), (space.align_design(stage.design), stage.share)]
    )
    if any(part.on_orbits and part.length > MAX_LISTED_POINTS for part, _ in parts):
        return None
    objective, targets = (
        problem.objective_on(space),
        np.asarray(criterion.combinations(space.basis)),
    )
    points = np.vstack([part.support()[0] for part, _ in parts])
    weights = np.concatenate([share * part.support()[1] for part, share in parts])
    kept = weights > EPSILON / len(weights)  # Leaving mass out can only lower the value.
    span = span_containing(points[kept], targets)
    if not span or not (
        span.is_exact or (not strict and _nearly_holds(space, objective, points[kept]))
    ):
        return None
    shorter = Design(points[kept][:, span.columns], weights[kept])
    inner = Candidates(shorter.points, None)
    alone, rows = replace(objective, prior_moments=None), inner.basis.rows(targets[span.columns].T)
    objective = objective.criterion.with_targets(alone, rows.T)
    views = WhitenedDesigns.of(inner, objective, [shorter], np.array([t]))
    return views if views.whitening.error_bound[0] < np.inf else None


def _nearly_holds(space: Space, objective: Objective, points: np.ndarray) -> bool:
    """Far from the origin, a miss that is small in the user's units may be large in effect."""
    rows, targets = space.basis.rows(points).high.T, objective.targets.high
    miss = rows @ np.linalg.lstsq(rows, targets, rcond=EPSILON**0.5)[0] - targets
    return bool(np.linalg.norm(miss) < EPSILON**0.5 * np.linalg.norm(targets))
