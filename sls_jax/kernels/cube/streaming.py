"""The maximum of a quadratic over a cube, found without storing its points or its values."""

from collections.abc import Callable
from functools import cache, partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Float

from ...base.algebra import Array, matmul
from ...base.cluster import exchange_messages
from ...base.hardware import Devices, local_devices_of
from ...criteria.moments import Quadratic
from ..interface import Scan, ScanProgress
from .constraints import Constraints
from .digits import digits_within
from .slabs import SlabKernel, sum_pairwise_tables


def scan_layout(q: int, levels: int, constraint_count: int, platform: str) -> SlabKernel:
    """Small slabs: each yields one point, and the loop over b is unrolled for every constraint."""
    digits = min(digits_within(levels, 2**13), max(q - digits_within(levels, 2**11), min(q, 2)))
    unrolled = digits_within(levels, max(levels, 64 // (1 + max(1, constraint_count))))
    b_digits = min(unrolled, digits // 2)
    c_digits = min(digits - b_digits, digits_within(levels, 2**8))
    step_points = levels**b_digits * (2**19 if platform == "cpu" else 2**24)
    return SlabKernel(q, levels, b_digits, c_digits, step_points)


def slabs_per_call(layout: SlabKernel, device_count: int) -> int:
    total, rows, columns = layout.shape
    return min(-(-total // device_count), layout.step_points // (rows * columns))


def slab_maxima(
    layout: SlabKernel, quadratic: Quadratic, constraints: Constraints, slabs: Array
) -> Array:
    """The largest value at an allowed point of each slab."""
    u, v, w = layout.tables(quadratic, slabs)
    room, load = slab_constraint_loads(layout, constraints, slabs)

    def at(b: int) -> Array:
        tests = [load[k, b][None, :] <= room[k][:, None] for k in range(len(room))]
        if b == 0:
            tests.append((slabs > 0)[:, None] | (np.arange(w.shape[1]) > 0)[None, :])
        values = u[:, b, None] + w[None, b]
        return jnp.where(reduce(jnp.logical_and, tests), values, -jnp.inf) if tests else values

    # Unrolled, the maximum over b fuses into one vectorised pass that stores only its result.
    # A select is one instruction, where jnp.maximum also looks for NaN and takes twice as long.
    best = reduce(lambda x, y: jnp.where(x > y, x, y), map(at, range(len(w))))
    return jnp.where(slabs < layout.shape[0], (best + v).max(1), -jnp.inf)


def slab_constraint_loads(
    layout: SlabKernel, constraints: Constraints, slabs: Array
) -> tuple[Array, Array]:
    """For each constraint: the room that each slab leaves, and the load of each (b, c)."""
    groups = zip(layout.columns, layout.groups(slabs, np.float64), strict=True)
    a, b, c = (matmul(constraints.matrix[:, where], group.T) for where, group in groups)
    return constraints.upper_limits[:, None] - a, b[:, :, None] + c[:, None, :]


def _best_points(
    layout: SlabKernel, quadratic: Quadratic, constraints: Constraints, slabs: np.ndarray
) -> Scan:
    """Where in each slab its maximum lies. On the device, that search would triple the time."""
    values = np.asarray(sum_pairwise_tables(*layout.tables(quadratic, slabs)))
    for room, load in zip(*slab_constraint_loads(layout, constraints, slabs), strict=True):
        values[load > room[:, None, None]] = -np.inf
    values[slabs == 0, 0, 0] = -np.inf
    values = values.reshape(len(slabs), layout.shape[1] * layout.shape[2])
    return Scan(values.max(1), slabs * values.shape[1] + values.argmax(1)).top(len(slabs))


@cache
def compiled_scan(layout: SlabKernel, count: int, devices: Devices) -> jax.stages.Wrapped:
    """Each device takes the next `count` slabs, and only their maxima travel."""
    mesh = Mesh(np.array(devices), ("cube",))

    def share(quadratic: Quadratic, constraints: Constraints, first: Array) -> Array:
        mine = first + count * jax.lax.axis_index("cube").astype(first.dtype)
        return slab_maxima(layout, quadratic, constraints, mine + jnp.arange(count))

    spread = partial(jax.shard_map, mesh=mesh, in_specs=PartitionSpec(), check_vma=False)
    everywhere = NamedSharding(mesh, PartitionSpec())
    return jax.jit(spread(share, out_specs=PartitionSpec("cube")), out_shardings=everywhere)


def stream_scan(
    layout: SlabKernel,
    quadratic: Quadratic,
    constraints: Constraints,
    keep: int,
    devices: Devices,
    report: ScanProgress,
) -> Scan:
    total, count = layout.shape[0], slabs_per_call(layout, len(devices))
    maxima = compiled_scan(layout, count, devices)
    found = Scan(np.zeros(0), np.zeros(0, np.int64))
    quadratic = Quadratic(*(np.asarray(part, np.float64) for part in quadratic))
    stride = count * len(devices)
    if len(local_devices_of(devices)) < len(devices):
        exchange_messages()  # A process that has failed says so here, and leaves none waiting.
    with jax.enable_x64(True):
        running = maxima(quadratic, constraints, np.int64(0))
        for first in range(0, total, stride):
            values = np.asarray(running)
            if first + stride < total:  # The device works ahead while the host sorts.
                running = maxima(quadratic, constraints, np.int64(first + stride))
            least = found.values[-1] if len(found.ids) == keep else -np.inf
            better = np.flatnonzero(values > least)
            found = Scan(
                np.append(found.values, values[better]), np.append(found.ids, first + better)
            )
            found = found.top(keep)
            if report is not None:
                report(min(1.0, (first + stride) / total))
    return _best_points(layout, quadratic, constraints, found.ids)


@partial(jax.jit, static_argnames=("lead", "dtype"))
def fill_uniform_masses(
    kernel: SlabKernel,
    constraints: Constraints,
    mass: float,
    first: int,
    lead: tuple[int, ...],
    dtype: np.dtype,
) -> Float[Array, "... b c"]:
    """The same mass at each point of the space. `lead` ends with the number of slabs."""
    slabs, (_, rows, columns) = jnp.arange(lead[-1]) + first, kernel.shape
    nonnull = (slabs > 0)[:, None, None] | (np.arange(rows * columns).reshape(1, rows, columns) > 0)
    allowed = nonnull & (slabs < kernel.shape[0])[:, None, None]
    for room, load in zip(*slab_constraint_loads(kernel, constraints, slabs), strict=True):
        allowed &= load[None] <= room[:, None, None]
    return jnp.where(allowed, jnp.asarray(mass).astype(dtype), 0).reshape(*lead, rows, columns)


def unit_mass_sums(kernel: SlabKernel, constraints: Constraints) -> Float[np.ndarray, "q+1 q+1"]:
    """The sums of a mass of 1 at each point of the space. They are whole numbers, and so exact."""
    total, count = kernel.shape[0], kernel.step_width(kernel.shape[0])
    with jax.enable_x64(True):
        parts = (_counted(kernel, constraints, first, count) for first in range(0, total, count))
        return sum(map(np.asarray, parts), np.zeros((kernel.q + 1,) * 2))


@partial(jax.jit, static_argnames="count")
def _counted(kernel: SlabKernel, constraints: Constraints, first: int, count: int) -> Array:
    return kernel.sums(
        fill_uniform_masses(kernel, constraints, 1.0, first, (count,), np.dtype(float)), first
    )


@jax.jit
def class_totals_on_device(kernel: SlabKernel, part: Array, first: int) -> Float[Array, "q+1"]:
    """The total mass on the binary points with 0, ..., q ones."""
    _, rows, columns = kernel.shape
    by_b, by_c = (np.bitwise_count(np.arange(size)).astype(int) for size in (rows, columns))
    indicators = np.eye(kernel.c_digits + 1, dtype=part.dtype)[by_c]
    # The class of each value of b with each number of ones in c.
    inner = np.eye(kernel.q + 1)[by_b[:, None] + np.arange(kernel.c_digits + 1)].reshape(
        -1, kernel.q + 1
    )

    def totals(block: Array, start: Array) -> Array:
        folded = matmul(block.reshape(-1, columns), indicators).astype(np.float64)
        ones = jax.lax.population_count(jnp.arange(len(block)) + start)
        shifted = ones[:, None] + jnp.arange(kernel.q + 1)[None]
        by_slab = matmul(folded.reshape(len(block), -1), inner)
        return jnp.zeros(kernel.q + 1).at[shifted].add(by_slab, mode="drop")

    return _summed(totals, part, first, kernel.step_width(part.shape[-3]))


@jax.jit
def split_sums_on_device(
    kernel: SlabKernel, part: Array, first: int, unit: float
) -> Float[Array, "2 q+1 q+1"]:
    """The sums of the masses' multiples of `unit`, which round nothing, and those of the rest."""

    def sums(block: Array, start: Array) -> Array:
        wide = block.astype(np.float64)
        leading = jnp.floor(wide * (1 / unit) + 0.5) * unit
        return jnp.stack([kernel.sums(leading, start), kernel.sums(wide - leading, start)])

    return _summed(sums, part, first, kernel.step_width(part.shape[-3], 8))


def _summed(summary: Callable[[Array, Array], Array], part: Array, first: int, width: int) -> Array:
    """Block by block, so that the scratch memory stays small. A part may have a leading 1."""
    part = part.reshape(part.shape[-3:])
    blocks, starts = (
        part.reshape(-1, width, *part.shape[1:]),
        jnp.arange(0, len(part), width) + first,
    )
    if len(blocks) == 1:
        return summary(part, starts[0])
    return jax.lax.map(lambda pair: summary(*pair), (blocks, starts)).sum(0)
