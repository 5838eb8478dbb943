"""The public function `efficiency`, which compares a design with another or with the optimum."""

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
from ..solvers.reference import ReferenceOptima, reference_optima
from ..solvers.solutions import failure_message
from ..spaces.candidates import Candidates, RowMatcher
from ..spaces.cube import Cube
from ..spaces.interface import Space, matching_column_order


def efficiency(
    design: DesignLike, reference: DesignLike | Space, t: ArrayLike, criterion: CriterionLike = "D"
) -> float | np.ndarray:
    """The efficiency of a design relative to another, or to the optimum.

    An efficiency of 0.8 means that the reference needs 80% of the runs to be as precise. For D it
    is (det H / det H_reference)^(1/q). For a total variance, such as A or I, it is the reference's
    variance divided by the design's.

    Args:
        design: A design, a solution or a plan.
        reference: The same, or a space, which stands for its optimal design at each t. A
            binary cube that is too large to scan may stand for an upper bound on the optimum,
            from a convex relaxation. The result is then a lower bound on the efficiency.
        t: The asymmetry of the errors, in [0, 1), or a grid of such values.
        criterion: "D", "A", "I", or a `Criterion`, such as the result of `linear` or `subset`.

    Returns:
        A number, or for a grid an array with one entry for each t.

    Raises:
        ValueError: If the design and the reference are for different parameters, or the design does
            not lie in the space; if the reference is singular; if the criterion is "I" and the
            reference is not a space; or if the criterion is custom, and so has no efficiency.

    Example:
        >>> from sls_jax import binary, theory
        >>> efficiency(theory.p_odd(3), binary(3), [0.5, 0.9], "A").round(4).tolist()
        [1.0, 0.8]
    """
    ts = checks.checked_t_grid(t)
    criterion = checked_criterion(criterion)
    # A criterion that has no efficiency raises its error here, before any work is done.
    criterion.efficiency(-1.0, -1.0, 1)
    with one_blas_thread():
        if isinstance(reference, Space):
            design = reference.read_runs(design)
            space = reference.listed_space
            design = space.validate_design(checked_design(design, "design"))
            is_against_search = space.is_continuous
            problem = Problem((space,), ts, criterion)
            values = criterion_values(space, problem, design)
            optima = reference_optima(problem)
            warn_of_failure(failure_message(optima.solutions))
            reference_values = _optimal_values(optima)
        else:
            if isinstance(criterion, PredictionCriterion):
                raise ValueError('"I" averages over a space: give that space as the reference.')
            space, design, reference = _in_common_space(
                checked_design(design, "design"), checked_design(reference, "reference")
            )
            is_against_search = False
            problem = Problem((space,), ts, criterion)
            values = criterion_values(space, problem, design)
            reference_values = criterion_values(space, problem, reference)
    if np.isinf(reference_values).any():
        raise ValueError("reference is singular, so no efficiency can be measured against it.")
    efficiencies = criterion.efficiency(values, reference_values, space.q)
    if is_against_search and efficiencies.max() > 1 + 1e-9:
        warnings.warn(
            "this design is better than the best that a search of the region found, so the "
            "efficiency is only against that one. Narrow the intervals, or give grids.",
            stacklevel=2,
        )
    return efficiencies if np.ndim(t) else float(efficiencies[0])


def _optimal_values(optima: ReferenceOptima) -> np.ndarray:
    """The optimal value at each t, or an upper bound on it where no solver reached it."""
    values = optima.upper_bounds[0]
    for index, solution in enumerate(optima.solutions):
        if solution.converged:
            values[index] = solution.value
    return values


def _in_common_space(design: Design, reference: Design) -> tuple[Space, Design, Design]:
    """A space in which two designs can be evaluated, and both designs in its terms.

    The design takes on the reference's model, if there is one, and its order of the parameters.
    """
    model = reference.labels.space
    if design.settings is not None and model is not None:
        under_model = model.design_at_settings_of(design)
        if under_model is not None:
            return model, under_model, reference
    if design.settings is not None and reference.settings is not None:
        design = _with_gradients_of_reference(design, reference)
    names = reference.labels.names
    # The cube lends its names to the matching of columns, even if the points are not binary.
    cube = Cube(reference.q, 2, None, names)
    order = matching_column_order(design, cube)
    if order != sorted(order):
        if design.on_orbits:
            design = cube.validate_design(design)
        else:
            design = Design(design.points[:, order], design.weights)
    if design.on_orbits or design.lattice or reference.on_orbits or reference.lattice:
        return cube, design, reference
    points = np.vstack([design.support()[0], reference.support()[0]])
    try:
        return Candidates(points, names), design, reference
    except ValueError:  # Both are singular, as c-optimal designs may be: add rows to span.
        axes = np.diag(np.where(points.any(0), np.abs(points).max(0), 1))
        return Candidates(np.vstack([points, axes]), names), design, reference


def _with_gradients_of_reference(design: Design, reference: Design) -> Design:
    """The design with the reference's points at its settings, which the reference must all have.

    A reference that was saved without its model still has that model's gradients at its settings.
    """
    settings = np.asarray(design.settings)
    known_settings = np.asarray(reference.settings)
    if settings.shape[1:] == known_settings.shape[1:]:
        ids, is_known = RowMatcher(known_settings).find(settings)
        if is_known.all():
            labels = Labels(reference.labels.names)
            return Design(reference.points[ids], design.weights).with_labels(labels)
    raise ValueError(
        "the reference was saved without its model, so the design's settings cannot be judged "
        "under that model: give regression(...) as the reference."
    )
