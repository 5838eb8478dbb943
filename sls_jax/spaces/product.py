"""A model on so many runs that they are listed only if something needs them. A plan does not."""

import math
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from ..base.algebra import triangle_of
from ..formulas import grids
from ..formulas.expansion import expansion_of
from .conditioning import Average
from .interface import Space
from .model import Model

_SAMPLE = 4096


class Product(Model):
    """Its store is a sample of the runs, which gives it a basis and serves nothing else."""

    is_listed = False

    def __reduce__(self) -> tuple[object, ...]:
        return Product, (self.formula, self.theta)

    def guessing(self, theta: Mapping[str, float]) -> Model:
        return Product(self.formula, self.with_guess(theta))

    @property
    def size(self) -> int:
        return grids.size_of(self.formula.factors)

    @property
    def points(self) -> np.ndarray:
        return self.listed.points

    @cached_property
    def listed(self) -> Space:
        return Model(self.formula, self.theta)

    def _every_run(self) -> np.ndarray:
        random, count = np.random.default_rng(0), _SAMPLE + 8 * len(self.formula.names)
        axes = grids.axes_of(self.formula.factors, least=5)
        columns = [np.resize(random.permutation(axis), count) for axis in axes]
        for column, axis in zip(columns, axes, strict=True):
            column[:2] = axis.min(), axis.max()
        return random.permuted(np.column_stack(columns), axis=0)

    def _average(self) -> Average:
        if self.is_continuous:
            return super()._average()
        levels = [factor.codes for factor in self.formula.factors]
        expansion = expansion_of(self.formula, levels, [np.ones(len(x)) for x in levels])
        if expansion is None:
            points = self.gradients(grids.product_of(levels)) / math.sqrt(self.size)
        else:
            points = expansion.coefficients
        return Average(triangle_of(self.basis.rows(points).high).T, 0.0)
