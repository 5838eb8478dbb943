"""The certificate for a constrained cube that is too large to scan."""

import time
from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias
from weakref import WeakKeyDictionary

import numpy as np

from ...criteria.interface import Criterion
from ...criteria.moments import Moments, information
from ...designs.design import Design
from ...kernels.interface import ScanProgress
from ...spaces.cube import Cube
from ...spaces.interface import Space, objective_of
from ..evaluation import WhitenedDesigns, whitened_within_span
from ..interface import EMPTY_SCAN, OptimalityGap

if TYPE_CHECKING:
    from .dual import Relaxation

# Finished ceilings, by criterion and t. A plan and its efficiencies ask for the same ones.
_Known: TypeAlias = dict[tuple[Criterion, float], float]
_KNOWN: WeakKeyDictionary[Space, _Known] = WeakKeyDictionary()
_STARTS = 256


class RelaxationCertifier:
    """A ceiling depends on the problem alone, unless the `deadline` cuts its descent short."""

    def __init__(self, space: Cube, criterion: Criterion, strict: bool, deadline: float) -> None:
        self._space, self._criterion = space, criterion
        self._strict, self._deadline = strict, deadline
        self._objective = objective_of(space, criterion)
        self._hurried: dict[float, float] = {}
        self._latest: Relaxation | None = None

    def certificate_kind(self, design: Design) -> str:
        return "relaxation"

    def estimate(
        self, moments: Moments, ts: np.ndarray, count: int, report: ScanProgress
    ) -> list[OptimalityGap]:
        values, _, bounds, singular, _ = self._objective.evaluate(moments, ts)
        verdicts = [
            OptimalityGap.of_singular()
            if failed
            else OptimalityGap(value, bound, np.inf, 0.0, EMPTY_SCAN)
            for value, bound, failed in zip(values.tolist(), bounds.tolist(), singular, strict=True)
        ]
        return [self._under(*each, report) for each in zip(verdicts, ts.tolist(), strict=True)]

    def certify(
        self, designs: Sequence[Design], ts: np.ndarray, report: ScanProgress = None
    ) -> list[OptimalityGap]:
        space, verdicts = self._space, []
        for design, t in zip(designs, ts[:, None], strict=True):
            views = WhitenedDesigns.of(space, self._objective, [design], t)
            doubt = views.whitening.error_bound[0]
            views = (
                whitened_within_span(space, self._criterion, design, t[0], doubt, self._strict)
                or views
            )
            verdicts.append(self._under(views.evaluate(t)[0][0], float(t[0]), report))
        return verdicts

    def upper_bound(self, moments: Moments | None, t: float, report: ScanProgress) -> float:
        from .dual import improving_relaxations

        known, key = _KNOWN.setdefault(self._space, {}), (self._criterion, t)
        if key in known or t in self._hurried:
            return known[key] if key in known else self._hurried[t]
        began, objective = time.monotonic(), self._objective
        until, earlier = (began + self._deadline) / 2, self._latest  # The design needs time too.
        found, is_whole = None, began < until or earlier is None or earlier.t > t
        for number, found in enumerate(  # noqa: B007
            improving_relaxations(self._space.store.constraints, objective, t) if is_whole else ()
        ):
            if report is not None:
                report(number / (number + 100))
            if not (is_whole := time.monotonic() < until):
                break
        choices = [] if found is None else [found]
        choices += [earlier.at_larger_t(t)] if not is_whole and earlier and earlier.t <= t else []
        ceilings = [each.upper_bound(objective) for each in choices]
        self._latest, ceiling = choices[int(np.argmin(ceilings))], min(ceilings)
        if is_whole:
            known[key] = ceiling
        self._hurried[t] = ceiling
        return ceiling

    def worst_point(self, design: Design, verdict: OptimalityGap, t: float) -> np.ndarray:
        """The worst that a search finds."""
        from ...kernels.cube.constraints import random_feasible_points
        from ...kernels.cube.local_search import local_search_on_cube

        cube, random = self._space.store, np.random.default_rng(0)
        psi = self._objective.evaluate(design.moments, t).psi
        if verdict.singular or not np.isfinite(psi.matrix).all():
            blind = np.linalg.eigh(information(design.moments, 0.0))[1][:, 0]
            return np.asarray(cube.spanning_points[np.abs(cube.spanning_points @ blind).argmax()])
        starts = random_feasible_points(cube.constraints, cube.spanning_points, _STARTS, random)
        slopes = np.tile(-2 * psi.matrix @ psi.centre, (_STARTS, 1))
        found = local_search_on_cube(
            np.asarray(psi.matrix), slopes, cube.constraints, starts, 4 * cube.q, random
        )
        return np.asarray(found[psi(found).argmax()])

    def _under(self, verdict: OptimalityGap, t: float, report: ScanProgress) -> OptimalityGap:
        return (
            verdict
            if verdict.singular
            else verdict.with_upper_bound(self.upper_bound(None, t, report))
        )
