"""The certificate that looks at every point of the space."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..base.algebra import EPSILON, outer
from ..base.double_double import accurate_matmul
from ..base.hardware import Devices
from ..criteria.interface import Criterion, Objective
from ..criteria.moments import Moments, Quadratic, information
from ..designs.design import Design
from ..kernels.interface import Scan, ScanProgress, scan_quadratics
from ..spaces.interface import Space, design_moments, objective_of, require_scannable
from .evaluation import WhitenedDesigns, whitened_within_span
from .interface import OptimalityGap, gap_and_efficiency
from .upper_quadratics import UpperQuadratics


class ScanCertifier:
    """`strict` is as for `whitened_within_span`."""

    def __init__(
        self, space: Space, criterion: Criterion, devices: Devices | None, strict: bool
    ) -> None:
        self._space, self._criterion = space, criterion
        self._devices, self._strict = devices, strict

    @cached_property
    def _objective(self) -> Objective:
        return objective_of(self._space, self._criterion)

    def certificate_kind(self, design: Design) -> str:
        return "search" if self._space.is_continuous else "scan"

    def worst_point(self, design: Design, verdict: OptimalityGap, t: float) -> np.ndarray:
        return np.asarray(self._space_for(design).points_at(verdict.worst_points.ids)[0])

    def _space_for(self, design: Design) -> Space:
        """The space whose ids name the worst points of this design."""
        return self._space

    def estimate(
        self, moments: Moments, ts: np.ndarray, count: int, report: ScanProgress
    ) -> list[OptimalityGap]:
        with np.errstate(all="ignore"):  # A run may have broken down.
            values, psi, bounds, singular, _ = self._objective.evaluate(moments, ts)
        psi = Quadratic(*(np.where(np.isfinite(part), part, 0) for part in psi))
        scans = self._scan(psi, count, report)
        with np.errstate(all="ignore"):
            figures = gap_and_efficiency(np.array([x.values[0] for x in scans]), np.asarray(bounds))
        columns = (x.tolist() for x in (singular, values, bounds, *figures))
        return [
            OptimalityGap.of_singular() if failed else OptimalityGap._make([*row, scan, 0.0])
            for failed, *row, scan in zip(*columns, scans, strict=True)
        ]

    def certify(
        self, designs: Sequence[Design], ts: np.ndarray, report: ScanProgress = None
    ) -> list[OptimalityGap]:
        """For a singular design that estimates K, the gap is left infinite."""
        require_scannable(self._space)
        self._space.set_search_starts(designs)
        space, views = self._space, WhitenedDesigns.of(self._space, self._objective, designs, ts)
        verdicts, reading, shares = views.evaluate(ts)
        is_regular = np.ones(len(designs), bool)
        for k, (design, doubt) in enumerate(zip(designs, views.whitening.error_bound, strict=True)):
            within = whitened_within_span(
                space, self._criterion, design, ts[k], doubt, self._strict
            )
            if within or verdicts[k].singular:
                is_regular[k] = False
                own = within.evaluate(ts[[k]])[0][0] if within else verdicts[k]
                verdicts[k] = own._replace(worst_points=self._unseen_point(design, report))
        if not is_regular.any():
            return verdicts
        peaks, scans = self._peaks(
            UpperQuadratics.above_psi(views.whitening, reading, ts, shares), report
        )
        gaps, efficiencies = gap_and_efficiency(peaks, (1 - shares) * np.asarray(reading.bound))
        for k in np.flatnonzero(is_regular).tolist():
            own = verdicts[k]
            figures = float(gaps[k]) + own.rounding_error, float(efficiencies[k])
            verdicts[k] = OptimalityGap(
                own.value, own.bound, *figures, scans[k], own.rounding_error
            )
        return verdicts

    def upper_bound(self, moments: Moments, t: float, report: ScanProgress) -> float:
        objective = self._objective
        root, mean = (
            np.asarray(objective.evaluate(moments, t).root),
            objective.combined_moments(moments).mean,
        )
        squares = UpperQuadratics.of_roots(root[None], np.asarray(mean)[None], np.array([t]))
        (peak,), _ = self._peaks(squares, report)
        intercept = objective.criterion.tangent_offset(
            objective, accurate_matmul(root.T, objective.targets)
        )
        return float((1 + 2 * EPSILON) * peak + intercept)

    def _unseen_point(self, design: Design, report: ScanProgress) -> Scan:
        """The point that would tell a singular design most about what it cannot see."""
        direction = _blind_direction(design_moments(self._space, design))
        # No bound rests on it, and a search of intervals for several peaks is the quick one.
        count = 2 if self._space.is_continuous else 1
        return self._scan(direction, count, report)[0].top(1)

    def _scan(self, quadratics: Quadratic, count: int, report: ScanProgress) -> list[Scan]:
        require_scannable(self._space)
        return scan_quadratics(self._space.store, quadratics, count, self._devices, report)

    def _peaks(
        self, squares: UpperQuadratics, report: ScanProgress
    ) -> tuple[np.ndarray, list[Scan]]:
        """No less than each maximum over the exact rows."""
        squares = squares.with_prior_runs(self._objective.prior_moments)
        upper, slips = squares.for_scan(self._space.basis.row_error)
        scans = self._scan(upper, 1, report)
        return (np.sqrt([scan.values[0] for scan in scans]) + slips) ** 2, scans


def _blind_direction(moments: Moments) -> Quadratic:
    """Large at the points that would tell a singular design what it cannot see."""
    direction = np.linalg.eigh(information(moments, 0.0))[1][None, :, 0]
    return Quadratic(outer(direction, direction), np.zeros_like(direction), np.zeros(1))
