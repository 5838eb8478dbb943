"""The estimates of `fit` and `estimate_t`, against their definitions and their theory."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

import sls_jax as sls
from oracles import equations

BLOCKS = sls.theory.d3(7).T.astype(float)


def literal_fit(mean, start, y):
    """Wang and Leblanc's estimator as it is defined, with a different V for every run."""
    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "jac": "3-point"}
    ols = least_squares(lambda theta: y - mean(theta), start, **tight).x
    m, e = mean(ols), y - mean(ols)
    s2, m3, m4 = (np.mean((e - e.mean()) ** k) for k in (2, 3, 4))
    V = np.array(
        [[s2 + 0 * m, m3 + 2 * m * s2], [m3 + 2 * m * s2, m4 - s2**2 + 4 * m * m * s2 + 4 * m * m3]]
    )
    whiten = np.linalg.inv(np.linalg.cholesky(V.transpose(2, 0, 1)))

    def terms(x):
        r = np.column_stack([y - mean(x[:-1]), y**2 - mean(x[:-1]) ** 2 - x[-1]])
        return (whiten @ r[:, :, None]).ravel()

    return ols, least_squares(terms, [*ols, s2], **tight).x


def test_a_linear_fit_minimises_the_stated_sum():
    X = np.tile(BLOCKS, (10, 1))
    y = X @ np.arange(7) + np.random.default_rng(0).exponential(size=70) - 1
    found = sls.fit(X, y, estimator="minimum")
    ols, best = literal_fit(lambda theta: X @ theta, np.zeros(7), y)
    assert_allclose(found.ols_theta, ols, atol=1e-7)
    assert_allclose([*found.theta, found.sigma2], best, atol=1e-6)
    variance = ((y - X @ ols) ** 2).sum() / 63
    H = equations.information(X, np.full(70, 1 / 70), found.t)
    assert_allclose(found.covariance, (1 - found.t) * variance * np.linalg.inv(H) / 70)
    assert_allclose(found.ols_covariance, variance * np.linalg.inv(X.T @ X))
    with pytest.warns(UserWarning, match="too small"):
        assert_allclose(found.t, sls.estimate_t(y - X @ ols).t)


def test_a_nonlinear_fit_minimises_the_stated_sum():
    x = np.repeat([0, 0.5, 1, 3], 30)
    y = 5 * np.exp(-0.7 * x) + 0.2 * (np.random.default_rng(1).gamma(2, size=120) - 2)
    found = sls.fit(
        x, y, mean=lambda x, b: b[0] * jnp.exp(-b[1] * x), theta=[1, 1], estimator="minimum"
    )
    ols, best = literal_fit(lambda b: b[0] * np.exp(-b[1] * x), [1, 1], y)
    assert_allclose([*found.ols_theta, *found.theta, found.sigma2], [*ols, *best], rtol=1e-6)
    assert "theta2" in repr(found)


def test_a_small_sample_on_which_gauss_newton_crawls():
    X = np.random.default_rng(0).permutation(equations.cube(7))[:21]
    responses = """
        -0.648988 0.179924 -0.658918 -0.736867 -0.908130 0.696199 -0.657808
        -0.488866 0.456975 2.542347 -0.796242 -0.071745 1.004499 0.181419
        -0.768420 -0.987483 -0.278436 0.364188 -0.685711 1.471508 -0.657301
    """
    y = np.array(responses.split(), float)
    _, best = literal_fit(lambda theta: X @ theta, np.zeros(7), y)
    # The sum is flat here, so the two minimisers agree to about 1e-4 only.
    assert_allclose(sls.fit(X, y, estimator="minimum").theta, best[:-1], atol=5e-4)


@pytest.mark.parametrize("estimator", ["one-step", "minimum"])
def test_a_large_response_costs_no_accuracy(estimator):
    X = np.tile(BLOCKS, (30, 1))
    noise = np.round(np.random.default_rng(2).exponential(size=210) * 2**12) / 2**12 - 1
    small = sls.fit(X, noise, estimator=estimator)
    large = sls.fit(X, noise + X @ np.full(7, 2.0**30), estimator=estimator)
    assert_allclose(large.theta - 2**30, small.theta, atol=2e-6)
    assert_allclose(large.standard_errors, small.standard_errors, rtol=1e-5)


def test_the_covariance_is_the_theorys():
    X, random = np.tile(BLOCKS, (100, 1)), np.random.default_rng(3)
    X = np.vstack([X, np.tile(np.eye(7), (30, 1))])
    fits = [sls.fit(X, random.exponential(size=len(X)) - 1) for _ in range(250)]
    H = equations.information(X, np.full(len(X), 1 / len(X)), 0.5)
    error = len(X) * np.mean([found.theta @ found.theta for found in fits])
    assert_allclose(error, 0.5 * np.trace(np.linalg.inv(H)), rtol=0.12)  # Three standard errors.


@pytest.mark.parametrize("k", [1, 4, 20])
def test_t_of_a_gamma_law(k):
    assert_allclose(sls.t_from_shape(2 / np.sqrt(k), 3 + 6 / k), 2 / (k + 3))
    found = sls.estimate_t(np.random.default_rng(k).gamma(k, size=5000), level=0.999)
    assert found.interval[0] < 2 / (k + 3) < found.interval[1] < found.interval[0] + 0.25


def test_the_interval_reaches_zero_for_symmetric_errors():
    assert sls.estimate_t(np.random.default_rng(0).normal(size=500)).interval[0] == 0


def test_a_small_sample_warns():
    with pytest.warns(UserWarning, match="too small"):
        assert 0 <= sls.estimate_t([0.1, 0.5, -0.3, 2.0, 0.2, -0.4]).t < 1
