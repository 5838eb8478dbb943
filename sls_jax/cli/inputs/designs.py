"""Pair each design of a file with the problem for which `sls-jax certify` is to certify it.

A saved result or a run sheet knows its problem: its space, its values of t, its criterion, and any
aggregate (maximin or Bayesian) and prior runs (runs already made). An option that the user gives
overrides that part of the problem. A scenario is one space at one t.
"""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...base.algebra import one_blas_thread
from ...base.checks import ProgressCallback, checked_t_grid
from ...certificates.evaluation import scenario_values
from ...comparison.certify import Certificate, certify_for_problem
from ...criteria.interface import Criterion
from ...designs.design import Design
from ...designs.prior_runs import PriorRuns
from ...designs.run_log import select_runs
from ...files.loading import SavedDesign
from ...plans.reference import reference_for_plan
from ...plots.designs import draw_sensitivity
from ...problems.prior_runs import checked_done_and_share
from ...problems.problem import Aggregate, Problem
from ...solvers.solutions import aggregate_of
from ...spaces.interface import Record, Space
from ..printing import print_notes
from .criteria import CriterionOptions, criterion_from_options
from .spaces import InputReader, SpaceOptions

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ProblemOverrides(NamedTuple):
    """What the options say of the problem. Where they say nothing, the file decides.

    Attributes:
        space: The options that describe a space.
        models: The models of --model, one for each guess of theta. Without --model, none.
        criterion: The options that choose a criterion.
        ts: The values of --t.
        aggregate: That of --maximin or --bayesian.
        prior_runs: The design of --done.
        share: The prior runs' share of all the runs, from --share.
    """

    space: SpaceOptions
    models: list[Space]
    criterion: CriterionOptions
    ts: list[float] | None
    aggregate: Aggregate | None
    prior_runs: Design | None
    share: float | None


class DesignToCertify(NamedTuple):
    """A design with the problem to certify it for.

    Attributes:
        problem: The problem, which has an aggregate or else one scenario.
        design: The design.
        is_plan: Whether the design is a plan of whole runs.
    """

    problem: Problem
    design: Design
    is_plan: bool

    @property
    def problem_record(self) -> Record:
        """The problem in brief, for the report."""
        problem = self.problem
        record: Record = {"space": repr(problem.space)}
        if problem.aggregate is None:
            record["t"] = float(problem.ts[0])
        else:
            record["goal"] = problem.aggregate.goal
            record["ts"] = problem.ts.tolist()
        return record | {"criterion": problem.criterion.name}

    def certify(self, device: str | None, progress: ProgressCallback | None) -> Certificate:
        """The design's certificate."""
        return certify_for_problem(self.problem, self.design, device, progress)

    def plan_efficiency(self) -> Record:
        """The efficiency that `plan` gives these runs, as a record that is empty if it gives none.

        It is the least efficiency over the scenarios. The certificate only bounds it, and that
        bound is weak for a few whole runs.
        """
        problem = self.problem
        is_bayesian = problem.aggregate is not None and problem.aggregate.goal == "bayesian"
        if not self.is_plan or is_bayesian or not problem.criterion.has_efficiency:
            return {}
        with one_blas_thread():
            reference = reference_for_plan(problem, np.inf)  # There is no deadline.
            values = scenario_values(problem, self.design)
        if reference.values is None:
            return {}
        efficiency = problem.criterion.efficiency(values, reference.values, problem.space.q).min()
        return {"efficiency": float(efficiency), "is_lower_bound": reference.is_lower_bound}

    def figure(self) -> "Figure":
        """The plot of the design's sensitivity function psi."""
        space = self.problem.space.listed_space
        problem = replace(self.problem, spaces=(space,))
        return draw_sensitivity(problem, space.validate_design(self.design), None)


