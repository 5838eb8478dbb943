"""Results of the paper that no solver needs."""

import numpy as np
from jaxtyping import Float

from ..base import checks
from ..designs.design import Design
from ..designs.orbits import SymmetricDesign
from ..designs.paper_measures import checked_half_q
from ..solvers.closed_form import optimal_law


def theorem_1(t: float, criterion: str = "D") -> Design:
    """The D- or A-optimal design for q = 2.

    >>> theorem_1(0.5).class_masses.round(4).tolist()
    [0.3333, 0.3333]
    """
    checks.one_of(criterion, "criterion", ("D", "A"))
    ones, totals = optimal_law(2, np.array([checks.checked_t(t)]), criterion)
    return SymmetricDesign(2, ones[0], totals[0])


def inverse_information(measure: str, q: int, t: float) -> Float[np.ndarray, "q q"]:
    """Lemma A.1: H^-1 for the measure "p_ev1", "p_ev2" or "p_odd".

    >>> inverse_information("p_ev2", 4, 0.5)[0].tolist()
    [2.75, -0.25, -0.25, -0.25]
    """
    checks.one_of(measure, "measure", ("p_ev1", "p_ev2", "p_odd"))
    m, slack = checked_half_q(q, measure, odd=measure == "p_odd"), 1 - checks.checked_t(t)
    if measure == "p_ev2":
        across, along = 2 * (2 * m - 1) / m, 2 / (m * slack)
    elif measure == "p_ev1":
        across = 2 * (2 * m + 1) / (m + 1)
        along = across * (2 * m + 1) / (1 + 4 * m * (m + 1) * slack)
    else:
        across = 2 * (2 * m + 1) / (m + 1)
        along = across / (2 * (m + 1) * slack)
    return across * np.eye(q) + (along - across) / q
