"""The designs of the methods that keep a mass for every point."""

from collections.abc import Iterator

import numpy as np

from ..designs.cube import CubeDesign
from ..designs.design import Design
from ..kernels.masses import Masses
from ..spaces.interface import spread_design
from .problem import Problem

# Up to this many points, a file lists a design's masses even if it is symmetric.
ALWAYS_LISTED = 4096


def dense_results(
    problem: Problem, masses: Masses, t: float, keeps: bool = True
) -> Iterator[Design]:
    """A large symmetric design is saved as its class totals, so it is certified in that form."""
    space = problem.space
    design = spread_design(space, masses)
    if isinstance(design, CubeDesign) and (
        not keeps or (space.size > ALWAYS_LISTED and design.class_masses is not None)
    ):
        design = design.by_classes()
    yield design
    if problem.criterion.allows_singular:
        # Traces of the start keep the design from being singular in all but its last bits.
        bound = problem.objective.read(problem.start_moments, t).bound
        trace = min(1e-6, problem.tolerance.share(bound)) / 16
        mixed = masses.whole(space.store.extent).read(
            0, space.store.extent, np.float64, float(masses.total())
        )
        mixed += problem.start_masses.read(
            0, space.store.extent, np.float64, problem.start_total / trace
        )
        yield spread_design(space, Masses.of(mixed))
