"""Runs that are already made. A design is then judged together with them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..base.algebra import Array, Scalar, namespace, outer
from ..base.twofold import Twofold
from .moments import Moments, Quadratic, per_matrix


class Earlier(NamedTuple):
    """In working coordinates. `share` is theirs of all the runs, and `row_error` their rows'."""

    share: Scalar
    moments: Moments
    sums: Twofold
    row_error: Float[np.ndarray, "q"]

    def with_new(self, new: Moments) -> Moments:
        """The moments of all the runs."""
        share, apart = per_matrix(self.share), self.moments.mean - new.mean
        spread = self.moments.covariance + (1 - share) * outer(apart, apart)
        return Moments(
            new.mean + share[..., 0] * apart, (1 - share) * new.covariance + share * spread
        )

    def with_new_sums(self, new: Twofold) -> Twofold:
        """Their sums. Rounding moves the two shares by a few units in their last places."""
        share = np.asarray(self.share)[..., None, None]
        own = self.sums.times(share / self.sums.high[..., -1:, -1:])
        return new.times((1 - share) / new.high[..., -1:, -1:]).plus(own)

    def psi_of_new(self, psi: Quadratic) -> Quadratic:
        """The mean of psi over all the runs, if the new ones were all at x."""
        (mean, covariance), share = self.moments, namespace(self.share).asarray(self.share)
        spread: Array = covariance + outer(mean - psi.centre, mean - psi.centre)
        offset = psi.offset + share * (psi.matrix * spread).sum((-2, -1))
        return Quadratic((1 - per_matrix(share)) * psi.matrix, psi.centre, offset)
