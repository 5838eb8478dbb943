"""The mean of x x' over a region with intervals, which the I-criterion needs, and its error.

Each interval gets an adaptive Gauss rule on the samples that resolve it. That rule is then cut to
as few nodes as the model's functions of the factor need, so that the product over all factors
stays small. The whole is done twice, from different lines, and the two must agree.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.polynomial.legendre import leggauss

from ...base.algebra import qr_triangle
from ...formulas import grids
from ...formulas.formula import Formula
from ...formulas.grids import product_expansion_of
from ..conditioning import RegionAverage
from .lines import FactorLines, gradients_or_nan
from .resolution import ResolvedAxis, draw_settings

# The accuracies to ask of each factor's rule, until the product of the rules is small enough.
_TOLERANCES = (1e-13, 1e-10, 1e-8, 1e-6)
# More lines are needed where the shape along one factor changes with the others.
_LINE_COUNTS = (8, 48, 192)
_MOST_ENTRIES = 3e7
_MOST_PANELS, _MOST_GAUSS_NODES = 20_000, 24
# How many random combinations of the gradient's entries stand for them all on each line.
_COMBINATIONS = 10
_RANDOM_POINTS = 2**18


class QuadratureRule(NamedTuple):
    """A quadrature rule on one factor: the mean of f g is (root f) . (root g) at the nodes.

    `root` is a matrix, or a vector that stands for a diagonal one.
    """

    nodes: Float[np.ndarray, "n"]
    root: np.ndarray


class Quadrature:
    """The means of one model. `change` takes its gradients to the rows that solvers work on.

    `noise` is the error that rounding leaves in a row, below which no rule can be judged.
    """

    def __init__(
        self,
        formula: Formula,
        theta: np.ndarray,
        axes: Sequence[ResolvedAxis],
        change: Float[np.ndarray, "q q"],
        noise: float,
    ) -> None:
        self._formula = formula
        self._theta = theta
        self._axes = axes
        self._change = change
        self._noise = noise
        self._random = np.random.default_rng(0)

    def average(self) -> RegionAverage:
        """The most accurate mean that is found. Its error is how far a second rule differs."""
        best = None
        for count in _LINE_COUNTS:
            pair = [self._by_product(count, order) for order in (4, 5)]
            if pair[0] is None or pair[1] is None:
                break
            found = _compared(pair[0][0], pair[1][0], max(pair[0][1], pair[1][1]))
            if best is None or found.error < best.error:
                best = found
            if found.error <= 1000 * max(pair[0][1], self._noise) or len(self._axes) == 1:
                return best
        if best is None or best.error > 1e-6:
            found = _compared(self._by_sobol(), self._by_sobol(), 0.0)
            # Two random rules may agree by chance far better than either does with the truth.
            found = found._replace(error=4 * found.error)
            if best is None or found.error < best.error:
                best = found
        return best

    def _by_product(self, line_count: int, order: int) -> tuple[np.ndarray, float] | None:
        """A triangular root of the mean and its tolerance, unless every product is too large."""
        rules = [self._plain_rule(column) for column in range(len(self._axes))]
        functions = {}
        for column in self._formula.curved_interval_columns:
            functions[column] = self._functions(column, line_count)
            rules[column] = _adaptive_rule(
                functions[column], self._axes[column].arc[0], order, self._noise
            )
        if len(rules) > 3:
            weights = [rule.root**2 for rule in rules]
            expansion = product_expansion_of(self._formula, [rule.nodes for rule in rules], weights)
            if expansion is not None:
                return qr_triangle(expansion.coefficients @ self._change), _TOLERANCES[0]
        most = min(grids.MAX_GRID_POINTS, _MOST_ENTRIES / len(self._change))
        for tolerance in _TOLERANCES:
            short = list(rules)
            for column in functions if len(rules) > 1 else ():
                least = max(tolerance, self._noise)
                short[column] = _shortened(
                    rules[column], functions[column], self._axes[column], least
                )
            if math.prod(len(rule.nodes) for rule in short) <= most:
                return self._integrated(short), tolerance
        return None

    def _plain_rule(self, column: int) -> QuadratureRule:
        """Equal weights on the levels, or the rule that is exact for a factor that is linear."""
        factor = self._formula.factors[column]
        if factor.is_interval:
            return _gauss_rule(factor.codes, 2)
        return QuadratureRule(factor.codes, np.full(len(factor.codes), len(factor.codes) ** -0.5))

    def _functions(self, column: int, line_count: int) -> "_Functions":
        """The rows along this factor, on lines that pass both features and plain stretches."""
        through = draw_settings(self._axes, line_count if len(self._axes) > 1 else 1, self._random)
        for other in self._formula.interval_columns:
            low, high = self._formula.factors[other].codes
            through[::2, other] = self._random.uniform(low, high, len(through[::2]))
        q = len(self._change)
        combinations = np.linalg.qr(self._random.normal(size=(q, min(q, _COMBINATIONS))))[0]
        lines = FactorLines(self._formula, self._theta, column, through)
        return _Functions(lines, self._change @ combinations)

    def _rows(self, table: np.ndarray) -> np.ndarray:
        return _finite(gradients_or_nan(self._formula, self._theta, table)) @ self._change

    def _integrated(self, rules: Sequence[QuadratureRule]) -> np.ndarray:
        rows = self._rows(grids.cartesian_product([rule.nodes for rule in rules]))
        before = 1
        for nodes, root in rules:
            rows = rows.reshape(before, len(nodes), -1)
            rows = root @ rows if root.ndim == 2 else root[:, None] * rows
            before *= len(nodes)
        return qr_triangle(rows.reshape(before, -1))

    def _by_sobol(self) -> np.ndarray:
        """A root of the mean over a scrambled Sobol sequence, for any number of factors."""
        from scipy.stats import qmc

        factors = self._formula.factors
        table = qmc.Sobol(len(factors), seed=self._random).random(_RANDOM_POINTS)
        for shares, factor in zip(table.T, factors, strict=True):
            if factor.is_interval:
                shares[:] = factor.codes[0] + shares * np.ptp(factor.codes)
            else:
                shares[:] = factor.codes[(shares * len(factor.codes)).astype(int)]
        triangles = [qr_triangle(self._rows(block)) for block in np.split(table, 16)]
        return qr_triangle(np.vstack(triangles)) / math.sqrt(len(table))


class _Functions(NamedTuple):
    """Functions of one factor: some combinations of the gradient's entries, on each line."""

    lines: FactorLines
    combinations: Float[np.ndarray, "q r"]

    def __call__(self, values: np.ndarray) -> Float[np.ndarray, "n functions"]:
        return (_finite(self.lines.gradients(values)) @ self.combinations).reshape(len(values), -1)


