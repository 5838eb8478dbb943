"""The binary and ternary cubes, which are the spaces of weighing designs for q objects.

A point is one weighing. On a spring balance each object is on the pan or off it, so the entries are
0 or 1. On a chemical balance it may be on either pan, so they are 0, +1 or -1. The null point is
left out. A binary cube may have constraints A x <= b, where A holds the objects' *loads* and b the
*limits*. The points are never stored: a `Lattice` gives each an *id*, whose digits are its entries.
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..base import checks, labels
from ..base.double_double import DoubleDouble
from ..base.hardware import require_memory
from ..criteria.basis import Basis
from ..criteria.interface import Criterion, Objective
from ..designs.cube import DenseCubeDesign, SymmetricCubeDesign
from ..designs.design import Design
from ..kernels.cube.constraints import Constraints
from ..kernels.cube.digits import digits_within
from ..kernels.cube.lattice import MAX_SCANNED_POINTS, Lattice
from ..kernels.masses import Masses
from .interface import PlotAxis, Record, Space, labels_of
from .orbits import MAX_Q, WeightClasses, orbit_space_of

# The most objects for which the relaxation is solved, and so the most under constraints.
MAX_RELAXED_Q = 1024
# The memory that an accurate evaluation takes at its peak, for each of the q^2 entries of H.
_BYTES_PER_ENTRY = 300
# The label of the axis along which a plot puts the points of a cube.
OBJECT_COUNT_LABEL = "number of objects in the run"
# The most objects that an error message names.
_MAX_NAMED_OBJECTS = 8

# A and b, which allow x when A @ x <= b.
LinearConstraints: TypeAlias = tuple[ArrayLike, ArrayLike]


def binary(
    q: int, constraints: LinearConstraints | None = None, *, names: Sequence[str] | None = None
) -> "Cube":
    """The design space of the 2^q - 1 nonnull 0/1 points, as on a spring balance.

    Point i holds the bits of i + 1, lowest bit first. Constraints drop points and keep the order.

    Args:
        q: The number of objects. With constraints it is at most 1,024.
        constraints: A pair (A, b), which keeps the points with A @ x <= b. For one constraint, A
            may be a vector of the objects' loads, and b a number. Loads in a pandas object are
            matched to the objects by name.
        names: The names of the objects. By default, those of the loads, if they have any.

    Returns:
        A `Space`, which lists its points only on request.

    Raises:
        ValueError: If q is not a whole number in range, if the constraints or the names do not fit
            q objects, or if the constraints leave no nonsingular design.

    Example:
        >>> binary(2).points.tolist()
        [[1.0, 0.0], [0.0, 1.0], [1.0, 1.0]]
        >>> binary(3, constraints=([1, 2, 3], 3)).size
        4
    """
    return Cube(q, 2, constraints, names)


def ternary(q: int, *, names: Sequence[str] | None = None) -> "Cube":
    """The design space of the 3^q - 1 nonnull points of 0, +1 and -1, as on a chemical balance.

    Point i holds the base-3 digits of i + 1, lowest first, with the digit 2 read as -1.

    Args:
        q: The number of objects.
        names: The names of the objects.

    Returns:
        A `Space`, which lists its points only on request.

    Raises:
        ValueError: If q is not a whole number in range, or if the names are not q different ones.

    Example:
        >>> ternary(2).points[:3].tolist()
        [[1.0, 0.0], [-1.0, 0.0], [0.0, 1.0]]
    """
    return Cube(q, 3, None, names)


class Cube(Space):
    """The space of `binary` and `ternary`. Solvers work on its points in their own coordinates.

    Args:
        q: The number of objects.
        levels: 2 for the binary cube, and 3 for the ternary.
        constraints: The user's A and b, if any.
        names: The names of the objects, if any.

    Attributes:
        limits: b as it was given. The store's own limits leave room for rounding.
    """

    store: Lattice

    def __init__(
        self,
        q: int,
        levels: int,
        constraints: LinearConstraints | None,
        names: Sequence[str] | None,
    ) -> None:
        q = checks.whole_number(q, "q", maximum=MAX_Q)
        if constraints is not None:
            checks.whole_number(q, "with constraints, q", maximum=MAX_RELAXED_Q)
        checked = Constraints.checked(constraints, q)
        if names is not None:
            names = checks.checked_column_names(names, q)
        loads, limits = ((), ()) if constraints is None else constraints
        self.limits = np.array(limits, float).reshape(-1)
        if np.ndim(loads) == 2:
            load_names = labels.column_labels(loads)
        else:
            load_names = labels.entry_labels(loads)
        if load_names:
            names = names or checks.checked_column_names(load_names, q)
            order = labels.match_names(load_names, names, q, "constraints A", "the cube")
            checked = checked._replace(matrix=checked.matrix[:, order])
        self.store = Lattice(q, levels, checked)
        self.basis = Basis(q, names, self._uniform_sums)
        self.is_symmetric = levels == 2 and constraints is None
        if constraints is not None:
            self._require_full_rank()

    def __repr__(self) -> str:
        constraints = ", constraints=..." if self.store.constrained else ""
        return f"{self._function_name}({self.q}{constraints})"

    # Points and rows

    def points_at(self, ids: np.ndarray) -> np.ndarray:
        """The points whose entries are the digits of these ids."""
        return self.store.rows(ids)

    def has_intercept(self) -> bool:
        """False, even if constraints make some combination of the columns 1 at every point."""
        return False

    def with_limits(self, limits: Sequence[float]) -> Space | None:
        """The same cube with these limits b, or None unless it has one constraint for each."""
        if not self.store.constrained or len(limits) != len(self.limits):
            return None
        return binary(self.q, (self.store.constraints.matrix, limits), names=self.basis.names)

    def _uniform_sums(self) -> DoubleDouble:
        """The sum of z z' over all the points, with z = (x, 1), at any scale.

        A constrained cube that is too large to scan is summed over its orbits (`spaces.orbits`).
        """
        if self.is_scannable or not self.store.constrained:
            return self.store.uniform_sums()
        orbits = orbit_space_of(self, None, None)
        if orbits is None:
            raise ValueError(
                f'"I" averages over the allowed points, and those of {self.q} unequal objects '
                'cannot be counted: use "A", "D" or linear(K).'
            )
        return orbits.uniform_design().sums

    def _require_full_rank(self) -> None:
        """Raise a ValueError unless the allowed points span all q dimensions."""
        spanning = self.store.spanning_points
        if len(spanning) == self.q:
            return
        unused = [f'"{self.names[k]}"' for k in np.flatnonzero(~spanning.any(0))]
        detail = f"the allowed points span {len(spanning)} of {self.q} dimensions"
        if not len(spanning):
            detail = "they allow no point at all"
        elif unused:
            detail += f", and none includes {', '.join(unused[:_MAX_NAMED_OBJECTS])}"
            if len(unused) > _MAX_NAMED_OBJECTS:
                detail += f" and {len(unused) - _MAX_NAMED_OBJECTS} more"
        raise ValueError(f"the constraints leave no nonsingular design: {detail}. Loosen them.")

    # Designs

    def validate_design(self, design: Design) -> Design:
        """The design in the cube's order of objects, or a ValueError if it leaves the cube."""
        design = self.align_design(design)
        if self._surely_contains(design):
            return design
        orbits = design.on_orbits
        if orbits is None:
            points, _ = design.support()
        else:  # An orbit is allowed if its heaviest point under each constraint is.
            all_loads = self.store.constraints.matrix
            points = np.vstack([orbits.heaviest_members(loads) for loads in all_loads])
        outside = points[~self.store.contains(points)]
        if len(outside):
            raise ValueError(
                f"the design has the point {outside[0].tolist()}, which is not in {self}: "
                "a point must be nonnull, use the cube's levels, and meet any constraints."
            )
        return design

    def _surely_contains(self, design: Design) -> bool:
        """Whether the form of a design shows that it lies in this cube, whatever its masses are."""
        if design.lattice is self.store:
            return True
        if self.store.constrained:
            return False
        if design.on_orbits is not None:  # Its points are binary, and so lie in either cube.
            return True
        return design.lattice is not None and design.lattice.levels <= self.store.levels

    def design_from_masses(self, masses: Masses, sums: DoubleDouble | None = None) -> Design:
        """The design that keeps these masses, and lists its points only on request."""
        if masses.blocks or masses.shared:
            return DenseCubeDesign(self.store, masses, labels_of(self), sums)
        # These masses hold no arrays, and are computed as they are read. The design needs arrays.
        extent = self.store.extent
        weights = masses.gather(extent).read(0, extent, np.float64)
        return DenseCubeDesign(self.store, Masses.of(weights), labels_of(self), None)

    def symmetric_design(self, classes: np.ndarray, totals: np.ndarray) -> Design:
        """The design with these totals on the points with `classes` ones, spread evenly.

        Its `weights` has an entry for every point of the cube, in the cube's order.
        """
        return SymmetricCubeDesign(self.store, classes, totals, labels_of(self))

    # Certificates

    @property
    def is_scannable(self) -> bool:
        """Whether there are few enough points to visit every one."""
        return self.q <= self._max_scanned_q

    def require_scannable(self) -> None:
        """Raise a ValueError that names the cure, if there are too many points to visit."""
        if self.is_scannable:
            return
        cure = 'solve it with method="auto" and no start'
        if self.store.levels == 3:
            cure = (
                'use D, A, I, a subset or a diagonal K, with method="auto" and neither a start '
                "nor runs already made"
            )
        elif not self.allows_relaxation:
            cure += (
                f". Past q = {MAX_RELAXED_Q:,} that needs symmetry too: D, A, I, or a criterion "
                "that sees only a few kinds of object"
            )
        raise ValueError(
            f"{self} has too many points to visit: the limit is q = {self._max_scanned_q}. "
            f"Beyond it, {cure}."
        )

    @property
    def _max_scanned_q(self) -> int:
        return digits_within(self.store.levels, MAX_SCANNED_POINTS)

    @property
    def allows_relaxation(self) -> bool:
        """Whether a convex relaxation can bound the optimum, as it can on most binary cubes."""
        return self.store.levels == 2 and self.q <= MAX_RELAXED_Q

    def objective_for(self, criterion: Criterion) -> Objective:
        """A criterion on the cube, or an error if matrices of q x q numbers are too large."""
        require_memory(
            _BYTES_PER_ENTRY * self.q**2,
            f"evaluating a design without symmetry on {self}",
            "Use fewer objects.",
        )
        return super().objective_for(criterion)

    def simplified_for(self, design: Design, is_symmetric_criterion: bool) -> Space:
        """The space of weight classes if cube, design and criterion are symmetric, or else this.

        A weight class holds the points with the same number of ones. psi is then constant on it.
        """
        if self.is_symmetric and design.is_on_weight_classes and is_symmetric_criterion:
            return WeightClasses(self.q, self.basis.names)
        return self

    # Files and plots

    def record(self, max_entries: int) -> Record:
        """The cube for a file: whether it is binary or ternary, and any loads and limits."""
        record: Record = {"kind": self._function_name}
        if self.store.constrained:
            record["loads"] = self.store.constraints.matrix
            record["limits"] = self.limits
        return record

    def identity(self) -> list[object]:
        """A word for this type of space, q, the number of levels, and the constraints."""
        return ["cube", self.q, self.store.levels, *self.store.constraints]

    def plot_axis(self, ids: np.ndarray) -> PlotAxis:
        """The number of objects in each of these points."""
        return PlotAxis(np.count_nonzero(self.store.rows(ids), axis=1), OBJECT_COUNT_LABEL)

    @property
    def _function_name(self) -> str:
        """The name of the public function that makes this cube."""
        return "binary" if self.store.levels == 2 else "ternary"
