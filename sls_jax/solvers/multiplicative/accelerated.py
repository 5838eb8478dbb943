"""An accelerated multiplicative update, which chooses its step length and adds momentum.

A step is p <- p exp(Q), where the quadratic Q is a *stride* times psi / bound - 1, plus a velocity.
A quadratic is held here as a symmetric matrix that acts on z = (x, 1). A design's *sums* are the
matrix sum p z z', so the mean of a quadratic under the design is the sum of their entrywise
product. The slope of phi along a step is such a mean, so the sums give it at no cost, both before
the step and after.

Every step is a trial: if it lowers phi, the next pass over the masses undoes it in place. A task,
which is the work on one t, has three phases.

1. Plain: the paper's step p <- p (1 + Q), damped if it overshoots.
2. Secant: the stride moves to where the slope would vanish, until a step has to be undone.
3. Momentum: Nesterov's method, restarted whenever the slope after a step is negative.

`AcceleratedUpdate` applies the steps to stored masses, and `exponential` uses the same strides with
none. See "Longer steps" in docs/theory.md. The traced operations are tuned for XLA.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from ...base.algebra import Array, Scalar, outer
from ...criteria.interface import Evaluation
from ...criteria.moments import Moments
from ...kernels.interface import MassUpdate
from ...kernels.updates import ExponentialUpdate
from .iteration import LoopConstants, LoopState, Step, excess_of_witness, wants_step

_Entry = TypeVar("_Entry")

# The phases of a task, as checkpoints hold them.
_PLAIN = 0
SECANT = 1
MOMENTUM = 2

# The next three were tuned on bench/accelerated.py.
# The largest factor by which a secant changes the stride.
MAX_SECANT_RATIO = 4.0
# The factor by which the stride may grow in one step of the momentum phase.
_STRIDE_GROWTH = 1.05
# The factor by which the velocity grows in one step, where phi is nearly linear along the steps.
_VELOCITY_BOOST = 1.25
# A velocity with an entry this large is boosted no further.
_MAX_BOOSTED_VELOCITY = 1e6


@dataclass(frozen=True)
class AcceleratedUpdate:
    """The update rule with an adaptive stride and momentum.

    The keys of its memory are entries of checkpoints. Each is "last_" and one of these names:

        start      The sums of the starting design.
        sums       The sums before the last trial step, for a total mass of 1.
        value      phi there.
        slope      The quadratic psi / bound - 1 there, which is the gradient of phi / bound.
        exponent   The quadratic Q of the trial step.
        velocity   The part of Q that comes from momentum.
        stride     The multiple of `slope` in Q.
        move       The change in the sums over the accepted step before the trial.
        age        The number of steps since the momentum was restarted.
        phase      _PLAIN, SECANT or MOMENTUM.
        is_trial   Whether the last pass was a trial step. If not, it undid one, or there was none.

    Attributes:
        is_symmetric: Whether the space is a binary cube on which points with equally many ones have
            equal masses. This has nothing to do with parity. The sums are then symmetrised, so
            that long steps do not magnify their rounding errors.
    """

    is_symmetric: bool

    def first_memory(self, sums: np.ndarray) -> dict[str, ArrayLike]:
        """The memory before the first step, given the sums of the starting design."""
        return with_prefix(first_trial_memory(sums))

    def propose(self, constants: LoopConstants, state: LoopState) -> Step[MassUpdate]:
        """The next step of one task: a further trial, or the undoing of the last one."""
        last = without_prefix(state.memory)
        trial = examine_trial(constants, state, self.is_symmetric)
        was_plain = last["phase"] == _PLAIN
        undo = last["is_trial"] & ~(trial.has_risen & (was_plain | trial.is_safe))

        witness_excess = excess_of_witness(state, trial.evaluation) / trial.evaluation.bound
        phase, stride = _next_phase_and_stride(constants, last, trial, witness_excess)
        if_accepted = memory_for_trial(constants, last, trial, phase, stride)
        if_undone = memory_after_rejection(last)
        memory: dict[str, Array] = {
            name: jnp.where(undo, if_undone[name], if_accepted[name]).astype(entry.dtype)
            for name, entry in last.items()
        }

        moving = undo | wants_step(constants, state, trial.evaluation)
        # A plain step is undone by the power -1 of 1 + Q, and any other by the exponent -Q.
        is_plain = memory["phase"] == _PLAIN
        plain_power = jnp.where(undo, -1, 1)
        power = jnp.where(is_plain, plain_power, 0)
        sign = jnp.where(undo & ~was_plain, -1.0, 1.0)
        exponent = jnp.where(moving, sign * memory["exponent"], 0)
        scale = jnp.where(moving & ~undo, 1 / state.sums[-1, -1], 1)
        return Step(ExponentialUpdate(exponent, scale, power), moving, with_prefix(memory))


class _LastStep(NamedTuple):
    """What the sums show of phi / bound along the last trial step.

    Attributes:
        move: The change in the sums.
        slope_before: The slope along the move at its start.
        curvature: The slope at its start less the slope at its end.
        alignment: The same fall in slope, along the move before. It is negative if the two moves
            go in opposite directions.
        is_clear: Whether there was a trial, and its slope stands above the rounding error.
    """

    move: Float[Array, "q+1 q+1"]
    slope_before: Float[Array, ""]
    curvature: Float[Array, ""]
    alignment: Float[Array, ""]
    is_clear: Bool[Array, ""]


class Trial(NamedTuple):
    """The design that the last pass gave, compared with the one before.

    Attributes:
        sums: Its sums, for a total mass of 1.
        evaluation: Its phi, psi and bound.
        slope: The quadratic psi / bound - 1.
        noise: The rounding error of a slope along a step.
        value_noise: The rounding error of phi.
        step: What the sums show of the step that led here.
        has_risen: Whether phi is no lower than before, to within rounding.
        is_safe: Whether the points that keep H nonsingular still have enough mass.
    """

    sums: Float[Array, "q+1 q+1"]
    evaluation: Evaluation
    slope: Float[Array, "q+1 q+1"]
    noise: Float[Array, ""]
    value_noise: Float[Array, ""]
    step: _LastStep
    has_risen: Bool[Array, ""]
    is_safe: Bool[Array, ""]


def first_trial_memory(sums: np.ndarray) -> dict[str, ArrayLike]:
    """The memory before any trial step, without the prefix of its keys."""
    zeros = 0 * sums
    return {
        "sums": zeros,
        "slope": zeros,
        "exponent": zeros,
        "velocity": zeros,
        "move": zeros,
        "value": -np.inf,
        "stride": 1.0,
        "age": 0.0,
        "phase": _PLAIN,
        "is_trial": False,
        "start": sums,
    }


def with_prefix(memory: Mapping[str, _Entry]) -> dict[str, _Entry]:
    """A memory under the keys that checkpoints hold."""
    return {f"last_{name}": entry for name, entry in memory.items()}


def without_prefix(memory: Mapping[str, Array]) -> dict[str, Array]:
    """A memory under its short keys."""
    return {key.removeprefix("last_"): entry for key, entry in memory.items()}


def examine_trial(constants: LoopConstants, state: LoopState, is_symmetric: bool) -> Trial:
    """Evaluate a task's present sums, and compare them with those in its memory."""
    last = without_prefix(state.memory)
    sums = _symmetrise(state.sums) if is_symmetric else state.sums
    sums = sums / state.sums[-1, -1]
    evaluation = constants.objective.evaluate(Moments.from_sums(sums), state.t)
    slope = _relative_excess(evaluation)

    # What rounding in the sums may do to phi / bound, and so to a slope along a step.
    noise = 4 * constants.noise * jnp.abs(slope).max()
    value_noise = 4 * (noise * evaluation.bound + constants.noise * jnp.abs(evaluation.value))
    has_risen = (evaluation.value >= last["value"] - value_noise) & ~evaluation.singular
    # A long step can raise phi and yet take nearly all mass from the points that keep H
    # nonsingular. As a safeguard, it may not lift the starting design's mean of psi above twice
    # the bound, nor any higher if it was above that already.
    max_start_excess = jnp.maximum(1, (last["slope"] * last["start"]).sum())
    is_safe = (slope * last["start"]).sum() <= max_start_excess
    step = _measure_last_step(last, sums, slope, noise)
    return Trial(sums, evaluation, slope, noise, value_noise, step, has_risen, is_safe)


