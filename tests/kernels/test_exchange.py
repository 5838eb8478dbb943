"""The low-rank updates, against equation (1) worked out afresh."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sls_jax as sls
from oracles import equations
from sls_jax.criteria.named import checked_criterion
from sls_jax.kernels.exchange import AnnealingSchedule, AnnealingState, ExchangeMoves, anneal
from sls_jax.plans.regions import CubeRegion
from sls_jax.plans.scoring import PlanScenario, PlanScorer
from sls_jax.problems.prior_runs import checked_done_and_share
from sls_jax.spaces.interface import objective_of

TS, RUNS, PLANS = (0.0, 0.97), 14, 4


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("name", ["D", "A"])
def test_hundreds_of_exchanges_keep_the_exact_score(name, compiled):
    space, random = sls.binary(5), np.random.default_rng(0)
    done, region = random.random((6, 5)), CubeRegion(space.store)
    criterion = checked_criterion(name)
    prior_runs = checked_done_and_share(space, done, 6 / (6 + RUNS))
    scenarios = [
        PlanScenario(0, objective_of(space, criterion, prior_runs), t, -1.0, 1.0) for t in TS
    ]
    first = region.draw_runs(RUNS * PLANS, random).reshape(RUNS, PLANS, 5).astype(np.int32)
    scorer = PlanScorer(region.coordinates, criterion, scenarios)
    chains, is_exact = scorer.annealing_chains(first.swapaxes(0, 1), np.full(PLANS, 0.01))
    shifts = np.eye(6, 5, -1, np.int32)[None]
    moves = ExchangeMoves(region.coordinates, np.zeros(1, int), shifts, None, np.zeros(0, int))
    noise, places = random.gumbel(size=(101, 6)), np.arange(PLANS) * 20
    walk = AnnealingState(chains, first.copy(), None, first, np.full(PLANS, -np.inf))
    walk = anneal(
        walk, moves, AnnealingSchedule(0, 30, RUNS, np.full(30, 0.3), noise, places), compiled
    )

    def scores(runs):
        points = np.vstack([done, runs])
        values = np.array([equations.parts(points, np.full(20, 0.05), t, name)[0] for t in TS])
        return (values + 1) / 5 if name == "D" else -np.log(-values)

    assert is_exact
    assert (walk.level_indices != first).any((0, 2)).all()
    # The ridge of 1e-8 that the annealing adds to H is the whole of the difference.
    assert_allclose(
        walk.chains.scores, list(map(scores, walk.level_indices.swapaxes(0, 1))), atol=1e-6
    )
    assert_allclose(walk.best_score, [min(scores(x)) for x in walk.best.swapaxes(0, 1)], atol=1e-6)
