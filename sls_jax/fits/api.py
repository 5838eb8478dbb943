"""The public function `fit`, which estimates the parameters of a mean from measured runs.

A fit reads and checks the runs and the model, finds the ordinary least squares (OLS) estimate,
moves from there to the second-order least squares (SLS) estimate, and makes the diagnostic tests.

A *note* is the text of a warning. Notes are collected and returned, so that the command line can
print and save them, and only `fit` itself issues them as warnings. A *model in words* is a text
such as "y ~ a + b" or "top * x / (half + x)", or a `Model` that was made from one.
"""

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
from .ols import (
    LeastSquaresProblem,
    LinearisedFit,
    LinearLeastSquares,
    NoEstimateError,
    NonlinearLeastSquares,
)
from .result import Fit

# With fewer residual degrees of freedom, the residuals cannot show a variance, a skewness and a
# kurtosis.
_MIN_DEGREES_OF_FREEDOM = 3
# The description of a linear model with more terms than this is abbreviated.
_MAX_TERMS_SHOWN = 8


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

    For N runs, its covariance in a large sample is (1 - t) sigma^2 (G - t g g')^-1 / N, where g is
    the mean of the runs' gradients x in the parameters, G is the mean of x x', and t is the
    asymmetry of the errors. That of OLS is sigma^2 G^-1 / N.

    Args:
        X: The settings, with a run in each row. For a model in words, such as "y ~ a + b", a data
            frame or a dict of columns.
        y: The responses, or for a model in words the name of their column. Series and frames are
            paired by their index. Runs whose response is missing are left out, with a warning.
        mean: None for the mean X @ theta, to which no intercept is added. Otherwise a function
            `mean(x, theta)`, or a model in words: a `model`, or the text of one.
        theta: A first guess, for a nonlinear mean. For a model in words it is a dict.
        names: The names of the parameters.
        estimator: "one-step" takes one scoring step from OLS, which is shorter the less skew the
            residuals show. "minimum" minimises the sum of r'V^-1 r, where
            r = (y - m, y^2 - m^2 - sigma^2) and V is the covariance of r. They agree in large
            samples. In small ones with little skew, the minimum is worse than OLS.

    Returns:
        A `Fit`: the estimates and covariances of both methods, with sigma^2, t and the residuals.

    Raises:
        ValueError: If the data or the model cannot be read, there are fewer than q + 3 runs for q
            parameters, the runs do not determine the parameters, the residuals have too little
            spread to give t, or the search does not converge.

    Warns:
        UserWarning: Of outliers, uneven spread, a poor fit, or a model that may be misread. A row
            is named by its label in the index of X, or else by its position, counted from 0.

    Example:
        >>> import numpy as np
        >>> import sls_jax as sls
        >>> random = np.random.default_rng(0)
        >>> X = random.integers(0, 2, (400, 2))
        >>> y = X @ [3.0, 5.0] + random.exponential(size=400) - 1
        >>> sls.fit(X, y).theta.round().tolist()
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
    """Fit a mean as `fit` does, but return the warnings and do not issue them.

    Args:
        X: The settings, as for `fit`.
        y: The responses, or the name of their column.
        mean: The model, as for `fit`.
        theta: A first guess, for a nonlinear mean.
        names: The names of the parameters.
        estimator: "one-step" or "minimum".
        row_names: What the messages call the rows of X. By default, their labels or positions.
        response_name: What the output calls the response. By default, the name of y's column.

    Returns:
        The fit, and the text of each warning.
    """
    checks.one_of(estimator, "estimator", ESTIMATORS)
    if response_name is None:
        name_of_y = y if isinstance(y, str) else getattr(y, "name", None)
        response_name = str(name_of_y) if name_of_y else None
    if isinstance(mean, str | Model):
        inputs = _read_table_input(X, y, mean, theta, names, row_names, response_name)
    else:
        inputs = _read_array_input(X, y, mean, theta, names, row_names, response_name)
    try:
        with one_blas_thread():
            result, diagnostic_notes = _estimate(inputs, estimator)
    except ValueError as error:  # A note on the model may give the cause.
        raise ValueError(" ".join([str(error), *inputs.notes])) from None
    return result, [*inputs.responses.notes(), *inputs.notes, *diagnostic_notes]


class _FitInput(NamedTuple):
    """The runs and the model of a fit, read and checked.

    Attributes:
        settings: A row for each run that has a response. For a linear mean, the model matrix.
        responses: The responses of those runs, with the rows of X that they came from.
        mean: The nonlinear mean, or None if the mean is settings @ theta.
        guess: The first guess of theta. A linear fit uses only its length.
        names: The names of the parameters.
        observed: The data that the result keeps for printing and plotting.
        notes: Warnings that the data or the model may have been misread.
    """

    settings: np.ndarray
    responses: PairedResponses
    mean: MeanFunction | None
    guess: np.ndarray
    names: tuple[str, ...]
    observed: FitData
    notes: list[str]


def _read_table_input(
    X: object,
    y: object,
    mean: str | Model,
    theta: object,
    names: Sequence[str] | None,
    row_names: Sequence[object] | None,
    response_name: str | None,
) -> _FitInput:
    """Read the arguments of `fit_with_notes` for a model in words, where X has named columns."""
    columns, responses, notes = runs_from_table(X, y, row_names)
    model = FormulaOnRuns.of(mean, columns, theta, response_name, responses)
    formula, guess, settings = model
    names = checks.checked_column_names(formula.names if names is None else names, len(guess))
    notes += notes_on_model(formula, settings, check_levels=isinstance(mean, str))
    observed = FitData(
        labels=model.labels(),
        response=responses.values,
        response_name=response_name or "response",
        is_smooth=not formula.text.categorical_names,
        mean=formula.mean,
        description=tuple(describe_model(formula)),
    )
    if formula.is_linear:
        model_matrix = checked_gradients(formula, guess, settings, settings)
        return _FitInput(model_matrix, responses, None, guess, names, observed, notes)
    return _FitInput(settings, responses, formula.mean, guess, names, observed, notes)


def _read_array_input(
    X: object,
    y: object,
    mean: MeanFunction | None,
    theta: object,
    names: Sequence[str] | None,
    row_names: Sequence[object] | None,
    response_name: str | None,
) -> _FitInput:
    """Read the arguments of `fit_with_notes` for a model matrix, or a mean written in Python."""
    if (mean is None) != (theta is None):
        raise ValueError("a nonlinear fit needs both mean and a first guess of theta.")
    settings, responses = runs_from_matrix(X, y, is_linear=mean is None, row_names=row_names)
    column_names = labels.column_labels(X)
    if mean is None:
        guess = np.zeros(settings.shape[1])
        names = checks.checked_column_names(column_names if names is None else names, len(guess))
        column_names = names
        notes = _notes_on_matrix(settings, names)
        description = [_describe_matrix(settings, names, response_name or "y")]
        # A matrix may hold powers and products of one factor, so no curve can be drawn from it.
        curve = None
    else:
        guess, names = checked_theta(theta, names)
        notes = []
        description = []
        curve = partial(_evaluate_mean, mean)
    observed = FitData(
        labels=Labels(settings=settings, factor_names=column_names),
        response=responses.values,
        response_name=response_name or "response",
        is_smooth=True,
        mean=curve,
        description=tuple(description),
    )
    return _FitInput(settings, responses, mean, guess, names, observed, notes)


def _describe_matrix(X: np.ndarray, column_names: Sequence[str], response_name: str) -> str:
    """The linear model of a plain matrix, as one line of text."""
    constants = _constant_columns(X)
    if len(constants) == len(column_names) == 1:
        return f"Model: {response_name} has the same mean in every run"
    terms = [f"b{number} * {name}" for number, name in enumerate(column_names, 1)]
    if len(terms) > _MAX_TERMS_SHOWN:
        terms = [*terms[:3], "...", terms[-1]]
    intercept = "no intercept"
    if constants.size:
        intercept = f"{column_names[constants[0]]} as the intercept"
    return f"Model: {response_name} = {' + '.join(terms)}, with {intercept}"


def _constant_columns(X: np.ndarray) -> np.ndarray:
    """The indices of the columns that have the same nonzero value in every run."""
    return np.flatnonzero((np.ptp(X, axis=0) == 0) & (X[0] != 0))


def _notes_on_matrix(X: np.ndarray, column_names: Sequence[str]) -> list[str]:
    """A note if X has a constant column, and also columns whose sum is nearly constant.

    Such columns are the components of a mixture. Only their rounding tells them from the constant.
    """
    constants = _constant_columns(X)
    if not constants.size:
        return []
    components = mixture_components(X)
    if not components:
        return []
    total = " + ".join(column_names[index] for index in components)
    return [
        f"The sum {total} is nearly the same in every run, as in a mixture, so the constant "
        f'column "{column_names[constants[0]]}" repeats those terms. '
        'Leave it out, or give a formula that starts with "0 +".'
    ]


def _evaluate_mean(mean: MeanFunction, settings: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """The value at each row of settings of a mean that is written for a single run."""
    from ..spaces.gradients.mean_function import DifferentiableMean

    values, _ = DifferentiableMean(mean).evaluate_with_limits(settings, theta)
    return values


def _estimate(inputs: _FitInput, estimator: str) -> tuple[Fit, list[str]]:
    """Fit by OLS and then by SLS, and return the result with the notes of its diagnostics."""
    y = inputs.responses.values
    _require_usable_responses(y, len(inputs.guess))
    name_rows = inputs.responses.name_rows
    problem: LeastSquaresProblem
    if inputs.mean is None:
        problem = LinearLeastSquares(inputs.settings, y, inputs.names)
    else:
        problem = NonlinearLeastSquares(inputs.mean, inputs.settings, inputs.guess, y, inputs.names)
    try:
        ols = problem.solve()
    except NoEstimateError as error:
        raise explain_failure(error, problem, error.last_fit, name_rows) from None
    linearised = LinearisedFit(ols.theta, ols.residuals, ols.coordinates.all_rows)
    try:
        shape = ResidualShape.of(ols.residuals, y)
    except ValueError as error:  # Beside a gross outlier, the other residuals all look alike.
        raise explain_failure(error, problem, linearised, name_rows) from None

    estimate = ESTIMATORS[estimator](ols, shape)
    result = Fit(
        names=inputs.names,
        theta=estimate.theta,
        covariance=estimate.covariance,
        ols_theta=ols.theta,
        ols_covariance=ols_covariance(ols),
        sigma2=estimate.sigma2,
        t=shape.t,
        residuals=estimate.residuals,
        ols_residuals=ols.residuals,
        observed=inputs.observed,
        estimator=estimator,
    )
    notes = diagnose(problem, linearised, name_rows)
    if estimate.warning:
        notes.append(estimate.warning)
    return result, notes


def _require_usable_responses(y: np.ndarray, q: int) -> None:
    """Refuse responses that are too few for q parameters, too large or small, or all equal."""
    min_runs = q + _MIN_DEGREES_OF_FREEDOM
    if len(y) < min_runs:
        raise ValueError(
            f"{len(y)} runs are too few: {q} parameters and the shape of the errors need at least "
            f"{min_runs}, and many more to be reliable."
        )
    magnitude = np.abs(y).max()
    if magnitude >= 1e150 or 0 < magnitude < 1e-130:
        raise ValueError("the variance of y lies beyond the range of float64: change its units.")
    if not np.ptp(y):
        raise ValueError(
            f"every response is {y[0]:g}, so there is no spread to fit: check the column."
        )
