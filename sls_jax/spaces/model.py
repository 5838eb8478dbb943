"""The space of a model that is written as text: a linear formula, or a nonlinear expression.

As in any regression, the point at a setting is the gradient of the mean with respect to theta. The
settings are every combination of the factors' values, or else the rows of a user's table of allowed
runs. A *table* here is a matrix with a row for each setting and a column for each factor, in which
a text level is its index among the factor's levels. Otherwise a *row* is a point in the well-
conditioned coordinates that solvers work in, and the *basis* is the change to those.

A factor may be an interval. The space then lists a grid on it, and `spaces.interval_search` looks
between the grid's points.
"""

import math
import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property, partial

import numpy as np
from jaxtyping import Float

from ..base.algebra import EPSILON, qr_triangle
from ..base.labels import did_you_mean
from ..designs.design import Design, Labels
from ..formulas import grids
from ..formulas.factors import (
    Factor,
    columns_of,
    encode_settings,
    factor_of,
    is_table,
    text_levels_of,
)
from ..formulas.formula import Formula, ParsedModel, checked_guess, formula_of
from ..formulas.grids import product_expansion_of
from ..formulas.model_notes import notes_on_model
from .conditioning import ConditionedBasis, RegionAverage
from .interface import Record, Runs, Space, labels_of
from .intervals.lines import cancellation_guard_for, gradients_or_nan
from .intervals.quadrature import Quadrature
from .intervals.resolution import ResolvedAxis, draw_settings, merge_axes, resolved_axes
from .regression import Regression

# Noise is the rounding error in the rows (`Model.row_noise`). Up to this, it is below the usual
# tolerance, and is left out of a certificate.
_NEGLIGIBLE_NOISE = 1e-10
# With more noise in the rows than this, no design can be found.
_MAX_NOISE = 1e-2
# The mean over the region, which "I" needs, is refused from this relative error on.
_MAX_AVERAGE_ERROR = 0.1
# A linear model on more settings than this is listed only when something needs them all.
_MAX_EAGER_SETTINGS = 2**16
# A model that is not listed samples this many settings, and a few more for each parameter.
_SAMPLE_SIZE = 4096


def model(text: str, factors: object, *, theta: Mapping[str, float] | None = None) -> "Model":
    """The design space of a linear formula, or of an expression at a guess of its parameters.

    The point at a setting is its row of the model matrix, or for an expression the gradient with
    respect to theta. Input that can be read, but may not be what was meant, gives a warning.
    docs/models.md describes the notation.

    Args:
        text: A linear formula such as "~ a + b + a:b", or an expression in the factors and the
            parameters, such as "top * dose / (half + dose)".
        factors: A dict from each factor's name to its levels or to `interval(low, high)`, or a data
            frame of the allowed runs. A text level stays text. The first level is the one that the
            others are compared to; in a frame, that is the first in sorted order.
        theta: For an expression, a dict from each parameter's name to its guessed value.

    Returns:
        A `Space`. Designs on it report their `settings`.

    Raises:
        ValueError: If the text cannot be read or does not match the factors and theta, if the model
            has no finite gradient at some setting, or if no design can estimate every parameter.

    Example:
        >>> model("~ resin * heat", {"resin": ["epoxy", "acrylic"], "heat": [20, 50, 80]}).names
        ('Intercept', 'resin[T.acrylic]', 'heat', 'resin[T.acrylic]:heat')
        >>> guess = {"top": 1, "half": 25}
        >>> model("top * dose / (half + dose)", {"dose": range(151)}, theta=guess).size
        151
    """
    columns = columns_of(factors, "factors")
    return model_from_columns(text, columns, theta, are_runs=not isinstance(factors, Mapping))


