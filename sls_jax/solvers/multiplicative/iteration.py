"""The compiled loop of the multiplicative algorithm, for a batch of tasks and any update rule.

A *task* is the work on one t. In each step an `UpdateRule` reads the task's *sums*, the sum of
p z z' over the masses p with z = (x, 1), and proposes a factor for the masses. One pass over the
points then applies that factor and adds up the next sums.

A design is optimal when its sensitivity function psi nowhere exceeds the bound. A scan for the
largest psi costs a third of a step, so the loop checks only the *witness*, the point where the last
scan found it. While psi there fails the tolerance, so does the design. Once it passes, the task
pauses, and the driver scans the whole space. A task that has not paused is *moving*.
"""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Generic, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from ...base.algebra import Array, outer
from ...criteria.interface import Evaluation, Objective
from ..options import Tolerance

_Result = TypeVar("_Result")
# What a rule tells a pass to do.
_Factor = TypeVar("_Factor")
_Factor_co = TypeVar("_Factor_co", covariant=True)


class LoopState(NamedTuple):
    """The state of one task, apart from its masses.

    The names of the fields, and the keys of `memory`, are entries of checkpoints.

    Attributes:
        t: The asymmetry of the errors.
        sums: The sum of p z z' over the points. Its last entry is the total mass.
        iterations: The number of steps taken.
        scanned_at: The witness can pause the task only after more steps than this, which is
            usually their number at the last scan.
        until: The number of steps at which the task pauses, whatever the witness shows.
        witness: The point with the largest psi in the last scan, in working coordinates.
        memory: What the update rule carries from one step to the next.
    """

    t: Float[Array, ""]
    sums: Float[Array, "q+1 q+1"]
    iterations: Int[Array, ""]
    scanned_at: Int[Array, ""]
    until: Int[Array, ""]
    witness: Float[Array, "q"]
    memory: dict[str, Array]


class Step(NamedTuple, Generic[_Factor_co]):
    """The step that an update rule proposes for one task.

    Attributes:
        factor: What stored masses are multiplied by, which is 1 for a task that is not moving. A
            task without stored masses gives the exponent of its next ones.
        moving: Whether the task takes the step, and does not pause.
        memory: The rule's memory once the step is taken.
    """

    factor: _Factor_co
    moving: Bool[Array, ""]
    memory: dict[str, Array]


class LoopConstants(NamedTuple):
    """What is the same for all tasks and all steps.

    Attributes:
        objective: The criterion, in working coordinates.
        tolerance: The gap at which a design counts as optimal.
        noise: The relative rounding error of one mass.
    """

    objective: Objective
    tolerance: Tolerance
    noise: np.floating


class UpdateRule(Hashable, Protocol[_Factor_co]):
    """A way to choose each step. A rule is compiled in, so equal rules must compare equal."""

    def first_memory(self, sums: np.ndarray) -> dict[str, ArrayLike]:
        """The rule's memory before the first step, given the sums of the starting design."""

    def propose(self, constants: LoopConstants, state: LoopState) -> Step[_Factor_co]:
        """The next step of one task. JAX traces this."""


class _Carry(NamedTuple, Generic[_Factor]):
    """What the loop carries from one step to the next, for all the tasks of a batch.

    Attributes:
        continues: Whether the loop takes the proposed step. If so, `states` already have the
            memory that goes with `factor`.
        step_count: The number of steps in this call, including the proposed step if it is taken.
        masses: The masses before the proposed step.
        states: The states of the tasks.
        factor: The factors of the proposed step.
        moving: Which tasks take part in it.
    """

    continues: Bool[Array, ""]
    step_count: Int[Array, ""]
    masses: Array
    states: LoopState
    factor: _Factor
    moving: Array


def iterate(
    rescale: Callable[[Array, _Factor], tuple[Array, Array]],
    rule: UpdateRule[_Factor],
    constants: LoopConstants,
    masses: Array,
    states: LoopState,
    steps: Array,
) -> tuple[Array, LoopState, Array]:
    """Take steps for a batch of tasks, ending early once a quarter of the moving ones have paused.

    Args:
        rescale: Applies a factor to one task's masses, and returns the masses and their sums.
        rule: Chooses each step.
        constants: What all the tasks have in common.
        masses: The masses, with a leading axis for the tasks.
        states: The states, with the same leading axis.
        steps: The most steps to take.

    Returns:
        The masses and the states after those steps, and which tasks are still moving.
    """
    is_single = len(masses) == 1

    def batched(function: Callable[..., _Result]) -> Callable[..., _Result]:
        # The kernel loops over slices of the masses, and vmap would turn those into slower gathers.
        # So a single task goes without it.
        return function if is_single else jax.vmap(function)

    # Jitted, so that it is traced once for its two uses.
    propose = jax.jit(batched(partial(rule.propose, constants)))

    if is_single:
        masses, states = jax.tree.map(lambda leaf: leaf[0], (masses, states))
    first_step = propose(states)
    moving_at_start = first_step.moving.sum()

    def prepare(step_count: Array, masses: Array, states: LoopState, step: Step) -> _Carry:
        """Decide whether a proposed step is taken, and if so store the memory that goes with it."""
        continues = (step_count < steps) & (4 * step.moving.sum() > 3 * moving_at_start)
        with_memory = states._replace(memory=step.memory)
        states = batched(_update_where)(states, step.moving & continues, with_memory)
        step_count = step_count + continues.astype(step_count.dtype)
        return _Carry(continues, step_count, masses, states, step.factor, step.moving)

    def advance(carry: _Carry) -> _Carry:
        """Take the prepared step, and prepare the next."""
        masses, sums = batched(rescale)(carry.masses, carry.factor)
        states = batched(record_step)(carry.states, carry.moving, carry.states.memory, sums)
        return prepare(carry.step_count, masses, states, propose(states))

    start = prepare(0 * steps, masses, states, first_step)
    end = jax.lax.while_loop(lambda carry: carry.continues, advance, start)
    result = (end.masses, end.states, end.moving)
    if is_single:
        return jax.tree.map(lambda leaf: leaf[None], result)
    return result


def record_step(
    state: LoopState, moving: Array, memory: dict[str, Array], sums: Array
) -> LoopState:
    """The state after a step that left this memory and these sums, if the task was moving."""
    moved = state._replace(sums=sums, iterations=state.iterations + 1, memory=memory)
    return _update_where(state, moving, moved)


def wants_step(
    constants: LoopConstants, state: LoopState, evaluation: Evaluation
) -> Bool[Array, ""]:
    """Whether a task takes another step. If not, it pauses for the driver."""
    excess = excess_of_witness(state, evaluation)
    witness_fails = (excess > constants.tolerance.limit(evaluation.bound)) & ~evaluation.singular
    has_steps_left = state.iterations < state.until
    return has_steps_left & (witness_fails | (state.iterations <= state.scanned_at))


def excess_of_witness(state: LoopState, evaluation: Evaluation) -> Float[Array, ""]:
    """The amount by which psi at the witness exceeds the bound.

    It is written as a sum over the matrix, so that a GPU can compute it in one launch together
    with the other reductions of that shape.
    """
    matrix, centre, offset = evaluation.psi
    shifted = state.witness - centre
    return (matrix * outer(shifted, shifted)).sum() + offset - evaluation.bound


def _update_where(state: LoopState, condition: Array, updated: LoopState) -> LoopState:
    """`updated` if the condition holds, and otherwise `state`. Unchanged fields cost nothing."""

    def select(after: Array, before: Array) -> Array:
        return after if after is before else jnp.where(condition, after, before)

    return jax.tree.map(select, updated, state)
