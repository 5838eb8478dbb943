"""`reduce_support` keeps the moments of a design on fewer points."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sls_jax as sls
from oracles import equations
from sls_jax import theory


def assert_same_moments(design, G, g):
    ours = equations.moments(design.points, design.weights)
    assert design.weights.min() > 0
    assert_allclose(ours[0], G, atol=1e-12, rtol=1e-11)
    assert_allclose(ours[1], g, atol=1e-12, rtol=1e-11)


def symmetric_moments(totals):
    """Equation (A.2)."""
    q, j = len(totals), np.arange(1, len(totals) + 1)
    one, two = totals @ j / q, totals @ (j * (j - 1)) / (q * (q - 1))
    return two + (one - two) * np.eye(q), np.full(q, one)


@pytest.mark.parametrize("q", [*range(3, 51), 115, 198])
def test_the_papers_measures_reduce_to_block_designs(q):
    for measure in [theory.p_odd] if q % 2 else [theory.p_ev1, theory.p_ev2]:
        if q == 115:  # Order 116 is out of reach, and so is 232.
            with pytest.raises(ValueError, match="no block design"):
                sls.reduce_support(measure(q))
            continue
        reduced = sls.reduce_support(measure(q))
        assert len(reduced.weights) <= 2 * q + 2
        assert_same_moments(reduced, *symmetric_moments(measure(q).class_totals))


@pytest.mark.parametrize(
    ("q", "t", "criterion"),
    [
        (2, 0.5, "A"),
        (3, 0.9, "D"),
        (6, 0.8, "A"),
        (7, 0.9, "A"),
        (22, 0.99, "D"),
        (40, 0.97, "A"),
        (40, 0.999, "D"),
    ],
)
def test_symmetric_designs_past_the_thresholds(q, t, criterion):
    design = sls.solve(sls.binary(q), t, criterion).design
    reduced = sls.reduce_support(design)
    assert len(reduced.weights) <= q * (q + 3) // 2 + 1
    assert reduced.weights.min() > 1e-14
    assert set(reduced.points.flat) == {0, 1}
    assert_same_moments(reduced, *symmetric_moments(design.class_totals))


def test_a_design_on_every_class():
    X = equations.cube(9)
    totals = equations.masses(9)
    weights = np.array([totals[j - 1] / math.comb(9, j) for j in X.sum(1).astype(int)])
    assert_same_moments(sls.reduce_support(sls.Design(X, weights)), *symmetric_moments(totals))


@pytest.mark.parametrize(
    "X",
    [equations.cube(12), np.random.default_rng(0).normal(1, 1, (3000, 5)) * [1, 1e6, 1e-6, 1, 1]],
    ids=["cube", "scaled"],
)
def test_any_design(X):
    p, q = equations.masses(len(X)) ** 20, X.shape[1]
    reduced = sls.reduce_support(sls.Design(X, p))
    assert len(reduced.weights) <= q * (q + 3) // 2 + 1
    assert {tuple(x) for x in reduced.points} <= {tuple(x) for x in X}
    assert_same_moments(reduced, *equations.moments(X, p / p.sum()))
