"""Many equally weighted points of a cube, improved by small moves of many of them at once.

Moving one of n points by d gains, to second order, (the rise of psi less d'Pd) / n, with the same
matrix P for every point. So one quadratic serves them all, with a slope for each.
"""

import numpy as np
from jaxtyping import Float

from ...base.algebra import whiten
from ...criteria.interface import Evaluation, Objective
from ...criteria.moments import Moments, information
from ...kernels.cube.constraints import random_feasible_points
from ...kernels.cube.lattice import Lattice
from ...kernels.cube.local_search import local_search_on_cube

# Points that move in one round, and the rounds for which one inverse of H serves in P.
BLOCK, ROUNDS_TOGETHER = 256, 4
# A criterion that would let H turn singular is steered with this share of every parameter.
_TRACE = 1e-3


class ExchangeSearch:
    """`tries` is how far a round takes each point. `work` counts passes of q tries each."""

    def __init__(
        self, cube: Lattice, objective: Objective, t: float, points: Float[np.ndarray, "n q"]
    ) -> None:
        self._cube, self._t, self.points = cube, t, points
        self._objective = objective.with_full_rank_targets(_TRACE)
        self._sums = _sums(points)
        self.evaluation = self._read(self._sums)
        self.tries, self.passes, self.rounds = 1.0, 0.0, 0
        self._inverse: np.ndarray | None = None

    @classmethod
    def from_random_points(
        cls, cube: Lattice, objective: Objective, t: float, count: int, random: np.random.Generator
    ) -> "ExchangeSearch":
        spanning = cube.spanning_points
        runs = cls(
            cube, objective, t, random_feasible_points(cube.constraints, spanning, count, random)
        )
        if runs.evaluation.singular:
            return cls(cube, objective, t, np.vstack([spanning, runs.points])[:count])
        return runs

    @property
    def moments(self) -> Moments:
        return Moments.from_sums(self._sums / len(self.points))

    def improve(
        self, random: np.random.Generator, temperature: float = 0.0, distinct: bool = False
    ) -> None:
        """One round. It is undone if the moves together lose what each alone would gain."""
        (count, q), (_, psi, bound, *_) = self.points.shape, self.evaluation
        if self._inverse is None or self.rounds % ROUNDS_TOGETHER == 0:
            half = whiten(information(self._objective.combined_moments(self.moments), self._t))[0]
            self._inverse = np.asarray(half.T @ half)
        bend = (self._objective.criterion.degree + 1) / (2 * count)
        share = self._objective.new_run_fraction
        penalty = bend * share * (share * bound * self._inverse + q * psi.matrix)
        chosen = random.choice(count, min(BLOCK, count), replace=False)
        before, matrix, tries = self.points[chosen], psi.matrix - penalty, max(1, int(self.tries))
        slopes = 2 * (before @ penalty - psi.matrix @ psi.centre)
        unit = np.diag(penalty).mean()
        after = local_search_on_cube(
            matrix, slopes, self._cube.constraints, before, tries, random, temperature * unit
        )
        moved = (after != before).any(1) & (np.arange(len(chosen)) < self.tries * len(chosen))
        self.rounds, self.passes = (
            self.rounds + 1,
            self.passes + self.tries * len(chosen) / (count * q),
        )
        if distinct:
            moved &= _are_new(after, self.points)
        chosen, before, after, slopes = (x[moved] for x in (chosen, before, after, slopes))

        hoped = (((after + before) @ matrix + slopes) * (after - before)).sum() / count
        sums = self._sums + _sums(after) - _sums(before)
        reading = self._read(sums) if moved.any() else self.evaluation
        gained = -np.inf if reading.singular else float(reading.value - self.evaluation.value)
        room = max(hoped, 0) + temperature * unit * moved.sum() / count
        if hoped - gained <= room:
            self.points[chosen], self._sums, self.evaluation = after, sums, reading
        growth = 1.3 if hoped - gained <= room / 2 else 0.7
        self.tries = float(np.clip(self.tries * growth, 1 / len(moved), q))

    def replace_worst_points(self, random: np.random.Generator, distinct: bool = False) -> None:
        """Replace the least useful points by peaks of psi that small moves cannot reach.

        An optimum often has a few unusual points, such as all the light objects and no heavy one.
        """
        count, q = self.points.shape
        psi = self.evaluation.psi
        peaks = self._cube.local_maxima(psi, min(BLOCK, count), min(q, 200), random, tilt_scale=2.0)
        peaks = peaks[_are_new(peaks, self.points if distinct else peaks[:0])]
        best, worst = peaks[np.argsort(-psi(peaks))], np.argsort(psi(self.points))
        taken, number = 0, 1
        while taken + number <= len(best):
            new, old = best[taken:][:number], worst[taken:][:number]
            sums = self._sums + _sums(new) - _sums(self.points[old])
            reading = self._read(sums)
            if reading.singular or reading.value <= self.evaluation.value:
                return
            self.points[old], self._sums, self.evaluation = new, sums, reading
            taken, number = taken + number, 2 * number

    def _read(self, sums: np.ndarray) -> Evaluation:
        return self._objective.evaluate(Moments.from_sums(sums / len(self.points)), self._t)


def _sums(points: np.ndarray) -> np.ndarray:
    """Whole numbers, so that updating them rounds nothing."""
    extended = np.column_stack([points, np.ones(len(points))])
    return extended.T @ extended


def _are_new(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    both = np.packbits(np.vstack([others, points]) > 0, axis=1)
    is_first = np.zeros(len(both), bool)
    is_first[np.unique(both, axis=0, return_index=True)[1]] = True
    return is_first[len(others) :]
