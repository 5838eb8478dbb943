"""Prior runs: the symmetry that they keep, and what is refused."""

import numpy as np
import pytest

import sls_jax as sls
from oracles import equations

CUBE = sls.binary(4)
PILOT = np.array([[1, 0, 0, 0], [0, 2, 0, 0.5], [1, 1, 0, 0]])


def test_an_even_pilot_keeps_the_symmetry():
    found = sls.solve(sls.binary(200), 0.5, done=np.eye(200), share=0.2)
    assert found.converged
    assert sls.certify(sls.binary(200), found, 0.5).gap == pytest.approx(found.gap, abs=1e-9)
    small = sls.solve(sls.binary(7), 0.5, done=np.eye(7), share=0.2)
    listed = sls.solve(sls.candidates(equations.cube(7)), 0.5, done=np.eye(7), share=0.2)
    assert small.value == pytest.approx(listed.value, abs=1e-9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sls.solve(CUBE, 0, done=PILOT), "go together"),
        (lambda: sls.solve(CUBE, 0, share=0.5), "go together"),
        (lambda: sls.solve(CUBE, 0, done=PILOT, share=1), r"\[0, 1\)"),
        (lambda: sls.solve(CUBE, 0, done=PILOT, share=-0.1), r"\[0, 1\)"),
        (lambda: sls.solve(CUBE, 0, done=np.eye(3), share=0.5), "need 4"),
        (lambda: sls.solve(CUBE, 0, done=PILOT, share=0.5, method="closed-form"), "already"),
    ],
)
def test_what_makes_no_sense_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
