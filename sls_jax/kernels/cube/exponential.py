"""The sums of the masses p(x) = exp(z'Lz) over a cube, from the matrix L alone.

Here z = (x, 1), L is the *exponent*, and the *sums* are those of p z z' over the points of the
space. A pass visits every point, a block of slabs at a time, and stores no masses. As in `slabs`,
the entries of x fall into the groups a, b and c, one value of a is a slab, and

    z'Lz = U[a, b] + V[a, c] + W[b, c].

`ProductPass` writes p = eU eV eW, where eU = exp(U) and so on. The three pairwise margins of p are
then three matrix products, with no exponential for each point:

    ab = eU * (eV @ eW'),    ac = eV * (eU @ eW),    bc = eW * (eU' @ eV).

That fails under constraints, which do not factorise, and where W is so large that a factor would
overflow. `PointwisePass` serves there, with one exponential for each point.

Near an optimum the entries of L may be in the thousands, while z'Lz is near 0 at the points that
matter. So an `Exponent` holds L in two parts, of which the larger adds up without rounding.

See "A sweep without masses" in docs/theory.md.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...base.algebra import Array, array_namespace, matmul
from ...base.hardware import compiler_options
from ...criteria.moments import Quadratic
from ..orbits import reciprocal_class_sizes
from ..updates import MIN_MASS
from .constraints import Constraints
from .digits import digits_within
from .lattice import Lattice
from .slabs import SlabKernel, sum_pairwise_tables
from .streaming import allowed_in_slabs

# The largest |W| at which the products are used. Every factor and product that matters then lies
# within exp(1.5 * 430 + 60), and float64 reaches exp(708).
MAX_COUPLING = 430.0
# The most values of b, and of c, in the layouts that the products may take, from the fastest on. A
# smaller slab has a smaller W, but one below 64 x 64 gains little over the pointwise pass.
_PRODUCT_WIDTHS = (512, 64)
# The slabs in one block of the products on a CPU, and the entries of eU and eV on an accelerator.
_CPU_PRODUCT_SLABS = 512
_ACCELERATOR_PRODUCT_ENTRIES = 2**23
# The most values of b in the pointwise pass, and the points in one of its blocks.
_MAX_B_COUNT = 64
_POINTWISE_POINTS = {"cpu": 2**18, "other": 2**25}
# The coarse part of an exponent is a multiple of this. So its sums over the entries of a point,
# even a centred one, are exact until they pass 2^40.
_COARSE_UNIT = 2.0**-10


class Exponent(NamedTuple):
    """A symmetric matrix L, as the unrounded sum of two parts. They may have leading axes.

    Attributes:
        coarse: The nearest multiples of a fixed power of two.
        fine: The small remainder.
    """

    coarse: Float[Array, "... q+1 q+1"]
    fine: Float[Array, "... q+1 q+1"]

    @property
    def matrix(self) -> Float[Array, "... q+1 q+1"]:
        """L, rounded to float64."""
        return self.coarse + self.fine

    def plus(self, change: Float[Array, "q+1 q+1"]) -> "Exponent":
        """The exponent L + change, whose rounding error is small beside the change."""
        fine = self.fine + change
        carried = array_namespace(fine).rint(fine / _COARSE_UNIT) * _COARSE_UNIT
        return Exponent(self.coarse + carried, fine - carried)


@dataclass(frozen=True)
class ExponentialPass(ABC):
    """A way to find the sums for an exponent. It is compiled in, so equal passes compare equal.

    Attributes:
        layout: The division of the cube into slabs.
        block_slabs: The number of slabs in a block, which is worked on at once.
    """

    layout: SlabKernel
    block_slabs: int

    @property
    def block_count(self) -> int:
        """The number of blocks in the cube. The last may reach past its end."""
        return -(-self.layout.shape[0] // self.block_slabs)

    @property
    def block_points(self) -> int:
        """The number of points in a block."""
        return self.block_slabs * math.prod(self.layout.shape[1:])

    @property
    def cost(self) -> int:
        """The work of a whole pass, in units of the update of one stored mass."""
        return self.block_count * self.block_cost

    @property
    @abstractmethod
    def block_cost(self) -> int:
        """The work of a block, in units of the update of one stored mass."""

    @abstractmethod
    def sums(
        self, exponent: Exponent, constraints: Constraints, first: Array | int, count: Array | int
    ) -> Float[Array, "q+1 q+1"]:
        """The sums over `count` blocks, from the block `first` on. JAX traces this.

        The total mass should be about 1, or more. If it is huge, the sums may not be finite.
        """


@dataclass(frozen=True)
class PointwisePass(ExponentialPass):
    """The pass that takes an exponential at every point. It serves any cube and any exponent.

    Attributes:
        dtype: The type of the masses. Their exponents are always added up in float64.
    """

    dtype: np.dtype

    @classmethod
    def of(cls, cube: Lattice, platform: str, dtype: np.dtype, parts: int = 1) -> "PointwisePass":
        """The pass that suits a platform, with a block for each of `parts` if there is room."""
        layout = pointwise_layout(cube, platform)
        points = _POINTWISE_POINTS["cpu" if platform == "cpu" else "other"]
        slabs = _block_slabs(layout, points // math.prod(layout.shape[1:]), parts)
        return cls(layout, slabs, dtype)

    @property
    def block_cost(self) -> int:
        """The work of a block, which is about that of as many stored masses."""
        return self.block_points

    def masses(
        self, exponent: Exponent, constraints: Constraints, block: Array | int, floor: float = 0.0
    ) -> Float[Array, "a b c"]:
        """The masses of one block, with `floor` added to each. They are zero outside the space."""
        xp = array_namespace(exponent.fine)
        slabs = block * self.block_slabs + xp.arange(self.block_slabs)
        coarse, fine = (
            sum_pairwise_tables(*_tables(self.layout, part, slabs)) for part in exponent
        )
        masses = xp.exp((coarse + fine).astype(self.dtype)) + floor
        return xp.where(allowed_in_slabs(self.layout, constraints, slabs), masses, 0)

    def sums(
        self, exponent: Exponent, constraints: Constraints, first: Array | int, count: Array | int
    ) -> Array:
        """The sums over `count` blocks, from the block `first` on."""

        def add_block(block: Array | int, sums: Array) -> Array:
            masses = self.masses(exponent, constraints, block)
            return sums + self.layout.sums(masses, block * self.block_slabs, sums.dtype)

        if isinstance(count, int) and count == 1:
            return add_block(first, jnp.zeros_like(exponent.fine))
        return jax.lax.fori_loop(first, first + count, add_block, jnp.zeros_like(exponent.fine))


@dataclass(frozen=True)
class ProductPass(ExponentialPass):
    """The pass by matrix products, for a cube without constraints and an exponent that `fits`.

    It is always in float64, since float32 has too little range for the factors.
    """

    @classmethod
    def of(cls, cube: Lattice, platform: str, width: int, parts: int = 1) -> "ProductPass":
        """The pass with at most `width` values of b and of c, and a block for each of `parts`."""
        digits = min(digits_within(cube.levels, width), cube.q // 3)
        layout = SlabKernel(cube.q, cube.levels, digits, digits, 0)
        slabs = _CPU_PRODUCT_SLABS
        if platform != "cpu":
            slabs = _ACCELERATOR_PRODUCT_ENTRIES // sum(layout.shape[1:])
        return cls(layout, _block_slabs(layout, slabs, parts))

    @property
    def block_cost(self) -> int:
        """The work of a block: that of its products, and of the entries of eU and eV."""
        return self.block_points // 16 + 2 * self.block_slabs * sum(self.layout.shape[1:])

    def fits(self, exponent: np.ndarray) -> bool:
        """Whether the factors of this exponent, or of each in a batch, are sure to be in range."""
        layout = self.layout
        _, in_b, in_c = layout.columns
        _, b, _ = layout.groups(np.zeros(0, int), np.float64)
        centre = _centre(layout)
        slopes_in_c = (b - centre) @ (2 * exponent[..., in_b, in_c])
        # No centred entry is larger than 1 - centre, and c can match the sign of every slope.
        return bool((1 - centre) * np.abs(slopes_in_c).sum(-1).max() <= MAX_COUPLING)

    def sums(
        self, exponent: Exponent, constraints: Constraints, first: Array | int, count: Array | int
    ) -> Array:
        """The sums over `count` blocks, from the block `first` on."""
        layout = self.layout
        matrix = exponent.matrix  # An exponent that fits is too small to need its two parts.
        first_u, first_v, w = _tables(layout, matrix, jnp.zeros(1, int))
        exp_w = jnp.exp(w)

        def add_block(block: Array, sums: Array) -> Array:
            slabs = block * self.block_slabs + jnp.arange(self.block_slabs)
            u, v, _ = _tables(layout, matrix, slabs)
            exp_u, exp_v = self._factors(u, v, slabs)
            ab = exp_u * matmul(exp_v, exp_w.T)
            ac = exp_v * matmul(exp_u, exp_w)
            bc = exp_w * matmul(exp_u.T, exp_v)
            return sums + layout.sums_from_margins(ab, ac, bc, slabs)

        # The null point lies in the row a = b = 0, which the products leave out. To subtract it
        # instead would cancel every digit whenever it had most of the mass.
        _, _, c = layout.groups(np.zeros(0, int), np.float64)
        row_points = np.pad(c, ((0, 0), (0, layout.q + 1 - layout.c_digits)))[1:]
        row_points[:, -1] = 1
        has_row = (first == 0) & (count > 0)
        row_masses = jnp.where(has_row, jnp.exp(first_u[0, 0] + first_v[0, 1:] + w[0, 1:]), 0)
        row_sums = matmul(row_points.T * row_masses[None], row_points)
        return jax.lax.fori_loop(first, first + count, add_block, row_sums)

    def _factors(self, u: Array, v: Array, slabs: Array) -> tuple[Array, Array]:
        """The factors eU and eV, scaled in each slab so that their largest entries are equal."""
        slab_count, b_count, _ = self.layout.shape
        is_first_row = (slabs == 0)[:, None] & (np.arange(b_count) == 0)[None]
        u = jnp.where(is_first_row, -jnp.inf, u)
        shift = (u.max(1) - v.max(1))[:, None] / 2
        past_end = jnp.where(slabs < slab_count, 0, -jnp.inf)[:, None]
        return jnp.exp(u + (past_end - shift)), jnp.exp(v + (past_end + shift))


def pass_compiler_options() -> dict[str, bool | int]:
    """The options for compiling a pass. A CPU with 512-bit vectors takes exp far faster in them."""
    return compiler_options() | {"xla_cpu_prefer_vector_width": 512}


def pointwise_layout(cube: Lattice, platform: str) -> SlabKernel:
    """A platform's kernel, with slabs so small that their table W costs little beside a block."""
    kernel = cube.kernel(platform)
    return replace(kernel, b_digits=min(kernel.b_digits, digits_within(cube.levels, _MAX_B_COUNT)))


