"""The criteria that minimise the volume of a confidence region: D, and Ds for a subset.

With H for the information matrix, M for the gradient of phi in H, and K for the r columns of the
identity that pick the subset:

    D     phi = log det H             M = H^-1                             bound = q
    Ds    phi = -log det K'H^-1 K     M = H^-1 K (K'H^-1 K)^-1 K'H^-1      bound = r

The bound is tr M H, the design's mean of the sensitivity function. A change of coordinates adds a
constant to either value, and `Objective.shift` cancels that constant.
"""

import math
import numbers
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ..base import checks, labels
from ..base.algebra import EPSILON, Array, array_namespace, diagonal, log_product, matmul, whiten
from ..base.double_double import DoubleDouble, accurate_matmul
from .basis import Basis
from .conjugates import singular_values_of_product
from .hessians import ClosedFormHessian, WhitenedHessian
from .interface import Criterion, ExchangeSurrogate, Objective, WhitenedDesign


def subset(parameters: int | str | Iterable[int | str]) -> "SubsetCriterion":
    """The Ds-criterion: the smallest confidence region for some parameters, whatever the rest are.

    Its value is minus log det of those parameters' block of H^-1.

    Args:
        parameters: One parameter or several, each by its name or by its index from 0.

    Returns:
        A criterion, to pass wherever one is asked for.

    Raises:
        ValueError: If no parameter is given, or one is neither a name nor a whole number.

    Example:
        >>> from sls_jax import candidates, solve, subset
        >>> subset(["slope", "curvature"])
        subset(['slope', 'curvature'])
        >>> quadratic = candidates([[1, x, x**2] for x in (-1, 0, 1)])
        >>> solve(quadratic, 0.5, subset(2)).design.weights.round(4).tolist()
        [0.25, 0.5, 0.25]
    """
    is_many = isinstance(parameters, Iterable) and not isinstance(parameters, str)
    listed = list(parameters) if is_many else [parameters]  # type: ignore[arg-type]
    given = np.array(listed, object).tolist()
    if not given:
        raise ValueError("the subset is empty: name at least one parameter.")
    return SubsetCriterion(tuple(_checked_parameter(parameter) for parameter in given))


class DeterminantCriterion(Criterion):
    """The D-criterion, phi = log det H.

    D needs no matrix K. So the `targets` of its objective hold a diagonal matrix instead, with the
    square root of each coordinate's multiplicity. That is the power to which its Cholesky pivot is
    raised in det H, which is 1 except on orbits.
    """

    name = "D"
    degree = 0
    is_symmetric = True
    is_finite_when_singular = True
    has_exact_identity = True

    def score(self, design: WhitenedDesign) -> tuple[Array, Array]:
        """The value log det H, from the pivots, and the diagonal root of its gradient."""
        pivots = design.pivots
        xp = array_namespace(pivots)
        root = design.objective.targets.high
        multiplicities = xp.broadcast_to(xp.rint(diagonal(root) ** 2), pivots.shape)
        log_pivots = xp.log(xp.where(pivots > 0, pivots, 1))
        value = (multiplicities * log_pivots).sum(-1) + design.objective.shift
        return value, xp.broadcast_to(root, design.inverse_cholesky.shape)

    def to_objective(self, basis: Basis) -> Objective:
        """The objective whose shift turns log det H into that for the user's parameters."""
        root = np.diag(np.sqrt(basis.multiplicity))
        shift = np.float64(2 * basis.log_determinant)
        rounding_error = 4 * EPSILON * (basis.q * np.any(basis.row_error) + abs(shift) / basis.q)
        return Objective(self, DoubleDouble.of(root), shift=shift, rounding_error=rounding_error)

    def change_coordinates(self, objective: Objective, change: np.ndarray) -> Objective:
        """The same objective for the rows z @ change, where `change` must be triangular."""
        scales = np.asarray(diagonal(change))
        # `log_product` counts each scale once, and `repeats` is the rest of its multiplicity.
        repeats = np.rint(diagonal(objective.targets.high) ** 2) - 1
        log_det_gain = 2 * (log_product(scales) + (np.log(np.abs(scales)) * repeats).sum(-1))
        added_error = 2 * EPSILON * (np.abs(objective.shift) + abs(log_det_gain)) / change.shape[-1]
        return replace(
            objective,
            shift=objective.shift - log_det_gain,
            rounding_error=objective.rounding_error + added_error,
        )

    def log_scale(self, q: int) -> float:
        """The number of parameters, since log det (s H) = log det H + q log s."""
        return q

    def conjugate(self, objective: Objective, root: np.ndarray) -> tuple[float, np.ndarray]:
        """The conjugate shift - log det W - q at W = root root', and the maximiser H = W^-1."""
        from scipy.linalg import lapack

        lower_triangle = lapack.dpotri(root, lower=True)[0]
        value = objective.shift - 2 * log_product(np.diag(root)) - len(root)
        return float(value), lower_triangle + np.tril(lower_triangle, -1).T

    def whitened_hessian(
        self, objective: Objective, change: np.ndarray, m: np.ndarray, t: np.ndarray | float
    ) -> WhitenedHessian:
        """Minus the Hessian of phi / bound in the masses, in closed form."""
        return ClosedFormHessian(1.0, m, t)

    def exchange_surrogate(self, root: np.ndarray) -> ExchangeSurrogate:
        """The log determinant itself, whose change under an exchange of runs is exact."""
        return ExchangeSurrogate(np.ones(len(root)), root[..., :0], True)


