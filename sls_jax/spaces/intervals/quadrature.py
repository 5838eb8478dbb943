"""Numerical integration over a design region with intervals, for the I-criterion.

That criterion needs the mean of x x' over the region, where the *row* x is the model's gradient in
the coordinates that solvers work in. An interval along which the gradient is curved gets an
adaptive Gauss rule, whose first *panels* lie between the samples from `resolution`. The rule is
fitted to the gradient on some random *lines*, on which that factor varies and the others are held.

With several factors, each rule is then cut to as few nodes as those functions need, so that the
product of the rules stays small. If the product is still too large, or is inaccurate, a Sobol
sequence is tried. Either is done twice, from different random lines or points, and the difference
between the two results estimates the error.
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

# The accuracies to ask of each factor's rule in turn, until the product of rules is small enough.
_TOLERANCES = (1e-13, 1e-10, 1e-8, 1e-6)
# The numbers of lines to try. More are needed if the shape along a factor changes with the others.
_LINE_COUNTS = (8, 48, 192)
# The most entries in the table of rows at the nodes of a product rule.
_MAX_ENTRIES = 3e7
# An adaptive rule stops halving its panels once it has tried so many.
_MAX_PANELS = 20_000
# A plain Gauss rule stands in for an adaptive rule only with fewer nodes than this.
_MAX_GAUSS_NODES = 24
# How many random combinations of the gradient's entries stand for them all on each line.
_COMBINATIONS = 10
# The length of a Sobol sequence.
_SOBOL_POINTS = 2**18


class Quadrature:
    """The integration of one model's x x' over its design region.

    Args:
        formula: The model.
        theta: The guess of its parameters.
        axes: A resolved axis for each factor.
        change: The matrix that takes a gradient to its row x, in the coordinates of the solvers.
        noise: The error that rounding leaves in a row. No rule can be checked more closely.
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
        """The mean of x x' over the region, from the method with the smallest estimated error."""
        best = None
        for line_count in _LINE_COUNTS:
            first = self._product_rule_mean(line_count, order=4)
            second = self._product_rule_mean(line_count, order=5)
            if first is None or second is None:
                break
            tolerance = max(first.tolerance, second.tolerance)
            average = _average_with_error(first.triangle, second.triangle, tolerance)
            if best is None or average.error < best.error:
                best = average
            is_accurate = average.error <= 1000 * max(first.tolerance, self._noise)
            if is_accurate or len(self._axes) == 1:  # One factor has only one line.
                return best
        if best is None or best.error > 1e-6:
            average = _average_with_error(self._sobol_mean(), self._sobol_mean(), 0.0)
            # Two random rules may agree by chance far better than either does with the truth.
            average = average._replace(error=4 * average.error)
            if best is None or average.error < best.error:
                best = average
        return best

    def _product_rule_mean(self, line_count: int, order: int) -> "_ProductRuleMean | None":
        """The mean under a product of one rule for each factor, or None if that is too large.

        Args:
            line_count: The number of lines along each interval to which its rule is fitted.
            order: The number of Gauss nodes in each panel of an adaptive rule.
        """
        rules = [self._simple_rule(column) for column in range(len(self._axes))]
        integrands = {}
        for column in self._formula.curved_interval_columns:
            integrands[column] = self._integrands_along(column, line_count)
            samples = self._axes[column].arc[0]
            rules[column] = _adaptive_rule(integrands[column], samples, order, self._noise)
        if len(rules) > 3:
            # If the model's columns are products of functions of one factor, no grid is needed.
            weights = [rule.root**2 for rule in rules]
            expansion = product_expansion_of(self._formula, [rule.nodes for rule in rules], weights)
            if expansion is not None:
                triangle = qr_triangle(expansion.coefficients @ self._change)
                return _ProductRuleMean(triangle, _TOLERANCES[0])
        max_nodes = min(grids.MAX_GRID_POINTS, _MAX_ENTRIES / len(self._change))
        for tolerance in _TOLERANCES:
            short_rules = list(rules)
            if len(rules) > 1:
                attainable = max(tolerance, self._noise)
                for column in integrands:
                    short_rules[column] = _shorten_rule(
                        rules[column], integrands[column], self._axes[column], attainable
                    )
            if math.prod(len(rule.nodes) for rule in short_rules) <= max_nodes:
                return _ProductRuleMean(self._apply_rules(short_rules), tolerance)
        return None

    def _simple_rule(self, column: int) -> "_Rule":
        """Equal weights on a factor's levels, or the Gauss rule with two nodes on an interval.

        The latter is exact if the gradient is linear in that factor.
        """
        factor = self._formula.factors[column]
        if factor.is_interval:
            return _gauss_rule(factor.codes, 2)
        level_count = len(factor.codes)
        return _Rule(factor.codes, np.full(level_count, level_count**-0.5))

    def _integrands_along(self, column: int, line_count: int) -> "_Integrands":
        """The model's functions of one factor, on random lines along that factor.

        Half of the lines pass through the values of the resolved axes, which lie densest at the
        model's peaks and steps. The rest are uniform, and so pass through flat stretches too.
        """
        if len(self._axes) == 1:
            line_count = 1
        through = draw_settings(self._axes, line_count, self._random)
        for interval in self._formula.interval_columns:
            low, high = self._formula.factors[interval].codes
            through[::2, interval] = self._random.uniform(low, high, len(through[::2]))
        q = len(self._change)
        combinations = np.linalg.qr(self._random.normal(size=(q, min(q, _COMBINATIONS))))[0]
        lines = FactorLines(self._formula, self._theta, column, through)
        return _Integrands(lines, self._change @ combinations)

    def _apply_rules(self, rules: Sequence["_Rule"]) -> np.ndarray:
        """A triangle R such that R'R is the mean of x x' under the product of these rules."""
        rows = self._rows_at(grids.cartesian_product([rule.nodes for rule in rules]))
        leading_size = 1  # The size of the grid of the factors whose weights have been applied.
        for nodes, root in rules:
            rows = rows.reshape(leading_size, len(nodes), -1)
            rows = root @ rows if root.ndim == 2 else root[:, None] * rows
            leading_size *= len(nodes)
        return qr_triangle(rows.reshape(leading_size, -1))

    def _sobol_mean(self) -> np.ndarray:
        """A triangle R such that R'R is the mean of x x' over a scrambled Sobol sequence.

        This serves any number of factors.
        """
        from scipy.stats import qmc

        factors = self._formula.factors
        table = qmc.Sobol(len(factors), seed=self._random).random(_SOBOL_POINTS)
        # Each column of numbers in [0, 1) becomes values of its factor, in place.
        for column, factor in zip(table.T, factors, strict=True):
            if factor.is_interval:
                column[:] = factor.codes[0] + column * np.ptp(factor.codes)
            else:
                column[:] = factor.codes[(column * len(factor.codes)).astype(int)]
        triangles = [qr_triangle(self._rows_at(block)) for block in np.split(table, 16)]
        return qr_triangle(np.vstack(triangles)) / math.sqrt(len(table))

    def _rows_at(self, table: np.ndarray) -> np.ndarray:
        """The row x at each of these settings."""
        return _checked_finite(gradients_or_nan(self._formula, self._theta, table)) @ self._change


