"""The functions phi, psi and H of the masses, in a form that works inside jit, vmap and grad.

A design puts the masses p on the points x of a space. With G the sum of p x x' and g the sum of
p x, its information matrix is H = G - t g g'. The criterion phi is a function of H, and the
sensitivity function psi gives the derivative of phi towards each point.

Given lists or NumPy arrays, the functions return NumPy values, in float64 unless p is float32.
Given JAX arrays, or under a transformation, they return JAX arrays in the precision of p.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from ..base import checks
from ..base.algebra import Array
from ..base.hardware import default_platform, float64_for
from ..criteria import (
    moments,
    pytrees,  # noqa: F401 (importing it registers the objectives as pytrees)
)
from ..criteria.interface import Evaluation, Objective
from ..criteria.moments import Moments
from ..criteria.named import CriterionLike, checked_criterion
from ..kernels.interface import Kernel, from_storage, to_storage
from ..spaces.interface import Space, checked_space, objective_of


def phi(space: Space, p: ArrayLike, t: ArrayLike, criterion: CriterionLike = "D") -> Array:
    """The value of a criterion at the masses p, as a function that JAX can trace in p and t.

    For D it is log det H, and for A it is -tr H^-1, as in equations (2) and (3) of the paper.

    Args:
        space: The design space.
        p: One mass for each point, in the order of the space. The masses are not scaled to sum
            to 1, so that derivatives are those of equations (1) to (3).
        t: The asymmetry of the errors, one number in [0, 1). A traced t is not checked.
        criterion: "D", "A", "I", the result of `linear`, `subset` or `custom`, or a `Criterion`.

    Returns:
        A number. If H is singular it is -inf, with a zero gradient. It is a NumPy float64 unless p
        is float32, or p or t belongs to JAX; then it has the precision of p.

    Raises:
        ValueError: If p is not one finite mass for each point, t is not one number in [0, 1), the
            criterion does not suit the space, or the space has too many points to visit.

    Example:
        >>> from sls_jax import binary
        >>> round(float(phi(binary(2), [1 / 3, 1 / 3, 1 / 3], 0.0, "A")), 12)
        -4.0
    """
    return _check_and_call(_value, space, p, t, criterion, lambda value: value)


def psi(space: Space, p: ArrayLike, t: ArrayLike, criterion: CriterionLike = "D") -> Array:
    """The sensitivity function at every point of a space, which JAX can trace in p and t.

    As in equations (4) and (5) of the paper, with g the mean of x under the design,

        psi(x) = (1 - t) x'M x + t (x - g)'M (x - g).

    M is the gradient of phi in H, which is H^-1 for D and H^-2 for A. By the equivalence theorem
    (Lemma 3), a design is optimal if and only if psi <= tr M H at every point.

    Args:
        space: The design space.
        p: One mass for each point, in the order of the space. They are not scaled to sum to 1.
        t: The asymmetry of the errors, one number in [0, 1). A traced t is not checked.
        criterion: "D", "A", "I", the result of `linear`, `subset` or `custom`, or a `Criterion`.

    Returns:
        One value for each point, in the same precision as `phi`. All are +inf if H is singular.

    Raises:
        ValueError: If p is not one finite mass for each point, t is not one number in [0, 1), the
            criterion does not suit the space, or the space has too many points to visit.

    Example:
        >>> from sls_jax import binary
        >>> psi(binary(2), [1 / 3, 1 / 3, 1 / 3], 0.5).round(12).tolist()
        [2.0, 2.0, 2.0]
    """
    in_order_of_space = partial(from_storage, checked_space(space).store)
    return _check_and_call(_psi, space, p, t, criterion, in_order_of_space)


def information(space: Space, p: ArrayLike, t: ArrayLike) -> Array:
    """The information matrix at the masses p, as a function that JAX can trace in p and t.

    As in equation (1) of the paper, H = G - t g g', where G is the sum of p x x' over the points x,
    and g is the sum of p x.

    Args:
        space: The design space.
        p: One mass for each point, in the order of the space. They are not scaled to sum to 1.
        t: The asymmetry of the errors, one number in [0, 1). A traced t is not checked.

    Returns:
        The q by q matrix H, for your own parameters and in the same precision as `phi`.

    Raises:
        ValueError: If p is not one finite mass for each point, t is not one number in [0, 1), or
            the space has too many points to visit.

    Example:
        >>> from sls_jax import binary
        >>> information(binary(2), [0.5, 0.5, 0], 0.5).tolist()
        [[0.375, -0.125], [-0.125, 0.375]]
    """
    in_user_coordinates = checked_space(space).basis.user_information
    return _check_and_call(_information, space, p, t, "D", in_user_coordinates)


def evaluate_masses(kernel: Kernel, objective: Objective, masses: Array, t: Array) -> Evaluation:
    """Evaluate an objective at the masses, with finite derivatives even where H is singular.

    The masses are in the order in which the kernel stores its points.
    """
    actual = _moments(kernel, masses)
    fixed_moments, fixed_t = jax.lax.stop_gradient((actual, t))
    singular = objective.evaluate(fixed_moments, fixed_t).singular
    # A singular design is replaced by one with H = I before it is evaluated. Masking the result
    # afterwards would not keep NaN out of the backward pass.
    identity = jnp.eye(len(actual.mean), dtype=masses.dtype)
    regular = Moments(
        jnp.where(singular, 0, actual.mean), jnp.where(singular, identity, actual.covariance)
    )
    evaluation = objective.evaluate(regular, t)
    value = jnp.where(singular, -jnp.inf, evaluation.value)
    return evaluation._replace(value=value, singular=singular)


def _moments(kernel: Kernel, masses: Array) -> Moments:
    """The mean and the covariance of the kernel's points under a flat array of masses."""
    return Moments.from_sums(kernel.sums(masses.reshape(kernel.shape)))


