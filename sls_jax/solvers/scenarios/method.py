"""Newton's method for the least efficiency: it also finds the weights of the scenarios."""

from collections.abc import Iterator

import numpy as np

from ...designs.design import Design
from ..method import Pause, Saved
from ..newton.interior import Iterate
from ..newton.method import Newton
from .problem import ScenarioProblem
from .saddle import Saddle, balance


class Maximin(Newton):
    def __init__(self, problem: ScenarioProblem) -> None:
        super().__init__(problem)
        self._certifier, self._best = problem.certifier, problem.optima.ceilings
        self._scales = problem.prior.ravel() / problem.objective.weights
        self._weigh(problem.prior.ravel())

    def results(self, pause: Pause) -> Iterator[Design]:
        shares = self._shares
        lean = self._without_traces()
        if lean is not None:
            yield self._design(lean[0], lean[1].weights)
        self._weigh(shares)
        yield self._design(self._ids, self._weights)

    def save(self, run: int) -> Saved:
        return super().save(run) | {"shares": self._shares}

    def restore(self, run: int, saved: Saved) -> None:
        super().restore(run, saved)
        self._weigh(saved["shares"])

    def _optimise(self, ids: np.ndarray, here: Iterate, barrier: float, target: float) -> Iterate:
        store = self.problem.store
        saddle = Saddle(store, self._certifier.compound, self._best, self._scales, store.rows(ids))
        weights, shares = balance(saddle, here.weights, self._shares, barrier, target)
        self._weigh(shares)
        return self._iterate(ids, weights) or here

    def _weigh(self, shares: np.ndarray) -> None:
        self._shares, self._objective = shares, self._certifier.set_scenario_weights(shares)
