"""What a criterion provides, and equations (2) to (5): from moments to phi, psi and the bound."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..base.algebra import (
    EPSILON,
    Array,
    Scalar,
    array_namespace,
    diagonal,
    matmul,
    outer,
    qr_triangle,
    whiten,
)
from ..base.double_double import DoubleDouble, accurate_matmul
from .basis import Basis
from .hessians import FiniteDifferenceHessian, RowHessian, TransformedHessian, WhitenedHessian
from .moments import Moments, PriorMoments, Quadratic, information, per_matrix

# If the ridge supplies more than this share of the bound, the design does not estimate the targets.
_MOST_ALLOWANCE = 1e-3


class Evaluation(NamedTuple):
    """What a criterion says about a design. By Lemma 3 it is optimal when psi <= bound.

    The gradient of phi in H is M = root root'.
    """

    value: Float[Array, "..."]
    psi: Quadratic
    bound: Float[Array, "..."]
    singular: Bool[Array, "..."]
    root: Float[Array, "... q r"]


class WhitenedDesign(NamedTuple):
    """A design in coordinates where its H is the identity. half' half is the inverse of H."""

    inverse_cholesky: Float[Array, "... q q"]
    pivots: Float[Array, "... q"]
    objective: "Objective"

    @property
    def targets(self) -> Float[Array, "... q r"]:
        """C with C'C = K'H^-1 K. Unless the criterion has a K, that is H^-1 in the user's units."""
        return matmul(self.inverse_cholesky, self.objective.targets.high)


class ExchangeSurrogate(NamedTuple):
    """`log_det_weight` times log det H, less the variance of the targets, has the gradient of phi.

    It `is_exact` if it is phi itself, and not only near the design that it was made at.
    """

    log_det_weight: Float[np.ndarray, "n"]
    targets: Float[np.ndarray, "n q r"]
    is_exact: bool


