"""What a solver is: a few functions on an explicit state, which is also its checkpoint.

The work on one value of t is a task. The gap is how far the optimum can exceed a design's value.
For each task, the driver (in `driver.py`) does this:

    state = solver.init(index, previous)
    while the gap estimated from solver.moments(state) is too large:
        state = solver.steer(state, estimate, ...)
        state = solver.step(state)
    certify solver.proposals(state), and return the first that meets the tolerance

So a solver never decides that it has converged, and nothing that it returns is trusted.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields
from typing import Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np

from ..base.algebra import EPSILON
from ..certificates.interface import OptimalityGap
from ..criteria.moments import Moments
from ..designs.design import Design
from .dense import start_design
from .working import WorkingProblem

# Named arrays, as a checkpoint stores them.
Arrays: TypeAlias = dict[str, np.ndarray]
# The name under which checkpoints hold `State.scenario_weights`.
_SCENARIO_WEIGHTS_ENTRY = "shares"


@dataclass(frozen=True, eq=False, kw_only=True)
class State:
    """What the driver reads of a task's state. Each solver's subclass adds the design itself.

    Attributes:
        index: The task's place in the grid of t.
        iterations: The number of steps so far.
        is_busy: Whether `step` returned only to let the driver hear Ctrl-C or save, so that the
            gap should not be estimated yet.
        is_stuck: Whether more steps cannot help. The status is then "stalled".
        rejections: How often the estimated gap met the tolerance, and no certified gap did.
        scenario_weights: For a maximin problem, the present weights of the scenarios.
    """

    index: int
    iterations: int = 0
    is_busy: bool = False
    is_stuck: bool = False
    rejections: int = 0
    scenario_weights: np.ndarray | None = None


StateT = TypeVar("StateT", bound=State)


class Proposal(NamedTuple):
    """A design for the driver to certify, with the scenarios' weights if a solver chose them."""

    design: Design
    scenario_weights: np.ndarray | None = None


class SolverTraits(NamedTuple):
    """What the driver must know of a solver in order to monitor it.

    Attributes:
        scan_size: How many of the points with the largest psi `steer` wants to be told of.
        patience: The fewest steps between two checks for progress.
        epsilon: The relative rounding error of the solver's arithmetic.
        jitter: How much the steps move H without making progress. A relative change in H that is
            below this fraction of gap / bound counts as none.
        identity: Any setting of the solver's own that decides its results, as text. A checkpoint
            that was made with another is refused.
    """

    scan_size: int = 1
    patience: int = 1
    epsilon: float = EPSILON
    jitter: float = 0.0
    identity: str | None = None


class Solver(ABC, Generic[StateT]):
    """An iterative method. A subclass need only give `state_type` and the four abstract methods.

    The object holds what is fixed, and the state holds all that changes. A state is used once: a
    method may reuse the large arrays of the state that it is given.
    """

    state_type: type[StateT]
    traits = SolverTraits()

    def __init__(self, working: WorkingProblem) -> None:
        self.working = working

    @abstractmethod
    def init(self, index: int, previous: StateT | None) -> StateT:
        """The first state of a task. `previous` is the last state of the task before, if any."""

    @abstractmethod
    def step(self, state: StateT) -> StateT:
        """The state after one step or more. It should take a fraction of a second."""

    @abstractmethod
    def moments(self, state: StateT) -> Moments:
        """The moments of the present design, from which the driver estimates the gap."""

    @abstractmethod
    def proposals(self, state: StateT) -> Iterator[Proposal]:
        """The present design in one form or several, the preferred one first."""

    def steer(self, state: StateT, estimate: OptimalityGap, earliest: int, latest: int) -> StateT:
        """The state with whatever the next step needs of the driver's estimate.

        Args:
            state: The state that was examined.
            estimate: Its gap, and the points where psi is largest.
            earliest: The next estimate is not needed until `iterations` exceeds this.
            latest: The next estimate is needed when `iterations` reaches this, if not before.
        """
        return state

    def save(self, state: StateT) -> Arrays:
        """A state as arrays for a checkpoint. The default takes fields of arrays and numbers."""
        arrays = {name: np.asarray(getattr(state, name)) for name in self._saved_fields()}
        if state.scenario_weights is not None:
            arrays[_SCENARIO_WEIGHTS_ENTRY] = state.scenario_weights
        return arrays

    def restore(self, index: int, arrays: Arrays) -> StateT:
        """The state that `save` was given, ready for its next step."""
        values = {name: _array_or_number(arrays[name]) for name in self._saved_fields()}
        weights = arrays.get(_SCENARIO_WEIGHTS_ENTRY)
        return self.state_type(index=index, scenario_weights=weights, **values)  # type: ignore[arg-type]

    def resuming(self, saved_states: Iterable[Arrays]) -> "Solver[StateT]":
        """The solver that is to go on from these states, which an older release may have saved."""
        return self

    def fallback(self, previous: StateT | None) -> Design:
        """The design for tasks that there was no time to start. `previous` is as for `init`."""
        return start_design(self.working)

    def scheduler(self) -> "Scheduler[StateT]":
        """What hands the tasks to `step`. The default takes one task at a time."""
        return Scheduler(self)

    def _saved_fields(self) -> list[str]:
        """The fields that the solver's state adds to `State`, and the count of steps."""
        common = {field.name for field in fields(State)}
        added = [field.name for field in fields(self.state_type) if field.name not in common]
        return [*added, "iterations"]


class Scheduler(Generic[StateT]):
    """Steps a solver's tasks, one at a time. A subclass may step many together, as on a GPU."""

    # How many tasks may be in progress at once.
    capacity = 1

    def __init__(self, solver: Solver[StateT]) -> None:
        self._solver = solver

    def step(self, states: list[StateT]) -> list[StateT]:
        """Step the tasks that are in progress, and return the states that have changed."""
        return [self._solver.step(state) for state in states]

    def halt(self, states: list[StateT]) -> list[StateT]:
        """Stop these tasks, since the time is up, and return states that can be certified."""
        return states

    def release(self, state: StateT) -> None:
        """Free whatever a finished task holds."""

    def close(self) -> None:
        """Stop any work in the background."""


def _array_or_number(array: np.ndarray) -> object:
    """A number is stored as an array with no axes, and comes back as a number."""
    return array if array.ndim else array.item()
