"""An optimal-design problem as frozen data. It says what is wanted, and not how to find it.

A scenario is one space (one model, with one guess of theta) at one value of the asymmetry t. A
plain problem has one space, and each t gets a design of its own. A robust problem has an
aggregate, and one design must serve all its scenarios.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from ..base import checks
from ..criteria.interface import Criterion, Objective
from ..criteria.named import CriterionLike, checked_criterion
from ..designs.prior_runs import PriorRuns
from ..spaces.interface import Origin, Space, checked_space, objective_of
from ..spaces.stacked_models import checked_models
from .prior_runs import PriorRunsLike, checked_done_and_share

_MAX_SCENARIOS = {"maximin": 5_000, "bayesian": 100_000}


class Aggregate(NamedTuple):
    """How a robust problem combines its scenarios into one number to maximise.

    Attributes:
        goal: "maximin" for the minimum efficiency, or "bayesian" for the prior mean of phi.
        prior: A weight for each space at each t, at any scale. None stands for equal weights.
    """

    goal: str
    prior: ArrayLike | None = None


@dataclass(frozen=True, eq=False)
class Problem:
    """An optimal-design problem. `checked_problem` makes one from a user's arguments.

    Attributes:
        spaces: The design spaces. If there are several, they are models on the same settings, one
            for each guess of theta.
        ts: The values of the asymmetry t, in the user's order.
        criterion: The criterion phi.
        aggregate: How the scenarios are combined, or None if each is a problem by itself.
        prior_runs: The runs that the design is to augment, if any.
    """

    spaces: tuple[Space, ...]
    ts: Float[np.ndarray, "ts"]
    criterion: Criterion
    aggregate: Aggregate | None = None
    prior_runs: PriorRuns | None = None

    @property
    def space(self) -> Space:
        """The first space, which is the only one of a plain problem."""
        return self.spaces[0]

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of an array over the scenarios: a row for each space, a column for each t."""
        return len(self.spaces), len(self.ts)

    @property
    def scenario_count(self) -> int:
        """The number of scenarios."""
        return len(self.spaces) * len(self.ts)

    @property
    def prior(self) -> Float[np.ndarray, "spaces ts"]:
        """The weight of each scenario, scaled to sum to 1."""
        given = None if self.aggregate is None else self.aggregate.prior
        return _checked_prior(given, self.shape)

    @property
    def has_symmetric_criterion(self) -> bool:
        """Whether phi treats all the parameters alike. With prior runs, it is assumed not to."""
        return self.criterion.is_symmetric and self.prior_runs is None

    def objective_on(self, space: Space) -> Objective:
        """The criterion, with any prior runs, in the working coordinates of a space."""
        return objective_of(space, self.criterion, self.prior_runs)

    def origin_on(self, space: Space) -> Origin:
        """The record of the space, the criterion and the prior runs, which a result carries."""
        return Origin(space, self.criterion, self.prior_runs)


def checked_problem(
    space: object,
    ts: ArrayLike,
    criterion: CriterionLike,
    aggregate: Aggregate | None = None,
    done: PriorRunsLike = None,
    share: float | None = None,
) -> Problem:
    """The problem that a user's arguments describe, or an error that says what is wrong with them.

    With an `aggregate`, `space` may be a list of models. The other arguments are those of `sweep`.
    """
    spaces = [checked_space(space)] if aggregate is None else checked_models(space)
    grid = checks.checked_t_grid(ts)
    if aggregate is not None:
        count = len(spaces) * len(grid)
        checks.whole_number(
            count, "the number of scenarios", maximum=_MAX_SCENARIOS[aggregate.goal]
        )
        _checked_prior(aggregate.prior, (len(spaces), len(grid)))
        if aggregate.prior is not None:  # A copy, since the user may change the original.
            aggregate = aggregate._replace(prior=np.array(aggregate.prior, np.float64))
    criterion = checked_criterion(criterion)
    prior_runs = checked_done_and_share(spaces[0], done, share)
    if aggregate is not None and aggregate.goal == "maximin" and not criterion.has_efficiency:
        raise ValueError(
            "maximin compares efficiencies, and a custom criterion has none: use bayesian."
        )
    return Problem(tuple(spaces), grid, criterion, aggregate, prior_runs)


def _checked_prior(prior: ArrayLike | None, shape: tuple[int, int]) -> np.ndarray:
    """The user's weights of the scenarios, in this shape and scaled to sum to 1."""
    weights = np.ones(shape) if prior is None else checks.finite_array(prior, "prior")
    if weights.shape not in (shape, (shape[0] * shape[1],)):
        raise ValueError(
            f"prior must have a weight for each of {shape[0]} models at each of {shape[1]} values "
            f"of t, in the shape {shape}, but its shape is {weights.shape}."
        )
    weights = checks.checked_masses(weights.ravel(), "prior", weights.size)
    return (weights / weights.sum()).reshape(shape)
