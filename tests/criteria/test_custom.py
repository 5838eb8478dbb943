"""A user's own function of H."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import sls_jax as sls
from oracles import equations

T = 0.6
X = np.random.default_rng(0).normal(1, 1, (8, 3)) * [1, 3, 0.5]
SPACE = sls.candidates(X)


def mixed(H, xp=jnp):
    """Neither homogeneous nor the same in other units."""
    return xp.linalg.slogdet(H)[1] - xp.linalg.inv(H)[0, 0] + xp.sqrt(H[1, 1])


MIXED = sls.custom(mixed)


def value(points, p):
    return mixed(equations.information(points, p / p.sum(), T), np)


@pytest.fixture(scope="module")
def optimum():
    return -minimize(lambda z: -value(X, z * z), np.ones(len(X)), jac="3-point", tol=1e-12).fun


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "multiplicative"}, {"accelerate": True}, {"method": "optax"}],
    ids=str,
)
def test_every_method_finds_its_optimum(options, optimum):
    found = sls.sweep(SPACE, [T, 0.1], MIXED, tol=1e-9, **options)[0]
    assert (found.converged, found.efficiency_bound) == (True, None)
    assert_allclose([found.value, value(found.design.points, found.design.weights)], optimum, 1e-8)


def test_it_is_certified_planned_and_checked(optimum):
    p = equations.masses(len(X))
    found, steps = sls.certify(SPACE, p, T, MIXED), 1e-6 * (np.eye(len(X)) - p)
    slopes = [(value(X, p + step) - value(X, p - step)) / 2e-6 for step in steps]
    assert_allclose([found.value, found.gap], [value(X, p), max(slopes)], 1e-6)
    plan = sls.plan(SPACE, 12, T, MIXED)
    assert (plan.efficiency, found.efficiency_bound) == (None, None)
    assert optimum - 0.05 < plan.value == pytest.approx(value(plan.points, np.ones(12)))
    assert sls.check_gradients(SPACE, T, MIXED).passed
    with pytest.raises(ValueError, match="no efficiency"):
        sls.efficiency(plan, SPACE, T, MIXED)


def test_it_works_inside_grad(x64):
    p = jnp.asarray(equations.masses(len(X)))
    slope = jax.grad(lambda p: sls.phi(SPACE, p, T, MIXED))(p)
    psi = sls.psi(SPACE, p, T, MIXED)
    assert_allclose(slope - slope @ p, psi - psi @ p, atol=1e-11)


def assert_is_linear(K, wrap=lambda function: function, **options):
    own = sls.custom(wrap(lambda H: -jnp.sum(K * jnp.linalg.solve(H, K))))
    found, expected = sls.solve(SPACE, T, own, **options), sls.solve(SPACE, T, sls.linear(K))
    assert found.converged
    assert found.value == pytest.approx(expected.value, rel=1e-10)


@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit], ids=["plain", "jit"])
def test_functions_that_differ_in_a_constant_are_told_apart(wrap):
    for seed in (0, 1):
        assert_is_linear(np.random.default_rng(seed).normal(size=(3, 400)), wrap)


def test_writing_into_a_constant_does_not_reach_a_later_function():
    K = np.random.default_rng(2).normal(size=(3, 400))
    same = K.copy()
    assert_is_linear(K)
    K[0] *= 5
    assert_is_linear(same, accelerate=True)
    assert_is_linear(K)


def test_a_function_may_hold_a_random_key():
    key = jax.random.key(0)
    own = sls.custom(lambda H: jnp.linalg.slogdet(H)[1] + jax.random.uniform(key))
    assert 0 < sls.solve(SPACE, T, own).value - sls.solve(SPACE, T).value < 1


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (jnp.linalg.det, "not concave"),
        (lambda H: jnp.linalg.eigvalsh(H)[-1], "not concave"),
        (lambda H: jnp.linalg.slogdet(H)[1] + 1e-3 * jnp.trace(H) ** 2, "not concave"),
        (lambda H: jnp.trace(H) + jax.lax.stop_gradient(jnp.trace(H)), "not concave"),
        (lambda H: jnp.trace(jnp.linalg.inv(H)), "grow"),
        (lambda H: jnp.linalg.slogdet(H)[1] - H[0, 0], "grow"),
        (lambda H: 0 * H[0, 0], "grow"),
        (lambda H: jnp.log(H[0, 0] - 1), "not finite"),
        (lambda H: H, "one number"),
        (lambda H: jnp.trace(H).astype("float32"), "float32"),
        (np.linalg.det, "jax.numpy"),
        (lambda H, more: 0, "missing 1 required"),
    ],
)
def test_a_function_whose_certificate_would_be_false_is_refused(function, message):
    with pytest.raises(ValueError, match=message):
        sls.solve(SPACE, T, sls.custom(function))


@pytest.mark.parametrize("name", ["found.json", "found.csv"])
def test_a_file_needs_the_function_again(name, command):
    Path("mine.py").write_text("from jax.numpy import linalg\nphi = lambda H: linalg.slogdet(H)[1]")
    assert command(f"solve --q 3 --t 0.5 --custom mine.py:phi --out {name}")[0] == 0
    (found,) = sls.load(name)
    assert (found.criterion, found.efficiency_bound) == ("custom", None)
    status, _, err = command(f"certify {name}")
    assert (status, "--custom" in err) == (2, True)
    status, out, _ = command(f"certify {name} --custom mine.py:phi --json")
    expected = pytest.approx(sls.solve(sls.binary(3), 0.5).value)
    assert (status, json.loads(out)["certificates"][0]["value"]) == (0, expected)
    for text in ("mine.py", "mine.py:psi", "missing.py:phi"):
        assert command(f"plan --q 3 --t 0.5 --runs 6 --custom {text}")[0] == 2
