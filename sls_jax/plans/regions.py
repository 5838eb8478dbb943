"""Design regions: the runs that a plan may use, in the form in which the search changes them.

A run is held as its *level indices*: for each factor, the index of its level. A move adds a *shift*
to them, modulo the numbers of levels, and so changes one factor or two. A region's `coordinates`
turn level indices into *rows*, which are the design points in working coordinates.

- In a `CubeRegion`, each object of a weighing is a factor.
- A `CandidateRegion` is a list of points. If they are most of a product of factors, those are
  inferred. Otherwise there is one factor, whose levels are the candidates.
- The regions on the factors of a model are in `factor_axes`.
"""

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

# The `models` argument of `RunEncoding.rows` that asks for the first model alone.
FIRST_MODEL = np.zeros(1, int)
# In a region of up to this many runs, every run is a neighbour of every other.
_MAX_MUTUAL_NEIGHBOURS = 64
# The most shifts of two factors that are drawn.
_MAX_DOUBLE_SHIFTS = 4096
# A long list of candidates is cut down to a *pool*, with this many from each of three sources: the
# highest psi, the highest psi in separate parts of the list, and random draws.
_POOL_PART = 600
# Limits on inferred factors: their combinations for each candidate, and the levels of any one.
_MAX_RUNS_PER_CANDIDATE = 4
_MAX_INFERRED_LEVELS = 2048


class PlanRuns(NamedTuple):
    """The runs of a plan, as a user sees them.

    Attributes:
        points: The design point of each run.
        settings: The settings of each run, if the space has factors.
        ids: The place of each run among the candidates, if the space lists those.
    """

    points: Float[np.ndarray, "runs q"]
    settings: np.ndarray | None = None
    ids: np.ndarray | None = None


