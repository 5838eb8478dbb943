"""A model on so many runs that they are listed only if something needs them. A plan does not."""

import math
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from ..formulas import grids
from ..formulas.expansion import expansion_of
from ..formulas.formula import Formula
from .interface import Space
from .model import Model

_SAMPLE = 4096


class Product(Model):
    """Its store is a sample of the runs, which gives it a basis and serves nothing else."""

    is_listed = False

    def __init__(self, formula: Formula, theta: np.ndarray) -> None:
        super().__init__(formula, theta, average=self._root_of_mean)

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

    def _root_of_mean(self) -> tuple[np.ndarray, np.ndarray]:
        """These are no runs, but they have the mean of x x' over all runs."""
        found = expansion_of(self.formula, *grids.quadrature_axes(self.formula.factors, least=11))
        if found is None:
            return self._quadrature()
        count = len(found.coefficients)
        return found.coefficients * math.sqrt(count), np.ones(count)
