"""The designs of the methods that keep a mass for every point."""

from collections.abc import Iterator

import numpy as np

from ..base.double_double import DoubleDouble
from ..designs.cube import DenseCubeDesign, SymmetricCubeDesign
from ..designs.design import Design
from ..kernels.cube.lattice import Lattice
from ..kernels.masses import Masses
from ..kernels.orbits import WeightClassStore
from ..spaces.interface import design_from_masses, labels_of
from .problem import Problem

# Up to this many points, a file lists a design's masses even if it is symmetric.
ALWAYS_LISTED = 4096


def start_design(problem: Problem) -> Design:
    if problem.is_symmetric:
        totals = WeightClassStore(problem.space.q).uniform().blocks[0]
        return even_design(problem, totals / totals.sum())
    return design_from_masses(problem.space, problem.start_masses)


def even_design(problem: Problem, totals: np.ndarray) -> Design:
    """The design with these totals on the points with 1, ..., q ones."""
    store, ones = problem.store, np.arange(1, len(totals) + 1)
    if isinstance(store, Lattice):
        return SymmetricCubeDesign(store, ones, totals, labels_of(problem.space))
    return problem.space.design(ones - 1, totals)


def dense_results(
    problem: Problem, masses: Masses, t: float, sums: DoubleDouble | None = None
) -> Iterator[Design]:
    """A large symmetric design is saved as its class totals, so it is certified in that form."""
    space = problem.space
    design = design_from_masses(space, masses, sums)
    is_large = isinstance(design, DenseCubeDesign) and space.size > ALWAYS_LISTED
    is_even = is_large and design.class_masses is not None
    yield even_design(problem, np.asarray(design.class_totals)) if is_even else design
    if problem.criterion.allows_singular:
        # Traces of the start keep the design from being singular in all but its last bits.
        bound = problem.objective.evaluate(problem.start_moments, t).bound
        trace = min(1e-6, problem.tolerance.share(bound)) / 16
        start, total = problem.start_masses, float(masses.total())
        mixed = {
            first: block / np.float64(total)
            + start.read(first, first + len(block), np.float64, problem.start_total / trace)
            for first, block in masses.blocks.items()
        }
        yield design_from_masses(space, Masses(mixed, masses.shared))
