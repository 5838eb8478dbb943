"""Tests of whether a fitted mean describes the data.

Each function whose name ends in `_note` makes one test, and returns the text of a warning, or None
if it finds nothing. The thresholds keep false alarms rare for skewed errors too;
`scripts/bench diagnostics` counts them.
"""

from collections.abc import Callable

import numpy as np

# The sentence that ends each warning. A linear fit replaces it with advice of its own.
POOR_FIT_ADVICE = "Check the model, or give another guess of theta."
# The significance level of the lack-of-fit test.
_LACK_OF_FIT_LEVEL = 1e-4
# The serial correlation of ranks that shows a pattern, in its standard deviations under the model.
_PATTERN_THRESHOLD = 4.0
# The search for a pole looks between at most this many settings. It cuts each interval into this
# many pieces, and narrows it this many times.
_MAX_POLE_SETTINGS = 200
_POLE_PIECES = 16
_POLE_REFINEMENTS = 16


def worse_than_constant_note(y: np.ndarray, residuals: np.ndarray) -> str | None:
    """A warning if the fit misses the responses by clearly more than their own mean does."""
    from scipy.special import fdtri

    residual_squares = residuals @ residuals
    total_squares = len(y) * y.var()
    # The residual sum of squares of a true model exceeds the total by at most about sigma^2 times
    # a chi-squared variable on 2 degrees of freedom. The variance of y stands in for sigma^2.
    allowance = 2 * total_squares / (len(y) - 1) * fdtri(2, len(y) - 1, 0.995)
    if residual_squares - total_squares <= allowance:
        return None
    return (
        f"the fit is worse than a constant: its sum of squares is {residual_squares:.3g}, against "
        f"{total_squares:.3g} about the mean of y. {POOR_FIT_ADVICE}"
    )


def lack_of_fit_note(settings: np.ndarray, residuals: np.ndarray, q: int) -> str | None:
    """A warning if replicates agree with each other far better than with the fit.

    This is the F test of lack of fit against pure error, for a model with q parameters.
    """
    from scipy.special import fdtrc

    _, group_of_run, counts = np.unique(settings, axis=0, return_inverse=True, return_counts=True)
    group_of_run = group_of_run.ravel()
    group_means = np.bincount(group_of_run, residuals) / counts
    lack_of_fit = counts @ group_means**2
    pure_error = ((residuals - group_means[group_of_run]) ** 2).sum()
    lack_of_fit_degrees = len(counts) - q
    pure_error_degrees = len(residuals) - len(counts)
    # Long tails make a few pairs look far more alike than they are.
    has_few_replicates = pure_error_degrees < max(3, lack_of_fit_degrees / 2)
    if lack_of_fit_degrees < 1 or has_few_replicates or pure_error <= 1e-20 * lack_of_fit:
        return None
    f_ratio = lack_of_fit / lack_of_fit_degrees / (pure_error / pure_error_degrees)
    # A ratio below 4 is too small to matter, however significant a large sample makes it.
    if f_ratio < 4 or fdtrc(lack_of_fit_degrees, pure_error_degrees, f_ratio) > _LACK_OF_FIT_LEVEL:
        return None
    return (
        "the fit is poor: it misses the means of the replicates by "
        f"{f_ratio**0.5:.2g} times what their own scatter explains. {POOR_FIT_ADVICE}"
    )


def residual_pattern_note(settings: np.ndarray, residuals: np.ndarray) -> str | None:
    """A warning if neighbouring settings have similar residuals, as for a mean of the wrong shape.

    The statistic is the serial correlation of the residuals' ranks, with the runs in the order of
    each factor in turn.
    """
    # The rows may be sorted by y, so ties in a factor are broken at random.
    shuffle = np.random.default_rng(0).permutation(len(residuals))
    ranks = standardised_ranks(residuals)[shuffle]
    for factor in settings.reshape(len(ranks), -1)[shuffle].T:
        ordered = ranks[np.argsort(factor, kind="stable")]
        serial_correlation = np.mean(ordered[1:] * ordered[:-1])
        if serial_correlation > max(0.3, _PATTERN_THRESHOLD / np.sqrt(len(ranks))):
            return (
                "the fit is poor: the data lie above it and below it in long stretches. "
                f"{POOR_FIT_ADVICE}"
            )
    return None


