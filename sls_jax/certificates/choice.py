"""Which certificate serves a problem."""

import numpy as np

from ..base.hardware import Devices
from ..criteria.interface import Criterion
from ..spaces.cube import Cube
from ..spaces.interface import Space, is_scannable
from ..spaces.interval_search import search_space_of
from .formula import FormulaCertifier, SymmetricMassCertifier
from .interface import Certifier
from .relaxation.certifier import RelaxationCertifier
from .scan import ScanCertifier


def allows_relaxation(space: Space) -> bool:
    return isinstance(space, Cube) and space.store.constrained


def needs_relaxation(space: Space) -> bool:
    return allows_relaxation(space) and not is_scannable(space)


def certifier_for(
    space: Space,
    criterion: Criterion,
    devices: Devices | None,
    strict: bool,
    *,
    stays_symmetric: bool = False,
    use_relaxation: bool = False,
    deadline: float = np.inf,
) -> Certifier:
    """`stays_even` if a solver will give equal masses to points with equally many ones."""
    if isinstance(space, Cube) and (use_relaxation or needs_relaxation(space)):
        return RelaxationCertifier(space, criterion, strict, deadline)
    kind = FormulaCertifier if space.is_symmetric else ScanCertifier
    kind = SymmetricMassCertifier if stays_symmetric and space.store.is_lattice else kind
    return kind(search_space_of(space), criterion, devices, strict)
