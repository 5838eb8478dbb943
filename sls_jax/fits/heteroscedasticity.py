"""Tests of whether the errors have the same spread in every run.

Second-order least squares (SLS) assumes that they do. `uneven_spread_note` gives the warning of the
first of these tests that finds something:

1. Among groups of replicates, a trend of the spread with the mean.
2. Among the residuals, a trend of their size with the fitted mean (Spearman's test).
3. Among groups of replicates, any difference in spread (like Bartlett's test).
4. Among the residuals, a change of their size with the model's terms (like Glejser's test).

The usual tests assume normal errors, and raise false alarms for skewed ones. These take their
null distributions from exponential errors, or from the residuals themselves.
`scripts/bench diagnostics` counts their alarms.
"""

from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np
from jaxtyping import Float

from .data import RowNamer
from .goodness_of_fit import standardised_ranks

# The rank correlation that shows a trend, in its standard deviations under the model.
_TREND_THRESHOLD = 3.3
# The chances of a false alarm from replicates: of a trend with the mean, and of any difference.
_TREND_LEVEL = 0.002
_DIFFERENCE_LEVEL = 0.0015
# The chance of a false alarm of a change with the model's terms, and the runs that its test needs.
_TERMS_LEVEL = 0.0005
_MIN_RUNS_PER_TERM = 25
# The number of simulated samples in a Monte Carlo test.
_SIMULATIONS = 4000
# More groups than these, or more replicates in a group, add time and little power.
_MAX_GROUPS = 60
_MAX_REPLICATES = 40
# From this median size of a group, the replicates' deviations show the law of the errors.
_MIN_SIZE_TO_PERMUTE = 8
# The sentence of each warning that says why uneven spread matters.
_CONSEQUENCE = "SLS is then biased, and both kinds of standard error are wrong."


def uneven_spread_note(
    settings: np.ndarray,
    y: np.ndarray,
    residuals: np.ndarray,
    basis: Float[np.ndarray, "n rank"],
    name_rows: RowNamer,
) -> str | None:
    """A warning if the spread of the errors differs between runs, or else None.

    Args:
        settings: The settings of the runs. Runs with the same settings are replicates.
        y: The responses.
        residuals: The residuals of the ordinary least squares (OLS) fit.
        basis: Orthonormal columns with the span of the gradients of the mean.
        name_rows: Names runs as the user knows them.
    """
    leverages = (basis**2).sum(axis=1)
    groups = _replicate_groups(settings, y)
    trend_note = None
    difference_note = None
    if len(groups) > 1:
        trend_note, difference_note = _replicate_notes(groups, y, residuals, leverages, name_rows)
    return (
        trend_note
        or _residual_trend_note(y, residuals, leverages)
        or difference_note
        or _change_with_terms_note(residuals, basis, name_rows)
    )


def _replicate_groups(settings: np.ndarray, y: np.ndarray) -> list[np.ndarray]:
    """The indices of the runs at each setting that has several, from the smallest group up.

    Too many groups, or too many runs in a group, are cut down. The rows may be sorted by y, so
    those that stay are picked at random.
    """
    _, group_of_run, counts = np.unique(settings, axis=0, return_inverse=True, return_counts=True)
    runs_by_group = np.lexsort([y, group_of_run.ravel()])
    starts = np.cumsum(counts) - counts
    replicated = np.flatnonzero(counts > 1)
    random = np.random.default_rng(0)
    groups = []
    for group in random.permutation(replicated)[:_MAX_GROUPS]:
        runs = runs_by_group[starts[group] : starts[group] + counts[group]]
        groups.append(random.permutation(runs)[:_MAX_REPLICATES])
    return sorted(groups, key=len)


