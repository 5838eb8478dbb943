"""The certificate that looks at every point of the space."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..base.algebra import EPSILON, outer
from ..base.devices import Devices
from ..base.twofold import product
from ..criteria.interface import Criterion, Objective
from ..criteria.moments import Moments, Quadratic, information
from ..designs.design import Design
from ..kernels.interface import Report, Scan, scan_each
from ..spaces.interface import Space, design_moments, objective_of, require_scannable
from .interface import Verdict, gap_and_efficiency
from .peaks import Squares
from .values import Views, within_span


class ScanCertifier:
    """`strict` is as for `within_span`."""

    def __init__(
        self, space: Space, criterion: Criterion, devices: Devices | None, strict: bool
    ) -> None:
        self._space, self._criterion = space, criterion
        self._devices, self._strict = devices, strict

    @cached_property
    def _objective(self) -> Objective:
        return objective_of(self._space, self._criterion)

    def kind(self, design: Design) -> str:
        return "search" if self._space.is_continuous else "scan"

    def worst_point(self, design: Design, verdict: Verdict, t: float) -> np.ndarray:
        return np.asarray(self._space_for(design).points_at(verdict.worst.ids)[0])

    def _space_for(self, design: Design) -> Space:
        """The space whose ids name the worst points of this design."""
        return self._space

    def estimate(
        self, moments: Moments, ts: np.ndarray, count: int, report: Report
    ) -> list[Verdict]:
        with np.errstate(all="ignore"):  # A run may have broken down.
            values, psi, bounds, singular, _ = self._objective.read(moments, ts)
        psi = Quadratic(*(np.where(np.isfinite(part), part, 0) for part in psi))
        scans = self._scan(psi, count, report)
        with np.errstate(all="ignore"):
            figures = gap_and_efficiency(np.array([x.values[0] for x in scans]), np.asarray(bounds))
        columns = (x.tolist() for x in (singular, values, bounds, *figures))
        return [
            Verdict.of_singular() if failed else Verdict._make([*row, scan, 0.0])
            for failed, *row, scan in zip(*columns, scans, strict=True)
        ]

    def certify(
        self, designs: Sequence[Design], ts: np.ndarray, report: Report = None
    ) -> list[Verdict]:
        """For a singular design that estimates K, the gap is left infinite."""
        require_scannable(self._space)
        self._space.search_from(designs)
        space, views = self._space, Views.of(self._space, self._objective, designs, ts)
        verdicts, reading, shares = views.appraise(ts)
        is_regular = np.ones(len(designs), bool)
        for k, (design, doubt) in enumerate(zip(designs, views.frames.doubt, strict=True)):
            within = within_span(space, self._criterion, design, ts[k], doubt, self._strict)
            if within or verdicts[k].singular:
                is_regular[k] = False
                own = within.appraise(ts[[k]])[0][0] if within else verdicts[k]
                verdicts[k] = own._replace(worst=self._unseen_point(design, report))
        if not is_regular.any():
            return verdicts
        peaks, scans = self._peaks(Squares.above(views.frames, reading, ts, shares), report)
        gaps, efficiencies = gap_and_efficiency(peaks, (1 - shares) * np.asarray(reading.bound))
        for k in np.flatnonzero(is_regular).tolist():
            own = verdicts[k]
            figures = float(gaps[k]) + own.doubt, float(efficiencies[k])
            verdicts[k] = Verdict(own.value, own.bound, *figures, scans[k], own.doubt)
        return verdicts

    def ceiling(self, moments: Moments, t: float, report: Report) -> float:
        objective = self._objective
        root, mean = np.asarray(objective.read(moments, t).root), objective.whole(moments).mean
        squares = Squares.of_roots(root[None], np.asarray(mean)[None], np.array([t]))
        (peak,), _ = self._peaks(squares, report)
        intercept = objective.criterion.intercept(objective, product(root.T, objective.targets))
        return float((1 + 2 * EPSILON) * peak + intercept)

    def _unseen_point(self, design: Design, report: Report) -> Scan:
        """The point that would tell a singular design most about what it cannot see."""
        direction = _blind_direction(design_moments(self._space, design))
        # No bound rests on it, and a search of intervals for several peaks is the quick one.
        count = 2 if self._space.is_continuous else 1
        return self._scan(direction, count, report)[0].top(1)

    def _scan(self, quadratics: Quadratic, count: int, report: Report) -> list[Scan]:
        require_scannable(self._space)
        return scan_each(self._space.store, quadratics, count, self._devices, report)

    def _peaks(self, squares: Squares, report: Report) -> tuple[np.ndarray, list[Scan]]:
        """No less than each maximum over the exact rows."""
        squares = squares.of_new(self._objective.earlier)
        upper, slips = squares.for_scan(self._space.basis.row_error)
        scans = self._scan(upper, 1, report)
        return (np.sqrt([scan.values[0] for scan in scans]) + slips) ** 2, scans


def _blind_direction(moments: Moments) -> Quadratic:
    """Large at the points that would tell a singular design what it cannot see."""
    direction = np.linalg.eigh(information(moments, 0.0))[1][None, :, 0]
    return Quadratic(outer(direction, direction), np.zeros_like(direction), np.zeros(1))
