"""Runs that lie further from the others' fit than skewed errors would put them.

A run is judged by its studentised residual from a fit without it, and without the other suspects,
so that neither high leverage nor a second outlier can hide it.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .least_squares import LeastSquaresProblem, LinearisedFit

# The chance of a false alarm in a whole fit, before the allowance for skewed errors.
_LEVEL = 0.004
_MOST_OUTLIERS = 12
# The errors' tail is taken to be that of a lognormal law. Its sigma is what the other residuals
# show, plus this margin over the root of their degrees of freedom, up to the usual limit.
_TAIL_MARGIN = 1.5
_USUAL_TAIL = 0.55
# A run whose leverage is this near 1 is fitted exactly, and cannot be judged by the others.
_NO_RESIDUAL = 1e-10
# A run with more leverage than this lies far outside the others, and is a suspect already.
_REMOTE_LEVERAGE = 0.9
# Sigma is at least this multiple of the spread of the runs with a similar mean.
_LOCAL_WEIGHT = 0.7
_LOCAL_WEIGHT_IF_UNEVEN = 2.0


class DeletionFit(NamedTuple):
    """A linear fit without some runs. For those, the leverage is x'(X'X)^-1 x over the rest."""

    left_out: Int[np.ndarray, "k"]
    residuals: Float[np.ndarray, "n"]
    leverages: Float[np.ndarray, "n"]

    def without(self, run: int, basis: np.ndarray) -> "DeletionFit":
        """The fit with one more run left out, by the Sherman-Morrison formula."""
        outside = basis[self.left_out]
        inner = np.eye(len(outside)) - outside @ outside.T
        direction = basis[run] + outside.T @ np.linalg.solve(inner, outside @ basis[run])
        influence = basis @ direction
        spare = 1 - self.leverages[run]
        return DeletionFit(
            np.append(self.left_out, run),
            self.residuals + influence * self.residuals[run] / spare,
            self.leverages + influence**2 / spare,
        )

    @property
    def is_judged(self) -> np.ndarray:
        """Which runs are in the fit, with a residual of their own."""
        judged = self.leverages < 1 - _NO_RESIDUAL
        judged[self.left_out] = False
        return np.asarray(judged)

    @property
    def scaled_residuals(self) -> np.ndarray:
        """Those of the judged runs, each with the variance of an error. The others have 0."""
        judged = self.is_judged
        return np.where(judged, self.residuals, 0) / np.sqrt(
            np.where(judged, 1 - self.leverages, 1)
        )


def orthonormal_basis(gradients: np.ndarray) -> Float[np.ndarray, "n rank"]:
    """Orthonormal columns with the span of the gradients. A row's squares sum to its leverage."""
    sizes = np.abs(gradients).max(axis=0)
    left, singular, _ = np.linalg.svd(gradients / np.where(sizes > 0, sizes, 1), False)
    return np.asarray(left[:, singular > 1e-13 * singular[0]])


def find_outliers(
    problem: LeastSquaresProblem, fit: LinearisedFit, is_spread_even: bool = True
) -> Int[np.ndarray, "k"]:
    """The places of the outlying runs, in order, given the OLS fit to all the runs."""
    local_weight = _LOCAL_WEIGHT if is_spread_even else _LOCAL_WEIGHT_IF_UNEVEN
    basis = orthonormal_basis(fit.gradients)
    if problem.is_linear:
        return _linear_outliers(basis, fit.residuals, problem.y, local_weight)

    # An outlier can bend a curve out of shape, so the tangent is taken at a fit without suspects.
    tangents = []
    for suspects in _suspect_sets(basis, fit.residuals):
        kept = np.ones(len(problem.y), bool)
        kept[suspects] = False
        tangent = problem.refit(kept, fit.theta)
        if np.abs(tangent.residuals).max() < 1e150 and np.isfinite(tangent.gradients).all():
            tangents.append((np.mean(tangent.residuals[kept] ** 2), tangent))
    best = min(tangents, key=lambda pair: pair[0])[1] if tangents else fit
    basis = orthonormal_basis(best.gradients)
    return _linear_outliers(basis, best.residuals, problem.y, local_weight)


def _suspect_sets(basis: np.ndarray, residuals: np.ndarray) -> list[np.ndarray]:
    """The runs that each order of deletion leaves out in the end."""
    ends = [path[-1].left_out for path in _deletion_paths(basis, residuals) if path]
    return list({frozenset(end.tolist()): end for end in ends}.values())


def _linear_outliers(
    basis: np.ndarray, residuals: np.ndarray, y: np.ndarray, local_weight: float
) -> np.ndarray:
    """The largest set of runs that all stand out from a fit without them."""
    least_sigma = _rounding_error(y)
    passed = [
        fit
        for path in _deletion_paths(basis, residuals)
        for fit in path
        if _all_stand_out(fit, basis.shape[1], y, least_sigma, local_weight)
    ]
    if not passed:
        return np.zeros(0, int)
    best = max(passed, key=lambda fit: (len(fit.left_out), -np.sum(fit.scaled_residuals**2)))
    return np.sort(best.left_out)


