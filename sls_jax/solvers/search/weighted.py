"""Column generation on a cube without a scan: local search finds points, and L-BFGS their masses.

Equal masses on n points lose about (q / n)^2 / 10 of efficiency, and cannot give a rare point the
little that it needs. Free masses on about q^2 points can have the optimum's moments exactly. A step
of L-BFGS costs n q^2 operations, where one of Newton's method costs n q^4.

The search method ends with these rounds, and Newton's method on a large cube begins with them.
"""

from itertools import islice
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...base.lbfgs import lbfgs_iterates
from ...criteria.interface import Objective
from ...criteria.moments import Moments
from ...kernels.cube.lattice import Lattice
from .exchange import POINTS_PER_ROUND, are_new

# The steps of L-BFGS in one round.
_STEPS_PER_ROUND = 30
# The mass of an entering point, as a fraction of the mean mass.
_ENTERING_MASS = 0.03


class WeightedPoints(NamedTuple):
    """Distinct points of a binary cube, with positive masses that sum to 1."""

    points: Float[np.ndarray, "n q"]
    weights: Float[np.ndarray, "n"]

    @property
    def moments(self) -> Moments:
        """The moments of this design."""
        return Moments.of(self.points, self.weights)


def with_entering_points(
    cube: Lattice,
    objective: Objective,
    t: float,
    design: WeightedPoints,
    max_count: int,
    random: np.random.Generator,
    guide=None,
) -> WeightedPoints:
    """The design with a little mass on new points where psi exceeds its bound.

    The lightest points make room for them, so that there are about `max_count` at most.
    """
    points, weights = design
    evaluation = objective.evaluate(design.moments, t)
    climbs = POINTS_PER_ROUND * max(
        1, max_count // (int(os.environ.get("DV", 12)) * POINTS_PER_ROUND)
    )
    starts = random.choice(points, climbs, p=weights)
    found = []
    for a in eval(os.environ.get("AL", "(1,.1,.01,0)")):
        psi = evaluation.psi
        M = a * psi.matrix + (1 - a) * guide.matrix
        mixed = (
            psi
            if a == 1
            else psi._replace(
                matrix=M,
                centre=np.linalg.solve(
                    M, a * psi.matrix @ psi.centre + (1 - a) * guide.matrix @ guide.centre
                ),
            )
        )
        peaks = cube.local_maxima(mixed, climbs, TRIES(cube.q), random, tilt_scale=2.0, near=starts)
        if a == 1:
            peaks = peaks[evaluation.psi(peaks) > evaluation.bound]
        found.append(peaks)
    peaks = np.vstack(found)
    peaks = peaks[are_new(peaks, points)]
    kept = np.argsort(-weights)[: max_count - len(peaks)]
    # The spanning points keep H regular, whichever points leave.
    entering = np.vstack([peaks, cube.spanning_points])
    entering = entering[are_new(entering, points[kept])]
    weights = np.append(weights[kept], np.full(len(entering), _ENTERING_MASS / len(kept)))
    return WeightedPoints(np.vstack([points[kept], entering]), weights / weights.sum())


import os

TRIES = lambda q: int(float(os.environ.get("TR", 1)) * q)
_STEPS_PER_ROUND = int(os.environ.get("ST", 30))
_ENTERING_MASS = float(os.environ.get("EM", 0.03))


def with_better_masses(
    objective: Objective, t: float, design: WeightedPoints, even_share: float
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

    roots = np.sqrt(design.weights)
    for _, roots in islice(lbfgs_iterates(loss, roots), _STEPS_PER_ROUND + 1):
        pass
    return WeightedPoints(points, masses(roots))
