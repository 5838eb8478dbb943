"""`plan`: check the request, search the region that fits the space, and judge what is found."""

import time
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ...base import checks
from ...base.algebra import one_blas_thread
from ...certificates.choice import must_relax
from ...criteria.interface import Criterion
from ...criteria.named import CriterionLike, checked_criterion
from ...designs.design import Design
from ...spaces.classes import WeightClasses
from ...spaces.cube import binary
from ...spaces.interface import Space
from ...spaces.stack import checked_models
from ...spaces.stages import Done, made_runs, staged
from .finding import Request, found_runs, singular_plans
from .optima import optima_for
from .result import Plan, merged, values_under

MAX_RUNS = 100_000
MAX_Q = 300
_MOST_SCENARIOS = 1000
# The relative gain for which a setting gets further digits.
_WORTH_A_DIGIT = 1e-4


def plan(
    space: Space | Sequence[Space],
    runs: int,
    t: ArrayLike,
    criterion: CriterionLike = "D",
    *,
    replicates: bool = True,
    seed: int = 0,
    done: Done = None,
    time_limit: float | None = None,
) -> Plan:
    """The best plan of `runs` new runs that a seeded search finds.

    Args:
        space: One space, or a list of models on the same settings, one for each guess of theta.
        t: One value, or a list. With any list, the least efficiency is made as high as can be.
        replicates: Whether a run may repeat.
        done: Runs already made: a plan, a sheet from `load`, or a table with a run in each row.
        time_limit: Seconds to spend, unless a plan meets the optimum sooner.

    >>> from sls_jax import binary
    >>> plan(binary(7), 14, 0.5)
    Plan of 14 runs on binary(7): D-efficiency 100.00% at t = 0.5
    """
    limit = np.inf if time_limit is None else checks.positive_number(time_limit, "time_limit")
    deadline, ts = time.monotonic() + limit, checks.t_grid(t)
    models = [
        binary(x.q) if isinstance(x, WeightClasses) else x for x in checked_models(space, False)
    ]
    first, rule = models[0], checked_criterion(criterion)
    count = checks.whole_number(len(models) * len(ts), "the scenarios", most=_MOST_SCENARIOS)
    if count > 1 and not rule.has_scale:
        raise ValueError(
            "a custom criterion has no efficiency to compare: give one t and one model."
        )
    runs, made = _checked_runs(first, runs, replicates), made_runs(first, done)
    _require_enough(first, rule, runs, made)
    if made is not None:
        rule = staged(first, rule, made, made.length / (made.length + runs))
    random = np.random.default_rng(checks.whole_number(seed, "seed", 0))
    with one_blas_thread():
        optima = optima_for(models, ts, rule, deadline)
        request = Request(models, ts, rule, runs, bool(replicates), made, deadline, random)
        found = found_runs(request, optima)
        values = values_under(models, rule, merged(first, found), ts)
        if values.min() == -np.inf:
            # In the far tail of a curve, a gradient that the search took for zero is not quite so.
            found = found_runs(request._replace(needs_regular=True), optima)
            values = values_under(models, rule, merged(first, found), ts)
        for other in singular_plans(request, optima) if count == 1 else ():
            rival = values_under(models, rule, merged(first, other), ts)
            margin = _WORTH_A_DIGIT * (abs(rival.min()) if rule.degree else 1)
            if rival.min() - margin > values.min():
                found, values = other, rival
    if values.min() == -np.inf:
        cure = ": add runs" if first.unresolved is None else f", since {first.unresolved}"
        raise ValueError(f"no nonsingular plan of {runs} runs was found on {first}{cure}.")
    shares = optima.efficiencies(values, models, rule)
    return Plan(
        *found,
        t=float(ts[0]) if len(ts) == 1 else ts,
        value=float(values.min() if count == 1 or shares is None else shares.min()),
        efficiencies=shares,
        is_lower_bound=optima.is_lower_bound,
        models=models,
        rule=rule,
        done=made,
    )


def _checked_runs(space: Space, runs: int, replicates: bool) -> int:
    runs = checks.whole_number(runs, "runs", most=MAX_RUNS)
    if not must_relax(space):
        checks.whole_number(space.q, "for a plan, q", most=MAX_Q)
    if not isinstance(replicates, bool | np.bool_):
        raise ValueError(f"replicates must be True or False, not {replicates!r}.")
    if not (replicates or must_relax(space) or space.is_continuous) and runs > space.size:
        raise ValueError(
            f"{runs} runs without replicates need as many points, and {space} has {space.size}: "
            "allow replicates, or ask for fewer runs."
        )
    return runs


def _require_enough(space: Space, criterion: Criterion, runs: int, made: Design | None) -> None:
    if made is None and runs < space.q:
        raise ValueError(
            f"{runs} runs cannot estimate {space.q} parameters: give at least q = {space.q}."
        )
    rank = space.q if made is None else np.linalg.matrix_rank(space.basis.rows(made.points).high)
    if runs < space.q - rank and not criterion.allows_singular:
        raise ValueError(
            f"the runs already made span {rank} of {space.q} dimensions, so {runs} more cannot "
            f"estimate every parameter: give at least {space.q - rank}."
        )
