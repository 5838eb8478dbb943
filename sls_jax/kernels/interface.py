"""How a space's points are held, and the traceable kernel that works on their masses.

A point has an id, which is its place in an array of `extent` masses, and a row, which is the point
in the coordinates that solvers work in.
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

_ROWS_IN_CACHE = 2048

# Told now and then what share of a scan is done.
ScanProgress: TypeAlias = Callable[[float], None] | None


class MassUpdate(Protocol):
    """A pytree that multiplies each mass by a function of quadratic(x) + slope'x."""

    @property
    def quadratic(self) -> Quadratic: ...

    @property
    def slope(self) -> Array | None: ...

    def apply(self, masses: Array, values: Array) -> Array: ...


class Kernel(Protocol):
    """A pytree that works on masses of the shape `shape`.

    Sums are those of p z z' with z = (x, 1). Where the masses are a part of the whole, `first` is
    the position of that part along the leading axis.
    """

    @property
    def shape(self) -> tuple[int, ...]: ...

    def sums(self, masses: Array) -> Array: ...

    def evaluate(self, quadratic: Quadratic) -> Array: ...

    def rescale(self, masses: Array, factor: MassUpdate, first: Array | int) -> tuple[Array, Array]:
        """The masses times the factor at each point, and their sums."""


class Scan(NamedTuple):
    """Points with large values of a quadratic, largest first. The first is the maximum."""

    values: Float[np.ndarray, "k"]
    ids: Int[np.ndarray, "k"]

    def top(self, count: int) -> "Scan":
        order = np.argsort(-self.values, kind="stable")[:count]
        order = order[self.values[order] != -np.inf]
        return Scan(self.values[order], self.ids[order])


