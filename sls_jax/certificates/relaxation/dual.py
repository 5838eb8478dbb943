"""An upper bound on the optimum over the binary points with A x <= b, by Lagrangian duality.

For any positive definite W and any vector c, every design has

    phi(H) <= phi*(W) + the mean of psi(x),    psi(x) = x'Wx - 2 sqrt(t) c'x + c'W^-1 c,

where the conjugate phi*(W) is the maximum of phi(H) - tr W H over all H. This psi belongs to no
design, but it is a design's sensitivity function if W is the gradient of phi and c = sqrt(t) W g.
A *limit* is one row a'x <= b of the constraints. At a point x that meets it, these terms are at
least 0:

    x_i (b - a'x),    (1 - x_i)(b - a'x),    any square (r'x + s)^2.

Given c and a nonnegative multiplier for each term, W is chosen so that psi and the terms add up to
a constant on the cube. psi never exceeds that constant at an allowed point, so phi*(W) plus the
constant bounds the optimum. Any multipliers that make W positive definite give a true bound, and
a *descent* by L-BFGS lowers it. See "An upper bound without a scan" in docs/theory.md.
"""

from collections import deque
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import cho_solve, solve_triangular

from ...base.algebra import EPSILON
from ...base.double_double import power_of_two_above
from ...base.lbfgs import lbfgs_iterates
from ...criteria.interface import Objective
from ...criteria.moments import Moments
from ...kernels.cube.constraints import Constraints

# A descent ends when its last _STALL_STEPS steps gain less than _MIN_GAIN, relative to the
# mean of psi.
_STALL_STEPS = 30
_MIN_GAIN = 2e-6
# The most steps in one descent.
_MAX_STEPS = 3000
# The most squares among the nonnegative terms.
_MAX_SQUARES = 4
# The falling weights of the barrier. Each costs the upper bound about this fraction of itself.
_BARRIER_WEIGHTS = (0.3, 0.1, 0.03, 0.01, 3e-3, 1e-3, 3e-4)
# A limit counts as broken if the mean of one of its terms is further than this below zero.
_SLACK_TOLERANCE = 1e-4


class Multipliers(NamedTuple):
    """The variables of the dual problem, for r limits, q objects (entries of x) and k squares.

    A multiplier is held as its square root, so that it stays nonnegative without a constraint. That
    of a square is absorbed in its slope and its shift.

    Attributes:
        included_roots: The root of the multiplier of x_i (b - a'x), for each limit and object.
        excluded_roots: The same for (1 - x_i)(b - a'x).
        weighted_centre: The vector c. psi has its centre at sqrt(t) W^-1 c.
        square_slopes: The coefficients of x in each square.
        square_shifts: The constant in each square.
    """

    included_roots: Float[np.ndarray, "r q"]
    excluded_roots: Float[np.ndarray, "r q"]
    weighted_centre: Float[np.ndarray, "q"]
    square_slopes: Float[np.ndarray, "k q"]
    square_shifts: Float[np.ndarray, "k"]


class _DualPsi(NamedTuple):
    """The quadratic psi that some multipliers determine.

    Attributes:
        root: The lower triangular Cholesky factor L of W = L L'.
        whitened_centre: L^-1 c.
        max_psi: The constant that psi does not exceed at any allowed point.
    """

    root: Float[np.ndarray, "q q"]
    whitened_centre: Float[np.ndarray, "q"]
    max_psi: float


