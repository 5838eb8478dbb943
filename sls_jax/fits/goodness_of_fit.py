"""Signs that a mean does not fit the data. Each gives a message, or None.

The thresholds keep false alarms rare for skewed errors too; `scripts/bench diagnostics` counts.
"""

from collections.abc import Callable

import numpy as np

_RARE = 1e-4
# In standard deviations of a rank correlation under the model.
_CLEAR_PATTERN = 4.0
POOR_FIT_ADVICE = "Check the model, or give another guess of theta."


def worse_than_constant_note(y: np.ndarray, residuals: np.ndarray) -> str | None:
    """The fit misses the data by more than their own mean does."""
    from scipy.special import fdtri

    fitted, flat = residuals @ residuals, len(y) * y.var()
    # A true model trails the constant by less than two squared normal errors.
    if fitted - flat <= 2 * flat / (len(y) - 1) * fdtri(2, len(y) - 1, 0.995):
        return None
    return (
        f"the fit is worse than a constant: its sum of squares is {fitted:.3g}, against "
        f"{flat:.3g} about the mean of y. {POOR_FIT_ADVICE}"
    )


def lack_of_fit_note(settings: np.ndarray, residuals: np.ndarray, q: int) -> str | None:
    """Replicates agree with each other far better than with the fit."""
    from scipy.special import fdtrc

    _, group, counts = np.unique(settings, axis=0, return_inverse=True, return_counts=True)
    means = np.bincount(group.ravel(), residuals) / counts
    missed, pure = counts @ means**2, ((residuals - means[group.ravel()]) ** 2).sum()
    spare, repeats = len(counts) - q, len(residuals) - len(counts)
    # Long tails make a few pairs look far more alike than they are.
    if spare < 1 or repeats < max(3, spare / 2) or pure <= 1e-20 * missed:
        return None
    ratio = missed / spare / (pure / repeats)
    if ratio < 4 or fdtrc(spare, repeats, ratio) > _RARE:
        return None
    return (
        "the fit is poor: it misses the means of the replicates by "
        f"{ratio**0.5:.2g} times what their own scatter explains. {POOR_FIT_ADVICE}"
    )


def residual_pattern_note(settings: np.ndarray, residuals: np.ndarray) -> str | None:
    """The residuals of neighbouring settings are alike, so the curve misses the data's shape."""
    shuffled = np.random.default_rng(0).permutation(len(residuals))  # Rows may be sorted by y.
    scores = standardised_ranks(residuals)[shuffled]
    for factor in settings.reshape(len(scores), -1)[shuffled].T:
        ordered = scores[np.argsort(factor, kind="stable")]
        likeness = np.mean(ordered[1:] * ordered[:-1])
        if likeness > max(0.3, _CLEAR_PATTERN / np.sqrt(len(scores))):
            return (
                "the fit is poor: the data lie above it and below it in long stretches. "
                f"{POOR_FIT_ADVICE}"
            )
    return None


def pole_note(
    mean_at: Callable[[np.ndarray], np.ndarray], settings: np.ndarray, y: np.ndarray
) -> str | None:
    """Follow the fitted mean from each setting to the next, closing in on its sharpest bend."""
    distinct = np.unique(settings, axis=0)
    if len(distinct) < 2:
        return None
    distinct = distinct[np.unique(np.linspace(0, len(distinct) - 1, 200).round().astype(int))]
    low, high, shares = distinct[:-1], distinct[1:], np.linspace(0, 1, 17)
    ends = np.abs(np.append(mean_at(distinct), y))
    limit, rows = 1e6 * ends[np.isfinite(ends)].max(), np.arange(len(low))
    for _ in range(16):
        places = low + np.multiply.outer(shares, high - low)
        with np.errstate(all="ignore"):
            values = mean_at(places.reshape(-1, *low.shape[1:])).reshape(len(shares), -1)
            bends = np.nan_to_num(np.abs(np.diff(values, 2, axis=0)))
        # An observed setting may be a removable singularity, where rounding alone blows up.
        clear = np.minimum(np.abs(places - distinct[:-1]), np.abs(places - distinct[1:]))
        inside = clear > 1e-4 * np.abs(distinct[1:] - distinct[:-1])
        wild = (np.abs(values) > limit) & inside.reshape(*values.shape, -1).any(-1)
        if wild.any():
            where = ", ".join(f"{x:.4g}" for x in np.atleast_1d(places[wild][0]))
            return f"the fitted mean has a pole among the data, near x = {where}. {POOR_FIT_ADVICE}"
        sharpest = bends.argmax(0) + 1
        low = places[np.maximum(sharpest - 2, 0), rows]
        high = places[np.minimum(sharpest + 2, 16), rows]
    return None


def mixture_components(X: np.ndarray) -> list[int]:
    """The places of columns that vary widely while their sum is within rounding of a constant."""
    spreads = np.ptp(X, axis=0)
    places = np.flatnonzero((spreads > 0) & (X.min(axis=0) >= 0))
    sample = X[:: 1 + len(X) // 5000, places] / spreads[places]
    # In a regression of 1 on the columns, a component's term varies as its share does.
    places = places[np.linalg.lstsq(sample, np.ones(len(sample)))[0] > 0.02]
    if len(places) < 2:
        return []
    totals = X[:, places].sum(axis=1)
    is_level = np.ptp(totals) < min(0.05 * totals.min(), 0.1 * np.median(spreads[places]))
    return list(places.tolist()) if is_level else []


def standardised_ranks(values: np.ndarray) -> np.ndarray:
    """Ranks with mean 0 and variance 1. Ties share theirs."""
    _, place, counts = np.unique(values, return_inverse=True, return_counts=True)
    middles = (np.cumsum(counts) - counts / 2)[place]
    return np.asarray((middles - middles.mean()) / (middles.std() or 1))
