"""The runs behind a fit, and a model's text joined with them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...base.algebra import Array
from ...designs.design import Labels
from ...formulas.factors import columns_of, encoded, factor_of, levels_of
from ...formulas.formula import Formula, Text, checked_guess, formula_of
from ...spaces.model import Model


class Observed(NamedTuple):
    """`labels` has the settings of the runs. `mean` takes a table of settings and theta."""

    labels: Labels
    response: Float[np.ndarray, "n"]
    response_name: str
    # Whether the mean has a meaning between the settings of the runs.
    is_smooth: bool
    mean: Callable[[np.ndarray, np.ndarray], Array] | None

    def __reduce__(self) -> tuple[object, ...]:
        return Observed, (*self[:-1], None)  # A function may not survive pickling.


class Stated(NamedTuple):
    """A formula with its guess, and the setting of each run."""

    formula: Formula
    theta: np.ndarray
    table: Float[np.ndarray, "n factors"]

    @classmethod
    def of(cls, mean: str | Model, runs: object, theta: object, response: str | None) -> "Stated":
        """A model brings its own levels, and its guess unless `theta` gives another."""
        columns, guess = columns_of(runs, "for a model in words, X"), checked_guess(theta)
        if isinstance(mean, Model):
            text, known = mean.formula.text, mean.formula.factors
            used = text.factors_among([factor.name for factor in known])
            factors = [factor for factor in known if factor.name in used]
            guess = dict(zip(mean.names, mean.with_guess(guess).tolist(), strict=True))
        else:
            text = Text(mean, list(guess))
            used = text.factors_among([x for x in columns if x != response or x in text.names])
            factors = [factor_of(name, columns[name], sort=True) for name in used]
        if not factors:
            raise ValueError("the model uses no column: it needs at least one factor.")
        formula = formula_of(text.source, text.parameters, tuple(factors))
        start = np.array([guess.get(name, 0.0) for name in formula.names])
        return cls(formula, start, encoded(factors, columns))

    def labels(self, kept: np.ndarray) -> Labels:
        factors = self.formula.factors
        return Labels(None, kept, [x.name for x in factors], None, levels_of(factors))
