"""Design regions on the factors of a model, for intervals and for products too large to list.

A factor's *axis* is the list of values that it may take. The search first works on `coarse_axes`,
on which an interval is a small grid. It finishes in a `SettableRegion`, where an interval has
thousands of *settable* values: numbers with few enough digits for a person to set.

A run's *row* is the model's gradient there, in well-conditioned coordinates. As one factor moves,
the row traces a curve, scaled to fit the unit ball. *Arc length* along that curve measures how much
a change of the setting changes the run. A `ResolvedAxis` tabulates it: `arc[0]` holds increasing
values of the factor, and `arc[1]` the arc length up to each.
"""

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

# While all the rows have at most this many entries, a table of them is quicker than the formula.
_MAX_LISTED_ENTRIES = 2**22
# The arc length by which rounding may move a run. The loss of efficiency goes with its square, and
# is then below 0.01%.
_MAX_ROUNDING_ARC = 0.02
# The settable values of an interval are rounded from a geometric grid from each end, and from a
# grid that is even in arc length. These are their sizes.
_GEOMETRIC_GRID_POINTS = 14_000
_MAX_ARC_GRID_POINTS = 20_000
# The efficiency that may be lost in making near runs replicates, and the most runs to try that on.
_MAX_MERGING_LOSS = 4e-5
_MAX_RUNS_TO_MERGE = 200


class AxesRegion(Region):
    """The region in which each factor takes the values of its axis, in every combination.

    Args:
        models: The models, which have the same formula.
        axes: For each factor, the values that it may take.
    """

    def __init__(self, models: Sequence[Model], axes: Sequence[np.ndarray]) -> None:
        self._models = models
        self._model = models[0]
        self.axes = axes
        sizes = list(map(len, axes))
        if math.prod(sizes) * len(models) * self._model.q <= _MAX_LISTED_ENTRIES:
            level_indices = cartesian_product([np.arange(size) for size in sizes])
            settings = cartesian_product(axes)
            tables = [model.basis.rows(model.gradients(settings)).high for model in models]
            self.coordinates = RowLookup.of(level_indices, tables)
            return
        from jax.tree_util import Partial

        values = stack_with_padding(list(axes), 0)
        self.coordinates = _ComputedCoordinates(
            sizes=np.array(sizes, np.int32),
            values=np.where(values == 0, 1e-30, values),  # At 0 a gradient may have only a limit.
            thetas=np.array([model.theta for model in models]),
            basis_changes=np.array([model.basis.parameter_targets().high.T for model in models]),
            gradients=Partial(self._model.formula.gradients),
        )

    def settable_region(self) -> "SettableRegion | None":
        """The region with every value that a person can set, if some factor is an interval."""
        return SettableRegion(self._models, self.axes) if self._model.is_continuous else None

    def runs_at(self, level_indices: LevelIndices) -> PlanRuns:
        """The settings that these level indices stand for, with the first model's points."""
        columns = zip(self.axes, level_indices.T, strict=True)
        table = np.column_stack([axis[indices] for axis, indices in columns])
        return PlanRuns(self._model.gradients(table), self._model.as_settings(table))

    def level_indices_of(self, design: Design) -> LevelIndices:
        """For each setting of a design, the index of the nearest value on each axis."""
        table = np.reshape(np.asarray(design.settings), (-1, len(self.axes)))
        columns = []
        for axis, column in zip(self.axes, table.T, strict=True):
            order = np.argsort(axis)
            midpoints = (axis[order][1:] + axis[order][:-1]) / 2
            columns.append(order[np.searchsorted(midpoints, column)])
        return np.column_stack(columns)


