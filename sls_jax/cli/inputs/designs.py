"""What `sls-jax certify` is to judge: each design of a file, in its own problem or in another."""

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
from ...files.loading import SavedDesign
from ...plans.reference import reference_for_plan
from ...plots.designs import draw_sensitivity
from ...problems.prior_runs import checked_done_and_share
from ...problems.problem import Aggregate, Problem
from ...solvers.solutions import aggregate_of
from ...spaces.interface import Record, Space
from .criteria import CriterionOptions, criterion_from_options
from .spaces import InputReader, SpaceOptions

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ProblemOverrides(NamedTuple):
    space: SpaceOptions
    # Those of --model, one for each guess.
    models: list[Space]
    criterion: CriterionOptions
    ts: list[float] | None
    aggregate: Aggregate | None
    prior_runs: Design | None
    share: float | None


class DesignToCertify(NamedTuple):
    """A design with the problem to certify it for, which has an aggregate or else one scenario."""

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
        """The efficiency that `plan` gives these runs, or nothing if it gives none.

        A certificate only bounds it, and that bound is weak for a few whole runs.
        """
        problem = self.problem
        is_bayesian = problem.aggregate is not None and problem.aggregate.goal == "bayesian"
        if not self.is_plan or is_bayesian or not problem.criterion.has_efficiency:
            return {}
        with one_blas_thread():
            reference = reference_for_plan(problem, np.inf)
            values = scenario_values(problem, self.design)
        if reference.values is None:
            return {}
        efficiency = problem.criterion.efficiency(values, reference.values, problem.space.q).min()
        return {"efficiency": float(efficiency), "is_lower_bound": reference.is_lower_bound}

    def figure(self) -> "Figure":
        """The plot of the design's psi."""
        space = self.problem.space.listed_space
        problem = replace(self.problem, spaces=(space,))
        return draw_sensitivity(problem, space.validate_design(self.design), None)


def designs_to_certify(
    saved: list[SavedDesign], overrides: ProblemOverrides, inputs: InputReader, path: Path
) -> list[DesignToCertify]:
    cases, problems = [], {}
    for entry in saved:
        key, own, aim = (
            (entry.origin, entry.design.q, entry.criterion),
            entry.robust_solution,
            overrides.aggregate,
        )
        if key not in problems:
            problems[key] = _problem(entry, overrides, inputs)
        where, criterion, prior_runs = problems[key]
        ts = overrides.ts or entry.ts
        if not ts:
            raise ValueError(f"{path} does not say which t it is for: give --t.")
        if own and not (aim or overrides.ts):
            aim = aggregate_of(own)
        elif entry.scenarios[0] and not (aim or overrides.ts):
            aim = Aggregate("maximin")
        models = [x.space for x in own.origins if x.space] if own and own.origins[1:] else []
        models = models or list(entry.scenarios[1])
        models = overrides.models or (models if models and models[0] is where else [where])
        # Of the designs that a file holds without a result, only a plan knows its t.
        is_plan = bool(entry.ts) and entry.solution is None and own is None
        if aim is None:
            cases += [
                DesignToCertify(
                    Problem((x,), checked_t_grid([t]), criterion, None, prior_runs),
                    entry.design,
                    is_plan,
                )
                for x in models
                for t in ts
            ]
        else:
            problem = Problem(tuple(models), checked_t_grid(ts), criterion, aim, prior_runs)
            cases.append(DesignToCertify(problem, entry.design, is_plan))
    return cases


def _problem(
    entry: SavedDesign, overrides: ProblemOverrides, inputs: InputReader
) -> tuple[Space, Criterion, PriorRuns | None]:
    where = (
        overrides.models[0]
        if overrides.models
        else inputs.space_for_saved_design(entry, overrides.space)
    )
    options = overrides.criterion
    if all(option is None for option in options):
        options = options._replace(name=entry.criterion)
    criterion = criterion_from_options(options, inputs, where, entry.origin.criterion)
    done, share = overrides.prior_runs, overrides.share
    if stage := entry.origin.prior_runs:
        done, share = done or stage.design, stage.share if share is None else share
    return where, criterion, checked_done_and_share(where, done, share)
