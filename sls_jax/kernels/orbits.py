"""The orbits of a binary cube, stored as one short row each.

The q objects fall into *groups* whose members are exchangeable: swapping two of them changes
neither the constraints nor the criterion. The points that take the same number of objects from
each group form an *orbit*, so an orbit is a tuple of *counts*. Some optimal design gives equal
masses to the points of an orbit, and a solver then needs only one total for each orbit.

The information matrix of such a design is block diagonal in the following coordinates. A group of n
objects contributes one coordinate *along* its vector (1, ..., 1), and one coordinate that stands
for all the n - 1 contrasts, or directions *across* that vector. A point with j of these objects has
the length j / sqrt(n) along, and the root mean square length sqrt(j (n - j) / (n (n - 1))) in a
direction across. An orbit's *row* lists the coordinates along every group, and then those across
every group of two or more.

With one group and no constraints, the orbits are the paper's *weight classes*: the points with
j ones, for j = 1, ..., q.
"""

import math
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import DTypeLike

from ..criteria.moments import Moments
from .cube.constraints import Constraints
from .interface import MatrixKernel, Store
from .masses import Masses

# A cube with more orbits than this is not reduced to them.
MAX_ORBITS = 2**22
# While orbits are listed, about this many tuples of counts are tested at once.
_TUPLES_AT_ONCE = 2**20


class OrbitStore(Store):
    """The rows of a list of orbits. The id of an orbit is its place in the list.

    Attributes:
        group_sizes: The number of objects in each group.
    """

    def __init__(
        self, counts: Int[np.ndarray, "n groups"], group_sizes: Int[np.ndarray, "groups"]
    ) -> None:
        self._counts = counts
        self.group_sizes = group_sizes
        self.all_rows = orbit_rows(counts, group_sizes)
        self.size, self.dimension = self.all_rows.shape

    def counts_at(self, ids: Int[np.ndarray, "n"]) -> Int[np.ndarray, "n groups"]:
        """How many objects of each group the points of these orbits have."""
        return self._counts[ids]

    def rows(self, ids: np.ndarray) -> np.ndarray:
        """The rows of the orbits with these ids."""
        return self.all_rows[ids]

    @cached_property
    def symmetry_mask(self) -> Bool[np.ndarray, "dimension+1 dimension+1"]:
        """Which sums of z z', with z = (row, 1), survive the averaging over an orbit."""
        return self._blocks[:, None] == self._blocks

    def symmetric_images(self, rows: np.ndarray) -> np.ndarray:
        """Copies of the rows, with the signs of their coordinates across changed in several ways.

        The mean of z z' over the copies of a row, with z = (row, 1), is that over its orbit.
        """
        return rows * self._signs[:, None]

    def kernel(self, platform: str, dtype: DTypeLike = np.float64) -> MatrixKernel:
        """The traceable kernel on these rows, which drops the sums that symmetry cancels."""
        rows = self.all_rows.astype(dtype, copy=False)
        return MatrixKernel(rows, self.symmetry_mask.astype(dtype))

    def moments(self, rows: np.ndarray, weights: np.ndarray) -> Moments:
        """The moments of the design that spreads each weight evenly over the orbit of its row."""
        mean, covariance = Moments.of(rows, weights)
        is_along = self.symmetry_mask[-1, :-1]
        # Over an orbit, a coordinate across has the mean 0, so all its mean square is variance.
        across = mean * ~is_along
        covariance = covariance * self.symmetry_mask[:-1, :-1] + np.diag(across**2)
        return Moments(mean * is_along, covariance)

    def relative_orbit_sizes(self) -> Float[np.ndarray, "size"]:
        """The number of points in each orbit, divided by one common power of two."""
        sizes = np.ones(self.size)
        for counts, n in zip(self.counts_at(self.ids).T, self.group_sizes.tolist(), strict=True):
            binomials = np.array([math.comb(n, j) / 2**n for j in range(n + 1)])
            sizes *= binomials[counts]
        return np.ldexp(sizes, -np.frexp(sizes.max())[1])

    @cached_property
    def _blocks(self) -> Int[np.ndarray, "dimension+1"]:
        """The diagonal block of each entry of (row, 1): 0 along, and 1, 2, ... across."""
        blocks = np.maximum(np.arange(self.dimension) - len(self.group_sizes) + 1, 0)
        return np.append(blocks, 0)

    @cached_property
    def _signs(self) -> Float[np.ndarray, "copies dimension"]:
        """Columns of Sylvester's Hadamard matrix, so that sums between blocks average to zero."""
        patterns = np.arange(2 ** int(self._blocks.max()).bit_length())
        return 1.0 - 2 * (np.bitwise_count(patterns[:, None] & self._blocks[:-1]) % 2)


