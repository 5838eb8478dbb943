"""Prior runs: runs that have been made already, and that a new design is to augment."""

import math
from typing import NamedTuple

import numpy as np

from .design import Design, merge_repeats
from .orbits import SymmetricDesign


class PriorRuns(NamedTuple):
    """Runs that have been made already, which users give as `done` and `share`.

    A new design p is evaluated together with them, as the measure share * design + (1 - share) * p.

    Attributes:
        design: The prior runs, as a design measure.
        share: Their share of all the runs, prior and new, in (0, 1).
        given: The same runs in the form in which they came. For a plan, that lists them one by one.
    """

    design: Design
    share: float
    given: Design

    @classmethod
    def of(cls, design: Design, share: float) -> "PriorRuns":
        """The prior runs of this design, which make up this share of all the runs.

        If all the binary points with the same number of ones have the same mass, the design is held
        as one total for each such weight class, so that solvers can use its symmetry.
        """
        return cls(_as_class_totals(design) or design, share, design)

    def identity(self) -> list[object]:
        """The share, settings and moments of these runs, by which a checkpoint recognises them."""
        return [self.share, self.design.settings, self.design.sums.high]


def _as_class_totals(design: Design) -> Design | None:
    """A plain list of points as totals on weight classes, if it is exactly symmetric.

    The result is None for any other design. `class_masses` allows for rounding, so the masses are
    compared again here.
    """
    is_listed = design.on_orbits is None and design.lattice is None
    if not is_listed or design.class_masses is None or design.settings is not None:
        return None
    points, weights = merge_repeats(*design.support())
    ones = points.sum(1).astype(int)
    classes, first, counts = np.unique(ones, return_index=True, return_counts=True)
    if counts.tolist() != [math.comb(design.q, j) for j in classes.tolist()]:
        return None
    class_masses = weights[first]
    if (weights != class_masses[np.searchsorted(classes, ones)]).any():
        return None
    return SymmetricDesign(design.q, classes, counts * class_masses, design.labels)