def memory_for_trial(
    constants: LoopConstants,
    last: dict[str, Array],
    trial: Trial,
    phase: Array,
    stride: Array,
) -> dict[str, Scalar]:
    """The memory of the next trial step, if the last one is accepted.

    Args:
        constants: What all the tasks have in common.
        last: The memory of the last step, without the prefix of its keys.
        trial: The design that the last step gave.
        phase: The phase of the next step.
        stride: Its stride.
    """
    step = trial.step
    # Momentum is restarted unless phi was still rising at the end of the step.
    in_momentum = last["is_trial"] & (phase == MOMENTUM)
    keeps_momentum = in_momentum & (step.slope_before - step.curvature >= -trial.noise)
    age = jnp.where(keeps_momentum, last["age"] + 1, 0)
    velocity = jnp.where(keeps_momentum, last["velocity"], 0)
    is_straight = step.is_clear & (step.curvature < step.slope_before / 8) & (step.alignment > 0)
    # Sums that stand still while the gap does not close mean that a needed mass has become
    # tiny, and has yet to grow back.
    stands_still = jnp.abs(step.move).max() < 16 * constants.noise
    boosts = is_straight | stands_still
    boosts &= jnp.abs(last["velocity"]).max() < _MAX_BOOSTED_VELOCITY
    momentum = age / (age + 3) * jnp.where(boosts, _VELOCITY_BOOST, 1)
    velocity = momentum * (velocity + stride * trial.slope)
    return {
        "start": last["start"],
        "sums": trial.sums,
        "value": trial.evaluation.value,
        "slope": trial.slope,
        "exponent": stride * trial.slope + velocity,
        "velocity": velocity,
        "move": jnp.where(last["is_trial"], step.move, last["move"]),
        "stride": stride,
        "age": age,
        "phase": phase,
        "is_trial": True,
    }


