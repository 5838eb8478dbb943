"""A mean function that the user writes, evaluated and differentiated at many settings."""

import re
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import checkify

from ...formulas.formula import Formula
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

# Settings go to JAX in blocks of these sizes, so that few programs are compiled.
_SMALL_BLOCK = 256
_LARGE_BLOCK = 16384
# The relative change in theta that shows whether a part of the mean is constant.
_NUDGE = 1e-9
# The relative change in a first guess that takes it off a cusp.
_SIDESTEP = 1e-3


class DifferentiableMean:
    """A function mean(x, theta) and its gradient in theta, in float64."""

    def __init__(self, function: MeanFunction) -> None:
        if not callable(function):
            raise ValueError(f"mean must be a function mean(x, theta), not {function!r}.")
        self._function = function
        # A formula never changes, but a user's function may read variables that do.
        owner = getattr(function, "__self__", None)
        self._formula = owner if isinstance(owner, Formula) else None
        self._programs = _shared_programs(function) if self._formula else _Programs(function)

    def evaluate(self, settings: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values and the gradients as autodiff gives them, with NaN where it fails."""
        rows = self._plain_rows(settings, theta)
        return rows[:, 0], np.ascontiguousarray(rows[:, 1:])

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
            places: The rows at which limits may be taken. By default, all.
            among: The settings from whose side limits are taken. By default, `settings`.
        """
        rows = self._exact_rows(settings, theta)
        gaps = _incomplete(rows)
        if places is not None:
            gaps = np.intersect1d(gaps, places)
        among = settings if among is None else among
        undefined = gaps[~np.isfinite(rows[gaps, 0])]
        if self._formula and undefined.size:
            ways = approach_directions(settings[undefined], among)
            limits = precise_limits(self._formula, theta, settings[undefined], ways)
            is_found = np.isfinite(limits).all(axis=1)
            rows[undefined[is_found]] = limits[is_found]
            gaps = np.setdiff1d(gaps, undefined[is_found])
        if gaps.size:
            sizes = np.where(np.isfinite(rows), np.abs(rows), 0).max(axis=0)
            rows[gaps] = limits_in_settings(
                lambda x: self._exact_rows(x, theta),
                settings[gaps],
                rows[gaps],
                among,
                sizes,
            )
            gaps = gaps[np.isnan(rows[gaps, 0])]
        if gaps.size:
            rows[gaps] = limits_in_theta(
                lambda near: self._exact_rows(settings[gaps], near), theta, rows[gaps], sizes
            )
        return rows[:, 0], np.ascontiguousarray(rows[:, 1:])

    def finite_gradients(
        self, settings: np.ndarray, theta: np.ndarray, among: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gradients, all finite, and the places where autodiff alone did not give them."""
        self._check_indices(settings, theta)
        places = _incomplete(self._plain_rows(settings, theta))
        values, gradients = self.evaluate_with_limits(settings, theta, places, among)
        failures = _incomplete(np.column_stack([values, gradients]))
        if failures.size:
            place = failures[0]
            what = "gradient of the mean" if np.isfinite(values[place]) else "mean"
            raise ValueError(
                f"the {what} is not finite at x = {settings[place].tolist()} (index {place}), "
                "and has no finite limit there: leave that point out, or change theta."
            )
        return gradients, places

    def usable_start(self, settings: np.ndarray, guess: np.ndarray) -> np.ndarray:
        """A theta from which a search can start: the guess, or else a point just beside it.

        A round guess often puts a threshold exactly on a setting, where the slope is infinite.
        """
        self._check_indices(settings, guess)
        step = _SIDESTEP * oblique_direction(guess)
        for start in (guess, guess + step, guess - step):
            if np.isfinite(np.column_stack(self.evaluate_with_limits(settings, start))).all():
                return start
            if not np.isfinite(self.evaluate(settings, guess)[0]).all():
                break
        self.finite_gradients(
            settings, guess, settings
        )  # This raises the error that names the setting.
        return guess

    def _check_indices(self, settings: np.ndarray, theta: np.ndarray) -> None:
        """Refuse a function that reads past the end of x or theta, which JAX lets pass."""
        if self._formula:
            return
        self._refuse_overreach(settings[0], theta)
        self._refuse_clamping(settings, theta)

    def _plain_rows(self, settings: np.ndarray, theta: np.ndarray) -> MeanAndGradientRows:
        try:
            return _in_blocks(self._programs.plain, settings, theta)
        except (TypeError, IndexError, KeyError, AttributeError, ValueError) as error:
            raise ValueError(
                "mean(x, theta) must return one number for one setting x, take x and theta by "
                "position, and use jax.numpy (jnp.exp, jnp.where) to be differentiated: "
                + str(error).splitlines()[0]
            ) from error

    def _exact_rows(self, settings: np.ndarray, theta: np.ndarray) -> MeanAndGradientRows:
        """The rows by autodiff, done again with more care where they are not finite."""
        rows = self._plain_rows(settings, theta)
        gaps = _incomplete(rows)
        if gaps.size:
            nudge = _NUDGE * oblique_direction(theta)
            with suppress(TypeError):  # A function with a custom_vjp has no forward mode.
                careful = _in_blocks(self._programs.careful, settings[gaps], theta, nudge)
                is_mended = np.isfinite(careful).all(axis=1)
                rows[gaps[is_mended]] = careful[is_mended]
        return rows

    def _refuse_overreach(self, x: np.ndarray, theta: np.ndarray) -> None:
        """JAX clamps an index past the end and cuts a slice short, so a NumPy probe looks first."""
        probes = _Probe.of(theta), _Probe.of(x)
        with jax.enable_x64(True), np.errstate(all="ignore"), suppress(Exception):
            self._function(probes[1], probes[0])  # Every other fault shows when JAX traces it.
        for probe, what, name in zip(
            probes, ("parameters", "factors"), ("theta", "x"), strict=True
        ):
            if probe.reach > probe.size or (probe.reach and not probe.ndim):
                held = f"has {probe.size}" if probe.ndim else "is one number, to be used as it is"
                raise ValueError(
                    f"the mean reads {probe.reach} {what}, and {name} {held}. Indices start at 0."
                )

    def _refuse_clamping(self, settings: np.ndarray, theta: np.ndarray) -> None:
        """The probe cannot see into an array that is computed from theta or x."""
        checked = checkify.checkify(self._programs.scalar, checkify.index_checks)
        watched = jax.vmap(checked, (0, None))
        fault = None
        # checkify does not cover every operation, nor every setting of JAX's promotion rules.
        lenient = jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow")
        with jax.enable_x64(True), lenient[0], lenient[1], suppress(Exception):
            fault = jax.jit(lambda *both: watched(*both)[0])(settings, theta).get()
        if fault:
            found = re.search(r"index (-?\d+) is out of bounds for axis \d+ with size (\d+)", fault)
            detail = "entry {} of an array of {}".format(*found.groups()) if found else "an array"
            raise ValueError(
                f"the mean reads past the end: it takes {detail}, and theta has {len(theta)} "
                "parameters. Indices start at 0."
            )


class _Programs:
    """The compiled forms of one mean. Each gives a row, of value and gradient, for a setting."""

    def __init__(self, function: MeanFunction) -> None:
        self._function = function
        self.plain = jax.jit(jax.vmap(self._plain_row, (0, None)))
        self.careful = jax.jit(jax.vmap(self._careful_row, (0, None, None)))

    def scalar(self, x: jax.Array, theta: jax.Array) -> jax.Array:
        return jnp.reshape(self._function(x, theta), ())

    def _plain_row(self, x: jax.Array, theta: jax.Array) -> jax.Array:
        value, gradient = jax.value_and_grad(self.scalar, 1)(x, theta)
        gradient = jnp.where(has_extreme_denominator(self.scalar, x, theta), jnp.nan, gradient)
        return jnp.append(value.astype(gradient.dtype), gradient)

    def _careful_row(self, x: jax.Array, theta: jax.Array, nudge: jax.Array) -> jax.Array:
        value, gradient = safe_value_and_gradient(self.scalar, x, theta, nudge)
        return jnp.append(value, gradient)


_shared_programs = lru_cache(maxsize=32)(_Programs)


def _in_blocks(
    program: Callable[..., jax.Array], settings: np.ndarray, *rest: np.ndarray
) -> MeanAndGradientRows:
    size = _SMALL_BLOCK if len(settings) <= _LARGE_BLOCK else _LARGE_BLOCK
    padding = np.repeat(settings[-1:], -len(settings) % size, axis=0)
    blocks = np.concatenate([settings, padding]).reshape(-1, size, *settings.shape[1:])
    with jax.enable_x64(True), jax.ensure_compile_time_eval():
        return np.concatenate([program(block, *rest) for block in blocks])[: len(settings)]


def _incomplete(rows: MeanAndGradientRows) -> np.ndarray:
    """The places of the rows that are not finite throughout."""
    return np.flatnonzero(~np.isfinite(rows).all(axis=1))


class _Probe(np.ndarray):
    """An array that notes how many entries it is asked for, and makes up those that it lacks."""

    reach = 0

    @classmethod
    def of(cls, values: np.ndarray) -> "_Probe":
        return np.array(values).view(cls)

    def __iter__(self) -> Any:
        return iter(np.asarray(self))

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            ends = [end for end in (index.start, index.stop) if isinstance(end, int)]
            self.reach = max([self.reach, *map(abs, ends)])
        elif isinstance(index, int | np.integer):
            self.reach = max(self.reach, int(index + 1 if index >= 0 else -index))
            index = index % self.size
        return np.asarray(self).reshape(-1)[index] if self.reach else np.asarray(self)[index]
