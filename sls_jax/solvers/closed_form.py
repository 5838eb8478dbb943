"""The optimal law of the number of ones, for every t."""

from functools import partial

import numpy as np
from jaxtyping import Float, Int

from ..certificates.formula import weight_class_gaps
from ..certificates.interface import t_too_close_to_one_error
from ..designs.design import Labels
from ..designs.orbits import SymmetricDesign
from ..designs.paper_measures import bisect_decreasing, t0, t1, t2, xi
from ..spaces.orbits import WeightClasses
from .solutions import Solution, Sweep
from .working import WorkingProblem

# The criteria that have a formula.
CLOSED_FORM_CRITERIA = ("D", "A")


def optimal_law(
    q: int, ts: Float[np.ndarray, "t"], criterion: str
) -> tuple[Int[np.ndarray, "t k"], Float[np.ndarray, "t k"]]:
    """For each t, up to four numbers of ones and the optimal total mass on each.

    docs/theory.md derives the cases that the paper leaves to its algorithm.
    """
    if q == 1:
        return np.ones((len(ts), 1), int), np.ones((len(ts), 1))
    if q == 2:
        both = 2 * xi(ts) - 1 if criterion == "A" else np.full_like(ts, 1 / 3)
        return np.tile([1, 2], (len(ts), 1)), np.stack([1 - both, both], axis=1)
    m = q // 2
    if q % 2:
        upper = np.ones_like(ts)
    else:
        upper = np.full_like(ts, m / (q + 1)) if criterion == "D" else _a_optimal_split(q, ts)
    ones = np.tile([1, m, m + 1, q], (len(ts), 1))
    totals = np.stack([0 * upper, 1 - upper, upper, 0 * upper], axis=1)
    beyond = ts > (t0(q) if q % 2 else t1(q))
    ones[beyond], totals[beyond] = _flat_law(q, ts[beyond])
    return ones, totals


def _a_optimal_split(q: int, ts: np.ndarray) -> np.ndarray:
    """The mass on Omega_(m+1) at which psi(m) = psi(m + 1), the rest being on Omega_m."""
    m = q // 2

    def gain(share: np.ndarray) -> np.ndarray:
        along = (share * (1 - share) + (1 - ts) * (m + share) ** 2) / q
        across = (m * m - share) / (q * (q - 1))
        return (1 - 2 * share + 2 * (1 - ts) * (m + share)) * across**2 - along**2

    split = bisect_decreasing(gain, np.zeros_like(ts), np.full_like(ts, m / (q + 1)))
    return np.where(ts <= t2(q), 0, split)


def _flat_law(q: int, ts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A law that makes H = I / (4t): the tightest law of its mean, mixed with the widest."""
    mean = q / (2 * ts)
    variance = q * (ts - (1 - ts) * q) / (4 * ts**2)
    low = np.floor(mean).astype(int)
    up, top = mean - low, (mean - 1) / (q - 1)
    tightest, widest = up * (1 - up), (mean - 1) * (q - mean)
    wide = np.clip((variance - tightest) / (widest - tightest), 0, 1)
    ones = np.stack([np.ones_like(low), low, low + 1, np.full_like(low, q)], axis=1)
    totals = np.stack([wide * (1 - top), (1 - wide) * (1 - up), (1 - wide) * up, wide * top], 1)
    for end, inner in ((0, 1), (3, 2)):  # For q = 3 the inner pair reaches an end.
        same = ones[:, end] == ones[:, inner]
        totals[same, inner] += totals[same, end]
        totals[same, end] = 0
    return ones, totals


def closed_form_solutions(working: WorkingProblem) -> Sweep:
    """The optimum at every t from its formula, certified over the weight classes by Lemma 3."""
    q = working.space.q
    ts = working.ts
    criterion = working.problem.criterion
    classes = WeightClasses(q)
    ones, totals = optimal_law(q, ts, criterion.name)
    found = weight_class_gaps(
        classes.store, criterion.to_objective(classes.basis), ones, totals, ts
    )
    if found.singular.any():
        raise t_too_close_to_one_error(float(ts[found.singular][0]))
    statuses = np.where(found.gap <= working.tolerance.limit(found.bound), "converged", "stalled")
    labels = Labels(working.space.basis.names)
    rows = zip(
        ts.tolist(),
        found.value.tolist(),
        found.gap.tolist(),
        found.efficiency_bound.tolist(),
        statuses.tolist(),
        map(partial(SymmetricDesign, q, labels=labels), ones, totals),
        strict=True,
    )
    return Sweep(
        Solution(
            t=t,
            criterion=criterion.name,
            method=working.method.name,
            value=value,
            gap=gap,
            efficiency_bound=efficiency_bound,
            status=status,
            iterations=0,
            design=design,
            origin=working.origin,
            certificate="formula",
        )
        for t, value, gap, efficiency_bound, status, design in rows
    )
