"""The refiner of the support: the part of Newton's method that differs where points can move.

Newton's method works in *rounds*. Each lets some points enter and leave a small working set, and
solves for the masses on that set. `NewtonSolver` calls the refiner's methods in every round.
"""

from collections.abc import Iterator

import numpy as np

from ..interface import Arrays, Proposal
from .inner import InnerSolver, Iterate
from .state import NewtonState


class Refiner:
    """The refiner for a finite space, whose points are fixed. It changes nothing.

    `IntervalRefiner` overrides it to merge points and move them along intervals.

    Attributes:
        max_idle_rounds: After so many rounds without progress, the method is stuck.
        noisy_gap: Below this relative gap, new points promise no gain. A finite space runs out of
            new points by itself, so it needs no such limit.
    """

    max_idle_rounds = 5
    noisy_gap = -np.inf

    def __init__(self, inner: InnerSolver) -> None:
        self.inner = inner

    def steer(self, state: NewtonState) -> NewtonState:
        """The state for the next round, once its entering points are known."""
        return state

    def accuracy(self, state: NewtonState, usual: float) -> float:
        """The fraction of the last gap down to which the masses on the set are solved for.

        `usual` is the fraction that the solver would choose by itself.
        """
        return usual

    def accepts_smaller_set(self, state: NewtonState, solved: Iterate, accuracy: float) -> bool:
        """Whether to keep the masses that were solved for after some points had left the set."""
        return True

    def refine(self, state: NewtonState) -> NewtonState:
        """The state with its support improved, at the end of a round."""
        return state

    def proposals(self, state: NewtonState, unrefined: Iterator[Proposal]) -> Iterator[Proposal]:
        """The designs to certify. `unrefined` are those on the working set as it stands."""
        return unrefined

    def to_checkpoint(self, arrays: Arrays) -> Arrays:
        """A saved state in the form that another process can read."""
        return arrays

    def from_checkpoint(self, arrays: Arrays) -> Arrays:
        """The saved state that `to_checkpoint` was given."""
        return arrays
