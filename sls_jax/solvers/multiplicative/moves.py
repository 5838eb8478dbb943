"""Move masses on a device, and between devices, without the host."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ...base import cluster
from ...base.algebra import Array
from ...base.devices import Devices


@partial(jax.jit, donate_argnums=0)
def with_row(shard: Array, row: Array, place: int) -> Array:
    return jax.lax.dynamic_update_slice_in_dim(shard, row, place, 0)


@jax.jit
def row_of(shard: Array, place: int) -> Array:
    return jax.lax.dynamic_slice_in_dim(shard, place, 1)


@partial(jax.jit, static_argnums=2)
def stretch_of(shard: Array, start: int, count: int) -> Array:
    return jax.lax.dynamic_slice_in_dim(shard.reshape(-1), start, count)


@cache
def compiled_handover(mesh: Mesh, parts: int) -> jax.stages.Wrapped:
    """From whole cubes on each device, hand one row out: a part to each device, or all to all."""

    def share(shard: jax.Array, row: Array) -> Array:
        me, count = jax.lax.axis_index("t").astype(row.dtype), -(-shard.shape[1] // parts)
        group, place = jnp.divmod(row, len(shard))

        def send(part: Array, received: Array) -> Array:
            # Part by part, so that no device needs room for a second cube.
            slabs = shard.at[place, part * count + jnp.arange(count)].get(mode="fill", fill_value=0)
            sent = jax.lax.psum(jnp.where(me == group, slabs, 0), "t")
            return jnp.where(me % parts == part, sent[None], received)

        return jax.lax.fori_loop(
            0, parts, send, jnp.zeros((1, count, *shard.shape[2:]), shard.dtype)
        )

    by_t = PartitionSpec("t")
    specs = (PartitionSpec("t", "cube"), PartitionSpec())
    return jax.jit(jax.shard_map(share, mesh=mesh, in_specs=specs, out_specs=by_t, check_vma=False))


@cache
def connect(devices: Devices) -> None:
    """Make the first collective while the processes are in step.

    Gloo gives that one 30 s, which a process that compiles for longer than the others would miss.
    """
    mesh = Mesh(np.array(devices), ("all",))
    numbers = jax.make_array_from_callback(
        (len(devices),), NamedSharding(mesh, PartitionSpec("all")), lambda _: np.zeros(1, np.int32)
    )
    total = jax.jit(jnp.sum, out_shardings=NamedSharding(mesh, PartitionSpec()))
    compiled = total.lower(numbers).compile()
    cluster.exchange()
    compiled(numbers).block_until_ready()
