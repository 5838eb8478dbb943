"""A model's factors as a region, whose rows are worked out as the search asks for them."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ...base.algebra import Array, matmul, namespace, padded
from ...designs.design import Design
from ...formulas.grids import product_of
from ...spaces.model import Model
from .listed import Lookup
from .regions import Digits, Region, Runs

# Up to this many entries, looking rows up is quicker than working them out.
_MOST_LISTED = 2**22


class _Computed(NamedTuple):
    """`gradients(settings, theta)` is traceable. `changes` take them to each model's rows."""

    sizes: Int[np.ndarray, "factors"]
    values: Float[np.ndarray, "factors levels"]
    thetas: Float[np.ndarray, "models q"]
    changes: Float[np.ndarray, "models q q"]
    gradients: Callable[[Array, Array], Array]

    def rows(self, digits: Array, models: Array) -> tuple[Array, Array]:
        xp, (count, n, factors) = namespace(digits), digits.shape
        settings = self.values[xp.arange(factors)[None], digits.reshape(-1, factors)]
        points = xp.stack([self.gradients(settings, theta) for theta in self.thetas[models]])
        rows = matmul(points, self.changes[models]).reshape(len(models), count, n, -1)
        is_finite = xp.isfinite(rows).all((0, 3))
        return xp.where(is_finite[:, None, :, None], rows.swapaxes(0, 1), 0), is_finite


class AxesRegion(Region):
    """Each factor takes the values of its axis."""

    def __init__(self, models: Sequence[Model], axes: Sequence[np.ndarray]) -> None:
        self._model, self.axes, sizes = models[0], axes, list(map(len, axes))
        if math.prod(sizes) * len(models) * self._model.q <= _MOST_LISTED:
            digits, settings = product_of([np.arange(n) for n in sizes]), product_of(axes)
            tables = [model.basis.rows(model.gradients(settings)).high for model in models]
            self.coordinates = Lookup.of(digits, tables)
            return
        from jax.tree_util import Partial

        formula, values = self._model.formula, padded(list(axes), 0)
        self.coordinates = _Computed(
            np.array(sizes, np.int32),
            np.where(values == 0, 1e-30, values),  # At 0 a gradient may have only a limit.
            np.array([model.theta for model in models]),
            np.array([model.basis.parameters().high.T for model in models]),
            Partial(formula.gradients),
        )

    def runs(self, digits: Digits) -> Runs:
        table = np.column_stack([x[k] for x, k in zip(self.axes, digits.T, strict=True)])
        return Runs(self._model.gradients(table), self._model.as_settings(table))

    def digits_of(self, design: Design) -> Digits:
        table = np.reshape(np.asarray(design.settings), (-1, len(self.axes)))
        columns = []
        for axis, column in zip(self.axes, table.T, strict=True):
            order = np.argsort(axis)
            columns.append(order[np.searchsorted((axis[order][1:] + axis[order][:-1]) / 2, column)])
        return np.column_stack(columns)
