"""What a plan is worth under the true criterion, and the same as the annealing sees it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..base.algebra import Array, whiten
from ..criteria.interface import Criterion, Objective, WhitenedDesign
from ..criteria.moments import Moments, information
from ..kernels.exchange import AnnealingChains, RunEncoding
from .regions import LevelIndices

# Added to H, so that a singular plan still has a direction in which to improve.
_RIDGE = 1e-8
# Entries of rows that are held at once.
_BLOCK = 2**22


class PlanScenario(NamedTuple):
    """`reference_value` is the value that efficiency is measured against, and `psi_bound` the bound there."""

    model_index: int
    objective: Objective
    t: float
    reference_value: float
    psi_bound: float


class PlanScorer(NamedTuple):
    """A score is the logarithm of the least efficiency, or else the value on a like scale."""

    coordinates: RunEncoding
    criterion: Criterion
    scenarios: Sequence[PlanScenario]

    @property
    def q(self) -> int:
        return len(self.scenarios[0].objective.targets.high)

    def rows(self, digits: LevelIndices, models: np.ndarray) -> Float[np.ndarray, "plans s runs q"]:
        return np.asarray(self.coordinates.rows(digits, models)[0])

    def scores(self, digits: LevelIndices, counts: np.ndarray | None = None) -> np.ndarray:
        return np.asarray(self.scenario_scores(digits, counts).min(1))

    def scenario_scores(
        self, digits: LevelIndices, counts: np.ndarray | None = None
    ) -> Float[np.ndarray, "plans scenarios"]:
        moments, columns = self._moments(digits, counts), []
        for own in self.scenarios:
            reading = own.objective.evaluate(moments[own.model_index], own.t)
            columns.append(np.where(reading.singular, -np.inf, self._score(reading.value, own)))
        return np.column_stack(columns)

    def annealing_chains(
        self, digits: LevelIndices, heat: np.ndarray
    ) -> tuple[AnnealingChains, bool]:
        """Also whether their scores stay true, or hold only near these plans."""
        moments, runs = self._moments(digits, None), digits.shape[1]
        each = [self._framed(moments[own.model_index], own, runs) for own in self.scenarios]
        *parts, are_exact = zip(*each, strict=True)
        frames, weights, scores = (np.stack(part, 1) for part in parts)
        return AnnealingChains(frames, weights, scores, heat), all(are_exact)

    def _moments(self, digits: LevelIndices, counts: np.ndarray | None) -> dict[int, Moments]:
        weights = np.ones(digits.shape[1]) if counts is None else counts
        step = max(1, _BLOCK // (digits.shape[1] * self.q))
        found = {}
        for model in {own.model_index for own in self.scenarios}:
            blocks = (digits[low : low + step] for low in range(0, len(digits), step))
            rows = (self.rows(block, np.array([model]))[:, 0] for block in blocks)
            parts = zip(*(Moments.of(x, weights / weights.sum()) for x in rows), strict=True)
            found[model] = Moments(*map(np.concatenate, parts))
        return found

    def _score(self, value: Array, own: PlanScenario) -> np.ndarray:
        value = np.asarray(value)
        if not self.criterion.has_efficiency:
            return (value - own.reference_value) / own.psi_bound
        with np.errstate(all="ignore"):
            return np.log(self.criterion.efficiency(value, own.reference_value, self.q))

    def _framed(
        self, new: Moments, own: PlanScenario, runs: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool]:
        objective, t, (count, q) = own.objective, own.t, new.mean.shape
        moments = objective.combined_moments(new)
        half, pivots = whiten(information(moments, t) + _RIDGE * np.eye(q))
        value, root = objective.criterion.score(WhitenedDesign(half, pivots, objective))
        of_log, targets, is_exact = objective.criterion.exchange_surrogate(np.asarray(root))
        frame = np.zeros((count, q + 1 + targets.shape[-1], q + 1))
        frame[:, :q, :q], frame[:, q, q] = half.mT, np.sqrt(t)
        frame[:, q, :q] = -t * np.einsum("nij,nj->ni", half, moments.mean)
        frame *= np.sqrt(objective.new_run_fraction / runs)
        frame[:, q + 1 :, :q] = targets.mT
        weights = np.column_stack([of_log, (targets**2).sum((1, 2))])
        weights /= np.maximum(weights @ [q, 1], np.finfo(float).tiny)[:, None]
        # The annealing needs only their differences, and a custom score may be huge or infinite.
        scores = self._score(value, own) if self.scenarios[1:] else np.zeros(count)
        return frame, weights, scores, is_exact
