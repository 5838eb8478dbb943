"""Design measures: listed point by point, or by the number of ones."""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import cached_property, reduce
from itertools import combinations
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from .base import checks, labels
from .base.memory import require_memory
from .base.twofold import Twofold, weighted_sums
from .criteria import Moments

# Masses of one class that agree this closely differ by accumulated rounding alone.
SYMMETRY_TOLERANCE = 1e-9


class Design:
    """Points and the share of the runs that each one gets. The weights are scaled to sum to 1.

    >>> Design([[1, 0], [0, 1], [1, 1]], [1, 1, 2]).class_masses
    array([0.25, 0.5 ])
    """

    q: int
    _names: Sequence[str] | None = None
    _settings: np.ndarray | None = None
    _factor_names: Sequence[str] | None = None
    # The cube whose points this design lists, if it has a mass for each of them.
    _space: Any = None
    # The space that a listed design was made on, if that is known.
    _home: Any = None

    def __init__(self, points: Any, weights: Any) -> None:
        self._points = read_only(checks.finite_array(points, "points", ndim=2))
        given = checks.masses(weights, "weights", len(self._points)).astype(np.float64)
        given = given[labels.pairing(weights, points, "weights", "points")]
        total = given.sum()
        # Weights that already sum to 1 keep their last bit, so a saved design loads unchanged.
        self._weights = read_only(given if abs(total - 1) < 1e-15 else given / total)
        self.q = self._points.shape[1]
        if names := labels.column_labels(points):
            self._names = checks.column_names(names, self.q)

    @property
    def points(self) -> Float[np.ndarray, "n q"]:
        return self._points

    @property
    def weights(self) -> Float[np.ndarray, "n"]:
        return self._weights

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the columns of `points`."""
        return checks.column_names(self._names, self.q)

    @property
    def settings(self) -> np.ndarray | None:
        """For a regression model, the factor settings of each point."""
        return self._settings

    @cached_property
    def class_totals(self) -> Float[np.ndarray, "q"] | None:
        """The total mass on the points with 1, ..., q ones. None unless all are nonnull 0/1."""
        points, weights = self._support()
        ones = points.sum(1).astype(int) if np.isin(points, (0, 1)).all() else None
        if ones is None or not ones.all():
            return None
        return read_only(np.bincount(ones - 1, weights, self.q))

    @cached_property
    def class_masses(self) -> Float[np.ndarray, "q"] | None:
        """The paper's pi_1, ..., pi_q: the mass of each point with j ones, if it is symmetric."""
        if self.class_totals is None:
            return None
        masses = self.class_totals * class_shares(self.q)
        return read_only(masses) if self._is_symmetric(masses) else None

    @cached_property
    def _moments(self) -> Moments:
        return Moments.of(self.points, self.weights)

    @cached_property
    def _sums(self) -> Twofold:
        return listed_sums(*self._support(), Twofold.of)

    @property
    def _length(self) -> int:
        """How many points `points` would list."""
        return len(self._weights)

    @property
    def _support_size(self) -> int:
        return int(np.count_nonzero(self.weights))

    def _support(self) -> tuple[np.ndarray, np.ndarray]:
        used = self.weights > 0
        return self.points[used], self.weights[used]

    def _is_symmetric(self, class_masses: np.ndarray) -> bool:
        assert self.class_totals is not None
        classes = np.flatnonzero(self.class_totals) + 1
        if log_class_sizes(self.q)[classes - 1].max() > math.log(len(self.weights)) + 1:
            return False
        points, weights = merge_repeats(*self._support())
        expected = class_masses[points.sum(1).astype(int) - 1]
        return bool(np.allclose(weights, expected, rtol=SYMMETRY_TOLERANCE, atol=0))

    def _points_at(self, indices: np.ndarray) -> np.ndarray:
        return self.points[indices]

    def __repr__(self) -> str:
        return f"Design(q={self.q}, {describe_mass(self)})"


