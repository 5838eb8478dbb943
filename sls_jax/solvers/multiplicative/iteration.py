"""The loop that repeats a step for a batch of runs, whatever the rule of the step."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from ...base.algebra import Array, outer
from ...criteria.interface import Evaluation, Objective
from ...kernels.interface import MassUpdate
from ..options import Tolerance

_Result = TypeVar("_Result")


class LoopState(NamedTuple):
    """The state of one run, apart from its masses. `memory` is the rule's own.

    A scan for the largest psi costs a third of a step, so the loop looks only at the `witness`,
    the worst point of the last scan. While that point fails the tolerance, so does the design.
    """

    t: Float[Array, ""]
    sums: Float[Array, "q+1 q+1"]
    iterations: Int[Array, ""]
    scanned_at: Int[Array, ""]
    until: Int[Array, ""]
    witness: Float[Array, "q"]
    memory: dict[str, Array]


class Step(NamedTuple):
    """What the masses are multiplied by, which is 1 for a run that is not moving."""

    factor: MassUpdate
    moving: Bool[Array, ""]
    memory: dict[str, Array]


class LoopConstants(NamedTuple):
    """What all the runs share. `noise` is the rounding of one mass."""

    objective: Objective
    tolerance: Tolerance
    noise: np.floating


class UpdateRule(Hashable, Protocol):
    """How to choose a step. A rule is compiled in, so equal rules must compare equal."""

    def first_memory(self, sums: np.ndarray) -> dict[str, ArrayLike]: ...

    def propose(self, setting: LoopConstants, state: LoopState) -> Step: ...


def excess_of_witness(state: LoopState, reading: Evaluation) -> Float[Array, ""]:
    """As a sum over the matrix, which a GPU takes in one launch with the others of that shape."""
    matrix, centre, offset = reading.psi
    shifted = state.witness - centre
    return (matrix * outer(shifted, shifted)).sum() + offset - reading.bound


def wants_step(setting: LoopConstants, state: LoopState, reading: Evaluation) -> Bool[Array, ""]:
    """Whether the run goes on, or pauses for the driver."""
    excess = excess_of_witness(state, reading)
    failing = (excess > setting.tolerance.limit(reading.bound)) & ~reading.singular
    return (state.iterations < state.until) & (failing | (state.iterations <= state.scanned_at))


def record_step(
    state: LoopState, moving: Array, memory: dict[str, Array], sums: Array
) -> LoopState:
    moved = state._replace(sums=sums, iterations=state.iterations + 1, memory=memory)
    return _updated(state, moving, moved)


class _Turn(NamedTuple):
    """If the loop is `going`, the states already have the memory that goes with the factor."""

    going: Bool[Array, ""]
    number: Int[Array, ""]
    masses: Array
    states: LoopState
    factor: MassUpdate
    moving: Array


def iterate(
    rescale: Callable[[Array, MassUpdate], tuple[Array, Array]],
    rule: UpdateRule,
    setting: LoopConstants,
    masses: Array,
    states: LoopState,
    steps: Array,
) -> tuple[Array, LoopState, Array]:
    """Up to `steps` steps of a batch, ending early once a quarter of its runs have paused."""
    single = len(masses) == 1

    def each(function: Callable[..., _Result]) -> Callable[..., _Result]:
        # vmap would turn the slab loop's slices into gathers, so a single run goes without it.
        return function if single else jax.vmap(function)

    # Jitted, so that it is traced once for its two uses.
    propose = jax.jit(each(partial(rule.propose, setting)))

    def turn(count: Array, masses: Array, states: LoopState, step: Step) -> _Turn:
        going = (count < steps) & (4 * step.moving.sum() > 3 * enrolled)
        states = each(_updated)(states, step.moving & going, states._replace(memory=step.memory))
        return _Turn(
            going, count + going.astype(count.dtype), masses, states, step.factor, step.moving
        )

    def advance(last: _Turn) -> _Turn:
        masses, sums = each(rescale)(last.masses, last.factor)
        states = each(record_step)(last.states, last.moving, last.states.memory, sums)
        return turn(last.number, masses, states, propose(states))

    if single:
        masses, states = jax.tree.map(lambda x: x[0], (masses, states))
    first = propose(states)
    enrolled = first.moving.sum()
    end = jax.lax.while_loop(
        lambda last: last.going, advance, turn(0 * steps, masses, states, first)
    )
    result = end.masses, end.states, end.moving
    return jax.tree.map(lambda x: x[None], result) if single else result


def _updated(state: LoopState, condition: Array, new: LoopState) -> LoopState:
    return jax.tree.map(lambda x, y: x if x is y else jnp.where(condition, x, y), new, state)
