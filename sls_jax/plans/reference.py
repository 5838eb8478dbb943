"""What a plan is measured against: each scenario's optimum, or a ceiling where that is too far."""

import time
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..certificates.choice import needs_relaxation
from ..certificates.evaluation import relative_rounding_error
from ..certificates.factorial import factorial_upper_bound
from ..certificates.interface import FactorialBound
from ..comparison.optimum import has_only_ceiling, upper_bounds
from ..criteria.interface import Criterion
from ..criteria.moments import Moments
from ..designs.augmentation import augmentation_of
from ..designs.design import Design, Labels
from ..designs.orbits import on_orbits
from ..designs.paper_measures import example_1
from ..formulas.grids import MAX_GRID_POINTS
from ..solvers.job import Job
from ..solvers.options import Options
from ..solvers.problem import Problem
from ..solvers.scenarios.optima import ceilings_of
from ..solvers.scenarios.problem import Aim, ScenarioProblem
from ..spaces.candidates import Candidates
from ..spaces.cube import Cube
from ..spaces.interface import Space, design_moments, objective_of
from ..spaces.model import Model

# Beyond these many points, a product's ceiling is tried first, and a second stage is not solved.
_QUICK_TO_SOLVE, _QUICK_TO_SCAN = 2000, 2**22
# A ceiling this near a value that is reached counts as the optimum.
_TIGHT = 1e-7


class PlanReference(NamedTuple):
    """Upper bounds on the value in each scenario, and what a search can use of the optimum.

    `values` are None if nothing bounds them. Unless `is_lower_bound`, they lie within a solver's
    tolerance of the optima. No plan has a least efficiency above `efficiency_upper_bound`. `psi_bound` is the bound at the
    optimum, which only a criterion without a scale needs.
    """

    values: Float[np.ndarray, "models ts"] | None
    is_lower_bound: bool = False
    design: Design | None = None
    draw_from_optimum: Callable[[int, np.random.Generator], Design] | None = None
    efficiency_upper_bound: float = 1.0
    psi_bound: float = 1.0

    def efficiencies(
        self, values: Float[np.ndarray, "models ts"], models: Sequence[Space], criterion: Criterion
    ) -> Float[np.ndarray, "models ts"] | None:
        """The efficiencies of a plan with these values, or None if no bound can be trusted."""
        if self.values is None or not criterion.has_efficiency:
            return None
        q = models[0].q
        # The plan's values, and an optimum from a formula, are rounded to float64.
        sizes = np.abs(self.values) + (0 if criterion.degree else q)
        shares = criterion.efficiency(
            values, self.values + 2 * relative_rounding_error(q) * sizes, q
        )
        shares = np.maximum(shares, 0)  # A ceiling above zero says nothing about a variance.
        cause = next(filter(None, (model.unresolved_reason for model in models)), None)
        if cause is None and shares.max() > 1:
            cause = "it is better than the best design that a search of the region found"
        if cause is None:
            return shares
        warnings.warn(f"the efficiency of this plan is not known, since {cause}.", stacklevel=3)
        return None


def reference_for_plan(
    models: Sequence[Space],
    ts: np.ndarray,
    criterion: Criterion,
    deadline: float,
    needs_maximin_design: bool = True,
) -> PlanReference:
    """Unless `joint`, no design for all the scenarios is needed."""
    first, stage = models[0], augmentation_of(criterion)
    if isinstance(first, Cube):
        if needs_relaxation(first):
            is_bound = has_only_ceiling(first, criterion)
            return PlanReference(upper_bounds(first, ts, criterion)[None], is_bound)
        if first.store.levels == 3 and criterion.is_symmetric:  # Example 1 settles it.
            balanced = Moments(np.zeros(first.q), np.eye(first.q))
            values = np.asarray(objective_of(first, criterion).evaluate(balanced, ts).value)
            return _reached_by(example_1(first.q), values[None])
        is_large = not first.store.constrained and first.store.extent > _QUICK_TO_SCAN
        if stage and is_large and first.store.contains(stage.done.support()[0]).all():
            alone = reference_for_plan(
                models, ts, stage.base_criterion, deadline, needs_maximin_design
            )
            return alone._replace(is_lower_bound=True)
    if isinstance(first, Model) and first.is_product and first.size > _QUICK_TO_SOLVE:
        can_solve = first.size <= MAX_GRID_POINTS
        if len(first.formula.interval_columns) not in range(
            1, 4
        ):  # A few intervals are soon searched.
            found = _of_products(models, ts, criterion)
            if not can_solve or (found.values is not None and not found.is_lower_bound):
                return found
    is_stored = isinstance(first, Candidates) and first.is_listed and not first.is_continuous
    is_large = is_stored and not models[1:] and first.size > _QUICK_TO_SOLVE
    if is_large and (even := _if_even(first, ts, criterion)):
        return even
    if not needs_maximin_design:
        return PlanReference(np.array([upper_bounds(x, ts, criterion) for x in models]))
    left = max(1e-9, deadline - time.monotonic()) / 2  # The plan needs time too.
    options = Options(time_limit=left if left < np.inf else None)
    solved = _alone if len(models) * len(ts) == 1 else _together
    return solved(models, ts, criterion, options)


