"""Spaces of exchangeable objects, which have one mass for each orbit."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import sls_jax as sls
from oracles import equations, high_precision
from sls_jax.designs.orbits import OrbitDesign
from sls_jax.problems.problem import checked_problem
from sls_jax.solvers.options import Options
from sls_jax.solvers.route import route
from sls_jax.spaces.exchangeable import exchangeable_groups

LOADS = np.array([1, 2.5, 1, 4, 2.5, 1, 4, 1, 2.5, 1, 2.5, 4])
SMALL = sls.binary(12, ([LOADS, -np.ones(12)], [11, -2]))
X = equations.cube(12)[(equations.cube(12) @ LOADS <= 11) & (equations.cube(12).sum(1) >= 2)]
SMALL_PAIRS = sls.binary(14, (1 + np.arange(14) % 2, 6))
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


def contrasts(q):
    return np.vstack([-np.ones(q - 1), np.eye(q - 1)])


@given(st.integers(0, 10**6), st.sampled_from([1, 0.1]))
def test_the_groups_are_those_of_every_swap(seed, scale):
    random = np.random.default_rng(seed)
    blocks = [contrasts(3), np.eye(2), np.ones((2, 1)), random.integers(0, 2, (3, 2))]
    K = np.zeros((10, 7))
    for block, (row, column) in zip(blocks, [(0, 0), (3, 2), (5, 4), (7, 5)], strict=True):
        K[row : row + len(block), column : column + block.shape[1]] = block
    K = random.permutation(K)
    runs = np.vstack([np.eye(10), random.integers(0, 2, (seed % 2, 10))])
    groups = exchangeable_groups(np.zeros((0, 10)), scale * K, sls.Design(runs, np.ones(len(runs))))
    for i, j in np.ndindex(10, 10):
        order = np.arange(10)
        order[[i, j]] = j, i
        is_same = [np.array_equal(M[order][:, order], M) for M in (K @ K.T, runs.T @ runs)]
        assert (groups[i] == groups[j]) == all(is_same)


@settings(max_examples=12)
@given(
    st.sampled_from([(0,), (1, 4, 6), tuple(range(8)), "contrasts"]),
    st.sampled_from([0, 0.5, 0.9, 0.99]),
    st.sampled_from([None, np.eye(9), np.vstack([np.eye(9), np.ones(9), -np.ones(9)])]),
)
def test_a_plain_cube_on_orbits_agrees_with_its_points(name, t, done):
    criterion = sls.linear(contrasts(9)) if name == "contrasts" else sls.subset(name)
    options = {} if done is None else {"done": done, "share": 0.25}
    found = sls.solve(sls.binary(9), t, criterion, **options)
    on_points = sls.solve(sls.binary(9), t, criterion, method="newton", **options)
    problem = checked_problem(sls.binary(9), [t], criterion, None, done, options.get("share"))
    assert route(problem, Options()).working.space.as_orbits is not None
    assert found.converged
    assert abs(found.value - on_points.value) <= max(found.gap, on_points.gap)


@pytest.mark.parametrize("name", [(1, 4, 6), contrasts(9)], ids=["subset", "contrasts"])
def test_a_poor_design_on_orbits_has_the_gap_of_80_digits(name):
    is_subset = isinstance(name, tuple)
    groups = np.isin(np.arange(9), name if is_subset else 0) ^ (not is_subset)
    design = OrbitDesign(
        groups + 0, np.array([[1, 2], [0, 1], [1, 3]]), np.array([0.5, 0.25, 0.25])
    )
    criterion = sls.subset(name) if is_subset else sls.linear(name)
    found = sls.certify(sls.binary(9), design, 0.6, criterion)
    with high_precision.enough_digits():
        value, psi, bound = high_precision.terms(
            equations.cube(9), design.points, design.weights, 0.6, name
        )
        gap = float(max(psi) - bound)
    assert found.value == pytest.approx(float(value), rel=1e-13)
    assert gap <= found.gap <= gap * (1 + 1e-11)


def test_a_subset_of_very_many_is_the_paper_s_optimum_on_its_own_objects():
    found = sls.solve(sls.binary(5000), 0.5, sls.subset(range(0, 200, 2)))
    assert found.converged
    assert abs(found.value - sls.solve(sls.binary(100), 0.5).value) <= found.gap


def test_contrasts_with_a_control_among_a_thousand():
    space = sls.binary(1000)
    criterion = sls.linear(contrasts(1000))
    found = sls.solve(space, 0.5, criterion)
    assert (found.converged, found.certificate) == (True, "scan")
    variance = np.trace(criterion.K.T @ np.linalg.solve(found.information, criterion.K))
    assert found.value == pytest.approx(-variance, rel=1e-10)
    assert sls.certify(space, found, 0.5, criterion).gap == pytest.approx(found.gap)


@pytest.mark.parametrize(
    "criterion", [sls.subset(range(19)), sls.linear(contrasts(22))], ids=["singular", "regular"]
)
def test_a_cube_that_can_be_scanned_still_gives_a_list_of_points(criterion):
    found = sls.solve(sls.binary(22), 0.5, criterion)
    assert found.converged
    assert len(found.design.points) <= 22 * 25 // 2 + 1


def test_a_huge_cube_without_symmetry_is_refused_at_once():
    with pytest.raises(ValueError, match="Past q = 1,024 that needs symmetry"):
        sls.solve(sls.binary(200_000), 0.5, sls.linear(np.arange(200_000.0)))


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.sampled_from([0.0, 0.5, 0.99]))
def test_the_tangent_of_a_subset_at_any_design_bounds_the_optimum(seed, t):
    criterion = sls.subset([0, 1, 2, 3, 5])
    chosen = route(checked_problem(SMALL_PAIRS, [t], criterion), Options())
    store = chosen.working.store
    assert len(store.group_sizes) == 4
    masses = np.random.default_rng(seed).dirichlet(np.full(store.size, 0.1))
    upper_bound = chosen.certifier.upper_bound(store.moments(store.all_rows, masses), t, None)
    assert sls.solve(SMALL_PAIRS, t, criterion).value <= upper_bound < np.inf


@pytest.mark.parametrize(
    ("q", "criterion"),
    [(12, sls.subset([0, 1])), (18, sls.linear(np.vstack([-np.ones(17), np.eye(17)])))],
    ids=["subset", "contrasts"],
)
def test_a_file_still_lists_the_points_of_a_plain_cubes_design(q, criterion, tmp_path):
    found = sls.solve(sls.binary(q), 0.5, criterion)
    sls.save(tmp_path / "design.json", found)
    record = json.loads((tmp_path / "design.json").read_text())["results"][0]["design"]
    assert found.converged
    assert len(record["points"]) == len(record["weights"]) <= 4096
    again = sls.certify(
        sls.binary(q), sls.Design(record["points"], record["weights"]), 0.5, criterion
    )
    assert again.value == pytest.approx(found.value, rel=1e-12)
