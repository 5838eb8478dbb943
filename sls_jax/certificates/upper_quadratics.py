"""Quadratics that lie above the exact psi whatever rounding did, for a certificate to maximise.

A certificate needs the maximum of the sensitivity function psi in exact arithmetic, but psi is
computed in float64. It is a quadratic in the point, and its rounding error is at most another. The
sum of the two is again a quadratic, which a scan of the points can maximise. Every operation here
enlarges its result by enough to cover its own rounding. See "Rounding" in docs/theory.md.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..base.algebra import EPSILON
from ..base.double_double import accurate_matmul
from ..criteria.interface import Evaluation
from ..criteria.moments import PriorMoments, Quadratic, per_matrix
from .evaluation import Whitening, relative_rounding_error


class UpperQuadratics(NamedTuple):
    """A batch of the functions |root'(z - centre)|^2 + offset of a row z in working coordinates.

    Attributes:
        roots: For each function, a factor of its matrix root root'.
        centres: The row at which each function is least.
        offsets: The value of each function there.
    """

    roots: Float[np.ndarray, "n q width"]
    centres: Float[np.ndarray, "n q"]
    offsets: Float[np.ndarray, "n"]

    @classmethod
    def above_psi(
        cls,
        whitening: Whitening,
        evaluation: Evaluation,
        ts: np.ndarray,
        relative_errors: np.ndarray,
    ) -> "UpperQuadratics":
        """For each design of a batch, a quadratic above its exact psi.

        With the relative error e, rounding moves the square root of psi by at most
        e sqrt(bound) |u| at the whitened row u. And (a + b)^2 <= (1 + s) a^2 + (1 + 1/s) b^2 for
        any s > 0, which splits the square of that sum into two quadratics.

        Args:
            whitening: The coordinates in which each design's H is nearly the identity.
            evaluation: The criterion's evaluation of the designs in those coordinates.
            ts: The t of each design.
            relative_errors: The relative error e of each evaluation.
        """
        transform = whitening.transform
        # `split` is the s that is best for a typical row. It is capped because the factor 1 + s
        # inflates psi everywhere, while 1/s matters only at rows whose whitened form is long.
        max_split = np.maximum(1e-12, 4 * relative_errors * np.sqrt(whitening.mean.shape[1]))
        split = np.minimum(relative_errors * np.linalg.matrix_norm(transform), max_split)
        error_weight = 1.1 * relative_errors**2 * evaluation.bound * (1 + 1 / split)

        computed_roots = accurate_matmul(transform, np.asarray(evaluation.root)).high
        psi_roots = per_matrix(np.sqrt(1 + split)) * computed_roots
        error_roots = per_matrix(np.sqrt(error_weight)) * transform
        offsets = (
            (1 + split) * evaluation.psi.offset
            + error_weight
            + ts * relative_errors * evaluation.bound
        )
        roots = np.concatenate([psi_roots, error_roots], -1)
        return cls(roots, ts[:, None] * whitening.mean, offsets)

    @classmethod
    def of_roots(cls, roots: np.ndarray, means: np.ndarray, ts: np.ndarray) -> "UpperQuadratics":
        """Quadratics above |Y'(z - t g)|^2 + t (1 - t) |Y'g|^2, which is psi with M = Y Y'.

        M is the gradient of phi in H, and g the mean row. But whatever Y and g are, no design has
        tr Y'H Y above its mean of this function, so the function's maximum bounds that trace.

        Args:
            roots: The matrix Y of each function.
            means: The vector g of each.
            ts: The t of each.
        """
        margin = 1 + relative_rounding_error(max(roots.shape[1:]))
        squared_norms = (accurate_matmul(means[:, None], roots).high ** 2).sum((1, 2))
        offsets = margin * ts * (1 - ts) * squared_norms
        return cls(np.sqrt(margin) * roots, ts[:, None] * means, margin * offsets)

    def with_prior_runs(self, prior: PriorMoments | None) -> "UpperQuadratics":
        """Quadratics above each function's mean over all the runs, if the new runs were all at z.

        For a function f, that mean is (1 - share) f(z) + share * the mean of f over the prior runs.
        """
        if prior is None:
            return self
        count, q = self.centres.shape
        share = np.asarray(prior.share)
        # (z, 1) @ centring = z - centre, so the prior runs' sums give their |root'(z - centre)|^2.
        centring = np.concatenate([np.tile(np.eye(q), (count, 1, 1)), -self.centres[:, None]], 1)
        centred_roots = accurate_matmul(centring, self.roots)
        squares = accurate_matmul(centred_roots.T, accurate_matmul(prior.sums, centred_roots))
        means = np.einsum("nii->n", squares.high + squares.error) / prior.sums.high[..., -1, -1]
        means = (np.sqrt(np.maximum(means, 0)) + self._norm_errors(prior.row_error)) ** 2
        margin = 1 + (8 + self.roots.shape[-1]) * EPSILON
        roots = np.sqrt(margin * (1 - share))[..., None, None] * self.roots
        return UpperQuadratics(roots, self.centres, margin * (self.offsets + share * means))

    def weighted_sum(
        self, weights: Float[np.ndarray, "groups k"], reach: float
    ) -> "UpperQuadratics":
        """For each group of k successive functions, one quadratic above their weighted sum.

        With the roots side by side in R, and any common centre c, the sum of the squares is
        |R'(z - c) + m|^2, where m stacks the residuals root'(c - centre) of the k functions. Least
        squares chooses c so that the linear term 2 (z - c)'R m nearly vanishes.

        Args:
            weights: The weights, with a row for each group.
            reach: A bound on |z|. The result need not hold at longer rows.
        """
        groups, count = weights.shape
        q = self.centres.shape[1]
        margin = 1 + (4 + np.log2(count)) * EPSILON
        roots = np.sqrt(margin * weights.reshape(-1, 1, 1)) * self.roots
        offsets = margin * (weights * self.offsets.reshape(weights.shape)).sum(1)
        if count == 1:
            return UpperQuadratics(roots, self.centres, offsets)
        centres = self.centres.reshape(groups, count, q)
        joined = roots.reshape(groups, count, q, -1).transpose(0, 2, 1, 3).reshape(groups, q, -1)

        def residuals_at(centre: np.ndarray) -> np.ndarray:
            differences = (centre[:, None] - centres).reshape(-1, 1, q)
            return accurate_matmul(differences, roots).high.reshape(groups, -1, 1)

        centre = centres[:, 0]
        pseudoinverse = np.linalg.pinv(joined.mT, rtol=1e-8)
        for _ in range(2):  # The second round refines the first.
            centre = centre - (pseudoinverse @ residuals_at(centre))[..., 0]

        # The centre need not be exact: what it leaves of the linear term is bounded over the space.
        residuals = residuals_at(centre)
        slope_error = 4 * EPSILON * np.abs(joined) @ np.abs(residuals)
        slope = np.abs(accurate_matmul(joined, residuals).high) + slope_error
        max_distance = reach + np.linalg.norm(centre, axis=1)
        max_linear_term = 2 * np.linalg.norm(slope[..., 0], axis=1) * max_distance
        offsets = offsets + margin * (residuals**2).sum((1, 2)) + max_linear_term
        return UpperQuadratics(joined, centre, offsets)

    def for_scan(self, row_error: np.ndarray | float) -> tuple[Quadratic, Float[np.ndarray, "n"]]:
        """These functions in the form that a scan evaluates in float64.

        Args:
            row_error: How far an entry in each column of a stored row may be off.

        Returns:
            A batch of quadratics, and an allowance for each. At the exact rows, a function is at
            most (the square root of the scan's maximum + its allowance)^2.
        """
        roots = self.roots
        _, q, width = roots.shape
        lengths = np.linalg.norm(roots, axis=-1, keepdims=True)
        directions = np.abs(roots) / np.where(lengths > 0, lengths, 1)
        # The scan's own rounding error is at most a quadratic with a diagonal matrix, so add that.
        overlaps = directions @ directions.sum(1)[..., None]
        relative_errors = (3 * q + 6 + width / 2) * EPSILON * overlaps
        matrices = roots @ roots.mT + relative_errors * lengths**2 * np.eye(q)
        return Quadratic(matrices, self.centres, self.offsets), self._norm_errors(row_error)

    def _norm_errors(self, row_error: np.ndarray | float) -> np.ndarray:
        """How far the errors in a row z and in the centre can move each |root'(z - centre)|."""
        errors = row_error + 2 * EPSILON * np.abs(self.centres)
        return np.asarray((np.linalg.norm(self.roots, axis=-1) * errors).sum(1))
