"""The settings that a plan may use on intervals."""

import numpy as np

from ...criteria.interface import Criterion, Objective, Reading
from ...criteria.moments import Moments
from ...formulas.factors import Interval
from ...solvers.api import solve
from ...spaces.interface import Space
from ...spaces.model import Model

_NEIGHBOURS, _MOST_LOSS = 2000, 4e-5


def settable(space: Space, t: float, criterion: Criterion) -> tuple[Space, float]:
    """Rounded settings at and around the optimum and on the grid, and the optimum's value.

    The best plan of few runs lies a little off the optimum's points.
    """
    assert isinstance(space, Model)
    best, columns = solve(space, t, criterion), space.formula.intervals
    support = np.reshape(np.asarray(best.design.settings), (best.design.length, -1))
    random = np.random.default_rng(0)
    near = random.choice(support, _NEIGHBOURS)
    for column in columns:
        low, high = space.formula.factors[column].codes
        room = np.minimum(near[:, column] - low, high - near[:, column])
        near[:, column] += room * random.uniform(-1, 1, len(near)) ** 3 / 2
    table = np.vstack([support, near, space.table])
    for column in columns:
        ends = Interval(*space.formula.factors[column].codes.tolist())
        table[:, column] = ends.rounded(table[:, column])
    pool = Model(space.formula, space.theta, np.unique(table, axis=0), space.average)
    return pool, best.value


def tidied(pool: Space, objective: Objective, t: float, ids: np.ndarray) -> np.ndarray:
    """Runs at 18.7 and at 18.8 become replicates, if that costs next to nothing."""

    def reading(ids: np.ndarray) -> Reading:
        kinds, counts = np.unique(ids, return_counts=True)
        return objective.read(Moments.of(pool.store.rows(kinds), counts / len(ids)), t)

    first = reading(ids)
    kinds, counts = np.unique(ids, return_counts=True)
    for kind in kinds[np.argsort(counts, kind="stable")]:
        others = np.setdiff1d(ids, kind)
        apart = np.linalg.norm(pool.store.rows(others) - pool.store.rows(kind[None]), axis=1)
        trial = np.where(ids == kind, others[apart.argmin()], ids) if others.size else ids
        after = reading(trial)
        if not after.singular and after.value >= first.value - _MOST_LOSS * first.bound:
            ids = trial
    return ids
