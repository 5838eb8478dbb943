"""The cube kernel for an accelerator: three passes over the masses, in a few large launches.

XLA fuses the update with one sum, which gives the moments among the entries of c. The one product
P @ [1, entries of c] then holds all the other moments, and is a hundredth of the size of P.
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

# Points along c, and in one block of a summary, whose scratch memory must stay small.
_COLUMNS, _BLOCK = 2**10, 2**26
# It takes the last axes and puts its left operand's first, so even vmap transposes nothing.
_fold = partial(jnp.inner, precision="highest")


@partial(
    jax.tree_util.register_dataclass,
    data_fields=[],
    meta_fields=["q", "levels", "b_digits", "c_digits", "step_points"],
)
@dataclass(frozen=True)
class GpuKernel(SlabKernel):
    @classmethod
    def of(cls, q: int, levels: int) -> "GpuKernel":
        """Devices share out the values of a, so that group is the largest."""
        c_digits = min(digits_within(levels, _COLUMNS), (2 * q + 4) // 5)
        return cls(q, levels, max(0, q - c_digits - 1) // 2, c_digits, _BLOCK)

    def sums(
        self, masses: Float[Array, "a b c"], first: Array | int = 0
    ) -> Float[Array, "q+1 q+1"]:
        return self._sums(masses, _numbers(len(masses), first), masses.dtype)

    def rescale(self, masses: Array, factor: MassUpdate, first: Array | int) -> tuple[Array, Array]:
        count, rows, _ = masses.shape
        slabs = _numbers(count, first)
        # Without the barrier, XLA would repeat the tables' float64 arithmetic at every point.
        table = jax.lax.optimization_barrier(self._table(factor, slabs).astype(masses.dtype))
        values = sum_pairwise_tables(
            table[:count, :rows], table[:count, rows:], table[count:, rows:]
        )
        masses = factor.apply(masses, values)
        return masses, self._sums(masses, slabs, factor.quadratic.matrix.dtype)

    def _table(self, factor: MassUpdate, slabs: Array) -> Float[Array, "a+b b+c"]:
        """[[U, V], [unused, W]], from one product."""
        matrix, centre, offset = factor.quadratic
        groups = self.groups(slabs, matrix.dtype)
        count, rows, _ = sizes = [len(group) for group in groups]
        margins = [((0, 0), (where.start, self.q - where.stop)) for where in self.columns]
        in_group = np.vstack(
            [np.pad(np.ones(x.shape), m) for x, m in zip(groups, margins, strict=True)]
        )
        xp = array_namespace(slabs)
        points = xp.vstack(list(map(xp.pad, groups, margins)))
        points = points - in_group.astype(matrix.dtype) * centre[None]
        terms = _fold(points, matrix)
        own = ((terms if factor.slope is None else terms + factor.slope[None]) * points).sum(1)
        is_a, is_b = np.arange(count + rows) < count, np.arange(sum(sizes) - count) < rows
        of_a = jnp.where(is_b[None], own[: count + rows, None] + offset, 0)
        cross = 2 * _fold(points[: count + rows], terms)[:, count:]
        return cross + jnp.where(is_a[:, None], of_a + own[None, count:], 0)

    def _sums(self, masses: Array, slabs: Array, dtype: np.dtype) -> Array:
        a, b, c = map(_monomials, self.groups(slabs, dtype))
        folded = _fold(c[:, : self.c_digits + 1].T.astype(masses.dtype), masses).astype(dtype)
        mixed = _fold(a.T, _fold(b.T, folded))
        among_c = (masses.sum(0).astype(dtype)[None] * c.T[:, None]).sum((1, 2))
        return jnp.concatenate([mixed.ravel(), among_c])[self._places(mixed.shape)]

    def _places(self, shape: tuple[int, ...]) -> Int[np.ndarray, "q+1 q+1"]:
        """Where the sum of each z_i z_j lies among the mixed sums, which those among c follow."""
        places = np.zeros((self.q + 1,) * 2, int)
        groups = [range(self.q)[where] for where in self.columns]
        for i, j in combinations_with_replacement(range(self.q + 1), 2):
            a, b, c = (
                _products(len(group)).index(tuple(k - group.start for k in (i, j) if k in group))
                for group in groups
            )
            is_mixed = c < shape[2]
            place = np.ravel_multi_index((a, b, c), shape) if is_mixed else np.prod(shape) + c
            places[i, j] = places[j, i] = place
        return places


def _numbers(count: int, first: Array | int) -> Array:
    """Those of the slabs; on the host if they are known, so that their entries are constants."""
    return np.arange(count) + array_namespace(first).asarray(first).astype(int)


def _products(count: int) -> list[tuple[int, ...]]:
    """The ways to multiply none, one or two of so many entries."""
    return [x for size in range(3) for x in combinations_with_replacement(range(count), size)]


def _monomials(entries: Float[Array, "n count"]) -> Float[Array, "n products"]:
    count = entries.shape[1]
    left, right = np.array([(*each, count, count)[:2] for each in _products(count)]).T
    extended = array_namespace(entries).pad(entries, ((0, 0), (0, 1)), constant_values=1)
    return extended[:, left] * extended[:, right]
