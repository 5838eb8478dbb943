"""The search for the maxima of the sensitivity function psi, when some factors are intervals.

An interval has too many settings to list, so the candidates adapt. They begin as a grid. Each scan
for the maximum of psi then works in three steps:

1. Climb to local maxima, or *peaks*, from the best points of the grid and from the last peaks.
2. Evaluate psi densely on the *lines* through the highest peaks. On a line, one factor moves and
   the others are held. Climb again from the maxima on those lines. Only a thorough scan does this,
   unless the grid had to be made coarser than the model needs.
3. Add the peaks to the candidates, so that a solver can give them mass.

A *thorough* scan serves a certificate: it has more starts, and repeats step 2 until that finds
nothing higher. Other scans only suggest points to a solver.

A *table* has a row for each setting and a column for each factor. Otherwise the *row* of a setting
is the model's gradient there, in the coordinates that solvers work in, and psi is a quadratic in
it. Several models may be searched together, with their rows side by side. Values of a factor
*resolve* a model if its gradient is nearly straight between them (`intervals.resolution`).
"""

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

# The size that the grid of all factors aims at.
_GRID_SIZE = 12_000
# The number of random settings that follow a grid which had to be made coarser.
_RANDOM_SETTINGS = 2000
# The most ascents that start from the grid. Other sets of starts are multiples or fractions of it.
_MAX_STARTS = 512
# The number of random starts of a thorough scan, if several intervals enter nonlinearly.
_RANDOM_STARTS = 48
# The number of peaks whose lines are scanned: as a rule, and in a thorough scan's first round.
_SCANNED_PEAKS = 12
_FIRST_ROUND_PEAKS = 128
# The most rounds of line scans in a thorough scan.
_MAX_ROUNDS = 12
# The most steps of an ascent, in a thorough scan and in any other. The latter need not finish a
# slow ascent, as along a tail, since the next scan goes on with it.
_MAX_THOROUGH_STEPS = 60
_MAX_STEERING_STEPS = 12
# A row that is so many times larger than any on the grid belongs to a pole.
_POLE_RATIO = 1e6
# Where cancellation leaves a larger error than this in a gradient, its derivatives are noise.
_MAX_DIFFERENTIABLE_ERROR = 1e-7
# If theta itself makes a 0 / 0, derivatives are taken on either side of it, this far away.
_THETA_OFFSET = 1e-4

# A line scan visits this many evenly spaced values, beside those that resolve the model.
_EVEN_POINTS = 129
# The number of rows that line scans compute together.
_ROWS_AT_ONCE = 2**15
# Where a model's narrow peaks move from line to line, lines are resolved afresh, so many together.
_LINES_AT_ONCE = 8
# The number of times that coordinate ascent goes through all the factors.
_ASCENT_CYCLES = 3


def search_space_of(*spaces: Space) -> Space:
    """Models on intervals as one space that can be searched, or else the first space as it is."""
    models = [space.interval_model for space in spaces if space.interval_model is not None]
    return IntervalSearchSpace(models) if models else spaces[0]


class IntervalSearchSpace(JointSpace):
    """The space in which models on intervals are searched. Designs belong to the first model."""

    _first: Model
    store: "AdaptiveCandidates"
    is_continuous = True

    def __init__(self, models: Sequence[Model]) -> None:
        super().__init__(models)
        self.store = AdaptiveCandidates(models)
        self.noise = self.store.noise
        self.row_rounding_error = max(model.row_rounding_error for model in models)
        reasons = (model.unresolved_reason for model in models if model.unresolved_reason)
        self.unresolved_reason = next(reasons, None)

    def __repr__(self) -> str:
        return repr(self._first)

    def settings_at(self, ids: np.ndarray) -> np.ndarray:
        """The settings of the candidates with these ids."""
        return self._first.as_settings(self.store.table[ids])

    def points_at(self, ids: np.ndarray) -> np.ndarray:
        """The first model's gradients at the candidates with these ids."""
        return self._first.gradients(self.store.table[ids])

    def design(self, ids: np.ndarray, weights: np.ndarray) -> Design:
        """The first model's design with these weights on these candidates, sorted by setting."""
        order = np.lexsort(self.store.table[ids].round(9).T[::-1])
        return self._first.design_at(self.store.table[ids[order]], weights[order])

    def align_design(self, design: Design) -> Design:
        """The design under the first model, wherever its settings lie."""
        return self._first.align_design(design)

    def sums(self, designs: Sequence[Design]) -> tuple[DoubleDouble, np.ndarray]:
        """The sums of each design under the first model, and how far its rows may be off."""
        return self._first.sums(designs)

    def rounding_noise_for(self, criterion: Criterion, prior_runs: PriorRuns | None) -> float:
        """The relative change in phi that a search cannot tell from rounding.

        Under "I" the mean over the region has an error too. psi magnifies it at rows far from the
        origin, so it counts many times over.
        """
        criterion_errors = []
        for model in self._models:
            objective = objective_of(model, criterion, prior_runs)
            criterion_errors.append(float(objective.rounding_error - model.row_rounding_error))
        return max(self.noise, 128 * max(criterion_errors))

    def set_search_starts(self, designs: Sequence[Design]) -> None:
        """Let thorough scans also start from the settings of these designs."""
        factor_count = self.store.table.shape[1]
        tables = [self.store.table[:0]]
        for design in designs:
            settings = self._first.align_design(design).settings
            if settings is not None:
                tables.append(settings.reshape(-1, factor_count))
        self.store.support = np.vstack(tables)


