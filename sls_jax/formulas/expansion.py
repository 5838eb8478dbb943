"""A linear model on a product of factors, as sums of products of one function of each factor.

Means over the whole product, and bounds on it, then need no list of its runs.
"""

import math
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..base.algebra import EPSILON
from .formula import Formula


class Expansion(NamedTuple):
    """The run at the levels l has the gradient prod over k of tables[k][l[k]], @ coefficients.

    The p products are orthonormal, and the first is 1. `owners` are the factors of each.
    """

    tables: list[Float[np.ndarray, "levels p"]]
    coefficients: Float[np.ndarray, "p q"]
    owners: list[tuple[int, ...]]


def expansion_of(
    formula: Formula, axes: Sequence[np.ndarray], weights: Sequence[np.ndarray]
) -> Expansion | None:
    """Under these weights of the levels. None if some column is no such product."""
    if (parts := formula.parts(axes)) is None:
        return None
    bases, amounts = zip(*map(_orthonormal, parts, weights), strict=True)
    picks = {(0,) * len(axes): None}
    for column in range(len(formula.names)):
        picks |= dict.fromkeys(product(*(np.flatnonzero(x[:, column]).tolist() for x in amounts)))
    by_factor = np.array(list(picks)).T
    return Expansion(
        [basis[:, own] for basis, own in zip(bases, by_factor, strict=True)],
        np.asarray(math.prod(x[own] for x, own in zip(amounts, by_factor, strict=True))),
        [tuple(np.flatnonzero(pick).tolist()) for pick in picks],
    )


def _orthonormal(
    part: Float[np.ndarray, "levels q"], weights: Float[np.ndarray, "levels"]
) -> tuple[Float[np.ndarray, "levels r"], Float[np.ndarray, "r q"]]:
    """Functions of one factor, of which the first is 1, and how much of each a column holds."""
    roots, with_ones = np.sqrt(weights / weights.sum())[:, None], np.insert(part, 0, 1, axis=1)
    firsts = np.sort(np.unique(with_ones, axis=1, return_index=True)[1])
    basis = np.linalg.qr(roots * with_ones[:, firsts])[0]
    basis *= np.sign(basis[0, 0])
    amounts = basis.T @ (roots * part)
    is_rounding = np.abs(amounts) < 2 * len(part) * EPSILON * np.linalg.norm(amounts, axis=0)
    return basis / roots, np.where(is_rounding, 0, amounts)