def _if_even(space: Space, ts: np.ndarray, criterion: Criterion) -> PlanReference | None:
    """Equal masses on all of a factorial are often optimal, and slow for a solver to find."""
    objective, ceilings = objective_of(space, criterion), []
    for t in ts.tolist():
        reading = objective.evaluate(space.store.uniform_moments, t)
        gap = (
            np.inf if reading.singular else space.store.scan(reading.psi).values[0] - reading.bound
        )
        if not gap < _TIGHT**1.5 * reading.bound:
            return None
        ceilings.append(reading.value + abs(gap))
    return PlanReference(np.array([ceilings]), psi_bound=float(reading.bound))


def _alone(
    models: Sequence[Space], ts: np.ndarray, criterion: Criterion, options: Options
) -> PlanReference:
    space, (found,) = models[0], Job(Problem(models[0], ts, criterion, options)).run(None)
    optima = _reached_by(found.design, ceilings_of([found], criterion.degree)[None])
    optima = optima._replace(is_lower_bound=not found.converged)
    if criterion.has_efficiency:
        return optima
    reading = objective_of(space, criterion).evaluate(design_moments(space, found.design), found.t)
    return optima._replace(psi_bound=float(reading.bound))


def _together(
    models: Sequence[Space], ts: np.ndarray, criterion: Criterion, options: Options
) -> PlanReference:
    space = models if models[1:] else models[0]
    problem = ScenarioProblem(space, ts, criterion, Aim("maximin"), options)
    (found,), (ceilings, reached) = Job(problem).run(None), problem.optima
    return _reached_by(found.design, ceilings.reshape(len(models), -1))._replace(
        is_lower_bound=bool(criterion.efficiency(reached, ceilings, models[0].q).min() < 1 - 1e-5),
        efficiency_upper_bound=min(1.0, found.value + found.gap),
    )


def _reached_by(design: Design, values: np.ndarray) -> PlanReference:
    return PlanReference(values, False, design, partial(_draws, design))


def _draws(design: Design, count: int, random: np.random.Generator) -> Design:
    if form := on_orbits(design):
        return Design(form.draws(count, random), np.ones(count))
    places = random.choice(design.length, count, p=design.weights)
    settings = None if design.settings is None else design.settings[places]
    return Design(design.points[places], np.ones(count)).with_labels(Labels(None, settings))


def _of_products(models: Sequence[Space], ts: np.ndarray, criterion: Criterion) -> PlanReference:
    found: list[FactorialBound] = []
    for model in models:
        assert isinstance(model, Model)
        objective = objective_of(model, criterion)
        for t in ts.tolist():
            if (ceiling := factorial_upper_bound(model, objective, t)) is None:
                return PlanReference(None)
            found.append(ceiling)
    values, bounds, peaks = np.array([own[:3] for own in found]).T
    ceilings = values + peaks - bounds
    if criterion.degree:  # The sharper form of the same bound, which also stays below zero.
        ceilings = values * (bounds / peaks) ** criterion.degree

    def likely(count: int, random: np.random.Generator) -> Design:
        assert isinstance(model, Model)
        return model.design_at(found[0].design.draws(count, random), np.ones(count))

    is_bound = bool((peaks / bounds).max() > 1 + _TIGHT)
    return PlanReference(
        ceilings.reshape(len(models), -1), is_bound, None, likely, psi_bound=bounds[0]
    )
