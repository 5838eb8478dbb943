"""A binary cube, seen through the objects that its limits and a criterion treat alike.

Exchanging two such objects changes neither the space nor phi. Since phi is concave, some optimum
does not change either, and it needs one mass for each tuple of counts.
"""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Int

from ..base.algebra import EPSILON
from ..base.twofold import Twofold, listed_sums, product
from ..criteria.basis import Basis
from ..criteria.interface import Criterion
from ..designs.design import Design
from ..designs.kinds import KindDesign
from ..designs.stages import stage_of
from ..designs.symmetric import SymmetricDesign, counted
from ..kernels.constraints import Constraints
from ..kernels.counts import CountRows, allowed_counts, count_rows
from ..kernels.lattice import Lattice
from .classes import ClassBasis
from .interface import Record, Space, is_scannable, labels_of

_MOST_KINDS = 24
# A cube that can be scanned is seen this way only if that leaves so many times fewer points.
_LEAST_SAVING = 16


class CountBasis(Basis):
    """The coordinates of `CountRows`."""

    def __init__(self, kinds: np.ndarray, names: Sequence[str] | None, store: CountRows) -> None:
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

    def rows(self, points: np.ndarray) -> Twofold:
        """Rows with the sum of squares that the points have, once each kind is shuffled."""
        sizes, member = self._store.sizes, self._kinds[:, None] == np.arange(len(self._store.sizes))
        totals = product(points, member + 0.0).high
        deviations = points - (totals / sizes)[:, self._kinds]
        across = np.sqrt((deviations**2).sum(0) @ member)[sizes > 1]
        along = totals / np.sqrt(sizes)
        rows = np.pad(along, (0, len(across)))
        rows[len(along) :, len(sizes) :] = np.diag(across)
        return Twofold(rows, 0 * rows, (len(points) + self.q) * EPSILON * np.abs(rows))

    def parameters(self) -> Twofold:
        roots = np.diag(np.sqrt(self.multiplicity))
        return Twofold(roots, 0 * roots, EPSILON * roots)

    def _spread_sums(self) -> Twofold:
        """Those of equal masses on every point, with each coordinate's multiplicity."""
        store, scales = self._store, np.append(np.sqrt(self.multiplicity), 1)
        sums = _masked(listed_sums(store.all_rows, uniform_totals(store), Twofold.of), store)
        sums = sums.times(np.outer(scales, scales))
        return sums._replace(error=sums.error + 4 * len(scales) * EPSILON * np.abs(sums.high))


class Counts(Space):
    store: CountRows

    def __init__(self, cube: Space, kinds: Int[np.ndarray, "q"], counts: np.ndarray) -> None:
        self.cube, self.kinds, self.store = cube, kinds, CountRows(counts, np.bincount(kinds))
        self.basis = CountBasis(kinds, cube.basis.names, self.store)
        if cube.is_symmetric and not kinds.any():  # These are the weight classes, at any q.
            self.basis.predictions = ClassBasis(cube.q, None).predictions

    def __repr__(self) -> str:
        return repr(self.cube)

    def points_at(self, ids: np.ndarray) -> np.ndarray:
        """One point for each tuple: the first objects of each kind."""
        return KindDesign(self.kinds, self.store.counts[ids], np.ones(len(ids))).heaviest(
            np.zeros(self.q)
        )

    def admit(self, design: Design) -> Design:
        return self.cube.admit(design)

    def holds(self, design: Design) -> bool:
        """Whether the design treats the same objects alike."""
        return (form := counted(design)) is not None and np.array_equal(form.kinds, self.kinds)

    def record(self, most: int) -> Record:
        return self.cube.record(most)

    def identity(self) -> list[object]:
        return [*self.cube.identity(), self.kinds]

    def design(self, ids: np.ndarray, weights: np.ndarray) -> Design:
        counts, totals, labels = (
            self.store.counts[ids],
            weights / weights.sum(),
            labels_of(self.cube),
        )
        if counts.shape[1] == 1:
            return SymmetricDesign(self.q, counts[:, 0].astype(np.int64), totals, labels)
        return KindDesign(self.kinds, counts, totals, labels)

    def sums(self, designs: Sequence[Design]) -> tuple[Twofold, np.ndarray]:
        store, forms = self.store, (form for design in designs if (form := counted(design)))
        sums = [listed_sums(count_rows(x.counts, store.sizes), x.totals, Twofold.of) for x in forms]
        return _masked(Twofold.stack(sums), store), np.tile(self.basis.row_error, (len(sums), 1))


def counts_of(
    space: Space, criterion: Criterion | None = None, even_plain: bool = False
) -> Counts | None:
    """None unless this is a cube with enough symmetry to pay.

    A plain cube has its formulas and classes, so it is left to them unless `even_plain`.
    """
    store, stage = space.store, stage_of(criterion)
    if not isinstance(store, Lattice) or store.levels != 2:
        return None
    if not (store.constrained or even_plain or stage):
        return None
    if criterion and not (criterion.is_symmetric or criterion.sees_kinds):
        return None
    limits, targets = store.constraints, criterion.combinations(space.basis) if criterion else None
    done = counted(space.adopt(stage.done)) if stage else None
    if (
        kinds := _kinds(np.vstack([limits.matrix, *([done.kinds] if done else [])]), targets)
    ) is None:
        return None
    sizes, firsts = np.bincount(kinds), np.unique(kinds, return_index=True)[1]
    is_classes = len(sizes) == 1 and not store.constrained
    is_slight = _LEAST_SAVING * math.prod((sizes + 1).tolist()) > 2 ** min(space.q, 64)
    if (is_scannable(space) and is_slight and not is_classes) or (
        done and not np.array_equal(done.kinds, kinds)
    ):
        return None
    counts = allowed_counts(Constraints(limits.matrix[:, firsts], limits.ceiling), sizes)
    return None if counts is None else Counts(space, kinds, counts)


def uniform_totals(store: CountRows) -> np.ndarray:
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
    weights = None if targets is None else np.stack(product(targets, targets.T)[:2])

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


def _masked(sums: Twofold, store: CountRows) -> Twofold:
    return Twofold(*(part * store.kept for part in sums))
