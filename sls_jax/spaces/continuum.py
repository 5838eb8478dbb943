"""Models on intervals, while one problem is solved on them: each scan adds the peaks it finds."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from ..base.devices import Devices
from ..base.twofold import Twofold
from ..criteria.curvature import by_scenario
from ..criteria.interface import Criterion
from ..criteria.moments import Moments, Quadratic
from ..designs.design import Design
from ..formulas.grids import product_of
from ..kernels.ascent import Jets, Region, ascend
from ..kernels.interface import Report, Scan
from ..kernels.stored import StoredRows
from .axis_scans import AxisScans
from .interface import Record, Space, labels_of, objective_of
from .limits import oblique_direction
from .lines import cancellation_in, gradients_or_nan
from .model import Model
from .resolution import draws
from .stack import StackedRows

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


class Roaming(StoredRows):
    """The candidates on intervals: a grid, and every setting that a search has added since.

    The grid is a product of resolved axes, made coarser where there are several. Settings from
    the whole of each axis then follow it. Several models have their rows side by side.
    """

    grows = True

    def __init__(self, models: Sequence[Model]) -> None:
        self._models = models
        self._scans = AxisScans(models)
        for axis in self._scans.axes:
            if axis.singularity is not None:
                self._refuse(axis.singularity)
        axes = self._grid_axes()
        self._shape = [len(axis) for axis in axes]
        self._is_fine = self._shape == [len(values) for values in self._scans.values]
        self.table = product_of(axes)
        if not self._is_fine:
            sample = draws(self._scans.axes, _DRAWS, np.random.default_rng(0))
            self.table = np.vstack([self.table, sample, *(x.settings for x in self._scans.axes)])
        grid = StackedRows([StoredRows(rows) for rows in self._exact_rows(self.table)])
        super().__init__(grid.all_rows)
        self.spanning_ids = grid.spanning_ids
        self._grid = grid.all_rows
        self._known: dict[bytes, int] = {}

        formula = models[0].formula
        low, high = np.array([formula.factors[k].values for k in formula.intervals]).T
        self.region = Region(formula.intervals, low, high, self._jets)
        self.noise = max(model.row_noise for model in models)
        # Where the next search starts, besides the grid: the last peaks, and a design's settings.
        self._latest = self.table[:0]
        self.support = self.table[:0]

    def moments(self, rows: np.ndarray, weights: np.ndarray) -> Moments:
        count = len(self._models)
        return Moments.of(
            by_scenario(rows, count, self._models[0].q) if count > 1 else rows, weights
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
        report: Report = None,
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
        if is_thorough and len(self._scans.curved) > 1:
            sample = draws(self._scans.axes, _RANDOM_STARTS, np.random.default_rng(1))
            starts.append(self._scans.climbed(quadratic, sample))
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
        return ascend(self.region, quadratic, starts, 60 if is_thorough else 12)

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
            axes = [axis.within(error) for axis in self._scans.axes]
        return axes

    def _refuse(self, setting: np.ndarray) -> None:
        where = labels_of(self._models[0], setting[None]).words()[0]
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

    def _jets(self, table: np.ndarray) -> Jets:
        parts = []
        for model in self._models:
            rows, slopes, bends = model.formula.jets(table, model.theta)
            cancellation = cancellation_in(model.formula, model.theta)
            if not cancellation.is_defined:
                step = _SIDESTEP * oblique_direction(model.theta)
                beside = (model.formula.jets(table, model.theta + x)[1:] for x in (step, -step))
                slopes, bends = ((up + down) / 2 for up, down in zip(*beside, strict=True))
            errors = cancellation.errors(table)
            slopes[errors > _USELESS_SLOPE] = bends[errors > _USELESS_SLOPE] = 0
            gaps = ~np.isfinite(rows).all(axis=1) | (errors > cancellation.most_error)
            if gaps.any():
                rows[gaps] = gradients_or_nan(model.formula, model.theta, table[gaps])
            # Autodiff fails where a term has died out, as at dose 0. Its derivatives then count as
            # zero, so that the other factors can still move.
            slopes, bends = (np.where(np.isfinite(x), x, 0) for x in (slopes, bends))
            change = model.basis.parameters().high
            flat_bends = change @ bends.reshape(*slopes.shape[:2], -1)
            parts.append((rows @ change.T, change @ slopes, flat_bends.reshape(bends.shape)))
        rows, slopes, bends = (np.concatenate(each, 1) for each in zip(*parts, strict=True))
        return Jets.of(rows, slopes, bends, self.region.high - self.region.low)


class Continuum(Space):
    """The space in which models on intervals are searched. Designs belong to the first model."""

    store: Roaming
    is_continuous = True

    def __init__(self, models: Sequence[Model]) -> None:
        self._models, self._first, self.store = models, models[0], Roaming(models)
        self.basis, self.factor_names = self._first.basis, self._first.factor_names
        self.levels, self.noise = self._first.levels, self.store.noise
        self.row_doubt = max(model.row_doubt for model in models)
        self.unresolved = next(filter(None, (model.unresolved for model in models)), None)

    def __repr__(self) -> str:
        return repr(self._first)

    def settings_at(self, ids: np.ndarray) -> np.ndarray:
        return self._first.as_settings(self.store.table[ids])

    def points_at(self, ids: np.ndarray) -> np.ndarray:
        return self._first.gradients(self.store.table[ids])

    def design(self, ids: np.ndarray, weights: np.ndarray) -> Design:
        order = np.lexsort(self.store.table[ids].round(9).T[::-1])
        return self._first.design_at(self.store.table[ids[order]], weights[order])

    def noise_under(self, criterion: Criterion) -> float:
        """The relative error in phi below which a search cannot judge a design.

        Under "I" the mean over the region has an error, which psi magnifies at far rows.
        """
        errors = [float(objective_of(x, criterion).doubt - x.row_doubt) for x in self._models]
        return max(self.noise, 128 * max(errors))

    def search_from(self, designs: Sequence[Design]) -> None:
        tables = (self._first.adopt(design).settings for design in designs)
        width = self.store.table.shape[1]
        self.store.support = np.vstack(
            [self.store.table[:0], *(x.reshape(-1, width) for x in tables if x is not None)]
        )

    def admit(self, design: Design) -> Design:
        return self._first.admit(design)

    def adopt(self, design: Design) -> Design:
        return self._first.adopt(design)

    def sums(self, designs: Sequence[Design]) -> tuple[Twofold, np.ndarray]:
        return self._first.sums(designs)

    def record(self, most: int) -> Record:
        return self._first.record(most)

    def identity(self) -> list[object]:
        return [part for model in self._models for part in model.identity()]

    def definition(self) -> list[object]:
        return [part for model in self._models for part in model.definition()]


def searchable(*spaces: Space) -> Space:
    """Models on intervals as a space that can be searched, and any other space as it is."""
    models = [space for space in spaces if isinstance(space, Model) and space.is_continuous]
    return Continuum(models) if models else spaces[0]