class Criterion(ABC):
    """A concave, increasing function phi of H. Only `name`, `degree` and `score` are needed.

    Scaling H by s scales phi by s^-degree; a degree of 0 stands for a logarithm, to which that
    adds a fixed multiple of log s. Compute phi from `WhitenedDesign.targets`, which are in the user's
    units.
    """

    name: str
    degree: float
    # Whether it can be read on weight classes, where a coordinate stands for many.
    is_symmetric = False
    # Whether it can be read on counts of the objects that its K treats alike.
    supports_orbits = False
    # Whether `degree` is exact. If it is a guess that steers the solvers, there is no efficiency.
    has_efficiency = True
    # Whether `score` stays finite for a singular H. A logarithm that does not is never shown one.
    is_finite_when_singular = False

    def __repr__(self) -> str:
        return f'"{self.name}"'

    @abstractmethod
    def score(self, design: WhitenedDesign) -> tuple[Float[Array, "..."], Float[Array, "... q r"]]:
        """phi, and R with R R' equal to its gradient in the whitened H. JAX may trace this."""

    def to_objective(self, basis: Basis) -> "Objective":
        with np.errstate(all="ignore"):
            return Objective.of(self, basis.parameter_targets())

    def combinations(self, basis: Basis) -> Float[np.ndarray, "q r"] | None:
        """The user's K, if the criterion has one."""
        return None

    def identity(self, basis: Basis) -> list[object]:
        """Text, numbers and arrays that tell this criterion from every other."""
        targets = self.combinations(basis)
        return [self.name if targets is None else targets]

    def with_targets(self, objective: "Objective", targets: DoubleDouble) -> "Objective":
        """The same objective in other coordinates, where K has become these targets."""
        return replace(objective, targets=targets)

    @property
    def allows_singular(self) -> bool:
        """Whether K leaves something out, so that the best H may be singular."""
        return False

    def change_coordinates(self, objective: "Objective", change: np.ndarray) -> "Objective":
        """The same objective for the rows z @ change, or a batch, in which H needs no ridge."""
        targets = accurate_matmul(change.mT, objective.targets)
        rounding = (
            2
            * self.degree
            * np.linalg.matrix_norm(targets.error)
            / np.linalg.matrix_norm(targets.high)
        )
        return replace(
            objective,
            targets=targets,
            rank_deficient=np.False_,
            rounding_error=objective.rounding_error + rounding,
        )

    def efficiency(self, value: np.ndarray | float, best: np.ndarray | float, q: int) -> np.ndarray:
        """The share of the runs that a design of value `best` needs to do as well."""
        if self.degree:
            return np.asarray(np.divide(best, value) ** (1 / self.degree))
        difference = np.subtract(value, best)
        if not np.any(difference):  # Equal values need no scale, so q need not fit the criterion.
            return np.ones_like(difference)
        return np.exp(difference / self.log_scale(q))

    def log_scale(self, q: int) -> float:
        """For a degree of 0, the number r such that phi(s H) = phi(H) + r log s.

        It is q for log det H, and less for the determinant of a part. By differentiating in s, it
        is the bound of every design, so it is read at H = I.
        """
        if q not in self._log_scales:
            basis = Basis(q, None, lambda: DoubleDouble.of(np.eye(q + 1)))
            reading = self.to_objective(basis).evaluate(Moments(np.zeros(q), np.eye(q)), 0.0)
            self._log_scales[q] = float(reading.bound)
        return self._log_scales[q]

    @cached_property
    def _log_scales(self) -> dict[int, float]:
        return {}

    def tangent_offset(self, objective: "Objective", overlap: DoubleDouble) -> float:
        """From Y'K, a number c such that phi(H) <= tr Y'H Y + c for every H."""
        return np.inf

    def conjugate(
        self, objective: "Objective", root: Float[np.ndarray, "q q"]
    ) -> tuple[float, Float[np.ndarray, "q q"]]:
        """No less than the maximum of phi(H) - tr W H, and the H that has it.

        W = root root', and the root is lower triangular. Only a relaxation needs this.
        """
        raise ValueError(
            f"the {self.name} criterion has no certificate without a scan, and neither a cube "
            'too large to scan nor method="search" gets one: use "D", "A" or linear(K).'
        )

    def whitened_hessian(
        self, objective: "Objective", change: np.ndarray, m: np.ndarray, t: np.ndarray | float
    ) -> WhitenedHessian:
        """For Newton's method, in the rows z @ change, where H = I and M / bound = diag(m)."""
        local, origin = (
            self.change_coordinates(replace(objective, prior_moments=None), change),
            np.zeros_like(m),
        )

        def gradient(matrices: np.ndarray) -> Array:
            return local.evaluate(Moments(origin, matrices), 0.0).psi.matrix

        return FiniteDifferenceHessian(gradient, m, t)

    def exchange_surrogate(self, root: Float[np.ndarray, "n q r"]) -> ExchangeSurrogate:
        """From the roots that `score` gave, what prices the exchanges in a plan."""
        if self.degree or root.shape[-1] < root.shape[-2]:
            return ExchangeSurrogate(np.zeros(len(root)), root, False)
        sizes, axes = np.linalg.eigh(root @ root.mT)
        return ExchangeSurrogate(
            sizes[:, 0].clip(0), axes * np.sqrt(sizes - sizes[:, :1])[:, None], False
        )


