"""Minus the Hessian of phi / bound along the simplex, between points u = x - t g of a frame
in which H = I and M = diag(m). It is the criterion's own bend in H, plus 2t u'M v from g g'.

Leading axes are those of a batch of scenarios.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from ..base.algebra import Array, diagonal, outer
from .moments import per_matrix


class WhitenedHessian(Protocol):
    def between(
        self, u: Float[np.ndarray, "... n q"], v: Float[np.ndarray, "... n q"]
    ) -> Float[np.ndarray, "... n n"]: ...

    def features(self, u: Float[np.ndarray, "... n q"]) -> Float[np.ndarray, "... k n"]:
        """F with F'F equal to `between(u, u)`, which has rank q (q + 3) / 2 at most."""


class RowHessian(Protocol):
    """A curvature for a store's own rows."""

    @property
    def rank(self) -> int:
        """The most that `features` can have."""

    def between(self, rows: np.ndarray, others: np.ndarray) -> Float[np.ndarray, "n n"]: ...

    def features(self, rows: np.ndarray) -> Float[np.ndarray, "k n"]: ...


class TransformedHessian(NamedTuple):
    """A curvature for a store's own rows, added up over the scenarios with these scales.

    Where there are several models, a row holds their rows side by side.
    """

    whitened_hessian: WhitenedHessian
    centre: Float[np.ndarray, "... q"]
    change: Float[np.ndarray, "... q q"]
    scales: Float[np.ndarray, "..."]

    @property
    def rank(self) -> int:
        q = self.centre.shape[-1]
        return self.scales.size * q * (q + 3) // 2

    def between(self, rows: np.ndarray, others: np.ndarray) -> Float[np.ndarray, "n n"]:
        each = self.whitened_hessian.between(self._framed(rows), self._framed(others))
        if self.scales.ndim:
            return np.tensordot(self.scales, each, 1)
        return each if self.scales == 1 else self.scales * each

    def features(self, rows: np.ndarray) -> Float[np.ndarray, "k n"]:
        each = self.whitened_hessian.features(self._framed(rows))
        if (self.scales != 1).any():
            each *= per_matrix(np.sqrt(self.scales))
        return each.reshape(-1, len(rows))

    def _framed(self, rows: np.ndarray) -> np.ndarray:
        if self.scales.ndim:
            rows = rows_by_scenario(rows, *self.centre.shape)
        return np.asarray((rows - self.centre[..., None, :]) @ self.change)


class InterpolatedHessian:
    """The same bend at the cost of one scenario, where all have the same rows.

    It is a quadratic in each row, so its values between 0, +-e_i and e_i + e_j settle it.
    """

    def __init__(self, bend: RowHessian, q: int) -> None:
        self._pairs, axes = np.triu_indices(q, 1), np.eye(q)
        nodes = np.vstack([axes[self._pairs[0]] + axes[self._pairs[1]], axes, -axes, np.zeros(q)])
        self._matrix, self.rank = bend.between(nodes, nodes), len(nodes)

    def between(self, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
        return np.asarray(self._shares(rows) @ self._matrix @ self._shares(others).T)

    def features(self, rows: np.ndarray) -> np.ndarray:
        return np.asarray(_root_of(self._matrix) @ self._shares(rows).T)

    def _shares(self, rows: np.ndarray) -> np.ndarray:
        """Every quadratic's value at a row is this combination of its values at the nodes."""
        pairs, others = (
            rows[:, self._pairs[0]] * rows[:, self._pairs[1]],
            rows.sum(1)[:, None] - rows,
        )
        shares = np.hstack([pairs, rows * ((rows + 1) / 2 - others), rows * (rows - 1) / 2])
        return np.column_stack([shares, 1 - shares.sum(1)])


def rows_by_scenario(
    rows: Float[np.ndarray, "n all"], count: int, q: int
) -> Float[np.ndarray, "k n q"]:
    """Each scenario's own rows. The scenarios of one model follow each other."""
    own = rows.reshape(len(rows), -1, q).transpose(1, 0, 2)
    return own if len(own) in (1, count) else own.repeat(count // len(own), 0)


class ClosedFormHessian(NamedTuple):
    """The bend along a change A of H is factor tr(M A A) - relief tr(M A M A).

    The factor is 1 for D and 2 for a variance. A subset has 2, and its size for the relief.
    """

    factor: float
    m: Float[np.ndarray, "... q"]
    t: np.ndarray | float
    relief: float = 0.0

    def between(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        weighted, bend = (u * self.m[..., None, :]) @ v.mT, (self.factor * u) @ v.mT
        bend += 2 * per_matrix(self.t)
        if self.relief:
            bend -= self.relief * weighted
        return np.multiply(weighted, bend, out=bend)

    def features(self, u: np.ndarray) -> np.ndarray:
        m, q, columns = self.m[..., None], u.shape[-1], np.ascontiguousarray(u.mT)
        pairs = self.factor * (m + m.mT) - 2 * self.relief * m * m.mT
        scales = np.sqrt(np.maximum(pairs, 0) * (1 - np.eye(q) / 2))
        features = np.empty((*u.shape[:-2], q * (q + 3) // 2, u.shape[-2]))
        np.multiply(columns, np.sqrt(2 * per_matrix(self.t) * m), out=features[..., :q, :])
        row = q
        for k in range(q):
            scaled = columns[..., k:, :] * scales[..., k, k:, None]
            np.multiply(scaled, columns[..., k, None, :], out=features[..., row : row + q - k, :])
            row += q - k
        return features


class FiniteDifferenceHessian:
    """For any criterion: differences of its gradient in H."""

    def __init__(
        self, gradient: Callable[[np.ndarray], Array], m: np.ndarray, t: np.ndarray | float
    ) -> None:
        q, step = m.shape[-1], 1e-6
        self._pairs = rows, columns = np.triu_indices(q)
        changes = outer(np.eye(q)[rows], np.eye(q)[columns])
        changes = np.concatenate([np.zeros((1, q, q)), np.maximum(changes, changes.mT)])
        moved = np.eye(q) + step * changes.reshape(-1, *[1] * (m.ndim - 1), q, q)
        found = np.asarray(gradient(np.broadcast_to(moved, (len(moved), *m.shape, q))))
        slopes = (found[0] - found[1:]) / per_matrix(step * diagonal(found[0]).sum(-1))
        bend = np.moveaxis(slopes[..., rows, columns], 0, -1) * (1 + (rows != columns))[:, None]
        self._root = _root_of((bend + bend.mT) / 2)
        self._pull = np.sqrt(2 * per_matrix(t) * m[..., None, :])

    def between(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        return np.asarray(self.features(u).mT @ self.features(v))

    def features(self, u: np.ndarray) -> np.ndarray:
        rows, columns = self._pairs
        products = (u[..., rows] * u[..., columns]).mT
        return np.concatenate([(u * self._pull).mT, self._root @ products], -2)


def _root_of(matrix: np.ndarray) -> np.ndarray:
    """R with R'R equal to a matrix that is positive semidefinite but for its errors."""
    try:
        return np.linalg.cholesky(matrix).mT
    except np.linalg.LinAlgError:
        sizes, axes = np.linalg.eigh(matrix)
        return np.asarray((axes * np.sqrt(np.maximum(sizes, 0))[..., None, :]).mT)
