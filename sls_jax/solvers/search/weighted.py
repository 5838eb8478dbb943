"""Column generation on a cube without a scan: local search finds points, and L-BFGS their masses.

Equal masses on n points lose about (q / n)^2 / 10 of efficiency, and cannot give a rare point the
little that it needs. Free masses on about q^2 points can have the optimum's moments exactly. A step
of L-BFGS costs n q^2 operations, where one of Newton's method costs n q^4.

The search method ends with these rounds, and Newton's method on a large cube begins with them.
"""

from collections import deque
from itertools import islice
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from ...base.lbfgs import lbfgs_iterates
from ...criteria.interface import Evaluation
from ...criteria.moments import Moments, Quadratic
from ...designs.design import merge_repeats
from ...kernels.cube.lattice import Lattice
from .exchange import POINTS_PER_ROUND, are_new

# The most steps of L-BFGS in one round, and the fewest. Between the two, a round does no more than
# so many multiplications.
_MAX_STEPS = 30
_MIN_STEPS = 8
_MAX_WORK = 1e10
# The mass of an entering point, as a fraction of the mean mass.
_ENTERING_MASS = 0.03
# Besides the design's own psi, blends with these shares of it are climbed. The rest is the
# relaxation's psi, which is steadier while the design is still far from the optimum.
_OWN_SHARES = (0.1, 0.0)
# The temperature of a walk, as a multiple of the amount by which psi's peaks exceed its bound.
_WALK_TEMPERATURE = 20


class Evaluator(Protocol):
    """What the masses maximise: an `Objective`, or something that is evaluated like one."""

    def evaluate(self, moments: Moments, t: float) -> Evaluation:
        """The value, the sensitivity function psi and its bound, at a design's moments."""


class WeightedPoints(NamedTuple):
    """Distinct points of a binary cube, with positive masses that sum to 1."""

    points: Float[np.ndarray, "n q"]
    weights: Float[np.ndarray, "n"]

    @classmethod
    def of(cls, points: Float[np.ndarray, "n q"]) -> "WeightedPoints":
        """Equal masses on these points, with repeats merged."""
        distinct, repeats = merge_repeats(points, np.ones(len(points)))
        return cls(distinct, repeats / len(points))

    @property
    def moments(self) -> Moments:
        """The moments of this design."""
        return Moments.of(self.points, self.weights)

    def heaviest(self, count: int) -> "WeightedPoints":
        """This design on its `count` heaviest points alone."""
        kept = np.argsort(-self.weights)[:count]
        return WeightedPoints(self.points[kept], self.weights[kept] / self.weights[kept].sum())

    def with_points(self, added: Float[np.ndarray, "m q"]) -> "WeightedPoints":
        """This design with a little mass on each of some points that it lacks."""
        added = added[are_new(added, self.points)]
        mass = _ENTERING_MASS * self.weights.mean()
        weights = np.append(self.weights, np.full(len(added), mass))
        return WeightedPoints(np.vstack([self.points, added]), weights / weights.sum())


