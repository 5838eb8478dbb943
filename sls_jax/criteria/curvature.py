"""Minus the Hessian of phi / bound along the simplex, between points u = x - t g of a frame
in which H = I and M = diag(m). It is the criterion's own bend in H, plus 2t u'M v from g g'.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from ..base.algebra import EPSILON, Array, outer


class Curvature(Protocol):
    def between(self, u: Float[np.ndarray, "n q"], v: Float[np.ndarray, "n q"]) -> np.ndarray: ...

    def features(self, u: Float[np.ndarray, "n q"]) -> Float[np.ndarray, "k n"]:
        """F with F'F equal to `between(u, u)`, which has rank q (q + 3) / 2 at most."""


class Proportional(NamedTuple):
    """The bend along a change A of H is factor tr(M A A): 1 for D, and 2 for a variance."""

    factor: float
    m: Float[np.ndarray, "q"]
    t: float

    def between(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        return (u * self.m) @ v.T * (self.factor * u @ v.T + 2 * self.t)

    def features(self, u: np.ndarray) -> np.ndarray:
        m, q, columns = self.m, len(self.m), np.ascontiguousarray(u.T)
        scales = np.sqrt(self.factor * (m[:, None] + m[None, :] - np.diag(m)))
        features = np.empty((q * (q + 3) // 2, len(u)))
        np.multiply(columns, np.sqrt(2 * self.t * m)[:, None], out=features[:q])
        row = q
        for k in range(q):
            np.multiply(columns[k:] * scales[k, k:, None], columns[k], out=features[row:][: q - k])
            row += q - k
        return features


class Differenced:
    """For any criterion: central differences of its gradient in H."""

    def __init__(self, gradient: Callable[[np.ndarray], Array], m: np.ndarray, t: float) -> None:
        self._pairs = rows, columns = np.triu_indices(len(m))
        identity, step = np.eye(len(m)), EPSILON ** (1 / 3)
        changes = outer(identity[rows], identity[columns])
        changes = np.maximum(changes, changes.mT)
        slopes = (gradient(identity - step * changes) - gradient(identity + step * changes)) / step
        bend = np.einsum("kij,lij->kl", slopes, changes) / 4
        sizes, axes = np.linalg.eigh(bend + bend.T)
        self._root, self._pull = (axes * np.sqrt(np.maximum(sizes, 0))).T, np.sqrt(2 * t * m)

    def between(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        return self.features(u).T @ self.features(v)

    def features(self, u: np.ndarray) -> np.ndarray:
        rows, columns = self._pairs
        return np.vstack([(u * self._pull).T, self._root @ (u[:, rows] * u[:, columns]).T])
