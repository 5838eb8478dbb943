"""Lemmas 3 and 4: how far a design can be from the optimum, judged over the whole space."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..base.algebra import EPSILON, Array
from ..base.devices import Devices
from ..criteria import Criterion, Moments, Quadratic
from ..spaces.base import Scan, Space


class Verdict(NamedTuple):
    """A design's value, and what the largest psi says about it."""

    value: float
    bound: float
    gap: float
    efficiency_bound: float
    scan: Scan
    # How far rounding may have moved the value.
    doubt: float = 0.0

    @property
    def singular(self) -> bool:
        return self.value == -np.inf

    def under(self, ceiling: float) -> "Verdict":
        """Use a ceiling on the optimum that comes from elsewhere, if it is the lower."""
        gap = max(0.0, ceiling - self.value) + self.doubt
        if self.singular or gap >= self.gap:
            return self
        # Exact for a variance, and below exp(-gap / q) for D.
        efficiency = max(0.0, 1 - gap / self.bound - 2 * EPSILON)
        return self._replace(gap=float(gap), efficiency_bound=float(efficiency))


def gap_and_efficiency(peak: Array, bound: Array) -> tuple[Array, Array]:
    """From the largest psi. Its mean under the design is the bound, so only rounding is clipped."""
    peak = np.maximum(peak, bound)
    return peak - bound, bound / peak


def examine(
    space: Space,
    criterion: Criterion,
    moments: Moments,
    t: float,
    count: int = 1,
    devices: Devices | None = None,
    report: Callable[[float], None] | None = None,
) -> Verdict:
    """A verdict in plain float64, to steer a solver, with up to `count` of the worst points."""
    if not np.isfinite(moments.covariance).all():
        return Verdict(-np.inf, np.inf, np.inf, 0.0, Scan(np.zeros(0), np.zeros(0, np.int64)))
    value, psi, bound, singular, _ = criterion.read(moments, t)
    if singular:
        scan = space.scan(blind_direction(moments), count, devices, report)
        return Verdict(-np.inf, np.inf, np.inf, 0.0, scan)
    scan = space.scan(psi, count, devices, report)
    gap, efficiency = gap_and_efficiency(scan.values[0], bound)
    return Verdict(float(value), float(bound), float(gap), float(efficiency), scan)


def too_close_to_one(t: float) -> ValueError:
    return ValueError(
        f"t = {t!r} is too close to 1 for this space: H is singular to the precision of the "
        "arithmetic. Use a smaller t, such as 0.999999."
    )


def blind_direction(moments: Moments) -> Quadratic:
    """Large at the points that would tell a singular design what it cannot see."""
    second = moments.covariance + np.outer(moments.mean, moments.mean)
    direction = np.linalg.eigh(second)[1][:, 0]
    return Quadratic(np.outer(direction, direction), np.zeros_like(direction), np.float64(0))
