"""Equations (1) and (4) of Bose and Mukerjee: the moments of a design, its H, and the shape of psi.

Everything here is pure. NumPy arguments may carry leading batch axes; JAX arguments use vmap.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..base.algebra import Array, Scalar, array_namespace, matmul, outer
from ..base.double_double import DoubleDouble


class Moments(NamedTuple):
    """g and G - g g'. The centred form keeps H accurate as t nears 1."""

    mean: Float[Array, "... q"]
    covariance: Float[Array, "... q q"]

    @classmethod
    def from_sums(cls, sums: Float[Array, "... q+1 q+1"]) -> "Moments":
        """From the sum of p z z' with z = (x, 1), which is what kernels add up."""
        mean = sums[..., -1, :-1]
        return cls(mean, sums[..., :-1, :-1] - outer(mean, mean))

    @classmethod
    def of(
        cls, rows: Float[np.ndarray, "... n q"], weights: Float[np.ndarray, "... n"]
    ) -> "Moments":
        mean = weights[..., None, :] @ rows
        centred = rows - mean
        return cls(mean[..., 0, :], (centred.mT * weights[..., None, :]) @ centred)

    def sums(self) -> Float[np.ndarray, "q+1 q+1"]:
        """The inverse of `from_sums`, on the host."""
        extended = np.append(self.mean, 1)
        return np.pad(self.covariance, (0, 1)) + np.outer(extended, extended)


def information(moments: Moments, t: Scalar) -> Float[Array, "... q q"]:
    """H = G - t g g', the information matrix under second-order least squares."""
    return moments.covariance + per_matrix(1 - t) * outer(moments.mean, moments.mean)


class Quadratic(NamedTuple):
    """The function (x - centre)' matrix (x - centre) + offset of a design point x."""

    matrix: Float[Array, "... q q"]
    centre: Float[Array, "... q"]
    offset: Float[Scalar, "..."]

    def at(self, place: int | slice | np.ndarray) -> "Quadratic":
        """One of a batch, or a part of it."""
        return Quadratic(self.matrix[place], self.centre[place], np.asarray(self.offset)[place])

    def __call__(self, rows: Float[Array, "... n q"]) -> Float[Array, "... n"]:
        shifted = rows - self.centre[..., None, :]
        terms = matmul(shifted, self.matrix)
        offset = array_namespace(self.offset).asarray(self.offset)[..., None]
        if array_namespace(terms) is np:
            return np.einsum("...i,...i->...", terms, shifted) + offset
        return (terms * shifted).sum(-1) + offset


def per_matrix(scalars: Scalar) -> Array:
    return array_namespace(scalars).asarray(scalars)[..., None, None]


class PriorMoments(NamedTuple):
    """In working coordinates. `share` is theirs of all the runs, and `row_error` their rows'."""

    share: Scalar
    moments: Moments
    sums: DoubleDouble
    row_error: Float[np.ndarray, "q"]

    def combined_moments(self, new: Moments) -> Moments:
        """The moments of all the runs."""
        share, apart = per_matrix(self.share), self.moments.mean - new.mean
        spread = self.moments.covariance + (1 - share) * outer(apart, apart)
        return Moments(
            new.mean + share[..., 0] * apart, (1 - share) * new.covariance + share * spread
        )

    def combined_sums(self, new: DoubleDouble) -> DoubleDouble:
        """Their sums. Rounding moves the two shares by a few units in their last places."""
        share = np.asarray(self.share)[..., None, None]
        own = self.sums.times(share / self.sums.high[..., -1:, -1:])
        return new.times((1 - share) / new.high[..., -1:, -1:]).plus(own)

    def psi_for_new_runs(self, psi: Quadratic) -> Quadratic:
        """The mean of psi over all the runs, if the new ones were all at x."""
        (mean, covariance), share = self.moments, array_namespace(self.share).asarray(self.share)
        spread: Array = covariance + outer(mean - psi.centre, mean - psi.centre)
        offset = psi.offset + share * (psi.matrix * spread).sum((-2, -1))
        return Quadratic((1 - per_matrix(share)) * psi.matrix, psi.centre, offset)
