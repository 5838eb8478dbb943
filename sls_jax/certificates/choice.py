"""Which certificate serves a problem."""

import numpy as np

from ..base.devices import Devices
from ..criteria.interface import Criterion
from ..spaces.continuum import searchable
from ..spaces.cube import Cube
from ..spaces.interface import Space, is_scannable
from .formula import EvenCertifier, FormulaCertifier
from .interface import Certifier
from .relaxed import RelaxationCertifier
from .scan import ScanCertifier


def can_relax(space: Space) -> bool:
    return isinstance(space, Cube) and space.store.constrained


def must_relax(space: Space) -> bool:
    return can_relax(space) and not is_scannable(space)


def certifier_for(
    space: Space,
    criterion: Criterion,
    devices: Devices | None,
    strict: bool,
    *,
    stays_even: bool = False,
    relaxes: bool = False,
    deadline: float = np.inf,
) -> Certifier:
    """`stays_even` if a solver will give equal masses to points with equally many ones."""
    if isinstance(space, Cube) and (relaxes or must_relax(space)):
        return RelaxationCertifier(space, criterion, strict, deadline)
    kind = FormulaCertifier if space.is_symmetric else ScanCertifier
    kind = EvenCertifier if stays_even and space.store.streams else kind
    return kind(searchable(space), criterion, devices, strict)
