"""The step of the paper's section 3.2: p <- p psi / bound."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from ...criteria.moments import Moments, Quadratic
from ...kernels.updates import ProportionalUpdate
from .iteration import LoopConstants, LoopState, Step, wants_step

# Two steps that end this near their start, against the length of one step, are a cycle.
_CYCLE = 0.05


@dataclass(frozen=True)
class PaperUpdate:
    """An update that falls or cycles is damped from then on. That of D never does."""

    def first_memory(self, sums: np.ndarray) -> dict[str, ArrayLike]:
        return {
            "earlier_sums": 0 * sums,
            "earliest_sums": 0 * sums,
            "earlier_value": -np.inf,
            "stride": 1.0,
        }

    def propose(self, setting: LoopConstants, state: LoopState) -> Step:
        sums, memory, total = state.sums, state.memory, state.sums[-1, -1]
        reading = setting.objective.evaluate(Moments.from_sums(sums / total), state.t)
        (value, psi, bound, *_), moving = reading, wants_step(setting, state, reading)
        one_step, two_steps = (
            jnp.abs(sums - memory[x]).max() for x in ("earlier_sums", "earliest_sums")
        )
        cycles = (two_steps < _CYCLE * one_step) & (one_step > 64 * setting.noise)
        falls = value < memory["earlier_value"] - jnp.sqrt(setting.noise) * bound
        stride = jnp.where(
            cycles | falls, 1 / (1 + setting.objective.criterion.degree), memory["stride"]
        )
        # Half a stride averages p with its update. That acts as the exponent 1/2 does near the
        # optimum, and the factor stays a quadratic.
        scale = stride / (bound * total)
        factor = Quadratic(
            jnp.where(moving, scale * psi.matrix, 0),
            psi.centre,
            jnp.where(moving, scale * psi.offset + (1 - stride) / total, 1),
        )
        earlier = {"earlier_sums": sums, "earliest_sums": memory["earlier_sums"]}
        return Step(
            ProportionalUpdate(factor), moving, earlier | {"earlier_value": value, "stride": stride}
        )
