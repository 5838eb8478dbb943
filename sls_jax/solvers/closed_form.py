"""The optimum on the plain binary cube from its formula, certified by Lemma 3 over the classes."""

import numpy as np

from ..base.algebra import diagonal
from ..certificates import gap_and_efficiency, too_close_to_one
from ..criteria import Quadratic
from ..designs import SymmetricDesign
from ..solutions import Solution, Sweep
from ..spaces.classes import WeightClasses
from ..theorems import optimal_law
from .problem import Problem


def solve_closed_form(problem: Problem) -> Sweep:
    q, ts, name = problem.space.q, problem.ts, problem.criterion_name
    classes = WeightClasses(q)
    ones, totals = optimal_law(q, ts, name)
    values, psi, bounds, singular = classes.criterion(name).read(
        classes.law_moments(ones, totals), ts
    )
    if singular.any():
        raise too_close_to_one(float(ts[singular][0]))
    peaks = psi(classes.rows(_possible_peaks(q, psi) - 1)).max(-1)
    gaps, efficiencies = gap_and_efficiency(peaks, bounds)
    statuses = np.where(problem.tolerance.is_met(gaps, bounds), "converged", "stalled")
    names = problem.space.given_names
    columns = (column.tolist() for column in (ts, values, gaps, efficiencies, statuses))
    return Sweep(
        Solution(
            t,
            name,
            problem.method,
            value,
            gap,
            least,
            status,
            0,
            SymmetricDesign(q, j, mass, names),
        )
        for t, value, gap, least, status, j, mass in zip(*columns, ones, totals, strict=True)
    )


def _possible_peaks(q: int, psi: Quadratic) -> np.ndarray:
    """psi is a parabola in j, so over 1, ..., q it peaks at an end or beside its vertex."""
    along, across = (
        diagonal(psi.matrix)[:, 0] / q,
        diagonal(psi.matrix)[:, -1] / (q * max(q - 1, 1)),
    )
    slope, bend = across * q - 2 * along * psi.centre[:, 0] * np.sqrt(q), 2 * (across - along)
    vertex = np.divide(slope, bend, out=np.ones_like(bend), where=bend > 0)
    below = np.floor(np.clip(vertex, 1, q)).astype(int)
    return np.stack([np.ones_like(below), below, np.minimum(below + 1, q), 0 * below + q], axis=1)
