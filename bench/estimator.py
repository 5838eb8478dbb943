"""A simulation of the SLS fit: q = 7, with centred exponential errors."""

import multiprocessing
import warnings
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit
from threadpoolctl import threadpool_limits

import sls_jax as sls

from .measuring import table


class Sizes(NamedTuple):
    """The numbers of runs and of trials for `fit`, and of residuals and trials for `estimate_t`."""

    run_counts: tuple[int, ...]
    fit_trials: int
    sample_sizes: tuple[int, ...]
    t_trials: int


FULL = Sizes(
    run_counts=(21, 35, 70, 140, 700),
    fit_trials=2000,
    sample_sizes=(50, 100, 200, 1000),
    t_trials=500,
)
TINY = Sizes(run_counts=(21,), fit_trials=3, sample_sizes=(50,), t_trials=3)

T = 0.5  # The asymmetry of exponential errors.
BLOCKS = sls.theory.d3(7).T.astype(float)


def simulate(points: np.ndarray, runs: int, trials: int) -> list[Any]:
    """N times the mean squared error, its theory, and the coverage: for SLS, then for OLS."""
    X = np.resize(points, (runs, 7))
    random = np.random.default_rng(runs)
    fits = [sls.fit(X, random.exponential(size=runs) - 1) for _ in range(trials)]  # theta = 0
    G = X.T @ X / runs
    g = X.mean(0)
    row: list[Any] = [runs]
    for prefix, t in (("", T), ("ols_", 0)):
        theta, errors = (
            np.array([getattr(f, prefix + x) for f in fits]) for x in ("theta", "standard_errors")
        )
        theory = (1 - t) * np.trace(np.linalg.inv(G - t * np.outer(g, g)))
        row += [
            runs * (theta**2).sum(1).mean(),
            theory,
            f"{(np.abs(theta) < stdtrit(runs - 7, 0.975) * errors).mean():.1%}",
        ]
    return row


def _lognormal_t(sigma: float) -> float:
    w = np.exp(sigma**2)
    return sls.t_from_shape((w + 2) * np.sqrt(w - 1), w**4 + 2 * w**3 + 3 * w**2 - 3)


# A way to draw errors, and their t.
LAWS = {
    "normal": (lambda random, n: random.normal(size=n), 0.0),
    **{
        f"gamma, shape {k}": (lambda r, n, k=k: r.gamma(k, size=n) - k, 2 / (k + 3))
        for k in (8, 4, 2, 1)
    },
    **{
        f"lognormal, sigma {s}": (
            lambda r, n, s=s: r.lognormal(0, s, n) - np.exp(s * s / 2),
            _lognormal_t(s),
        )
        for s in (0.25, 0.5, 0.75)
    },
}


def t_coverage(sizes: Sizes, law: str) -> list[Any]:
    """How often the interval for t covers, and its mean width, at each size of sample."""
    draw, t = LAWS[law]
    row: list[Any] = [law, t]
    for size in sizes.sample_sizes:
        random = np.random.default_rng(size)
        intervals = [sls.estimate_t(draw(random, size)).interval for _ in range(sizes.t_trials)]
        low, high = np.array(intervals).T
        row.append(f"{np.mean((low <= t) & (t <= high)):.1%} ({np.mean(high - low):.2f})")
    return row


def _start_worker() -> None:
    warnings.simplefilter("ignore", UserWarning)
    threadpool_limits(1)  # The workers already fill the cores.


def main(sizes: Sizes) -> None:
    figures = ("N x MSE", "theory", "95% coverage")
    headings = ("N", *(f"{name} {figure}" for name in ("SLS", "OLS") for figure in figures))
    shuffled = np.random.default_rng(0).permutation(sls.binary(7).points)
    with multiprocessing.get_context("spawn").Pool(initializer=_start_worker) as pool:
        for title, X in (("The block design d3", BLOCKS), ("Points drawn at random", shuffled)):
            cases = [(X, runs, sizes.fit_trials) for runs in sizes.run_counts]
            table(title, headings, pool.starmap(simulate, cases, 1))
        table(
            "The 95% interval for t: coverage (width)",
            ("errors", "t", *map(str, sizes.sample_sizes)),
            pool.imap(partial(t_coverage, sizes), LAWS),
        )
