"""The space of a formula on its factors."""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial

import numpy as np
from jaxtyping import Float

from ..base.algebra import EPSILON
from ..base.labels import suggestion
from ..designs.design import Design, Labels
from ..formulas import grids
from ..formulas.factors import columns_of, encoded, levels_of
from ..formulas.formula import Formula
from .conditioning import Average, Conditioned
from .interface import Record
from .lines import cancellation_in, gradients_or_nan
from .quadrature import Quadrature
from .regression import Regression
from .resolution import Axis, draws, joined, resolved_axes

# Noise in the rows that is below the usual tolerance, and noise in which no design can be found.
_SLIGHT_NOISE = 1e-10
_HOPELESS_NOISE = 1e-2


class Model(Regression):
    """The settings that a model's factors allow, or else the rows of `runs`, as a space.

    An interval is listed in `table` as an even grid, which is the same for every guess of theta.
    Searches and means go by the `axes`, which resolve the model however narrow its features are.
    """

    def __init__(self, formula: Formula, theta: np.ndarray, runs: np.ndarray | None = None) -> None:
        self.formula = formula
        self.theta = theta
        self._runs = runs
        self.is_continuous = runs is None and bool(formula.intervals)
        self.levels = levels_of(formula.factors)
        self.table = self._every_run() if runs is None else runs
        names = [factor.name for factor in formula.factors]
        gradients = self.gradients(self.table)
        super().__init__(
            gradients, formula.names, self.as_settings(self.table), names, self.gradients
        )
        if self.is_continuous:
            # The noise allows for two units in the last place, and rounding takes half of one.
            self.row_doubt = self.row_noise / 4 if self.row_noise > _SLIGHT_NOISE else 0.0
            self.unresolved = self._why_unresolved()

    def __repr__(self) -> str:
        return f'model("{self.formula.text.source}")'

    def __reduce__(self) -> tuple[object, ...]:
        return Model, (self.formula, self.theta, self._runs)

    @property
    def is_product(self) -> bool:
        return self._runs is None

    @cached_property
    def axes(self) -> list[Axis]:
        """For each factor, the values that resolve the model along it."""
        return resolved_axes(self.formula, self.theta)

    @cached_property
    def row_noise(self) -> float:
        """How far the rounding of a gradient moves its row, and so phi as a share of the bound."""
        change = self.basis.parameters().high.T
        last_digits = 2 * EPSILON * (self._largest @ np.abs(change)).max()
        gradients_at = partial(gradients_or_nan, self.formula, self.theta)
        lost = cancellation_in(self.formula, self.theta).remaining_errors(gradients_at) @ change
        return float(1e-13 + last_digits + 2 * np.abs(lost).max(initial=0))

    def guessing(self, theta: Mapping[str, float]) -> "Model":
        """The same model, with another guess of some parameters."""
        return Model(self.formula, self.with_guess(theta), self._runs)

    def with_guess(self, theta: Mapping[str, float]) -> np.ndarray:
        for name in theta.keys() - set(self.names):
            raise ValueError(f'the model has no parameter "{name}". {suggestion(name, self.names)}')
        return np.array([theta.get(*pair) for pair in zip(self.names, self.theta, strict=True)])

    def gradients(self, settings: np.ndarray) -> Float[np.ndarray, "n q"]:
        return gradients_of(
            self.formula, self.theta, settings.reshape(len(settings), -1), self.table
        )

    def as_settings(self, table: Float[np.ndarray, "n factors"]) -> np.ndarray:
        """One factor has a vector of settings, as in a regression."""
        return table[:, 0] if table.shape[1] == 1 else table

    def design_at(self, table: Float[np.ndarray, "n factors"], weights: np.ndarray) -> Design:
        own = Labels(self.names, self.as_settings(table), self.factor_names, self, self.levels)
        return Design(self.gradients(table), weights).labelled(own)

    def runs_of(self, table: object) -> Design:
        """A table with a run in each row, under the names of the factors."""
        settings = encoded(self.formula.factors, columns_of(table, "a table of runs"))
        return self.design_at(settings, np.ones(len(settings)))

    def admit(self, design: Design) -> Design:
        return super().admit(self._with_settings(design))

    def adopt(self, design: Design) -> Design:
        return super().adopt(self._with_settings(design))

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
        return Design(design.points, design.weights).labelled(Labels(None, design.points, names))

    def under_model(self, design: Design) -> Design:
        columns, used = design.labels.columns(), design.weights > 0
        if design.labels.factor_names is None and len(columns) == self.table.shape[1]:
            columns = dict(zip(self.factor_names or (), columns.values(), strict=True))
        return self.design_at(encoded(self.formula.factors, columns)[used], design.weights[used])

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
        return grids.product_of(grids.axes_of(self.formula.factors))

    def _conditioned(self, points: np.ndarray, names: Sequence[str] | None) -> Conditioned:
        """The coordinates to work in.

        On intervals the grid may miss what matters, so settings from the axes are added.
        """
        if self.is_continuous and all(axis.singularity is None for axis in self.axes):
            sample = [axis.settings for axis in self.axes]
            if len(self.axes) > 1 and self.formula.curved_intervals:
                count = 8 * len(self.formula.names) + len(points) // 8
                sample.append(draws(self.axes, count, np.random.default_rng(0)))
            if len(added := np.vstack(sample)):
                gradients = gradients_or_nan(self.formula, self.theta, added)
                points = np.vstack([points, gradients[np.isfinite(gradients).all(axis=1)]])
        self._largest = np.maximum(points.max(axis=0), -points.min(axis=0))
        is_whole = self.is_listed and not self.is_continuous
        return Conditioned(points, names, average=None if is_whole else self._average)

    def _average(self) -> Average:
        change = self.basis.parameters().high.T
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


def common_axes(models: Sequence[Model]) -> list[Axis]:
    """For each factor, one axis that resolves all of these models."""
    return [joined(each) for each in zip(*(model.axes for model in models), strict=True)]


def gradients_of(
    formula: Formula, theta: np.ndarray, table: np.ndarray, among: np.ndarray
) -> Float[np.ndarray, "n q"]:
    """The gradients, with limits from the side of the settings `among` where autodiff fails."""
    gradients = gradients_or_nan(formula, theta, table, among)
    for place in np.flatnonzero(~np.isfinite(gradients).all(axis=1))[:1]:
        factors = formula.factors
        levels = levels_of(factors)
        where = Labels(None, table[[place]], [x.name for x in factors], None, levels).words()[0]
        raise ValueError(
            f"the model or its gradient is not finite at {where}, and has no finite limit there: "
            "leave that setting out" + ("." if formula.is_linear else ", or change theta.")
        )
    return gradients
