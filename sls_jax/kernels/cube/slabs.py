"""The kernel for a cube on a CPU, which does O(1) work for each point and stores no points.

The entries of a point x are the digits of its id (see `digits`). They are cut into three groups,
the high digits a, the middle digits b and the low digits c, so the masses form an array P[a, b, c].
These groups have nothing to do with those of exchangeable objects. The points with one value of a
form a *slab*. A quadratic in x couples two groups at a time, so its value is

    U[a, b] + V[a, c] + W[b, c]

for three small tables. Likewise the *sums*, which are those of p z z' over the points with
z = (x, 1), follow from the three pairwise margins of P.

The operations and their order are tuned for XLA, which is JAX's compiler. Run
`scripts/bench kernel` after any change.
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

_MAX_SLAB_POINTS = 2**13
# The points in one step of the loop over slabs. A step that takes all the masses needs no loop, and
# XLA then vectorises it and uses every core. This many points still fit in a CPU's largest cache.
_STEP_POINTS = 2**20
# A cube of up to this many points is a single slab.
_MAX_SINGLE_SLAB_POINTS = 2**12
# XLA's own sums are fast on a single slab of up to this many points.
_MAX_PLAINLY_SUMMED_POINTS = 2**11


@partial(
    jax.tree_util.register_dataclass,
    data_fields=[],
    meta_fields=["q", "levels", "b_digits", "c_digits", "step_points"],
)
@dataclass(frozen=True)
class SlabKernel:
    """The `Kernel` of a cube, which lays the masses out as P[a, b, c] and works slab by slab.

    Where the masses given to a method are a part of the whole, `first` is the number of their first
    slab.

    Attributes:
        q: The number of entries of a point.
        levels: The number of values that an entry can take, 2 or 3.
        b_digits: The number of entries in the group b, which are the middle digits of an id.
        c_digits: The number of entries in the group c, which are the lowest digits of an id.
        step_points: The most points that one step of a loop over the slabs should take.
    """

    q: int
    levels: int
    b_digits: int
    c_digits: int
    step_points: int

    @classmethod
    def of(cls, q: int, levels: int) -> "SlabKernel":
        """The kernel for this cube, with groups whose sizes suit a CPU."""
        # The tables cost as much as a slab does, so a large cube has many slabs.
        wanted_digits = q if levels**q <= _MAX_SINGLE_SLAB_POINTS else (2 * q + 1) // 3
        slab_digits = min(digits_within(levels, _MAX_SLAB_POINTS), wanted_digits)
        b_digits = slab_digits // 2
        return cls(q, levels, b_digits, slab_digits - b_digits, _STEP_POINTS)

    @property
    def a_digits(self) -> int:
        """The number of entries in the group a, which are the highest digits of an id."""
        return self.q - self.b_digits - self.c_digits

    @property
    def shape(self) -> tuple[int, int, int]:
        """The shape of P: the numbers of values of a, b and c."""
        return self.levels**self.a_digits, self.levels**self.b_digits, self.levels**self.c_digits

    @property
    def columns(self) -> tuple[slice, slice, slice]:
        """Where the groups a, b and c lie in x."""
        a_start = self.c_digits + self.b_digits
        return slice(a_start, self.q), slice(self.c_digits, a_start), slice(0, self.c_digits)

    def groups(self, slabs: Array, dtype: DTypeLike) -> tuple[Array, Array, Array]:
        """The entries that these values of a, and all values of b and of c, stand for."""
        return (
            entries_of_ids(slabs, self.levels, self.a_digits, dtype),
            all_cube_entries(self.levels, self.b_digits).astype(dtype),
            all_cube_entries(self.levels, self.c_digits).astype(dtype),
        )

    def tables(
        self, quadratic: Quadratic, slabs: Array, slope: Array | None = None
    ) -> tuple[Float[Array, "a b"], Float[Array, "a c"], Float[Array, "b c"]]:
        """The tables U, V and W of a quadratic, for these slabs.

        With a `slope`, they are the tables of quadratic(x) + slope'(x - centre).
        """
        matrix, centre, offset = quadratic
        in_a, in_b, in_c = self.columns
        a, b, c = self.groups(slabs, matrix.dtype)
        a = a - centre[None, in_a]
        b = b - centre[None, in_b]
        c = c - centre[None, in_c]

        def within(entries: Array, columns: slice) -> Array:
            """The terms that involve one group alone."""
            terms = matmul(entries, matrix[columns, columns])
            if slope is not None:
                terms = terms + slope[None, columns]
            return (terms * entries).sum(1)

        def between(left: Array, block: Array, right: Array) -> Array:
            """The terms that couple two groups, through this block of the matrix."""
            return matmul(matmul(left, 2 * block), right.T)

        w = between(b, matrix[in_b, in_c], c)
        if self.a_digits == 0:  # A sum of outer products fuses, and under vmap that is much faster.
            by_c = matmul(2 * matrix[in_b, in_c], c.T)
            w = array_namespace(matrix).zeros_like(w)
            for k in range(self.b_digits):
                w = w + outer(b[:, k], by_c[k])
        u = between(a, matrix[in_a, in_b], b) + within(a, in_a)[:, None]
        u = u + within(b, in_b)[None, :] + offset
        v = between(a, matrix[in_a, in_c], c) + within(c, in_c)[None, :]
        return u, v, w

    def evaluate(self, quadratic: Quadratic) -> Float[Array, "a b c"]:
        """The value of a quadratic at every point of the cube, even those outside the space."""
        return sum_pairwise_tables(*self.tables(quadratic, jnp.arange(self.shape[0])))

    def step_width(self, slab_count: int, memory_multiple: int = 1) -> int:
        """The number of slabs in one step of a loop: the largest divisor of `slab_count` that fits.

        A step takes at least one slab, and otherwise at most `step_points` points. That limit is
        divided by `memory_multiple`, for a step that needs so many times the usual memory.
        """
        fitting = self.step_points // memory_multiple // math.prod(self.shape[1:])
        max_width = max(1, min(slab_count, fitting))
        return next(width for width in range(max_width, 0, -1) if slab_count % width == 0)

    def sums(
        self, masses: Float[Array, "a b c"], first: Array | int = 0, dtype: np.dtype | None = None
    ) -> Float[Array, "q+1 q+1"]:
        """The sum of p z z' over these masses, in their own type unless `dtype` is given."""
        ab, ac, bc = (margin.astype(dtype or masses.dtype) for margin in _pairwise_margins(masses))
        return self.sums_from_margins(ab, ac, bc, jnp.arange(len(masses)) + first)

    def rescale(self, masses: Array, update: MassUpdate, first: Array | int) -> tuple[Array, Array]:
        """The masses after a multiplicative update, and their sums, from one pass over them."""
        slab_count = len(masses)
        slabs = jnp.arange(slab_count) + jnp.asarray(first).astype(int)
        tables = self.tables(update.quadratic, slabs, update.slope)
        u, v, w = (table.astype(masses.dtype) for table in tables)
        width = self.step_width(slab_count)

        def step(number: Array | int, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            """Update `width` slabs in place, and enter them in the margins."""
            masses, ab, ac, bc = carry
            take = partial(
                jax.lax.dynamic_slice_in_dim, start_index=number * width, slice_size=width
            )
            put = partial(jax.lax.dynamic_update_slice_in_dim, start_index=number * width, axis=0)
            updated = update.apply(take(masses), sum_pairwise_tables(take(u), take(v), w))
            masses = put(masses, updated)
            # Reading the slabs back, and not reusing `updated`, stops XLA copying all of P.
            new_ab, new_ac, new_bc = _pairwise_margins(take(masses))
            return masses, put(ab, new_ab), put(ac, new_ac), bc + new_bc

        carry: tuple[Array, ...] = (masses, jnp.zeros_like(u), jnp.zeros_like(v), jnp.zeros_like(w))
        if width == slab_count:
            carry = step(0, carry)
        else:
            carry = jax.lax.fori_loop(0, slab_count // width, step, carry)
        masses, *margins = carry
        ab, ac, bc = (margin.astype(update.quadratic.matrix.dtype) for margin in margins)
        return masses, self.sums_from_margins(ab, ac, bc, slabs)

    def sums_from_margins(self, ab: Array, ac: Array, bc: Array, slabs: Array) -> Array:
        """The sum of p z z', block by block, from the pairwise margins of these slabs."""
        a, b, c = self.groups(slabs, ab.dtype)
        # The 1 that ends z joins the group a. So the last row of a product with a' is a margin.
        a = jnp.concatenate([a, jnp.ones((len(a), 1), a.dtype)], axis=1)
        a_by_b = matmul(a.T, ab)
        a_by_c = matmul(a.T, ac)
        cross_ab = matmul(a_by_b, b)
        cross_ac = matmul(a_by_c, c)
        cross_bc = matmul(matmul(b.T, bc), c)

        def within(entries: Array, margin: Array) -> Array:
            """The block of one group with itself."""
            return matmul(entries.T * margin[None, :], entries)

        return jnp.block(
            [
                [within(c, a_by_c[-1]), cross_bc.T, cross_ac.T],
                [cross_bc, within(b, a_by_b[-1]), cross_ab.T],
                [cross_ac, cross_ab, within(a, matmul(ab, jnp.ones(len(b), ab.dtype)))],
            ]
        )


def sum_pairwise_tables(u: Array, v: Array, w: Array) -> Array:
    """The array U[a, b] + V[a, c] + W[b, c]."""
    return u[:, :, None] + v[:, None, :] + w[None]


def _pairwise_margins(masses: Float[Array, "a b c"]) -> tuple[Array, Array, Array]:
    """The totals of the masses for each (a, b), for each (a, c) and for each (b, c)."""
    a_count, b_count, c_count = masses.shape
    if a_count == 1 and b_count * c_count <= _MAX_PLAINLY_SUMMED_POINTS:
        return masses.sum(2), masses.sum(1), masses[0]
    # Products with ones, because on a large slab XLA's own sums are many times slower on CPU.
    ones = partial(np.ones, dtype=masses.dtype)
    ab = matmul(masses.reshape(-1, c_count), ones(c_count)).reshape(a_count, b_count)
    if a_count == 1:
        return ab, matmul(ones(b_count), masses[0])[None], masses[0]
    ac = masses.sum(1)
    bc = matmul(ones(a_count), masses.reshape(a_count, -1)).reshape(b_count, c_count)
    return ab, ac, bc
