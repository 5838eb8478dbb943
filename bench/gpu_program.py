"""Compile for H100s that are not there, and count what they would do. Nothing runs or is timed."""

import itertools
import os
from collections.abc import Iterator
from typing import Any, NamedTuple

os.environ["JAX_PLATFORMS"] = "cpu"
os.environ.setdefault("JAX_NUM_CPU_DEVICES", "2")  # They stand in for H100s at the tiny size.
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


class Sizes(NamedTuple):
    """The programs to compile.

    Attributes:
        has_gpu_compiler: If not, each program is lowered for CUDA, but compiled for the CPU.
        batches: The q of each step in the main table, and its values of t on each device.
        dtypes: The types of the masses in that table.
        device_counts: The numbers of devices in that table.
        scan_q: The q of the scan.
        binary_shapes: Further steps: q, the values of t on each device, and the devices.
        ternary_shapes: The same for the ternary cube.
    """

    has_gpu_compiler: bool
    batches: tuple[tuple[int, int], ...]
    dtypes: tuple[str, ...]
    device_counts: tuple[int, ...]
    scan_q: int
    binary_shapes: tuple[tuple[int, int, int], ...]
    ternary_shapes: tuple[tuple[int, int, int], ...]


FULL = Sizes(
    has_gpu_compiler=True,
    batches=((30, 1), (16, 64)),
    dtypes=("float64", "float32"),
    device_counts=(1, 8),
    scan_q=30,
    binary_shapes=(
        (17, 64, 3), (18, 64, 1), (19, 32, 2), (20, 16, 1), (21, 8, 1), (23, 2, 1), (24, 1, 1),
        (25, 1, 3), (27, 1, 6), (29, 1, 2), (32, 1, 1), (34, 1, 6), (35, 1, 8),
    ),
    ternary_shapes=((11, 64, 1), (14, 2, 1), (20, 1, 4)),
)  # fmt: skip
TINY = Sizes(
    has_gpu_compiler=False,
    batches=((8, 1),),
    dtypes=("float32",),
    device_counts=(2,),
    scan_q=12,
    binary_shapes=(),
    ternary_shapes=((4, 2, 1),),
)
TINY_LEAVES_OUT = "the GPU's compiler. Each program is lowered for CUDA, and compiled for the CPU."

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
RULES = {"paper": PaperUpdate(), "accelerated": AcceleratedUpdate(is_symmetric=True)}


def h100s(count: int) -> tuple[Any, ...]:
    """Descriptions of so many H100s, which XLA can compile for."""
    device = " ".join(f"{name}: {figure}" for name, figure in H100.items())
    target = f'platform_name: "CUDA" dnn_version_info {{major: 9}} gpu_device_info {{{device}}}'
    found = topologies.get_topology_desc("", "cuda", target_config=target, topology=f"1x1x{count}")
    return tuple(found.devices)


def devices_for(sizes: Sizes, count: int) -> tuple[Any, ...]:
    """So many H100s, or CPU devices if there is no compiler for H100s."""
    return h100s(count) if sizes.has_gpu_compiler else tuple(jax.devices()[:count])


def compile_for(devices: tuple[Any, ...], jitted: Any, *arguments: Any) -> Any:
    """The compiled program. For CPU devices it must also lower for CUDA."""
    if devices[0].platform == "cpu":
        jitted.trace(*arguments).lower(lowering_platforms=("cuda",))
    return jitted.lower(*arguments).compile({"xla_gpu_autotune_level": "0"})  # Tuning needs a GPU.


def sharded_shapes(tree: Any, mesh: Mesh, *axes: str) -> Any:
    """The shapes of a tree's arrays, sharded along these axes of the mesh."""
    sharding = NamedSharding(mesh, PartitionSpec(*axes))
    shapes = jax.eval_shape(lambda x: x, tree)
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), shapes)


