"""phi, psi and H as functions of the masses, for use inside jit, vmap and grad."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from ..base import checks
from ..base.algebra import Array
from ..criteria import (
    moments,
    pytrees,  # noqa: F401
)
from ..criteria.interface import Evaluation, Objective
from ..criteria.moments import Moments
from ..criteria.named import CriterionLike, checked_criterion
from ..kernels.interface import Kernel, from_storage, to_storage
from ..spaces.interface import Space, checked_space, objective_of, require_scannable


def phi(space: Space, p: ArrayLike, t: ArrayLike, criterion: CriterionLike = "D") -> Array:
    """The criterion at the masses p: log det H for D, -tr H^-1 for A, and -inf if H is singular.

    p is used as it stands, so that derivatives are those of equations (1) to (3).

    >>> from sls_jax import binary
    >>> round(float(phi(binary(2), [1 / 3, 1 / 3, 1 / 3], 0.0, "A")), 12)
    -4.0
    """
    return _apply(_value, space, p, t, criterion, lambda value: value)


def psi(space: Space, p: ArrayLike, t: ArrayLike, criterion: CriterionLike = "D") -> Array:
    """Equations (4) and (5) at every point of the space, and +inf if H is singular.

    >>> from sls_jax import binary
    >>> psi(binary(2), [1 / 3, 1 / 3, 1 / 3], 0.5).round(12).tolist()
    [2.0, 2.0, 2.0]
    """
    return _apply(_psi, space, p, t, criterion, partial(from_storage, checked_space(space).store))


def information(space: Space, p: ArrayLike, t: ArrayLike) -> Array:
    """H = G - t g g' at the masses p, as in equation (1).

    >>> from sls_jax import binary
    >>> information(binary(2), [0.5, 0.5, 0], 0.5).tolist()
    [[0.375, -0.125], [-0.125, 0.375]]
    """
    return _apply(_information, space, p, t, "D", checked_space(space).basis.user_information)


def evaluate_masses(kernel: Kernel, objective: Objective, masses: Array, t: Array) -> Evaluation:
    """The criterion's reading, with finite derivatives even where H is singular."""
    own = _moments(kernel, masses)
    singular = objective.evaluate(*jax.lax.stop_gradient((own, t))).singular
    # Reading a stand-in, and not masking afterwards, keeps NaN out of the backward pass.
    identity = jnp.eye(len(own.mean), dtype=masses.dtype)
    safe = Moments(jnp.where(singular, 0, own.mean), jnp.where(singular, identity, own.covariance))
    reading = objective.evaluate(safe, t)
    return reading._replace(value=jnp.where(singular, -jnp.inf, reading.value), singular=singular)


def _moments(kernel: Kernel, masses: Array) -> Moments:
    return Moments.from_sums(kernel.sums(masses.reshape(kernel.shape)))


@jax.jit
def _value(kernel: Kernel, objective: Objective, masses: Array, t: Array) -> Array:
    return evaluate_masses(kernel, objective, masses, t).value


@jax.jit
def _psi(kernel: Kernel, objective: Objective, masses: Array, t: Array) -> Array:
    reading = evaluate_masses(kernel, objective, masses, t)
    return jnp.where(reading.singular, jnp.inf, kernel.evaluate(reading.psi)).ravel()


@jax.jit
def _information(kernel: Kernel, objective: Objective, masses: Array, t: Array) -> Array:
    return moments.information(_moments(kernel, masses), t)


def _apply(
    function: Callable[..., Array],
    space: Space,
    p: ArrayLike,
    t: ArrayLike,
    criterion: CriterionLike,
    finish: Callable[[Array], Array],
) -> Array:
    require_scannable(space := checked_space(space))
    known_p, known_t = _unless_traced(p, "p"), _unless_traced(t, "t")
    shape = jnp.shape(jnp.asarray(p)) if known_p is None else known_p.shape
    if shape != (space.size,):
        raise ValueError(
            f"p must hold {space.size:,} masses, one for each point of {space}, but its shape is "
            f"{shape}. For a batch, use jax.vmap."
        )
    if np.ndim(t):
        raise ValueError("t must be one number here. For a grid, use jax.vmap.")
    if known_t is not None:
        checks.checked_t(known_t)
    if known_p is not None and not np.isfinite(known_p).all():
        checks.finite_array(known_p, "p")
    objective = objective_of(space, checked_criterion(criterion))

    def run(p: Array, dtype: type) -> Array:
        cast = jax.tree.map(lambda x: x.astype(dtype) if x.dtype.kind == "f" else x, objective)
        kernel = space.store.kernel(jax.default_backend(), dtype)
        masses = to_storage(space.store, jnp.asarray(p, dtype))
        return finish(function(kernel, cast, masses, jnp.asarray(t, dtype)))

    if (
        known_p is not None
        and known_t is not None
        and not any(isinstance(x, jax.Array) for x in (p, t))
    ):
        with jax.enable_x64(True), jax.ensure_compile_time_eval():
            single = known_p.dtype == np.float32
            return np.array(run(known_p, np.float32 if single else np.float64))[()]
    p = jnp.asarray(p)
    floating = jnp.issubdtype(p.dtype, jnp.floating)
    dtype = p.dtype if floating else jnp.result_type(float)
    return run(p, np.float64 if dtype == np.float64 else np.float32)


def _unless_traced(value: object, name: str) -> np.ndarray | None:
    try:
        for leaf in value if isinstance(value, list | tuple) else [value]:
            if isinstance(leaf, jax.Array):
                np.asarray(leaf)
    except jax.errors.TracerArrayConversionError:
        return None
    return checks.numeric_array(value, name)
