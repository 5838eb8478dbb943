"""The accelerated update on a cube, for masses that are held as their exponent.

From equal masses, every step p <- p exp(Q) leaves p(x) = exp(z'Lz), with z = (x, 1). So a task
keeps the matrix L, the *exponent*, and a step adds the quadratic Q to it. The strides and the
momentum are those of `accelerated`, whose terms are used here. Three things differ.

- There is no plain phase, since the paper's own step leaves this family of masses.
- A step that lowers phi needs no pass to undo it. The next pass tries a shorter one.
- No mass ever underflows for good, so a step needs no clipping.

See "A sweep without masses" in docs/theory.md.
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from ...base.algebra import EPSILON, Array, Scalar, array_namespace, outer
from ...criteria.interface import Evaluation
from ...kernels.cube.exponential import Exponent
from .accelerated import (
    MAX_SECANT_RATIO,
    MOMENTUM,
    SECANT,
    Trial,
    examine_trial,
    first_trial_memory,
    memory_after_rejection,
    memory_for_trial,
    momentum_ratio,
    secant_ratio,
    with_prefix,
    without_prefix,
)
from .iteration import LoopConstants, LoopState, Step, wants_step

# The first step is short, and only measures the curvature. The second may be as long as makes the
# variance of its Q under the design reach this, which was tuned on bench/accelerated.py.
_MAX_SECOND_VARIANCE = 16.0
# However loose the tolerance, a symmetric design may let unwanted classes fall by this in log mass.
_MIN_LOG_FALL = 8.0
# The entries of the memory that add up to the exponent of a task's present masses.
EXPONENT_TERMS = ("last_coarse", "last_fine", "last_exponent")


@dataclass(frozen=True)
class ExponentUpdate:
    """The accelerated update rule for a task that holds an exponent in place of masses.

    The `factor` of each step is the exponent at which the next sums are wanted. The memory is that
    of `AcceleratedUpdate`, with two more entries:

        last_coarse, last_fine   The two parts of the *origin*, which is the `Exponent` before the
                                 last trial step, for a total mass of 1.

    Attributes:
        is_binary: Whether every entry of a point is 0 or 1.
        is_symmetric: Whether points with equally many ones have equal masses.
    """

    is_binary: bool
    is_symmetric: bool

    def first_memory(self, sums: np.ndarray) -> dict[str, ArrayLike]:
        """The memory before the first step. A batch sets the constant term of its origin."""
        origin = Exponent(0 * sums, 0 * sums)
        return with_prefix(first_trial_memory(sums) | origin._asdict() | {"phase": SECANT})

    def propose(self, constants: LoopConstants, state: LoopState) -> Step[Exponent]:
        """The next step of one task: a further trial, or a shorter one in place of the last."""
        last = without_prefix(state.memory)
        trial = examine_trial(constants, state, self.is_symmetric)
        is_rejected = last["is_trial"] & ~(trial.has_risen & trial.is_safe)

        if_accepted = _memory_if_accepted(constants, state, trial)
        if_rejected = memory_after_rejection(last)
        # The next trial is compared with the origin's value, which may have been rounded upward. So
        # after a near miss, the lower value stands, or every later trial might fail as well.
        is_near_miss = last["value"] - trial.evaluation.value < 16 * trial.value_noise
        is_near_miss &= ~trial.evaluation.singular & ~trial.has_risen
        if_rejected["value"] = jnp.where(is_near_miss, trial.evaluation.value, last["value"])
        # A task that is due to pause goes back to its origin, so that phi never falls.
        if_rejected["is_trial"] = state.iterations < state.until
        stride = jnp.where(if_rejected["is_trial"], if_rejected["stride"], 0)
        if_rejected["exponent"] = stride * last["slope"]
        memory: dict[str, Array] = {
            name: jnp.where(is_rejected, if_rejected[name], if_accepted[name]).astype(entry.dtype)
            for name, entry in last.items()
        }

        origin = Exponent(memory["coarse"], memory["fine"])
        step = memory["exponent"]
        if self.is_binary:
            step = _without_squares(step)
        if self.is_symmetric:
            held = _held_to_tolerance(constants, trial.evaluation, origin.matrix, step)
            # Otherwise the momentum would gather without end what is cut off.
            in_momentum = memory["age"] > 0
            memory["velocity"] += jnp.where(in_momentum, held - step, 0)
            step = held
        # With a mean of 0, a step cannot lower the total mass, by Jensen's inequality. So no pass
        # underflows, and one that overflows has taken far too long a step.
        memory["exponent"] = step - (step * memory["sums"]).sum() * _constant_one(step)
        moving = is_rejected | wants_step(constants, state, trial.evaluation)
        return Step(origin.plus(memory["exponent"]), moving, with_prefix(memory))


def exponent_of(state: LoopState) -> Exponent:
    """The exponent of a task's present masses, for a total mass of 1."""
    last = without_prefix(state.memory)
    step = last["exponent"]
    log_total = array_namespace(step).log(state.sums[-1, -1])
    return Exponent(last["coarse"], last["fine"]).plus(step).plus(-log_total * _constant_one(step))


