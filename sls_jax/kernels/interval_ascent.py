"""Local maxima of the sensitivity function psi over continuous factors, from many starts at once.

A *setting* holds a value for each factor, and d of the factors range over intervals. Its *row* is
the gradient of the model's mean in the parameters there, in the solvers' working coordinates. psi
is a quadratic in the row, so the chain rule gives its gradient and Hessian along the intervals from
the derivatives of the row. The ascent is a projected Newton method: a coordinate is held at an end
of its interval while the gradient points outward, and the Hessian's eigenvalues are replaced by
their absolute values, so that every step leads uphill.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..base.algebra import EPSILON
from ..criteria.moments import Quadratic

# No coordinate moves further than `_MAX_STEP` in one step, and an ascent ends when none would move
# further than `_MIN_STEP`. Both are in the units of `RowDerivatives`.
_MAX_STEP = 0.2
_MIN_STEP = 1e-11
# An ascent also ends when the gradient predicts a gain of less than this fraction of its psi.
_MIN_RELATIVE_GAIN = 2e-16
# After `_FIRST_STEPS` steps, the gain must also cover this fraction of the ascent's shortfall from
# the highest psi of all the ascents. So a low peak is not located precisely.
_MIN_SHORTFALL_FRACTION = 1e-3
_FIRST_STEPS = 3
# A unit step along an interval moves a row by about this much at most.
_MAX_ROW_CHANGE_PER_UNIT = 8.0


class RowDerivatives(NamedTuple):
    """The rows of n settings, and their first and second derivatives along d intervals.

    Attributes:
        rows: The rows.
        slopes: Their first derivatives, in `units`.
        second_derivatives: Their second derivatives, in `units`.
        units: Each setting's own unit of length on each interval: the interval's width, or less
            where the rows change fast. A step of one size then suits a narrow peak and a long
            slope.
    """

    rows: Float[np.ndarray, "n q"]
    slopes: Float[np.ndarray, "n q d"]
    second_derivatives: Float[np.ndarray, "n q d d"]
    units: Float[np.ndarray, "n d"]

    @classmethod
    @np.errstate(all="ignore")
    def of(
        cls,
        rows: np.ndarray,
        slopes: np.ndarray,
        second_derivatives: np.ndarray,
        widths: np.ndarray,
    ) -> "RowDerivatives":
        """Rescale derivatives that are in the factors' own units, on intervals of these widths."""
        steepest = np.abs(slopes).max(axis=1)
        curvatures = np.abs(np.einsum("nqii->nqi", second_derivatives)).max(axis=1)
        rates = np.maximum(steepest, np.sqrt(curvatures))
        finite_rates = np.where(np.isfinite(rates), rates, 0)
        units = np.minimum(widths, _MAX_ROW_CHANGE_PER_UNIT / finite_rates)
        unit_products = units[:, None, :, None] * units[:, None, None, :]
        return cls(rows, slopes * units[:, None], second_derivatives * unit_products, units)

    def psi_derivatives(self, psi: Quadratic) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The values, gradients and Hessians of psi, which may have a part for each model."""
        count, _, d = self.slopes.shape
        q = psi.centre.shape[-1]
        # These arrays have an axis for the models, over which the results are summed.
        matrix = np.reshape(psi.matrix, (-1, q, q))
        slopes = self.slopes.reshape(count, -1, q, d)
        centred_rows = self.rows.reshape(count, -1, q) - psi.centre
        gradients_in_row = 2 * (matrix @ centred_rows[..., None])
        gradients = (gradients_in_row * slopes).sum((1, 2))
        hessians = 2 * (slopes.mT @ matrix @ slopes).sum(1)
        hessians += np.einsum(
            "nq,nqab->nab", gradients_in_row.reshape(count, -1), self.second_derivatives
        )
        return np.asarray(psi(self.rows)), gradients, hessians


class IntervalBox(NamedTuple):
    """The box over which the continuous factors of a model range.

    Attributes:
        columns: The columns of a setting that are intervals.
        low: The lower end of each interval.
        high: The upper end of each interval.
        row_derivatives: A function from settings to their rows and the derivatives of those.
    """

    columns: list[int]
    low: Float[np.ndarray, "d"]
    high: Float[np.ndarray, "d"]
    row_derivatives: Callable[[np.ndarray], RowDerivatives]

    def take_steps(self, settings: np.ndarray, steps: Float[np.ndarray, "n d"]) -> np.ndarray:
        """The settings after these steps, in the factors' own units, kept within the box."""
        moved = settings.copy()
        moved[:, self.columns] = np.clip(settings[:, self.columns] + steps, self.low, self.high)
        return moved

    def max_step_fraction(self, settings: np.ndarray, steps: Float[np.ndarray, "n d"]) -> float:
        """The multiple of these steps at which some coordinate first reaches an end."""
        distances = np.abs(np.where(steps > 0, self.high, self.low) - settings[:, self.columns])
        lengths = np.abs(steps)
        fractions = distances / np.where(lengths > 0, lengths, 1)
        return float(fractions[lengths > 0].min(initial=np.inf))

    def free_coordinates(self, settings: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        """Which coordinates are not held at an end: those inside, or whose gradient points in."""
        coordinates = settings[:, self.columns]
        is_free_of_low = (coordinates > self.low) | (gradients > 0)
        is_free_of_high = (coordinates < self.high) | (gradients < 0)
        return np.asarray(is_free_of_low & is_free_of_high)


@np.errstate(all="ignore")  # A start stays where it is if a derivative is not finite there.
def ascend_to_local_maxima(
    box: IntervalBox, psi: Quadratic, starts: np.ndarray, max_steps: int
) -> np.ndarray:
    """The setting that an ascent of psi reaches from each start, in at most `max_steps` steps.

    A step that lowers psi by more than rounding is not taken, and that ascent's next step is cut to
    an eighth. After each step that is taken the length doubles again, up to that of Newton's step
    or `_MAX_STEP`, whichever is less.
    """
    settings = starts.copy()
    step_lengths = np.ones(len(starts))
    active = np.arange(len(starts))  # The ascents that have not ended.
    derivatives = box.row_derivatives(settings)
    values, gradients, hessians = derivatives.psi_derivatives(psi)
    units = derivatives.units
    for step_number in range(max_steps):
        is_free = box.free_coordinates(settings[active], gradients[active])
        is_free &= np.isfinite(gradients[active] + np.einsum("nii->ni", hessians[active]))
        free_gradients = np.where(is_free, gradients[active], 0)
        steps = _uphill_newton_steps(values[active], free_gradients, hessians[active], is_free)
        largest_moves = np.abs(steps).max(1)
        steps *= (step_lengths[active] / np.maximum(1, largest_moves / _MAX_STEP))[:, None]

        min_gains = _MIN_RELATIVE_GAIN * values[active]
        if step_number >= _FIRST_STEPS:
            min_gains += _MIN_SHORTFALL_FRACTION * (np.nanmax(values) - values[active])
        promised_gains = (steps * free_gradients).sum(1)
        continues = (np.abs(steps).max(1) > _MIN_STEP) & (promised_gains > min_gains)
        active = active[continues]
        if not active.size:
            break

        trials = box.take_steps(settings[active], steps[continues] * units[active])
        derivatives = box.row_derivatives(trials)
        trial_values, trial_gradients, trial_hessians = derivatives.psi_derivatives(psi)
        rose = trial_values >= values[active] * (1 - 4 * EPSILON)
        accepted = active[rose]
        values[accepted] = trial_values[rose]
        gradients[accepted] = trial_gradients[rose]
        hessians[accepted] = trial_hessians[rose]
        units[accepted] = derivatives.units[rose]
        settings[accepted] = trials[rose]
        lengths = step_lengths[active]
        step_lengths[active] = np.where(rose, np.minimum(1, 2 * lengths), lengths / 8)
    return settings


def _uphill_newton_steps(
    values: np.ndarray, free_gradients: np.ndarray, hessians: np.ndarray, is_free: np.ndarray
) -> np.ndarray:
    """Newton's steps in the free coordinates, with the Hessian's eigenvalues made positive.

    A little of the value of psi is added to their absolute values, so that a flat direction has a
    finite step.
    """
    identity = np.eye(free_gradients.shape[1])
    free_hessians = np.where(is_free[:, None] & is_free[..., None], hessians, identity)
    eigenvalues, eigenvectors = np.linalg.eigh(np.nan_to_num(free_hessians, posinf=0, neginf=0))
    curvatures = np.abs(eigenvalues) + 1e-8 * np.abs(values[:, None]) + 1e-300
    along_eigenvectors = eigenvectors.mT @ free_gradients[..., None] / curvatures[..., None]
    return np.asarray(eigenvectors @ along_eigenvectors)[..., 0]
