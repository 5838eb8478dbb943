"""An upper bound for main effects with no intercept, which is the paper's weighing problem.

Its optimum fixes how many factors are high in a run, which no design with independent factors
does. So the design here gives equal mass to all runs with equally many high factors.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from ..criteria.interface import Evaluation, Objective
from ..criteria.moments import Moments
from ..formulas import grids
from ..formulas.grids import ProductExpansion, product_expansion_of
from ..spaces.interval_search import AxisScans
from ..spaces.model import Model
from .evaluation import relative_rounding_error
from .interface import FactorialBound


class HighCountDesign(NamedTuple):
    """A design in which j factors, chosen at random, are high with the chance `masses[j]`."""

    masses: Float[np.ndarray, "counts"]
    low: Float[np.ndarray, "factors"]
    high: Float[np.ndarray, "factors"]

    def draws(self, count: int, random: np.random.Generator) -> Float[np.ndarray, "count factors"]:
        counts = random.choice(len(self.masses), count, p=self.masses)
        is_high = random.permuted(np.arange(len(self.low)) < counts[:, None], axis=1)
        return np.where(is_high, self.high, self.low)


def upper_bound_by_high_counts(
    expansion: ProductExpansion,
    axes: Sequence[np.ndarray],
    rows: Float[np.ndarray, "products q"],
    objective: Objective,
    t: float,
) -> FactorialBound | None:
    """None unless the model has one column for each factor, and no other.

    `rows` are the expansion's coefficients in working coordinates.
    """
    count = len(axes)
    main_effects = [(), *((k,) for k in range(count))]
    if rows.shape[1] != count or count < 2 or sorted(expansion.term_factors) != main_effects:
        return None
    places = [expansion.term_factors.index((k,)) for k in range(count)]
    zero = np.linalg.solve(rows[places].T, -rows[0])
    # psi is convex along a column, so only its extremes count. The high one is further from zero.
    low, high, low_effects, high_effects = np.zeros((4, count))
    for k, place in enumerate(places):
        effects = expansion.tables[k][:, place]
        ends = np.array([effects.argmin(), effects.argmax()])
        ends = ends[np.argsort(np.abs(effects[ends] - zero[k]))]
        low[k], high[k] = axes[k][ends]
        low_effects[k], high_effects[k] = effects[ends]
    origin = rows[0] + low_effects @ rows[places]
    steps = (high_effects - low_effects)[:, None] * rows[places]

    counts = _HighCountProblem(origin, steps, objective, t)
    masses = counts.best_masses()
    reading = counts.read(masses)
    if reading.singular:
        return None
    means, excess = counts.psi(reading)
    peak = (means.max() + excess) * (1 + count * relative_rounding_error(count))
    law = HighCountDesign(masses, low, high)
    return FactorialBound(float(reading.value), float(reading.bound), float(peak), law, reading.psi)


class _HighCountProblem(NamedTuple):
    """The problem on the runs origin + b @ steps, where b has a 1 for each factor that is high."""

    origin: Float[np.ndarray, "q"]
    steps: Float[np.ndarray, "factors q"]
    objective: Objective
    t: float

    def read(self, masses: Float[np.ndarray, "counts"]) -> Evaluation:
        n = len(self.steps)
        highs = np.arange(n + 1)
        single = masses @ highs / n
        pair = masses @ (highs * (highs - 1)) / (n * (n - 1))
        covariance = (single - pair) * np.eye(n) + pair - single**2
        mean = self.origin + single * self.steps.sum(axis=0)
        return self.objective.evaluate(
            Moments(mean, self.steps.T @ covariance @ self.steps), self.t
        )

    def psi(self, reading: Evaluation) -> tuple[Float[np.ndarray, "counts"], float]:
        """The mean of psi for each count of high factors, and how far a run may exceed its mean."""
        n = len(self.steps)
        matrix = np.asarray(reading.psi.matrix)
        shifted = self.origin - reading.psi.centre
        # Since b^2 = b, the linear terms join the diagonal.
        form = self.steps @ matrix @ self.steps.T + np.diag(2 * self.steps @ matrix @ shifted)
        single = form.trace() / n
        pair = (form.sum() - form.trace()) / (n * (n - 1))
        highs = np.arange(n + 1)
        means = reading.psi(self.origin[None])[0] + highs * (single + (highs - 1) * pair)
        rest = form - np.where(np.eye(n), single, pair)
        excess = min(np.maximum(rest, 0).sum(), n * max(0, np.linalg.eigvalsh(rest)[-1]))
        return means, float(excess)

    def best_masses(self) -> Float[np.ndarray, "counts"]:
        from scipy.optimize import LinearConstraint, minimize

        size = len(self.steps) + 1
        start = np.full(size, 1 / size)
        first = self.read(start)
        if first.singular:
            return start

        def loss(masses: np.ndarray) -> tuple[float, np.ndarray]:
            reading = self.read(masses / masses.sum())
            if reading.singular:
                return np.inf, np.zeros(size)
            slopes = (self.psi(reading)[0] - reading.bound) / masses.sum()
            return float((first.value - reading.value) / first.bound), -slopes / first.bound

        masses = minimize(
            loss,
            start,
            jac=True,
            method="SLSQP",
            bounds=[(0, 1)] * size,
            constraints=LinearConstraint(np.ones(size), 1, 1),
            options={"ftol": 1e-16, "maxiter": 200},
        ).x.clip(min=0)
        return np.asarray(masses / masses.sum())


# Entries in all the tables, and the points that an interval may have in them.
_MOST_ENTRIES, _POINTS = 2e7, (201, 41, 21, 13, 9, 7, 5)
# Relative gaps: one that needs no better design, and the allowance for rounding.
_CLOSED, _ROUNDING = 1e-10, 1e-12
# The starts of a search between the points of the grids, and how often it looks closer.
_CLIMBS, _ZOOMS = 8, 6

_Tables: TypeAlias = dict[tuple[int, ...], np.ndarray]


class MixtureOfProductDesigns(NamedTuple):
    """With the chance shares[c], each factor k takes its levels by the law laws[k][c]."""

    weights: Float[np.ndarray, "c"]
    marginals: list[Float[np.ndarray, "c levels"]]
    axes: Sequence[np.ndarray]

    def draws(self, count: int, random: np.random.Generator) -> Float[np.ndarray, "count factors"]:
        parts = random.choice(len(self.weights), count, p=self.weights)
        places = (random.multinomial(1, law[parts]).argmax(1) for law in self.marginals)
        return np.column_stack([x[k] for x, k in zip(self.axes, places, strict=True)])


def factorial_upper_bound(model: Model, objective: Objective, t: float) -> FactorialBound | None:
    """None if the model has no expansion, or its tables would be too large."""
    for count in _POINTS:
        axes = _axes_of(model, count)
        expansion = product_expansion_of(model.formula, axes, [np.ones(len(x)) for x in axes])
        if expansion is None:
            return None
        scopes = {frozenset(a + b) for a, b in _pairs(expansion)}
        if sum(math.prod(len(axes[k]) for k in own) for own in scopes) <= _MOST_ENTRIES:
            found = _ProductDesignSearch(model, expansion, objective, t, axes).ceiling()
            if found is None:
                return None
            assert isinstance(found.design, MixtureOfProductDesigns)
            if count < _POINTS[1] and not _keeps_to_three(model, found.design):
                return None
            if found.max_psi > (1 + _CLOSED) * found.bound:
                rows = model.basis.rows(expansion.coefficients).high
                by_counts = upper_bound_by_high_counts(expansion, axes, rows, objective, t)
                found = min(found, by_counts or found, key=lambda x: x.upper_bound)
            return _between_grid_points(model, found)
        if not model.is_continuous:
            break
    return None


def _axes_of(model: Model, count: int) -> list[np.ndarray]:
    """Each factor's levels, or up to `count` values of its interval that suit the model."""
    formula = model.formula
    axes = grids.even_axes(formula.factors, count)
    for column in formula.interval_columns:
        if column not in formula.curved_interval_columns:
            axes[column] = formula.factors[column].codes
        elif not model.axes[column].is_resolved_by(axes[column]):
            axes[column] = model.axes[column].grid_by_arc_length(count)
    return axes


