"""The A-criterion, and with other targets every phi = -tr K'H^-1 K. Its bound is -phi."""

import math

import numpy as np

from ..base.algebra import EPSILON, Array
from ..base.twofold import Twofold
from .curvature import Curvature, Proportional
from .interface import Criterion, Objective, Split, Whitened


class Variance(Criterion):
    name, degree, is_symmetric = "A", 1, True

    def score(self, design: Whitened) -> tuple[Array, Array]:
        targets = design.targets
        return -(targets * targets).sum((-2, -1)), targets

    def intercept(self, objective: Objective, overlap: Twofold) -> float:
        trace = math.fsum(np.diag(overlap.high)) - np.trace(overlap.error)
        return float(-2 * trace + abs(trace) * (2 * EPSILON + objective.doubt))

    def conjugate(self, objective: Objective, root: np.ndarray) -> tuple[float, np.ndarray]:
        """-2 tr (K'WK)^(1/2), at H = K (K'WK)^(-1/2) K'."""
        targets = objective.targets.high
        turned = root.T @ targets
        squares, axes = np.linalg.eigh(turned.T @ turned)
        size = np.linalg.norm(np.abs(root).sum(1) @ np.abs(targets)) * np.linalg.norm(turned)
        least = np.sqrt(np.maximum(squares - 4 * sum(targets.shape) * EPSILON * size, 0))
        half = targets @ axes / np.maximum(squares, EPSILON * squares[-1]) ** 0.25
        return -2 * float(least.sum()), half @ half.T

    def curvature(
        self, objective: Objective, change: np.ndarray, m: np.ndarray, t: np.ndarray | float
    ) -> Curvature:
        return Proportional(2.0, m, t)

    def split(self, root: np.ndarray) -> Split:
        return Split(np.zeros(len(root)), root, True)


# Every variance is read by this one object, so they all share their compiled code.
VARIANCE = Variance()
