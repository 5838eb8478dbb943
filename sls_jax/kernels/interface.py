"""`Store`, which holds the points of a space, and `Kernel`, which works on their masses under JAX.

A point's *row* is the point in the coordinates that solvers work in. Its *id* is its index in a
flat array of masses, whose length is the store's *extent*. Some ids may belong to no point, as
those that a constraint excludes from a cube do. A *scan* maximises a quadratic, such as the
sensitivity function psi, over all the points. The *sums* of masses p are the sum of p z z' over the
rows x, with z = (x, 1).

`MatrixStore` and `MatrixKernel` serve rows that are listed in a matrix. `kernels.cube` has the
store and the kernels of a cube, whose rows are never listed.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from typing import TYPE_CHECKING, NamedTuple, Protocol, TypeAlias

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import DTypeLike

from ..base.algebra import EPSILON, Array, array_namespace, matmul
from ..base.hardware import Devices
from ..criteria.moments import Moments, Quadratic
from .masses import Masses

if TYPE_CHECKING:
    import jax

    from .cube.lattice import Lattice

# A scan evaluates this many rows at a time, so that they stay in the processor's cache.
_ROWS_IN_CACHE = 2048

# A function that is told now and then what fraction of a scan is done.
ScanProgress: TypeAlias = Callable[[float], None] | None


class MassUpdate(Protocol):
    """A pytree that multiplies the mass of each row x by a function of quadratic(x) + slope'x."""

    @property
    def quadratic(self) -> Quadratic:
        """The quadratic part of the function's argument."""

    @property
    def slope(self) -> Array | None:
        """The coefficients of the further linear part, or None if there is none.

        With a slope, the quadratic's centre must be zero, since a cube's kernels apply the slope to
        x - centre.
        """

    def apply(self, masses: Array, values: Array) -> Array:
        """The new masses, given the value of quadratic(x) + slope'x at each point."""


class Kernel(Protocol):
    """A pytree whose traceable methods make one pass over all the points of a space."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape in which the kernel takes and gives masses."""

    def sums(self, masses: Array) -> Array:
        """The sum of p z z' over the rows x and their masses p, with z = (x, 1)."""

    def evaluate(self, quadratic: Quadratic) -> Array:
        """The value of a quadratic at every id, even one of no point, in the shape `shape`."""

    def rescale(self, masses: Array, update: MassUpdate, first: Array | int) -> tuple[Array, Array]:
        """Apply a multiplicative update to the masses.

        Args:
            masses: All the masses, or a part of them.
            update: The update to apply.
            first: Where that part begins along the leading axis of the whole.

        Returns:
            The new masses, and their sums.
        """


class Scan(NamedTuple):
    """Points at which a quadratic is large, largest first. The first is the maximum.

    Attributes:
        values: The value of the quadratic at each point.
        ids: The ids of the points.
    """

    values: Float[np.ndarray, "k"]
    ids: Int[np.ndarray, "k"]

    def top(self, count: int) -> "Scan":
        """The `count` highest points, in order. A value of -inf marks no point, and is dropped."""
        order = np.argsort(-self.values, kind="stable")[:count]
        order = order[self.values[order] != -np.inf]
        return Scan(self.values[order], self.ids[order])


