"""Nonlinear models: what the mean reads, its limits, and designs evaluated under another model."""

import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sls_jax as sls
from oracles import equations

DOSES = np.linspace(0, 150, 601)


def rate(x, p):
    return p[0] * x / (p[1] + x)


def gradients(x, half):
    return np.column_stack([x / (half + x), -x / (half + x) ** 2])


def test_a_design_is_evaluated_at_its_settings_under_the_reference(tmp_path):
    first, second = (sls.regression(rate, [1, half], DOSES) for half in (25, 5))
    a, b = sls.solve(first, 0.5), sls.solve(second, 0.5)
    sls.save(tmp_path / "a.csv", a)
    sls.save(tmp_path / "b.json", b)
    loaded = sls.load(tmp_path / "a.csv")[0], sls.load(tmp_path / "b.json")[0]
    others = (b, second, sls.reduce_support(b), loaded[1], pickle.loads(pickle.dumps(b)))
    for design in (a, loaded[0]):
        assert_allclose([sls.efficiency(design, x, 0.5) for x in others], 0.601136, atol=1e-6)
    value = equations.parts(gradients(a.design.settings, 5), a.design.weights, 0.5, "D")[0]
    assert_allclose(sls.certify(second, a, 0.5).value, value)

    coarse = sls.regression(rate, [1, 5], DOSES[::40])  # It lacks one of a's settings.
    assert_allclose(sls.certify(coarse, a, 0.5).value, value)
    with pytest.raises(ValueError, match="outside the grid"):
        sls.certify(sls.regression(rate, [1, 5], DOSES[:401]), a, 0.5)
    with pytest.raises(ValueError, match="without its model"):
        sls.efficiency(
            a, sls.load(Path(__file__).parent.parent / "stored" / "regression-1.json")[0], 0.5
        )
    line = sls.regression(lambda x, p: p[0] * x, [1], DOSES)
    assert 0.5 < sls.efficiency(a, line, 0) < 0.51


@pytest.mark.parametrize(
    ("mean", "grid", "message"),
    [
        (lambda x, p: p[0] + p[1] * x / (p[2] + x), DOSES, "reads 3 parameters, and theta has 2"),
        (lambda x, p: p[0] * x + p[-3], DOSES, "reads 3 parameters"),
        (lambda x, p: jnp.polyval(p[:4], x), DOSES, "reads 4 parameters"),
        (lambda x, p: p[0] + jnp.exp(p)[2] * x, DOSES, "reads past the end"),
        (lambda x, p: p[0] + p[x.astype(int)], np.arange(9.0) % 3, "reads past the end"),
        (
            lambda x, p: p[0] * x[0] + p[1] * x[2],
            DOSES[:40].reshape(2, 20).T,
            "3 factors, and x has 2",
        ),
        (lambda x, p: p[0] + p[1] * x[0], DOSES, "x is one number"),
    ],
)
def test_reading_past_the_end(mean, grid, message):
    with pytest.raises(ValueError, match=message):
        sls.regression(mean, [1, 25], grid)
    with pytest.raises(ValueError, match=message):
        sls.fit(grid, np.cos(np.arange(len(grid))), mean=mean, theta=[1, 25])


def unpacked(x, p):
    top, half = p
    return top * x / (half + x)


@pytest.mark.parametrize(
    "mean",
    [
        unpacked,
        lambda x, p: p[-2] * x + p[1:].sum(),
        lambda x, p: jnp.interp(x, jnp.array([0.0, 150]), p),
        lambda x, p: p[(x > 70).astype(int)],
        lambda x, p: p.at[0].mul(x).sum(),
    ],
)
def test_lawful_ways_to_read(mean):
    assert sls.regression(mean, [1, 25], DOSES[::60]).q == 2


def hill(x, p):
    return p[0] / (1 + jnp.exp(p[2] * (jnp.log(x) - jnp.log(p[1]))))


@pytest.mark.parametrize(
    ("mean", "theta", "limit"),
    [
        (hill, [1, 25, 2], [1, 0, 0]),
        (hill, [7, 25, -0.4], [0, 0, 0]),
        (lambda x, p: p[0] + p[1] * x ** p[2], [1, 2, 0.3], [1, 0, 0]),
        (lambda x, p: p[0] + p[1] * x * jnp.log(x), [1, 2], [1, 0]),
        (lambda x, p: p[0] * (1 - jnp.exp(-p[1] * x)) / x, [3, 0.02], [0.02, 3]),
        (lambda x, p: p[0] * jnp.exp(-p[1] / x), [3, 40], [0, 0]),
    ],
)
def test_a_gradient_takes_its_limit(mean, theta, limit):
    assert_allclose(sls.regression(mean, theta, DOSES[::30]).points[0], limit, rtol=1e-8)


@pytest.mark.parametrize(
    ("mean", "grid"),
    [
        (lambda x, p: p[0] + p[1] * jnp.log(x), DOSES),
        (lambda x, p: p[0] + p[1] * jnp.abs(x) / x, DOSES - 75),
        (lambda x, p: p[0] + p[1] * x[0] / (x[0] + x[1]), [*equations.cube(2), [0, 0]]),
        (lambda x, p: p[0] + jnp.sqrt(x - p[1]), DOSES),
    ],
)
def test_no_limit_is_made_up(mean, grid):
    with pytest.raises(ValueError, match="no finite limit"):
        sls.regression(mean, [1, 2], grid)


def test_a_fit_takes_the_limit_too():
    x = np.repeat([0, 5, 15, 40, 150.0], 12)
    y = 9 / (1 + (x / 25) ** 2) + 0.1 * (np.random.default_rng(0).exponential(size=60) - 1)
    plain = sls.fit(x + 1e-30, y, mean=hill, theta=[8, 20, 1])
    assert_allclose(sls.fit(x, y, mean=hill, theta=[8, 20, 1]).theta, plain.theta, rtol=1e-8)


@pytest.mark.parametrize("call", [sls.solve, sls.sweep, lambda space, t: sls.plan(space, 4, t)])
def test_a_traced_t_points_to_phi_and_psi(call):
    for transform in (jax.jit, jax.grad):
        with pytest.raises(ValueError, match="phi, psi"):
            transform(lambda t: call(sls.binary(3), t))(0.5)
