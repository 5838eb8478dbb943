"""The updates of the multiplicative method: what one step multiplies each mass by.

Each is a `MassUpdate`. A kernel evaluates quadratic(x) + slope'x at every point x, and `apply`
turns those values and the masses into the next masses.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Float, Int

from ..base.algebra import Array
from ..criteria.moments import Quadratic

# The exponential update lets no positive mass fall below this, so one that is needed can come back.
# It does not underflow in float32 either.
MIN_MASS = 1e-36
# An exponent is clipped to this size, which keeps its multiplier between about 3e-14 and 3e13.
_MAX_EXPONENT = 24.0


class ProportionalUpdate(NamedTuple):
    """The paper's update, which multiplies each mass by the value of a quadratic at its point.

    In an undamped step, that quadratic is proportional to the sensitivity function psi.
    """

    quadratic: Quadratic
    slope: None = None

    def apply(self, masses: Array, values: Array) -> Array:
        """The next masses, given the quadratic's value at each point."""
        # Rounding can push a zero of psi below zero, and a mass must not follow it.
        return masses * jnp.abs(values)


class ExponentialUpdate(NamedTuple):
    """The accelerated update, which multiplies each mass by a function of a quadratic v(x).

    `power` chooses the function. In place of exp(v) it takes ((32 + v) / (32 - v))^16. That costs a
    fifth as much, and like exp it is undone exactly by the opposite exponent.

    Attributes:
        exponent: The symmetric matrix E such that v = z'E z, where z = (x, 1).
        scale: A number that multiplies every mass as well.
        power: Which function of v is taken: 0 for nearly exp(v), 1 for 1 + v, -1 for 1 / (1 + v).
    """

    exponent: Float[Array, "q+1 q+1"]
    scale: Float[Array, ""]
    power: Int[Array, ""]

    @property
    def quadratic(self) -> Quadratic:
        """The quadratic and constant terms of v."""
        matrix = self.exponent[:-1, :-1]
        return Quadratic(matrix, jnp.zeros(len(matrix)), self.exponent[-1, -1])

    @property
    def slope(self) -> Float[Array, "q"]:
        """The coefficients of the linear term of v."""
        return 2 * self.exponent[-1, :-1]

    def apply(self, masses: Array, values: Array) -> Array:
        """The next masses, given v at each point. A mass of zero stays at zero."""
        clipped = jnp.clip(values, -_MAX_EXPONENT, _MAX_EXPONENT)
        linear = jnp.maximum(1 + values, 1e-13)  # A multiplier must be positive.
        # Each of the three functions is a ratio, or a power of one.
        numerator = jnp.where(self.power == 0, 32 + clipped, jnp.where(self.power > 0, linear, 1))
        denominator = jnp.where(self.power == 0, 32 - clipped, jnp.where(self.power > 0, 1, linear))
        multipliers = jnp.where(
            self.power == 0, (numerator / denominator) ** 16, numerator / denominator
        )
        updated = masses * (multipliers * self.scale.astype(masses.dtype))
        return jnp.where(updated > MIN_MASS, updated, jnp.where(masses > 0, MIN_MASS, masses))
