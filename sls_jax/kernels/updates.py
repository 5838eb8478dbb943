"""What a step multiplies the masses by: a function of a quadratic at each point."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Float, Int

from ..base.algebra import Array
from ..criteria.moments import Quadratic

# No mass falls below this, so one that is needed can come back. It is normal in float32 too.
_FLOOR = 1e-36
# An exponent beyond this counts as this, which keeps a factor within 3e13 either way.
_REACH = 24.0


class ProportionalUpdate(NamedTuple):
    """The quadratic itself."""

    quadratic: Quadratic
    slope: None = None

    def apply(self, masses: Array, values: Array) -> Array:
        # Rounding can push a zero of psi below zero, and a mass must not follow it.
        return masses * jnp.abs(values)


class ExponentialUpdate(NamedTuple):
    """`scale` times a function of v = z' exponent z, where z = (x, 1).

    That is nearly exp(v) if `power` is 0, and otherwise 1 + v to that power, which is 1 or -1.
    """

    exponent: Float[Array, "q+1 q+1"]
    scale: Float[Array, ""]
    power: Int[Array, ""]

    @property
    def quadratic(self) -> Quadratic:
        matrix = self.exponent[:-1, :-1]
        return Quadratic(matrix, jnp.zeros(len(matrix)), self.exponent[-1, -1])

    @property
    def slope(self) -> Float[Array, "q"]:
        return 2 * self.exponent[-1, :-1]

    def apply(self, masses: Array, values: Array) -> Array:
        # This costs a fifth of exp. Like exp, it is undone exactly by the opposite exponent.
        exponents, line = jnp.clip(values, -_REACH, _REACH), jnp.maximum(1 + values, 1e-13)
        above = jnp.where(self.power == 0, 32 + exponents, jnp.where(self.power > 0, line, 1))
        below = jnp.where(self.power == 0, 32 - exponents, jnp.where(self.power > 0, 1, line))
        factors = jnp.where(self.power == 0, (above / below) ** 16, above / below)
        moved = masses * (factors * self.scale.astype(masses.dtype))
        return jnp.where(moved > _FLOOR, moved, jnp.where(masses > 0, _FLOOR, masses))
