"""Compile for H100s that are not there, and count what they would do. Nothing runs or is timed.

Each program is the product's own jitted function, with its own compiler options and no others. To
add one, compile it by `compile_for`, with `sharded_shapes` for arguments and `devices_for` for the
mesh. `cost_of` then gives its figures, and `totals` the cells of a table under `TOTALS`.
"""

import itertools
import operator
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
from sls_jax.kernels.cube import exponential_masses, streaming
from sls_jax.kernels.cube.exponential import Exponent, PointwisePass, product_passes
from sls_jax.solvers.multiplicative import exponent_batches, stored
from sls_jax.solvers.multiplicative.accelerated import AcceleratedUpdate
from sls_jax.solvers.multiplicative.exponential import ExponentUpdate
from sls_jax.solvers.multiplicative.iteration import LoopConstants, LoopState
from sls_jax.solvers.multiplicative.mesh import compiled_chunk
from sls_jax.solvers.multiplicative.paper import PaperUpdate
from sls_jax.solvers.multiplicative.placement import bytes_needed_on_gpu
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
        massless_qs: The q of the passes that store no masses.
        memory_qs: The q at which each program that passes over the masses must fit in memory.
        binary_shapes: Further steps: q, the values of t on each device, and the devices.
        ternary_shapes: The same for the ternary cube.
    """

    has_gpu_compiler: bool
    batches: tuple[tuple[int, int], ...]
    dtypes: tuple[str, ...]
    device_counts: tuple[int, ...]
    scan_q: int
    massless_qs: tuple[int, ...]
    memory_qs: tuple[int, ...]
    binary_shapes: tuple[tuple[int, int, int], ...]
    ternary_shapes: tuple[tuple[int, int, int], ...]


FULL = Sizes(
    has_gpu_compiler=True,
    batches=((30, 1), (16, 64)),
    dtypes=("float64", "float32"),
    device_counts=(1, 8),
    scan_q=30,
    massless_qs=(32, 40),
    memory_qs=(26, 32),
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
    massless_qs=(9,),
    memory_qs=(8,),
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
TOTALS = ("flops of products", "traffic, bytes", "launches", "scratch, MiB", "bytes sent")


class Cost(NamedTuple):
    """What a program does on each device.

    Attributes:
        flops: The floating-point operations of its matrix products.
        arrays: The bytes of each array that a launch reads or writes. An array counts in full even
            if the launch takes only a slice of it, and even if it is in the GPU's cache.
        launches: The number of launches.
        scratch: The bytes that it needs beside its arguments and results.
        sent: The bytes that it sends to other devices.
    """

    flops: int
    arrays: list[int]
    launches: int
    scratch: int
    sent: int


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
    return jitted.lower(*arguments).compile()


def sharded_shapes(tree: Any, mesh: Mesh, *axes: str) -> Any:
    """The shapes of a tree's arrays, sharded along these axes of the mesh."""
    sharding = NamedSharding(mesh, PartitionSpec(*axes))
    shapes = jax.eval_shape(lambda x: x, tree)
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), shapes)


def loop_arguments(space: Any, rule: Any, criterion: str, tasks: int) -> tuple[Any, Any]:
    """The constants of a loop, and the states of so many tasks. Only their shapes matter."""
    sums = np.zeros((space.q + 1, space.q + 1))
    state = LoopState(0.0, sums, 0, 0, 0, sums[0, 1:], rule.first_memory(sums))
    zero = np.float64(0)
    objective = NAMED_CRITERIA[criterion].to_objective(space.basis)
    constants = LoopConstants(objective, Tolerance(zero, zero), zero)
    return constants, jax.tree.map(lambda x: np.stack([x] * tasks), state)