def _replicate_notes(
    groups: list[np.ndarray],
    y: np.ndarray,
    residuals: np.ndarray,
    leverages: np.ndarray,
    name_rows: RowNamer,
) -> tuple[str | None, str | None]:
    """Compare the spreads of groups of replicates, each given by the indices of its runs.

    The tests measure a group's spread by the mean distance from its median. The warnings quote
    standard deviations.

    Returns:
        A warning of a trend in the spread with the mean, and a warning of any difference in
        spread. Either is None if its test finds nothing.
    """
    sizes = np.array([len(runs) for runs in groups])
    deviations = np.concatenate([y[runs] - y[runs].mean() for runs in groups])
    gaps = np.concatenate([np.diff(np.sort(y[runs])) for runs in groups])
    if not gaps.any():
        return None, None
    # Responses that agree exactly were rounded, so their spread is not zero.
    resolution = gaps[gaps > 0].min() if (gaps == 0).any() else 0.0
    spreads = np.hypot(_mean_deviations(deviations[None], sizes)[0], resolution / 2)
    sigmas = np.array([y[runs].std(ddof=1) for runs in groups])

    first_runs = [runs[0] for runs in groups]
    means = (y - residuals)[first_runs]
    # Those of the fitted means. A small group can understate sigma, so the median is a floor.
    standard_errors = np.maximum(sigmas, np.median(sigmas)) * np.sqrt(leverages[first_runs])
    weights = sizes - 1.0  # The degrees of freedom of each group.
    mean_ranks = _ranks_of_means(means, standard_errors)
    mean_ranks = mean_ranks - np.average(mean_ranks, weights=weights)

    null_laws = _null_laws(deviations, sizes)
    has_trend, has_difference = _monte_carlo_tests(spreads, weights, mean_ranks, null_laws)
    trend_note = None
    if has_trend:
        sd_at_low_mean = _root_mean_square(sigmas[mean_ranks < 0])
        sd_at_high_mean = _root_mean_square(sigmas[mean_ranks > 0])
        trend_note = _trend_message(sd_at_low_mean, sd_at_high_mean)
    difference_note = None
    if has_difference:
        narrowest, widest = _extreme_groups(spreads, weights)
        difference_note = _difference_message(y, groups[narrowest], groups[widest], name_rows)
    return trend_note, difference_note


def _monte_carlo_tests(
    spreads: np.ndarray,
    weights: np.ndarray,
    mean_ranks: np.ndarray,
    null_laws: list[Callable[[], np.ndarray]],
) -> tuple[bool, bool]:
    """Test the spreads of groups against spreads that are simulated with one law for all errors.

    Args:
        spreads: The spread of each group.
        weights: The degrees of freedom of each group.
        mean_ranks: The ranks of the groups' means, with a weighted mean of 0.
        null_laws: Functions that simulate spreads. A result must be significant under them all.

    Returns:
        Whether the spread has a trend with the mean, and whether it differs between the groups.
    """
    # Most data are plainly even, and need no simulation.
    if spreads.max() < 2 * spreads.min():
        return False, False
    trend, difference = _spread_statistics(spreads, weights, mean_ranks)
    # Nor does a small statistic. A log spread on v degrees of freedom has a variance of at least
    # about 1 / (2 v). At that variance, 4 * difference is roughly chi-squared, with a degree of
    # freedom for each group. Each statistic must lie 2.5 standard deviations above its mean.
    has_trend = abs(trend) > 2.5 * np.sqrt(weights @ mean_ranks**2 / 2)
    has_difference = 4 * difference > len(spreads) + 2.5 * np.sqrt(2 * len(spreads))
    for simulate in null_laws:
        if not (has_trend or has_difference):
            break
        null_trends, null_differences = _spread_statistics(simulate(), weights, mean_ranks)
        centre = null_trends.mean()
        critical_trend = np.quantile(np.abs(null_trends - centre), 1 - _TREND_LEVEL)
        has_trend &= abs(trend - centre) > critical_trend
        has_difference &= difference > np.quantile(null_differences, 1 - _DIFFERENCE_LEVEL)
    return bool(has_trend), bool(has_difference)


