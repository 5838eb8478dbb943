"""The search for outliers: runs that lie further from the fit than skewed errors would put them.

A run is tested by its studentised residual from a fit without it, and without the other suspects,
so that neither high leverage nor a second outlier can hide it. The sets of suspects come from
*deletion paths*, which are sequences of fits that each leave out one more run. The outliers are
the largest such set whose residuals all exceed a critical value: Bonferroni's for normal errors,
widened for a lognormal tail. A nonlinear mean is replaced by its tangent, which is its linear
approximation in the parameters.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .ols import LeastSquaresProblem, LinearisedFit, RunMask

# The chance of a false alarm in a whole fit, before the allowance for skewed errors.
_FALSE_ALARM_LEVEL = 0.004
# No deletion path leaves out more runs than this.
_MAX_OUTLIERS = 12
# The errors' tail is taken to be that of a lognormal law. The standard deviation of its logarithm
# is what the other residuals show, plus this margin over the root of their degrees of freedom.
_LOG_SD_MARGIN = 1.5
# The limit on that standard deviation, unless 1.2 times what the residuals show is higher.
_USUAL_MAX_LOG_SD = 0.55
# A run whose leverage is this near 1 is fitted exactly, and cannot be tested against the others.
_EXACT_FIT_TOLERANCE = 1e-10
# A run with more leverage than this lies far outside the others, and is a suspect already.
_REMOTE_LEVERAGE = 0.9
# Sigma is at least this multiple of the spread of the runs with a similar mean. The second is for
# errors whose spread may be uneven.
_LOCAL_MULTIPLE = 0.7
_LOCAL_MULTIPLE_IF_UNEVEN = 2.0


def find_outliers(
    problem: LeastSquaresProblem, fit: LinearisedFit, is_spread_even: bool = True
) -> Int[np.ndarray, "k"]:
    """The indices of the outlying runs, in ascending order.

    Args:
        problem: The runs and their mean.
        fit: The ordinary least squares fit to all the runs.
        is_spread_even: Whether the errors are taken to have one spread. If not, an outlier must
            stand out much further from the runs with a similar mean.
    """
    local_multiple = _LOCAL_MULTIPLE if is_spread_even else _LOCAL_MULTIPLE_IF_UNEVEN
    if not problem.is_linear:
        # An outlier can pull a curve out of shape, so take the tangent at a fit without suspects.
        fit = _refit_without_suspects(problem, fit)
    basis = orthonormal_basis(fit.gradients)
    return _linear_outliers(basis, fit.residuals, problem.y, local_multiple)


def orthonormal_basis(gradients: np.ndarray) -> Float[np.ndarray, "n rank"]:
    """Orthonormal columns with the span of the gradients. A row's squares sum to its leverage."""
    magnitudes = np.abs(gradients).max(axis=0)
    scaled = gradients / np.where(magnitudes > 0, magnitudes, 1)
    left_vectors, singular_values, _ = np.linalg.svd(scaled, full_matrices=False)
    return np.asarray(left_vectors[:, singular_values > 1e-13 * singular_values[0]])


def mask_without(left_out: np.ndarray, run_count: int) -> RunMask:
    """The mask that keeps every run but those whose indices are given."""
    kept = np.ones(run_count, bool)
    kept[left_out] = False
    return kept


class DeletionFit(NamedTuple):
    """A linear least squares fit from which some runs are left out.

    Attributes:
        left_out: The indices of those runs, in the order of their deletion.
        residuals: The residual of every run from this fit, whether it is left out or not.
        leverages: x'(X'X)^-1 x for the row x of every run, where X has the rows still in the fit.
            For a run that is left out it may exceed 1.
    """

    left_out: Int[np.ndarray, "k"]
    residuals: Float[np.ndarray, "n"]
    leverages: Float[np.ndarray, "n"]

    def without(self, run: int, basis: np.ndarray) -> "DeletionFit":
        """The fit with one more run left out, by the Sherman-Morrison formula.

        Args:
            run: The index of that run.
            basis: The model matrix of all the runs, with orthonormal columns.
        """
        # With the deleted rows D, X'X = I - D'D, and Woodbury's identity gives (X'X)^-1 x.
        deleted = basis[self.left_out]
        capacitance = np.eye(len(deleted)) - deleted @ deleted.T
        direction = basis[run] + deleted.T @ np.linalg.solve(capacitance, deleted @ basis[run])
        cross_leverages = basis @ direction
        relative_variance = 1 - self.leverages[run]  # That of the run's residual, over sigma^2.
        return DeletionFit(
            left_out=np.append(self.left_out, run),
            residuals=self.residuals + cross_leverages * self.residuals[run] / relative_variance,
            leverages=self.leverages + cross_leverages**2 / relative_variance,
        )

    @property
    def is_testable(self) -> Bool[np.ndarray, "n"]:
        """For each run, whether it is in the fit and is not fitted exactly."""
        is_testable = self.leverages < 1 - _EXACT_FIT_TOLERANCE
        is_testable[self.left_out] = False
        return np.asarray(is_testable)

    @property
    def scaled_residuals(self) -> np.ndarray:
        """The residuals scaled to the variance of an error, with 0 for a run that is untestable."""
        is_testable = self.is_testable
        relative_variances = np.where(is_testable, 1 - self.leverages, 1)
        return np.where(is_testable, self.residuals, 0) / np.sqrt(relative_variances)


