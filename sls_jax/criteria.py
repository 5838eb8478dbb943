"""Equations (1) to (5) of Bose and Mukerjee: from moments to a value, a quadratic and a bound.

Everything here is pure. NumPy arguments may carry leading batch axes; JAX arguments use vmap.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from .base import checks, labels
from .base.algebra import EPSILON, Array, diagonal, log_product, matmul, namespace, outer, whiten
from .base.twofold import Twofold, power_above, product


class Moments(NamedTuple):
    """g and G - g g'. The centred form keeps H accurate as t nears 1."""

    mean: Float[Array, "... q"]
    covariance: Float[Array, "... q q"]

    @classmethod
    def from_sums(cls, sums: Float[Array, "q+1 q+1"]) -> "Moments":
        """From the sum of p z z' with z = (x, 1), which is what kernels add up."""
        mean = sums[-1, :-1]
        return cls(mean, sums[:-1, :-1] - outer(mean, mean))

    @classmethod
    def of(cls, rows: Float[np.ndarray, "n q"], weights: Float[np.ndarray, "n"]) -> "Moments":
        mean = weights @ rows
        centred = rows - mean
        return cls(mean, (centred.T * weights) @ centred)


def information(moments: Moments, t: Array) -> Float[Array, "... q q"]:
    """H = G - t g g', the information matrix under second-order least squares."""
    return moments.covariance + _per_matrix(1 - t) * outer(moments.mean, moments.mean)


class Quadratic(NamedTuple):
    """The function (x - centre)' matrix (x - centre) + offset of a design point x."""

    matrix: Float[Array, "... q q"]
    centre: Float[Array, "... q"]
    offset: Float[Array, "..."]

    def __call__(self, rows: Float[Array, "... n q"]) -> Float[Array, "... n"]:
        shifted = rows - self.centre[..., None, :]
        terms = matmul(shifted, self.matrix)
        offset = namespace(self.offset).asarray(self.offset)[..., None]
        if namespace(terms) is np:
            return np.einsum("...i,...i->...", terms, shifted) + offset
        return (terms * shifted).sum(-1) + offset


class Reading(NamedTuple):
    """What a criterion says about a design. By Lemma 3 it is optimal when psi <= bound.

    The matrix of psi is M = root root'.
    """

    value: Float[Array, "..."]
    psi: Quadratic
    bound: Float[Array, "..."]
    singular: Array
    root: Float[Array, "... q r"]


class Determinant(NamedTuple):
    """The D-criterion: phi = log det H, M = H^-1 and bound = q.

    Weight classes shrink H to its distinct eigenvalues, so each pivot has a multiplicity.
    `shift` undoes the space's change of coordinates, and `doubt` is the rounding error that
    setting the criterion up may have left in its value, as a share of the bound.
    """

    multiplicity: Float[Array, "q"]
    shift: Float[Array, ""]
    doubt: Float[Array, ""] = np.float64(0)

    def read(self, moments: Moments, t: Array) -> Reading:
        xp = namespace(moments.mean, t)
        half, pivots = whiten(information(moments, t))
        counts = xp.broadcast_to(self.multiplicity, pivots.shape)
        value = (counts * xp.log(xp.where(pivots > 0, pivots, 1))).sum(-1) + self.shift
        psi = _psi(counts[..., None] * matmul(half.mT, half), moments, t)
        root = half.mT * xp.sqrt(counts)[..., None, :]
        return Reading(value, psi, counts.sum(-1), _is_singular(moments, half, pivots), root)

    def in_frame(self, triangle: np.ndarray) -> "Determinant":
        """The same criterion for the rows z @ triangle."""
        change = 2 * log_product(np.diag(triangle))
        rounding = 2 * EPSILON * (abs(self.shift) + abs(change)) / len(triangle)
        return self._replace(shift=self.shift - change, doubt=self.doubt + rounding)


