"""The runs that a plan may use, as digits that the search changes one or two at a time."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float, Int

from ..base.algebra import Array, array_namespace, matmul
from ..constructions.block_designs import block_design_for_measure, paper_measure_names
from ..constructions.hadamard import large_determinant_matrices
from ..criteria.moments import Quadratic
from ..designs.design import Design
from ..kernels.cube.constraints import Constraints, random_feasible_points
from ..kernels.cube.lattice import Lattice
from ..kernels.exchange import RunEncoding
from ..spaces.interface import Space

if TYPE_CHECKING:
    from .factor_axes import SettableRegion

LevelIndices: TypeAlias = Int[np.ndarray, "... runs factors"]
FIRST_MODEL = np.zeros(1, int)
# In a region of up to this many runs, every run is a neighbour of every other.
_ALL_NEAR = 64


class PlanRuns(NamedTuple):
    """`ids` are their places among the candidates, if the space lists those."""

    points: Float[np.ndarray, "runs q"]
    settings: np.ndarray | None = None
    ids: np.ndarray | None = None


def weighing_designs(runs: int, q: int, random: np.random.Generator) -> Iterator[LevelIndices]:
    """Known good matrices of zeros and ones with q columns, and about so many rows."""
    # Deleting a row and a column of signs, all +1, leaves weighings in the places of the -1.
    yield from (
        (x[1:, -q:] < 0).astype(int) for x in large_determinant_matrices(runs + 1, q + 1, random)
    )
    blocks = [
        x for name in paper_measure_names(q) if (x := block_design_for_measure(name, q)) is not None
    ]
    for first in blocks:
        yield np.resize(first, (runs, q))
        for second in blocks:  # Two sizes together reach more values of N.
            if first is not second and len(first) < runs:
                yield np.vstack([first, np.resize(second, (runs - len(first), q))])


class Region(ABC):
    coordinates: RunEncoding
    # Whether some digits stand for no run, so that one change at a time may lead nowhere.
    has_excluded_runs = False

    @abstractmethod
    def runs_at(self, digits: LevelIndices) -> PlanRuns: ...

    @abstractmethod
    def level_indices_of(self, design: Design) -> LevelIndices:
        """For each of its points, the same run or a near one."""

    def draw_runs(self, count: int, random: np.random.Generator) -> LevelIndices:
        return random.integers(self.coordinates.sizes, size=(count, len(self.coordinates.sizes)))

    def constructed_plans(self, runs: int, random: np.random.Generator) -> Iterator[LevelIndices]:
        """Those cut from matrices of signs. They may have too few runs, or too many."""
        count = len(self.coordinates.sizes)
        q = self.coordinates.rows(np.zeros((1, 1, count), int), FIRST_MODEL)[0].shape[-1]
        if not self.has_excluded_runs and 2 < count <= q <= count + 1:
            low, high = np.array([levels[[0, -1]] for levels in self.spanning_levels]).T
            for matrix in large_determinant_matrices(runs, q, random):
                yield np.asarray(np.where(matrix[:, -count:] < 0, low, high))
            # With no intercept it may be a weighing problem, whichever level stands for "absent".
            for weighings in weighing_designs(runs, q, random) if q == count else ():
                yield np.asarray(np.where(weighings, high, low))
                yield np.asarray(np.where(weighings, low, high))

    def settable_region(self) -> "SettableRegion | None":
        """The finer region in which a plan is finished, if this one is a grid on intervals."""
        return None

    def contains(self, digits: LevelIndices) -> np.ndarray:
        return np.asarray(self.coordinates.rows(digits[None], FIRST_MODEL)[1][0])

    def neighbour_shifts(self, random: np.random.Generator) -> Int[np.ndarray, "moves factors"]:
        """What may be added to a run's digits, modulo their sizes."""
        sizes = self.coordinates.sizes.tolist()
        if math.prod(sizes) <= _ALL_NEAR:
            return np.indices(sizes).reshape(len(sizes), -1).T[1:]
        units = np.eye(len(sizes), dtype=int)
        single = np.vstack([np.outer(range(1, n), x) for n, x in zip(sizes, units, strict=True)])
        if not self.has_excluded_runs:
            return single
        first, second = (random.choice(single, min(4 * len(single) ** 2, 4096)) for _ in range(2))
        double = np.unique((first + second) % sizes, axis=0)
        return np.vstack([np.resize(single, (len(double) // 2, len(sizes))), single, double])

    @cached_property
    def spanning_levels(self) -> list[np.ndarray]:
        """For each factor, the fewest levels that span its effect, as far apart as can be."""
        sizes, base = self.coordinates.sizes, self.draw_runs(1, np.random.default_rng(0))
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


class _CubeCoordinates(NamedTuple):
    """The digit 2 stands for -1."""

    sizes: Int[np.ndarray, "q"]
    constraints: Constraints

    def rows(self, digits: Array, models: Array) -> tuple[Array, Array]:
        points = array_namespace(digits).where(digits == 2, -1, digits).astype(float)
        loads = matmul(points, self.constraints.matrix.T)
        allowed = (loads <= self.constraints.upper_limits[None, None]).all(-1) & (digits > 0).any(
            -1
        )
        return points[:, None], array_namespace(digits).asarray(allowed)


class CubeRegion(Region):
    def __init__(self, cube: Lattice) -> None:
        self._cube, self.has_excluded_runs = cube, cube.constrained
        self.coordinates = _CubeCoordinates(
            np.full(cube.q, cube.levels, np.int32), cube.constraints
        )

    def runs_at(self, digits: LevelIndices) -> PlanRuns:
        return PlanRuns(np.where(digits == 2, -1.0, digits))

    def level_indices_of(self, design: Design) -> LevelIndices:
        return self._digits(design.points)

    def draw_runs(self, count: int, random: np.random.Generator) -> LevelIndices:
        cube = self._cube
        if cube.constrained:
            return self._digits(
                random_feasible_points(cube.constraints, cube.spanning_points, count, random)
            )
        digits = super().draw_runs(count, random)
        digits[np.arange(count), random.integers(cube.q, size=count)] += ~digits.any(1)
        return digits

    def constructed_plans(self, runs: int, random: np.random.Generator) -> Iterator[LevelIndices]:
        q = self._cube.q
        yield self._digits(self._cube.spanning_points if self.has_excluded_runs else np.eye(q))
        if self._cube.levels == 3:
            yield from (
                self._digits(x[:, -q:]) for x in large_determinant_matrices(runs, q, random)
            )
        else:
            yield from weighing_designs(runs, q, random)

    def _digits(self, points: np.ndarray) -> LevelIndices:
        return np.rint(points).astype(int) % self._cube.levels


# A product may have this many times the runs that the matrix has, and a factor this many levels.
_SPARSEST, _MOST_LEVELS = 4, 2048


def infer_factor_levels(
    matrix: Float[np.ndarray, "n columns"],
) -> Int[np.ndarray, "n factors"] | None:
    """A different string of digits for each row, or None if the rows are far from a product.

    A column that tells no further rows apart, such as an interaction, is passed over. Columns that
    never show some pair of their values, such as the dummies of one factor, make one digit.
    """
    factors, cells = list[np.ndarray](), np.zeros(len(matrix), int)
    for column in matrix.T:
        if cells.max() + 1 == len(matrix):
            break
        if (own := _codes(column)) is None:
            return None
        if (finer := _joint(cells, own)).max() == cells.max():
            continue
        is_free = finer.max() + 1 == (cells.max() + 1) * (own.max() + 1)
        cells, apart = finer, []
        for factor in factors[::-1]:
            both = own if is_free else _joint(factor, own)
            if is_free or both.max() + 1 == (factor.max() + 1) * (own.max() + 1):
                apart.append(factor)
            elif (own := both).max() >= _MOST_LEVELS:
                return None
        factors = [*apart[::-1], own]
        if math.prod(int(x.max()) + 1 for x in factors) > _SPARSEST * len(matrix):
            return None
    return np.column_stack(factors) if factors and cells.max() + 1 == len(matrix) else None


def _codes(column: np.ndarray) -> np.ndarray | None:
    """The place of each entry among the values. Those that differ by rounding are one value."""
    column = np.ascontiguousarray(column)
    values = np.sort(column)
    starts = values[1:][np.diff(values) > 1e-12 * max(-values[0], values[-1])]
    return np.searchsorted(starts, column, "right") if len(starts) < _MOST_LEVELS else None


def _joint(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The place of each pair among those that occur."""
    pairs = first * (second.max() + 1) + second
    if pairs.max() > 16 * len(pairs):
        return np.unique(pairs, return_inverse=True)[1]
    return (np.cumsum(np.bincount(pairs) > 0) - 1)[pairs]


# A pool has this many candidates of each kind: the most promising, spread out, and random.
_POOL = 600


class RowLookup(NamedTuple):
    """`row_indices` has the row of `table` for each string of digits, or -1."""

    sizes: Int[np.ndarray, "factors"]
    strides: Int[np.ndarray, "factors"]
    row_indices: Int[np.ndarray, "product"]
    table: Float[np.ndarray, "models n q"]

    @classmethod
    def of(cls, digits: LevelIndices, tables: Sequence[np.ndarray]) -> "RowLookup":
        sizes = digits.max(0) + 1
        strides, places = sizes.prod() // sizes.cumprod(), np.full(sizes.prod(), -1, np.int32)
        places[digits @ strides] = np.arange(len(digits))
        table = np.stack(tables) if tables[1:] else tables[0][None]
        return cls(sizes.astype(np.int32), strides.astype(np.int32), places, table)

    def rows(self, digits: Array, models: Array) -> tuple[Array, Array]:
        places = self.row_indices[(digits * self.strides[None, None]).sum(-1)]
        return self.table[models[None, :, None], places[:, None]], places >= 0


class CandidateRegion(Region):
    """The candidates with these `ids`, which have these digits."""

    coordinates: RowLookup

    def __init__(self, models: Sequence[Space], ids: np.ndarray, digits: LevelIndices) -> None:
        self._space, self._ids, self._digits = models[0], ids, digits
        is_all = len(ids) == self._space.size
        tables = [x.store.all_rows if is_all else x.store.rows(ids) for x in models]
        self.coordinates = RowLookup.of(digits, tables)
        self.has_excluded_runs = len(self.coordinates.row_indices) > len(ids)

    def runs_at(self, digits: LevelIndices) -> PlanRuns:
        ids = self._ids[self.coordinates.row_indices[digits @ self.coordinates.strides]]
        return PlanRuns(self._space.points_at(ids), self._space.settings_at(ids), ids)

    def level_indices_of(self, design: Design) -> LevelIndices:
        return self._digits[self._index.nearest(design)]

    def draw_runs(self, count: int, random: np.random.Generator) -> LevelIndices:
        if count >= len(self._ids):  # Each at least once, in case none may repeat.
            return np.resize(random.permutation(self._digits), (count, self._digits.shape[1]))
        return self._digits[random.integers(len(self._ids), size=count)]

    @cached_property
    def _index(self) -> "_CandidateIndex":
        return _CandidateIndex(self._space, self._ids)


class _CandidateIndex:
    """Finds candidates by one random combination of their entries, far sooner than a tree."""

    def __init__(self, space: Space, ids: np.ndarray) -> None:
        self._has_settings = space.settings is not None
        entries = _entries(space, ids)
        widths = entries.max(0) - entries.min(0)
        self._origin = entries[0]
        self._mix = np.random.default_rng(0).normal(size=len(widths)) / np.where(widths, widths, 1)
        keys = (entries - self._origin) @ self._mix
        self._order = np.argsort(keys)
        self._borders = (keys[self._order][1:] + keys[self._order][:-1]) / 2

    def nearest(self, design: Design) -> np.ndarray:
        entries = np.asarray(design.settings) if self._has_settings else design.points
        keys = (entries.reshape(len(entries), -1) - self._origin) @ self._mix
        return self._order[np.searchsorted(self._borders, keys)]


def candidate_region(
    models: Sequence[Space],
    optimum: Design | None,
    psi: Quadratic | None,
    least: int,
    random: np.random.Generator,
) -> CandidateRegion:
    """A pool has at least `least` candidates, the optimum's, and those where its psi is high."""
    space, ids = models[0], models[0].store.ids
    digits = infer_factor_levels(_entries(space, ids))
    is_few = len(ids) <= max(3 * _POOL, least) or optimum is None or psi is None
    if digits is not None and (not is_few or (digits.max(0) + 1).prod() == len(ids)):
        return CandidateRegion(models, ids, digits)
    if not is_few:
        assert optimum is not None
        assert psi is not None
        ranked = np.argsort(-psi(space.store.all_rows), kind="stable")[: max(_POOL, least)]
        spread = space.store.scan(psi, _POOL).ids, random.permutation(ids)[:_POOL]
        own = _CandidateIndex(space, ids).nearest(optimum), space.store.spanning_ids
        ids = np.unique(np.concatenate([*own, ranked, *spread]))
    return CandidateRegion(models, ids, np.arange(len(ids))[:, None])


def _entries(space: Space, ids: np.ndarray) -> np.ndarray:
    settings = space.settings_at(ids)
    return space.points_at(ids) if settings is None else settings.reshape(len(ids), -1)
