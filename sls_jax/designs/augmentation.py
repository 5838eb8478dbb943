"""The criterion of a second stage: another one, for the new runs and those already made."""

import math

import numpy as np

from ..base.algebra import Array
from ..criteria.basis import Basis
from ..criteria.interface import Criterion, Objective, WhitenedDesign
from .design import Design, merge_repeats
from .orbits import SymmetricDesign, on_orbits


class AugmentedCriterion(Criterion):
    """`done` takes `share` of all the runs. `objective_of` puts it in a space's coordinates."""

    def __init__(self, first: Criterion, done: Design, share: float) -> None:
        self.base_criterion, self.done, self.share = first, _by_classes(done) or done, share
        self.name, self.degree, self.has_efficiency = first.name, first.degree, first.has_efficiency
        self.supports_orbits = (first.is_symmetric or first.supports_orbits) and bool(
            on_orbits(self.done)
        )

    def __repr__(self) -> str:
        return f"{self.base_criterion!r} after {self.done!r}"

    def score(self, design: WhitenedDesign) -> tuple[Array, Array]:
        return self.base_criterion.score(design)

    def to_objective(self, basis: Basis) -> Objective:
        return self.base_criterion.to_objective(basis)

    def combinations(self, basis: Basis) -> np.ndarray | None:
        return self.base_criterion.combinations(basis)

    def identity(self, basis: Basis) -> list[object]:
        return [
            *self.base_criterion.identity(basis),
            self.share,
            self.done.settings,
            self.done.sums.high,
        ]

    @property
    def allows_singular(self) -> bool:
        return self.base_criterion.allows_singular

    def efficiency(self, value: np.ndarray | float, best: np.ndarray | float, q: int) -> np.ndarray:
        return self.base_criterion.efficiency(value, best, q)


def augmentation_of(criterion: Criterion | None) -> AugmentedCriterion | None:
    return criterion if isinstance(criterion, AugmentedCriterion) else None


def without_prior_runs(criterion: Criterion) -> Criterion:
    """The criterion as it is with no runs made."""
    return criterion.base_criterion if isinstance(criterion, AugmentedCriterion) else criterion


def _by_classes(design: Design) -> Design | None:
    """A listed design as class totals, if it is symmetric to the last bit."""
    if type(design) is not Design or design.class_masses is None or design.settings is not None:
        return None
    points, weights = merge_repeats(*design.support())
    classes, first, counts = np.unique(points.sum(1).astype(int), True, return_counts=True)
    is_whole = counts.tolist() == [math.comb(design.q, j) for j in classes.tolist()]
    if not is_whole or (weights != weights[first][np.searchsorted(classes, points.sum(1))]).any():
        return None
    return SymmetricDesign(design.q, classes, counts * weights[first], design.labels)