class _ProductRuleMean(NamedTuple):
    """The mean of x x' under a product rule.

    Attributes:
        triangle: An upper triangular R such that R'R is the mean.
        tolerance: The accuracy that was asked of each factor's rule.
    """

    triangle: np.ndarray
    tolerance: float


class _Rule(NamedTuple):
    """A quadrature rule on one factor, for the mean of a product of two functions f and g.

    Attributes:
        nodes: The values of the factor at which f and g are taken.
        root: A square root of the weights: the mean of f g is (root f) . (root g). It is a matrix,
            or a vector that stands for a diagonal one.
    """

    nodes: Float[np.ndarray, "n"]
    root: np.ndarray


class _Integrands(NamedTuple):
    """The functions of one factor to which its rule is fitted.

    Attributes:
        lines: Lines along the factor.
        combinations: Each column combines the gradient's entries into one function on each line.
    """

    lines: FactorLines
    combinations: Float[np.ndarray, "q r"]

    def __call__(self, values: np.ndarray) -> Float[np.ndarray, "n functions"]:
        """Every function at each of these values of the factor."""
        gradients = _checked_finite(self.lines.gradients(values))
        return (gradients @ self.combinations).reshape(len(values), -1)


def _gauss_rule(ends: np.ndarray, count: int) -> _Rule:
    """The Gauss-Legendre rule with `count` nodes, for the mean between two ends."""
    nodes, weights = leggauss(count)
    return _Rule(ends[0] + (1 + nodes) / 2 * (ends[1] - ends[0]), np.sqrt(weights / 2))


