"""The space of a formula on its factors."""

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
from .interface import Record, Runs, Space
from .intervals.lines import cancellation_guard_for, gradients_or_nan
from .intervals.quadrature import Quadrature
from .intervals.resolution import ResolvedAxis, draw_settings, merge_axes, resolved_axes
from .regression import Regression

# Noise in the rows that is below the usual tolerance, and noise in which no design can be found.
_SLIGHT_NOISE = 1e-10
_HOPELESS_NOISE = 1e-2


class Model(Regression):
    """The settings that a model's factors allow, or else the rows of `runs`, as a space.

    An interval is listed in `table` as an even grid, which is the same for every guess of theta.
    Searches and means go by the `axes`, which resolve the model however narrow its features are.
    """

    formula: Formula
    theta: np.ndarray

    def __init__(self, formula: Formula, theta: np.ndarray, runs: np.ndarray | None = None) -> None:
        self.formula = formula
        self.theta = theta
        self._runs = runs
        self.is_continuous = runs is None and bool(formula.interval_columns)
        self.levels = text_levels_of(formula.factors)
        self.table = self._every_run() if runs is None else runs
        names = [factor.name for factor in formula.factors]
        gradients = self.gradients(self.table)
        super().__init__(
            gradients, formula.names, self.as_settings(self.table), names, self.gradients
        )
        if self.is_continuous:
            # The noise allows for two units in the last place, and rounding takes half of one.
            self.row_rounding_error = self.row_noise / 4 if self.row_noise > _SLIGHT_NOISE else 0.0
            self.unresolved_reason = self._why_unresolved()

    def __repr__(self) -> str:
        return f'model("{self.formula.text.source}")'

    def __reduce__(self) -> tuple[object, ...]:
        return Model, (self.formula, self.theta, self._runs)

    @property
    def is_product(self) -> bool:
        return self._runs is None

    @cached_property
    def axes(self) -> list[ResolvedAxis]:
        """For each factor, the values that resolve the model along it."""
        return resolved_axes(self.formula, self.theta)

    @cached_property
    def row_noise(self) -> float:
        """How far the rounding of a gradient moves its row, and so phi as a share of the bound."""
        change = self.basis.parameter_targets().high.T
        last_digits = 2 * EPSILON * (self._largest @ np.abs(change)).max()
        gradients_at = partial(gradients_or_nan, self.formula, self.theta)
        lost = (
            cancellation_guard_for(self.formula, self.theta).remaining_errors(gradients_at) @ change
        )
        return float(1e-13 + last_digits + 2 * np.abs(lost).max(initial=0))

    def with_theta(self, theta: Mapping[str, float]) -> "Model":
        """The same model, with another guess of some parameters."""
        return Model(self.formula, self.updated_theta(theta), self._runs)

    def updated_theta(self, theta: Mapping[str, float]) -> np.ndarray:
        for name in theta.keys() - set(self.names):
            raise ValueError(
                f'the model has no parameter "{name}". {did_you_mean(name, self.names)}'
            )
        return np.array([theta.get(*pair) for pair in zip(self.names, self.theta, strict=True)])

    def gradients(self, settings: np.ndarray) -> Float[np.ndarray, "n q"]:
        return checked_gradients(
            self.formula, self.theta, settings.reshape(len(settings), -1), self.table
        )

    def as_settings(self, table: Float[np.ndarray, "n factors"]) -> np.ndarray:
        """One factor has a vector of settings, as in a regression."""
        return table[:, 0] if table.shape[1] == 1 else table

    def design_at(self, table: Float[np.ndarray, "n factors"], weights: np.ndarray) -> Design:
        own = Labels(self.names, self.as_settings(table), self.factor_names, self, self.levels)
        return Design(self.gradients(table), weights).with_labels(own)

    def design_from_table(self, table: object) -> Design:
        """A table with a run in each row, under the names of the factors."""
        settings = encode_settings(self.formula.factors, columns_of(table, "a table of runs"))
        return self.design_at(settings, np.ones(len(settings)))

    def read_runs(self, design: Runs) -> Runs | Design:
        """The design of a table of runs; anything else unchanged."""
        return self.design_from_table(design) if is_table(design) else design

    def validate_design(self, design: Design) -> Design:
        return super().validate_design(self._with_settings(design))

    def align_design(self, design: Design) -> Design:
        return super().align_design(self._with_settings(design))

    def _with_settings(self, design: Design) -> Design:
        """A user's own design may have the factors for its points."""
        names, factors = design.labels.names, set(self.factor_names or ())
        is_factors = (
            set(names) == factors != set(self.names)
            if names
            else design.q == len(factors) != self.q
        )
        if design.settings is not None or not is_factors:
            return design
        return Design(design.points, design.weights).with_labels(Labels(None, design.points, names))

    def design_at_settings_of(self, design: Design) -> Design:
        columns, used = design.labels.columns(), design.weights > 0
        if design.labels.factor_names is None and len(columns) == self.table.shape[1]:
            columns = dict(zip(self.factor_names or (), columns.values(), strict=True))
        return self.design_at(
            encode_settings(self.formula.factors, columns)[used], design.weights[used]
        )

    def plot_grid(self) -> tuple[np.ndarray | None, np.ndarray]:
        """The settings at which a plot draws psi, and their rows. A steep interval gets more."""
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

    def record(self, most: int) -> Record:
        factors = [
            {"name": x.name, "interval" if x.is_interval else "levels": list(x.values)}
            for x in self.formula.factors
        ]
        record: Record = {"kind": "model", "text": self.formula.text.source, "factors": factors}
        if not self.formula.is_linear:
            record["theta"] = dict(zip(self.names, self.theta.tolist(), strict=True))
        if self._runs is not None:
            record["runs"] = self._runs if self._runs.size <= most else None
        return record

    def identity(self) -> list[object]:
        return [*super().identity(), self.is_continuous, self.table]

    def definition(self) -> list[object]:
        record = self.record(0)
        return [record["text"], record["factors"], self.names, self.theta, self._runs]

    def _every_run(self) -> np.ndarray:
        return grids.cartesian_product(grids.grid_axes(self.formula.factors))

    def _conditioned(self, points: np.ndarray, names: Sequence[str] | None) -> ConditionedBasis:
        """The coordinates to work in.

        On intervals the grid may miss what matters, so settings from the axes are added.
        """
        if self.is_continuous and all(axis.singularity is None for axis in self.axes):
            sample = [axis.settings for axis in self.axes]
            if len(self.axes) > 1 and self.formula.curved_interval_columns:
                count = 8 * len(self.formula.names) + len(points) // 8
                sample.append(draw_settings(self.axes, count, np.random.default_rng(0)))
            if len(added := np.vstack(sample)):
                gradients = gradients_or_nan(self.formula, self.theta, added)
                points = np.vstack([points, gradients[np.isfinite(gradients).all(axis=1)]])
        self._largest = np.maximum(points.max(axis=0), -points.min(axis=0))
        is_whole = self.is_listed and not self.is_continuous
        return ConditionedBasis(points, names, average=None if is_whole else self._average)

    def _average(self) -> RegionAverage:
        change = self.basis.parameter_targets().high.T
        found = Quadrature(self.formula, self.theta, self.axes, change, self.row_noise).average()
        if not found.error < 0.1:
            raise ValueError(
                f'the mean over the region, which "I" needs, cannot be found for {self}: it '
                "changes too sharply in several factors at once. Use D or A, or give grids."
            )
        return found

    def _why_unresolved(self) -> str | None:
        if self.row_noise > _HOPELESS_NOISE:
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


