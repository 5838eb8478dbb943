"""A model's factors as a region, whose rows are worked out as the search asks for them."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..base.algebra import Array, array_namespace, matmul, stack_with_padding
from ..designs.design import Design, Labels
from ..formulas import grids
from ..formulas.grids import cartesian_product
from ..spaces.intervals.resolution import ResolvedAxis
from ..spaces.model import Model, common_axes
from .regions import FIRST_MODEL, LevelIndices, PlanRuns, Region, RowLookup
from .scoring import PlanScorer

# Up to this many entries, looking rows up is quicker than working them out.
_MOST_LISTED = 2**22


class _ComputedCoordinates(NamedTuple):
    """`gradients(settings, theta)` is traceable. `changes` take them to each model's rows."""

    sizes: Int[np.ndarray, "factors"]
    values: Float[np.ndarray, "factors levels"]
    thetas: Float[np.ndarray, "models q"]
    changes: Float[np.ndarray, "models q q"]
    gradients: Callable[[Array, Array], Array]

    def rows(self, digits: Array, models: Array) -> tuple[Array, Array]:
        xp, (count, n, factors) = array_namespace(digits), digits.shape
        settings = self.values[xp.arange(factors)[None], digits.reshape(-1, factors)]
        points = xp.stack([self.gradients(settings, theta) for theta in self.thetas[models]])
        rows = matmul(points, self.changes[models]).reshape(len(models), count, n, -1)
        is_finite = xp.isfinite(rows).all((0, 3))
        return xp.where(is_finite[:, None, :, None], rows.swapaxes(0, 1), 0), is_finite


class AxesRegion(Region):
    """Each factor takes the values of its axis."""

    def __init__(self, models: Sequence[Model], axes: Sequence[np.ndarray]) -> None:
        self._models = models
        self._model = models[0]
        self.axes = axes
        sizes = list(map(len, axes))
        if math.prod(sizes) * len(models) * self._model.q <= _MOST_LISTED:
            digits, settings = (
                cartesian_product([np.arange(n) for n in sizes]),
                cartesian_product(axes),
            )
            tables = [model.basis.rows(model.gradients(settings)).high for model in models]
            self.coordinates = RowLookup.of(digits, tables)
            return
        from jax.tree_util import Partial

        formula, values = self._model.formula, stack_with_padding(list(axes), 0)
        self.coordinates = _ComputedCoordinates(
            np.array(sizes, np.int32),
            np.where(values == 0, 1e-30, values),  # At 0 a gradient may have only a limit.
            np.array([model.theta for model in models]),
            np.array([model.basis.parameter_targets().high.T for model in models]),
            Partial(formula.gradients),
        )

    def settable_region(self) -> "SettableRegion | None":
        """The region with every value that a person can set, if some factor is an interval."""
        return SettableRegion(self._models, self.axes) if self._model.is_continuous else None

    def runs_at(self, digits: LevelIndices) -> PlanRuns:
        table = np.column_stack([x[k] for x, k in zip(self.axes, digits.T, strict=True)])
        return PlanRuns(self._model.gradients(table), self._model.as_settings(table))

    def level_indices_of(self, design: Design) -> LevelIndices:
        table = np.reshape(np.asarray(design.settings), (-1, len(self.axes)))
        columns = []
        for axis, column in zip(self.axes, table.T, strict=True):
            order = np.argsort(axis)
            columns.append(order[np.searchsorted((axis[order][1:] + axis[order][:-1]) / 2, column)])
        return np.column_stack(columns)


# The efficiency that may go on making near runs replicates, and the most kinds of run to try it on.
_MOST_LOSS, _MOST_KINDS = 4e-5, 200
# How far rounding may move a run along the model's curve, which fits the unit ball. The loss of
# efficiency goes with its square, and is then below 0.01%.
_MOST_MOVE = 0.02
_MOST_BY_LENGTH = 20_000


def round_to_settable(values: np.ndarray, axis: ResolvedAxis) -> np.ndarray:
    """Values that a person can set: to three digits of the distance from the nearer end, or more.

    A value keeps further digits for as long as dropping them would change its run.
    """
    low, high = axis.arc[0, [0, -1]]
    distances = np.minimum(values - low, high - values)
    settable = values.copy()
    pending = np.flatnonzero(distances > 0)
    digits = 2 - np.floor(np.log10(distances[pending])).astype(int)
    # No float64 has more than 17 digits, so what is then left stays as it is.
    for _ in range(17):
        exact = values[pending]
        nearest = _to_digits(exact, digits)
        # Beside a jump of the model, only the further of the two round values will do.
        further = _to_digits(nearest + np.sign(exact - nearest) * 10.0**-digits, digits)
        is_open = np.ones(len(pending), bool)
        for trial in np.clip([nearest, further], low, high):
            moves = np.abs(axis.arc_lengths(trial) - axis.arc_lengths(exact))
            is_kept = is_open & (moves <= _MOST_MOVE)
            settable[pending[is_kept]] = trial[is_kept]
            is_open &= ~is_kept
        pending = pending[is_open]
        digits = digits[is_open] + 1
    return settable + 0.0


def _to_digits(values: np.ndarray, digits: np.ndarray) -> np.ndarray:
    """Python's own rounding, which gives the float that prints shortest."""
    return np.array(list(map(round, values.tolist(), digits.tolist())))


