"""Second derivatives of a criterion in the masses of a design, for Newton's method.

Every "Hessian" here is MINUS the Hessian of phi / bound along the simplex of masses, with the bound
held fixed, and so is positive semidefinite. Here phi is the criterion's value, and the bound is the
design's mean of the sensitivity function psi. The Hessian has a row and a column for each point, so
it is given in parts: `between` gives a block of it, and `features` a factor F with F'F equal to a
block. In the notation of `moments`, g is the design's mean of x, and H = G - t g g'.

A criterion supplies a `WhitenedHessian`. That takes the points u = x - t g, in coordinates where
the information matrix H is the identity and the gradient of phi / bound in H is M = diag(m). Its
entry for u and v is minus the second derivative of phi / bound in H along u u' and v v', plus
2t u'M v from the term g g' of H. Solvers use a `RowHessian`, which takes *rows*: the points in the
solvers' working coordinates.

Leading axes are those of a batch of scenarios, each of which is one model at one value of t.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from ..base.algebra import Array, diagonal, outer
from .moments import per_matrix

# How far an entry of the whitened H is moved, for a finite difference of the gradient.
_DIFFERENCE_STEP = 1e-6


class RowHessian(Protocol):
    """A Hessian in the masses, for points that are given as rows in working coordinates."""

    @property
    def rank(self) -> int:
        """An upper bound on the rank: the most rows that `features` can have."""

    def between(self, rows: np.ndarray, others: np.ndarray) -> Float[np.ndarray, "n n"]:
        """The block of the Hessian for two sets of rows."""

    def features(self, rows: np.ndarray) -> Float[np.ndarray, "k n"]:
        """A matrix F with F'F equal to `between(rows, rows)`."""


class WhitenedHessian(Protocol):
    """A Hessian in the masses, for centred points in coordinates where H = I and M = diag(m)."""

    def between(
        self, u: Float[np.ndarray, "... n q"], v: Float[np.ndarray, "... n q"]
    ) -> Float[np.ndarray, "... n n"]:
        """The block of the Hessian for two sets of whitened points."""

    def features(self, u: Float[np.ndarray, "... n q"]) -> Float[np.ndarray, "... k n"]:
        """A matrix F with F'F equal to `between(u, u)`, which has rank q (q + 3) / 2 at most."""


class TransformedHessian(NamedTuple):
    """A `RowHessian` that whitens the rows, and adds up the Hessians of the scenarios.

    Where there are several models, a row holds their rows side by side.

    Attributes:
        whitened_hessian: The Hessian of each scenario, in its whitened coordinates.
        centre: t g, the centre of psi.
        change: The matrix that whitens a row x, as (x - centre) @ change.
        scales: The multiple of each scenario's Hessian in the sum. Without a batch it has no axes.
    """

    whitened_hessian: WhitenedHessian
    centre: Float[np.ndarray, "... q"]
    change: Float[np.ndarray, "... q q"]
    scales: Float[np.ndarray, "..."]

    @property
    def rank(self) -> int:
        """An upper bound on the rank: q (q + 3) / 2 for each scenario."""
        q = self.centre.shape[-1]
        return self.scales.size * q * (q + 3) // 2

    def between(self, rows: np.ndarray, others: np.ndarray) -> Float[np.ndarray, "n n"]:
        """The block of the Hessian for two sets of rows."""
        blocks = self.whitened_hessian.between(self._whiten(rows), self._whiten(others))
        if self.scales.ndim:
            return np.tensordot(self.scales, blocks, 1)
        return blocks if self.scales == 1 else self.scales * blocks

    def features(self, rows: np.ndarray) -> Float[np.ndarray, "k n"]:
        """A matrix F with F'F equal to `between(rows, rows)`: the scenarios' own, stacked."""
        features = self.whitened_hessian.features(self._whiten(rows))
        if (self.scales != 1).any():
            features *= per_matrix(np.sqrt(self.scales))
        return features.reshape(-1, len(rows))

    def _whiten(self, rows: np.ndarray) -> np.ndarray:
        """The rows, centred and in the whitened coordinates of each scenario."""
        if self.scales.ndim:
            rows = rows_by_scenario(rows, *self.centre.shape)
        return np.asarray((rows - self.centre[..., None, :]) @ self.change)


