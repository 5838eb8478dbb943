"""The balanced incomplete block designs of section 3.3 of the paper, cut from Hadamard matrices.

A BIB(q, b, r, k, lambda) design arranges q symbols in b blocks of k symbols, so that every symbol
lies in r blocks and every pair of symbols in lambda blocks. Its incidence matrix has a row for each
symbol and a column for each block, with a 1 where the symbol lies in the block and a 0 elsewhere.

The columns are points of the binary cube. With equal masses, they have the same moments as the
uniform measure on all points with k ones, and so the same information matrix on far fewer points.
Two of the paper's measures are of that form: p_ev2 has k = q/2, and p_odd has k = (q + 1)/2. The
third, p_ev1, is uniform on the points with q/2 or q/2 + 1 ones.
"""

import numpy as np
from jaxtyping import Int

from ..base import checks
from .hadamard import hadamard, has_hadamard


def d1(q: int) -> Int[np.ndarray, "q 2q-2"]:
    """The incidence matrix of the block design d1, which has the moments of p_ev2.

    For q = 2m this is a BIB(2m, 4m - 2, 2m - 1, m, m - 1), from a Hadamard matrix of order 2q.

    Args:
        q: The number of symbols, an even number of 4 or more.

    Returns:
        A matrix of 0 and 1 with q rows and 2q - 2 columns. Each column is a design point.

    Raises:
        ValueError: If q is not such a number, or `hadamard` has no matrix of order 2q.

    Example:
        >>> d1(4).sum(axis=0).tolist()
        [2, 2, 2, 2, 2, 2]
    """
    _require_q(q, "d1", "an even q of 4 or more", smallest=4, step=2)
    matrix = hadamard(2 * q)
    # The symbols are the q rows with -1 in the second column. Each later column is a block, which
    # holds the rows where it has -1.
    return (matrix[matrix[:, 1] < 0, 2:] < 0).astype(int)


def d2(q: int) -> Int[np.ndarray, "q 2q"]:
    """The incidence matrix of the block design d2, which has the moments of p_odd.

    For q = 4s + 1 this is a BIB(4s + 1, 8s + 2, 4s + 2, 2s + 1, 2s + 1), from a Hadamard matrix of
    order 2q + 2.

    Args:
        q: The number of symbols, one of 5, 9, 13, ...

    Returns:
        A matrix of 0 and 1 with q rows and 2q columns. Each column is a design point.

    Raises:
        ValueError: If q is not such a number, or `hadamard` has no matrix of order 2q + 2.

    Example:
        >>> d2(5).shape
        (5, 10)
    """
    _require_q(q, "d2", "q = 4s + 1, from 5 on", smallest=5, step=4)
    return _complement_of_derived_design(q)


def d3(q: int) -> Int[np.ndarray, "q q"]:
    """The incidence matrix of the block design d3, which has the moments of p_odd.

    For q = 4s + 3 this is a BIB(4s + 3, 4s + 3, 2s + 2, 2s + 2, s + 1), from a Hadamard matrix of
    order q + 1.

    Args:
        q: The number of symbols, one of 3, 7, 11, ...

    Returns:
        A matrix of 0 and 1 with q rows and q columns. Each column is a design point.

    Raises:
        ValueError: If q is not such a number, or `hadamard` has no matrix of order q + 1.

    Example:
        >>> d3(7).sum(axis=0).tolist()
        [4, 4, 4, 4, 4, 4, 4]
    """
    _require_q(q, "d3", "q = 4s + 3", smallest=3, step=4)
    return (hadamard(q + 1)[1:, 1:] < 0).astype(int)


def block_design_for_measure(measure: str, q: int) -> np.ndarray | None:
    """A few points that, with equal masses, have the moments of one of the paper's measures.

    Args:
        measure: One of `paper_measure_names(q)`.
        q: The number of symbols.

    Returns:
        A matrix with a point in each row, or None if the Hadamard matrix needed cannot be built.
    """
    if measure == "p_ev2":
        return d1(q).T if has_hadamard(2 * q) else None
    if measure == "p_ev1":  # Deleting a symbol from p_odd on q + 1 symbols leaves p_ev1.
        larger = block_design_for_measure("p_odd", q + 1)
        return None if larger is None else larger[:, :-1]
    if has_hadamard(q + 1):
        return d3(q).T
    return _complement_of_derived_design(q).T if has_hadamard(2 * q + 2) else None


def paper_measure_names(q: int) -> tuple[str, ...]:
    """The names of the paper's measures that exist for this q."""
    if q < 3:
        return ()
    return ("p_odd",) if q % 2 else ("p_ev1", "p_ev2")


def _complement_of_derived_design(q: int) -> np.ndarray:
    """The incidence matrix of 2q blocks of (q + 1)/2 symbols, for any odd q.

    Without its first row and column, a Hadamard matrix of order 2q + 2 is a symmetric design whose
    blocks are marked by +1. The derived design keeps only the symbols of the first block, and drops
    that block. The complement takes the entries -1 in place of the entries +1.
    """
    matrix = hadamard(2 * q + 2)[1:]
    return (matrix[matrix[:, 1] > 0, 2:] < 0).astype(int)


def _require_q(q: int, family: str, requirement: str, smallest: int, step: int) -> None:
    """Raise a ValueError unless q is `smallest`, or lies a multiple of `step` above that."""
    if checks.whole_number(q, "q") < smallest or (q - smallest) % step:
        raise ValueError(f"{family} needs {requirement}, not q = {q}.")
