"""A ceiling for a linear model on a product of factors, which lists none of its runs.

The design is the best mixture of a few in which the factors are independent. Its psi is a sum of
tables over a few factors each, and the maxima of those add up to a bound on that of psi. For the
usual models the mixture is optimal and the bound is exact. Between the grid points of an interval
along which the model is curved, psi is searched.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from ..criteria.interface import Objective, Reading
from ..criteria.moments import Moments
from ..formulas import grids
from ..formulas.expansion import Expansion, expansion_of
from ..spaces.axis_scans import AxisScans
from ..spaces.model import Model
from .interface import Ceiling
from .two_levels import ceiling_by_counts

# Entries in all the tables, and the points that an interval may have in them.
_MOST_ENTRIES, _POINTS = 2e7, (201, 41, 21, 13, 9, 7, 5)
# Relative gaps: one that needs no better design, and the allowance for rounding.
_CLOSED, _ROUNDING = 1e-10, 1e-12
# The starts of a search between the points of the grids, and how often it looks closer.
_CLIMBS, _ZOOMS = 8, 6

_Tables: TypeAlias = dict[tuple[int, ...], np.ndarray]


class Blend(NamedTuple):
    """With the chance shares[c], each factor k takes its levels by the law laws[k][c]."""

    shares: Float[np.ndarray, "c"]
    laws: list[Float[np.ndarray, "c levels"]]
    axes: Sequence[np.ndarray]

    def draws(self, count: int, random: np.random.Generator) -> Float[np.ndarray, "count factors"]:
        parts = random.choice(len(self.shares), count, p=self.shares)
        places = (random.multinomial(1, law[parts]).argmax(1) for law in self.laws)
        return np.column_stack([x[k] for x, k in zip(self.axes, places, strict=True)])


def product_ceiling(model: Model, objective: Objective, t: float) -> Ceiling | None:
    """None if the model has no expansion, or its tables would be too large."""
    for count in _POINTS:
        axes = _axes_of(model, count)
        expansion = expansion_of(model.formula, axes, [np.ones(len(x)) for x in axes])
        if expansion is None:
            return None
        scopes = {frozenset(a + b) for a, b in _pairs(expansion)}
        if sum(math.prod(len(axes[k]) for k in own) for own in scopes) <= _MOST_ENTRIES:
            found = _Search(model, expansion, objective, t, axes).ceiling()
            if found is None:
                return None
            assert isinstance(found.law, Blend)
            if count < _POINTS[1] and not _keeps_to_three(model, found.law):
                return None
            if found.peak > (1 + _CLOSED) * found.bound:
                rows = model.basis.rows(expansion.coefficients).high
                by_counts = ceiling_by_counts(expansion, axes, rows, objective, t)
                found = min(found, by_counts or found, key=lambda x: x.upper_bound)
            return _between_grid_points(model, found)
        if not model.is_continuous:
            break
    return None


def _axes_of(model: Model, count: int) -> list[np.ndarray]:
    """Each factor's levels, or up to `count` values of its interval that suit the model."""
    formula = model.formula
    axes = grids.even_axes(formula.factors, count)
    for column in formula.intervals:
        if column not in formula.curved_intervals:
            axes[column] = formula.factors[column].codes
        elif not model.axes[column].is_served_by(axes[column]):
            axes[column] = model.axes[column].by_length(count)
    return axes


def _between_grid_points(model: Model, found: Ceiling) -> Ceiling:
    """The ceiling with its peak raised to what a search of the whole intervals finds."""
    if not model.formula.curved_intervals:
        return found
    scans = AxisScans([model])
    starts = found.law.draws(_CLIMBS, np.random.default_rng(0))
    peaks = scans.climbed(found.psi, starts, _ZOOMS)
    return found._replace(peak=max(found.peak, float(found.psi(scans.rows(peaks)).max())))