def _spread_statistics(
    spreads: np.ndarray, weights: np.ndarray, mean_ranks: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The statistics of `_monte_carlo_tests`, for one sample of spreads or for a row per sample.

    Returns:
        The weighted sum of products of log spread with the mean's rank, which measures a trend,
        and a statistic like Bartlett's, which measures any difference.
    """
    log_spreads = np.log(spreads + 1e-12 * spreads.max())
    log_pooled = np.log(spreads @ weights / weights.sum())
    trend = log_spreads @ (weights * mean_ranks)
    difference = log_pooled * weights.sum() - log_spreads @ weights
    return trend, difference


def _extreme_groups(spreads: np.ndarray, weights: np.ndarray) -> tuple[int, int]:
    """The indices of the groups whose spreads lie most clearly below the others, and above them."""
    log_spreads = np.log(spreads)
    scores = np.sqrt(weights) * (log_spreads - np.average(log_spreads, weights=weights))
    return int(scores.argmin()), int(scores.argmax())


def _ranks_of_means(means: np.ndarray, standard_errors: np.ndarray) -> np.ndarray:
    """For each mean, the number of means clearly below it, less the number clearly above it.

    Means that differ only by their errors are tied, because with skewed errors a group whose mean
    is high by chance also has a wide spread.
    """
    differences = means[:, None] - means
    chance_differences = 4 * np.hypot(standard_errors[:, None], standard_errors)
    tolerances = np.maximum(chance_differences, 1e-9 * np.abs(means).max())
    return np.asarray((np.sign(differences) * (np.abs(differences) > tolerances)).sum(axis=1))


def _null_laws(deviations: np.ndarray, sizes: np.ndarray) -> list[Callable[[], np.ndarray]]:
    """Functions that simulate the spreads of groups of these sizes, if all errors have one law.

    Exponential errors stand for skewed ones. Large groups can show a tail that is longer still, so
    their `deviations` from the groups' means are permuted as well.
    """
    laws: list[Callable[[], np.ndarray]] = [partial(_exponential_spreads, tuple(sizes))]
    if np.median(sizes) >= _MIN_SIZE_TO_PERMUTE:
        laws.append(partial(_permuted_spreads, deviations, sizes))
    return laws


@lru_cache(maxsize=4)
def _exponential_spreads(sizes: tuple[int, ...]) -> Float[np.ndarray, "draws groups"]:
    """Simulate the spreads of groups of these sizes with exponential errors."""
    draws = np.random.default_rng(0).exponential(size=(_SIMULATIONS, sum(sizes)))
    return _mean_deviations(draws, np.array(sizes))


def _permuted_spreads(
    deviations: np.ndarray, sizes: np.ndarray
) -> Float[np.ndarray, "draws groups"]:
    """Simulate the spreads of groups of these sizes by permuting the deviations at random."""
    copies = np.tile(deviations, (_SIMULATIONS, 1))
    return _mean_deviations(np.random.default_rng(0).permuted(copies, axis=1), sizes)


def _mean_deviations(values: np.ndarray, sizes: np.ndarray) -> Float[np.ndarray, "draws groups"]:
    """The spread of each group: the mean distance of its values from their median.

    The divisor is size - 0.6, which gives groups of all sizes nearly the same expectation.

    Args:
        values: A sample in each row, which holds the values of one group after another.
        sizes: The sizes of the groups, which must be in ascending order.
    """
    spreads = []
    start = 0
    for size, count in zip(*np.unique(sizes, return_counts=True), strict=True):
        groups = values[:, start : start + size * count].reshape(len(values), count, size)
        ordered = np.sort(groups, axis=2)
        # The distances from the median add up to the upper half's sum less the lower half's.
        half_size = size // 2
        distances = ordered[..., -half_size:].sum(axis=2) - ordered[..., :half_size].sum(axis=2)
        spreads.append(distances / (size - 0.6))
        start += size * count
    return np.hstack(spreads)


def _residual_trend_note(y: np.ndarray, residuals: np.ndarray, leverages: np.ndarray) -> str | None:
    """A warning if the size of the residuals has a trend with the fitted mean, by Spearman's test.

    If the fitted mean takes both signs, its absolute value is tested too.
    """
    is_informative = leverages < 0.9  # Any other residual shows little of its run's error.
    if is_informative.sum() < 12:
        return None
    fitted = (y - residuals)[is_informative]
    relative_variances = 1 - leverages[is_informative]  # Those of residuals, over sigma^2.
    scaled = residuals[is_informative] / np.sqrt(relative_variances)
    magnitudes = np.abs(scaled)
    # The sampling variance of a fitted mean is sigma^2 times its leverage. This is the average.
    fitted_error_variance = np.mean(scaled**2) * np.mean(1 - relative_variances)

    predictors = [fitted]
    if fitted.min() < 0 < fitted.max():
        predictors.append(np.abs(fitted))
    for means in predictors:
        # Means that differ by their errors alone rise with the spread, if the errors are skewed.
        if means.var() <= 4 * fitted_error_variance:
            continue
        tolerance = max(4 * np.sqrt(fitted_error_variance), 1e-9 * np.ptp(means))
        mean_ranks = _ranks_with_tolerance(means, tolerance)
        correlation = np.mean(mean_ranks * standardised_ranks(magnitudes))
        z_score = np.sqrt(relative_variances.sum()) * correlation / _spearman_inflation(scaled)
        if abs(z_score) <= _TREND_THRESHOLD:
            continue
        sd_at_low_mean = _root_mean_square(magnitudes[mean_ranks < 0])
        sd_at_high_mean = _root_mean_square(magnitudes[mean_ranks > 0])
        if max(sd_at_low_mean, sd_at_high_mean) > 1.3 * min(sd_at_low_mean, sd_at_high_mean):
            return _trend_message(sd_at_low_mean, sd_at_high_mean)
    return None


def _ranks_with_tolerance(values: np.ndarray, tolerance: float) -> np.ndarray:
    """Ranks with mean 0 and variance 1, for which values within the tolerance are tied."""
    ordered = np.sort(values)
    below = np.searchsorted(ordered, values - tolerance)
    above = len(values) - np.searchsorted(ordered, values + tolerance, side="right")
    return np.asarray((below - above) / (np.std(below - above) or 1))


def _spearman_inflation(residuals: np.ndarray) -> float:
    """The factor by which skewed errors widen the null law of Spearman's statistic.

    An error in the fitted mean shifts its residuals together, and if they are skewed that changes
    their typical size. `slope` is the rate at which a shift moves the mean standardised rank of the
    sizes, by a central difference. The ranks of n values have a standard deviation of n / sqrt(12).
    """
    magnitudes = np.sort(np.abs(residuals))
    shift = 0.3 * residuals.std()
    rank_if_raised = np.searchsorted(magnitudes, np.abs(residuals + shift)).mean()
    rank_if_lowered = np.searchsorted(magnitudes, np.abs(residuals - shift)).mean()
    slope = 12**0.5 * (rank_if_raised - rank_if_lowered) / (2 * shift * len(magnitudes))
    return max(1.0, float(np.std(standardised_ranks(np.abs(residuals)) - slope * residuals)))


def _change_with_terms_note(
    residuals: np.ndarray, basis: np.ndarray, name_rows: RowNamer
) -> str | None:
    """A warning if the size of the residuals changes with the model's terms, as in Glejser's test.

    Such a change is just what the SLS step mistakes for an error of OLS. It need not follow the
    mean, and in a large sample even a small one biases SLS by several standard errors.
    """
    from scipy.special import chdtri

    run_count, rank = basis.shape
    relative_variances = 1 - (basis**2).sum(axis=1)  # Those of residuals, over sigma^2.
    if run_count < _MIN_RUNS_PER_TERM * rank or relative_variances.min() < 0.5:
        return None
    scaled = residuals / np.sqrt(relative_variances)
    standardised = scaled / scaled.std()
    # A residual's size is measured by log(e^2 + 0.25). That is smooth at 0, where the residuals of
    # coarsely rounded responses tie, and it grows slowly for large e.
    squares = standardised**2 + 0.25
    log_squares = np.log(squares)
    # An error in the fitted mean moves the sizes of skewed residuals one way, which adds variance.
    mean_derivative = np.mean(2 * standardised / squares)
    adjusted_variance = np.var(log_squares - mean_derivative * standardised)

    # Regress the sizes on orthonormal terms that are free of the constant.
    left_vectors, singular_values, _ = np.linalg.svd(
        basis - basis.mean(axis=0), full_matrices=False
    )
    terms = left_vectors[:, singular_values > 1e-6]
    if not terms.size:
        return None
    effects = log_squares @ terms
    variance = max(adjusted_variance, log_squares.var())
    if effects @ effects <= variance * chdtri(len(effects), _TERMS_LEVEL):
        return None

    is_wide = terms @ effects > 0
    wide_sd = _root_mean_square(scaled[is_wide])
    narrow_sd = _root_mean_square(scaled[~is_wide])
    if wide_sd < 1.1 * narrow_sd:
        return None
    return (
        f"the spread of the errors is not constant: it is about {wide_sd:.2g} in "
        f"{name_rows(np.flatnonzero(is_wide).tolist())}, and {narrow_sd:.2g} in the others. "
        f"{_CONSEQUENCE} Transform the response, or fit those runs separately."
    )


def _root_mean_square(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _trend_message(sd_at_low_mean: float, sd_at_high_mean: float) -> str:
    """The warning that the standard deviation of the errors changes with the mean."""
    example = ", for example by its logarithm" if sd_at_high_mean > sd_at_low_mean else ""
    return (
        f"the spread of the errors is not constant: it is about {sd_at_low_mean:.2g} where the "
        f"mean is low and {sd_at_high_mean:.2g} where it is high. {_CONSEQUENCE} "
        f"Transform the response{example}."
    )


def _difference_message(
    y: np.ndarray, narrow_runs: np.ndarray, wide_runs: np.ndarray, name_rows: RowNamer
) -> str:
    """The warning that two groups of replicates have different standard deviations."""
    return (
        "the spread of the errors is not constant: replicates have a standard deviation of "
        f"{y[wide_runs].std(ddof=1):.2g} in {name_rows(sorted(wide_runs))}, and of "
        f"{y[narrow_runs].std(ddof=1):.2g} in {name_rows(sorted(narrow_runs))}. {_CONSEQUENCE} "
        "Check those runs, transform the response, or fit the groups separately."
    )
