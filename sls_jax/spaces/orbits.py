"""A binary cube reduced by its symmetry, to a space whose points are its orbits.

Objects are exchangeable if swapping them changes neither the constraints, nor the criterion, nor
the prior runs. They fall into groups, and the points with the same number of objects from each
group form an orbit (see `kernels.orbits`). Since phi is concave, some optimal design is uniform on
each orbit, so a solver can work on the orbits alone. `orbit_space_of` finds the groups.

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
from jaxtyping import Float, Int

from ..base import checks
from ..base.algebra import EPSILON, Array, array_namespace
from ..base.double_double import DoubleDouble, accurate_matmul, accurate_moment_sums
from ..base.hardware import require_memory
from ..criteria.basis import Basis
from ..criteria.interface import Criterion
from ..designs.design import Design, Labels
from ..designs.orbits import OrbitDesign, SymmetricDesign
from ..designs.prior_runs import PriorRuns
from ..kernels.cube.constraints import Constraints
from ..kernels.orbits import OrbitStore, WeightClassStore, feasible_orbits, orbit_rows
from .interface import PlotAxis, Record, Space, labels_of, matching_column_order

# The most objects that a cube may have.
MAX_Q = 10_000_000
# A cube whose objects fall into more groups than this is not reduced.
_MAX_GROUPS = 24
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
        prior_runs: Any prior runs, which must treat them alike too.
        include_unconstrained: Whether to reduce a cube with neither constraints nor prior runs,
            which is otherwise left to its closed forms and weight classes.

    Returns:
        The space of orbits, or None if the space is to be used as it is.
    """
    lattice = space.store.lattice
    if lattice is None or lattice.levels != 2:
        return None
    if not (lattice.constrained or include_unconstrained or prior_runs):
        return None
    if criterion and not (criterion.is_symmetric or criterion.supports_orbits):
        return None
    if prior_runs is not None and prior_runs.design.on_orbits is None:
        return None

    loads, limits = lattice.constraints
    targets = criterion.combinations(space.basis) if criterion else None
    prior_orbits = space.align_design(prior_runs.design).on_orbits if prior_runs else None
    traits = np.vstack([loads, prior_orbits.groups]) if prior_orbits else loads
    groups = _exchangeable_groups(traits, targets)
    # The moments of the prior runs are taken from their counts, which must be of these same groups.
    if groups is None or (prior_orbits and not np.array_equal(prior_orbits.groups, groups)):
        return None

    group_sizes = np.bincount(groups)
    are_weight_classes = len(group_sizes) == 1 and not lattice.constrained
    # This compares the numbers of orbits and of points, before the constraints drop any.
    saves_little = _MIN_SAVING * math.prod((group_sizes + 1).tolist()) > 2 ** min(space.q, 64)
    if space.is_scannable and saves_little and not are_weight_classes:
        return None
    first_members = np.unique(groups, return_index=True)[1]
    counts = feasible_orbits(Constraints(loads[:, first_members], limits), group_sizes)
    return None if counts is None else OrbitSpace(space, groups, counts)


def _exchangeable_groups(
    traits: Float[np.ndarray, "r q"], targets: Float[np.ndarray, "q k"] | None
) -> Int[np.ndarray, "q"] | None:
    """The group of each object, or None if there are too many groups.

    Two objects are exchangeable if they have the same column of `traits`, such as their loads, and
    swapping them leaves K K' as it is, where K is `targets`.
    """
    q = traits.shape[1]
    groups = np.zeros(q, int)
    if targets is None and (traits == traits[:, :1]).all():
        return groups
    # K K' to about 30 digits, as the two float64 matrices whose sum it is.
    gram = None if targets is None else np.stack(accurate_matmul(targets, targets.T)[:2])

    def are_exchangeable(i: int, j: int) -> bool:
        swapped = np.arange(q)
        swapped[[i, j]] = j, i
        if gram is not None and not np.array_equal(gram[:, i], gram[:, j, swapped]):
            return False
        return np.array_equal(traits[:, i], traits[:, j])

    first_members: list[int] = []
    for i in range(q):
        matches = (group for group, j in enumerate(first_members) if are_exchangeable(i, j))
        groups[i] = next(matches, len(first_members))
        if groups[i] == len(first_members):
            first_members.append(i)
        if len(first_members) > _MAX_GROUPS:
            return None
    return groups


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
        across = np.sqrt((deviations**2).sum(0) @ is_member)[sizes > 1]
        along = totals / np.sqrt(sizes)
        rows = np.pad(along, (0, len(across)))
        rows[len(along) :, len(sizes) :] = np.diag(across)
        return DoubleDouble(rows, 0 * rows, (len(points) + self.q) * EPSILON * np.abs(rows))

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

        Every design must be held on the orbits of these groups.
        """
        sums = []
        for design in designs:
            if orbits := design.on_orbits:
                rows = orbit_rows(orbits.counts, self.store.group_sizes)
                sums.append(accurate_moment_sums(rows, orbits.totals, DoubleDouble.of))
        row_errors = np.tile(self.basis.row_error, (len(sums), 1))
        return _averaged_over_orbits(DoubleDouble.stack(sums), self.store), row_errors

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
