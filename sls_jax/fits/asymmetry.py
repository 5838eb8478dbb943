"""The asymmetry t of the errors, estimated from residuals or computed from the shape of a law.

With the central moments mu2, mu3 and mu4 of an error e,

    t = mu3^2 / (mu2 (mu4 - mu2^2)) = skewness^2 / (kurtosis - 1).

It is the square of the correlation between e and e^2. That correlation is called the *signed root*
of t here. The confidence interval is a squared bootstrap interval for the root, so that it can
reach t = 0.
"""

import warnings
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from ..base import checks
from ..base.algebra import EPSILON

# The number of bootstrap resamples. A very large sample takes about a tenth as many.
_RESAMPLES = 2000
# Resamples are drawn in batches of about this many values, to limit the memory.
_VALUES_PER_BATCH = 2**22
# Fewer residuals than this give no estimate.
_MIN_RESIDUALS = 4
# `estimate_t` warns of fewer residuals than this, or of a wider interval than this.
_MIN_USEFUL_RESIDUALS = 50
_MAX_USEFUL_WIDTH = 0.4
# The largest shape parameter of the generalised Pareto tail that the bootstrap draws from. It lies
# between the exponential tail of a gamma law, and that of a lognormal law with skewness 3.
_MAX_TAIL_SHAPE = 0.1
# The limit on the size of the signed root, which keeps t below 1.
_MAX_ROOT = 1 - EPSILON**0.5


@dataclass(frozen=True)
class Asymmetry:
    """An estimate of the asymmetry t, with a bootstrap confidence interval.

    Attributes:
        t: The estimate, in [0, 1).
        interval: The low and the high end of the interval, which always contains `t`.
        level: The confidence level of the interval, such as 0.95.
        size: The number of residuals that the estimate comes from.

    Example:
        >>> import numpy as np
        >>> import sls_jax as sls
        >>> estimate = sls.estimate_t(np.random.default_rng(0).exponential(size=1000))
        >>> low, high = estimate.interval
        >>> low < 0.5 < high  # The true t is 0.5.
        True
    """

    t: float
    interval: tuple[float, float]
    level: float
    size: int

    def __repr__(self) -> str:
        """The estimate, its interval and the size of the sample, on one line."""
        low, high = self.interval
        return (
            f"t = {self.t:.3f} ({self.level:.0%} interval {low:.3f} to {high:.3f}, n = {self.size})"
        )


def estimate_t(residuals: ArrayLike, *, level: float = 0.95, seed: int = 0) -> Asymmetry:
    """Estimate the asymmetry t of the errors from residuals, with a confidence interval.

    The estimate is mu3^2 / (mu2 (mu4 - mu2^2)), from the central moments of the residuals. The
    interval is a bootstrap that allows for a tail longer than the sample's.

    Args:
        residuals: The residuals of a fit, or repeated measurements at one setting.
        level: The confidence level of the interval, between 0 and 1.
        seed: The seed of the bootstrap, a whole number that is not negative.

    Returns:
        The estimate `.t`, with its `.interval`, the `.level`, and the `.size` of the sample.

    Raises:
        ValueError: If the residuals are fewer than 4, are not finite, have no spread beyond
            rounding, or take only two values; or if `level` or `seed` is out of range.

    Warns:
        UserWarning: If the sample says little about t: it has fewer than 50 residuals, or the
            interval is wider than 0.4.

    Example:
        >>> import numpy as np
        >>> import sls_jax as sls
        >>> sls.estimate_t(np.random.default_rng(0).gamma(2.0, size=5000))  # The true t is 0.4.
        t = 0.4... (95% interval ...)
    """
    estimate = asymmetry_of(residuals, level, seed)
    low, high = estimate.interval
    if estimate.size < _MIN_USEFUL_RESIDUALS or high - low > _MAX_USEFUL_WIDTH:
        warnings.warn(
            f"a sample of {estimate.size} residuals is too small to say much about t: its "
            f"interval is {low:.2f} to {high:.2f}. Plan for a range of t.",
            UserWarning,
            stacklevel=2,
        )
    return estimate