def product_passes(cube: Lattice, platform: str, parts: int) -> list[ProductPass]:
    """The passes by products that a cube allows, from the fastest on."""
    if cube.constrained or cube.q < 3:
        return []
    passes = (ProductPass.of(cube, platform, width, parts) for width in _PRODUCT_WIDTHS)
    return list(dict.fromkeys(passes))


def listed_masses(cube: Lattice, exponent: Exponent, floor: float) -> Float[np.ndarray, "extent"]:
    """The mass exp(z'Lz) + floor at every id of a small cube, in NumPy, and 0 outside the space."""
    layout = cube.kernel("cpu")
    whole_cube = PointwisePass(layout, layout.shape[0], np.dtype(np.float64))
    with np.errstate(over="ignore"):  # Nothing holds the exponent down outside the space.
        return np.ravel(whole_cube.masses(exponent, cube.constraints, 0, floor))


def class_totals_of_exponent(exponent: np.ndarray) -> Float[np.ndarray, "q"]:
    """The fractions of the mass on the points with 1, ..., q ones, for a symmetric exponent.

    No point gets less than `MIN_MASS`.
    """
    q = len(exponent) - 1
    ones = np.arange(1, q + 1)
    squares = exponent[:-1, :-1].trace()
    for_each_one = (squares + 2 * exponent[-1, :-1].sum()) / q
    for_each_pair = (exponent[:-1, :-1].sum() - squares) / max(q * (q - 1), 1)
    logs = ones * (for_each_one + (ones - 1) * for_each_pair)
    sizes = _class_sizes(q)
    totals = np.exp(logs - logs.max()) * sizes
    return np.asarray(totals / totals.sum() + MIN_MASS * sizes)


@cache
def _class_sizes(q: int) -> Float[np.ndarray, "q"]:
    return 1 / reciprocal_class_sizes(q)


def _block_slabs(layout: SlabKernel, wanted: int, parts: int) -> int:
    """The slabs in a block: at most `wanted`, and such that `parts` share the blocks evenly."""
    slab_count = layout.shape[0]
    blocks_per_part = -(-slab_count // (max(wanted, 1) * parts))
    return -(-slab_count // (blocks_per_part * parts))


def _centre(layout: SlabKernel) -> float:
    """The middle of the range of an entry."""
    return 0.5 if layout.levels == 2 else 0.0


def _tables(layout: SlabKernel, exponent: Array, slabs: Array) -> tuple[Array, Array, Array]:
    """The tables U, V and W of z'Lz. The entries are centred, so that W is as small as can be."""
    centre = np.append(np.full(layout.q, _centre(layout)), 1)
    half_gradient = (exponent * centre[None]).sum(1)
    quadratic = Quadratic(exponent[:-1, :-1], centre[:-1], (half_gradient * centre).sum())
    return layout.tables(quadratic, slabs, 2 * half_gradient[:-1])
