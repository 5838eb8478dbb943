"""The D-criterion: phi = log det H, M = H^-1 and bound = q."""

import numbers
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ..base import checks, labels
from ..base.algebra import EPSILON, Array, array_namespace, diagonal, log_product, matmul, whiten
from ..base.double_double import DoubleDouble, accurate_matmul
from .basis import Basis
from .hessians import ClosedFormHessian, WhitenedHessian
from .interface import Criterion, ExchangeSurrogate, Objective, WhitenedDesign


class DeterminantCriterion(Criterion):
    """It has no targets. In their place it keeps the roots of the pivots' multiplicities."""

    name, degree, is_symmetric = "D", 0, True
    is_finite_when_singular = True

    def score(self, design: WhitenedDesign) -> tuple[Array, Array]:
        xp, pivots, roots = (
            array_namespace(design.pivots),
            design.pivots,
            design.objective.targets.high,
        )
        counts = xp.broadcast_to(xp.rint(diagonal(roots) ** 2), pivots.shape)
        value = (counts * xp.log(xp.where(pivots > 0, pivots, 1))).sum(-1) + design.objective.shift
        return value, xp.broadcast_to(roots, design.inverse_cholesky.shape)

    def to_objective(self, basis: Basis) -> Objective:
        roots, shift = np.diag(np.sqrt(basis.multiplicity)), np.float64(2 * basis.log_determinant)
        doubt = 4 * EPSILON * (basis.q * np.any(basis.row_error) + abs(shift) / basis.q)
        return Objective(self, DoubleDouble.of(roots), shift=shift, rounding_error=doubt)

    def change_coordinates(self, objective: Objective, change: np.ndarray) -> Objective:
        """`change` is triangular."""
        scales, repeats = (
            np.asarray(diagonal(change)),
            np.rint(diagonal(objective.targets.high) ** 2) - 1,
        )
        gain = 2 * (log_product(scales) + (np.log(np.abs(scales)) * repeats).sum(-1))
        rounding = 2 * EPSILON * (np.abs(objective.shift) + abs(gain)) / change.shape[-1]
        return replace(
            objective,
            shift=objective.shift - gain,
            rounding_error=objective.rounding_error + rounding,
        )

    def log_scale(self, q: int) -> float:
        return q

    def conjugate(self, objective: Objective, root: np.ndarray) -> tuple[float, np.ndarray]:
        from scipy.linalg import lapack

        lower = lapack.dpotri(root, lower=True)[0]
        value = objective.shift - 2 * log_product(np.diag(root)) - len(root)
        return float(value), lower + np.tril(lower, -1).T

    def whitened_hessian(
        self, objective: Objective, change: np.ndarray, m: np.ndarray, t: np.ndarray | float
    ) -> WhitenedHessian:
        return ClosedFormHessian(1.0, m, t)

    def exchange_surrogate(self, root: np.ndarray) -> ExchangeSurrogate:
        return ExchangeSurrogate(np.ones(len(root)), root[..., :0], True)


class DsCriterion(Criterion):
    """Only the span of the targets matters, so they are kept orthonormal. The bound is its rank."""

    name, degree = "Ds", 0
    is_finite_when_singular = True

    def score(self, design: WhitenedDesign) -> tuple[Array, Array]:
        targets = design.targets
        (half, pivots), xp = whiten(matmul(targets.mT, targets)), array_namespace(targets)
        logs = xp.log(xp.where(pivots > 0, pivots, 1)).sum(-1)
        return design.objective.shift - logs, matmul(targets, half.mT)

    def with_targets(self, objective: Objective, targets: DoubleDouble) -> Objective:
        return _orthonormal(replace(objective, targets=targets, shift=np.float64(0)))

    def change_coordinates(self, objective: Objective, change: np.ndarray) -> Objective:
        targets = accurate_matmul(change.mT, objective.targets)
        return _orthonormal(replace(objective, targets=targets, rank_deficient=np.False_))

    def tangent_offset(self, objective: Objective, overlap: DoubleDouble) -> float:
        rank, least = len(overlap.high), np.linalg.svd(overlap.high, compute_uv=False)[-1]
        slip = np.linalg.norm(overlap.error + 4 * rank * EPSILON * np.abs(overlap.high))
        if not slip < least / 2:
            return np.inf
        value = objective.shift - 2 * np.linalg.slogdet(overlap.high)[1] - rank
        return float(value + rank * (4 * slip / least + objective.rounding_error))

    def whitened_hessian(
        self, objective: Objective, change: np.ndarray, m: np.ndarray, t: np.ndarray | float
    ) -> WhitenedHessian:
        return ClosedFormHessian(2.0, m, t, objective.targets.high.shape[-1])