class WeightClassStore(OrbitStore):
    """The orbits of a single group of q objects. The class with j ones has the id j - 1.

    Rows come from a formula, and are listed only on request, so that q may run to millions.
    """

    def __init__(self, q: int) -> None:
        self.group_sizes = np.array([q])
        self.size = q
        self.dimension = min(q, 2)

    def counts_at(self, ids: np.ndarray) -> np.ndarray:
        """The number of ones of each of these classes, as the count of the only group."""
        return ids[..., None] + 1

    def rows(self, ids: np.ndarray) -> np.ndarray:
        """The rows of the classes with these ids, which may have any shape."""
        return orbit_rows(self.counts_at(ids), self.group_sizes)

    def moments(self, rows: np.ndarray, weights: np.ndarray) -> Moments:
        """The moments of weights on classes, from their whole numbers of ones."""
        return self.moments_of_class_totals(np.rint(rows[:, 0] * np.sqrt(self.size)), weights)

    def moments_of_class_totals(self, ones: np.ndarray, totals: np.ndarray) -> Moments:
        """The moments of the total masses `totals` on the classes with `ones` ones.

        Leading axes are those of a batch of designs.
        """
        mean, covariance = class_moments(self.size, ones, totals)
        kept = slice(self.dimension)
        return Moments(mean[..., kept], covariance[..., kept, kept])

    def uniform(self) -> Masses:
        """Class totals that give equal masses to all the points, which is the paper's start."""
        logs = log_class_sizes(self.size)
        return Masses.of(np.exp(logs - logs.max()))


def orbit_rows(
    counts: Int[np.ndarray, "... groups"], group_sizes: Int[np.ndarray, "groups"]
) -> Float[np.ndarray, "... dimension"]:
    """The rows of the orbits with these counts, each entry right to two units in its last place."""
    along = []
    across = []
    for group, size in enumerate(group_sizes.tolist()):
        count = counts[..., group].astype(np.float64)
        along.append(count / math.sqrt(size))
        if size > 1:
            across.append(_length_across(count, size))
    return np.stack(along + across, axis=-1)


def _length_across(count: np.ndarray, size: int) -> np.ndarray:
    """The root mean square length across a group, of a point with `count` of its objects."""
    return np.sqrt(count * (size - count) / (size * max(size - 1, 1)))


def feasible_orbits(
    constraints: Constraints, group_sizes: Int[np.ndarray, "groups"]
) -> Int[np.ndarray, "n groups"] | None:
    """The counts of the orbits that meet the constraints, leaving out the point x = 0.

    Tuples of counts grow by one group at a time, and are dropped once no completion can fit.

    Args:
        constraints: The constraints A counts <= b. A has a column for each group, which holds the
            coefficients, or loads, of one of its objects.
        group_sizes: The number of objects in each group.

    Returns:
        A row of counts for each orbit, or None if the list outgrows `MAX_ORBITS`.
    """
    loads = constraints.matrix
    lowest_loads = np.minimum(loads, 0) * group_sizes
    counts = np.zeros((1, 0), np.int16)
    for group, size in enumerate(group_sizes.tolist()):
        choices = np.arange(size + 1, dtype=np.int16 if size < 2**15 else int)
        # The later groups can make room, with their negative loads.
        limits = constraints.upper_limits - lowest_loads[:, group + 1 :].sum(1)
        step = max(1, _TUPLES_AT_ONCE // len(choices))
        extended = []
        total = 0
        for first in range(0, len(counts), step):
            block = counts[first : first + step]
            fits = np.ones((len(block), len(choices)), bool)
            for load, limit in zip(loads, limits, strict=True):
                fits &= choices * load[group] <= (limit - block @ load[:group])[:, None]
            rows, columns = np.nonzero(fits)
            extended.append(np.column_stack([block[rows], choices[columns]]))
            total += len(rows)
            if total > MAX_ORBITS:
                return None
        counts = np.concatenate(extended)
    return counts[counts.any(1)]


def class_moments(q: int, ones: np.ndarray, totals: np.ndarray) -> Moments:
    """The moments along and across (1, ..., 1) of `totals` on the classes with `ones` ones."""
    mean = (totals * ones).sum(-1)
    along = (totals * (ones - mean[..., None]) ** 2).sum(-1) / q
    across = (totals * _length_across(ones.astype(np.float64), q) ** 2).sum(-1)
    return Moments(
        np.stack([mean / math.sqrt(q), np.zeros_like(mean)], axis=-1),
        np.stack([along, across], axis=-1)[..., None] * np.eye(2),
    )


def log_class_sizes(q: int) -> Float[np.ndarray, "q"]:
    """The logarithm of C(q, j), the number of points with j ones, for j = 1, ..., q."""
    j = np.arange(1, q + 1)
    return np.cumsum(np.log((q + 1 - j) / j))


def reciprocal_class_sizes(q: int) -> Float[np.ndarray, "q"]:
    """1 / C(q, j) for j = 1, ..., q. The values are correctly rounded for q up to 64."""
    if q > 64:
        return np.exp(-log_class_sizes(q))
    return np.array([1 / math.comb(q, j) for j in range(1, q + 1)])