class DsCriterion(Criterion):
    """The Ds-criterion, phi = -log det K'H^-1 K, for the targets K that its objective holds.

    Other targets with the same span change phi only by a constant, so they are kept orthonormal.
    The bound is the dimension of that span.
    """

    name = "Ds"
    degree = 0
    is_finite_when_singular = True
    has_exact_identity = True

    def score(self, design: WhitenedDesign) -> tuple[Array, Array]:
        """The value -log det C'C for the whitened targets C, and an orthonormal basis of them.

        The whitened gradient is the projection on the span of C, so that basis is a root of it.
        """
        targets = design.targets
        xp = array_namespace(targets)
        inverse_cholesky, pivots = whiten(matmul(targets.mT, targets))
        log_determinant = xp.log(xp.where(pivots > 0, pivots, 1)).sum(-1)
        return design.objective.shift - log_determinant, matmul(targets, inverse_cholesky.mT)

    def with_targets(self, objective: Objective, targets: DoubleDouble) -> Objective:
        """The same objective where K has become these targets, which are made orthonormal."""
        return _orthonormalise_targets(replace(objective, targets=targets, shift=np.float64(0)))

    def change_coordinates(self, objective: Objective, change: np.ndarray) -> Objective:
        """The same objective for the rows z @ change, with its targets made orthonormal again."""
        targets = accurate_matmul(change.mT, objective.targets)
        changed = replace(objective, targets=targets, rank_deficient=np.False_)
        return _orthonormalise_targets(changed)

    def tangent_offset(self, objective: Objective, overlap: DoubleDouble) -> float:
        """A number c such that phi(H) <= tr Y'H Y + c for every H, given `overlap` = Y'K.

        It is shift - 2 log |det Y'K| - r, raised to allow for rounding. It is infinite if rounding
        could make Y'K singular, or nearly so.
        """
        rank = len(overlap.high)
        least_singular_value = np.linalg.svd(overlap.high, compute_uv=False)[-1]
        error = np.linalg.norm(overlap.error + 4 * rank * EPSILON * np.abs(overlap.high))
        if not error < least_singular_value / 2:
            return np.inf
        offset = objective.shift - 2 * np.linalg.slogdet(overlap.high)[1] - rank
        return float(offset + rank * (4 * error / least_singular_value + objective.rounding_error))

    def conjugate(self, objective: Objective, root: np.ndarray) -> tuple[float, np.ndarray]:
        """The maximum of phi(H) - tr W H over H, where W = root root', and the H that reaches it.

        These are shift - log det K'WK - r and K (K'WK)^-1 K'.
        """
        targets = objective.targets.high
        lower_bounds, singular_values, vectors = singular_values_of_product(root.T, targets)
        with np.errstate(divide="ignore"):  # A K'WK that may be singular bounds nothing.
            logarithms = 2 * np.log(lower_bounds)
        rounding_error = 4 * EPSILON * (np.abs(logarithms).sum() + abs(objective.shift))
        value = objective.shift - math.fsum(logarithms) - len(logarithms) + rounding_error
        maximiser_root = targets @ vectors / singular_values
        return float(value), maximiser_root @ maximiser_root.T

    def whitened_hessian(
        self, objective: Objective, change: np.ndarray, m: np.ndarray, t: np.ndarray | float
    ) -> WhitenedHessian:
        """Minus the Hessian of phi / bound in the masses, in closed form."""
        return ClosedFormHessian(2.0, m, t, subset_size=objective.targets.high.shape[-1])


