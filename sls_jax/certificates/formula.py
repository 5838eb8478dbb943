"""The certificate by "formula": a closed form for symmetric designs on the plain binary cube.

It has nothing to do with the model formulas of the folder formulas/. A *weight class* is the set of
points with j ones, and a symmetric design spreads its mass evenly within each class. Under a
symmetric criterion, psi is then a parabola in j. Its maximum over the cube is at j = 1, at j = q or
beside the vertex, so four values replace a scan, at any q and for many values of t at once.

H is diagonal in the coordinates of the classes, and every sum has positive terms. So each figure
is right to a few units in its last place, and needs no whitening.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..base.algebra import EPSILON, diagonal, stack_with_padding
from ..criteria.interface import Objective
from ..criteria.moments import Moments, Quadratic
from ..designs.design import Design
from ..kernels.interface import Scan, ScanProgress
from ..kernels.orbits import WeightClassStore
from ..spaces.interface import Space
from ..spaces.orbits import WeightClasses
from .evaluation import simplest_space, uses_formula
from .interface import OptimalityGap, gap_and_efficiency
from .scan import ScanCertifier


class WeightClassGaps(NamedTuple):
    """The figures of an `OptimalityGap` for symmetric designs, as arrays with an entry for each t.

    Attributes:
        value: The criterion's value phi.
        bound: The mean of psi under the design.
        gap: The optimum exceeds the value by this at most.
        efficiency_bound: The design's efficiency is at least this.
        worst_class: The number of ones at which more mass would help most.
        singular: Whether H is singular, so that only `worst_class` has a meaning.
    """

    value: Float[np.ndarray, "t"]
    bound: Float[np.ndarray, "t"]
    gap: Float[np.ndarray, "t"]
    efficiency_bound: Float[np.ndarray, "t"]
    worst_class: Int[np.ndarray, "t"]
    singular: Bool[np.ndarray, "t"]


class FormulaCertifier(ScanCertifier):
    """The certifier for the plain cube: the formula for a symmetric design, or else a scan."""

    def certificate_kind(self, design: Design) -> str:
        """A "formula" for a symmetric design under a symmetric criterion, and else a "scan"."""
        return "formula" if uses_formula(self._space, self._problem, design) else "scan"

    def certify(
        self, designs: Sequence[Design], ts: np.ndarray, report: ScanProgress = None
    ) -> list[OptimalityGap]:
        """The certified gaps: by the formula if it covers all the designs, and else by a scan."""
        space = self._space_for(designs[0])
        if not all(uses_formula(space, self._problem, design) for design in designs):
            scan = ScanCertifier(space, self._problem, self._devices, self._strict)
            return scan.certify(designs, ts, report)
        distributions = [design.class_distribution() for design in designs]
        ones, totals = zip(*filter(None, distributions), strict=True)  # None of them is None.
        gaps = weight_class_gaps(
            WeightClassStore(space.q),
            self._problem.criterion.to_objective(space.basis),
            stack_with_padding(ones, 1),
            stack_with_padding(totals, 0),
            ts,
        )
        # Among the weight classes, the one with j ones has the id j - 1.
        return _as_optimality_gaps(gaps, worst_ids=gaps.worst_class - 1)

    def _space_for(self, design: Design) -> Space:
        return simplest_space(self._space, self._problem, design)


class SymmetricMassCertifier(FormulaCertifier):
    """The certifier for a solver that keeps a mass for every point of the cube, but symmetric.

    Its estimates come from the closed form too, so no step of the solver needs a scan.
    """

    def estimate(
        self, moments: Moments, ts: np.ndarray, count: int, report: ScanProgress
    ) -> list[OptimalityGap]:
        """The gaps from moments on the cube, by the formula, each with a single worst point."""
        q = self._space.q
        classes = WeightClasses(q)
        dimension = classes.basis.dimension
        # The classes have one coordinate along (1, ..., 1), and unless q = 1 another across it.
        variance_along = moments.covariance.sum((1, 2)) / q
        variance_across = (diagonal(moments.covariance).sum(1) - variance_along) / max(q - 1, 1)
        variances = np.stack([variance_along, variance_across], 1)[:, :dimension]
        mean = np.stack([moments.mean.sum(1) / np.sqrt(q), 0 * ts], 1)[:, :dimension]
        gaps = _gaps_from_moments(
            classes.store,
            self._problem.criterion.to_objective(classes.basis),
            Moments(mean, variances[:, :, None] * np.eye(dimension)),
            ts,
            relative_error=0.0,
        )
        # On the cube, the first point with j ones has the id 2^j - 1.
        return _as_optimality_gaps(gaps, worst_ids=2**gaps.worst_class - 1)


def weight_class_gaps(
    classes: WeightClassStore,
    objective: Objective,
    ones: Int[np.ndarray, "t k"],
    totals: Float[np.ndarray, "t k"],
    ts: Float[np.ndarray, "t"],
) -> WeightClassGaps:
    """The certified gaps of a symmetric design for each t.

    Args:
        classes: The weight classes of the cube.
        objective: The criterion in the coordinates of those classes.
        ones: For each design, some numbers of ones.
        totals: The design's total mass on the points with each of those numbers.
        ts: The t of each design.
    """
    term_count = ones.shape[-1]
    # Sums are pairwise, so their rounding grows as the logarithm of their length.
    relative_error = (16 + 2 * min(term_count, 8 + np.log2(term_count))) * EPSILON
    moments = classes.moments_of_class_totals(ones, totals)
    return _gaps_from_moments(classes, objective, moments, ts, relative_error)


@np.errstate(invalid="ignore")  # A singular H has no bound.
def _gaps_from_moments(
    classes: WeightClassStore,
    objective: Objective,
    moments: Moments,
    ts: np.ndarray,
    relative_error: float,
) -> WeightClassGaps:
    """The gaps of moments on the classes, allowing for this relative error in psi and its bound.

    An error of 0 gives an estimate, which makes no allowance for rounding at all.
    """
    value, psi, bound, singular, _ = objective.evaluate(moments, ts)
    peak_classes = _possible_peaks(classes.size, psi)
    peak_values = np.asarray(psi(classes.rows(peak_classes - 1)))
    # Subtracting the centre is the one step that cancels. This is its error in the root of psi.
    centring_error = relative_error * np.sqrt(psi.matrix[:, 0, 0]) * psi.centre[:, 0] / 4
    max_psi = (1 + relative_error) * (np.sqrt(peak_values.max(-1)) + centring_error) ** 2
    gap, efficiency_bound = gap_and_efficiency(max_psi, (1 - relative_error) * np.asarray(bound))
    value_error = 2 * EPSILON if relative_error else 0
    gap += relative_error * bound + value_error * np.abs(value)
    highest = np.take_along_axis(peak_classes, peak_values.argmax(-1)[:, None], -1)[:, 0]
    # A symmetric design is singular only if all its mass is on (1, ..., 1). The points with half as
    # many ones would then help most.
    worst_class = np.where(singular, (classes.size + 1) // 2, highest)
    return WeightClassGaps(
        value=np.asarray(value),
        bound=np.asarray(bound),
        gap=gap,
        efficiency_bound=efficiency_bound,
        worst_class=worst_class,
        singular=np.asarray(singular),
    )


def _possible_peaks(q: int, psi: Quadratic) -> Int[np.ndarray, "t 4"]:
    """The numbers of ones at which each psi may peak: 1, the two beside its vertex, and q.

    As a function of the number of ones j, psi is a constant + slope j - curvature j^2 / 2. The
    classes have a first coordinate along (1, ..., 1), and unless q = 1 a second across it.
    """
    along = diagonal(psi.matrix)[:, 0] / q
    across = diagonal(psi.matrix)[:, -1] / (q * max(q - 1, 1))
    slope = across * q - 2 * along * psi.centre[:, 0] * np.sqrt(q)
    curvature = 2 * (across - along)
    vertex = np.divide(slope, curvature, out=np.ones_like(curvature), where=curvature > 0)
    below = np.floor(np.clip(vertex, 1, q)).astype(int)
    above = np.minimum(below + 1, q)
    return np.stack([np.ones_like(below), below, above, np.full_like(below, q)], axis=1)


def _as_optimality_gaps(gaps: WeightClassGaps, worst_ids: np.ndarray) -> list[OptimalityGap]:
    """An `OptimalityGap` for each t, whose worst point has the given id."""
    rows = zip(
        gaps.singular.tolist(),
        gaps.value.tolist(),
        gaps.bound.tolist(),
        gaps.gap.tolist(),
        gaps.efficiency_bound.tolist(),
        map(Scan, (gaps.bound + gaps.gap)[:, None], worst_ids[:, None]),
        strict=True,
    )
    return [
        OptimalityGap.of_singular(worst_points)
        if singular
        else OptimalityGap(value, bound, gap, efficiency_bound, worst_points)
        for singular, value, bound, gap, efficiency_bound, worst_points in rows
    ]
