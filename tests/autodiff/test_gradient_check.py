"""`check_gradients` passes a right psi, and catches a wrong one or a fault in a kernel."""

import numpy as np
import pytest

import sls_jax as sls
from oracles import equations
from sls_jax.kernels.cube.slabs import SlabKernel

TS = [0, 0.5, 0.9]
X = equations.cube(4)


@pytest.mark.parametrize(
    ("space", "criterion"),
    [
        (sls.binary(4), ("D", "A")),
        (sls.binary(4, ([1, 2, 3, 4], 7)), "I"),
        (sls.binary(15), "D"),
        (sls.weight_classes(30), "A"),
        (sls.candidates(np.linspace(0, 1000, 20)[:, None] ** [0, 1, 2]), sls.linear([1, 50, 0])),
    ],
    ids=repr,
)
def test_the_three_routes_agree(space, criterion):
    report = sls.check_gradients(space, TS, criterion)
    assert report.passed
    assert report.max_error < 1e-11
    assert set(report.routes) == {"forward", "reverse", "differences", "concavity"}


def test_a_right_psi_passes():
    def psi(space, p, t, criterion):
        return equations.parts(X, p, t, criterion)[1]

    assert sls.check_gradients(sls.binary(4), TS, psi=psi).passed


def without_t(space, p, t, criterion):
    return ((X @ np.linalg.inv(equations.information(X, p, t))) * X).sum(1)


def sign_flipped(space, p, t, criterion):
    return 2 * (1 - t) * without_t(space, p, t, criterion) - equations.parts(X, p, t, "D")[1]


@pytest.mark.parametrize(
    ("psi", "criterion"),
    [
        (without_t, "D"),
        (sign_flipped, "D"),
        (lambda space, p, t, _: equations.parts(X, p, t, "D")[1], "A"),
        (lambda space, p, t, _: equations.parts(X, p, t, "D")[1] * (1 + 1e-9), "D"),
        (lambda space, p, t, _: p * np.nan, "D"),
    ],
)
def test_a_wrong_psi_fails(psi, criterion):
    report = sls.check_gradients(sls.binary(4), TS, criterion, psi=psi)
    assert not report.passed
    assert report.max_error > 1e-10
    assert "FAILED" in repr(report)
    assert report.routes["forward"].where.startswith(f"{criterion}, t = ")


def test_a_fault_in_the_kernel_is_caught(monkeypatch):
    tables = SlabKernel.tables

    def faulty(self, *arguments):
        u, v, w = tables(self, *arguments)
        return u, v, w * 1.001

    monkeypatch.setattr(SlabKernel, "tables", faulty)
    report = sls.check_gradients(sls.ternary(2), TS, "D")
    sls.autodiff.gradient_check.psi_weighted_sums.clear_cache()
    assert not report.routes["forward"].passed
    assert not report.routes["differences"].passed
    assert report.routes["concavity"].passed
