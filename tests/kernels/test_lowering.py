"""The hot kernels lower for CUDA. That says nothing of their speed or their results there."""

import re

import jax
import numpy as np
import optax
import pytest
from jax.sharding import Mesh

import sls_jax as sls
from sls_jax.criteria.named import NAMED_CRITERIA
from sls_jax.kernels.cube.streaming import scan_layout, slab_maxima
from sls_jax.solvers import gradient_ascent
from sls_jax.solvers.multiplicative.accelerated import AcceleratedUpdate
from sls_jax.solvers.multiplicative.iteration import LoopConstants, LoopState
from sls_jax.solvers.multiplicative.mesh import compiled_chunk
from sls_jax.solvers.multiplicative.paper import PaperUpdate
from sls_jax.solvers.options import Tolerance

STORED = sls.candidates(np.random.default_rng(0).normal(size=(50, 4)))


def faults(function, *arguments):
    text = jax.export.export(function, platforms=["cuda"])(*arguments).mlir_module()
    calls = set(re.findall(r"custom_call @([\w.]+)", text))
    products = [line for line in text.splitlines() if "dot_general" in line and "stablehlo" in line]
    assert products
    rounded = [line for line in products if "[HIGHEST, HIGHEST]" not in line and "f32" in line]
    return [
        call for call in calls if not re.match(r"(?i)sharding|spmd|xla\.sdy|cusolver_potrf", call)
    ] + rounded


def test_the_check_sees_lapack_and_rounded_products():
    square = np.eye(3, dtype=np.float32)
    assert faults(jax.jit(lambda x: x @ x), square)
    assert faults(
        jax.jit(lambda x: jax.numpy.linalg.inv(x.astype(float) @ x.astype(float))), square
    )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("space", "width", "criterion"),
    [
        (sls.binary(30), 1, "D"),
        (sls.binary(16), 64, "A"),
        (sls.ternary(14), 1, "A"),
        (STORED, 64, "D"),
    ],
    ids=repr,
)
@pytest.mark.parametrize(
    "rule", [PaperUpdate(), AcceleratedUpdate(is_symmetric=False)], ids=["paper", "fast"]
)
def test_the_multiplicative_loop(space, width, criterion, dtype, rule, x64):
    kernel, sums = space.store.kernel("gpu", dtype), np.zeros((space.q + 1,) * 2)
    state = LoopState(0.0, sums, 0, 0, 0, sums[0, 1:], rule.first_memory(sums))
    states = jax.tree.map(lambda x: np.stack([x] * width), state)
    chunk = compiled_chunk(Mesh(np.array(jax.devices()[:1]).reshape(1, 1), ("t", "cube")), rule)
    masses = jax.ShapeDtypeStruct((width, *kernel.shape), dtype)
    setting = LoopConstants(
        NAMED_CRITERIA[criterion].to_objective(space.basis), Tolerance(0.0, 0.0), np.float64(1e-7)
    )
    assert not faults(chunk, masses, kernel, setting, states, 1)


def test_the_scan(x64):
    space = sls.binary(32, (np.arange(32), 200))
    psi = (
        NAMED_CRITERIA["D"]
        .to_objective(space.basis)
        .evaluate(sls.binary(32).store.uniform_moments, 0.5)
        .psi
    )
    layout = scan_layout(32, 2, 1, "gpu")
    scan = jax.jit(lambda psi, slabs: slab_maxima(layout, psi, space.store.constraints, slabs))
    assert not faults(scan, tuple(psi), np.arange(2**16))


def test_phi_psi_and_their_gradient_in_float32():
    space, p = sls.binary(14), jax.ShapeDtypeStruct((2**14 - 1,), np.float32)
    assert not faults(jax.jit(jax.grad(lambda p: sls.phi(space, p, 0.5, "A"))), p)
    assert not faults(jax.jit(lambda p: sls.psi(space, p, 0.5)), p)


@jax.numpy_dtype_promotion("standard")
def test_the_optax_loop(x64):
    space, optimizer, roots = sls.binary(10), optax.lbfgs(), jax.numpy.ones(1024)
    state = gradient_ascent.Ascent(roots, optimizer.init(roots), roots, np.float64(0))
    fixed = (
        optimizer,
        space.store.kernel("gpu"),
        NAMED_CRITERIA["D"].to_objective(space.basis),
        roots > 0,
        0.5,
        1.0,
        state,
    )
    ascend = gradient_ascent.ascend.__wrapped__  # Its compiler options forbid a `jit` around it.
    assert not faults(jax.jit(lambda steps: ascend(*fixed, steps)), 5)
