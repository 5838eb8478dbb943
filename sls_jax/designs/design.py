"""`Design`: a design measure, which is a list of points with a weight for each, and its labels.

`Design` itself lists every point. Its subclasses in `designs.orbits` and `designs.cube` hold
measures on a cube that may be too large to list, and answer the same questions by other means.

On the binary cube, the *weight class* j is the set of points with j ones. A design is *symmetric*
if all the points of each class have the same mass. A *sheet* is a user's table with a run in each
row. A design that was read from one keeps the sheet's other columns, so that they can be copied.
"""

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
# A description leaves out a total mass below this, which it would print as 0.0%.
_MIN_DESCRIBED_MASS = 5e-4

# What was written beside the runs: each column under its heading, such as "response" or a date.
RunLog: TypeAlias = Mapping[str, Sequence[object]]


class SkippedRuns(NamedTuple):
    """The runs of a sheet that were not made, kept so that the sheet can be written again.

    Attributes:
        runs: The skipped runs.
        places: For each of them, how many of the runs that were made precede it on the sheet.
    """

    runs: "Design"
    places: tuple[int, ...]


class Labels(NamedTuple):
    """What a design knows beside its points and weights. Each part may be unknown.

    Attributes:
        names: The names of the parameters, which are the columns of the points.
        settings: For a regression, the values of the factors at each point. They are a vector for
            one factor, and a matrix with a row for each point for several.
        factor_names: The names of those factors.
        space: The space that the design was made on.
        levels: For each factor with text levels, those levels. Its setting is an index into them.
        log: The other columns of the sheet that the runs came from.
        response_name: The heading that the user gave the column that the log calls "response".
        skipped_runs: The runs of that sheet that were not made.
        omitted: What the sheet's file held that the log does not, such as spreadsheet formulas.
    """

    names: Sequence[str] | None = None
    settings: np.ndarray | None = None
    factor_names: Sequence[str] | None = None
    space: "Space | None" = None
    levels: Mapping[str, Sequence[str]] | None = None
    log: RunLog | None = None
    response_name: str | None = None
    skipped_runs: SkippedRuns | None = None
    omitted: tuple[str, ...] = ()

    def columns(self) -> dict[str, Sequence[object]]:
        """The settings under the names of their factors, with levels as text."""
        assert self.settings is not None
        table = self.settings.reshape(len(self.settings), -1)
        names = self.factor_names or default_factor_names(self.settings)
        levels = self.levels or {}
        columns: dict[str, Sequence[object]] = {}
        for name, column in zip(names, table.T, strict=True):
            if name in levels:
                columns[name] = [levels[name][int(code)] for code in column]
            else:
                columns[name] = column.tolist()
        return columns

    def describe_settings(self) -> list[str]:
        """Each setting as text, such as "resin=epoxy, heat=20"."""
        columns = [
            [_describe_value(name, value) for value in column]
            for name, column in self.columns().items()
        ]
        return [", ".join(row) for row in zip(*columns, strict=True)]


