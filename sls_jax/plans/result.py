"""What `plan` returns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from ..base import checks
from ..base.algebra import one_blas_thread
from ..base.extras import DataFrame, data_frame_of
from ..base.labels import format_percent
from ..certificates.evaluation import scenario_values
from ..designs.design import Design
from ..problems.problem import Problem
from ..spaces.interface import Origin, Space, labels_of
from .reference import reference_for_plan
from .regions import PlanRuns


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """New runs in random order. `value` and `efficiency` are theirs together with any `done`.

    Efficiency is measured against the certified optimum, or against a ceiling above it if
    `is_lower_bound`. It is None for a custom criterion, and where nothing bounds the optimum. For
    several scenarios, `t` is an array, and both figures are the least of the `efficiencies`.
    """

    points: Float[np.ndarray, "runs q"]
    settings: np.ndarray | None
    # The place of each run among the candidates, if the space lists them.
    ids: np.ndarray | None
    t: float | Float[np.ndarray, "ts"]
    value: float
    efficiencies: Float[np.ndarray, "models ts"] | None
    is_lower_bound: bool
    problem: Problem
    # The runs already made, one by one.
    done: Design | None

    @property
    def models(self) -> Sequence[Space]:
        return list(self.problem.spaces)

    @property
    def space(self) -> Space:
        return self.models[0]

    @property
    def origin(self) -> Origin:
        return self.problem.origin_on(self.space)

    @property
    def criterion(self) -> str:
        return self.problem.criterion.name

    @property
    def names(self) -> tuple[str, ...]:
        """Those of the runs already made, if the space has none."""
        return self.space.names if self.done is None else self.done.names

    @property
    def efficiency(self) -> float | None:
        return None if self.efficiencies is None else float(self.efficiencies.min())

    @property
    def design(self) -> Design:
        """The new runs as a measure, with their replicates merged."""
        return design_of_runs(self.space, PlanRuns(self.points, self.settings, self.ids))

    @property
    def every_run(self) -> Design:
        """One by one: those already made, and then the new ones."""
        points, settings, labels = self.points, self.settings, labels_of(self.space)
        if (done := self.done) is not None:
            log = {k: [*x, *[None] * len(points)] for k, x in (done.labels.log or {}).items()}
            points, labels = np.vstack([done.points, points]), done.labels._replace(log=log)
            if settings is not None:
                settings = np.concatenate([np.asarray(done.settings), settings])
        return Design(points, np.ones(len(points))).with_labels(labels._replace(settings=settings))

    def to_frame(self) -> DataFrame:
        """A pandas frame with a row for each new run, in order."""
        return data_frame_of(
            {k: x[-len(self.points) :] for k, x in self.every_run.columns().items()}
        )

    def efficiency_at(self, t: ArrayLike) -> np.ndarray:
        """How the plan holds up if the true t is another, or each of a grid, in its worst model."""
        problem = replace(self.problem, ts=checks.checked_t_grid(t), aggregate=None)
        problem.criterion.efficiency(
            -1.0, -1.0, 1
        )  # One without a scale refuses here, before any work.
        with one_blas_thread():
            optima = reference_for_plan(problem, np.inf, needs_maximin_design=False)
            values = scenario_values(problem, self.design)
        if (shares := optima.efficiencies(values, problem)) is None:
            raise ValueError(f"nothing bounds the optimum of {self.space}: compare values.")
        least = shares.min(axis=0)
        return least if np.ndim(t) else least[0]

    def describe_efficiency(self, digits: int) -> str:
        """How good it is, in a few words."""
        if self.efficiency is None:
            return f"value {self.value:.9g}"
        share = format_percent(self.efficiency, digits, self.is_lower_bound)
        return f"{self.criterion}-efficiency {'at least ' * self.is_lower_bound}{share}"

    def __repr__(self) -> str:
        runs = f"{len(self.points)} runs" + (f" after {self.done.length}" if self.done else "")
        count = len(self.models) * np.size(self.t)
        where = f"at t = {self.t:g}" if count == 1 else f"in the worst of {count:,} scenarios"
        return f"Plan of {runs} on {self.space}: {self.describe_efficiency(2)} {where}"


def design_of_runs(space: Space, runs: PlanRuns) -> Design:
    keys = next(x for x in (runs.ids, runs.settings, runs.points) if x is not None)
    _, first, counts = np.unique(keys, axis=0, return_index=True, return_counts=True)
    settings = None if runs.settings is None else runs.settings[first]
    return Design(runs.points[first], counts).with_labels(labels_of(space, settings))
