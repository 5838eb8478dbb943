"""Verdicts on symmetric designs of the plain cube, for many values of t at once and at any q.

H is diagonal in the coordinates of the classes, and every sum has positive terms. So each figure
is right to a few units in its last place, and needs no frame.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..base.algebra import EPSILON, diagonal, padded
from ..criteria.interface import Objective
from ..criteria.moments import Moments, Quadratic
from ..designs.design import Design
from ..designs.symmetric import SymmetricDesign
from ..kernels.classes import ClassRows
from ..kernels.interface import Report, Scan
from ..spaces.classes import WeightClasses
from ..spaces.interface import Space
from .interface import Verdict, gap_and_efficiency
from .scan import ScanCertifier
from .values import simplest_space


class Verdicts(NamedTuple):
    """The fields of a `Verdict` for each t. `worst` is a number of ones."""

    value: np.ndarray
    bound: np.ndarray
    gap: np.ndarray
    efficiency_bound: np.ndarray
    worst: np.ndarray
    singular: np.ndarray


class FormulaCertifier(ScanCertifier):
    """For the plain cube. A design without symmetry still needs a scan."""

    def kind(self, design: Design) -> str:
        is_even = isinstance(design, SymmetricDesign) and self._criterion.is_symmetric
        return "formula" if is_even else "scan"

    def _space_for(self, design: Design) -> Space:
        return simplest_space(self._space, self._criterion, design)

    def certify(
        self, designs: Sequence[Design], ts: np.ndarray, report: Report = None
    ) -> list[Verdict]:
        space = self._space_for(designs[0])
        even = [design for design in designs if isinstance(design, SymmetricDesign)]
        if not isinstance(space, WeightClasses) or len(even) < len(designs):
            scan = ScanCertifier(space, self._criterion, self._devices, self._strict)
            return scan.certify(designs, ts, report)
        ones, totals = padded([x.classes for x in even], 1), padded([x.totals for x in even], 0)
        found = class_verdicts(space.store, self._criterion.on(space.basis), ones, totals, ts)
        return _one_by_one(found, found.worst - 1)


class EvenCertifier(FormulaCertifier):
    """For a solver whose masses on the cube stay symmetric, so that no step needs a scan."""

    def estimate(
        self, moments: Moments, ts: np.ndarray, count: int, report: Report
    ) -> list[Verdict]:
        classes, q = WeightClasses(self._space.q), self._space.q
        along = moments.covariance.sum((1, 2)) / q
        across = (diagonal(moments.covariance).sum(1) - along) / max(q - 1, 1)
        kept = slice(classes.basis.dimension)
        mean = np.stack([moments.mean.sum(1) / np.sqrt(q), 0 * ts], 1)[:, kept]
        covariance = np.stack([along, across], 1)[:, kept, None] * np.eye(classes.basis.dimension)
        found = _verdicts(
            classes.store, self._criterion.on(classes.basis), Moments(mean, covariance), ts, 0.0
        )
        return _one_by_one(found, 2**found.worst - 1)


def _one_by_one(found: Verdicts, ids: np.ndarray) -> list[Verdict]:
    scans = map(Scan, (found.bound + found.gap)[:, None], ids[:, None])
    columns = zip(*(x.tolist() for x in (found.singular, *found[:4])), scans, strict=True)
    return [
        Verdict.of_singular(worst) if singular else Verdict._make([*row, worst, 0.0])
        for singular, *row, worst in columns
    ]


def class_verdicts(
    classes: ClassRows,
    objective: Objective,
    ones: np.ndarray,
    totals: np.ndarray,
    ts: np.ndarray,
) -> Verdicts:
    """`ones` and `totals` have a row for each t."""
    # Sums are pairwise, so their rounding grows as the logarithm of their length.
    share = (16 + 2 * min(ones.shape[-1], 8 + np.log2(ones.shape[-1]))) * EPSILON
    return _verdicts(classes, objective, classes.law_moments(ones, totals), ts, share)


@np.errstate(invalid="ignore")  # A singular H has no bound.
def _verdicts(
    classes: ClassRows, objective: Objective, moments: Moments, ts: np.ndarray, share: float
) -> Verdicts:
    value, psi, bound, singular, _ = objective.read(moments, ts)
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
    return Verdicts._make([value, bound, gap, efficiency, worst, singular])


def _possible_peaks(q: int, psi: Quadratic) -> np.ndarray:
    """psi is a parabola in j, so over 1, ..., q it peaks at an end or beside its vertex."""
    along = diagonal(psi.matrix)[:, 0] / q
    across = diagonal(psi.matrix)[:, -1] / (q * max(q - 1, 1))
    slope, bend = across * q - 2 * along * psi.centre[:, 0] * np.sqrt(q), 2 * (across - along)
    vertex = np.divide(slope, bend, out=np.ones_like(bend), where=bend > 0)
    below = np.floor(np.clip(vertex, 1, q)).astype(int)
    return np.stack([np.ones_like(below), below, np.minimum(below + 1, q), 0 * below + q], axis=1)
