"""Tests of whether the errors have the same spread in every run. Each gives a message, or None.

The usual tests assume normal errors, and raise false alarms for skewed ones. These are referred to
exponential errors, or to the residuals themselves. `scripts/bench diagnostics` counts their alarms.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial

import numpy as np
from jaxtyping import Float

from .goodness_of_fit import standardised_ranks

# In standard deviations of a rank correlation under the model.
_CLEAR_TREND = 3.3
# The chances of a false alarm from replicates: of a trend with the mean, and of any difference.
_TREND_LEVEL = 0.002
_DIFFERENCE_LEVEL = 0.0015
# The same for a change with the model's terms, whose test needs this many runs for each.
_TERMS_LEVEL = 0.0005
_RUNS_FOR_EACH_TERM = 25
_SIMULATIONS = 4000
# More replicates than these add time, and little power.
_MOST_GROUPS = 60
_MOST_REPLICATES = 40
# From this many replicates, their own deviations show the law of the errors.
_LARGE_GROUP = 8
_HARM = "SLS is then biased, and both kinds of standard error are wrong."


def uneven_spread_note(
    settings: np.ndarray,
    y: np.ndarray,
    residuals: np.ndarray,
    basis: Float[np.ndarray, "n rank"],
    name_rows: Callable[[Sequence[int]], str],
) -> str | None:
    """A sign of uneven spread, from the replicates or else from the residuals.

    `basis` has orthonormal columns with the span of the gradients.
    """
    leverages = (basis**2).sum(axis=1)
    groups = _replicates(settings, y)
    trend = None
    difference = None
    if len(groups) > 1:
        trend, difference = _among_replicates(groups, y, residuals, leverages, name_rows)
    return (
        trend
        or _trend_in_residuals(y, residuals, leverages)
        or difference
        or _change_with_terms(residuals, basis, name_rows)
    )


def _replicates(settings: np.ndarray, y: np.ndarray) -> list[np.ndarray]:
    """The places of the runs at each setting that has several, from the smallest group up."""
    _, group, counts = np.unique(settings, axis=0, return_inverse=True, return_counts=True)
    # Rows may be sorted by y, so those that a large group gives are picked at random.
    random = np.random.default_rng(0)
    by_group = np.lexsort([y, group.ravel()])
    starts = np.cumsum(counts) - counts
    repeated = np.flatnonzero(counts > 1)
    chosen = random.permutation(repeated)[:_MOST_GROUPS]
    groups = [by_group[starts[k] : starts[k] + counts[k]] for k in chosen]
    return sorted((random.permutation(runs)[:_MOST_REPLICATES] for runs in groups), key=len)


def _among_replicates(
    groups: list[np.ndarray],
    y: np.ndarray,
    residuals: np.ndarray,
    leverages: np.ndarray,
    name_rows: Callable[[Sequence[int]], str],
) -> tuple[str | None, str | None]:
    """Monte Carlo tests of a trend in the replicates' spread, and of any difference in it."""
    sizes = np.array([len(runs) for runs in groups])
    deviations = np.concatenate([y[runs] - y[runs].mean() for runs in groups])
    steps = np.concatenate([np.diff(np.sort(y[runs])) for runs in groups])
    if not steps.any():
        return None, None
    # Readings that agree exactly were rounded, so their spread is not zero.
    resolution = steps[steps > 0].min() if (steps == 0).any() else 0.0
    spreads = np.hypot(_mean_deviations(deviations[None], sizes)[0], resolution / 2)
    sigmas = np.array([y[runs].std(ddof=1) for runs in groups])

    firsts = [runs[0] for runs in groups]
    means = (y - residuals)[firsts]
    standard_errors = np.maximum(sigmas, np.median(sigmas)) * np.sqrt(leverages[firsts])
    scores = _scores_of_means(means, standard_errors)
    weights = sizes - 1.0
    scores = scores - np.average(scores, weights=weights)

    def statistics(spreads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The covariance of log spread with the mean's rank, and a statistic like Bartlett's."""
        logarithms = np.log(spreads + 1e-12 * spreads.max())
        pooled = np.log(spreads @ weights / weights.sum())
        return logarithms @ (weights * scores), pooled * weights.sum() - logarithms @ weights

    trend, difference = statistics(spreads)
    # Most data are plainly even, and need no simulation. A log spread has a variance over 1 / 2v.
    if spreads.max() < 2 * spreads.min():
        return None, None
    has_trend = abs(trend) > 2.5 * np.sqrt(weights @ scores**2 / 2)
    has_difference = 4 * difference > len(groups) + 2.5 * np.sqrt(2 * len(groups))
    for simulate in _null_laws(deviations, sizes):
        if has_trend or has_difference:
            null_trends, null_differences = statistics(simulate())
            centre = null_trends.mean()
            trend_limit = np.quantile(np.abs(null_trends - centre), 1 - _TREND_LEVEL)
            has_trend &= abs(trend - centre) > trend_limit
            has_difference &= difference > np.quantile(null_differences, 1 - _DIFFERENCE_LEVEL)

    trend_note = None
    if has_trend:
        low, high = (np.sqrt(np.mean(sigmas[side] ** 2)) for side in (scores < 0, scores > 0))
        trend_note = _trend_message(low, high)
    difference_note = None
    if has_difference:
        tight, wide = (groups[k] for k in _extremes(spreads, weights))
        difference_note = (
            "the spread of the errors is not constant: replicates have a standard deviation of "
            f"{y[wide].std(ddof=1):.2g} in {name_rows(sorted(wide))}, and of "
            f"{y[tight].std(ddof=1):.2g} in {name_rows(sorted(tight))}. {_HARM} "
            "Check those runs, transform the response, or fit the groups separately."
        )
    return trend_note, difference_note


def _extremes(spreads: np.ndarray, weights: np.ndarray) -> tuple[int, int]:
    """The groups whose spreads lie most clearly below the others, and above them."""
    logarithms = np.log(spreads)
    scores = np.sqrt(weights) * (logarithms - np.average(logarithms, weights=weights))
    return int(scores.argmin()), int(scores.argmax())


def _scores_of_means(means: np.ndarray, standard_errors: np.ndarray) -> np.ndarray:
    """Ranks of the means, in which those that differ only by their own errors are tied.

    If errors are skewed, a group whose mean is high by chance also has a wide spread.
    """
    differences = means[:, None] - means
    chance = 4 * np.hypot(standard_errors[:, None], standard_errors)
    least = np.maximum(chance, 1e-9 * np.abs(means).max())
    return np.asarray((np.sign(differences) * (np.abs(differences) > least)).sum(axis=1))


def _null_laws(deviations: np.ndarray, sizes: np.ndarray) -> list[Callable[[], np.ndarray]]:
    """Ways to simulate the groups' spreads if the errors have one law. A sign must pass them all.

    Exponential errors stand for skewed ones. Large groups can show a tail that is longer still.
    """
    laws: list[Callable[[], np.ndarray]] = [partial(_exponential_spreads, tuple(sizes))]
    if np.median(sizes) >= _LARGE_GROUP:
        laws.append(partial(_permuted_spreads, deviations, sizes))
    return laws


@lru_cache(maxsize=4)
def _exponential_spreads(sizes: tuple[int, ...]) -> Float[np.ndarray, "draws groups"]:
    draws = np.random.default_rng(0).exponential(size=(_SIMULATIONS, sum(sizes)))
    return _mean_deviations(draws, np.array(sizes))


def _permuted_spreads(
    deviations: np.ndarray, sizes: np.ndarray
) -> Float[np.ndarray, "draws groups"]:
    copies = np.tile(deviations, (_SIMULATIONS, 1))
    return _mean_deviations(np.random.default_rng(0).permuted(copies, axis=1), sizes)


def _mean_deviations(values: np.ndarray, sizes: np.ndarray) -> Float[np.ndarray, "draws groups"]:
    """The mean distance of each group's values from their median. The sizes must be in order."""
    spreads = []
    start = 0
    for size, count in zip(*np.unique(sizes, return_counts=True), strict=True):
        block = values[:, start : start + size * count].reshape(len(values), count, size)
        ordered = np.sort(block, axis=2)
        half = size // 2
        distances = ordered[..., -half:].sum(axis=2) - ordered[..., :half].sum(axis=2)
        spreads.append(distances / (size - 0.6))  # The mean is then alike for every size.
        start += size * count
    return np.hstack(spreads)


def _trend_in_residuals(y: np.ndarray, residuals: np.ndarray, leverages: np.ndarray) -> str | None:
    """Spearman's test of the size of a residual against the fitted mean, and against its size."""
    free = leverages < 0.9
    if free.sum() < 12:
        return None
    fitted = (y - residuals)[free]
    spare = 1 - leverages[free]
    scaled = residuals[free] / np.sqrt(spare)
    sizes = np.abs(scaled)
    noise = np.mean(scaled**2) * np.mean(1 - spare)
    for means in (fitted, np.abs(fitted)) if fitted.min() < 0 < fitted.max() else (fitted,):
        # Means that differ by their own errors alone rise with the spread, if errors are skewed.
        if means.var() <= 4 * noise:
            continue
        order = _loose_ranks(means, max(4 * np.sqrt(noise), 1e-9 * np.ptp(means)))
        score = (
            np.sqrt(spare.sum()) * np.mean(order * standardised_ranks(sizes)) / _inflation(scaled)
        )
        if abs(score) <= _CLEAR_TREND:
            continue
        low, high = (np.sqrt(np.mean(sizes[side] ** 2)) for side in (order < 0, order > 0))
        if max(low, high) > 1.3 * min(low, high):
            return _trend_message(low, high)
    return None


def _change_with_terms(
    residuals: np.ndarray, basis: np.ndarray, name_rows: Callable[[Sequence[int]], str]
) -> str | None:
    """A test like Glejser's, of the sizes of the residuals against the terms of the model.

    Such a change is just what the SLS step mistakes for an error of OLS. It need not follow the
    mean, and in a large sample even a small one biases SLS by several standard errors.
    """
    from scipy.special import chdtri

    runs, rank = basis.shape
    spare = 1 - (basis**2).sum(axis=1)
    if runs < _RUNS_FOR_EACH_TERM * rank or spare.min() < 0.5:
        return None
    scaled = residuals / np.sqrt(spare)
    scores = scaled / scaled.std()
    # The size is smooth at 0, since coarse readings tie there, and it grows slowly in the tails.
    squares = scores**2 + 0.25
    sizes = np.log(squares)
    # A fitted mean that is off moves the sizes of skewed residuals one way, which adds variance.
    variance = np.var(sizes - np.mean(2 * scores / squares) * scores)
    left, lengths, _ = np.linalg.svd(basis - basis.mean(axis=0), full_matrices=False)
    terms = left[:, lengths > 1e-6]
    if not terms.size:
        return None
    effects = sizes @ terms
    if effects @ effects <= max(variance, sizes.var()) * chdtri(len(effects), _TERMS_LEVEL):
        return None
    is_wide = terms @ effects > 0
    wide, tight = (np.sqrt(np.mean(scaled[side] ** 2)) for side in (is_wide, ~is_wide))
    if wide < 1.1 * tight:
        return None
    return (
        f"the spread of the errors is not constant: it is about {wide:.2g} in "
        f"{name_rows(np.flatnonzero(is_wide).tolist())}, and {tight:.2g} in the others. {_HARM} "
        "Transform the response, or fit those runs separately."
    )


def _loose_ranks(values: np.ndarray, tolerance: float) -> np.ndarray:
    """Ranks with mean 0 and variance 1, for which values within the tolerance are tied."""
    ordered = np.sort(values)
    below = np.searchsorted(ordered, values - tolerance)
    above = len(values) - np.searchsorted(ordered, values + tolerance, side="right")
    return np.asarray((below - above) / (np.std(below - above) or 1))


def _inflation(residuals: np.ndarray) -> float:
    """The factor by which skewed errors widen the null law of Spearman's statistic.

    A fitted mean that is off moves the sizes of all its residuals one way.
    """
    sizes = np.sort(np.abs(residuals))
    shift = 0.3 * residuals.std()
    up, down = (np.searchsorted(sizes, np.abs(residuals + x)).mean() for x in (shift, -shift))
    slope = 12**0.5 * (up - down) / (2 * shift * len(sizes))
    return max(1.0, float(np.std(standardised_ranks(np.abs(residuals)) - slope * residuals)))


def _trend_message(low: float, high: float) -> str:
    example = ", for example by its logarithm" if high > low else ""
    return (
        f"the spread of the errors is not constant: it is about {low:.2g} where the mean is low "
        f"and {high:.2g} where it is high. {_HARM} Transform the response{example}."
    )