def _finite(gradients: np.ndarray) -> np.ndarray:
    if not np.isfinite(gradients).all():
        raise ValueError(
            'the model is not finite throughout its intervals, so "I" has no mean to take: '
            "narrow them."
        )
    return gradients


def _gauss_rule(ends: np.ndarray, count: int) -> QuadratureRule:
    nodes, weights = leggauss(count)
    return QuadratureRule(ends[0] + (1 + nodes) / 2 * (ends[1] - ends[0]), np.sqrt(weights / 2))


def _adaptive_rule(
    functions: _Functions, edges: np.ndarray, order: int, noise: float
) -> QuadratureRule:
    """A Gauss rule on each panel between the edges. A panel is halved while that changes much."""
    unit = _gauss_rule(np.array([0, 1]), order)
    width = edges[-1] - edges[0]
    tolerance = max(_TOLERANCES[0], noise)

    def on_panels(low: np.ndarray, high: np.ndarray) -> tuple[QuadratureRule, np.ndarray]:
        lengths = (high - low)[:, None]
        rule = QuadratureRule(
            low[:, None] + lengths * unit.nodes, np.sqrt(lengths / width) * unit.root
        )
        values = functions(rule.nodes.ravel()).reshape(*rule.nodes.shape, -1)
        return rule, np.einsum("pn,pnf->pf", rule.root**2, values * (values + 1))

    low = edges[:-1]
    high = edges[1:]
    whole = on_panels(low, high)[1]
    finished = []
    panel_count = len(low)
    while len(low):
        middle = (low + high) / 2
        allowed = tolerance * np.maximum((high - low) / width, 1e-5)
        low, high = np.append(low, middle), np.append(middle, high)
        rule, halves = on_panels(low, high)
        errors = np.abs(halves.reshape(2, *whole.shape).sum(axis=0) - whole).max(axis=1)
        panel_count += len(low)
        is_open = np.tile((errors > 8 * allowed) & (panel_count < _MOST_PANELS), 2)
        finished.append(QuadratureRule(rule.nodes[~is_open].ravel(), rule.root[~is_open].ravel()))
        low = low[is_open]
        high = high[is_open]
        whole = halves[is_open]
    nodes, roots = map(np.concatenate, zip(*finished, strict=True))
    return QuadratureRule(nodes[roots > 0], roots[roots > 0])


def _shortened(
    rule: QuadratureRule, functions: _Functions, axis: ResolvedAxis, tolerance: float
) -> QuadratureRule:
    """The shorter of two rules that agree with this one on all products of the functions.

    One interpolates the functions from as many nodes as they have dimensions, which suits a peak
    or a logarithm. The other is a plain Gauss rule, which suits a gentle curve.
    """
    from scipy.linalg import qr, solve_triangular

    values = functions(rule.nodes)
    triangle, order = qr(values.T, mode="r", pivoting=True)
    sizes = np.abs(np.diag(triangle))
    rank = max(1, int((sizes > 8 * tolerance * sizes[0]).sum()))

    weighted = rule.root[:, None] * values
    products = weighted.T @ weighted
    for count in range(2, min(rank, _MOST_GAUSS_NODES)):
        gauss = _gauss_rule(axis.arc[0, [0, -1]], count)
        weighted = gauss.root[:, None] * functions(gauss.nodes)
        if np.abs(weighted.T @ weighted - products).max() <= 8 * tolerance:
            return gauss
    interpolants = solve_triangular(triangle[:rank, :rank], triangle[:rank]).T
    return QuadratureRule(
        rule.nodes[order[:rank]], qr_triangle(rule.root[order, None] * interpolants)
    )


def _compared(first: np.ndarray, second: np.ndarray, least_error: float) -> RegionAverage:
    """The second mean, with the largest relative difference in any direction from the first."""
    if second.shape[0] < second.shape[1] or not np.diag(second).all():
        return RegionAverage(np.eye(second.shape[1]), np.inf)
    ratio = np.linalg.solve(second.T, first.T)
    error = np.linalg.norm(ratio @ ratio.T - np.eye(len(ratio)), 2)
    return RegionAverage(second.T, max(float(error), least_error))
