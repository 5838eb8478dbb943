"""Dense scans of psi along each factor in turn, through given settings."""

from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float

from ..criteria.moments import Quadratic
from .lines import Lines
from .model import Model, common_axes
from .resolution import resolved_axis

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
        self._changes = [model.basis.parameters().high.T for model in models]
        self.axes = common_axes(models)
        self.curved = sorted({k for model in models for k in model.formula.curved_intervals})
        self.values = [np.sort(axis.nodes) for axis in self.axes]
        for column in self.curved:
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
                if column in self.curved:
                    is_top = np.diff(heights, prepend=-np.inf) > 0
                    is_top &= np.diff(heights, append=-np.inf) <= 0
                else:
                    is_top = heights == heights.max(axis=1, keepdims=True)
                settings.append(table[is_top])
                values.append(heights[is_top])
        return np.vstack(settings), np.concatenate(values)

    def climbed(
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
                for _ in range(1 + zooms if column in self.curved else 1):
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
        if is_thorough and self.axes[column].moves:
            for first in range(0, len(lines), _LINES_TOGETHER):
                group = lines[first : first + _LINES_TOGETHER]
                own = (
                    resolved_axis(Lines(x.formula, x.theta, column, group)) for x in self._models
                )
                yield group, np.unique(np.concatenate([values, *(axis.nodes for axis in own)]))
            return
        if is_thorough and column in self.curved and len(lines) * len(values) < _ROWS_AT_ONCE:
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
