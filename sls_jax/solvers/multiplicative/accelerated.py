"""Steps p <- p exp(Q), where the quadratic Q is psi / bound - 1 times a stride, plus momentum.

The slope of phi along a step is the mean of a quadratic, so the sums give it at no cost, before the
step and after. A step that lowers phi is undone in place. docs/theory.md explains the three phases.
A quadratic is a symmetric matrix here, that acts on z = (x, 1).
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from ...base.algebra import Array, Scalar, outer
from ...criteria.interface import Evaluation
from ...criteria.moments import Moments
from ...kernels.updates import ExponentialUpdate
from .iteration import LoopConstants, LoopState, Step, excess_of_witness, wants_step

_PLAIN, _SECANT, _MOMENTUM = 0, 1, 2
# Tuned on bench/accelerated.py: the most that a secant changes the stride, how fast the stride
# creeps up under momentum, and how fast momentum grows along a valley that does not bend.
_SECANT_REACH, _CREEP, _BOOST = 4.0, 1.05, 1.25
_LARGEST_EXPONENT = 1e6


@dataclass(frozen=True)
class AcceleratedUpdate:
    """`is_saved_as_class_totals` if the masses are symmetric, so that long steps must not magnify their rounding."""

    is_even: bool

    def first_memory(self, sums: np.ndarray) -> dict[str, ArrayLike]:
        matrices = dict.fromkeys(("sums", "slope", "exponent", "velocity", "move"), 0 * sums)
        numbers = {"value": -np.inf, "stride": 1.0, "age": 0.0, "phase": _PLAIN, "is_trial": False}
        return {
            f"last_{name}": first for name, first in (matrices | numbers | {"start": sums}).items()
        }

    def propose(self, setting: LoopConstants, state: LoopState) -> Step:
        last = {name.removeprefix("last_"): each for name, each in state.memory.items()}
        total = state.sums[-1, -1]
        sums = (_evened(state.sums) if self.is_even else state.sums) / total
        reading = setting.objective.evaluate(Moments.from_sums(sums), state.t)
        slope = _relative_excess(reading)
        # What rounding in the sums may do to the relative value, and so to a slope along a step.
        noise = 4 * setting.noise * jnp.abs(slope).max()
        slack = 4 * (noise * reading.bound + setting.noise * jnp.abs(reading.value))
        rose = (reading.value >= last["value"] - slack) & ~reading.singular
        # A long step can raise phi and still starve the light points that keep H regular.
        wildness = (slope * last["start"]).sum()
        is_plain = last["phase"] == _PLAIN
        is_tame = is_plain | (wildness <= jnp.maximum(1, (last["slope"] * last["start"]).sum()))
        undo = last["is_trial"] & ~(rose & is_tame)

        excess = excess_of_witness(state, reading) / reading.bound
        ahead = _next_trial(setting, last, sums, slope, noise, excess) | {"value": reading.value}
        back = last | {
            "velocity": 0 * slope,
            "stride": last["stride"] / jnp.where(last["phase"] == _SECANT, _SECANT_REACH, 2),
            "age": 0.0,
            "phase": jnp.where(is_plain, _PLAIN, _MOMENTUM),
            "is_trial": False,
        }
        memory = {
            name: jnp.where(undo, back[name], ahead[name]).astype(x.dtype)
            for name, x in last.items()
        }
        moving = undo | wants_step(setting, state, reading)
        power = jnp.where(memory["phase"] == _PLAIN, jnp.where(undo, -1, 1), 0)
        exponent = jnp.where(moving, jnp.where(undo & ~is_plain, -1.0, 1.0) * memory["exponent"], 0)
        factor = ExponentialUpdate(exponent, jnp.where(moving & ~undo, 1 / total, 1), power)
        return Step(factor, moving, {f"last_{name}": each for name, each in memory.items()})


def _next_trial(
    setting: LoopConstants,
    last: dict[str, Array],
    sums: Array,
    slope: Array,
    noise: Array,
    excess: Array,
) -> dict[str, Scalar]:
    """The memory for the next step, if the last one stands. `excess` is that of the witness."""
    judged, phase, stride = last["is_trial"], last["phase"], last["stride"]
    move, turn = sums - last["sums"], last["slope"] - slope
    before, bend, swing = (
        (last["slope"] * move).sum(),
        (turn * move).sum(),
        (turn * last["move"]).sum(),
    )
    is_clear = judged & (before > noise)
    secant = jnp.where(
        is_clear,
        jnp.clip(before / jnp.maximum(bend, noise**2), 1 / _SECANT_REACH, _SECANT_REACH),
        1,
    )

    # The paper's own step serves for as long as it is about the best, or psi is far from flat.
    stays_plain = (secant < 1.5) | (excess > 1)
    phase = jnp.where((phase == _PLAIN) & ~stays_plain, _SECANT, phase)
    damped = jnp.minimum(
        stride, jnp.where(secant < 0.75, 1 / (1 + setting.objective.criterion.degree), 1)
    )

    # A swing that grows says that the stride is too long, even where rounding hides the slopes.
    has_room = is_clear & ((last["exponent"] * move).sum() > 2 * stride * bend)
    creep = jnp.where(judged & (swing < 0) & (bend > -swing), 0.5, jnp.where(has_room, _CREEP, 1))
    stride = jnp.where(phase == _PLAIN, damped, stride * jnp.where(phase == _SECANT, secant, creep))
    coasts = judged & (phase == _MOMENTUM) & (before - bend >= -noise)
    age, velocity = jnp.where(coasts, last["age"] + 1, 0), jnp.where(coasts, last["velocity"], 0)
    # Sums that stand still while the gap does not close are waiting for a mass to come back.
    is_straight = (is_clear & (bend < before / 8) & (swing > 0)) | (
        jnp.abs(move).max() < 16 * setting.noise
    )
    is_straight &= jnp.abs(last["velocity"]).max() < _LARGEST_EXPONENT
    velocity = age / (age + 3) * jnp.where(is_straight, _BOOST, 1) * (velocity + stride * slope)
    return {
        "start": last["start"],
        "sums": sums,
        "slope": slope,
        "exponent": stride * slope + velocity,
        "velocity": velocity,
        "move": jnp.where(judged, move, last["move"]),
        "stride": stride,
        "age": age,
        "phase": phase,
        "is_trial": True,
    }


def _relative_excess(reading: Evaluation) -> Float[Array, "q+1 q+1"]:
    """psi / bound - 1."""
    matrix, centre, offset = reading.psi
    pull = jnp.pad(-(matrix * centre[None]).sum(1), (0, 1))
    corner = offset + (matrix * outer(centre, centre)).sum() - reading.bound
    last = np.eye(len(pull))[-1]
    edges = outer(pull, last) + outer(last, pull) + corner * outer(last, last)
    return (jnp.pad(matrix, (0, 1)) + edges) / reading.bound


def _evened(sums: Array) -> Array:
    q = len(sums) - 1
    is_single = np.pad(np.eye(q, dtype=bool), (0, 1), constant_values=True)
    is_mean = np.pad(np.ones((1, q), bool), ((q, 0), (0, 1)))
    single = jnp.where(is_mean, sums, 0).sum() / q
    pair = jnp.where(is_single, 0, sums).sum() / max(q * (q - 1), 1)
    return jnp.where(is_single, single, pair).at[-1, -1].set(sums[-1, -1])
