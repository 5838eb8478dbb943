"""Designs on the binary cube that depend on the number of ones alone."""

import math
from fractions import Fraction
from functools import cached_property
from itertools import combinations

import numpy as np

from ..base.memory import require_memory
from ..base.twofold import Twofold
from ..criteria.moments import Moments
from ..kernels.classes import class_moments, log_class_sizes
from .design import Design, Labels, read_only
from .kinds import KindDesign


class SymmetricDesign(Design):
    """A design on the cube that spreads each total evenly over the points with that many ones."""

    def __init__(
        self, q: int, classes: np.ndarray, totals: np.ndarray, labels: Labels = Design.labels
    ) -> None:
        used = totals > 0
        self.q, self.labels, self.classes, self.totals = q, labels, classes[used], totals[used]

    def law(self) -> tuple[np.ndarray, np.ndarray]:
        return self.classes, self.totals

    def by_kinds(self) -> KindDesign:
        """The same design, with all its objects of one kind."""
        return KindDesign(np.zeros(self.q, int), self.classes[:, None], self.totals, self.labels)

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
    def sums(self) -> Twofold:
        q, law = self.q, list(zip(self.classes.tolist(), map(Fraction, self.totals), strict=True))
        pair = sum(mass * j * (j - 1) for j, mass in law) / Fraction(q * max(q - 1, 1))
        single = sum(mass * j for j, mass in law) / Fraction(q)
        kinds = np.pad(np.eye(q, dtype=int), (0, 1), constant_values=1)
        kinds[-1, -1] = 2
        total = sum((mass for _, mass in law), Fraction(0))
        return Twofold.of_fractions([pair, single, total]).at(kinds)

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


def counted(design: Design) -> KindDesign | None:
    """The design as totals on counts, if that is how it is held."""
    if isinstance(design, SymmetricDesign):
        return design.by_kinds()
    return design if isinstance(design, KindDesign) else None