class Variance(NamedTuple):
    """The A-, I- and linear criteria: phi = -tr K'H^-1 K, M = H^-1 K K' H^-1 and bound = -phi.

    When K is `partial` (its rank is below q) the best H may be singular. A ridge at rounding level
    then picks a generalised inverse, and the value and the bound each allow for it on the safe
    side: docs/theory.md has the proof.
    """

    targets: Twofold
    partial: Array = np.False_
    doubt: Float[Array, ""] = np.float64(0)

    def read(self, moments: Moments, t: Array) -> Reading:
        xp = namespace(moments.mean, t)
        ridge = xp.where(self.partial, 4 * _rounding(moments), 0)
        matrix = information(moments, t)
        identity = xp.broadcast_to(xp.eye(matrix.shape[-1], dtype=matrix.dtype), matrix.shape)
        half, pivots = whiten(matrix + _per_matrix(ridge) * identity)
        whitened = matmul(half, self.targets.high)
        solved = matmul(half.mT, whitened)
        variance = (whitened * whitened).sum((-2, -1))
        allowance = ridge * (solved * solved).sum((-2, -1))
        estimable = (pivots > 0).all(-1) & (allowance < _MOST_ALLOWANCE * variance)
        singular = xp.where(self.partial, ~estimable, _is_singular(moments, half, pivots))
        psi = _psi(matmul(solved, solved.mT), moments, t)
        return Reading(-variance - allowance, psi, variance - allowance, singular, solved)

    def in_frame(self, triangle: np.ndarray) -> "Variance":
        """The same criterion for the rows z @ triangle, in which H needs no ridge."""
        targets = product(triangle.T, self.targets)
        rounding = 2 * np.linalg.norm(targets.error) / np.linalg.norm(targets.high)
        return Variance(targets, np.False_, self.doubt + rounding)


Criterion: TypeAlias = Determinant | Variance

# If the ridge supplies more than this share of the variance, the design does not estimate K'theta.
_MOST_ALLOWANCE = 1e-3


@dataclass(frozen=True, eq=False)
class Linear:
    """A user's matrix K, before a space has put it into its own coordinates."""

    K: Float[np.ndarray, "q r"]
    # The parameters that K's rows are for, if it came with their names.
    names: tuple[str, ...] | None = None

    @property
    def is_partial(self) -> bool:
        """Whether K leaves some combination of the parameters out, so H may be singular."""
        scaled = self.K / power_above(np.abs(self.K).max(1, keepdims=True))
        scaled /= power_above(np.abs(scaled).max(0))
        return bool(np.linalg.matrix_rank(scaled) < len(scaled))

    def targets_for(self, space: Any) -> np.ndarray:
        """K with its rows in the order of the space's columns."""
        if len(self.K) != space.q:
            raise ValueError(
                f"K must have {space.q} rows, one for each parameter, but it has {len(self.K)}."
            )
        return self.K[labels.matching(self.names, space.given_names, space.q, "K", str(space))]

    def __repr__(self) -> str:
        return "linear(K of {} x {})".format(*self.K.shape)


def linear(K: Any) -> Linear:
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


def criterion_name(criterion: Any) -> str:
    if isinstance(criterion, Linear):
        return "linear"
    if isinstance(criterion, str) and criterion in ("D", "A", "I"):
        return criterion
    raise ValueError(f'unknown criterion {criterion!r}: choose "D", "A", "I" or linear(K).')


def _psi(matrix: Array, moments: Moments, t: Array) -> Quadratic:
    """psi(x) = (1 - t) x'Mx + t (x - g)'M(x - g), with the square completed."""
    mean = moments.mean
    spread = (matrix * outer(mean, mean)).sum((-2, -1))
    return Quadratic(matrix, namespace(t).asarray(t)[..., None] * mean, t * (1 - t) * spread)


def _rounding(moments: Moments) -> Array:
    """The size below which an eigenvalue of H cannot be told from zero."""
    second = diagonal(moments.covariance) + moments.mean**2
    return 4 * second.shape[-1] * float(np.finfo(second.dtype).eps) * second.max(-1)


def _is_singular(moments: Moments, half: Array, pivots: Array) -> Array:
    return ~((pivots > 0).all(-1) & ((half * half).sum((-2, -1)) * _rounding(moments) < 1))


def _per_matrix(scalars: Array) -> Array:
    return namespace(scalars).asarray(scalars)[..., None, None]