# Every subset is read by this one object, so they all share their compiled code.
DS_CRITERION = DsCriterion()


class SubsetCriterion(DsCriterion):
    def __init__(self, parameters: tuple[int | str, ...]) -> None:
        self.parameters = parameters

    def __repr__(self) -> str:
        return f"subset({list(self.parameters)})"

    def to_objective(self, basis: Basis) -> Objective:
        targets = basis.rows(self.combinations(basis).T).T
        is_partial = np.bool_(len(self.parameters) < basis.q)
        return DS_CRITERION.with_targets(Objective(DS_CRITERION, targets, is_partial), targets)

    def combinations(self, basis: Basis) -> np.ndarray:
        names = checks.checked_column_names(basis.names, basis.q)
        places = [_place(each, names) for each in self.parameters]
        if len(set(places)) < len(places):
            twice = next(names[k] for k in places if places.count(k) > 1)
            raise ValueError(f'the subset has the parameter "{twice}" more than once.')
        return (np.arange(basis.q)[:, None] == places).astype(float)

    def identity(self, basis: Basis) -> list[object]:
        return [self.name, self.combinations(basis)]

    @property
    def allows_singular(self) -> bool:
        return True

    def log_scale(self, q: int) -> float:
        return len(self.parameters)


def subset(parameters: int | str | Iterable[int | str]) -> SubsetCriterion:
    """Ds-optimality: the smallest confidence region for these parameters, whatever the others are.

    Give them by name, or by index from 0. The value is minus log det of their block of H^-1.

    >>> subset(["slope", "bend"])
    subset(['slope', 'bend'])
    """
    is_many = isinstance(parameters, Iterable) and not isinstance(parameters, str)
    given = np.array(list(parameters) if is_many else [parameters], object).tolist()  # type: ignore[arg-type]
    if not given:
        raise ValueError("the subset is empty: name at least one parameter.")
    for each in given:
        if isinstance(each, bool) or not isinstance(each, str | numbers.Integral):
            raise ValueError(f"a parameter is a name or an index from 0, not {each!r}.")
    return SubsetCriterion(tuple(x.strip() if isinstance(x, str) else int(x) for x in given))


def _place(parameter: int | str, names: tuple[str, ...]) -> int:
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


def _orthonormal(objective: Objective) -> Objective:
    """The turn is triangular, and exact by definition, so its determinant is known."""
    rank = objective.targets.high.shape[-1]
    triangle = np.asarray(np.linalg.qr(objective.targets.high, mode="r"))
    turn = np.triu(np.linalg.inv(triangle + np.eye(rank) * (diagonal(triangle) == 0)[..., None]))
    targets, gain = (
        accurate_matmul(objective.targets, turn),
        2 * log_product(np.asarray(diagonal(turn))),
    )
    rounding = 2 * EPSILON * (np.abs(objective.shift) + abs(gain)) / rank
    doubt = objective.rounding_error + 4 * np.linalg.matrix_norm(targets.error) + rounding
    return replace(objective, targets=targets, shift=objective.shift + gain, rounding_error=doubt)
