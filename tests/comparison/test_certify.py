"""`certify` finds the worst point of a cube, however large, and of a singular design."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sls_jax as sls
from oracles import equations
from sls_jax.base.hardware import find_devices
from sls_jax.criteria.moments import Quadratic
from sls_jax.kernels.cube.streaming import scan_layout, stream_scan
from tests.support.processes import python

LOADS = np.random.default_rng(0).uniform(-1, 3, (3, 17))


@pytest.mark.parametrize(
    ("space", "levels"),
    [
        (sls.binary(17), (0, 1)),
        (sls.ternary(10), (0, 1, -1)),
        (sls.binary(17, (LOADS, [12] * 3)), (0, 1)),
    ],
    ids=repr,
)
def test_the_streaming_scan_finds_the_worst_point(space, levels):
    X = equations.cube(space.q, levels)
    X = X[(X @ LOADS.T <= 12).all(1)] if space.store.constrained else X
    for seed, criterion in enumerate("DADA"):
        chosen = np.random.default_rng(seed).choice(X, 60)
        design = sls.Design(chosen, equations.masses(60, seed))
        found = sls.certify(space, design, 0.9, criterion)
        value, gap, bound = equations.certificate(X, design, 0.9, criterion)
        assert_allclose(
            [found.value, found.gap, found.efficiency_bound], [value, gap, bound / (bound + gap)]
        )
        assert_allclose(
            equations.certificate(found.worst_point[None], design, 0.9, criterion)[1], gap
        )


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_the_null_point_is_never_the_worst(platform):
    nearness = Quadratic(-np.diag(np.arange(17.0, 0, -1)), np.zeros(17), np.float64(0))
    layout = scan_layout(17, 2, 0, platform)
    found = stream_scan(
        layout, nearness, sls.binary(17).store.constraints, 3, find_devices("cpu"), None
    )
    assert found.ids.tolist() == [2**16, 2**15, 2**14]
    assert found.values.tolist() == [-1, -2, -3]


def test_points_past_2_to_the_32():
    """In a process of its own, with the optimising compiler."""
    q = 33
    # With G diagonal but for pairs that pull apart, the worst point can be found by hand.
    points = np.vstack([np.eye(q), np.eye(q)[0] + np.eye(q)[1]])
    weights = [1, 2, *np.linspace(1, 2, q - 2).tolist(), 50]
    code = f"""
import sls_jax as sls
design, fractions = sls.Design({points.tolist()}, {weights}), []
found = sls.certify(sls.binary({q}), design, 0.0, progress=lambda done, *_: fractions.append(done))
print([found.worst_point.tolist(), found.gap, fractions])
"""
    worst, gap, fractions = json.loads(python(code, XLA_FLAGS=""))
    assert worst == [1, 0] + [1] * (q - 2)
    assert_allclose(
        gap, equations.certificate(np.array([worst]), sls.Design(points, weights), 0, "D")[1]
    )
    assert len(fractions) > 100
    assert fractions == sorted(fractions)


def test_a_singular_design_is_told_where_to_look():
    found = sls.certify(sls.binary(3), sls.Design([[1, 0, 0], [0, 1, 0]], [1, 1]), 0.5)
    assert (found.value, found.gap, found.efficiency_bound) == (-np.inf, np.inf, 0)
    assert found.worst_point[2] == 1
