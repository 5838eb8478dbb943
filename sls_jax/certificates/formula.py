"""Verdicts on symmetric designs of the plain cube, for many values of t at once and at any q.

H is diagonal in the coordinates of the classes, and every sum has positive terms. So each figure
is right to a few units in its last place, and needs no frame.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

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
    """The fields of a `OptimalityGap` for each t. `worst_class` is a number of ones."""

    value: np.ndarray
    bound: np.ndarray
    gap: np.ndarray
    efficiency_bound: np.ndarray
    worst_class: np.ndarray
    singular: np.ndarray


class FormulaCertifier(ScanCertifier):
    """For the plain cube. A design without symmetry still needs a scan."""

    def certificate_kind(self, design: Design) -> str:
        """A "formula" for a symmetric design under a symmetric criterion, and else a "scan"."""
        return "formula" if uses_formula(self._space, self._problem, design) else "scan"

    def _space_for(self, design: Design) -> Space:
        return simplest_space(self._space, self._problem, design)

    def certify(
        self, designs: Sequence[Design], ts: np.ndarray, report: ScanProgress = None
    ) -> list[OptimalityGap]:
        """The certified gaps: by the formula if it covers all the designs, and else by a scan."""
        space = self._space_for(designs[0])
        if not all(uses_formula(space, self._problem, design) for design in designs):
            scan = ScanCertifier(space, self._problem, self._devices, self._strict)
            return scan.certify(designs, ts, report)
        distributions = [design.class_distribution() for design in designs]
        ones, totals = zip(*filter(None, distributions), strict=True)
        found = weight_class_gaps(
            WeightClassStore(space.q),
            self._problem.criterion.to_objective(space.basis),
            stack_with_padding(ones, 1),
            stack_with_padding(totals, 0),
            ts,
        )
        return _one_by_one(found, found.worst_class - 1)


class SymmetricMassCertifier(FormulaCertifier):
    """For a solver whose masses on the cube stay symmetric, so that no step needs a scan."""

    def estimate(
        self, moments: Moments, ts: np.ndarray, count: int, report: ScanProgress
    ) -> list[OptimalityGap]:
        classes, q = WeightClasses(self._space.q), self._space.q
        along = moments.covariance.sum((1, 2)) / q
        across = (diagonal(moments.covariance).sum(1) - along) / max(q - 1, 1)
        kept = slice(classes.basis.dimension)
        mean = np.stack([moments.mean.sum(1) / np.sqrt(q), 0 * ts], 1)[:, kept]
        covariance = np.stack([along, across], 1)[:, kept, None] * np.eye(classes.basis.dimension)
        found = _verdicts(
            classes.store,
            self._problem.criterion.to_objective(classes.basis),
            Moments(mean, covariance),
            ts,
            0.0,
        )
        return _one_by_one(found, 2**found.worst_class - 1)


def _one_by_one(found: WeightClassGaps, ids: np.ndarray) -> list[OptimalityGap]:
    scans = map(Scan, (found.bound + found.gap)[:, None], ids[:, None])
    columns = zip(*(x.tolist() for x in (found.singular, *found[:4])), scans, strict=True)
    return [
        OptimalityGap.of_singular(worst) if singular else OptimalityGap._make([*row, worst, 0.0])
        for singular, *row, worst in columns
    ]


def weight_class_gaps(
    classes: WeightClassStore,
    objective: Objective,
    ones: np.ndarray,
    totals: np.ndarray,
    ts: np.ndarray,
) -> WeightClassGaps:
    """`ones` and `totals` have a row for each t."""
    # Sums are pairwise, so their rounding grows as the logarithm of their length.
    share = (16 + 2 * min(ones.shape[-1], 8 + np.log2(ones.shape[-1]))) * EPSILON
    return _verdicts(classes, objective, classes.moments_of_class_totals(ones, totals), ts, share)


@np.errstate(invalid="ignore")  # A singular H has no bound.
def _verdicts(
    classes: WeightClassStore, objective: Objective, moments: Moments, ts: np.ndarray, share: float
) -> WeightClassGaps:
    value, psi, bound, singular, _ = objective.evaluate(moments, ts)
    places = _possible_peaks(classes.size, psi)
    heights = np.asarray(psi(classes.rows(places - 1)))
    # Subtracting the centre is the one step that cancels.
    slip = share * np.sqrt(psi.matrix[:, 0, 0]) * psi.centre[:, 0] / 4
    peak = (1 + share) * (np.sqrt(heights.max(-1)) + slip) ** 2
    gap, efficiency = gap_and_efficiency(peak, (1 - share) * np.asarray(bound))
    gap += share * bound + (2 * EPSILON if share else 0) * np.abs(value)
    worst = np.take_along_axis(places, heights.argmax(-1)[:, None], -1)[:, 0]
    # Only the point with every object in it is singular alone, and half as many would help most.
    worst = np.where(singular, (classes.size + 1) // 2, worst)
    return WeightClassGaps._make([value, bound, gap, efficiency, worst, singular])


def _possible_peaks(q: int, psi: Quadratic) -> np.ndarray:
    """psi is a parabola in j, so over 1, ..., q it peaks at an end or beside its vertex."""
    along = diagonal(psi.matrix)[:, 0] / q
    across = diagonal(psi.matrix)[:, -1] / (q * max(q - 1, 1))
    slope, bend = across * q - 2 * along * psi.centre[:, 0] * np.sqrt(q), 2 * (across - along)
    vertex = np.divide(slope, bend, out=np.ones_like(bend), where=bend > 0)
    below = np.floor(np.clip(vertex, 1, q)).astype(int)
    return np.stack([np.ones_like(below), below, np.minimum(below + 1, q), 0 * below + q], axis=1)
