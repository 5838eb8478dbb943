"""Criteria in the coordinates of orbits, where one coordinate may stand for many dimensions.

A design that treats the objects of each group alike has a block diagonal H: one block *along* the
groups, and for each group of n > 1 objects one eigenvalue *across* it, with the *multiplicity*
n - 1. See `kernels.orbits`. D and the total variances take the multiplicities from their targets.
Ds needs a criterion of its own, which is here.

A subset of the parameters is a union of groups. With K for the coordinates along and across those
groups, and d_j for the Cholesky pivots of K'H^-1 K,

    phi = -sum of multiplicity_j log d_j.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..base.algebra import EPSILON, Array, array_namespace, diagonal, matmul, whiten
from ..base.double_double import DoubleDouble, accurate_matmul
from .basis import Basis
from .determinant import DsCriterion, SubsetCriterion
from .hessians import WhitenedHessian
from .interface import Criterion, Objective, WhitenedDesign
from .moments import per_matrix


def can_use_orbits(criterion: Criterion) -> bool:
    """Whether a criterion can be evaluated on the orbits of the groups that it treats alike."""
    return criterion.is_symmetric or criterion.supports_orbits or _is_subset(criterion)


def _is_subset(criterion: Criterion) -> bool:
    return isinstance(criterion, SubsetCriterion)


def objective_on_orbits(
    criterion: Criterion, basis: Basis, groups: Int[np.ndarray, "q"]
) -> Objective:
    """A criterion in the coordinates of this basis, which are along and across these groups."""
    if not _is_subset(criterion):
        return criterion.to_objective(basis)
    sizes = np.bincount(groups)
    is_wanted = np.bincount(groups, np.asarray(criterion.combinations(basis)).sum(1)) > 0
    coordinates = np.flatnonzero(np.append(is_wanted, is_wanted[sizes > 1]))
    on_orbits = OrbitDsCriterion(basis.multiplicity[coordinates], int(is_wanted.sum()))
    targets = DoubleDouble.of(np.eye(basis.dimension)[:, coordinates])
    return Objective(on_orbits, targets, rank_deficient=~is_wanted.all())


class OrbitDsCriterion(DsCriterion):
    """The Ds-criterion whose targets each stand for some number of parameters.

    Args:
        multiplicities: That number for each target.
        along_count: How many of the targets, which come first, lie along the groups.
    """

    def __init__(self, multiplicities: Float[np.ndarray, "r"], along_count: int) -> None:
        self._multiplicities = multiplicities
        blocks = np.maximum(np.arange(len(multiplicities)) - along_count + 1, 0)
        self._is_same_block = blocks[:, None] == blocks

    def score(self, design: WhitenedDesign) -> tuple[Array, Array]:
        """The value, from the pivots of C'C for the whitened targets C, and a root of its gradient.

        That root is an orthonormal basis of C, times the roots of the multiplicities.
        """
        targets = design.targets
        xp = array_namespace(targets)
        multiplicities = xp.asarray(self._multiplicities, targets.dtype)
        inverse_cholesky, pivots = whiten(matmul(targets.mT, targets))
        log_determinant = (multiplicities * xp.log(xp.where(pivots > 0, pivots, 1))).sum(-1)
        root = matmul(targets, inverse_cholesky.mT) * xp.sqrt(multiplicities)
        return design.objective.shift - log_determinant, root

    def with_targets(self, objective: Objective, targets: DoubleDouble) -> Objective:
        """The same objective where K has become these targets, which are made orthonormal."""
        return self._orthonormalised(replace(objective, targets=targets, shift=np.float64(0)))

    def change_coordinates(self, objective: Objective, change: np.ndarray) -> Objective:
        """The same objective for the rows z @ change, where `change` must keep the blocks apart."""
        targets = accurate_matmul(change.mT, objective.targets)
        return self._orthonormalised(replace(objective, targets=targets, rank_deficient=np.False_))

    def tangent_offset(self, objective: Objective, overlap: DoubleDouble) -> float:
        """A number c such that phi(H) <= tr Y'H Y + c for every H, given `overlap` = Y'K.

        Let p_j be the Cholesky pivots of K'Y Y'K. Then tr Y'H Y is at least the sum of p_j / d_j,
        and p / d + m log d is at least m (1 + log(p / m)). The result is raised to allow for
        rounding, and is infinite if rounding could make Y'K singular, or nearly so.
        """
        multiplicities = self._multiplicities
        least_singular_value = np.linalg.svd(overlap.high, compute_uv=False)[-1]
        error = np.linalg.norm(
            overlap.error + 4 * len(multiplicities) * EPSILON * np.abs(overlap.high)
        )
        if not error < least_singular_value / 2:
            return np.inf
        pivots = np.diag(np.linalg.qr(overlap.high, mode="r")) ** 2
        terms = multiplicities * (1 + np.log(pivots / multiplicities))
        relative_error = 4 * error / least_singular_value + objective.rounding_error
        rounding_error = multiplicities.sum() * relative_error
        rounding_error += (4 + len(terms)) * EPSILON * np.abs(terms).sum()
        return float(objective.shift - terms.sum() + rounding_error)

    def whitened_hessian(
        self, objective: Objective, change: np.ndarray, m: np.ndarray, t: np.ndarray | float
    ) -> WhitenedHessian:
        """Minus the Hessian of phi / bound in the masses, in closed form."""
        # Within the span of the targets, m is a multiplicity over their sum. Elsewhere it is 0.
        is_target = m > 0.5 / self._multiplicities.sum()
        return _OrbitDsHessian(m, 2.0 - is_target, t)

    def _orthonormalised(self, objective: Objective) -> Objective:
        """The same objective with orthonormal targets K T, and a shift that keeps its value.

        T is triangular, so it multiplies each pivot by the square of one entry on its diagonal.
        """
        multiplicities = self._multiplicities
        triangle = np.linalg.qr(objective.targets.high, mode="r") * self._is_same_block
        invertible = triangle + np.eye(len(multiplicities)) * (diagonal(triangle) == 0)[..., None]
        transform = np.triu(np.linalg.inv(invertible))
        targets = accurate_matmul(objective.targets, transform)
        gains = 2 * multiplicities * np.log(np.abs(diagonal(transform)))
        sizes = np.abs(objective.shift) + np.abs(gains).sum(-1)
        shift_error = (2 + len(multiplicities)) * EPSILON * sizes / multiplicities.sum()
        targets_error = 4 * np.linalg.matrix_norm(targets.error)
        return replace(
            objective,
            targets=targets,
            shift=objective.shift + gains.sum(-1),
            rounding_error=objective.rounding_error + targets_error + shift_error,
        )


class _OrbitDsHessian(NamedTuple):
    """The `WhitenedHessian` of Ds on orbits.

    Let P be the projection on the span of the targets. Along a change A of H, minus the second
    derivative is tr(M A (2I - P) A). So the entry for u and v is u'M v (u'(2I - P) v + 2t).

    Attributes:
        m: The diagonal of M.
        coefficients: The diagonal of 2I - P.
        t: The asymmetry of the errors.
    """

    m: Float[np.ndarray, "... q"]
    coefficients: Float[np.ndarray, "... q"]
    t: np.ndarray | float

    def between(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        """The block of the Hessian for two sets of whitened points."""
        second_factor = (u * self.coefficients[..., None, :]) @ v.mT + 2 * per_matrix(self.t)
        return np.asarray(((u * self.m[..., None, :]) @ v.mT) * second_factor)

    def features(self, u: np.ndarray) -> np.ndarray:
        """A matrix F with F'F equal to `between(u, u)`: multiples of u_i, and of u_i u_j."""
        i, j = np.triu_indices(u.shape[-1])
        pair_weights = self.m[..., i] * self.coefficients[..., j]
        # A pair i < j stands for (j, i) too.
        pair_weights = pair_weights + (i < j) * self.m[..., j] * self.coefficients[..., i]
        products = u[..., i] * u[..., j] * np.sqrt(pair_weights)[..., None, :]
        entries = u * np.sqrt(2 * per_matrix(self.t) * self.m[..., None, :])
        return np.concatenate([entries, products], -1).mT.copy()
