"""What a method provides. A run is the work on one t, and is known by its place in the grid."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from ..base.algebra import EPSILON
from ..certificates.interface import OptimalityGap
from ..criteria.moments import Moments
from ..designs.design import Design
from .dense import start_design
from .problem import Problem

Saved: TypeAlias = dict[str, np.ndarray]
# The most runs that `follow` is asked about.
MOST_AHEAD = 1024


class Pause(NamedTuple):
    """A run that waits for the driver's verdict. `stuck` says that more steps cannot help."""

    run: int
    iterations: int
    moments: Moments
    stuck: bool = False


class Method(ABC):
    """A run starts paused. The driver examines it, and then resumes it or takes its result."""

    # How many runs it can have at once.
    capacity = 1
    # How many of the worst points `resume` wants to see.
    scan_size = 1
    # The fewest steps between two checks for progress.
    patience = 1
    epsilon = EPSILON
    # A change in H below this share of the gap is the method's own jitter, and no progress.
    drift = 0.0

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @abstractmethod
    def start(self, run: int) -> Pause: ...

    @abstractmethod
    def resume(self, run: int, verdict: OptimalityGap, earliest: int, until: int) -> None:
        """Let the run go on, to pause after more than `earliest` steps, and `until` at most."""

    @abstractmethod
    def advance(self) -> list[Pause]:
        """Work for a fraction of a second, and return the runs that have paused."""

    @abstractmethod
    def results(self, pause: Pause) -> Iterator[Design]:
        """Forms of a paused run's design, the most welcome first."""

    @abstractmethod
    def save(self, run: int) -> Saved:
        """All that `restore` needs to go on with a resumed run."""

    @abstractmethod
    def restore(self, run: int, saved: Saved) -> None: ...

    @abstractmethod
    def halt(self) -> list[Pause]:
        """Pause every run as soon as can be, since the time is up."""

    def follow(self, runs: Sequence[int]) -> dict[int, tuple[Design, int]]:
        """Designs for any of these runs that need no steering, with the steps that each took."""
        return {}

    def fallback(self) -> Design:
        """The best guess for a run that there was no time to start."""
        return start_design(self.problem)

    def identity(self) -> list[object]:
        """Whatever of the method's own decides the results, for a checkpoint to compare."""
        return [None]

    def release(self, run: int) -> None:  # noqa: B027
        """The run has finished."""

    def close(self) -> None:  # noqa: B027
        """Stop any work in the background."""
