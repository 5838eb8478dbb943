"""Locally optimal designs: the candidates are gradients of a mean function that the user writes."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..base import checks, labels
from ..designs.design import Design, read_only
from .candidates import Candidates, RowMatcher
from .interface import Record, labels_of

# mean(x, theta), on JAX arrays.
MeanFunction: TypeAlias = Callable[[Any, Any], Any]


class Regression(Candidates):
    """A design here is its settings, and its points are this model's gradients there.

    A model read from a file has no `gradients_at`, and knows the gradients on its grid alone.
    """

    settings: np.ndarray
    _learnt: Design | None = None

    def __init__(
        self,
        gradients: np.ndarray,
        names: Sequence[str] | None,
        settings: np.ndarray,
        factor_names: Sequence[str] | None = None,
        gradients_at: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> None:
        super().__init__(gradients, names)
        self.settings, self.factor_names = read_only(settings), factor_names
        self._gradients_at = gradients_at

    def __repr__(self) -> str:
        return f"regression({self.size:,} points, q={self.q})"

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_gradients_at": None}  # A function may not survive pickling.

    def record(self, most: int) -> Record:
        record = super().record(most)
        grid = {"settings": self.settings, "factors": self.factor_names}
        return record | grid if "points" in record else record

    def validate_design(self, design: Design) -> Design:
        if design.settings is None:
            return super().validate_design(design)
        admitted = self.design_at_settings_of(design)
        slack = 1e-9 * np.abs(self.settings).max(0)
        low, high = self.settings.min(0) - slack, self.settings.max(0) + slack
        for setting in np.asarray(admitted.settings):
            if np.any(setting < low) or np.any(setting > high):
                kind = "region" if self.is_continuous else "grid"
                raise ValueError(
                    f"the design has the setting {setting.tolist()}, which lies outside the {kind} "
                    f"of {self}: widen the {kind}."
                )
        return admitted

    def align_design(self, design: Design) -> Design:
        if design.settings is None:
            return super().align_design(design)
        return design if design.labels.space is self else self.design_at_settings_of(design)

    def design_at_settings_of(self, design: Design) -> Design:
        """The design's settings, wherever they lie, with this model's gradients."""
        used = design.weights > 0
        settings = np.asarray(design.settings)[used].reshape(used.sum(), -1)
        count = self.settings[0].size
        if settings.shape[1] != count:
            raise ValueError(
                f"the design sets {settings.shape[1]} factors, and {self} has {count}."
            )
        order = labels.match_names(
            design.labels.factor_names, self.factor_names, count, "the design", str(self)
        )
        settings = settings[:, order].reshape(-1, *self.settings.shape[1:])
        ids, found = self._setting_finder.find(settings)
        points = self.points_at(ids)
        if not found.all():
            points[~found] = (self._gradients_at or self._learnt_at)(settings[~found])
        settings[found] = self.settings[ids[found]]
        return Design(points, design.weights[used]).with_labels(labels_of(self, settings))

    def remember_gradients(self, design: Design) -> None:
        """For a model from a file: this design has its gradients at further settings."""
        if design.settings is not None:
            self._learnt = design

    def _learnt_at(self, settings: np.ndarray) -> np.ndarray:
        known = self.design(np.zeros(1, int), np.ones(1)) if self._learnt is None else self._learnt
        ids, found = RowMatcher(np.asarray(known.settings)).find(settings)
        if not found.all():
            raise ValueError(
                f"the design has the setting {settings[found.argmin()].tolist()}, and a saved "
                "model knows its own grid alone: give regression(...) itself, in Python."
            )
        return np.asarray(known.points[ids])

    @cached_property
    def _setting_finder(self) -> RowMatcher:
        return RowMatcher(self.settings)


def checked_settings(grid: object, name: str) -> np.ndarray:
    settings = checks.finite_array(grid, name)
    if settings.ndim not in (1, 2):
        raise ValueError(
            f"{name} must be a vector for one factor, or a matrix with one setting in each row, "
            f"but its shape is {settings.shape}."
        )
    return read_only(settings)


def checked_theta(theta: object, names: Sequence[str] | None) -> tuple[np.ndarray, tuple[str, ...]]:
    """The guess, and the names of the parameters. A series brings its own."""
    guess = checks.finite_array(np.atleast_1d(checks.numeric_array(theta, "theta")), "theta", 1)
    names = labels.entry_labels(theta) if names is None else names
    return guess, checks.checked_column_names(names, len(guess), "theta")


def regression(
    mean: MeanFunction, theta: ArrayLike, grid: ArrayLike, *, names: Sequence[str] | None = None
) -> Regression:
    """The gradients d mean(x, theta) / d theta at a guess of theta, for each x in the grid.

    `grid` is a vector for one factor, or has one row for each setting of several. `names` are
    those of the parameters. Designs on this space report their `settings`. Where autodiff gives
    NaN, as at dose 0 under a logarithm, the gradient's limit is taken.

    >>> regression(lambda x, theta: theta[0] * x / (theta[1] + x), [0.467, 25], range(151))
    regression(151 points, q=2)
    """
    from .gradients.mean_function import DifferentiableMean

    (guess, names), settings = checked_theta(theta, names), checked_settings(grid, "grid")
    model, factor_names = DifferentiableMean(mean), labels.column_labels(grid)
    factor_names = factor_names and checks.checked_column_names(factor_names, len(factor_names))
    gradients, limits = model.finite_gradients(settings, guess, settings)
    try:
        return Regression(
            gradients,
            names,
            settings,
            factor_names,
            lambda x: model.finite_gradients(x, guess, settings)[0],
        )
    except ValueError as error:
        if not limits.size:
            raise
        where = settings[limits[0]].tolist()
        raise ValueError(f"{error} At x = {where} the gradient is a limit.") from None
