"""`fit`: read the runs and the model, estimate, and warn of what should not be believed."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...base import checks, labels
from ...base.algebra import one_blas_thread
from ...base.extras import frame_of
from ...designs.design import Labels
from ...formulas.factors import columns_of
from ...spaces.model import Model, gradients_of
from ...spaces.regression import MeanFunction, checked_settings, checked_theta
from . import doubts
from .estimator import linear_stage, nonlinear_stage, second_stage
from .observed import Observed, Stated
from .result import Fit

# With fewer spare runs the residuals cannot show a variance, a skewness and a kurtosis.
_SPARE_RUNS = 3
# From the simulation in docs/benchmarks.md.
TRUSTED_RUNS_PER_PARAMETER = 10


def fit(
    X: ArrayLike | Mapping[str, object],
    y: ArrayLike,
    *,
    mean: MeanFunction | str | Model | None = None,
    theta: ArrayLike | Mapping[str, float] | None = None,
    names: Sequence[str] | None = None,
) -> Fit:
    """Minimise the sum of r'V^-1 r over theta and sigma^2, with r = (y - m, y^2 - m^2 - sigma^2).

    The mean m is X @ theta. For a nonlinear one, give `mean(x, theta)`, a first guess `theta`, and
    the settings x as X. V comes from a first fit by ordinary least squares.

    `mean` may also be a `model`, or its text with a dict for `theta`. X is then a data frame with
    the factors, and y may be the name of a column.

    A series is paired with a frame by its index. Runs whose y is missing are left out. That, and
    any sign that the fit should not be believed, gives a warning.

    >>> random = np.random.default_rng(0)
    >>> X = random.integers(0, 2, (400, 2))
    >>> fit(X, X @ [3.0, 5.0] + random.exponential(size=400) - 1).theta.round().tolist()
    [3.0, 5.0]
    """
    title = y if isinstance(y, str) else getattr(y, "name", None)
    if isinstance(mean, str | Model):
        settings, response, notes, stated = _in_words(X, y, mean, theta, title)
        formula, guess = stated.formula, stated.theta
        names = checks.column_names(formula.names if names is None else names, len(guess))
        observed = Observed(
            stated.labels(settings),
            response,
            title or "response",
            not formula.text.as_levels,
            formula.mean,
        )
        mean = None if formula.is_linear else formula.mean
        settings = gradients_of(formula, guess, settings, settings) if mean is None else settings
    else:
        if (mean is None) != (theta is None):
            raise ValueError("a nonlinear fit needs both mean and a first guess of theta.")
        settings, response, notes = _measured_runs(X, y, linear=mean is None)
        columns = labels.column_labels(X)
        if mean is None:
            guess = np.zeros(settings.shape[1])
            names = columns = checks.column_names(columns if names is None else names, len(guess))
        else:
            guess, names = checked_theta(theta, names)
        # A matrix may hold powers and products of one factor, so no curve can be drawn from it.
        curve = None if mean is None else partial(_values_of, mean)
        observed = Observed(
            Labels(None, settings, columns), response, str(title or "response"), True, curve
        )
    if len(response) < len(guess) + _SPARE_RUNS:
        raise ValueError(
            f"{len(response)} runs are too few: {len(guess)} parameters and the shape of the "
            f"errors need at least {len(guess) + _SPARE_RUNS}, and many more to be reliable."
        )
    if not (magnitude := np.abs(response).max()) < 1e150 or 0 < magnitude < 1e-130:
        raise ValueError("the variance of y lies beyond the range of float64: change its units.")
    if not np.ptp(response):
        raise ValueError(
            f"every response is {response[0]:g}, so there is no spread to fit: check the column."
        )
    with one_blas_thread():
        if mean is None:
            first = linear_stage(settings, response, names)
        else:
            first = nonlinear_stage(mean, settings, guess, response, names)
        found, second_doubt = second_stage(first, response, names)
    leverages = (first.coordinates.all_rows**2).sum(1) / len(response)
    spread = None if first.doubt else doubts.uneven_spread(response, first.residuals, leverages)
    for message in filter(None, (*notes, first.doubt, spread, second_doubt)):
        warnings.warn(message, UserWarning, stacklevel=2)
    return replace(found, observed=observed)


def _values_of(mean: MeanFunction, settings: np.ndarray, theta: np.ndarray) -> np.ndarray:
    from ...spaces.means import Mean

    return Mean(mean).plain(settings, theta)[0]


def _in_words(
    X: object, y: object, mean: str | Model, theta: object, title: str | None
) -> tuple[np.ndarray, np.ndarray, list[str], Stated]:
    """A run with no response is left out first, so it may have gaps in its factors too."""
    columns = columns_of(X, "for a model in words, X")
    if isinstance(y, str) and y not in columns:
        raise ValueError(f'X has no column "{y}". {labels.suggestion(y, list(columns))}')
    count = len(next(iter(columns.values()), ()))
    places = (
        np.arange(count)
        if labels.row_labels(X) is None
        else frame_of({"run": range(count)}, getattr(X, "index", None))
    )
    kept, response, notes = _measured_runs(places, columns[y] if isinstance(y, str) else y, False)
    rows = kept.ravel().astype(int)
    runs = {
        name: x.iloc[rows] if hasattr(x, "iloc") else np.array(list(x), object)[rows].tolist()
        for name, x in columns.items()
    }
    stated = Stated.of(mean, runs, theta, title)
    return stated.table, response, notes, stated


def _measured_runs(X: object, y: Any, linear: bool) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The runs that have a response, and a note on those that do not."""
    order = labels.pairing(y, X, "y", "X")
    if hasattr(y, "to_numpy") and hasattr(y, "isna"):
        y = y.astype(object).where(~y.isna(), np.nan)
    response = checks.numeric_array(
        np.ma.filled(y.astype(float), np.nan) if np.ma.isMA(y) else y, "y"
    )
    if response.ndim == 2 and response.shape[1] == 1:
        response = response[:, 0]
    missing = np.isnan(response)
    if missing.size and missing.all():
        raise ValueError("no run has a response yet: y is missing throughout.")
    response = checks.finite_array(np.where(missing, 0, response), "y", ndim=1)[order]
    settings = checked_settings(X, "X")
    if linear and settings.ndim == 1:
        if labels.row_labels(X) is None:
            checks.finite_array(X, "X", ndim=2)
        settings = settings[:, None]
    if len(settings) != len(response):
        raise ValueError(f"X has {len(settings)} rows and y has {len(response)}: they must match.")
    missing, notes = missing[order], []
    if missing.any():
        rows = np.array(labels.row_labels(X) or range(len(missing)), object)[missing].tolist()
        notes.append(f"runs with no response are left out: {checks.listing('row', rows)} of X.")
    return settings[~missing], response[~missing], notes
