"""The certificate that looks at every point of the space."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..base.algebra import EPSILON, outer
from ..base.devices import Devices
from ..base.twofold import product
from ..criteria.interface import Criterion, Objective, Reading
from ..criteria.moments import Moments, Quadratic, information, per_matrix
from ..designs.design import Design
from ..kernels.interface import Report, Scan, scan_each
from ..spaces.interface import Space, design_moments, objective_of, require_scannable
from .frames import Frames, rounding_share
from .interface import Verdict, gap_and_efficiency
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
        return "scan"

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
        space, views = self._space, Views.of(self._space, self._objective, designs, ts)
        verdicts, reading, shares = views.appraise(ts)
        roots, offsets = _psi_with_room(views.frames, reading, ts, shares)
        peaks, scans = self._peaks(roots, ts[:, None] * views.frames.mean, offsets, report)
        gaps, efficiencies = gap_and_efficiency(peaks, (1 - shares) * np.asarray(reading.bound))
        for k, (own, gap, efficiency) in enumerate(
            zip(verdicts, gaps.tolist(), efficiencies.tolist(), strict=True)
        ):
            doubt = views.frames.doubt[k]
            within = within_span(space, self._criterion, designs[k], ts[k], doubt, self._strict)
            if within or own.singular:
                worst = self._scan(_blind_direction(design_moments(space, designs[k])), 1, report)[
                    0
                ]
                verdicts[k] = (within.appraise(ts[[k]])[0][0] if within else own)._replace(
                    worst=worst
                )
            else:
                verdicts[k] = Verdict(
                    own.value, own.bound, gap + own.doubt, efficiency, scans[k], own.doubt
                )
        return verdicts

    def ceiling(self, moments: Moments, t: float, report: Report) -> float:
        objective, mean = self._objective, np.asarray(moments.mean)[None]
        root = np.asarray(objective.read(moments, t).root)
        share = rounding_share(max(root.shape))
        offset = (1 + share) * t * (1 - t) * (product(mean, root).high ** 2).sum(1)
        (peak,), _ = self._peaks(root[None], t * mean, offset, report)
        return objective.criterion.ceiling(product(root.T, objective.targets), (1 + share) * peak)

    def _scan(self, quadratics: Quadratic, count: int, report: Report) -> list[Scan]:
        require_scannable(self._space)
        return scan_each(self._space.store, quadratics, count, self._devices, report)

    def _peaks(
        self, roots: np.ndarray, centres: np.ndarray, offsets: np.ndarray, report: Report
    ) -> tuple[np.ndarray, list[Scan]]:
        """No less than each maximum of |root'(z - centre)|^2 + offset over the exact rows."""
        (_, q, width), lengths = roots.shape, np.linalg.norm(roots, axis=-1, keepdims=True)
        directions = np.abs(roots) / np.where(lengths > 0, lengths, 1)
        # Each point's own rounding error is at most a diagonal quadratic, so the scan adds that.
        room = (3 * q + 6 + width / 2) * EPSILON * (directions @ directions.sum(1)[..., None])
        upper = Quadratic(roots @ roots.mT + room * lengths**2 * np.eye(q), centres, offsets)
        scans = self._scan(upper, 1, report)
        errors = self._space.basis.row_error + 2 * EPSILON * np.abs(centres)
        slips = (lengths[..., 0] * errors).sum(1)
        return (np.sqrt([scan.values[0] for scan in scans]) + slips) ** 2, scans


def _psi_with_room(
    frames: Frames, reading: Reading, ts: np.ndarray, shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The roots and the offsets, in working coordinates, of quadratics above the exact psi.

    Rounding moves the square root of psi by at most share sqrt(bound) |u| at the frame's row u,
    and (a + b)^2 <= (1 + s) a^2 + (1 + 1/s) b^2 for any s > 0.
    """
    # The best s for a typical row; but the far rows of a nearly singular design have slack.
    most = np.maximum(1e-12, 4 * shares * np.sqrt(frames.mean.shape[1]))
    split = np.minimum(shares * np.linalg.matrix_norm(frames.triangle), most)
    spill = 1.1 * shares**2 * reading.bound * (1 + 1 / split)
    main = per_matrix(np.sqrt(1 + split)) * product(frames.triangle, np.asarray(reading.root)).high
    offsets = (1 + split) * reading.psi.offset + spill + ts * shares * reading.bound
    return np.concatenate([main, per_matrix(np.sqrt(spill)) * frames.triangle], -1), offsets


def _blind_direction(moments: Moments) -> Quadratic:
    """Large at the points that would tell a singular design what it cannot see."""
    direction = np.linalg.eigh(information(moments, 0.0))[1][None, :, 0]
    return Quadratic(outer(direction, direction), np.zeros_like(direction), np.zeros(1))
