"""An upper bound on the optimum of a linear model whose full factorial is too large to list.

By Lemma 4 of the paper, any design bounds the optimum: no value exceeds the design's by more than
max psi - bound, where psi is the design's sensitivity function and `bound` is its mean. So we need
a good design whose moments and largest psi can be had without a list of runs. Two families of
designs are tried, and the smaller upper bound is kept.

1. A *product design* sets the factors independently, so its moments are products of those of single
   factors. L-BFGS finds the best mixture of four product designs.
2. Main effects with no intercept are the paper's weighing problem. Its optimum fixes how many
   factors are high in a run, which no product design does. So a *high-count design* gives equal
   mass to all runs with equally many factors at their high level.

Both rest on the model's *expansion*, which writes its columns as combinations of *products*: terms
that multiply one function of each factor. See "A product of factors" in docs/theory.md.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
from jaxtyping import Float

from ..criteria.interface import Evaluation, Objective
from ..criteria.moments import Moments, Quadratic
from ..formulas import grids
from ..formulas.grids import ProductExpansion, product_expansion_of
from ..spaces.interval_search import AxisScans
from ..spaces.model import Model
from .evaluation import relative_rounding_error

# The numbers of grid points to try for each interval, until the tables of psi are small enough.
_GRID_SIZES = (201, 41, 21, 13, 9, 7, 5)
# The most entries in all those tables together.
_MAX_TABLE_ENTRIES = 2e7
# A grid with fewer points is coarse, and is trusted only if `_uses_only_ends_and_middle`.
_MIN_FINE_GRID_SIZE = 41
# A design with at most this gap, relative to the bound, needs no improving.
_NEGLIGIBLE_GAP = 1e-10
# What is added to the largest psi for rounding, relative to the bound.
_ROUNDING_ALLOWANCE = 1e-12
# The starts of the search between grid points, and how often it looks closer along a factor.
_SEARCH_STARTS = 8
_SEARCH_ZOOMS = 6

# The indices of some factors, in increasing order: those on which a product or a table depends.
_Scope: TypeAlias = tuple[int, ...]
# A function of a run as a sum of tables. Each has an axis for each factor of its scope.
_Tables: TypeAlias = dict[_Scope, np.ndarray]


class UnlistedDesign(Protocol):
    """A design on a full factorial that is too large to list."""

    def draws(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Settings drawn from the design, one in each row."""


class FactorialBound(NamedTuple):
    """A design on a full factorial, with the figures from which it bounds the optimum.

    Attributes:
        value: The design's phi.
        bound: The mean of psi under the design, which an optimal design's psi nowhere exceeds.
        max_psi: A number that psi exceeds at no run. Between grid points it rests on a search.
        design: The design.
        psi: The design's sensitivity function, of a row in working coordinates.
    """

    value: float
    bound: float
    max_psi: float
    design: UnlistedDesign
    psi: Quadratic

    @property
    def upper_bound(self) -> float:
        """A value that no design exceeds, by Lemma 4."""
        return self.value + self.max_psi - self.bound


def factorial_upper_bound(model: Model, objective: Objective, t: float) -> FactorialBound | None:
    """Bound the optimum of a model over all combinations of its factors' values.

    An interval counts as its two ends if it enters linearly. Any other is called *curved*. It
    counts as a grid, and psi is then searched between the grid's points, which is no proof.

    Returns:
        The bound, or None if the model has no expansion, its tables would be too large, a grid
        would be too coarse, or equal masses give a singular H.
    """
    for grid_size in _GRID_SIZES:
        axes = _factor_grids(model, grid_size)
        expansion = product_expansion_of(model.formula, axes, [np.ones(len(axis)) for axis in axes])
        if expansion is None:
            return None
        if _table_entries(expansion, axes) <= _MAX_TABLE_ENTRIES:
            break
        if not model.is_continuous:  # Levels have no coarser grid.
            return None
    else:
        return None

    rows = model.basis.rows(expansion.coefficients).high
    best_mixture = _ProductDesignProblem(expansion, axes, rows, objective, t).solve()
    if best_mixture is None:
        return None
    mixture, best = best_mixture
    if grid_size < _MIN_FINE_GRID_SIZE and not _uses_only_ends_and_middle(model, mixture):
        return None
    if not _is_optimal(best):
        by_counts = _bound_by_high_counts(expansion, axes, rows, objective, t)
        if by_counts is not None and by_counts.upper_bound < best.upper_bound:
            best = by_counts
    return _search_between_grid_points(model, best)


