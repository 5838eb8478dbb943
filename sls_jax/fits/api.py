"""`fit`: read the runs and the model, estimate, and warn of what should not be believed."""

import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..base import checks, labels
from ..base.algebra import one_blas_thread
from ..designs.design import Labels
from ..formulas.formula import describe_model
from ..formulas.model_notes import notes_on_model
from ..spaces.model import Model, checked_gradients
from ..spaces.regression import MeanFunction, checked_theta
from .data import FitData, FormulaOnRuns, PairedResponses, runs_from_matrix, runs_from_table
from .diagnostics import diagnose, explain_failure
from .estimators import ESTIMATORS, ResidualShape, ols_covariance
from .goodness_of_fit import mixture_components
from .least_squares import (
    LeastSquaresProblem,
    LinearisedFit,
    LinearLeastSquares,
    NoEstimateError,
    NonlinearLeastSquares,
)
from .result import Fit

# With fewer spare runs the residuals cannot show a variance, a skewness and a kurtosis.
_SPARE_RUNS = 3
_MOST_TERMS_SHOWN = 8


def fit(
    X: ArrayLike | Mapping[str, object],
    y: ArrayLike,
    *,
    mean: MeanFunction | str | Model | None = None,
    theta: ArrayLike | Mapping[str, float] | None = None,
    names: Sequence[str] | None = None,
    estimator: str = "one-step",
) -> Fit:
    """Estimate the parameters of a mean by second-order least squares (SLS), beside OLS.

    SLS fits the mean m of y, and the mean m^2 + sigma^2 of y^2, together. It is more precise than
    ordinary least squares (OLS) if the errors are skewed, and have the same law in every run.

    Args:
        X: The settings, with a run in each row. For a model in words, a data frame or a dict of
            columns.
        y: The responses, or for a model in words the name of their column. Series and frames are
            paired by their index. Runs whose response is missing are left out, with a warning.
        mean: None for the mean X @ theta. Otherwise a function `mean(x, theta)`, a `model`, or the
            text of one.
        theta: A first guess, for a nonlinear mean. For a text it is a dict.
        names: The names of the parameters.
        estimator: "one-step" takes one step from OLS, as far as the residuals show skew.
            "minimum" minimises the sum of r'V^-1 r, with r = (y - m, y^2 - m^2 - sigma^2). They
            agree in large samples. In small ones with little skew, the minimum is worse than OLS.

    Returns:
        The estimates and covariances of both methods, with sigma^2, t and the residuals.

    Raises:
        ValueError: If the runs do not determine the parameters, or the search does not converge.

    Warns:
        UserWarning: Of outliers, uneven spread, a poor fit, or a model that may be misread. A row
            is named by its label in the index of X, or else by its position, counted from 0.

    Example:
        >>> random = np.random.default_rng(0)
        >>> X = random.integers(0, 2, (400, 2))
        >>> fit(X, X @ [3.0, 5.0] + random.exponential(size=400) - 1).theta.round().tolist()
        [3.0, 5.0]
    """
    result, notes = fit_with_notes(X, y, mean, theta, names, estimator)
    for note in notes:
        warnings.warn(note, UserWarning, stacklevel=2)
    return result


def fit_with_notes(
    X: object,
    y: object,
    mean: MeanFunction | str | Model | None,
    theta: object,
    names: Sequence[str] | None,
    estimator: str,
    row_names: Sequence[object] | None = None,
    response_name: str | None = None,
) -> tuple[Fit, list[str]]:
    """The work of `fit`, which returns its warnings. They call the rows of X by `row_names`."""
    checks.one_of(estimator, "estimator", ESTIMATORS)
    if response_name is None:
        own_name = y if isinstance(y, str) else getattr(y, "name", None)
        response_name = str(own_name) if own_name else None
    if isinstance(mean, str | Model):
        study = _study_in_words(X, y, mean, theta, names, row_names, response_name)
    else:
        study = _study_in_numbers(X, y, mean, theta, names, row_names, response_name)
    try:
        with one_blas_thread():
            result, notes = _estimate(study, estimator)
    except ValueError as error:  # A note on the model may give the cause.
        raise ValueError(" ".join([str(error), *study.notes])) from None
    return result, [*study.responses.notes(), *study.notes, *notes]


class _FitInput(NamedTuple):
    """The runs and the model, read and checked. If `mean` is None, it is settings @ theta."""

    settings: np.ndarray
    responses: PairedResponses
    mean: MeanFunction | None
    guess: np.ndarray
    names: tuple[str, ...]
    observed: FitData
    notes: list[str]


def _study_in_words(
    X: object,
    y: object,
    mean: str | Model,
    theta: object,
    names: Sequence[str] | None,
    row_names: Sequence[object] | None,
    response_name: str | None,
) -> _FitInput:
    columns, responses, notes = runs_from_table(X, y, row_names)
    stated = FormulaOnRuns.of(mean, columns, theta, response_name, responses)
    formula, guess, table = stated
    names = checks.checked_column_names(formula.names if names is None else names, len(guess))
    notes += notes_on_model(formula, table, check_levels=isinstance(mean, str))
    observed = FitData(
        stated.labels(),
        responses.values,
        response_name or "response",
        is_smooth=not formula.text.categorical_names,
        mean=formula.mean,
        description=tuple(describe_model(formula)),
    )
    if formula.is_linear:
        columns_of_model = checked_gradients(formula, guess, table, table)
        return _FitInput(columns_of_model, responses, None, guess, names, observed, notes)
    return _FitInput(table, responses, formula.mean, guess, names, observed, notes)


