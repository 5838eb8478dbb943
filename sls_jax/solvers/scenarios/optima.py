"""Each scenario's own optimum, which its efficiency is measured against."""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...base.algebra import one_blas_thread
from ...base.double_double import DoubleDouble
from ...certificates.evaluation import WhitenedDesigns
from ...certificates.interface import gap_and_efficiency
from ...certificates.relaxation.certifier import RelaxationCertifier
from ...certificates.upper_quadratics import UpperQuadratics
from ...criteria.compound import CompoundObjective
from ...criteria.interface import Criterion, Objective
from ...criteria.moments import Quadratic
from ...spaces.interface import Space, objective_of
from ..job import Job
from ..newton.path import first_support, is_small, solve_supports
from ..options import Options, Tolerance
from ..problem import Problem
from ..solutions import Interrupted, Solution


class Optima(NamedTuple):
    """For each scenario: a ceiling on its optimum, and a value that some design reaches."""

    ceilings: Float[np.ndarray, "k"]
    reached: Float[np.ndarray, "k"]


def optima_of(
    models: Sequence[Space], ts: np.ndarray, criterion: Criterion, options: Options, deadline: float
) -> Optima:
    found = np.full((2, len(models), len(ts)), np.nan)
    with one_blas_thread():
        first = models[0]
        is_batch = models[1:] and not first.is_continuous
        if is_batch and is_small(first.store, objective_of(first, criterion)):
            found[:] = _together(models, ts, criterion, options.tolerance(False))
        for k in np.flatnonzero(np.isnan(found).any((0, 2))).tolist():
            left = max(1e-9, deadline - time.monotonic()) / 2  # The design needs time too.
            options = replace(options, time_limit=left if left < np.inf else None)
            try:
                found[:, k] = _alone(Problem(models[k], ts, criterion, options))
            except Interrupted:  # What had finished is no part of the answer.
                raise KeyboardInterrupt from None
    return Optima(*found.reshape(2, -1))


def _alone(problem: Problem) -> Optima:
    if problem.method == "search" and isinstance(
        certifier := problem.certifier, RelaxationCertifier
    ):
        ceilings = np.empty(len(problem.ts))
        for k in problem.order.tolist():
            ceilings[k] = certifier.upper_bound(None, float(problem.ts[k]), None)
        return Optima(ceilings, np.full(len(ceilings), -np.inf))
    found = Job(problem).run(None)
    reached = np.array([each.value - each.gap for each in found])
    return Optima(ceilings_of(found, problem.criterion.degree), reached)


def ceilings_of(found: Sequence[Solution], degree: float) -> np.ndarray:
    """The upper bound on the optimum that each solution's certificate gives."""
    values, gaps = np.array([(each.value, each.gap) for each in found]).T
    ceilings = np.nextafter(values + gaps, np.inf)
    if degree:  # Far from the optimum, the gap of a variance reaches past zero.
        shares = np.array([each.efficiency_bound for each in found])
        sharper = np.minimum(ceilings, (1 - 1e-6) * values * shares**degree)
        ceilings = np.where(shares > 0, sharper, ceilings)
    return ceilings


class _Models(NamedTuple):
    """Scenarios as a batch for Newton's steps on their supports."""

    mixture: CompoundObjective
    columns: Float[np.ndarray, "models q n"]
    owner: np.ndarray

    def objective(self, live: np.ndarray) -> Objective:
        return self.mixture.scenario(live)

    def rows(self, live: np.ndarray, ids: np.ndarray) -> np.ndarray:
        return np.asarray(self.columns[self.owner[live, None], :, ids])

    def peaks(self, live: np.ndarray, psi: Quadratic) -> tuple[np.ndarray, np.ndarray]:
        peaks, ids = np.empty(len(live)), np.empty(len(live), int)
        step = max(1, 2**15 // self.columns[0].size)  # So that a block stays in the cache.
        for part in (slice(low, low + step) for low in range(0, len(live), step)):
            shifted = self.columns[self.owner[live[part]]] - psi.centre[part, :, None]
            values = np.einsum("kin,kin->kn", psi.matrix[part] @ shifted, shifted)
            peaks[part], ids[part] = values.max(1), values.argmax(1)
        return peaks + psi.offset, ids


def _together(
    models: Sequence[Space], ts: np.ndarray, criterion: Criterion, tolerance: Tolerance
) -> np.ndarray:
    """All scenarios in one batch, and certified in one. NaN where that falls short."""
    owner = np.arange(len(models)).repeat(len(ts))
    objectives = [objective_of(model, criterion) for model in models]
    mixture = CompoundObjective.from_objectives(objectives, ts, np.ones(len(owner)))
    batch = _Models(mixture, np.array([model.store.all_rows.T for model in models]), owner)
    starts = zip(*(first_support(model.store) for model in models), strict=True)
    ids, weights, _ = solve_supports(
        batch, tolerance, mixture.ts, *(np.array(x)[owner] for x in starts)
    )
    weights = np.where(np.isfinite(weights).all(1, keepdims=True), weights, 1)
    supports = zip(*(x.reshape(len(models), len(ts), -1) for x in (ids, weights)), strict=True)
    each = [
        model.sums(list(map(model.design, *support)))
        for model, support in zip(models, supports, strict=True)
    ]
    sums = DoubleDouble.concatenate([own for own, _ in each])
    views = WhitenedDesigns.of_sums(
        sums, np.concatenate([x for _, x in each]), mixture.scenario_objectives, mixture.ts
    )
    verdicts, reading, shares = views.evaluate(mixture.ts)
    squares = UpperQuadratics.above_psi(views.whitening, reading, mixture.ts, shares)
    errors = np.array([model.basis.row_error for model in models])[owner]
    upper, slips = squares.with_prior_runs(mixture.scenario_objectives.prior_moments).for_scan(
        errors
    )
    peaks = (np.sqrt(batch.peaks(np.arange(len(owner)), upper)[0]) + slips) ** 2
    values, bounds, doubts = np.array([(x.value, x.bound, x.rounding_error) for x in verdicts]).T
    gaps = gap_and_efficiency(peaks, (1 - shares) * np.asarray(reading.bound))[0] + doubts
    holds = (values > -np.inf) & (gaps <= tolerance.limit(np.where(values > -np.inf, bounds, 0)))
    found = np.where(holds, [np.nextafter(values + gaps, np.inf), values - gaps], np.nan)
    return found.reshape(2, len(models), -1)
