"""The A-criterion, and with other targets every phi = -tr K'H^-1 K. Its bound is -phi."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from ..base import checks, labels
from ..base.algebra import EPSILON, Array
from ..base.double_double import DoubleDouble, power_of_two_above
from .basis import Basis
from .hessians import ClosedFormHessian, WhitenedHessian
from .interface import Criterion, ExchangeSurrogate, Objective, WhitenedDesign


class VarianceCriterion(Criterion):
    name, degree, is_symmetric = "A", 1, True

    def score(self, design: WhitenedDesign) -> tuple[Array, Array]:
        targets = design.targets
        return -(targets * targets).sum((-2, -1)), targets

    def tangent_offset(self, objective: Objective, overlap: DoubleDouble) -> float:
        trace = math.fsum(np.diag(overlap.high)) - np.trace(overlap.error)
        return float(-2 * trace + abs(trace) * (2 * EPSILON + objective.rounding_error))

    def conjugate(self, objective: Objective, root: np.ndarray) -> tuple[float, np.ndarray]:
        """-2 tr (K'WK)^(1/2), at H = K (K'WK)^(-1/2) K'."""
        targets = objective.targets.high
        turned = root.T @ targets
        squares, axes = np.linalg.eigh(turned.T @ turned)
        size = np.linalg.norm(np.abs(root).sum(1) @ np.abs(targets)) * np.linalg.norm(turned)
        least = np.sqrt(np.maximum(squares - 4 * sum(targets.shape) * EPSILON * size, 0))
        half = targets @ axes / np.maximum(squares, EPSILON * squares[-1]) ** 0.25
        return -2 * float(least.sum()), half @ half.T

    def whitened_hessian(
        self, objective: Objective, change: np.ndarray, m: np.ndarray, t: np.ndarray | float
    ) -> WhitenedHessian:
        return ClosedFormHessian(2.0, m, t)

    def exchange_surrogate(self, root: np.ndarray) -> ExchangeSurrogate:
        return ExchangeSurrogate(np.zeros(len(root)), root, True)


# Every variance is read by this one object, so they all share their compiled code.
A_CRITERION = VarianceCriterion()


class PredictionCriterion(VarianceCriterion):
    name = "I"

    def to_objective(self, basis: Basis) -> Objective:
        return Objective.of(A_CRITERION, *basis.prediction_targets)


class LinearCriterion(VarianceCriterion):
    """`names` are the parameters that K's rows are for, if it came with them."""

    name, is_symmetric, supports_orbits = "linear", False, True

    def __init__(self, K: Float[np.ndarray, "q r"], names: Sequence[str] | None = None) -> None:
        self.K, self.names = K, names

    def __repr__(self) -> str:
        return "linear(K of {} x {})".format(*self.K.shape)

    def to_objective(self, basis: Basis) -> Objective:
        with np.errstate(all="ignore"):
            return Objective.of(A_CRITERION, basis.rows(self.combinations(basis).T).T)

    def combinations(self, basis: Basis) -> np.ndarray:
        if len(self.K) != basis.q:
            raise ValueError(
                f"K must have {basis.q} rows, one for each parameter, but it has {len(self.K)}."
            )
        return self.K[labels.match_names(self.names, basis.names, basis.q, "K", "the space")]

    @property
    def allows_singular(self) -> bool:
        scaled = self.K / power_of_two_above(np.abs(self.K).max(1, keepdims=True))
        scaled /= power_of_two_above(np.abs(scaled).max(0))
        return bool(np.linalg.matrix_rank(scaled) < len(scaled))


def linear(K: ArrayLike) -> LinearCriterion:
    """The criterion -tr K'H^-1 K: the total variance of the combinations K'theta.

    K has one row for each parameter. A vector gives c-optimality, and columns of the identity
    give a subset of the parameters.

    >>> linear([0.3, 0.4, 0.3])
    linear(K of 3 x 1)
    """
    targets = checks.finite_array(K, "K")
    if targets.ndim not in (1, 2):
        raise ValueError(f"K must be a vector or a matrix, but its shape is {targets.shape}.")
    if not targets.any():
        raise ValueError("K is all zeros, so every design is equally good: give a nonzero K.")
    return LinearCriterion(targets.reshape(len(targets), -1), labels.entry_labels(K))