def _refit_without_suspects(problem: LeastSquaresProblem, fit: LinearisedFit) -> LinearisedFit:
    """Refit without each set of suspects, and return the refit with the least mean square.

    If there are no suspects, or no refit is finite, the result is `fit` itself.
    """
    mean_squares = []
    refits = []
    for suspects in _suspect_sets(orthonormal_basis(fit.gradients), fit.residuals):
        kept = mask_without(suspects, len(problem.y))
        refit = problem.refit(kept, fit.theta)
        if np.abs(refit.residuals).max() < 1e150 and np.isfinite(refit.gradients).all():
            mean_squares.append(np.mean(refit.residuals[kept] ** 2))
            refits.append(refit)
    if not refits:
        return fit
    return refits[np.argmin(mean_squares)]


def _suspect_sets(basis: np.ndarray, residuals: np.ndarray) -> list[np.ndarray]:
    """The distinct sets of runs that the deletion paths leave out in the end."""
    final_sets = [path[-1].left_out for path in _deletion_paths(basis, residuals) if path]
    distinct = {frozenset(runs.tolist()): runs for runs in final_sets}
    return list(distinct.values())


def _linear_outliers(
    basis: np.ndarray, residuals: np.ndarray, y: np.ndarray, local_multiple: float
) -> np.ndarray:
    """The largest set of runs on a deletion path that all stand out from the fit without them.

    Of two sets of one size, that which leaves the smaller residuals is taken.
    """
    min_sigma = _rounding_sd(y)
    significant = [
        fit
        for path in _deletion_paths(basis, residuals)
        for fit in path
        if _all_stand_out(fit, basis.shape[1], y, min_sigma, local_multiple)
    ]
    if not significant:
        return np.zeros(0, int)
    best = max(significant, key=lambda fit: (len(fit.left_out), -np.sum(fit.scaled_residuals**2)))
    return np.sort(best.left_out)