# The objective of every subset holds this one object, so all use the same compiled code.
DS_CRITERION = DsCriterion()


class SubsetCriterion(DsCriterion):
    """The Ds-criterion for a user's parameters, by name or by index, as `subset` returns it."""

    def __init__(self, parameters: tuple[int | str, ...]) -> None:
        self.parameters = parameters

    def __repr__(self) -> str:
        return f"subset({list(self.parameters)})"

    def to_objective(self, basis: Basis) -> Objective:
        """The Ds objective whose targets are these parameters in working coordinates."""
        targets = basis.rows(self.combinations(basis).T).T
        rank_deficient = np.bool_(len(self.parameters) < basis.q)
        return DS_CRITERION.with_targets(Objective(DS_CRITERION, targets, rank_deficient), targets)

    def combinations(self, basis: Basis) -> np.ndarray:
        """K: the columns of the identity that pick these parameters."""
        names = checks.checked_column_names(basis.names, basis.q)
        indices = [_parameter_index(parameter, names) for parameter in self.parameters]
        if len(set(indices)) < len(indices):
            repeated = next(names[index] for index in indices if indices.count(index) > 1)
            raise ValueError(f'the subset has the parameter "{repeated}" more than once.')
        return (np.arange(basis.q)[:, None] == indices).astype(float)

    def identity(self, basis: Basis) -> list[object]:
        """The name as well as K, since K alone stands for `linear(K)`."""
        return [self.name, self.combinations(basis)]

    @property
    def allows_singular(self) -> bool:
        """Always true, since a subset may leave parameters out."""
        return True

    def log_scale(self, q: int) -> float:
        """The number of parameters in the subset."""
        return len(self.parameters)


def _checked_parameter(parameter: object) -> int | str:
    """One entry of a user's subset, as a name without outer spaces or as a plain int."""
    if isinstance(parameter, bool) or not isinstance(parameter, str | numbers.Integral):
        raise ValueError(f"a parameter is a name or an index from 0, not {parameter!r}.")
    return parameter.strip() if isinstance(parameter, str) else int(parameter)


def _parameter_index(parameter: int | str, names: tuple[str, ...]) -> int:
    """The position among `names` of a parameter. A negative index counts from the end."""
    if isinstance(parameter, int):
        if not -len(names) <= parameter < len(names):
            raise ValueError(
                f"there is no parameter {parameter}: indices go from 0 to {len(names) - 1}."
            )
        return parameter % len(names)
    if parameter not in names:
        hint = labels.did_you_mean(parameter, names)
        raise ValueError(f'the space has no parameter "{parameter}". {hint}')
    return names.index(parameter)


def _orthonormalise_targets(objective: Objective) -> Objective:
    """The same Ds objective with orthonormal targets K T, and a shift that keeps its value.

    T is the computed inverse of R, where K = Q R. Its rounding does no harm, since any invertible T
    keeps the span, and the shift uses the determinant of this very T, which is triangular.
    """
    rank = objective.targets.high.shape[-1]
    triangle = np.asarray(np.linalg.qr(objective.targets.high, mode="r"))
    invertible = triangle + np.eye(rank) * (diagonal(triangle) == 0)[..., None]
    transform = np.triu(np.linalg.inv(invertible))
    targets = accurate_matmul(objective.targets, transform)
    log_det_gain = 2 * log_product(np.asarray(diagonal(transform)))
    shift_error = 2 * EPSILON * (np.abs(objective.shift) + abs(log_det_gain)) / rank
    targets_error = 4 * np.linalg.matrix_norm(targets.error)
    return replace(
        objective,
        targets=targets,
        shift=objective.shift + log_det_gain,
        rounding_error=objective.rounding_error + targets_error + shift_error,
    )
