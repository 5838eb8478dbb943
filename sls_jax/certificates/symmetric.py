"""Verdicts on symmetric designs of the plain cube, for many values of t at once and at any q.

H is diagonal in the coordinates of the classes, and every sum has positive terms. So each figure
is right to a few units in its last place, and needs no frame.
"""

from typing import NamedTuple

import numpy as np

from ..base.algebra import EPSILON, diagonal
from ..criteria import Criterion, Quadratic
from ..spaces.classes import WeightClasses
from .verdicts import gap_and_efficiency


class Verdicts(NamedTuple):
    """The fields of a `Verdict` for each t. `worst` is a number of ones."""

    value: np.ndarray
    bound: np.ndarray
    gap: np.ndarray
    efficiency_bound: np.ndarray
    worst: np.ndarray
    singular: np.ndarray


def class_verdicts(
    classes: WeightClasses,
    criterion: Criterion,
    ones: np.ndarray,
    totals: np.ndarray,
    ts: np.ndarray,
) -> Verdicts:
    """`ones` and `totals` have a row for each t."""
    value, psi, bound, singular, _ = criterion.read(classes.law_moments(ones, totals), ts)
    places = _possible_peaks(classes.q, psi)
    heights = psi(classes.rows(places - 1))
    # Sums are pairwise, so their rounding grows as the logarithm of their length.
    share = (16 + 2 * min(ones.shape[-1], 8 + np.log2(ones.shape[-1]))) * EPSILON
    # Subtracting the centre is the one step that cancels.
    slip = share * np.sqrt(psi.matrix[:, 0, 0]) * psi.centre[:, 0] / 4
    peak = (1 + share) * (np.sqrt(heights.max(-1)) + slip) ** 2
    with np.errstate(invalid="ignore"):  # A singular H has no bound.
        gap, efficiency = gap_and_efficiency(peak, (1 - share) * bound)
    gap += share * bound + 2 * EPSILON * np.abs(value)
    worst = np.take_along_axis(places, heights.argmax(-1)[:, None], -1)[:, 0]
    return Verdicts(value, bound, gap, efficiency, worst, singular)


def _possible_peaks(q: int, psi: Quadratic) -> np.ndarray:
    """psi is a parabola in j, so over 1, ..., q it peaks at an end or beside its vertex."""
    along, across = (
        diagonal(psi.matrix)[:, 0] / q,
        diagonal(psi.matrix)[:, -1] / (q * max(q - 1, 1)),
    )
    slope, bend = across * q - 2 * along * psi.centre[:, 0] * np.sqrt(q), 2 * (across - along)
    vertex = np.divide(slope, bend, out=np.ones_like(bend), where=bend > 0)
    below = np.floor(np.clip(vertex, 1, q)).astype(int)
    return np.stack([np.ones_like(below), below, np.minimum(below + 1, q), 0 * below + q], axis=1)
