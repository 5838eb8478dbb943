"""Plans for the exchange search to start from: block designs, roundings and random draws."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from ...criteria.interface import Objective
from ...designs.blocks import balanced_blocks, example_1, measures_for
from ...designs.design import Design
from ...designs.hadamard import hadamard, has_hadamard
from ...designs.kinds import KindDesign
from ...designs.reduction import reduce_support
from ...designs.symmetric import SymmetricDesign
from ...kernels.lattice import Lattice
from ...solvers.solutions import Solution
from ...spaces.candidates import Candidates
from ...spaces.interface import Space, design_moments
from .rounding import efficient_counts, nearest_counts

_POOL = 600
_MOST_LISTED = 2**16
_QUICK_TO_REDUCE = 30


def _roundings(design: Design, runs: int, replicates: bool) -> Iterator[tuple[Design, np.ndarray]]:
    """The design and its reduction, each with the positions of the points of its roundings."""
    versions = [design] if design.support_size <= _MOST_LISTED else []
    if design.q <= _QUICK_TO_REDUCE:
        with suppress(ValueError):  # The search can do without this start.
            versions.append(reduce_support(design))
    for version in versions:
        weights = version.weights
        yield version, np.argsort(-weights, kind="stable")[:runs]
        for rule in (nearest_counts, efficient_counts) if replicates else ():
            yield version, np.repeat(np.arange(len(weights)), rule(weights, runs))


def _distinct(runs: np.ndarray) -> np.ndarray:
    return runs[np.sort(np.unique(runs, axis=0, return_index=True)[1])]


class CubeStarts:
    """A plan is an array of points."""

    # Steps change one entry, so a search needs more of them.
    depth = 1.0

    def __init__(
        self,
        cube: Lattice,
        optimum: Solution | None,
        runs: int,
        replicates: bool,
        random: np.random.Generator,
    ) -> None:
        self._cube, self._runs, self._replicates, self._random = cube, runs, replicates, random
        self._design = example_1(cube.q) if optimum is None else optimum.design

    def informed(self) -> Iterator[np.ndarray]:
        blocks = [each for each in self._block_designs() if self._cube.contains(each).all()]
        for first in blocks:
            yield self._completed(np.resize(first, (self._runs, self._cube.q)))
            for second in blocks:  # Two sizes together reach more values of N.
                if first is not second and len(first) < self._runs:
                    rest = np.resize(second, (self._runs - len(first), self._cube.q))
                    yield self._completed(np.vstack([first, rest]))
        for design, positions in _roundings(self._design, self._runs, self._replicates):
            yield self._completed(design.points[positions])
        yield self._completed(self._spanning())

    def random(self) -> np.ndarray:
        return self._completed(np.zeros((0, self._cube.q)))

    def _spanning(self) -> np.ndarray:
        cube = self._cube
        return cube.spanning_points if cube.constrained else np.eye(cube.q)

    def _block_designs(self) -> Iterator[np.ndarray]:
        q = self._cube.q
        if self._cube.levels == 3:
            yield example_1(q).points
            if self._runs > q and has_hadamard(self._runs):
                yield hadamard(self._runs)[1 : q + 1].T.astype(float)
            return
        for measure in measures_for(q):
            blocks = balanced_blocks(measure, q)
            if blocks is not None:
                yield blocks.astype(float)
        if self._runs > q and has_hadamard(self._runs + 1) and self._runs <= 2 * q + 2:
            yield (hadamard(self._runs + 1)[1:, 1 : q + 1] < 0).astype(float)

    def _completed(self, points: np.ndarray) -> np.ndarray:
        """These points, then draws from the optimum, then any points, up to the number of runs."""
        cube = self._cube
        for attempt in range(100):
            points = points if self._replicates else _distinct(points)
            if len(points) >= self._runs:
                return points[: self._runs]
            points = np.vstack([points, self._draws() if attempt < 4 else self._neighbours(points)])
        return _distinct(np.vstack([points, self._random.permutation(cube.all_rows)]))[: self._runs]

    def _draws(self) -> np.ndarray:
        design, random, q = self._design, self._random, self._cube.q
        if isinstance(design, SymmetricDesign):
            ones = random.choice(design.classes, self._runs, p=design.totals)
            return random.permuted(np.arange(q) < ones[:, None], axis=1).astype(float)
        if isinstance(design, KindDesign):
            return design.draws(self._runs, random)
        if self._cube.levels == 3:
            return random.choice([-1.0, 1.0], (self._runs, q))
        return np.asarray(random.choice(design.points, self._runs, p=design.weights))

    def _neighbours(self, points: np.ndarray) -> np.ndarray:
        cube, random = self._cube, self._random
        near = np.array(random.choice(points, 4 * self._runs))
        levels = random.choice((0, 1, -1)[: cube.levels], len(near))
        near[np.arange(len(near)), random.integers(cube.q, size=len(near))] = levels
        return near[cube.contains(near)]


class PoolStarts:
    """A plan is a vector of positions in `ids`: all candidates, or the promising ones of many."""

    depth = 0.25

    def __init__(
        self,
        space: Space,
        objective: Objective,
        optimum: Solution,
        runs: int,
        replicates: bool,
        random: np.random.Generator,
    ) -> None:
        assert isinstance(space, Candidates)
        self._runs, self._replicates, self._random = runs, replicates, random
        rounded = _roundings(optimum.design, runs, replicates)
        firsts = [space.locate(design.points[positions]) for design, positions in rounded]
        firsts.append(space.store.spanning_ids)
        psi = objective.read(design_moments(space, optimum.design), optimum.t).psi
        size = _POOL if replicates else max(_POOL, runs)
        ranked = np.argsort(-psi(space.store.all_rows), kind="stable")[:size]
        spread = space.store.scan(psi, _POOL).ids, random.permutation(space.size)[:_POOL]
        self.ids = np.unique(np.concatenate([*firsts, ranked, *spread]))
        self._firsts = [np.searchsorted(self.ids, first) for first in firsts]
        self._ranked = np.searchsorted(self.ids, ranked)

    def informed(self) -> Iterator[np.ndarray]:
        for first in self._firsts:
            longer = np.append(first, self._ranked)
            yield (
                np.resize(longer, self._runs)
                if self._replicates
                else _distinct(longer)[: self._runs]
            )

    def random(self) -> np.ndarray:
        return self._random.choice(len(self.ids), self._runs, replace=self._replicates)
