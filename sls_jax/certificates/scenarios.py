"""The certifier of a robust problem, in which one design serves several scenarios.

A *scenario* is one model at one t, and the *aggregate* of their values is what is maximised. For
any weights, the weighted sum of the scenarios' phi is concave, and so obeys Lemma 4 of the paper:
no design improves on it by more than max psi - bound. For a Bayesian design the prior gives the
weights. For a maximin design, any weights that the solver proposes give a true upper bound on the
minimum efficiency, and the best give a tight one.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from jaxtyping import Float

from ..base.algebra import EPSILON
from ..base.double_double import DoubleDouble, accurate_matmul
from ..base.hardware import Devices
from ..criteria.compound import CompoundObjective, QuadraticSum
from ..criteria.moments import Moments, Quadratic
from ..designs.design import Design
from ..kernels.interface import Scan, ScanProgress
from ..problems.problem import Problem
from ..spaces.interface import Space
from .aggregates import AggregateFunction, weighted_sum
from .batch import EvaluatedDesigns, evaluate_designs
from .interface import EMPTY_SCAN, Certifier, OptimalityGap
from .relaxation.optima import RelaxedOptima
from .upper_quadratics import UpperQuadratics

# With targets of full rank, the scenarios of a cube have nearly the same optimum. A joint bound
# then pays only for a design that is this near to their own optima, relative to the mean of psi.
_GAP_FOR_JOINT_BOUND = 2e-3
# With more objects than this, it costs too much.
_MAX_JOINT_Q = 256


@dataclass(frozen=True, eq=False, kw_only=True)
class ScenarioCertifier(Certifier):
    """Certifies a design for an aggregate of scenarios, by one scan of a weighted sum of their psi.

    Attributes:
        space: The space that is scanned. It holds the rows of all the models side by side.
        models: The space of each model.
        problem: Gives the criterion and the prior runs.
        compound: The weighted sum of the scenarios' phi.
        aggregate: What is maximised.
        devices: The devices among which a large scan is divided, or None for the default.
        upper_bounds: None if the space is scanned. Otherwise it is a function that gives an upper
            bound on each scenario's optimum.
        certifier_of_model: Makes the certifier of one model by itself.
        relaxed_optima: For a cube that is not scanned, what bounds the weighted sum as a whole.
    """

    space: Space
    models: Sequence[Space]
    problem: Problem
    compound: CompoundObjective
    aggregate: AggregateFunction
    devices: Devices | None
    upper_bounds: Callable[[], Float[np.ndarray, "k"]] | None
    certifier_of_model: Callable[[Space], Certifier]
    relaxed_optima: RelaxedOptima | None = None
    # The evaluation of the latest design. It does not depend on the weights, so copies share it.
    _last_evaluated: dict[Design, EvaluatedDesigns] = field(default_factory=dict)

    def with_scenario_weights(self, scenario_weights: np.ndarray | None) -> "ScenarioCertifier":
        """The certifier with these weights, which sum to 1. None leaves the weights as they are."""
        if scenario_weights is None:
            return self
        weights = self.aggregate.weights(scenario_weights)
        return replace(self, compound=replace(self.compound, weights=weights))

    def scenario_values(self, design: Design) -> Float[np.ndarray, "k"]:
        """The value of phi in each scenario."""
        return np.array([optimality.value for optimality in self._evaluated(design).optimalities])

    def certify(
        self, designs: Sequence[Design], ts: np.ndarray, report: ScanProgress = None
    ) -> list[OptimalityGap]:
        """The certified gap of each design in the aggregate. `ts` is not used."""
        return [self._certified(design, report) for design in designs]

    def estimate(
        self, moments: Moments, ts: np.ndarray, count: int, report: ScanProgress
    ) -> list[OptimalityGap]:
        """The gap in plain float64, for a batch of one: a robust problem has a single task."""
        moments = Moments(moments.mean[0], moments.covariance[0])
        with np.errstate(all="ignore"):  # A solver may have broken down.
            evaluation = self.compound.evaluate(moments, 0.0)  # Each scenario uses its own t.
            values = np.asarray(self.compound.evaluate_scenarios(moments).value)
        if evaluation.singular:
            return [OptimalityGap.of_singular()]
        scan = EMPTY_SCAN
        if self.upper_bounds is None:
            scan = self.space.store.scan(evaluation.psi, count, self.devices, report)
        max_psi = scan.values.max(initial=0)
        errors = np.zeros_like(values)
        return [self._aggregated(values, errors, float(evaluation.bound), max_psi, scan, report)]

    def upper_bound(self, moments: Moments, t: float, report: ScanProgress) -> float:
        """An upper bound on the aggregate, from the tangents of the phi at these moments."""
        if self.upper_bounds is not None:
            return np.inf  # `certify` has used those, and there is no scan to do better.
        compound = self.compound
        objectives = compound.scenario_objectives
        roots = np.asarray(compound.evaluate_scenarios(moments).root)
        means = np.asarray(objectives.combined_moments(compound.moments_by_scenario(moments)).mean)
        quadratics = UpperQuadratics.of_roots(roots, means, compound.ts)
        maximum, _ = self._maximum(quadratics.with_prior_runs(objectives.prior_moments), report)
        overlaps = accurate_matmul(roots.mT, objectives.targets)
        offsets = [
            compound.weights[k]
            * compound.criterion.tangent_offset(compound.scenario(k), overlaps.at(k))
            for k in np.flatnonzero(compound.weights).tolist()
        ]
        rounding = 2 * EPSILON * (maximum + np.abs(offsets).sum())
        of_weighted_sum = math.fsum([maximum, *offsets]) + rounding
        return self.aggregate.upper_bound(of_weighted_sum, compound.weights)

    def certificate_kind(self, design: Design) -> str:
        """A "relaxation" if the space is not scanned, a "search" on intervals, or else a "scan"."""
        if self.upper_bounds is not None:
            return "relaxation"
        return "search" if self.space.is_continuous else "scan"

    def worst_point(self, design: Design, optimality: OptimalityGap, t: float) -> np.ndarray:
        """The scan's worst point; or, without a scan, that of the scenario with the most weight."""
        if optimality.worst_points.ids.size:
            return np.asarray(self.space.points_at(optimality.worst_points.ids)[0])
        scenario = int(self.compound.weights.argmax())
        ts = self.compound.ts[[scenario]]
        model = self.models[self._model_indices[scenario]]
        certifier = self.certifier_of_model(model)
        design = model.align_design(design)
        (alone,) = certifier.certify([design], ts)
        return certifier.worst_point(design, alone, float(ts[0]))

    @property
    def _model_indices(self) -> np.ndarray:
        """For each scenario, the index of its model."""
        return np.arange(len(self.models)).repeat(len(self.problem.ts))

    def _evaluated(self, design: Design) -> EvaluatedDesigns:
        """The design in every scenario, as one batch."""
        if design not in self._last_evaluated:
            aligned = [model.align_design(design) for model in self.models]
            sums, errors = zip(
                *(model.sums([own]) for model, own in zip(self.models, aligned, strict=True)),
                strict=True,
            )
            indices = self._model_indices
            self._last_evaluated.clear()
            self._last_evaluated[design] = evaluate_designs(
                self.problem,
                [self.models[index] for index in indices.tolist()],
                [aligned[index] for index in indices.tolist()],
                (DoubleDouble.concatenate(sums).at(indices), np.concatenate(errors)[indices]),
                self.compound.scenario_objectives,
                self.compound.ts,
                # On intervals, no float64 setting lies exactly at a singular optimum.
                strict=not self.space.is_continuous,
            )
        return self._last_evaluated[design]

    def _certified(self, design: Design, report: ScanProgress) -> OptimalityGap:
        """The certified gap of one design. A scenario with no weight may be singular."""
        self.space.set_search_starts([design])
        evaluated = self._evaluated(design)
        weights = self.compound.weights
        has_weight = weights > 0
        values = self.scenario_values(design)
        if (values[has_weight] == -np.inf).any():
            return OptimalityGap.of_singular()
        errors = np.array([optimality.rounding_error for optimality in evaluated.optimalities])
        bounds = np.where(has_weight, evaluated.least_bounds, 0)
        bound = (1 - 2 * EPSILON) * math.fsum(weights * bounds)
        if self.upper_bounds is None and evaluated.has_psi[has_weight].all():
            max_psi, scan = self._maximum(evaluated.above_psi, report)
            return self._aggregated(values, errors, bound, max_psi, scan, report)
        return self._aggregated(values, errors, bound, np.inf, EMPTY_SCAN, report)

    def _aggregated(
        self,
        values: np.ndarray,
        errors: np.ndarray,
        bound: float,
        max_psi: float,
        scan: Scan,
        report: ScanProgress,
    ) -> OptimalityGap:
        """The figures of the aggregate.

        Args:
            values: The value of phi in each scenario.
            errors: Their rounding errors.
            bound: The bound of the weighted sum.
            max_psi: The maximum of its psi, which is not used if the space is not scanned.
            scan: The points where its psi is largest.
            report: A function to tell of the progress of a relaxation, or None.
        """
        weights = self.compound.weights
        if self.upper_bounds is None:
            total, total_error = weighted_sum(values, errors, weights)
            of_weighted_sum = total + total_error + float(np.maximum(0.0, max_psi - bound))
        else:
            total, total_error = weighted_sum(self.upper_bounds(), 0 * errors, weights)
            of_weighted_sum = total + total_error
            gap = of_weighted_sum - weighted_sum(values, errors, weights)[0]
            of_weighted_sum = min(of_weighted_sum, self._joint_bound(gap / bound, report))
        value, error = self.aggregate.value(values, errors, weights)
        scale = self.aggregate.gap_scale(value, bound)
        # In the units of the aggregate, these values exceed `scale` where psi exceeds its bound.
        worst_points = Scan(scan.values * (scale / bound), scan.ids)
        optimality = OptimalityGap(value, scale, np.inf, 0.0, worst_points, error)
        return optimality.with_upper_bound(self.aggregate.upper_bound(of_weighted_sum, weights))

    def _joint_bound(self, relative_gap: float, report: ScanProgress) -> float:
        """An upper bound on the weighted sum from one relaxation, or infinity where none pays."""
        compound = self.compound
        if self.relaxed_optima is None or self.problem.space.q > _MAX_JOINT_Q:
            return np.inf
        if relative_gap > _GAP_FOR_JOINT_BOUND and not compound.rank_deficient:
            return np.inf
        if not self.aggregate.can_use_upper_bound:
            return np.inf
        return self.relaxed_optima.joint_bound(compound.ts, compound.weights, report)

    def _maximum(self, quadratics: UpperQuadratics, report: ScanProgress) -> tuple[float, Scan]:
        """An upper bound on the weighted sum of the quadratics over the exact rows, and a scan."""
        models = self.models
        weights = self.compound.weights.reshape(len(models), -1)
        by_model = quadratics.weighted_sum(weights, self._longest_row())
        row_errors = [np.zeros(model.basis.dimension) + model.basis.row_error for model in models]
        to_scan, margins = by_model.for_scan(np.array(row_errors))
        psi: Quadratic = QuadraticSum(*to_scan) if len(models) > 1 else to_scan.at(0)
        scan = self.space.store.scan(psi, 1, self.devices, report)
        maximum = (1 + len(models) * EPSILON) * scan.values[0]
        return float((np.sqrt(maximum) + np.linalg.norm(margins)) ** 2), scan

    def _longest_row(self) -> float:
        """An upper bound on the length of any row of any model."""
        return float(1.01 * self.space.store.largest_entry() * self.space.basis.dimension**0.5)
