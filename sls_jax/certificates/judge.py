"""The figures that users get. They hold in exact arithmetic, for the design as it is listed."""

import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..base.algebra import EPSILON
from ..base.devices import Devices
from ..base.twofold import Twofold, product
from ..criteria import Criterion, Linear, Moments, Quadratic, Reading, Variance, criterion_name
from ..designs import Design, SymmetricDesign
from ..spaces.base import Scan, Space
from ..spaces.candidates import Candidates
from ..spaces.classes import WeightClasses
from ..spaces.cube import binary
from .frames import Frame, frame_of, rounding_share
from .spans import span_holding
from .symmetric import class_verdicts
from .verdicts import Verdict, blind_direction, gap_and_efficiency

Report = Callable[[float], None] | None

# A frame with more doubt than this is so near singular that the span may serve better.
_NEARLY_SINGULAR = 1e-11


class _View(NamedTuple):
    """A design and the criterion in the design's frame. `is_whole` unless that covers a span."""

    frame: Frame
    criterion: Criterion
    is_whole: bool

    def read(self, t: Any) -> Reading:
        return self.criterion.read(self.frame.moments, t)


class Judge:
    """Values and verdicts for one criterion, on designs that a space has admitted.

    Unless `strict`, a singular design counts as estimating a K that misses its span by no more
    than rounding, as (1, 0.3, 0.09) misses the point (1, 0.3, 0.3^2).
    """

    def __init__(
        self, space: Space, criterion: Any, devices: Devices | None = None, strict: bool = False
    ) -> None:
        self._space, self._given, self._devices, self._strict = space, criterion, devices, strict
        self._bound: dict[type, Criterion] = {}
        self._last: tuple[weakref.ref[Design], tuple[Twofold, np.ndarray]] | None = None
        self.allows_singular = isinstance(criterion, Linear) and criterion.is_partial

    def space_for(self, design: Design) -> Space:
        """Where everything is symmetric, psi is constant on a class, so q points stand for all."""
        space = self._space
        if not space.is_symmetric:
            return space
        if isinstance(design, SymmetricDesign) and criterion_name(self._given) != "linear":
            return WeightClasses(space.q, space.given_names)
        if isinstance(space, WeightClasses):
            space.criterion(self._given)  # It refuses a criterion without symmetry.
            return binary(space.q)
        return space

    def values(self, design: Design, ts: np.ndarray) -> np.ndarray:
        """phi at each t, and -inf where the design is singular."""
        space, values = self.space_for(design), np.full(len(ts), -np.inf)
        if isinstance(space, WeightClasses):
            reading = self._criterion(space).read(space.design_moments(design), ts)
            return np.where(reading.singular, values, reading.value)
        # One frame serves all the values of t whose 1 - t are of one size.
        groups, step = np.frexp(1 - ts)[1] // 4, max(1, 2**20 // space.q**2)
        for group in np.unique(groups):
            members = np.flatnonzero(groups == group)
            view = self._view(space, design, ts[members[0]])
            for first in range(0, len(members) if view else 0, step):
                assert view is not None
                values[members[first:][:step]] = view.read(ts[members[first:][:step]]).value
        return values

    def verdict(
        self, design: Design, t: float, report: Report = None, scans: bool = True
    ) -> Verdict:
        """Without a scan, or for a singular design that estimates K, the gap is left infinite."""
        space = self.space_for(design)
        if isinstance(space, WeightClasses):
            return self._class_verdict(space, design, t)
        view = self._view(space, design, t)
        scan = Scan(np.zeros(0), np.zeros(0, np.int64))
        if scans and (view is None or not view.is_whole):
            blind = blind_direction(space.design_moments(design))
            scan = space.scan(blind, 1, self._devices, report)
        if view is None:
            return Verdict(-np.inf, np.inf, np.inf, 0.0, scan)
        reading = view.read(t)
        share = view.frame.doubt + view.criterion.doubt + rounding_share(max(reading.root.shape))
        value, bound = float(reading.value), float(reading.bound)
        doubt = float(share * bound + 2 * EPSILON * abs(value))
        if not (view.is_whole and scans):
            return Verdict(value, bound, np.inf, 0.0, scan, doubt)
        root, offset = _psi_with_room(view.frame, reading, t, share)
        centre = t * self._mean(space, design)
        peak, scan = self._peak(space, root, centre, offset, report)
        gap, efficiency = gap_and_efficiency(peak, (1 - share) * bound)
        return Verdict(value, bound, float(gap) + doubt, float(efficiency), scan, doubt)

    def needs_second_opinion(self, design: Design, own: Verdict) -> bool:
        """An H that is singular, or nearly so, says little about the best generalised inverse."""
        if own.singular or not self.allows_singular or own.gap <= 1e-10 * own.bound:
            return False
        frame = frame_of(*self._sums(self._space, design), 0.0)
        return (
            own.gap < 1e-6 * own.bound
            or frame is None
            or float(np.linalg.norm(frame.triangle)) > 1e3
        )

    def dual_ceiling(self, moments: Moments, t: float, report: Report = None) -> float:
        """A ceiling on a variance criterion, from moments in the space that need not be exact."""
        criterion = self._criterion(self._space)
        assert isinstance(criterion, Variance)
        root, mean = criterion.read(moments, t).root, moments.mean
        share = rounding_share(max(root.shape))
        flat = Twofold(*(part.reshape(-1, 1) for part in criterion.targets))
        overlap = product(root.reshape(1, -1), flat)
        pull = np.abs(product(mean[None], root).high)
        offset = (1 + share) * t * (1 - t) * (pull**2).sum()
        peak, _ = self._peak(self._space, root, t * mean, offset, report)
        return -float((1 - share) * max(0.0, (overlap.high - overlap.error).item()) ** 2 / peak)

    def _mean(self, space: Space, design: Design) -> np.ndarray:
        sums = self._sums(space, design)[0].high
        return sums[-1, :-1] / sums[-1, -1]

    def _sums(self, space: Space, design: Design) -> tuple[Twofold, np.ndarray]:
        if self._last is None or self._last[0]() is not design:
            self._last = weakref.ref(design), space.design_sums(design)
        return self._last[1]

    def _criterion(self, space: Space) -> Criterion:
        if type(space) not in self._bound:
            self._bound[type(space)] = space.criterion(self._given)
        return self._bound[type(space)]

    def _view(self, space: Space, design: Design, t: float) -> _View | None:
        criterion, frame = self._criterion(space), frame_of(*self._sums(space, design), t)
        if self.allows_singular and (frame is None or frame.doubt > _NEARLY_SINGULAR):
            within = self._view_within_span(space, design, t)
            if within is not None:
                return within
        return frame and _View(frame, criterion.in_frame(frame.triangle), True)

    def _view_within_span(self, space: Space, design: Design, t: float) -> _View | None:
        points, weights = design._support()
        kept = weights > EPSILON / len(weights)  # Leaving mass out can only lower the value.
        points, weights, targets = points[kept], weights[kept], self._given.targets_for(space)
        span = span_holding(points, targets)
        if span is None or not (span.is_exact or self._nearly_holds(space, points)):
            return None
        inner, shorter = (
            Candidates(points[:, span.columns], None),
            Design(points[:, span.columns], weights),
        )
        frame = frame_of(*inner.design_sums(shorter), t)
        criterion = Variance(inner.working_targets(targets[span.columns]))
        return frame and _View(frame, criterion.in_frame(frame.triangle), False)

    def _nearly_holds(self, space: Space, points: np.ndarray) -> bool:
        """Far from the origin, a miss that is small in the user's units may be large in effect."""
        criterion, rows = self._criterion(space), space.working_targets(points.T).high
        assert isinstance(criterion, Variance)
        targets = criterion.targets.high
        miss = rows @ np.linalg.lstsq(rows, targets, rcond=EPSILON**0.5)[0] - targets
        return not self._strict and np.linalg.norm(miss) < EPSILON**0.5 * np.linalg.norm(targets)

    def _peak(
        self, space: Space, root: np.ndarray, centre: np.ndarray, offset: float, report: Report
    ) -> tuple[float, Scan]:
        """No less than the maximum of |root'(z - centre)|^2 + offset over the exact rows."""
        lengths = np.linalg.norm(root, axis=1)
        directions = np.abs(root) / np.where(lengths > 0, lengths, 1)[:, None]
        # Each point's own rounding error is at most a diagonal quadratic, so the scan adds that.
        room = (3 * len(root) + 6 + root.shape[1] / 2) * EPSILON * (directions @ directions.sum(0))
        upper = Quadratic(root @ root.T + np.diag(room * lengths**2), centre, np.float64(offset))
        scan = space.scan(upper, 1, self._devices, report)
        slip = lengths @ (space.row_error + 2 * EPSILON * np.abs(centre))
        return float((np.sqrt(scan.values[0]) + slip) ** 2), scan

    def _class_verdict(self, space: WeightClasses, design: Design, t: float) -> Verdict:
        assert isinstance(design, SymmetricDesign)
        law = design._classes[None], design._totals[None]
        found = class_verdicts(space, self._criterion(space), *law, np.array([t]))
        value, bound, gap, efficiency, worst, singular = (field[0].item() for field in found)
        if singular:
            scan = space.scan(blind_direction(space.design_moments(design)))
            return Verdict(-np.inf, np.inf, np.inf, 0.0, scan)
        return Verdict(
            value, bound, gap, efficiency, Scan(np.array([bound + gap]), np.array([worst - 1]))
        )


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
    main = np.sqrt(1 + split) * product(frame.triangle, reading.root).high
    offset = (1 + split) * reading.psi.offset + spill + t * share * reading.bound
    return np.hstack([main, np.sqrt(spill) * frame.triangle]), float(offset)