@dataclass(frozen=True, eq=False)
class Objective:
    """A criterion in the coordinates of one space.

    When the targets are `rank_deficient` (their rank is below q) the best H may be singular. A ridge at
    rounding level then picks a generalised inverse, and the value and the bound each allow for it.
    `doubt` is the rounding that setting up may have left in the value, as a share of the bound.
    With `prior_moments` runs, the value and the bound are those of all the runs together.
    """

    criterion: Criterion = field(metadata={"static": True})
    targets: DoubleDouble
    rank_deficient: np.bool_ = np.False_
    shift: Scalar = field(default=np.float64(0))
    rounding_error: Scalar = field(default=np.float64(0))
    prior_moments: PriorMoments | None = None

    @classmethod
    def of(cls, criterion: Criterion, targets: DoubleDouble, doubt: float = 0.0) -> "Objective":
        if not 1e-100 < np.abs(targets.high).max() < 1e100:
            raise ValueError(
                "the variances of this criterion lie beyond the range of float64: "
                "rescale the candidates or K."
            )
        # A variance that rounding hides in the total cannot keep H from turning singular.
        rank = np.linalg.matrix_rank(targets.high, rtol=EPSILON**0.5)
        return cls(
            criterion, targets, np.bool_(rank < len(targets.high)), rounding_error=np.float64(doubt)
        )

    def with_full_rank_targets(self, share: float) -> "Objective":
        """For partial targets, these and a little of every parameter, so that H stays regular."""
        if not self.rank_deficient or not self.criterion.degree:  # A logarithm ignores their sizes.
            return self
        targets = self.targets.high
        trace = share * np.linalg.norm(targets) / len(targets) ** 0.5 * np.eye(len(targets))
        wider = qr_triangle(np.vstack([targets.T, trace])).T
        return replace(self, targets=DoubleDouble.of(wider), rank_deficient=np.False_)

    @property
    def new_run_fraction(self) -> Scalar:
        return 1.0 if self.prior_moments is None else 1 - self.prior_moments.share

    def combined_moments(self, moments: Moments) -> Moments:
        """The moments of all the runs, if the new ones have these."""
        return (
            moments if self.prior_moments is None else self.prior_moments.combined_moments(moments)
        )

    def hessian(self, moments: Moments, t: np.ndarray | float, reading: Evaluation) -> RowHessian:
        """Minus the Hessian of phi / bound along the simplex."""
        return self.transformed_hessian(moments, t, reading)

    def transformed_hessian(
        self, moments: Moments, t: np.ndarray | float, reading: Evaluation
    ) -> TransformedHessian:
        """For one design, or for a batch."""
        sizes, axes = np.linalg.eigh(information(self.combined_moments(moments), t))
        floor = 16 * sizes.shape[-1] * EPSILON * sizes[..., -1:]
        roots = np.sqrt(np.maximum(sizes, 0) + floor)[..., None, :]
        inner = (axes * roots).mT @ reading.root
        m, turn = np.linalg.eigh(inner @ inner.mT / per_matrix(reading.bound))
        change = (axes / roots) @ turn
        curvature = self.criterion.whitened_hessian(self, change, np.maximum(m, 0), t)
        scales = np.broadcast_to(self.new_run_fraction, m.shape[:-1]) ** 2
        return TransformedHessian(curvature, np.asarray(reading.psi.centre), change, scales)

    def evaluate(self, moments: Moments, t: Scalar) -> Evaluation:
        moments = self.combined_moments(moments)
        xp, mean = array_namespace(moments.mean, t), moments.mean
        second = diagonal(moments.covariance) + mean**2
        # The size below which an eigenvalue of H cannot be told from zero.
        rounding = 4 * mean.shape[-1] * float(np.finfo(second.dtype).eps) * second.max(-1)
        ridge, matrix = xp.where(self.rank_deficient, 4 * rounding, 0), information(moments, t)
        identity = xp.eye(mean.shape[-1], dtype=matrix.dtype)
        half, pivots = whiten(matrix + per_matrix(ridge) * identity)
        regular = (half * half).sum((-2, -1)) * rounding < 1
        design = WhitenedDesign(half, pivots, self)
        if not self.criterion.degree and not self.criterion.is_finite_when_singular:
            # It reads H = I in their place, and they are marked as singular below.
            is_sound = (pivots > 0).all(-1) & (regular | self.rank_deficient)
            design = WhitenedDesign(
                xp.where(is_sound[..., None, None], half, identity),
                xp.where(is_sound[..., None], pivots, 1),
                self,
            )
        value, inner = self.criterion.score(design)
        root = matmul(half.mT, inner)
        bound, allowance = (inner * inner).sum((-2, -1)), ridge * (root * root).sum((-2, -1))
        usable = xp.where(self.rank_deficient, allowance < _MOST_ALLOWANCE * bound, regular)
        # psi(x) = (1 - t) x'Mx + t (x - g)'M(x - g), with the square completed.
        gradient, t = matmul(root, root.mT), xp.asarray(t)
        offset = t * (1 - t) * (gradient * outer(mean, mean)).sum((-2, -1))
        psi = Quadratic(gradient, t[..., None] * mean, offset)
        psi = psi if self.prior_moments is None else self.prior_moments.psi_for_new_runs(psi)
        singular = ~(usable & (pivots > 0).all(-1) & (bound > 0))
        return Evaluation(value - allowance, psi, bound - allowance, singular, root)
