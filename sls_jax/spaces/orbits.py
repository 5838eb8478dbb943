"""A binary cube reduced by its symmetry, to a space whose points are its orbits.

Objects are exchangeable if swapping them changes neither the constraints, nor the criterion, nor
the prior runs. They fall into groups, and the points with the same number of objects from each
group form an orbit (see `kernels.orbits`). Since phi is concave, some optimal design is uniform on
each orbit, so a solver can work on the orbits alone. `spaces.exchangeable` finds the groups.

The information matrix of such a design needs two coordinates for a group of n objects: one *along*
the group's vector (1, ..., 1), and one that stands for all the n - 1 directions *across* it. An
orbit's *row* holds the coordinates along every group, and then those across every group with n > 1.
The *targets* are the matrix K, whose combinations K'theta the criterion is concerned with.

The paper's weight classes are the case of one group and no constraints. They have closed forms
that never list the q classes or the q objects.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from jaxtyping import Int

from ..base import checks
from ..base.algebra import EPSILON, Array, array_namespace, diagonal
from ..base.double_double import DoubleDouble, accurate_matmul, accurate_moment_sums
from ..base.hardware import require_memory
from ..criteria.basis import Basis
from ..criteria.interface import Criterion, Objective
from ..criteria.on_orbits import can_use_orbits, objective_on_orbits
from ..designs.design import Design, Labels
from ..designs.orbits import OrbitDesign, SymmetricDesign
from ..designs.prior_runs import PriorRuns
from ..kernels.cube.constraints import Constraints
from ..kernels.orbits import MAX_ORBITS, OrbitStore, WeightClassStore, feasible_orbits, orbit_rows
from .exchangeable import exchangeable_groups
from .interface import PlotAxis, Record, Space, labels_of, matching_column_order

# The most objects that a cube may have.
MAX_Q = 10_000_000
# A cube that can be scanned is reduced only if that leaves so many times fewer points.
_MIN_SAVING = 16


def weight_classes(q: int) -> "WeightClasses":
    """The binary cube with one mass for each weight class, in place of one for each point.

    The class Omega_j holds the points with j ones, for j = 1, ..., q. A design on this space
    spreads each class's total evenly over its points, which loses nothing under "D", "A" and "I".

    Args:
        q: The number of objects, from 1 to 10,000,000.

    Returns:
        A space of q points, of which the j-th stands for Omega_j.

    Raises:
        ValueError: If q is not a whole number in that range.

    Example:
        >>> weight_classes(1000).size
        1000
    """
    return WeightClasses(q)


def orbit_space_of(
    space: Space,
    criterion: Criterion | None,
    prior_runs: PriorRuns | None,
    *,
    include_unconstrained: bool = False,
) -> "OrbitSpace | None":
    """The orbits of a binary cube, if the problem has enough symmetry for them to save work.

    Args:
        space: Any space.
        criterion: The criterion, whose K must treat each group's objects alike. Without one, only
            the constraints tell objects apart.
        prior_runs: Any prior runs, whose moments must treat them alike too.
        include_unconstrained: Whether to reduce a cube with neither constraints nor prior runs
            under D, A or I, which is otherwise left to its closed forms and weight classes.

    Returns:
        The space of orbits, or None if the space is to be used as it is.
    """
    lattice = space.store.lattice
    if lattice is None or lattice.levels != 2 or space.q > MAX_ORBITS:
        return None
    if criterion and not can_use_orbits(criterion):
        return None
    is_symmetric = criterion is None or criterion.is_symmetric
    if is_symmetric and not (lattice.constrained or include_unconstrained or prior_runs):
        return None
    # The weight classes serve at any size, if the prior runs or the scenarios call for them.
    has_class_totals = prior_runs is not None and prior_runs.design.on_orbits is not None
    prefers_classes = not lattice.constrained and (
        has_class_totals or (include_unconstrained and prior_runs is None)
    )
    if _saves_little(space, np.array([space.q])) and not prefers_classes:
        return None

    loads, limits = lattice.constraints
    targets = criterion.combinations(space.basis) if criterion else None
    prior_design = space.align_design(prior_runs.design) if prior_runs else None
    groups = exchangeable_groups(loads, targets, prior_design)
    if groups is None:
        return None
    group_sizes = np.bincount(groups)
    if _saves_little(space, group_sizes) and not (prefers_classes and len(group_sizes) == 1):
        return None
    if not lattice.constrained and _tuple_count(group_sizes) > MAX_ORBITS:
        return None
    first_members = np.unique(groups, return_index=True)[1]
    counts = feasible_orbits(Constraints(loads[:, first_members], limits), group_sizes)
    return None if counts is None else OrbitSpace(space, groups, counts)


def _tuple_count(group_sizes: Int[np.ndarray, "groups"]) -> int:
    """The number of orbits, before any constraints drop some, and with that of the null point."""
    return math.prod((group_sizes + 1).tolist())


def _saves_little(cube: Space, group_sizes: Int[np.ndarray, "groups"]) -> bool:
    """Whether a cube can be scanned, and has hardly more points than these groups have orbits."""
    return cube.is_scannable and _MIN_SAVING * _tuple_count(group_sizes) > 2**cube.q


class OrbitBasis(Basis):
    """The coordinates along and across each group, in which `OrbitStore` has its rows.

    Only a criterion that treats the objects of each group alike can be evaluated in them.
    """

    def __init__(
        self, groups: Int[np.ndarray, "q"], names: Sequence[str] | None, store: OrbitStore
    ) -> None:
        super().__init__(len(groups), names, self._weighted_uniform_sums)
        self._groups = groups
        self._store = store
        self.dimension = store.dimension
        across = np.ones(self.dimension - len(store.group_sizes))
        self.row_error = 2 * EPSILON * np.sqrt(np.append(store.group_sizes, across))

    @property
    def groups(self) -> Int[np.ndarray, "q"]:
        """The group of each object, numbered from 0."""
        return self._groups

    @property
    def multiplicity(self) -> np.ndarray:
        """How many dimensions each coordinate stands for: 1 along a group of n, n - 1 across."""
        sizes = self._store.group_sizes.tolist()
        return np.array([1.0] * len(sizes) + [n - 1.0 for n in sizes if n > 1])

    def rows(self, points: np.ndarray) -> DoubleDouble:
        """Rows that stand for these vectors, such as the columns of K, taken together.

        Let S be the sum of v v' over the vectors v, averaged over all orders of the objects within
        each group. The same sum over the rows has the entries of S along the groups, and the trace
        of S across each. There is a row for each vector, and one more for each group with n > 1.
        """
        sizes = self._store.group_sizes
        is_member = self.groups[:, None] == np.arange(len(sizes))
        totals = accurate_matmul(points, is_member + 0.0).high
        deviations = points - (totals / sizes)[:, self.groups]
        squares = accurate_matmul((deviations**2).sum(0)[None], is_member + 0.0).high[0]
        across = np.sqrt(squares)[sizes > 1]
        along = totals / np.sqrt(sizes)
        rows = np.pad(along, (0, len(across)))
        rows[len(along) :, len(sizes) :] = np.diag(across)
        return DoubleDouble(rows, 0 * rows, (len(points) + 8) * EPSILON * np.abs(rows))

    def parameter_targets(self) -> DoubleDouble:
        """The targets for the user's parameters: the roots of the multiplicities."""
        roots = np.diag(np.sqrt(self.multiplicity))
        return DoubleDouble(roots, 0 * roots, EPSILON * roots)

    def _weighted_uniform_sums(self) -> DoubleDouble:
        """The sum of z z' over every point of the cube, with z = (row, 1), at any scale.

        Each coordinate is multiplied by the root of its multiplicity.
        """
        store = self._store
        sums = accurate_moment_sums(store.all_rows, store.relative_orbit_sizes(), DoubleDouble.of)
        scales = np.append(np.sqrt(self.multiplicity), 1)
        sums = _averaged_over_orbits(sums, store).times(np.outer(scales, scales))
        return sums._replace(error=sums.error + 4 * len(scales) * EPSILON * np.abs(sums.high))


