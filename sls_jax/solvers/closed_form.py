"""The optimal designs on the plain binary and ternary cubes, in closed form for every t.

On the binary cube, some D- or A-optimal design is symmetric, and so is given by its *law*: the
total mass on the points with j ones, for each j. Let m = q // 2. Up to a threshold of t, which is
t0 for odd q and t1 for even q, the optimal law lies on j = m and j = m + 1. Beyond it, the optimal
law makes the information matrix H = I / (4t), so that the sensitivity function psi is constant. The
thresholds are those of the paper's Theorems 2 and 3, and q = 1 and q = 2 are special cases.
docs/theory.md derives the cases that the paper leaves to its algorithm. No answer rests on the
derivation alone: each is certified over all the *weight classes*, the sets of points with the same
number of ones.

On the ternary cube, the design of the paper's Example 1 has g = 0 and H = I at every t. Suppose
that the gradient M of phi is diagonal there. Then psi(x) = x'M x is at most tr M, which is its
bound, at every point, and so the design is optimal.
"""

import math

import numpy as np
from jaxtyping import Float, Int

from ..base.algebra import EPSILON
from ..certificates.formula import weight_class_gaps
from ..certificates.interface import (
    EMPTY_SCAN,
    OptimalityGap,
    t_too_close_to_one_error,
    upper_bound_of,
)
from ..designs.design import Labels
from ..designs.orbits import SymmetricDesign
from ..designs.paper_measures import balanced_signs, bisect_decreasing, t0, t1, t2, xi
from ..problems.problem import Problem
from ..spaces.interface import labels_of
from ..spaces.orbits import WeightClasses
from .solutions import Solution, Sweep
from .working import WorkingProblem

# The criteria that have a formula on the binary cube.
CLOSED_FORM_CRITERIA = ("D", "A")


def closed_form_solutions(working: WorkingProblem) -> Sweep:
    """The optimum of every task, from its formula."""
    if working.space.is_symmetric:
        return _binary_solutions(working)
    return _ternary_solutions(working)


def example_1_optimum(problem: Problem) -> OptimalityGap | None:
    """The figures of Example 1 at every t, or None unless it is known to solve this problem.

    At H = I, the gradient of phi is a multiple of the identity for D, A and I, and K K' for
    `linear` and `subset`. That is diagonal if each column of K concerns just one parameter.
    """
    space = problem.space
    criterion = problem.criterion
    cube = space.store.lattice
    if cube is None or cube.levels != 3 or problem.prior_runs is not None:
        return None
    if criterion.is_symmetric:
        bound = float(space.q)
        if criterion.name == "I":  # Times the mean of the square of an entry, over the cube.
            bound *= 2 / (3 - 3.0 ** (1 - space.q))
    else:
        targets = criterion.combinations(space.basis)
        if targets is None or np.count_nonzero(targets, axis=0).max() > 1:
            return None
        if not 1e-100 < np.abs(targets).max() < 1e100:  # The usual route explains this.
            return None
        bound = math.fsum(targets[targets != 0] ** 2)
    # A total variance is minus its bound, and a logarithm is 0. The exact gap is 0.
    value = -bound if criterion.degree else 0.0
    error = 4 * EPSILON * bound
    return OptimalityGap(value, bound, error, 1 - 4 * EPSILON, EMPTY_SCAN, error)


def _ternary_solutions(working: WorkingProblem) -> Sweep:
    """Example 1 for every task. Since it is the optimum at each t, it is the robust one too."""
    problem = working.problem
    optimum = example_1_optimum(problem)
    assert optimum is not None
    if problem.aggregate is not None and problem.aggregate.goal == "maximin":
        upper_bound = upper_bound_of(optimum.value, optimum.gap)
        least = float(problem.criterion.efficiency(optimum.value, upper_bound, problem.space.q))
        optimum = optimum._replace(value=least, bound=least, gap=1 - least + EPSILON)
    design = balanced_signs(problem.space.q).with_labels(labels_of(problem.space))
    return Sweep(
        Solution(
            t=t,
            criterion=problem.criterion.name,
            method=working.method.name,
            value=optimum.value,
            gap=optimum.gap,
            efficiency_bound=optimum.efficiency_bound,
            status="converged" if working.tolerance.is_met_by(optimum) else "stalled",
            iterations=0,
            design=design,
            origin=working.origin,
            certificate="formula",
        )
        for t in working.ts.tolist()
    )


