"""The certificate that looks at every point of the space."""

from functools import cached_property

import numpy as np

from ..base.algebra import EPSILON
from ..base.devices import Devices
from ..base.twofold import product
from ..criteria.interface import Criterion, Objective, Reading
from ..criteria.moments import Moments, Quadratic, information
from ..designs.design import Design
from ..kernels.interface import Report, Scan
from ..spaces.interface import Space, design_moments, objective_of, require_scannable
from .frames import Frame, rounding_share
from .interface import Verdict, gap_and_efficiency
from .values import view_of


class ScanCertifier:
    """`strict` is as for `view_of`."""

    def __init__(
        self, space: Space, criterion: Criterion, devices: Devices | None, strict: bool
    ) -> None:
        self._space, self._criterion, self._devices, self._strict = (
            space,
            criterion,
            devices,
            strict,
        )

    @cached_property
    def _objective(self) -> Objective:
        return objective_of(self._space, self._criterion)

    def space_for(self, design: Design) -> Space:
        return self._space

    def estimate(self, moments: Moments, t: float, count: int, report: Report) -> Verdict:
        if not np.isfinite(moments.covariance).all():
            return Verdict.of_singular()
        value, psi, bound, singular, _ = self._objective.read(moments, t)
        worst = self._scan(_blind_direction(moments) if singular else psi, count, report)
        if singular:
            return Verdict.of_singular(worst)
        gap, efficiency = gap_and_efficiency(worst.values[0], float(bound))
        return Verdict(float(value), float(bound), float(gap), float(efficiency), worst)

    def certify(self, design: Design, t: float, report: Report = None) -> Verdict:
        """For a singular design that estimates K, the gap is left infinite."""
        view = view_of(self._space, self._criterion, self._objective, design, t, self._strict)
        if view is None or not view.is_whole:
            worst = self._scan(_blind_direction(design_moments(self._space, design)), 1, report)
            return view.appraise(t)[0]._replace(worst=worst) if view else Verdict.of_singular(worst)
        verdict, reading, share = view.appraise(t)
        root, offset = _psi_with_room(view.frame, reading, t, share)
        peak, worst = self._peak(root, t * view.frame.mean, offset, report)
        gap, efficiency = map(float, gap_and_efficiency(peak, (1 - share) * verdict.bound))
        return verdict._replace(gap=gap + verdict.doubt, efficiency_bound=efficiency, worst=worst)

    def ceiling(self, moments: Moments, t: float, report: Report) -> float:
        objective, mean = self._objective, np.asarray(moments.mean)
        root = np.asarray(objective.read(moments, t).root)
        share = rounding_share(max(root.shape))
        offset = (1 + share) * t * (1 - t) * (product(mean[None], root).high ** 2).sum()
        peak, _ = self._peak(root, t * mean, offset, report)
        return objective.criterion.ceiling(product(root.T, objective.targets), (1 + share) * peak)

    def _scan(self, quadratic: Quadratic, count: int, report: Report) -> Scan:
        require_scannable(self._space)
        return self._space.store.scan(quadratic, count, self._devices, report)

    def _peak(
        self, root: np.ndarray, centre: np.ndarray, offset: float, report: Report
    ) -> tuple[float, Scan]:
        """No less than the maximum of |root'(z - centre)|^2 + offset over the exact rows."""
        lengths = np.linalg.norm(root, axis=1)
        directions = np.abs(root) / np.where(lengths > 0, lengths, 1)[:, None]
        # Each point's own rounding error is at most a diagonal quadratic, so the scan adds that.
        room = (3 * len(root) + 6 + root.shape[1] / 2) * EPSILON * (directions @ directions.sum(0))
        upper = Quadratic(root @ root.T + np.diag(room * lengths**2), centre, np.float64(offset))
        scan = self._scan(upper, 1, report)
        slip = lengths @ (self._space.basis.row_error + 2 * EPSILON * np.abs(centre))
        return float((np.sqrt(scan.values[0]) + slip) ** 2), scan


def _psi_with_room(
    frame: Frame, reading: Reading, t: float, share: float
) -> tuple[np.ndarray, float]:
    """The root and the offset, in working coordinates, of a quadratic above the exact psi.

    Rounding moves the square root of psi by at most share sqrt(bound) |u| at the frame's row u,
    and (a + b)^2 <= (1 + s) a^2 + (1 + 1/s) b^2 for any s > 0.
    """
    # The best s for a typical row; but the far rows of a nearly singular design have slack.
    typical = share * np.linalg.norm(frame.triangle)
    split = min(typical, max(1e-12, 4 * share * np.sqrt(len(frame.triangle))))
    spill = 1.1 * share**2 * reading.bound * (1 + 1 / split)
    main = np.sqrt(1 + split) * product(frame.triangle, np.asarray(reading.root)).high
    offset = (1 + split) * reading.psi.offset + spill + t * share * reading.bound
    return np.hstack([main, np.sqrt(spill) * frame.triangle]), float(offset)


def _blind_direction(moments: Moments) -> Quadratic:
    """Large at the points that would tell a singular design what it cannot see."""
    direction = np.linalg.eigh(information(moments, 0.0))[1][:, 0]
    return Quadratic(np.outer(direction, direction), np.zeros_like(direction), np.float64(0))
