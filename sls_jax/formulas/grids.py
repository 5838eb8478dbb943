"""Grids of settings that combine all values of the factors, and a model's expansion on them.

An *axis* is the list of the codes that one factor takes in a grid: its levels, or points of its
interval. The grid is the Cartesian product of the axes. `cartesian_product` lists that grid.
`product_expansion_of` describes a linear model's gradients on it one axis at a time, which serves
also when the grid is too large to list.
"""

import math
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..base.algebra import EPSILON
from .factors import Factor
from .formula import Formula

# The size of the largest grid that is listed.
MAX_GRID_POINTS = 2_000_000
# The size that a grid with intervals aims at, and the most evenly spaced points on one interval.
_TARGET_GRID_POINTS = 8000
_MAX_INTERVAL_POINTS = 1001


def grid_axes(factors: Sequence[Factor], min_points: int = 0) -> list[np.ndarray]:
    """The axes of the default grid, with `min_points` or more evenly spaced on each interval.

    An interval with more than 15 such points also has points that approach its ends geometrically.
    The high end gets a quarter as many of those as the low end.
    """
    count = max(min_points, _points_per_interval(factors))
    fractions = np.linspace(0, 1, count)
    if count > 15:
        nearest = 1e-8 if count > 200 else 1e-4
        near_low = np.geomspace(nearest, 1 / count, count // 6, endpoint=False)
        near_high = 1 - near_low[::-4]
        fractions = np.concatenate([[0], near_low, fractions[1:-1], near_high, [1]])
    return [_axis(factor, fractions) for factor in factors]


def even_axes(factors: Sequence[Factor], count: int) -> list[np.ndarray]:
    """The axes of a grid with `count` evenly spaced points on each interval."""
    fractions = np.linspace(0, 1, count)
    return [_axis(factor, fractions) for factor in factors]


def grid_size(factors: Sequence[Factor]) -> int:
    """The number of settings in the default grid."""
    return math.prod(map(len, grid_axes(factors)))


def cartesian_product(axes: Sequence[np.ndarray]) -> Float[np.ndarray, "n factors"]:
    """All settings of the grid with these axes. The last factor changes fastest."""
    size = math.prod(map(len, axes))
    if size > MAX_GRID_POINTS:
        raise ValueError(
            f"these factors make {size:,} runs, and up to {MAX_GRID_POINTS:,} can be listed: "
            "use fewer levels, or give a table of the allowed runs. A plan needs no such list."
        )
    rows = np.arange(size)
    columns = []
    for k, axis in enumerate(axes):
        stride = math.prod(map(len, axes[k + 1 :]))
        columns.append(axis[rows // stride % len(axis)])
    return np.column_stack(columns)


class ProductExpansion(NamedTuple):
    """A linear model's gradients on a grid, as combinations of p orthonormal terms.

    A term here is a product of one function of each factor, and need not be a term of the formula.
    The first term is the constant 1. A level is any point of a factor's axis. At the setting in
    which factor k has the level with the index l[k], the gradient is

        (tables[0][l[0]] * tables[1][l[1]] * ...) @ coefficients.

    Attributes:
        tables: For each factor, the value at each level of its function in each term.
        coefficients: The coefficient of each term in each column of the model.
        term_factors: For each term, the indices of the factors on which it depends.
    """

    tables: list[Float[np.ndarray, "levels p"]]
    coefficients: Float[np.ndarray, "p q"]
    term_factors: list[tuple[int, ...]]


def product_expansion_of(
    formula: Formula, axes: Sequence[np.ndarray], weights: Sequence[np.ndarray]
) -> ProductExpansion | None:
    """Expand a model's columns in orthonormal products of functions of one factor.

    Args:
        formula: The model.
        axes: The levels of each factor.
        weights: The weight of each of those levels. The terms are orthonormal under the product
            of these weights, after each factor's are scaled to sum to 1.

    Returns:
        The expansion. None if the model is nonlinear, if a variable such as log(a + b) does not
        depend on exactly one factor, or if a value on an axis is not finite.
    """
    functions = formula.factor_functions(axes)
    if functions is None:
        return None
    bases, coordinates = zip(*map(_orthonormal_basis, functions, weights), strict=True)

    # A term picks one basis function of each factor. The dictionary serves as an ordered set.
    constant_term = (0,) * len(axes)
    terms = {constant_term: None}
    for column in range(len(formula.names)):
        in_use = [np.flatnonzero(matrix[:, column]).tolist() for matrix in coordinates]
        terms |= dict.fromkeys(product(*in_use))
    picks_by_factor = np.array(list(terms)).T

    tables = [basis[:, picks] for basis, picks in zip(bases, picks_by_factor, strict=True)]
    coefficients = math.prod(
        matrix[picks] for matrix, picks in zip(coordinates, picks_by_factor, strict=True)
    )
    term_factors = [tuple(np.flatnonzero(term).tolist()) for term in terms]
    return ProductExpansion(tables, np.asarray(coefficients), term_factors)


def _axis(factor: Factor, fractions: np.ndarray) -> np.ndarray:
    """The codes of a factor's levels, or the points at these fractions of its interval."""
    if not factor.is_interval:
        return factor.codes
    low, high = factor.codes
    return np.unique(np.clip((1 - fractions) * low + fractions * high, low, high))


def _points_per_interval(factors: Sequence[Factor]) -> int:
    """The number of points on each interval that brings the grid near its target size.

    The number is odd, so that the middle of an interval is one of the points.
    """
    interval_count = sum(factor.is_interval for factor in factors)
    combinations = math.prod(len(factor.values) for factor in factors if not factor.is_interval)
    points_per_combination = _TARGET_GRID_POINTS / min(_TARGET_GRID_POINTS, combinations)
    odd_count = int(points_per_combination ** (1 / max(interval_count, 1))) | 1
    min_count = 5 if interval_count < 7 else 3
    return min(_MAX_INTERVAL_POINTS, max(min_count, odd_count))


def _orthonormal_basis(
    functions: Float[np.ndarray, "levels q"], weights: Float[np.ndarray, "levels"]
) -> tuple[Float[np.ndarray, "levels r"], Float[np.ndarray, "r q"]]:
    """A basis for q functions of one factor, orthonormal under the weights of its levels.

    Returns:
        The basis, whose first function is 1, and the coordinates in it, so that
        functions = basis @ coordinates. A coordinate that is mere rounding error is set to 0.
    """
    root_weights = np.sqrt(weights / weights.sum())[:, None]
    with_constant = np.insert(functions, 0, 1, axis=1)
    distinct_columns = np.sort(np.unique(with_constant, axis=1, return_index=True)[1])
    weighted_basis = np.linalg.qr(root_weights * with_constant[:, distinct_columns])[0]
    weighted_basis *= np.sign(weighted_basis[0, 0])  # QR may have given -1 for the constant.
    coordinates = weighted_basis.T @ (root_weights * functions)
    rounding_error = 2 * len(functions) * EPSILON * np.linalg.norm(coordinates, axis=0)
    is_negligible = np.abs(coordinates) < rounding_error
    return weighted_basis / root_weights, np.where(is_negligible, 0, coordinates)
