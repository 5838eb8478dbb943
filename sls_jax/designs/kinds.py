"""Designs on the binary cube that depend only on how many objects of each kind a point has."""

import math
from fractions import Fraction
from functools import cached_property
from itertools import combinations, product

import numpy as np
from jaxtyping import Float, Int

from ..base.memory import require_memory
from ..base.twofold import Twofold, listed_sums
from ..criteria.moments import Moments
from .design import Design, Labels, read_only

# Up to this many points, listing a design costs next to nothing.
MOST_LISTED = 2**16


class KindDesign(Design):
    """Each total is spread evenly over the points with those counts. Kinds are numbered from 0."""

    def __init__(
        self,
        kinds: Int[np.ndarray, "q"],
        counts: Int[np.ndarray, "n kinds"],
        totals: Float[np.ndarray, "n"],
        labels: Labels = Design.labels,
    ) -> None:
        self.q, self.kinds, self.sizes, self.labels = len(kinds), kinds, np.bincount(kinds), labels
        self.counts, self.totals = counts[totals > 0].astype(np.int64), totals[totals > 0]

    @cached_property
    def points(self) -> np.ndarray:
        self._require_room(self.q)
        members = [np.flatnonzero(self.kinds == kind) for kind in range(len(self.sizes))]
        points = np.zeros((self.length, self.q))
        choices = (
            x for counts in self.counts for x in product(*map(combinations, members, counts))
        )
        for point, choice in zip(points, choices, strict=True):
            point[list(sum(choice, ()))] = 1
        return read_only(points)

    @cached_property
    def weights(self) -> np.ndarray:
        self._require_room(1)
        return read_only(np.repeat(self.totals / self._orbits, self._orbits))

    @property
    def class_totals(self) -> np.ndarray:
        return read_only(np.bincount(self.counts.sum(1) - 1, self.totals, self.q))

    @cached_property
    def moments(self) -> Moments:
        return Moments.from_sums(self.sums.high / self.sums.high[-1, -1])

    @cached_property
    def sums(self) -> Twofold:
        """An entry is the chance that one object, or two, of given kinds are in the point."""
        found, count = listed_sums(self.counts + 0.0, self.totals, Twofold.of), len(self.sizes) + 1
        exact = np.vectorize(Fraction)(found.high) + np.vectorize(Fraction)(found.low)
        sizes = np.append(self.sizes, 1).astype(object)
        pairs = (exact - np.diag(exact[-1])) / np.maximum(
            np.outer(sizes, sizes) - np.diag(sizes), 1
        )
        table = Twofold.of_fractions([*pairs.ravel(), *(exact[-1] / sizes)])
        kinds = np.append(self.kinds, count - 1)
        places = kinds[:, None] * count + kinds
        np.fill_diagonal(places, count**2 + kinds)
        return table._replace(error=table.error + 2 * found.error.max()).at(places)

    @property
    def length(self) -> int:
        return sum(self._orbits)

    @property
    def support_size(self) -> int:
        return self.length

    def draws(self, count: int, random: np.random.Generator) -> np.ndarray:
        return self.members(random.choice(self.counts, count, p=self.totals), random)

    def members(self, counts: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """A random point for each tuple of counts."""
        points = np.zeros((len(counts), self.q))
        for kind, size in enumerate(self.sizes):
            points[:, self.kinds == kind] = random.permuted(
                np.arange(size) < counts[:, [kind]], axis=1
            )
        return points

    def heaviest(self, loads: Float[np.ndarray, "q"]) -> np.ndarray:
        """For each tuple of counts, its point with the largest load."""
        order = np.lexsort((-loads, self.kinds))
        ranks = np.empty(self.q, int)
        ranks[order] = np.arange(self.q) - np.searchsorted(self.kinds[order], self.kinds[order])
        return (ranks < self.counts[:, self.kinds]).astype(float)

    def _may_be_symmetric(self) -> bool:
        return False

    @cached_property
    def _orbits(self) -> list[int]:
        return [math.prod(map(math.comb, self.sizes.tolist(), x)) for x in self.counts.tolist()]

    def _require_room(self, columns: int) -> None:
        cure = "Use its counts and totals, or plan for runs that are nearly as good."
        require_memory(12 * columns * self.length, "listing the points of this design", cure)
