"""The A-criterion, and with other targets every phi = -tr K'H^-1 K. Its bound is -phi."""

import math

import numpy as np

from ..base.algebra import Array
from ..base.twofold import Twofold
from .curvature import Curvature, Proportional
from .interface import Criterion, Objective, Whitened


class Variance(Criterion):
    name, degree, is_symmetric = "A", 1, True

    def score(self, design: Whitened) -> tuple[Array, Array]:
        targets = design.targets
        return -(targets * targets).sum((-2, -1)), targets

    def ceiling(self, overlap: Twofold, peak: float) -> float:
        """By Cauchy and Schwarz; docs/theory.md has the proof."""
        trace = math.fsum(np.diag(overlap.high)) - np.trace(overlap.error)
        return -(max(0.0, trace) ** 2) / peak

    def curvature(
        self, objective: Objective, change: np.ndarray, m: np.ndarray, t: float
    ) -> Curvature:
        return Proportional(2.0, m, t)


# Every variance is read by this one object, so they all share their compiled code.
VARIANCE = Variance()
