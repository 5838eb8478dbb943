"""The cube kernel: O(1) work for each point, and no matrix of points.

The entries of x fall into three groups, and the masses form an array P[a, b, c]. A quadratic
couples two groups at a time, so it equals U[a, b] + V[a, c] + W[b, c] for three small tables, and
the moments follow from the three pairwise margins of P. One value of a is a slab.
"""

import math
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.typing import DTypeLike

from ...base.algebra import Array, array_namespace, matmul, outer
from ...criteria.moments import Quadratic
from ..interface import MassUpdate
from .digits import all_cube_entries, digits_within, entries_of_ids

# Points in a slab, and in one step of the loop. A step that takes all its masses needs no loop, and
# XLA then vectorises it and uses every core; a CPU wants it to stay in the last cache.
_SLAB, _STEP = 2**13, 2**20
_SMALL_SLAB = 2**11


@partial(
    jax.tree_util.register_dataclass,
    data_fields=[],
    meta_fields=["q", "levels", "b_digits", "c_digits", "step_points"],
)
@dataclass(frozen=True)
class SlabKernel:
    q: int
    levels: int
    b_digits: int
    c_digits: int
    step_points: int

    @classmethod
    def of(cls, q: int, levels: int) -> "SlabKernel":
        # The tables cost as much as a slab does, so a large cube has many slabs.
        digits = min(digits_within(levels, _SLAB), q if levels**q <= 2**12 else (2 * q + 1) // 3)
        return cls(q, levels, digits // 2, digits - digits // 2, _STEP)

    @property
    def a_digits(self) -> int:
        return self.q - self.b_digits - self.c_digits

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.levels**self.a_digits, self.levels**self.b_digits, self.levels**self.c_digits

    def groups(self, slabs: Array, dtype: DTypeLike) -> tuple[Array, Array, Array]:
        """The entries that these values of a, and all values of b and c, stand for."""
        return (
            entries_of_ids(slabs, self.levels, self.a_digits, dtype),
            all_cube_entries(self.levels, self.b_digits).astype(dtype),
            all_cube_entries(self.levels, self.c_digits).astype(dtype),
        )

    @property
    def columns(self) -> tuple[slice, slice, slice]:
        """Where the groups a, b and c lie in x."""
        middle = self.c_digits + self.b_digits
        return slice(middle, self.q), slice(self.c_digits, middle), slice(0, self.c_digits)

    def tables(
        self, quadratic: Quadratic, slabs: Array, slope: Array | None = None
    ) -> tuple[Float[Array, "a b"], Float[Array, "a c"], Float[Array, "b c"]]:
        matrix, centre, offset = quadratic
        ia, ib, ic = self.columns
        a, b, c = self.groups(slabs, matrix.dtype)
        a, b, c = a - centre[None, ia], b - centre[None, ib], c - centre[None, ic]

        def own(rows: Array, where: slice) -> Array:
            terms = matmul(rows, matrix[where, where])
            return ((terms if slope is None else terms + slope[None, where]) * rows).sum(1)

        def cross(left: Array, block: Array, right: Array) -> Array:
            return matmul(matmul(left, 2 * block), right.T)

        inner = cross(b, matrix[ib, ic], c)
        if self.a_digits == 0:  # A sum of outer products fuses, and under vmap that is much faster.
            by_c = matmul(2 * matrix[ib, ic], c.T)
            inner = sum(
                (outer(b[:, k], by_c[k]) for k in range(self.b_digits)),
                array_namespace(matrix).zeros_like(inner),
            )
        return (
            cross(a, matrix[ia, ib], b) + own(a, ia)[:, None] + own(b, ib)[None, :] + offset,
            cross(a, matrix[ia, ic], c) + own(c, ic)[None, :],
            inner,
        )

    def evaluate(self, quadratic: Quadratic) -> Float[Array, "a b c"]:
        return sum_pairwise_tables(*self.tables(quadratic, jnp.arange(self.shape[0])))

    def step_width(self, count: int, share: int = 1) -> int:
        """How many of `count` slabs one step of a loop takes, if it has 1 / `share` of the room."""
        most = max(1, min(count, self.step_points // share // math.prod(self.shape[1:])))
        return next(k for k in range(most, 0, -1) if count % k == 0)

    def sums(
        self, masses: Float[Array, "a b c"], first: Array | int = 0
    ) -> Float[Array, "q+1 q+1"]:
        return self._assemble(*_margins(masses), jnp.arange(len(masses)) + first)

    def rescale(self, masses: Array, factor: MassUpdate, first: Array | int) -> tuple[Array, Array]:
        count = len(masses)
        slabs = jnp.arange(count) + jnp.asarray(first).astype(int)
        u, v, w = (
            table.astype(masses.dtype)
            for table in self.tables(factor.quadratic, slabs, factor.slope)
        )
        width = self.step_width(count)

        def step(number: Array | int, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            masses, ab, ac, bc = carry
            take = partial(
                jax.lax.dynamic_slice_in_dim, start_index=number * width, slice_size=width
            )
            put = partial(jax.lax.dynamic_update_slice_in_dim, start_index=number * width, axis=0)
            masses = put(
                masses, factor.apply(take(masses), sum_pairwise_tables(take(u), take(v), w))
            )
            # Reading the slab back, and not reusing the product, stops XLA copying all of P.
            new_ab, new_ac, new_bc = _margins(take(masses))
            return masses, put(ab, new_ab), put(ac, new_ac), bc + new_bc

        carry: tuple[Array, ...] = (masses, *(jnp.zeros_like(table) for table in (u, v, w)))
        carry = (
            step(0, carry) if width == count else jax.lax.fori_loop(0, count // width, step, carry)
        )
        ab, ac, bc = (margin.astype(factor.quadratic.matrix.dtype) for margin in carry[1:])
        return carry[0], self._assemble(ab, ac, bc, slabs)

    def _assemble(self, ab: Array, ac: Array, bc: Array, slabs: Array) -> Array:
        a, b, c = self.groups(slabs, ab.dtype)
        a = jnp.concatenate([a, jnp.ones((len(a), 1), a.dtype)], axis=1)
        ab_sum, ac_sum = matmul(a.T, ab), matmul(a.T, ac)
        cross_ab, cross_ac = matmul(ab_sum, b), matmul(ac_sum, c)
        cross_bc = matmul(matmul(b.T, bc), c)

        def own(rows: Array, weights: Array) -> Array:
            return matmul(rows.T * weights[None, :], rows)

        return jnp.block(
            [
                [own(c, ac_sum[-1]), cross_bc.T, cross_ac.T],
                [cross_bc, own(b, ab_sum[-1]), cross_ab.T],
                [cross_ac, cross_ab, own(a, matmul(ab, jnp.ones(len(b), ab.dtype)))],
            ]
        )


def sum_pairwise_tables(u: Array, v: Array, w: Array) -> Array:
    return u[:, :, None] + v[:, None, :] + w[None]


def _margins(block: Float[Array, "a b c"]) -> tuple[Array, Array, Array]:
    count, rows, columns = block.shape
    if count == 1 and rows * columns <= _SMALL_SLAB:
        return block.sum(2), block.sum(1), block[0]
    # Products with ones, because on a large slab XLA's own sums are many times slower on CPU.
    ones = partial(np.ones, dtype=block.dtype)
    ab = matmul(block.reshape(-1, columns), ones(columns)).reshape(count, rows)
    if count == 1:
        return ab, matmul(ones(rows), block[0])[None], block[0]
    return ab, block.sum(1), matmul(ones(count), block.reshape(count, -1)).reshape(rows, columns)
