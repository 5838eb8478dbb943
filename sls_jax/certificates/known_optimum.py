"""The certifier for a design on a cube that is too large to scan, where the optimum is known.

Symmetry may give the optimum of a problem exactly, by a closed form or on its orbits. A design that
lacks that symmetry, as a plan does, cannot be certified in the same way. But its gap is simply its
distance from that optimum, which is a sharper upper bound than that of a relaxation.
"""

from collections.abc import Callable

import numpy as np

from ..criteria.moments import Quadratic
from ..designs.design import Design
from ..kernels.interface import ScanProgress
from ..problems.problem import Problem
from ..spaces.interface import Space
from .evaluation import least_estimable_direction
from .interface import OptimalityGap
from .relaxation.certifier import RelaxationCertifier

# The number of starts of the search for the worst point of a ternary cube, and its most sweeps.
_STARTS = 16
_MAX_SWEEPS = 20


class KnownOptimumCertifier(RelaxationCertifier):
    """Measures a design's gap from an optimum that is found without a relaxation.

    Args:
        space: A binary or a ternary cube.
        problem: Gives the criterion and the prior runs.
        strict: Whether a singular design must estimate its targets exactly, and not to rounding.
        optimum_at: A function that gives an upper bound on the optimum at any t.
        kind: The kind of certificate on which that upper bound rests.
    """

    def __init__(
        self,
        space: Space,
        problem: Problem,
        strict: bool,
        optimum_at: Callable[[float], float],
        kind: str,
    ) -> None:
        super().__init__(space, problem, strict)
        self._optimum_at = optimum_at
        self._kind = kind

    def bound_on_optimum(self, t: float, report: ScanProgress = None) -> float:
        """An upper bound on the value of every design at this t."""
        return self._optimum_at(t)

    def certificate_kind(self, design: Design) -> str:
        """The kind of the optimum's own certificate."""
        return self._kind

    def worst_point(self, design: Design, optimality: OptimalityGap, t: float) -> np.ndarray:
        """The point with the largest psi that a local search finds.

        psi is convex, so on a ternary cube it is largest at a vector of signs.
        """
        if self._cube.levels == 2:
            return super().worst_point(design, optimality, t)
        psi = self._objective.evaluate(design.moments, t).psi
        if optimality.singular or not np.isfinite(psi.matrix).all():
            return np.where(least_estimable_direction(design.moments) < 0, -1.0, 1.0)
        return _best_signs(psi)

    def _with_bound(
        self, optimality: OptimalityGap, t: float, report: ScanProgress
    ) -> OptimalityGap:
        """The figures against the known optimum alone. No relaxation holds on a ternary cube."""
        if optimality.singular:
            return optimality
        return optimality.with_upper_bound(self._optimum_at(t))


def _best_signs(psi: Quadratic) -> np.ndarray:
    """A vector of signs at which psi is large: the best of several ascents, one sign at a time."""
    matrix = np.asarray(psi.matrix)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_STARTS, len(matrix)))
    for _ in range(_MAX_SWEEPS):
        before = signs.copy()
        for i, row in enumerate(matrix):
            # As a function of the sign s of entry i, psi is a constant + 2 s slope.
            slopes = signs @ row - signs[:, i] * row[i] - row @ psi.centre
            signs[:, i] = np.where(slopes < 0, -1.0, 1.0)
        if np.array_equal(signs, before):
            break
    return np.asarray(signs[np.argmax(psi(signs))])
