"""Models on intervals, while one problem is solved on them: each scan adds the peaks it finds."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from ..base.algebra import EPSILON
from ..base.devices import Devices
from ..base.twofold import Twofold
from ..criteria.curvature import by_scenario
from ..criteria.moments import Moments, Quadratic
from ..designs.design import Design
from ..formulas.grids import axes_of
from ..kernels.ascent import Jets, Region, ascend
from ..kernels.interface import Report, Scan
from ..kernels.stored import StoredRows
from .interface import Record, Space, labels_of
from .model import Model
from .stack import StackedRows

_MOST_STARTS = 512
# A row so many times larger than any on the grid belongs to a pole.
_POLE = 1e6


class Roaming(StoredRows):
    """The first ids are those of the grid. Several models have their rows side by side."""

    grows = True

    def __init__(self, models: Sequence[Model]) -> None:
        grid = StackedRows(models)
        super().__init__(grid.all_rows)
        self._models, self.table, self.spanning_ids = models, models[0].table, grid.spanning_ids
        factors, columns = models[0].formula.factors, models[0].formula.intervals
        self._shape = [len(axis) for axis in axes_of(factors)]
        self._grid, self._known = grid.all_rows, dict[bytes, int]()
        low, high = np.array([factors[k].values for k in columns]).T
        self.region = Region(columns, low, high, self._jets)
        self._latest = self.table[:0]
        # How far the rounding of a gradient moves its row, and so phi as a share of the bound.
        self.noise = 1e-13 + 2 * EPSILON * max(
            (np.abs(model.points).max(0) @ np.abs(model.basis.parameters().high.T)).max()
            for model in models
        )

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
            rows = [model.basis.rows(model.gradients(added)).high for model in self._models]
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
        """It climbs from the grid's own peaks, and from the peaks of the scan before."""
        values = np.asarray(quadratic(self._grid))
        tops = self._tops(values)
        ends = ascend(self.region, quadratic, np.vstack([self.table[tops], self._latest]))
        width = self.region.high - self.region.low
        keys = ends.copy()
        keys[:, self.region.columns] = np.rint(1e7 * (ends[:, self.region.columns] / width))
        distinct = np.sort(np.unique(keys, axis=0, return_index=True)[1])
        ids = self.ids_of(ends[distinct])
        found = Scan(np.asarray(quadratic(self.all_rows[ids])), ids).top(_MOST_STARTS // 2)
        self._latest = self.table[found.ids]
        self._require_bounded(ids)
        return found.top(count)

    def _require_bounded(self, ids: np.ndarray) -> None:
        sizes = np.abs(self.all_rows[ids]).max(1)
        if sizes.max() > _POLE * np.abs(self._grid).max():
            where = labels_of(self._models[0], self.table[ids[[sizes.argmax()]]]).words()[0]
            raise ValueError(
                f"the model grows without bound near {where}, so no design is best: "
                "keep that setting out of the interval."
            )

    def _tops(self, values: np.ndarray) -> np.ndarray:
        """Points that no neighbour along an interval exceeds, the highest first."""
        shape = [size for size in self._shape if size > 1]
        axes = [sum(size > 1 for size in self._shape[:k]) for k in self.region.columns]
        heights, is_top = values.reshape(shape), np.ones(shape, bool)
        for axis in axes:
            is_top &= np.diff(heights, axis=axis, prepend=-np.inf) > 0
            is_top &= np.diff(heights, axis=axis, append=-np.inf) <= 0
        tops = np.union1d(np.flatnonzero(is_top), values.argmax())
        return tops[np.argsort(-values[tops], kind="stable")[:_MOST_STARTS]]

    def _jets(self, table: np.ndarray) -> Jets:
        width, parts = self.region.high - self.region.low, []
        for model in self._models:
            rows, slopes, bends = model.formula.jets(table, model.theta)
            change = model.basis.parameters().high
            parts.append(
                (
                    rows @ change.T,
                    change @ (slopes * width),
                    (
                        change @ (bends * np.outer(width, width)).reshape(*slopes.shape[:2], -1)
                    ).reshape(bends.shape),
                )
            )
        return Jets(*(np.concatenate(each, 1) for each in zip(*parts, strict=True)))


class Continuum(Space):
    """Its designs are those of the first model."""

    store: Roaming
    is_continuous = True

    def __init__(self, models: Sequence[Model]) -> None:
        self._models, self._first, self.store = models, models[0], Roaming(models)
        self.basis, self.factor_names = self._first.basis, self._first.factor_names
        self.levels, self.noise = self._first.levels, self.store.noise

    def __repr__(self) -> str:
        return repr(self._first)

    def settings_at(self, ids: np.ndarray) -> np.ndarray:
        return self._first.as_settings(self.store.table[ids])

    def points_at(self, ids: np.ndarray) -> np.ndarray:
        return self._first.gradients(self.store.table[ids])

    def design(self, ids: np.ndarray, weights: np.ndarray) -> Design:
        order = np.lexsort(self.store.table[ids].round(9).T[::-1])
        return self._first.design_at(self.store.table[ids[order]], weights[order])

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


def searchable(*spaces: Space) -> Space:
    """Models on intervals as a space that can be searched, and any other space as it is."""
    models = [space for space in spaces if isinstance(space, Model) and space.is_continuous]
    return Continuum(models) if models else spaces[0]
