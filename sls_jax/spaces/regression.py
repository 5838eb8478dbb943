"""Locally optimal designs: the candidates are gradients of a mean function that the user writes."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from ..base import checks
from ..designs import read_only
from .candidates import Candidates

MeanFunction: TypeAlias = Callable[[Any, Any], Any]
Linearised: TypeAlias = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def linearise(mean: MeanFunction, settings: np.ndarray) -> Linearised:
    """A function from theta to the mean and its gradient at each setting, in float64."""
    import jax
    import jax.numpy as jnp

    if not callable(mean):
        raise ValueError(f"mean must be a function mean(x, theta), not {mean!r}.")

    def at_setting(x: jax.Array, theta: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.value_and_grad(lambda theta: jnp.reshape(mean(x, theta), ()))(theta)

    compiled = jax.jit(jax.vmap(at_setting, in_axes=(0, None)))

    def evaluate(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        try:
            with jax.enable_x64(True):
                values, gradients = compiled(settings, theta)
        except (TypeError, IndexError) as error:
            raise ValueError(
                "mean(x, theta) must return one number for one setting x, and use jax.numpy "
                f"(jnp.exp, jnp.where) to be differentiated: {str(error).splitlines()[0]}"
            ) from error
        return np.array(values), np.array(gradients)

    return evaluate


def checked_settings(grid: Any, name: str) -> np.ndarray:
    settings = checks.finite_array(grid, name)
    if settings.ndim not in (1, 2):
        raise ValueError(
            f"{name} must be a vector for one factor, or a matrix with one setting in each row, "
            f"but its shape is {settings.shape}."
        )
    return read_only(settings)


def require_finite(values: np.ndarray, gradients: np.ndarray, settings: np.ndarray) -> None:
    for what, array in (("gradient of the mean", gradients), ("mean", values[:, None])):
        broken = np.flatnonzero(~np.isfinite(array).all(1))
        if broken.size:
            raise ValueError(
                f"the {what} is not finite at the grid point x = {settings[broken[0]].tolist()} "
                f"(index {broken[0]}): leave that point out, or make the mean smooth there."
            )


def regression(
    mean: MeanFunction, theta: Any, grid: Any, *, names: Sequence[str] | None = None
) -> Candidates:
    """The gradients d mean(x, theta) / d theta at a guess of theta, for each x in the grid.

    `grid` is a vector for one factor, or has one row for each setting of several. `names` are
    those of the parameters. Designs on this space report their `settings`.

    >>> regression(lambda x, theta: theta[0] * x / (theta[1] + x), [0.467, 25], range(151))
    regression(151 points, q=2)
    """
    guess = checks.finite_array(np.atleast_1d(theta), "theta", ndim=1)
    settings = checked_settings(grid, "grid")
    values, gradients = linearise(mean, settings)(guess)
    require_finite(values, gradients, settings)
    return Candidates(gradients, checks.column_names(names, len(guess), "theta"), settings)
