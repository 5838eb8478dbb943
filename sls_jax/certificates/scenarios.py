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
from ..base.double_double import DoubleDouble, accurate_matmul
from ..base.hardware import Devices
from ..criteria.compound import CompoundObjective, QuadraticSum
from ..criteria.interface import Criterion
from ..criteria.moments import Moments, Quadratic
from ..designs.design import Design
from ..kernels.interface import Scan, ScanProgress
from ..spaces.interface import Space
from .aggregates import Aggregate, PriorMean
from .choice import certifier_for
from .evaluation import WhitenedDesigns, whitened_within_span
from .interface import EMPTY_SCAN, OptimalityGap
from .upper_quadratics import UpperQuadratics


class _ScenarioEvaluation(NamedTuple):
    """A design in each scenario. Unless it `is_regular` there, its own psi says nothing."""

    design: Design
    values: Float[np.ndarray, "k"]
    bounds: Float[np.ndarray, "k"]
    doubts: Float[np.ndarray, "k"]
    is_regular: np.ndarray
    squares: UpperQuadratics


class ScenarioCertifier:
    """`space` holds the rows of all the `models`. A solver may replace `mixture`'s weights.

    Where the space cannot be scanned, `ceilings` has one for each scenario.
    """

    def __init__(
        self,
        space: Space,
        models: Sequence[Space],
        criterion: Criterion,
        mixture: CompoundObjective,
        goal: Aggregate,
        devices: Devices | None,
        ceilings: np.ndarray | None,
    ) -> None:
        self._space, self._models, self._criterion = space, models, criterion
        self.compound, self._goal, self._devices, self._ceilings = mixture, goal, devices, ceilings
        self._latest: _ScenarioEvaluation | None = None

    def set_scenario_weights(self, shares: np.ndarray) -> CompoundObjective:
        self.compound = replace(self.compound, weights=self._goal.weights(shares))
        return self.compound

    def certificate_kind(self, design: Design) -> str:
        if self._ceilings is not None:
            return "relaxation"
        return "search" if self._space.is_continuous else "scan"

    def worst_point(self, design: Design, verdict: OptimalityGap, t: float) -> np.ndarray:
        """Where the sum had no scan, it is that of the scenario with the most weight."""
        if verdict.worst_points.ids.size:
            return np.asarray(self._space.points_at(verdict.worst_points.ids)[0])
        place, ts = int(self.compound.weights.argmax()), self.compound.ts
        model = self._models[place * len(self._models) // len(ts)]
        alone, design = (
            certifier_for(model, self._criterion, None, False),
            model.align_design(design),
        )
        return alone.worst_point(design, alone.certify([design], ts[[place]])[0], float(ts[place]))

    def estimate(
        self, moments: Moments, ts: np.ndarray, count: int, report: ScanProgress
    ) -> list[OptimalityGap]:
        own, mixture = Moments(moments.mean[0], moments.covariance[0]), self.compound
        with np.errstate(all="ignore"):  # A run may have broken down.
            reading, values = (
                mixture.evaluate(own, 0.0),
                np.asarray(mixture.evaluate_scenarios(own).value),
            )
        if reading.singular:
            return [OptimalityGap.of_singular()]
        scan, values = EMPTY_SCAN, np.where(mixture.weights > 0, values, 0)
        if self._ceilings is None:
            scan = self._space.store.scan(reading.psi, count, self._devices, report)
        peak = scan.values.max(initial=0)
        return [self._verdict(values, 0 * values, float(reading.bound), peak, scan)]

    def certify(
        self, designs: Sequence[Design], ts: np.ndarray, report: ScanProgress = None
    ) -> list[OptimalityGap]:
        return [self._certified(design, report) for design in designs]

    def scenario_values(self, design: Design) -> Float[np.ndarray, "k"]:
        """Each scenario's phi."""
        return self._appraised(design).values

    def _appraised(self, design: Design) -> _ScenarioEvaluation:
        if self._latest is not None and self._latest.design is design:
            return self._latest
        mixture, count = self.compound, len(self.compound.ts) // len(self._models)
        designs = [model.align_design(design) for model in self._models]
        each = [model.sums([own]) for model, own in zip(self._models, designs, strict=True)]
        owner = np.arange(len(self._models)).repeat(count)
        sums, errors = (
            DoubleDouble.concatenate([x for x, _ in each]),
            np.concatenate([x for _, x in each]),
        )
        views = WhitenedDesigns.of_sums(
            sums.at(owner), errors[owner], mixture.scenario_objectives, mixture.ts
        )
        verdicts, reading, shares = views.evaluate(mixture.ts)
        is_regular = np.array([not each.singular for each in verdicts])
        for k, t in enumerate(mixture.ts if self._criterion.allows_singular else ()):
            parts = self._models[owner[k]], self._criterion, designs[owner[k]]
            if within := whitened_within_span(
                *parts, t, views.whitening.error_bound[k], not self._space.is_continuous
            ):
                verdicts[k], is_regular[k] = within.evaluate(mixture.ts[[k]])[0][0], False
        values, bounds, doubts = np.array(
            [(x.value, x.bound, x.rounding_error) for x in verdicts]
        ).T
        squares = UpperQuadratics.above_psi(views.whitening, reading, mixture.ts, shares)
        figures = values, (1 - shares) * bounds, doubts
        self._latest = _ScenarioEvaluation(design, *figures, is_regular, squares)
        return self._latest

    def _certified(self, design: Design, report: ScanProgress) -> OptimalityGap:
        self._space.set_search_starts([design])
        found, weights = self._appraised(design), self.compound.weights
        if (found.values[weights > 0] == -np.inf).any():
            return OptimalityGap.of_singular()
        values, bounds = (np.where(weights > 0, x, 0) for x in (found.values, found.bounds))
        bound, peak, scan = (1 - 2 * EPSILON) * math.fsum(weights * bounds), np.inf, EMPTY_SCAN
        if self._ceilings is None and found.is_regular[weights > 0].all():
            peak, scan = self._peak(found.squares, report)
        return self._verdict(values, found.doubts, bound, peak, scan)

    def upper_bound(self, moments: Moments, t: float, report: ScanProgress) -> float:
        mixture = self.compound
        if self._ceilings is not None:
            return np.inf
        roots = np.asarray(mixture.evaluate_scenarios(moments).root)
        means = np.asarray(
            mixture.scenario_objectives.combined_moments(mixture.moments_by_scenario(moments)).mean
        )
        peak = self._peak(UpperQuadratics.of_roots(roots, means, mixture.ts), report)[0]
        overlaps = accurate_matmul(roots.mT, mixture.scenario_objectives.targets)
        terms = [
            mixture.weights[k]
            * mixture.criterion.tangent_offset(mixture.scenario(k), overlaps.at(k))
            for k in np.flatnonzero(mixture.weights).tolist()
        ]
        rounding = 2 * EPSILON * (peak + np.abs(terms).sum())
        return self._goal.upper_bound(math.fsum([peak, *terms]) + rounding, mixture.weights)

    def _verdict(
        self, values: np.ndarray, doubts: np.ndarray, bound: float, peak: float, scan: Scan
    ) -> OptimalityGap:
        """`bound` and `peak` are those of the weighted sum."""
        goal, mixture = self._goal, self.compound
        if self._ceilings is None:
            above = sum(PriorMean().value(values, doubts, mixture.weights)) + max(0.0, peak - bound)
        else:
            above = sum(PriorMean().value(self._ceilings, 0 * doubts, mixture.weights))
        value, doubt = goal.value(values, doubts, mixture.weights)
        own = goal.gap_scale(value, bound)
        worst = Scan(scan.values * (own / bound), scan.ids)
        return OptimalityGap(value, own, np.inf, 0.0, worst, doubt).with_upper_bound(
            goal.upper_bound(above, mixture.weights)
        )

    def _peak(self, squares: UpperQuadratics, report: ScanProgress) -> tuple[float, Scan]:
        """No less than the maximum of their weighted sum over the exact rows."""
        models, mixture = self._models, self.compound
        weights = mixture.weights.reshape(len(models), -1)
        summed = squares.with_prior_runs(mixture.scenario_objectives.prior_moments).weighted_sum(
            weights, self._reach
        )
        errors = np.array([np.zeros(x.basis.dimension) + x.basis.row_error for x in models])
        upper, slips = summed.for_scan(errors)
        psi: Quadratic = QuadraticSum(*upper) if len(models) > 1 else upper.at(0)
        scan = self._space.store.scan(psi, 1, self._devices, report)
        peak = (1 + len(models) * EPSILON) * scan.values[0]
        return float((np.sqrt(peak) + np.linalg.norm(slips)) ** 2), scan

    @cached_property
    def _reach(self) -> float:
        """No row of any model is longer."""
        store = self._space.store
        largest = 1.0 if store.is_lattice else max(store.all_rows.max(), -store.all_rows.min())
        return float(1.01 * largest * self._space.basis.dimension**0.5)
