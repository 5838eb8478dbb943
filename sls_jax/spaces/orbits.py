"""The binary cube with one mass for each number of ones."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Int

from ..base import checks
from ..base.algebra import EPSILON, Array, array_namespace
from ..base.double_double import DoubleDouble, accurate_matmul, accurate_moment_sums
from ..base.hardware import require_memory
from ..criteria.basis import Basis
from ..criteria.interface import Criterion
from ..designs.augmentation import augmentation_of
from ..designs.design import Design, Labels
from ..designs.orbits import OrbitDesign, SymmetricDesign, on_orbits
from ..kernels.cube.constraints import Constraints
from ..kernels.cube.lattice import Lattice
from ..kernels.orbits import OrbitStore, WeightClassStore, feasible_orbits, orbit_rows
from .interface import Record, Space, is_scannable, labels_of, matching_column_order

MAX_Q = 10_000_000


class ClassBasis(Basis):
    """The two coordinates of `WeightClassStore`. Only a symmetric criterion can be read in them."""

    def __init__(self, q: int, names: Sequence[str] | None) -> None:
        self.q, self.dimension, self.names = q, min(q, 2), names
        # The mean of x x' over the cube has these eigenvalues; the null point is left out.
        means = np.array([q + 1, 1])[: self.dimension] / (4 - 2.0 ** (2 - q))
        self.prediction_targets = DoubleDouble.of(np.diag(np.sqrt(self.multiplicity * means))), 0.0

    @property
    def multiplicity(self) -> np.ndarray:
        return np.array([1.0, self.q - 1.0])[: self.dimension]

    def parameter_targets(self) -> DoubleDouble:
        return DoubleDouble.of(np.diag(np.sqrt(self.multiplicity)))

    def user_information(self, matrix: Array) -> Array:
        job = f"a {self.q:,} x {self.q:,} matrix"
        require_memory(24 * self.q**2, job, "Use the value, or the design's class_totals.")
        along, across = matrix[0, 0], matrix[-1, -1]
        return (
            across * array_namespace(matrix).eye(self.q, dtype=matrix.dtype)
            + (along - across) / self.q
        )


class WeightClasses(Space):
    store: WeightClassStore
    is_symmetric = True

    def __init__(self, q: int, names: Sequence[str] | None = None) -> None:
        q = checks.whole_number(q, "q", most=MAX_Q)
        self.basis, self.store = ClassBasis(q, names), WeightClassStore(q)

    def __repr__(self) -> str:
        return f"weight_classes({self.q})"

    def has_intercept(self) -> bool:
        return False

    def simplified_for(self, design: Design, is_symmetric_criterion: bool) -> Space:
        from .cube import binary

        if design.is_on_weight_classes and is_symmetric_criterion:
            return self
        return binary(self.q)

    def points_at(self, ids: np.ndarray) -> np.ndarray:
        """One point of each class: its ones come first."""
        return (np.arange(self.q) <= ids[:, None]).astype(np.float64)

    def validate_design(self, design: Design) -> Design:
        matching_column_order(design, self)
        if design.class_masses is None:
            raise ValueError(f"{self} holds symmetric designs only: use binary({self.q}).")
        return design

    def record(self, most: int) -> Record:
        return {"kind": "binary"}

    def identity(self) -> list[object]:
        return ["classes", self.q]

    def design(self, ids: np.ndarray, weights: np.ndarray) -> Design:
        return SymmetricDesign(self.q, ids + 1, weights / weights.sum(), Labels(self.basis.names))

    def sums(self, designs: Sequence[Design]) -> tuple[DoubleDouble, np.ndarray]:
        laws = [law for design in designs if (law := design.class_distribution())]
        sums = np.stack([self.store.moments_of_class_totals(*law).sums() for law in laws])
        return DoubleDouble.of(sums), np.tile(
            EPSILON * np.sqrt(self.basis.multiplicity), (len(laws), 1)
        )


def weight_classes(q: int) -> WeightClasses:
    """The cube of `binary(q)` with one mass for each Omega_j: the total on the points with j ones.

    >>> weight_classes(1000).size
    1000
    """
    return WeightClasses(q)


_MOST_KINDS = 24
# A cube that can be scanned is seen this way only if that leaves so many times fewer points.
_LEAST_SAVING = 16


class OrbitBasis(Basis):
    """The coordinates of `OrbitStore`."""

    def __init__(self, kinds: np.ndarray, names: Sequence[str] | None, store: OrbitStore) -> None:
        super().__init__(len(kinds), names, self._spread_sums)
        self._kinds, self._store, self.dimension = kinds, store, store.dimension
        self.row_error = (
            2
            * EPSILON
            * np.sqrt(np.append(store.sizes, np.ones(self.dimension - len(store.sizes))))
        )

    @property
    def multiplicity(self) -> np.ndarray:
        sizes = self._store.sizes
        return np.append(np.ones(len(sizes)), sizes[sizes > 1] - 1)

    def rows(self, points: np.ndarray) -> DoubleDouble:
        """Rows with the sum of squares that the points have, once each kind is shuffled."""
        sizes, member = self._store.sizes, self._kinds[:, None] == np.arange(len(self._store.sizes))
        totals = accurate_matmul(points, member + 0.0).high
        deviations = points - (totals / sizes)[:, self._kinds]
        across = np.sqrt((deviations**2).sum(0) @ member)[sizes > 1]
        along = totals / np.sqrt(sizes)
        rows = np.pad(along, (0, len(across)))
        rows[len(along) :, len(sizes) :] = np.diag(across)
        return DoubleDouble(rows, 0 * rows, (len(points) + self.q) * EPSILON * np.abs(rows))

    def parameter_targets(self) -> DoubleDouble:
        roots = np.diag(np.sqrt(self.multiplicity))
        return DoubleDouble(roots, 0 * roots, EPSILON * roots)

    def _spread_sums(self) -> DoubleDouble:
        """Those of equal masses on every point, with each coordinate's multiplicity."""
        store, scales = self._store, np.append(np.sqrt(self.multiplicity), 1)
        sums = _masked(
            accurate_moment_sums(store.all_rows, relative_orbit_sizes(store), DoubleDouble.of),
            store,
        )
        sums = sums.times(np.outer(scales, scales))
        return sums._replace(error=sums.error + 4 * len(scales) * EPSILON * np.abs(sums.high))


