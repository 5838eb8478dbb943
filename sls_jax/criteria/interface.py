"""What an optimality criterion provides, and how a design is evaluated under one.

This is equations (2) to (5) of Bose and Mukerjee. A criterion is a concave, increasing function phi
of the information matrix H = G - t g g', where G is a design's mean of x x' and g its mean of x.
With M for the gradient of phi in H, the sensitivity function and its bound are

    psi(x) = (x - t g)' M (x - t g) + t (1 - t) g' M g,        bound = tr M H.

By the equivalence theorem (Lemma 3), a design is optimal if and only if psi <= bound everywhere.

A `Criterion` belongs to no space. An `Objective` is a criterion in the working coordinates of one
space, and `Objective.evaluate` takes a design's moments to phi, psi and the bound. The *targets*
are the columns of a matrix K: the combinations K'theta of the parameters that are to be estimated.
A *row* is a point in working coordinates, and a *root* of a matrix M is any R with R R' = M.
"""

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

# Where the best H may be singular, a ridge (a tiny multiple of I) is added to H. If that supplies
# more than this fraction of the bound, the design does not estimate the targets.
_MAX_RIDGE_FRACTION = 1e-3


class Criterion(ABC):
    """An optimality criterion: a concave, increasing function phi of the information matrix H.

    Designs are chosen to maximise phi. To define a criterion, write a subclass with a `name`, a
    `degree` and a `score`, and pass an instance wherever a criterion is asked for. A cube that is
    too large to scan, and method="search", also need its `conjugate`.

    You may rely on `name`, `degree`, `score` (with `design.targets`) and `conjugate`. The other
    methods and attributes are internal, and may change.

    Attributes:
        name: What results and files call the criterion.
        degree: How phi scales: phi(s H) = s^-degree phi(H). It is 1 for a total variance. A degree
            of 0 stands for a logarithm, such as log det H, for which phi(s H) is phi(H) plus a
            fixed multiple of log s.

    Example:
        This is phi = -tr H^-2. With C = `design.targets` and S = C C', its value is -tr S^2, and
        its gradient in the whitened H is 2 S^2, which has the root 2^(1/2) S.

        >>> import sls_jax as sls
        >>> from sls_jax.base.algebra import matmul
        >>> class Squares(sls.Criterion):
        ...     name = "squares"
        ...     degree = 2
        ...
        ...     def score(self, design):
        ...         spread = matmul(design.targets, design.targets.mT)
        ...         return -(spread**2).sum((-2, -1)), 2**0.5 * spread
        >>> solution = sls.solve(sls.binary(3), 0.5, Squares())
        >>> solution.criterion, solution.converged
        ('squares', True)
        >>> sls.check_gradients(sls.binary(3), 0.5, Squares()).passed
        True
    """

    name: str
    degree: float
    # Whether phi treats all the objects of a binary cube alike, so that it can be evaluated from
    # the total masses of the weight classes. `kernels.orbits` explains these, and orbits.
    is_symmetric = False
    # Whether phi can be evaluated on orbits, whose groups are the objects that K treats alike.
    supports_orbits = False
    # Whether efficiencies are defined. They are not if `degree` is only a guess for the solvers.
    has_efficiency = True
    # Whether `score` copes with a singular H. If not, and the degree is 0, it is given I instead.
    is_finite_when_singular = False
    # Whether `identity` tells it from every other criterion. A user's subclass may have settings of
    # its own under one name, so what a checkpoint holds for it must be checked.
    has_exact_identity = False

    def __repr__(self) -> str:
        return f'"{self.name}"'

    @abstractmethod
    def score(
        self, design: "WhitenedDesign"
    ) -> tuple[Float[Array, "..."], Float[Array, "... q r"]]:
        """The value phi of a design, and a root of the gradient of phi.

        The design comes whitened, that is, in coordinates where its H is the identity. Its arrays
        are NumPy's, perhaps with leading batch axes, or JAX's while JAX traces this method.

        Args:
            design: The whitened design. Compute phi from `design.targets`, a matrix C such that
                C'C is H^-1 in the user's units.

        Returns:
            phi, and a matrix R such that R R' is the gradient of phi in the whitened H. That is
            the gradient in A, at A = I, when phi is computed from C'A^-1 C in place of H^-1.
        """

    def conjugate(
        self, objective: "Objective", root: Float[np.ndarray, "q q"]
    ) -> tuple[float, Float[np.ndarray, "q q"]]:
        """The conjugate of phi at a positive definite W: the maximum of phi(H) - tr W H over H.

        Only the certificate by relaxation needs this, which bounds the optimum on a cube without a
        scan. On a cube, H and W are in the user's units.

        Args:
            objective: This criterion in the coordinates of the space.
            root: A lower triangular matrix such that W = root root'.

        Returns:
            A number no less than the maximum, and the H at which the maximum is reached.

        Raises:
            ValueError: Unless a subclass overrides this method.
        """
        raise ValueError(
            f"the {self.name} criterion has no certificate without a scan, and neither a cube "
            'too large to scan nor method="search" gets one: use "D", "A", linear(K) or subset.'
        )

    @property
    def has_conjugate(self) -> bool:
        """Whether the criterion has a `conjugate`, and so a relaxation."""
        return type(self).conjugate is not Criterion.conjugate

    def to_objective(self, basis: Basis) -> "Objective":
        """This criterion in the working coordinates of a space."""
        with np.errstate(all="ignore"):
            return Objective.of(self, basis.parameter_targets())

    def combinations(self, basis: Basis) -> Float[np.ndarray, "q r"] | None:
        """The user's K, if the criterion has one."""
        return None

    def identity(self, basis: Basis) -> list[object]:
        """The text, numbers and arrays by which a checkpoint's digest recognises this criterion.

        The default is K, or else the name. Two criteria may agree in it, unless they have
        `has_exact_identity`.
        """
        targets = self.combinations(basis)
        return [self.name if targets is None else targets]

    @property
    def allows_singular(self) -> bool:
        """Whether K leaves something out, so that the best H may be singular."""
        return False

    def with_targets(self, objective: "Objective", targets: DoubleDouble) -> "Objective":
        """The same objective in other coordinates, where K has become these targets."""
        return replace(objective, targets=targets)

    def change_coordinates(self, objective: "Objective", change: np.ndarray) -> "Objective":
        """The same objective in the coordinates where each row z becomes z @ change.

        The result adds no ridge, so H must be nonsingular in those coordinates. A batch of matrices
        `change` gives a batch of objectives. The rounding of the new targets is added to
        `rounding_error`.
        """
        targets = accurate_matmul(change.mT, objective.targets)
        error_norm = np.linalg.matrix_norm(targets.error)
        added_error = 2 * self.degree * error_norm / np.linalg.matrix_norm(targets.high)
        return replace(
            objective,
            targets=targets,
            rank_deficient=np.False_,
            rounding_error=objective.rounding_error + added_error,
        )

    def efficiency(self, value: np.ndarray | float, best: np.ndarray | float, q: int) -> np.ndarray:
        """The efficiency of a design with this value, relative to one with the value `best`.

        That is the fraction of the runs that the second design needs to do as well. It is
        (best / value)^(1 / degree), or for a logarithm exp((value - best) / log_scale(q)), where
        q is the number of parameters.
        """
        if self.degree:
            return np.asarray(np.divide(best, value) ** (1 / self.degree))
        difference = np.subtract(value, best)
        if not np.any(difference):  # Equal values need no scale, so q need not fit the criterion.
            return np.ones_like(difference)
        return np.exp(difference / self.log_scale(q))

    def log_scale(self, q: int) -> float:
        """For a degree of 0, the number r such that phi(s H) = phi(H) + r log s.

        It is q for log det H, and less for the determinant of a part. Differentiating in s shows
        that r is the bound of every design, so it is evaluated at H = I.
        """
        if q not in self._log_scales:
            basis = Basis(q, None, lambda: DoubleDouble.of(np.eye(q + 1)))
            evaluation = self.to_objective(basis).evaluate(Moments(np.zeros(q), np.eye(q)), 0.0)
            self._log_scales[q] = float(evaluation.bound)
        return self._log_scales[q]

    @cached_property
    def _log_scales(self) -> dict[int, float]:
        """The results of `log_scale` so far, by q."""
        return {}

    def tangent_offset(self, objective: "Objective", overlap: DoubleDouble) -> float:
        """A number c such that phi(H) <= tr Y'H Y + c for every H, given `overlap` = Y'K.

        This holds for any matrix Y, and so bounds the optimum where the best H is singular. The
        default is infinity, which bounds nothing.
        """
        return np.inf

    def whitened_hessian(
        self, objective: "Objective", change: np.ndarray, m: np.ndarray, t: np.ndarray | float
    ) -> WhitenedHessian:
        """Minus the Hessian of phi / bound in the masses, by default from finite differences.

        Args:
            objective: This criterion in the coordinates of the space.
            change: A matrix such that, for the rows z @ change, H = I and M / bound is diagonal.
            m: That diagonal.
            t: The asymmetry of the errors.
        """
        whitened = self.change_coordinates(replace(objective, prior_moments=None), change)
        zero_mean = np.zeros_like(m)

        def gradient(matrices: np.ndarray) -> Array:
            return whitened.evaluate(Moments(zero_mean, matrices), 0.0).psi.matrix

        return FiniteDifferenceHessian(gradient, m, t)

    def exchange_surrogate(self, root: Float[np.ndarray, "n q r"]) -> "ExchangeSurrogate":
        """The stand-in for phi by which exchanges of runs are compared, in each of n plans.

        `root` holds the root R that `score` gave for each plan. If the degree is 0 and R has at
        least q columns, the least eigenvalue of the gradient R R' is the multiple of log det H, and
        a total variance supplies the rest of that gradient. Otherwise the variance supplies it all.
        """
        if self.degree or root.shape[-1] < root.shape[-2]:
            return ExchangeSurrogate(np.zeros(len(root)), root, False)
        eigenvalues, eigenvectors = np.linalg.eigh(root @ root.mT)
        targets = eigenvectors * np.sqrt(eigenvalues - eigenvalues[:, :1])[:, None]
        return ExchangeSurrogate(eigenvalues[:, 0].clip(0), targets, False)


