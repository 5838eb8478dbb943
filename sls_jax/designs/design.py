"""A design measure, listed point by point. The other forms derive from it."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Protocol, Self, TypeAlias

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from ..base import checks, labels
from ..base.double_double import DoubleDouble, accurate_moment_sums
from ..base.extras import DataFrame, data_frame_of
from ..criteria.moments import Moments
from ..kernels.orbits import log_class_sizes, reciprocal_class_sizes

if TYPE_CHECKING:
    from ..kernels.cube.lattice import Lattice
    from ..spaces.interface import Space
    from .orbits import OrbitDesign

# Masses of one class that agree this closely differ by accumulated rounding alone.
SYMMETRY_TOLERANCE = 1e-9


class SkippedRuns(NamedTuple):
    """Runs of a sheet that were not made. `places` tells how many runs that count precede each."""

    runs: "Design"
    places: tuple[int, ...]


# Each column under its heading, such as a "response" and a date.
RunLog: TypeAlias = Mapping[str, Sequence[object]]


class Labels(NamedTuple):
    """What a design knows beside its numbers. `space` is the space that it was made on."""

    names: Sequence[str] | None = None
    settings: np.ndarray | None = None
    factor_names: Sequence[str] | None = None
    space: "Space | None" = None
    # For each factor with text levels, those levels. Its setting is a place among them.
    levels: Mapping[str, Sequence[str]] | None = None
    log: RunLog | None = None
    # The heading that the user gave the column that the log calls "response".
    response_name: str | None = None
    skipped_runs: SkippedRuns | None = None
    # What its file held that the log does not, such as formulas.
    omitted: tuple[str, ...] = ()

    def columns(self) -> dict[str, Sequence[object]]:
        """The settings under the names of their factors, with levels as text."""
        assert self.settings is not None
        table = self.settings.reshape(len(self.settings), -1)
        names, levels = self.factor_names or default_factor_names(self.settings), self.levels or {}
        return {
            name: [levels[name][int(x)] for x in column] if name in levels else column.tolist()
            for name, column in zip(names, table.T, strict=True)
        }

    def describe_settings(self) -> list[str]:
        """Each setting as a few words."""
        columns = [
            [f"{name}={x + 0:.7g}" if isinstance(x, float) else f"{name}={x}" for x in column]
            for name, column in self.columns().items()
        ]
        return [", ".join(row) for row in zip(*columns, strict=True)]


class Design:
    """Points and the share of the runs that each one gets. The weights are scaled to sum to 1.

    >>> Design([[1, 0], [0, 1], [1, 1]], [1, 1, 2]).class_masses
    array([0.25, 0.5 ])
    """

    q: int
    labels = Labels()
    # The weights as they were given, if those were whole numbers.
    run_counts: Int[np.ndarray, "n"] | None = None
    # The lattice whose every point it has a weight for, in the lattice's order, if there is one.
    lattice: "Lattice | None" = None
    # Whether its masses lie in several processes.
    is_sharded = False
    # Whether it is held as one total for each number of ones, so that it needs no list of points.
    is_on_weight_classes = False

    def __init__(self, points: ArrayLike, weights: ArrayLike) -> None:
        self._points = read_only(checks.finite_array(points, "points", ndim=2))
        given = checks.checked_masses(weights, "weights", len(self._points)).astype(np.float64)
        given = given[labels.align_by_index(weights, points, "weights", "points")]
        total = given.sum()
        if total < 2**53 and (given == np.rint(given)).all():
            self.run_counts = given.astype(np.int64)
        # Weights that already sum to 1 keep their last bit, so a saved design loads unchanged.
        self._weights = read_only(given if abs(total - 1) < 1e-15 else given / total)
        self.q = self._points.shape[1]
        if names := labels.column_labels(points):
            self.labels = Labels(checks.checked_column_names(names, self.q))

    def with_labels(self, labels: Labels) -> Self:
        self.labels = labels
        return self

    @property
    def points(self) -> Float[np.ndarray, "n q"]:
        return self._points

    @property
    def weights(self) -> Float[np.ndarray, "n"]:
        return self._weights

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the columns of `points`."""
        return checks.checked_column_names(self.labels.names, self.q)

    @property
    def settings(self) -> np.ndarray | None:
        """For a regression model, the factor settings of each point."""
        return self.labels.settings

    @property
    def on_orbits(self) -> "OrbitDesign | None":
        """The design as totals on orbits, or None if it is held point by point."""
        return None

    def with_column_order(self, order: list[int], labels: Labels) -> "Design":
        """The support of this design with its columns in this order, under these labels."""
        points, weights = self.support()
        return Design(points[:, order], weights).with_labels(labels)

    def to_arrays(self) -> dict[str, np.ndarray]:
        """The arrays that a checkpoint stores for this design."""
        arrays = {"points": self.points, "weights": self.weights}
        if self.settings is not None:
            arrays["settings"] = self.settings
        return arrays

    def columns(self) -> dict[str, Sequence[object]]:
        """The factors if it has settings, and otherwise the entries of the points."""
        if self.settings is not None:
            return self.labels.columns()
        return dict(zip(self.names, self.points.T.tolist(), strict=True))

    def to_frame(self) -> DataFrame:
        """A pandas frame with a row for each point, and its `weight`."""
        frame = data_frame_of(self.columns())
        frame.insert(frame.shape[1], "weight", self.weights, allow_duplicates=True)
        return frame

    @cached_property
    def class_totals(self) -> Float[np.ndarray, "q"] | None:
        """The total mass on the points with 1, ..., q ones. None unless all are nonnull 0/1."""
        points, weights = self.support()
        ones = points.sum(1).astype(int) if np.isin(points, (0, 1)).all() else None
        if ones is None or not ones.all():
            return None
        return read_only(np.bincount(ones - 1, weights, self.q))

    @cached_property
    def class_masses(self) -> Float[np.ndarray, "q"] | None:
        """The paper's pi_1, ..., pi_q: the mass of each point with j ones, if it is symmetric."""
        if not self._may_be_symmetric() or self.class_totals is None:
            return None
        masses = self.class_totals * reciprocal_class_sizes(self.q)
        return read_only(masses) if self._is_symmetric(masses) else None

    @cached_property
    def moments(self) -> Moments:
        return Moments.of(self.points, self.weights)

    @cached_property
    def sums(self) -> DoubleDouble:
        return accurate_moment_sums(*self.support(), DoubleDouble.of)

    @property
    def length(self) -> int:
        """How many points `points` would list."""
        return len(self._weights)

    @property
    def support_size(self) -> int:
        return int(np.count_nonzero(self.weights))

    def support(self) -> tuple[np.ndarray, np.ndarray]:
        used = self.weights > 0
        return self.points[used], self.weights[used]

    def _may_be_symmetric(self) -> bool:
        """A quick test, that spares a large design the passes of the full one."""
        return True

    def _is_symmetric(self, class_masses: np.ndarray) -> bool:
        assert self.class_totals is not None
        classes = np.flatnonzero(self.class_totals) + 1
        if log_class_sizes(self.q)[classes - 1].max() > math.log(len(self.weights)) + 1:
            return False
        points, weights = merge_repeats(*self.support())
        expected = class_masses[points.sum(1).astype(int) - 1]
        return bool(np.allclose(weights, expected, rtol=SYMMETRY_TOLERANCE, atol=0))

    def points_at(self, indices: np.ndarray) -> np.ndarray:
        return self.points[indices]

    def class_distribution(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Numbers of ones and their total masses, if this is a design on the binary cube."""
        totals = self.class_totals if self.settings is None else None
        return None if totals is None else (np.arange(1, self.q + 1), totals)

    def describe(self) -> str:
        """Where the mass lies, in a few words."""
        if (law := self.class_distribution()) is None:
            return f"{self.support_size:,} points"
        classes, totals = law
        heavy = sorted(k for k in np.argsort(-totals, kind="stable")[:3] if totals[k] >= 5e-4)
        parts = [f"{totals[k]:.1%} j={classes[k]}" for k in heavy]
        rest = 1 - totals[heavy].sum()
        return ", ".join([*parts, f"{rest:.1%} other"] if rest >= 5e-4 else parts)

    def __repr__(self) -> str:
        return f"Design(q={self.q}, {self.describe()})"


class HasDesign(Protocol):
    @property
    def design(self) -> Design: ...


DesignLike: TypeAlias = Design | HasDesign


def checked_design(design: object, name: str) -> Design:
    """The design itself, or that of a solution or a plan."""
    design = getattr(design, "design", design)
    if not isinstance(design, Design):
        raise ValueError(
            f"{name} must be a Design(points, weights), but its type is {type(design).__name__}."
        )
    return design


def default_factor_names(settings: np.ndarray) -> list[str]:
    """The headings for settings whose factors have no names."""
    if settings.ndim == 1:
        return ["setting"]
    return [f"setting_{k + 1}" for k in range(settings[0].size)]


def merge_repeats(points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    distinct, owner = np.unique(points, axis=0, return_inverse=True)
    return distinct, np.bincount(owner.ravel(), weights)


def read_only(array: np.ndarray) -> np.ndarray:
    """Certificates and cached moments would go stale if the array changed."""
    array.flags.writeable = False
    return array
