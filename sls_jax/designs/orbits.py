"""Designs on the binary cube that are held as one total mass for each orbit.

A point is one weighing, with a 1 for each of the q objects that is on the pan. The objects fall
into groups of exchangeable ones. An orbit is the set of points that take given numbers of objects
from the groups, and those numbers are its *counts* (see `kernels.orbits`). Such a design may have
far too many points to list, so its moments come from the counts, and `points` is made only on
request.
"""

import math
from fractions import Fraction
from functools import cached_property
from itertools import combinations

import numpy as np
from jaxtyping import Float, Int

from ..base.double_double import DoubleDouble, accurate_moment_sums
from ..base.hardware import require_memory
from ..criteria.moments import Moments
from ..kernels.orbits import class_moments, log_class_sizes
from .design import Design, Labels, read_only

# Up to this many points, listing a design costs next to nothing.
MAX_LISTED_POINTS = 2**16
# A class whose size has a larger natural logarithm than this is not counted exactly.
_MAX_COUNTED_LOG_SIZE = 1000


class OrbitDesign(Design):
    """A design that spreads each of its totals evenly over the points of one orbit.

    Args:
        groups: The group of each object, numbered from 0.
        counts: For each orbit, how many objects of each group its points have.
        totals: The mass of each orbit. They are not rescaled, so a design measure needs totals
            that sum to 1.
        labels: The names of the objects, and the space.

    Attributes:
        totals: The mass of each orbit in the support. Orbits without mass are dropped.
    """

    # What to try when the points are too many to list.
    _listing_cure = "Use its counts and totals, or plan for runs that are nearly as good."

    def __init__(
        self,
        groups: Int[np.ndarray, "q"],
        counts: Int[np.ndarray, "n groups"],
        totals: Float[np.ndarray, "n"],
        labels: Labels = Design.labels,
    ) -> None:
        used = totals > 0
        self.q = len(groups)
        self.labels = labels
        self.totals = totals[used]
        self._groups = groups
        self._counts = counts[used].astype(np.int64)

    @property
    def groups(self) -> Int[np.ndarray, "q"]:
        """The group of each object, numbered from 0."""
        return self._groups

    @property
    def counts(self) -> Int[np.ndarray, "n groups"]:
        """For each orbit in the support, how many objects of each group its points have."""
        return self._counts

    @cached_property
    def group_sizes(self) -> Int[np.ndarray, "groups"]:
        """The number of objects in each group."""
        return np.bincount(self.groups)

    @property
    def on_orbits(self) -> "OrbitDesign":
        """The design as totals on orbits, which is how it is held already."""
        return self

    @cached_property
    def points(self) -> np.ndarray:
        """Every point of the support, orbit by orbit. Within one, the last group varies fastest."""
        self._require_room(self.q)
        members = [np.flatnonzero(self.groups == k).tolist() for k in range(len(self.group_sizes))]
        points = np.zeros((self.support_size, self.q))
        first = 0
        for counts, size in zip(self.counts.tolist(), self._orbit_sizes, strict=True):
            _fill_orbit(points[first : first + size], members, counts)
            first += size
        return read_only(points)

    @cached_property
    def weights(self) -> np.ndarray:
        """The mass of each of `points`."""
        self._require_room(1)
        return read_only(np.repeat(self.totals / self._orbit_sizes, self._orbit_sizes))

    @property
    def class_totals(self) -> np.ndarray:
        """The total mass on the points with 1, ..., q ones."""
        return read_only(np.bincount(self.counts.sum(1) - 1, self.totals, self.q))

    @cached_property
    def moments(self) -> Moments:
        """The mean and the covariance of the points."""
        return Moments.from_sums(self.sums.high / self.sums.high[-1, -1])

    @cached_property
    def sums(self) -> DoubleDouble:
        """The sums of p z z' with z = (x, 1), in double-double precision.

        An entry is the chance that one object, or two, of given groups are in the point. The last
        entry of z is treated as one more group, of one object that every point has.
        """
        # If a point has c of the n objects of a group, it has a given one with the chance E[c] / n,
        # and a given two with the chance E[c (c - 1)] / (n (n - 1)). For two objects of different
        # groups, the chance is E[c1 c2] / (n1 n2).
        of_counts = accurate_moment_sums(self.counts + 0.0, self.totals, DoubleDouble.of)
        exact = np.vectorize(Fraction)(of_counts.high) + np.vectorize(Fraction)(of_counts.low)
        sizes = np.append(self.group_sizes, 1).astype(object)
        ordered_pairs = np.maximum(np.outer(sizes, sizes) - np.diag(sizes), 1)
        pair_chances = (exact - np.diag(exact[-1])) / ordered_pairs
        single_chances = exact[-1] / sizes
        chances = DoubleDouble.of_fractions([*pair_chances.ravel(), *single_chances])
        chances = chances._replace(error=chances.error + 2 * of_counts.error.max())

        width = len(sizes)
        groups = np.append(self.groups, width - 1)
        places = groups[:, None] * width + groups
        np.fill_diagonal(places, width**2 + groups)
        return chances.at(places)

    @property
    def length(self) -> int:
        """How many points `points` would list."""
        return self.support_size

    @property
    def support_size(self) -> int:
        """The number of points with a positive mass."""
        return sum(self._orbit_sizes)

    def with_column_order(self, order: list[int], labels: Labels) -> Design:
        """The same design with its objects in this order, under these labels."""
        return OrbitDesign(self.groups[order], self.counts, self.totals, labels)

    def to_arrays(self) -> dict[str, np.ndarray]:
        """The arrays that a checkpoint stores for this design. Files call the groups "kinds"."""
        return {"kinds": self.groups, "counts": self.counts, "totals": self.totals}

    def draws(self, count: int, random: np.random.Generator) -> Float[np.ndarray, "count q"]:
        """Independent random points, with the design as their distribution."""
        return self.random_members(random.choice(self.counts, count, p=self.totals), random)

    def random_members(
        self, counts: Int[np.ndarray, "n groups"], random: np.random.Generator
    ) -> Float[np.ndarray, "n q"]:
        """A random point from each of the orbits with these counts."""
        points = np.zeros((len(counts), self.q))
        for group, size in enumerate(self.group_sizes):
            taken = np.arange(size) < counts[:, [group]]
            points[:, self.groups == group] = random.permuted(taken, axis=1)
        return points

    def heaviest_members(self, loads: Float[np.ndarray, "q"]) -> Float[np.ndarray, "n q"]:
        """From each orbit of the support, the point x with the largest `loads @ x`.

        Among objects with equal loads, the first are taken.
        """
        order = np.lexsort((-loads, self.groups))
        sorted_groups = self.groups[order]
        ranks = np.empty(self.q, int)
        ranks[order] = np.arange(self.q) - np.searchsorted(sorted_groups, sorted_groups)
        return (ranks < self.counts[:, self.groups]).astype(float)

    def _may_be_symmetric(self) -> bool:
        """False: only a `SymmetricDesign` counts as symmetric, so that no points are listed."""
        return False

    @cached_property
    def _orbit_sizes(self) -> list[int]:
        """The number of points in each orbit of the support."""
        sizes = self.group_sizes.tolist()
        return [math.prod(map(math.comb, sizes, counts)) for counts in self.counts.tolist()]

    def _require_room(self, columns: int) -> None:
        """Raise an error unless memory can hold `columns` numbers for each point of the support."""
        needed = 12 * columns * self.support_size
        require_memory(needed, "listing the points of this design", self._listing_cure)


