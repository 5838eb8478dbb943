"""phi, psi and H as JAX functions: their values, derivatives and dtypes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sls_jax as sls
from oracles import equations
from tests.support.processes import python

RANDOM = np.random.default_rng(0).normal(1, 1, (12, 4)) * [1, 10, 0.1, 1]
LOADS = np.arange(1, 5)
SPACES = {
    "binary": (sls.binary(4), equations.cube(4)),
    "ternary": (sls.ternary(3), equations.cube(3, (0, 1, -1))),
    "limited": (sls.binary(4, (LOADS, 6)), equations.cube(4)[equations.cube(4) @ LOADS <= 6]),
    "candidates": (sls.candidates(RANDOM), RANDOM),
}


@pytest.mark.parametrize("criterion", ["D", "A", "I"])
@pytest.mark.parametrize("name", SPACES)
def test_equations_1_to_5(name, criterion):
    space, X = SPACES[name]
    p = equations.masses(len(X))
    value, psi, _ = equations.parts(X, p, 0.6, criterion)
    assert np.array_equal(space.points, X)
    assert_allclose(sls.phi(space, p, 0.6, criterion), value, rtol=1e-12)
    assert_allclose(sls.psi(space, p, 0.6, criterion), psi, rtol=1e-11)
    assert_allclose(sls.information(space, p, 0.6), equations.information(X, p, 0.6), atol=1e-12)


@pytest.mark.parametrize("criterion", ["D", "A", "I"])
@pytest.mark.parametrize("q", [1, 5])
def test_weight_classes_are_the_cube_with_even_masses(q, criterion):
    X, totals = equations.cube(q), equations.masses(q)
    ones = X.sum(1).astype(int) - 1
    p = (totals / np.bincount(ones))[ones]
    value, psi, _ = equations.parts(X, p, 0.7, criterion)
    space = sls.weight_classes(q)
    assert_allclose(sls.phi(space, totals, 0.7, criterion), value, rtol=1e-12)
    assert_allclose(sls.psi(space, totals, 0.7, criterion)[ones], psi, rtol=1e-12)
    assert_allclose(sls.information(space, totals, 0.7), equations.information(X, p, 0.7))


@pytest.mark.parametrize("name", ["limited", "candidates"])
def test_derivatives_in_p_and_t_under_jit(name, x64):
    space, X = SPACES[name]
    p, t = equations.masses(len(X)), 0.4
    _, psi, _ = equations.parts(X, p, t, "D")
    inverse, g = np.linalg.inv(equations.information(X, p, t)), p @ X

    def phi(p, t):
        return sls.phi(space, p, t)

    by_p, by_t = jax.jit(jax.grad(phi, (0, 1)))(p, t)
    assert_allclose(by_p, psi - t * g @ inverse @ g, rtol=1e-10)
    assert_allclose(by_t, -g @ inverse @ g, rtol=1e-10)
    assert_allclose(jax.jit(jax.hessian(phi, 1))(p, t), -((g @ inverse @ g) ** 2), rtol=1e-10)


def test_the_hessian_in_p_is_the_jacobian_of_psi_along_the_simplex(x64):
    space, X = SPACES["binary"]
    p, direction = equations.masses(len(X)), equations.masses(len(X), 1) - 1 / len(X)
    hessian = np.asarray(jax.jit(jax.hessian(lambda p: sls.phi(space, p, 0.5, "A")))(p))
    slope = jax.jvp(lambda p: sls.psi(space, p, 0.5, "A"), (p,), (direction,))[1]
    assert_allclose(direction @ hessian @ direction, direction @ np.asarray(slope), rtol=1e-10)


@pytest.mark.parametrize("criterion", ["D", "A"])
def test_a_singular_lane_spoils_no_other(criterion, x64):
    space, X = SPACES["binary"]
    good, flat = equations.masses(15), np.append(np.full(7, 1 / 7), np.zeros(8))
    batch = jnp.array([good, flat, np.eye(15)[14]])
    each = jax.vmap(jax.value_and_grad(lambda p: sls.phi(space, p, 0.5, criterion)))
    values, gradients = jax.jit(each)(batch)
    assert_allclose(values, [equations.parts(X, good, 0.5, criterion)[0], -np.inf, -np.inf])
    assert np.isfinite(gradients).all()
    assert (sls.psi(space, flat, 0.5, criterion) == np.inf).all()


def test_results_follow_the_dtype_of_the_inputs():
    space, p = SPACES["binary"][0], equations.masses(15)
    exact = sls.phi(space, p, 0.5)
    single = jax.jit(lambda p, t: sls.phi(space, p, t))(p, 0.5)
    assert (exact.dtype, single.dtype) == (np.float64, np.float32)
    assert sls.phi(space, p.astype(np.float32), 0.5).dtype == np.float32
    assert_allclose(single, exact, rtol=1e-5)
    assert_allclose(jax.jit(lambda x: x + float(sls.phi(space, p, 0.5)))(0.0), exact, rtol=1e-6)


def test_the_users_jax_settings_are_left_alone():
    code = """
import jax, sls_jax as sls
before = dict(jax.config.values)
sls.solve(sls.binary(3), 0.5, method="multiplicative")
print(before == dict(jax.config.values), jax.numpy.ones(1).dtype)
"""
    assert python(code).split() == ["True", "float32"]