class Relaxation(NamedTuple):
    """Limits on a cube with multipliers for them, which together bound the optimum at one t.

    Attributes:
        loads: The matrix A.
        limits: The vector b. A x <= b holds in exact arithmetic at every allowed point.
        t: The asymmetry of the errors.
        multipliers: The variables of the dual problem.
    """

    loads: Float[np.ndarray, "r q"]
    limits: Float[np.ndarray, "r"]
    t: float
    multipliers: Multipliers

    def upper_bound(self, objective: Objective) -> float:
        """A value that no design exceeds, with an allowance for rounding included.

        It holds for every larger t too, since H falls as t rises.
        """
        psi = self._psi()
        term_sizes = self._size_of_rounded_terms(psi)
        conjugate, _ = objective.criterion.conjugate(objective, psi.root)
        prior = objective.prior_moments
        if prior is not None:  # The points of prior runs may lie outside the cube.
            term_sizes *= 1 + float(np.abs(prior.moments.sums()).max())
        max_mean_psi = self._max_mean_psi(objective, psi)
        rounding_error = 4 * (sum(self.loads.shape) + 8) * EPSILON * (term_sizes + abs(conjugate))
        objective_error = 2 * objective.rounding_error * abs(conjugate)
        return float(conjugate + max_mean_psi + rounding_error + objective_error)

    def at_larger_t(self, t: float) -> "Relaxation":
        """The relaxation for a larger t that has the same sqrt(t) c, and so the same W."""
        ratio = np.sqrt(self.t / t) if t else 1
        centre = self.multipliers.weighted_centre * ratio
        return self._replace(t=t, multipliers=self.multipliers._replace(weighted_centre=centre))

    def bound_and_gradient(
        self, objective: Objective, barrier: float = 0.0
    ) -> tuple[float, Multipliers, Float[np.ndarray, "q q"]]:
        """The function that a descent minimises, with its gradient.

        Args:
            objective: The criterion, in the coordinates of the cube.
            barrier: The weight of -log det W, which keeps W away from singular matrices.

        Returns:
            The upper bound, without the allowance for rounding and less barrier * log det W; its
            gradient in the multipliers; and the matrix G, the mean of x x' over the new runs, that
            the multipliers imply. No design need have that G.

        Raises:
            LinAlgError: If W is not positive definite.
        """
        included, excluded, _, slopes, shifts = self.multipliers
        psi = self._psi()
        root = psi.root
        max_mean_psi = self._max_mean_psi(objective, psi)
        conjugate, information = objective.criterion.conjugate(objective, root)
        if barrier:
            conjugate -= 2 * barrier * np.log(np.diag(root)).sum()
            information = information + barrier * cho_solve((root, True), np.eye(len(root)))
        # W^-1 c stands for sqrt(t) g, and G = H + t g g'.
        scaled_mean = solve_triangular(
            root, psi.whitened_centre, trans="T", lower=True, check_finite=False
        )
        second_moments = information + np.outer(scaled_mean, scaled_mean)

        # Only the new runs must meet the limits, so the part of the prior runs is taken out.
        prior = objective.prior_moments
        if prior is None:
            prior_sums = np.zeros((len(root) + 1, len(root) + 1))
            new_fraction = 1.0
        else:
            prior_sums = float(prior.share) * prior.moments.sums()
            new_fraction = float(objective.new_run_fraction)
        second_moments = (second_moments - prior_sums[:-1, :-1]) / new_fraction
        mean = np.diag(second_moments)  # On the cube x_i^2 = x_i.
        mean_of_all_runs = new_fraction * mean + prior_sums[-1, :-1]
        included_slacks, excluded_slacks = _mean_slacks(second_moments, self.loads, self.limits)
        gradient = Multipliers(
            included_roots=2 * new_fraction * included * included_slacks,
            excluded_roots=2 * new_fraction * excluded * excluded_slacks,
            weighted_centre=2 * (scaled_mean - np.sqrt(self.t) * mean_of_all_runs),
            square_slopes=2 * new_fraction * (slopes @ second_moments + np.outer(shifts, mean)),
            square_shifts=2 * new_fraction * (slopes @ mean + shifts),
        )
        return conjugate + max_mean_psi, gradient, second_moments

    def _psi(self) -> _DualPsi:
        """The psi whose W cancels all that depends on x in the nonnegative terms."""
        included, excluded, centre, slopes, shifts = self.multipliers
        # The terms of one limit add up to (per_object'x + per_limit)(b - a'x).
        per_object = included**2 - excluded**2
        per_limit = (excluded**2).sum(1)
        cross_terms = per_object.T @ self.loads / 2
        matrix = cross_terms + cross_terms.T - slopes.T @ slopes
        # On the cube x_i^2 = x_i, so the linear terms join the diagonal.
        linear = self.limits @ per_object - per_limit @ self.loads + 2 * shifts @ slopes
        diagonal = np.einsum("ii->i", matrix)  # A view, through which the matrix changes.
        diagonal += 2 * np.sqrt(self.t) * centre - linear
        root = np.linalg.cholesky(matrix)
        whitened_centre = solve_triangular(root, centre, lower=True, check_finite=False)
        max_psi = whitened_centre @ whitened_centre + self.limits @ per_limit + shifts @ shifts
        return _DualPsi(root, whitened_centre, max_psi)

    def _max_mean_psi(self, objective: Objective, psi: _DualPsi) -> float:
        """The most that the mean of psi can be over all the runs, prior runs included."""
        root, centre, max_psi = psi
        prior = objective.prior_moments
        if prior is None:
            return max_psi
        mean, covariance = prior.moments
        whitened_mean = mean @ root
        prior_mean_psi = (
            ((covariance @ root) * root).sum()
            + whitened_mean @ (whitened_mean - 2 * self.t**0.5 * centre)
            + centre @ centre
        )
        return float(max_psi + prior.share * (prior_mean_psi - max_psi))

    def _size_of_rounded_terms(self, psi: _DualPsi) -> float:
        """The sum of all the terms that were rounded in `_psi`, each at its largest on the cube."""
        included, excluded, _, slopes, shifts = self.multipliers
        root, centre, _ = psi
        root_sizes = np.abs(root).sum(0)
        slack_sizes = np.abs(self.loads).sum(1) + np.abs(self.limits)
        total = (root_sizes**2).sum() + 2 * root_sizes @ np.abs(centre)
        total += (included**2 + 2 * excluded**2).sum(1) @ slack_sizes
        total += ((np.abs(slopes).sum(1) + np.abs(shifts)) ** 2).sum() + centre @ centre
        return total


