"""Designs from a mass for every point: the start, and the results of solvers that store them."""

from collections.abc import Iterator

import numpy as np

from ..base.double_double import DoubleDouble
from ..designs.design import Design
from ..kernels.masses import Masses
from ..kernels.orbits import WeightClassStore
from .working import WorkingProblem

# Up to this many points, a file lists a design's masses even if it is symmetric. A larger
# symmetric design is saved as its class totals: the total mass on the points with j ones.
ALWAYS_LISTED = 4096


def start_design(working: WorkingProblem) -> Design:
    """The user's start, or equal masses on every point, as a design."""
    if working.is_symmetric:
        totals = WeightClassStore(working.space.q).uniform().blocks[0]
        return symmetric_design(working, totals / totals.sum())
    return working.space.design_from_masses(working.start_masses)


def symmetric_design(working: WorkingProblem, totals: np.ndarray) -> Design:
    """The design with these total masses on the points with 1, ..., q ones."""
    ones = np.arange(1, len(totals) + 1)
    if working.store.lattice is None:  # The points of the working space are the classes.
        return working.space.design(ones - 1, totals)
    return working.space.symmetric_design(ones, totals)


def dense_designs(
    working: WorkingProblem, masses: Masses, t: float, sums: DoubleDouble | None = None
) -> Iterator[Design]:
    """The designs to propose for these masses, the preferred one first.

    Args:
        working: The problem.
        masses: A mass for every point of the working space, at any scale.
        t: The task's t.
        sums: The sum of p z z' with z = (x, 1), in double-double precision, if it is known already.
    """
    space = working.space
    design = space.design_from_masses(masses, sums)
    is_large_cube = design.lattice is not None and space.size > ALWAYS_LISTED
    if is_large_cube and design.class_masses is not None:
        # A file holds it as its class totals, so it is certified in that form.
        design = symmetric_design(working, np.asarray(design.class_totals))
    yield design
    if working.problem.criterion.allows_singular:
        yield space.design_from_masses(_mixed_with_start(working, masses, t))


def _mixed_with_start(working: WorkingProblem, masses: Masses, t: float) -> Masses:
    """These masses, mixed with a fraction of the starting design that is below the tolerance.

    Near a singular optimum, H may be nonsingular only through masses that are as small as rounding
    errors. The result is safely nonsingular, so it can be certified.
    """
    bound = working.objective.evaluate(working.start_moments, t).bound
    start_fraction = min(1e-6, working.tolerance.relative_limit(bound)) / 16
    total = np.float64(float(masses.total()))
    blocks = {}
    for first, block in masses.blocks.items():
        start = working.start_masses.read(
            first, first + len(block), np.float64, working.start_total / start_fraction
        )
        blocks[first] = block / total + start
    return Masses(blocks, masses.shared)
