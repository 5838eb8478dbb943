"""A change of coordinates that makes the units and the offsets of the columns harmless."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..base.algebra import EPSILON, log_product
from ..base.twofold import Twofold, power_above, product, rounded_product


class Coordinates(NamedTuple):
    """rows = points / scales @ change, where rows' rows / n is nearly the identity.

    `change` is exact by definition, however it was found. The product cancels as many digits as
    the points are ill-conditioned, so it is taken in twofold precision and rounded once.
    """

    rows: Float[np.ndarray, "n q"]
    # How far an entry of each column of `rows` may lie from the exact product, before rounding.
    error: Float[np.ndarray, "q"]
    scales: Float[np.ndarray, "q"]
    change: Float[np.ndarray, "q q"]
    inverse: Float[np.ndarray, "q q"]
    # Of the map from rows back to points.
    log_determinant: float

    def exact_rows(self, points: np.ndarray) -> Twofold:
        return product(points / self.scales, self.change)


def condition(points: np.ndarray, names: Sequence[str], what: str = "candidates") -> Coordinates:
    """Working coordinates for the points, or an error that names a dependent column."""
    count, q = points.shape
    scales = power_above(np.maximum(points.max(0), -points.min(0)))
    scaled = points / scales
    triangle = triangle_of(scaled) / np.sqrt(count)
    floor = 16 * q * EPSILON * np.linalg.norm(triangle, 2)
    rank = int(np.linalg.matrix_rank(triangle, tol=floor))
    if rank < q:
        raise ValueError(
            f"the {what} span {rank} of {q} dimensions (they are rank deficient), so no design on "
            f"them can estimate every parameter: {_dependence(triangle, floor, names, count, what)}"
        )
    # With the mean along the first axis, an intercept's small eigenvalue 1 - t stays accurate.
    mean = np.linalg.solve(triangle.T, scaled.mean(0))
    rotation = np.linalg.qr(mean[:, None], mode="complete")[0]
    change = np.linalg.solve(triangle, rotation)
    turn = product(triangle, change).high  # Nearly the rotation, so its determinant is accurate.
    size = log_product(np.append(np.diag(triangle), scales)) - np.linalg.slogdet(turn)[1]
    inverse = np.linalg.solve(turn, triangle)
    return Coordinates(*rounded_product(scaled, change), scales, change, inverse, float(size))


def triangle_of(matrix: np.ndarray) -> np.ndarray:
    """The R of a QR factorisation, from blocks of rows that fit in the cache."""
    step = max(1024, 8 * matrix.shape[1])
    if len(matrix) <= step:
        return np.asarray(np.linalg.qr(matrix, mode="r"))
    return triangle_of(
        np.vstack([triangle_of(matrix[k : k + step]) for k in range(0, len(matrix), step)])
    )


def _dependence(
    triangle: np.ndarray, floor: float, names: Sequence[str], count: int, what: str
) -> str:
    q = len(names)
    if count < q:
        return f"{q} parameters need at least {q} rows, and there are {count}. Add {what}."
    column = next(
        k for k in range(q) if np.linalg.matrix_rank(triangle[:, : k + 1], tol=floor) <= k
    )
    shares = np.abs(np.linalg.lstsq(triangle[:, :column], triangle[:, column])[0])
    others = [
        f'"{names[int(k)]}"' for k in np.flatnonzero(shares > EPSILON**0.5 * shares.max(initial=0))
    ]
    cause = f"a combination of {' and '.join(others)}" if others else "all zeros"
    return f'column "{names[column]}" is {cause}. Drop it, or add {what}.'
