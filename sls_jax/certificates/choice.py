"""Which certificate serves a problem."""

from ..base.devices import Devices
from ..criteria.interface import Criterion
from ..spaces.interface import Space
from .formula import EvenCertifier, FormulaCertifier
from .interface import Certifier
from .scan import ScanCertifier


def certifier_for(
    space: Space,
    criterion: Criterion,
    devices: Devices | None,
    strict: bool,
    stays_even: bool = False,
) -> Certifier:
    """`stays_even` if a solver will give equal masses to points with equally many ones."""
    kind = FormulaCertifier if space.is_symmetric else ScanCertifier
    kind = EvenCertifier if stays_even and space.store.streams else kind
    return kind(space, criterion, devices, strict)
