"""What an efficiency is measured against: the optimum, or a ceiling where that is out of reach."""

import numpy as np

from ..certificates.choice import must_relax
from ..certificates.relaxed import RelaxationCertifier
from ..criteria.interface import Criterion
from ..solvers.api import sweep
from ..spaces.counts import counts_of
from ..spaces.cube import Cube
from ..spaces.interface import Space


def has_only_ceiling(space: Space, criterion: Criterion) -> bool:
    return must_relax(space) and counts_of(space, criterion) is None


def best_values(space: Space, ts: np.ndarray, criterion: Criterion) -> np.ndarray:
    if isinstance(space, Cube) and has_only_ceiling(space, criterion):
        certifier = RelaxationCertifier(space, criterion, True, np.inf)
        return np.array([certifier.ceiling(None, t, None) for t in ts.tolist()])
    return np.array([found.value for found in sweep(space, ts, criterion)])