def t_from_shape(skewness: float, kurtosis: float) -> float:
    """The asymmetry t of a law with a known skewness and kurtosis.

    Args:
        skewness: The skewness of the errors, mu3 / mu2^(3/2).
        kurtosis: Their kurtosis, mu4 / mu2^2. It is 3 for a normal law, so add 3 to an excess
            kurtosis.

    Returns:
        t = skewness^2 / (kurtosis - 1), which lies in [0, 1).

    Raises:
        ValueError: If either is not a finite number, or the kurtosis is at most 1 + skewness^2.

    Example:
        >>> import sls_jax as sls
        >>> sls.t_from_shape(2, 9)  # The exponential law.
        0.5
    """
    square = checks.real_number(skewness, "skewness") * float(skewness)
    if checks.real_number(kurtosis, "kurtosis") <= 1 + square:
        raise ValueError(
            f"skewness {skewness:g} and kurtosis {kurtosis:g} are an impossible pair for t < 1: "
            f"the kurtosis must exceed 1 + skewness^2 = {1 + square:g}. Add 3 to an excess one."
        )
    return square / (float(kurtosis) - 1)


def asymmetry_of(residuals: ArrayLike, level: float = 0.95, seed: int = 0) -> Asymmetry:
    """The result of `estimate_t` without its warning, for a caller that shows the interval."""
    errors = checks.finite_array(residuals, "residuals", ndim=1)
    if not 0 < checks.real_number(level, "level") < 1:
        raise ValueError(f"level must lie between 0 and 1, not {level!r}.")
    random = np.random.default_rng(checks.whole_number(seed, "seed", 0))
    size = len(errors)
    if size < _MIN_RESIDUALS:
        raise ValueError(f"t needs at least {_MIN_RESIDUALS} residuals, and there are {size}.")
    errors = standardise_residuals(errors, np.abs(errors).max())
    root = float(_signed_root(_powers(errors).mean(0)))
    # A change of sign leaves t as it is, so the long tail can be put on the right.
    right_skewed = errors if root >= 0 else -errors
    low_root, high_root = _root_interval(np.sort(right_skewed), level, random)
    t = root**2
    low = min(max(low_root, 0) ** 2, t)
    high = max(low_root**2, high_root**2, t)
    return Asymmetry(t, (low, high), float(level), size)


def standardise_residuals(residuals: np.ndarray, magnitude: float) -> np.ndarray:
    """Shift and scale residuals to mean 0 and variance 1.

    Args:
        residuals: The residuals.
        magnitude: The size of the numbers that they came from, which sets their rounding error.

    Raises:
        ValueError: If the residuals are mere rounding, or take only two values, which gives t = 1.
    """
    scaled = residuals / (magnitude or 1)
    centred = scaled - scaled.mean()
    if centred.std() <= 16 * EPSILON:
        raise ValueError(
            "the residuals have no spread beyond rounding, so their shape cannot be estimated: "
            "check that these are measurements, with all their digits, and that the response is "
            "not among the terms."
        )
    standardised = np.asarray(centred / centred.std())
    t = _signed_root(_powers(standardised).mean(0)) ** 2
    # Two values that are equally frequent have kurtosis 1, and make t = 0 / 0.
    if t >= _MAX_ROOT**2 or np.mean(standardised**4) - 1 <= EPSILON**0.5:
        raise ValueError(
            "the residuals take only two values, which leaves no t below 1: "
            "add runs, or record more digits."
        )
    return standardised


@dataclass(frozen=True)
class _ParetoTail:
    """A generalised Pareto law that stands in for the largest errors of a sample.

    Attributes:
        size: The number of errors that it stands in for.
        threshold: The largest of the other errors, at which the law starts.
        mean_excess: The mean distance above the threshold, of those errors and of the law.
        shape: The shape parameter. At 0 the tail would be exponential.
    """

    size: int
    threshold: float
    mean_excess: float
    shape: float

    @classmethod
    def of(cls, sorted_errors: np.ndarray) -> "_ParetoTail":
        """The tail for the largest sqrt(n) of n errors."""
        size = int(len(sorted_errors) ** 0.5)
        threshold = sorted_errors[-size - 1]
        mean_excess = sorted_errors[-size:].mean() - threshold
        shape = min(_MAX_TAIL_SHAPE, 3 / size)  # A large sample has seen more of its tail.
        return cls(size, threshold, mean_excess, shape)

    def from_exponential(self, values: np.ndarray) -> np.ndarray:
        """Turn quantiles of the standard exponential law into the same quantiles of this law."""
        relative_excess = np.expm1(self.shape * values) * (1 / self.shape - 1)
        return self.threshold + self.mean_excess * relative_excess


