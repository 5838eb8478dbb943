"""Designs with a mass for every point: the start, and the results of solvers that have one."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from ..base.double_double import DoubleDouble
from ..base.hardware import local_devices_of
from ..designs.cube import ExponentialCubeDesign
from ..designs.design import Design
from ..kernels.masses import Masses
from ..kernels.orbits import WeightClassStore
from ..spaces.interface import labels_of
from .working import WorkingProblem

if TYPE_CHECKING:
    from ..kernels.cube.exponential import Exponent

# Up to this many points, a file lists a design's masses even if it is symmetric. A larger
# symmetric design is saved as its class totals: the total mass on the points with j ones.
ALWAYS_LISTED = 4096
# Up to this many ids, the masses of an exponent are listed sooner than a program compiles.
MAX_LISTED_EXTENT = 2**18


def start_design(working: WorkingProblem) -> Design:
    """The user's start, or equal masses on every point, as a design."""
    if working.is_symmetric:
        totals = WeightClassStore(working.space.q).uniform().blocks[0]
        return symmetric_design(working, totals / totals.sum())
    if working.may_keep_exponent:
        size = working.space.q + 1
        return exponential_design(working, np.zeros((2, size, size)), 0.0)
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
    yield _as_saved(working, space.design_from_masses(masses, sums))
    if working.problem.criterion.allows_singular:
        yield space.design_from_masses(_mixed_with_start(working, masses, t))


def exponential_designs(
    working: WorkingProblem, exponent: "Exponent", t: float
) -> Iterator[Design]:
    """As `dense_designs`, for the masses exp(z'Lz) on a cube. They total 1, and L is `exponent`."""
    from ..kernels.updates import MIN_MASS

    yield _as_saved(working, exponential_design(working, exponent, MIN_MASS))
    if working.problem.criterion.allows_singular:
        floor = _start_fraction(working, t) / working.space.size
        yield exponential_design(working, exponent, floor)


def exponential_design(
    working: WorkingProblem, parts: "Exponent | np.ndarray", floor: float
) -> Design:
    """The design with the masses exp(z'Lz) + floor on a cube. A large one does not store them.

    `parts` holds the two parts of the exponent L.
    """
    from ..kernels.cube.exponential import Exponent, listed_masses
    from ..kernels.cube.exponential_masses import ExponentialMasses

    exponent = Exponent(*parts)
    cube = working.lattice
    if cube.extent <= MAX_LISTED_EXTENT:
        return working.space.design_from_masses(Masses.of(listed_masses(cube, exponent, floor)))
    device = local_devices_of(working.devices)[0]
    masses = ExponentialMasses.on_device(cube, exponent, floor, device)
    return ExponentialCubeDesign(masses, labels_of(working.space), working.devices)


def _as_saved(working: WorkingProblem, design: Design) -> Design:
    """A design in the form in which a file would hold it, so that it is certified in that form."""
    is_large_cube = design.lattice is not None and working.space.size > ALWAYS_LISTED
    if is_large_cube and design.class_masses is not None:
        return symmetric_design(working, np.asarray(design.class_totals))
    return design


def _start_fraction(working: WorkingProblem, t: float) -> float:
    """A fraction of the starting design that is below the tolerance, to be mixed into another.

    Near a singular optimum, H may be nonsingular only through masses that are as small as rounding
    errors. The mixture is safely nonsingular, so it can be certified.
    """
    bound = working.objective.evaluate(working.start_moments, t).bound
    return min(1e-6, working.tolerance.relative_limit(bound)) / 16


def _mixed_with_start(working: WorkingProblem, masses: Masses, t: float) -> Masses:
    """These masses, mixed with `_start_fraction` of the starting design."""
    start_fraction = _start_fraction(working, t)
    total = np.float64(float(masses.total()))
    blocks = {}
    for first, block in masses.blocks.items():
        start = working.start_masses.read(
            first, first + len(block), np.float64, working.start_total / start_fraction
        )
        blocks[first] = block / total + start
    return Masses(blocks, masses.shared)
