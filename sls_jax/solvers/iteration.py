"""One step of the paper's section 3.2, p <- p psi / bound, and the loop that repeats it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from ..base.algebra import Array
from ..criteria import Criterion, Moments, Quadratic, Variance
from .problem import Tolerance

# Two steps that end this near their start, against the length of one step, are a cycle.
_CYCLE = 0.05


class Lane(NamedTuple):
    """The state of one value of t, apart from its masses.

    A scan for the largest psi costs a third of a step, so the loop looks only at the `witness`,
    the worst point of the last scan. While that point fails the tolerance, so does the design.
    """

    t: Float[Array, ""]
    sums: Float[Array, "q+1 q+1"]
    earlier_sums: Float[Array, "q+1 q+1"]
    earlier_value: Float[Array, ""]
    stride: Float[Array, ""]
    iterations: Int[Array, ""]
    scanned_at: Int[Array, ""]
    until: Int[Array, ""]
    witness: Float[Array, "q"]


class Step(NamedTuple):
    """What the masses are multiplied by. A lane that is not moving gets the constant 1."""

    factor: Quadratic
    moving: Array
    value: Float[Array, ""]
    stride: Float[Array, ""]


def propose(criterion: Criterion, tolerance: Tolerance, noise: Array, lane: Lane) -> Step:
    total = lane.sums[-1, -1]
    value, psi, bound, singular, _ = criterion.read(Moments.from_sums(lane.sums / total), lane.t)
    failing = psi(lane.witness[None])[0] - bound > tolerance.limit(bound)
    unscanned = lane.iterations > lane.scanned_at
    moving = (lane.iterations < lane.until) & ((failing & ~singular) | ~unscanned)
    stride = lane.stride
    if isinstance(criterion, Variance):  # The D update never falls, so it is never damped.
        stride = jnp.where(value < lane.earlier_value - jnp.sqrt(noise) * bound, 0.5, stride)
    # Half a stride averages p with its update. That acts as the exponent 1/2 does near the
    # optimum, and the factor stays a quadratic.
    scale = stride / (bound * total)
    factor = Quadratic(
        jnp.where(moving, scale * psi.matrix, 0),
        psi.centre,
        jnp.where(moving, scale * psi.offset + (1 - stride) / total, 1),
    )
    return Step(factor, moving, value, stride)


def record(criterion: Criterion, noise: Array, lane: Lane, step: Step, sums: Array) -> Lane:
    stride = step.stride
    if isinstance(criterion, Variance):
        one_step, two_steps = (jnp.abs(sums - old).max() for old in (lane.sums, lane.earlier_sums))
        cycling = (two_steps < _CYCLE * one_step) & (one_step > 64 * noise)
        stride = jnp.where(cycling, 0.5, stride)
    moved = lane._replace(
        sums=sums,
        earlier_sums=lane.sums,
        earlier_value=step.value,
        stride=stride,
        iterations=lane.iterations + 1,
    )
    return Lane(*(jnp.where(step.moving, new, old) for new, old in zip(moved, lane, strict=True)))


def iterate(
    rescale: Callable[[Array, Quadratic], tuple[Array, Array]],
    criterion: Criterion,
    tolerance: Tolerance,
    masses: Array,
    lanes: Lane,
    steps: Array,
) -> tuple[Array, Lane, Array]:
    """Up to `steps` steps of a batch, ending early once a quarter of its lanes have paused."""
    noise = float(jnp.finfo(masses.dtype).eps)
    single = len(masses) == 1

    def each(function: Callable[..., Any]) -> Callable[..., Any]:
        # vmap would turn the slab loop's slices into gathers, so a single lane goes without it.
        return function if single else jax.vmap(function)

    def plan(lanes: Lane) -> Step:
        return each(lambda lane: propose(criterion, tolerance, noise, lane))(lanes)

    def going(state: tuple[Array, Array, Lane, Step]) -> Array:
        count, _, _, step = state
        return (count < steps) & (4 * step.moving.sum() > 3 * enrolled)

    def advance(state: tuple[Array, Array, Lane, Step]) -> tuple[Array, Array, Lane, Step]:
        count, masses, lanes, step = state
        masses, sums = each(rescale)(masses, step.factor)
        lanes = each(lambda *parts: record(criterion, noise, *parts))(lanes, step, sums)
        return count + 1, masses, lanes, plan(lanes)

    if single:
        masses, lanes = jax.tree.map(lambda x: x[0], (masses, lanes))
    first = plan(lanes)
    enrolled = first.moving.sum()
    _, masses, lanes, last = jax.lax.while_loop(going, advance, (0 * steps, masses, lanes, first))
    result = masses, lanes, last.moving
    return jax.tree.map(lambda x: x[None], result) if single else result