class Region(ABC):
    """The runs that a plan may use, and the moves between them.

    Attributes:
        coordinates: The map from level indices to rows.
        has_excluded_runs: Whether limits or missing candidates rule out some combinations of
            levels, so that changing one factor at a time may lead nowhere. It has nothing to do
            with the `excluded_runs` of a search, which are prior runs that may not be repeated.
    """

    coordinates: RunEncoding
    has_excluded_runs = False

    @abstractmethod
    def runs_at(self, level_indices: LevelIndices) -> PlanRuns:
        """The runs that these level indices stand for."""

    @abstractmethod
    def level_indices_of(self, design: Design) -> LevelIndices:
        """For each point of a design, the level indices of that run, or else of a substitute."""

    def draw_runs(self, count: int, random: np.random.Generator) -> LevelIndices:
        """So many random runs of the region."""
        sizes = self.coordinates.sizes
        return random.integers(sizes, size=(count, len(sizes)))

    def constructed_plans(self, runs: int, random: np.random.Generator) -> Iterator[LevelIndices]:
        """Plans cut from matrices with a large determinant, or from the paper's block designs.

        They may have too few runs, or too many.
        """
        factor_count = len(self.coordinates.sizes)
        q = self.coordinates.rows(np.zeros((1, 1, factor_count), int), FIRST_MODEL)[0].shape[-1]
        # The matrices suit one parameter for each factor, with or without an intercept.
        if self.has_excluded_runs or not 2 < factor_count <= q <= factor_count + 1:
            return
        low, high = np.array([levels[[0, -1]] for levels in self.spanning_levels]).T
        for signs in large_determinant_matrices(runs, q, random):
            yield np.asarray(np.where(signs[:, -factor_count:] < 0, low, high))
        if q == factor_count:
            # With no intercept it may be a weighing problem, whichever level stands for "absent".
            for weighings in _weighing_designs(runs, q, random):
                yield np.asarray(np.where(weighings, high, low))
                yield np.asarray(np.where(weighings, low, high))

    def settable_region(self) -> "SettableRegion | None":
        """The finer region in which a plan is finished, if this one is a grid on intervals."""
        return None

    def contains(self, level_indices: LevelIndices) -> np.ndarray:
        """For each of these runs, whether the region has it."""
        return np.asarray(self.coordinates.rows(level_indices[None], FIRST_MODEL)[1][0])

    def first_model_rows(self, level_indices: LevelIndices) -> Float[np.ndarray, "runs q"]:
        """The rows of these runs under the first model."""
        return np.asarray(self.coordinates.rows(level_indices[None], FIRST_MODEL)[0])[0, 0]

    def neighbour_shifts(self, random: np.random.Generator) -> Int[np.ndarray, "moves factors"]:
        """The shifts that take a run to its neighbours.

        In a small region, every other run is a neighbour. Otherwise a shift changes one factor. If
        the region has excluded runs, random changes of two factors are added, and the single
        changes are repeated so that they stay at least a third of all.
        """
        sizes = self.coordinates.sizes.tolist()
        if math.prod(sizes) <= _MAX_MUTUAL_NEIGHBOURS:
            return np.indices(sizes).reshape(len(sizes), -1).T[1:]
        units = np.eye(len(sizes), dtype=int)
        single = np.vstack(
            [np.outer(range(1, size), unit) for size, unit in zip(sizes, units, strict=True)]
        )
        if not self.has_excluded_runs:
            return single
        pair_count = min(4 * len(single) ** 2, _MAX_DOUBLE_SHIFTS)
        first = random.choice(single, pair_count)
        second = random.choice(single, pair_count)
        double = np.unique((first + second) % sizes, axis=0)
        repeated_single = np.resize(single, (len(double) // 2, len(sizes)))
        return np.vstack([repeated_single, single, double])

    @cached_property
    def spanning_levels(self) -> list[np.ndarray]:
        """For each factor, the fewest levels that span its effect, as far apart as can be."""
        sizes = self.coordinates.sizes
        base_run = self.draw_runs(1, np.random.default_rng(0))
        levels = []
        for factor, size in enumerate(sizes.tolist()):
            # The base run, with this factor at each of its levels.
            line = np.where(np.arange(len(sizes)) == factor, np.arange(size)[:, None], base_run)
            levels.append(_affine_basis(self.first_model_rows(line)))
        return levels


def _affine_basis(rows: Float[np.ndarray, "n q"]) -> np.ndarray:
    """The indices of rows whose affine hull holds all, by Gram-Schmidt with the furthest first."""
    distances = np.linalg.norm(rows - rows.mean(0), axis=1)
    chosen = [distances.argmax()]
    residuals = rows - rows[chosen[0]]
    while (lengths := np.linalg.norm(residuals, axis=1)).max() > 1e-7 * distances.max():
        chosen.append(lengths.argmax())
        pivot = residuals[chosen[-1]]
        residuals = residuals - np.outer(residuals @ pivot, pivot) / lengths.max() ** 2
    return np.sort(chosen)


def _weighing_designs(runs: int, q: int, random: np.random.Generator) -> Iterator[LevelIndices]:
    """Known good matrices of zeros and ones with q columns, and about so many rows."""
    for signs in large_determinant_matrices(runs + 1, q + 1, random):
        # Without the first row and column, which are all +1, each -1 puts an object in a weighing.
        yield (signs[1:, -q:] < 0).astype(int)
    attempts = (block_design_for_measure(name, q) for name in paper_measure_names(q))
    block_designs = [design for design in attempts if design is not None]
    for first in block_designs:
        yield np.resize(first, (runs, q))
        for second in block_designs:  # Two sizes together suit more numbers of runs.
            if first is not second and len(first) < runs:
                yield np.vstack([first, np.resize(second, (runs - len(first), q))])


class CubeRegion(Region):
    """The feasible points of a binary or ternary cube. The level index 2 stands for -1."""

    def __init__(self, cube: Lattice) -> None:
        self._cube = cube
        self.has_excluded_runs = cube.constrained
        sizes = np.full(cube.q, cube.levels, np.int32)
        self.coordinates = _CubeCoordinates(sizes, cube.constraints)

    def runs_at(self, level_indices: LevelIndices) -> PlanRuns:
        """The points of the cube that these level indices stand for."""
        return PlanRuns(np.where(level_indices == 2, -1.0, level_indices))

    def level_indices_of(self, design: Design) -> LevelIndices:
        """The level indices of a design's points, rounded to whole numbers."""
        return self._encode(design.points)

    def draw_runs(self, count: int, random: np.random.Generator) -> LevelIndices:
        """So many random feasible points, none of them the origin."""
        cube = self._cube
        if cube.constrained:
            points = random_feasible_points(cube.constraints, cube.spanning_points, count, random)
            return self._encode(points)
        level_indices = super().draw_runs(count, random)
        # A weighing of nothing gets one random object.
        is_empty = ~level_indices.any(1)
        level_indices[np.arange(count), random.integers(cube.q, size=count)] += is_empty
        return level_indices

    def constructed_plans(self, runs: int, random: np.random.Generator) -> Iterator[LevelIndices]:
        """A few points that span the cube, and then plans as for any region.

        A ternary cube takes the matrices of +1 and -1 as they are, and a binary one takes weighing
        designs. Their runs may break the constraints.
        """
        q = self._cube.q
        yield self._encode(self._cube.spanning_points if self.has_excluded_runs else np.eye(q))
        if self._cube.levels == 3:
            for signs in large_determinant_matrices(runs, q, random):
                yield self._encode(signs[:, -q:])
        else:
            yield from _weighing_designs(runs, q, random)

    def _encode(self, points: np.ndarray) -> LevelIndices:
        """The level indices of these points."""
        return np.rint(points).astype(int) % self._cube.levels


class _CubeCoordinates(NamedTuple):
    """The `RunEncoding` of a cube, whose rows are its points."""

    sizes: Int[np.ndarray, "q"]
    constraints: Constraints

    def rows(self, level_indices: Array, models: Array) -> tuple[Array, Array]:
        """The points, and whether each keeps the constraints and is not the origin."""
        xp = array_namespace(level_indices)
        points = xp.where(level_indices == 2, -1, level_indices).astype(float)
        loads = matmul(points, self.constraints.matrix.T)
        is_feasible = (loads <= self.constraints.upper_limits[None, None]).all(-1)
        allowed = is_feasible & (level_indices > 0).any(-1)
        return points[:, None], xp.asarray(allowed)


class RowLookup(NamedTuple):
    """The `RunEncoding` that looks rows up in a table.

    Attributes:
        sizes: The number of levels of each factor.
        strides: A run's place in the full product of the factors is its level indices times these.
        row_indices: For each run of the product, its row in `table`, or -1 if it is excluded.
        table: The rows under each model.
    """

    sizes: Int[np.ndarray, "factors"]
    strides: Int[np.ndarray, "factors"]
    row_indices: Int[np.ndarray, "product"]
    table: Float[np.ndarray, "models n q"]

    @classmethod
    def of(cls, level_indices: LevelIndices, tables: Sequence[np.ndarray]) -> "RowLookup":
        """The lookup for these runs, whose rows under each model are in one of the tables."""
        sizes = level_indices.max(0) + 1
        strides = sizes.prod() // sizes.cumprod()
        row_indices = np.full(sizes.prod(), -1, np.int32)
        row_indices[level_indices @ strides] = np.arange(len(level_indices))
        table = np.stack(tables) if len(tables) > 1 else tables[0][None]
        return cls(sizes.astype(np.int32), strides.astype(np.int32), row_indices, table)

    def rows(self, level_indices: Array, models: Array) -> tuple[Array, Array]:
        """The runs' rows under each of these models, and whether the table has each run."""
        indices = self.row_indices[(level_indices * self.strides[None, None]).sum(-1)]
        return self.table[models[None, :, None], indices[:, None]], indices >= 0


class CandidateRegion(Region):
    """Some or all of the candidates of a listed space. `candidate_region` chooses them.

    Args:
        models: The spaces, which have the same candidates.
        ids: The ids of the candidates that a plan may use.
        level_indices: The level indices of each of those candidates.
    """

    coordinates: RowLookup

    def __init__(
        self, models: Sequence[Space], ids: np.ndarray, level_indices: LevelIndices
    ) -> None:
        self._space = models[0]
        self._ids = ids
        self._level_indices = level_indices
        has_all = len(ids) == self._space.size
        tables = [model.store.all_rows if has_all else model.store.rows(ids) for model in models]
        self.coordinates = RowLookup.of(level_indices, tables)
        self.has_excluded_runs = len(self.coordinates.row_indices) > len(ids)

    def runs_at(self, level_indices: LevelIndices) -> PlanRuns:
        """The candidates that these level indices stand for."""
        ids = self._ids[self.coordinates.row_indices[level_indices @ self.coordinates.strides]]
        return PlanRuns(self._space.points_at(ids), self._space.settings_at(ids), ids)

    def level_indices_of(self, design: Design) -> LevelIndices:
        """For each point of a design, the level indices of the same candidate, or of another.

        A point that is not in the region gets an arbitrary candidate, which need not be near it.
        """
        return self._level_indices[self._index.nearest(design)]

    def draw_runs(self, count: int, random: np.random.Generator) -> LevelIndices:
        """So many random candidates."""
        candidates = self._level_indices
        if count >= len(self._ids):  # Each at least once, in case none may repeat.
            return np.resize(random.permutation(candidates), (count, candidates.shape[1]))
        return candidates[random.integers(len(self._ids), size=count)]

    @cached_property
    def _index(self) -> "_CandidateIndex":
        return _CandidateIndex(self._space, self._ids)


class _CandidateIndex:
    """Finds candidates by one random projection of their entries, far sooner than a tree would."""

    def __init__(self, space: Space, ids: np.ndarray) -> None:
        self._has_settings = space.settings is not None
        entries = _settings_or_points(space, ids)
        widths = entries.max(0) - entries.min(0)
        self._origin = entries[0]
        direction = np.random.default_rng(0).normal(size=len(widths))
        self._direction = direction / np.where(widths, widths, 1)
        keys = (entries - self._origin) @ self._direction
        self._order = np.argsort(keys)
        sorted_keys = keys[self._order]
        self._midpoints = (sorted_keys[1:] + sorted_keys[:-1]) / 2

    def nearest(self, design: Design) -> np.ndarray:
        """For each point of a design, the index of the candidate whose projection is nearest."""
        entries = np.asarray(design.settings) if self._has_settings else design.points
        keys = (entries.reshape(len(entries), -1) - self._origin) @ self._direction
        return self._order[np.searchsorted(self._midpoints, keys)]


def candidate_region(
    models: Sequence[Space],
    optimum: Design | None,
    psi: Quadratic | None,
    min_candidates: int,
    random: np.random.Generator,
) -> CandidateRegion:
    """The region for a listed space: a product of inferred factors, a plain list, or a pool.

    A full product is always searched by its factors, and a part of one only if the candidates are
    many. Many candidates without such factors are cut down to a pool, which has the optimum's
    points, some that span the space, those where the optimum's psi is high, and random ones.

    Args:
        models: The spaces, which have the same candidates.
        optimum: The optimal design, if it is known. Without it, all the candidates are kept.
        psi: The sensitivity function of that design.
        min_candidates: The fewest candidates that a pool may have.
        random: The source of random numbers.
    """
    space = models[0]
    ids = space.store.ids
    level_indices = infer_factor_levels(_settings_or_points(space, ids))
    if level_indices is not None and (level_indices.max(0) + 1).prod() == len(ids):
        return CandidateRegion(models, ids, level_indices)
    has_many = len(ids) > max(3 * _POOL_PART, min_candidates)
    if has_many and optimum is not None and psi is not None:
        if level_indices is not None:
            return CandidateRegion(models, ids, level_indices)
        by_psi = np.argsort(-psi(space.store.all_rows), kind="stable")
        promising = by_psi[: max(_POOL_PART, min_candidates)]
        spread = space.store.scan(psi, _POOL_PART).ids
        drawn = random.permutation(ids)[:_POOL_PART]
        support = _CandidateIndex(space, ids).nearest(optimum)
        ids = np.unique(
            np.concatenate([support, space.store.spanning_ids, promising, spread, drawn])
        )
    return CandidateRegion(models, ids, np.arange(len(ids))[:, None])


def _settings_or_points(space: Space, ids: np.ndarray) -> np.ndarray:
    """A row for each of these candidates: its settings, or its point if the space has none."""
    settings = space.settings_at(ids)
    return space.points_at(ids) if settings is None else settings.reshape(len(ids), -1)


def infer_factor_levels(
    matrix: Float[np.ndarray, "n columns"],
) -> Int[np.ndarray, "n factors"] | None:
    """Distinct level indices for each row, or None if the rows are far from a product of factors.

    A column that tells no further rows apart, such as an interaction, is passed over. Columns that
    never show some pair of their values, such as the dummies of one factor, make one factor.
    """
    factors: list[np.ndarray] = []
    # Rows are in the same cell if they agree in all the columns so far.
    cells = np.zeros(len(matrix), int)
    for column in matrix.T:
        if _level_count(cells) == len(matrix):
            break
        levels = _levels_of_column(column)
        if levels is None:
            return None
        finer_cells = _joint_levels(cells, levels)
        if _level_count(finer_cells) == _level_count(cells):
            continue
        if _level_count(finer_cells) == _level_count(cells) * _level_count(levels):
            factors.append(levels)
        else:
            merged = _merge_uncrossed_factors(factors, levels)
            if merged is None:
                return None
            factors = merged
        cells = finer_cells
        if math.prod(map(_level_count, factors)) > _MAX_RUNS_PER_CANDIDATE * len(matrix):
            return None
    if factors and _level_count(cells) == len(matrix):
        return np.column_stack(factors)
    return None


def _merge_uncrossed_factors(
    factors: Sequence[np.ndarray], levels: np.ndarray
) -> list[np.ndarray] | None:
    """The factors and a further one, which absorbs each factor that it is not fully crossed with.

    The result is None if the further factor would then have too many levels.
    """
    crossed: list[np.ndarray] = []
    for factor in reversed(factors):
        joint = _joint_levels(factor, levels)
        if _level_count(joint) == _level_count(factor) * _level_count(levels):
            crossed.insert(0, factor)
        elif _level_count(joint) > _MAX_INFERRED_LEVELS:
            return None
        else:
            levels = joint
    return [*crossed, levels]


def _level_count(levels: np.ndarray) -> int:
    """The number of levels of a factor, given the level index of each row."""
    return int(levels.max()) + 1


def _levels_of_column(column: np.ndarray) -> np.ndarray | None:
    """The place of each entry among the column's distinct values, or None if those are too many.

    Values that differ only by rounding count as one.
    """
    column = np.ascontiguousarray(column)
    values = np.sort(column)
    thresholds = values[1:][np.diff(values) > 1e-12 * max(-values[0], values[-1])]
    if len(thresholds) >= _MAX_INFERRED_LEVELS:
        return None
    return np.searchsorted(thresholds, column, "right")


def _joint_levels(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The place of each row's pair of levels among the pairs that occur."""
    pairs = first * (second.max() + 1) + second
    if pairs.max() > 16 * len(pairs):  # Counting would then take more than sorting.
        return np.unique(pairs, return_inverse=True)[1]
    return (np.cumsum(np.bincount(pairs) > 0) - 1)[pairs]