def _memory_if_accepted(
    constants: LoopConstants, state: LoopState, trial: Trial
) -> dict[str, Scalar]:
    """The memory of the next trial step, if the last one is accepted."""
    last = without_prefix(state.memory)
    step = trial.step

    # The mean of Q changes by about its variance.
    variance = jnp.maximum((last["exponent"] * step.move).sum(), EPSILON)
    max_first_ratio = jnp.maximum(MAX_SECANT_RATIO, jnp.sqrt(_MAX_SECOND_VARIANCE / variance))
    max_ratio = jnp.where(state.iterations == 1, max_first_ratio, MAX_SECANT_RATIO)
    ratio = jnp.where(
        last["phase"] == MOMENTUM,
        momentum_ratio(last, step),
        secant_ratio(trial, max_ratio),
    )
    stride = last["stride"] * ratio
    memory = memory_for_trial(constants, last, trial, last["phase"], stride)
    return memory | exponent_of(state)._asdict()


def _held_to_tolerance(
    constants: LoopConstants, evaluation: Evaluation, origin: Array, step: Array
) -> Array:
    """A symmetric step, cut back so that the masses are no more peaked than the tolerance needs.

    The log mass of a point with j ones is a parabola in j. Once only the two classes beside its
    vertex have any mass to speak of, a sharper parabola gains nothing, and would soon take the
    exponent out of the range of the matrix products. So the ratio of those two masses is kept, and
    the curvature is held to what makes the third class negligible.
    """
    q = len(origin) - 1
    if q < 3:
        return step
    # psi is a nonnegative parabola in j, so psi / bound has a curvature of at most 4 / q^2, and the
    # classes beside the optimal ones add at most 16 / q^2 times their mass to the relative gap.
    tolerance = constants.tolerance.limit(evaluation.bound) / evaluation.bound
    log_fall = jnp.maximum(_MIN_LOG_FALL, jnp.log(64 / (q**2 * tolerance)))

    # The log mass is a constant + slope j - curvature j^2.
    proposed = origin + step
    curvature = -proposed[0, 1]
    slope = 2 * proposed[-1, 0] + curvature
    below = jnp.clip(jnp.floor(slope / (2 * curvature)), 1, q - 1)
    log_ratio = slope - curvature * (2 * below + 1)
    held_ratio = jnp.clip(log_ratio, -log_fall, log_fall)
    excess = curvature - jnp.maximum((log_fall + jnp.abs(held_ratio)) / 2, -origin[0, 1])

    # These two quadratics are j (j - 1) and j. The first change is the same at both classes.
    pairs = np.pad(1 - np.eye(q), (0, 1))
    ones = (1 - np.eye(q + 1) - pairs) / 2
    change = excess * (pairs - 2 * below * ones) + (held_ratio - log_ratio) * ones
    return jnp.where(excess > 0, step + change, step)


def _without_squares(quadratic: Array) -> Array:
    """The same function on the binary cube, with each x_i^2 written as x_i.

    Otherwise the exponent would gather large multiples of x_i^2 - x_i, which add only rounding.
    """
    last_axis = np.eye(len(quadratic))[-1]
    squares = jnp.diagonal(quadratic) * (1 - last_axis)
    border = outer(squares, last_axis) + outer(last_axis, squares)
    return quadratic - squares[None] * np.eye(len(quadratic)) + border / 2


def _constant_one(quadratic: Array) -> np.ndarray:
    """The constant 1, as a quadratic in z = (x, 1) of the same size."""
    return np.diag(np.eye(len(quadratic))[-1])
