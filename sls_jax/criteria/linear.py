"""The total variance of the user's own combinations K'theta."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from ..base import checks, labels
from ..base.twofold import power_above
from .basis import Basis
from .interface import Objective
from .variance import VARIANCE, Variance


class Linear(Variance):
    """`names` are the parameters that K's rows are for, if it came with them."""

    name, is_symmetric, sees_kinds = "linear", False, True

    def __init__(self, K: Float[np.ndarray, "q r"], names: Sequence[str] | None = None) -> None:
        self.K, self.names = K, names

    def __repr__(self) -> str:
        return "linear(K of {} x {})".format(*self.K.shape)

    def on(self, basis: Basis) -> Objective:
        with np.errstate(all="ignore"):
            return Objective.of(VARIANCE, basis.rows(self.combinations(basis).T).T)

    def combinations(self, basis: Basis) -> np.ndarray:
        if len(self.K) != basis.q:
            raise ValueError(
                f"K must have {basis.q} rows, one for each parameter, but it has {len(self.K)}."
            )
        return self.K[labels.matching(self.names, basis.names, basis.q, "K", "the space")]

    @property
    def allows_singular(self) -> bool:
        scaled = self.K / power_above(np.abs(self.K).max(1, keepdims=True))
        scaled /= power_above(np.abs(scaled).max(0))
        return bool(np.linalg.matrix_rank(scaled) < len(scaled))


def linear(K: ArrayLike) -> Linear:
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
    return Linear(targets.reshape(len(targets), -1), labels.entry_labels(K))