class OrbitSpace(Space):
    store: OrbitStore

    def __init__(self, cube: Space, kinds: Int[np.ndarray, "q"], counts: np.ndarray) -> None:
        self.cube, self.groups, self.store = cube, kinds, OrbitStore(counts, np.bincount(kinds))
        self.basis = OrbitBasis(kinds, cube.basis.names, self.store)
        if cube.is_symmetric and not kinds.any():  # These are the weight classes, at any q.
            self.basis.prediction_targets = ClassBasis(cube.q, None).prediction_targets

    def __repr__(self) -> str:
        return repr(self.cube)

    def points_at(self, ids: np.ndarray) -> np.ndarray:
        """One point for each tuple: the first objects of each kind."""
        return OrbitDesign(self.groups, self.store.counts[ids], np.ones(len(ids))).heaviest_members(
            np.zeros(self.q)
        )

    def validate_design(self, design: Design) -> Design:
        return self.cube.validate_design(design)

    def has_same_groups(self, design: Design) -> bool:
        """Whether the design treats the same objects alike."""
        return (form := on_orbits(design)) is not None and np.array_equal(form.groups, self.groups)

    def record(self, most: int) -> Record:
        return self.cube.record(most)

    def identity(self) -> list[object]:
        return [*self.cube.identity(), self.groups]

    def design(self, ids: np.ndarray, weights: np.ndarray) -> Design:
        counts, totals, labels = (
            self.store.counts[ids],
            weights / weights.sum(),
            labels_of(self.cube),
        )
        if counts.shape[1] == 1:
            return SymmetricDesign(self.q, counts[:, 0].astype(np.int64), totals, labels)
        return OrbitDesign(self.groups, counts, totals, labels)

    def sums(self, designs: Sequence[Design]) -> tuple[DoubleDouble, np.ndarray]:
        store, forms = self.store, (form for design in designs if (form := on_orbits(design)))
        sums = [
            accurate_moment_sums(orbit_rows(x.counts, store.sizes), x.totals, DoubleDouble.of)
            for x in forms
        ]
        return _masked(DoubleDouble.stack(sums), store), np.tile(
            self.basis.row_error, (len(sums), 1)
        )


