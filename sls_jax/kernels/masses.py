"""Masses on the host, read piece by piece so that a huge array is never copied whole."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from numpy.typing import DTypeLike

from ..base.cluster import gather_from_processes, process_count, process_index

MASSES_ENTRY_PREFIX = "masses."


@dataclass(frozen=True)
class LazyBlock:
    """A flat block on a disk or a device. It can be sliced, and is fetched only by np.asarray."""

    fetch: Callable[[int, int], np.ndarray]
    dtype: np.dtype
    span: range

    @classmethod
    def block(
        cls, fetch: Callable[[int, int], np.ndarray], dtype: np.dtype, size: int
    ) -> np.ndarray:
        """`fetch` takes a start and a count."""
        return cast(np.ndarray, cls(fetch, dtype, range(size)))

    def __len__(self) -> int:
        return len(self.span)

    def __getitem__(self, part: slice) -> "LazyBlock":
        return replace(self, span=self.span[part])

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.fetch(self.span.start, len(self)), dtype)


@dataclass(frozen=True, eq=False)
class Masses:
    """Flat blocks of masses at any scale, keyed by the id of their first point; zero elsewhere.

    If `shared`, other processes hold the other blocks, and all must call `sum_over_processes` and `gather`
    together.
    """

    blocks: dict[int, np.ndarray]
    shared: bool = False

    @classmethod
    def of(cls, array: np.ndarray, first: int = 0) -> "Masses":
        return cls({first: array})

    @classmethod
    def from_entries(cls, entries: Mapping[str, np.ndarray]) -> "Masses":
        """The inverse of `entries`. Entries with other names are passed over."""
        names = (name for name in entries if name.startswith(MASSES_ENTRY_PREFIX))
        return cls({int(name.removeprefix(MASSES_ENTRY_PREFIX)): entries[name] for name in names})

    def entries(self) -> dict[str, np.ndarray]:
        """This process's blocks, under the names that a checkpoint stores them by."""
        return {f"{MASSES_ENTRY_PREFIX}{first}": block for first, block in self.blocks.items()}

    def local_shard(self, extent: int) -> "Masses":
        """Of masses that every process can read, the stretch that falls to this one."""
        low, high = (extent * (process_index() + k) // process_count() for k in (0, 1))
        cuts = ((first, block, max(low, first)) for first, block in self.blocks.items())
        blocks = {
            start: block[start - first : max(0, high - first)] for first, block, start in cuts
        }
        return Masses({first: x for first, x in blocks.items() if len(x)}, process_count() > 1)

    def read(self, low: int, high: int, dtype: DTypeLike, scale: float = 1.0) -> np.ndarray:
        """A new array of the masses with ids from `low` up to `high`, divided by `scale`."""
        result = np.zeros(high - low, dtype)
        for first, block in self.blocks.items():
            start, stop = max(low, first), min(high, first + len(block))
            if start < stop:
                source = np.asarray(block[start - first : stop - first])
                target = result[start - low : stop - low]
                np.divide(source, scale, out=target, dtype=np.float64, casting="same_kind")
        return result

    def holds(self, low: int, high: int) -> bool:
        return any(first < high and low < first + len(b) for first, b in self.blocks.items())

    def pieces(self, extent: int, length: int) -> Iterator[tuple[int, np.ndarray]]:
        """This process's masses in float64, in aligned pieces, each with its first id."""
        for low in range(0, extent, length):
            if self.holds(low, low + length):
                yield low, self.read(low, low + length, np.float64)

    def total(self) -> np.ndarray:
        return self.sum_over_processes(
            np.array(sum(x.sum(dtype=np.float64) for x in self.blocks.values()) + 0.0)
        )

    def sum_over_processes(self, local_total: np.ndarray) -> np.ndarray:
        return gather_from_processes(local_total).sum(0) if self.shared else local_total

    def gather(self, extent: int) -> "Masses":
        """All the masses in this process, whoever holds them now."""
        if not self.shared:
            return self
        step = 2**22
        bounds = ((low, min(low + step, extent)) for low in range(0, extent, step))
        return Masses(
            {low: self.sum_over_processes(self.read(low, high, np.float64)) for low, high in bounds}
        )


@dataclass(frozen=True, eq=False)
class IndicatorMasses(Masses):
    """Mass 1 on the points that pass a test, made when read and never stored."""

    passes: Callable[[int, int], np.ndarray] = lambda low, high: np.ones(high - low, bool)

    def read(self, low: int, high: int, dtype: DTypeLike, scale: float = 1.0) -> np.ndarray:
        return np.multiply(self.passes(low, high), 1 / scale, dtype=dtype)

    def holds(self, low: int, high: int) -> bool:
        return True