def _deletion_paths(basis: np.ndarray, residuals: np.ndarray) -> Iterator[list[DeletionFit]]:
    """Sequences of fits, in which each fit leaves out one more run than the one before.

    The first path deletes the largest scaled residual at every step. Runs with the same mistyped
    setting pull the fit towards them and mask each other. So up to three more paths begin by
    deleting the largest leverages, where those are high enough to be suspect.
    """
    run_count, rank = basis.shape
    max_deleted = min((run_count - rank) // 3, max(3, run_count // 10), _MAX_OUTLIERS)
    fit = DeletionFit(
        left_out=np.zeros(0, int),
        residuals=residuals - basis @ (residuals @ basis),
        leverages=(basis**2).sum(1),
    )
    yield _delete_largest_residuals(fit, basis, max_deleted)
    for _ in range(min(max_deleted, 3)):
        run = int(np.where(fit.is_testable, fit.leverages, 0).argmax())
        is_remote = fit.leverages[run] > max(_REMOTE_LEVERAGE, 2 * rank / run_count)
        fit = fit.without(run, basis)
        if is_remote:
            yield [fit, *_delete_largest_residuals(fit, basis, max_deleted)]


def _delete_largest_residuals(
    fit: DeletionFit, basis: np.ndarray, max_deleted: int
) -> list[DeletionFit]:
    """The fits that follow `fit` as the run with the largest scaled residual is deleted in turn."""
    path = []
    while len(fit.left_out) < max_deleted and fit.scaled_residuals.any():
        fit = fit.without(int(np.abs(fit.scaled_residuals).argmax()), basis)
        path.append(fit)
    return path


def _all_stand_out(
    fit: DeletionFit, rank: int, y: np.ndarray, min_sigma: float, local_multiple: float
) -> bool:
    """Whether every run that is left out of a fit is too far from it to be an ordinary error.

    Args:
        fit: The fit without the suspects.
        rank: The rank of the model matrix.
        y: The responses of all the runs.
        min_sigma: A lower bound on the standard deviation sigma of the errors.
        local_multiple: For each suspect, sigma is also at least this multiple of the spread of the
            runs with a similar mean.
    """
    run_count = len(y)
    suspects = fit.left_out
    degrees_of_freedom = run_count - rank - len(suspects)
    others = np.flatnonzero(fit.is_testable)
    sigma = np.sqrt(np.sum(fit.residuals[others] ** 2) / degrees_of_freedom)
    # A prediction error has the variance sigma^2 (1 + leverage). These are scaled to sigma^2.
    prediction_errors = fit.residuals[suspects] / np.sqrt(1 + fit.leverages[suspects])
    if np.abs(prediction_errors).min() <= 3 * sigma:
        return False
    sigma = max(sigma, min_sigma, 1e-13 * np.abs(y[others]).max())

    scaled = fit.scaled_residuals[others]
    skewness = np.mean((scaled - scaled.mean()) ** 3) / max(scaled.std(), sigma) ** 3
    fitted = y - fit.residuals
    neighbour_count = max(4, run_count // 10)
    for run, error in zip(suspects, prediction_errors, strict=True):
        critical_value = _critical_value(
            run_count,
            suspect_count=len(suspects),
            degrees_of_freedom=degrees_of_freedom,
            skewness=np.sign(error) * skewness,
            leverage=fit.leverages[run],
        )
        # Where the spread is uneven, a run must also stand out from those with a similar mean.
        nearest = np.argsort(np.abs(fitted[others] - fitted[run]), kind="stable")
        local_sigma = np.sqrt(np.mean(scaled[nearest[:neighbour_count]] ** 2))
        if abs(error) <= critical_value * max(sigma, local_multiple * local_sigma):
            return False
    return True


def _rounding_sd(y: np.ndarray) -> float:
    """The standard deviation of the error that rounding has left in the responses.

    It bounds sigma from below, since coarse responses can fit exactly by chance. They are taken to
    be rounded to the coarsest usual unit, such as 0.1 or 5, that divides them.
    """
    stride = 1 + len(y) // 1000
    sample = np.unique(y)[::stride]
    magnitude = np.median(np.abs(sample)) or np.abs(sample).max()
    powers_of_ten = 10 ** (np.floor(np.log10(magnitude)) - np.arange(7))
    for unit in np.outer(powers_of_ten, [5, 2.5, 2, 1]).ravel():
        multiples = sample / unit
        if np.abs(multiples - multiples.round()).max() < 1e-6 and unit <= magnitude:
            return float(unit / 12**0.5)  # That of a uniform law of this width.
    return float(1e-13 * magnitude)


def _critical_value(
    run_count: int, suspect_count: int, degrees_of_freedom: int, skewness: float, leverage: float
) -> float:
    """The value that a suspect's studentised residual must exceed for the run to be an outlier.

    By chance alone, `suspect_count` runs of a fit rarely all exceed it.

    Args:
        run_count: The number of all the runs.
        suspect_count: The number of runs that are left out of the fit.
        degrees_of_freedom: The residual degrees of freedom of the fit without them.
        skewness: That of the other residuals. It is positive if their long tail is on the side of
            the run that is tested.
        leverage: That of the run that is tested, in the fit without it.
    """
    from scipy.special import fdtri, ndtri, stdtrit

    # Bonferroni's critical values for normal errors: over the runs, and over the sets of this size.
    level_per_run_and_side = _FALSE_ALARM_LEVEL / (2 * run_count)
    level_per_set = _FALSE_ALARM_LEVEL / math.comb(run_count, suspect_count)
    single = -stdtrit(degrees_of_freedom, level_per_run_and_side)
    # This is the root of the upper quantile of F, found from the lower quantile of 1 / F.
    joint = fdtri(degrees_of_freedom, suspect_count, level_per_set) ** -0.5

    # A lognormal law has the skewness u^3 + 3 u, where u^2 = exp(log_sd^2) - 1.
    u = 2 * np.sinh(np.arcsinh(skewness / 2) / 3)
    observed_log_sd = np.sign(u) * np.sqrt(np.log1p(u**2))
    max_log_sd = max(_USUAL_MAX_LOG_SD, 1.2 * observed_log_sd)
    log_sd = min(observed_log_sd + _LOG_SD_MARGIN / np.sqrt(degrees_of_freedom), max_log_sd)
    log_sd = max(log_sd, 0.1)

    # The same quantile of the normal law and of that lognormal law, with mean 0 and variance 1.
    normal = -ndtri(level_per_run_and_side)
    lognormal = np.expm1(log_sd * normal - log_sd**2 / 2) / np.sqrt(np.expm1(log_sd**2))
    # At a high leverage, a prediction error is mostly that of the fitted mean. That is an average
    # of many errors, and so has a shorter tail.
    tail_weight = (1 + leverage) ** -0.25
    return float(max(single, joint) * (1 + tail_weight * (lognormal / normal - 1)))