def orbit_space_of(
    space: Space, criterion: Criterion | None = None, include_unconstrained: bool = False
) -> OrbitSpace | None:
    """None unless this is a cube with enough symmetry to pay.

    A plain cube has its formulas and classes, so it is left to them unless `even_plain`.
    """
    store, stage = space.store, augmentation_of(criterion)
    if not isinstance(store, Lattice) or store.levels != 2:
        return None
    if not (store.constrained or include_unconstrained or stage):
        return None
    if criterion and not (criterion.is_symmetric or criterion.supports_orbits):
        return None
    limits, targets = store.constraints, criterion.combinations(space.basis) if criterion else None
    done = on_orbits(space.align_design(stage.done)) if stage else None
    if (
        kinds := _kinds(np.vstack([limits.matrix, *([done.groups] if done else [])]), targets)
    ) is None:
        return None
    sizes, firsts = np.bincount(kinds), np.unique(kinds, return_index=True)[1]
    is_classes = len(sizes) == 1 and not store.constrained
    is_slight = _LEAST_SAVING * math.prod((sizes + 1).tolist()) > 2 ** min(space.q, 64)
    if (is_scannable(space) and is_slight and not is_classes) or (
        done and not np.array_equal(done.groups, kinds)
    ):
        return None
    counts = feasible_orbits(Constraints(limits.matrix[:, firsts], limits.upper_limits), sizes)
    return None if counts is None else OrbitSpace(space, kinds, counts)


def relative_orbit_sizes(store: OrbitStore) -> np.ndarray:
    """The number of points with each tuple of counts, at some scale."""
    totals = np.ones(store.size)
    for counts, size in zip(store.counts.T, store.sizes.tolist(), strict=True):
        totals *= np.array([math.comb(size, j) / 2 ** (size // 2) for j in range(size + 1)])[counts]
    return totals / 2.0 ** np.frexp(totals.max())[1]


def _kinds(loads: np.ndarray, targets: np.ndarray | None) -> np.ndarray | None:
    """Objects are alike if they have the same loads, and exchanging them leaves K K' as it is."""
    q, firsts = loads.shape[1], list[int]()
    if targets is None and (loads == loads[:, :1]).all():
        return np.zeros(q, int)
    weights = None if targets is None else np.stack(accurate_matmul(targets, targets.T)[:2])

    def alike(i: int, j: int) -> bool:
        order = np.arange(q)
        order[[i, j]] = j, i
        is_even = weights is None or np.array_equal(weights[:, i], weights[:, j, order])
        return is_even and np.array_equal(loads[:, i], loads[:, j])

    kinds = np.zeros(q, int)
    for i in range(q):
        kinds[i] = next((kind for kind, j in enumerate(firsts) if alike(i, j)), len(firsts))
        firsts += [i] if kinds[i] == len(firsts) else []
        if len(firsts) > _MOST_KINDS:
            return None
    return kinds


def _masked(sums: DoubleDouble, store: OrbitStore) -> DoubleDouble:
    return DoubleDouble(*(part * store.symmetry_mask for part in sums))
