"""Plans of N runs, against known optima and exhaustive searches."""

import itertools
import time

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sls_jax as sls
from oracles import equations
from oracles.known_plans import LARGEST_DETERMINANTS, main_effects, small_problem, values
from sls_jax.plans import search
from sls_jax.plans.regions import infer_factor_levels
from sls_jax.solvers.options import METHODS


def value(points, t, criterion):
    even = np.full(len(points), 1 / len(points))
    if np.linalg.matrix_rank(points) < points.shape[1]:
        return -np.inf
    return equations.parts(points, even, t, criterion)[0]


@pytest.mark.parametrize("q", range(1, 13))
def test_the_largest_determinant_is_found(q):
    found = sls.plan(sls.binary(q), q, 0.0)
    assert round(abs(np.linalg.det(found.points))) == LARGEST_DETERMINANTS[q - 1]


@pytest.mark.parametrize("q", range(13, 22))
def test_the_starts_alone_have_the_larger_ones(q, monkeypatch):
    monkeypatch.setattr(search, "_MAX_WORK", 1e3)
    found = sls.plan(sls.binary(q), q, 0.0)
    assert round(abs(np.linalg.det(found.points))) == LARGEST_DETERMINANTS[q - 1]


@pytest.mark.parametrize("seed", range(2))
def test_a_subset_is_scored_by_itself_in_the_end(seed):
    plans = np.array(list(itertools.combinations_with_replacement(range(15), 7)))
    best = values(equations.cube(4)[plans], 0.9, np.eye(4)[:, 1:], True).max()
    assert_allclose(sls.plan(sls.binary(4), 7, 0.9, sls.subset([1, 2, 3]), seed=seed).value, best)


@pytest.mark.parametrize("seed", range(40))
def test_the_best_of_all_plans_is_found(seed):
    arguments, replicates, best = small_problem(seed, max_plans=5000)
    assert_allclose(sls.plan(*arguments, replicates=replicates).value, best, rtol=1e-7, atol=1e-9)


def test_three_runs_on_a_chemical_balance_with_very_skewed_errors():
    assert_allclose(sls.plan(sls.ternary(3), 3, 0.99, "A").value, -81)


@pytest.mark.parametrize("as_matrix", [False, True])
@pytest.mark.parametrize(
    ("runs", "levels"),
    [(12, [2] * 11), (25, [5] * 6), (18, [3, 3, 6, 3, 3, 3, 3]), (20, [2] * 8 + [5])],
)
def test_an_orthogonal_array_is_the_plan(runs, levels, as_matrix):
    found = sls.plan(main_effects(levels, as_matrix), runs, 0.3)
    every = main_effects(levels, as_matrix).points
    assert_allclose(found.points.T @ found.points / runs, every.T @ every / len(every), atol=1e-12)
    assert found.efficiency > 1 - 1e-9


def test_factors_are_recognised_among_interactions_and_forbidden_pairs():
    a, b, c = np.indices((3, 4, 2)).reshape(3, -1)
    X = np.column_stack([a**0, a, a**2, b == 1, b == 2, b == 3, a * (b == 1), c])
    assert (infer_factor_levels(X).max(0) + 1).tolist() == [3, 4, 2]
    assert (infer_factor_levels(X[(a > 0) | (c > 0)]).max(0) + 1).tolist() == [4, 5]
    assert infer_factor_levels(np.random.default_rng(0).normal(size=(5000, 3))) is None
    assert infer_factor_levels(np.vstack([X, X[:1]])) is None


def test_several_values_of_t_give_the_best_least_efficiency():
    X, ts = equations.cube(3), [0.0, 0.6, 0.99]
    optima = [sls.solve(sls.binary(3), t, "A").value for t in ts]

    def shares(runs):
        return [best / value(np.array(runs), t, "A") for t, best in zip(ts, optima, strict=True)]

    found = sls.plan(sls.binary(3), 7, ts, "A")
    best = max(min(shares(runs)) for runs in itertools.combinations_with_replacement(X, 7))
    assert_allclose([found.value, found.efficiency], best, rtol=1e-8)
    assert_allclose(found.efficiencies, [shares(found.points)], rtol=1e-8)
    assert min(shares(sls.plan(sls.binary(3), 7, 0.0, "A").points)) < best - 0.05


