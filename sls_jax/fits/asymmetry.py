"""The asymmetry t = mu3^2 / (mu2 (mu4 - mu2^2)), from residuals or from the shape of a law."""

import warnings
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
from numpy.typing import ArrayLike

from ..base import checks
from ..base.algebra import EPSILON

_RESAMPLES = 2000
_FEWEST, _ENOUGH = 4, 50
_WIDEST_USEFUL = 0.4
# Between the exponential tail of a gamma law, and that of a lognormal law with skewness 3.
_TAIL_SHAPE = 0.1
_BELOW_ONE = 1 - EPSILON**0.5


@dataclass(frozen=True)
class Asymmetry:
    """An estimate of t from `size` residuals, and a bootstrap interval at the given level."""

    t: float
    interval: tuple[float, float]
    level: float
    size: int

    def __repr__(self) -> str:
        low, high = self.interval
        return (
            f"t = {self.t:.3f} ({self.level:.0%} interval {low:.3f} to {high:.3f}, n = {self.size})"
        )


def estimate_t(residuals: ArrayLike, *, level: float = 0.95, seed: int = 0) -> Asymmetry:
    """t from the central moments of residuals. It warns if they are too few to say much.

    >>> estimate_t(np.random.default_rng(0).gamma(2.0, size=5000))  # The true t is 0.4.
    t = 0.4... (95% interval ...)
    """
    found = asymmetry_of(residuals, level, seed)
    low, high = found.interval
    if found.size < _ENOUGH or high - low > _WIDEST_USEFUL:
        warnings.warn(
            f"a sample of {found.size} residuals is too small to say much about t: its "
            f"interval is {low:.2f} to {high:.2f}. Plan for a range of t.",
            UserWarning,
            stacklevel=2,
        )
    return found


def asymmetry_of(residuals: ArrayLike, level: float = 0.95, seed: int = 0) -> Asymmetry:
    """The result of `estimate_t` without its warning, for a caller that shows the interval."""
    errors = checks.finite_array(residuals, "residuals", ndim=1)
    if not 0 < checks.real_number(level, "level") < 1:
        raise ValueError(f"level must lie between 0 and 1, not {level!r}.")
    random, size = np.random.default_rng(checks.whole_number(seed, "seed", 0)), len(errors)
    if size < _FEWEST:
        raise ValueError(f"t needs at least {_FEWEST} residuals, and there are {size}.")
    errors = standardise_residuals(errors, np.abs(errors).max())
    root = float(_signed_root(_powers(errors).mean(0)))
    # The interval is taken for the signed root of t, so that it can reach t = 0.
    low, high = _root_interval(np.sort(errors if root >= 0 else -errors), level, random)
    t = root**2
    interval = min(max(low, 0) ** 2, t), max(low**2, high**2, t)
    return Asymmetry(t, interval, float(level), size)


def _root_interval(
    errors: np.ndarray, level: float, random: np.random.Generator
) -> tuple[float, float]:
    """A bootstrap interval for the root of t, from sorted errors that are skewed to the right.

    Most samples miss the far tail, so they understate the kurtosis and overstate t, and their
    resamples cannot show it. So a second set of resamples draws its tail from a long-tailed law.
    """
    size, powers = len(errors), _powers(errors)
    top = int(size**0.5)
    shape = min(_TAIL_SHAPE, 3 / top)  # A large sample has seen more of its tail.
    excess = errors[-top:].mean() - errors[-top - 1]

    def tail_powers(depths: np.ndarray) -> np.ndarray:
        """A generalised Pareto law with the sample's mean excess, at exponential depths."""
        stretch = np.expm1(shape * depths) * (1 / shape - 1)
        return _powers(errors[-top - 1] + excess * stretch)

    step, plain, tailed = max(1, 2**22 // size), [], []
    for low in range(0, _RESAMPLES if size <= 10**5 else _RESAMPLES // 10, step):
        picks = random.integers(size, size=(min(step, _RESAMPLES - low), size))
        counts = np.array([np.bincount(row, minlength=size) for row in picks])
        body, drawn = counts[:, :-top] @ powers[:-top], counts[:, -top:].sum(1, keepdims=True)
        tails = tail_powers(random.exponential(size=(len(picks), drawn.max())))
        tails[np.arange(drawn.max()) >= drawn] = 0
        plain.append(_signed_root((body + counts[:, -top:] @ powers[-top:]) / size))
        tailed.append(_signed_root((body + tails.sum(1)) / size))
    shares = [(1 - level) / 2, (1 + level) / 2]
    lows, highs = np.quantile([np.concatenate(plain), np.concatenate(tailed)], shares, axis=1)

    # Where the truth is known, as it is for the second set, so is how far samples overstate it.
    depths, masses = np.polynomial.laguerre.laggauss(40)
    truth = _signed_root((powers[:-top].sum(0) + top * masses @ tail_powers(depths)) / size)
    root = _signed_root(powers.mean(0))
    least = min(*lows, root - (highs[1] - truth))
    if root < NormalDist().inv_cdf(shares[1]) * (3 / size) ** 0.5:  # Normal errors could give this.
        least = min(least, 0)
    return float(max(least, -highs.max())), float(highs.max())


def _powers(values: np.ndarray) -> np.ndarray:
    squares = values * values
    return np.stack([values, squares, squares * values, squares * squares], axis=-1)


def t_from_shape(skewness: float, kurtosis: float) -> float:
    """t = skewness^2 / (kurtosis - 1), where a normal law has kurtosis 3.

    >>> t_from_shape(2, 9)  # The exponential law.
    0.5
    """
    square = checks.real_number(skewness, "skewness") * float(skewness)
    if checks.real_number(kurtosis, "kurtosis") <= 1 + square:
        raise ValueError(
            f"skewness {skewness:g} and kurtosis {kurtosis:g} are an impossible pair for t < 1: "
            f"the kurtosis must exceed 1 + skewness^2 = {1 + square:g}. Add 3 to an excess one."
        )
    return square / (float(kurtosis) - 1)


def standardise_residuals(residuals: np.ndarray, magnitude: float) -> np.ndarray:
    """Residuals with mean 0 and variance 1. `magnitude` is that of the numbers they came from."""
    scaled = residuals / (magnitude or 1)
    centred = scaled - scaled.mean()
    if centred.std() <= 16 * EPSILON:
        raise ValueError(
            "the residuals have no spread beyond rounding, so their shape cannot be estimated: "
            "check that these are measurements, with all their digits, and that the response is "
            "not among the terms."
        )
    result = np.asarray(centred / centred.std())
    if _signed_root(_powers(result).mean(0)) ** 2 >= _BELOW_ONE**2 or (
        np.mean(result**4) - 1 <= EPSILON**0.5
    ):
        raise ValueError(
            "the residuals take only two values, which leaves no t below 1: "
            "add runs, or record more digits."
        )
    return result


def _signed_root(raw: np.ndarray) -> np.ndarray:
    """The correlation of e and e^2, whose square is t, from the first four raw moments."""
    m1, m2, m3, m4 = raw.T
    mu2 = m2 - m1**2
    mu3 = m3 - 3 * m1 * m2 + 2 * m1**3
    mu4 = m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4
    spread = np.sqrt(np.maximum(mu2 * (mu4 - mu2**2), EPSILON))
    return np.asarray(np.clip(mu3 / spread, -_BELOW_ONE, _BELOW_ONE))
