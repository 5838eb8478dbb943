"""Quadratics that lie above an exact psi, whatever rounding did, and their maxima."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..base.algebra import EPSILON
from ..base.double_double import accurate_matmul
from ..criteria.interface import Evaluation
from ..criteria.moments import PriorMoments, Quadratic, per_matrix
from .evaluation import Whitening, relative_rounding_error


class UpperQuadratics(NamedTuple):
    """A batch of the functions |root'(z - centre)|^2 + offset of a row z."""

    roots: Float[np.ndarray, "n q width"]
    centres: Float[np.ndarray, "n q"]
    offsets: Float[np.ndarray, "n"]

    @classmethod
    def above_psi(
        cls, frames: Whitening, reading: Evaluation, ts: np.ndarray, shares: np.ndarray
    ) -> "UpperQuadratics":
        """In working coordinates, from readings in the frames with these relative errors.

        Rounding moves the square root of psi by at most share sqrt(bound) |u| at the frame's row
        u, and (a + b)^2 <= (1 + s) a^2 + (1 + 1/s) b^2 for any s > 0.
        """
        # The best s for a typical row; but the far rows of a nearly singular design have slack.
        most = np.maximum(1e-12, 4 * shares * np.sqrt(frames.mean.shape[1]))
        split = np.minimum(shares * np.linalg.matrix_norm(frames.transform), most)
        spill = 1.1 * shares**2 * reading.bound * (1 + 1 / split)
        main = accurate_matmul(frames.transform, np.asarray(reading.root)).high
        parts = per_matrix(np.sqrt(1 + split)) * main, per_matrix(np.sqrt(spill)) * frames.transform
        offsets = (1 + split) * reading.psi.offset + spill + ts * shares * reading.bound
        return cls(np.concatenate(parts, -1), ts[:, None] * frames.mean, offsets)

    @classmethod
    def of_roots(cls, roots: np.ndarray, means: np.ndarray, ts: np.ndarray) -> "UpperQuadratics":
        """Whatever Y and g are, every design has tr Y'H Y below the mean of this function."""
        share = relative_rounding_error(max(roots.shape[1:]))
        offsets = (
            (1 + share)
            * ts
            * (1 - ts)
            * (accurate_matmul(means[:, None], roots).high ** 2).sum((1, 2))
        )
        return cls(np.sqrt(1 + share) * roots, ts[:, None] * means, (1 + share) * offsets)

    def with_prior_runs(self, earlier: PriorMoments | None) -> "UpperQuadratics":
        """No less than their means over all the runs, if the new ones were all at z."""
        if earlier is None:
            return self
        (count, q), share = self.centres.shape, np.asarray(earlier.share)
        shift = np.concatenate([np.tile(np.eye(q), (count, 1, 1)), -self.centres[:, None]], 1)
        sides = accurate_matmul(shift, self.roots)
        squares = accurate_matmul(sides.T, accurate_matmul(earlier.sums, sides))
        means = np.einsum("nii->n", squares.high + squares.error) / earlier.sums.high[..., -1, -1]
        means = (np.sqrt(np.maximum(means, 0)) + self._slips(earlier.row_error)) ** 2
        room = 1 + (8 + self.roots.shape[-1]) * EPSILON
        roots = np.sqrt(room * (1 - share))[..., None, None] * self.roots
        return UpperQuadratics(roots, self.centres, room * (self.offsets + share * means))

    def weighted_sum(
        self, weights: Float[np.ndarray, "groups k"], reach: float
    ) -> "UpperQuadratics":
        """One above each group's weighted sum, at rows that are no longer than `reach`."""
        (groups, count), q = weights.shape, self.centres.shape[1]
        room = 1 + (4 + np.log2(count)) * EPSILON
        roots = np.sqrt(room * weights.reshape(-1, 1, 1)) * self.roots
        offsets = room * (weights * self.offsets.reshape(weights.shape)).sum(1)
        if count == 1:
            return UpperQuadratics(roots, self.centres, offsets)
        centres = self.centres.reshape(groups, count, q)
        wide = roots.reshape(groups, count, q, -1).transpose(0, 2, 1, 3).reshape(groups, q, -1)

        def misses(centre: np.ndarray) -> np.ndarray:
            apart = (centre[:, None] - centres).reshape(-1, 1, q)
            return accurate_matmul(apart, roots).high.reshape(groups, -1, 1)

        # The centre need not be exact: what it leaves of the linear term is bounded over the space.
        centre, inverse = centres[:, 0], np.linalg.pinv(wide.mT, rtol=1e-8)
        for _ in range(2):
            centre = centre - (inverse @ misses(centre))[..., 0]
        missed = misses(centre)
        slope = np.abs(accurate_matmul(wide, missed).high) + 4 * EPSILON * np.abs(wide) @ np.abs(
            missed
        )
        linear = (
            2 * np.linalg.norm(slope[..., 0], axis=1) * (reach + np.linalg.norm(centre, axis=1))
        )
        return UpperQuadratics(wide, centre, offsets + room * (missed**2).sum((1, 2)) + linear)

    def for_scan(self, row_error: np.ndarray | float) -> tuple[Quadratic, Float[np.ndarray, "n"]]:
        """Quadratics to scan in float64, and what to add to the roots of their maxima."""
        roots, (_, q, width) = self.roots, self.roots.shape
        lengths = np.linalg.norm(roots, axis=-1, keepdims=True)
        directions = np.abs(roots) / np.where(lengths > 0, lengths, 1)
        # Each point's own rounding error is at most a diagonal quadratic, so the scan adds that.
        room = (3 * q + 6 + width / 2) * EPSILON * (directions @ directions.sum(1)[..., None])
        matrices = roots @ roots.mT + room * lengths**2 * np.eye(q)
        return Quadratic(matrices, self.centres, self.offsets), self._slips(row_error)

    def _slips(self, row_error: np.ndarray | float) -> np.ndarray:
        errors = row_error + 2 * EPSILON * np.abs(self.centres)
        return np.asarray((np.linalg.norm(self.roots, axis=-1) * errors).sum(1))
