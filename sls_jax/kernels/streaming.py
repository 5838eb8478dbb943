"""The maximum of a quadratic over a cube, found without storing its points or its values."""

from functools import cache, partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..base.algebra import Array, matmul
from ..base.cluster import exchange
from ..base.devices import Devices, local
from ..criteria.moments import Quadratic
from .constraints import Constraints
from .digits import digits_within
from .interface import Report, Scan
from .slabs import SlabKernel, combine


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
    room, load = loads_of(layout, constraints, slabs)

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


def loads_of(layout: SlabKernel, constraints: Constraints, slabs: Array) -> tuple[Array, Array]:
    """For each constraint: the room that each slab leaves, and the load of each (b, c)."""
    groups = zip(layout.columns, layout.groups(slabs, np.float64), strict=True)
    a, b, c = (matmul(constraints.matrix[:, where], group.T) for where, group in groups)
    return constraints.ceiling[:, None] - a, b[:, :, None] + c[:, None, :]


def _best_points(
    layout: SlabKernel, quadratic: Quadratic, constraints: Constraints, slabs: np.ndarray
) -> Scan:
    """Where in each slab its maximum lies. On the device, that search would triple the time."""
    values = np.asarray(combine(*layout.tables(quadratic, slabs)))
    for room, load in zip(*loads_of(layout, constraints, slabs), strict=True):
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
    report: Report,
) -> Scan:
    total, count = layout.shape[0], slabs_per_call(layout, len(devices))
    maxima = compiled_scan(layout, count, devices)
    found = Scan(np.zeros(0), np.zeros(0, np.int64))
    quadratic = Quadratic(*(np.asarray(part, np.float64) for part in quadratic))
    stride = count * len(devices)
    if len(local(devices)) < len(devices):
        exchange()  # A process that has failed says so here, and leaves none waiting.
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