def _adaptive_rule(integrands: _Integrands, edges: np.ndarray, order: int, noise: float) -> _Rule:
    """A composite Gauss rule, in which each panel is halved for as long as that changes much.

    The change is measured on the integral of f^2 + f, for each of the integrands f. Halving also
    stops once `_MAX_PANELS` have been tried.

    Args:
        integrands: The functions to which the rule is fitted.
        edges: The increasing ends of the first panels.
        order: The number of Gauss nodes in each panel.
        noise: The rounding error of the integrands, below which no accuracy is asked.
    """
    unit_rule = _gauss_rule(np.array([0, 1]), order)
    width = edges[-1] - edges[0]
    tolerance = max(_TOLERANCES[0], noise)

    def integrate_panels(low: np.ndarray, high: np.ndarray) -> tuple[_Rule, np.ndarray]:
        """The rule and the test integrals on these panels, both with a row for each panel."""
        lengths = (high - low)[:, None]
        nodes = low[:, None] + lengths * unit_rule.nodes
        root = np.sqrt(lengths / width) * unit_rule.root
        values = integrands(nodes.ravel()).reshape(*nodes.shape, -1)
        return _Rule(nodes, root), np.einsum("pn,pnf->pf", root**2, values * (values + 1))

    low = edges[:-1]
    high = edges[1:]
    _, coarse = integrate_panels(low, high)
    finished = []
    panel_count = len(low)
    while len(low):
        middle = (low + high) / 2
        allowed = tolerance * np.maximum((high - low) / width, 1e-5)
        # All the lower halves, and then all the upper halves.
        low = np.append(low, middle)
        high = np.append(middle, high)
        rule, fine = integrate_panels(low, high)
        errors = np.abs(fine.reshape(2, *coarse.shape).sum(axis=0) - coarse).max(axis=1)
        panel_count += len(low)
        halve_again = np.tile((errors > 8 * allowed) & (panel_count < _MAX_PANELS), 2)
        finished.append(_Rule(rule.nodes[~halve_again].ravel(), rule.root[~halve_again].ravel()))
        low = low[halve_again]
        high = high[halve_again]
        coarse = fine[halve_again]
    nodes = np.concatenate([part.nodes for part in finished])
    root = np.concatenate([part.root for part in finished])
    return _Rule(nodes[root > 0], root[root > 0])


def _shorten_rule(
    rule: _Rule, integrands: _Integrands, axis: ResolvedAxis, tolerance: float
) -> _Rule:
    """The shorter of two rules that agree with this rule on all products of the integrands.

    One interpolates the integrands from as many nodes as they have dimensions, which suits a peak
    or a logarithm. The other is a plain Gauss rule, which suits a gentle curve.
    """
    from scipy.linalg import qr, solve_triangular

    values = integrands(rule.nodes)
    triangle, pivots = qr(values.T, mode="r", pivoting=True)
    sizes = np.abs(np.diag(triangle))
    rank = max(1, int((sizes > 8 * tolerance * sizes[0]).sum()))

    weighted = rule.root[:, None] * values
    mean_products = weighted.T @ weighted
    for count in range(2, min(rank, _MAX_GAUSS_NODES)):
        gauss = _gauss_rule(axis.arc[0, [0, -1]], count)
        weighted = gauss.root[:, None] * integrands(gauss.nodes)
        if np.abs(weighted.T @ weighted - mean_products).max() <= 8 * tolerance:
            return gauss
    interpolants = solve_triangular(triangle[:rank, :rank], triangle[:rank]).T
    return _Rule(rule.nodes[pivots[:rank]], qr_triangle(rule.root[pivots, None] * interpolants))


def _average_with_error(first: np.ndarray, second: np.ndarray, min_error: float) -> RegionAverage:
    """The second of two means, with its largest relative difference from the first as its error.

    Each mean is R'R for the triangle R that is given, and all directions are compared. The error is
    at least `min_error`, and is infinite if the second is singular.
    """
    if second.shape[0] < second.shape[1] or not np.diag(second).all():
        return RegionAverage(np.eye(second.shape[1]), np.inf)
    ratio = np.linalg.solve(second.T, first.T)
    error = np.linalg.norm(ratio @ ratio.T - np.eye(len(ratio)), 2)
    return RegionAverage(second.T, max(float(error), min_error))


def _checked_finite(gradients: np.ndarray) -> np.ndarray:
    if not np.isfinite(gradients).all():
        raise ValueError(
            'the model is not finite throughout its intervals, so "I" has no mean to take: '
            "narrow them."
        )
    return gradients
