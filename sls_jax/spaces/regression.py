"""The space of a regression model whose mean function the user writes in Python.

A *setting* x gives each factor a value. The design point there is the gradient
d mean(x, theta) / d theta, at a guess of theta. For a nonlinear mean the gradients depend on that
guess, so the optimal design is only locally optimal.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..base import checks, labels
from ..designs.design import Design, read_only
from .candidates import Candidates, RowMatcher
from .interface import Record, labels_of

# How far a setting may lie beyond the grid's range, relative to the factor's largest magnitude.
_RANGE_TOLERANCE = 1e-9

# mean(x, theta), on JAX arrays.
MeanFunction: TypeAlias = Callable[[Any, Any], Any]


def regression(
    mean: MeanFunction, theta: ArrayLike, grid: ArrayLike, *, names: Sequence[str] | None = None
) -> "Regression":
    """The design space of a mean function on a grid of settings, at a guess of its parameters.

    The point at the setting x is d mean(x, theta) / d theta. Where autodiff gives NaN, as at dose 0
    under a logarithm, the gradient's limit is taken.

    Args:
        mean: The function mean(x, theta), which gives the expected response at one setting x. It
            must be written with `jax.numpy`, so that it can be differentiated.
        theta: The guess of the q parameters.
        grid: The settings that a design may use: a vector for one factor, or a matrix with a row
            for each setting of several. A data frame's columns name the factors.
        names: The names of the parameters. By default, the index of `theta` if it is a series.

    Returns:
        A `Space` with a point for each setting. Designs on it report their `settings`.

    Raises:
        ValueError: If theta or the grid is not finite or has the wrong shape, if the mean or its
            gradient has no finite limit at some setting, or if no design on the grid can estimate
            every parameter.

    Example:
        >>> regression(lambda x, theta: theta[0] * x / (theta[1] + x), [0.467, 25], range(151))
        regression(151 points, q=2)
    """
    from .gradients.mean_function import DifferentiableMean  # That module imports JAX.

    guess, names = checked_theta(theta, names)
    settings = checked_settings(grid, "grid")
    differentiable = DifferentiableMean(mean)
    factor_names = labels.column_labels(grid)
    if factor_names:
        factor_names = checks.checked_column_names(factor_names, len(factor_names))
    gradients, limit_indices = differentiable.finite_gradients(settings, guess, settings)

    def gradients_at(other_settings: np.ndarray) -> np.ndarray:
        return differentiable.finite_gradients(other_settings, guess, settings)[0]

    try:
        return Regression(gradients, names, settings, factor_names, gradients_at)
    except ValueError as error:
        if not limit_indices.size:
            raise
        setting = settings[limit_indices[0]].tolist()
        raise ValueError(f"{error} At x = {setting} the gradient is a limit.") from None


class Regression(Candidates):
    """Candidates that are a model's gradients on a grid of settings.

    A design here is defined by its settings, which need not be on the grid. Its points are this
    model's gradients at those settings, whatever model it was made for.

    Args:
        gradients: The gradient at each setting of the grid.
        names: The names of the parameters, if they have any.
        settings: The grid: a vector for one factor, or a matrix with a setting in each row.
        factor_names: The names of the factors, if they have any.
        gradients_at: A function that gives the gradients at other settings. A model that was read
            from a file or unpickled has none. It knows only the gradients on its grid, and those
            that `remember_gradients` is given.
    """

    settings: np.ndarray
    # The design that `remember_gradients` was given.
    _remembered: Design | None = None

    def __init__(
        self,
        gradients: np.ndarray,
        names: Sequence[str] | None,
        settings: np.ndarray,
        factor_names: Sequence[str] | None = None,
        gradients_at: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> None:
        super().__init__(gradients, names)
        self.settings = read_only(settings)
        self.factor_names = factor_names
        self._gradients_at = gradients_at

    def __repr__(self) -> str:
        return f"regression({self.size:,} points, q={self.q})"

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_gradients_at": None}  # A function may not survive pickling.

    def validate_design(self, design: Design) -> Design:
        """The design under this model, or a ValueError if a setting is beyond the grid's range.

        A design without settings must have its points among the gradients on the grid.
        """
        if design.settings is None:
            return super().validate_design(design)
        design = self.design_at_settings_of(design)
        slack = _RANGE_TOLERANCE * np.abs(self.settings).max(0)
        low = self.settings.min(0) - slack
        high = self.settings.max(0) + slack
        for setting in np.asarray(design.settings):
            if np.any(setting < low) or np.any(setting > high):
                noun = "region" if self.is_continuous else "grid"
                raise ValueError(
                    f"the design has the setting {setting.tolist()}, which lies outside the {noun} "
                    f"of {self}: widen the {noun}."
                )
        return design

    def align_design(self, design: Design) -> Design:
        """The design under this model, wherever its settings lie."""
        if design.settings is None:
            return super().align_design(design)
        if design.labels.space is self:
            return design
        return self.design_at_settings_of(design)

    def design_at_settings_of(self, design: Design) -> Design:
        """The design with the same settings and weights, and this model's gradients for points.

        A setting that is a rounded copy of one on the grid is replaced by that one.
        """
        has_mass = design.weights > 0
        settings = np.asarray(design.settings)[has_mass].reshape(has_mass.sum(), -1)
        factor_count = self.settings[0].size
        if settings.shape[1] != factor_count:
            raise ValueError(
                f"the design sets {settings.shape[1]} factors, and {self} has {factor_count}."
            )
        order = labels.match_names(
            design.labels.factor_names, self.factor_names, factor_count, "the design", str(self)
        )
        settings = settings[:, order].reshape(-1, *self.settings.shape[1:])
        ids, is_on_grid = self._setting_matcher.find(settings)
        points = self.points_at(ids)
        if not is_on_grid.all():
            gradients_at = self._gradients_at or self._remembered_gradients_at
            points[~is_on_grid] = gradients_at(settings[~is_on_grid])
        settings[is_on_grid] = self.settings[ids[is_on_grid]]
        return Design(points, design.weights[has_mass]).with_labels(labels_of(self, settings))

    def remember_gradients(self, design: Design) -> None:
        """Keep a design whose points are this model's gradients, for settings off the grid."""
        if design.settings is not None:
            self._remembered = design

    def record(self, max_entries: int) -> Record:
        """The space for a file. The grid is stored if its gradients are, and the mean never is."""
        record = super().record(max_entries)
        if "points" in record:
            record["settings"] = self.settings
            record["factors"] = self.factor_names
        return record

    def _remembered_gradients_at(self, settings: np.ndarray) -> np.ndarray:
        """The gradients at settings off the grid, or a ValueError unless they are remembered."""
        known = self._remembered
        if known is None:  # A point of the grid matches none of these, and so leads to the error.
            known = self.design(np.zeros(1, int), np.ones(1))
        indices, is_known = RowMatcher(np.asarray(known.settings)).find(settings)
        if not is_known.all():
            raise ValueError(
                f"the design has the setting {settings[is_known.argmin()].tolist()}, and a saved "
                "model knows its own grid alone: give regression(...) itself, in Python."
            )
        return np.asarray(known.points[indices])

    @cached_property
    def _setting_matcher(self) -> RowMatcher:
        return RowMatcher(self.settings)


def checked_settings(grid: object, name: str) -> np.ndarray:
    """A user's argument `name` as a read-only vector or matrix of finite settings."""
    settings = checks.finite_array(grid, name)
    if settings.ndim not in (1, 2):
        raise ValueError(
            f"{name} must be a vector for one factor, or a matrix with one setting in each row, "
            f"but its shape is {settings.shape}."
        )
    return read_only(settings)


def checked_theta(theta: object, names: Sequence[str] | None) -> tuple[np.ndarray, tuple[str, ...]]:
    """A user's guess as a vector, and the names of the parameters. A series brings its own."""
    guess = checks.finite_array(np.atleast_1d(checks.numeric_array(theta, "theta")), "theta", 1)
    if names is None:
        names = labels.entry_labels(theta)
    return guess, checks.checked_column_names(names, len(guess), "theta")