@dataclass(frozen=True, eq=False)
class Objective:
    """A criterion in the working coordinates of one space.

    Attributes:
        criterion: The criterion whose `score` gives phi.
        targets: K in working coordinates.
        rank_deficient: Whether the rank of the targets is below q, so that the best H may be
            singular. A ridge at the level of rounding then picks a generalised inverse, and the
            value and the bound each allow for that ridge.
        shift: The constant that a logarithmic criterion adds, so that its value is the one in the
            user's units.
        rounding_error: A bound on the error that setting up may have left in the value, as a
            fraction of the bound.
        prior_moments: The moments of the runs already made, if there are any. The value and the
            bound are then those of all the runs together.
    """

    criterion: Criterion = field(metadata={"static": True})
    targets: DoubleDouble
    rank_deficient: np.bool_ = np.False_
    shift: Scalar = field(default=np.float64(0))
    rounding_error: Scalar = field(default=np.float64(0))
    prior_moments: PriorMoments | None = None

    @classmethod
    def of(
        cls, criterion: Criterion, targets: DoubleDouble, rounding_error: float = 0.0
    ) -> "Objective":
        """The objective with these targets, whose range is checked and whose rank is found."""
        if not 1e-100 < np.abs(targets.high).max() < 1e100:
            raise ValueError(
                "the variances of this criterion lie beyond the range of float64: "
                "rescale the candidates or K."
            )
        # A target below this tolerance has a variance that is lost in the rounding of the total.
        # It cannot keep H from turning singular, so it does not count towards the rank.
        rank = np.linalg.matrix_rank(targets.high, rtol=EPSILON**0.5)
        rank_deficient = np.bool_(rank < len(targets.high))
        return cls(criterion, targets, rank_deficient, rounding_error=np.float64(rounding_error))

    def evaluate(self, moments: Moments, t: Scalar) -> "Evaluation":
        """The value phi, the sensitivity function psi and its bound, at a design's moments.

        If there are prior runs, `moments` are those of the new runs alone.
        """
        moments = self.combined_moments(moments)
        xp = array_namespace(moments.mean, t)
        q = moments.mean.shape[-1]
        mean_squares = diagonal(moments.covariance) + moments.mean**2
        # The size below which an eigenvalue of H cannot be told from zero.
        resolution = 4 * q * float(np.finfo(mean_squares.dtype).eps) * mean_squares.max(-1)
        ridge = xp.where(self.rank_deficient, 4 * resolution, 0)
        matrix = information(moments, t)
        identity = xp.eye(q, dtype=matrix.dtype)
        inverse_cholesky, pivots = whiten(matrix + per_matrix(ridge) * identity)
        # The sum is tr H^-1, whose reciprocal is a lower bound on the least eigenvalue of H.
        is_regular = (inverse_cholesky * inverse_cholesky).sum((-2, -1)) * resolution < 1

        design = WhitenedDesign(inverse_cholesky, pivots, self)
        if not self.criterion.degree and not self.criterion.is_finite_when_singular:
            # `score` sees H = I in place of each singular H, which is marked as singular below.
            can_be_scored = (pivots > 0).all(-1) & (is_regular | self.rank_deficient)
            design = WhitenedDesign(
                xp.where(can_be_scored[..., None, None], inverse_cholesky, identity),
                xp.where(can_be_scored[..., None], pivots, 1),
                self,
            )
        value, whitened_root = self.criterion.score(design)

        root = matmul(inverse_cholesky.mT, whitened_root)
        bound = (whitened_root * whitened_root).sum((-2, -1))
        # The ridge adds ridge * tr M to the bound, and to first order the same to the value.
        ridge_effect = ridge * (root * root).sum((-2, -1))
        is_estimable = xp.where(
            self.rank_deficient, ridge_effect < _MAX_RIDGE_FRACTION * bound, is_regular
        )
        psi = _sensitivity_function(matmul(root, root.mT), moments.mean, xp.asarray(t))
        if self.prior_moments is not None:
            psi = self.prior_moments.psi_for_new_runs(psi)
        singular = ~(is_estimable & (pivots > 0).all(-1) & (bound > 0))
        return Evaluation(value - ridge_effect, psi, bound - ridge_effect, singular, root)

    def hessian(
        self, moments: Moments, t: np.ndarray | float, evaluation: "Evaluation"
    ) -> RowHessian:
        """Minus the Hessian of phi / bound in the masses, at a design that has been evaluated."""
        return self.transformed_hessian(moments, t, evaluation)

    def transformed_hessian(
        self, moments: Moments, t: np.ndarray | float, evaluation: "Evaluation"
    ) -> TransformedHessian:
        """Minus the Hessian of phi / bound in the masses, for one design or for a batch.

        The criterion supplies it in coordinates where H = I and M / bound is a diagonal matrix,
        diag(m). One eigendecomposition whitens H, and a second rotates M to its axes.
        """
        eigenvalues, eigenvectors = np.linalg.eigh(information(self.combined_moments(moments), t))
        ridge = 16 * eigenvalues.shape[-1] * EPSILON * eigenvalues[..., -1:]
        square_roots = np.sqrt(np.maximum(eigenvalues, 0) + ridge)[..., None, :]
        whitened_root = (eigenvectors * square_roots).mT @ evaluation.root
        whitened_gradient = whitened_root @ whitened_root.mT
        m, rotation = np.linalg.eigh(whitened_gradient / per_matrix(evaluation.bound))
        change = (eigenvectors / square_roots) @ rotation
        hessian = self.criterion.whitened_hessian(self, change, np.maximum(m, 0), t)
        # A mass enters H times the new runs' fraction, so a second derivative has its square.
        scales = np.broadcast_to(self.new_run_fraction, m.shape[:-1]) ** 2
        return TransformedHessian(hessian, np.asarray(evaluation.psi.centre), change, scales)

    def with_full_rank_targets(self, fraction: float) -> "Objective":
        """This objective with a little of every parameter added to rank-deficient targets.

        That keeps the best H regular. The added targets are a multiple of the identity, whose norm
        is `fraction` times that of K. An objective of full rank or of degree 0 is returned as is.
        """
        # A logarithm ignores the sizes of its targets, so it cannot be given only a little of one.
        if not self.rank_deficient or not self.criterion.degree:
            return self
        targets = self.targets.high
        q = len(targets)
        added_targets = fraction * np.linalg.norm(targets) / q**0.5 * np.eye(q)
        full_rank = qr_triangle(np.vstack([targets.T, added_targets])).T
        return replace(self, targets=DoubleDouble.of(full_rank), rank_deficient=np.False_)

    @property
    def new_run_fraction(self) -> Scalar:
        """The fraction of all the runs that are still to be chosen."""
        return 1.0 if self.prior_moments is None else 1 - self.prior_moments.share

    def combined_moments(self, moments: Moments) -> Moments:
        """The moments of all the runs, prior and new, given those of the new runs."""
        if self.prior_moments is None:
            return moments
        return self.prior_moments.combined_moments(moments)


