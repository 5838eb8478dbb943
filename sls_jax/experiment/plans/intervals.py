"""Plans on intervals: searched on coarse axes, and then moved to the best settable values."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from ...designs.design import Design, Labels
from ...formulas import grids
from ...spaces.model import Model, common_axes
from ...spaces.resolution import Axis
from .axes import AxesRegion
from .regions import FIRST_MODEL, Digits
from .scores import Judge

# The efficiency that may go on making near runs replicates, and the most kinds of run to try it on.
_MOST_LOSS, _MOST_KINDS = 4e-5, 200
# How far rounding may move a run along the model's curve, which fits the unit ball. The loss of
# efficiency goes with its square, and is then below 0.01%.
_MOST_MOVE = 0.02
_MOST_BY_LENGTH = 20_000


def rounded(values: np.ndarray, axis: Axis) -> np.ndarray:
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
            moves = np.abs(axis.lengths(trial) - axis.lengths(exact))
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
    count = {1: 65, 2: 17, 3: 9}.get(len(formula.intervals), 5)
    axes = grids.even_axes(formula.factors, count)
    resolved = common_axes(models)
    for column in formula.intervals:
        values = axes[column]
        if not resolved[column].is_served_by(values):
            values = np.append(values, resolved[column].by_length(2 * count - 1))
        if optimum is not None and optimum.settings is not None:
            values = np.append(values, np.reshape(optimum.settings, (-1, len(axes)))[:, column])
        axes[column] = np.unique(rounded(values, resolved[column]))
    return axes


class Settable(AxesRegion):
    """The region in which an interval has every value that a person can set."""

    def __init__(self, models: Sequence[Model], coarse: Sequence[np.ndarray]) -> None:
        self.columns = models[0].formula.intervals
        axes = list(coarse)
        resolved = common_axes(models)
        for column in self.columns:
            axis = resolved[column]
            ends = axis.arc[0, [0, -1]]
            width = ends[1] - ends[0]
            nearest = np.clip(1e-3 * np.abs(ends), 1e-6 * width, 1e-3 * width)
            up, down = np.geomspace(nearest, width / 2, 14_000).T
            count = min(_MOST_BY_LENGTH, 2 + int(4 * axis.arc[1, -1] / _MOST_MOVE))
            values = np.concatenate([ends[0] + up, ends[1] - down, axis.by_length(count)])
            axes[column] = np.union1d(axes[column], rounded(values, axis))
        super().__init__(models, axes)

    def spread(self, digits: Digits, taken: Digits) -> Digits:
        """The plan with its replicates moved to the nearest free settings, as far as there are any.

        Runs that are `taken` were made before, and may not repeat either.
        """
        used = set(map(tuple, taken.tolist()))
        runs = []
        units = np.eye(digits.shape[1], dtype=int)[self.columns]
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

    def digits_from(self, coarse: AxesRegion, digits: Digits) -> Digits:
        runs = coarse.runs(digits)
        return self.digits_of(
            Design(runs.points, np.ones(len(digits))).labelled(Labels(None, runs.settings))
        )

    def shifts(self, random: np.random.Generator) -> np.ndarray:
        sizes = self.coordinates.sizes
        steps = 3 ** np.arange(8)
        steps = np.concatenate([steps, -steps, [sizes.max() // 2]])
        units = np.eye(len(sizes), dtype=int)[self.columns]
        return np.asarray((steps[:, None, None] * units).reshape(-1, len(sizes)) % sizes)


def tidied(judge: Judge, digits: Digits, columns: Sequence[int]) -> Digits:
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


def _with_replicates(judge: Judge, digits: Digits, floor: float) -> Digits:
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