def _study_in_numbers(
    X: object,
    y: object,
    mean: MeanFunction | None,
    theta: object,
    names: Sequence[str] | None,
    row_names: Sequence[object] | None,
    response_name: str | None,
) -> _FitInput:
    if (mean is None) != (theta is None):
        raise ValueError("a nonlinear fit needs both mean and a first guess of theta.")
    settings, responses = runs_from_matrix(X, y, mean is None, row_names)
    columns = labels.column_labels(X)
    notes = []
    if mean is None:
        guess = np.zeros(settings.shape[1])
        columns = checks.checked_column_names(columns if names is None else names, len(guess))
        names = columns
        notes = _notes_on_matrix(settings, columns)
        description = [_describe_matrix(settings, columns, response_name or "y")]
    else:
        guess, names = checked_theta(theta, names)
        description = []
    observed = FitData(
        Labels(None, settings, columns),
        responses.values,
        response_name or "response",
        is_smooth=True,
        # A matrix may hold powers and products of one factor, so no curve can be drawn from it.
        mean=None if mean is None else partial(_values_of, mean),
        description=tuple(description),
    )
    return _FitInput(settings, responses, mean, guess, names, observed, notes)


def _describe_matrix(X: np.ndarray, columns: Sequence[str], response_name: str) -> str:
    """The linear model of a plain matrix, as one line."""
    constants = _constant_columns(X)
    if len(constants) == len(columns) == 1:
        return f"Model: {response_name} has the same mean in every run"
    terms = [f"b{k} * {name}" for k, name in enumerate(columns, 1)]
    if len(terms) > _MOST_TERMS_SHOWN:
        terms = [*terms[:3], "...", terms[-1]]
    intercept = f"{columns[constants[0]]} as the intercept" if constants.size else "no intercept"
    return f"Model: {response_name} = {' + '.join(terms)}, with {intercept}"


def _constant_columns(X: np.ndarray) -> np.ndarray:
    return np.flatnonzero((np.ptp(X, axis=0) == 0) & (X[0] != 0))


def _notes_on_matrix(X: np.ndarray, columns: Sequence[str]) -> list[str]:
    """A note if a constant column stands beside the rounded components of a mixture."""
    constants = _constant_columns(X)
    components = mixture_components(X) if constants.size else []
    if not components:
        return []
    return [
        f"The sum {' + '.join(columns[k] for k in components)} is nearly the same in every run, as "
        f'in a mixture, so the constant column "{columns[constants[0]]}" repeats those terms. '
        'Leave it out, or give a formula that starts with "0 +".'
    ]


def _values_of(mean: MeanFunction, settings: np.ndarray, theta: np.ndarray) -> np.ndarray:
    from ..spaces.gradients.mean_function import DifferentiableMean

    return DifferentiableMean(mean).evaluate_with_limits(settings, theta)[0]


def _estimate(study: _FitInput, estimator: str) -> tuple[Fit, list[str]]:
    y = study.responses.values
    _require_usable(y, len(study.guess))
    name_rows = study.responses.name_rows
    problem: LeastSquaresProblem
    if study.mean is None:
        problem = LinearLeastSquares(study.settings, y, study.names)
    else:
        problem = NonlinearLeastSquares(study.mean, study.settings, study.guess, y, study.names)
    try:
        first = problem.solve()
    except NoEstimateError as error:
        raise explain_failure(error, problem, error.last_fit, name_rows) from None
    ols = LinearisedFit(first.theta, first.residuals, first.coordinates.all_rows)
    try:
        shape = ResidualShape.of(first.residuals, y)
    except ValueError as error:  # Beside a wild reading, the other residuals all look alike.
        raise explain_failure(error, problem, ols, name_rows) from None

    estimate = ESTIMATORS[estimator](first, shape)
    result = Fit(
        names=study.names,
        theta=estimate.theta,
        covariance=estimate.covariance,
        ols_theta=first.theta,
        ols_covariance=ols_covariance(first),
        sigma2=estimate.sigma2,
        t=shape.t,
        residuals=estimate.residuals,
        ols_residuals=first.residuals,
        observed=study.observed,
        estimator=estimator,
    )
    notes = diagnose(problem, ols, name_rows)
    return result, [*notes, estimate.warning] if estimate.warning else notes


def _require_usable(y: np.ndarray, q: int) -> None:
    if len(y) < q + _SPARE_RUNS:
        raise ValueError(
            f"{len(y)} runs are too few: {q} parameters and the shape of the errors need at least "
            f"{q + _SPARE_RUNS}, and many more to be reliable."
        )
    magnitude = np.abs(y).max()
    if magnitude >= 1e150 or 0 < magnitude < 1e-130:
        raise ValueError("the variance of y lies beyond the range of float64: change its units.")
    if not np.ptp(y):
        raise ValueError(
            f"every response is {y[0]:g}, so there is no spread to fit: check the column."
        )
