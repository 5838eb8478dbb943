"""A simulation of the SLS fit: q = 7, with centred exponential errors."""

import warnings
from typing import Any

import numpy as np

import sls_jax as sls

from .measuring import table

TRIALS, T = 2000, 0.5
BLOCKS = sls.theory.d3(7).T.astype(float)


def simulate(points: np.ndarray, runs: int) -> list[Any]:
    X, random = np.resize(points, (runs, 7)), np.random.default_rng(runs)
    fits = [sls.fit(X, random.exponential(size=runs) - 1) for _ in range(TRIALS)]  # theta = 0
    G, g = X.T @ X / runs, X.mean(0)
    row: list[Any] = [runs]
    for prefix, t in (("", T), ("ols_", 0)):
        theta, errors = (
            np.array([getattr(f, prefix + x) for f in fits]) for x in ("theta", "standard_errors")
        )
        theory = (1 - t) * np.trace(np.linalg.inv(G - t * np.outer(g, g)))
        row += [
            runs * (theta**2).sum(1).mean(),
            theory,
            f"{(np.abs(theta) < 1.96 * errors).mean():.1%}",
        ]
    return row


def t_coverage(size: int) -> list[Any]:
    random = np.random.default_rng(size)
    with warnings.catch_warnings(action="ignore"):
        found = [sls.estimate_t(random.exponential(size=size)) for _ in range(400)]
    covered = np.mean([low <= T <= high for low, high in (each.interval for each in found)])
    return [size, np.mean([each.t for each in found]), f"{covered:.0%}"]


def main() -> None:
    figures = ("N x MSE", "theory", "95% coverage")
    headings = ("N", *(f"{name} {figure}" for name in ("SLS", "OLS") for figure in figures))
    shuffled = np.random.default_rng(0).permutation(sls.binary(7).points)
    for title, points in (("The block design d3", BLOCKS), ("Points drawn at random", shuffled)):
        table(title, headings, (simulate(points, runs) for runs in (21, 35, 70, 140, 700)))
    headings = ("residuals", "mean estimate", "95% coverage")
    table("The interval for t = 0.5", headings, map(t_coverage, (20, 50, 200, 1000)))
