"""What `sls-jax certify` is to judge: each design of a file, in its own problem or in another."""

from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ... import plots
from ...base.algebra import one_blas_thread
from ...base.checks import ProgressCallback
from ...comparison.certify import Certificate, certify, certify_across
from ...criteria.interface import Criterion
from ...designs.augmentation import augmentation_of
from ...designs.design import Design
from ...files.loading import SavedDesign
from ...plans.reference import reference_for_plan
from ...plans.result import values_in_scenarios
from ...solvers.options import Options
from ...solvers.scenarios.problem import Aim
from ...spaces.interface import Record, Space
from ...spaces.prior_runs import augment_criterion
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
    aggregate: Aim | None
    prior_runs: Design | None
    share: float | None


class DesignToCertify(NamedTuple):
    """A design with the problem to judge it in. Without an `aggregate`, it has one model and one t."""

    models: list[Space]
    design: Design
    ts: list[float]
    criterion: Criterion
    aggregate: Aim | None
    is_plan: bool

    @property
    def problem_record(self) -> Record:
        where = (
            {"t": self.ts[0]}
            if self.aggregate is None
            else {"goal": self.aggregate.goal, "ts": self.ts}
        )
        return {"space": repr(self.models[0]), **where, "criterion": self.criterion.name}

    def certify(self, device: str | None, progress: ProgressCallback | None) -> Certificate:
        models, design, ts, criterion, aim, _ = self
        if aim is None:
            return certify(models[0], design, ts[0], criterion, device=device, progress=progress)
        options = Options(device=device, progress=progress)
        return certify_across(models, design, ts, criterion, aim, options)

    def plan_efficiency(self) -> Record:
        """The efficiency that `plan` gives these runs, or nothing if it gives none.

        A certificate only bounds it, and that bound is weak for a few whole runs.
        """
        is_bayesian = self.aggregate is not None and self.aggregate.goal == "bayesian"
        if not self.is_plan or is_bayesian or not self.criterion.has_efficiency:
            return {}
        design = self.design
        criterion = self.criterion
        ts = np.array(self.ts)
        with one_blas_thread():
            optima = reference_for_plan(self.models, ts, criterion, np.inf)
            values = values_in_scenarios(self.models, criterion, design, ts)
        if optima.values is None:
            return {}
        efficiency = criterion.efficiency(values, optima.values, self.models[0].q).min()
        return {"efficiency": float(efficiency), "is_lower_bound": optima.is_lower_bound}

    def figure(self) -> "Figure":
        return plots.psi(self.models[0], self.design, self.ts[0], self.criterion)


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
        where, criterion = problems[key]
        ts = overrides.ts or entry.ts
        if not ts:
            raise ValueError(f"{path} does not say which t it is for: give --t.")
        if own and not (aim or overrides.ts):
            aim = Aim.of(own)
        elif entry.scenarios[0] and not (aim or overrides.ts):
            aim = Aim("maximin")
        models = [x.space for x in own.origins if x.space] if own and own.origins[1:] else []
        models = models or list(entry.scenarios[1])
        models = overrides.models or (models if models and models[0] is where else [where])
        # Of the designs that a file holds without a result, only a plan knows its t.
        is_plan = bool(entry.ts) and entry.solution is None and own is None
        if aim is None:
            cases += [
                DesignToCertify([x], entry.design, [t], criterion, None, is_plan)
                for x in models
                for t in ts
            ]
        else:
            cases.append(DesignToCertify(models, entry.design, ts, criterion, aim, is_plan))
    return cases


def _problem(
    entry: SavedDesign, overrides: ProblemOverrides, inputs: InputReader
) -> tuple[Space, Criterion]:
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
    if stage := augmentation_of(entry.origin.criterion):
        done, share = done or stage.done, stage.share if share is None else share
    return where, augment_criterion(where, criterion, done, share)