@jax.jit
def _value(kernel: Kernel, objective: Objective, masses: Array, t: Array) -> Array:
    """The compiled part of `phi`."""
    return evaluate_masses(kernel, objective, masses, t).value


@jax.jit
def _psi(kernel: Kernel, objective: Objective, masses: Array, t: Array) -> Array:
    """The compiled part of `psi`, whose result is in the kernel's order."""
    evaluation = evaluate_masses(kernel, objective, masses, t)
    return jnp.where(evaluation.singular, jnp.inf, kernel.evaluate(evaluation.psi)).ravel()


@jax.jit
def _information(kernel: Kernel, objective: Objective, masses: Array, t: Array) -> Array:
    """The compiled part of `information`, whose result is in the kernel's coordinates.

    It takes an objective, which it ignores, so that `_check_and_call` can call all three alike.
    """
    return moments.information(_moments(kernel, masses), t)


def _check_and_call(
    function: Callable[..., Array],
    space: Space,
    p: ArrayLike,
    t: ArrayLike,
    criterion: CriterionLike,
    to_user_form: Callable[[Array], Array],
) -> Array:
    """Check a user's arguments, choose the precision, and call a compiled function.

    Args:
        function: `_value`, `_psi` or `_information`.
        space: The user's space.
        p: The user's masses, which may be traced.
        t: The user's t, which may be traced.
        criterion: The user's criterion.
        to_user_form: What turns the result of `function` into the user's order or coordinates.
    """
    space = checked_space(space)
    space.require_scannable()
    concrete_p = _concrete_array(p, "p")
    concrete_t = _concrete_array(t, "t")
    shape = jnp.shape(jnp.asarray(p)) if concrete_p is None else concrete_p.shape
    if shape != (space.size,):
        raise ValueError(
            f"p must hold {space.size:,} masses, one for each point of {space}, but its shape is "
            f"{shape}. For a batch, use jax.vmap."
        )
    if np.ndim(t):
        raise ValueError("t must be one number here. For a grid, use jax.vmap.")
    if concrete_t is not None:
        checks.checked_t(concrete_t)
    if concrete_p is not None and not np.isfinite(concrete_p).all():
        checks.finite_array(concrete_p, "p")  # This raises the error that names the entry.
    objective = objective_of(space, checked_criterion(criterion))

    def call_in_precision(p: Array, dtype: type) -> Array:
        cast_objective = jax.tree.map(
            lambda leaf: leaf.astype(dtype) if leaf.dtype.kind == "f" else leaf, objective
        )
        kernel = space.store.kernel(default_platform(), dtype)
        masses = to_storage(space.store, jnp.asarray(p, dtype))
        return to_user_form(function(kernel, cast_objective, masses, jnp.asarray(t, dtype)))

    has_jax_argument = isinstance(p, jax.Array) or isinstance(t, jax.Array)
    if concrete_p is not None and concrete_t is not None and not has_jax_argument:
        # NumPy in, NumPy out, whatever JAX's settings are, and even inside a caller's jit.
        with float64_for(space.store.extent), jax.ensure_compile_time_eval():
            precision = np.float32 if concrete_p.dtype == np.float32 else np.float64
            # Indexing by () turns an array with no axes into a scalar, and leaves others alone.
            return np.array(call_in_precision(concrete_p, precision))[()]
    p = jnp.asarray(p)
    dtype = p.dtype if jnp.issubdtype(p.dtype, jnp.floating) else jnp.result_type(float)
    return call_in_precision(p, np.float64 if dtype == np.float64 else np.float32)


def _concrete_array(value: object, name: str) -> np.ndarray | None:
    """The value as a NumPy array of real numbers, or None if JAX is tracing any part of it."""
    leaves = value if isinstance(value, list | tuple) else [value]
    try:
        for leaf in leaves:
            if isinstance(leaf, jax.Array):
                np.asarray(leaf)
    except jax.errors.TracerArrayConversionError:
        return None
    return checks.numeric_array(value, name)
