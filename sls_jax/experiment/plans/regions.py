"""The runs that a plan may use, as digits that the search changes one or two at a time."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float, Int

from ...designs.blocks import balanced_blocks, measures_for
from ...designs.design import Design
from ...designs.signs import sign_matrices
from ...kernels.exchange import Coordinates

Digits: TypeAlias = Int[np.ndarray, "... runs factors"]
FIRST_MODEL = np.zeros(1, int)
# In a region of up to this many runs, every run is a neighbour of every other.
_ALL_NEAR = 64


class Runs(NamedTuple):
    """`ids` are their places among the candidates, if the space lists those."""

    points: Float[np.ndarray, "runs q"]
    settings: np.ndarray | None = None
    ids: np.ndarray | None = None


def weighing_designs(runs: int, q: int, random: np.random.Generator) -> Iterator[Digits]:
    """Known good matrices of zeros and ones with q columns, and about so many rows."""
    # Deleting a row and a column of signs, all +1, leaves weighings in the places of the -1.
    yield from ((x[1:, -q:] < 0).astype(int) for x in sign_matrices(runs + 1, q + 1, random))
    blocks = [x for name in measures_for(q) if (x := balanced_blocks(name, q)) is not None]
    for first in blocks:
        yield np.resize(first, (runs, q))
        for second in blocks:  # Two sizes together reach more values of N.
            if first is not second and len(first) < runs:
                yield np.vstack([first, np.resize(second, (runs - len(first), q))])


class Region(ABC):
    coordinates: Coordinates
    # Whether some digits stand for no run, so that one change at a time may lead nowhere.
    has_holes = False

    @abstractmethod
    def runs(self, digits: Digits) -> Runs: ...

    @abstractmethod
    def digits_of(self, design: Design) -> Digits:
        """For each of its points, the same run or a near one."""

    def draws(self, count: int, random: np.random.Generator) -> Digits:
        return random.integers(self.coordinates.sizes, size=(count, len(self.coordinates.sizes)))

    def known_plans(self, runs: int, random: np.random.Generator) -> Iterator[Digits]:
        """Those cut from matrices of signs. They may have too few runs, or too many."""
        count = len(self.coordinates.sizes)
        q = self.coordinates.rows(np.zeros((1, 1, count), int), FIRST_MODEL)[0].shape[-1]
        if not self.has_holes and 2 < count <= q <= count + 1:
            low, high = np.array([levels[[0, -1]] for levels in self.telling_levels]).T
            for matrix in sign_matrices(runs, q, random):
                yield np.asarray(np.where(matrix[:, -count:] < 0, low, high))
            # With no intercept it may be a weighing problem, whichever level stands for "absent".
            for weighings in weighing_designs(runs, q, random) if q == count else ():
                yield np.asarray(np.where(weighings, high, low))
                yield np.asarray(np.where(weighings, low, high))

    def contains(self, digits: Digits) -> np.ndarray:
        return np.asarray(self.coordinates.rows(digits[None], FIRST_MODEL)[1][0])

    def shifts(self, random: np.random.Generator) -> Int[np.ndarray, "moves factors"]:
        """What may be added to a run's digits, modulo their sizes."""
        sizes = self.coordinates.sizes.tolist()
        if math.prod(sizes) <= _ALL_NEAR:
            return np.indices(sizes).reshape(len(sizes), -1).T[1:]
        units = np.eye(len(sizes), dtype=int)
        single = np.vstack([np.outer(range(1, n), x) for n, x in zip(sizes, units, strict=True)])
        if not self.has_holes:
            return single
        first, second = (random.choice(single, min(4 * len(single) ** 2, 4096)) for _ in range(2))
        double = np.unique((first + second) % sizes, axis=0)
        return np.vstack([np.resize(single, (len(double) // 2, len(sizes))), single, double])

    @cached_property
    def telling_levels(self) -> list[np.ndarray]:
        """For each factor, the fewest levels that span its effect, as far apart as can be."""
        sizes, base = self.coordinates.sizes, self.draws(1, np.random.default_rng(0))
        found = []
        for factor, size in enumerate(sizes.tolist()):
            line = np.where(np.arange(len(sizes)) == factor, np.arange(size)[:, None], base)
            rows = np.asarray(self.coordinates.rows(line[None], FIRST_MODEL)[0])[0, 0]
            lengths = np.linalg.norm(rows - rows.mean(0), axis=1)
            rest, chosen = rows - rows[lengths.argmax()], [lengths.argmax()]
            while (left := np.linalg.norm(rest, axis=1)).max() > 1e-7 * lengths.max():
                chosen.append(left.argmax())
                rest = rest - np.outer(rest @ rest[chosen[-1]], rest[chosen[-1]]) / left.max() ** 2
            found.append(np.sort(chosen))
        return found
