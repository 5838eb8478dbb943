"""What an efficiency is measured against: the optimum, or a ceiling where that is out of reach."""

import numpy as np

from ..certificates.choice import needs_relaxation
from ..certificates.relaxation.certifier import RelaxationCertifier
from ..criteria.interface import Criterion
from ..solvers.api import sweep
from ..solvers.scenarios.optima import ceilings_of
from ..spaces.cube import Cube
from ..spaces.interface import Space
from ..spaces.orbits import orbit_space_of


def has_only_ceiling(space: Space, criterion: Criterion) -> bool:
    return needs_relaxation(space) and orbit_space_of(space, criterion) is None


def best_values(space: Space, ts: np.ndarray, criterion: Criterion) -> np.ndarray:
    """The optimal value at each t, or an upper bound on it where the solver stopped short."""
    if has_only_ceiling(space, criterion):
        return upper_bounds(space, ts, criterion)
    found = sweep(space, ts, criterion)
    values = [each.value for each in found]
    is_reached = [each.converged for each in found]
    return np.where(is_reached, values, ceilings_of(found, criterion.degree))


def upper_bounds(space: Space, ts: np.ndarray, criterion: Criterion) -> np.ndarray:
    """At each t, a value that no design exceeds. Where it can be, it is the optimum and its gap."""
    if isinstance(space, Cube) and has_only_ceiling(space, criterion):
        certifier = RelaxationCertifier(space, criterion, True, np.inf)
        return np.array([certifier.upper_bound(None, t, None) for t in ts.tolist()])
    return ceilings_of(sweep(space, ts, criterion), criterion.degree)