def model_from_columns(
    source: str, columns: Mapping[str, object], theta: object, are_runs: bool
) -> "Model":
    """The space of `model`, from a user's input that has not been checked.

    Args:
        source: The text of the model.
        columns: The values of each factor, under its name.
        theta: The guess of the parameters, or None for a linear formula.
        are_runs: Whether the columns form a table of allowed runs. Otherwise they are levels.
    """
    guess = checked_guess(theta)
    text = ParsedModel(source, list(guess))
    columns = {name: values for name, values in columns.items() if name != text.response}
    used = text.factors_among(list(columns))
    if not columns:
        raise ValueError("a model needs at least one factor.")
    unused = [name for name in columns if name not in used]
    if unused and not are_runs:
        raise ValueError(f'the factor "{unused[0]}" is not in the model: use it, or leave it out.')
    factors = []
    for name, values in columns.items():
        try:
            factors.append(factor_of(name, values, sort=are_runs).with_merged_spellings())
        except ValueError:
            # An unused column is kept only to be shown beside the runs, so a bad one is dropped.
            if name in used:
                raise
    runs = encode_settings(factors, columns_of(columns, "factors")) if are_runs else None
    notes = notes_on_model(formula_of(text.source, text.parameters, tuple(factors)), runs)
    try:
        space = build_model(text, factors, guess, runs)
    except ValueError as error:  # The notes are warnings about the input, and may name the cause.
        raise ValueError(" ".join([str(error), *notes])) from None
    for note in notes:
        warnings.warn(note, UserWarning, stacklevel=3)
    return space


def build_model(
    text: ParsedModel,
    factors: Sequence[Factor],
    guess: Mapping[str, float],
    runs: np.ndarray | None,
) -> "Model":
    """The space of a parsed model, on the table `runs` or else on the product of its factors."""
    formula = formula_of(text.source, text.parameters, tuple(factors))
    theta = np.array(list(guess.values())) if guess else np.zeros(len(formula.names))
    max_listed = _MAX_EAGER_SETTINGS if formula.is_linear else grids.MAX_GRID_POINTS
    try:
        if runs is None and grids.grid_size(factors) > max_listed:
            return UnlistedModel(formula, theta)
        return Model(formula, theta, runs)
    except ValueError as error:
        raise ValueError(_reworded_for_model(str(error), formula)) from None


def _reworded_for_model(message: str, formula: Formula) -> str:
    """An error message about dependent candidates, with a cure in terms of the model."""
    cure = "Drop that term, or add levels." if formula.is_linear else "Simplify the model."
    far = [factor.name for factor in formula.numeric_factors if _is_far_from_zero(factor)]
    if far:
        cure += f' If it has powers of "{far[0]}", subtract a middle value from that first.'
    message = message.replace("the candidates", "the runs")
    message = message.replace("Add candidates.", cure)
    return message.replace("Drop it, or add candidates.", cure)


def _is_far_from_zero(factor: Factor) -> bool:
    """Whether a factor varies so little for its size that its powers are nearly dependent."""
    return bool(np.abs(factor.codes).min() > 20 * np.ptp(factor.codes) > 0)


