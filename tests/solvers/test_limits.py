"""Newton's method on a large cube with limits: its scan, its points and its linear algebra."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sls_jax as sls
from oracles import equations
from sls_jax.criteria.moments import Quadratic
from sls_jax.kernels.cube import lattice, streaming
from sls_jax.kernels.cube.constraints import Constraints
from sls_jax.solvers.newton import inner, local_search


@pytest.mark.parametrize(("q", "levels"), [(16, 2), (10, 3)])
@settings(max_examples=12, deadline=None, derandomize=True)
@given(seed=st.integers(0, 2**32), lowest=st.sampled_from([-4, 0, 1]), divisor=st.integers(1, 10))
def test_a_scan_that_skips_slabs_misses_no_point(q, levels, seed, lowest, divisor):
    random = np.random.default_rng(seed)
    loads = random.integers(lowest, 12, (2, q))
    limits = random.integers(0, 60, 2)
    root = random.normal(size=(q, q))
    quadratic = Quadratic(root @ root.T, random.normal(size=q), np.float64(0))
    cube = lattice.Lattice(q, levels, Constraints.checked((loads / divisor, limits / divisor), q))
    points = cube.rows(np.arange(1, levels**q))
    expected = np.sort(quadratic(points[(points @ loads.T <= limits).all(1)]))[::-1]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lattice, "_MAX_LISTED", 0)
        patch.setattr(lattice, "_MIN_REORDERED", 0)
        patch.setattr(streaming, "_CPU_PAIRS_PER_CALL", 2**10)
        best = cube.scan(quadratic, len(points), spread=False)
        spread = cube.scan(quadratic, 50)
    assert best.values == pytest.approx(expected)
    assert spread.values[:1] == pytest.approx(expected[:1])
    assert spread.values == pytest.approx(quadratic(cube.rows(spread.ids)))
    assert cube.contains(cube.rows(spread.ids)).all()


@pytest.mark.parametrize("barrier", [1.0, 1e-2, 1e-3, 1e-4, 1e-5])
def test_a_large_newton_system_is_solved_at_any_barrier(barrier):
    random = np.random.default_rng(0)
    features = random.normal(size=(150, 900)) / 10
    diagonal = barrier * random.uniform(0.5, 2, 900)
    right = random.normal(size=(900, 2))
    expected = np.linalg.solve(features.T @ features + np.diag(diagonal), right)
    found = inner._woodbury_solver(features.copy(), diagonal)(right)
    assert np.abs(found - expected).max() <= 1e-4 * np.abs(expected).max()
    assert np.abs(features @ (found - expected)).max() <= 1e-3


def test_the_best_points_with_room_are_found(monkeypatch):
    calls = []
    unusual_points = local_search.EnteringPointSearch.unusual_points

    def recorded(search, here, known, count):
        calls.append((here.evaluation.psi, unusual_points(search, here, known, count)))
        return calls[-1][1]

    monkeypatch.setattr(local_search, "MIN_EXTENT", 1)
    monkeypatch.setattr(local_search.EnteringPointSearch, "unusual_points", recorded)
    loads = np.arange(1.0, 17)
    space = sls.binary(16, (loads, 54))
    sls.solve(space, 0.5)
    psi, ids = calls[-1]
    roomy = space.points[space.points @ loads < 54 - loads.mean() / 2]
    assert psi(space.store.rows(ids[:20])) == pytest.approx(np.sort(psi(roomy))[::-1][:20])


@pytest.mark.parametrize(("criterion", "fraction"), [("D", 0.4), ("A", 0.6)])
def test_many_ties_at_a_limit_take_few_rounds(criterion, fraction):
    loads = np.arange(1.0, 20)
    limit = fraction * loads.sum()
    found = sls.solve(sls.binary(19, (loads, limit)), 0.7, criterion)
    points = equations.cube(19)
    assert found.iterations <= 4
    equations.assert_certified(points[points @ loads <= limit], found, criterion)
