"""What every space provides, and the functions that serve them all."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias, TypeVar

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

# A space as plain data, for a file.
Record: TypeAlias = dict[str, Any]
# Whatever a caller was given as runs.
Runs = TypeVar("Runs")


class PlotAxis(NamedTuple):
    """Where some points of a space lie along the horizontal axis of a plot, and its label."""

    positions: np.ndarray
    label: str


class Space(ABC):
    """A finite set of design points for q parameters.

    Its `basis` turns points into well-conditioned rows, and its `store` holds and scans those.
    """

    basis: Basis
    store: Store
    # For a regression, the settings of each point and the names of their factors.
    settings: np.ndarray | None = None
    factor_names: Sequence[str] | None = None
    levels: Mapping[str, Sequence[str]] | None = None
    # For a model that was written as text, its formula and the guess of its parameters.
    formula: Formula | None = None
    theta: np.ndarray | None = None
    # Whether some factor is an interval, so that its points are only a grid.
    is_continuous = False
    # The relative change in phi that rounding makes as a setting moves.
    noise = 0.0
    # Why a search of its intervals cannot be trusted, if it cannot.
    unresolved_reason: str | None = None
    # What rounding in the rows themselves may cost a value, as a share of the bound. It is 0 where
    # the rows are listed, since those numbers then are the space.
    row_rounding_error = 0.0
    # Whether this is the paper's space, on which the number of ones tells all.
    is_symmetric = False
    # Whether its store has all of its points, or at least numbers them.
    is_listed = True
    # Whether a report prints the points of a design. On a cube, a summary says more.
    reports_points = False

    @property
    def q(self) -> int:
        return self.basis.q

    @property
    def size(self) -> int:
        """The number of points."""
        return self.store.size

    @property
    def names(self) -> tuple[str, ...]:
        return checks.checked_column_names(self.basis.names, self.q)

    @property
    def points(self) -> Float[np.ndarray, "size q"]:
        """Every point, in the order that masses follow."""
        require_memory(16 * self.size * self.q, f"listing {self}", "Work with the space itself.")
        return self.points_at(self.store.ids)

    @property
    def listed_space(self) -> "Space":
        return self

    @property
    def unreduced_space(self) -> "Space":
        """The space with a mass for each point, of which this one may hold only the orbits."""
        return self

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

    def has_intercept(self) -> bool:
        """Whether some combination of the columns is 1 at every point."""
        if self.is_continuous:  # Its grid may miss a feature that the points of its basis hold.
            sums = self.basis.uniform_sums().high
            mean, covariance = Moments.from_sums(sums / sums[-1, -1])
        else:
            mean, covariance = self.store.uniform_moments
        explained = mean @ np.linalg.solve(covariance + np.outer(mean, mean), mean)
        return bool(explained > 1 - 1e3 * EPSILON)

    def require_suitable_criterion(  # noqa: B027
        self, criterion: Criterion, prior_runs: PriorRuns | None
    ) -> None:
        """Raise a ValueError if this space assumes a symmetry that the criterion breaks."""

    def simplified_for(self, design: Design, is_symmetric_criterion: bool) -> "Space":
        """The form of this space in which the design is cheapest to evaluate and to certify."""
        return self

    def read_runs(self, design: Runs) -> Runs | Design:
        """The design of a table of runs, if this space can read one; anything else unchanged."""
        return design

    def with_theta(self, theta: Mapping[str, float]) -> "Space":
        """The same model with another guess of some parameters. It needs a `formula`."""
        raise ValueError(f"{self} has no formula, and so no parameters to guess.")

    def with_limits(self, limits: Sequence[float]) -> "Space | None":
        """The same space with other limits on its loads, or None unless it has as many."""
        return None

    def design_at(self, table: Float[np.ndarray, "n factors"], weights: np.ndarray) -> Design:
        """The design with these weights at these codes of the factors. It needs a `formula`."""
        raise ValueError(f"{self} has no formula, and so no factors to set.")

    def design_at_settings_of(self, design: Design) -> Design | None:
        """The design's settings with this space's points there, or None if it has no settings."""
        return None

    def remember_gradients(self, design: Design) -> None:  # noqa: B027
        """Tell a regression that was read from a file its gradients at this design's settings."""

    def plot_axis(self, ids: np.ndarray) -> PlotAxis:
        """Where a plot puts the points with these ids, if it does not go by their settings."""
        return PlotAxis(ids + 1, "candidate")

    def plot_grid(self) -> tuple[np.ndarray | None, np.ndarray]:
        """The settings at which a plot draws psi, and their rows."""
        return self.settings, self.store.all_rows

    def design_from_masses(self, masses: Masses, sums: DoubleDouble | None = None) -> Design:
        """The design with a mass for every point. `sums` are those of the masses, if known."""
        extent = self.store.extent
        weights = masses.gather(extent).read(0, extent, np.float64)
        return self.design(self.store.ids, weights / weights.sum())

    def symmetric_design(self, classes: np.ndarray, totals: np.ndarray) -> Design:
        """The design with these totals, which sum to 1, on the points with `classes` ones."""
        return SymmetricDesign(self.q, classes, totals, labels_of(self))

    @abstractmethod
    def points_at(self, ids: Int[np.ndarray, "n"]) -> Float[np.ndarray, "n q"]: ...

    @abstractmethod
    def validate_design(self, design: Design) -> Design:
        """The design as this space sees it, or an error if it leaves the space."""

    @abstractmethod
    def record(self, most: int) -> Record:
        """The space for a file, without its points if they have over `most` entries."""

    @abstractmethod
    def identity(self) -> list[object]:
        """Text, numbers and arrays that tell this space from every other."""

    def definition(self) -> list[object]:
        """An identity without computed numbers, whose last digit depends on the processor."""
        return self.identity()

    def align_design(self, design: Design) -> Design:
        """Runs that need not lie in the space, with their columns in its order."""
        order = matching_column_order(design, self)
        if order == sorted(order):
            return design
        return design.with_column_order(order, labels_of(self))

    def rounding_noise_for(self, criterion: Criterion, prior_runs: PriorRuns | None) -> float:
        """The relative error in phi below which no search of this space can judge a design."""
        return self.noise

    def set_search_starts(self, designs: Sequence[Design]) -> None:  # noqa: B027
        """Tell a space that is searched which designs are about to be certified."""

    def settings_at(self, ids: np.ndarray) -> np.ndarray | None:
        return None if self.settings is None else self.settings[ids]

    def design(self, ids: np.ndarray, weights: np.ndarray) -> Design:
        return Design(self.points_at(ids), weights).with_labels(
            labels_of(self, self.settings_at(ids))
        )

    def sums(self, designs: Sequence[Design]) -> tuple[DoubleDouble, Float[np.ndarray, "n q"]]:
        """Admitted designs' sums in working coordinates, and how far their rows may be off."""
        return DoubleDouble.stack([design.sums for design in designs]), np.zeros(
            (len(designs), self.q)
        )


class Origin(NamedTuple):
    """The problem that a result belongs to, as far as it is known.

    `is_space_missing` if it had a space that its file does not hold.
    """

    space: Space | None = None
    criterion: Criterion | None = None
    prior_runs: PriorRuns | None = None
    is_space_missing: bool = False


def checked_space(space: object, listed: bool = True) -> Space:
    if not isinstance(space, Space):
        raise ValueError(
            f"space must come from binary, ternary, weight_classes, candidates, regression or "
            f"model, but its type is {type(space).__name__}. For a matrix X, use candidates(X)."
        )
    return space.listed_space if listed else space


def matching_column_order(design: Design, space: Space) -> list[int]:
    """Where each of the space's columns lies among a design's."""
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
    objective = criterion.to_objective(space.basis)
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
    return Labels(space.basis.names, settings, space.factor_names, space, space.levels)


def design_moments(space: Space, design: Design) -> Moments:
    """The moments of an admitted design in working coordinates."""
    sums = space.sums([design])[0].high[0]
    return Moments.from_sums(sums / sums[-1, -1])


def require_scannable(space: Space) -> None:
    """Call `Space.require_scannable`."""
    space.require_scannable()