def common_axes(models: Sequence[Model]) -> list[ResolvedAxis]:
    """For each factor, one axis that resolves all of these models."""
    return [merge_axes(each) for each in zip(*(model.axes for model in models), strict=True)]


def checked_gradients(
    formula: Formula, theta: np.ndarray, table: np.ndarray, among: np.ndarray
) -> Float[np.ndarray, "n q"]:
    """The gradients, with limits from the side of the settings `among` where autodiff fails."""
    gradients = gradients_or_nan(formula, theta, table, among)
    for place in np.flatnonzero(~np.isfinite(gradients).all(axis=1))[:1]:
        factors = formula.factors
        levels = text_levels_of(factors)
        where = Labels(
            None, table[[place]], [x.name for x in factors], None, levels
        ).describe_settings()[0]
        raise ValueError(
            f"the model or its gradient is not finite at {where}, and has no finite limit there: "
            "leave that setting out" + ("." if formula.is_linear else ", or change theta.")
        )
    return gradients


_SAMPLE = 4096


class UnlistedModel(Model):
    """Its store is a sample of the runs, which gives it a basis and serves nothing else."""

    is_listed = False

    def __reduce__(self) -> tuple[object, ...]:
        return UnlistedModel, (self.formula, self.theta)

    def with_theta(self, theta: Mapping[str, float]) -> Model:
        return UnlistedModel(self.formula, self.updated_theta(theta))

    @property
    def size(self) -> int:
        return grids.grid_size(self.formula.factors)

    @property
    def points(self) -> np.ndarray:
        return self.listed_space.points

    @cached_property
    def listed_space(self) -> Space:
        return Model(self.formula, self.theta)

    def _every_run(self) -> np.ndarray:
        random, count = np.random.default_rng(0), _SAMPLE + 8 * len(self.formula.names)
        axes = grids.grid_axes(self.formula.factors, least=5)
        columns = [np.resize(random.permutation(axis), count) for axis in axes]
        for column, axis in zip(columns, axes, strict=True):
            column[:2] = axis.min(), axis.max()
        return random.permuted(np.column_stack(columns), axis=0)

    def _average(self) -> RegionAverage:
        if self.is_continuous:
            return super()._average()
        levels = [factor.codes for factor in self.formula.factors]
        expansion = product_expansion_of(self.formula, levels, [np.ones(len(x)) for x in levels])
        if expansion is None:
            points = self.gradients(grids.cartesian_product(levels)) / math.sqrt(self.size)
        else:
            points = expansion.coefficients
        return RegionAverage(qr_triangle(self.basis.rows(points).high).T, 0.0)


