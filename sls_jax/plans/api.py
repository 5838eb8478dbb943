"""The public function `plan`, and the checks of its arguments."""

import time
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..base import checks
from ..base.algebra import one_blas_thread
from ..criteria.interface import Criterion
from ..criteria.named import CriterionLike, checked_criterion
from ..designs.design import Design
from ..problems.prior_runs import PriorRunsLike, checked_done_and_share, checked_single_runs
from ..problems.problem import Aggregate, Problem
from ..spaces.interface import Space
from ..spaces.stacked_models import checked_models
from .driver import PlanRequest, find_best_runs
from .reference import MAX_EXCHANGE_Q, reference_for_plan
from .result import Plan

MAX_RUNS = 100_000
# The most parameters of a plan, except on a binary cube that is too large to scan and has limits,
# or a criterion other than D, A and I.
MAX_Q = MAX_EXCHANGE_Q
_MAX_SCENARIOS = 1000


def plan(
    space: Space | Sequence[Space],
    runs: int,
    t: ArrayLike,
    criterion: CriterionLike = "D",
    *,
    replicates: bool = True,
    seed: int = 0,
    done: PriorRunsLike = None,
    time_limit: float | None = None,
) -> Plan:
    """The best plan of `runs` new runs that a seeded search finds.

    A plan is an exact design: each of its N runs has the mass 1/N. The search maximises phi(H)
    among such designs, and the result is measured against the optimal design, whose masses are
    free. With several models or values of t, the search maximises the least efficiency over all
    the pairs of a model and a t, which are called scenarios.

    Args:
        space: One space, or a list of models on the same settings, one for each guess of theta.
        runs: The number of new runs, at most 100,000.
        t: The asymmetry of the errors, in [0, 1), or a list of such values.
        criterion: "D", "A", "I", the result of `linear`, `subset` or `custom`, or a `Criterion`.
        replicates: Whether a run may repeat.
        seed: The seed of the search. Without a time limit, it fixes the plan.
        done: Runs already made: a plan, a sheet from `load`, or a table with a run in each row.
        time_limit: Seconds to spend, unless a plan meets the optimum sooner.

    Returns:
        The new runs in random order, with their value and their efficiency.

    Raises:
        ValueError: If an argument is invalid, if the runs are too few to estimate the parameters,
            if the space has too few points for a plan without replicates, or if there are several
            scenarios and no efficiency by which to compare them.

    Example:
        >>> from sls_jax import binary
        >>> plan(binary(7), 14, 0.5)
        Plan of 14 runs on binary(7): D-efficiency 100.00% at t = 0.5
    """
    seconds = np.inf if time_limit is None else checks.positive_number(time_limit, "time_limit")
    deadline = time.monotonic() + seconds
    ts = checks.checked_t_grid(t)
    # A run is a single point, so a space of orbits is replaced by its cube.
    models = [model.unreduced_space for model in checked_models(space, False)]
    space = models[0]
    criterion = checked_criterion(criterion)
    aggregate = _checked_aggregate(len(models) * len(ts), criterion)
    runs = _checked_run_count(space, criterion, runs, replicates)
    done_runs = checked_single_runs(space, done)
    _require_enough_runs(space, criterion, runs, done_runs)
    prior_runs = None
    if done_runs is not None:
        share = done_runs.length / (done_runs.length + runs)
        prior_runs = checked_done_and_share(space, done_runs, share)
    problem = Problem(tuple(models), ts, criterion, aggregate, prior_runs)
    random = np.random.default_rng(checks.whole_number(seed, "seed", 0))

    with one_blas_thread():
        reference = reference_for_plan(problem, deadline)
        request = PlanRequest(problem, runs, bool(replicates), deadline, random)
        new_runs, values = find_best_runs(request, reference)
    _require_nonsingular(space, runs, values)

    efficiencies = reference.efficiencies(values, problem)
    value = values.min() if aggregate is None or efficiencies is None else efficiencies.min()
    return Plan(
        points=new_runs.points,
        settings=new_runs.settings,
        ids=new_runs.ids,
        t=float(ts[0]) if len(ts) == 1 else ts,
        value=float(value),
        efficiencies=efficiencies,
        is_lower_bound=reference.is_lower_bound,
        problem=problem,
        done=done_runs,
    )


def _checked_aggregate(scenario_count: int, criterion: Criterion) -> Aggregate | None:
    """The maximin aggregate if there are several scenarios, and None if there is one."""
    checks.whole_number(scenario_count, "the scenarios", maximum=_MAX_SCENARIOS)
    if scenario_count == 1:
        return None
    if not criterion.has_efficiency:
        raise ValueError(
            "a custom criterion has no efficiency to compare: give one t and one model."
        )
    return Aggregate("maximin")


def _checked_run_count(space: Space, criterion: Criterion, runs: int, replicates: bool) -> int:
    """The number of runs, or an error if no plan of that size can be sought on this space."""
    runs = checks.whole_number(runs, "runs", maximum=MAX_RUNS)
    if not space.needs_relaxation or (space.is_symmetric and criterion.is_symmetric):
        checks.whole_number(space.q, "for a plan, q", maximum=MAX_Q)
    if not isinstance(replicates, bool | np.bool_):
        raise ValueError(f"replicates must be True or False, not {replicates!r}.")
    if not (replicates or space.needs_relaxation or space.is_continuous) and runs > space.size:
        raise ValueError(
            f"{runs} runs without replicates need as many points, and {space} has {space.size}: "
            "allow replicates, or ask for fewer runs."
        )
    return runs


def _require_enough_runs(
    space: Space, criterion: Criterion, runs: int, done_runs: Design | None
) -> None:
    """Raise a ValueError if the new runs and those already made cannot span q dimensions.

    After runs already made, a criterion that allows a singular H is exempt.
    """
    if done_runs is None:
        if runs < space.q:
            raise ValueError(
                f"{runs} runs cannot estimate {space.q} parameters: give at least q = {space.q}."
            )
        return
    rank = np.linalg.matrix_rank(space.basis.rows(done_runs.points).high)
    if runs < space.q - rank and not criterion.allows_singular:
        raise ValueError(
            f"the runs already made span {rank} of {space.q} dimensions, so {runs} more cannot "
            f"estimate every parameter: give at least {space.q - rank}."
        )


def _require_nonsingular(space: Space, runs: int, values: np.ndarray) -> None:
    """Raise a ValueError if the plan with these values is singular in some scenario."""
    if values.min() == -np.inf:
        reason = space.unresolved_reason
        ending = ": add runs" if reason is None else f", since {reason}"
        raise ValueError(f"no nonsingular plan of {runs} runs was found on {space}{ending}.")