def _binary_solutions(working: WorkingProblem) -> Sweep:
    """The optimum at every t from its formula, certified over the weight classes by Lemma 3."""
    q = working.space.q
    ts = working.ts
    criterion = working.problem.criterion
    classes = WeightClasses(q)
    ones, totals = optimal_law(q, ts, criterion.name)
    gaps = weight_class_gaps(classes.store, criterion.to_objective(classes.basis), ones, totals, ts)
    if gaps.singular.any():
        raise t_too_close_to_one_error(float(ts[gaps.singular][0]))
    statuses = np.where(gaps.gap <= working.tolerance.limit(gaps.bound), "converged", "stalled")
    labels = Labels(working.space.basis.names)
    designs = [
        SymmetricDesign(q, ones_at_t, totals_at_t, labels=labels)
        for ones_at_t, totals_at_t in zip(ones, totals, strict=True)
    ]
    rows = zip(
        ts.tolist(),
        gaps.value.tolist(),
        gaps.gap.tolist(),
        gaps.efficiency_bound.tolist(),
        statuses.tolist(),
        designs,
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


def optimal_law(
    q: int, ts: Float[np.ndarray, "t"], criterion: str
) -> tuple[Int[np.ndarray, "t k"], Float[np.ndarray, "t k"]]:
    """The optimal law of the number of ones at each t, for the criterion "D" or "A".

    Returns:
        For each t, up to four numbers of ones, and the total mass on each. A mass may be 0.
    """
    if q == 1:
        return np.ones((len(ts), 1), int), np.ones((len(ts), 1))
    if q == 2:
        mass_on_both = 2 * xi(ts) - 1 if criterion == "A" else np.full_like(ts, 1 / 3)
        return np.tile([1, 2], (len(ts), 1)), np.stack([1 - mass_on_both, mass_on_both], axis=1)
    m = q // 2
    # Up to the threshold, this is the mass on m + 1 ones, and the rest is on m ones.
    if q % 2:
        upper_mass = np.ones_like(ts)
    elif criterion == "D":
        upper_mass = np.full_like(ts, m / (q + 1))
    else:
        upper_mass = _a_optimal_upper_mass(q, ts)
    ones = np.tile([1, m, m + 1, q], (len(ts), 1))
    no_mass = np.zeros_like(upper_mass)
    totals = np.stack([no_mass, 1 - upper_mass, upper_mass, no_mass], axis=1)
    threshold = t0(q) if q % 2 else t1(q)
    is_beyond = ts > threshold
    ones[is_beyond], totals[is_beyond] = _law_with_constant_psi(q, ts[is_beyond])
    return ones, totals


def _a_optimal_upper_mass(q: int, ts: np.ndarray) -> np.ndarray:
    """For q = 2m, the A-optimal mass on m + 1 ones, when the rest is on m ones.

    It is 0 up to the threshold t2 of Theorem 2(b). From there to t1 it is the mass at which psi is
    the same for m ones as for m + 1.
    """
    m = q // 2

    def scaled_slope(mass: np.ndarray) -> np.ndarray:
        """A positive multiple of the slope of phi in that mass."""
        # These are the eigenvalues of H, along (1, ..., 1) and across it.
        along = (mass * (1 - mass) + (1 - ts) * (m + mass) ** 2) / q
        across = (m * m - mass) / (q * (q - 1))
        return (1 - 2 * mass + 2 * (1 - ts) * (m + mass)) * across**2 - along**2

    root = bisect_decreasing(scaled_slope, np.zeros_like(ts), np.full_like(ts, m / (q + 1)))
    return np.where(ts <= t2(q), 0, root)


def _law_with_constant_psi(q: int, ts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A law that makes H = I / (4t), for each t beyond the threshold, in the form of `optimal_law`.

    That H fixes the mean and the variance of the number of ones. Among the laws with that mean, the
    *narrow* one on the two nearest integers has the least variance, and the *wide* one on 1 and q
    has the most. The result mixes the two.
    """
    mean = q / (2 * ts)
    variance = q * (ts - (1 - ts) * q) / (4 * ts**2)
    below = np.floor(mean).astype(int)
    # The mass that each of the two laws puts on the larger of its two numbers.
    narrow_upper = mean - below
    wide_upper = (mean - 1) / (q - 1)
    narrow_variance = narrow_upper * (1 - narrow_upper)
    wide_variance = (mean - 1) * (q - mean)
    wide_fraction = np.clip((variance - narrow_variance) / (wide_variance - narrow_variance), 0, 1)
    ones = np.stack([np.ones_like(below), below, below + 1, np.full_like(below, q)], axis=1)
    totals = np.stack(
        [
            wide_fraction * (1 - wide_upper),
            (1 - wide_fraction) * (1 - narrow_upper),
            (1 - wide_fraction) * narrow_upper,
            wide_fraction * wide_upper,
        ],
        axis=1,
    )
    for wide_column, narrow_column in ((0, 1), (3, 2)):  # For q = 3 the narrow law reaches an end.
        coincide = ones[:, wide_column] == ones[:, narrow_column]
        totals[coincide, narrow_column] += totals[coincide, wide_column]
        totals[coincide, wide_column] = 0
    return ones, totals
