"""The kernel for a cube on an accelerator: three passes over the masses, in a few large launches.

As in `slabs`, the entries of a point x fall into the groups a, b and c, the masses are an array
P[a, b, c], one value of a is a slab, and the sums are those of p z z' with z = (x, 1). XLA, which
is JAX's compiler, fuses the update of the masses with their sum over a, which gives the moments
among the entries of c. The one product P @ [1, entries of c] then holds all the other moments, and
on a large cube is about a hundredth of the size of P.

The operations and their order are tuned for XLA. Run `scripts/bench gpu-program` after any change.
"""

from dataclasses import dataclass
from functools import partial
from itertools import combinations_with_replacement

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ...base.algebra import Array, array_namespace
from ..interface import MassUpdate
from .digits import digits_within
from .slabs import SlabKernel, sum_pairwise_tables

# The most values that the group c may have.
_MAX_C_COUNT = 2**10
# The points in one step of a loop that sums over the masses, whose scratch memory must stay small.
_STEP_POINTS = 2**26
# The product over the last axis of both operands, at full precision. The left operand's other axes
# come first in the result, so even vmap transposes nothing.
_inner = partial(jnp.inner, precision="highest")


@partial(
    jax.tree_util.register_dataclass,
    data_fields=[],
    meta_fields=["q", "levels", "b_digits", "c_digits", "step_points"],
)
@dataclass(frozen=True)
class GpuKernel(SlabKernel):
    """A `SlabKernel` that updates and sums all its slabs at once, with no loop."""

    @classmethod
    def of(cls, q: int, levels: int) -> "GpuKernel":
        """The kernel for this cube, with groups whose sizes suit an accelerator.

        The values of a are divided among the devices, so a gets the larger part of what c leaves.
        """
        c_digits = min(digits_within(levels, _MAX_C_COUNT), (2 * q + 4) // 5)
        b_digits = max(0, q - c_digits - 1) // 2
        return cls(q, levels, b_digits, c_digits, _STEP_POINTS)

    def sums(
        self, masses: Float[Array, "a b c"], first: Array | int = 0, dtype: np.dtype | None = None
    ) -> Float[Array, "q+1 q+1"]:
        """The sum of p z z' over these masses, in their own type unless `dtype` is given."""
        return self._sums(masses, _slab_numbers(len(masses), first), dtype or masses.dtype)

    def rescale(self, masses: Array, update: MassUpdate, first: Array | int) -> tuple[Array, Array]:
        """The masses after a multiplicative update, and their sums."""
        a_count, b_count, _ = masses.shape
        slabs = _slab_numbers(a_count, first)
        # Without the barrier, XLA would repeat the tables' float64 arithmetic at every point.
        table = jax.lax.optimization_barrier(self._joint_table(update, slabs).astype(masses.dtype))
        u = table[:a_count, :b_count]
        v = table[:a_count, b_count:]
        w = table[a_count:, b_count:]
        masses = update.apply(masses, sum_pairwise_tables(u, v, w))
        return masses, self._sums(masses, slabs, update.quadratic.matrix.dtype)

    def _joint_table(self, update: MassUpdate, slabs: Array) -> Float[Array, "a+b b+c"]:
        """The update's three tables as the blocks [[U, V], [unused, W]], from one product.

        As in `slabs`, the update's quadratic and slope add up to U[a, b] + V[a, c] + W[b, c].
        """
        matrix, centre, offset = update.quadratic
        groups = self.groups(slabs, matrix.dtype)
        a_count, b_count, c_count = (len(group) for group in groups)

        # Each value of a, of b and of c becomes a centred point, with zeros in the other groups.
        paddings = [((0, 0), (columns.start, self.q - columns.stop)) for columns in self.columns]
        ones = [np.ones(group.shape) for group in groups]
        in_group = np.vstack(list(map(np.pad, ones, paddings)))
        xp = array_namespace(slabs)
        points = xp.vstack(list(map(xp.pad, groups, paddings)))
        points = points - in_group.astype(matrix.dtype) * centre[None]

        terms = _inner(points, matrix)
        terms_with_slope = terms if update.slope is None else terms + update.slope[None]
        within_group = (terms_with_slope * points).sum(1)
        # The table has a row for each a and then each b, and a column for each b and then each c.
        row_count = a_count + b_count
        is_a_row = np.arange(row_count) < a_count
        is_b_column = np.arange(b_count + c_count) < b_count
        # U takes the offset and the terms within a and within b, and V those within c.
        row_terms = jnp.where(is_b_column[None], within_group[:row_count, None] + offset, 0)
        cross_terms = 2 * _inner(points[:row_count], terms)[:, a_count:]
        return cross_terms + jnp.where(
            is_a_row[:, None], row_terms + within_group[None, a_count:], 0
        )

    def _sums(self, masses: Array, slabs: Array, dtype: np.dtype) -> Array:
        """The sum of p z z' over these slabs, in the precision `dtype`.

        Each z_i z_j is a monomial in a, times one in b, times one in c. The *mixed* sums are those
        of all such products that have at most one entry of c.
        """
        a, b, c = map(_monomials, self.groups(slabs, dtype))
        linear_in_c = c[:, : self.c_digits + 1].T.astype(masses.dtype)
        summed_over_c = _inner(linear_in_c, masses).astype(dtype)
        mixed = _inner(a.T, _inner(b.T, summed_over_c))
        among_c = (masses.sum(0).astype(dtype)[None] * c.T[:, None]).sum((1, 2))
        return jnp.concatenate([mixed.ravel(), among_c])[self._sum_indices(mixed.shape)]

    def _sum_indices(self, mixed_shape: tuple[int, ...]) -> Int[np.ndarray, "q+1 q+1"]:
        """Where the sum of each z_i z_j lies in the flat mixed sums, followed by those among c."""
        indices = np.zeros((self.q + 1, self.q + 1), int)
        groups = [range(self.q)[columns] for columns in self.columns]
        for i, j in combinations_with_replacement(range(self.q + 1), 2):
            a, b, c = (_monomial_index(group, i, j) for group in groups)
            if c < mixed_shape[2]:
                indices[i, j] = np.ravel_multi_index((a, b, c), mixed_shape)
            else:
                indices[i, j] = np.prod(mixed_shape) + c
            indices[j, i] = indices[i, j]
        return indices


def _slab_numbers(count: int, first: Array | int) -> Array:
    """The numbers of `count` slabs: in NumPy if `first` is known, so their entries are constant."""
    return np.arange(count) + array_namespace(first).asarray(first).astype(int)


def _monomial_positions(count: int) -> list[tuple[int, ...]]:
    """The monomials of degree 0, 1 and 2 in `count` entries, as the positions that each takes."""
    return [
        positions
        for degree in range(3)
        for positions in combinations_with_replacement(range(count), degree)
    ]


def _monomial_index(group: range, i: int, j: int) -> int:
    """Which monomial in the entries of this group is their part of z_i z_j."""
    positions = tuple(k - group.start for k in (i, j) if k in group)
    return _monomial_positions(len(group)).index(positions)


def _monomials(entries: Float[Array, "n count"]) -> Float[Array, "n monomials"]:
    """The values of the monomials of degree 0, 1 and 2 at each row of entries."""
    count = entries.shape[1]
    # Each is the product of two columns, where the added column `count` of ones fills the gaps.
    pairs = [(*positions, count, count)[:2] for positions in _monomial_positions(count)]
    left, right = np.array(pairs).T
    extended = array_namespace(entries).pad(entries, ((0, 0), (0, 1)), constant_values=1)
    return extended[:, left] * extended[:, right]
