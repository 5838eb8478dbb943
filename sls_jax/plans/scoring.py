"""The score of a plan under the true criterion, and the form in which the annealing tracks it.

A *scenario* is one model at one t. A plan's score there is the logarithm of its efficiency, so the
optimum scores 0. A custom criterion has no efficiency, and scores (value - reference value) / (the
mean of psi at the optimum), which is on a like scale. A plan's score is the least of its scores in
the scenarios.

A *chain* is one plan as `kernels.exchange` anneals it.
"""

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
# The most entries of rows that are held at once.
_MAX_BLOCK_ENTRIES = 2**22


class PlanScenario(NamedTuple):
    """One model at one t, with what a plan is measured against there.

    Attributes:
        model_index: The place of the model among the problem's spaces.
        objective: The criterion, with any prior runs, in that model's working coordinates.
        t: The asymmetry of the errors.
        reference_value: The value that efficiency is measured against.
        psi_bound: The mean of psi at the optimum, which scales the score of a custom criterion.
    """

    model_index: int
    objective: Objective
    t: float
    reference_value: float
    psi_bound: float


class _ScenarioChains(NamedTuple):
    """The parts of `AnnealingChains` for one scenario, and whether they track phi itself."""

    whitening: Float[np.ndarray, "plans q+1+r q+1"]
    weights: Float[np.ndarray, "plans 2"]
    scores: Float[np.ndarray, "plans"]
    is_exact: bool


class PlanScorer(NamedTuple):
    """Scores batches of plans, which are level indices in the shape (plans, runs, factors).

    Attributes:
        coordinates: The map from a run's level indices to its rows.
        criterion: The criterion phi.
        scenarios: The scenarios, of which the worst gives a plan its score.
    """

    coordinates: RunEncoding
    criterion: Criterion
    scenarios: Sequence[PlanScenario]

    @property
    def q(self) -> int:
        """The number of parameters."""
        return len(self.scenarios[0].objective.targets.high)

    def rows(
        self, plans: LevelIndices, models: np.ndarray
    ) -> Float[np.ndarray, "plans models runs q"]:
        """The rows of the plans' runs under the models with these indices."""
        return np.asarray(self.coordinates.rows(plans, models)[0])

    def scores(self, plans: LevelIndices, counts: np.ndarray | None = None) -> np.ndarray:
        """The score of each plan. Run k is made `counts[k]` times, or else once."""
        return np.asarray(self.scenario_scores(plans, counts).min(1))

    def scenario_scores(
        self, plans: LevelIndices, counts: np.ndarray | None = None
    ) -> Float[np.ndarray, "plans scenarios"]:
        """The score of each plan in each scenario, or minus infinity where it is singular."""
        moments = self._moments_by_model(plans, counts)
        columns = []
        for scenario in self.scenarios:
            evaluation = scenario.objective.evaluate(moments[scenario.model_index], scenario.t)
            scores = self._score_of(evaluation.value, scenario)
            columns.append(np.where(evaluation.singular, -np.inf, scores))
        return np.column_stack(columns)

    def annealing_chains(
        self, plans: LevelIndices, temperatures: np.ndarray
    ) -> tuple[AnnealingChains, bool]:
        """The state from which the annealing of these plans starts.

        Returns:
            The chains, and whether their scores stay exact as runs are exchanged. Otherwise they
            follow a surrogate, which matches the criterion only near these plans.
        """
        moments = self._moments_by_model(plans, None)
        parts = [
            self._chains_in_scenario(moments[scenario.model_index], scenario, plans.shape[1])
            for scenario in self.scenarios
        ]
        chains = AnnealingChains(
            whitening=np.stack([part.whitening for part in parts], 1),
            weights=np.stack([part.weights for part in parts], 1),
            scores=np.stack([part.scores for part in parts], 1),
            temperature=temperatures,
        )
        return chains, all(part.is_exact for part in parts)

    def _moments_by_model(
        self, plans: LevelIndices, counts: np.ndarray | None
    ) -> dict[int, Moments]:
        """The moments of all the plans, under the index of each model that a scenario has."""
        runs = plans.shape[1]
        counts = np.ones(runs) if counts is None else counts
        weights = counts / counts.sum()
        block_size = max(1, _MAX_BLOCK_ENTRIES // (runs * self.q))
        moments = {}
        for model_index in {scenario.model_index for scenario in self.scenarios}:
            blocks = []
            for start in range(0, len(plans), block_size):
                rows = self.rows(plans[start : start + block_size], np.array([model_index]))[:, 0]
                blocks.append(Moments.of(rows, weights))
            means, covariances = zip(*blocks, strict=True)
            moments[model_index] = Moments(np.concatenate(means), np.concatenate(covariances))
        return moments

    def _score_of(self, value: Array, scenario: PlanScenario) -> np.ndarray:
        """The score that a value of phi has in a scenario."""
        value = np.asarray(value)
        if not self.criterion.has_efficiency:
            return (value - scenario.reference_value) / scenario.psi_bound
        with np.errstate(all="ignore"):
            return np.log(self.criterion.efficiency(value, scenario.reference_value, self.q))

    def _chains_in_scenario(
        self, new_moments: Moments, scenario: PlanScenario, runs: int
    ) -> _ScenarioChains:
        """The chains, in one scenario, of plans whose `runs` new runs have these moments."""
        objective = scenario.objective
        t = scenario.t
        plan_count, q = new_moments.mean.shape
        moments = objective.combined_moments(new_moments)
        inverse_cholesky, pivots = whiten(information(moments, t) + _RIDGE * np.eye(q))
        value, root = objective.criterion.score(WhitenedDesign(inverse_cholesky, pivots, objective))
        log_det_weight, targets, is_exact = objective.criterion.exchange_surrogate(np.asarray(root))

        # With W the inverse Cholesky factor of H, this takes (x, 1) to (W (x - t mean), t^1/2)
        # times the root of one run's mass. That whitens the matrix A of `kernels.exchange`.
        whitening = np.zeros((plan_count, q + 1 + targets.shape[-1], q + 1))
        whitening[:, :q, :q] = inverse_cholesky.mT
        whitening[:, q, :q] = -t * np.einsum("nij,nj->ni", inverse_cholesky, moments.mean)
        whitening[:, q, q] = np.sqrt(t)
        whitening *= np.sqrt(objective.new_run_fraction / runs)
        whitening[:, q + 1 :, :q] = targets.mT  # The further rows hold the variance's targets.

        # The kernel maximises a weighted sum of log det H and minus the logarithm of a variance.
        # The weights are scaled so that a gain is a change in the logarithm of the efficiency.
        weights = np.column_stack([log_det_weight, (targets**2).sum((1, 2))])
        weights /= np.maximum(weights @ [q, 1], np.finfo(float).tiny)[:, None]

        # The annealing needs only the differences between scenarios' scores, and a custom score
        # may be huge or infinite.
        has_one_scenario = len(self.scenarios) == 1
        scores = np.zeros(plan_count) if has_one_scenario else self._score_of(value, scenario)
        return _ScenarioChains(whitening, weights, scores, is_exact)