class Model(Regression):
    """A regression whose mean is a formula, so that it can be saved and evaluated anywhere.

    An interval is listed in `table` as a grid, which is the same for every guess of theta.
    That grid may miss a narrow peak or step of the model. So searches and integrals use `axes`,
    whose values are chosen for this theta, and lie densest where the gradient changes fastest.

    Args:
        formula: The mean function and its factors.
        theta: The guess of the parameters. It is zero for a linear formula.
        runs: The table of allowed settings, or None for every combination of the factors' values.

    Attributes:
        table: The listed settings, one for each point.
    """

    formula: Formula
    theta: np.ndarray

    def __init__(self, formula: Formula, theta: np.ndarray, runs: np.ndarray | None = None) -> None:
        self.formula = formula
        self.theta = theta
        self._runs = runs
        self.is_continuous = runs is None and bool(formula.interval_columns)
        self.levels = text_levels_of(formula.factors)
        self.table = self._product_table() if runs is None else runs
        factor_names = [factor.name for factor in formula.factors]
        gradients = self.gradients(self.table)
        settings = self.as_settings(self.table)
        super().__init__(gradients, formula.names, settings, factor_names, self.gradients)
        if self.is_continuous:
            if self.row_noise > _NEGLIGIBLE_NOISE:
                # The noise allows for two units in the last place, and rounding takes half of one.
                self.row_rounding_error = self.row_noise / 4
            self.unresolved_reason = self._why_unresolved()

    def __repr__(self) -> str:
        return f'model("{self.formula.text.source}")'

    def __reduce__(self) -> tuple[object, ...]:
        return Model, (self.formula, self.theta, self._runs)

    # Points and rows

    @property
    def is_product(self) -> bool:
        """Whether every combination of the factors' values is allowed."""
        return self._runs is None

    def gradients(self, settings: np.ndarray) -> Float[np.ndarray, "n q"]:
        """The points at any settings, or a ValueError if one of them is not finite."""
        table = settings.reshape(len(settings), -1)
        return checked_gradients(self.formula, self.theta, table, self.table)

    def as_settings(self, table: Float[np.ndarray, "n factors"]) -> np.ndarray:
        """A table in the form of a design's `settings`, which are a vector for one factor."""
        return table[:, 0] if table.shape[1] == 1 else table

    def with_theta(self, theta: Mapping[str, float]) -> "Model":
        """The same model, with another guess of some parameters."""
        return Model(self.formula, self.updated_theta(theta), self._runs)

    def updated_theta(self, theta: Mapping[str, float]) -> np.ndarray:
        """The vector of this model's guesses, with these values in place of some of them."""
        unknown = theta.keys() - set(self.names)
        if unknown:
            name = next(iter(unknown))
            raise ValueError(
                f'the model has no parameter "{name}". {did_you_mean(name, self.names)}'
            )
        guesses = zip(self.names, self.theta, strict=True)
        return np.array([theta.get(name, value) for name, value in guesses])

    def _product_table(self) -> np.ndarray:
        """The settings to list if every combination of the factors' values is allowed."""
        return grids.cartesian_product(grids.grid_axes(self.formula.factors))

    def _build_basis(self, points: np.ndarray, names: Sequence[str] | None) -> ConditionedBasis:
        """The coordinates to work in.

        On intervals the grid may miss a narrow peak, so settings from `axes` are added. This also
        records the largest entry in each column of the points, for `row_noise`.
        """
        if self.is_continuous and all(axis.singularity is None for axis in self.axes):
            tables = [axis.settings for axis in self.axes]
            if len(self.axes) > 1 and self.formula.curved_interval_columns:
                count = 8 * len(self.formula.names) + len(points) // 8
                tables.append(draw_settings(self.axes, count, np.random.default_rng(0)))
            added = np.vstack(tables)
            if len(added):
                gradients = gradients_or_nan(self.formula, self.theta, added)
                points = np.vstack([points, gradients[np.isfinite(gradients).all(axis=1)]])
        self._largest_entries = np.maximum(points.max(axis=0), -points.min(axis=0))
        has_every_point = self.is_listed and not self.is_continuous
        average = None if has_every_point else self._region_average
        return ConditionedBasis(points, names, average=average)

    def _region_average(self) -> RegionAverage:
        """The mean of x x' over the whole region, in working coordinates, by quadrature."""
        to_rows = self.basis.parameter_targets().high.T
        average = Quadrature(self.formula, self.theta, self.axes, to_rows, self.row_noise).average()
        if not average.error < _MAX_AVERAGE_ERROR:
            raise ValueError(
                f'the mean over the region, which "I" needs, cannot be found for {self}: it '
                "changes too sharply in several factors at once. Use D or A, or give grids."
            )
        return average

    # Intervals

    @property
    def interval_model(self) -> "Model | None":
        """This model if one of its factors is an interval, and otherwise None."""
        return self if self.is_continuous else None

    @cached_property
    def axes(self) -> list[ResolvedAxis]:
        """For each factor, values between which the gradient is nearly a straight line."""
        return resolved_axes(self.formula, self.theta)

    @cached_property
    def row_noise(self) -> float:
        """An estimate of the largest error that rounding in a gradient causes in its row.

        Rows have entries of about 1, so it also serves as the relative error of the criterion. It
        adds the effect of two units in the last place of a gradient to the measured error that
        cancellation in the formula leaves.
        """
        to_rows = self.basis.parameter_targets().high.T
        last_digits = 2 * EPSILON * (self._largest_entries @ np.abs(to_rows)).max()
        gradients_at = partial(gradients_or_nan, self.formula, self.theta)
        guard = cancellation_guard_for(self.formula, self.theta)
        cancellation_errors = guard.remaining_errors(gradients_at) @ to_rows
        return float(1e-13 + last_digits + 2 * np.abs(cancellation_errors).max(initial=0))

    def _why_unresolved(self) -> str | None:
        """Why a search of the intervals cannot be trusted, with the cure, or None if it can."""
        if self.row_noise > _MAX_NOISE:
            return (
                "rounding swamps the model's gradients. Centre a factor that lies far from zero, "
                "or part two parameters that almost coincide"
            )
        for factor, axis in zip(self.formula.factors, self.axes, strict=True):
            if not axis.is_resolved:
                return (
                    f'the model turns too often along "{factor.name}" to be sampled. Narrow that '
                    "interval, or give the factor a grid"
                )
        return None

    # Designs

    def design_at(self, table: Float[np.ndarray, "n factors"], weights: np.ndarray) -> Design:
        """The design with these weights at these settings."""
        labels = labels_of(self, self.as_settings(table))
        return Design(self.gradients(table), weights).with_labels(labels)

    def design_at_settings_of(self, design: Design) -> Design:
        """The design with the same settings and weights, and this model's gradients for points.

        Factors are matched by name, or by their order if the design's have no names.
        """
        columns = design.labels.columns()
        has_mass = design.weights > 0
        if design.labels.factor_names is None and len(columns) == self.table.shape[1]:
            columns = dict(zip(self.factor_names or (), columns.values(), strict=True))
        table = encode_settings(self.formula.factors, columns)
        return self.design_at(table[has_mass], design.weights[has_mass])

    def read_runs(self, design: Runs) -> Runs | Design:
        """The design of a user's table, which has a run in each row; anything else unchanged."""
        if not is_table(design):
            return design
        table = encode_settings(self.formula.factors, columns_of(design, "a table of runs"))
        return self.design_at(table, np.ones(len(table)))

    def validate_design(self, design: Design) -> Design:
        """The design under this model, or a ValueError if a setting is beyond a factor's range."""
        return super().validate_design(self._with_settings(design))

    def align_design(self, design: Design) -> Design:
        """The design under this model, wherever its settings lie."""
        return super().align_design(self._with_settings(design))

    def _with_settings(self, design: Design) -> Design:
        """The design with its points taken as settings, if a user gave the factors for points.

        That is taken to be so if its columns have the names of the factors, or have no names and
        are as many as the factors. It is not, if the parameters match the columns in the same way.
        """
        names = design.labels.names
        factors = set(self.factor_names or ())
        if names:
            points_are_settings = set(names) == factors and factors != set(self.names)
        else:
            points_are_settings = design.q == len(factors) and len(factors) != self.q
        if design.settings is not None or not points_are_settings:
            return design
        labels = Labels(settings=design.points, factor_names=names)
        return Design(design.points, design.weights).with_labels(labels)

    # Files and plots

    def record(self, max_entries: int) -> Record:
        """The model for a file: its text, factors, guess, and any runs up to `max_entries`."""
        factors = []
        for factor in self.formula.factors:
            key = "interval" if factor.is_interval else "levels"
            factors.append({"name": factor.name, key: list(factor.values)})
        record: Record = {"kind": "model", "text": self.formula.text.source, "factors": factors}
        if not self.formula.is_linear:
            record["theta"] = dict(zip(self.names, self.theta.tolist(), strict=True))
        if self._runs is not None:
            record["runs"] = self._runs if self._runs.size <= max_entries else None
        return record

    def identity(self) -> list[object]:
        """The identity of the listed points, whether they are only a grid, and their settings."""
        return [*super().identity(), self.is_continuous, self.table]

    def definition(self) -> list[object]:
        """The model as the user gave it, without the gradients that were computed from it."""
        record = self.record(0)
        return [record["text"], record["factors"], self.names, self.theta, self._runs]

    def plot_grid(self) -> tuple[np.ndarray | None, np.ndarray]:
        """The settings at which a plot draws the sensitivity function, and their rows.

        With one or two intervals, settings are added where the grid is too coarse for the model.
        """
        if not self.is_continuous or len(self.formula.interval_columns) > 2:
            return super().plot_grid()
        values = [np.unique(column) for column in self.table.T]
        for column in self.formula.curved_interval_columns:
            axis = self.axes[column]
            if not axis.is_resolved_by(values[column]):
                along_curve = axis.grid_by_arc_length(len(values[column]))
                values[column] = np.union1d(values[column], along_curve)
        table = grids.cartesian_product(values)
        return self.as_settings(table), self.basis.rows(self.gradients(table)).high


