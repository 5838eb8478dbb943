"""Theorem 1 and Lemma A.1 of the paper: the optima for q = 2, and H^-1 for its measures."""

import numpy as np
from jaxtyping import Float

from ..base import checks
from ..designs.design import Design
from ..designs.orbits import SymmetricDesign
from ..designs.paper_measures import checked_half_q
from ..solvers.closed_form import optimal_law


def theorem_1(t: float, criterion: str = "D") -> Design:
    """The D- or A-optimal design on the binary points for q = 2, by Theorem 1 of the paper.

    The D-optimal design gives the mass 1/3 to each of (1, 0), (0, 1) and (1, 1), whatever t is. The
    A-optimal design gives 1 - xi(t) to each of the first two, and 2 xi(t) - 1 to the last.

    Args:
        t: The asymmetry of the errors, in [0, 1).
        criterion: "D" or "A".

    Returns:
        The design. Its `class_masses` are the mass of a point with a single 1, and that of (1, 1).

    Raises:
        ValueError: If t is not one number in [0, 1), or the criterion is neither "D" nor "A".

    Example:
        >>> theorem_1(0.5).class_masses.round(4).tolist()
        [0.3333, 0.3333]
    """
    checks.one_of(criterion, "criterion", ("D", "A"))
    numbers_of_ones, totals = optimal_law(2, np.array([checks.checked_t(t)]), criterion)
    return SymmetricDesign(2, numbers_of_ones[0], totals[0])


def inverse_information(measure: str, q: int, t: float) -> Float[np.ndarray, "q q"]:
    """The inverse of the information matrix of one of the paper's measures, by its Lemma A.1.

    With J the matrix of ones, H^-1 = a (I - J/q) + b J/q. So b is the eigenvalue along (1, ..., 1),
    and a is the eigenvalue across that direction. For q = 2m or q = 2m + 1,

        p_ev1:  a = 2 (2m + 1) / (m + 1),   b = a (2m + 1) / (1 + 4m (m + 1)(1 - t)),
        p_ev2:  a = 2 (2m - 1) / m,         b = 2 / (m (1 - t)),
        p_odd:  a = 2 (2m + 1) / (m + 1),   b = a / (2 (m + 1)(1 - t)).

    Args:
        measure: "p_ev1", "p_ev2" or "p_odd".
        q: The number of parameters: odd and at least 3 for "p_odd", and else even and at least 4.
        t: The asymmetry of the errors, in [0, 1).

    Returns:
        The q by q matrix H^-1.

    Raises:
        ValueError: If the measure is unknown or does not exist for this q, or t is not in [0, 1).

    Example:
        >>> inverse_information("p_ev2", 4, 0.5)[0].tolist()
        [2.75, -0.25, -0.25, -0.25]
    """
    checks.one_of(measure, "measure", ("p_ev1", "p_ev2", "p_odd"))
    m = checked_half_q(q, measure, odd=measure == "p_odd")
    t = checks.checked_t(t)
    if measure == "p_ev2":
        across = 2 * (2 * m - 1) / m
        along = 2 / (m * (1 - t))
    elif measure == "p_ev1":
        across = 2 * (2 * m + 1) / (m + 1)
        along = across * (2 * m + 1) / (1 + 4 * m * (m + 1) * (1 - t))
    else:
        across = 2 * (2 * m + 1) / (m + 1)
        along = across / (2 * (m + 1) * (1 - t))
    return across * np.eye(q) + (along - across) / q
