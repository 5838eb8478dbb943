"""The settings of a product of factors. An interval is listed as an even grid."""

import math
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..base.algebra import EPSILON
from .factors import Factor
from .formula import Formula

MAX_GRID_POINTS = 2_000_000
# The most points on an interval, and the number in all that their grids aim at.
_FINEST, _AIM = 1001, 8000


def grid_axes(factors: Sequence[Factor], least: int = 0) -> list[np.ndarray]:
    """Where there is room, an interval has further points ever nearer to its ends."""
    count = max(least, _points_on_each(factors, _FINEST))
    shares = np.linspace(0, 1, count)
    if count > 15:
        near = np.geomspace(1e-8 if count > 200 else 1e-4, 1 / count, count // 6, endpoint=False)
        shares = np.concatenate([[0], near, shares[1:-1], 1 - near[::-4], [1]])
    return _axes(factors, shares)


def even_axes(factors: Sequence[Factor], count: int) -> list[np.ndarray]:
    return _axes(factors, np.linspace(0, 1, count))


def grid_size(factors: Sequence[Factor]) -> int:
    return math.prod(map(len, grid_axes(factors)))


def _axes(factors: Sequence[Factor], shares: np.ndarray) -> list[np.ndarray]:
    return [
        np.unique(np.clip((1 - shares) * x.codes[0] + shares * x.codes[1], *x.codes))
        if x.is_interval
        else x.codes
        for x in factors
    ]


def cartesian_product(axes: Sequence[np.ndarray]) -> Float[np.ndarray, "n factors"]:
    """The last factor changes fastest."""
    if (size := math.prod(map(len, axes))) > MAX_GRID_POINTS:
        raise ValueError(
            f"these factors make {size:,} runs, "
            f"and up to {MAX_GRID_POINTS:,} can be listed: use fewer "
            "levels, or give a table of the allowed runs. A plan needs no such list."
        )
    places = np.arange(size)
    strides = [math.prod(map(len, axes[k + 1 :])) for k in range(len(axes))]
    return np.column_stack([x[places // k % len(x)] for x, k in zip(axes, strides, strict=True)])


def _points_on_each(factors: Sequence[Factor], most: int) -> int:
    """An odd number, so that the middle is one of them."""
    count = sum(x.is_interval for x in factors)
    room = _AIM / min(_AIM, math.prod(len(x.values) for x in factors if not x.is_interval))
    return min(most, max(5 if count < 7 else 3, int(room ** (1 / max(count, 1))) | 1))


class ProductExpansion(NamedTuple):
    """The run at the levels l has the gradient prod over k of tables[k][l[k]], @ coefficients.

    The p products are orthonormal, and the first is 1. `term_factors` are the factors of each.
    """

    tables: list[Float[np.ndarray, "levels p"]]
    coefficients: Float[np.ndarray, "p q"]
    term_factors: list[tuple[int, ...]]


def product_expansion_of(
    formula: Formula, axes: Sequence[np.ndarray], weights: Sequence[np.ndarray]
) -> ProductExpansion | None:
    """Under these weights of the levels. None if some column is no such product."""
    if (parts := formula.factor_functions(axes)) is None:
        return None
    bases, amounts = zip(*map(_orthonormal, parts, weights), strict=True)
    picks = {(0,) * len(axes): None}
    for column in range(len(formula.names)):
        picks |= dict.fromkeys(product(*(np.flatnonzero(x[:, column]).tolist() for x in amounts)))
    by_factor = np.array(list(picks)).T
    return ProductExpansion(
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
