"""An upper bound on the optimum over the binary points with A x <= b, by Lagrangian duality.

For any positive definite W and any vector c, every design has

    phi(H) <= phi*(W) + the mean of psi(x),    psi(x) = x'Wx - 2 sqrt(t) c'x + c'W^-1 c,

where the conjugate phi*(W) is the maximum of phi(H) - tr W H over all H. This psi belongs to no
design, but it is a design's sensitivity function if W is the gradient of phi and c = sqrt(t) W g.
A *limit* is one row a'x <= b of the constraints. At a point x that meets it, these terms are at
least 0:

    x_i (b - a'x),    (1 - x_i)(b - a'x),    any square (r'x + s)^2.

So is a *cut* (n(x) - k)(n(x) - k - 1), where n(x) counts some of the objects in x and k is whole.
Given c and a nonnegative multiplier for each term, W is chosen so that psi and the terms add up to
a constant on the cube. psi never exceeds that constant at an allowed point, so phi*(W) plus the
constant bounds the optimum. Any multipliers that make W positive definite give a true bound, and
the module `descent` lowers it. There may be no limits at all.

A weighted sum of phi over several values of t is bounded in the same way, with a psi for each. The
W of the *leading* t is the one that cancels, and the others are free. See "An upper bound without a
scan" in docs/theory.md.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import cho_solve, solve_triangular

from ...base.algebra import EPSILON
from ...criteria.interface import Objective
from ...criteria.moments import Quadratic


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
        cut_roots: The root of the multiplier of each cut.
        other_roots: For each t but the leading one, a lower triangular L with L L' = W.
        other_centres: L^-1 c for each of those. Every W and c includes the weight of its t.
    """

    included_roots: Float[np.ndarray, "r q"]
    excluded_roots: Float[np.ndarray, "r q"]
    weighted_centre: Float[np.ndarray, "q"]
    square_slopes: Float[np.ndarray, "k q"]
    square_shifts: Float[np.ndarray, "k"]
    cut_roots: Float[np.ndarray, "cuts"]
    other_roots: Float[np.ndarray, "others q q"]
    other_centres: Float[np.ndarray, "others q"]


class DualPsi(NamedTuple):
    """The quadratic psi of one t, times the weight of that t.

    Attributes:
        root: A lower triangular L with W = L L'.
        whitened_centre: L^-1 c.
        t: The asymmetry of the errors.
        weight: The weight of this t.
    """

    root: Float[np.ndarray, "q q"]
    whitened_centre: Float[np.ndarray, "q"]
    t: float
    weight: float

    def conjugate(self, objective: Objective) -> tuple[float, Float[np.ndarray, "q q"]]:
        """The conjugate of the weighted phi at W, and the H at which it is reached."""
        value, information = objective.criterion.conjugate(objective, self.root / self.weight**0.5)
        return self.weight * value, information

    def mean(self, sums: Float[np.ndarray, "q+1 q+1"]) -> float:
        """The mean of psi under the design with these sums."""
        root, centre, t, _ = self
        linear = 2 * t**0.5 * (sums[-1, :-1] @ root) @ centre
        return float(((sums[:-1, :-1] @ root) * root).sum() - linear + centre @ centre)

    def size(self) -> float:
        """The most that the sizes of the terms of psi can add up to on the cube."""
        return float(((np.abs(self.root).sum(0) + np.abs(self.whitened_centre)) ** 2).sum())