def _is_optimal(candidate: FactorialBound) -> bool:
    """Whether the design's gap is negligible, so that no other design need be tried."""
    return candidate.max_psi <= (1 + _NEGLIGIBLE_GAP) * candidate.bound


def _factor_grids(model: Model, grid_size: int) -> list[np.ndarray]:
    """The values of each factor: its levels, a linear interval's ends, or a curved one's grid.

    A grid has up to `grid_size` values. They are evenly spaced, unless the model changes too
    quickly for that.
    """
    formula = model.formula
    axes = grids.even_axes(formula.factors, grid_size)
    for column in formula.interval_columns:
        if column not in formula.curved_interval_columns:
            axes[column] = formula.factors[column].codes
        elif not model.axes[column].is_resolved_by(axes[column]):
            axes[column] = model.axes[column].grid_by_arc_length(grid_size)
    return axes


def _uses_only_ends_and_middle(model: Model, mixture: "MixtureOfProductDesigns") -> bool:
    """Whether the design puts all its mass on the ends and the middle of each curved interval.

    Only then does a coarse grid stand for the interval.
    """
    marginals = (
        mixture.weights @ mixture.marginals[column]
        for column in model.formula.curved_interval_columns
    )
    return all(masses[[0, len(masses) // 2, -1]].sum() > 1 - 1e-6 for masses in marginals)


def _search_between_grid_points(model: Model, on_grid: FactorialBound) -> FactorialBound:
    """The bound with its `max_psi` raised to what a search of the whole intervals finds."""
    if not model.formula.curved_interval_columns:
        return on_grid
    scans = AxisScans([model])
    starts = on_grid.design.draws(_SEARCH_STARTS, np.random.default_rng(0))
    peaks = scans.coordinate_ascent(on_grid.psi, starts, _SEARCH_ZOOMS)
    highest = float(on_grid.psi(scans.rows(peaks)).max())
    return on_grid._replace(max_psi=max(on_grid.max_psi, highest))


class MixtureOfProductDesigns(NamedTuple):
    """A design that picks one of its components at random, and then each factor independently.

    Attributes:
        weights: The probability of each component.
        marginals: For each factor, the probability of each of its levels in each component.
        axes: The levels of each factor.
    """

    weights: Float[np.ndarray, "components"]
    marginals: list[Float[np.ndarray, "components levels"]]
    axes: Sequence[np.ndarray]

    def draws(self, count: int, random: np.random.Generator) -> Float[np.ndarray, "count factors"]:
        """Settings drawn from the design, one in each row."""
        components = random.choice(len(self.weights), count, p=self.weights)
        columns = []
        for levels, marginal in zip(self.axes, self.marginals, strict=True):
            chosen = random.multinomial(1, marginal[components]).argmax(1)
            columns.append(levels[chosen])
        return np.column_stack(columns)


class _ProductDesignProblem(NamedTuple):
    """The problem of the best mixture of product designs.

    The unknowns are *roots*: each probability is the square of one, divided by the sum of such
    squares, so that they need no constraints. They form a matrix with a row for each component. Its
    first column is for the weights, and the rest are for the levels of each factor in turn.

    Attributes:
        expansion: The model's expansion on the axes.
        axes: The levels of each factor.
        rows: The expansion's coefficients in working coordinates.
        objective: The criterion in those coordinates.
        t: The asymmetry of the errors.
    """

    expansion: ProductExpansion
    axes: Sequence[np.ndarray]
    rows: Float[np.ndarray, "products q"]
    objective: Objective
    t: float

    def solve(self) -> tuple[MixtureOfProductDesigns, FactorialBound] | None:
        """The best mixture that is found and its bound, or None if equal masses are singular."""
        uniform_design = self._mixture_of(np.ones((1, 1 + sum(map(len, self.axes)))))
        uniform = self._bound_from(uniform_design)
        if uniform is None:
            return None
        if _is_optimal(uniform):
            return uniform_design, uniform
        from scipy.optimize import minimize

        start = self._first_roots()

        def loss(roots: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self._value_and_gradient(roots.reshape(start.shape))
            return (uniform.value - value) / uniform.bound, -gradient.ravel() / uniform.bound

        options = {"maxiter": 300, "ftol": 1e-16, "gtol": 1e-12, "maxcor": 30}
        roots = minimize(loss, start.ravel(), jac=True, method="L-BFGS-B", options=options).x
        optimised_design = self._mixture_of(roots.reshape(start.shape))
        optimised = self._bound_from(optimised_design)
        if optimised is None or uniform.upper_bound < optimised.upper_bound:
            return uniform_design, uniform
        return optimised_design, optimised

    def _first_roots(self) -> np.ndarray:
        """Four components, which favour each factor's extremes, middle, one end and other end.

        A level's position is the value there of one of the factor's functions in the expansion: the
        one that has the widest range.
        """
        functions = [table[:, np.ptp(table, axis=0).argmax()] for table in self.expansion.tables]
        scores = np.concatenate([[0], *functions])  # The 0 gives the components equal weights.
        return np.exp(np.array([scores**2, -(scores**2), scores, -scores]).clip(-8, 8) / 4)

    def _split_roots(self, roots: np.ndarray) -> list[np.ndarray]:
        """The roots of the weights, as one row, and then those of each factor's marginals."""
        ends = np.cumsum([1, *map(len, self.axes)])
        weight_roots, *marginal_roots = np.split(roots, ends[:-1], axis=1)
        return [weight_roots.T, *marginal_roots]

    def _mixture_of(self, roots: np.ndarray) -> MixtureOfProductDesigns:
        weights, *marginals = (
            part**2 / (part**2).sum(1, keepdims=True) for part in self._split_roots(roots)
        )
        return MixtureOfProductDesigns(weights[0], marginals, self.axes)

    def _evaluate(
        self, mixture: MixtureOfProductDesigns
    ) -> tuple[Evaluation, np.ndarray, list[np.ndarray]]:
        """Evaluate the criterion at a mixture.

        Returns:
            The evaluation; the matrix F for which psi = e'F e, where e holds the products at a run;
            and each factor's moments, whose entrywise product over the factors is the mean of e e'
            in each component.
        """
        factor_moments = [
            (table.T * marginal[:, None]) @ table
            for table, marginal in zip(self.expansion.tables, mixture.marginals, strict=True)
        ]
        product_moments = np.tensordot(mixture.weights, math.prod(factor_moments), 1)
        # The first product is the constant 1, so it gives the mean and takes up psi's constants.
        mean = product_moments[0] @ self.rows
        covariance = self.rows.T @ product_moments @ self.rows - np.outer(mean, mean)
        evaluation = self.objective.evaluate(Moments(mean, covariance), self.t)
        centred = self.rows.copy()
        centred[0] -= evaluation.psi.centre
        form = centred @ np.asarray(evaluation.psi.matrix) @ centred.T
        form[0, 0] += evaluation.psi.offset
        return evaluation, form, factor_moments

    def _value_and_gradient(self, roots: np.ndarray) -> tuple[float, np.ndarray]:
        """The value phi, and its gradient in the roots.

        The gradient in a component's weight is the mean of psi under that component. In the
        probability of a level, it is the weight times that mean with the factor held at the level.
        """
        mixture = self._mixture_of(roots)
        evaluation, form, factor_moments = self._evaluate(mixture)
        if evaluation.singular:
            return -np.inf, np.zeros_like(roots)

        # Each factor needs the product of the moments of all the others: those before it, which
        # are gathered with the form, and those after it, which are stacked beforehand.
        after = [np.ones(())]
        for moments in factor_moments[:0:-1]:
            after.append(after[-1] * moments)
        before = form
        marginal_gradients = []
        for table, moments in zip(self.expansion.tables, factor_moments, strict=True):
            psi_by_level = ((table @ (before * after.pop())) * table).sum(-1)
            marginal_gradients.append(mixture.weights[:, None] * psi_by_level)
            before = before * moments
        psi_by_component = before.sum((1, 2))

        weight_part, *marginal_parts = map(
            _gradient_in_roots,
            self._split_roots(roots),
            [mixture.weights[None], *mixture.marginals],
            [psi_by_component[None], *marginal_gradients],
        )
        return float(evaluation.value), np.hstack([weight_part.T, *marginal_parts])

    def _bound_from(self, mixture: MixtureOfProductDesigns) -> FactorialBound | None:
        """The bound on the optimum that a mixture gives, or None if its H is singular."""
        evaluation, form, _ = self._evaluate(mixture)
        if evaluation.singular:
            return None
        bound = float(evaluation.bound)
        max_psi = max_psi_bound(self.expansion, form) + _ROUNDING_ALLOWANCE * bound
        return FactorialBound(float(evaluation.value), bound, max_psi, mixture, evaluation.psi)


def _gradient_in_roots(
    roots: np.ndarray, probabilities: np.ndarray, gradient: np.ndarray
) -> np.ndarray:
    """The chain rule from probabilities = roots^2 / sum(roots^2) to the roots, in each row."""
    centred = gradient - (probabilities * gradient).sum(1, keepdims=True)
    return 2 * roots * centred / (roots**2).sum(1, keepdims=True)


def max_psi_bound(expansion: ProductExpansion, form: Float[np.ndarray, "p p"]) -> float:
    """A number that e' form e exceeds at no run, where e holds the expansion's products.

    The form is a sum of tables, each over the levels of a few factors, so the sum of their maxima
    bounds it. The tables are first rearranged to make that sum small.
    """
    tables = _tables_of(expansion, form)
    _separate_interactions(tables)
    # The maximum of a sum is at most the sum of the maxima, so merging tables can only help. Each
    # is divided equally among those with one more factor, and adds its maximum if there are none.
    factor_count = len(expansion.tables)
    widest = max(map(len, tables))
    total = 0.0
    for scope in sorted(tables, key=len):
        wider_scopes = []
        if len(scope) < widest:
            extended = (tuple(sorted((*scope, k))) for k in range(factor_count) if k not in scope)
            wider_scopes = [wider for wider in extended if wider in tables]
        for wider in wider_scopes:
            add_axis = tuple(slice(None) if k in scope else None for k in wider)
            tables[wider] = tables[wider] + np.asarray(tables[scope])[add_axis] / len(wider_scopes)
        if not wider_scopes:
            total += float(np.max(tables[scope]))
    return total


def _tables_of(expansion: ProductExpansion, form: np.ndarray) -> _Tables:
    """The function e' form e as a sum of tables, each over the factors of two products."""
    products_by_scope = defaultdict(list)
    for product, scope in enumerate(expansion.term_factors):
        products_by_scope[scope].append(product)
    pairs_by_scope: dict[_Scope, list[tuple[int, int]]] = defaultdict(list)
    for first, second in _scope_pairs(expansion):
        pairs_by_scope[tuple(sorted({*first, *second}))] += [
            (i, j)
            for i in products_by_scope[first]
            for j in products_by_scope[second]
            if first != second or i <= j
        ]
    tables = {}
    for scope, pairs in pairs_by_scope.items():
        left, right = np.array(pairs).T
        # Each pair is listed once, so an entry off the diagonal counts twice.
        terms = form[left, right] * np.where(left == right, 1, 2)
        for k in scope:
            functions = expansion.tables[k]
            terms = terms[..., None, :] * (functions[:, left] * functions[:, right])
        tables[scope] = terms.sum(-1)
    return tables


def _separate_interactions(tables: _Tables) -> None:
    """Cut each table down to its pure interaction, in place, as in an analysis of variance.

    A table's mean over a factor moves to the table without that factor. The sum of the tables
    stays the same, and what cancels between them is gone.
    """
    for size in range(max(map(len, tables)), 0, -1):
        scopes = [scope for scope in tables if len(scope) == size]
        for scope in scopes:
            for axis in range(size):
                mean = tables[scope].sum(axis, keepdims=True) / tables[scope].shape[axis]
                narrower = scope[:axis] + scope[axis + 1 :]
                tables[scope] = tables[scope] - mean
                tables[narrower] = tables.get(narrower, 0) + mean.squeeze(axis)


def _table_entries(expansion: ProductExpansion, axes: Sequence[np.ndarray]) -> int:
    """The number of entries in all the tables that `_tables_of` would make."""
    scopes = {frozenset(first + second) for first, second in _scope_pairs(expansion)}
    return sum(math.prod(len(axes[k]) for k in scope) for scope in scopes)


def _scope_pairs(expansion: ProductExpansion) -> list[tuple[_Scope, _Scope]]:
    """Every unordered pair of the products' distinct scopes, a scope with itself included."""
    return list(combinations_with_replacement(dict.fromkeys(expansion.term_factors), 2))


class HighCountDesign(NamedTuple):
    """A design that draws a number j, and sets j random factors high and the others low.

    Attributes:
        masses: The probability of each j, from 0 to the number of factors.
        low: The low level of each factor.
        high: The high level of each factor.
    """

    masses: Float[np.ndarray, "counts"]
    low: Float[np.ndarray, "factors"]
    high: Float[np.ndarray, "factors"]

    def draws(self, count: int, random: np.random.Generator) -> Float[np.ndarray, "count factors"]:
        """Settings drawn from the design, one in each row."""
        high_counts = random.choice(len(self.masses), count, p=self.masses)
        is_high = random.permuted(np.arange(len(self.low)) < high_counts[:, None], axis=1)
        return np.where(is_high, self.high, self.low)


def _bound_by_high_counts(
    expansion: ProductExpansion,
    axes: Sequence[np.ndarray],
    rows: Float[np.ndarray, "products q"],
    objective: Objective,
    t: float,
) -> FactorialBound | None:
    """The bound on the optimum that the best high-count design gives.

    The arguments are the attributes of `_ProductDesignProblem`.

    Returns:
        The bound, or None unless the model has two or more factors, a column for each and no other
        column, and the design's H is nonsingular.
    """
    count = len(axes)
    main_effects = [(), *((k,) for k in range(count))]
    if rows.shape[1] != count or count < 2 or sorted(expansion.term_factors) != main_effects:
        return None
    # Each factor has one product, whose value at a level is the level's effect.
    products = [expansion.term_factors.index((k,)) for k in range(count)]
    # The effects at which the row would be zero, as it is with no object in a weighing.
    effects_at_zero = np.linalg.solve(rows[products].T, -rows[0])
    # psi is convex along a column, so only its extremes count. The one further from
    # `effects_at_zero` is called high.
    low, high, low_effects, high_effects = np.zeros((4, count))
    for k, product in enumerate(products):
        effects = expansion.tables[k][:, product]
        extremes = np.array([effects.argmin(), effects.argmax()])
        extremes = extremes[np.argsort(np.abs(effects[extremes] - effects_at_zero[k]))]
        low[k], high[k] = axes[k][extremes]
        low_effects[k], high_effects[k] = effects[extremes]
    origin = rows[0] + low_effects @ rows[products]
    steps = (high_effects - low_effects)[:, None] * rows[products]

    problem = _HighCountProblem(origin, steps, objective, t)
    masses = problem.best_masses()
    evaluation = problem.evaluate(masses)
    if evaluation.singular:
        return None
    mean_psi, max_excess = problem.psi_by_count(evaluation)
    max_psi = (mean_psi.max() + max_excess) * (1 + count * relative_rounding_error(count))
    return FactorialBound(
        value=float(evaluation.value),
        bound=float(evaluation.bound),
        max_psi=float(max_psi),
        design=HighCountDesign(masses, low, high),
        psi=evaluation.psi,
    )


class _HighCountProblem(NamedTuple):
    """The problem of the best high-count design.

    A run has the row origin + b @ steps, where b has a 1 for each high factor and is 0 elsewhere.

    Attributes:
        origin: The row of the run with every factor low.
        steps: What raising each factor adds to a row.
        objective: The criterion in working coordinates.
        t: The asymmetry of the errors.
    """

    origin: Float[np.ndarray, "q"]
    steps: Float[np.ndarray, "factors q"]
    objective: Objective
    t: float

    def best_masses(self) -> Float[np.ndarray, "counts"]:
        """The masses that maximise phi, by SLSQP. They are equal if equal masses are singular."""
        from scipy.optimize import LinearConstraint, minimize

        size = len(self.steps) + 1
        start = np.full(size, 1 / size)
        at_start = self.evaluate(start)
        if at_start.singular:
            return start

        def loss(masses: np.ndarray) -> tuple[float, np.ndarray]:
            evaluation = self.evaluate(masses / masses.sum())
            if evaluation.singular:
                return np.inf, np.zeros(size)
            mean_psi, _ = self.psi_by_count(evaluation)
            gradient = (mean_psi - evaluation.bound) / masses.sum()
            shortfall = float((at_start.value - evaluation.value) / at_start.bound)
            return shortfall, -gradient / at_start.bound

        result = minimize(
            loss,
            start,
            jac=True,
            method="SLSQP",
            bounds=[(0, 1)] * size,
            constraints=LinearConstraint(np.ones(size), 1, 1),
            options={"ftol": 1e-16, "maxiter": 200},
        )
        masses = result.x.clip(min=0)
        return np.asarray(masses / masses.sum())

    def evaluate(self, masses: Float[np.ndarray, "counts"]) -> Evaluation:
        """Evaluate the criterion at the design with these masses on 0, 1, ... high factors."""
        n = len(self.steps)
        counts = np.arange(n + 1)
        # The probabilities that a given factor is high, and that two given factors both are.
        one_high = masses @ counts / n
        both_high = masses @ (counts * (counts - 1)) / (n * (n - 1))
        covariance_of_b = (one_high - both_high) * np.eye(n) + both_high - one_high**2
        mean = self.origin + one_high * self.steps.sum(axis=0)
        covariance = self.steps.T @ covariance_of_b @ self.steps
        return self.objective.evaluate(Moments(mean, covariance), self.t)

    def psi_by_count(self, evaluation: Evaluation) -> tuple[Float[np.ndarray, "counts"], float]:
        """Summarise psi over the runs with each number of high factors.

        Returns:
            The mean of psi for each number, and the most by which a run can exceed its mean.
        """
        n = len(self.steps)
        matrix = np.asarray(evaluation.psi.matrix)
        shifted = self.origin - evaluation.psi.centre
        # psi = psi(origin) + b' form b. Since b^2 = b, the linear terms join the diagonal.
        form = self.steps @ matrix @ self.steps.T + np.diag(2 * self.steps @ matrix @ shifted)
        on_diagonal = form.trace() / n
        off_diagonal = (form.sum() - form.trace()) / (n * (n - 1))
        counts = np.arange(n + 1)
        at_origin = evaluation.psi(self.origin[None])[0]
        mean_psi = at_origin + counts * (on_diagonal + (counts - 1) * off_diagonal)
        # A run exceeds its mean by b' residual b. That is at most the sum of the positive entries,
        # and also at most n times the largest eigenvalue.
        residual = form - np.where(np.eye(n), on_diagonal, off_diagonal)
        by_entries = np.maximum(residual, 0).sum()
        by_eigenvalue = n * max(0, np.linalg.eigvalsh(residual)[-1])
        return mean_psi, float(min(by_entries, by_eigenvalue))
