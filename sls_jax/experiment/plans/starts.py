"""Plans for the search to start from: constructions, roundings of the optimum, and random draws."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ...designs.arrays import MOST_RUNS, orthogonal_array, regular_fraction
from ...designs.design import Design
from ...designs.reduction import reduce_support
from ...designs.signs import NEAR
from .regions import Digits, Region
from .rounding import efficient_counts, nearest_counts

_MOST_LISTED = 2**16
_QUICK_TO_REDUCE = 30


@dataclass(frozen=True)
class Starts:
    """`likely` draws runs from the optimum. Unless runs may repeat, those `taken` are out."""

    region: Region
    runs: int
    optimum: Design | None
    likely: Callable[[int, np.random.Generator], Design] | None
    taken: Digits | None
    random: np.random.Generator

    def informed(self) -> Iterator[Digits]:
        """The quickest to make come first."""
        region = self.region
        yield self.completed(np.zeros((0, len(region.coordinates.sizes)), int))
        for plans in (self._arrays(), region.known_plans(self.runs, self.random), self._rounded()):
            yield from (self.completed(x) for x in plans if region.contains(x).all())

    def drawn(self, count: int) -> Digits:
        if self.taken is not None:
            return np.stack([self.completed(self._draws()) for _ in range(count)])
        digits = self.random.permutation(self.region.draws(count * self.runs, self.random))
        return digits.reshape(count, self.runs, -1)

    def completed(self, digits: Digits) -> Digits:
        """These runs, then draws from the optimum, then any others, up to the number of runs."""
        for attempt in range(200):
            if self.taken is not None:
                both = np.vstack([self.taken, digits])
                firsts = np.sort(np.unique(both, axis=0, return_index=True)[1])
                digits = both[firsts[firsts >= len(self.taken)]]
            if (count := len(digits)) >= self.runs:
                return digits[: self.runs]
            if self.likely is not None and attempt < 3:
                more = self.region.digits_of(self.likely(self.runs, self.random))
            else:
                more = np.vstack([self._draws(), self._neighbours(digits)])
            digits = np.vstack([digits, more[self.region.contains(more)]])
        raise ValueError(
            f"{self.runs} runs without replicates need as many new points, and {count} were "
            "found: allow replicates, or ask for fewer runs."
        )

    def _draws(self) -> Digits:
        return self.region.draws(self.runs, self.random)

    def _neighbours(self, digits: Digits) -> Digits:
        """Where few runs are left, draws may never meet them."""
        if not len(digits):
            return digits
        near = self.random.choice(digits, 4 * self.runs)
        shifts = self.random.choice(self.region.shifts(self.random), len(near))
        return np.asarray((near + shifts) % self.region.coordinates.sizes)

    def _arrays(self) -> Iterator[Digits]:
        if self.region.has_holes or len(self.region.coordinates.sizes) < 2:
            return
        levels = self.region.telling_levels
        counts = list(map(len, levels))

        def arrays() -> Iterator[np.ndarray | None]:
            near = [self.runs + step for step in NEAR if self.runs + step > 1]
            for runs in near:
                yield orthogonal_array(runs, counts)
                yield regular_fraction(runs, len(counts)) if set(counts) == {2} else None
            if self.runs > MOST_RUNS:  # No construction has so many, so a small array is repeated.
                small = (orthogonal_array(part, counts) for part in range(2, 128))
                if (array := next((x for x in small if x is not None), None)) is not None:
                    yield np.resize(array, (self.runs, len(counts)))

        for array in (x for x in arrays() if x is not None):
            yield np.column_stack([own[k] for own, k in zip(levels, array.T, strict=True)])

    def _rounded(self) -> Iterator[Digits]:
        if (design := self.optimum) is None:
            return

        def versions() -> Iterator[Design]:
            if design.support_size <= _MOST_LISTED:
                yield design
            if design.q <= _QUICK_TO_REDUCE:
                with suppress(ValueError):  # The search can do without this start.
                    yield reduce_support(design)

        for version in versions():
            weights, digits = version.weights, self.region.digits_of(version)
            yield digits[np.argsort(-weights, kind="stable")[: self.runs]]
            for rule in (nearest_counts, efficient_counts) if self.taken is None else ():
                yield self.random.permutation(digits.repeat(rule(weights, self.runs), axis=0))
