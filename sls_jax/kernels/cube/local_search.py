"""Local search on a quadratic over the allowed points of a binary cube, from many starts at once.

To *flip* an object is to add it to a point or to remove it. Let f(x) = x'Qx + slope'x have the
gradient d at x, and let the *sign* s_i be 1 if a flip would add the object i, and -1 if it would
remove it. Then that flip changes f by s_i d_i + Q_ii, and the gradient by 2 s_i Q_i. So a search
that keeps its gradient up to date finds the gains of all q flips in O(q) operations.

A point is *allowed* if it meets the constraints A x <= b, and its *slack* is b - A x.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ...base.algebra import matmul
from ...base.hardware import float64_for
from .constraints import Constraints

# The length of the lists of random numbers, through which every search cycles.
_CYCLE_LENGTH = 2**13
# A smaller gain than this, on a quadratic whose largest diagonal entry is 1, counts as none.
_MIN_GAIN = 1e-6


def local_search_on_cube(
    matrix: Float[np.ndarray, "q q"],
    slopes: Float[np.ndarray, "n q"],
    constraints: Constraints,
    points: Float[np.ndarray, "n q"],
    tries: int,
    random: np.random.Generator,
    temperature: float = 0.0,
) -> Float[np.ndarray, "n q"]:
    """Move each point uphill on x' matrix x + slope'x, with a slope of its own.

    A try flips one random object, or two. It then makes the best further flip, or none, among the
    choices that end at an allowed point. It is accepted if these flips gain together, or at a
    positive temperature if they lose little enough.

    Args:
        matrix: The symmetric matrix of the quadratic.
        slopes: The slope for each point.
        constraints: The constraints that the points must meet.
        points: The allowed points to start from.
        tries: The number of tries for each point.
        random: The source of random numbers.
        temperature: The mean of the random loss that a try may bring and still be accepted.

    Returns:
        The point at which each search ends, or its start if that point is zero or not allowed.
    """
    count, q = points.shape
    scale = np.abs(np.diag(matrix)).max() or 1.0  # So that float32 has the range.
    gradients = (2 * points @ matrix + slopes) / scale
    # The searches go through one random list of objects, each from an offset of its own.
    objects = random.integers(q, size=_CYCLE_LENGTH + 1)
    offsets = random.integers(_CYCLE_LENGTH, size=count)
    allowed_losses = temperature / scale * random.exponential(size=_CYCLE_LENGTH)
    with float64_for(count * tries):
        on_device = _search(
            (matrix / scale).astype(np.float32),
            gradients.astype(np.float32),
            allowed_losses.astype(np.float32),
            constraints,
            points,
            objects,
            offsets,
            np.int64(tries),
        )
        moved = np.asarray(on_device)
    # The search tests the limits in float32, which lets in a little more than the cube does.
    is_valid = constraints.are_satisfied_by(moved) & moved.any(1)
    return np.where(is_valid[:, None], moved, points)


@jax.jit
def _search(
    matrix: Float[jax.Array, "q q"],
    gradients: Float[jax.Array, "n q"],
    allowed_losses: Float[jax.Array, "cycle"],
    constraints: Constraints,
    points: Float[jax.Array, "n q"],
    objects: Int[jax.Array, "cycle+1"],
    offsets: Int[jax.Array, "n"],
    tries: Int[jax.Array, ""],
) -> Float[jax.Array, "n q"]:
    """The points after all their tries. The state of a search is its signs, gradient and slack."""
    diagonal = jnp.diagonal(matrix)
    loads = jnp.asarray(constraints.matrix)
    indices = jnp.arange(len(matrix), dtype=np.float32)
    loads_float32 = loads.astype(np.float32)

    def try_flips(
        turn: jax.Array, signs: jax.Array, gradient: jax.Array, slack: jax.Array
    ) -> tuple[jax.Array, ...]:
        """One try of one search, which flips i, k and j. A sign of 0 stands for no flip."""
        # The random flips: i, and on every other turn k too.
        i = objects[turn]
        k = objects[turn + 1]
        sign_i = signs[i]
        sign_k = jnp.where((turn % 2 == 1) & (k != i), signs[k], 0)
        k = jnp.where(sign_k == 0, i, k)
        gain_i = sign_i * gradient[i] + diagonal[i]
        gain = gain_i + sign_k * (gradient[k] + sign_k * diagonal[k] + 2 * sign_i * matrix[i, k])
        new_gradient = gradient + 2 * (sign_i * matrix[i] + sign_k * matrix[k])
        new_slack = slack - sign_i.astype(float) * loads[:, i] - sign_k.astype(float) * loads[:, k]

        # The best further flip j that ends within the limits. To choose i or k is to make none.
        is_flipped = (indices == i.astype(np.float32)) | (indices == k.astype(np.float32))
        open_signs = jnp.where(is_flipped, 0, signs)
        fits = (open_signs[None] * loads_float32 <= new_slack.astype(np.float32)[:, None]).all(0)
        gains = jnp.where(fits, open_signs * (new_gradient + open_signs * diagonal), -jnp.inf)
        best_gain = gains.max()
        # On a CPU, argmax is far slower than this.
        best_index = jnp.where(gains == best_gain, indices, 0).max()
        j = best_index.astype(i.dtype)
        is_accepted = gain + best_gain > _MIN_GAIN - allowed_losses[turn]
        sign_j = jnp.where((j == i) | (j == k), 0, signs[j])
        return (
            jnp.where(is_accepted & (is_flipped | (indices == best_index)), -signs, signs),
            jnp.where(is_accepted, new_gradient + 2 * sign_j * matrix[j], gradient),
            jnp.where(is_accepted, new_slack - sign_j.astype(float) * loads[:, j], slack),
        )

    def try_in_all_searches(
        number: jax.Array, state: tuple[jax.Array, ...]
    ) -> tuple[jax.Array, ...]:
        return jax.vmap(try_flips)((offsets + number) % _CYCLE_LENGTH, *state)

    slacks = constraints.upper_limits[None] - matmul(points, loads.T)
    signs = (1 - 2 * points).astype(np.float32)
    signs, _, _ = jax.lax.fori_loop(0, tries, try_in_all_searches, (signs, gradients, slacks))
    return (signs < 0).astype(float)
