"""A change of coordinates that makes the units and the offsets of the columns harmless."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..base.algebra import EPSILON


class Coordinates(NamedTuple):
    """points = rows @ mixing * scales, where rows' rows / n is the identity."""

    rows: Float[np.ndarray, "n q"]
    mixing: Float[np.ndarray, "q q"]
    scales: Float[np.ndarray, "q"]

    @property
    def log_determinant(self) -> float:
        return float(np.linalg.slogdet(self.mixing)[1] + np.log(self.scales).sum())


def condition(points: np.ndarray, names: Sequence[str], what: str = "candidates") -> Coordinates:
    """Working coordinates for the points, or an error that names a dependent column."""
    count, q = points.shape
    # Powers of two scale without rounding.
    scales = np.exp2(np.minimum(np.frexp(np.maximum(points.max(0), -points.min(0)))[1], 1023))
    scaled = points / scales
    triangle = _triangle(scaled) / np.sqrt(count)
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
    mixing = rotation.T @ triangle
    return Coordinates(scaled @ np.linalg.solve(triangle, rotation), mixing, scales)


def _triangle(matrix: np.ndarray) -> np.ndarray:
    """The R of a QR factorisation, from blocks of rows that fit in the cache."""
    step = max(1024, 8 * matrix.shape[1])
    if len(matrix) <= step:
        return np.asarray(np.linalg.qr(matrix, mode="r"))
    return _triangle(
        np.vstack([_triangle(matrix[k : k + step]) for k in range(0, len(matrix), step)])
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
