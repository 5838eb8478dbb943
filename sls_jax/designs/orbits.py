"""Designs on the binary cube that depend only on how many objects of each kind a point has."""

import math
from fractions import Fraction
from functools import cached_property
from itertools import combinations, product

import numpy as np
from jaxtyping import Float, Int

from ..base.double_double import DoubleDouble, accurate_moment_sums
from ..base.hardware import require_memory
from ..criteria.moments import Moments
from ..kernels.orbits import class_moments, log_class_sizes
from .design import Design, Labels, read_only

# Up to this many points, listing a design costs next to nothing.
MAX_LISTED_POINTS = 2**16


class OrbitDesign(Design):
    """Each total is spread evenly over the points with those counts. Kinds are numbered from 0."""

    def __init__(
        self,
        kinds: Int[np.ndarray, "q"],
        counts: Int[np.ndarray, "n kinds"],
        totals: Float[np.ndarray, "n"],
        labels: Labels = Design.labels,
    ) -> None:
        self.q, self.groups, self.group_sizes, self.labels = (
            len(kinds),
            kinds,
            np.bincount(kinds),
            labels,
        )
        self.counts, self.totals = counts[totals > 0].astype(np.int64), totals[totals > 0]

    @cached_property
    def points(self) -> np.ndarray:
        self._require_room(self.q)
        members = [np.flatnonzero(self.groups == kind) for kind in range(len(self.group_sizes))]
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
    def sums(self) -> DoubleDouble:
        """An entry is the chance that one object, or two, of given kinds are in the point."""
        found, count = (
            accurate_moment_sums(self.counts + 0.0, self.totals, DoubleDouble.of),
            len(self.group_sizes) + 1,
        )
        exact = np.vectorize(Fraction)(found.high) + np.vectorize(Fraction)(found.low)
        sizes = np.append(self.group_sizes, 1).astype(object)
        pairs = (exact - np.diag(exact[-1])) / np.maximum(
            np.outer(sizes, sizes) - np.diag(sizes), 1
        )
        table = DoubleDouble.of_fractions([*pairs.ravel(), *(exact[-1] / sizes)])
        kinds = np.append(self.groups, count - 1)
        places = kinds[:, None] * count + kinds
        np.fill_diagonal(places, count**2 + kinds)
        return table._replace(error=table.error + 2 * found.error.max()).at(places)

    @property
    def length(self) -> int:
        return sum(self._orbits)

    @property
    def support_size(self) -> int:
        return self.length

    @property
    def on_orbits(self) -> "OrbitDesign":
        return self

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {"kinds": self.groups, "counts": self.counts, "totals": self.totals}

    def draws(self, count: int, random: np.random.Generator) -> np.ndarray:
        return self.random_members(random.choice(self.counts, count, p=self.totals), random)

    def random_members(self, counts: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """A random point for each tuple of counts."""
        points = np.zeros((len(counts), self.q))
        for kind, size in enumerate(self.group_sizes):
            points[:, self.groups == kind] = random.permuted(
                np.arange(size) < counts[:, [kind]], axis=1
            )
        return points

    def heaviest_members(self, loads: Float[np.ndarray, "q"]) -> np.ndarray:
        """For each tuple of counts, its point with the largest load."""
        order = np.lexsort((-loads, self.groups))
        ranks = np.empty(self.q, int)
        ranks[order] = np.arange(self.q) - np.searchsorted(self.groups[order], self.groups[order])
        return (ranks < self.counts[:, self.groups]).astype(float)

    def _may_be_symmetric(self) -> bool:
        return False

    @cached_property
    def _orbits(self) -> list[int]:
        return [
            math.prod(map(math.comb, self.group_sizes.tolist(), x)) for x in self.counts.tolist()
        ]

    def _require_room(self, columns: int) -> None:
        cure = "Use its counts and totals, or plan for runs that are nearly as good."
        require_memory(12 * columns * self.length, "listing the points of this design", cure)


class SymmetricDesign(Design):
    """A design on the cube that spreads each total evenly over the points with that many ones."""

    is_on_weight_classes = True

    def __init__(
        self, q: int, classes: np.ndarray, totals: np.ndarray, labels: Labels = Design.labels
    ) -> None:
        used = totals > 0
        self.q, self.labels, self.classes, self.totals = q, labels, classes[used], totals[used]

    def class_distribution(self) -> tuple[np.ndarray, np.ndarray]:
        return self.classes, self.totals

    @property
    def on_orbits(self) -> OrbitDesign:
        return self.as_orbit_design()

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {"classes": self.classes, "totals": self.totals}

    def as_orbit_design(self) -> OrbitDesign:
        """The same design, with all its objects of one kind."""
        return OrbitDesign(np.zeros(self.q, int), self.classes[:, None], self.totals, self.labels)

    @cached_property
    def points(self) -> np.ndarray:
        points = np.zeros((self._require_room(self.q), self.q))
        row = 0
        for ones in self.classes:
            chosen = np.fromiter(combinations(range(self.q), ones), dtype=(np.int32, (ones,)))
            np.put_along_axis(points[row : row + len(chosen)], chosen, 1, axis=1)
            row += len(chosen)
        return read_only(points)

    @cached_property
    def weights(self) -> np.ndarray:
        self._require_room(1)
        sizes = np.array([math.comb(self.q, ones) for ones in self.classes])
        return read_only(np.repeat(self.totals / sizes, sizes))

    @property
    def class_totals(self) -> np.ndarray:
        return read_only(np.bincount(self.classes - 1, self.totals, self.q))

    @cached_property
    def moments(self) -> Moments:
        require_memory(32 * self.q**2, f"a {self.q:,} x {self.q:,} matrix", "Use class_totals.")
        (mean, _), ((along, _), (_, across)) = class_moments(self.q, self.classes, self.totals)
        covariance = across * np.eye(self.q) + (along - across) / self.q
        return Moments(np.full(self.q, mean / math.sqrt(self.q)), covariance)

    @cached_property
    def sums(self) -> DoubleDouble:
        q, law = self.q, list(zip(self.classes.tolist(), map(Fraction, self.totals), strict=True))
        pair = sum(mass * j * (j - 1) for j, mass in law) / Fraction(q * max(q - 1, 1))
        single = sum(mass * j for j, mass in law) / Fraction(q)
        kinds = np.pad(np.eye(q, dtype=int), (0, 1), constant_values=1)
        kinds[-1, -1] = 2
        total = sum((mass for _, mass in law), Fraction(0))
        return DoubleDouble.of_fractions([pair, single, total]).at(kinds)

    @property
    def length(self) -> int:
        return self.support_size

    @property
    def support_size(self) -> int:
        # Exact counts of huge classes take long to compute, and nothing needs them.
        logs = log_class_sizes(self.q)[self.classes - 1]
        if logs.max() > 1000:
            return 2 ** int(logs.max() / math.log(2))
        return sum(math.comb(self.q, ones) for ones in self.classes)

    def _is_symmetric(self, class_masses: np.ndarray) -> bool:
        return True

    def _require_room(self, columns: int) -> int:
        count = self.support_size
        cure = "Use class_totals, or reduce_support for an equivalent design on few points."
        require_memory(12 * columns * count, "listing the points of this design", cure)
        return count


def on_orbits(design: Design) -> OrbitDesign | None:
    """The design as totals on counts, if that is how it is held."""
    return design.on_orbits
