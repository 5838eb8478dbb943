"""Lemmas 1 to 4 on random candidate sets, which share one shape so that they compile once."""

import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import sls_jax as sls
from oracles import equations

problems = given(st.integers(0, 2**32), st.floats(0, 0.99), st.sampled_from("DA"))


def draw(seed):
    random = np.random.default_rng(seed)
    X = random.normal(random.normal(), 1, (10, 3))
    return X, sls.candidates(X), *random.dirichlet(np.full(10, 2), 2)


@problems
def test_lemma_1(seed, t, criterion):
    _, space, p, other = draw(seed)
    ends = [sls.phi(space, each, t, criterion) for each in (p, other)]
    assert sls.phi(space, 0.3 * p + 0.7 * other, t, criterion) >= np.dot([0.3, 0.7], ends)


@problems
def test_lemma_2(seed, t, criterion):
    X, space, p, other = draw(seed)
    _, psi, bound = equations.parts(X, p, t, criterion)
    with jax.enable_x64(True):
        slope = jax.jvp(lambda p: sls.phi(space, p, t, criterion), (p,), (other - p,))[1]
    assert_allclose(slope, other @ psi - bound, atol=1e-11 * bound)


@problems
def test_lemma_3(seed, t, criterion):
    X, space, p, _ = draw(seed)
    best = sls.solve(space, t, criterion)
    equations.assert_certified(X, best, criterion)
    climbed, _ = equations.iterate(X, p, t, criterion, 30)
    assert equations.parts(X, climbed, t, criterion)[0] <= best.value + best.gap + 1e-12


@problems
def test_lemma_4(seed, t, criterion):
    X, space, p, _ = draw(seed)
    best = sls.solve(space, t, criterion)
    for masses in (p, equations.iterate(X, p, t, "D", 20)[0]):
        found = sls.certify(space, masses, t, criterion)
        assert found.value - 1e-9 <= best.value <= found.value + found.gap + 1e-12
        true_efficiency = sls.efficiency(sls.Design(X, masses), best.design, t, criterion)
        assert found.efficiency_bound - 1e-12 <= true_efficiency <= 1 + 1e-9
