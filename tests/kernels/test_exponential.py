"""The passes that store no masses give the sums of exp(z'Lz) over every point."""

from dataclasses import replace
from fractions import Fraction
from functools import cache

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import sls_jax as sls
from oracles import equations
from sls_jax.kernels.cube import exponential
from sls_jax.kernels.cube.exponential import Exponent, PointwisePass, ProductPass
from sls_jax.kernels.cube.exponential_masses import ExponentialMasses
from sls_jax.kernels.cube.slabs import SlabKernel

LOADS = np.array([3, 1, 4, 1, 5, 9, 2, 6, 5])
BINARY = equations.cube(9)
CUBES = {
    "binary": (sls.binary(9).store, BINARY),
    "ternary": (sls.ternary(6).store, equations.cube(6, (0, 1, -1))),
    "limited": (sls.binary(9, (LOADS, 17)).store, BINARY[BINARY @ LOADS <= 17]),
}
FLOAT64 = np.dtype("float64")
SEEDS = st.integers(0, 2**32 - 1)


def extended(X):
    return np.column_stack([X, np.ones(len(X))])


def log_masses(X, matrix):
    Z = extended(X).astype(np.longdouble)
    return ((Z @ matrix) * Z).sum(1)


def true_sums(X, logs):
    return ((extended(X).T * np.exp(logs)) @ extended(X)).astype(float)


def normalised(X, matrix):
    """The exponent whose largest mass is 1."""
    matrix = matrix.copy()
    matrix[-1, -1] -= float(log_masses(X, matrix).max())
    return Exponent(0 * matrix, 0 * matrix).plus(matrix)


def random_matrix(q, seed):
    """Rough, or a ridge along a plane as near an optimum, or peaked at the null point."""
    random = np.random.default_rng(seed)
    rough = random.normal(size=(q + 1, q + 1))
    normal = np.append(random.uniform(0.5, 1.5, q), -random.uniform(0, q / 2) * (seed % 3 - 1))
    return (rough + rough.T) / 20 - (seed % 3 > 0) * np.outer(normal, normal)


@cache
def compiled(cube_pass):
    return jax.jit(cube_pass.sums)


def sums_in_three_calls(cube_pass, cube, exponent):
    """The last call reaches past the end of the cube."""
    count = cube_pass.block_count // 3 + 1
    with jax.enable_x64(True):
        calls = [
            compiled(cube_pass)(exponent, cube.constraints, first * count, count)
            for first in range(3)
        ]
    return np.sum(calls, axis=0)


@pytest.mark.parametrize("name", ["binary", "ternary"])
@given(seed=SEEDS, fraction=st.sampled_from([0.001, 0.1, 0.999]))
def test_the_products_are_right_over_their_whole_range(name, seed, fraction):
    cube, X = CUBES[name]
    products = ProductPass.of(cube, "cpu", 16, parts=5)
    matrix = random_matrix(cube.q, seed)
    _, _, w = exponential._tables(products.layout, matrix, np.zeros(1, int))
    matrix *= exponential.MAX_COUPLING / np.abs(w).max()
    assert not products.fits(1.001 * matrix)
    assert products.fits(fraction * matrix)
    exponent = normalised(X, fraction * matrix)
    expected = true_sums(X, log_masses(X, exponent.matrix))
    assert_allclose(sums_in_three_calls(products, cube, exponent), expected, rtol=0, atol=1e-10)


def test_beyond_their_range_the_products_fail_and_the_pointwise_pass_does_not():
    cube, X = CUBES["binary"]
    exponent = normalised(X, 2000 * random_matrix(9, 2))
    expected = true_sums(X, log_masses(X, exponent.matrix))
    products = ProductPass.of(cube, "cpu", 16, parts=5)
    assert not products.fits(exponent.matrix)
    assert not np.allclose(sums_in_three_calls(products, cube, exponent), expected)
    pointwise = PointwisePass.of(cube, "cpu", FLOAT64)
    assert_allclose(sums_in_three_calls(pointwise, cube, exponent), expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("name", "platform", "dtype"),
    [("limited", "cpu", "float64"), ("ternary", "gpu", "float64"), ("limited", "gpu", "float32")],
)
@given(seed=SEEDS, size=st.sampled_from([0.1, 10, 1000]))
def test_the_pointwise_pass_is_right(name, platform, dtype, seed, size):
    cube, X = CUBES[name]
    exponent = normalised(X, size * random_matrix(cube.q, seed))
    pointwise = PointwisePass.of(cube, platform, np.dtype(dtype), parts=3)
    expected = true_sums(X, log_masses(X, exponent.coarse) + log_masses(X, exponent.fine))
    error = np.abs(sums_in_three_calls(pointwise, cube, exponent) - expected).max()
    assert error < 20 * np.finfo(dtype).eps * expected.max()


def test_a_huge_exponent_keeps_a_tiny_change():
    """On the points with four ones, the huge part is exactly zero."""
    cube, X = CUBES["binary"]
    normal = np.append(np.ones(9), -4)
    huge = -1e9 * np.outer(normal, normal)
    tiny = 1e-9 * random_matrix(9, 0)
    exponent = Exponent(0 * huge, 0 * huge).plus(huge).plus(tiny)
    on_plane = X[X.sum(1) == 4]
    expected = true_sums(on_plane, log_masses(on_plane, tiny))
    found = sums_in_three_calls(PointwisePass.of(cube, "cpu", FLOAT64), cube, exponent)
    assert_allclose(found, expected, rtol=1e-14)


@pytest.mark.parametrize("name", ["limited", "ternary"])
def test_the_exact_sums_are_those_of_the_very_masses_that_are_read(name, monkeypatch):
    cube, X = CUBES[name]
    small_steps = replace(
        SlabKernel.of(cube.q, cube.levels), b_digits=1, c_digits=2, step_points=99
    )
    monkeypatch.setattr(cube, "kernel", lambda platform: small_steps)
    exponent = normalised(X, 3 * random_matrix(cube.q, 5))
    masses = ExponentialMasses.on_device(cube, exponent, 1e-30, jax.devices()[0])
    sums, totals = masses.summary(tuple(jax.devices()[:1]))
    listed = np.append(masses.read(0, 101, float), masses.read(101, cube.extent, float))
    assert np.array_equal(np.flatnonzero(listed), cube.ids)
    p = listed[cube.ids]
    assert_allclose(p, np.exp(log_masses(X, exponent.matrix)).astype(float) + 1e-30, rtol=1e-12)

    as_fractions = np.vectorize(Fraction, otypes=[object])
    Z = extended(X).astype(int).astype(object)
    misses = (Z.T * as_fractions(p)) @ Z - as_fractions(sums.high) - as_fractions(sums.low)
    assert (np.abs(misses) <= sums.error).all()
    assert sums.error.max() < 1e-25
    if name == "limited":
        assert_allclose(totals, np.bincount(X.sum(1).astype(int), p, 10), rtol=1e-13)