class SymmetricDesign(OrbitDesign):
    """A design on the weight classes, each of which holds the points with a given number of ones.

    These are the orbits of a single group of all q objects.

    Making one takes no time or memory that grows with q, and its moments have closed forms.

    Attributes:
        classes: The number of ones of each class in the support.
    """

    is_on_weight_classes = True
    _listing_cure = "Use class_totals, or reduce_support for an equivalent design on few points."

    def __init__(
        self, q: int, classes: np.ndarray, totals: np.ndarray, labels: Labels = Design.labels
    ) -> None:
        used = totals > 0
        self.q = q
        self.labels = labels
        self.totals = totals[used]
        self.classes = classes[used]

    @property
    def groups(self) -> np.ndarray:
        """The group of each object, which is 0."""
        return np.zeros(self.q, int)

    @property
    def counts(self) -> np.ndarray:
        """The `classes`, as the counts of the only group."""
        return self.classes[:, None].astype(np.int64)

    def class_distribution(self) -> tuple[np.ndarray, np.ndarray]:
        """The numbers of ones in the support, and their total masses."""
        return self.classes, self.totals

    @cached_property
    def moments(self) -> Moments:
        """The mean and the covariance of the points."""
        require_memory(32 * self.q**2, f"a {self.q:,} x {self.q:,} matrix", "Use class_totals.")
        # The covariance has one eigenvalue along (1, ..., 1), and another in all directions across.
        (mean, _), ((along, _), (_, across)) = class_moments(self.q, self.classes, self.totals)
        covariance = across * np.eye(self.q) + (along - across) / self.q
        return Moments(np.full(self.q, mean / math.sqrt(self.q)), covariance)

    @cached_property
    def sums(self) -> DoubleDouble:
        """The sums of p z z' with z = (x, 1), whose three distinct values are found exactly."""
        q = self.q
        masses = list(zip(self.classes.tolist(), map(Fraction, self.totals), strict=True))
        pair = sum(mass * j * (j - 1) for j, mass in masses) / Fraction(q * max(q - 1, 1))
        single = sum(mass * j for j, mass in masses) / Fraction(q)
        total = sum((mass for _, mass in masses), Fraction(0))
        # Each entry picks its value: 0 for `pair`, 1 for `single`, and 2 for `total`.
        places = np.pad(np.eye(q, dtype=int), (0, 1), constant_values=1)
        places[-1, -1] = 2
        return DoubleDouble.of_fractions([pair, single, total]).at(places)

    @property
    def support_size(self) -> int:
        """The number of points with a positive mass, or a power of two near it if that is huge."""
        # Exact counts of huge classes take long to compute, and nothing needs them.
        largest = log_class_sizes(self.q)[self.classes - 1].max()
        if largest > _MAX_COUNTED_LOG_SIZE:
            return 2 ** int(largest / math.log(2))
        return super().support_size

    def with_column_order(self, order: list[int], labels: Labels) -> Design:
        """The design itself, which no order of the objects changes."""
        return self

    def to_arrays(self) -> dict[str, np.ndarray]:
        """The arrays that a checkpoint stores for this design."""
        return {"classes": self.classes, "totals": self.totals}

    def _may_be_symmetric(self) -> bool:
        return True

    def _is_symmetric(self, class_masses: np.ndarray) -> bool:
        return True


def _fill_orbit(
    points: Float[np.ndarray, "size q"], members: list[list[int]], counts: list[int]
) -> None:
    """Write every point of one orbit into rows of zeros.

    Args:
        points: As many contiguous rows as the orbit has points.
        members: The objects of each group.
        counts: How many objects each point takes from each group.
    """
    slower = 1  # The number of choices from the groups before this one.
    for objects, count in zip(members, counts, strict=True):
        if count == 0:
            continue
        choices = np.fromiter(combinations(objects, count), dtype=(np.int32, (count,)))
        by_choice = points.reshape(slower, len(choices), -1, points.shape[1])
        np.put_along_axis(by_choice, choices[None, :, None], 1, axis=3)
        slower *= len(choices)