class Store(ABC):
    """The rows of a space, and the operations on the host that visit all of them.

    A subclass sets `dimension` and `size`, and defines `rows` and `kernel`. The other members have
    defaults that serve rows which can be listed.

    Attributes:
        dimension: The length of a row.
        size: The number of points.
        is_adaptive: Whether a scan also searches between the stored points, as on an interval, and
            adds the points that it finds to the store.
    """

    dimension: int
    size: int
    is_adaptive = False

    @abstractmethod
    def rows(self, ids: Int[np.ndarray, "n"]) -> Float[np.ndarray, "n dimension"]:
        """The rows of the points with these ids."""

    @abstractmethod
    def kernel(self, platform: str, dtype: DTypeLike = np.float64) -> Kernel:
        """The kernel for masses of this type on a JAX platform, such as "cpu" or "gpu"."""

    @property
    def lattice(self) -> "Lattice | None":
        """The lattice that numbers the points, or None if they are stored as rows.

        A lattice is the store of a cube. It computes each point from its id, so the masses can be
        divided among devices with no rows to go with them.
        """
        return None

    @property
    def extent(self) -> int:
        """The length of an array with a mass for every id."""
        return self.size

    @property
    def ids(self) -> Int[np.ndarray, "size"]:
        """The ids of all the points, in increasing order."""
        return np.arange(self.size)

    @cached_property
    def all_rows(self) -> Float[np.ndarray, "size dimension"]:
        """The rows of all the points, in the order of their ids."""
        return self.rows(self.ids)

    def largest_entry(self) -> float:
        """The largest absolute value of an entry of any row."""
        return float(max(self.all_rows.max(), -self.all_rows.min()))

    def symmetric_images(self, rows: np.ndarray) -> Float[np.ndarray, "copies n dimension"]:
        """Copies of each row, among which its mass is divided equally when moments are taken.

        There is one copy, the row itself, unless the rows stand for orbits (see `kernels.orbits`).
        """
        return rows[None]

    def moments(self, rows: np.ndarray, weights: np.ndarray) -> Moments:
        """The moments of the design with these weights, which total 1, on these rows."""
        return Moments.of(rows, weights)

    def mass_moments(self, masses: Masses) -> Moments:
        """The moments of the design with a mass for every point, at any scale."""
        weights = masses.read(0, self.extent, np.float64)
        return self.moments(self.all_rows, weights / weights.sum())

    def uniform(self) -> Masses:
        """Equal masses on all the points."""
        return Masses.of(np.full(self.size, 1 / self.size))

    @cached_property
    def uniform_moments(self) -> Moments:
        """The moments of equal masses on all the points."""
        return self.mass_moments(self.uniform())

    def scan(
        self,
        quadratic: Quadratic,
        count: int = 1,
        devices: Devices | None = None,
        report: ScanProgress = None,
    ) -> Scan:
        """The maximum of a quadratic over every point, and other points where it is large.

        Args:
            quadratic: The function of a row to maximise.
            count: The most points to return. They come from separate stretches of the ids, so that
                they do not crowd round one peak.
            devices: The devices to scan on, for a store that uses any.
            report: A function to tell of the progress, for a store whose scans are long.
        """
        rows = self.all_rows
        wanted_stretches = 1 if count == 1 else 8 * count
        stretch_length = -(-len(rows) // wanted_stretches)
        stretch_starts = np.arange(0, len(rows), stretch_length)
        values = np.full(len(stretch_starts) * stretch_length, -np.inf)
        for first in range(0, len(rows), _ROWS_IN_CACHE):
            block = rows[first : first + _ROWS_IN_CACHE]
            values[first : first + len(block)] = quadratic(block)
        best = values.reshape(-1, stretch_length).argmax(1) + stretch_starts
        return Scan(values[best], self.ids[best]).top(count)

    @cached_property
    def spanning_ids(self) -> np.ndarray:
        """The ids of points that span as much as the space does, each far from the others' span.

        This is Gram-Schmidt with pivoting. A scan finds rows that are far from the span so far, and
        those are taken, the furthest first, while they remain fairly far.
        """
        chosen: list[int] = []
        projector = np.eye(self.dimension)  # Onto what the chosen rows do not span.
        while len(chosen) < self.dimension:
            squared_distance = Quadratic(projector, np.zeros(self.dimension), np.float64(0))
            ids = self.scan(squared_distance, 4 * self.dimension).ids
            residuals = self.rows(ids) @ projector
            squared_norms = (residuals**2).sum(1)
            if not ids.size or squared_norms.max() < EPSILON**0.75:
                break
            threshold = squared_norms.max() / 100
            while squared_norms.max() > threshold and len(chosen) < self.dimension:
                best = squared_norms.argmax()
                direction = residuals[best] / np.sqrt(squared_norms[best])
                chosen.append(ids[best])
                projector = projector - np.outer(direction, direction)
                residuals = residuals - np.outer(residuals @ direction, direction)
                squared_norms = (residuals**2).sum(1)
        return np.array(chosen, dtype=np.int64)


class MatrixKernel(NamedTuple):
    """The kernel of rows that are listed in a matrix.

    Attributes:
        rows: The rows.
        symmetry_mask: 0 for each entry of the sums that cancels over the points of an orbit, and
            otherwise 1. It is all ones unless the rows stand for orbits.
    """

    rows: Float[Array, "n q"]
    symmetry_mask: Float[Array, "q+1 q+1"]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the masses, which are a vector."""
        return (len(self.rows),)

    def sums(self, masses: Float[Array, "n"]) -> Array:
        """The sum of p z z' over the rows x and their masses p, with z = (x, 1)."""
        extended = array_namespace(masses).pad(self.rows, ((0, 0), (0, 1)), constant_values=1)
        return matmul((extended * masses[:, None]).T, extended) * self.symmetry_mask

    def evaluate(self, quadratic: Quadratic) -> Float[Array, "n"]:
        """The value of a quadratic at every row."""
        return quadratic(self.rows)

    def rescale(self, masses: Array, update: MassUpdate, first: Array | int) -> tuple[Array, Array]:
        """The masses after a multiplicative update, and their sums.

        This kernel is always given all the masses, so it ignores `first`.
        """
        as_mass_type = partial(array_namespace(masses).asarray, dtype=masses.dtype)
        values = self.evaluate(Quadratic._make(map(as_mass_type, update.quadratic)))
        if update.slope is not None:
            values += matmul(self.rows, as_mass_type(update.slope))
        masses = update.apply(masses, values)
        return masses, self.sums(masses).astype(update.quadratic.matrix.dtype)


class MatrixStore(Store):
    """A store whose rows are those of a matrix. An id is the index of a row."""

    def __init__(self, rows: Float[np.ndarray, "n q"]) -> None:
        self.all_rows = rows
        self.size, self.dimension = rows.shape

    def rows(self, ids: np.ndarray) -> np.ndarray:
        """These rows of the matrix."""
        return self.all_rows[ids]

    def kernel(self, platform: str, dtype: DTypeLike = np.float64) -> MatrixKernel:
        """The kernel on these rows in this type, which is the same on every platform."""
        symmetry_mask = np.ones((self.dimension + 1, self.dimension + 1), dtype)
        return MatrixKernel(self.all_rows.astype(dtype, copy=False), symmetry_mask)


def scan_quadratics(
    store: Store, quadratics: Quadratic, count: int, devices: Devices | None, report: ScanProgress
) -> list[Scan]:
    """`Store.scan` for each of a batch of quadratics. A small store takes many in one pass."""
    total = len(quadratics.centre)
    per_pass = 8 * _ROWS_IN_CACHE // store.extent
    # This choice must not depend on `total`, or the rounding at one t would depend on which other
    # values of t are solved with it.
    if count > 1 or per_pass < 2 or store.is_adaptive:
        return [store.scan(quadratics.at(k), count, devices, report) for k in range(total)]
    scans: list[Scan] = []
    columns = np.ascontiguousarray(store.all_rows.T)  # So that NumPy's inner loops are long.
    for first in range(0, total, per_pass):
        matrix, centre, offset = quadratics.at(slice(first, first + per_pass))
        shifted = columns - centre[..., None]
        values = np.einsum("tin,tin->tn", matrix @ shifted, shifted)
        maxima = (values.max(1) + offset)[:, None]
        best_ids = store.ids[values.argmax(1), None]
        scans.extend(map(Scan, maxima, best_ids))
    return scans


def masses_at_ids(store: Store, p: np.ndarray) -> Masses:
    """A user's masses, one for each point, placed at the ids of those points.

    If at most one id belongs to no point, nothing is copied. That id can only be 0, which on a cube
    is the excluded point x = 0.
    """
    unused_count = store.extent - store.size
    if unused_count <= 1:
        return Masses.of(p, first=unused_count)
    stored = np.zeros(store.extent, p.dtype)
    stored[store.ids] = p
    return Masses.of(stored)


def to_storage(store: Store, p: "jax.Array") -> "jax.Array":
    """An entry for every id, from one for each point: the traceable form of `masses_at_ids`."""
    xp = array_namespace(p)
    unused_count = store.extent - store.size
    if unused_count <= 1:
        return xp.pad(p, (unused_count, 0))
    return xp.zeros(store.extent, p.dtype).at[store.ids].set(p, unique_indices=True)


def from_storage(store: Store, values: Array) -> Array:
    """An entry for each point, from one for every id: the inverse of `to_storage`."""
    unused_count = store.extent - store.size
    return values[unused_count:] if unused_count <= 1 else values[store.ids]
