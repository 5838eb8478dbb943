"""An upper bound on the optimum of a linear model whose full factorial is too large to list.

By Lemma 4 of the paper, any design bounds the optimum: no value exceeds the design's by more than
max psi - bound, where psi is the design's sensitivity function and `bound` is its mean. So we need
a good design whose moments and largest psi can be had without a list of runs. Two families of
designs are tried, and the smaller upper bound is kept.

1. A *product design* sets the factors independently, so its moments are products of those of single
   factors. L-BFGS finds the best mixture of four product designs.
2. Main effects with no intercept are the paper's weighing problem. Its optimum fixes how many
   factors are high in a run, which no product design does. So a *high-count design* gives equal
   mass to all runs with equally many factors at their high level.

Both rest on the model's *expansion*, which writes its columns as combinations of *products*: terms
that multiply one function of each factor. See "A product of factors" in docs/theory.md.
"""

import numpy as np

from ...criteria.interface import Objective
from ...formulas import grids
from ...formulas.grids import product_expansion_of
from ...spaces.interval_search import AxisScans
from ...spaces.model import Model
from .high_counts import bound_by_high_counts
from .interface import FactorialBound
from .product_designs import MixtureOfProductDesigns, ProductDesignProblem
from .psi_tables import table_entries

# The numbers of grid points to try for each interval, until the tables of psi are small enough.
_GRID_SIZES = (201, 41, 21, 13, 9, 7, 5)
# The most entries in all those tables together.
_MAX_TABLE_ENTRIES = 2e7
# A grid with fewer points is coarse, and is trusted only if `_uses_only_ends_and_middle`.
_MIN_FINE_GRID_SIZE = 41
# The starts of the search between grid points, and how often it looks closer along a factor.
_SEARCH_STARTS = 8
_SEARCH_ZOOMS = 6


def factorial_upper_bound(model: Model, objective: Objective, t: float) -> FactorialBound | None:
    """Bound the optimum of a model over all combinations of its factors' values.

    An interval counts as its two ends if it enters linearly. Any other is called *curved*. It
    counts as a grid, and psi is then searched between the grid's points, which is no proof.

    Returns:
        The bound, or None if the model has no expansion, its tables would be too large, a grid
        would be too coarse, or equal masses give a singular H.
    """
    for grid_size in _GRID_SIZES:
        axes = _factor_grids(model, grid_size)
        expansion = product_expansion_of(model.formula, axes, [np.ones(len(axis)) for axis in axes])
        if expansion is None:
            return None
        if table_entries(expansion, axes) <= _MAX_TABLE_ENTRIES:
            break
        if not model.is_continuous:  # Levels have no coarser grid.
            return None
    else:
        return None

    rows = model.basis.rows(expansion.coefficients).high
    best_mixture = ProductDesignProblem(expansion, axes, rows, objective, t).solve()
    if best_mixture is None:
        return None
    mixture, best = best_mixture
    if grid_size < _MIN_FINE_GRID_SIZE and not _uses_only_ends_and_middle(model, mixture):
        return None
    if not best.is_optimal:
        by_counts = bound_by_high_counts(expansion, axes, rows, objective, t)
        if by_counts is not None and by_counts.upper_bound < best.upper_bound:
            best = by_counts
    return _search_between_grid_points(model, best)


def _factor_grids(model: Model, grid_size: int) -> list[np.ndarray]:
    """The values of each factor: its levels, a linear interval's ends, or a curved one's grid.

    A grid has up to `grid_size` values. They are evenly spaced, unless the model changes too
    quickly for that.
    """
    formula = model.formula
    axes = grids.even_axes(formula.factors, grid_size)
    for column in formula.interval_columns:
        if column not in formula.curved_interval_columns:
            axes[column] = formula.factors[column].codes
        elif not model.axes[column].is_resolved_by(axes[column]):
            axes[column] = model.axes[column].grid_by_arc_length(grid_size)
    return axes


def _uses_only_ends_and_middle(model: Model, mixture: MixtureOfProductDesigns) -> bool:
    """Whether the design puts all its mass on the ends and the middle of each curved interval.

    Only then does a coarse grid stand for the interval.
    """
    marginals = (
        mixture.weights @ mixture.marginals[column]
        for column in model.formula.curved_interval_columns
    )
    return all(masses[[0, len(masses) // 2, -1]].sum() > 1 - 1e-6 for masses in marginals)


def _search_between_grid_points(model: Model, on_grid: FactorialBound) -> FactorialBound:
    """The bound with its `max_psi` raised to what a search of the whole intervals finds."""
    if not model.formula.curved_interval_columns:
        return on_grid
    scans = AxisScans([model])
    starts = on_grid.design.draws(_SEARCH_STARTS, np.random.default_rng(0))
    peaks = scans.coordinate_ascent(on_grid.psi, starts, _SEARCH_ZOOMS)
    highest = float(on_grid.psi(scans.rows(peaks)).max())
    return on_grid._replace(max_psi=max(on_grid.max_psi, highest))