def test_several_guesses_give_the_best_least_efficiency():
    x, halves = np.geomspace(1, 300, 12), np.geomspace(2, 100, 10)
    models = [sls.model("a * x / (b + x)", {"x": x}, theta={"a": 1, "b": half}) for half in halves]
    plans = np.array(list(itertools.combinations_with_replacement(range(12), 5)))
    shares = [
        np.exp((values(m.points[plans], 0.5, np.eye(2), True) - sls.solve(m, 0.5).value) / 2)
        for m in models
    ]
    assert_allclose(sls.plan(models, 5, 0.5).efficiency, np.min(shares, 0).max(), rtol=1e-8)


@pytest.mark.parametrize("criterion", ["D", "A"])
@pytest.mark.parametrize("replicates", [True, False])
def test_an_augmentation_is_the_best_that_can_follow(criterion, replicates):
    X, done = equations.cube(4), np.array([[1, 1, 0, 0], [1, 1, 0, 0], [0, 2, 0.5, 1]])
    found = sls.plan(sls.binary(4), 3, 0.8, criterion, done=done, replicates=replicates)
    new = X if replicates else X[(done[0] != X).any(1)]
    choose = itertools.combinations_with_replacement if replicates else itertools.combinations
    best = max(value(np.vstack([done, *runs]), 0.8, criterion) for runs in choose(new, 3))
    assert_allclose([found.value, value(np.vstack([done, found.points]), 0.8, criterion)], best)
    optimum = sls.solve(sls.binary(4), 0.8, criterion, done=done, share=0.5).value
    assert_allclose(found.efficiency, optimum / best if best < -9 else np.exp((best - optimum) / 4))


def test_augmentations_follow_each_other_and_keep_their_counts():
    space = sls.binary(4)
    first = sls.plan(space, 20, 0.5)
    assert "2 runs after 20" in repr(second := sls.plan(space, 2, 0.5, done=first.design))
    assert "1 runs after 22" in repr(sls.plan(space, 1, 0.5, done=second))


def test_a_time_limit_is_spent_unless_the_optimum_is_met(monkeypatch):
    clock = itertools.count()
    monkeypatch.setattr(time, "monotonic", lambda: next(clock) / 20)
    usual = sls.plan(sls.binary(6), 9, 0.5)
    before = next(clock)
    assert sls.plan(sls.binary(6), 9, 0.5, time_limit=1.5).value >= usual.value - 1e-12
    assert 30 <= next(clock) - before < 40
    before = next(clock)
    assert sls.plan(sls.binary(7), 14, 0.5, time_limit=1000).efficiency > 1 - 1e-12
    assert next(clock) - before < 100
    assert sls.plan(sls.binary(20), 33, 0.5, time_limit=1e-9).efficiency > 0.5


def test_six_runs_on_a_square_lie_off_every_grid():
    """Box and Draper, Technometrics 13 (1971): the determinant of X'X is 267.7."""
    square = dict.fromkeys("ab", sls.interval(-1, 1))
    found = sls.plan(sls.model("~ a * b + I(a**2) + I(b**2)", square), 6, 0)
    assert np.linalg.det(found.points.T @ found.points) > 267.7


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
@pytest.mark.parametrize("space_name", ["cube", "limited", "candidates"])
def test_small_plans_match_an_exhaustive_search(space_name, criterion, replicates):
    X, space = equations.cube(3), sls.binary(3)
    if space_name == "limited":
        X, space = X[X @ [1, 2, 3] <= 4], sls.binary(3, ([1, 2, 3], 4))
    elif space_name == "candidates":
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


def test_an_optimum_that_stopped_short_gives_a_lower_bound(monkeypatch):
    space = sls.binary(5, ([1, 2, 3, 4, 5], 8))
    best = sls.solve(space, 0.5).value
    monkeypatch.setitem(METHODS, "newton", METHODS["newton"]._replace(max_iter=0))
    found = sls.plan(space, 9, 0.5)
    assert found.is_lower_bound
    assert 0 < found.efficiency <= np.exp((found.value - best) / 5)


@pytest.mark.parametrize(("runs", "time_limit"), [(47, 0.05), (94, None)])
def test_weights_on_a_large_cube_do_no_worse_than_a_weighing_design(runs, time_limit):
    criterion = sls.linear(np.diag(np.linspace(1, 9, 47)))
    found = sls.plan(sls.binary(47), runs, 0.5, criterion, time_limit=time_limit)
    blocks = sls.Design(sls.theory.d3(47).T, np.ones(47))
    assert sls.efficiency(found, blocks, 0.5, criterion) >= 1 - 1e-12
