"""The multiplicative update of section 3.2 of Bose and Mukerjee: p <- p psi / bound.

Here p is the mass of a point, psi is the sensitivity function there, and the bound is the mean of
psi under the design.

For a criterion other than D, that update may lower phi or go round in a cycle. If it does, every
later step is damped to

    p <- p (1 - stride + stride psi / bound),    stride = 1 / (1 + the criterion's degree).

A total variance, such as A, has degree 1. So its stride is 1/2, which averages p with its update.
Near the optimum that acts as the usual p <- p (psi / bound)^(1/2) does, and the factor stays a
quadratic in the point. D has degree 0, so its update is never damped.
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from ...criteria.moments import Moments, Quadratic
from ...kernels.updates import ProportionalUpdate
from .iteration import LoopConstants, LoopState, Step, wants_step

# Two steps that end this near their start, relative to the length of one step, are a cycle.
_CYCLE_TOLERANCE = 0.05


@dataclass(frozen=True)
class PaperUpdate:
    """The paper's update rule, damped from the first time that it lowers phi or cycles.

    The *sums* are the matrix sum p z z', with z = (x, 1). The keys of the rule's memory are entries
    of checkpoints:

        earlier_sums    The sums one step ago.
        earliest_sums   The sums two steps ago.
        earlier_value   phi one step ago.
        stride          The fraction of the paper's step that is taken.
    """

    def first_memory(self, sums: np.ndarray) -> dict[str, ArrayLike]:
        """The memory before the first step, given the sums of the starting design."""
        return {
            "earlier_sums": 0 * sums,
            "earliest_sums": 0 * sums,
            "earlier_value": -np.inf,
            "stride": 1.0,
        }

    def propose(self, constants: LoopConstants, state: LoopState) -> Step[ProportionalUpdate]:
        """The next step of one task, which also brings its total mass back to 1."""
        sums = state.sums
        memory = state.memory
        total_mass = sums[-1, -1]
        evaluation = constants.objective.evaluate(Moments.from_sums(sums / total_mass), state.t)
        psi = evaluation.psi
        bound = evaluation.bound
        moving = wants_step(constants, state, evaluation)

        one_step = jnp.abs(sums - memory["earlier_sums"]).max()
        two_steps = jnp.abs(sums - memory["earliest_sums"]).max()
        cycles = (two_steps < _CYCLE_TOLERANCE * one_step) & (one_step > 64 * constants.noise)
        falls = evaluation.value < memory["earlier_value"] - jnp.sqrt(constants.noise) * bound
        damped_stride = 1 / (1 + constants.objective.criterion.degree)
        stride = jnp.where(cycles | falls, damped_stride, memory["stride"])

        scale = stride / (bound * total_mass)
        factor = Quadratic(
            jnp.where(moving, scale * psi.matrix, 0),
            psi.centre,
            jnp.where(moving, scale * psi.offset + (1 - stride) / total_mass, 1),
        )
        next_memory = {
            "earlier_sums": sums,
            "earliest_sums": memory["earlier_sums"],
            "earlier_value": evaluation.value,
            "stride": stride,
        }
        return Step(ProportionalUpdate(factor), moving, next_memory)
