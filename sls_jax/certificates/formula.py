"""Verdicts on symmetric designs of the plain cube, for many values of t at once and at any q.

H is diagonal in the coordinates of the classes, and every sum has positive terms. So each figure
is right to a few units in its last place, and needs no frame.
"""

from typing import NamedTuple

import numpy as np

from ..base.algebra import EPSILON, diagonal
from ..criteria.interface import Objective
from ..criteria.moments import Quadratic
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

    def space_for(self, design: Design) -> Space:
        return simplest_space(self._space, self._criterion, design)

    def certify(self, design: Design, t: float, report: Report = None) -> Verdict:
        space = self.space_for(design)
        if not (isinstance(space, WeightClasses) and isinstance(design, SymmetricDesign)):
            scan = ScanCertifier(space, self._criterion, self._devices, self._strict)
            return scan.certify(design, t, report)
        law = (design.classes[None], design.totals[None])
        objective = self._criterion.on(space.basis)
        found = class_verdicts(space.store, objective, *law, np.array([t]))
        value, bound, gap, efficiency, ones, singular = (field[0].item() for field in found)
        if singular:  # Only the point with every object in it can be, and any other would help.
            return Verdict.of_singular(Scan(np.ones(1), np.array([(space.q - 1) // 2])))
        return Verdict(
            value, bound, gap, efficiency, Scan(np.array([bound + gap]), np.array([ones - 1]))
        )


def class_verdicts(
    classes: ClassRows,
    objective: Objective,
    ones: np.ndarray,
    totals: np.ndarray,
    ts: np.ndarray,
) -> Verdicts:
    """`ones` and `totals` have a row for each t."""
    value, psi, bound, singular, _ = objective.read(classes.law_moments(ones, totals), ts)
    places = _possible_peaks(classes.size, psi)
    heights = np.asarray(psi(classes.rows(places - 1)))
    # Sums are pairwise, so their rounding grows as the logarithm of their length.
    share = (16 + 2 * min(ones.shape[-1], 8 + np.log2(ones.shape[-1]))) * EPSILON
    # Subtracting the centre is the one step that cancels.
    slip = share * np.sqrt(psi.matrix[:, 0, 0]) * psi.centre[:, 0] / 4
    peak = (1 + share) * (np.sqrt(heights.max(-1)) + slip) ** 2
    with np.errstate(invalid="ignore"):  # A singular H has no bound.
        gap, efficiency = gap_and_efficiency(peak, (1 - share) * bound)
    gap += share * bound + 2 * EPSILON * np.abs(value)
    worst = np.take_along_axis(places, heights.argmax(-1)[:, None], -1)[:, 0]
    return Verdicts._make([value, bound, gap, efficiency, worst, singular])


def _possible_peaks(q: int, psi: Quadratic) -> np.ndarray:
    """psi is a parabola in j, so over 1, ..., q it peaks at an end or beside its vertex."""
    along = diagonal(psi.matrix)[:, 0] / q
    across = diagonal(psi.matrix)[:, -1] / (q * max(q - 1, 1))
    slope, bend = across * q - 2 * along * psi.centre[:, 0] * np.sqrt(q), 2 * (across - along)
    vertex = np.divide(slope, bend, out=np.ones_like(bend), where=bend > 0)
    below = np.floor(np.clip(vertex, 1, q)).astype(int)
    return np.stack([np.ones_like(below), below, np.minimum(below + 1, q), 0 * below + q], axis=1)