class Evaluation(NamedTuple):
    """What a criterion says about a design, which by Lemma 3 is optimal when psi <= bound.

    Attributes:
        value: The criterion's value phi.
        psi: The sensitivity function.
        bound: tr M H, where M is the gradient of phi in H. It is the design's own mean of psi.
        singular: Whether the design fails to estimate the targets, so that the rest means nothing.
        root: A matrix such that M = root root'.
    """

    value: Float[Array, "..."]
    psi: Quadratic
    bound: Float[Array, "..."]
    singular: Bool[Array, "..."]
    root: Float[Array, "... q r"]


class WhitenedDesign(NamedTuple):
    """A design in coordinates where its H is the identity, as `Criterion.score` receives it.

    Attributes:
        inverse_cholesky: The inverse W of the Cholesky factor of H, so that W'W = H^-1.
        pivots: The squared diagonal of that factor, whose product is det H. If one is not
            positive, W means nothing.
        objective: The objective under which the design is being evaluated.
    """

    inverse_cholesky: Float[Array, "... q q"]
    pivots: Float[Array, "... q"]
    objective: Objective

    @property
    def targets(self) -> Float[Array, "... q r"]:
        """The whitened targets: a matrix C with C'C = K'H^-1 K.

        Unless the criterion has a K of its own, C'C is H^-1 in the user's units.
        """
        return matmul(self.inverse_cholesky, self.objective.targets.high)


class ExchangeSurrogate(NamedTuple):
    """A stand-in for phi, with the same gradient, whose change under an exchange has a formula.

    An exchange replaces one run of a plan by another. The stand-in is `log_det_weight` times
    log det H, less the total variance of `targets`.

    Attributes:
        log_det_weight: The multiple of log det H, for each of n plans.
        targets: The targets of the variance, in the whitened coordinates of each plan.
        is_exact: Whether the stand-in is phi itself, and does not only match phi near these plans.
    """

    log_det_weight: Float[np.ndarray, "n"]
    targets: Float[np.ndarray, "n q r"]
    is_exact: bool


def _sensitivity_function(gradient: Array, mean: Array, t: Array) -> Quadratic:
    """The function psi(x) = (1 - t) x'Mx + t (x - g)'M(x - g), with the square completed."""
    offset = t * (1 - t) * (gradient * outer(mean, mean)).sum((-2, -1))
    return Quadratic(gradient, t[..., None] * mean, offset)
