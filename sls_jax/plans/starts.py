"""Turn the weights of a design into whole numbers of runs."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ..constructions.hadamard import RUN_COUNT_OFFSETS
from ..constructions.orthogonal_arrays import MAX_ARRAY_RUNS, orthogonal_array, regular_fraction
from ..designs.design import Design
from ..designs.reduction import reduce_support
from .regions import LevelIndices, Region


def largest_remainder_rounding(weights: np.ndarray, runs: int) -> np.ndarray:
    """Plain rounding: round down, and give the spare runs to the largest remainders."""
    counts = np.floor(weights * runs).astype(int)
    counts[np.argsort(counts - weights * runs, kind="stable")[: runs - counts.sum()]] += 1
    return counts


def efficient_rounding(weights: np.ndarray, runs: int) -> np.ndarray:
    """The efficient rounding of Pukelsheim and Rieder (1992), on the `runs` heaviest points."""
    heaviest = np.argsort(-weights, kind="stable")[: min(runs, np.count_nonzero(weights))]
    shares = weights[heaviest] / weights[heaviest].sum()
    given = np.ceil((runs - len(shares) / 2) * shares).astype(int)
    while given.sum() < runs:
        given[(given / shares).argmin()] += 1
    while given.sum() > runs:
        given[((given - 1) / shares).argmax()] -= 1
    counts = np.zeros(len(weights), int)
    counts[heaviest] = given
    return counts


_MOST_LISTED = 2**16
_QUICK_TO_REDUCE = 30


@dataclass(frozen=True)
class StartingPlans:
    """`draw_from_optimum` draws runs from the optimum. Unless runs may repeat, those `excluded_runs` are out."""

    region: Region
    runs: int
    optimum: Design | None
    draw_from_optimum: Callable[[int, np.random.Generator], Design] | None
    excluded_runs: LevelIndices | None
    random: np.random.Generator

    def informed_plans(self) -> Iterator[LevelIndices]:
        """The quickest to make come first."""
        region = self.region
        yield self.complete(np.zeros((0, len(region.coordinates.sizes)), int))
        for plans in (
            self._arrays(),
            region.constructed_plans(self.runs, self.random),
            self._rounded(),
        ):
            yield from (self.complete(x) for x in plans if region.contains(x).all())

    def random_plans(self, count: int) -> LevelIndices:
        if self.excluded_runs is not None:
            return np.stack([self.complete(self._draws()) for _ in range(count)])
        digits = self.random.permutation(self.region.draw_runs(count * self.runs, self.random))
        return digits.reshape(count, self.runs, -1)

    def complete(self, digits: LevelIndices) -> LevelIndices:
        """These runs, then draws from the optimum, then any others, up to the number of runs."""
        for attempt in range(200):
            if self.excluded_runs is not None:
                both = np.vstack([self.excluded_runs, digits])
                firsts = np.sort(np.unique(both, axis=0, return_index=True)[1])
                digits = both[firsts[firsts >= len(self.excluded_runs)]]
            if (count := len(digits)) >= self.runs:
                return digits[: self.runs]
            if self.draw_from_optimum is not None and attempt < 3:
                more = self.region.level_indices_of(self.draw_from_optimum(self.runs, self.random))
            else:
                more = np.vstack([self._draws(), self._neighbours(digits)])
            digits = np.vstack([digits, more[self.region.contains(more)]])
        raise ValueError(
            f"{self.runs} runs without replicates need as many new points, and {count} were "
            "found: allow replicates, or ask for fewer runs."
        )

    def _draws(self) -> LevelIndices:
        return self.region.draw_runs(self.runs, self.random)

    def _neighbours(self, digits: LevelIndices) -> LevelIndices:
        """Where few runs are left, draws may never meet them."""
        if not len(digits):
            return digits
        near = self.random.choice(digits, 4 * self.runs)
        shifts = self.random.choice(self.region.neighbour_shifts(self.random), len(near))
        return np.asarray((near + shifts) % self.region.coordinates.sizes)

    def _arrays(self) -> Iterator[LevelIndices]:
        if self.region.has_excluded_runs or len(self.region.coordinates.sizes) < 2:
            return
        levels = self.region.spanning_levels
        counts = list(map(len, levels))

        def arrays() -> Iterator[np.ndarray | None]:
            near = [self.runs + step for step in RUN_COUNT_OFFSETS if self.runs + step > 1]
            for runs in near:
                yield orthogonal_array(runs, counts)
                yield regular_fraction(runs, len(counts)) if set(counts) == {2} else None
            if (
                self.runs > MAX_ARRAY_RUNS
            ):  # No construction has so many, so a small array is repeated.
                small = (orthogonal_array(part, counts) for part in range(2, 128))
                if (array := next((x for x in small if x is not None), None)) is not None:
                    yield np.resize(array, (self.runs, len(counts)))

        for array in (x for x in arrays() if x is not None):
            yield np.column_stack([own[k] for own, k in zip(levels, array.T, strict=True)])

    def _rounded(self) -> Iterator[LevelIndices]:
        if (design := self.optimum) is None:
            return

        def versions() -> Iterator[Design]:
            if design.support_size <= _MOST_LISTED:
                yield design
            if design.q <= _QUICK_TO_REDUCE:
                with suppress(ValueError):  # The search can do without this start.
                    yield reduce_support(design)

        for version in versions():
            weights, digits = version.weights, self.region.level_indices_of(version)
            yield digits[np.argsort(-weights, kind="stable")[: self.runs]]
            for rule in (
                (largest_remainder_rounding, efficient_rounding)
                if self.excluded_runs is None
                else ()
            ):
                yield self.random.permutation(digits.repeat(rule(weights, self.runs), axis=0))
