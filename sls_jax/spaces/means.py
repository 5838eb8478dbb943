"""A mean function that the user writes, evaluated and differentiated at many settings."""

import re
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import checkify

from .limits import limit_at
from .regression import MeanFunction


class Mean:
    """mean(x, theta) and its gradient in theta, in float64."""

    def __init__(self, function: MeanFunction) -> None:
        if not callable(function):
            raise ValueError(f"mean must be a function mean(x, theta), not {function!r}.")
        self._function = function
        self._compiled = jax.jit(jax.vmap(jax.value_and_grad(self._scalar, 1), in_axes=(0, None)))

    def plain(self, settings: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values and the gradients as autodiff gives them, finite or not."""
        try:
            with jax.enable_x64(True), jax.ensure_compile_time_eval():
                values, gradients = self._compiled(settings, theta)
        except (TypeError, IndexError, KeyError, AttributeError, ValueError) as error:
            raise ValueError(
                "mean(x, theta) must return one number for one setting x, take x and theta by "
                "position, and use jax.numpy (jnp.exp, jnp.where) to be differentiated: "
                + str(error).splitlines()[0]
            ) from error
        return np.array(values), np.array(gradients)

    def with_limits(
        self, settings: np.ndarray, theta: np.ndarray, places: np.ndarray, among: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The same, with limits at these places, taken from the side of the settings `among`."""
        both = np.column_stack(self.plain(settings, theta))
        sizes = np.where(np.isfinite(both), np.abs(both), 0).max(0)
        limits: dict[bytes, np.ndarray | None] = {}
        for place in places[~np.isfinite(both[places]).all(1)]:
            key = settings[place].tobytes()
            if key not in limits:
                limits[key] = limit_at(
                    lambda x: np.column_stack(self.plain(x, theta)),
                    settings[place],
                    both[place],
                    among,
                    sizes,
                )
            if limits[key] is None:
                break
            both[place] = limits[key]
        return both[:, 0], np.ascontiguousarray(both[:, 1:])

    def checked(
        self, settings: np.ndarray, theta: np.ndarray, among: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gradients, and the places where a limit was taken."""
        self._refuse_overreach(settings[0], theta)
        places = np.flatnonzero(~np.isfinite(np.column_stack(self.plain(settings, theta))).all(1))
        self._refuse_clamping(settings, theta)
        values, gradients = self.with_limits(settings, theta, places, among)
        for place in places:
            if not np.isfinite([values[place], *gradients[place]]).all():
                what = "gradient of the mean" if np.isfinite(values[place]) else "mean"
                raise ValueError(
                    f"the {what} is not finite at x = {settings[place].tolist()} (index {place}), "
                    "and has no finite limit there: leave that point out, or change theta."
                )
        return gradients, places

    def _scalar(self, x: jax.Array, theta: jax.Array) -> jax.Array:
        return jnp.reshape(self._function(x, theta), ())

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
        watched = jax.vmap(checkify.checkify(self._scalar, checkify.index_checks), (0, None))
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