def coarse_axes(models: Sequence[Model], optimum: Design | None) -> list[np.ndarray]:
    """An interval has an even grid, the optimum's settings, and more where the model is steep."""
    formula = models[0].formula
    count = {1: 65, 2: 17, 3: 9}.get(len(formula.interval_columns), 5)
    axes = grids.even_axes(formula.factors, count)
    resolved = common_axes(models)
    for column in formula.interval_columns:
        values = axes[column]
        if not resolved[column].is_resolved_by(values):
            values = np.append(values, resolved[column].grid_by_arc_length(2 * count - 1))
        if optimum is not None and optimum.settings is not None:
            values = np.append(values, np.reshape(optimum.settings, (-1, len(axes)))[:, column])
        axes[column] = np.unique(round_to_settable(values, resolved[column]))
    return axes


class SettableRegion(AxesRegion):
    """The region in which an interval has every value that a person can set."""

    def __init__(self, models: Sequence[Model], coarse: Sequence[np.ndarray]) -> None:
        self.interval_columns = models[0].formula.interval_columns
        axes = list(coarse)
        resolved = common_axes(models)
        for column in self.interval_columns:
            axis = resolved[column]
            ends = axis.arc[0, [0, -1]]
            width = ends[1] - ends[0]
            nearest = np.clip(1e-3 * np.abs(ends), 1e-6 * width, 1e-3 * width)
            up, down = np.geomspace(nearest, width / 2, 14_000).T
            count = min(_MOST_BY_LENGTH, 2 + int(4 * axis.arc[1, -1] / _MOST_MOVE))
            values = np.concatenate([ends[0] + up, ends[1] - down, axis.grid_by_arc_length(count)])
            axes[column] = np.union1d(axes[column], round_to_settable(values, axis))
        super().__init__(models, axes)

    def separate_replicates(self, digits: LevelIndices, taken: LevelIndices) -> LevelIndices:
        """The plan with its replicates moved to the nearest free settings, as far as there are any.

        Runs that are `taken` were made before, and may not repeat either.
        """
        used = set(map(tuple, taken.tolist()))
        runs = []
        units = np.eye(digits.shape[1], dtype=int)[self.interval_columns]
        kinds, counts = np.unique(digits, axis=0, return_counts=True)
        for kind, count in zip(kinds, counts.tolist(), strict=True):
            reach = min(2 * (len(digits) + len(taken)), int(self.coordinates.sizes.max()))
            steps = np.arange(-reach, reach + 1)
            near = kind + (steps[:, None, None] * units).reshape(-1, len(kind))
            near = near[((near >= 0) & (near < self.coordinates.sizes)).all(axis=1)]
            near = np.vstack([kind, near[self.contains(near)]])
            rows = np.asarray(self.coordinates.rows(near[None], FIRST_MODEL)[0])[0, 0]
            order = np.argsort(np.linalg.norm(rows - rows[0], axis=1), kind="stable")
            free = [x for x in dict.fromkeys(map(tuple, near[order].tolist())) if x not in used]
            runs += free[:count]
            used.update(free[:count])
        return np.array(runs, int).reshape(-1, digits.shape[1])

    def level_indices_from(self, coarse: Region, digits: LevelIndices) -> LevelIndices:
        runs = coarse.runs_at(digits)
        return self.level_indices_of(
            Design(runs.points, np.ones(len(digits))).with_labels(Labels(None, runs.settings))
        )

    def neighbour_shifts(self, random: np.random.Generator) -> np.ndarray:
        sizes = self.coordinates.sizes
        steps = 3 ** np.arange(8)
        steps = np.concatenate([steps, -steps, [sizes.max() // 2]])
        units = np.eye(len(sizes), dtype=int)[self.interval_columns]
        return np.asarray((steps[:, None, None] * units).reshape(-1, len(sizes)) % sizes)


def merge_near_settings(
    judge: PlanScorer, digits: LevelIndices, columns: Sequence[int]
) -> LevelIndices:
    """Settings of 18.7 and of 18.8 in these columns become one, if that costs next to nothing."""
    floor = judge.scores(digits[None])[0] - _MOST_LOSS
    digits = _with_replicates(judge, digits, floor)
    for column in columns if digits.shape[1] > 1 and len(digits) <= _MOST_KINDS else ():
        for lower, upper in pairwise(np.unique(digits[:, column]).tolist()):
            is_either = np.isin(digits[:, column], [lower, upper])
            trials = np.stack([digits, digits])
            trials[:, is_either, column] = [[lower], [upper]]
            scores = judge.scores(trials)
            if scores.max() >= floor:
                digits = trials[scores.argmax()]
    return digits


def _with_replicates(judge: PlanScorer, digits: LevelIndices, floor: float) -> LevelIndices:
    """Each run joins its nearest neighbour, unless that takes the score below the floor."""
    kinds, owners, counts = np.unique(digits, axis=0, return_inverse=True, return_counts=True)
    if len(kinds) > _MOST_KINDS:
        return digits
    rows, owners = judge.rows(kinds[None], FIRST_MODEL)[0, 0], owners.ravel()
    for kind in np.argsort(counts, kind="stable"):
        apart = np.where(counts > 0, np.linalg.norm(rows - rows[kind], axis=1), np.inf)
        apart[kind] = np.inf
        trial = np.where(owners == kind, apart.argmin(), owners)
        merged = np.bincount(trial, minlength=len(kinds))
        if judge.scores(kinds[None], merged)[0] >= floor:
            owners, counts = trial, merged
    return np.asarray(kinds[owners])