# A linear model on more runs than this is listed only when something needs them.
_LISTED_AT_ONCE = 2**16


def model(text: str, factors: object, *, theta: Mapping[str, float] | None = None) -> Model:
    """A space from a linear formula, or from an expression and a guess of its parameters.

    `factors` is a dict from each name to its levels or to `interval(low, high)`, or a data frame of
    the allowed runs. A text level stays text. The first is the one that the others are compared to.
    What can be read, but may not be what was meant, gives a warning.

    >>> model("~ resin * heat", {"resin": ["epoxy", "acrylic"], "heat": [20, 50, 80]}).names
    ('Intercept', 'resin[T.acrylic]', 'heat', 'resin[T.acrylic]:heat')
    >>> model("top * dose / (half + dose)", {"dose": range(151)}, theta={"top": 1, "half": 25}).size
    151
    """
    return model_from_columns(
        text, columns_of(factors, "factors"), theta, not isinstance(factors, Mapping)
    )


def model_from_columns(
    source: str, columns: Mapping[str, object], theta: object, are_runs: bool
) -> Model:
    """The space of `model`. The columns are a table of runs if `are_runs`, and else levels."""
    guess = checked_guess(theta)
    text = ParsedModel(source, list(guess))
    columns = {name: values for name, values in columns.items() if name != text.response}
    used = text.factors_among(list(columns))
    if not columns:
        raise ValueError("a model needs at least one factor.")
    if not are_runs and (idle := [name for name in columns if name not in used]):
        raise ValueError(f'the factor "{idle[0]}" is not in the model: use it, or leave it out.')
    factors = []
    for name, values in columns.items():
        try:
            factors.append(factor_of(name, values, sort=are_runs).with_merged_spellings())
        except ValueError:  # A column that the model does not use goes on the sheet if it can.
            if name in used:
                raise
    runs = encode_settings(factors, columns_of(columns, "factors")) if are_runs else None
    notes = notes_on_model(formula_of(text.source, text.parameters, tuple(factors)), runs)
    try:
        space = build_model(text, factors, guess, runs)
    except ValueError as error:  # A note may have the cause.
        raise ValueError(" ".join([str(error), *notes])) from None
    for note in notes:
        warnings.warn(note, UserWarning, stacklevel=3)
    return space


def build_model(
    text: ParsedModel,
    factors: Sequence[Factor],
    guess: Mapping[str, float],
    runs: np.ndarray | None,
) -> Model:
    formula = formula_of(text.source, text.parameters, tuple(factors))
    theta = np.array(list(guess.values())) if guess else np.zeros(len(formula.names))
    try:
        most = _LISTED_AT_ONCE if formula.is_linear else grids.MAX_GRID_POINTS
        is_large = runs is None and grids.grid_size(factors) > most
        return UnlistedModel(formula, theta) if is_large else Model(formula, theta, runs)
    except ValueError as error:
        cure = "Drop that term, or add levels." if formula.is_linear else "Simplify the model."
        if far := [x.name for x in formula.numeric_factors if _is_far_from_zero(x)]:
            cure += f' If it has powers of "{far[0]}", subtract a middle value from that first.'
        cause = str(error).replace("the candidates", "the runs").replace("Add candidates.", cure)
        raise ValueError(cause.replace("Drop it, or add candidates.", cure)) from None


def _is_far_from_zero(factor: Factor) -> bool:
    return bool(np.abs(factor.codes).min() > 20 * np.ptp(factor.codes) > 0)
