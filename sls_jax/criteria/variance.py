"""The criteria that minimise a total variance: A, I and `linear(K)`.

Each is phi = -tr K'H^-1 K, minus the total variance of the combinations K'theta. The gradient in
the information matrix H is M = H^-1 K K' H^-1, and the bound of the sensitivity function, tr M H,
is -phi. They differ only in K, whose columns are called the *targets*:

    A            K is the identity.
    I            K K' is the mean of x x' over the space.
    linear(K)    K is the user's.
"""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from ..base import checks, labels
from ..base.algebra import EPSILON, Array
from ..base.double_double import DoubleDouble, power_of_two_above
from .basis import Basis
from .conjugates import singular_values_of_product
from .hessians import ClosedFormHessian, WhitenedHessian
from .interface import Criterion, ExchangeSurrogate, Objective, WhitenedDesign


def linear(K: ArrayLike) -> "LinearCriterion":
    """The criterion phi = -tr K'H^-1 K, which minimises the total variance of K'theta.

    Args:
        K: A matrix with a row for each parameter and a column for each combination of them. A
            vector gives c-optimality, and columns of the identity give a subset of the parameters.
            If the rows have labels, they are matched to the names of the space's parameters.

    Returns:
        A criterion, to pass wherever one is asked for.

    Raises:
        ValueError: If K is not a vector or a matrix of finite numbers, or is all zeros.

    Example:
        >>> from sls_jax import binary, linear, solve
        >>> linear([0.3, 0.4, 0.3])
        linear(K of 3 x 1)
        >>> round(solve(binary(3), 0.0, linear([1, -1, 0])).value, 6)
        -4.0
    """
    targets = checks.finite_array(K, "K")
    if targets.ndim not in (1, 2):
        raise ValueError(f"K must be a vector or a matrix, but its shape is {targets.shape}.")
    if not targets.any():
        raise ValueError("K is all zeros, so every design is equally good: give a nonzero K.")
    return LinearCriterion(targets.reshape(len(targets), -1), labels.entry_labels(K))


class VarianceCriterion(Criterion):
    """The A-criterion, and with other targets K in its objective every phi = -tr K'H^-1 K."""

    name = "A"
    degree = 1
    is_symmetric = True
    has_exact_identity = True

    def score(self, design: WhitenedDesign) -> tuple[Array, Array]:
        """The value -tr C'C, and the whitened targets C, for which C C' is its gradient."""
        targets = design.targets
        return -(targets * targets).sum((-2, -1)), targets

    def tangent_offset(self, objective: Objective, overlap: DoubleDouble) -> float:
        """A number c such that phi(H) <= tr Y'H Y + c for every H, given `overlap` = Y'K.

        It is -2 tr Y'K, raised to allow for rounding.
        """
        trace = math.fsum(np.diag(overlap.high)) - np.trace(overlap.error)
        return float(-2 * trace + abs(trace) * (2 * EPSILON + objective.rounding_error))

    def conjugate(self, objective: Objective, root: np.ndarray) -> tuple[float, np.ndarray]:
        """The maximum of phi(H) - tr W H over H, where W = root root', and the H that reaches it.

        These are -2 tr (K'WK)^(1/2) and K (K'WK)^(-1/2) K'.
        """
        targets = objective.targets.high
        lower_bounds, singular_values, vectors = singular_values_of_product(root.T, targets)
        maximiser_root = targets @ vectors / np.sqrt(singular_values)
        return -2 * math.fsum(lower_bounds), maximiser_root @ maximiser_root.T

    def whitened_hessian(
        self, objective: Objective, change: np.ndarray, m: np.ndarray, t: np.ndarray | float
    ) -> WhitenedHessian:
        """Minus the Hessian of phi / bound in the masses, in closed form."""
        return ClosedFormHessian(2.0, m, t)

    def exchange_surrogate(self, root: np.ndarray) -> ExchangeSurrogate:
        """The total variance itself, whose change under an exchange of runs is exact."""
        return ExchangeSurrogate(np.zeros(len(root)), root, True)


# The objective of every total variance holds this one object, so all use the same compiled code.
A_CRITERION = VarianceCriterion()


class PredictionCriterion(VarianceCriterion):
    """The I-criterion: minus the mean over the space of x'H^-1 x, the variance of a prediction."""

    name = "I"

    def to_objective(self, basis: Basis) -> Objective:
        """The total variance whose K K' is the mean of x x' over the space."""
        targets, rounding_error = basis.prediction_targets
        return Objective.of(A_CRITERION, targets, rounding_error)


class LinearCriterion(VarianceCriterion):
    """The total variance of a user's combinations K'theta, as `linear` returns it.

    Attributes:
        K: The combinations, one to a column.
        names: The parameters that the rows of K are for, if K came with labels.
    """

    name = "linear"
    is_symmetric = False
    supports_orbits = True

    def __init__(self, K: Float[np.ndarray, "q r"], names: Sequence[str] | None = None) -> None:
        self.K = K
        self.names = names

    def __repr__(self) -> str:
        return "linear(K of {} x {})".format(*self.K.shape)

    def to_objective(self, basis: Basis) -> Objective:
        """The total variance whose targets are K in working coordinates."""
        with np.errstate(all="ignore"):
            return Objective.of(A_CRITERION, basis.rows(self.combinations(basis).T).T)

    def combinations(self, basis: Basis) -> np.ndarray:
        """K, with its rows in the order of the space's parameters."""
        if len(self.K) != basis.q:
            raise ValueError(
                f"K must have {basis.q} rows, one for each parameter, but it has {len(self.K)}."
            )
        return self.K[labels.match_names(self.names, basis.names, basis.q, "K", "the space")]

    @property
    def allows_singular(self) -> bool:
        """Whether the rank of K is below q, once its rows and columns are scaled alike."""
        scaled = self.K / power_of_two_above(np.abs(self.K).max(1, keepdims=True))
        scaled /= power_of_two_above(np.abs(scaled).max(0))
        return bool(np.linalg.matrix_rank(scaled) < len(scaled))