class InterpolatedHessian:
    """The `RowHessian` of many scenarios at the cost of one, where all have the same rows.

    An entry of the Hessian is a quadratic in each of its two rows. So the entries between the
    nodes e_i + e_j (i < j), e_i, -e_i and 0, where e_i is a unit vector, determine all the others.
    """

    def __init__(self, hessian: RowHessian, q: int) -> None:
        self._pairs = np.triu_indices(q, 1)
        i, j = self._pairs
        unit_vectors = np.eye(q)
        pair_sums = unit_vectors[i] + unit_vectors[j]
        nodes = np.vstack([pair_sums, unit_vectors, -unit_vectors, np.zeros(q)])
        self._at_nodes = hessian.between(nodes, nodes)
        self.rank = len(nodes)

    def between(self, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
        """The block of the Hessian for two sets of rows."""
        return np.asarray(self._node_weights(rows) @ self._at_nodes @ self._node_weights(others).T)

    def features(self, rows: np.ndarray) -> np.ndarray:
        """A matrix F with F'F equal to `between(rows, rows)`."""
        return np.asarray(_semidefinite_root(self._at_nodes) @ self._node_weights(rows).T)

    def _node_weights(self, rows: np.ndarray) -> np.ndarray:
        """The weights that give any quadratic's value at each row from its values at the nodes."""
        i, j = self._pairs
        products = rows[:, i] * rows[:, j]
        other_entries = rows.sum(1)[:, None] - rows
        on_positive_nodes = rows * ((rows + 1) / 2 - other_entries)
        on_negative_nodes = rows * (rows - 1) / 2
        weights = np.hstack([products, on_positive_nodes, on_negative_nodes])
        return np.column_stack([weights, 1 - weights.sum(1)])


class ClosedFormHessian(NamedTuple):
    """The `WhitenedHessian` of D, of Ds and of a total variance.

    Along a change A of H, minus the second derivative is a tr(M A A) - r tr(M A M A). So the entry
    for the points u and v is u'M v (a u'v + 2t - r u'M v).

    Attributes:
        coefficient: a, which is 1 for D, and 2 for Ds and for a total variance.
        m: The diagonal of M.
        t: The asymmetry of the errors.
        subset_size: r, which is the number of parameters in the subset for Ds, and otherwise 0.
    """

    coefficient: float
    m: Float[np.ndarray, "... q"]
    t: np.ndarray | float
    subset_size: float = 0.0

    def between(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        """The block of the Hessian for two sets of whitened points."""
        weighted_products = (u * self.m[..., None, :]) @ v.mT
        block = (self.coefficient * u) @ v.mT
        block += 2 * per_matrix(self.t)
        if self.subset_size:
            block -= self.subset_size * weighted_products
        return np.multiply(weighted_products, block, out=block)

    def features(self, u: np.ndarray) -> np.ndarray:
        """A matrix F with F'F equal to `between(u, u)`.

        Its rows are multiples of the q entries u_i, and then of the products u_i u_j for i <= j.
        """
        m = self.m[..., None]
        q = u.shape[-1]
        columns = np.ascontiguousarray(u.mT)
        pair_weights = self.coefficient * (m + m.mT) - 2 * self.subset_size * m * m.mT
        # A pair i < j stands for (j, i) too, and a pair i = j only for itself, so it counts half.
        scales = np.sqrt(np.maximum(pair_weights, 0) * (1 - np.eye(q) / 2))
        features = np.empty((*u.shape[:-2], q * (q + 3) // 2, u.shape[-2]))
        np.multiply(columns, np.sqrt(2 * per_matrix(self.t) * m), out=features[..., :q, :])
        row = q
        for i in range(q):
            scaled = columns[..., i:, :] * scales[..., i, i:, None]
            np.multiply(scaled, columns[..., i, None, :], out=features[..., row : row + q - i, :])
            row += q - i
        return features


class FiniteDifferenceHessian:
    """The `WhitenedHessian` of any criterion, from forward differences of its gradient in H.

    Args:
        gradient: Takes a batch of whitened matrices H to the gradient of phi at each. Any fixed
            multiple will do, since it is divided by its trace at H = I, which is the bound.
        m: The diagonal of M.
        t: The asymmetry of the errors.
    """

    def __init__(
        self, gradient: Callable[[np.ndarray], Array], m: np.ndarray, t: np.ndarray | float
    ) -> None:
        q = m.shape[-1]
        self._pairs = np.triu_indices(q)
        i, j = self._pairs
        # First no change of H, and then a symmetric change of each entry on or above the diagonal.
        changes = outer(np.eye(q)[i], np.eye(q)[j])
        changes = np.concatenate([np.zeros((1, q, q)), np.maximum(changes, changes.mT)])
        batch_axes = [1] * (m.ndim - 1)
        matrices = np.eye(q) + _DIFFERENCE_STEP * changes.reshape(-1, *batch_axes, q, q)
        gradients = np.asarray(gradient(np.broadcast_to(matrices, (len(matrices), *m.shape, q))))
        bound = diagonal(gradients[0]).sum(-1)
        differences = (gradients[0] - gradients[1:]) / per_matrix(_DIFFERENCE_STEP * bound)
        # An entry off the diagonal stands for its mirror image too.
        hessian = np.moveaxis(differences[..., i, j], 0, -1) * (1 + (i != j))[:, None]
        self._root = _semidefinite_root((hessian + hessian.mT) / 2)
        self._linear_scales = np.sqrt(2 * per_matrix(t) * m[..., None, :])

    def between(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        """The block of the Hessian for two sets of whitened points."""
        return np.asarray(self.features(u).mT @ self.features(v))

    def features(self, u: np.ndarray) -> np.ndarray:
        """A matrix F with F'F equal to `between(u, u)`."""
        i, j = self._pairs
        products = (u[..., i] * u[..., j]).mT
        return np.concatenate([(u * self._linear_scales).mT, self._root @ products], -2)


def rows_by_scenario(
    rows: Float[np.ndarray, "n all"], scenario_count: int, q: int
) -> Float[np.ndarray, "k n q"]:
    """Each scenario's own rows, from rows that hold those of all the models side by side.

    The scenarios of one model follow each other. With a single model the first axis has length 1,
    and broadcasts.
    """
    by_model = rows.reshape(len(rows), -1, q).transpose(1, 0, 2)
    if len(by_model) in (1, scenario_count):
        return by_model
    return by_model.repeat(scenario_count // len(by_model), 0)


def _semidefinite_root(matrix: np.ndarray) -> np.ndarray:
    """R with R'R equal to the matrix. Negative eigenvalues are taken as errors, and set to zero."""
    try:
        return np.linalg.cholesky(matrix).mT
    except np.linalg.LinAlgError:
        eigenvalues, eigenvectors = np.linalg.eigh(matrix)
        return np.asarray((eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))[..., None, :]).mT)
