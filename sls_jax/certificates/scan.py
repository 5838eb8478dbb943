"""The certifier that finds the maximum of psi by looking at every point of the space.

On intervals the scan is a thorough search, which is no proof, and the certificate says so.
"""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from ..base.algebra import EPSILON, outer
from ..base.double_double import accurate_matmul
from ..base.hardware import Devices
from ..criteria.interface import Objective
from ..criteria.moments import Moments, Quadratic
from ..designs.design import Design
from ..kernels.interface import Scan, ScanProgress, scan_quadratics
from ..problems.problem import Problem
from ..spaces.interface import Space, design_moments
from .batch import certify_by_scan, evaluate_designs, exact_maxima
from .evaluation import least_estimable_direction
from .interface import Certifier, OptimalityGap, gap_and_efficiency
from .upper_quadratics import UpperQuadratics


class ScanCertifier(Certifier):
    """Certifies designs on one space by scanning it.

    Args:
        space: The space to scan.
        problem: Gives the criterion and the prior runs.
        devices: The devices among which a large scan is divided, or None for the default.
        strict: Whether a singular design must estimate its targets exactly, and not to rounding.
    """

    def __init__(
        self, space: Space, problem: Problem, devices: Devices | None, strict: bool
    ) -> None:
        self._space = space
        self._problem = problem
        self._devices = devices
        self._strict = strict

    def certify(
        self, designs: Sequence[Design], ts: np.ndarray, report: ScanProgress = None
    ) -> list[OptimalityGap]:
        """The certified gaps. That of a singular design is infinite, even if it has a value."""
        space = self._space
        space.require_scannable()
        space.set_search_starts(designs)
        evaluated = evaluate_designs(
            self._problem,
            [space] * len(designs),
            designs,
            space.sums(designs),
            self._objective,
            ts,
            strict=self._strict,
        )
        for k in np.flatnonzero(~evaluated.has_psi).tolist():
            most_needed = self._most_needed_point(designs[k], report)
            evaluated.optimalities[k] = evaluated.optimalities[k]._replace(worst_points=most_needed)
        scan = partial(self._scan, count=1, report=report)
        return certify_by_scan(evaluated, space.basis.row_error, scan)

    def estimate(
        self, moments: Moments, ts: np.ndarray, count: int, report: ScanProgress
    ) -> list[OptimalityGap]:
        """The gaps of a batch in plain float64, from a scan of each psi."""
        with np.errstate(all="ignore"):  # A solver may have broken down.
            values, psi, bounds, singular, _ = self._objective.evaluate(moments, ts)
        # The psi of a singular design may not be finite. Zeros keep the batch fit to scan.
        psi = Quadratic(*(np.where(np.isfinite(part), part, 0) for part in psi))
        scans = self._scan(psi, count, report)
        maxima = np.array([scan.values[0] for scan in scans])
        with np.errstate(all="ignore"):
            gaps, efficiencies = gap_and_efficiency(maxima, np.asarray(bounds))
        estimates = map(
            OptimalityGap,
            values.tolist(),
            bounds.tolist(),
            gaps.tolist(),
            efficiencies.tolist(),
            scans,
        )
        return [
            OptimalityGap.of_singular() if is_singular else estimate
            for is_singular, estimate in zip(singular.tolist(), estimates, strict=True)
        ]

    def upper_bound(self, moments: Moments, t: float, report: ScanProgress) -> float:
        """An upper bound from the tangent of phi at these moments, which lies above phi.

        It is infinite for a criterion that has no `tangent_offset` of its own.
        """
        objective = self._objective
        root = np.asarray(objective.evaluate(moments, t).root)
        mean = np.asarray(objective.combined_moments(moments).mean)
        quadratics = UpperQuadratics.of_roots(root[None], mean[None], np.array([t]))
        (maximum,), _ = exact_maxima(
            quadratics.with_prior_runs(objective.prior_moments),
            self._space.basis.row_error,
            partial(self._scan, count=1, report=report),
        )
        overlap = accurate_matmul(root.T, objective.targets)
        offset = objective.criterion.tangent_offset(objective, overlap)
        return float((1 + 2 * EPSILON) * maximum + offset)

    def certificate_kind(self, design: Design) -> str:
        """A "scan", or a "search" on intervals."""
        return "search" if self._space.is_continuous else "scan"

    def worst_point(self, design: Design, optimality: OptimalityGap, t: float) -> np.ndarray:
        """The point at which the scan found its maximum."""
        return np.asarray(self._space_for(design).points_at(optimality.worst_points.ids)[0])

    @cached_property
    def _objective(self) -> Objective:
        return self._problem.objective_on(self._space)

    def _space_for(self, design: Design) -> Space:
        """The space whose ids name the worst points of this design."""
        return self._space

    def _most_needed_point(self, design: Design, report: ScanProgress) -> Scan:
        """The point that would tell a singular design most about what it cannot estimate."""
        direction = least_estimable_direction(design_moments(self._space, design))[None]
        square = Quadratic(outer(direction, direction), np.zeros_like(direction), np.zeros(1))
        # On intervals, asking for one point starts a thorough search, and asking for more a quick
        # one. The quick one will do, since no bound rests on this point.
        count = 2 if self._space.is_continuous else 1
        return self._scan(square, count, report)[0].top(1)

    def _scan(self, quadratics: Quadratic, count: int, report: ScanProgress) -> list[Scan]:
        self._space.require_scannable()
        return scan_quadratics(self._space.store, quadratics, count, self._devices, report)
