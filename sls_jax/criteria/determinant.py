"""The D-criterion: phi = log det H, M = H^-1 and bound = q."""

from dataclasses import replace

import numpy as np

from ..base.algebra import EPSILON, Array, diagonal, log_product, namespace
from ..base.twofold import Twofold
from .basis import Basis
from .curvature import Curvature, Proportional
from .interface import Criterion, Objective, Split, Whitened


class Determinant(Criterion):
    """It has no targets. In their place it keeps the roots of the pivots' multiplicities."""

    name, degree, is_symmetric = "D", 0, True
    is_guarded = True

    def score(self, design: Whitened) -> tuple[Array, Array]:
        xp, pivots, roots = namespace(design.pivots), design.pivots, design.objective.targets.high
        counts = xp.broadcast_to(xp.rint(diagonal(roots) ** 2), pivots.shape)
        value = (counts * xp.log(xp.where(pivots > 0, pivots, 1))).sum(-1) + design.objective.shift
        return value, xp.broadcast_to(roots, design.half.shape)

    def on(self, basis: Basis) -> Objective:
        roots, shift = np.diag(np.sqrt(basis.multiplicity)), np.float64(2 * basis.log_determinant)
        doubt = 4 * EPSILON * (basis.q * np.any(basis.row_error) + abs(shift) / basis.q)
        return Objective(self, Twofold.of(roots), shift=shift, doubt=doubt)

    def in_frame(self, objective: Objective, change: np.ndarray) -> Objective:
        """`change` is triangular."""
        scales, repeats = (
            np.asarray(diagonal(change)),
            np.rint(diagonal(objective.targets.high) ** 2) - 1,
        )
        gain = 2 * (log_product(scales) + (np.log(np.abs(scales)) * repeats).sum(-1))
        rounding = 2 * EPSILON * (np.abs(objective.shift) + abs(gain)) / change.shape[-1]
        return replace(objective, shift=objective.shift - gain, doubt=objective.doubt + rounding)

    def log_scale(self, q: int) -> float:
        return q

    def conjugate(self, objective: Objective, root: np.ndarray) -> tuple[float, np.ndarray]:
        from scipy.linalg import lapack

        lower = lapack.dpotri(root, lower=True)[0]
        value = objective.shift - 2 * log_product(np.diag(root)) - len(root)
        return float(value), lower + np.tril(lower, -1).T

    def curvature(
        self, objective: Objective, change: np.ndarray, m: np.ndarray, t: np.ndarray | float
    ) -> Curvature:
        return Proportional(1.0, m, t)

    def split(self, root: np.ndarray) -> Split:
        return Split(np.ones(len(root)), root[..., :0], True)