class ClassBasis(OrbitBasis):
    """The two coordinates of the weight classes, set up in a time that does not grow with q.

    It states no rounding errors, since the certificate on weight classes bounds its own.
    """

    def __init__(self, q: int, names: Sequence[str] | None) -> None:
        Basis.__init__(self, q, names, None)
        self._store = WeightClassStore(q)
        self.dimension = self._store.dimension
        # The mean of x x' over the cube has these eigenvalues; the null point is left out.
        eigenvalues = np.array([q + 1, 1])[: self.dimension] / (4 - 2.0 ** (2 - q))
        targets = np.diag(np.sqrt(self.multiplicity * eigenvalues))
        self.prediction_targets = DoubleDouble.of(targets), 0.0

    @property
    def groups(self) -> np.ndarray:
        """The group of each object, which is 0."""
        return np.zeros(self.q, int)

    def parameter_targets(self) -> DoubleDouble:
        """The targets for the user's parameters: the roots of the multiplicities."""
        return DoubleDouble.of(super().parameter_targets().high)

    def user_information(self, matrix: Array) -> Array:
        """The q x q matrix H, from its eigenvalues along and across (1, ..., 1)."""
        what = f"a {self.q:,} x {self.q:,} matrix"
        require_memory(24 * self.q**2, what, "Use the value, or the design's class_totals.")
        along = matrix[0, 0]
        across = matrix[-1, -1]
        identity = array_namespace(matrix).eye(self.q, dtype=matrix.dtype)
        return across * identity + (along - across) / self.q


