"""The plans from which a search starts: constructions, roundings of the optimum, and random draws.

A rounding turns the masses of a design into whole numbers of runs. A start that has too few runs
is filled up, and one that has too many is cut short. A plan is held as *level indices*: a row for
each run, with the index of each factor's level.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ..constructions.hadamard import RUN_COUNT_OFFSETS
from ..constructions.orthogonal_arrays import MAX_ARRAY_RUNS, orthogonal_array, regular_fraction
from ..designs.design import Design
from ..designs.reduction import reduce_support
from .regions import LevelIndices, Region

# The largest support that is listed in order to be rounded.
_MAX_SUPPORT_TO_ROUND = 2**16
# The most parameters for which the optimum's support is quick to reduce.
_MAX_Q_TO_REDUCE = 30
# The batches of runs that may be drawn to fill up a plan, and how many come from the optimum.
_MAX_BATCHES = 200
_BATCHES_FROM_OPTIMUM = 3


@dataclass(frozen=True)
class StartingPlans:
    """Makes the starting plans of a search.

    Attributes:
        region: The runs that a plan may use.
        runs: The number of runs in a plan.
        optimum: The optimal design, if it is known.
        draw_from_optimum: A function that draws so many runs from the optimum, if there is one.
        excluded_runs: None if runs may repeat. Otherwise a plan has distinct runs, none of these.
        random: The source of random numbers.
    """

    region: Region
    runs: int
    optimum: Design | None
    draw_from_optimum: Callable[[int, np.random.Generator], Design] | None
    excluded_runs: LevelIndices | None
    random: np.random.Generator

    def informed_plans(self) -> Iterator[LevelIndices]:
        """The plans that theory or the optimum suggests, with the quickest to make first.

        The first is drawn at random, from the optimum if that is known, so there is always at least
        one.
        """
        region = self.region
        no_runs = np.zeros((0, len(region.coordinates.sizes)), int)
        yield self.complete(no_runs)
        yield from self._completed(self._plans_from_arrays())
        yield from self.constructed_plans()
        yield from self._completed(self._roundings_of_optimum())

    def constructed_plans(self) -> Iterator[LevelIndices]:
        """The plans that the region's own constructions give."""
        return self._completed(self.region.constructed_plans(self.runs, self.random))

    def random_plans(self, count: int) -> LevelIndices:
        """A batch of `count` plans of random runs."""
        if self.excluded_runs is not None:
            return np.stack([self.complete(self._random_runs()) for _ in range(count)])
        all_runs = self.random.permutation(self.region.draw_runs(count * self.runs, self.random))
        return all_runs.reshape(count, self.runs, -1)

    def complete(self, plan: LevelIndices) -> LevelIndices:
        """A plan of the right size: these runs, then draws from the optimum, then any others."""
        for batch in range(_MAX_BATCHES):
            if self.excluded_runs is not None:
                plan = _distinct_runs(plan, self.excluded_runs)
            count = len(plan)
            if count >= self.runs:
                return plan[: self.runs]
            if self.draw_from_optimum is not None and batch < _BATCHES_FROM_OPTIMUM:
                more = self.region.level_indices_of(self.draw_from_optimum(self.runs, self.random))
            else:
                more = np.vstack([self._random_runs(), self._random_neighbours(plan)])
            plan = np.vstack([plan, more[self.region.contains(more)]])
        raise ValueError(
            f"{self.runs} runs without replicates need as many new points, and {count} were "
            "found: allow replicates, or ask for fewer runs."
        )

    def _completed(self, plans: Iterator[LevelIndices]) -> Iterator[LevelIndices]:
        """Those of the plans that lie in the region, each brought to the right size."""
        return (self.complete(plan) for plan in plans if self.region.contains(plan).all())

    def _random_runs(self) -> LevelIndices:
        return self.region.draw_runs(self.runs, self.random)

    def _random_neighbours(self, plan: LevelIndices) -> LevelIndices:
        """Neighbours of a plan's runs. Where few runs are left, plain draws may never meet them."""
        if not len(plan):
            return plan
        origins = self.random.choice(plan, 4 * self.runs)
        shifts = self.random.choice(self.region.neighbour_shifts(self.random), len(origins))
        return np.asarray((origins + shifts) % self.region.coordinates.sizes)

    def _plans_from_arrays(self) -> Iterator[LevelIndices]:
        """Orthogonal arrays, in which each factor takes only its `Region.spanning_levels`."""
        if self.region.has_excluded_runs or len(self.region.coordinates.sizes) < 2:
            return
        spanning_levels = self.region.spanning_levels
        for array in _arrays_near(self.runs, list(map(len, spanning_levels))):
            if array is not None:
                columns = zip(spanning_levels, array.T, strict=True)
                yield np.column_stack([levels[symbols] for levels, symbols in columns])

    def _roundings_of_optimum(self) -> Iterator[LevelIndices]:
        """The optimum's heaviest points once each, and if runs may repeat, its two roundings."""
        if self.optimum is None:
            return
        for design in _designs_to_round(self.optimum):
            weights = design.weights
            support = self.region.level_indices_of(design)
            yield support[np.argsort(-weights, kind="stable")[: self.runs]]
            if self.excluded_runs is None:
                for rounding in (largest_remainder_rounding, efficient_rounding):
                    counts = rounding(weights, self.runs)
                    yield self.random.permutation(support.repeat(counts, axis=0))


