"""Choose the region for a space, and lead the search through it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...certificates.choice import must_relax
from ...criteria.interface import Criterion
from ...designs.design import Design
from ...spaces.cube import Cube
from ...spaces.interface import Space, design_moments, objective_of
from ...spaces.model import Model
from .axes import AxesRegion
from .cubes import CubeRegion
from .intervals import Settable, coarse_axes, tidied
from .listed import listed_region
from .optima import Optima
from .regions import Digits, Region, Runs
from .rounding import efficient_counts
from .scores import Judge, Scenario
from .search import Search
from .starts import Starts

# A constrained cube with so few points is searched as a list of them.
_FEW = 200
_FINALISTS = 8


class Request(NamedTuple):
    models: Sequence[Space]
    ts: np.ndarray
    criterion: Criterion
    runs: int
    replicates: bool
    made: Design | None
    deadline: float
    random: np.random.Generator
    # Whether H must be regular, even under a criterion that asks only for some parameters.
    needs_regular: bool = False


def found_runs(request: Request, optima: Optima) -> Runs:
    """The best runs that the search finds, in random order."""
    first = request.models[0]
    random = request.random
    scenarios = _scenarios(request, optima)
    ceiling = np.inf if optima.values is None else float(np.log(optima.most))
    region = _region(request, optima, scenarios[0])
    judge = Judge(region.coordinates, request.criterion, scenarios)
    # On an interval a replicate has close neighbours, so it is moved aside only at the end.
    taken = None if first.is_continuous else _taken(region, request)
    search = Search(region, judge, taken, ceiling, request.deadline, random)
    starts = Starts(region, request.runs, optima.design, optima.likely, taken, random)
    if isinstance(first, Cube) and must_relax(first):
        from .large import searched_plans

        plans = searched_plans(
            first.store, scenarios, request.runs, request.replicates, request.deadline, random
        )
        firsts = (starts.completed(points.astype(int)) for points in plans)
        # Single exchanges add to such a start only where runs are few, or scenarios several.
        if request.runs > 1.5 * first.q and not scenarios[1:] and request.deadline == np.inf:
            return region.runs(random.permutation(next(firsts)))
        search.run(starts, firsts)
    else:
        search.run(starts, starts.informed())
    if first.is_continuous and isinstance(region, AxesRegion):
        return _on_settable_values(request, region, judge, ceiling, search.finalists[:_FINALISTS])
    return region.runs(random.permutation(search.finalists[0]))


def singular_plans(request: Request, optima: Optima) -> Iterator[Runs]:
    """Roundings of an optimum on intervals that has fewer points than parameters.

    Such a plan estimates its target only at exact settings, which the search may not have.
    """
    first, optimum = request.models[0], optima.design
    if not (isinstance(first, Model) and first.is_continuous and request.replicates and optimum):
        return
    is_heavy = optimum.weights > 1e-4
    if not 0 < is_heavy.sum() < first.q:
        return
    table = np.reshape(np.asarray(optimum.settings), (optimum.length, -1))[is_heavy]
    weights = optimum.weights[is_heavy]
    table = table.repeat(efficient_counts(weights / weights.sum(), request.runs), axis=0)
    table = request.random.permutation(table)
    for digits in range(4, 11):
        rounded = np.array([[float(f"{x:.{digits}g}") for x in row] for row in table.tolist()])
        # A setting at an end or at a level stays as it is.
        for column, factor in enumerate(first.formula.factors):
            is_fixed = np.isin(table[:, column], factor.codes)
            inside = rounded[:, column].clip(factor.codes.min(), factor.codes.max())
            rounded[:, column] = np.where(is_fixed, table[:, column], inside)
        yield Runs(first.gradients(rounded), first.as_settings(rounded))


def _on_settable_values(
    request: Request, coarse: AxesRegion, judge: Judge, ceiling: float, plans: Sequence[Digits]
) -> Runs:
    """The best of these plans, once their runs have moved to the best values that can be set."""
    random = request.random
    fine = Settable(_as_models(request.models), coarse.axes)
    judge = judge._replace(coordinates=fine.coordinates)
    search = Search(fine, judge, None, ceiling, request.deadline, random)
    search.polish(np.stack([fine.digits_from(coarse, plan) for plan in plans]))
    best = search.finalists[0]
    if (taken := _taken(fine, request)) is None:
        return fine.runs(random.permutation(tidied(judge, best, fine.columns)))
    starts = Starts(fine, request.runs, None, None, taken, random)
    search = Search(fine, judge, taken, ceiling, request.deadline, random)
    search.polish(starts.completed(fine.spread(best, taken))[None])
    return fine.runs(random.permutation(search.finalists[0]))


def _scenarios(request: Request, optima: Optima) -> list[Scenario]:
    models, ts, criterion = request[:3]
    if (values := optima.values) is None:
        if len(models) * len(ts) > 1:
            raise ValueError(
                f"nothing bounds the optimum of {models[0]}, so efficiencies cannot be compared: "
                "give one t and one guess, or fewer levels."
            )
        values = np.full((1, 1), -float(bool(criterion.degree)))
    objectives = [objective_of(model, criterion) for model in models]
    if request.needs_regular:
        objectives = [replace(objective, partial=np.False_) for objective in objectives]
    return [
        Scenario(k, objectives[k], float(ts[j]), float(best), optima.unit)
        for (k, j), best in np.ndenumerate(values)
    ]


def _region(request: Request, optima: Optima, scenario: Scenario) -> Region:
    first, made = request.models[0], request.made
    least = 0 if request.replicates else request.runs + (made.length if made else 0)
    if isinstance(first, Cube):
        is_few = first.store.constrained and first.q <= 16 and first.size <= _FEW
        if not is_few:
            return CubeRegion(first.store)
    if isinstance(first, Model) and (first.is_continuous or not first.is_listed):
        models = _as_models(request.models)
        return AxesRegion(models, coarse_axes(models, optima.design))
    if optima.design is None:
        return listed_region(request.models, None, None, least, request.random)
    psi = scenario.objective.read(design_moments(first, optima.design), scenario.t).psi
    return listed_region(request.models, optima.design, psi, least, request.random)


def _taken(region: Region, request: Request) -> Digits | None:
    """The runs already made that new ones may not repeat, or None if runs may repeat."""
    if request.replicates:
        return None
    if (made := request.made) is None:
        return np.zeros((0, len(region.coordinates.sizes)), int)
    digits = region.digits_of(made)
    near = region.runs(digits)
    ours, theirs = (x.points if made.settings is None else x.settings for x in (near, made))
    is_same = np.isclose(np.asarray(ours), np.asarray(theirs), 1e-9, 0).reshape(len(digits), -1)
    return np.unique(digits[is_same.all(1)], axis=0)


def _as_models(spaces: Sequence[Space]) -> list[Model]:
    return [space for space in spaces if isinstance(space, Model)]
