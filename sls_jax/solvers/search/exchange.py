"""The exchange search: equally weighted points of a cube, improved by moving many of them at once.

Moving one of n points from x to x + d raises the criterion phi by about
(psi(x + d) - psi(x) - d'Pd) / n, where psi is the sensitivity function. The *penalty* P stands for
the curvature of phi, and is the same matrix for every point. So the gain is a quadratic in the new
point, in which only the linear term depends on x, and one compiled local search can move a whole
block of points. That is one *round*.

The search method, Newton's method on a large cube, and the plans for large cubes all use this.
"""

import numpy as np
from jaxtyping import Bool, Float

from ...base.algebra import whiten
from ...criteria.interface import Evaluation, Objective
from ...criteria.moments import Moments, information
from ...kernels.cube.constraints import random_feasible_points
from ...kernels.cube.lattice import Lattice
from ...kernels.cube.local_search import local_search_on_cube

# The number of points that may move in one round.
POINTS_PER_ROUND = 256
# The number of rounds for which one inverse of H serves in the penalty.
ROUNDS_PER_INVERSE = 4
# If a criterion concerns only some combinations K'theta, the search adds to K a multiple of the
# identity with this fraction of its norm. That keeps H from turning singular.
_FULL_RANK_FRACTION = 1e-3