def step_program(
    name: str, space: Any, tasks: int, dtype: str, devices: tuple[Any, ...], criterion: str
) -> Any:
    """The multiplicative loop. One cube is cut up among the devices, and many are dealt out."""
    count = len(devices)
    grid = (1, count) if tasks == 1 else (count, 1)
    mesh = Mesh(np.reshape(devices, grid), ("t", "cube"))
    q = space.q
    kernel = space.store.kernel("gpu", dtype)
    sums = np.zeros((q + 1, q + 1))
    rule = RULES[name]
    state = LoopState(0.0, sums, 0, 0, 0, sums[0, 1:], rule.first_memory(sums))
    states = jax.tree.map(lambda x: np.stack([x] * tasks * grid[0]), state)
    masses = jax.ShapeDtypeStruct(
        (tasks * grid[0], -(-kernel.shape[0] // grid[1]) * grid[1], *kernel.shape[1:]), dtype
    )
    zero = np.float64(0)
    constants = LoopConstants(
        NAMED_CRITERIA[criterion].to_objective(space.basis), Tolerance(zero, zero), zero
    )
    return compile_for(
        devices,
        compiled_chunk(mesh, rule, tasks > 1),
        sharded_shapes(masses, mesh, "t", "cube"),
        sharded_shapes(kernel, mesh),
        sharded_shapes(constants, mesh),
        sharded_shapes(states, mesh, "t"),
        sharded_shapes(np.int64(1), mesh),
    )


def scan_program(q: int, devices: tuple[Any, ...]) -> tuple[Any, int]:
    """One call of the scan, and how many calls cover the cube."""
    space = sls.binary(q)
    count = len(devices)
    psi = (
        NAMED_CRITERIA["D"].to_objective(space.basis).evaluate(space.store.uniform_moments, 0.5).psi
    )
    layout = streaming.scan_layout(q, 2, 0, "gpu")
    slabs = streaming.slabs_per_call(layout, count)
    arguments = sharded_shapes(
        (psi, space.store.constraints, np.int64(0)), Mesh(devices, ("cube",))
    )
    program = compile_for(devices, streaming.compiled_scan(layout, slabs, devices), *arguments)
    return program, -(-layout.shape[0] // (slabs * count))


def figures(program: Any, mass_bytes: int, calls: int = 1) -> list[Any]:
    """A step's passes over the masses, traffic, launches, scratch memory and bytes sent."""
    launches = Program(program.as_text()).step() * calls
    fractions = [size / mass_bytes for launch in launches for size in launch.arrays]
    passes = sum(round(x) for x in fractions if x > 0.9)
    sent = sum(x.sent for x in launches)
    scratch = program.memory_analysis().temp_size_in_bytes
    room = f"{scratch / 2**20:.0f} MiB, {scratch / mass_bytes:.1%}"
    return [passes, sum(fractions), len(launches), room, f"{sent:,}"]


def rows(sizes: Sizes) -> Iterator[list[Any]]:
    """The figures of each update and of the scan."""
    cases = itertools.product(sizes.batches, RULES, sizes.dtypes, sizes.device_counts)
    for (q, tasks), name, dtype, count in cases:
        size = 2**q * np.dtype(dtype).itemsize * tasks // (count if tasks == 1 else 1)
        program = step_program(name, sls.binary(q), tasks, dtype, devices_for(sizes, count), "D")
        yield [name, q, tasks, dtype, count, *figures(program, size)]
    for count in sizes.device_counts:
        program, calls = scan_program(sizes.scan_q, devices_for(sizes, count))
        size = 8 * 2**sizes.scan_q // count
        yield ["scan", sizes.scan_q, 1, "float64", count, *figures(program, size, calls)]


def other_shapes(sizes: Sizes) -> Iterator[list[Any]]:
    """Steps of further shapes, since XLA's choice for one can fail to compile or add a pass."""
    cases = [(sls.binary(q), tasks, count) for q, tasks, count in sizes.binary_shapes]
    cases += [(sls.ternary(q), tasks, count) for q, tasks, count in sizes.ternary_shapes]
    choices = itertools.cycle(itertools.product(RULES, ("float64", "float32"), "DA"))
    for (space, tasks, count), (name, dtype, criterion) in zip(cases, choices, strict=False):
        program = step_program(name, space, tasks, dtype, devices_for(sizes, count), criterion)
        size = space.size * np.dtype(dtype).itemsize * tasks // (count if tasks == 1 else 1)
        yield [f"{name}, {criterion}", space, tasks, dtype, count, *figures(program, size)]


def main(sizes: Sizes) -> None:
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
        table("The program for an H100, on each device", headings, rows(sizes))
        table("Other shapes", headings, other_shapes(sizes))
