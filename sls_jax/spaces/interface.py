"""`Space`, the base class of all design spaces, and the functions that serve every space.

A *point* is a design point x in the user's units. Its *row* is the same point in the well-
conditioned *working coordinates* that solvers use, and its *id* is its index among the masses. In a
regression, the point is the gradient of the mean at a *setting*, which gives each factor a value.
phi is the value of the criterion, psi is its sensitivity function, and the *bound* is the mean of
psi under the design. To *scan* a space is to find where psi is largest on it.

A new space must set two attributes and define four methods:

    basis             turns points into rows
    store             holds the rows, and scans them for the maximum of psi
    points_at         gives the points that have some ids
    validate_design   checks that a user's design lies in the space
    record            describes the space for a file
    identity          tells the space from all others, for a checkpoint

All the other members have defaults that suit a finite list of points. If the rows differ from the
points, override `sums` too. `spaces.candidates` is the simplest example.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
from jaxtyping import Float, Int

from ..base import checks, labels
from ..base.algebra import EPSILON
from ..base.double_double import DoubleDouble
from ..base.hardware import require_memory
from ..criteria.basis import Basis
from ..criteria.interface import Criterion, Objective
from ..criteria.moments import Moments, PriorMoments
from ..designs.design import Design, Labels
from ..designs.orbits import SymmetricDesign
from ..designs.prior_runs import PriorRuns
from ..formulas.formula import Formula
from ..kernels.interface import Store
from ..kernels.masses import Masses

if TYPE_CHECKING:
    from .model import Model
    from .orbits import OrbitSpace

# A space as plain data, for a file.
Record: TypeAlias = dict[str, Any]
# Whatever a caller was given as runs.
Runs = TypeVar("Runs")


class PlotAxis(NamedTuple):
    """Where some points of a space lie along the horizontal axis of a plot, and its label."""

    positions: np.ndarray
    label: str


class Space(ABC):
    """A design space: the set of points x on which a design for q parameters may put mass.

    A space comes from `binary`, `ternary`, `weight_classes`, `candidates`, `regression` or `model`.
    Members that are not listed here are internal.

    Attributes:
        q: The number of parameters, which is the length of a point.
        size: The number of points. A vector of masses, such as `p` or `start`, has this length.
        names: The names of the parameters.
        points: Every point, as a `size` x q array, in the order that masses follow. If a factor is
            an interval, these are the points of a grid on it.

    Example:
        >>> import sls_jax as sls
        >>> space = sls.binary(2, names=["left", "right"])
        >>> space.q, space.size, space.names
        (2, 3, ('left', 'right'))
        >>> space.points.tolist()
        [[1.0, 0.0], [0.0, 1.0], [1.0, 1.0]]
    """

    # Points and rows

    # The map from points to rows.
    basis: Basis
    # The rows, and the scans over them.
    store: Store
    # Whether the store has an id for every point. That of a very large model has only a sample.
    is_listed = True
    # Whether this is the paper's space, the plain binary cube, whose objects are all exchangeable.
    is_symmetric = False

    @abstractmethod
    def points_at(self, ids: Int[np.ndarray, "n"]) -> Float[np.ndarray, "n q"]:
        """The points with these ids."""

    @property
    def q(self) -> int:
        """The number of parameters."""
        return self.basis.q

    @property
    def size(self) -> int:
        """The number of points."""
        return self.store.size

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the parameters."""
        return checks.checked_column_names(self.basis.names, self.q)

    @property
    def points(self) -> Float[np.ndarray, "size q"]:
        """Every point, in the order that masses follow."""
        require_memory(16 * self.size * self.q, f"listing {self}", "Work with the space itself.")
        return self.points_at(self.store.ids)

    @property
    def listed_space(self) -> "Space":
        """This space with all of its points in its store. See `is_listed`."""
        return self

    @property
    def unreduced_space(self) -> "Space":
        """The space with a mass for each point, of which this one may hold only the orbits."""
        return self

    @property
    def as_orbits(self) -> "OrbitSpace | None":
        """This space as the orbits of a cube, or None if its points stand only for themselves."""
        return None

    def has_intercept(self) -> bool:
        """Whether some combination of the columns is 1 at every point.

        That is so if and only if g' G^-1 g = 1 under equal masses.
        """
        if self.is_continuous:
            # The grid may miss a narrow peak, so this uses the further points that made the basis.
            sums = self.basis.uniform_sums().high
            mean, covariance = Moments.from_sums(sums / sums[-1, -1])
        else:
            mean, covariance = self.store.uniform_moments
        explained = mean @ np.linalg.solve(covariance + np.outer(mean, mean), mean)
        return bool(explained > 1 - 1e3 * EPSILON)

    def with_limits(self, limits: Sequence[float]) -> "Space | None":
        """The same space with these limits b in its constraints A x <= b.

        It is None unless the space has one constraint for each of the limits.
        """
        return None

    # Designs

    @abstractmethod
    def validate_design(self, design: Design) -> Design:
        """The design with this space's points and order of columns, or a ValueError if outside."""

    def align_design(self, design: Design) -> Design:
        """The design in this space's order of columns. Its points need not lie in the space."""
        order = matching_column_order(design, self)
        if order == sorted(order):
            return design
        return design.with_column_order(order, labels_of(self))

    def design(self, ids: np.ndarray, weights: np.ndarray) -> Design:
        """The design with these weights on the points with these ids."""
        design = Design(self.points_at(ids), weights)
        return design.with_labels(labels_of(self, self.settings_at(ids)))

    def design_from_masses(self, masses: Masses, sums: DoubleDouble | None = None) -> Design:
        """The design with a mass for every point.

        `sums` is the sum of p z z' over these masses, if it is known. A cube's design keeps it.
        """
        extent = self.store.extent
        weights = masses.gather(extent).read(0, extent, np.float64)
        return self.design(self.store.ids, weights / weights.sum())

    def symmetric_design(self, classes: np.ndarray, totals: np.ndarray) -> Design:
        """The design with these totals, which sum to 1, on the points with `classes` ones."""
        return SymmetricDesign(self.q, classes, totals, labels_of(self))

    def sums(self, designs: Sequence[Design]) -> tuple[DoubleDouble, Float[np.ndarray, "n q"]]:
        """The sums of p z z' with z = (row, 1), which hold G and g in working coordinates.

        The designs must have come from `validate_design` or `align_design`.

        Returns:
            The sums of each design, and for each a bound on the error in each column of its rows.
        """
        sums = DoubleDouble.stack([design.sums for design in designs])
        return sums, np.zeros((len(designs), self.q))

    # Certificates

    # The rounding error in phi, relative to the bound, that varies as a setting moves along an
    # interval. A search cannot see a smaller gain.
    noise = 0.0
    # What rounding in the rows themselves may cost a value, as a fraction of the bound. It is 0
    # for a finite list of points, since the listed numbers are taken as exact.
    row_rounding_error = 0.0
    # Why a search of the intervals cannot be trusted, if it cannot.
    unresolved_reason: str | None = None

    @property
    def is_scannable(self) -> bool:
        """Whether there are few enough points to visit every one."""
        return True

    def require_scannable(self) -> None:  # noqa: B027
        """Raise a ValueError that names the cure, if there are too many points to visit."""

    @property
    def allows_relaxation(self) -> bool:
        """Whether a convex relaxation of the space can bound the optimum."""
        return False

    @property
    def needs_relaxation(self) -> bool:
        """Whether the relaxation must give the bound, because a scan is out of reach."""
        return self.allows_relaxation and not self.is_scannable

    def require_suitable_criterion(  # noqa: B027
        self, criterion: Criterion, prior_runs: PriorRuns | None
    ) -> None:
        """Raise a ValueError if this space assumes a symmetry that the criterion breaks."""

    def objective_for(self, criterion: Criterion) -> Objective:
        """A criterion in this space's working coordinates."""
        return criterion.to_objective(self.basis)

    def simplified_for(self, design: Design, is_symmetric_criterion: bool) -> "Space":
        """The form of this space in which the design is cheapest to evaluate and to certify."""
        return self

    def rounding_noise_for(self, criterion: Criterion, prior_runs: PriorRuns | None) -> float:
        """The relative change in phi that a search of this space cannot tell from rounding."""
        return self.noise

    def set_search_starts(self, designs: Sequence[Design]) -> None:  # noqa: B027
        """Name the designs about to be certified, so that a search of intervals starts at them."""

    # Models

    # For a regression, the setting of each point, the names of the factors, and their text levels.
    settings: np.ndarray | None = None
    factor_names: Sequence[str] | None = None
    levels: Mapping[str, Sequence[str]] | None = None
    # For a model that was written as text, its formula and the guess of its parameters.
    formula: Formula | None = None
    theta: np.ndarray | None = None
    # Whether some factor is an interval, so that the points are only a grid.
    is_continuous = False

    @property
    def interval_model(self) -> "Model | None":
        """This space as a model whose intervals are yet to be searched, or None if it is not."""
        return None

    def settings_at(self, ids: np.ndarray) -> np.ndarray | None:
        """The settings of the points with these ids, or None unless this is a regression."""
        return None if self.settings is None else self.settings[ids]

    def with_theta(self, theta: Mapping[str, float]) -> "Space":
        """The same model with another guess of some parameters. It needs a `formula`."""
        raise ValueError(f"{self} has no formula, and so no parameters to guess.")

    def design_at(self, table: Float[np.ndarray, "n factors"], weights: np.ndarray) -> Design:
        """The design with these weights at these settings. It needs a `formula`."""
        raise ValueError(f"{self} has no formula, and so no factors to set.")

    def design_at_settings_of(self, design: Design) -> Design | None:
        """The design's settings with this model's points there, or None unless this is a model."""
        return None

    def read_runs(self, design: Runs) -> Runs | Design:
        """The design of a table of runs, if this space can read one; anything else unchanged."""
        return design

    def remember_gradients(self, design: Design) -> None:  # noqa: B027
        """Tell a regression that was read from a file its gradients at this design's settings."""

    # Files and plots

    # Whether a report prints the points of a design. On a cube, a summary says more.
    reports_points = False

    @abstractmethod
    def record(self, max_entries: int) -> Record:
        """The space as plain data for a file, without its points if they exceed `max_entries`."""

    @abstractmethod
    def identity(self) -> list[object]:
        """Text, numbers and arrays that tell this space from every other."""

    def definition(self) -> list[object]:
        """Like `identity`, but a model leaves out its gradients, which vary with the processor."""
        return self.identity()

    def plot_axis(self, ids: np.ndarray) -> PlotAxis:
        """Where a plot puts the points with these ids, if it does not go by their settings."""
        return PlotAxis(ids + 1, "candidate")

    def plot_grid(self) -> tuple[np.ndarray | None, np.ndarray]:
        """The settings at which a plot draws psi, and their rows."""
        return self.settings, self.store.all_rows