class Design:
    """A design measure: points, and the fraction of the runs that each of them gets.

    With the weights p, the design has the moments g = sum p x and G = sum p x x', and the
    information matrix H = G - t g g'. The attributes below and `to_frame` are public, and the other
    members are internal.

    Args:
        points: An n x q array with a point in each row. A data frame's columns keep their names.
        weights: A nonnegative weight for each point, at any scale, such as its number of runs.
            A series is paired with a frame of points by its index.

    Attributes:
        q: The number of parameters.
        points: The points, as a read-only n x q array.
        weights: Their weights, scaled to sum to 1.
        names: The names of the columns of `points`.
        settings: For a regression, the values of the factors at each point. Otherwise None.
        class_totals: The total mass on the points with 1, ..., q ones. It is None unless all the
            points with mass are nonnull 0/1 points.
        class_masses: The paper's pi_1, ..., pi_q, where pi_j is the mass of each point with j ones.
            It is None unless all such points have the same mass.

    Raises:
        ValueError: If the points are not a finite matrix, or if the weights are negative, not
            finite, all zero, or not one for each point.

    Example:
        >>> design = Design([[1, 0], [0, 1], [1, 1]], [1, 1, 2])
        >>> design.weights
        array([0.25, 0.25, 0.5 ])
        >>> design.class_masses
        array([0.25, 0.5 ])
    """

    q: int
    labels = Labels()
    # The weights as they were given, if those were whole numbers.
    run_counts: Int[np.ndarray, "n"] | None = None
    # The points of a cube, if the design has a weight for each of them, in their order.
    lattice: "Lattice | None" = None
    # Whether its masses lie in several processes.
    is_sharded = False
    # Whether it is held as one total for each weight class, so that it needs no list of points.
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

    def __repr__(self) -> str:
        return f"Design(q={self.q}, {self.describe()})"

    # Points and weights

    @property
    def points(self) -> Float[np.ndarray, "n q"]:
        """The points, one in each row. Some may have no mass."""
        return self._points

    @property
    def weights(self) -> Float[np.ndarray, "n"]:
        """The mass of each point. The masses sum to 1."""
        return self._weights

    @property
    def length(self) -> int:
        """The number of points that `points` would list."""
        return len(self._weights)

    def points_at(self, indices: np.ndarray) -> np.ndarray:
        """These rows of `points`."""
        return self.points[indices]

    @property
    def support_size(self) -> int:
        """The number of points with a positive mass."""
        return int(np.count_nonzero(self.weights))

    def support(self) -> tuple[np.ndarray, np.ndarray]:
        """The points with a positive mass, and their masses."""
        has_mass = self.weights > 0
        return self.points[has_mass], self.weights[has_mass]

    @cached_property
    def moments(self) -> Moments:
        """The mean and the covariance of the points, in plain float64."""
        return Moments.of(self.points, self.weights)

    @cached_property
    def sums(self) -> DoubleDouble:
        """The sum of p z z' with z = (x, 1), which holds G, g and the total mass.

        It has about 30 digits, and comes with a bound on its error.
        """
        return accurate_moment_sums(*self.support(), DoubleDouble.of)

    # Labels

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the columns of `points`."""
        return checks.checked_column_names(self.labels.names, self.q)

    @property
    def settings(self) -> np.ndarray | None:
        """For a regression model, the factor settings of each point."""
        return self.labels.settings

    def with_labels(self, labels: Labels) -> Self:
        """Give this design these labels, in place, and return it."""
        self.labels = labels
        return self

    def with_column_order(self, order: list[int], labels: Labels) -> "Design":
        """The support of this design with its columns in this order, under these labels."""
        points, weights = self.support()
        return Design(points[:, order], weights).with_labels(labels)

    # Symmetry

    @property
    def on_orbits(self) -> "OrbitDesign | None":
        """The design as totals on orbits (`designs.orbits`), or None if it is not held so."""
        return None

    @cached_property
    def class_totals(self) -> Float[np.ndarray, "q"] | None:
        """The total mass on the points with 1, ..., q ones. None unless all are nonnull 0/1."""
        points, weights = self.support()
        if not np.isin(points, (0, 1)).all():
            return None
        ones = points.sum(1).astype(int)
        if not ones.all():
            return None
        return read_only(np.bincount(ones - 1, weights, self.q))

    @cached_property
    def class_masses(self) -> Float[np.ndarray, "q"] | None:
        """The paper's pi_1, ..., pi_q: the mass of each point with j ones. None if asymmetric."""
        if not self._may_be_symmetric() or self.class_totals is None:
            return None
        masses = self.class_totals * reciprocal_class_sizes(self.q)
        return read_only(masses) if self._is_symmetric(masses) else None

    def class_distribution(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The distribution of the number of ones in a point, as its values and their masses.

        It is None for a regression, and unless the support lies in the binary cube.
        """
        if self.settings is not None or self.class_totals is None:
            return None
        return np.arange(1, self.q + 1), self.class_totals

    def _may_be_symmetric(self) -> bool:
        """A quick necessary test of symmetry, which spares a large design the full one."""
        return True

    def _is_symmetric(self, class_masses: np.ndarray) -> bool:
        """Whether each point has the mass that `class_masses` gives its class."""
        assert self.class_totals is not None
        classes = np.flatnonzero(self.class_totals) + 1
        if log_class_sizes(self.q)[classes - 1].max() > math.log(len(self.weights)) + 1:
            return False  # Some class has more points than the whole design.
        points, weights = merge_repeats(*self.support())
        expected = class_masses[points.sum(1).astype(int) - 1]
        return bool(np.allclose(weights, expected, rtol=SYMMETRY_TOLERANCE, atol=0))

    # Output

    def to_frame(self) -> DataFrame:
        """The design as a pandas data frame. This needs the extra `tables`.

        Returns:
            A frame with a row for each point. Its columns are the factors of a regression, or else
            the entries of the points, and then `weight`.

        Raises:
            ValueError: If pandas is not installed.

        Example:
            >>> Design([[1, 0], [1, 1]], [3, 1]).to_frame().weight.tolist()
            [0.75, 0.25]
        """
        frame = data_frame_of(self.columns())
        frame.insert(frame.shape[1], "weight", self.weights, allow_duplicates=True)
        return frame

    def columns(self) -> dict[str, Sequence[object]]:
        """The design's named columns: its factors if it has settings, and else its points."""
        if self.settings is not None:
            return self.labels.columns()
        return dict(zip(self.names, self.points.T.tolist(), strict=True))

    def to_arrays(self) -> dict[str, np.ndarray]:
        """The arrays that a checkpoint stores for this design."""
        arrays = {"points": self.points, "weights": self.weights}
        if self.settings is not None:
            arrays["settings"] = self.settings
        return arrays

    def describe(self) -> str:
        """A few words on where the mass lies: up to three weight classes, or a count of points."""
        distribution = self.class_distribution()
        if distribution is None:
            return f"{self.support_size:,} points"
        classes, totals = distribution
        heaviest = np.argsort(-totals, kind="stable")[:3]
        shown = sorted(k for k in heaviest if totals[k] >= _MIN_DESCRIBED_MASS)
        parts = [f"{totals[k]:.1%} j={classes[k]}" for k in shown]
        rest = 1 - totals[shown].sum()
        if rest >= _MIN_DESCRIBED_MASS:
            parts.append(f"{rest:.1%} other")
        return ", ".join(parts)


class HasDesign(Protocol):
    """A result that holds a design, as a solution and a plan do."""

    @property
    def design(self) -> Design:
        """The result's design."""


# What a user may give where a design is asked for.
DesignLike: TypeAlias = Design | HasDesign


def checked_design(design: object, name: str) -> Design:
    """A user's argument `name` as a design: the argument itself, or a solution's or a plan's."""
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
    """The distinct points in sorted order, and the total weight of each."""
    distinct, indices = np.unique(points, axis=0, return_inverse=True)
    return distinct, np.bincount(indices.ravel(), weights)


def read_only(array: np.ndarray) -> np.ndarray:
    """Lock an array in place and return it, so that cached moments and certificates stay true."""
    array.flags.writeable = False
    return array


def _describe_value(name: str, value: object) -> str:
    if isinstance(value, float):
        return f"{name}={value + 0:.7g}"  # Adding 0 turns -0 into 0.
    return f"{name}={value}"
