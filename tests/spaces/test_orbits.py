"""Spaces of exchangeable objects, which have one mass for each orbit."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sls_jax as sls
from oracles import equations
from sls_jax.designs.orbits import OrbitDesign

LOADS = np.array([1, 2.5, 1, 4, 2.5, 1, 4, 1, 2.5, 1, 2.5, 4])
SMALL = sls.binary(12, ([LOADS, -np.ones(12)], [11, -2]))
X = equations.cube(12)[(equations.cube(12) @ LOADS <= 11) & (equations.cube(12).sum(1) >= 2)]
GROUP_LOADS = np.tile([1.0, 2.3, 3.1], 20)
LARGE = sls.binary(60, (GROUP_LOADS, 45), names=[f"s{k:02}" for k in range(60)])


@pytest.mark.parametrize("scale", [1, 0.1, 3e7])
def test_at_most_ten_of_a_hundred(scale):
    """The value is from CVXPY and Clarabel."""
    found = sls.solve(sls.binary(100, (np.full(100, scale), 10 * scale)), 0.7)
    assert (found.converged, found.efficiency_bound > 1 - 1e-10) == (True, True)
    assert found.value == pytest.approx(-238.59560, abs=1e-5)
    assert_allclose(found.design.class_totals, np.eye(100)[9], atol=1e-9)


def test_a_limit_that_the_optimum_never_meets_changes_nothing():
    ts = [0, 0.5, 0.9]
    limited = sls.sweep(sls.binary(1000, (np.ones(1000), 600)), ts, "A")
    free = sls.sweep(sls.binary(1000), ts, "A")
    assert_allclose([x.value for x in limited], [x.value for x in free], rtol=1e-10)


@pytest.mark.parametrize("t", [0, 0.6, 0.95])
@pytest.mark.parametrize("name", ["D", "A", "I", np.diag(LOADS)], ids=["D", "A", "I", "K"])
def test_orbit_masses_are_optimal_over_every_point(name, t):
    found = sls.solve(SMALL, t, name if isinstance(name, str) else sls.linear(name))
    assert isinstance(found.design, OrbitDesign)
    assert {tuple(x) for x in found.design.points} <= {tuple(x) for x in X}
    equations.assert_certified(X, found, name)


def test_a_criterion_that_tells_objects_apart_splits_their_group():
    K = np.diag([5.0] + [1] * 11)
    equations.assert_certified(X, sls.solve(SMALL, 0.5, sls.linear(K)), K)


@pytest.mark.parametrize("name", ["orbits.json", "orbits.csv"])
def test_orbits_survive_a_file(name, command):
    found = sls.solve(LARGE, 0.5)
    sls.save(name, found)
    (again,) = sls.load(name)
    assert (again.value, again.certificate) == (found.value, found.certificate)
    assert again.design.names == LARGE.names
    assert np.array_equal(again.information, found.information)
    assert sls.certify(LARGE, again, 0.5).efficiency_bound > 1 - 1e-10
    assert command(f"certify {name}")[0] == 0


def test_orbits_that_break_a_limit_are_refused():
    found = sls.solve(LARGE, 0.5)
    with pytest.raises(ValueError, match="not in binary"):
        sls.certify(sls.binary(60, (GROUP_LOADS[::-1] + np.arange(60) / 100, 45)), found, 0.5)


def test_too_many_points_to_list_is_said_at_once():
    design = sls.solve(LARGE, 0.5).design
    with pytest.raises(ValueError, match="listing the points"):
        design.points  # noqa: B018
    with pytest.raises(ValueError, match="Use plan"):
        sls.reduce_support(design)


def test_orbits_reduce_to_few_allowed_points():
    found = sls.solve(SMALL, 0.5)
    few = sls.reduce_support(found)
    assert len(few.points) <= 12 * 15 // 2 + 1
    assert (few.points @ LOADS <= 11).all()
    assert_allclose(equations.information(few.points, few.weights, 0.5), found.information)
