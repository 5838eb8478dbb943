"""A problem as a solver sees it, once `route` has chosen the space to work in."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

from ..base.cluster import process_count
from ..base.hardware import Devices, find_devices, scan_devices
from ..certificates.interface import t_too_close_to_one_error
from ..criteria.compound import CompoundObjective
from ..criteria.interface import Objective
from ..criteria.moments import Moments
from ..kernels.cube.lattice import Lattice
from ..kernels.interface import Store, masses_at_ids
from ..kernels.masses import Masses
from ..problems.problem import Problem
from ..spaces.interface import Origin, Space
from .options import Method, Options, Tolerance


@dataclass(frozen=True, eq=False, kw_only=True)
class WorkingProblem:
    """All that a solver needs to know: maximise `objective` over `space`, at each of `ts`.

    The work on one t is a task, and a task's `index` is its place in `ts`. A robust problem is a
    single task, whose objective is a weighted sum over the scenarios.

    Attributes:
        problem: The problem that was asked.
        options: The options that were given.
        method: The method, with "auto" resolved.
        space: The working space. It may have fewer points than the user's, as orbits do.
        result_space: The space that the designs belong to.
        ts: The t of each task. A robust problem has its largest, at which H is smallest.
        tolerance: The rule for stopping.
        max_iter: The limit on the steps of each task.
        noise: The relative error in phi below which designs cannot be told apart on this space.
        start: The user's starting masses, or None for equal masses.
        is_symmetric: Whether the problem is a plain one on the unconstrained binary cube, with no
            `start`, that treats all the objects alike. Some optimal design then gives equal masses
            to points with equally many ones, and the multiplicative method's iterates do too.
        deadline: The value of `time.monotonic()` at which the time runs out.
        compound: The objective of a robust problem, or None for a plain one.
    """

    problem: Problem
    options: Options
    method: Method
    space: Space
    result_space: Space
    ts: Float[np.ndarray, "tasks"]
    tolerance: Tolerance
    max_iter: int
    noise: float
    start: np.ndarray | None
    is_symmetric: bool
    deadline: float
    compound: CompoundObjective | None = None

    @property
    def store(self) -> Store:
        """What holds the points of the working space, in working coordinates, and scans them."""
        return self.space.store

    @property
    def lattice(self) -> Lattice:
        """The store of a working space that is known to be a cube."""
        assert self.store.lattice is not None
        return self.store.lattice

    @property
    def may_keep_exponent(self) -> bool:
        """Whether every iterate has the masses exp(z'Lz) on a cube, so that L can stand for them.

        That is so for the accelerated method from equal masses, with z = (x, 1).
        """
        is_on_cube = self.store.lattice is not None
        return bool(self.options.accelerate) and self.start is None and is_on_cube

    @property
    def local_deadline(self) -> float:
        """The deadline for work that a process times by its own clock, as it does a relaxation.

        Processes that work together must cut such work short at the same step, or they would fall
        out of step. So for them there is none.
        """
        is_shared = self.options.is_collective and process_count() > 1
        return np.inf if is_shared else self.deadline

    @cached_property
    def objective(self) -> Objective:
        """The criterion in working coordinates. It has q x q entries, so it is made on demand."""
        if self.compound is not None:
            return self.compound
        return self.problem.objective_on(self.space)

    @cached_property
    def order(self) -> Int[np.ndarray, "tasks"]:
        """The tasks in rising order of t, so that a solver can start each from the one before."""
        return np.argsort(self.ts, kind="stable")

    @cached_property
    def origin(self) -> Origin:
        """The record of the space, the criterion and the prior runs that each solution carries."""
        return self.problem.origin_on(self.result_space)

    @cached_property
    def devices(self) -> Devices:
        """The devices to compute on. Asking for them imports JAX."""
        return find_devices(self.options.device)

    @property
    def scan_devices(self) -> Devices | None:
        """The devices for a certificate's scans: all those of a sharded method, or the default."""
        return self.devices if self.method.is_sharded else scan_devices(self.options.device)

    @property
    def platform(self) -> str:
        """JAX's name for the kind of device, such as "cpu" or "gpu"."""
        return str(self.devices[0].platform)

    @cached_property
    def start_masses(self) -> Masses:
        """The masses to start from, at any scale."""
        if self.start is None:
            return self.store.uniform()
        return masses_at_ids(self.store, self.start)

    @cached_property
    def start_total(self) -> float:
        """The sum of the starting masses."""
        # Equal masses on a large cube are not stored, so they add up to 0. Each of them is 1.
        return float(self.start_masses.total()) or float(self.store.size)

    @cached_property
    def start_moments(self) -> Moments:
        """The moments of the starting design."""
        if self.start is None:
            return self.store.uniform_moments
        return self.store.mass_moments(self.start_masses)

    def require_nonsingular_start(self) -> None:
        """Refuse a t at which the start is singular. H falls as t rises, so the largest decides."""
        if self.objective.evaluate(self.start_moments, self.ts.max()).singular:
            raise t_too_close_to_one_error(float(self.ts.max()))