class Store(ABC):
    """The defaults serve rows that can be listed."""

    dimension: int
    size: int
    # Whether a scan searches, and adds the points that it finds.
    is_adaptive = False

    @abstractmethod
    def rows(self, ids: Int[np.ndarray, "n"]) -> Float[np.ndarray, "n dimension"]: ...

    @abstractmethod
    def kernel(self, platform: str, dtype: DTypeLike = np.float64) -> Kernel: ...

    @property
    def lattice(self) -> "Lattice | None":
        """The lattice that numbers the points, or None if they are stored as rows.

        A lattice never stores its points, so their masses can be cut into shards.
        """
        return None

    @property
    def extent(self) -> int:
        return self.size

    @property
    def ids(self) -> Int[np.ndarray, "size"]:
        return np.arange(self.size)

    @cached_property
    def all_rows(self) -> Float[np.ndarray, "size dimension"]:
        return self.rows(self.ids)

    def largest_entry(self) -> float:
        """The largest absolute value of an entry of any row."""
        return float(max(self.all_rows.max(), -self.all_rows.min()))

    def symmetric_images(self, rows: np.ndarray) -> Float[np.ndarray, "copies n dimension"]:
        """The rows that share a point's mass equally. Only a weight class has more than one."""
        return rows[None]

    def moments(self, rows: np.ndarray, weights: np.ndarray) -> Moments:
        return Moments.of(rows, weights)

    def mass_moments(self, masses: Masses) -> Moments:
        weights = masses.read(0, self.extent, np.float64)
        return self.moments(self.all_rows, weights / weights.sum())

    def uniform(self) -> Masses:
        return Masses.of(np.full(self.size, 1 / self.size))

    @cached_property
    def uniform_moments(self) -> Moments:
        return self.mass_moments(self.uniform())

    def scan(
        self,
        quadratic: Quadratic,
        count: int = 1,
        devices: Devices | None = None,
        report: ScanProgress = None,
    ) -> Scan:
        """The maximum of a quadratic over every point, and up to `count` points where it is large.

        They come from separate stretches of the space, so that they do not crowd round one peak.
        """
        rows = self.all_rows
        stretch = -(-len(rows) // (1 if count == 1 else 8 * count))
        values = np.full(-(-len(rows) // stretch) * stretch, -np.inf)
        for low in range(0, len(rows), _ROWS_IN_CACHE):
            block = rows[low : low + _ROWS_IN_CACHE]
            values[low : low + len(block)] = quadratic(block)
        best = values.reshape(-1, stretch).argmax(1) + np.arange(0, len(rows), stretch)
        return Scan(values[best], self.ids[best]).top(count)

    @cached_property
    def spanning_ids(self) -> np.ndarray:
        """Points that span as many dimensions as the space does, each far from the others' span."""
        chosen: list[int] = []
        unseen = np.eye(self.dimension)
        while len(chosen) < self.dimension:
            distance = Quadratic(unseen, np.zeros(self.dimension), np.float64(0))
            ids = self.scan(distance, 4 * self.dimension).ids
            rest = self.rows(ids) @ unseen
            lengths = (rest**2).sum(1)
            if not ids.size or lengths.max() < EPSILON**0.75:
                break
            enough = lengths.max() / 100
            while lengths.max() > enough and len(chosen) < self.dimension:
                best = lengths.argmax()
                direction = rest[best] / np.sqrt(lengths[best])
                chosen.append(ids[best])
                unseen = unseen - np.outer(direction, direction)
                rest = rest - np.outer(rest @ direction, direction)
                lengths = (rest**2).sum(1)
        return np.array(chosen, dtype=np.int64)


def scan_quadratics(
    store: Store, quadratics: Quadratic, count: int, devices: Devices | None, report: ScanProgress
) -> list[Scan]:
    """`scan` for a batch. A small store takes many quadratics in one pass over its rows."""
    total, step = len(quadratics.centre), 8 * _ROWS_IN_CACHE // store.extent
    # Never by `total`: a run's company must not change its rounding.
    if count > 1 or step < 2 or store.is_adaptive:
        return [store.scan(quadratics.at(k), count, devices, report) for k in range(total)]
    scans: list[Scan] = []
    columns = np.ascontiguousarray(store.all_rows.T)  # So that NumPy's inner loops are long.
    for first in range(0, total, step):
        matrix, centre, offset = quadratics.at(slice(first, first + step))
        shifted = columns - centre[..., None]
        values = np.einsum("tin,tin->tn", matrix @ shifted, shifted)
        scans += map(Scan, (values.max(1) + offset)[:, None], store.ids[values.argmax(1), None])
    return scans


def masses_at_ids(store: Store, p: np.ndarray) -> Masses:
    """A user's masses, one for each point, at the ids of those points. The null point has id 0."""
    if store.extent - store.size <= 1:
        return Masses.of(p, first=store.extent - store.size)
    stored = np.zeros(store.extent, p.dtype)
    stored[store.ids] = p
    return Masses.of(stored)


def to_storage(store: Store, p: "jax.Array") -> "jax.Array":
    """The traceable form of `masses_at_ids`."""
    if store.extent - store.size <= 1:
        return array_namespace(p).pad(p, (store.extent - store.size, 0))
    return array_namespace(p).zeros(store.extent, p.dtype).at[store.ids].set(p, unique_indices=True)


def from_storage(store: Store, values: Array) -> Array:
    gaps = store.extent - store.size
    return values[gaps:] if gaps <= 1 else values[store.ids]


class MatrixKernel(NamedTuple):
    """The points, and a 0/1 mask of the sums that symmetry leaves standing."""

    rows: Float[Array, "n q"]
    symmetry_mask: Float[Array, "q+1 q+1"]

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.rows),)

    def sums(self, masses: Float[Array, "n"]) -> Array:
        extended = array_namespace(masses).pad(self.rows, ((0, 0), (0, 1)), constant_values=1)
        return matmul((extended * masses[:, None]).T, extended) * self.symmetry_mask

    def evaluate(self, quadratic: Quadratic) -> Float[Array, "n"]:
        return quadratic(self.rows)

    def rescale(self, masses: Array, factor: MassUpdate, first: Array | int) -> tuple[Array, Array]:
        narrow = partial(array_namespace(masses).asarray, dtype=masses.dtype)
        values = self.evaluate(Quadratic(*map(narrow, factor.quadratic)))
        if factor.slope is not None:
            values += matmul(self.rows, narrow(factor.slope))
        masses = factor.apply(masses, values)
        return masses, self.sums(masses).astype(factor.quadratic.matrix.dtype)


class MatrixStore(Store):
    def __init__(self, rows: Float[np.ndarray, "n q"]) -> None:
        self.all_rows, (self.size, self.dimension) = rows, rows.shape

    def rows(self, ids: np.ndarray) -> np.ndarray:
        return self.all_rows[ids]

    def kernel(self, platform: str, dtype: DTypeLike = np.float64) -> MatrixKernel:
        kept = np.ones((self.dimension + 1,) * 2, dtype)
        return MatrixKernel(self.all_rows.astype(dtype, copy=False), kept)
