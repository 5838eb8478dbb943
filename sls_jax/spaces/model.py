"""The space of a formula on its factors."""

from collections.abc import Callable, Mapping

import numpy as np
from jaxtyping import Float

from ..base.labels import suggestion
from ..designs.design import Design, Labels
from ..formulas import grids
from ..formulas.factors import columns_of, encoded, levels_of
from ..formulas.formula import Formula
from .interface import Record
from .regression import Regression


class Model(Regression):
    """Its settings are all that the factors allow, or else the rows of `runs`.

    For an interval they are a grid, which searches start from.
    """

    def __init__(
        self,
        formula: Formula,
        theta: np.ndarray,
        runs: np.ndarray | None = None,
        average: Callable[[], tuple[np.ndarray, np.ndarray]] | None = None,
    ) -> None:
        self.formula, self.theta, self._runs, factors = formula, theta, runs, formula.factors
        self.is_continuous = runs is None and bool(formula.intervals)
        self.average = average or (self._quadrature if self.is_continuous else None)
        self.levels = levels_of(factors)
        self.table = self._every_run() if runs is None else runs
        names, gradients = [factor.name for factor in factors], self.gradients(self.table)
        super().__init__(
            gradients, formula.names, self.as_settings(self.table), names, self.gradients
        )

    def __repr__(self) -> str:
        return f'model("{self.formula.text.source}")'

    def __reduce__(self) -> tuple[object, ...]:
        return Model, (self.formula, self.theta, self._runs)

    @property
    def is_product(self) -> bool:
        return self._runs is None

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

    def _every_run(self) -> np.ndarray:
        return grids.product_of(grids.axes_of(self.formula.factors))

    def _quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        settings, weights = grids.quadrature(self.formula.factors)
        return self.gradients(settings), weights


def gradients_of(
    formula: Formula, theta: np.ndarray, table: np.ndarray, among: np.ndarray
) -> Float[np.ndarray, "n q"]:
    """Where they are not finite, their limits from the side of the settings `among`."""
    gradients = np.asarray(formula.gradients(table, theta))
    if not (places := np.flatnonzero(~np.isfinite(gradients).all(1))).size:
        return gradients
    from .means import Mean

    limits = Mean(formula.mean).with_limits(table[places], theta, np.arange(len(places)), among)
    gradients[places] = limits[1]
    for place in places[~np.isfinite(np.column_stack(limits)).all(1)][:1]:
        factors = formula.factors
        levels = levels_of(factors)
        where = Labels(None, table[[place]], [x.name for x in factors], None, levels).words()[0]
        raise ValueError(
            f"the model or its gradient is not finite at {where}, and has no finite limit there: "
            "leave that setting out" + ("." if formula.is_linear else ", or change theta.")
        )
    return gradients
