"""The one route to H: coordinates in which a design's own H is nearly the identity.

The sums of a design are known to twofold precision, so they can be taken there without loss. From
then on float64 is enough, however ill-conditioned H was. docs/theory.md has the error bounds.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..base.algebra import EPSILON
from ..base.twofold import Twofold, product
from ..criteria.moments import Moments, information

# Beyond this relative error in H, a design is as good as singular.
_MOST_DOUBT = 1e-6


class Frame(NamedTuple):
    """A design's moments for the rows z @ triangle. `doubt` bounds the error that H inherits."""

    triangle: Float[np.ndarray, "q q"]
    moments: Moments
    doubt: float
    # The design's mean for the rows z themselves.
    mean: Float[np.ndarray, "q"]


def rounding_share(size: int) -> float:
    """What forming a well-conditioned H, factorising it and applying both factors may cost."""
    return (9 + 2.5 * size) * EPSILON


def frame_of(sums: Twofold, row_error: np.ndarray, t: float) -> Frame | None:
    """None if H is singular, even to twofold precision."""
    total, q = sums.high[-1, -1], len(sums.high) - 1
    moments = Moments.from_sums(sums.high / total)
    mean, identity = moments.mean, np.eye(q)
    triangle, matrix = identity, information(moments, t)
    sizes = np.diag(moments.covariance) + mean**2
    for _ in range(4):  # Each round gains about 14 orders of magnitude.
        try:
            ridge = np.diag(q * rounding_share(q) * sizes + EPSILON**2)
            triangle = triangle @ np.triu(np.linalg.inv(np.linalg.cholesky(matrix + ridge)).T)
        except np.linalg.LinAlgError:
            return None
        origin, change = mean @ triangle, np.eye(q + 1)
        change[:-1, :-1], change[-1, :-1] = triangle, -origin
        moved = product(change.T, product(sums, change))
        centred = Moments.from_sums(moved.high / total)
        moments = Moments(centred.mean + origin, centred.covariance)
        matrix, doubt = information(moments, t), 2 * np.linalg.norm(moved.error) / total
        doubt += 3 * np.linalg.norm(row_error @ np.abs(triangle))
        if not doubt < _MOST_DOUBT:
            return None
        if np.abs(matrix - identity).sum(1).max() < 0.1:
            return Frame(triangle, moments, float(doubt), np.asarray(mean))
        sizes = np.abs(np.diag(matrix))
    return None
