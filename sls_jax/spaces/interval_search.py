"""Dense scans of psi along each factor in turn, through given settings."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float, Int

from ..base.double_double import DoubleDouble
from ..base.hardware import Devices
from ..criteria.hessians import rows_by_scenario
from ..criteria.interface import Criterion
from ..criteria.moments import Moments, Quadratic
from ..designs.design import Design
from ..designs.prior_runs import PriorRuns
from ..formulas.grids import cartesian_product
from ..kernels.interface import MatrixStore, Scan, ScanProgress
from ..kernels.interval_ascent import IntervalBox, RowDerivatives, ascend_to_local_maxima
from .gradients.limits import oblique_direction
from .interface import Space, labels_of, objective_of
from .intervals.lines import FactorLines, cancellation_guard_for, gradients_or_nan
from .intervals.resolution import draw_settings, resolved_axis
from .model import Model, common_axes
from .stacked_models import JointSpace, StackedRows

_EVEN_POINTS = 129
_ROWS_AT_ONCE = 2**15
# Where features move, lines are resolved afresh, this many together.
_LINES_TOGETHER = 8
_SWEEPS = 3


class AxisScans:
    """Scans for one model, or for several on the same factors with their rows side by side.

    Attributes:
        axes: For each factor, an axis that resolves every model.
        curved: The intervals along which some model is not linear.
        values: For each factor, the increasing values that a scan visits.
    """

    def __init__(self, models: Sequence[Model]) -> None:
        self._models = models
        self._changes = [model.basis.parameter_targets().high.T for model in models]
        self.axes = common_axes(models)
        self.nonlinear_columns = sorted(
            {k for model in models for k in model.formula.curved_interval_columns}
        )
        self.values = [np.sort(axis.nodes) for axis in self.axes]
        for column in self.nonlinear_columns:
            nodes = self.values[column]
            self.values[column] = np.union1d(nodes, np.linspace(nodes[0], nodes[-1], _EVEN_POINTS))

    def rows(self, table: Float[np.ndarray, "n factors"]) -> Float[np.ndarray, "n width"]:
        """The rows of these settings in plain float64, which is good enough to find a peak."""
        pairs = zip(self._models, self._changes, strict=True)
        return np.hstack([model.gradients(table) @ change for model, change in pairs])

    def maxima(
        self, psi: Quadratic, through: Float[np.ndarray, "n factors"], is_thorough: bool
    ) -> tuple[Float[np.ndarray, "m factors"], Float[np.ndarray, "m"]]:
        """The settings and the values of the local maxima on the lines through these settings."""
        settings = []
        values = []
        for column in range(len(self.axes)):
            for lines, axis in self._lines(through, column, is_thorough):
                table, heights = self._scanned(psi, lines, column, axis)
                if column in self.nonlinear_columns:
                    is_top = np.diff(heights, prepend=-np.inf) > 0
                    is_top &= np.diff(heights, append=-np.inf) <= 0
                else:
                    is_top = heights == heights.max(axis=1, keepdims=True)
                settings.append(table[is_top])
                values.append(heights[is_top])
        return np.vstack(settings), np.concatenate(values)

    def coordinate_ascent(
        self, psi: Quadratic, starts: Float[np.ndarray, "n factors"], zooms: int = 0
    ) -> Float[np.ndarray, "n factors"]:
        """Coordinate ascent: each factor in turn takes its best value, for a few sweeps.

        Each of the `zooms` looks between the neighbours of the best value, 8 times as closely.
        """
        settings = starts.copy()
        each = np.arange(len(settings))
        for _ in range(_SWEEPS):
            for column, values in enumerate(self.values):
                axis = np.tile(values, (len(settings), 1))
                for _ in range(1 + zooms if column in self.nonlinear_columns else 1):
                    best = self._scanned(psi, settings, column, axis)[1].argmax(axis=1)
                    settings[:, column] = axis[each, best]
                    below = axis[each, np.maximum(best - 1, 0)]
                    above = axis[each, np.minimum(best + 1, axis.shape[1] - 1)]
                    sides = below, settings[:, column], above
                    axis = np.hstack(
                        [np.linspace(*sides[:2], 8, False).T, np.linspace(*sides[1:], 9).T]
                    )
        return settings

    def _lines(
        self, through: np.ndarray, column: int, is_thorough: bool
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Groups of the distinct lines along this factor, each with the values to visit."""
        lines = through.copy()
        lines[:, column] = self.values[column][0]
        lines = np.unique(lines, axis=0)
        values = self.values[column]
        if is_thorough and self.axes[column].has_moving_features:
            for first in range(0, len(lines), _LINES_TOGETHER):
                group = lines[first : first + _LINES_TOGETHER]
                own = (
                    resolved_axis(FactorLines(x.formula, x.theta, column, group))
                    for x in self._models
                )
                yield group, np.unique(np.concatenate([values, *(axis.nodes for axis in own)]))
            return
        if (
            is_thorough
            and column in self.nonlinear_columns
            and len(lines) * len(values) < _ROWS_AT_ONCE
        ):
            values = np.union1d(values, np.linspace(values[:-1], values[1:], 4))
        step = max(1, _ROWS_AT_ONCE // len(values))
        for first in range(0, len(lines), step):
            yield lines[first : first + step], values

    def _scanned(
        self, psi: Quadratic, lines: np.ndarray, column: int, axis: np.ndarray
    ) -> tuple[Float[np.ndarray, "lines n factors"], Float[np.ndarray, "lines n"]]:
        table = np.repeat(lines[:, None], axis.shape[-1], axis=1)
        table[..., column] = axis
        heights = np.asarray(psi(self.rows(table.reshape(-1, lines.shape[1]))))
        return table, heights.reshape(table.shape[:2])


_MOST_STARTS = 512
# The size that the grid of all factors aims at, and how many further settings are drawn at random.
_GRID_SIZE, _DRAWS = 12_000, 2000
# How many peaks have their axes scanned: to steer a solver, and in each round of a certificate.
_STEERING_PEAKS, _CONFIRMED_PEAKS = 12, 128
_MOST_ROUNDS, _RANDOM_STARTS = 12, 48
# A row so many times larger than any on the grid belongs to a pole.
_POLE = 1e6
# Where cancellation leaves so large an error in a gradient, its derivatives are noise.
_USELESS_SLOPE = 1e-7
# If theta itself makes a 0 / 0, derivatives are taken on either side of it, this far away.
_SIDESTEP = 1e-4


class AdaptiveCandidates(MatrixStore):
    """The candidates on intervals: a grid, and every setting that a search has added since.

    The grid is a product of resolved axes, made coarser where there are several. Settings from
    the whole of each axis then follow it. Several models have their rows side by side.
    """

    is_adaptive = True

    def __init__(self, models: Sequence[Model]) -> None:
        self._models = models
        self._scans = AxisScans(models)
        for axis in self._scans.axes:
            if axis.singularity is not None:
                self._refuse(axis.singularity)
        axes = self._grid_axes()
        self._shape = [len(axis) for axis in axes]
        self._is_fine = self._shape == [len(values) for values in self._scans.values]
        self.table = cartesian_product(axes)
        if not self._is_fine:
            sample = draw_settings(self._scans.axes, _DRAWS, np.random.default_rng(0))
            self.table = np.vstack([self.table, sample, *(x.settings for x in self._scans.axes)])
        grid = StackedRows([MatrixStore(rows) for rows in self._exact_rows(self.table)])
        super().__init__(grid.all_rows)
        self.spanning_ids = grid.spanning_ids
        self._grid = grid.all_rows
        self._known: dict[bytes, int] = {}

        formula = models[0].formula
        low, high = np.array([formula.factors[k].values for k in formula.interval_columns]).T
        self.region = IntervalBox(formula.interval_columns, low, high, self._jets)
        self.noise = max(model.row_noise for model in models)
        # Where the next search starts, besides the grid: the last peaks, and a design's settings.
        self._latest = self.table[:0]
        self.support = self.table[:0]

    def moments(self, rows: np.ndarray, weights: np.ndarray) -> Moments:
        count = len(self._models)
        return Moments.of(
            rows_by_scenario(rows, count, self._models[0].q) if count > 1 else rows, weights
        )

    def ids_of(self, table: Float[np.ndarray, "n factors"]) -> Int[np.ndarray, "n"]:
        """New settings are added."""
        keys = [row.tobytes() for row in table + 0.0]
        new = {key: place for place, key in enumerate(keys) if key not in self._known}
        if new:
            added = table[list(new.values())]
            rows = self._exact_rows(added)
            self._known |= {key: self.size + k for k, key in enumerate(new)}
            self.table = np.vstack([self.table, added])
            self.all_rows, self.size = np.vstack([self.all_rows, np.hstack(rows)]), len(self.table)
        return np.array([self._known[key] for key in keys], np.int64)

    def scan(
        self,
        quadratic: Quadratic,
        count: int = 1,
        devices: Devices | None = None,
        report: ScanProgress = None,
    ) -> Scan:
        """The highest peaks of a quadratic, climbed from the grid and from the last scan's peaks.

        Dense scans along each factor through those peaks then look for more. A scan for the one
        maximum serves a certificate, so it goes on until they find nothing new.
        """
        is_thorough = count == 1
        values = np.asarray(quadratic(self._grid))
        size = math.prod(self._shape)
        drawn = size + np.argsort(-values[size:], kind="stable")[: _MOST_STARTS // 16]
        starts = [self.table[self._tops(values[:size])], self.table[drawn], self._latest]
        if is_thorough:
            starts.append(self.support)
        if is_thorough and len(self._scans.nonlinear_columns) > 1:
            sample = draw_settings(self._scans.axes, _RANDOM_STARTS, np.random.default_rng(1))
            starts.append(self._scans.coordinate_ascent(quadratic, sample))
        peaks = self._distinct(quadratic, self._ascended(quadratic, np.vstack(starts), is_thorough))
        if is_thorough:
            peaks = self._confirmed(quadratic, peaks)
        elif not self._is_fine:
            peaks = self._with_more(quadratic, peaks, peaks[:_STEERING_PEAKS], False)

        ids = self.ids_of(peaks[: _MOST_STARTS // 2])
        self._latest = self.table[ids]
        sizes = np.abs(self.all_rows[ids]).max(axis=1)
        if sizes.max() > _POLE * np.abs(self._grid).max():
            self._refuse(self._latest[sizes.argmax()])
        return Scan(np.asarray(quadratic(self.all_rows[ids])), ids).top(count)

    def _confirmed(self, quadratic: Quadratic, peaks: np.ndarray) -> np.ndarray:
        """These peaks and more, once the axes through the highest hold none that is higher."""
        through = np.vstack([peaks[:_CONFIRMED_PEAKS], self.support[:_CONFIRMED_PEAKS]])
        for _ in range(_MOST_ROUNDS):
            before = quadratic(self._scans.rows(peaks[:1]))[0]
            peaks = self._with_more(quadratic, peaks, through, True)
            after = quadratic(self._scans.rows(peaks[:1]))[0]
            if after <= before * (1 + self.noise) or len(self._shape) == 1:
                break
            through = peaks[:_STEERING_PEAKS]
        return peaks

    def _with_more(
        self, quadratic: Quadratic, peaks: np.ndarray, through: np.ndarray, is_thorough: bool
    ) -> np.ndarray:
        """These peaks, and those that are climbed from the maxima on the axes `through` some."""
        maxima, values = self._scans.maxima(quadratic, through, is_thorough)
        most = 4 * _MOST_STARTS if is_thorough else _MOST_STARTS // 4
        starts = self._distinct(quadratic, maxima[values >= values.max() / 2], 3)[:most]
        more = self._ascended(quadratic, starts, is_thorough)
        return self._distinct(quadratic, np.vstack([peaks, more]))

    def _ascended(self, quadratic: Quadratic, starts: np.ndarray, is_thorough: bool) -> np.ndarray:
        """The peaks that are climbed from these starts.

        A slow climb, as along a tail, need not be finished to steer: the next scan goes on.
        """
        return ascend_to_local_maxima(self.region, quadratic, starts, 60 if is_thorough else 12)

    def _distinct(self, quadratic: Quadratic, table: np.ndarray, decimals: int = 6) -> np.ndarray:
        """One setting for each different row, the highest first. A plateau has only one."""
        rows = self._scans.rows(table)
        order = np.argsort(-np.asarray(quadratic(rows)), kind="stable")
        firsts = np.unique(rows[order].round(decimals) + 0.0, axis=0, return_index=True)[1]
        return table[order[np.sort(firsts)]]

    def _exact_rows(self, table: np.ndarray) -> list[np.ndarray]:
        return [model.basis.rows(model.gradients(table)).high for model in self._models]

    def _grid_axes(self) -> list[np.ndarray]:
        """The finest axes whose product is small enough, each interpolating to the same error."""
        most = max(_GRID_SIZE, len(self._models[0].table))
        axes = self._scans.values
        for error in np.geomspace(1e-4, 4, 40):
            if math.prod(map(len, axes)) <= most:
                break
            axes = [axis.nodes_for_error(error) for axis in self._scans.axes]
        return axes

    def _refuse(self, setting: np.ndarray) -> None:
        where = labels_of(self._models[0], setting[None]).describe_settings()[0]
        raise ValueError(
            f"the model or its gradient grows without bound, or is not defined, near {where}, so "
            "no design is best: keep that setting out of the interval."
        )

    def _tops(self, values: np.ndarray) -> np.ndarray:
        """Points of the grid that no neighbour along an interval exceeds, the highest first."""
        shape = [size for size in self._shape if size > 1]
        axes = [sum(size > 1 for size in self._shape[:k]) for k in self.region.columns]
        heights, is_top = values.reshape(shape), np.ones(shape, bool)
        for axis in axes:
            is_top &= np.diff(heights, axis=axis, prepend=-np.inf) > 0
            is_top &= np.diff(heights, axis=axis, append=-np.inf) <= 0
        tops = np.union1d(np.flatnonzero(is_top), values.argmax())
        return tops[np.argsort(-values[tops], kind="stable")[:_MOST_STARTS]]

    def _jets(self, table: np.ndarray) -> RowDerivatives:
        parts = []
        for model in self._models:
            rows, slopes, bends = model.formula.gradient_derivatives(table, model.theta)
            cancellation = cancellation_guard_for(model.formula, model.theta)
            if not cancellation.is_defined:
                step = _SIDESTEP * oblique_direction(model.theta)
                beside = (
                    model.formula.gradient_derivatives(table, model.theta + x)[1:]
                    for x in (step, -step)
                )
                slopes, bends = ((up + down) / 2 for up, down in zip(*beside, strict=True))
            errors = cancellation.errors(table)
            slopes[errors > _USELESS_SLOPE] = bends[errors > _USELESS_SLOPE] = 0
            gaps = ~np.isfinite(rows).all(axis=1) | (errors > cancellation.error_threshold)
            if gaps.any():
                rows[gaps] = gradients_or_nan(model.formula, model.theta, table[gaps])
            # Autodiff fails where a term has died out, as at dose 0. Its derivatives then count as
            # zero, so that the other factors can still move.
            slopes, bends = (np.where(np.isfinite(x), x, 0) for x in (slopes, bends))
            change = model.basis.parameter_targets().high
            flat_bends = change @ bends.reshape(*slopes.shape[:2], -1)
            parts.append((rows @ change.T, change @ slopes, flat_bends.reshape(bends.shape)))
        rows, slopes, bends = (np.concatenate(each, 1) for each in zip(*parts, strict=True))
        return RowDerivatives.of(rows, slopes, bends, self.region.high - self.region.low)


class IntervalSearchSpace(JointSpace):
    """The space in which models on intervals are searched. Designs belong to the first model."""

    _first: Model
    store: AdaptiveCandidates
    is_continuous = True

    def __init__(self, models: Sequence[Model]) -> None:
        super().__init__(models)
        self.store = AdaptiveCandidates(models)
        self.noise = self.store.noise
        self.row_rounding_error = max(model.row_rounding_error for model in models)
        self.unresolved_reason = next(
            filter(None, (model.unresolved_reason for model in models)), None
        )

    def __repr__(self) -> str:
        return repr(self._first)

    def settings_at(self, ids: np.ndarray) -> np.ndarray:
        return self._first.as_settings(self.store.table[ids])

    def points_at(self, ids: np.ndarray) -> np.ndarray:
        return self._first.gradients(self.store.table[ids])

    def design(self, ids: np.ndarray, weights: np.ndarray) -> Design:
        order = np.lexsort(self.store.table[ids].round(9).T[::-1])
        return self._first.design_at(self.store.table[ids[order]], weights[order])

    def rounding_noise_for(self, criterion: Criterion, prior_runs: PriorRuns | None) -> float:
        """The relative error in phi below which a search cannot judge a design.

        Under "I" the mean over the region has an error, which psi magnifies at far rows.
        """
        errors = [
            float(objective_of(x, criterion, prior_runs).rounding_error - x.row_rounding_error)
            for x in self._models
        ]
        return max(self.noise, 128 * max(errors))

    def set_search_starts(self, designs: Sequence[Design]) -> None:
        tables = (self._first.align_design(design).settings for design in designs)
        width = self.store.table.shape[1]
        self.store.support = np.vstack(
            [self.store.table[:0], *(x.reshape(-1, width) for x in tables if x is not None)]
        )

    def align_design(self, design: Design) -> Design:
        return self._first.align_design(design)

    def sums(self, designs: Sequence[Design]) -> tuple[DoubleDouble, np.ndarray]:
        return self._first.sums(designs)


def search_space_of(*spaces: Space) -> Space:
    """Models on intervals as a space that can be searched, and any other space as it is."""
    models = [space for space in spaces if isinstance(space, Model) and space.is_continuous]
    return IntervalSearchSpace(models) if models else spaces[0]
