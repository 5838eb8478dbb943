"""The one route to H: coordinates in which a design's own H is nearly the identity.

The sums of a design are known to twofold precision, so they can be taken there without loss. From
then on float64 is enough, however ill-conditioned H was. docs/theory.md has the error bounds.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..base.algebra import EPSILON, diagonal, whiten
from ..base.twofold import Twofold, product
from ..criteria.moments import Moments, information

# Beyond this relative error in H, a design is as good as singular.
_MOST_DOUBT = 1e-6


class Frames(NamedTuple):
    """Each design's moments for the rows z @ triangle, and its mean for the rows z themselves.

    `doubt` bounds the error that H inherits. It is infinite for a singular design.
    """

    triangle: Float[np.ndarray, "n q q"]
    moments: Moments
    doubt: Float[np.ndarray, "n"]
    mean: Float[np.ndarray, "n q"]


def rounding_share(size: int) -> float:
    """What forming a well-conditioned H, factorising it and applying both factors may cost."""
    return (9 + 2.5 * size) * EPSILON


def frames_of(
    sums: Twofold, row_errors: Float[np.ndarray, "n q"], ts: Float[np.ndarray, "n"]
) -> Frames:
    totals, q = sums.high[:, -1:, -1:], row_errors.shape[1]
    moments, identity = Moments.from_sums(sums.high / totals), np.eye(q)
    mean, matrix = np.asarray(moments.mean), information(moments, ts)
    sizes = diagonal(moments.covariance) + mean**2
    triangle, change = identity, np.tile(np.eye(q + 1), (len(ts), 1, 1))
    settled = lost = np.zeros(len(ts), bool)
    for _ in range(4):  # Each round gains about 14 orders of magnitude.
        ridge = (q * rounding_share(q) * sizes + EPSILON**2)[..., None] * identity
        half, pivots = whiten(matrix + ridge)
        lost = lost | ~(pivots > 0).all(-1)
        triangle = triangle @ np.where((settled | lost)[:, None, None], identity, np.triu(half.mT))
        origin = (mean[:, None] @ triangle)[:, 0]
        change[:, :-1, :-1], change[:, -1, :-1] = triangle, -origin
        moved = product(change.mT, product(sums, change))
        centred = Moments.from_sums(moved.high / totals)
        moments = Moments(centred.mean + origin, centred.covariance)
        doubt = 2 * np.linalg.matrix_norm(moved.error / totals)
        doubt += 3 * np.linalg.matrix_norm(row_errors[:, None] @ np.abs(triangle))
        matrix = information(moments, ts)
        sizes, lost = np.abs(diagonal(matrix)), lost | ~(doubt < _MOST_DOUBT)
        settled = (np.abs(matrix - identity).sum(-1).max(-1) < 0.1) & ~lost
        if (settled | lost).all():
            break
    # A stand-in keeps a singular design from spoiling the arithmetic of the others.
    covariance = np.where(settled[:, None, None], moments.covariance, identity)
    moments = Moments(np.where(settled[:, None], moments.mean, 0), covariance)
    return Frames(triangle, moments, np.where(settled, doubt, np.inf), mean)
