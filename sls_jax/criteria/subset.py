"""The Ds-criterion: phi = -log det K'H^-1 K, where K picks some of the parameters."""

import numbers
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ..base import checks, labels
from ..base.algebra import EPSILON, Array, diagonal, log_product, matmul, namespace, whiten
from ..base.twofold import Twofold, product
from .basis import Basis
from .curvature import Curvature, Proportional
from .interface import Criterion, Objective, Whitened


class Block(Criterion):
    """Only the span of the targets matters, so they are kept orthonormal. The bound is its rank."""

    name, degree = "Ds", 0
    is_guarded = True

    def score(self, design: Whitened) -> tuple[Array, Array]:
        targets = design.targets
        (half, pivots), xp = whiten(matmul(targets.mT, targets)), namespace(targets)
        logs = xp.log(xp.where(pivots > 0, pivots, 1)).sum(-1)
        return design.objective.shift - logs, matmul(targets, half.mT)

    def aimed_at(self, objective: Objective, targets: Twofold) -> Objective:
        return _orthonormal(replace(objective, targets=targets, shift=np.float64(0)))

    def in_frame(self, objective: Objective, change: np.ndarray) -> Objective:
        targets = product(change.mT, objective.targets)
        return _orthonormal(replace(objective, targets=targets, partial=np.False_))

    def intercept(self, objective: Objective, overlap: Twofold) -> float:
        rank, least = len(overlap.high), np.linalg.svd(overlap.high, compute_uv=False)[-1]
        slip = np.linalg.norm(overlap.error + 4 * rank * EPSILON * np.abs(overlap.high))
        if not slip < least / 2:
            return np.inf
        value = objective.shift - 2 * np.linalg.slogdet(overlap.high)[1] - rank
        return float(value + rank * (4 * slip / least + objective.doubt))

    def curvature(
        self, objective: Objective, change: np.ndarray, m: np.ndarray, t: np.ndarray | float
    ) -> Curvature:
        return Proportional(2.0, m, t, objective.targets.high.shape[-1])


# Every subset is read by this one object, so they all share their compiled code.
BLOCK = Block()


class Subset(Block):
    def __init__(self, parameters: tuple[int | str, ...]) -> None:
        self.parameters = parameters

    def __repr__(self) -> str:
        return f"subset({list(self.parameters)})"

    def on(self, basis: Basis) -> Objective:
        targets = basis.rows(self.combinations(basis).T).T
        is_partial = np.bool_(len(self.parameters) < basis.q)
        return BLOCK.aimed_at(Objective(BLOCK, targets, is_partial), targets)

    def combinations(self, basis: Basis) -> np.ndarray:
        names = checks.column_names(basis.names, basis.q)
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


def subset(parameters: int | str | Iterable[int | str]) -> Subset:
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
    return Subset(tuple(x.strip() if isinstance(x, str) else int(x) for x in given))


def _place(parameter: int | str, names: tuple[str, ...]) -> int:
    if isinstance(parameter, int):
        if not -len(names) <= parameter < len(names):
            raise ValueError(
                f"there is no parameter {parameter}: indices go from 0 to {len(names) - 1}."
            )
        return parameter % len(names)
    if parameter not in names:
        hint = labels.suggestion(parameter, names)
        raise ValueError(f'the space has no parameter "{parameter}". {hint}')
    return names.index(parameter)


def _orthonormal(objective: Objective) -> Objective:
    """The turn is triangular, and exact by definition, so its determinant is known."""
    rank = objective.targets.high.shape[-1]
    triangle = np.asarray(np.linalg.qr(objective.targets.high, mode="r"))
    turn = np.triu(np.linalg.inv(triangle + np.eye(rank) * (diagonal(triangle) == 0)[..., None]))
    targets, gain = product(objective.targets, turn), 2 * log_product(np.asarray(diagonal(turn)))
    rounding = 2 * EPSILON * (np.abs(objective.shift) + abs(gain)) / rank
    doubt = objective.doubt + 4 * np.linalg.matrix_norm(targets.error) + rounding
    return replace(objective, targets=targets, shift=objective.shift + gain, doubt=doubt)
