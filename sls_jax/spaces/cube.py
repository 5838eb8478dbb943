"""The binary and ternary cubes."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..base import checks, labels
from ..base.double_double import DoubleDouble
from ..criteria.basis import Basis
from ..designs.cube import DenseCubeDesign, SymmetricCubeDesign
from ..designs.design import Design
from ..kernels.cube.constraints import Constraints
from ..kernels.cube.digits import digits_within
from ..kernels.cube.lattice import MAX_SCANNED_POINTS, Lattice
from ..kernels.masses import Masses
from .interface import PlotAxis, Record, Space, labels_of
from .orbits import MAX_Q, WeightClasses, orbit_space_of

MAX_CONSTRAINED_Q = 1024
# A and b, which allow x when A @ x <= b.
LinearConstraints: TypeAlias = tuple[ArrayLike, ArrayLike]
# The label of the axis along which a plot puts the points of a cube.
OBJECT_COUNT_LABEL = "number of objects in the run"


class Cube(Space):
    store: Lattice

    def __init__(
        self,
        q: int,
        levels: int,
        constraints: LinearConstraints | None,
        names: Sequence[str] | None,
    ) -> None:
        q = checks.whole_number(q, "q", most=MAX_Q)
        if constraints is not None:
            checks.whole_number(q, "with constraints, q", most=MAX_CONSTRAINED_Q)
        checked = Constraints.checked(constraints, q)
        names = None if names is None else checks.checked_column_names(names, q)
        loads, limits = ((), ()) if constraints is None else constraints
        # As they were given, without the room for rounding.
        self.limits = np.array(limits, float).reshape(-1)
        given = labels.column_labels(loads) if np.ndim(loads) == 2 else labels.entry_labels(loads)
        if given:
            names = names or checks.checked_column_names(given, q)
            order = labels.match_names(given, names, q, "constraints A", "the cube")
            checked = checked._replace(matrix=checked.matrix[:, order])
        self.store = Lattice(q, levels, checked)
        self.basis = Basis(q, names, self._uniform_sums)
        self.is_symmetric = levels == 2 and constraints is None
        if constraints is not None:
            self._require_full_rank()

    def __repr__(self) -> str:
        limits = ", constraints=..." if self.store.constrained else ""
        return f"{self._kind}({self.q}{limits})"

    @property
    def is_scannable(self) -> bool:
        """Whether there are few enough points to visit every one."""
        return self.q <= self._max_scanned_q

    def require_scannable(self) -> None:
        """Raise a ValueError that names the cure, if there are too many points to visit."""
        if self.is_scannable:
            return
        if self.store.constrained:
            cure = 'solve it with method="auto" and no start'
        else:
            cure = (
                'the plain cube needs symmetry: D, A or I, with method="auto" or weight_classes(q)'
            )
        raise ValueError(
            f"{self} has too many points to visit: the limit is q = {self._max_scanned_q}. "
            f"Beyond it, {cure}."
        )

    @property
    def allows_relaxation(self) -> bool:
        """Whether a convex relaxation can bound the optimum, as it can under constraints."""
        return self.store.constrained

    def has_intercept(self) -> bool:
        """False: a cube counts as a model without an intercept."""
        return False

    def simplified_for(self, design: Design, is_symmetric_criterion: bool) -> Space:
        """The weight classes if everything is symmetric, since psi is then constant on each."""
        if self.is_symmetric and design.is_on_weight_classes and is_symmetric_criterion:
            return WeightClasses(self.q, self.basis.names)
        return self

    def with_limits(self, limits: Sequence[float]) -> Space | None:
        """The same cube with other limits on its loads, or None unless it has as many."""
        if not self.store.constrained or len(limits) != len(self.limits):
            return None
        return binary(self.q, (self.store.constraints.matrix, limits), names=self.basis.names)

    def plot_axis(self, ids: np.ndarray) -> PlotAxis:
        """The number of objects in each of these points."""
        return PlotAxis(np.count_nonzero(self.store.rows(ids), axis=1), OBJECT_COUNT_LABEL)

    def design_from_masses(self, masses: Masses, sums: DoubleDouble | None = None) -> Design:
        """The design that keeps these masses, and lists its points only on request."""
        if masses.blocks or masses.shared:
            return DenseCubeDesign(self.store, masses, labels_of(self), sums)
        extent = self.store.extent
        weights = masses.gather(extent).read(0, extent, np.float64)
        return DenseCubeDesign(self.store, Masses.of(weights), labels_of(self), None)

    def symmetric_design(self, classes: np.ndarray, totals: np.ndarray) -> Design:
        """The design with these class totals, whose weights follow the points of the cube."""
        return SymmetricCubeDesign(self.store, classes, totals, labels_of(self))

    def points_at(self, ids: np.ndarray) -> np.ndarray:
        return self.store.rows(ids)

    def validate_design(self, design: Design) -> Design:
        store, design = self.store, self.align_design(design)
        own, form = design.lattice, design.on_orbits
        levels = 2 if form else own.levels if own else np.inf
        if own is not store and (store.constrained or levels > store.levels):
            loads = store.constraints.matrix
            points = (
                np.vstack(list(map(form.heaviest_members, loads))) if form else design.support()[0]
            )
            if len(outside := points[~store.contains(points)]):
                raise ValueError(
                    f"the design has the point {outside[0].tolist()}, which is not in {self}: "
                    "a point must be nonnull, use the cube's levels, and meet any constraints."
                )
        return design

    def record(self, most: int) -> Record:
        limits = {"loads": self.store.constraints.matrix, "limits": self.limits}
        return {"kind": self._kind} | (limits if self.store.constrained else {})

    def identity(self) -> list[object]:
        return ["cube", self.q, self.store.levels, *self.store.constraints]

    @property
    def _max_scanned_q(self) -> int:
        return digits_within(self.store.levels, MAX_SCANNED_POINTS)

    @property
    def _kind(self) -> str:
        return "binary" if self.store.levels == 2 else "ternary"

    def _uniform_sums(self) -> DoubleDouble:
        if self.is_scannable or not self.store.constrained:
            return self.store.uniform_sums()
        if (orbits := orbit_space_of(self, None, None)) is None:
            raise ValueError(
                f'"I" averages over the allowed points, and those of {self.q} unequal objects '
                'cannot be counted: use "A", "D" or linear(K).'
            )
        return orbits.uniform_design().sums

    def _require_full_rank(self) -> None:
        spanning = self.store.spanning_points
        if len(spanning) == self.q:
            return
        unused = [f'"{self.names[k]}"' for k in np.flatnonzero(~spanning.any(0))]
        detail = f"the allowed points span {len(spanning)} of {self.q} dimensions"
        if not len(spanning):
            detail = "they allow no point at all"
        elif unused:
            more = f" and {len(unused) - 8} more" if len(unused) > 8 else ""
            detail += f", and none includes {', '.join(unused[:8])}{more}"
        raise ValueError(f"the constraints leave no nonsingular design: {detail}. Loosen them.")


def binary(
    q: int, constraints: LinearConstraints | None = None, *, names: Sequence[str] | None = None
) -> Cube:
    """All 2^q - 1 nonnull 0/1 points; with `constraints=(A, b)`, those with A @ x <= b.

    Point i holds the bits of i + 1, lowest bit first. Constraints drop points and keep the order.

    >>> binary(2).points.tolist()
    [[1.0, 0.0], [0.0, 1.0], [1.0, 1.0]]
    """
    return Cube(q, 2, constraints, names)


def ternary(q: int, *, names: Sequence[str] | None = None) -> Cube:
    """All 3^q - 1 nonnull points with entries 0, +1 and -1, as on a chemical balance.

    Point i holds the base-3 digits of i + 1, lowest first, with the digit 2 read as -1.

    >>> ternary(2).points[:3].tolist()
    [[1.0, 0.0], [-1.0, 0.0], [0.0, 1.0]]
    """
    return Cube(q, 3, None, names)
