"""A cube as a region: an object is a factor."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from ...base.algebra import Array, matmul, namespace
from ...designs.design import Design
from ...designs.signs import sign_matrices
from ...kernels.constraints import Constraints
from ...kernels.feasible import scattered
from ...kernels.lattice import Lattice
from .regions import Digits, Region, Runs, weighing_designs


class _Entries(NamedTuple):
    """The digit 2 stands for -1."""

    sizes: Int[np.ndarray, "q"]
    constraints: Constraints

    def rows(self, digits: Array, models: Array) -> tuple[Array, Array]:
        points = namespace(digits).where(digits == 2, -1, digits).astype(float)
        loads = matmul(points, self.constraints.matrix.T)
        allowed = (loads <= self.constraints.ceiling[None, None]).all(-1) & (digits > 0).any(-1)
        return points[:, None], namespace(digits).asarray(allowed)


class CubeRegion(Region):
    def __init__(self, cube: Lattice) -> None:
        self._cube, self.has_holes = cube, cube.constrained
        self.coordinates = _Entries(np.full(cube.q, cube.levels, np.int32), cube.constraints)

    def runs(self, digits: Digits) -> Runs:
        return Runs(np.where(digits == 2, -1.0, digits))

    def digits_of(self, design: Design) -> Digits:
        return self._digits(design.points)

    def draws(self, count: int, random: np.random.Generator) -> Digits:
        cube = self._cube
        if cube.constrained:
            return self._digits(scattered(cube.constraints, cube.spanning_points, count, random))
        digits = super().draws(count, random)
        digits[np.arange(count), random.integers(cube.q, size=count)] += ~digits.any(1)
        return digits

    def known_plans(self, runs: int, random: np.random.Generator) -> Iterator[Digits]:
        q = self._cube.q
        yield self._digits(self._cube.spanning_points if self.has_holes else np.eye(q))
        if self._cube.levels == 3:
            yield from (self._digits(x[:, -q:]) for x in sign_matrices(runs, q, random))
        else:
            yield from weighing_designs(runs, q, random)

    def _digits(self, points: np.ndarray) -> Digits:
        return np.rint(points).astype(int) % self._cube.levels
