"""The ternary cube, on which the paper's Example 1 is the optimum."""

from fractions import Fraction

import numpy as np
import pytest

import sls_jax as sls
from oracles import equations
from sls_jax.designs import paper_measures


@pytest.mark.parametrize("q", [1, 2, 4])
@pytest.mark.parametrize("name", ["D", "A", "I", "K"])
def test_it_is_optimal_over_every_point(name, q):
    name = np.diag(np.linspace(0.3, 2, q)) if name == "K" else name
    criterion = name if isinstance(name, str) else sls.linear(name)
    for found in sls.sweep(sls.ternary(q), [0, 0.9], criterion):
        assert (found.method, found.certificate) == ("closed-form", "formula")
        equations.assert_certified(equations.cube(q, (0, 1, -1)), found, name)


@pytest.mark.parametrize("q", [3, 30, 187])
def test_the_gap_covers_the_rounding_of_the_value(q):
    found = sls.solve(sls.ternary(q), 0.5, "I")
    exact = -q * Fraction(2 * 3 ** (q - 1), 3**q - 1)
    assert abs(Fraction(found.value) - exact) <= found.gap < 1e-14 * q
    signs = found.design.points.astype(int)
    assert np.array_equal(signs.T @ signs, len(signs) * np.eye(q))
    assert not signs.sum(0).any()


def test_it_is_not_taken_where_another_design_is_better():
    K = np.array([1.0, 1, 1])
    found = sls.solve(sls.ternary(3), 0.0, sls.linear(K))
    assert (found.method, found.value) == ("newton", pytest.approx(-1))
    with pytest.raises(ValueError, match="Example 1 on the ternary cube, not linear"):
        sls.solve(sls.ternary(3), 0.0, sls.linear(K), method="closed-form")


def test_beyond_the_largest_hadamard_matrix(monkeypatch):
    monkeypatch.setattr(paper_measures, "MAX_ORDER", 16)
    for q in (15, 16, 31, 32, 70):
        design = sls.solve(sls.ternary(q), 0.5).design
        assert np.allclose(equations.information(design.points, design.weights, 0.9), np.eye(q))


def test_a_design_too_large_to_hold_is_refused():
    with pytest.raises(ValueError, match=r"optimal design on ternary\(1000000\).*fewer objects"):
        sls.solve(sls.ternary(10**6), 0.5)


@pytest.mark.parametrize("goal", [sls.maximin, sls.bayesian])
def test_it_serves_every_t_at_once(goal):
    found = goal(sls.ternary(50), [0, 0.5, 0.99], "A")
    assert found.converged
    assert found.value == pytest.approx(1 if goal is sls.maximin else -50, rel=1e-13)
    assert 1 - 1e-13 < found.efficiencies.min() <= found.efficiencies.max() <= 1


def test_any_design_is_measured_from_it():
    space = sls.ternary(40)
    points = np.random.default_rng(0).choice([-1, 0, 1], (200, 40))
    design = sls.Design(points, np.ones(200))
    value, psi, _ = equations.parts(points, design.weights, 0.5, "D")
    found = sls.certify(space, design, 0.5)
    assert (found.value, found.gap) == pytest.approx((value, -value))
    assert sls.efficiency(design, space, 0.5) == pytest.approx(np.exp(value / 40))
    both = np.vstack([points, found.worst_point])
    assert equations.parts(both, np.append(design.weights, 0), 0.5, "D")[1][-1] > psi.max()


@pytest.mark.parametrize("change", [1e-2, 1e-4])
def test_a_nearly_optimal_design_keeps_its_whole_gap(change):
    points = sls.theory.example_1(30).points
    weights = 1 + change * np.cos(np.arange(len(points)))
    found = sls.certify(sls.ternary(30), sls.Design(points, weights), 0.5)
    assert found.gap >= -found.value > change**2