class SettableRegion(AxesRegion):
    """The region in which an interval has every value that a person can set.

    Args:
        models: The models, which have the same formula.
        coarse: The axes on which the search began. Their values stay available.

    Attributes:
        interval_columns: The indices of the factors that are intervals.
    """

    def __init__(self, models: Sequence[Model], coarse: Sequence[np.ndarray]) -> None:
        self.interval_columns = models[0].formula.interval_columns
        axes = list(coarse)
        resolved = common_axes(models)
        for column in self.interval_columns:
            axes[column] = np.union1d(axes[column], _settable_values(resolved[column]))
        super().__init__(models, axes)

    def level_indices_from(self, coarse: Region, plan: LevelIndices) -> LevelIndices:
        """The level indices in this region of a plan in the coarse one."""
        runs = coarse.runs_at(plan)
        design = Design(runs.points, np.ones(len(plan))).with_labels(Labels(None, runs.settings))
        return self.level_indices_of(design)

    def neighbour_shifts(self, random: np.random.Generator) -> np.ndarray:
        """Shifts along one interval: by powers of 3 either way, or by half the longest axis."""
        sizes = self.coordinates.sizes
        powers = 3 ** np.arange(8)
        steps = np.concatenate([powers, -powers, [sizes.max() // 2]])
        return np.asarray(self._shifts_along_intervals(steps) % sizes)

    def separate_replicates(self, plan: LevelIndices, excluded_runs: LevelIndices) -> LevelIndices:
        """The plan with its replicates moved to the nearest free settings, as far as there are any.

        The `excluded_runs` were made before, and may not repeat either.
        """
        sizes = self.coordinates.sizes
        reach = min(2 * (len(plan) + len(excluded_runs)), int(sizes.max()))
        shifts = self._shifts_along_intervals(np.arange(-reach, reach + 1))
        used = set(map(tuple, excluded_runs.tolist()))
        separated = []
        distinct_runs, counts = np.unique(plan, axis=0, return_counts=True)
        for run, count in zip(distinct_runs, counts.tolist(), strict=True):
            near = run + shifts
            near = near[((near >= 0) & (near < sizes)).all(axis=1)]
            near = np.vstack([run, near[self.contains(near)]])
            rows = self.first_model_rows(near)
            order = np.argsort(np.linalg.norm(rows - rows[0], axis=1), kind="stable")
            nearest_first = dict.fromkeys(map(tuple, near[order].tolist()))
            free = [neighbour for neighbour in nearest_first if neighbour not in used]
            separated += free[:count]
            used.update(free[:count])
        return np.array(separated, int).reshape(-1, plan.shape[1])

    def _shifts_along_intervals(self, steps: np.ndarray) -> Int[np.ndarray, "moves factors"]:
        """The shifts that move one interval by one of these numbers of levels."""
        factor_count = len(self.coordinates.sizes)
        units = np.eye(factor_count, dtype=int)[self.interval_columns]
        return (steps[:, None, None] * units).reshape(-1, factor_count)


class _ComputedCoordinates(NamedTuple):
    """The `RunEncoding` that works rows out from the formula as the search asks for them.

    Attributes:
        sizes: The number of values on each axis.
        values: The axes, padded to one length.
        thetas: Each model's guess of the parameters.
        basis_changes: For each model, the matrix that takes its gradients to its rows.
        gradients: The gradients as a function of the settings and theta, which JAX can trace.
    """

    sizes: Int[np.ndarray, "factors"]
    values: Float[np.ndarray, "factors levels"]
    thetas: Float[np.ndarray, "models q"]
    basis_changes: Float[np.ndarray, "models q q"]
    gradients: Callable[[Array, Array], Array]

    def rows(self, level_indices: Array, models: Array) -> tuple[Array, Array]:
        """The runs' rows under each of these models, and whether each run's are all finite."""
        xp = array_namespace(level_indices)
        plan_count, runs, factors = level_indices.shape
        settings = self.values[xp.arange(factors)[None], level_indices.reshape(-1, factors)]
        points = xp.stack([self.gradients(settings, theta) for theta in self.thetas[models]])
        rows = matmul(points, self.basis_changes[models]).reshape(len(models), plan_count, runs, -1)
        is_finite = xp.isfinite(rows).all((0, 3))
        return xp.where(is_finite[:, None, :, None], rows.swapaxes(0, 1), 0), is_finite


def coarse_axes(models: Sequence[Model], optimum: Design | None) -> list[np.ndarray]:
    """The axes on which a search begins.

    An interval has an even grid, the optimum's settings, and more values where the model is steep.
    The more intervals there are, the coarser is the grid.
    """
    formula = models[0].formula
    grid_size = {1: 65, 2: 17, 3: 9}.get(len(formula.interval_columns), 5)
    axes = grids.even_axes(formula.factors, grid_size)
    resolved = common_axes(models)
    for column in formula.interval_columns:
        values = axes[column]
        if not resolved[column].is_resolved_by(values):
            values = np.append(values, resolved[column].grid_by_arc_length(2 * grid_size - 1))
        if optimum is not None and optimum.settings is not None:
            values = np.append(values, np.reshape(optimum.settings, (-1, len(axes)))[:, column])
        axes[column] = np.unique(_round_to_settable(values, resolved[column]))
    return axes


def _settable_values(axis: ResolvedAxis) -> np.ndarray:
    """The settable values of an interval, some of them more than once."""
    ends = axis.arc[0, [0, -1]]
    width = ends[1] - ends[0]
    least_distances = np.clip(1e-3 * np.abs(ends), 1e-6 * width, 1e-3 * width)
    from_low, from_high = np.geomspace(least_distances, width / 2, _GEOMETRIC_GRID_POINTS).T
    arc_length = axis.arc[1, -1]
    count = min(_MAX_ARC_GRID_POINTS, 2 + int(4 * arc_length / _MAX_ROUNDING_ARC))
    values = [ends[0] + from_low, ends[1] - from_high, axis.grid_by_arc_length(count)]
    return _round_to_settable(np.concatenate(values), axis)


def _round_to_settable(values: np.ndarray, axis: ResolvedAxis) -> np.ndarray:
    """The values, rounded to three digits of their distance from the nearer end, or to more.

    A value keeps further digits for as long as dropping them would move its run by more than
    `_MAX_ROUNDING_ARC`.
    """
    low, high = axis.arc[0, [0, -1]]
    distances = np.minimum(values - low, high - values)
    settable = values.copy()
    pending = np.flatnonzero(distances > 0)
    decimals = 2 - np.floor(np.log10(distances[pending])).astype(int)
    # No float64 has more than 17 digits, so what is then left stays as it is.
    for _ in range(17):
        exact = values[pending]
        nearest = _round_each(exact, decimals)
        # Beside a jump of the model, only the further of the two round values will do.
        further = _round_each(nearest + np.sign(exact - nearest) * 10.0**-decimals, decimals)
        is_pending = np.ones(len(pending), bool)
        for trial in np.clip([nearest, further], low, high):
            arcs = np.abs(axis.arc_lengths(trial) - axis.arc_lengths(exact))
            is_accepted = is_pending & (arcs <= _MAX_ROUNDING_ARC)
            settable[pending[is_accepted]] = trial[is_accepted]
            is_pending &= ~is_accepted
        pending = pending[is_pending]
        decimals = decimals[is_pending] + 1
    return settable + 0.0  # This turns -0.0 into 0.0.


def _round_each(values: np.ndarray, decimals: np.ndarray) -> np.ndarray:
    """Each value to its decimals, by Python's `round`, whose result prints shortest."""
    return np.array(list(map(round, values.tolist(), decimals.tolist())))


def merge_near_settings(
    scorer: PlanScorer, plan: LevelIndices, columns: Sequence[int]
) -> LevelIndices:
    """The plan with near settings, such as 18.7 and 18.8, made one if that costs next to nothing.

    Whole runs are merged first. Then, in a small plan with several factors, so are neighbouring
    values of each factor in `columns`.
    """
    min_score = scorer.scores(plan[None])[0] - _MAX_MERGING_LOSS
    plan = _merge_near_runs(scorer, plan, min_score)
    if plan.shape[1] == 1 or len(plan) > _MAX_RUNS_TO_MERGE:
        return plan
    for column in columns:
        for lower, upper in pairwise(np.unique(plan[:, column]).tolist()):
            is_either = np.isin(plan[:, column], [lower, upper])
            trials = np.stack([plan, plan])
            trials[:, is_either, column] = [[lower], [upper]]
            scores = scorer.scores(trials)
            if scores.max() >= min_score:
                plan = trials[scores.argmax()]
    return plan


def _merge_near_runs(scorer: PlanScorer, plan: LevelIndices, min_score: float) -> LevelIndices:
    """Make each run, the rarest first, a replicate of its nearest one if the score allows."""
    distinct_runs, assignment, counts = np.unique(
        plan, axis=0, return_inverse=True, return_counts=True
    )
    if len(distinct_runs) > _MAX_RUNS_TO_MERGE:
        return plan
    rows = scorer.rows(distinct_runs[None], FIRST_MODEL)[0, 0]
    # For each run of the plan, the index of the distinct run that it is a replicate of.
    assignment = assignment.ravel()
    for index in np.argsort(counts, kind="stable"):
        distances = np.where(counts > 0, np.linalg.norm(rows - rows[index], axis=1), np.inf)
        distances[index] = np.inf
        trial = np.where(assignment == index, distances.argmin(), assignment)
        trial_counts = np.bincount(trial, minlength=len(distinct_runs))
        if scorer.scores(distinct_runs[None], trial_counts)[0] >= min_score:
            assignment = trial
            counts = trial_counts
    return np.asarray(distinct_runs[assignment])
