"""Compile for H100s that are not there, and count what they would do. Nothing runs or is timed."""

import itertools
import os
from collections.abc import Iterator
from typing import Any

os.environ["JAX_PLATFORMS"] = "cpu"
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import sls_jax as sls
from sls_jax.criteria.named import NAMED_CRITERIA
from sls_jax.kernels.cube import streaming
from sls_jax.solvers.multiplicative.accelerated import AcceleratedUpdate
from sls_jax.solvers.multiplicative.iteration import LoopConstants, LoopState
from sls_jax.solvers.multiplicative.mesh import compiled_chunk
from sls_jax.solvers.multiplicative.paper import PaperUpdate
from sls_jax.solvers.options import Tolerance

from .hlo import Program
from .measuring import table

# NVIDIA's published figures for the H100 SXM, under the names that XLA has for them.
H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "device_memory_size": 85 * 10**9,
    "memory_bandwidth": 3350 * 10**9,
    "l2_cache_size": 50 * 2**20,
    "cuda_compute_capability": "{major: 9}",
}
RULES = {"paper": PaperUpdate(), "accelerated": AcceleratedUpdate(is_even=True)}


def h100s(count: int) -> tuple[Any, ...]:
    device = " ".join(f"{name}: {figure}" for name, figure in H100.items())
    target = f'platform_name: "CUDA" dnn_version_info {{major: 9}} gpu_device_info {{{device}}}'
    found = topologies.get_topology_desc("", "cuda", target_config=target, topology=f"1x1x{count}")
    return tuple(found.devices)


def compiled(jitted: Any, *arguments: Any) -> Any:
    return jitted.lower(*arguments).compile({"xla_gpu_autotune_level": "0"})  # Tuning needs a GPU.


def placed(tree: Any, mesh: Mesh, *axes: str) -> Any:
    sharding = NamedSharding(mesh, PartitionSpec(*axes))
    shapes = jax.eval_shape(lambda x: x, tree)
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), shapes)


def step_program(name: str, space: Any, runs: int, dtype: str, count: int, criterion: str) -> Any:
    """One cube is cut up among the devices; many runs are dealt out, `runs` to each."""
    grid = (1, count) if runs == 1 else (count, 1)
    mesh, q = Mesh(np.reshape(h100s(count), grid), ("t", "cube")), space.q
    kernel, sums, rule = space.store.kernel("gpu", dtype), np.zeros((q + 1, q + 1)), RULES[name]
    state = LoopState(0.0, sums, 0, 0, 0, sums[0, 1:], rule.first_memory(sums))
    states = jax.tree.map(lambda x: np.stack([x] * runs * grid[0]), state)
    masses = jax.ShapeDtypeStruct(
        (runs * grid[0], -(-kernel.shape[0] // grid[1]) * grid[1], *kernel.shape[1:]), dtype
    )
    zero = np.float64(0)
    setting = LoopConstants(
        NAMED_CRITERIA[criterion].to_objective(space.basis), Tolerance(zero, zero), zero
    )
    return compiled(
        compiled_chunk(mesh, rule, runs > 1),
        placed(masses, mesh, "t", "cube"),
        placed(kernel, mesh),
        placed(setting, mesh),
        placed(states, mesh, "t"),
        placed(np.int64(1), mesh),
    )


def scan_program(q: int, count: int) -> tuple[Any, int]:
    """One call of the scan, and how many calls cover the cube."""
    space, devices = sls.binary(q), h100s(count)
    psi = (
        NAMED_CRITERIA["D"].to_objective(space.basis).evaluate(space.store.uniform_moments, 0.5).psi
    )
    layout = streaming.scan_layout(q, 2, 0, "gpu")
    slabs = streaming.slabs_per_call(layout, count)
    arguments = placed((psi, space.store.constraints, np.int64(0)), Mesh(devices, ("cube",)))
    program = compiled(streaming.compiled_scan(layout, slabs, devices), *arguments)
    return program, -(-layout.shape[0] // (slabs * count))


def figures(program: Any, mass_bytes: int, calls: int = 1) -> list[Any]:
    launches = Program(program.as_text()).step() * calls
    shares = [size / mass_bytes for launch in launches for size in launch.arrays]
    passes, sent = sum(round(x) for x in shares if x > 0.9), sum(x.sent for x in launches)
    scratch = program.memory_analysis().temp_size_in_bytes
    room = f"{scratch / 2**20:.0f} MiB, {scratch / mass_bytes:.1%}"
    return [passes, sum(shares), len(launches), room, f"{sent:,}"]


def rows() -> Iterator[list[Any]]:
    cases = itertools.product(((30, 1), (16, 64)), RULES, ("float64", "float32"), (1, 8))
    for (q, runs), name, dtype, count in cases:
        size = 2**q * np.dtype(dtype).itemsize * runs // (count if runs == 1 else 1)
        program = step_program(name, sls.binary(q), runs, dtype, count, "D")
        yield [name, q, runs, dtype, count, *figures(program, size)]
    for count in (1, 8):
        program, calls = scan_program(30, count)
        yield ["scan", 30, 1, "float64", count, *figures(program, 2**33 // count, calls)]


def other_shapes() -> Iterator[list[Any]]:
    """XLA's choices depend on the shapes, and a choice can fail to compile or add a pass."""
    cubes = [(17, 64, 3), (18, 64, 1), (19, 32, 2), (20, 16, 1), (21, 8, 1), (23, 2, 1), (24, 1, 1)]
    cubes += [(25, 1, 3), (27, 1, 6), (29, 1, 2), (32, 1, 1), (34, 1, 6), (35, 1, 8)]
    cases = [(sls.binary(q), runs, count) for q, runs, count in cubes]
    cases += [(sls.ternary(11), 64, 1), (sls.ternary(14), 2, 1), (sls.ternary(20), 1, 4)]
    choices = itertools.cycle(itertools.product(RULES, ("float64", "float32"), "DA"))
    for (space, runs, count), (name, dtype, criterion) in zip(cases, choices, strict=False):
        program = step_program(name, space, runs, dtype, count, criterion)
        size = space.size * np.dtype(dtype).itemsize * runs // (count if runs == 1 else 1)
        yield [f"{name}, {criterion}", space, runs, dtype, count, *figures(program, size)]


def main() -> None:
    headings = (
        "step",
        "q",
        "t",
        "masses",
        "devices",
        "passes",
        "traffic",
        "launches",
        "scratch",
        "bytes sent",
    )
    with jax.enable_x64(True):
        table("The program for an H100, on each device", headings, rows())
        table("Other shapes", headings, other_shapes())
