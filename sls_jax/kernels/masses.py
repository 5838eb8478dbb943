"""Masses on the host, read piece by piece so that a huge array is never copied whole."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from ..base.devices import from_every_process


@dataclass(frozen=True, eq=False)
class Masses:
    """Flat blocks of masses at any scale, keyed by the id of their first point; zero elsewhere.

    If `shared`, other processes hold the other blocks, and all must call `add_up` and `whole`
    together.
    """

    blocks: dict[int, np.ndarray]
    shared: bool = False

    @classmethod
    def of(cls, array: np.ndarray, first: int = 0) -> "Masses":
        return cls({first: array})

    @classmethod
    def from_entries(cls, entries: dict[str, np.ndarray]) -> "Masses":
        """The inverse of `entries`. Entries with other names are passed over."""
        names = (name for name in entries if name.startswith("masses."))
        return cls({int(name.partition(".")[2]): entries[name] for name in names})

    def entries(self, extent: int) -> dict[str, np.ndarray]:
        """All the blocks, under the names that a checkpoint stores them by."""
        return {f"masses.{first}": block for first, block in self.whole(extent).blocks.items()}

    def read(self, low: int, high: int, dtype: DTypeLike, scale: float = 1.0) -> np.ndarray:
        """A new array of the masses with ids from `low` up to `high`, divided by `scale`."""
        result = np.zeros(high - low, dtype)
        for first, block in self.blocks.items():
            start, stop = max(low, first), min(high, first + len(block))
            if start < stop:
                source = block[start - first : stop - first]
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
        return self.add_up(
            np.array(sum(x.sum(dtype=np.float64) for x in self.blocks.values()) + 0.0)
        )

    def add_up(self, local_total: np.ndarray) -> np.ndarray:
        return from_every_process(local_total).sum(0) if self.shared else local_total

    def whole(self, extent: int) -> "Masses":
        """All the masses in this process, whoever holds them now."""
        if not self.shared:
            return self
        step = 2**22
        bounds = ((low, min(low + step, extent)) for low in range(0, extent, step))
        return Masses({low: self.add_up(self.read(low, high, np.float64)) for low, high in bounds})


@dataclass(frozen=True, eq=False)
class IndicatorMasses(Masses):
    """Mass 1 on the points that pass a test, made when read and never stored."""

    passes: Callable[[int, int], np.ndarray] = lambda low, high: np.ones(high - low, bool)

    def read(self, low: int, high: int, dtype: DTypeLike, scale: float = 1.0) -> np.ndarray:
        return np.multiply(self.passes(low, high), 1 / scale, dtype=dtype)

    def holds(self, low: int, high: int) -> bool:
        return True
