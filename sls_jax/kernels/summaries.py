"""Fill a part of a cube's masses, and sum it up, on the device that holds it.

A part is a run of whole slabs, from the slab `first` on.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..base.algebra import Array, matmul
from .constraints import Constraints
from .slabs import SlabKernel
from .streaming import loads_of


@partial(jax.jit, static_argnames=("lead", "dtype"))
def filled(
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
    for room, load in zip(*loads_of(kernel, constraints, slabs), strict=True):
        allowed &= load[None] <= room[:, None, None]
    return jnp.where(allowed, jnp.asarray(mass).astype(dtype), 0).reshape(*lead, rows, columns)


def counted_sums(kernel: SlabKernel, constraints: Constraints) -> Float[np.ndarray, "q+1 q+1"]:
    """The sums of a mass of 1 at each point of the space. They are whole numbers, and so exact."""
    total, count = kernel.shape[0], kernel.step_width(kernel.shape[0])
    with jax.enable_x64(True):
        parts = (_counted(kernel, constraints, first, count) for first in range(0, total, count))
        return sum(map(np.asarray, parts), np.zeros((kernel.q + 1,) * 2))


@partial(jax.jit, static_argnames="count")
def _counted(kernel: SlabKernel, constraints: Constraints, first: int, count: int) -> Array:
    return kernel.sums(filled(kernel, constraints, 1.0, first, (count,), np.dtype(float)), first)


@jax.jit
def class_totals(kernel: SlabKernel, part: Array, first: int) -> Float[Array, "q+1"]:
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
def split_sums(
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