class Relaxation(NamedTuple):
    """Limits on a cube with multipliers for them, which together bound the optimum.

    Attributes:
        loads: The matrix A.
        limits: The vector b. A x <= b holds in exact arithmetic at every allowed point.
        cuts: For each cut, the coefficients of x and the constant in n(x) - k - 1/2. The cut is the
            square of that, less 1/4.
        ts: The values of t, with the leading one first. A plain problem has just one.
        weights: The positive weight of the phi of each t, in the sum that is bounded.
        multipliers: The variables of the dual problem.
    """

    loads: Float[np.ndarray, "r q"]
    limits: Float[np.ndarray, "r"]
    cuts: Float[np.ndarray, "cuts q+1"]
    ts: Float[np.ndarray, "others+1"]
    weights: Float[np.ndarray, "others+1"]
    multipliers: Multipliers

    @property
    def t(self) -> float:
        """The leading value of t."""
        return float(self.ts[0])

    def upper_bound(self, objective: Objective) -> float:
        """A value that no design exceeds, with an allowance for rounding included.

        It holds for larger values of t too, since H falls as t rises.
        """
        psis, max_psi = self.psis()
        conjugates = [psi.conjugate(objective)[0] for psi in psis]
        conjugate_size = float(np.abs(conjugates).sum())
        if not objective.criterion.degree:  # A logarithm may be near 0, whatever its error is.
            conjugate_size += self.loads.shape[1] * self.weights.sum()
        term_sizes = self._size_of_rounded_terms(psis)
        prior = objective.prior_moments
        if prior is not None:  # The points of prior runs may lie outside the cube.
            term_sizes *= 1 + float(np.abs(prior.moments.sums()).max())
        # No number on the way passes through more additions than this.
        additions = sum(self.loads.shape) + len(self.multipliers.square_shifts) + len(psis) + 8
        rounding_error = 4 * additions * EPSILON * (term_sizes + conjugate_size)
        objective_error = 2 * objective.rounding_error * conjugate_size
        max_mean_psi = _max_mean_psi(objective, psis, max_psi)
        return float(math.fsum(conjugates) + max_mean_psi + rounding_error + objective_error)

    def at_larger_t(self, t: float) -> "Relaxation":
        """The relaxation for one larger t that has the same sqrt(t) c, and so the same W."""
        ratio = np.sqrt(self.t / t) if t else 1
        centre = self.multipliers.weighted_centre * ratio
        multipliers = self.multipliers._replace(weighted_centre=centre)
        return self._replace(ts=np.array([t]), multipliers=multipliers)

    def leading_psi(self) -> Quadratic:
        """The psi of the leading t, up to a constant.

        If the relaxation is tight, an optimal design lies on the points where this is largest.
        """
        (root, centre, t, _), *_ = self.psis()[0]
        centre = t**0.5 * solve_triangular(root, centre, trans="T", lower=True)
        return Quadratic(root @ root.T, centre, np.float64(0))

    def bound_and_gradient(
        self, objective: Objective, barrier: float = 0.0
    ) -> tuple[float, Multipliers, Float[np.ndarray, "q q"]]:
        """The function that a descent minimises, with its gradient.

        Args:
            objective: The criterion, in the coordinates of the cube.
            barrier: The weight of -log det W, which keeps the leading W from turning singular.

        Returns:
            The upper bound, without the allowance for rounding and less barrier * log det W; its
            gradient in the multipliers; and the matrix G, the mean of x x' over the new runs, that
            the multipliers imply. No design need have that G.

        Raises:
            LinAlgError: If the leading W is not positive definite.
        """
        included, excluded, _, slopes, shifts, cut_roots, *_ = self.multipliers
        psis, max_psi = self.psis()
        root = psis[0].root
        conjugate, information = psis[0].conjugate(objective)
        if barrier:
            conjugate -= 2 * barrier * np.log(np.diag(root)).sum()
            information = information + barrier * cho_solve((root, True), np.eye(len(root)))
        # W^-1 c stands for sqrt(t) g, and G = H + t g g'.
        scaled_mean = solve_triangular(
            root, psis[0].whitened_centre, trans="T", lower=True, check_finite=False
        )
        moments_of_all_runs = information + np.outer(scaled_mean, scaled_mean)

        # Only the new runs must meet the limits, so the part of the prior runs is taken out.
        prior = objective.prior_moments
        second_moments = moments_of_all_runs
        new_fraction = float(objective.new_run_fraction)
        prior_mean = 0.0
        if prior is not None:
            prior_sums = float(prior.share) * prior.moments.sums()
            second_moments = (second_moments - prior_sums[:-1, :-1]) / new_fraction
            prior_mean = prior_sums[-1, :-1]
        mean = np.diag(second_moments)  # On the cube x_i^2 = x_i.
        mean_of_all_runs = new_fraction * mean + prior_mean
        included_slacks, excluded_slacks = mean_slacks(second_moments, self.loads, self.limits)
        gradient = Multipliers(
            included_roots=2 * new_fraction * included * included_slacks,
            excluded_roots=2 * new_fraction * excluded * excluded_slacks,
            weighted_centre=2 * (scaled_mean - np.sqrt(self.t) * mean_of_all_runs),
            square_slopes=2 * new_fraction * (slopes @ second_moments + np.outer(shifts, mean)),
            square_shifts=2 * new_fraction * (slopes @ mean + shifts),
            cut_roots=2 * new_fraction * cut_roots * mean_cuts(second_moments, self.cuts),
            other_roots=np.empty_like(self.multipliers.other_roots),
            other_centres=np.empty_like(self.multipliers.other_centres),
        )
        for k, psi in enumerate(psis[1:]):
            other_conjugate, information = psi.conjugate(objective)
            conjugate += other_conjugate
            scaled_mean = psi.t**0.5 * mean_of_all_runs
            excess = (moments_of_all_runs - information) @ psi.root
            gradient.other_roots[k] = 2 * np.tril(
                excess - np.outer(scaled_mean, psi.whitened_centre)
            )
            gradient.other_centres[k] = 2 * (psi.whitened_centre - scaled_mean @ psi.root)
        return conjugate + _max_mean_psi(objective, psis, max_psi), gradient, second_moments

    def psis(self) -> tuple[list[DualPsi], float]:
        """The psi of each t, and the constant that their sum does not exceed at an allowed point.

        The leading W cancels all that depends on x in the other psi and in the nonnegative terms.
        """
        included, excluded, centre, _, _, cut_roots, other_roots, other_centres = self.multipliers
        slopes, shifts = self._squares()
        ts = self.ts.tolist()
        weights = self.weights.tolist()
        others = list(map(DualPsi, other_roots, other_centres, ts[1:], weights[1:]))
        # The terms of one limit add up to (per_object'x + per_limit)(b - a'x).
        per_object = included**2 - excluded**2
        per_limit = (excluded**2).sum(1)
        cross_terms = per_object.T @ self.loads / 2
        matrix = cross_terms + cross_terms.T - slopes.T @ slopes
        linear = self.limits @ per_object - per_limit @ self.loads + 2 * shifts @ slopes
        constant = self.limits @ per_limit + shifts @ shifts - cut_roots @ cut_roots / 4
        for other in others:
            matrix -= other.root @ other.root.T
            linear -= 2 * other.t**0.5 * other.root @ other.whitened_centre
            constant += other.whitened_centre @ other.whitened_centre
        # On the cube x_i^2 = x_i, so the linear terms join the diagonal.
        diagonal = np.einsum("ii->i", matrix)  # A view, through which the matrix changes.
        diagonal += 2 * np.sqrt(self.t) * centre - linear
        root = np.linalg.cholesky(matrix)
        whitened_centre = solve_triangular(root, centre, lower=True, check_finite=False)
        leading = DualPsi(root, whitened_centre, ts[0], weights[0])
        return [leading, *others], float(whitened_centre @ whitened_centre + constant)

    def _squares(self) -> tuple[np.ndarray, np.ndarray]:
        """The slopes and the shifts of all the squares, with those that are part of a cut."""
        multipliers = self.multipliers
        cuts = multipliers.cut_roots[:, None] * self.cuts
        slopes = np.vstack([multipliers.square_slopes, cuts[:, :-1]])
        return slopes, np.append(multipliers.square_shifts, cuts[:, -1])

    def _size_of_rounded_terms(self, psis: list[DualPsi]) -> float:
        """The sum of all the terms that were rounded in `psis`, each at its largest on the cube."""
        included, excluded, *_ = self.multipliers
        slopes, shifts = self._squares()
        slack_sizes = np.abs(self.loads).sum(1) + np.abs(self.limits)
        total = sum(psi.size() for psi in psis)
        total += (included**2 + 2 * excluded**2).sum(1) @ slack_sizes
        total += ((np.abs(slopes).sum(1) + np.abs(shifts)) ** 2).sum()
        return float(total)


def mean_slacks(
    second_moments: np.ndarray, loads: np.ndarray, limits: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The means of x_i (b - a'x) and of (1 - x_i)(b - a'x), if the mean of x x' is as given."""
    mean = np.diag(second_moments)
    included = np.outer(limits, mean) - loads @ second_moments
    excluded = (limits - loads @ mean)[:, None] - included
    return included, excluded


def mean_cuts(second_moments: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """The mean of each cut, if the mean of x x' is as given."""
    slopes = cuts[:, :-1]
    shifts = cuts[:, -1]
    linear = 2 * shifts * (slopes @ np.diag(second_moments))
    return np.asarray(((slopes @ second_moments) * slopes).sum(1) + linear + shifts**2 - 1 / 4)


def _max_mean_psi(objective: Objective, psis: list[DualPsi], max_psi: float) -> float:
    """The most that the mean of the summed psi can be over all the runs, prior runs included."""
    prior = objective.prior_moments
    if prior is None:
        return max_psi
    sums = prior.moments.sums()
    prior_mean_psi = sum(psi.mean(sums) for psi in psis)
    return float(max_psi + prior.share * (prior_mean_psi - max_psi))
