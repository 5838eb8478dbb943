"""All that a GPU would run, run on the CPU: its kernel, its factorisation, and its moves."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sls_jax as sls
from oracles import equations
from sls_jax.base import algebra
from sls_jax.criteria.moments import Quadratic
from sls_jax.kernels.cube import lattice
from sls_jax.kernels.cube.gpu import GpuKernel
from sls_jax.kernels.cube.slabs import SlabKernel
from sls_jax.kernels.cube.streaming import scan_layout, stream_scan
from sls_jax.kernels.masses import Masses
from sls_jax.kernels.updates import ExponentialUpdate, ProportionalUpdate
from sls_jax.solvers import checkpoint
from sls_jax.solvers.multiplicative.mesh import MeshBatch
from tests.support.devices import as_on_a_gpu


@pytest.mark.parametrize(
    ("q", "levels", "dtype", "is_exponential"),
    [(1, 2, float, False), (2, 2, float, True), (9, 2, float, False), (7, 3, float, True),
     (12, 2, np.float32, True), (18, 2, float, False)],
)  # fmt: skip
def test_the_kernel_is_the_plain_one(q, levels, dtype, is_exponential, x64):
    random = np.random.default_rng(q)
    root, p = random.normal(size=(q + 1, q + 1)) / q, random.random(levels**q).astype(dtype)
    square = root @ root.T
    plain = ProportionalUpdate(Quadratic(square[:q, :q], random.random(q), np.float64(0.3)))
    factor = (
        ExponentialUpdate(square / 8, np.float64(0.7), np.int64(0)) if is_exponential else plain
    )
    (ours, our_sums), (theirs, their_sums) = (
        jax.jit(kernel.rescale, static_argnums=2)(p.reshape(kernel.shape), factor, 0)
        for kernel in (GpuKernel.of(q, levels), SlabKernel.of(q, levels))
    )
    rounding = 100 * float(np.finfo(dtype).eps)
    assert_allclose(ours.ravel(), theirs.ravel(), rounding)
    assert_allclose(our_sums, their_sums, 0, rounding * their_sums[-1, -1])
    z = np.pad(equations.cube(q, (0, 1, -1)[:levels]), ((1, 0), (0, 0)))
    z = np.column_stack([z, np.ones(len(z))])
    assert_allclose(our_sums, (z.T * np.ravel(ours)) @ z, 0, rounding * their_sums[-1, -1])


def test_the_factorisation_is_the_plain_one(x64):
    rows = np.vander(np.linspace(0, 1, 9), 6)
    for ours, theirs in zip(
        jax.jit(algebra.whiten_by_cholesky)(rows.T @ rows),
        algebra.whiten(rows.T @ rows),
        strict=True,
    ):
        assert_allclose(ours, theirs, 1e-8, 1e-12)
    assert not (jax.jit(algebra.whiten_by_cholesky)(np.diag([1.0, -1, 1]))[1] > 0).all()


def test_derivatives_pass_through_the_factorisation(x64):
    H = np.array([[2.0, 1], [1, 3]])
    gradient = jax.jit(
        jax.grad(lambda H: (algebra.whiten_by_cholesky((H + H.T) / 2)[0] ** 2).sum())
    )(H)
    assert_allclose(gradient, -np.linalg.inv(H @ H))


def test_the_scan(x64):
    space, X = sls.binary(17, (np.arange(17), 50)), equations.cube(17)
    quadratic = Quadratic(np.cov(np.random.default_rng(0).normal(size=(17, 40))), X[5] / 2, 0.0)
    layout, limits = scan_layout(17, 2, 1, "gpu"), space.store.constraints
    found = stream_scan(layout, quadratic, limits, 1, tuple(jax.devices()[:1]), None)
    assert_allclose(found.values, quadratic(X[X @ np.arange(17) <= 50]).max())


def test_a_sweep_follows_the_paper_and_resumes(tmp_path, monkeypatch):
    X, ts, saves, save = equations.cube(6), [0.1, 0.4, 0.85], [], checkpoint.Checkpoint.save
    options = {"method": "multiplicative", "start": equations.masses(63), "delta": 1e-4}

    def keep(self, finished, running):
        save(self, finished, running)
        saves.append(self._path.read_bytes())

    monkeypatch.setattr(checkpoint.Checkpoint, "is_due", lambda *_: True)
    monkeypatch.setattr(checkpoint.Checkpoint, "save", keep)
    with as_on_a_gpu():
        whole = sls.sweep(sls.binary(6), ts, checkpoint=tmp_path / "whole", **options)
        (tmp_path / "cut").write_bytes(saves[2])
        resumed = sls.sweep(sls.binary(6), ts, checkpoint=tmp_path / "cut", **options)
    for found in (*whole, *resumed):
        expected, steps = equations.iterate(X, options["start"], found.t, "D", delta=1e-4)
        assert found.iterations == steps
        assert_allclose(found.design.weights, expected, 1e-9)


def test_no_cube_passes_through_the_host(monkeypatch):
    for owner, name in ((MeshBatch, "masses"), (MeshBatch, "_load"), (Masses, "read")):
        monkeypatch.setattr(owner, name, None)
    with as_on_a_gpu():
        found = sls.sweep(sls.binary(13), [0, 0.5, 0.97], accelerate=True)
    assert_allclose([x.value for x in found], [sls.solve(sls.binary(13), x.t).value for x in found])


def test_a_large_cubes_points_are_counted_on_the_device(monkeypatch):
    monkeypatch.setattr(lattice, "_MAX_COUNTED", 0)
    store, X = sls.binary(10, (np.arange(10) / 10, 1.7)).store, equations.cube(10)
    z = np.column_stack([X, np.ones(len(X))])[X @ np.arange(10) <= 17]
    assert store.size == len(z)
    assert np.array_equal(store.uniform_sums().high, z.T @ z)
