"""The state of Newton's method: a working set of points, and the masses on it."""

from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float, Int

from ..interface import State


def no_ids() -> Int[np.ndarray, "0"]:
    """An empty set of points."""
    return np.zeros(0, np.int64)


@dataclass(frozen=True, eq=False, kw_only=True)
class NewtonState(State):
    """The state of Newton's method for one task, which is the work on one t.

    A round changes the working set, and solves for the masses on it. The names of the fields are
    entries of users' checkpoints, so they must not change.

    Attributes:
        ids: The points of the working set.
        weights: Their masses, which are positive and sum to 1.
        entering: The points that the next round adds, since their psi exceeds the bound.
        dropped: The points that may not leave the set, mostly because they have left it once.
        gap: The relative gap, max psi / bound - 1, as the last scan or local search estimated it.
        least_gap: The smallest such gap that a scan has given.
        idle: The number of rounds in a row that brought neither new points nor a smaller gap.
        is_relaxed_start: Whether the first working set came from the relaxation, and seemed to hold
            the optimum.
    """

    ids: Int[np.ndarray, "n"]
    weights: Float[np.ndarray, "n"]
    entering: Int[np.ndarray, "entering"] = field(default_factory=no_ids)
    dropped: Int[np.ndarray, "dropped"] = field(default_factory=no_ids)
    gap: float = 0.0
    least_gap: float = np.inf
    idle: int = 0
    is_relaxed_start: bool = False
