"""One step of the paper's section 3.2, p <- p psi / bound, and the loop that repeats it."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from ...base.algebra import Array, Scalar
from ...criteria.interface import Objective
from ...criteria.moments import Moments, Quadratic
from ..options import Tolerance

# Two steps that end this near their start, against the length of one step, are a cycle.
_CYCLE = 0.05
_Result = TypeVar("_Result")


class State(NamedTuple):
    """The state of one run, apart from its masses.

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
    """What the masses are multiplied by. A run that is not moving gets the constant 1."""

    factor: Quadratic
    moving: Array
    value: Float[Array, ""]
    stride: Float[Array, ""]


_Carry: TypeAlias = tuple[Array, Array, State, Step]


def _damped(objective: Objective) -> float:
    """The stride for an update that falls or cycles. That of D never does, and keeps its 1."""
    return 1 / (1 + objective.criterion.degree)


def propose(objective: Objective, tolerance: Tolerance, noise: Scalar, state: State) -> Step:
    total = state.sums[-1, -1]
    value, psi, bound, singular, _ = objective.read(Moments.from_sums(state.sums / total), state.t)
    failing = psi(state.witness[None])[0] - bound > tolerance.limit(bound)
    unscanned = state.iterations > state.scanned_at
    moving = (state.iterations < state.until) & ((failing & ~singular) | ~unscanned)
    falls = value < state.earlier_value - jnp.sqrt(noise) * bound
    stride = jnp.where(falls, _damped(objective), state.stride)
    # Half a stride averages p with its update. That acts as the exponent 1/2 does near the
    # optimum, and the factor stays a quadratic.
    scale = stride / (bound * total)
    factor = Quadratic(
        jnp.where(moving, scale * psi.matrix, 0),
        psi.centre,
        jnp.where(moving, scale * psi.offset + (1 - stride) / total, 1),
    )
    return Step(factor, moving, value, stride)


def record(objective: Objective, noise: Scalar, state: State, step: Step, sums: Array) -> State:
    one_step, two_steps = (jnp.abs(sums - old).max() for old in (state.sums, state.earlier_sums))
    cycling = (two_steps < _CYCLE * one_step) & (one_step > 64 * noise)
    stride = jnp.where(cycling, _damped(objective), step.stride)
    moved = state._replace(
        sums=sums,
        earlier_sums=state.sums,
        earlier_value=step.value,
        stride=stride,
        iterations=state.iterations + 1,
    )
    return State(*(jnp.where(step.moving, new, old) for new, old in zip(moved, state, strict=True)))


def iterate(
    rescale: Callable[[Array, Quadratic], tuple[Array, Array]],
    objective: Objective,
    tolerance: Tolerance,
    masses: Array,
    states: State,
    steps: Array,
) -> tuple[Array, State, Array]:
    """Up to `steps` steps of a batch, ending early once a quarter of its runs have paused."""
    noise = float(jnp.finfo(masses.dtype).eps)
    single = len(masses) == 1

    def each(function: Callable[..., _Result]) -> Callable[..., _Result]:
        # vmap would turn the slab loop's slices into gathers, so a single run goes without it.
        return function if single else jax.vmap(function)

    def plan(states: State) -> Step:
        return each(lambda state: propose(objective, tolerance, noise, state))(states)

    def going(carry: _Carry) -> Array:
        count, _, _, step = carry
        return (count < steps) & (4 * step.moving.sum() > 3 * enrolled)

    def advance(carry: _Carry) -> _Carry:
        count, masses, states, step = carry
        masses, sums = each(rescale)(masses, step.factor)
        states = each(lambda *parts: record(objective, noise, *parts))(states, step, sums)
        return count + 1, masses, states, plan(states)

    if single:
        masses, states = jax.tree.map(lambda x: x[0], (masses, states))
    first = plan(states)
    enrolled = first.moving.sum()
    _, masses, states, last = jax.lax.while_loop(going, advance, (0 * steps, masses, states, first))
    result = masses, states, last.moving
    return jax.tree.map(lambda x: x[None], result) if single else result
