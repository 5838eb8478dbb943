import itertools

import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose

import sls_jax as sls

# The largest determinant of a 0/1 matrix of order 1, 2, ...: OEIS A003432.
LARGEST = [1, 1, 2, 3, 5, 9, 32, 56, 144, 320, 1458, 3645, 9477]


def value(points, t, criterion):
    even = np.full(len(points), 1 / len(points))
    if np.linalg.matrix_rank(points) < points.shape[1]:
        return -np.inf
    return reference.parts(points, even, t, criterion)[0]


@pytest.mark.parametrize("q", range(1, 14))
def test_the_largest_determinant_is_found(q):
    found = sls.plan(sls.binary(q), q, 0.0)
    assert round(abs(np.linalg.det(found.points))) == LARGEST[q - 1]


@pytest.mark.parametrize(
    ("q", "runs", "criterion"),
    [
        (2, 3, "D"),
        (6, 7, "D"),
        (6, 20, "A"),
        (7, 21, "A"),
        (8, 18, "D"),
        (9, 36, "D"),
        (50, 98, "A"),
    ],
)
def test_multiples_of_block_designs_are_fully_efficient(q, runs, criterion):
    assert sls.plan(sls.binary(q), runs, 0.5, criterion).efficiency > 1 - 1e-12


@pytest.mark.parametrize("replicates", [True, False])
@pytest.mark.parametrize("criterion", ["D", "A"])
@pytest.mark.parametrize("kind", ["cube", "limited", "candidates"])
def test_small_plans_match_an_exhaustive_search(kind, criterion, replicates):
    X, space = reference.cube(3), sls.binary(3)
    if kind == "limited":
        X, space = X[X @ [1, 2, 3] <= 4], sls.binary(3, ([1, 2, 3], 4))
    elif kind == "candidates":
        X = np.random.default_rng(0).normal(1, 1, (8, 3))
        space = sls.candidates(X)
    choose = itertools.combinations_with_replacement if replicates else itertools.combinations
    found = sls.plan(space, 5, 0.85, criterion, replicates=replicates)
    best = max(value(np.array(runs), 0.85, criterion) for runs in choose(X, 5))
    assert_allclose([found.value, value(found.points, 0.85, criterion)], best)
    assert {tuple(x) for x in found.points} <= {tuple(x) for x in X}
    assert replicates or len(np.unique(found.points, axis=0)) == 5


@pytest.mark.parametrize("runs", [4, 11, 203, 50_000])
def test_a_plan_is_never_worse_than_rounding(runs):
    space = sls.candidates(np.random.default_rng(1).normal(1, 1, (5000, 4)))
    optimum, found = sls.solve(space, 0.6), sls.plan(space, runs, 0.6)
    shares = optimum.design.weights * runs
    counts = np.floor(shares).astype(int)
    counts[np.argsort(counts - shares)[: runs - counts.sum()]] += 1
    assert found.value >= value(np.repeat(optimum.design.points, counts, 0), 0.6, "D") - 1e-12
    assert_allclose(found.efficiency, np.exp((value(found.points, 0.6, "D") - optimum.value) / 4))


def test_sixty_runs_at_q_20():
    found = sls.plan(sls.binary(20), 60, 0.5, replicates=False, seed=3)
    assert np.unique(found.points, axis=0).shape == (60, 20)
    assert found.efficiency > 0.99
    across = found.efficiency_at([0, 0.5, 0.99])
    assert_allclose(across[1], found.efficiency)
    assert across[2] < across[1]


def test_every_point_once():
    found = sls.plan(sls.binary(4), 15, 0.3, replicates=False)
    assert len(np.unique(found.points, axis=0)) == 15


def test_the_seed_decides_the_order():
    first, again, other = (sls.plan(sls.binary(7), 14, 0.3, seed=k).points for k in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_plans_on_the_other_spaces():
    assert sls.plan(sls.ternary(6), 8, 0.9, "A").efficiency > 1 - 1e-12
    assert_allclose(abs(np.linalg.det(sls.plan(sls.ternary(5), 5, 0).points)), 48)
    model = sls.regression(lambda x, b: b[0] * x / (b[1] + x), [1, 25], np.linspace(0, 150, 601))
    assert sorted(sls.plan(model, 4, 0.1).settings) == [18.75, 18.75, 150, 150]
    x = np.linspace(-1, 1, 21)[:, None]
    assert (
        sls.plan(sls.candidates(x ** [0, 1, 2]), 8, 0, sls.linear([0.3, 0.4, 0.3])).efficiency
        > 1 - 1e-9
    )
