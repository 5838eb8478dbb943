"""Several scenarios as one problem, with one run, for the same driver and the same methods."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from ...base import checks
from ...base.hardware import require_memory, scan_devices
from ...certificates.aggregates import Aggregate, MinimumEfficiency, PriorMean
from ...certificates.choice import needs_relaxation
from ...certificates.interface import OptimalityGap
from ...certificates.scenarios import ScenarioCertifier
from ...criteria.compound import CompoundObjective
from ...criteria.named import CriterionLike, checked_criterion
from ...designs.augmentation import without_prior_runs
from ...designs.design import Design
from ...spaces.cube import binary
from ...spaces.interface import Origin, Space, objective_of
from ...spaces.interval_search import search_space_of
from ...spaces.orbits import WeightClasses, orbit_space_of
from ...spaces.prior_runs import augment_criterion
from ...spaces.stacked_models import StackedModels, checked_models
from ..options import METHODS, Options
from ..problem import Problem
from ..solutions import RobustSolution
from .optima import Optima, optima_of

_MOST_SCENARIOS = {"maximin": 5_000, "bayesian": 100_000}
# How closely each scenario's own optimum is found, unless the tolerance asks for more.
_OPTIMA_TOL = 1e-11


class Aim(NamedTuple):
    """The goal is "maximin", or "bayesian" with the prior that the user gave."""

    goal: str
    prior: ArrayLike | None = None

    @classmethod
    def of(cls, found: RobustSolution) -> "Aim":
        """An even prior fits any number of scenarios."""
        return cls(found.goal, found.prior if np.ptp(found.prior) else None)


class ScenarioProblem(Problem):
    """`grid` has the values of t. Unless `counts`, it keeps to the cube's own points."""

    is_sweep = False

    def __init__(
        self,
        space: object,
        ts: ArrayLike,
        criterion: CriterionLike,
        aim: Aim,
        options: Options,
        counts: bool = True,
    ) -> None:
        self.models, self.grid, self.goal = (
            checked_models(space),
            checks.checked_t_grid(ts),
            aim.goal,
        )
        first, shape = self.models[0], (len(self.models), len(self.grid))
        count = checks.whole_number(
            shape[0] * shape[1], "the number of scenarios", most=_MOST_SCENARIOS[aim.goal]
        )
        self.prior = _checked_prior(aim.prior, shape)
        rule = augment_criterion(first, checked_criterion(criterion), options.done, options.share)
        if aim.goal == "maximin" and not rule.has_efficiency:
            raise ValueError(
                "maximin compares efficiencies, and a custom criterion has none: use bayesian."
            )
        counts &= options.start is None and options.shard != "cube" and options.method != "search"
        if isinstance(first, WeightClasses):
            self.models, counts = [first := binary(first.q)], True
        working = orbit_space_of(first, rule, include_unconstrained=True) if counts else None
        method = _chosen_method(working or first, aim.goal, options.method)
        self._working = [working] if working else self.models
        require_memory(
            400 * count * self._working[0].basis.dimension ** 2, "these scenarios", "Use fewer."
        )
        joined = search_space_of(*self._working)
        if shape[0] > 1 and not first.is_continuous:
            joined = StackedModels(self.models, METHODS[method].uses_jax)
        options = replace(options, method=method, done=None, share=None)
        super().__init__(joined, self.grid.max(), rule, options)
        self.is_symmetric, self.origin = False, Origin(first, rule)

    @property
    def program(self) -> tuple[str, str]:
        if (self.goal, self.method) != ("maximin", "newton"):
            return super().program
        if self.space.is_continuous:
            return "intervals.method", "MaximinOnIntervals"
        return "scenarios.method", "Maximin"

    def identity(self) -> list[object]:
        return [*super().identity(), self.goal, self.grid, self.prior]

    @cached_property
    def objective(self) -> CompoundObjective:
        objectives = [objective_of(model, self.criterion) for model in self._working]
        return CompoundObjective.from_objectives(
            objectives, self.grid, self._goal.weights(self.prior.ravel())
        )

    @cached_property
    def certifier(self) -> ScenarioCertifier:
        offer = METHODS[self.method]
        devices = self.devices if "shard" in offer.options else scan_devices(self.options.device)
        parts = self.space, self._working, self.criterion, self.objective, self._goal
        return ScenarioCertifier(*parts, devices, self.optima.ceilings if offer.relaxes else None)

    def valued_on_points(self, design: Design) -> OptimalityGap:
        """The verdict on a design that need not treat objects alike, with no scan."""
        objectives = [objective_of(model, self.criterion) for model in self.models]
        mixture = CompoundObjective.from_objectives(objectives, self.grid, self.objective.weights)
        parts = self.models[0], self.models, self.criterion, mixture, self._goal
        return ScenarioCertifier(*parts, None, self.optima.ceilings).certify([design], self.ts)[0]

    @cached_property
    def optima(self) -> Optima:
        asked = float(self.tolerance.absolute + self.tolerance.relative)
        options = Options(
            "search" if self.method == "search" else "auto",
            min(_OPTIMA_TOL + 4 * self.noise, asked / 8),
            device=self.options.device,
        )
        return optima_of(self.models, self.grid, self.criterion, options, self.deadline)

    @cached_property
    def _goal(self) -> Aggregate:
        if self.goal == "bayesian":
            return PriorMean()
        (best, reached), criterion, basis = self.optima, self.criterion, self.space.basis
        if criterion.degree and best.max() >= 0:
            raise ValueError("the time ran out before each scenario had a ceiling: allow more.")
        if criterion.degree:
            scales = criterion.degree * -best
        else:
            scales = np.full(len(best), float(without_prior_runs(criterion).log_scale(basis.q)))
        accuracy = float(criterion.efficiency(reached, best, basis.q).min())
        return MinimumEfficiency(criterion, basis.q, best, scales, accuracy)


def _chosen_method(space: Space, goal: str, method: str) -> str:
    if method == "closed-form":
        raise ValueError('no closed form covers several scenarios: use method="auto".')
    if goal == "maximin" and method in ("multiplicative", "optax"):
        raise ValueError(
            "the least efficiency has corners, and the multiplicative method (accelerated or not) "
            'and optax need a smooth criterion: use method="auto", or bayesian.'
        )
    return method if method != "auto" else "search" if needs_relaxation(space) else "newton"


def _checked_prior(prior: ArrayLike | None, shape: tuple[int, int]) -> Float[np.ndarray, "s t"]:
    weights = np.ones(shape) if prior is None else checks.finite_array(prior, "prior")
    if weights.shape not in (shape, (shape[0] * shape[1],)):
        raise ValueError(
            f"prior must have a weight for each of {shape[0]} models at each of {shape[1]} values "
            f"of t, in the shape {shape}, but its shape is {weights.shape}."
        )
    weights = checks.checked_masses(weights.ravel(), "prior", weights.size)
    return (weights / weights.sum()).reshape(shape)