def improving_relaxations(
    constraints: Constraints, objective: Objective, t: float
) -> Iterator[Relaxation]:
    """Yield ever better relaxations. Each gives a true bound, so the caller may stop at any one.

    The constraints imply a largest and a smallest number of objects in a point. If the last
    relaxation breaks one of these two limits, the descent is repeated with that limit added, and
    the better of the two results comes last.
    """
    loads, limits = _scale_limits(*constraints.binding_rows())
    count_loads, count_limits = _scale_limits(*constraints.implied_count_limits())
    for relaxation in _barrier_path(_first_relaxation(loads, limits, objective, t), objective):
        yield relaxation

    _, _, second_moments = relaxation.bound_and_gradient(objective)
    included_slacks, excluded_slacks = _mean_slacks(second_moments, count_loads, count_limits)
    is_broken = np.minimum(included_slacks, excluded_slacks).min(1) < -_SLACK_TOLERANCE
    if is_broken.any():
        loads = np.concatenate([loads, count_loads[is_broken]])
        limits = np.concatenate([limits, count_limits[is_broken]])
        path = _barrier_path(_first_relaxation(loads, limits, objective, t), objective)
        with_counts = deque(path, maxlen=1)[0]  # The end of the path.
        yield min(relaxation, with_counts, key=lambda candidate: candidate.upper_bound(objective))


