"""Cubes without symmetry: Newton's method from the relaxation, and the search with free masses."""

import numpy as np
import pytest

import sls_jax as sls
from oracles import equations
from sls_jax.criteria.moments import Quadratic


def weighted(q):
    return np.diag(np.random.default_rng(0).uniform(0.7, 1.4, q))


@pytest.mark.parametrize("q", [12, 19])
def test_a_scan_can_give_the_best_points_of_all(q):
    random = np.random.default_rng(q)
    space = sls.binary(q, (random.uniform(1, 9, q), 3 * q))
    root = random.normal(size=(q, q))
    quadratic = Quadratic(root @ root.T, random.random(q), np.float64(0))
    found = space.store.scan(quadratic, 500, spread=False)
    assert found.values == pytest.approx(np.sort(quadratic(space.points))[::-1][:500])
    assert found.values == pytest.approx(quadratic(space.store.rows(found.ids)))


def test_every_t_of_a_sweep_takes_few_rounds():
    for found in sls.sweep(sls.binary(15), [0.0, 0.5], sls.linear(weighted(15))):
        assert found.iterations <= 4
        equations.assert_certified(equations.cube(15), found, weighted(15))


@pytest.mark.parametrize(
    ("K", "t"), [(np.tri(14), 0.5), (weighted(14), 0.999), (weighted(14) ** 10, 0.5)]
)
def test_newtons_method_recovers_where_the_relaxation_misleads(K, t):
    found = sls.solve(sls.binary(14), t, sls.linear(K))
    equations.assert_certified(equations.cube(14), found, K)


def test_free_masses_reach_a_fine_tolerance():
    found = sls.solve(sls.binary(44), 0.5, sls.linear(weighted(44)), tol=1e-6)
    assert (found.converged, found.certificate) == (True, "relaxation")
    value = equations.parts(found.design.points, found.design.weights, 0.5, weighted(44))[0]
    assert found.value == pytest.approx(value, rel=1e-11)


def test_a_stalled_search_has_a_true_gap_and_resumes(tmp_path, with_every_save):
    space = sls.binary(10)
    criterion = sls.linear(np.random.default_rng(0).normal(size=(10, 3)))

    def solve(name):
        with pytest.warns(sls.ConvergenceWarning):
            return sls.solve(space, 0.5, criterion, method="search", checkpoint=tmp_path / name)

    found, saves = with_every_save(lambda: solve("whole"))
    best = sls.solve(space, 0.5, criterion)
    assert found.status == "stalled"
    assert best.value * (1 + 2e-3) <= found.value <= best.value <= found.value + found.gap
    (tmp_path / "cut").write_bytes(saves[-3])
    assert np.array_equal(solve("cut").design.weights, found.design.weights)


def test_a_subset_converges_past_the_scan():
    loads = np.random.default_rng(1).uniform(1, 9, 44)
    found = sls.solve(sls.binary(44, (loads, 0.4 * loads.sum())), 0.5, sls.subset(range(4)))
    assert (found.converged, found.certificate) == (True, "relaxation")
    # These four fit the pan together, and the other objects can only blur them.
    assert found.value <= sls.solve(sls.binary(4), 0.5).value <= found.value + found.gap


def test_prior_runs_do_not_jam_the_descent():
    done = (np.random.default_rng(2).random((20, 60)) < 0.3) * 1.0
    done[:, 0] = 1
    criterion = sls.linear(weighted(60))
    assert sls.solve(sls.binary(60), 0.5, criterion, done=done, share=0.3, tol=0.01).converged
