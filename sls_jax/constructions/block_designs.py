"""Small designs cut from Hadamard matrices: the BIB designs of section 3.3, and Example 1."""

import numpy as np
from jaxtyping import Int

from ..base import checks
from .hadamard import hadamard, has_hadamard


def d1(q: int) -> Int[np.ndarray, "q 2q-2"]:
    """The incidence matrix of BIB(2m, 4m - 2, 2m - 1, m, m - 1). It has the moments of p_ev2.

    >>> d1(4).sum(axis=0).tolist()
    [2, 2, 2, 2, 2, 2]
    """
    _require(q, "d1", "an even q of 4 or more", 4, step=2)
    matrix = hadamard(2 * q)
    return (matrix[matrix[:, 1] < 0, 2:] < 0).astype(int)


def d2(q: int) -> Int[np.ndarray, "q 2q"]:
    """The incidence matrix of BIB(4s + 1, 8s + 2, 4s + 2, 2s + 1, 2s + 1), which matches p_odd.

    >>> d2(5).shape
    (5, 10)
    """
    _require(q, "d2", "q = 4s + 1, from 5 on", 5, step=4)
    return _derived_complement(q)


def d3(q: int) -> Int[np.ndarray, "q q"]:
    """The incidence matrix of BIB(4s + 3, 4s + 3, 2s + 2, 2s + 2, s + 1), which matches p_odd.

    >>> d3(7).sum(axis=0).tolist()
    [4, 4, 4, 4, 4, 4, 4]
    """
    _require(q, "d3", "q = 4s + 3", 3, step=4)
    return (hadamard(q + 1)[1:, 1:] < 0).astype(int)


def block_design_for_measure(measure: str, q: int) -> np.ndarray | None:
    """Points that, with equal masses, have the moments of a measure; None if out of reach."""
    if measure == "p_ev2":
        return d1(q).T if has_hadamard(2 * q) else None
    if measure == "p_ev1":  # Deleting a symbol from p_odd on q + 1 symbols leaves p_ev1.
        larger = block_design_for_measure("p_odd", q + 1)
        return None if larger is None else larger[:, :-1]
    if has_hadamard(q + 1):
        return d3(q).T
    return _derived_complement(q).T if has_hadamard(2 * q + 2) else None


def paper_measure_names(q: int) -> tuple[str, ...]:
    """The names of the paper's measures that exist for this q."""
    return () if q < 3 else ("p_odd",) if q % 2 else ("p_ev1", "p_ev2")


def _derived_complement(q: int) -> np.ndarray:
    matrix = hadamard(2 * q + 2)[1:]
    return (matrix[matrix[:, 1] > 0, 2:] < 0).astype(int)


def _require(q: int, family: str, rule: str, least: int, step: int) -> None:
    if checks.whole_number(q, "q") < least or (q - least) % step:
        raise ValueError(f"{family} needs {rule}, not q = {q}.")
