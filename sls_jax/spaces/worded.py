"""`model`: from a text and its factors to a space."""

import warnings
from collections.abc import Mapping, Sequence

import numpy as np

from ..formulas import grids
from ..formulas.diagnostics import notes_on_model
from ..formulas.factors import Factor, columns_of, encoded, factor_of
from ..formulas.formula import Text, checked_guess, formula_of
from .model import Model
from .product import Product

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
    return model_of(text, columns_of(factors, "factors"), theta, not isinstance(factors, Mapping))


def model_of(source: str, columns: Mapping[str, object], theta: object, are_runs: bool) -> Model:
    """The space of `model`. The columns are a table of runs if `are_runs`, and else levels."""
    guess = checked_guess(theta)
    text = Text(source, list(guess))
    columns = {name: values for name, values in columns.items() if name != text.response}
    used = text.factors_among(list(columns))
    if not columns:
        raise ValueError("a model needs at least one factor.")
    if not are_runs and (idle := [name for name in columns if name not in used]):
        raise ValueError(f'the factor "{idle[0]}" is not in the model: use it, or leave it out.')
    factors = []
    for name, values in columns.items():
        try:
            factors.append(factor_of(name, values, sort=are_runs).merged())
        except ValueError:  # A column that the model does not use goes on the sheet if it can.
            if name in used:
                raise
    runs = encoded(factors, columns_of(columns, "factors")) if are_runs else None
    notes = notes_on_model(formula_of(text.source, text.parameters, tuple(factors)), runs)
    try:
        space = built(text, factors, guess, runs)
    except ValueError as error:  # A note may have the cause.
        raise ValueError(" ".join([str(error), *notes])) from None
    for note in notes:
        warnings.warn(note, UserWarning, stacklevel=3)
    return space


def built(
    text: Text, factors: Sequence[Factor], guess: Mapping[str, float], runs: np.ndarray | None
) -> Model:
    formula = formula_of(text.source, text.parameters, tuple(factors))
    theta = np.array(list(guess.values())) if guess else np.zeros(len(formula.names))
    try:
        most = _LISTED_AT_ONCE if formula.is_linear else grids.MOST_RUNS
        is_large = runs is None and grids.size_of(factors) > most
        return Product(formula, theta) if is_large else Model(formula, theta, runs)
    except ValueError as error:
        cure = "Drop that term, or add levels." if formula.is_linear else "Simplify the model."
        if far := [x.name for x in formula.numeric if _is_far_from_zero(x)]:
            cure += f' If it has powers of "{far[0]}", subtract a middle value from that first.'
        cause = str(error).replace("the candidates", "the runs").replace("Add candidates.", cure)
        raise ValueError(cause.replace("Drop it, or add candidates.", cure)) from None


def _is_far_from_zero(factor: Factor) -> bool:
    return bool(np.abs(factor.codes).min() > 20 * np.ptp(factor.codes) > 0)