def _mean_slacks(
    second_moments: np.ndarray, loads: np.ndarray, limits: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The means of x_i (b - a'x) and of (1 - x_i)(b - a'x), if the mean of x x' is as given."""
    mean = np.diag(second_moments)
    included = np.outer(limits, mean) - loads @ second_moments
    excluded = (limits - loads @ mean)[:, None] - included
    return included, excluded


def _scale_limits(loads: np.ndarray, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A and b with each row divided by a power of two, so that the multipliers are about 1.

    A power of two rounds nothing.
    """
    scales = power_of_two_above(np.maximum(np.abs(limits), np.abs(loads).max(1)))
    return loads / scales[:, None], limits / scales


def _gradient_scale(objective: Objective, q: int) -> float:
    """The size of phi's gradient at H = I / 4, relative to that of the D-criterion."""
    return float(objective.evaluate(Moments(np.zeros(q), np.eye(q) / 4), 0.0).bound / q)


def _first_relaxation(
    loads: np.ndarray, limits: np.ndarray, objective: Objective, t: float
) -> Relaxation:
    """The start of a descent, at which W is safely positive definite.

    The first square is a multiple of (q - the number of ones)^2, whose linear terms add enough to
    the diagonal of W. The other squares are small and random.
    """
    limit_count, q = loads.shape
    size = np.sqrt(_gradient_scale(objective, q))
    square_count = min(limit_count + 1, _MAX_SQUARES)
    slopes = np.random.default_rng(0).normal(size=(square_count, q)) / 10
    slopes[0] = 2
    shifts = np.zeros(square_count)
    shifts[0] = -2 * q
    largest_load = np.abs(loads).sum(0).max(initial=0)
    roots = np.full((limit_count, q), size * np.sqrt(1 / (1 + q * largest_load)))
    multipliers = Multipliers(
        included_roots=roots,
        excluded_roots=roots,
        weighted_centre=np.zeros(q),
        square_slopes=size * slopes / q**0.5,
        square_shifts=size * shifts / q**0.5,
    )
    return Relaxation(loads, limits, t, multipliers)


def _barrier_path(start: Relaxation, objective: Objective) -> Iterator[Relaxation]:
    """Yield the steps of one descent, or of several under a falling barrier.

    If the best H is singular, so is the best W, and a barrier must lead the way there.
    """
    q = start.loads.shape[1]
    scale = _gradient_scale(objective, q)
    barrier_weights = _BARRIER_WEIGHTS if objective.rank_deficient else (0.0,)
    for barrier_weight in barrier_weights:
        for relaxation in _descend(start, objective, scale, barrier_weight):
            yield relaxation
        start = relaxation
        upper_bound = relaxation.upper_bound(objective)
        # The next descent takes its scale from the size of the bound, once that is negative.
        scale = -upper_bound / q if upper_bound < 0 else scale / 4


def _descend(
    start: Relaxation, objective: Objective, scale: float, barrier_weight: float
) -> Iterator[Relaxation]:
    """Yield the iterates of L-BFGS on the multipliers, from the start until they stop gaining.

    Args:
        start: The first iterate.
        objective: The criterion, in the coordinates of the cube.
        scale: The size of phi's gradient, relative to that of the D-criterion.
        barrier_weight: The weight of -log det W, in units of `scale`.
    """
    q = start.loads.shape[1]
    shapes = [part.shape for part in start.multipliers]
    sizes = [part.size for part in start.multipliers]
    # In these units, the upper bound has about the same curvature along every multiplier.
    root_scale = np.sqrt(scale)
    units = np.repeat([root_scale, root_scale, scale, root_scale / q**0.5, root_scale], sizes)

    def relaxation_at(vector: np.ndarray) -> Relaxation:
        parts = np.split(vector * units, np.cumsum(sizes)[:-1])
        return start._replace(multipliers=Multipliers._make(map(np.reshape, parts, shapes)))

    def loss(vector: np.ndarray) -> tuple[float, np.ndarray]:
        try:
            with np.errstate(all="ignore"):
                relaxation = relaxation_at(vector)
                value, gradient, _ = relaxation.bound_and_gradient(
                    objective, barrier_weight * scale
                )
                return value / scale, np.concatenate(gradient, axis=None) * units / scale
        except np.linalg.LinAlgError:  # W is not positive definite, so there is no bound.
            return np.inf, vector

    min_gain = max(_MIN_GAIN, barrier_weight / 100) * q
    recent_values: deque[float] = deque(maxlen=_STALL_STEPS)
    iterates = lbfgs_iterates(loss, np.concatenate(start.multipliers, axis=None) / units)
    for value, vector in islice(iterates, _MAX_STEPS):
        yield relaxation_at(vector)
        recent_values.append(value)
        if len(recent_values) == _STALL_STEPS and recent_values[0] - value < min_gain:
            return