def _root_interval(
    sorted_errors: np.ndarray, level: float, random: np.random.Generator
) -> tuple[float, float]:
    """A bootstrap interval for the signed root of t, from errors that are skewed to the right.

    Most samples miss the far tail, so they understate the kurtosis and overstate t, and their
    resamples cannot show it. So a second set of resamples draws its tail from a long-tailed law,
    and the interval covers the percentile intervals of both sets.
    """
    size = len(sorted_errors)
    powers = _powers(sorted_errors)
    tail = _ParetoTail.of(sorted_errors)
    probabilities = [(1 - level) / 2, (1 + level) / 2]
    lows, highs = np.quantile(_bootstrap_roots(powers, tail, random), probabilities, axis=1)

    # The law behind the second set is known, so that set shows how far samples overstate the root.
    # The moments of its tail come from Gauss-Laguerre quadrature.
    nodes, weights = np.polynomial.laguerre.laggauss(40)
    tail_sums = tail.size * weights @ _powers(tail.from_exponential(nodes))
    long_tailed_root = _signed_root((powers[: -tail.size].sum(0) + tail_sums) / size)
    overstatement = highs[1] - long_tailed_root  # The index 1 is that of the second set.

    root = _signed_root(powers.mean(0))
    low = min(*lows, root - overstatement)
    # If normal errors could give this root, the interval must reach 0. Theirs has variance 3 / n.
    if root < NormalDist().inv_cdf(probabilities[1]) * (3 / size) ** 0.5:
        low = min(low, 0)
    high = highs.max()
    return float(max(low, -high)), float(high)


def _bootstrap_roots(
    powers: Float[np.ndarray, "n 4"], tail: _ParetoTail, random: np.random.Generator
) -> Float[np.ndarray, "2 resamples"]:
    """The signed roots of t in two sets of bootstrap resamples.

    Args:
        powers: The first four powers of the sorted errors.
        tail: The law that stands in for the largest errors.
        random: The source of the draws.

    Returns:
        A row for the plain resamples, and a row for the same resamples with each pick of one of the
        largest errors replaced by a draw from `tail`.
    """
    size = len(powers)
    resamples = _RESAMPLES if size <= 10**5 else _RESAMPLES // 10
    batch_size = max(1, _VALUES_PER_BATCH // size)
    plain_roots = []
    long_tailed_roots = []
    for start in range(0, resamples, batch_size):
        picks = random.integers(size, size=(min(batch_size, _RESAMPLES - start), size))
        counts = np.array([np.bincount(resample, minlength=size) for resample in picks])
        body_sums = counts[:, : -tail.size] @ powers[: -tail.size]
        tail_counts = counts[:, -tail.size :]
        plain_roots.append(_signed_root((body_sums + tail_counts @ powers[-tail.size :]) / size))

        # Every resample draws as many values as any of them needs, and its surplus is zeroed.
        draws_needed = tail_counts.sum(1, keepdims=True)
        exponentials = random.exponential(size=(len(picks), draws_needed.max()))
        tail_powers = _powers(tail.from_exponential(exponentials))
        tail_powers[np.arange(draws_needed.max()) >= draws_needed] = 0
        long_tailed_roots.append(_signed_root((body_sums + tail_powers.sum(1)) / size))
    return np.array([np.concatenate(plain_roots), np.concatenate(long_tailed_roots)])


def _powers(values: np.ndarray) -> np.ndarray:
    """The first four powers of the values, along a new last axis."""
    squares = values * values
    return np.stack([values, squares, squares * values, squares * squares], axis=-1)


def _signed_root(raw_moments: np.ndarray) -> np.ndarray:
    """The correlation of e and e^2, whose square is t, from the first four raw moments."""
    m1, m2, m3, m4 = raw_moments.T
    mu2 = m2 - m1**2
    mu3 = m3 - 3 * m1 * m2 + 2 * m1**3
    mu4 = m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4
    product_of_sds = np.sqrt(np.maximum(mu2 * (mu4 - mu2**2), EPSILON))
    return np.asarray(np.clip(mu3 / product_of_sds, -_MAX_ROOT, _MAX_ROOT))