def memory_after_rejection(last: dict[str, Array]) -> dict[str, Scalar]:
    """The memory once the last trial step is given up: a shorter stride, and no momentum."""
    return last | {
        "velocity": 0 * last["velocity"],
        "stride": last["stride"] / jnp.where(last["phase"] == SECANT, MAX_SECANT_RATIO, 2),
        "age": 0.0,
        "phase": jnp.where(last["phase"] == _PLAIN, _PLAIN, MOMENTUM),
        "is_trial": False,
    }


def secant_ratio(trial: Trial, max_ratio: Scalar = MAX_SECANT_RATIO) -> Array:
    """The multiple of the last step at which its slope would vanish, within limits."""
    step = trial.step
    ratio = step.slope_before / jnp.maximum(step.curvature, trial.noise**2)
    return jnp.where(step.is_clear, jnp.clip(ratio, 1 / MAX_SECANT_RATIO, max_ratio), 1)


def momentum_ratio(last: dict[str, Array], step: _LastStep) -> Array:
    """The factor by which the stride changes in the momentum phase."""
    rise = (last["exponent"] * step.move).sum()
    can_grow = step.is_clear & (rise > 2 * last["stride"] * step.curvature)
    # An oscillation that widens shows too long a stride, even where rounding hides the slopes.
    oscillates = last["is_trial"] & (step.alignment < 0) & (step.curvature > -step.alignment)
    return jnp.where(oscillates, 0.5, jnp.where(can_grow, _STRIDE_GROWTH, 1))


def _measure_last_step(
    last: dict[str, Array], sums: Array, slope: Array, noise: Array
) -> _LastStep:
    """Compare the present sums and slope with those in the memory."""
    move = sums - last["sums"]
    fall_in_slope = last["slope"] - slope
    slope_before = (last["slope"] * move).sum()
    curvature = (fall_in_slope * move).sum()
    alignment = (fall_in_slope * last["move"]).sum()
    is_clear = last["is_trial"] & (slope_before > noise)
    return _LastStep(move, slope_before, curvature, alignment, is_clear)


def _next_phase_and_stride(
    constants: LoopConstants, last: dict[str, Array], trial: Trial, witness_excess: Array
) -> tuple[Array, Array]:
    """The phase and the stride of the next trial. Each phase has its own rule for the stride.

    `witness_excess` is psi / bound - 1 at the point where the last scan found the largest psi.
    """
    stride = last["stride"]
    secant = secant_ratio(trial)
    # The paper's step serves for as long as it is about the best, or psi is far from flat.
    stays_plain = (secant < 1.5) | (witness_excess > 1)
    phase = jnp.where((last["phase"] == _PLAIN) & ~stays_plain, SECANT, last["phase"])
    damped_stride = 1 / (1 + constants.objective.criterion.degree)
    plain_stride = jnp.minimum(stride, jnp.where(secant < 0.75, damped_stride, 1))
    ratio = jnp.where(phase == SECANT, secant, momentum_ratio(last, trial.step))
    return phase, jnp.where(phase == _PLAIN, plain_stride, stride * ratio)


def _relative_excess(evaluation: Evaluation) -> Float[Array, "q+1 q+1"]:
    """The quadratic psi / bound - 1, as a symmetric matrix that acts on z = (x, 1)."""
    matrix, centre, offset = evaluation.psi
    linear = jnp.pad(-(matrix * centre[None]).sum(1), (0, 1))
    constant = offset + (matrix * outer(centre, centre)).sum() - evaluation.bound
    last_axis = np.eye(len(linear))[-1]
    border = (
        outer(linear, last_axis) + outer(last_axis, linear) + constant * outer(last_axis, last_axis)
    )
    return (jnp.pad(matrix, (0, 1)) + border) / evaluation.bound


def _symmetrise(sums: Array) -> Array:
    """The sums of a design on the binary cube, averaged over all permutations of the objects.

    Since x_i^2 = x_i, the diagonal and the border both hold the sums for single objects. The other
    entries hold the sums for pairs, and the corner holds the total mass.
    """
    q = len(sums) - 1
    is_single = np.pad(np.eye(q, dtype=bool), (0, 1), constant_values=True)
    is_last_row = np.pad(np.ones((1, q), bool), ((q, 0), (0, 1)))
    single = jnp.where(is_last_row, sums, 0).sum() / q
    pair = jnp.where(is_single, 0, sums).sum() / max(q * (q - 1), 1)
    return jnp.where(is_single, single, pair).at[-1, -1].set(sums[-1, -1])
