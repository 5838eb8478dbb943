"""The certificate of a batch of designs, with rounding allowed for. All scans come through here.

It has two steps:

1. `evaluate_designs` finds each design's value with a bound on its rounding error, and a quadratic
   that lies above its exact sensitivity function psi. That needs only the design's own points.
2. `certify_by_scan` maximises those quadratics over the space. By Lemma 4 of the paper, the
   optimum exceeds the value by at most max psi - bound, where `bound` is the design's mean of psi.

The designs of a batch may belong to different models and different values of t. docs/theory.md
derives the bounds.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..base.double_double import DoubleDouble
from ..criteria.interface import Objective
from ..criteria.moments import Quadratic
from ..designs.design import Design
from ..kernels.interface import Scan
from ..problems.problem import Problem
from ..spaces.interface import Space
from .evaluation import WhitenedDesigns, whitened_within_span
from .interface import OptimalityGap, gap_and_efficiency
from .upper_quadratics import UpperQuadratics


class EvaluatedDesigns(NamedTuple):
    """A batch of designs, evaluated with rounding allowed for, before any scan.

    Attributes:
        optimalities: The value of each design with its rounding error. The gaps are infinite.
        has_psi: Whether each H is nonsingular. A singular design may still have a value, if it
            estimates the targets, but its psi then says nothing.
        least_bounds: For each design, a number no greater than its exact mean of psi.
        above_psi: For each design, a quadratic that is nowhere below its exact psi.
    """

    optimalities: list[OptimalityGap]
    has_psi: Bool[np.ndarray, "n"]
    least_bounds: Float[np.ndarray, "n"]
    above_psi: UpperQuadratics


def evaluate_designs(
    problem: Problem,
    spaces: Sequence[Space],
    designs: Sequence[Design],
    sums: tuple[DoubleDouble, np.ndarray],
    objective: Objective,
    ts: np.ndarray,
    *,
    strict: bool,
) -> EvaluatedDesigns:
    """Evaluate a batch of designs, each in its own space and at its own t.

    Args:
        problem: Gives the criterion and the prior runs.
        spaces: The space of each design.
        designs: The designs.
        sums: Their sums and the errors of their rows, as `Space.sums` gives them.
        objective: One objective for all the designs, or a batch with one for each.
        ts: The t of each design.
        strict: Whether a singular design must estimate its targets exactly, and not to rounding.
    """
    whitened = WhitenedDesigns.of_sums(*sums, objective, ts)
    optimalities, evaluation, relative_errors = whitened.evaluate(ts)
    has_psi = np.array([not optimality.singular for optimality in optimalities])
    for k, error_bound in enumerate(whitened.whitening.error_bound.tolist()):
        within = whitened_within_span(spaces[k], problem, designs[k], ts[k], error_bound, strict)
        if within is not None:
            (optimalities[k],), _, _ = within.evaluate(ts[[k]])
            has_psi[k] = False
    bounds = np.array([optimality.bound for optimality in optimalities])
    above_psi = UpperQuadratics.above_psi(whitened.whitening, evaluation, ts, relative_errors)
    return EvaluatedDesigns(
        optimalities=optimalities,
        has_psi=has_psi,
        least_bounds=(1 - relative_errors) * bounds,
        above_psi=above_psi.with_prior_runs(objective.prior_moments),
    )


def certify_by_scan(
    evaluated: EvaluatedDesigns,
    row_errors: np.ndarray | float,
    scan: Callable[[Quadratic], list[Scan]],
) -> list[OptimalityGap]:
    """The designs' figures with their certified gaps. That of a design with no psi stays infinite.

    Args:
        evaluated: The designs.
        row_errors: How far the entries of the space's rows may be from the exact ones.
        scan: Finds the maximum of each of a batch of quadratics over the rows of its space.
    """
    optimalities = list(evaluated.optimalities)
    places = np.flatnonzero(evaluated.has_psi)
    if not places.size:
        return optimalities
    maxima, scans = exact_maxima(evaluated.above_psi, row_errors, scan)
    gaps, efficiencies = gap_and_efficiency(maxima[places], evaluated.least_bounds[places])
    for k, gap, efficiency in zip(
        places.tolist(), gaps.tolist(), efficiencies.tolist(), strict=True
    ):
        value, bound, _, _, _, error = optimalities[k]
        optimalities[k] = OptimalityGap(value, bound, gap + error, efficiency, scans[k], error)
    return optimalities


def exact_maxima(
    quadratics: UpperQuadratics,
    row_errors: np.ndarray | float,
    scan: Callable[[Quadratic], list[Scan]],
) -> tuple[Float[np.ndarray, "n"], list[Scan]]:
    """Upper bounds on the maxima of these quadratics over the exact rows, and the scans.

    The arguments are as for `certify_by_scan`.
    """
    to_scan, margins = quadratics.for_scan(row_errors)
    scans = scan(to_scan)
    return (np.sqrt([found.values[0] for found in scans]) + margins) ** 2, scans
