"""Published answers, and inputs that trouble other design tools. One table serves every method."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sls_jax as sls
from oracles import equations

GRID = np.linspace(-1, 1, 101)
ROOT = 2 - np.sqrt(2)
METHODS = ["newton", "multiplicative", "optax"]


def powers(x, *exponents):
    return np.asarray(x)[:, None] ** np.array(exponents)


def mass_at(design, column, places):
    return [design.weights[np.isclose(design.points[:, column], x)].sum() for x in places]


# C.-K. Yeh, github.com/chikuang/OptimalDesigns-SLSE
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("criterion", "t", "end"),
    [("D", 0.5, 0.5), ("D", 0.9, 1 / 2.7), ("A", 0.4, 0.5), ("A", 0.9, ROOT / 1.8)],
)
def test_quadratic_without_intercept(method, criterion, t, end):
    X = powers(GRID[::10], 1, 2)
    found = sls.solve(sls.candidates(X), t, criterion, method=method)
    equations.assert_certified(X, found, criterion)
    assert_allclose(mass_at(found.design, 0, [-1, 0, 1]), [end, 1 - 2 * end, end], atol=1e-7)


# The reference pages of the R package SLSEdesign
@pytest.mark.parametrize(("criterion", "value"), [("D", -5.27511), ("A", -37.52538)])
def test_cubic(criterion, value):
    X = powers(GRID, 0, 1, 2, 3)
    found = sls.solve(sls.candidates(X), 0, criterion)
    equations.assert_certified(X, found, criterion)
    assert_allclose(found.value, value, atol=5e-6)


# github.com/chikuang/cvxDesign
@pytest.mark.parametrize("method", METHODS)
def test_singular_c_optimal_design(method):
    space, c = sls.candidates(powers(GRID, 0, 1, 2)), sls.linear([0.3, 0.4, 0.3])
    found = sls.solve(space, 0, c, method=method)
    assert found.converged
    assert_allclose(found.value, -0.16, rtol=1e-10)
    assert_allclose(mass_at(found.design, 1, [-1, 1]), [0.125, 0.875], atol=1e-7)


def test_certificates_of_singular_designs():
    space, c = sls.candidates(powers(GRID, 0, 1, 2)), sls.linear([0.3, 0.4, 0.3])
    best, even = (sls.Design(powers([-1, 1], 0, 1, 2), w) for w in ([1, 7], [1, 1]))
    assert len(sls.solve(space, 0, c).design.weights) == 2
    assert sls.certify(space, best, 0, c).gap < 1e-12
    worse = sls.certify(space, even, 0, c)
    assert_allclose([worse.value, worse.gap, worse.efficiency_bound], [-0.25, 0.09, 0.64])
    assert_allclose(sls.efficiency(even, best, 0, c), 0.64)
    assert sls.certify(space, sls.Design(powers([-1, 0], 0, 1, 2), [1, 1]), 0, c).value == -np.inf


# Lei He, github.com/leihe-stat/Optimal-Design-AC-SLSE
def test_michaelis_menten():
    x = 2.5 / 0.367
    space = sls.regression(
        lambda x, b: b[0] * x / (b[1] + x), [0.467, 25], np.linspace(0, 150, 1001)
    )
    found = sls.solve(space, 0.7, sls.linear([x / (25 + x), -0.467 * x / (25 + x) ** 2]))
    assert found.converged
    assert_allclose(found.design.settings, [0, 18.75, 150])
    assert_allclose(found.design.weights, [0.16661, 0.71429, 0.11910], atol=5e-6)


def test_regression_in_two_factors():
    grid = np.array(list(itertools.product(np.linspace(0, 2, 9), repeat=2)))
    space = sls.regression(
        lambda x, b: b[0] * jnp.exp(-b[1] * x[0] - b[2] * x[1]), [2, 1, 0.5], grid
    )
    decay = np.exp(-grid @ [1, 0.5])
    X = decay[:, None] * np.column_stack([np.ones(81), -2 * grid])
    found = sls.solve(space, 0.3)
    equations.assert_certified(X, found, "D")
    assert_allclose(found.design.settings, [[0, 0], [0, 2], [1, 0]])


@pytest.mark.parametrize("top", [1000, 1e-40, 1e60])
def test_units_do_not_matter(top):
    plain, scaled = (
        sls.solve(sls.candidates(powers(x, 0, 1, 2, 3)), 0.3) for x in (GRID, (GRID + 1) * top / 2)
    )
    assert scaled.converged
    assert_allclose(scaled.design.weights, plain.design.weights, atol=1e-7)
    assert_allclose(scaled.value, plain.value + 12 * np.log(top / 2), rtol=1e-10)
    assert_allclose(sls.efficiency(scaled.design, scaled.design, 0.3), 1)


@pytest.mark.parametrize("criterion", ["D", "A", "I"])
def test_a_narrow_factor_keeps_its_midpoint(criterion):
    a, b = np.array(list(itertools.product(np.linspace(0, 1e-3, 11), np.linspace(0, 1, 11)))).T
    found = sls.solve(
        sls.candidates(np.column_stack([a**0, a, b, a * a, b * b, a * b])), 0.5, criterion
    )
    assert found.converged
    assert mass_at(found.design, 1, [5e-4])[0] > 0.2


@pytest.mark.parametrize("criterion", ["D", "A"])
def test_three_factors_on_a_fine_grid(criterion):
    x = np.array(list(itertools.product(np.linspace(0, 1, 41), repeat=3)))
    X = np.column_stack([x, x**2, x * np.roll(x, 1, axis=1)])
    equations.assert_certified(X, sls.solve(sls.candidates(X), 0.7, criterion), criterion)


def test_two_rows_for_three_parameters_are_refused():
    with pytest.raises(ValueError, match=r"span 2 of 3 dimensions.*rank deficient"):
        sls.candidates([[1, -1, -1], [1, 1, 1]])


def test_a_determinant_beyond_float64():
    X = np.random.default_rng(0).normal(size=(40, 8))
    plain, huge = (sls.solve(sls.candidates(X * scale), 0.5) for scale in (1, 1e100))
    uniform = sls.Design(X * 1e100, np.ones(40))
    assert_allclose(huge.value, plain.value + 1600 * np.log(10))
    expected = np.exp((equations.parts(X, np.full(40, 1 / 40), 0.5, "D")[0] - plain.value) / 8)
    assert_allclose(sls.efficiency(uniform, huge.design, 0.5), expected)


@pytest.mark.parametrize("method", ["closed-form", "multiplicative"])
def test_an_optimum_on_many_points_is_kept_whole(method):
    found = sls.solve(sls.binary(13), 0.2, method=method)
    assert np.isclose(found.design.weights, 1 / 1716).sum() == 1716
    equations.assert_certified(equations.cube(13), found, "D")


def test_an_intercept_stops_the_design_moving_with_t():
    first, *others = sls.sweep(sls.candidates(powers(GRID, 0, 1, 2, 3)), [0, 0.5, 1 - 1e-9])
    for found in others:
        assert found.converged
        assert_allclose(found.design.weights, first.design.weights, atol=1e-7)
        assert_allclose(found.value, first.value + np.log(1 - found.t), rtol=1e-10)
