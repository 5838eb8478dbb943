"""Gradient ascent with Optax finds the same optimum, or keeps its best design."""

import optax
import pytest
from numpy.testing import assert_allclose

import sls_jax as sls
from oracles import equations


@pytest.mark.parametrize("criterion", ["D", "A"])
def test_it_finds_the_same_h_as_the_multiplicative_method(criterion):
    space, ts, start = sls.binary(5), [0.0, 0.6, 0.9], equations.masses(31)
    found = sls.sweep(space, ts, criterion, method="optax", start=start)
    for ours, papers in zip(
        found, sls.sweep(space, ts, criterion, method="multiplicative"), strict=True
    ):
        equations.assert_certified(equations.cube(5), ours, criterion)
        assert_allclose(ours.information, papers.information, atol=1e-8)


@pytest.mark.parametrize(
    "optimizer", ["adam", "sgd", optax.adagrad(0.5)], ids=["adam", "sgd", "own"]
)
def test_other_optimisers(optimizer):
    found = sls.solve(sls.weight_classes(6), 0.3, method="optax", optimizer=optimizer, tol=1e-6)
    equations.assert_certified(equations.cube(6), found, "D", tol=1e-6)


def test_an_optimiser_that_diverges_leaves_the_best_design_so_far():
    with pytest.warns(sls.ConvergenceWarning):
        found = sls.solve(sls.weight_classes(6), 0.3, method="optax", optimizer=optax.sgd(1e300))
    assert not found.converged
    assert_allclose(found.gap, equations.certificate(equations.cube(6), found.design, 0.3, "D")[1])
