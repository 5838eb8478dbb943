"""Derivatives of phi itself, which knows nothing of psi.

phi is a function of the sums, and those are linear in the masses. Autodiff takes the two stages
apart, so the large one is compiled once, whatever the criterion and t.
"""

from functools import partial

import jax
import jax.numpy as jnp

from ..base.algebra import Array, matmul
from ..criteria.interface import Objective
from ..criteria.moments import Moments, Quadratic
from ..kernels import trees  # noqa: F401
from ..kernels.factors import Plain
from ..kernels.interface import Kernel


@jax.jit
def weighted_sums(kernel: Kernel, masses: Array, factor: Quadratic) -> Array:
    """The multiplicative method's own step. The last sum is the mean of the factor."""
    return kernel.rescale(masses, Plain(factor), 0)[1]


@jax.jit
def along(kernel: Kernel, p: Array, end: Array, share: float) -> tuple[Array, Array]:
    """The sums at this share of the way from p to `end`, and by forward mode their rate."""
    return jax.jvp(lambda x: kernel.sums((1 - x) * p + x * end), (share,), (jnp.ones_like(share),))


@jax.jit
def pulled_back(kernel: Kernel, p: Array, ends: list[Array], gradient: Array) -> Array:
    """By reverse mode, the slope towards each end of a function with this gradient in the sums."""
    (by_mass,) = jax.vjp(kernel.sums, p)[1](gradient)
    return jnp.stack([matmul((end - p).ravel(), by_mass.ravel()) for end in ends])


# These matrices are small, so optimising their code would take longer than running it.
@partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
def in_sums(objective: Objective, sums: Array, rates: Array, ts: Array) -> tuple[Array, Array]:
    """For each t: by forward mode phi's slope at each rate, and by reverse mode its gradient."""

    def at(t: Array) -> tuple[Array, Array]:
        slope = jax.linearize(lambda x: objective.read(Moments.from_sums(x), t).value, sums)[1]
        return jax.vmap(slope)(rates), jax.linear_transpose(slope, sums)(jnp.ones_like(t))[0]

    return jax.vmap(at)(ts)
