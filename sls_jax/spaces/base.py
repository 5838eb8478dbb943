"""What every space provides, with defaults for a space whose points can be listed."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Float, Int

from ..base import checks, labels
from ..base.algebra import EPSILON, Array
from ..base.devices import Devices
from ..base.memory import require_memory
from ..base.twofold import Twofold, product
from ..criteria import (
    Criterion,
    Determinant,
    Linear,
    Moments,
    Quadratic,
    Variance,
    criterion_name,
)
from ..designs import Design, labelled_design
from .masses import Masses

_ROWS_IN_CACHE = 2048


class Kernel(Protocol):
    """The traceable half of a space: a pytree that works on masses of the shape `shape`.

    Sums are those of p z z' with z = (x, 1). Where the masses are a part of the whole, `first` is
    the position of that part along the leading axis.
    """

    @property
    def shape(self) -> tuple[int, ...]: ...

    def sums(self, masses: Array) -> Array: ...

    def evaluate(self, quadratic: Quadratic) -> Array: ...

    def rescale(self, masses: Array, factor: Quadratic, first: Array) -> tuple[Array, Array]:
        """The masses times the factor at each point, and their sums."""


class Scan(NamedTuple):
    """Points with large values of a quadratic, largest first. The first is the maximum."""

    values: Float[np.ndarray, "k"]
    ids: Int[np.ndarray, "k"]

    def top(self, count: int) -> "Scan":
        order = np.argsort(-self.values, kind="stable")[:count]
        order = order[self.values[order] != -np.inf]
        return Scan(self.values[order], self.ids[order])


class Space(ABC):
    """A finite set of design points for q parameters.

    Inside the package a point has an id, which is its place in an array of `extent` masses, and a
    row, which is the point in the well-conditioned coordinates that the solvers work in.
    """

    q: int
    given_names: Sequence[str] | None = None
    factor_names: Sequence[str] | None = None
    # How far an entry of each column of a row may be off.
    row_error: np.ndarray | float = 0.0
    # Whether this is the paper's space, on which the number of ones tells all.
    is_symmetric = False

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of points."""

    @abstractmethod
    def rows(self, ids: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def kernel(self, platform: str, dtype: Any = np.float64) -> Kernel: ...

    @abstractmethod
    def admit(self, design: Design) -> Design:
        """The design as this space sees it, or an error if it leaves the space."""

    def design_moments(self, design: Design) -> Moments:
        """The moments of an admitted design in working coordinates."""
        return design._moments

    def design_sums(self, design: Design) -> tuple[Twofold, np.ndarray]:
        """An admitted design's sums in working coordinates, and how far its rows may be off."""
        return design._sums, np.zeros(self.q)

    def uniform_sums(self) -> Twofold:
        """The sums of equal masses on all points, at any scale."""
        raise NotImplementedError

    @abstractmethod
    def identity(self) -> list[Any]:
        """Text, numbers and arrays that tell this space from every other."""

    @property
    def names(self) -> tuple[str, ...]:
        return checks.column_names(self.given_names, self.q)

    @property
    def points(self) -> Float[np.ndarray, "size q"]:
        """Every point, in the order that masses follow."""
        require_memory(16 * self.size * self.q, f"listing {self}", "Work with the space itself.")
        return self.points_at(self.ids)

    @property
    def has_intercept(self) -> bool:
        return False

    @property
    def extent(self) -> int:
        return self.size

    @property
    def dimension(self) -> int:
        """The length of a row."""
        return self.q

    @property
    def ids(self) -> np.ndarray:
        return np.arange(self.size)

    @cached_property
    def all_rows(self) -> np.ndarray:
        return self.rows(self.ids)

    def points_at(self, ids: np.ndarray) -> np.ndarray:
        return self.rows(ids)

    def settings_at(self, ids: np.ndarray) -> np.ndarray | None:
        return None

    def images(self, rows: np.ndarray) -> Float[np.ndarray, "copies n dimension"]:
        """The rows that share a point's mass equally. Only a weight class has more than one."""
        return rows[None]

    def design(self, ids: np.ndarray, weights: np.ndarray) -> Design:
        return self.listed_design(self.points_at(ids), weights, self.settings_at(ids))

    def listed_design(
        self, points: np.ndarray, weights: np.ndarray, settings: np.ndarray | None
    ) -> Design:
        """A design on points of this space, which remembers where it came from."""
        design = labelled_design(points, weights, self.given_names, settings)
        design._home = self
        return design

    def moments(self, rows: np.ndarray, weights: np.ndarray) -> Moments:
        return Moments.of(rows, weights)

    def mass_moments(self, masses: Masses) -> Moments:
        weights = masses.read(0, self.extent, np.float64)
        return self.moments(self.all_rows, weights / weights.sum())

    def uniform(self) -> Masses:
        return Masses.of(np.full(self.size, 1 / self.size))

    @cached_property
    def uniform_moments(self) -> Moments:
        return self.mass_moments(self.uniform())

    def place(self, p: np.ndarray) -> Masses:
        """A user's masses, one for each point, at the ids of those points."""
        return Masses.of(p)

    def to_storage(self, p: Array) -> Array:
        """The traceable form of `place`."""
        return p

    def from_storage(self, values: Array) -> Array:
        return values

    def user_information(self, matrix: Array) -> Array:
        """H for the user's parameters, from H in working coordinates."""
        return matrix

    def working_targets(self, targets: np.ndarray) -> Twofold:
        """K in working coordinates, from K for the user's parameters."""
        return Twofold.of(targets)

    def determinant(self) -> Determinant:
        return Determinant(np.ones(self.q), np.float64(0))

    def criterion(self, criterion: Any) -> Criterion:
        """A user's criterion, set up to read moments in working coordinates."""
        if criterion_name(criterion) == "D":
            return self.determinant()
        if criterion == "I":
            return self._prediction_variance
        targets = criterion.targets_for(self) if isinstance(criterion, Linear) else np.eye(self.q)
        with np.errstate(all="ignore"):
            working = self.working_targets(targets)
        if not 1e-100 < np.abs(working.high).max() < 1e100:
            raise ValueError(
                "the variances of this criterion lie beyond the range of float64: "
                "rescale the candidates or K."
            )
        # A variance that rounding hides in the total cannot keep H from turning singular.
        rank = np.linalg.matrix_rank(working.high, rtol=EPSILON**0.5)
        return Variance(working, np.bool_(rank < self.q))

    @cached_property
    def _prediction_variance(self) -> Variance:
        """The I-criterion. Its K K' is the mean of x x' but for a rounding that is measured."""
        sums = self.uniform_sums()
        second = sums.at(np.s_[:-1, :-1])
        root = np.linalg.cholesky(second.high)
        misfit, whitening = second.plus(product(-root, root.T)), np.linalg.inv(root)
        doubt = np.linalg.norm(whitening @ misfit.high @ whitening.T) + 4 * self.q * EPSILON
        doubt += np.linalg.norm(np.abs(whitening) @ misfit.error @ np.abs(whitening.T))
        return Variance(Twofold.of(root).times(sums.high[-1, -1] ** -0.5), np.False_, doubt)

    def scan(
        self,
        quadratic: Quadratic,
        count: int = 1,
        devices: Devices | None = None,
        report: Callable[[float], None] | None = None,
    ) -> Scan:
        """The maximum of a quadratic over every point, and up to `count` points where it is large.

        They come from separate stretches of the space, so that they do not crowd round one peak.
        """
        rows = self.all_rows
        stretch = -(-len(rows) // (1 if count == 1 else 8 * count))
        values = np.full(-(-len(rows) // stretch) * stretch, -np.inf)
        for low in range(0, len(rows), _ROWS_IN_CACHE):
            block = rows[low : low + _ROWS_IN_CACHE]
            values[low : low + len(block)] = quadratic(block)
        best = values.reshape(-1, stretch).argmax(1) + np.arange(0, len(rows), stretch)
        return Scan(values[best], self.ids[best]).top(count)

    def require_scannable(self) -> None:  # noqa: B027
        """Refuse a space that is too large to visit."""

    @cached_property
    def spanning_ids(self) -> np.ndarray:
        """Points that span as many dimensions as the space does, each far from the others' span."""
        chosen: list[int] = []
        unseen = np.eye(self.dimension)
        while len(chosen) < self.dimension:
            distance = Quadratic(unseen, np.zeros(self.dimension), np.float64(0))
            ids = self.scan(distance, 4 * self.dimension).ids
            rest = self.rows(ids) @ unseen
            lengths = (rest**2).sum(1)
            if not ids.size or lengths.max() < EPSILON**0.75:
                break
            enough = lengths.max() / 100
            while lengths.max() > enough and len(chosen) < self.dimension:
                best = lengths.argmax()
                direction = rest[best] / np.sqrt(lengths[best])
                chosen.append(ids[best])
                unseen = unseen - np.outer(direction, direction)
                rest = rest - np.outer(rest @ direction, direction)
                lengths = (rest**2).sum(1)
        return np.array(chosen, dtype=np.int64)


def checked_space(space: Any) -> Space:
    if not isinstance(space, Space):
        raise ValueError(
            f"space must come from binary, ternary, weight_classes, candidates or regression, "
            f"but its type is {type(space).__name__}. For a matrix X, use candidates(X)."
        )
    return space


def columns_by_name(design: Design, space: Space) -> list[int]:
    """Where each of the space's columns lies among a design's."""
    if design.q != space.q:
        raise ValueError(
            f"the points of the design have {design.q} entries, and they need {space.q}."
        )
    return labels.matching(design._names, space.given_names, space.q, "the design", str(space))