class ExchangeSearch:
    """A design of equally weighted points of a binary cube, which its methods improve in place.

    Attributes:
        points: The points, one to a row. They may repeat.
        evaluation: The evaluation of equal masses on the points.
        tries: How many moves a round tries for each point of its block. Below 1, it is the
            fraction of the block that may move. It adapts to how well the gains are predicted.
        passes: The work done, where one pass is q tries for every point. A caller may reset it.
        rounds: The number of rounds taken. A caller may reset it too.
    """

    def __init__(
        self, cube: Lattice, objective: Objective, t: float, points: Float[np.ndarray, "n q"]
    ) -> None:
        self._cube = cube
        self._t = t
        self._objective = objective.with_full_rank_targets(_FULL_RANK_FRACTION)
        self.points = points
        self._sums = _sums_of(points)
        self.evaluation = self._evaluate(self._sums)
        self.tries = 1.0
        self.passes = 0.0
        self.rounds = 0
        self._inverse_information: np.ndarray | None = None

    @classmethod
    def from_random_points(
        cls, cube: Lattice, objective: Objective, t: float, count: int, random: np.random.Generator
    ) -> "ExchangeSearch":
        """A search from so many random allowed points, with a spanning set if they are singular."""
        spanning = cube.spanning_points
        points = random_feasible_points(cube.constraints, spanning, count, random)
        search = cls(cube, objective, t, points)
        if search.evaluation.singular:
            return cls(cube, objective, t, np.vstack([spanning, points])[:count])
        return search

    @property
    def moments(self) -> Moments:
        """The moments of equal masses on the points."""
        return Moments.from_sums(self._sums / len(self.points))

    def improve(
        self, random: np.random.Generator, temperature: float = 0.0, distinct: bool = False
    ) -> None:
        """Take one round: move a random block of the points, each as if it alone were moving.

        The moves interact, so the round is rejected if phi falls by more than was predicted and the
        temperature allows.

        Args:
            random: The source of random numbers.
            temperature: The mean loss that a move may bring, as in simulated annealing. Its unit is
                the mean penalty for flipping one coordinate of a point.
            distinct: Whether to refuse a move that would repeat a point.
        """
        count, q = self.points.shape
        psi = self.evaluation.psi
        penalty = self._penalty()
        block_size = min(POINTS_PER_ROUND, count)
        chosen = random.choice(count, block_size, replace=False)
        before = self.points[chosen]
        # A point's gain is the rise in x' matrix x + slope'x, divided by the number of points.
        matrix = np.asarray(psi.matrix) - penalty
        slopes = 2 * (before @ penalty - psi.matrix @ psi.centre)
        loss_per_move = temperature * np.diag(penalty).mean()
        whole_tries = max(1, int(self.tries))
        after = local_search_on_cube(
            matrix, slopes, self._cube.constraints, before, whole_tries, random, loss_per_move
        )
        self.rounds += 1
        self.passes += self.tries * block_size / (count * q)

        may_move = np.arange(block_size) < self.tries * block_size
        moved = (after != before).any(1) & may_move
        if distinct:
            moved &= are_new(after, self.points)
        before = before[moved]
        after = after[moved]
        rises = ((after + before) @ matrix + slopes[moved]) * (after - before)
        predicted_gain = rises.sum() / count
        sums = self._sums + _sums_of(after) - _sums_of(before)
        evaluation = self._evaluate(sums) if moved.any() else self.evaluation
        gain = -np.inf if evaluation.singular else float(evaluation.value - self.evaluation.value)

        shortfall = predicted_gain - gain
        allowed_shortfall = max(predicted_gain, 0) + loss_per_move * moved.sum() / count
        if shortfall <= allowed_shortfall:
            self._accept(chosen[moved], after, sums, evaluation)
        # As with a trust region, the next round goes further if this one was well predicted.
        growth = 1.3 if shortfall <= allowed_shortfall / 2 else 0.7
        self.tries = float(np.clip(self.tries * growth, 1 / block_size, q))

    def replace_least_useful(self, random: np.random.Generator, distinct: bool = False) -> None:
        """Replace the least useful points by peaks of psi that small moves cannot reach.

        The least useful points have the smallest psi, unlike the "worst points" of a certificate.
        An optimum often has a few unusual points, such as all the light objects and no heavy one.
        The points are replaced 1, 2, 4, ... at a time, for as long as that raises phi. With
        `distinct`, a peak that is among the points already is passed over.
        """
        count, q = self.points.shape
        psi = self.evaluation.psi
        peaks = self._cube.local_maxima(
            psi, min(POINTS_PER_ROUND, count), min(q, 200), random, tilt_scale=2.0
        )
        excluded = self.points if distinct else peaks[:0]
        peaks = peaks[are_new(peaks, excluded)]
        best_peaks = peaks[np.argsort(-psi(peaks))]
        worst_first = np.argsort(psi(self.points))
        start = 0
        size = 1
        while start + size <= len(best_peaks):
            entering = best_peaks[start : start + size]
            leaving = worst_first[start : start + size]
            sums = self._sums + _sums_of(entering) - _sums_of(self.points[leaving])
            evaluation = self._evaluate(sums)
            if evaluation.singular or evaluation.value <= self.evaluation.value:
                return
            self._accept(leaving, entering, sums, evaluation)
            start += size
            size *= 2

    def _penalty(self) -> Float[np.ndarray, "q q"]:
        """The penalty P = (degree + 1) f (f bound H^-1 + q M) / 2n, with H^-1 renewed if it is due.

        Here M is the matrix of psi, and f is the fraction of all runs that are still to be chosen.
        The criterion's degree is 0 for D and 1 for a variance, and the bound is the mean of psi.
        """
        count, q = self.points.shape
        objective = self._objective
        if self._inverse_information is None or self.rounds % ROUNDS_PER_INVERSE == 0:
            moments = objective.combined_moments(self.moments)
            inverse_cholesky, _ = whiten(information(moments, self._t))
            self._inverse_information = np.asarray(inverse_cholesky.T @ inverse_cholesky)
        curvature = (objective.criterion.degree + 1) / (2 * count)
        fraction = objective.new_run_fraction
        scaled_inverse = fraction * self.evaluation.bound * self._inverse_information
        return np.asarray(curvature * fraction * (scaled_inverse + q * self.evaluation.psi.matrix))

    def _evaluate(self, sums: np.ndarray) -> Evaluation:
        """The evaluation of as many points as the search has, given their sums."""
        return self._objective.evaluate(Moments.from_sums(sums / len(self.points)), self._t)

    def _accept(
        self, positions: np.ndarray, points: np.ndarray, sums: np.ndarray, evaluation: Evaluation
    ) -> None:
        """Put new points at these positions, along with the sums and the evaluation that result."""
        self.points[positions] = points
        self._sums = sums
        self.evaluation = evaluation


def _sums_of(points: Float[np.ndarray, "n q"]) -> Float[np.ndarray, "q+1 q+1"]:
    """The sum of z z' for z = (x, 1). Its entries are whole, so that updating it rounds nothing."""
    extended = np.column_stack([points, np.ones(len(points))])
    return extended.T @ extended


def are_new(points: Float[np.ndarray, "n q"], others: np.ndarray) -> Bool[np.ndarray, "n"]:
    """Which points repeat neither one of the others nor a point that comes before them."""
    packed = np.packbits(np.vstack([others, points]) > 0, axis=1)
    is_first = np.zeros(len(packed), bool)
    is_first[np.unique(packed, axis=0, return_index=True)[1]] = True
    return is_first[len(others) :]