def pole_note(
    mean_at: Callable[[np.ndarray], np.ndarray], settings: np.ndarray, y: np.ndarray
) -> str | None:
    """A warning if the fitted mean has a pole between two settings of the runs.

    The search follows the mean along the line from each setting to the next, and closes in on its
    largest second difference. A pole is a point where the mean is a million times as large as any
    response, and as any mean at the ends of those lines.

    Args:
        mean_at: Gives the fitted mean at each row of a table of settings.
        settings: The settings of the runs.
        y: Their responses.
    """
    distinct = np.unique(settings, axis=0)
    if len(distinct) < 2:
        return None
    evenly_spaced = np.linspace(0, len(distinct) - 1, _MAX_POLE_SETTINGS).round().astype(int)
    distinct = distinct[np.unique(evenly_spaced)]
    magnitudes = np.abs(np.append(mean_at(distinct), y))
    pole_threshold = 1e6 * magnitudes[np.isfinite(magnitudes)].max()

    starts = distinct[:-1]
    ends = distinct[1:]
    intervals = np.arange(len(starts))
    fractions = np.linspace(0, 1, _POLE_PIECES + 1)
    low = starts
    high = ends
    for _ in range(_POLE_REFINEMENTS):
        # The axes are the fraction, the interval and, if there are several, the factor.
        points = low + np.multiply.outer(fractions, high - low)
        with np.errstate(all="ignore"):
            means = mean_at(points.reshape(-1, *low.shape[1:])).reshape(len(fractions), -1)
            second_differences = np.nan_to_num(np.abs(np.diff(means, 2, axis=0)))
        # An observed setting may be a removable singularity, near which rounding error is huge.
        distances = np.minimum(np.abs(points - starts), np.abs(points - ends))
        is_interior = distances > 1e-4 * np.abs(ends - starts)
        is_pole = (np.abs(means) > pole_threshold) & is_interior.reshape(*means.shape, -1).any(-1)
        if is_pole.any():
            pole = np.atleast_1d(points[is_pole][0])
            where = ", ".join(f"{coordinate:.4g}" for coordinate in pole)
            return f"the fitted mean has a pole among the data, near x = {where}. {POOR_FIT_ADVICE}"
        # Keep two pieces on each side of the largest second difference.
        sharpest = second_differences.argmax(0) + 1
        low = points[np.maximum(sharpest - 2, 0), intervals]
        high = points[np.minimum(sharpest + 2, _POLE_PIECES), intervals]
    return None


def mixture_components(X: np.ndarray) -> list[int]:
    """The indices of the columns that look like the components of a mixture experiment, if any.

    Such columns are not negative, and vary widely while their sum is within rounding of a constant.
    """
    ranges = np.ptp(X, axis=0)
    columns = np.flatnonzero((ranges > 0) & (X.min(axis=0) >= 0))
    stride = 1 + len(X) // 5000
    sample = X[::stride, columns] / ranges[columns]
    # In a regression of 1 on these scaled columns, a component's coefficient is the range of its
    # proportion in the mixture, and that of any other column is near 0.
    coefficients = np.linalg.lstsq(sample, np.ones(len(sample)))[0]
    columns = columns[coefficients > 0.02]
    if len(columns) < 2:
        return []
    totals = X[:, columns].sum(axis=1)
    is_constant = np.ptp(totals) < min(0.05 * totals.min(), 0.1 * np.median(ranges[columns]))
    return list(columns.tolist()) if is_constant else []


def standardised_ranks(values: np.ndarray) -> np.ndarray:
    """The ranks of the values, scaled to mean 0 and variance 1. Ties get their mean rank."""
    _, inverse, counts = np.unique(values, return_inverse=True, return_counts=True)
    midranks = (np.cumsum(counts) - counts / 2)[inverse]
    return np.asarray((midranks - midranks.mean()) / (midranks.std() or 1))