class AdaptiveCandidates(MatrixStore):
    """The candidates on intervals: a grid, and every setting that a search has added since.

    The grid is the product of the values that resolve each factor. If that is too large, the grid
    is made coarser, and is followed by random settings and by settings from all along each axis.

    Attributes:
        table: The setting of each candidate. An id is an index into it.
        region: The box of the intervals, with the derivatives of the rows along them.
        noise: The relative change in phi that rounding makes as a setting moves.
        support: The settings of the designs that are being certified.
    """

    is_adaptive = True

    def __init__(self, models: Sequence[Model]) -> None:
        self._models = models
        self._scans = AxisScans(models)
        for axis in self._scans.axes:
            if axis.singularity is not None:
                raise self._pole_error(axis.singularity)

        grid_axes = self._grid_axes()
        self._grid_shape = [len(axis) for axis in grid_axes]
        self._is_grid_coarse = self._grid_shape != [len(values) for values in self._scans.values]
        self.table = cartesian_product(grid_axes)
        if self._is_grid_coarse:
            sample = draw_settings(self._scans.axes, _RANDOM_SETTINGS, np.random.default_rng(0))
            along_axes = [axis.settings for axis in self._scans.axes]
            self.table = np.vstack([self.table, sample, *along_axes])
        initial = StackedRows([MatrixStore(rows) for rows in self._accurate_rows(self.table)])
        super().__init__(initial.all_rows)
        self.spanning_ids = initial.spanning_ids
        self._initial_rows = initial.all_rows
        # The id of each setting that has been added, under the bytes of that setting.
        self._added_ids: dict[bytes, int] = {}

        formula = models[0].formula
        low, high = np.array([formula.factors[k].values for k in formula.interval_columns]).T
        self.region = IntervalBox(formula.interval_columns, low, high, self._row_derivatives)
        self.noise = max(model.row_noise for model in models)
        self._last_peaks = self.table[:0]
        self.support = self.table[:0]

    def moments(self, rows: np.ndarray, weights: np.ndarray) -> Moments:
        """The moments of these rows. For several models they are a batch, with each one's alone."""
        if len(self._models) > 1:
            rows = rows_by_scenario(rows, len(self._models), self._models[0].q)
        return Moments.of(rows, weights)

    def ids_of(self, table: Float[np.ndarray, "n factors"]) -> Int[np.ndarray, "n"]:
        """The id of each of these settings. A new one is added, even if the grid has it too."""
        keys = [setting.tobytes() for setting in table + 0.0]  # Adding 0 turns -0 into 0.
        new_indices = {key: index for index, key in enumerate(keys) if key not in self._added_ids}
        if new_indices:
            new_settings = table[list(new_indices.values())]
            new_rows = np.hstack(self._accurate_rows(new_settings))
            self._added_ids |= {key: self.size + k for k, key in enumerate(new_indices)}
            self.table = np.vstack([self.table, new_settings])
            self.all_rows = np.vstack([self.all_rows, new_rows])
            self.size = len(self.table)
        return np.array([self._added_ids[key] for key in keys], np.int64)

    def scan(
        self,
        quadratic: Quadratic,
        count: int = 1,
        devices: Devices | None = None,
        report: ScanProgress = None,
    ) -> Scan:
        """Search for the `count` highest peaks of a quadratic, and add them to the candidates.

        A scan for the one maximum serves a certificate, and so is thorough.
        """
        is_thorough = count == 1
        ends = self._ascend(quadratic, self._starts(quadratic, is_thorough), is_thorough)
        peaks = self._distinct(quadratic, ends)
        if is_thorough:
            peaks = self._scan_lines_until_settled(quadratic, peaks)
        elif self._is_grid_coarse:
            through = peaks[:_SCANNED_PEAKS]
            peaks = self._with_peaks_on_lines(quadratic, peaks, through, is_thorough=False)

        ids = self.ids_of(peaks[: _MAX_STARTS // 2])
        self._last_peaks = self.table[ids]
        row_sizes = np.abs(self.all_rows[ids]).max(axis=1)
        if row_sizes.max() > _POLE_RATIO * np.abs(self._initial_rows).max():
            raise self._pole_error(self._last_peaks[row_sizes.argmax()])
        return Scan(np.asarray(quadratic(self.all_rows[ids])), ids).top(count)

    def _starts(self, psi: Quadratic, is_thorough: bool) -> np.ndarray:
        """The settings from which a scan first climbs."""
        values = np.asarray(psi(self._initial_rows))
        grid_size = math.prod(self._grid_shape)
        on_grid = self._grid_maxima(values[:grid_size])
        off_grid = grid_size + np.argsort(-values[grid_size:], kind="stable")[: _MAX_STARTS // 16]
        starts = [self.table[on_grid], self.table[off_grid], self._last_peaks]
        if is_thorough:
            starts.append(self.support)
            if len(self._scans.nonlinear_columns) > 1:
                sample = draw_settings(self._scans.axes, _RANDOM_STARTS, np.random.default_rng(1))
                starts.append(self._scans.coordinate_ascent(psi, sample))
        return np.vstack(starts)

    def _grid_maxima(self, values: np.ndarray) -> np.ndarray:
        """The ids of the grid's highest local maxima along the intervals, highest first."""
        # A factor with a single value gets no axis in this array.
        shape = [size for size in self._grid_shape if size > 1]
        heights = values.reshape(shape)
        is_maximum = np.ones(shape, bool)
        for column in self.region.columns:
            axis = sum(size > 1 for size in self._grid_shape[:column])
            is_maximum &= _is_local_maximum(heights, axis)
        ids = np.union1d(np.flatnonzero(is_maximum), values.argmax())
        return ids[np.argsort(-values[ids], kind="stable")[:_MAX_STARTS]]

    def _scan_lines_until_settled(self, psi: Quadratic, peaks: np.ndarray) -> np.ndarray:
        """These peaks and more, highest first, from rounds of scans along lines.

        The rounds end once the lines through the highest peaks hold none that is higher, or after
        `_MAX_ROUNDS`. With one factor there is only one line, and so one round.
        """
        through = np.vstack([peaks[:_FIRST_ROUND_PEAKS], self.support[:_FIRST_ROUND_PEAKS]])
        has_one_line = len(self._grid_shape) == 1
        for _ in range(_MAX_ROUNDS):
            highest_before = psi(self._scans.rows(peaks[:1]))[0]
            peaks = self._with_peaks_on_lines(psi, peaks, through, is_thorough=True)
            highest = psi(self._scans.rows(peaks[:1]))[0]
            if highest <= highest_before * (1 + self.noise) or has_one_line:
                break
            through = peaks[:_SCANNED_PEAKS]
        return peaks

    def _with_peaks_on_lines(
        self, psi: Quadratic, peaks: np.ndarray, through: np.ndarray, is_thorough: bool
    ) -> np.ndarray:
        """These peaks, and those climbed from the maxima on the lines `through` some settings."""
        maxima, values = self._scans.maxima(psi, through, is_thorough)
        high_maxima = maxima[values >= values.max() / 2]
        max_starts = 4 * _MAX_STARTS if is_thorough else _MAX_STARTS // 4
        starts = self._distinct(psi, high_maxima, decimals=3)[:max_starts]
        more_peaks = self._ascend(psi, starts, is_thorough)
        return self._distinct(psi, np.vstack([peaks, more_peaks]))

    def _ascend(self, psi: Quadratic, starts: np.ndarray, is_thorough: bool) -> np.ndarray:
        """The setting that an ascent of psi reaches from each of these starts."""
        max_steps = _MAX_THOROUGH_STEPS if is_thorough else _MAX_STEERING_STEPS
        return ascend_to_local_maxima(self.region, psi, starts, max_steps)

    def _distinct(self, psi: Quadratic, table: np.ndarray, decimals: int = 6) -> np.ndarray:
        """One of these settings for each different row, highest first. A plateau has only one."""
        rows = self._scans.rows(table)
        order = np.argsort(-np.asarray(psi(rows)), kind="stable")
        _, firsts = np.unique(rows[order].round(decimals) + 0.0, axis=0, return_index=True)
        return table[order[np.sort(firsts)]]

    def _grid_axes(self) -> list[np.ndarray]:
        """The values of each factor on the grid.

        They are thinned, all to the same error of interpolation, until their product is small
        enough or only the levels and the ends of the intervals are left.
        """
        max_size = max(_GRID_SIZE, len(self._models[0].table))
        axes = self._scans.values
        for error in np.geomspace(1e-4, 4, 40):
            if math.prod(map(len, axes)) <= max_size:
                break
            axes = [axis.nodes_for_error(error) for axis in self._scans.axes]
        return axes

    def _accurate_rows(self, table: np.ndarray) -> list[np.ndarray]:
        """Each model's rows at these settings, computed in double-double and rounded once."""
        return [model.basis.rows(model.gradients(table)).high for model in self._models]

    def _row_derivatives(self, table: np.ndarray) -> RowDerivatives:
        """The rows of all the models at these settings, with derivatives along the intervals."""
        by_model = [_row_derivatives_of(model, table) for model in self._models]
        rows, slopes, second_derivatives = (
            np.concatenate(parts, 1) for parts in zip(*by_model, strict=True)
        )
        widths = self.region.high - self.region.low
        return RowDerivatives.of(rows, slopes, second_derivatives, widths)

    def _pole_error(self, setting: np.ndarray) -> ValueError:
        """The error for a model that is unbounded or undefined near this setting."""
        where = labels_of(self._models[0], setting[None]).describe_settings()[0]
        return ValueError(
            f"the model or its gradient grows without bound, or is not defined, near {where}, so "
            "no design is best: keep that setting out of the interval."
        )


def _row_derivatives_of(
    model: Model, table: np.ndarray
) -> tuple[Float[np.ndarray, "n q"], Float[np.ndarray, "n q d"], Float[np.ndarray, "n q d d"]]:
    """One model's rows at these settings, and their first and second derivatives on d intervals."""
    formula = model.formula
    gradients, slopes, hessians = formula.gradient_derivatives(table, model.theta)
    guard = cancellation_guard_for(formula, model.theta)
    if not guard.is_defined:  # theta itself makes a 0 / 0 at every setting.
        offset = _THETA_OFFSET * oblique_direction(model.theta)
        _, slopes_above, hessians_above = formula.gradient_derivatives(table, model.theta + offset)
        _, slopes_below, hessians_below = formula.gradient_derivatives(table, model.theta - offset)
        slopes = (slopes_above + slopes_below) / 2
        hessians = (hessians_above + hessians_below) / 2

    errors = guard.errors(table)
    is_noisy = errors > _MAX_DIFFERENTIABLE_ERROR
    slopes[is_noisy] = 0
    hessians[is_noisy] = 0
    is_inaccurate = ~np.isfinite(gradients).all(axis=1) | (errors > guard.error_threshold)
    if is_inaccurate.any():
        gradients[is_inaccurate] = gradients_or_nan(formula, model.theta, table[is_inaccurate])
    # Autodiff fails where a term has died out, as at dose 0. Its derivatives then count as zero, so
    # that the other factors can still move.
    slopes = np.where(np.isfinite(slopes), slopes, 0)
    hessians = np.where(np.isfinite(hessians), hessians, 0)

    change = model.basis.parameter_targets().high  # From a point to its row, as column vectors.
    row_hessians = change @ hessians.reshape(*slopes.shape[:2], -1)
    return gradients @ change.T, change @ slopes, row_hessians.reshape(hessians.shape)


class AxisScans:
    """Dense scans of psi along one factor at a time, for one model or several on the same factors.

    Attributes:
        axes: For each factor, an axis that resolves every model.
        nonlinear_columns: The columns of the intervals along which some model is not linear.
        values: For each factor, the increasing values that a scan visits.
    """

    def __init__(self, models: Sequence[Model]) -> None:
        self._models = models
        # For each model, the matrix that turns its points into rows.
        self._changes = [model.basis.parameter_targets().high.T for model in models]
        self.axes = common_axes(models)
        self.nonlinear_columns = sorted(
            {column for model in models for column in model.formula.curved_interval_columns}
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
        """The maxima of psi on the lines through these settings, along every factor.

        Along a nonlinear interval every local maximum counts, and along any other factor only the
        highest.

        Returns:
            The settings of the maxima, and the values of psi there.
        """
        settings = []
        psi_values = []
        for column in range(len(self.axes)):
            for lines, values in self._line_batches(through, column, is_thorough):
                table, heights = self._evaluate_on_lines(psi, lines, column, values)
                if column in self.nonlinear_columns:
                    is_maximum = _is_local_maximum(heights, axis=1)
                else:
                    is_maximum = heights == heights.max(axis=1, keepdims=True)
                settings.append(table[is_maximum])
                psi_values.append(heights[is_maximum])
        return np.vstack(settings), np.concatenate(psi_values)

    def coordinate_ascent(
        self, psi: Quadratic, starts: Float[np.ndarray, "n factors"], zooms: int = 0
    ) -> Float[np.ndarray, "n factors"]:
        """The settings reached if each factor in turn takes its best value, for a few cycles.

        Args:
            psi: The function to maximise.
            starts: The settings to start from.
            zooms: The number of further scans along a nonlinear interval. Each looks between the
                neighbours of the best value so far, 8 times as closely.
        """
        settings = starts.copy()
        for _ in range(_ASCENT_CYCLES):
            for column, first_values in enumerate(self.values):
                values = np.tile(first_values, (len(settings), 1))
                scan_count = 1 + zooms if column in self.nonlinear_columns else 1
                for _ in range(scan_count):
                    _, heights = self._evaluate_on_lines(psi, settings, column, values)
                    best = heights.argmax(axis=1)
                    settings[:, column] = values[np.arange(len(settings)), best]
                    values = _zoom_in(values, best)
        return settings

    def _line_batches(
        self, through: np.ndarray, column: int, is_thorough: bool
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Batches of the distinct lines along one factor, each with the values to visit on them."""
        values = self.values[column]
        lines = through.copy()
        lines[:, column] = values[0]
        lines = np.unique(lines, axis=0)
        if is_thorough and self.axes[column].has_moving_features:
            for first in range(0, len(lines), _LINES_AT_ONCE):
                batch = lines[first : first + _LINES_AT_ONCE]
                nodes = [
                    resolved_axis(FactorLines(model.formula, model.theta, column, batch)).nodes
                    for model in self._models
                ]
                yield batch, np.unique(np.concatenate([values, *nodes]))
            return
        has_room = len(lines) * len(values) < _ROWS_AT_ONCE
        if is_thorough and has_room and column in self.nonlinear_columns:
            # A few lines can afford more values, so each step is cut in three.
            values = np.union1d(values, np.linspace(values[:-1], values[1:], 4))
        batch_size = max(1, _ROWS_AT_ONCE // len(values))
        for first in range(0, len(lines), batch_size):
            yield lines[first : first + batch_size], values

    def _evaluate_on_lines(
        self, psi: Quadratic, lines: np.ndarray, column: int, values: np.ndarray
    ) -> tuple[Float[np.ndarray, "lines n factors"], Float[np.ndarray, "lines n"]]:
        """The settings on these lines at which one factor takes these values, and psi at each.

        `values` is one vector for all the lines, or a matrix with a row for each.
        """
        table = np.repeat(lines[:, None], values.shape[-1], axis=1)
        table[..., column] = values
        heights = np.asarray(psi(self.rows(table.reshape(-1, lines.shape[1]))))
        return table, heights.reshape(table.shape[:2])


def _zoom_in(
    values: Float[np.ndarray, "lines n"], best: Int[np.ndarray, "lines"]
) -> Float[np.ndarray, "lines 17"]:
    """For each line, values that go in 8 steps from its best value to either neighbour."""
    lines = np.arange(len(values))
    below = values[lines, np.maximum(best - 1, 0)]
    middle = values[lines, best]
    above = values[lines, np.minimum(best + 1, values.shape[1] - 1)]
    lower_part = np.linspace(below, middle, 8, endpoint=False)
    upper_part = np.linspace(middle, above, 9)
    return np.hstack([lower_part.T, upper_part.T])


def _is_local_maximum(heights: np.ndarray, axis: int) -> np.ndarray:
    """Which entries are above the one before them along an axis, and not below the one after."""
    rises_to = np.diff(heights, axis=axis, prepend=-np.inf) > 0
    stops_rising = np.diff(heights, axis=axis, append=-np.inf) <= 0
    return np.asarray(rises_to & stops_rising)
