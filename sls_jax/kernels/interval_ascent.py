"""Climb a quadratic in the rows, over the settings of intervals, from many starts at once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..base.algebra import EPSILON
from ..criteria.moments import Quadratic

_LONGEST, _SHORTEST = 0.2, 1e-11
# A climb ends when its next step promises less than a share of its value, or, after the first few
# steps, less than a share of what it lacks of the highest.
_LEAST_GAIN, _HOPELESS, _FIRST_STEPS = 2e-16, 1e-3, 3
# A unit step along an interval moves a row by about this much at most.
_UNIT_MOVE = 8.0


class RowDerivatives(NamedTuple):
    """Rows, and their first and second derivatives along the intervals.

    Each setting has its own unit of length on each interval, in `units`: the interval's width, or
    less where the rows change fast. A step of one size then suits a narrow peak and a long slope.
    """

    rows: Float[np.ndarray, "n q"]
    slopes: Float[np.ndarray, "n q d"]
    second_derivatives: Float[np.ndarray, "n q d d"]
    units: Float[np.ndarray, "n d"]

    @classmethod
    @np.errstate(all="ignore")
    def of(
        cls, rows: np.ndarray, slopes: np.ndarray, bends: np.ndarray, widths: np.ndarray
    ) -> "RowDerivatives":
        """From derivatives in the factors' own units, on intervals of these widths."""
        speeds = np.abs(slopes).max(axis=1)
        rates = np.maximum(speeds, np.sqrt(np.abs(np.einsum("nqii->nqi", bends)).max(axis=1)))
        units = np.minimum(widths, _UNIT_MOVE / np.where(np.isfinite(rates), rates, 0))
        squares = units[:, None, :, None] * units[:, None, None, :]
        return cls(rows, slopes * units[:, None], bends * squares, units)

    def psi_derivatives(self, psi: Quadratic) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The values, gradients and Hessians of psi, which may have a part for each model."""
        (count, _, d), q = self.slopes.shape, psi.centre.shape[-1]
        matrix, slopes = np.reshape(psi.matrix, (-1, q, q)), self.slopes.reshape(count, -1, q, d)
        pull = 2 * (matrix @ (self.rows.reshape(count, -1, q) - psi.centre)[..., None])
        gradients = (pull * slopes).sum((1, 2))
        hessians = 2 * (slopes.mT @ matrix @ slopes).sum(1)
        hessians += np.einsum("nq,nqab->nab", pull.reshape(count, -1), self.second_derivatives)
        return np.asarray(psi(self.rows)), gradients, hessians


class IntervalBox(NamedTuple):
    """The columns of a setting that are intervals, with their ends."""

    columns: list[int]
    low: Float[np.ndarray, "d"]
    high: Float[np.ndarray, "d"]
    row_derivatives: Callable[[np.ndarray], RowDerivatives]

    def take_steps(self, settings: np.ndarray, steps: Float[np.ndarray, "n d"]) -> np.ndarray:
        """The settings after these steps, in the factors' own units, kept within the ends."""
        ahead = settings.copy()
        ahead[:, self.columns] = np.clip(settings[:, self.columns] + steps, self.low, self.high)
        return ahead

    def max_step_fraction(self, settings: np.ndarray, steps: Float[np.ndarray, "n d"]) -> float:
        """The share of these steps at which the first coordinate reaches an end."""
        left = np.abs(np.where(steps > 0, self.high, self.low) - settings[:, self.columns])
        lengths = np.abs(steps)
        return float((left / np.where(lengths > 0, lengths, 1))[lengths > 0].min(initial=np.inf))

    def free_coordinates(self, settings: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        """Which coordinates are not held at an end."""
        own = settings[:, self.columns]
        return np.asarray(
            ((own > self.low) | (gradients > 0)) & ((own < self.high) | (gradients < 0))
        )


@np.errstate(all="ignore")  # A start stays where it is if a derivative is not finite there.
def ascend_to_local_maxima(
    region: IntervalBox, psi: Quadratic, starts: np.ndarray, most_steps: int
) -> np.ndarray:
    """Newton's steps, turned uphill and cut back where they fail, to a peak for each start."""
    settings, lengths, live = starts.copy(), np.ones(len(starts)), np.arange(len(starts))
    jets = region.row_derivatives(settings)
    values, gradients, hessians = jets.psi_derivatives(psi)
    units = jets.units
    identity = np.eye(gradients.shape[1])
    for number in range(most_steps):
        free = region.free_coordinates(settings[live], gradients[live])
        free &= np.isfinite(gradients[live] + np.einsum("nii->ni", hessians[live]))
        slope = np.where(free, gradients[live], 0)
        bend = np.where(free[:, None] & free[..., None], hessians[live], identity)
        sizes, axes = np.linalg.eigh(np.nan_to_num(bend, posinf=0, neginf=0))
        sizes = np.abs(sizes) + 1e-8 * np.abs(values[live, None]) + 1e-300
        steps = (axes @ (axes.mT @ slope[..., None] / sizes[..., None]))[..., 0]
        longest = np.abs(steps).max(1)
        steps *= (lengths[live] / np.maximum(1, longest / _LONGEST))[:, None]
        least_gains = _LEAST_GAIN * values[live]
        if number >= _FIRST_STEPS:
            least_gains += _HOPELESS * (np.nanmax(values) - values[live])
        going = (np.abs(steps).max(1) > _SHORTEST) & ((steps * slope).sum(1) > least_gains)
        if not (live := live[going]).size:
            break
        ahead = region.take_steps(settings[live], steps[going] * units[live])
        jets = region.row_derivatives(ahead)
        found = *jets.psi_derivatives(psi), jets.units, ahead
        rose = found[0] >= values[live] * (1 - 4 * EPSILON)
        for old, new in zip((values, gradients, hessians, units, settings), found, strict=True):
            old[live[rose]] = new[rose]
        lengths[live] = np.where(rose, np.minimum(1, 2 * lengths[live]), lengths[live] / 8)
    return settings
