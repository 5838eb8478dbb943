"""The masses of a design on the host, read piece by piece so that no huge array is copied whole.

A point's *id* is its index in the flat array of all the masses, and the length of that array is
its *extent*. The array is held as blocks, which may lie in memory, on a disk, on a device or in
other processes.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from numpy.typing import DTypeLike

from ..base.cluster import gather_from_processes, process_count, process_index

# A checkpoint stores each block under this prefix, followed by the id of the block's first point.
MASSES_ENTRY_PREFIX = "masses."
# The masses that processes send each other at once.
_GATHERED_BLOCK_LENGTH = 2**22


@dataclass(frozen=True, eq=False)
class Masses:
    """A mass for every id, at any scale, held as flat blocks and zero outside them.

    Attributes:
        blocks: The blocks that this process holds, each keyed by the id of its first point.
        shared: Whether other processes hold the other blocks. If so, all of them must call `total`,
            `sum_over_processes` and `gather` together.
    """

    blocks: dict[int, np.ndarray]
    shared: bool = False

    @classmethod
    def of(cls, array: np.ndarray, first: int = 0) -> "Masses":
        """The masses in a single block, which starts at the id `first`."""
        return cls({first: array})

    @classmethod
    def from_entries(cls, entries: Mapping[str, np.ndarray]) -> "Masses":
        """The masses among the entries of a checkpoint. Other entries are passed over."""
        names = (name for name in entries if name.startswith(MASSES_ENTRY_PREFIX))
        return cls({int(name.removeprefix(MASSES_ENTRY_PREFIX)): entries[name] for name in names})

    def entries(self) -> dict[str, np.ndarray]:
        """This process's blocks, under the names that a checkpoint stores them by."""
        return {f"{MASSES_ENTRY_PREFIX}{first}": block for first, block in self.blocks.items()}

    def local_shard(self, extent: int) -> "Masses":
        """This process's part of the masses, when the ids are divided equally among the processes.

        Every process must be able to read all the masses beforehand.
        """
        low = extent * process_index() // process_count()
        high = extent * (process_index() + 1) // process_count()
        blocks = {}
        for first, block in self.blocks.items():
            start = max(low, first)
            blocks[start] = block[start - first : max(0, high - first)]
        nonempty = {first: block for first, block in blocks.items() if len(block)}
        return Masses(nonempty, shared=process_count() > 1)

    def read(self, low: int, high: int, dtype: DTypeLike, scale: float = 1.0) -> np.ndarray:
        """A new array of the masses with low <= id < high, divided by `scale`.

        Masses that only another process holds are read as zero.
        """
        result = np.zeros(high - low, dtype)
        for first, block in self.blocks.items():
            start = max(low, first)
            stop = min(high, first + len(block))
            if start < stop:
                source = np.asarray(block[start - first : stop - first])
                target = result[start - low : stop - low]
                np.divide(source, scale, out=target, dtype=np.float64, casting="same_kind")
        return result

    def holds(self, low: int, high: int) -> bool:
        """Whether a block of this process has any of the ids from `low` up to `high`."""
        return any(
            first < high and low < first + len(block) for first, block in self.blocks.items()
        )

    def pieces(self, extent: int, length: int) -> Iterator[tuple[int, np.ndarray]]:
        """Pairs of an id, which is a multiple of `length`, and the `length` masses from it on.

        The masses are in float64. A piece of which this process holds nothing is left out.
        """
        for low in range(0, extent, length):
            if self.holds(low, low + length):
                yield low, self.read(low, low + length, np.float64)

    def total(self) -> np.ndarray:
        """The sum of all the masses, in float64."""
        local_total = sum(block.sum(dtype=np.float64) for block in self.blocks.values())
        # Adding 0.0 makes a float of the empty sum, in a process that holds no block.
        return self.sum_over_processes(np.array(local_total + 0.0))

    def sum_over_processes(self, local_total: np.ndarray) -> np.ndarray:
        """A sum over all the masses, given the same sum over this process's blocks."""
        return gather_from_processes(local_total).sum(0) if self.shared else local_total

    def gather(self, extent: int) -> "Masses":
        """All the masses in this process, whichever processes hold them now."""
        if not self.shared:
            return self
        blocks = {}
        for low in range(0, extent, _GATHERED_BLOCK_LENGTH):
            high = min(low + _GATHERED_BLOCK_LENGTH, extent)
            blocks[low] = self.sum_over_processes(self.read(low, high, np.float64))
        return Masses(blocks)


@dataclass(frozen=True, eq=False)
class IndicatorMasses(Masses):
    """A mass of 1 on each point that passes a test, made when it is read and never stored.

    It has no blocks, so only `read`, `holds` and `pieces` see its masses. `total` gives zero.

    Attributes:
        passes: Takes `low` and `high`, and says which of the ids from `low` up to `high` pass.
    """

    passes: Callable[[int, int], np.ndarray] = lambda low, high: np.ones(high - low, bool)

    def read(self, low: int, high: int, dtype: DTypeLike, scale: float = 1.0) -> np.ndarray:
        """A new array for the ids from `low` up to `high`: 1 / scale if one passes, and else 0."""
        return np.multiply(self.passes(low, high), 1 / scale, dtype=dtype)

    def holds(self, low: int, high: int) -> bool:
        """Always true, since any stretch of ids can be tested."""
        return True


@dataclass(frozen=True)
class LazyBlock:
    """A flat block on a disk or a device, which can be sliced and is fetched only by np.asarray.

    Attributes:
        fetch: Takes a start and a count, and returns those entries of the stored array.
        dtype: The type of the entries.
        span: The positions in the stored array that this block stands for.
    """

    fetch: Callable[[int, int], np.ndarray]
    dtype: np.dtype
    span: range

    @classmethod
    def block(
        cls, fetch: Callable[[int, int], np.ndarray], dtype: np.dtype, size: int
    ) -> np.ndarray:
        """The whole of a stored array of this size, typed as an array so that `Masses` takes it."""
        return cast(np.ndarray, cls(fetch, dtype, range(size)))

    def __len__(self) -> int:
        return len(self.span)

    def __getitem__(self, part: slice) -> "LazyBlock":
        return replace(self, span=self.span[part])

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.fetch(self.span.start, len(self)), dtype)
