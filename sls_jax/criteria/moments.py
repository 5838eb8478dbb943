"""The moments of a design, its information matrix H, and the form of its sensitivity function psi.

These are equations (1) and (4) of Bose and Mukerjee. A design puts the masses p on the points x.
With g for its mean of x, G for its mean of x x', and t for the asymmetry of the errors,

    H = G - t g g'.

A design's *sums* are the sum of p z z' with z = (x, 1): one matrix with G, g and the total mass.

A *row* is a point x in the coordinates that the solvers work in. NumPy arguments may carry leading
batch axes; JAX arguments use vmap.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..base.algebra import Array, Scalar, array_namespace, matmul, outer
from ..base.double_double import DoubleDouble


class Moments(NamedTuple):
    """The first two moments of a design, centred so that H stays accurate as t nears 1.

    Attributes:
        mean: g.
        covariance: G - g g'.
    """

    mean: Float[Array, "... q"]
    covariance: Float[Array, "... q q"]

    @classmethod
    def from_sums(cls, sums: Float[Array, "... q+1 q+1"]) -> "Moments":
        """The moments from the sums of masses that total 1, which is what kernels add up."""
        mean = sums[..., -1, :-1]
        return cls(mean, sums[..., :-1, :-1] - outer(mean, mean))

    @classmethod
    def of(
        cls, rows: Float[np.ndarray, "... n q"], weights: Float[np.ndarray, "... n"]
    ) -> "Moments":
        """The moments of these rows, under weights that total 1."""
        mean = weights[..., None, :] @ rows
        centred = rows - mean
        return cls(mean[..., 0, :], (centred.mT * weights[..., None, :]) @ centred)

    def sums(self) -> Float[np.ndarray, "q+1 q+1"]:
        """The sums of one design, in NumPy: the inverse of `from_sums`."""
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

    def at(self, index: int | slice | np.ndarray) -> "Quadratic":
        """One quadratic of a batch, or a part of the batch."""
        return Quadratic(self.matrix[index], self.centre[index], np.asarray(self.offset)[index])

    def __call__(self, rows: Float[Array, "... n q"]) -> Float[Array, "... n"]:
        """The value at each row."""
        shifted = rows - self.centre[..., None, :]
        terms = matmul(shifted, self.matrix)
        offset = array_namespace(self.offset).asarray(self.offset)[..., None]
        if array_namespace(terms) is np:
            return np.einsum("...i,...i->...", terms, shifted) + offset
        return (terms * shifted).sum(-1) + offset


class PriorMoments(NamedTuple):
    """The runs already made, as their moments in working coordinates.

    Attributes:
        share: The prior runs' share of all the runs, prior and new.
        moments: Their moments in float64, for the solvers.
        sums: Their sums at any scale, in double-double precision, for certificates.
        row_error: For each coordinate, a bound on the rounding error in their rows.
    """

    share: Scalar
    moments: Moments
    sums: DoubleDouble
    row_error: Float[np.ndarray, "q"]

    def combined_moments(self, new: Moments) -> Moments:
        """The moments of all the runs, given those of the new runs."""
        share = per_matrix(self.share)
        difference = self.moments.mean - new.mean
        spread = self.moments.covariance + (1 - share) * outer(difference, difference)
        mean = new.mean + share[..., 0] * difference
        return Moments(mean, (1 - share) * new.covariance + share * spread)

    def combined_sums(self, new: DoubleDouble) -> DoubleDouble:
        """The sums of all the runs, given those of the new runs at any scale.

        Rounding moves the weights of the two parts by a few units in their last places.
        """
        share = np.asarray(self.share)[..., None, None]
        prior_part = self.sums.times(share / self.sums.high[..., -1:, -1:])
        new_part = new.times((1 - share) / new.high[..., -1:, -1:])
        return new_part.plus(prior_part)

    def psi_for_new_runs(self, psi: Quadratic) -> Quadratic:
        """The sensitivity function of the new runs, given that of all the runs.

        At x it is the mean of psi over all the runs, if the new ones were all at x:
        (1 - share) psi(x), plus share times the mean of psi over the prior runs.
        """
        mean, covariance = self.moments
        share = array_namespace(self.share).asarray(self.share)
        spread: Array = covariance + outer(mean - psi.centre, mean - psi.centre)
        offset = psi.offset + share * (psi.matrix * spread).sum((-2, -1))
        return Quadratic((1 - per_matrix(share)) * psi.matrix, psi.centre, offset)


def per_matrix(scalars: Scalar) -> Array:
    """The scalars with two more axes, so that each multiplies one matrix of a batch."""
    return array_namespace(scalars).asarray(scalars)[..., None, None]
