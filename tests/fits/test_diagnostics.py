"""The fit says when not to believe it, and otherwise keeps quiet."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sls_jax as sls
from sls_jax.fits import least_squares

# Treloar's puromycin data, as given by Bates and Watts (1988).
DOSE = np.repeat([0.02, 0.06, 0.11, 0.22, 0.56, 1.1], 2)
RATE = np.array([76, 47, 97, 107, 123, 139, 159, 152, 191, 201, 207, 200.0])
LINE = np.linspace(0, 10, 40)
NOISE = np.random.default_rng(0).exponential(size=200) - 1


def rate(x, p):
    return p[0] * x / (p[1] + x)


@pytest.mark.parametrize("guess", [[1, 1], [1, 1000], [0, 0.1], [200, -0.4]])
def test_a_poor_guess_finds_the_true_minimum(guess):
    found = sls.fit(DOSE, RATE, mean=rate, theta=guess)
    assert_allclose(found.ols_theta, [212.68, 0.06412], rtol=5e-5)


def test_a_minimum_across_a_pole_is_reported(monkeypatch):
    monkeypatch.setattr(least_squares, "_other_starts", lambda *_: ())
    with pytest.warns(UserWarning, match=r"pole among the data, near x = 0\.489"):
        sls.fit(DOSE, RATE, mean=rate, theta=[26, -0.49])


def test_a_long_narrow_valley_is_followed_to_its_end():
    x, truth = np.linspace(7, 12.5, 150), np.array([-2500, 47, 0.93])

    def mean(x, b):
        return b[0] * (b[1] + x) ** (-1 / b[2])

    y = mean(x, truth) + 1e-7 * NOISE[:150]
    assert_allclose(sls.fit(x, y, mean=mean, theta=[-2000, 50, 0.8]).ols_theta, truth, rtol=1e-4)


def test_a_spread_that_grows_with_the_mean():
    x = np.repeat([1, 3, 10, 30, 100.0], 40)
    with pytest.warns(UserWarning, match="spread .* not constant.*biased"):
        sls.fit(x, rate(x, [10, 20]) * (1 + 0.2 * NOISE), mean=rate, theta=[10, 20])
    for means in (x, np.linspace(-5, 5, 200)):
        with pytest.warns(UserWarning, match="spread .* not constant"):
            sls.fit(means[:, None], means * (1 + 0.2 * NOISE))


@pytest.mark.parametrize(
    ("x", "y", "options", "message"),
    [
        (LINE[:, None], 50 + NOISE[:40], {}, "worse than a constant"),
        (DOSE[:, None] ** [0, 1], 300 * DOSE**0.2 + NOISE[:12], {}, "misses the means"),
        (
            LINE,
            LINE + np.sin(LINE) + 0.1 * NOISE[:40],
            {"mean": lambda x, p: p[0] * x, "theta": 1},
            "stretches",
        ),
    ],
)
def test_a_poor_fit(x, y, options, message):
    with pytest.warns(UserWarning, match=message):
        sls.fit(x, y, **options)


@pytest.mark.parametrize("size", [0, 1, 100])
def test_well_behaved_data_rarely_warn(size):
    X, random = np.tile(sls.binary(4).points, (3, 1)), np.random.default_rng(size)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for _ in range(200):
            sls.fit(X, X @ np.arange(4) * size + random.exponential(size=45) - 1)
    assert len(caught) <= 3


@pytest.mark.parametrize(
    ("x", "y", "mean", "message"),
    [
        (DOSE, 0 * RATE, rate, "every response is 0"),
        (DOSE, np.nan * RATE, rate, "no run has a response"),
        (0 * DOSE + 1, RATE, rate, "do not determine"),
        (0 * DOSE, RATE, rate, "do not determine"),
        (DOSE, RATE, lambda x, p: p[0] * p[1] * x, "do not determine"),
        (DOSE, RATE, lambda x, p: p[0] * jnp.exp(p[1] * 5000 * x), "not finite"),
        (DOSE, rate(DOSE, [3, 2]), rate, "no spread"),
    ],
)
def test_degenerate_data(x, y, mean, message):
    with pytest.raises(ValueError, match=message):
        sls.fit(x, y, mean=mean, theta=[1, 1])


def test_the_interval_for_t_covers_a_long_tail():
    samples = np.random.default_rng(0).exponential(size=(100, 400))
    intervals = np.array([sls.estimate_t(sample).interval for sample in samples])
    assert ((intervals[:, 0] <= 0.5) & (intervals[:, 1] >= 0.5)).sum() >= 93
    assert np.diff(intervals).mean() < 0.25
