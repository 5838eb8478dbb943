"""Models that lose digits in float64, against forms of the same models that do not."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import exprel, gammainc, spherical_jn

import sls_jax as sls

AVERAGE_DECAY = "b*(1-exp(-k*x))/(k*x)"
ORAL = "d*a/(a-e)*(exp(-e*x)-exp(-a*x))"


def decay_gradients(x, k):
    slope = -gammainc(2, k * x) / (k * k * x)
    return np.column_stack([exprel(-k * x), slope])


def sphere_gradients(x, radius):
    u = x * radius
    form = 3 * spherical_jn(1, u) / u
    return np.column_stack([form**2, -6 * form * x * spherical_jn(2, u) / u])


def gate_gradients(x):
    """Of the opening rate in Hodgkin and Huxley's model, whose 0 / 0 lies at x = -40."""
    u = (x + 40) / 10
    slope = gammainc(2, np.abs(u)) / np.expm1(-np.abs(u)) ** 2
    slope = np.where(u > 0, slope, 1 - slope)
    rate = 1 / exprel(-u)
    return np.column_stack([10 * rate, -slope, rate - u * slope])


def sinc_gradients(x):
    u = 5 * (x - 0.3)
    slope = -spherical_jn(1, np.abs(u)) * np.sign(u)
    return np.column_stack([np.sinc(u / np.pi), slope * (x - 0.3), -5 * slope])


def grating_gradients(x):
    """Of five slits, as a sum of cosines."""
    amplitude = 1 + 2 * np.cos(2 * np.pi * x) + 2 * np.cos(4 * np.pi * x)
    slope = 4 * np.pi * x * (np.sin(2 * np.pi * x) + 2 * np.sin(4 * np.pi * x))
    return np.column_stack([amplitude**2, 2 * amplitude * slope])


CASES = {
    "sinc": ("a*sin(w*(x-c))/(w*(x-c))", {"a": 1, "w": 5, "c": 0.3}, -1, 2, sinc_gradients),
    "grating": ("a*(sin(5*pi*x/d)/sin(pi*x/d))^2", {"a": 1, "d": 1}, 0, 1.5, grating_gradients),
    "decay": (AVERAGE_DECAY, {"b": 1, "k": 1}, 0, 10, lambda x: decay_gradients(x, 1)),
    "slow decay": (AVERAGE_DECAY, {"b": 1, "k": 0.3}, 0, 10, lambda x: decay_gradients(x, 0.3)),
    "linear": (
        "~ I((1-exp(-x))/x) + exp(-x)",
        None,
        0,
        30,
        lambda x: np.column_stack([np.ones(len(x)), exprel(-x), np.exp(-x)]),
    ),
    "sphere": (
        "a*(3*(sin(x*r)-x*r*cos(x*r))/(x*r)^3)^2",
        {"a": 1, "r": 30},
        0,
        0.5,
        lambda x: sphere_gradients(x, 30),
    ),
    "gate": ("a*(x-m)/(1-exp(-(x-m)/s))", {"a": 1, "m": -40, "s": 10}, -100, 50, gate_gradients),
    "Box-Cox": (
        "a+b*(x^p-1)/p",
        {"a": 1, "b": 1, "p": 0},
        2,
        12,
        lambda x: np.log(x)[:, None] ** [0, 1, 2] / [1, 1, 2],
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_a_removable_singularity_does_not_mislead_the_search(name):
    text, theta, low, high, gradients = CASES[name]
    found = sls.solve(sls.model(text, {"x": sls.interval(low, high)}, theta=theta), 0.5)
    on_grid = sls.solve(sls.candidates(gradients(np.linspace(low + 1e-12, high, 30_000))), 0.5)
    assert found.converged
    assert -1e-8 < found.value - on_grid.value < 1e-6


def test_gradients_near_a_removable_singularity_keep_their_digits():
    x = np.geomspace(1e-30, 1, 31)
    space = sls.model(AVERAGE_DECAY, {"x": [0, *x]}, theta={"b": 1, "k": 2})
    assert_allclose(space.points, [[1, 0], *decay_gradients(x, 2)], rtol=0, atol=1e-9)


@pytest.mark.parametrize("name", ["sinc", "grating"])
def test_a_grid_may_miss_a_singularity_by_its_last_digit(name):
    text, theta, _, _, gradients = CASES[name]
    x = np.linspace(0, 1, 11)
    space = sls.model(text, {"x": x}, theta=theta)
    assert_allclose(space.points, gradients(x), rtol=0, atol=1e-9)


def test_a_limit_is_found_on_the_diagonal_of_two_factors():
    space = sls.model("u*(a-b)/log(a/b)", {"a": [5, 10], "b": [5, 10]}, theta={"u": 3})
    assert_allclose(space.points[:, 0], [5, 5 / np.log(2), 5 / np.log(2), 10])


def test_the_height_of_a_peak_is_best_measured_on_top():
    text, theta, low, high, _ = CASES["sinc"]
    space = sls.model(text, {"x": sls.interval(low, high)}, theta=theta)
    found = sls.solve(space, 0, sls.linear([1, 0, 0]))
    assert found.converged
    assert found.value == pytest.approx(-1, abs=1e-9)


def test_a_fit_takes_the_limit_beside_a_tiny_dose():
    x = np.array([0, 1e-7, 0.1, 0.3, 1, 2, 4, 8])
    y = 5 * exprel(-0.7 * x) + 1e-3 * np.random.default_rng(0).normal(size=8)
    found = sls.fit({"x": x}, y, mean=AVERAGE_DECAY, theta={"b": 1, "k": 1})
    assert_allclose(found.theta, [5, 0.7], rtol=2e-3)


@pytest.mark.parametrize("rate", [0.30003, 0.300001])
def test_rounding_noise_is_never_called_optimal(rate):
    space = sls.model(ORAL, {"x": sls.interval(0, 48)}, theta={"d": 1, "a": rate, "e": 0.3})
    with pytest.warns(sls.ConvergenceWarning, match="rounding"):
        found = sls.solve(space, 0)
    # As the two rates meet, the gradients span x^k exp(-0.3 x) for k = 1, 2, 3.
    x = np.linspace(0, 48, 4801)
    limit = sls.candidates(x[:, None] ** [1, 2, 3] * np.exp(-0.3 * x)[:, None])
    places = np.rint(100 * found.design.settings).astype(int)
    truth = sls.efficiency(sls.Design(limit.points[places], found.design.weights), limit, 0)
    assert not found.converged
    assert found.efficiency_bound < truth


def test_the_gap_allows_for_the_rounding_of_large_squares():
    space = sls.model("~ x + I(x^2)", {"x": sls.interval(1.7e9, 1.7e9 + 3600)})
    with pytest.warns(sls.ConvergenceWarning, match="centre"):
        found = sls.solve(space, 0)
    best = np.log(4 / 27 * 1800.0**6)
    assert abs(found.value - best) < found.gap