def designs_to_certify(
    saved_designs: list[SavedDesign], overrides: ProblemOverrides, inputs: InputReader, path: Path
) -> list[DesignToCertify]:
    """Each design of a file, paired with each problem that it is to be certified for.

    With an aggregate, a design has one problem. Without, it has one for each model at each t.

    Args:
        saved_designs: The designs of the file.
        overrides: What the options say of the problem.
        inputs: The reader of any files that the options name.
        path: The file, for messages.
    """
    cases = []
    # The designs of a sweep have these parts in common, so each is built or read only once.
    known_parts = {}
    for saved in saved_designs:
        key = (saved.origin, saved.design.q, saved.criterion)
        if key not in known_parts:
            known_parts[key] = _space_criterion_and_prior_runs(saved, overrides, inputs)
        space, criterion, prior_runs = known_parts[key]
        design = saved.design
        if saved.has_prior_runs and prior_runs is None:
            design, prior_runs = _without_runs_outside(space, design)
        ts = overrides.ts or saved.ts
        if not ts:
            raise ValueError(f"{path} does not say which t it is for: give --t.")
        aggregate = _aggregate_for(saved, overrides)
        models = overrides.models or _saved_models(saved, space)
        if aggregate is None:
            problems = [
                Problem((model,), checked_t_grid([t]), criterion, None, prior_runs)
                for model in models
                for t in ts
            ]
        else:
            problems = [
                Problem(tuple(models), checked_t_grid(ts), criterion, aggregate, prior_runs)
            ]
        # Only plans and solutions are saved with their t, so what is no solution is a plan.
        is_plan = bool(saved.ts) and saved.solution is None and saved.robust_solution is None
        cases += [DesignToCertify(problem, design, is_plan) for problem in problems]
    return cases


def _space_criterion_and_prior_runs(
    saved: SavedDesign, overrides: ProblemOverrides, inputs: InputReader
) -> tuple[Space, Criterion, PriorRuns | None]:
    """A design's space, criterion and prior runs, each from the options or else from the file."""
    if overrides.models:
        space = overrides.models[0]
    else:
        space = inputs.space_for_saved_design(saved, overrides.space)

    criterion_options = overrides.criterion
    if all(option is None for option in criterion_options):
        criterion_options = criterion_options._replace(name=saved.criterion)
    criterion = criterion_from_options(criterion_options, inputs, space, saved.origin.criterion)

    done = overrides.prior_runs
    share = overrides.share
    saved_prior_runs = saved.origin.prior_runs
    if saved_prior_runs is not None:
        if done is None:
            done = saved_prior_runs.design
        if share is None:
            share = saved_prior_runs.share
    return space, criterion, checked_done_and_share(space, done, share)


def _without_runs_outside(space: Space, runs: Design) -> tuple[Design, PriorRuns | None]:
    """The runs of a plan in two stages that lie in the space, and the others as prior runs.

    The runs of the first stage need not lie in the space, but a design that is certified must.
    """

    def lie_inside(rows: np.ndarray) -> np.ndarray:
        """Which of these runs lie in the space. Few do not, so they are found by halving."""
        with suppress(ValueError):
            space.listed_space.validate_design(select_runs(runs, rows))
            return np.ones(len(rows), bool)
        if len(rows) == 1:
            return np.zeros(1, bool)
        return np.concatenate([lie_inside(half) for half in np.array_split(rows, 2)])

    is_inside = lie_inside(np.arange(runs.length))
    if is_inside.all() or not is_inside.any():
        return runs, None
    outside = select_runs(runs, np.flatnonzero(~is_inside))
    print_notes(
        f"{outside.length} of the {runs.length} runs lie outside {space}. They are taken as "
        "already made, and the certificate is for the choice of the others."
    )
    prior_runs = checked_done_and_share(space, outside, outside.length / runs.length)
    return select_runs(runs, np.flatnonzero(is_inside)), prior_runs


def _aggregate_for(saved: SavedDesign, overrides: ProblemOverrides) -> Aggregate | None:
    """The aggregate of the options, or else that of the file, unless --t replaces its scenarios."""
    if overrides.aggregate is not None or overrides.ts:
        return overrides.aggregate
    if saved.robust_solution is not None:
        return aggregate_of(saved.robust_solution)
    # Only a maximin plan is saved with scenarios.
    plan_ts, _ = saved.scenarios
    return Aggregate("maximin") if plan_ts else None


def _saved_models(saved: SavedDesign, space: Space) -> list[Space]:
    """The spaces to certify a design in: the file's models, one for each guess, or else `space`.

    The file's models are used only if `space` is the first of them, since otherwise an option has
    replaced it.
    """
    models: list[Space] = []
    robust = saved.robust_solution
    if robust is not None and len(robust.origins) > 1:
        models = [origin.space for origin in robust.origins if origin.space is not None]
    if not models:
        _, plan_models = saved.scenarios
        models = list(plan_models)
    return models if models and models[0] is space else [space]
