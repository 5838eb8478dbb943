"""`Plan`, the result of `plan`: the runs to carry out, and how good they are."""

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
    """An exact design: the new runs of an experiment, in random order. `plan` returns one.

    The value and the efficiency are those of the new runs together with any that were already
    made. Attributes other than those below are internal.

    Attributes:
        points: The design point of each new run, as a row.
        settings: The settings of the factors in each new run, or None if the space has no factors.
        design: The new runs as a design, with their replicates merged.
        names: The names of the parameters.
        t: The asymmetry of the errors: a number, or an array if several were given.
        criterion: The name of the criterion.
        value: The value of phi. With several models or values of t, it is the least efficiency.
        efficiency: The least of the `efficiencies`, or None if there are none.
        efficiencies: The efficiency against the certified optimum, with a row for each model and a
            column for each t. It is None for a custom criterion, and where nothing bounds the
            optimum.
        is_lower_bound: Whether efficiency is measured against an upper bound that may lie above
            the optimum, so that the true efficiency may be higher.

    Example:
        >>> import sls_jax as sls
        >>> weighings = sls.plan(sls.binary(7), 14, 0.5)
        >>> weighings.points.shape
        (14, 7)
        >>> round(weighings.efficiency, 6)
        1.0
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
    # The runs already made, with a point for each, so that replicates are not merged.
    done: Design | None

    @property
    def models(self) -> Sequence[Space]:
        """The spaces that the plan serves, one for each guess of theta."""
        return list(self.problem.spaces)

    @property
    def space(self) -> Space:
        """The first of the models, in which the `points` lie."""
        return self.models[0]

    @property
    def origin(self) -> Origin:
        """The space, the criterion and the prior runs that the plan was made for."""
        return self.problem.origin_on(self.space)

    @property
    def criterion(self) -> str:
        """The name of the criterion."""
        return self.problem.criterion.name

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the parameters, from the runs already made if the space has none."""
        return self.space.names if self.done is None else self.done.names

    @property
    def efficiency(self) -> float | None:
        """The efficiency in the worst scenario, or None if it is not known."""
        return None if self.efficiencies is None else float(self.efficiencies.min())

    @property
    def design(self) -> Design:
        """The new runs as a design, with their replicates merged."""
        return design_of_runs(self.space, PlanRuns(self.points, self.settings, self.ids))

    @property
    def every_run(self) -> Design:
        """A design with a point for each run: those already made, and then the new ones."""
        points = self.points
        settings = self.settings
        labels = labels_of(self.space)
        if self.done is not None:
            # The new runs have nothing yet in the columns that were logged beside the prior ones.
            blanks = [None] * len(self.points)
            log = {name: [*cells, *blanks] for name, cells in (self.done.labels.log or {}).items()}
            labels = self.done.labels._replace(log=log)
            points = np.vstack([self.done.points, points])
            if settings is not None:
                settings = np.concatenate([np.asarray(self.done.settings), settings])
        return Design(points, np.ones(len(points))).with_labels(labels._replace(settings=settings))

    def to_frame(self) -> DataFrame:
        """The new runs as a table.

        Returns:
            A pandas frame with a row for each new run, in order.

        Raises:
            ValueError: If pandas is not installed.

        Example:
            >>> import sls_jax as sls
            >>> sls.plan(sls.binary(7), 14, 0.5).to_frame().shape
            (14, 7)
        """
        new_count = len(self.points)
        columns = self.every_run.columns()
        return data_frame_of({name: column[-new_count:] for name, column in columns.items()})

    def efficiency_at(self, t: ArrayLike) -> np.ndarray:
        """The efficiency of the plan if the true t is another than it was made for.

        Args:
            t: The asymmetry of the errors, in [0, 1), or a grid of such values.

        Returns:
            The efficiency against the optimum at that t, in the plan's worst model: a number, or
            an array with one entry for each t.

        Raises:
            ValueError: If t is invalid, if the criterion is a custom one, or if nothing bounds the
                optimum.

        Example:
            >>> import sls_jax as sls
            >>> sls.plan(sls.binary(7), 14, 0.5).efficiency_at([0, 0.5]).round(4).tolist()
            [1.0, 1.0]
        """
        problem = replace(self.problem, ts=checks.checked_t_grid(t), aggregate=None)
        # A criterion that has no efficiency refuses here, before any work.
        problem.criterion.efficiency(-1.0, -1.0, 1)
        with one_blas_thread():
            reference = reference_for_plan(problem, np.inf, needs_maximin_design=False)
            values = scenario_values(problem, self.design)
        efficiencies = reference.efficiencies(values, problem)
        if efficiencies is None:
            raise ValueError(f"nothing bounds the optimum of {self.space}: compare values.")
        in_worst_model = efficiencies.min(axis=0)
        return in_worst_model if np.ndim(t) else in_worst_model[0]

    def describe_efficiency(self, digits: int) -> str:
        """The efficiency in a few words and to so many decimals, or the value if there is none."""
        if self.efficiency is None:
            return f"value {self.value:.9g}"
        percent = format_percent(self.efficiency, digits, self.is_lower_bound)
        qualifier = "at least " if self.is_lower_bound else ""
        return f"{self.criterion}-efficiency {qualifier}{percent}"

    def __repr__(self) -> str:
        runs = f"{len(self.points)} runs"
        if self.done:
            runs += f" after {self.done.length}"
        count = len(self.models) * np.size(self.t)
        where = f"at t = {self.t:g}" if count == 1 else f"in the worst of {count:,} scenarios"
        return f"Plan of {runs} on {self.space}: {self.describe_efficiency(2)} {where}"


def design_of_runs(space: Space, runs: PlanRuns) -> Design:
    """The design whose mass at each distinct run is proportional to the run's replicates."""
    keys = next(key for key in (runs.ids, runs.settings, runs.points) if key is not None)
    _, distinct, counts = np.unique(keys, axis=0, return_index=True, return_counts=True)
    settings = None if runs.settings is None else runs.settings[distinct]
    return Design(runs.points[distinct], counts).with_labels(labels_of(space, settings))