def _keeps_to_three(model: Model, blend: Blend) -> bool:
    """A coarse grid stands for an interval only if the design wants just its ends and middle."""
    laws = (blend.shares @ blend.laws[k] for k in model.formula.curved_intervals)
    return all(law[[0, len(law) // 2, -1]].sum() > 1 - 1e-6 for law in laws)


class _Search:
    def __init__(
        self,
        model: Model,
        expansion: Expansion,
        objective: Objective,
        t: float,
        axes: Sequence[np.ndarray],
    ) -> None:
        self._expansion, self._objective, self._t, self._axes = expansion, objective, t, axes
        self._rows = model.basis.rows(expansion.coefficients).high

    def ceiling(self) -> Ceiling | None:
        even = self._judged(np.ones((1, 1 + sum(map(len, self._axes)))))
        if even is None or even.peak <= (1 + _CLOSED) * even.bound:
            return even
        from scipy.optimize import minimize

        slopes = [x[:, np.ptp(x, axis=0).argmax()] for x in self._expansion.tables]
        slope = np.concatenate([[0], *slopes])
        start = np.exp(np.array([slope**2, -(slope**2), slope, -slope]).clip(-8, 8) / 4)

        def loss(roots: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self._sloped(roots.reshape(start.shape))
            return (even.value - value) / even.bound, -gradient.ravel() / even.bound

        limits = {"maxiter": 300, "ftol": 1e-16, "gtol": 1e-12, "maxcor": 30}
        roots = minimize(loss, start.ravel(), jac=True, method="L-BFGS-B", options=limits).x
        found = self._judged(roots.reshape(start.shape)) or even
        return min(found, even, key=lambda x: x.upper_bound)

    def _parts(self, roots: np.ndarray) -> list[np.ndarray]:
        """The roots of the shares as one row, and then those of each law."""
        first, *rest = np.split(roots, np.cumsum([1, *map(len, self._axes)])[:-1], axis=1)
        return [first.T, *rest]

    def _blend(self, roots: np.ndarray) -> Blend:
        shares, *laws = (x**2 / (x**2).sum(1, keepdims=True) for x in self._parts(roots))
        return Blend(shares[0], laws, self._axes)

    def _read(self, blend: Blend) -> tuple[Reading, np.ndarray, list[np.ndarray]]:
        """Also psi as a form in the products, and each factor's mean of their pairs."""
        pairs = zip(self._expansion.tables, blend.laws, strict=True)
        means = [(table.T * law[:, None]) @ table for table, law in pairs]
        second = np.tensordot(blend.shares, math.prod(means), 1)
        mean = second[0] @ self._rows
        moments = Moments(mean, self._rows.T @ second @ self._rows - np.outer(mean, mean))
        reading, centred = self._objective.read(moments, self._t), self._rows.copy()
        centred[0] -= reading.psi.centre
        form = centred @ np.asarray(reading.psi.matrix) @ centred.T
        form[0, 0] += reading.psi.offset
        return reading, form, means

    def _sloped(self, roots: np.ndarray) -> tuple[float, np.ndarray]:
        """phi, and its gradient from the mean of psi at each level of each factor."""
        blend = self._blend(roots)
        reading, form, means = self._read(blend)
        if reading.singular:
            return -np.inf, np.zeros_like(roots)
        after, before, levels = [np.ones(())], form, []
        for mean in means[:0:-1]:
            after.append(after[-1] * mean)
        for table, mean in zip(self._expansion.tables, means, strict=True):
            psi = ((table @ (before * after.pop())) * table).sum(-1)
            levels.append(blend.shares[:, None] * psi)
            before = before * mean
        slopes = [
            2 * x * (psi - (law * psi).sum(1, keepdims=True)) / (x**2).sum(1, keepdims=True)
            for x, psi, law in zip(
                self._parts(roots),
                [before.sum((1, 2))[None], *levels],
                [blend.shares[None], *blend.laws],
                strict=True,
            )
        ]
        return float(reading.value), np.hstack([slopes[0].T, *slopes[1:]])

    def _judged(self, roots: np.ndarray) -> Ceiling | None:
        reading, form, _ = self._read(blend := self._blend(roots))
        if reading.singular:
            return None
        peak = peak_bound(self._expansion, form) + _ROUNDING * float(reading.bound)
        return Ceiling(float(reading.value), float(reading.bound), peak, blend, reading.psi)


def peak_bound(expansion: Expansion, form: Float[np.ndarray, "p p"]) -> float:
    """No less than e' form e at any run, where e holds the expansion's products."""
    tables, count = _tables_of(expansion, form), len(expansion.tables)
    # Each table keeps its own interaction alone, so that what cancels between tables is gone.
    for size in range(max(map(len, tables)), 0, -1):
        for scope in [own for own in tables if len(own) == size]:
            for axis in range(size):
                mean = tables[scope].sum(axis, keepdims=True) / tables[scope].shape[axis]
                fewer = scope[:axis] + scope[axis + 1 :]
                tables[scope] = tables[scope] - mean
                tables[fewer] = tables.get(fewer, 0) + mean.squeeze(axis)
    # Then it is shared out among those with one more factor, to meet what it belongs with.
    total, widest = 0.0, max(map(len, tables))
    for scope in sorted(tables, key=len):
        wider = (tuple(sorted((*scope, k))) for k in range(count) if k not in scope)
        heirs = [own for own in wider if own in tables] if len(scope) < widest else []
        for heir in heirs:
            spread = tuple(slice(None) if k in scope else None for k in heir)
            tables[heir] = tables[heir] + np.asarray(tables[scope])[spread] / len(heirs)
        total += 0 if heirs else float(np.max(tables[scope]))
    return total


def _tables_of(expansion: Expansion, form: np.ndarray) -> _Tables:
    """e' form e as a sum of tables, each over the levels of a few factors."""
    members, pairs = defaultdict(list), defaultdict[tuple[int, ...], list[tuple[int, int]]](list)
    for place, owners in enumerate(expansion.owners):
        members[owners].append(place)
    for a, b in _pairs(expansion):
        own = [(i, j) for i in members[a] for j in members[b] if a != b or i <= j]
        pairs[tuple(sorted({*a, *b}))] += own
    tables = {}
    for scope, own in pairs.items():
        left, right = np.array(own).T
        terms = form[left, right] * np.where(left == right, 1, 2)
        for table in (expansion.tables[k] for k in scope):
            terms = terms[..., None, :] * (table[:, left] * table[:, right])
        tables[scope] = terms.sum(-1)
    return tables


def _pairs(expansion: Expansion) -> list[tuple[tuple[int, ...], tuple[int, ...]]]:
    return list(combinations_with_replacement(dict.fromkeys(expansion.owners), 2))