def _between_grid_points(model: Model, found: FactorialBound) -> FactorialBound:
    """The ceiling with its peak raised to what a search of the whole intervals finds."""
    if not model.formula.curved_interval_columns:
        return found
    scans = AxisScans([model])
    starts = found.design.draws(_CLIMBS, np.random.default_rng(0))
    peaks = scans.coordinate_ascent(found.psi, starts, _ZOOMS)
    return found._replace(max_psi=max(found.max_psi, float(found.psi(scans.rows(peaks)).max())))


def _keeps_to_three(model: Model, blend: MixtureOfProductDesigns) -> bool:
    """A coarse grid stands for an interval only if the design wants just its ends and middle."""
    laws = (blend.weights @ blend.marginals[k] for k in model.formula.curved_interval_columns)
    return all(law[[0, len(law) // 2, -1]].sum() > 1 - 1e-6 for law in laws)


class _ProductDesignSearch:
    def __init__(
        self,
        model: Model,
        expansion: ProductExpansion,
        objective: Objective,
        t: float,
        axes: Sequence[np.ndarray],
    ) -> None:
        self._expansion, self._objective, self._t, self._axes = expansion, objective, t, axes
        self._rows = model.basis.rows(expansion.coefficients).high

    def ceiling(self) -> FactorialBound | None:
        even = self._judged(np.ones((1, 1 + sum(map(len, self._axes)))))
        if even is None or even.max_psi <= (1 + _CLOSED) * even.bound:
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

    def _blend(self, roots: np.ndarray) -> MixtureOfProductDesigns:
        shares, *laws = (x**2 / (x**2).sum(1, keepdims=True) for x in self._parts(roots))
        return MixtureOfProductDesigns(shares[0], laws, self._axes)

    def _read(
        self, blend: MixtureOfProductDesigns
    ) -> tuple[Evaluation, np.ndarray, list[np.ndarray]]:
        """Also psi as a form in the products, and each factor's mean of their pairs."""
        pairs = zip(self._expansion.tables, blend.marginals, strict=True)
        means = [(table.T * law[:, None]) @ table for table, law in pairs]
        second = np.tensordot(blend.weights, math.prod(means), 1)
        mean = second[0] @ self._rows
        moments = Moments(mean, self._rows.T @ second @ self._rows - np.outer(mean, mean))
        reading, centred = self._objective.evaluate(moments, self._t), self._rows.copy()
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
            levels.append(blend.weights[:, None] * psi)
            before = before * mean
        slopes = [
            2 * x * (psi - (law * psi).sum(1, keepdims=True)) / (x**2).sum(1, keepdims=True)
            for x, psi, law in zip(
                self._parts(roots),
                [before.sum((1, 2))[None], *levels],
                [blend.weights[None], *blend.marginals],
                strict=True,
            )
        ]
        return float(reading.value), np.hstack([slopes[0].T, *slopes[1:]])

    def _judged(self, roots: np.ndarray) -> FactorialBound | None:
        reading, form, _ = self._read(blend := self._blend(roots))
        if reading.singular:
            return None
        peak = max_psi_bound(self._expansion, form) + _ROUNDING * float(reading.bound)
        return FactorialBound(float(reading.value), float(reading.bound), peak, blend, reading.psi)


def max_psi_bound(expansion: ProductExpansion, form: Float[np.ndarray, "p p"]) -> float:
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


def _tables_of(expansion: ProductExpansion, form: np.ndarray) -> _Tables:
    """e' form e as a sum of tables, each over the levels of a few factors."""
    members, pairs = defaultdict(list), defaultdict[tuple[int, ...], list[tuple[int, int]]](list)
    for place, owners in enumerate(expansion.term_factors):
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


def _pairs(expansion: ProductExpansion) -> list[tuple[tuple[int, ...], tuple[int, ...]]]:
    return list(combinations_with_replacement(dict.fromkeys(expansion.term_factors), 2))
