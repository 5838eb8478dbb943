"""Which certificate serves a problem."""

from ..base.devices import Devices
from ..criteria.interface import Criterion
from ..spaces.interface import Space
from .formula import FormulaCertifier
from .interface import Certifier
from .scan import ScanCertifier


def certifier_for(
    space: Space, criterion: Criterion, devices: Devices | None, strict: bool
) -> Certifier:
    return (FormulaCertifier if space.is_symmetric else ScanCertifier)(
        space, criterion, devices, strict
    )
