"""The values and gradients of a user's mean function at many settings, with limits where needed.

A *row* holds the mean at one setting and then its gradient in theta. A row that is not finite is
tried again by each of these methods in turn:

1. Autodiff that is safe from 0 * inf and from overflow (`indeterminate_forms`).
2. A limit in multiple precision (`cancellation`), if the model is written as text and the mean
   itself is not finite.
3. A numerical limit as x tends to the setting (`limits`).
4. A numerical limit as the parameters tend to theta (`limits`), if the mean is still NaN.

This module imports JAX, so others import it only inside the functions that need it.
"""

import re
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import checkify

from ...base.hardware import float64_for
from ...formulas.formula import LARGE_BLOCK_SIZE, SMALL_BLOCK_SIZE, Formula, call_in_blocks
from ..regression import MeanFunction
from .cancellation import precise_limits
from .indeterminate_forms import has_extreme_denominator, safe_value_and_gradient
from .limits import (
    MeanAndGradientRows,
    approach_directions,
    limits_in_settings,
    limits_in_theta,
    oblique_direction,
)

# The relative change in theta that shows whether a part of the mean is constant.
_CONSTANCY_STEP = 1e-9
# The relative change in a first guess that takes it off a cusp.
_CUSP_STEP = 1e-3


class DifferentiableMean:
    """A function mean(x, theta) and its gradient in theta, in float64.

    The function takes one setting x, and is either a user's or the method `mean` of a `Formula`.
    """

    def __init__(self, function: MeanFunction) -> None:
        if not callable(function):
            raise ValueError(f"mean must be a function mean(x, theta), not {function!r}.")
        self._function = function
        owner = getattr(function, "__self__", None)
        self._formula = owner if isinstance(owner, Formula) else None
        # A formula never changes, but a user's function may read variables that do.
        self._programs = _cached_programs(function) if self._formula else _RowPrograms(function)

    def evaluate(self, settings: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values and the gradients by plain autodiff, which are not finite where it fails."""
        return _values_and_gradients(self._plain_rows(settings, theta))

    def evaluate_with_limits(
        self,
        settings: np.ndarray,
        theta: np.ndarray,
        places: np.ndarray | None = None,
        among: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The values and the gradients, with finite limits wherever those exist.

        Args:
            settings: One setting in each row.
            theta: The parameters.
            places: The indices of the settings at which limits may be taken. By default, all.
            among: The settings from whose side limits are taken. By default, `settings`.

        Returns:
            The n values, and the gradients in an array of shape (n, q).
        """
        rows = self._safe_rows(settings, theta)
        pending = _nonfinite_indices(rows)
        if places is not None:
            pending = np.intersect1d(pending, places)
        allowed_settings = settings if among is None else among

        undefined = pending[~np.isfinite(rows[pending, 0])]
        if self._formula and undefined.size:
            directions = approach_directions(settings[undefined], allowed_settings)
            limits = precise_limits(self._formula, theta, settings[undefined], directions)
            has_limit = np.isfinite(limits).all(axis=1)
            rows[undefined[has_limit]] = limits[has_limit]
            pending = np.setdiff1d(pending, undefined[has_limit])
        if pending.size:
            column_sizes = np.where(np.isfinite(rows), np.abs(rows), 0).max(axis=0)
            rows[pending] = limits_in_settings(
                lambda nearby_settings: self._safe_rows(nearby_settings, theta),
                settings[pending],
                rows[pending],
                allowed_settings,
                column_sizes,
            )
            pending = pending[np.isnan(rows[pending, 0])]
        if pending.size:
            rows[pending] = limits_in_theta(
                lambda nearby_theta: self._safe_rows(settings[pending], nearby_theta),
                theta,
                rows[pending],
                column_sizes,
            )
        return _values_and_gradients(rows)

    def finite_gradients(
        self, settings: np.ndarray, theta: np.ndarray, among: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gradients at settings where the mean and its gradient must have finite limits.

        Args:
            settings: One setting in each row.
            theta: The parameters.
            among: The settings from whose side limits are taken.

        Returns:
            The gradients, and the indices of the settings where plain autodiff did not give them.

        Raises:
            ValueError: If a setting has no finite limit, or if the function reads past the end of
                x or theta.
        """
        self._require_indices_in_range(settings, theta)
        repaired = _nonfinite_indices(self._plain_rows(settings, theta))
        values, gradients = self.evaluate_with_limits(settings, theta, repaired, among)
        failures = _nonfinite_indices(np.column_stack([values, gradients]))
        if failures.size:
            index = failures[0]
            quantity = "gradient of the mean" if np.isfinite(values[index]) else "mean"
            raise ValueError(
                f"the {quantity} is not finite at x = {settings[index].tolist()} (index {index}), "
                "and has no finite limit there: leave that point out, or change theta."
            )
        return gradients, repaired

    def usable_start(self, settings: np.ndarray, guess: np.ndarray) -> np.ndarray:
        """A theta from which a fit can start: the guess, or else a value just beside it.

        A round guess often puts a threshold exactly on a setting, where the slope is infinite. If
        no such theta gives finite means and gradients, a ValueError names the setting.
        """
        self._require_indices_in_range(settings, guess)
        step = _CUSP_STEP * oblique_direction(guess)
        for start in (guess, guess + step, guess - step):
            if np.isfinite(np.column_stack(self.evaluate_with_limits(settings, start))).all():
                return start
            values_at_guess, _ = self.evaluate(settings, guess)
            if not np.isfinite(values_at_guess).all():
                break
        # This raises the error that names the setting.
        self.finite_gradients(settings, guess, settings)
        return guess

    def _plain_rows(self, settings: np.ndarray, theta: np.ndarray) -> MeanAndGradientRows:
        """The rows by ordinary autodiff. A function that JAX cannot trace is refused."""
        try:
            return _rows_in_blocks(self._programs.plain_rows, settings, theta)
        except (TypeError, IndexError, KeyError, AttributeError, ValueError) as error:
            raise ValueError(
                "mean(x, theta) must return one number for one setting x, take x and theta by "
                "position, and use jax.numpy (jnp.exp, jnp.where) to be differentiated: "
                + str(error).splitlines()[0]
            ) from error

    def _safe_rows(self, settings: np.ndarray, theta: np.ndarray) -> MeanAndGradientRows:
        """The rows by ordinary autodiff, or by `safe_value_and_gradient` where that fails."""
        rows = self._plain_rows(settings, theta)
        failed = _nonfinite_indices(rows)
        if failed.size:
            step = _CONSTANCY_STEP * oblique_direction(theta)
            with suppress(TypeError):  # A function with a custom_vjp has no forward mode.
                safe_rows = _rows_in_blocks(self._programs.safe_rows, settings[failed], theta, step)
                is_repaired = np.isfinite(safe_rows).all(axis=1)
                rows[failed[is_repaired]] = safe_rows[is_repaired]
        return rows

    def _require_indices_in_range(self, settings: np.ndarray, theta: np.ndarray) -> None:
        """Refuse a function that reads past the end of x or theta.

        JAX lets that pass: it clamps an index past the end, and cuts a slice short.
        """
        if self._formula:
            return
        self._check_direct_indexing(settings[0], theta)
        self._check_traced_indexing(settings, theta)

    def _check_direct_indexing(self, x: np.ndarray, theta: np.ndarray) -> None:
        """Call the function on NumPy arrays that record their indexing, and refuse any excess."""
        theta_recorder = _IndexRecorder.of(theta)
        x_recorder = _IndexRecorder.of(x)
        # Every other fault shows when JAX traces the function.
        with float64_for(), np.errstate(all="ignore"), suppress(Exception):
            self._function(x_recorder, theta_recorder)
        theta_recorder.require_long_enough("theta", "parameters")
        x_recorder.require_long_enough("x", "factors")

    def _check_traced_indexing(self, settings: np.ndarray, theta: np.ndarray) -> None:
        """Refuse an index past the end of any array, by JAX's checkify.

        This covers the arrays that are computed from theta or x, which `_IndexRecorder` cannot see.
        """
        checked_mean = checkify.checkify(self._programs.scalar_mean, checkify.index_checks)

        def index_errors(settings: jax.Array, theta: jax.Array) -> checkify.Error:
            errors, _ = jax.vmap(checked_mean, in_axes=(0, None))(settings, theta)
            return errors

        message = None
        # checkify does not cover every operation, nor every choice of JAX's promotion rules.
        with (
            float64_for(),
            jax.numpy_dtype_promotion("standard"),
            jax.numpy_rank_promotion("allow"),
            suppress(Exception),
        ):
            message = jax.jit(index_errors)(settings, theta).get()
        if not message:
            return
        match = re.search(r"index (-?\d+) is out of bounds for axis \d+ with size (\d+)", message)
        detail = f"entry {match[1]} of an array of {match[2]}" if match else "an array"
        raise ValueError(
            f"the mean reads past the end: it takes {detail}, and theta has {len(theta)} "
            "parameters. Indices start at 0."
        )


class _RowPrograms:
    """The compiled functions that give the rows of one mean at many settings.

    Attributes:
        plain_rows: Takes the settings and theta, and uses ordinary autodiff. A gradient that would
            be finite but wrong, because of a huge denominator, is NaN.
        safe_rows: Takes a step in theta as well, and uses `safe_value_and_gradient`.
    """

    def __init__(self, function: MeanFunction) -> None:
        self._function = function
        self.plain_rows = jax.jit(jax.vmap(self._plain_row, in_axes=(0, None)))
        self.safe_rows = jax.jit(jax.vmap(self._safe_row, in_axes=(0, None, None)))

    def scalar_mean(self, x: jax.Array, theta: jax.Array) -> jax.Array:
        """The mean at one setting, with the shape () even if the function returns a 1-vector."""
        return jnp.reshape(self._function(x, theta), ())

    def _plain_row(self, x: jax.Array, theta: jax.Array) -> jax.Array:
        value, gradient = jax.value_and_grad(self.scalar_mean, argnums=1)(x, theta)
        gradient = jnp.where(has_extreme_denominator(self.scalar_mean, x, theta), jnp.nan, gradient)
        return jnp.append(value.astype(gradient.dtype), gradient)

    def _safe_row(self, x: jax.Array, theta: jax.Array, theta_step: jax.Array) -> jax.Array:
        value, gradient = safe_value_and_gradient(self.scalar_mean, x, theta, theta_step)
        return jnp.append(value, gradient)


# The programs of a formula's mean, which are compiled once for all its uses.
_cached_programs = lru_cache(maxsize=32)(_RowPrograms)


class _IndexRecorder(np.ndarray):
    """An array that records how many entries it is asked for, and wraps an index past its end.

    Attributes:
        needed_size: The size that the integer indices and the slices so far would need.
    """

    needed_size = 0

    @classmethod
    def of(cls, values: np.ndarray) -> "_IndexRecorder":
        """A recorder that holds a copy of the values."""
        return np.array(values).view(cls)

    def require_long_enough(self, name: str, entries: str) -> None:
        """Refuse the mean if it asked for too much. The message calls the array `name`.

        `entries` is the message's word for what the array holds.
        """
        is_indexed_scalar = self.needed_size and not self.ndim
        if self.needed_size > self.size or is_indexed_scalar:
            contents = f"has {self.size}" if self.ndim else "is one number, to be used as it is"
            raise ValueError(
                f"the mean reads {self.needed_size} {entries}, and {name} {contents}. "
                "Indices start at 0."
            )

    def __iter__(self) -> Any:
        """Iterate over the real entries, since `__getitem__` would never signal their end."""
        return iter(np.asarray(self))

    def __getitem__(self, index: Any) -> Any:
        """Record the index, and wrap an integer that lies past the end."""
        if isinstance(index, slice):
            ends = [abs(end) for end in (index.start, index.stop) if isinstance(end, int)]
            self.needed_size = max([self.needed_size, *ends])
        elif isinstance(index, int | np.integer):
            self.needed_size = max(self.needed_size, int(index + 1 if index >= 0 else -index))
            index = index % self.size
        values = np.asarray(self)
        return values.reshape(-1)[index] if self.needed_size else values[index]


def _rows_in_blocks(
    program: Callable[..., jax.Array], settings: np.ndarray, *arguments: np.ndarray
) -> MeanAndGradientRows:
    """Call one of the `_RowPrograms` on blocks of a fixed size, so that it is seldom compiled."""
    block_size = SMALL_BLOCK_SIZE if len(settings) <= LARGE_BLOCK_SIZE else LARGE_BLOCK_SIZE
    (rows,) = call_in_blocks(lambda *inputs: [program(*inputs)], block_size, settings, *arguments)
    return rows


def _values_and_gradients(rows: MeanAndGradientRows) -> tuple[np.ndarray, np.ndarray]:
    return rows[:, 0], np.ascontiguousarray(rows[:, 1:])


def _nonfinite_indices(rows: MeanAndGradientRows) -> np.ndarray:
    """The indices of the rows that are not finite throughout."""
    return np.flatnonzero(~np.isfinite(rows).all(axis=1))
