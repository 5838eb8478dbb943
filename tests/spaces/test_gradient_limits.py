"""Gradients that autodiff alone gives as NaN, or wrongly, against formulas worked by hand."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares
from scipy.special import expit

import sls_jax as sls
from sls_jax.formulas.factors import Factor
from sls_jax.formulas.formula import formula_of
from sls_jax.spaces.gradients.mean_function import DifferentiableMean
from sls_jax.spaces.model import checked_gradients

LOG3 = np.log(3)


@pytest.mark.parametrize(
    ("text", "theta", "x", "gradient"),
    [
        ("b+(a-b)/(1+(x/c)^h)", {"a": 9, "b": 1, "c": 2, "h": 0.01}, 0, [1, 0, 0, 0]),
        ("b+(a-b)/(1+(c/x)^h)", {"a": 9, "b": 1, "c": 2, "h": 0.7}, 0, [0, 1, 0, 0]),
        ("y0+sqrt(k*max(x-x0,0))", {"y0": 1, "k": 2, "x0": 2}, 1, [1, 0, 0]),
        ("b*x0+k*max(x-x0,0)^p", {"b": 3, "x0": 2, "k": 1, "p": 0.4}, 1, [2, 3, 0, 0]),
        ("k+sqrt(x*k)", {"k": 2}, 0, [1]),
        ("a*(1-exp(-(x/s)^k))", {"a": 1, "s": 2, "k": 0.5}, 0, [0, 0, 0]),
        ("a+abs(x-m)^p", {"a": 1, "m": 3, "p": 1.5}, 3, [1, 0, 0]),
        ("a+b*(x^p-1)/p", {"a": 1, "b": 2, "p": 0}, 3, [1, LOG3, LOG3**2]),
        ("(exp(-a*x)-exp(-b*x))/(b-a)", {"a": 1, "b": 1}, 3, [-4.5 / np.e**3] * 2),
        ("a*exp(k*x)/(1+exp(k*x))", {"a": 2, "k": 1}, 400, [1, 0]),
        ("a*exp(k*x)/(1+exp(k*x))", {"a": 2, "k": 1}, 1e5, [1, 0]),
        ("a/(1+exp(k*x))", {"a": 2, "k": 1}, 900, [0, 0]),
        ("a*log(1+exp(k*x))", {"a": 2, "k": 1}, 900, [900, 1800]),
        ("a*x^h/(x^h+2*x^h)", {"a": 2, "h": 3}, 1e200, [1 / 3, 0]),
    ],
)
def test_a_formula_takes_its_limit(text, theta, x, gradient):
    assert_allclose(gradient_at(text, theta, x), gradient, rtol=1e-7, atol=1e-12)


def gradient_at(text, theta, x):
    formula = formula_of(text, tuple(theta), (Factor("x", (0.0, 1e6), True),))
    settings = np.array([[x], [x + 1]], float)
    return DifferentiableMean(formula.mean).evaluate_with_limits(
        settings, np.array([*theta.values()], float)
    )[1][0]


@pytest.mark.parametrize(
    ("text", "theta", "x"),
    [
        ("((x-m)^2)^0.25", {"m": 3}, 3),
        ("sqrt(k*x)", {"k": 0}, 3),
        ("a*x/k", {"a": 1, "k": 0}, 3),
        ("exp(k*x)", {"k": 1}, 900),
    ],
)
def test_an_infinite_slope_stays_infinite(text, theta, x):
    assert not np.isfinite(gradient_at(text, theta, x)).all()


def test_two_exponentials_that_both_overflow():
    share = expit(-1)
    found = gradient_at("exp(x+a)/(exp(x+a)+exp(x+b))", {"a": 0, "b": 1}, 5000)
    assert_allclose(found, share * (1 - share) * np.array([1, -1]))


def test_the_unused_branch_of_a_where_does_no_harm():
    def mean(x, p):
        return jnp.where(x > p[1], p[0] * jnp.sqrt(x - p[1]), p[0] * x)

    points = sls.regression(mean, [2, 5], [1, 3, 9]).points
    assert_allclose(points, [[1, 0], [3, 0], [2, -0.5]])


def test_many_settings_take_their_limits_together():
    theta = {"y0": 1, "k": 2, "x0": 5.0001}
    model = sls.model("y0+sqrt(k*max(x-x0,0))", {"x": [0, 6, 10]}, theta=theta)
    x = np.linspace(0, 10, 30001)
    root = np.sqrt(2 * np.maximum(x - 5.0001, 0))
    expected = np.column_stack([np.ones_like(x), root / 4, -1 / np.where(root > 0, root, np.inf)])
    assert_allclose(
        checked_gradients(model.formula, model.theta, x[:, None], model.table), expected
    )


def test_a_limit_leaves_the_levels_of_other_factors_alone():
    model = sls.model("~ 0 + I(sin(x)/x):g", {"x": [0, 1], "g": ["a", "b"]})
    assert_allclose(model.points[model.table[:, 0] == 0], np.eye(2), atol=1e-8)


def test_a_hill_slope_can_pass_below_one_with_a_dose_of_zero():
    dose = [0, 0.01, 0.1, 0.3, 1, 3, 10, 30, 100, 1000]
    y = [100.4, 96.8, 89.5, 80.6, 68.1, 52.2, 36.5, 23.7, 15.6, 7.6]
    found = sls.fit(
        {"dose": dose},
        y,
        mean="bottom+(top-bottom)/(1+(dose/ec50)^hill)",
        theta={"bottom": 0, "top": 100, "ec50": 1, "hill": 1},
    )
    assert_allclose(found.ols_theta, [4.758, 100.219, 3.0209, 0.5961], rtol=1e-4)


@pytest.mark.parametrize("threshold", [2.5, 3])
def test_a_threshold_is_fitted_even_from_a_guess_on_a_setting(threshold):
    def mean(p):
        return p[0] + np.sqrt(p[1] * np.maximum(x - p[2], 0))

    x = np.repeat(np.arange(11.0), 2)
    y = mean([1, 2, 3.4]) + 0.05 * np.random.default_rng(0).normal(size=22)
    guess = {"y0": 1, "k": 1, "x0": threshold}
    found = sls.fit({"x": x}, y, mean="y0+sqrt(k*max(x-x0,0))", theta=guess)
    assert_allclose(found.ols_theta, least_squares(lambda p: mean(p) - y, [1, 2, 3.4]).x, rtol=1e-5)
