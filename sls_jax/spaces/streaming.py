"""The maximum of a quadratic over a cube, found without storing its points or its values."""

from collections.abc import Callable
from functools import cache, partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..base.algebra import Array, matmul
from ..base.devices import Devices
from ..criteria import Quadratic
from .base import Scan
from .constraints import Constraints
from .digits import digits_within
from .slabs import SlabKernel


def scan_layout(q: int, levels: int, constraint_count: int, platform: str) -> SlabKernel:
    """Small slabs: each yields one point, and the loop over b is unrolled for every constraint."""
    digits = min(digits_within(levels, 2**12), max(q - digits_within(levels, 2**11), min(q, 2)))
    unrolled = digits_within(levels, max(levels, 64 // (1 + max(1, constraint_count))))
    b_digits = min(unrolled, digits // 2)
    c_digits = min(digits - b_digits, digits_within(levels, 2**8))
    step_points = levels**b_digits * (2**19 if platform == "cpu" else 2**24)
    return SlabKernel(q, levels, b_digits, c_digits, step_points)


def slab_maxima(
    layout: SlabKernel, count: int, quadratic: Quadratic, constraints: Constraints, first: Array
) -> tuple[Array, Array]:
    """For `count` slabs from `first`: the largest value at an allowed point, and its place."""
    total, rows, columns = layout.shape
    u, v, w = layout.tables(quadratic, first, count)
    slab = first + jnp.arange(count, dtype=first.dtype)
    load_a, load_b, load_c = (
        matmul(constraints.matrix[:, where], group.T)
        for where, group in zip(layout.columns, layout.groups(first, count, u.dtype), strict=True)
    )
    room = constraints.ceiling[:, None] - load_a
    load = load_b[:, :, None] + load_c[:, None, :]

    def allowed(values: Array, loads: Array, at_origin: Array | None) -> Array:
        tests = [loads[k] <= room[k][:, None] for k in range(len(room))]
        if at_origin is not None:
            tests.append(~((slab == 0)[:, None] & at_origin))
        return jnp.where(reduce(jnp.logical_and, tests), values, -jnp.inf) if tests else values

    # Unrolled, the maximum over b fuses into one vectorised pass that stores only its result.
    first_column = (jnp.arange(columns) == 0)[None, :]
    over_b = (
        allowed(u[:, b, None] + w[None, b], load[:, None, b], first_column if b == 0 else None)
        for b in range(rows)
    )
    best = reduce(jnp.maximum, over_b) + v
    c = best.argmax(1)
    at_origin = (c == 0)[:, None] & (jnp.arange(rows) == 0)[None, :]
    line = allowed(u + w.T[c], load.mT[:, c], at_origin)
    values = line.max(1) + jnp.take_along_axis(v, c[:, None], axis=1)[:, 0]
    return jnp.where(slab < total, values, -jnp.inf), line.argmax(1) * columns + c


@cache
def _compiled(layout: SlabKernel, count: int, devices: Devices) -> Any:
    """Each device takes the next `count` slabs, and only their maxima travel."""
    mesh = Mesh(np.array(devices), ("cube",))

    def share(quadratic: Quadratic, constraints: Constraints, first: Array) -> tuple[Array, Array]:
        mine = first + count * jax.lax.axis_index("cube").astype(first.dtype)
        return slab_maxima(layout, count, quadratic, constraints, mine)

    spread = partial(jax.shard_map, mesh=mesh, in_specs=PartitionSpec(), check_vma=False)
    everywhere = NamedSharding(mesh, PartitionSpec())
    return jax.jit(spread(share, out_specs=PartitionSpec("cube")), out_shardings=everywhere)


def stream_scan(
    layout: SlabKernel,
    quadratic: Quadratic,
    constraints: Constraints,
    keep: int,
    devices: Devices,
    report: Callable[[float], None] | None,
) -> Scan:
    total, rows, columns = layout.shape
    count = min(-(-total // len(devices)), layout.step_points // (rows * columns))
    maxima = _compiled(layout, count, devices)
    found = Scan(np.zeros(0), np.zeros(0, np.int64))
    quadratic = Quadratic(*(np.asarray(part, np.float64) for part in quadratic))
    stride = count * len(devices)
    with jax.enable_x64(True):
        running = maxima(quadratic, constraints, np.int64(0))
        for first in range(0, total, stride):
            values, places = (np.asarray(part) for part in running)
            if first + stride < total:  # The device works ahead while the host sorts.
                running = maxima(quadratic, constraints, np.int64(first + stride))
            least = found.values[-1] if len(found.ids) == keep else -np.inf
            better = np.flatnonzero(~(values <= least))
            ids = (first + better) * (rows * columns) + places[better]
            found = Scan(np.append(found.values, values[better]), np.append(found.ids, ids)).top(
                keep
            )
            if report is not None:
                report(min(1.0, (first + stride) / total))
    return found
