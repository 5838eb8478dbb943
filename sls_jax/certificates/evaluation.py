"""The accurate evaluation of a design, from which the figures of every result come.

Solvers steer in plain float64, which loses as many digits as H is ill-conditioned. Here a design is
first *whitened*: taken to coordinates in which its own H is nearly the identity. Its *sums*, the
sum of p z z' with a 1 appended to each row z, are known in double-double precision (about 30
digits). So that change loses nothing, and from then on float64 is enough. A *row* is a point in the
space's working coordinates. See "Rounding" in docs/theory.md for the error bounds.

Two cases are treated differently. A symmetric design on the cube has a diagonal H, and needs no
whitening. A singular design that estimates the combinations K'theta of interest, the *targets*, is
whitened within the span of its own points.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..base.algebra import EPSILON, diagonal, whiten
from ..base.double_double import DoubleDouble, accurate_matmul
from ..criteria.interface import Evaluation, Objective
from ..criteria.moments import Moments, information
from ..designs.design import Design
from ..designs.orbits import MAX_LISTED_POINTS
from ..kernels.orbits import WeightClassStore
from ..problems.problem import Problem
from ..spaces.candidates import Candidates
from ..spaces.interface import Space
from ..spaces.orbits import OrbitSpace, orbit_space_of
from .interface import EMPTY_SCAN, OptimalityGap
from .span import orbit_span_containing, span_containing

# Each round of whitening gains about 14 orders of magnitude in the condition of H.
_MAX_WHITENING_ROUNDS = 4
# Beyond this relative error in the whitened H, a design is as good as singular.
_MAX_RELATIVE_ERROR = 1e-6
# Beyond this error, a design is so nearly singular that whitening within its span may serve better.
_NEARLY_SINGULAR_ERROR = 1e-11
# The most entries that the points of a design on orbits may have, if they are to be listed.
_MAX_LISTED_ENTRIES = 2**23


class Whitening(NamedTuple):
    """For each of n designs, a change of coordinates that makes its H nearly the identity.

    Attributes:
        transform: An upper triangular matrix. The whitened form of a row z is z @ transform.
        moments: The design's moments for the whitened rows.
        error_bound: A bound on the relative error that the whitened H inherits from the rows and
            their sums. It is infinite for a singular design.
        mean: The design's mean for the rows z themselves.
    """

    transform: Float[np.ndarray, "n q q"]
    moments: Moments
    error_bound: Float[np.ndarray, "n"]
    mean: Float[np.ndarray, "n q"]


class WhitenedDesigns(NamedTuple):
    """A batch of whitened designs, with the objective in the coordinates of each.

    Prior runs have been merged into the designs, so the objective has none.
    """

    whitening: Whitening
    objective: Objective

    @classmethod
    def of(
        cls, space: Space, objective: Objective, designs: Sequence[Design], ts: np.ndarray
    ) -> "WhitenedDesigns":
        """Whiten some designs of a space, each at its own t."""
        sums, row_errors = space.sums(designs)
        return cls.of_sums(sums, row_errors, objective, ts)

    @classmethod
    def of_sums(
        cls, sums: DoubleDouble, row_errors: np.ndarray, objective: Objective, ts: np.ndarray
    ) -> "WhitenedDesigns":
        """Whiten some designs, from the sums and the row errors that `Space.sums` gives."""
        prior_moments = objective.prior_moments
        if prior_moments is not None:
            sums = prior_moments.combined_sums(sums)
            row_errors = row_errors + prior_moments.row_error
        whitening = whitening_of(sums, row_errors, ts)
        without_prior = replace(objective, prior_moments=None)
        whitened = objective.criterion.change_coordinates(without_prior, whitening.transform)
        return cls(whitening, whitened)

    def evaluate(self, ts: np.ndarray) -> tuple[list[OptimalityGap], Evaluation, np.ndarray]:
        """Evaluate each design at its t, with a bound on the rounding.

        Returns:
            Each design's figures, whose gap is infinite since the optimum has no upper bound yet;
            the evaluation of the batch, in whitened coordinates; and each design's relative error
            in that evaluation. For a singular design, that error is a finite placeholder.
        """
        evaluation = self.objective.evaluate(self.whitening.moments, ts)
        relative_errors = (
            self.whitening.error_bound
            + self.objective.rounding_error
            + relative_rounding_error(max(evaluation.root.shape[1:]))
        )
        value_errors = relative_errors * evaluation.bound + 2 * EPSILON * np.abs(evaluation.value)
        rows = zip(
            evaluation.value.tolist(), evaluation.bound.tolist(), value_errors.tolist(), strict=True
        )
        optimalities = [
            OptimalityGap(value, bound, np.inf, 0.0, EMPTY_SCAN, value_error)
            if value_error < np.inf
            else OptimalityGap.of_singular()
            for value, bound, value_error in rows
        ]
        return optimalities, evaluation, np.where(value_errors < np.inf, relative_errors, EPSILON)


def scenario_values(problem: Problem, design: Design) -> Float[np.ndarray, "spaces ts"]:
    """The value of phi in each scenario, and -inf where the design is singular."""
    return np.array(
        [criterion_values(space, problem, space.align_design(design)) for space in problem.spaces]
    )


def criterion_values(space: Space, problem: Problem, design: Design) -> Float[np.ndarray, "ts"]:
    """The value of phi on this space at each of the problem's t, or -inf where it is singular."""
    ts = problem.ts
    values = np.full(len(ts), -np.inf)
    space = orbit_space_holding(space, problem, design) or simplest_space(space, problem, design)
    objective = problem.objective_on(space)
    distribution = design.class_distribution() if uses_formula(space, problem, design) else None
    if distribution is not None:
        ones, totals = distribution
        moments = WeightClassStore(space.q).moments_of_class_totals(ones, totals)
        evaluation = objective.evaluate(moments, ts)
        return np.where(evaluation.singular, values, evaluation.value)

    # One whitening serves all the values of t whose 1 - t are of one size, to a factor of 16.
    _, exponents = np.frexp(1 - ts)
    magnitudes = exponents // 4
    batch_size = max(1, 2**20 // space.q**2)
    for magnitude in np.unique(magnitudes):
        indices = np.flatnonzero(magnitudes == magnitude)
        whitened = WhitenedDesigns.of(space, objective, [design], ts[indices[:1]])
        error_bound = whitened.whitening.error_bound[0]
        within_span = whitened_within_span(space, problem, design, ts[indices[0]], error_bound)
        if within_span is not None:
            whitened = within_span
        if whitened.whitening.error_bound[0] < np.inf:
            batch_count = -(-len(indices) // batch_size)
            for batch in np.array_split(indices, batch_count):
                evaluation = whitened.objective.evaluate(whitened.whitening.moments, ts[batch])
                values[batch] = evaluation.value
    return values


def uses_formula(space: Space, problem: Problem, design: Design) -> bool:
    """Whether the closed form for symmetric designs, in `certificates.formula`, applies.

    It does if the space, the criterion and the design all depend on the number of ones alone.
    """
    return space.is_symmetric and problem.has_symmetric_criterion and design.is_on_weight_classes


def simplest_space(space: Space, problem: Problem, design: Design) -> Space:
    """The form of a space in which a design is cheapest to evaluate.

    Where everything is symmetric, psi is constant on each weight class, so q points stand for all.
    """
    space.require_suitable_criterion(problem.criterion, problem.prior_runs)
    return space.simplified_for(design, problem.has_symmetric_criterion)


def orbit_space_holding(space: Space, problem: Problem, design: Design) -> OrbitSpace | None:
    """The orbits of the problem on this space, if the design is held on those very orbits."""
    if design.on_orbits is None:
        return None
    orbits = orbit_space_of(space, problem.criterion, problem.prior_runs)
    return orbits if orbits is not None and orbits.has_same_groups(design) else None


def whitening_of(
    sums: DoubleDouble, row_errors: Float[np.ndarray, "n q"], ts: Float[np.ndarray, "n"]
) -> Whitening:
    """The whitening of each of n designs at its t.

    Each round factorises H, as far as float64 can see it, and improves the transform by that
    factor. The sums are then transformed afresh in double-double precision, so that the errors of
    the rounds do not add up.

    Args:
        sums: Each design's sum of p z z', where z is a row with a 1 appended.
        row_errors: For each design, a bound on the error in each coordinate of its rows.
        ts: The t of each design.
    """
    count = len(ts)
    q = row_errors.shape[1]
    identity = np.eye(q)
    totals = sums.high[:, -1:, -1:]
    moments = Moments.from_sums(sums.high / totals)
    mean = np.asarray(moments.mean)
    matrix = information(moments, ts)
    diagonal_sizes = diagonal(moments.covariance) + mean**2
    transform = identity
    # This applies the transform to (z, 1), and centres the rows, so that nothing cancels later.
    affine_map = np.tile(np.eye(q + 1), (count, 1, 1))
    is_whitened = np.zeros(count, bool)
    is_singular = np.zeros(count, bool)
    for _ in range(_MAX_WHITENING_ROUNDS):
        # The ridge covers the rounding in H, so that a nearly singular H can still be factorised.
        ridge = (q * relative_rounding_error(q) * diagonal_sizes + EPSILON**2)[..., None] * identity
        inverse_cholesky, pivots = whiten(matrix + ridge)
        is_singular |= ~(pivots > 0).all(-1)
        is_finished = (is_whitened | is_singular)[:, None, None]
        transform = transform @ np.where(is_finished, identity, np.triu(inverse_cholesky.mT))

        whitened_mean = (mean[:, None] @ transform)[:, 0]
        affine_map[:, :-1, :-1] = transform
        affine_map[:, -1, :-1] = -whitened_mean
        centred_sums = accurate_matmul(affine_map.mT, accurate_matmul(sums, affine_map))
        centred = Moments.from_sums(centred_sums.high / totals)
        moments = Moments(centred.mean + whitened_mean, centred.covariance)
        error_bound = 2 * np.linalg.matrix_norm(centred_sums.error / totals)
        error_bound += 3 * np.linalg.matrix_norm(row_errors[:, None] @ np.abs(transform))

        matrix = information(moments, ts)
        diagonal_sizes = np.abs(diagonal(matrix))
        is_singular |= ~(error_bound < _MAX_RELATIVE_ERROR)
        is_whitened = (np.abs(matrix - identity).sum(-1).max(-1) < 0.1) & ~is_singular
        if (is_whitened | is_singular).all():
            break
    # A stand-in keeps a singular design from spoiling the arithmetic of the others.
    moments = Moments(
        np.where(is_whitened[:, None], moments.mean, 0),
        np.where(is_whitened[:, None, None], moments.covariance, identity),
    )
    return Whitening(transform, moments, np.where(is_whitened, error_bound, np.inf), mean)


def relative_rounding_error(size: int) -> float:
    """A bound on the relative error of float64 in evaluating a well-conditioned H of this size.

    It covers forming H, factorising it, and applying both factors.
    """
    return (9 + 2.5 * size) * EPSILON


def least_estimable_direction(moments: Moments) -> Float[np.ndarray, "q"]:
    """The direction about which a design tells least: the eigenvector of G's least eigenvalue."""
    _, eigenvectors = np.linalg.eigh(information(moments, 0.0))
    return np.asarray(eigenvectors[:, 0])


def whitened_within_span(
    space: Space,
    problem: Problem,
    design: Design,
    t: float,
    error_bound: float,
    strict: bool = False,
) -> WhitenedDesigns | None:
    """A design that is singular, or nearly so, whitened within the span of its own points.

    If the targets K lie in that span, the design has the value of a smaller model, with as many
    columns as the design has rank.

    Args:
        space: The space that the design lies in.
        problem: Gives the criterion, and any prior runs, whose points count too.
        design: The design.
        t: The asymmetry of the errors.
        error_bound: The error bound of the design's whitening in the whole space.
        strict: Whether K must lie in the span exactly. Otherwise it may miss by rounding, as
            (1, 0.3, 0.09) misses (1, 0.3, 0.3^2).

    Returns:
        A batch of one design. It is None if the whitening in the whole space is good enough, or if
        the criterion needs a nonsingular H. It is also None if the design does not estimate K, has
        too many points to list, or is numerically singular even within its span.
    """
    criterion = problem.criterion
    if error_bound <= _NEARLY_SINGULAR_ERROR or not criterion.allows_singular:
        return None
    if space.as_orbits is not None:
        whitened = _whitened_within_span_of_orbits(space.as_orbits, problem, design, t)
        if whitened is not None:
            return whitened
        space = space.unreduced_space
    support = _support_of_all_runs(space, problem, design)
    if support is None:
        return None
    points, weights = support
    objective = problem.objective_on(space)
    targets = np.asarray(criterion.combinations(space.basis))
    kept = weights > EPSILON / len(weights)  # Leaving mass out can only lower the value.
    points = points[kept]
    span = span_containing(points, targets)
    if span is None:
        return None
    if not span.is_exact and (strict or not _nearly_spans_targets(space, objective, points)):
        return None

    reduced_design = Design(points[:, span.columns], weights[kept])
    reduced_space = Candidates(reduced_design.points, None)
    reduced_targets = reduced_space.basis.rows(targets[span.columns].T).T
    without_prior = replace(objective, prior_moments=None)
    reduced_objective = objective.criterion.with_targets(without_prior, reduced_targets)
    whitened = WhitenedDesigns.of(reduced_space, reduced_objective, [reduced_design], np.array([t]))
    return whitened if whitened.whitening.error_bound[0] < np.inf else None


def _whitened_within_span_of_orbits(
    space: OrbitSpace, problem: Problem, design: Design, t: float
) -> WhitenedDesigns | None:
    """The result of `whitened_within_span` from the counts of the orbits, with no list of points.

    It is None unless the design and any prior runs are held on these orbits, and K lies exactly in
    their span.
    """
    parts = [design]
    if problem.prior_runs is not None:
        parts.append(space.unreduced_space.align_design(problem.prior_runs.design))
    if not all(map(space.has_same_groups, parts)):
        return None
    counts = np.vstack([part.on_orbits.counts for part in parts if part.on_orbits])
    targets = np.asarray(problem.criterion.combinations(space.basis))
    kept = orbit_span_containing(space.groups, counts, targets)
    if kept is None:
        return None
    objective = problem.objective_on(space)
    sums, row_errors = space.sums([design])
    if objective.prior_moments is not None:
        sums = objective.prior_moments.combined_sums(sums)
        row_errors = row_errors + objective.prior_moments.row_error
    entries = np.append(kept, -1)
    without_prior = replace(objective, prior_moments=None)
    whitened = WhitenedDesigns.of_sums(
        DoubleDouble(*(part[:, entries[:, None], entries] for part in sums)),
        row_errors[:, kept],
        objective.criterion.with_targets(without_prior, objective.targets.at(kept)),
        np.array([t]),
    )
    return whitened if whitened.whitening.error_bound[0] < np.inf else None


def _support_of_all_runs(
    space: Space, problem: Problem, design: Design
) -> tuple[np.ndarray, np.ndarray] | None:
    """The points and masses of a design and of any prior runs, or None if too many to list."""
    prior_runs = problem.prior_runs
    if prior_runs is None:
        parts = [(design, 1.0)]
    else:
        prior_design = space.align_design(prior_runs.design)
        parts = [(design, 1 - prior_runs.share), (prior_design, prior_runs.share)]
    max_length = min(MAX_LISTED_POINTS, _MAX_LISTED_ENTRIES // space.q)
    if any(part.on_orbits and part.length > max_length for part, _ in parts):
        return None
    points = np.vstack([part.support()[0] for part, _ in parts])
    weights = np.concatenate([fraction * part.support()[1] for part, fraction in parts])
    return points, weights


def _nearly_spans_targets(space: Space, objective: Objective, points: np.ndarray) -> bool:
    """Whether the targets lie close to the span of these points in working coordinates too.

    Far from the origin, a miss that is small in the user's units may be large in effect.
    """
    columns = space.basis.rows(points).high.T
    targets = objective.targets.high
    residual = columns @ np.linalg.lstsq(columns, targets, rcond=EPSILON**0.5)[0] - targets
    return bool(np.linalg.norm(residual) < EPSILON**0.5 * np.linalg.norm(targets))
