"""How one design compares with another, or with the optimum."""

import warnings

import numpy as np
from numpy.typing import ArrayLike

from ..base import checks
from ..base.algebra import one_blas_thread
from ..certificates.evaluation import criterion_values
from ..criteria.named import CriterionLike, checked_criterion
from ..criteria.variance import PredictionCriterion
from ..designs.design import Design, DesignLike, Labels, checked_design
from ..problems.problem import Problem
from ..solvers.api import warn_of_failure
from ..solvers.reference import reference_optima
from ..solvers.solutions import failure_message
from ..spaces.candidates import Candidates, RowMatcher
from ..spaces.cube import Cube
from ..spaces.interface import Space, matching_column_order


def efficiency(
    design: DesignLike, reference: DesignLike | Space, t: ArrayLike, criterion: CriterionLike = "D"
) -> float | np.ndarray:
    """The share of the runs that `reference` would need to do as well as `design`.

    That is (det H / det H_ref)^(1/q) for D, and the ratio of the variances otherwise. If
    `reference` is a space, it stands for the optimal design at each t. A grid of t gives an array.
    Where only a relaxation can certify, it stands for that ceiling, which gives a lower bound.

    >>> from sls_jax import binary, theory
    >>> efficiency(theory.p_odd(3), binary(3), [0.5, 0.9], "A").round(4).tolist()
    [1.0, 0.8]
    """
    ts, criterion = checks.checked_t_grid(t), checked_criterion(criterion)
    criterion.efficiency(-1.0, -1.0, 1)  # One without a scale refuses here, before any work.
    with one_blas_thread():
        if isinstance(reference, Space):
            design = reference.read_runs(design)
            space = reference.listed_space
            design = space.validate_design(checked_design(design, "design"))
            is_against_search = space.is_continuous
            problem = Problem((space,), ts, criterion)
            values = criterion_values(space, problem, design)
            best = _optimal_values(problem)
        else:
            if isinstance(criterion, PredictionCriterion):
                raise ValueError('"I" averages over a space: give that space as the reference.')
            pair = checked_design(design, "design"), checked_design(reference, "reference")
            space, *designs = _common_space(*pair)
            problem = Problem((space,), ts, criterion)
            values, best = (criterion_values(space, problem, each) for each in designs)
            is_against_search = False
    if np.isinf(best).any():
        raise ValueError("reference is singular, so no efficiency can be measured against it.")
    ratios = criterion.efficiency(values, best, space.q)
    if is_against_search and ratios.max() > 1 + 1e-9:
        warnings.warn(
            "this design is better than the best that a search of the region found, so the "
            "efficiency is only against that one. Narrow the intervals, or give grids.",
            stacklevel=2,
        )
    return ratios if np.ndim(t) else float(ratios[0])


def _optimal_values(problem: Problem) -> np.ndarray:
    """The optimal value at each t, or an upper bound on it where no solver reached it."""
    reference = reference_optima(problem)
    warn_of_failure(failure_message(reference.solutions))
    values = reference.upper_bounds[0]
    for index, solution in enumerate(reference.solutions):
        if solution.converged:
            values[index] = solution.value
    return values


def _common_space(design: Design, reference: Design) -> tuple[Space, Design, Design]:
    """A space in which both can be read, and both as the reference's model sees them."""
    model = reference.labels.space
    if design.settings is not None and model is not None:
        under_model = model.design_at_settings_of(design)
        if under_model is not None:
            return model, under_model, reference
    if design.settings is not None and reference.settings is not None:
        design = _at_known_settings(design, reference)
    q, names = reference.q, reference.labels.names
    cube = Cube(q, 2, None, names)
    order = matching_column_order(design, cube)
    if order != sorted(order):
        if design.on_orbits:
            design = cube.validate_design(design)
        else:
            design = Design(design.points[:, order], design.weights)
    if any(each.on_orbits or each.lattice for each in (design, reference)):
        return cube, design, reference
    both = np.vstack([design.support()[0], reference.support()[0]])
    try:
        return Candidates(both, names), design, reference
    except ValueError:  # Both are singular, as c-optimal designs may be: add rows to span.
        axes = np.diag(np.where(both.any(0), np.abs(both).max(0), 1))
        return Candidates(np.vstack([both, axes]), names), design, reference


def _at_known_settings(design: Design, reference: Design) -> Design:
    """A reference without its model still has that model's gradients at its own settings."""
    ids, found = np.zeros(0, int), np.array([False])
    if np.asarray(design.settings).shape[1:] == np.asarray(reference.settings).shape[1:]:
        ids, found = RowMatcher(np.asarray(reference.settings)).find(np.asarray(design.settings))
    if not found.all():
        raise ValueError(
            "the reference was saved without its model, so the design's settings cannot be judged "
            "under that model: give regression(...) as the reference."
        )
    return Design(reference.points[ids], design.weights).with_labels(Labels(reference.labels.names))
