"""Plans on intervals: searched on coarse axes, and then moved to the best settable values."""

from collections.abc import Sequence

import numpy as np

from ...designs.design import Design, Labels
from ...formulas import grids
from ...formulas.factors import Interval
from ...spaces.model import Model
from .axes import AxesRegion
from .regions import FIRST_MODEL, Digits
from .scores import Judge

# The efficiency that may go on making near runs replicates, and the most kinds of run to try it on.
_MOST_LOSS, _MOST_KINDS = 4e-5, 200


def coarse_axes(model: Model, optimum: Design | None, least: int) -> list[np.ndarray]:
    """An interval has an even grid, and the optimum's settings. Together, `least` runs or more."""
    factors, count = model.formula.factors, max(1, len(model.formula.intervals))
    points = max({1: 65, 2: 17, 3: 9}.get(count, 5), int(np.ceil((2 * least) ** (1 / count))) | 1)
    axes = grids.even_axes(factors, points)
    for column in model.formula.intervals:
        own = np.zeros(0) if optimum is None else np.asarray(optimum.settings)
        own = own.reshape(-1, len(factors))[:, column]
        ends = Interval(*factors[column].codes.tolist())
        axes[column] = np.unique(ends.rounded(np.append(axes[column], own)))
    return axes


class Settable(AxesRegion):
    """An interval has every value that a person can set."""

    def __init__(self, models: Sequence[Model], coarse: Sequence[np.ndarray]) -> None:
        axes, self._columns = list(coarse), models[0].formula.intervals
        for column in self._columns:
            ends = Interval(*models[0].formula.factors[column].codes.tolist())
            width = ends.high - ends.low
            nearest = np.clip(1e-3 * np.abs(ends), 1e-6 * width, 1e-3 * width)
            up, down = np.geomspace(nearest, width / 2, 14_000).T
            values = ends.rounded(np.append(ends.low + up, ends.high - down))
            axes[column] = np.union1d(axes[column], values)
        super().__init__(models, axes)

    def digits_from(self, coarse: AxesRegion, digits: Digits) -> Digits:
        runs = coarse.runs(digits)
        return self.digits_of(
            Design(runs.points, np.ones(len(digits))).labelled(Labels(None, runs.settings))
        )

    def shifts(self, random: np.random.Generator) -> np.ndarray:
        sizes = self.coordinates.sizes
        steps = 3 ** np.arange(8)
        steps = np.concatenate([steps, -steps, [sizes.max() // 2]])
        units = np.eye(len(sizes), dtype=int)[self._columns]
        return np.asarray((steps[:, None, None] * units).reshape(-1, len(sizes)) % sizes)


def tidied(judge: Judge, digits: Digits) -> Digits:
    """Runs at 18.7 and at 18.8 become replicates, if that costs next to nothing."""
    kinds, owners, counts = np.unique(digits, axis=0, return_inverse=True, return_counts=True)
    if len(kinds) > _MOST_KINDS:
        return digits
    rows, owners = judge.rows(kinds[None], FIRST_MODEL)[0, 0], owners.ravel()
    floor = judge.scores(kinds[None], counts)[0] - _MOST_LOSS
    for kind in np.argsort(counts, kind="stable"):
        apart = np.where(counts > 0, np.linalg.norm(rows - rows[kind], axis=1), np.inf)
        apart[kind] = np.inf
        trial = np.where(owners == kind, apart.argmin(), owners)
        merged = np.bincount(trial, minlength=len(kinds))
        if judge.scores(kinds[None], merged)[0] >= floor:
            owners, counts = trial, merged
    return np.asarray(kinds[owners])