class SymmetricDesign(Design):
    """A design on the cube that spreads each total evenly over the points with that many ones."""

    def __init__(
        self, q: int, classes: np.ndarray, totals: np.ndarray, names: Sequence[str] | None = None
    ) -> None:
        used = totals > 0
        self.q, self._names = q, names
        self._classes, self._totals = classes[used], totals[used]

    @cached_property
    def points(self) -> np.ndarray:
        points = np.zeros((self._require_room(self.q), self.q))
        row = 0
        for ones in self._classes:
            chosen = np.fromiter(combinations(range(self.q), ones), dtype=(np.int32, (ones,)))
            np.put_along_axis(points[row : row + len(chosen)], chosen, 1, axis=1)
            row += len(chosen)
        return read_only(points)

    @cached_property
    def weights(self) -> np.ndarray:
        self._require_room(1)
        sizes = np.array([math.comb(self.q, ones) for ones in self._classes])
        return read_only(np.repeat(self._totals / sizes, sizes))

    @property
    def class_totals(self) -> np.ndarray:
        return read_only(np.bincount(self._classes - 1, self._totals, self.q))

    @cached_property
    def _moments(self) -> Moments:
        require_memory(32 * self.q**2, f"a {self.q:,} x {self.q:,} matrix", "Use class_totals.")
        (mean, _), ((along, _), (_, across)) = class_moments(self.q, self._classes, self._totals)
        covariance = across * np.eye(self.q) + (along - across) / self.q
        return Moments(np.full(self.q, mean / math.sqrt(self.q)), covariance)

    @cached_property
    def _sums(self) -> Twofold:
        q, law = self.q, list(zip(self._classes.tolist(), map(Fraction, self._totals), strict=True))
        pair = sum(mass * j * (j - 1) for j, mass in law) / Fraction(q * max(q - 1, 1))
        single = sum(mass * j for j, mass in law) / Fraction(q)
        kinds = np.pad(np.eye(q, dtype=int), (0, 1), constant_values=1)
        kinds[-1, -1] = 2
        total = sum((mass for _, mass in law), Fraction(0))
        return Twofold.of_fractions([pair, single, total]).at(kinds)

    @property
    def _length(self) -> int:
        return self._support_size

    @property
    def _support_size(self) -> int:
        # Exact counts of huge classes take long to compute, and nothing needs them.
        logs = log_class_sizes(self.q)[self._classes - 1]
        if logs.max() > 1000:
            return 2 ** int(logs.max() / math.log(2))
        return sum(math.comb(self.q, ones) for ones in self._classes)

    def _is_symmetric(self, class_masses: np.ndarray) -> bool:
        return True

    def _require_room(self, columns: int) -> int:
        count = self._support_size
        cure = "Use class_totals, or reduce_support for an equivalent design on few points."
        require_memory(12 * columns * count, "listing the points of this design", cure)
        return count


def labelled_design(
    points: np.ndarray, weights: np.ndarray, names: Sequence[str] | None, settings: Any = None
) -> Design:
    design = Design(points, weights)
    design._names, design._settings = names, settings
    return design


def listed_sums(
    points: np.ndarray, weights: np.ndarray, rows_of: Callable[[np.ndarray], Twofold]
) -> Twofold:
    """The sums of p z z' with z = (row, 1), from blocks that fit in the cache."""
    blocks = (slice(first, first + 1024) for first in range(0, len(points), 1024))
    return reduce(Twofold.plus, (weighted_sums(rows_of(points[k]), weights[k]) for k in blocks))


def class_rows(q: int, ones: Int[np.ndarray, "... n"]) -> Float[np.ndarray, "... n 2"]:
    """A point with j ones, seen as its length along (1, ..., 1) and its mean length across it."""
    j = ones.astype(np.float64)
    return np.stack([j / math.sqrt(q), np.sqrt(j * (q - j) / (q * max(q - 1, 1)))], axis=-1)


def class_moments(q: int, ones: np.ndarray, totals: np.ndarray) -> Moments:
    """The moments of a symmetric design, in the two coordinates of `class_rows`."""
    mean = (totals * ones).sum(-1)
    along = (totals * (ones - mean[..., None]) ** 2).sum(-1) / q
    across = (totals * class_rows(q, ones)[..., 1] ** 2).sum(-1)
    return Moments(
        np.stack([mean / math.sqrt(q), np.zeros_like(mean)], axis=-1),
        np.stack([along, across], axis=-1)[..., None] * np.eye(2),
    )


def log_class_sizes(q: int) -> Float[np.ndarray, "q"]:
    """log C(q, j) for j = 1, ..., q."""
    j = np.arange(1, q + 1)
    return np.cumsum(np.log((q + 1 - j) / j))


def class_shares(q: int) -> Float[np.ndarray, "q"]:
    """1 / C(q, j) for j = 1, ..., q; correctly rounded for any cube whose masses can be listed."""
    if q > 64:
        return np.exp(-log_class_sizes(q))
    return np.array([1 / math.comb(q, j) for j in range(1, q + 1)])


def merge_repeats(points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    distinct, owner = np.unique(points, axis=0, return_inverse=True)
    return distinct, np.bincount(owner.ravel(), weights)


def describe_mass(design: Design) -> str:
    """Where the mass lies, in a few words."""
    if isinstance(design, SymmetricDesign):
        classes, totals = design._classes, design._totals
    elif design.settings is None and design.class_totals is not None:
        classes, totals = np.arange(1, design.q + 1), design.class_totals
    else:
        return f"{design._support_size:,} points"
    heavy = sorted(k for k in np.argsort(-totals, kind="stable")[:3] if totals[k] >= 5e-4)
    parts = [f"{totals[k]:.1%} j={classes[k]}" for k in heavy]
    rest = 1 - totals[heavy].sum()
    return ", ".join([*parts, f"{rest:.1%} other"] if rest >= 5e-4 else parts)


def read_only(array: np.ndarray) -> np.ndarray:
    """Certificates and cached moments would go stale if the array changed."""
    array.flags.writeable = False
    return array
