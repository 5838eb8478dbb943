"""A problem that has passed every check."""

import time
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ..base import checks
from ..base.hardware import Devices, find_devices, scan_devices
from ..certificates.choice import allows_relaxation, certifier_for, needs_relaxation
from ..certificates.interface import Certifier, t_too_close_to_one_error
from ..criteria.interface import Criterion, Objective
from ..criteria.moments import Moments
from ..criteria.named import CriterionLike, checked_criterion
from ..kernels.interface import masses_at_ids
from ..kernels.masses import Masses
from ..spaces.interface import Origin, Space, checked_space, objective_of, require_scannable
from ..spaces.interval_search import search_space_of
from ..spaces.orbits import WeightClasses, orbit_space_of
from ..spaces.prior_runs import augment_criterion
from .options import CLOSED_FORM_CRITERIA, METHODS, Options


class Problem:
    # Whether each t is a problem of its own, so that its neighbours can lead the way.
    is_sweep = True

    def __init__(
        self, space: Space, ts: ArrayLike, criterion: CriterionLike, options: Options
    ) -> None:
        space, self.ts = checked_space(space), checks.checked_t_grid(ts)
        # Runs go in rising order of t, so that a method can start each from its neighbour.
        self.order = np.argsort(self.ts, kind="stable")
        self.criterion = augment_criterion(
            space, checked_criterion(criterion), options.done, options.share
        )
        self.options = options
        self.deadline = time.monotonic() + (options.time_limit or np.inf)
        is_free = options.method == "auto" and options.start is None
        counts = orbit_space_of(space, self.criterion) if is_free else None
        self.method = _chosen_method(counts or space, self.criterion, options.method)
        relaxes = METHODS[self.method].relaxes
        self.max_iter = (
            METHODS[self.method].max_iter if options.max_iter is None else options.max_iter
        )
        if options.shard == "cube" and not space.store.is_lattice:
            raise ValueError(f'shard="cube" needs binary or ternary, not {space}: use shard="t".')
        # Whether every iterate gives equal masses to points with equally many ones.
        self.is_symmetric = (
            space.is_symmetric and self.criterion.is_symmetric and options.start is None
        )
        if self.is_symmetric and (options.method, self.method) == ("auto", "newton"):
            space = WeightClasses(space.q, space.basis.names)  # The optimum is symmetric too.
        if relaxes and options.start is not None:
            raise ValueError(f"the search on {space} chooses its own points: leave out start.")
        if not (counts or relaxes or self.method == "closed-form") or options.start is not None:
            require_scannable(space)
        if space.is_continuous and (self.method != "newton" or options.start is not None):
            raise ValueError(
                "only Newton's method, with no start, can search an interval: use "
                'method="auto", or give that factor a grid.'
            )
        # The space that results belong to, and the one that the method works in.
        self.home, self.space, self.origin = (
            space,
            counts or search_space_of(space),
            Origin(space, self.criterion),
        )
        self.store = self.space.store
        self.noise = self.space.rounding_noise_for(self.criterion)
        self.tolerance = options.tolerance(relaxes, self.noise)
        self.start = (
            None
            if options.start is None
            else checks.checked_masses(options.start, "start", space.size)
        )
        if self.start is not None and self.objective.evaluate(self.start_moments, 0.0).singular:
            raise ValueError(
                "start is singular: the points that it gives mass to cannot estimate the "
                "parameters. Spread it over more points."
            )

    @property
    def program(self) -> tuple[str, str]:
        """The module of the method, and its class."""
        if self.space.is_continuous:
            return "intervals.method", "OnIntervals"
        module = "closed_form" if self.method == "closed-form" else f"{self.method}.method"
        return module, METHODS[self.method].title

    def identity(self) -> list[object]:
        """Whatever tells its aim from every other."""
        return self.criterion.identity(self.space.basis)

    @cached_property
    def objective(self) -> Objective:
        return objective_of(self.space, self.criterion)

    @cached_property
    def certifier(self) -> Certifier:
        # A method that spreads over the devices of all processes has them share its scans too.
        spreads = "shard" in METHODS[self.method].options
        devices = self.devices if spreads else scan_devices(self.options.device)
        return certifier_for(
            self.space,
            self.criterion,
            devices,
            not self.space.is_continuous,  # No float64 lies exactly at a singular optimum.
            stays_symmetric=spreads and self.is_symmetric,
            use_relaxation=METHODS[self.method].relaxes,
            deadline=self.deadline,
        )

    @cached_property
    def devices(self) -> Devices:
        return find_devices(self.options.device)

    @property
    def platform(self) -> str:
        return str(self.devices[0].platform)

    @cached_property
    def start_masses(self) -> Masses:
        return self.store.uniform() if self.start is None else masses_at_ids(self.store, self.start)

    @cached_property
    def start_total(self) -> float:
        return float(self.start_masses.total()) or float(self.store.size)

    @cached_property
    def start_moments(self) -> Moments:
        store = self.store
        return (
            store.uniform_moments if self.start is None else store.mass_moments(self.start_masses)
        )

    def require_regular_start(self) -> None:
        """H falls as t rises, so the largest t is the one to test."""
        if self.objective.evaluate(self.start_moments, self.ts.max()).singular:
            raise t_too_close_to_one_error(float(self.ts.max()))


def _chosen_method(space: Space, criterion: Criterion, method: str) -> str:
    has_formula = (
        space.is_symmetric and criterion.is_symmetric and criterion.name in CLOSED_FORM_CRITERIA
    )
    if method == "closed-form" and not has_formula:
        raise ValueError(
            'method="closed-form" covers the D- and A-criteria on the binary cube without '
            f'constraints or runs already made, not {criterion.name} on {space}: use method="auto".'
        )
    if method == "search" and not allows_relaxation(space):
        raise ValueError(f'method="search" needs a cube with constraints, not {space}.')
    if method != "auto":
        return method
    return "closed-form" if has_formula else "search" if needs_relaxation(space) else "newton"