class OrbitSpace(Space):
    """The orbits of a binary cube as a space. Its designs are designs on that cube.

    Args:
        cube: The cube to reduce.
        groups: The group of each object, numbered from 0.
        counts: For each orbit, how many objects of each group its points have.
    """

    basis: OrbitBasis
    store: OrbitStore

    def __init__(
        self, cube: Space, groups: Int[np.ndarray, "q"], counts: Int[np.ndarray, "n groups"]
    ) -> None:
        self._cube = cube
        self.store = OrbitStore(counts, np.bincount(groups))
        self.basis = OrbitBasis(groups, cube.basis.names, self.store)
        if cube.is_symmetric and not groups.any():  # The closed form holds at any q.
            self.basis.prediction_targets = ClassBasis(cube.q, None).prediction_targets

    def __repr__(self) -> str:
        return repr(self.unreduced_space)

    @property
    def unreduced_space(self) -> Space:
        """The cube whose orbits these are."""
        return self._cube

    @property
    def as_orbits(self) -> "OrbitSpace":
        """This space, whose points are orbits."""
        return self

    @property
    def groups(self) -> Int[np.ndarray, "q"]:
        """The group of each object, numbered from 0."""
        return self.basis.groups

    def has_same_groups(self, design: Design) -> bool:
        """Whether the design is held on the orbits of these very groups."""
        orbits = design.on_orbits
        return orbits is not None and np.array_equal(orbits.groups, self.groups)

    def points_at(self, ids: np.ndarray) -> np.ndarray:
        """One point of each of these orbits: that with the first objects of each group."""
        orbits = OrbitDesign(self.groups, self.store.counts_at(ids), np.ones(len(ids)))
        return orbits.heaviest_members(np.zeros(self.q))

    def design(self, ids: np.ndarray, weights: np.ndarray) -> Design:
        """The design that spreads these weights, scaled to sum to 1, over these orbits."""
        counts = self.store.counts_at(ids)
        totals = weights / weights.sum()
        if counts.shape[1] == 1:
            return SymmetricDesign(self.q, counts[:, 0].astype(np.int64), totals, self._labels())
        return OrbitDesign(self.groups, counts, totals, self._labels())

    def uniform_design(self) -> Design:
        """The design with equal masses on all the allowed points. They need not sum to 1."""
        counts = self.store.counts_at(self.store.ids)
        return OrbitDesign(self.groups, counts, self.store.relative_orbit_sizes())

    def validate_design(self, design: Design) -> Design:
        """The design in the cube's order of objects, or a ValueError if it leaves the cube."""
        return self.unreduced_space.validate_design(design)

    def sums(self, designs: Sequence[Design]) -> tuple[DoubleDouble, np.ndarray]:
        """The sum of p z z' with z = (row, 1) for each design, and how far its rows may be off.

        The moments of every design must treat the objects of each group alike.
        """
        sums = DoubleDouble.stack([self._sums_of(design) for design in designs])
        # Each entry of a row has a small relative error. Only the root mean square of the errors
        # counts, which is tiny in a coordinate that a design hardly uses.
        mean_squares = diagonal(sums.high + sums.error)[:, :-1] / sums.high[:, -1, -1:]
        row_errors = np.minimum(3 * EPSILON * np.sqrt(np.abs(mean_squares)), self.basis.row_error)
        return _averaged_over_orbits(sums, self.store), row_errors

    def _sums_of(self, design: Design) -> DoubleDouble:
        """One design's sums, from its counts if they are of these groups, or else its own sums."""
        sizes = self.store.group_sizes
        orbits = design.on_orbits
        if orbits is not None and self.has_same_groups(design):
            rows = orbit_rows(orbits.counts, sizes)
            return accurate_moment_sums(rows, orbits.totals, DoubleDouble.of)
        # The coordinate along a group is its count over the root of its size. One direction across
        # it is the difference of its first two objects, over the root of 2.
        combinations = np.zeros((self.q + 1, self.basis.dimension + 1))
        combinations[np.arange(self.q), self.groups] = 1
        combinations[-1, -1] = 1
        for column, group in enumerate(np.flatnonzero(sizes > 1), len(sizes)):
            combinations[np.flatnonzero(self.groups == group)[:2], column] = 1, -1
        scales = (combinations**2).sum(0) ** -0.5
        sums = accurate_matmul(combinations.T, accurate_matmul(design.sums, combinations))
        return sums.times(scales).times(scales[:, None])

    def objective_for(self, criterion: Criterion) -> Objective:
        """A criterion in the coordinates along and across the groups."""
        if criterion.is_symmetric:  # It needs no list of the groups, which may be very long.
            return criterion.to_objective(self.basis)
        return objective_on_orbits(criterion, self.basis, self.groups)

    def record(self, max_entries: int) -> Record:
        """The cube, for a file. The orbits can be found again."""
        return self.unreduced_space.record(max_entries)

    def identity(self) -> list[object]:
        """The identity of the cube, and the groups."""
        return [*self.unreduced_space.identity(), self.groups]

    def _labels(self) -> Labels:
        """The labels of this space's designs."""
        return labels_of(self.unreduced_space)