def with_entering_points(
    cube: Lattice,
    evaluation: Evaluation,
    relaxed_psi: Quadratic | None,
    design: WeightedPoints,
    max_count: int,
    random: np.random.Generator,
) -> WeightedPoints:
    """The design with a little mass on new points, which local search finds near its own.

    Args:
        cube: The space.
        evaluation: The evaluation of the design. A point enters if its psi exceeds the bound.
        relaxed_psi: The relaxation's psi, whose peaks enter too; or None.
        design: The design.
        max_count: About how many points to keep. The lightest make room for the new ones.
        random: The source of random numbers.
    """
    points, weights = design
    searches = 1 if relaxed_psi is None else 1 + len(_OWN_SHARES)
    climbs = POINTS_PER_ROUND * max(1, max_count // (3 * searches * POINTS_PER_ROUND))
    tries = min(cube.q, 200)
    starts = random.choice(points, climbs, p=weights)
    found = [own_peaks(cube, evaluation, starts, tries, random)]
    if relaxed_psi is not None:
        for share in _OWN_SHARES:
            psi = _blend(evaluation.psi, relaxed_psi, share)
            found.append(cube.local_maxima(psi, climbs, tries, random, tilt_scale=2.0, near=starts))
    found[0] = found[0][evaluation.psi(found[0]) > evaluation.bound]
    entering = np.vstack(found)
    entering = entering[are_new(entering, points)]
    entering = entering[: max_count // 2]
    kept = np.argsort(-weights)[: max_count - len(entering)]
    # The spanning points keep H regular, whichever points leave.
    entering = np.vstack([entering, cube.spanning_points])
    return WeightedPoints(points[kept], weights[kept]).with_points(entering)


def own_peaks(
    cube: Lattice,
    evaluation: Evaluation,
    starts: Float[np.ndarray, "n q"],
    tries: int,
    random: np.random.Generator,
) -> Float[np.ndarray, "m q"]:
    """Local maxima of a design's psi, from scattered points and from some of its own, `starts`.

    Once the masses are good, most of a design's points are local maxima themselves. So they also
    take a random walk first, which is cool enough to keep them where psi is nearly flat.
    """
    psi = evaluation.psi
    peaks = cube.local_maxima(psi, len(starts), tries, random, tilt_scale=2.0, near=starts)
    excess = np.asarray(psi(peaks) - evaluation.bound)
    if excess.max() <= 0:
        return peaks
    temperature = _WALK_TEMPERATURE * float(np.median(excess[excess > 0]))
    walked = cube.climb(psi, starts, 2 * min(cube.q, 64), random, temperature)
    return np.vstack([peaks, cube.climb(psi, walked, max(tries, 3 * min(cube.q, 64)), random)])


def with_better_masses(
    objective: Evaluator, t: float, design: WeightedPoints, even_share: float
) -> WeightedPoints:
    """The design after some steps of L-BFGS on the square roots of its masses.

    The fraction `even_share` of the mass is spread evenly. It acts as a barrier, which keeps H
    regular and lets a light point grow again, and it costs that fraction of efficiency at most.
    """
    points = design.points
    count = len(points)
    reference = objective.evaluate(design.moments, t)
    # Centred once, the points give their covariance without cancellation.
    origin = design.weights @ points
    centred = points - origin

    def masses(roots: np.ndarray) -> np.ndarray:
        return np.asarray((1 - even_share) * roots**2 / (roots @ roots) + even_share / count)

    def loss(roots: np.ndarray) -> tuple[float, np.ndarray]:
        weights = masses(roots)
        mean = weights @ centred
        scaled = centred * np.sqrt(weights)[:, None]
        moments = Moments(origin + mean, scaled.T @ scaled - np.outer(mean, mean))
        with np.errstate(all="ignore"):
            evaluation = objective.evaluate(moments, t)
        if evaluation.singular:
            return np.inf, roots
        psi = evaluation.psi(points) / reference.bound
        length = roots @ roots
        slopes = 2 * (1 - even_share) * roots * (psi - roots**2 @ psi / length) / length
        return float((reference.value - evaluation.value) / reference.bound), -slopes

    if reference.singular:
        return design
    steps = int(np.clip(_MAX_WORK / (points.size * points.shape[1]), _MIN_STEPS, _MAX_STEPS))
    iterates = lbfgs_iterates(loss, np.sqrt(design.weights))
    ((value, roots),) = deque(islice(iterates, steps + 1), maxlen=1)
    return WeightedPoints(points, masses(roots)) if np.isfinite(value) else design


def _blend(first: Quadratic, second: Quadratic, share: float) -> Quadratic:
    """`share` of one quadratic plus the rest of another, which is definite, up to a constant."""
    first_matrix = share * first.matrix
    second_matrix = (1 - share) * second.matrix
    matrix = first_matrix + second_matrix
    centre = np.linalg.solve(matrix, first_matrix @ first.centre + second_matrix @ second.centre)
    return Quadratic(matrix, centre, np.float64(0))