class UnlistedModel(Model):
    """A model on a product of factors that has too many settings to list unless they are needed.

    Its `table` and its store are a random sample of the settings, which gives the model a basis and
    serves nothing else.
    """

    is_listed = False

    def __reduce__(self) -> tuple[object, ...]:
        return UnlistedModel, (self.formula, self.theta)

    @property
    def size(self) -> int:
        """The number of settings in the whole product."""
        return grids.grid_size(self.formula.factors)

    @property
    def points(self) -> np.ndarray:
        """Every point of the whole product, which is listed for the purpose."""
        return self.listed_space.points

    @cached_property
    def listed_space(self) -> Space:
        """The same model with every setting listed."""
        return Model(self.formula, self.theta)

    def with_theta(self, theta: Mapping[str, float]) -> Model:
        """The same model, still unlisted, with another guess of some parameters."""
        return UnlistedModel(self.formula, self.updated_theta(theta))

    def _product_table(self) -> np.ndarray:
        """A sample of the product that spreads evenly over each factor, and includes its ends."""
        random = np.random.default_rng(0)
        count = _SAMPLE_SIZE + 8 * len(self.formula.names)
        axes = grids.grid_axes(self.formula.factors, min_points=5)
        columns = [np.resize(random.permutation(axis), count) for axis in axes]
        for column, axis in zip(columns, axes, strict=True):
            column[:2] = axis.min(), axis.max()
        return random.permuted(np.column_stack(columns), axis=0)

    def _region_average(self) -> RegionAverage:
        """The mean of x x' over the whole product, in working coordinates.

        The product is not listed if each column is a product of functions of one factor.
        """
        if self.is_continuous:
            return super()._region_average()
        levels = [factor.codes for factor in self.formula.factors]
        equal_weights = [np.ones(len(codes)) for codes in levels]
        expansion = product_expansion_of(self.formula, levels, equal_weights)
        # Either way, the mean of x x' is `points.T @ points`.
        if expansion is None:
            points = self.gradients(grids.cartesian_product(levels)) / math.sqrt(self.size)
        else:
            points = expansion.coefficients
        return RegionAverage(qr_triangle(self.basis.rows(points).high).T, 0.0)


def common_axes(models: Sequence[Model]) -> list[ResolvedAxis]:
    """For each factor, one axis that resolves all of these models."""
    axes_by_factor = zip(*(model.axes for model in models), strict=True)
    return [merge_axes(axes) for axes in axes_by_factor]


def checked_gradients(
    formula: Formula, theta: np.ndarray, table: np.ndarray, among: np.ndarray
) -> Float[np.ndarray, "n q"]:
    """The gradients at the settings of a table, or a ValueError if one has no finite limit.

    Where autodiff fails, the limit is taken from the side on which the settings `among` lie.
    """
    gradients = gradients_or_nan(formula, theta, table, among)
    failures = np.flatnonzero(~np.isfinite(gradients).all(axis=1))
    if not failures.size:
        return gradients
    labels = Labels(
        settings=table[failures[:1]],
        factor_names=[factor.name for factor in formula.factors],
        levels=text_levels_of(formula.factors),
    )
    setting = labels.describe_settings()[0]
    raise ValueError(
        f"the model or its gradient is not finite at {setting}, and has no finite limit there: "
        "leave that setting out" + ("." if formula.is_linear else ", or change theta.")
    )
