"""Local search on a quadratic over the allowed points of a cube, from many starts at once."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ...base.algebra import matmul
from .constraints import Constraints

_TURNS = 2**13


def local_search_on_cube(
    matrix: Float[np.ndarray, "q q"],
    slopes: Float[np.ndarray, "n q"],
    constraints: Constraints,
    points: Float[np.ndarray, "n q"],
    tries: int,
    random: np.random.Generator,
    heat: float = 0.0,
) -> Float[np.ndarray, "n q"]:
    """Move each point uphill on x' matrix x + slope'x, with a slope of its own.

    A try flips one object, or two, and then the best further one, if any; it stands if the three
    gain together. With some `heat`, it may also lose about that much.
    """
    count, q = points.shape
    scale = np.abs(np.diag(matrix)).max() or 1.0  # So that float32 has the range.
    fields = (2 * points @ matrix + slopes) / scale
    # The points go through one random list of objects, each from a place of its own.
    objects, firsts = random.integers(q, size=_TURNS + 1), random.integers(_TURNS, size=count)
    losses = heat / scale * random.exponential(size=_TURNS)
    with jax.enable_x64(True):
        narrow = (x.astype(np.float32) for x in (matrix / scale, fields, losses))
        moved = np.asarray(_climb(*narrow, constraints, points, objects, firsts, np.int64(tries)))
    # The search tests the limits in float32, which lets in a little more than the cube does.
    return np.where((constraints.are_satisfied_by(moved) & moved.any(1))[:, None], moved, points)


@jax.jit
def _climb(
    matrix: Float[jax.Array, "q q"],
    fields: Float[jax.Array, "n q"],
    losses: Float[jax.Array, "turns"],
    constraints: Constraints,
    points: Float[jax.Array, "n q"],
    objects: Int[jax.Array, "turns+1"],
    firsts: Int[jax.Array, "n"],
    tries: Int[jax.Array, ""],
) -> Float[jax.Array, "n q"]:
    q, own, loads = len(matrix), jnp.diagonal(matrix), jnp.asarray(constraints.matrix)
    places, narrow_loads = jnp.arange(q, dtype=np.float32), loads.astype(np.float32)

    def attempt(
        turn: jax.Array, signs: jax.Array, field: jax.Array, room: jax.Array
    ) -> tuple[jax.Array, ...]:
        """A sign is 1 for an object that a flip would add, and -1 for one that it would remove."""
        i, k = objects[turn], objects[turn + 1]
        by_i, by_k = signs[i], jnp.where((turn % 2 == 1) & (k != i), signs[k], 0)
        k = jnp.where(by_k == 0, i, k)
        gain = (
            by_i * field[i] + own[i] + by_k * (field[k] + by_k * own[k] + 2 * by_i * matrix[i, k])
        )
        ahead = field + 2 * (by_i * matrix[i] + by_k * matrix[k])
        left = room - by_i.astype(float) * loads[:, i] - by_k.astype(float) * loads[:, k]

        is_taken = (places == i.astype(np.float32)) | (places == k.astype(np.float32))
        further = jnp.where(is_taken, 0, signs)
        fits = (further[None] * narrow_loads <= left.astype(np.float32)[:, None]).all(0)
        gains = jnp.where(fits, further * (ahead + further * own), -jnp.inf)
        best = gains.max()
        last = jnp.where(gains == best, places, 0).max()  # On a CPU, argmax is far slower.
        j, stands = last.astype(i.dtype), gain + best > 1e-6 - losses[turn]
        by_j = jnp.where((j == i) | (j == k), 0, signs[j])
        return (
            jnp.where(stands & (is_taken | (places == last)), -signs, signs),
            jnp.where(stands, ahead + 2 * by_j * matrix[j], field),
            jnp.where(stands, left - by_j.astype(float) * loads[:, j], room),
        )

    def attempts(number: jax.Array, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        return jax.vmap(attempt)((firsts + number) % _TURNS, *state)

    rooms = constraints.upper_limits[None] - matmul(points, loads.T)
    signs, *_ = jax.lax.fori_loop(
        0, tries, attempts, ((1 - 2 * points).astype(np.float32), fields, rooms)
    )
    return (signs < 0).astype(float)