class WeightClasses(OrbitSpace):
    """The orbits of the plain binary cube, all of whose objects are exchangeable.

    This is the space of `weight_classes`. It holds symmetric designs only.
    """

    store: WeightClassStore
    is_symmetric = True

    def __init__(self, q: int, names: Sequence[str] | None = None) -> None:
        q = checks.whole_number(q, "q", maximum=MAX_Q)
        self.store = WeightClassStore(q)
        self.basis = ClassBasis(q, names)

    def __repr__(self) -> str:
        return f"weight_classes({self.q})"

    @cached_property
    def unreduced_space(self) -> Space:
        """The plain cube `binary(q)`."""
        from .cube import binary  # That module imports this one.

        return binary(self.q)

    def has_intercept(self) -> bool:
        """False, as for the cube."""
        return False

    def require_suitable_criterion(
        self, criterion: Criterion, prior_runs: PriorRuns | None
    ) -> None:
        """Refuse a criterion that tells objects apart, and prior runs, which may do so."""
        if criterion.is_symmetric and prior_runs is None:
            return
        cause = repr(criterion)
        if prior_runs is not None:
            cause += f" after {prior_runs.design!r}"
        raise ValueError(f"{cause} breaks the symmetry of {self}: use binary({self.q}).")

    def simplified_for(self, design: Design, is_symmetric_criterion: bool) -> Space:
        """These classes if everything is symmetric, and otherwise the whole cube."""
        if design.is_on_weight_classes and is_symmetric_criterion:
            return self
        return self.unreduced_space

    def points_at(self, ids: np.ndarray) -> np.ndarray:
        """One point of each of these classes: that whose ones come first."""
        return (np.arange(self.q) < self.store.counts_at(ids)).astype(np.float64)

    def plot_axis(self, ids: np.ndarray) -> PlotAxis:
        """The number of ones of each of these classes."""
        return PlotAxis(ids + 1, "number of ones")

    def validate_design(self, design: Design) -> Design:
        """The design itself, or an error if it is not symmetric."""
        matching_column_order(design, self)
        if design.class_masses is None:
            raise ValueError(f"{self} holds symmetric designs only: use binary({self.q}).")
        return design

    def sums(self, designs: Sequence[Design]) -> tuple[DoubleDouble, np.ndarray]:
        """The sum of p z z' for each symmetric design, and how far its rows may be off."""
        sums = []
        for design in designs:
            if distribution := design.class_distribution():
                sums.append(self.store.moments_of_class_totals(*distribution).sums())
        row_errors = np.tile(EPSILON * np.sqrt(self.basis.multiplicity), (len(sums), 1))
        return DoubleDouble.of(np.stack(sums)), row_errors

    def identity(self) -> list[object]:
        """A word that tells the classes from the cube, and q."""
        return ["classes", self.q]

    def _labels(self) -> Labels:
        """The names alone: a design on the classes belongs to any cube of q objects."""
        return Labels(self.basis.names)


def _averaged_over_orbits(sums: DoubleDouble, store: OrbitStore) -> DoubleDouble:
    """The sums of rows, without the entries that cancel over the points of an orbit."""
    return DoubleDouble(*(part * store.symmetry_mask for part in sums))