class Origin(NamedTuple):
    """The problem that a result belongs to, as far as it is known.

    Attributes:
        space: The design space.
        criterion: The criterion.
        prior_runs: The runs that the result's design augments, if any.
        is_space_missing: Whether the result had a space that its file does not hold.
    """

    space: Space | None = None
    criterion: Criterion | None = None
    prior_runs: PriorRuns | None = None
    is_space_missing: bool = False


def checked_space(space: object, listed: bool = True) -> Space:
    """A user's argument as a space. If `listed`, it is in the form that has all of its points."""
    if not isinstance(space, Space):
        raise ValueError(
            f"space must come from binary, ternary, weight_classes, candidates, regression or "
            f"model, but its type is {type(space).__name__}. For a matrix X, use candidates(X)."
        )
    return space.listed_space if listed else space


def matching_column_order(design: Design, space: Space) -> list[int]:
    """For each of the space's columns, the index of the design's column that matches it."""
    if design.q != space.q:
        raise ValueError(
            f"the points of the design have {design.q} entries, and they need {space.q}."
        )
    return labels.match_names(
        design.labels.names, space.basis.names, space.q, "the design", str(space)
    )


def objective_of(
    space: Space, criterion: Criterion, prior_runs: PriorRuns | None = None
) -> Objective:
    """A criterion, with any prior runs, in the working coordinates of a space."""
    space.require_suitable_criterion(criterion, prior_runs)
    objective = space.objective_for(criterion)
    if space.row_rounding_error:
        rounding_error = objective.rounding_error + space.row_rounding_error
        objective = replace(objective, rounding_error=rounding_error)
    if prior_runs is None:
        return objective
    batch, row_errors = space.sums([space.align_design(prior_runs.design)])
    sums = batch.at(0)
    moments = Moments.from_sums(sums.high / sums.high[-1, -1])
    return replace(
        objective,
        prior_moments=PriorMoments(np.asarray(prior_runs.share), moments, sums, row_errors[0]),
        rounding_error=objective.rounding_error + 4 * EPSILON,
    )


def labels_of(space: Space, settings: np.ndarray | None = None) -> Labels:
    """The labels of a design on this space, which has these settings if it is a regression."""
    return Labels(space.basis.names, settings, space.factor_names, space, space.levels)


def design_moments(space: Space, design: Design) -> Moments:
    """The mean and the covariance of a validated design, in its space's working coordinates."""
    batch, _ = space.sums([design])
    sums = batch.high[0]
    return Moments.from_sums(sums / sums[-1, -1])
