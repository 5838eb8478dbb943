"""A checked problem, and the interface between the driver and a method."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..base.algebra import EPSILON, Array
from ..base.devices import Devices, find_devices, scan_devices
from ..certificates.judge import Judge
from ..certificates.verdicts import Verdict
from ..criteria import Criterion, Moments, criterion_name
from ..designs import Design
from ..spaces.base import Space
from ..spaces.masses import Masses

Saved: TypeAlias = dict[str, np.ndarray]


class Tolerance(NamedTuple):
    """Stop when gap <= absolute + relative * bound. One of the two is zero."""

    absolute: Array
    relative: Array

    def limit(self, bound: Array) -> Array:
        return self.absolute + self.relative * bound

    def is_met(self, gap: Array, bound: Array) -> Array:
        """A gap that rounds to zero proves nothing finer than the rounding."""
        return np.maximum(gap, EPSILON * bound) <= self.limit(bound)


@dataclass(frozen=True, eq=False)
class Problem:
    space: Space
    ts: np.ndarray
    criterion: Criterion
    given_criterion: Any
    method: str
    tolerance: Tolerance
    max_iter: int
    start: np.ndarray | None
    dtype: np.dtype
    device: str | None
    shard: str
    optimizer: Any

    @property
    def criterion_name(self) -> str:
        return criterion_name(self.given_criterion)

    @cached_property
    def judge(self) -> Judge:
        shared = self.method == "multiplicative"
        devices = self.devices if shared else scan_devices(self.device)
        return Judge(self.space, self.given_criterion, devices, strict=True)

    @property
    def is_symmetric(self) -> bool:
        """Whether every iterate gives equal masses to points with equally many ones."""
        return self.space.is_symmetric and self.start is None and self.criterion_name != "linear"

    @cached_property
    def devices(self) -> Devices:
        return find_devices(self.device)

    @cached_property
    def start_masses(self) -> Masses:
        return self.space.uniform() if self.start is None else self.space.place(self.start)

    @cached_property
    def start_total(self) -> float:
        if self.start is not None:
            return float(self.start.sum(dtype=np.float64))
        blocks = self.start_masses.blocks.values()
        return float(sum(block.sum() for block in blocks) or self.space.size)

    @cached_property
    def start_moments(self) -> Moments:
        if self.start is None:
            return self.space.uniform_moments
        return self.space.mass_moments(self.start_masses)


class Pause(NamedTuple):
    """A run that waits for the driver's verdict. `stuck` says that more steps cannot help."""

    slot: int
    iterations: int
    moments: Moments
    stuck: bool = False


class Method(ABC):
    """Runs of one method, each in a slot. The driver owns the certificate and the status.

    A run starts paused. The driver examines it, and then resumes it or takes its result.
    """

    slots = 1
    # How many of the worst points `resume` wants to see.
    scan_size = 1
    # The fewest steps between two checks for progress.
    patience = 1
    epsilon = EPSILON

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.scan_devices = scan_devices(problem.device)

    @abstractmethod
    def start(self, slot: int, t: float) -> Pause: ...

    @abstractmethod
    def resume(self, slot: int, verdict: Verdict, earliest: int, until: int) -> None:
        """Let the run go on, to pause after more than `earliest` steps, and `until` at most."""

    @abstractmethod
    def advance(self) -> list[Pause]:
        """Work for a fraction of a second, and return the runs that have paused."""

    @abstractmethod
    def results(self, pause: Pause) -> Iterator[Design]:
        """Forms of a paused run's design, the most welcome first."""

    @abstractmethod
    def save(self, slot: int) -> Saved:
        """All that `restore` needs to go on with a resumed run."""

    @abstractmethod
    def restore(self, slot: int, t: float, saved: Saved) -> None: ...

    def release(self, slot: int) -> None:  # noqa: B027
        """The run in this slot has finished."""

    def close(self) -> None:  # noqa: B027
        """Stop any work in the background."""