def _deletion_paths(basis: np.ndarray, residuals: np.ndarray) -> Iterator[list[DeletionFit]]:
    """Sequences of fits, each of which leaves out one more run.

    The first always takes the largest residual. Runs with the same wrong setting hold the fit
    between them and have small residuals, so the others begin with the largest leverages.
    """
    runs, rank = basis.shape
    most = min((runs - rank) // 3, max(3, runs // 10), _MOST_OUTLIERS)
    whole = DeletionFit(
        np.zeros(0, int), residuals - basis @ (residuals @ basis), (basis**2).sum(1)
    )

    def continued(fit: DeletionFit) -> list[DeletionFit]:
        path = []
        while len(fit.left_out) < most and fit.scaled_residuals.any():
            fit = fit.without(int(np.abs(fit.scaled_residuals).argmax()), basis)
            path.append(fit)
        return path

    yield continued(whole)
    fit = whole
    for _ in range(min(most, 3)):
        run = int(np.where(fit.is_judged, fit.leverages, 0).argmax())
        is_remote = fit.leverages[run] > max(_REMOTE_LEVERAGE, 2 * rank / runs)
        fit = fit.without(run, basis)
        if is_remote:
            yield [fit, *continued(fit)]


def _all_stand_out(
    fit: DeletionFit, rank: int, y: np.ndarray, least_sigma: float, local_weight: float
) -> bool:
    """Whether each run that was left out is too far from this fit to be an ordinary error."""
    runs = len(y)
    out = fit.left_out
    freedom = runs - rank - len(out)
    judged = np.flatnonzero(fit.is_judged)
    sigma = np.sqrt(np.sum(fit.residuals[judged] ** 2) / freedom)
    misses = fit.residuals[out] / np.sqrt(1 + fit.leverages[out])
    if np.abs(misses).min() <= 3 * sigma:
        return False
    sigma = max(sigma, least_sigma, 1e-13 * np.abs(y[judged]).max())

    scaled = fit.scaled_residuals[judged]
    skewness = np.mean((scaled - scaled.mean()) ** 3) / max(scaled.std(), sigma) ** 3
    fitted = y - fit.residuals
    for run, miss in zip(out, misses, strict=True):
        limit = _limit(runs, len(out), freedom, np.sign(miss) * skewness, fit.leverages[run])
        # Where the spread is uneven, a run must also stand out from those with a similar mean.
        nearest = np.argsort(np.abs(fitted[judged] - fitted[run]), kind="stable")
        local_sigma = np.sqrt(np.mean(scaled[nearest[: max(4, runs // 10)]] ** 2))
        if abs(miss) <= limit * max(sigma, local_weight * local_sigma):
            return False
    return True


def _rounding_error(y: np.ndarray) -> float:
    """The least that sigma can be, since coarse readings can fit exactly by chance.

    It is that of rounding to the coarsest usual unit, such as 0.1 or 5, that divides the readings.
    """
    sample = np.unique(y)[:: 1 + len(y) // 1000]
    size = np.median(np.abs(sample)) or np.abs(sample).max()
    for unit in np.outer(10 ** (np.floor(np.log10(size)) - np.arange(7)), [5, 2.5, 2, 1]).ravel():
        counts = sample / unit
        if np.abs(counts - counts.round()).max() < 1e-6 and unit <= size:
            return float(unit / 12**0.5)
    return float(1e-13 * size)


def _limit(runs: int, count: int, freedom: int, skewness: float, leverage: float) -> float:
    """The studentised residual that `count` of the runs rarely pass together.

    `skewness` is that of the other residuals, and is positive if their long tail is on this side.
    `leverage` is that of the run, in the fit without it.
    """
    from scipy.special import fdtri, ndtri, stdtrit

    # Bonferroni's limits for normal errors: over the runs, and over the sets of this size.
    single = -stdtrit(freedom, _LEVEL / (2 * runs))
    joint = fdtri(freedom, count, _LEVEL / math.comb(runs, count)) ** -0.5

    # A lognormal law has the skewness u^3 + 3 u, where u^2 = exp(sigma^2) - 1.
    u = 2 * np.sinh(np.arcsinh(skewness / 2) / 3)
    seen = np.sign(u) * np.sqrt(np.log1p(u**2))
    tail = min(seen + _TAIL_MARGIN / np.sqrt(freedom), max(_USUAL_TAIL, 1.2 * seen))
    tail = max(tail, 0.1)
    normal = -ndtri(_LEVEL / (2 * runs))
    lognormal = np.expm1(tail * normal - tail**2 / 2) / np.sqrt(np.expm1(tail**2))
    # The miss of a remote run is mostly the error of an average, whose tail is shorter.
    own_share = (1 + leverage) ** -0.25
    return float(max(single, joint) * (1 + own_share * (lognormal / normal - 1)))