def largest_remainder_rounding(weights: np.ndarray, runs: int) -> np.ndarray:
    """Runs for each point: round down, and give the spare runs to the largest remainders."""
    counts = np.floor(weights * runs).astype(int)
    by_remainder = np.argsort(counts - weights * runs, kind="stable")
    counts[by_remainder[: runs - counts.sum()]] += 1
    return counts


def efficient_rounding(weights: np.ndarray, runs: int) -> np.ndarray:
    """Runs for each point, by the efficient rounding of Pukelsheim and Rieder (1992).

    Only the `runs` heaviest points take part. If they are n, a point of mass w starts with
    ceil((runs - n / 2) w) runs. Runs are then added where count / w is least, or taken away where
    (count - 1) / w is greatest, until the total is right.
    """
    heaviest = np.argsort(-weights, kind="stable")[: min(runs, np.count_nonzero(weights))]
    masses = weights[heaviest] / weights[heaviest].sum()
    counts = np.ceil((runs - len(masses) / 2) * masses).astype(int)
    while counts.sum() < runs:
        counts[(counts / masses).argmin()] += 1
    while counts.sum() > runs:
        counts[((counts - 1) / masses).argmax()] -= 1
    all_counts = np.zeros(len(weights), int)
    all_counts[heaviest] = counts
    return all_counts


def _distinct_runs(plan: LevelIndices, excluded_runs: LevelIndices) -> LevelIndices:
    """The runs of a plan in their order, without repeats and without the excluded ones."""
    both = np.vstack([excluded_runs, plan])
    first_occurrences = np.sort(np.unique(both, axis=0, return_index=True)[1])
    return both[first_occurrences[first_occurrences >= len(excluded_runs)]]


def _arrays_near(runs: int, level_counts: Sequence[int]) -> Iterator[np.ndarray | None]:
    """Orthogonal arrays and regular fractions of about so many runs, or None where one fails."""
    for offset in RUN_COUNT_OFFSETS:
        size = runs + offset
        if size > 1:
            yield orthogonal_array(size, level_counts)
            if set(level_counts) == {2}:
                yield regular_fraction(size, len(level_counts))
    if runs > MAX_ARRAY_RUNS:
        # No construction has so many runs, so the smallest array is repeated.
        for size in range(2, 128):
            array = orthogonal_array(size, level_counts)
            if array is not None:
                yield np.resize(array, (runs, len(level_counts)))
                return


def _designs_to_round(optimum: Design) -> Iterator[Design]:
    """The optimum, and an equally good design on fewer points, as far as they are quick to list."""
    if optimum.support_size <= _MAX_SUPPORT_TO_ROUND:
        yield optimum
    if optimum.q <= _MAX_Q_TO_REDUCE:
        with suppress(ValueError):  # The search can do without this start.
            yield reduce_support(optimum)