def step_program(
    name: str, space: Any, tasks: int, dtype: str, devices: tuple[Any, ...], criterion: str
) -> Any:
    """The multiplicative loop. One cube is cut up among the devices, and many are dealt out."""
    count = len(devices)
    grid = (1, count) if tasks == 1 else (count, 1)
    mesh = Mesh(np.reshape(devices, grid), ("t", "cube"))
    kernel = space.store.kernel("gpu", dtype)
    rule = RULES[name]
    constants, states = loop_arguments(space, rule, criterion, tasks * grid[0])
    masses = jax.ShapeDtypeStruct(
        (tasks * grid[0], -(-kernel.shape[0] // grid[1]) * grid[1], *kernel.shape[1:]), dtype
    )
    return compile_for(
        devices,
        compiled_chunk(mesh, rule),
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


def cost_of(program: Any, calls: int = 1, *, whole: bool = False) -> Cost:
    """The cost of so many calls: of one turn of the program's main loop, unless `whole`."""
    instructions = Program(program.as_text())
    launches = (instructions.whole() if whole else instructions.step()) * calls
    return Cost(
        flops=sum(launch.flops for launch in launches),
        arrays=[size for launch in launches for size in launch.arrays],
        launches=len(launches),
        scratch=program.memory_analysis().temp_size_in_bytes,
        sent=sum(launch.sent for launch in launches),
    )


def totals(cost: Cost) -> list[Any]:
    """The cells under `TOTALS`."""
    traffic = sum(cost.arrays)
    scratch = cost.scratch / 2**20
    return [f"{cost.flops:.3g}", f"{traffic:.3g}", f"{cost.launches:,}", scratch, f"{cost.sent:,}"]


def figures(program: Any, mass_bytes: int, calls: int = 1) -> list[Any]:
    """A step's passes over the masses, traffic, launches, scratch memory and bytes sent."""
    cost = cost_of(program, calls)
    assert mass_bytes + cost.scratch <= bytes_needed_on_gpu(mass_bytes), "too much scratch memory"
    fractions = [size / mass_bytes for size in cost.arrays]
    passes = sum(round(x) for x in fractions if x > 0.9)
    room = f"{cost.scratch / 2**20:.0f} MiB, {cost.scratch / mass_bytes:.1%}"
    return [passes, sum(fractions), cost.launches, room, f"{cost.sent:,}"]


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


def massless_rows(sizes: Sizes) -> Iterator[list[Any]]:
    """The figures of one whole pass that stores no masses, on each device."""
    for q, count in itertools.product(sizes.massless_qs, sizes.device_counts):
        cube = sls.binary(q).store
        devices = devices_for(sizes, count)
        mesh = Mesh(np.reshape(devices, (1, count)), ("t", "cube"))
        zeros = np.zeros((1, q + 1, q + 1))
        arguments = sharded_shapes((Exponent(zeros, zeros), cube.constraints, 0, 1), mesh)
        passes = {
            "products, {} x {}".format(*products.layout.shape[1:]): products
            for products in product_passes(cube, "gpu", count)[:2]
        }
        for dtype in sizes.dtypes:
            passes[f"pointwise, {dtype}"] = PointwisePass.of(cube, "gpu", np.dtype(dtype), count)
        for name, cube_pass in passes.items():
            jitted = exponent_batches.compiled_pass(mesh, cube_pass)
            program = compile_for(devices, jitted, *arguments)
            blocks = cube_pass.block_count // count
            calls = -(-blocks // exponent_batches.blocks_per_call(cube_pass, "gpu", 1))
            # The whole program counts one turn of its loop over the blocks for each call.
            in_calls = cost_of(program, calls, whole=True)
            in_other_turns = cost_of(program, blocks - calls)
            cost = Cost(*map(operator.add, in_calls, in_other_turns))
            yield [name, q, count, *totals(cost._replace(scratch=in_calls.scratch))]


def massless_steps(sizes: Sizes) -> Iterator[list[Any]]:
    """The other programs of a sweep without masses, each of which must at least compile."""
    devices = devices_for(sizes, 1)
    mesh = Mesh(np.reshape(devices, (1, 1)), ("t", "cube"))
    rule = ExponentUpdate(is_binary=True, is_symmetric=True)
    q, tasks = sizes.batches[-1]
    space = sls.binary(q)
    cube_pass = PointwisePass.of(space.store, "gpu", np.dtype(sizes.dtypes[0]))
    arguments = (space.store.constraints, *loop_arguments(space, rule, "D", tasks), np.int64(1))
    jitted = exponent_batches.compiled_loop(mesh, rule, cube_pass)
    program = compile_for(devices, jitted, *sharded_shapes(arguments, mesh))
    yield [f"a step of {tasks} t in one loop", q, *totals(cost_of(program))]

    space = sls.binary(sizes.massless_qs[0])
    constants, states = sharded_shapes(loop_arguments(space, rule, "D", 1), mesh)
    moving = sharded_shapes(np.zeros(1, bool), mesh)
    arguments = (rule, constants, states, moving, states.memory, states.sums)
    program = compile_for(devices, exponent_batches.record_and_propose, *arguments)
    yield ["the choice of a step", space.q, *totals(cost_of(program, whole=True))]

    zeros = np.zeros((space.q + 1, space.q + 1))
    exact = exponential_masses.exact_pass(space.store, "gpu")
    arguments = sharded_shapes((Exponent(zeros, zeros), space.store.constraints, 0, 0.0), mesh)
    program = compile_for(devices, exponential_masses.block_masses, exact, *arguments)
    yield ["a block of a design's masses", space.q, *totals(cost_of(program, whole=True))]
    arguments = sharded_shapes((program.out_info[0], 0, 1.0), mesh)
    program = compile_for(devices, exponential_masses.summarise_block, exact, *arguments)
    yield ["their exact sums", space.q, *totals(cost_of(program, whole=True))]


def programs_over_masses(q: int, devices: tuple[Any, ...]) -> Iterator[tuple[str, Any]]:
    """Each program that runs while one cube of float64 masses lies on a device, with its name."""
    space = sls.binary(q)
    mesh = Mesh(np.reshape(devices, (1, 1)), ("t", "cube"))
    kernel = space.store.kernel("gpu", "float64")
    masses, constraints, first, unit = sharded_shapes(
        (jax.ShapeDtypeStruct((1, *kernel.shape), float), space.store.constraints, 0, 1.0), mesh
    )
    fill_arguments = (kernel, constraints, unit, first, masses.shape[:2], masses.dtype)
    yield "start", compile_for(devices, stored.compiled_fill, *fill_arguments)
    yield "step", step_program("paper", space, 1, "float64", devices, "D")
    yield "class totals", compile_for(devices, stored.compiled_class_totals, kernel, masses, first)
    yield "sums", compile_for(devices, stored.compiled_split_sums, kernel, masses, first, unit)
    yield "part of a scan", scan_program(q, devices)[0]


def memory_rows(sizes: Sizes) -> Iterator[list[Any]]:
    """Each program's peak of memory, which must be within what the product checks for."""
    for q in sizes.memory_qs:
        mass_bytes = 8 * 2**q
        allowed = bytes_needed_on_gpu(mass_bytes)
        for name, program in programs_over_masses(q, devices_for(sizes, 1)):
            cost = cost_of(program)
            memory = program.memory_analysis()
            # The start's result is the masses. The step's must take the place of its argument.
            results = memory.output_size_in_bytes - memory.alias_size_in_bytes
            peak = cost.scratch + results + (0 if name == "start" else mass_bytes)
            yield [name, q, *totals(cost), peak / 2**30, allowed / 2**30]
            assert peak <= allowed, f"{name} needs more memory than placement.py allows for"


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
    memory_headings = ("program", "q", *TOTALS, "peak, GiB", "allowed, GiB")
    with jax.enable_x64(True):
        pass_headings = ("pass", "q", "devices", *TOTALS)
        table("A pass without masses on an H100", pass_headings, massless_rows(sizes))
        table("The rest of that sweep", ("program", "q", *TOTALS), massless_steps(sizes))
        table("The program for an H100, on each device", headings, rows(sizes))
        table("Other shapes", headings, other_shapes(sizes))
        table("Memory on an H100", memory_headings, memory_rows(sizes))
