"""Certificates for a design that serves several scenarios.

For any weights, the weighted sum of their phi obeys Lemma 4. A prior gives the weights. For the
least efficiency, any that the solver proposes give a true ceiling, and the best give a tight one.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..base.algebra import EPSILON
from ..base.devices import Devices
from ..base.twofold import Twofold, product
from ..criteria.interface import Criterion
from ..criteria.mixture import Mixture, Summed
from ..criteria.moments import Moments, Quadratic
from ..designs.design import Design
from ..kernels.interface import Report, Scan
from ..spaces.interface import Space
from .choice import certifier_for
from .goals import Goal, Mean
from .interface import NO_POINTS, Verdict
from .peaks import Squares
from .values import Views, within_span


class _Appraisal(NamedTuple):
    """A design in each scenario. Unless it `is_regular` there, its own psi says nothing."""

    design: Design
    values: Float[np.ndarray, "k"]
    bounds: Float[np.ndarray, "k"]
    doubts: Float[np.ndarray, "k"]
    is_regular: np.ndarray
    squares: Squares


class ScenarioCertifier:
    """`space` holds the rows of all the `models`. A solver may replace `mixture`'s weights.

    Where the space cannot be scanned, `ceilings` has one for each scenario.
    """

    def __init__(
        self,
        space: Space,
        models: Sequence[Space],
        criterion: Criterion,
        mixture: Mixture,
        goal: Goal,
        devices: Devices | None,
        ceilings: np.ndarray | None,
    ) -> None:
        self._space, self._models, self._criterion = space, models, criterion
        self.mixture, self._goal, self._devices, self._ceilings = mixture, goal, devices, ceilings
        self._latest: _Appraisal | None = None

    def weigh(self, shares: np.ndarray) -> Mixture:
        self.mixture = replace(self.mixture, weights=self._goal.weights(shares))
        return self.mixture

    def kind(self, design: Design) -> str:
        if self._ceilings is not None:
            return "relaxation"
        return "search" if self._space.is_continuous else "scan"

    def worst_point(self, design: Design, verdict: Verdict, t: float) -> np.ndarray:
        """Where the sum had no scan, it is that of the scenario with the most weight."""
        if verdict.worst.ids.size:
            return np.asarray(self._space.points_at(verdict.worst.ids)[0])
        place, ts = int(self.mixture.weights.argmax()), self.mixture.ts
        model = self._models[place * len(self._models) // len(ts)]
        alone, design = certifier_for(model, self._criterion, None, False), model.adopt(design)
        return alone.worst_point(design, alone.certify([design], ts[[place]])[0], float(ts[place]))

    def estimate(
        self, moments: Moments, ts: np.ndarray, count: int, report: Report
    ) -> list[Verdict]:
        own, mixture = Moments(moments.mean[0], moments.covariance[0]), self.mixture
        with np.errstate(all="ignore"):  # A run may have broken down.
            reading, values = mixture.read(own, 0.0), np.asarray(mixture.read_each(own).value)
        if reading.singular:
            return [Verdict.of_singular()]
        scan, values = NO_POINTS, np.where(mixture.weights > 0, values, 0)
        if self._ceilings is None:
            scan = self._space.store.scan(reading.psi, count, self._devices, report)
        peak = scan.values.max(initial=0)
        return [self._verdict(values, 0 * values, float(reading.bound), peak, scan)]

    def certify(
        self, designs: Sequence[Design], ts: np.ndarray, report: Report = None
    ) -> list[Verdict]:
        return [self._certified(design, report) for design in designs]

    def values(self, design: Design) -> Float[np.ndarray, "k"]:
        """Each scenario's phi."""
        return self._appraised(design).values

    def _appraised(self, design: Design) -> _Appraisal:
        if self._latest is not None and self._latest.design is design:
            return self._latest
        mixture, count = self.mixture, len(self.mixture.ts) // len(self._models)
        designs = [model.adopt(design) for model in self._models]
        each = [model.sums([own]) for model, own in zip(self._models, designs, strict=True)]
        owner = np.arange(len(self._models)).repeat(count)
        sums, errors = Twofold.joined([x for x, _ in each]), np.concatenate([x for _, x in each])
        views = Views.of_sums(sums.at(owner), errors[owner], mixture.each, mixture.ts)
        verdicts, reading, shares = views.appraise(mixture.ts)
        is_regular = np.array([not each.singular for each in verdicts])
        for k, t in enumerate(mixture.ts if self._criterion.allows_singular else ()):
            parts = self._models[owner[k]], self._criterion, designs[owner[k]]
            if within := within_span(
                *parts, t, views.frames.doubt[k], not self._space.is_continuous
            ):
                verdicts[k], is_regular[k] = within.appraise(mixture.ts[[k]])[0][0], False
        values, bounds, doubts = np.array([(x.value, x.bound, x.doubt) for x in verdicts]).T
        squares = Squares.above(views.frames, reading, mixture.ts, shares)
        figures = values, (1 - shares) * bounds, doubts
        self._latest = _Appraisal(design, *figures, is_regular, squares)
        return self._latest

    def _certified(self, design: Design, report: Report) -> Verdict:
        self._space.search_from([design])
        found, weights = self._appraised(design), self.mixture.weights
        if (found.values[weights > 0] == -np.inf).any():
            return Verdict.of_singular()
        values, bounds = (np.where(weights > 0, x, 0) for x in (found.values, found.bounds))
        bound, peak, scan = (1 - 2 * EPSILON) * math.fsum(weights * bounds), np.inf, NO_POINTS
        if self._ceilings is None and found.is_regular[weights > 0].all():
            peak, scan = self._peak(found.squares, report)
        return self._verdict(values, found.doubts, bound, peak, scan)

    def ceiling(self, moments: Moments, t: float, report: Report) -> float:
        mixture = self.mixture
        if self._ceilings is not None:
            return np.inf
        roots = np.asarray(mixture.read_each(moments).root)
        means = np.asarray(mixture.each.whole(mixture.by_scenario(moments)).mean)
        peak = self._peak(Squares.of_roots(roots, means, mixture.ts), report)[0]
        overlaps = product(roots.mT, mixture.each.targets)
        terms = [
            mixture.weights[k] * mixture.criterion.intercept(mixture.scenario(k), overlaps.at(k))
            for k in np.flatnonzero(mixture.weights).tolist()
        ]
        rounding = 2 * EPSILON * (peak + np.abs(terms).sum())
        return self._goal.ceiling(math.fsum([peak, *terms]) + rounding, mixture.weights)

    def _verdict(
        self, values: np.ndarray, doubts: np.ndarray, bound: float, peak: float, scan: Scan
    ) -> Verdict:
        """`bound` and `peak` are those of the weighted sum."""
        goal, mixture = self._goal, self.mixture
        if self._ceilings is None:
            above = sum(Mean().value(values, doubts, mixture.weights)) + max(0.0, peak - bound)
        else:
            above = sum(Mean().value(self._ceilings, 0 * doubts, mixture.weights))
        value, doubt = goal.value(values, doubts, mixture.weights)
        own = goal.bound(value, bound)
        worst = Scan(scan.values * (own / bound), scan.ids)
        return Verdict(value, own, np.inf, 0.0, worst, doubt).under(
            goal.ceiling(above, mixture.weights)
        )

    def _peak(self, squares: Squares, report: Report) -> tuple[float, Scan]:
        """No less than the maximum of their weighted sum over the exact rows."""
        models, mixture = self._models, self.mixture
        weights = mixture.weights.reshape(len(models), -1)
        summed = squares.of_new(mixture.each.earlier).summed(weights, self._reach)
        errors = np.array([np.zeros(x.basis.dimension) + x.basis.row_error for x in models])
        upper, slips = summed.for_scan(errors)
        psi: Quadratic = Summed(*upper) if len(models) > 1 else upper.at(0)
        scan = self._space.store.scan(psi, 1, self._devices, report)
        peak = (1 + len(models) * EPSILON) * scan.values[0]
        return float((np.sqrt(peak) + np.linalg.norm(slips)) ** 2), scan

    @cached_property
    def _reach(self) -> float:
        """No row of any model is longer."""
        store = self._space.store
        largest = 1.0 if store.streams else max(store.all_rows.max(), -store.all_rows.min())
        return float(1.01 * largest * self._space.basis.dimension**0.5)
