"""`Lattice`, the store of a binary or ternary cube, whose points are numbered and never stored.

The entries of a point are the digits of its id in base 2 or 3, lowest first, with the digit 2 read
as -1. The id 0 is that of the *null point* x = 0, which the space leaves out. It also leaves out
the points that break a constraint, and the rest are *allowed*.

On the host the cube is visited in *pieces*, which are stretches of consecutive ids. A piece is laid
out as a matrix, with the high digits down and the low digits across. A sum over its points then
takes a few matrix products with the entries of those two short sets of digits. The *sums* of
masses p are the sum of p z z' with z = (x, 1).
"""

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float
from numpy.typing import DTypeLike

from ...base.algebra import EPSILON
from ...base.double_double import DoubleDouble, power_of_two_above, round_to_multiple, two_sum
from ...base.hardware import Devices, devices_for, require_memory
from ...criteria.moments import Moments, Quadratic
from ..interface import Scan, ScanProgress, Store
from ..masses import IndicatorMasses, Masses
from .constraints import Constraints, find_spanning_points, random_feasible_points
from .digits import all_cube_entries, digits_within, entries_of_ids

if TYPE_CHECKING:
    from .slabs import SlabKernel

# One scan of this many points takes about twenty minutes on two CPU cores.
MAX_SCANNED_POINTS = 2**42
# Up to this many points, listing them once costs less than compiling the streaming scan.
_MAX_LISTED = 2**15
# From this many ids on, a scan takes several calls, so it gains by skipping some.
_MIN_REORDERED = 2**25
# Up to this many ids, NumPy counts the allowed points in less time than JAX takes to compile.
_MAX_COUNTED = 2**26
# The most ids in a piece, and the most columns of its matrix.
_MAX_PIECE_LENGTH = 2**16
_MAX_PIECE_WIDTH = 2**8
# A local search moves this many points at once: one shape, so one compiled program.
_SEARCH_BLOCK = 256


class Lattice(Store):
    """The nonnull points of a cube that meet some linear constraints. A row is the point itself.

    Attributes:
        q: The number of entries of a point.
        levels: 2 if the entries are 0 or 1, and 3 if they may also be -1.
        constraints: The constraints, of which there may be none.
        constrained: Whether there are any.
    """

    def __init__(self, q: int, levels: int, constraints: Constraints) -> None:
        self.q = q
        self.dimension = q
        self.levels = levels
        self.constraints = constraints
        self.constrained = bool(len(constraints.matrix))
        self._low_digits = min((q + 1) // 2, digits_within(levels, _MAX_PIECE_WIDTH))
        self._piece_length = levels ** min(q, digits_within(levels, _MAX_PIECE_LENGTH))

    # Points

    @property
    def lattice(self) -> "Lattice":
        """The lattice that numbers the points, which is this store."""
        return self

    @cached_property
    def extent(self) -> int:
        """The number of ids, which is that of the whole cube with its null point."""
        return int(self.levels**self.q)

    @cached_property
    def size(self) -> int:  # type: ignore[override]
        """The number of points. Under constraints, counting them takes a pass over the cube."""
        if not self.constrained:
            return self.extent - 1
        if self.extent > _MAX_COUNTED:
            return int(self._unit_mass_sums[-1, -1])
        return sum(int(np.count_nonzero(allowed)) for _, allowed in self._allowed_pieces())

    @cached_property
    def ids(self) -> np.ndarray:
        """The ids of all the points, in increasing order, or a ValueError if they cannot fit."""
        require_memory(
            16 * self.size, "listing the points of this cube", "Work with the space itself."
        )
        pieces = self._allowed_pieces()
        return np.concatenate([first + np.flatnonzero(allowed) for first, allowed in pieces])

    def rows(self, ids: np.ndarray) -> np.ndarray:
        """The points whose entries are the digits of these ids."""
        return entries_of_ids(ids, self.levels, self.q)

    def largest_entry(self) -> float:
        """The largest absolute value of an entry, which is 1."""
        return 1.0

    def contains(self, points: np.ndarray) -> np.ndarray:
        """Which of these points are nonnull, use the cube's levels, and meet the constraints."""
        on_levels = np.isin(points, (0, 1, -1)[: self.levels]).all(-1)
        return on_levels & points.any(-1) & self.constraints.are_satisfied_by(points)

    @cached_property
    def spanning_ids(self) -> np.ndarray:
        """The ids of points that span as much as the space does: the unit vectors, if allowed."""
        if self.constraints.are_satisfied_by(np.eye(self.q)).all():
            return self.levels ** np.arange(self.q)
        return super().spanning_ids

    @cached_property
    def spanning_points(self) -> Float[np.ndarray, "rank q"]:
        """Points that span as much as the space does. A large binary cube is not scanned."""
        if self.extent <= _MAX_COUNTED or self.levels == 3:
            return self.rows(self.spanning_ids)
        return find_spanning_points(self.constraints)

    def kernel(self, platform: str, dtype: DTypeLike = np.float64) -> "SlabKernel":
        """The cube's kernel for a CPU or for a GPU. Either serves masses of any type."""
        from .gpu import GpuKernel
        from .slabs import SlabKernel

        kernel_class = SlabKernel if platform == "cpu" else GpuKernel
        return kernel_class.of(self.q, self.levels)

    # Maxima of a quadratic

    def scan(
        self,
        quadratic: Quadratic,
        count: int = 1,
        devices: Devices | None = None,
        report: ScanProgress = None,
        *,
        spread: bool = True,
    ) -> Scan:
        """The maximum of a quadratic over every point, and up to `count` points where it is large.

        The points of a small cube are listed on the host. A large cube is scanned on the devices,
        a part at a time. With `spread`, each part gives one point at most. Without it, the points
        are the best of all.
        """
        if self.extent <= 8 * _MAX_LISTED and self.size <= _MAX_LISTED:
            if spread and self.size:
                return super().scan(quadratic, count)
            return Scan(np.asarray(quadratic(self.all_rows)), self.ids).top(count)
        from .streaming import scan_layout, stream_scan

        devices = devices or devices_for(self.extent)
        layout = scan_layout(self.q, self.levels, len(self.constraints.matrix), devices[0].platform)
        if not self.constrained or self.extent < _MIN_REORDERED:
            return stream_scan(layout, quadratic, self.constraints, count, devices, report, spread)
        # With the heaviest objects as the high digits, more slabs lie wholly outside a limit.
        order = self._lightest_first
        matrix, centre, offset = map(np.asarray, quadratic)
        quadratic = Quadratic(matrix[np.ix_(order, order)], centre[order], offset)
        constraints = self.constraints._replace(matrix=self.constraints.matrix[:, order])
        values, ids = stream_scan(layout, quadratic, constraints, count, devices, report, spread)
        digits = self.rows(ids).astype(np.int64) % self.levels
        return Scan(values, digits @ self.levels**order)

    @cached_property
    def _lightest_first(self) -> np.ndarray:
        """The objects in rising order of their total share in the loads of all the constraints."""
        sizes = np.abs(self.constraints.matrix)
        sizes = sizes[sizes.any(1)]
        return np.argsort((sizes / sizes.sum(1, keepdims=True)).sum(0), kind="stable")

    def local_maxima(
        self,
        quadratic: Quadratic,
        count: int,
        tries: int,
        random: np.random.Generator,
        *,
        tilt_scale: float = 0.0,
        near: Float[np.ndarray, "m q"] | None = None,
    ) -> Float[np.ndarray, "count q"]:
        """Points where a quadratic is large, found by local search from random starts.

        It serves a binary cube. Unlike `scan`, it may miss the maximum.

        Args:
            quadratic: The function to maximise.
            count: The number of starts, and so of points returned. Points may repeat.
            tries: The number of moves that each point tries.
            random: The source of the starts and of the moves.
            tilt_scale: How strongly each start favours light or heavy objects, and few or many.
            near: Allowed points. If given, only an eighth of the starts are scattered over the
                cube, and the rest are drawn from these.
        """
        scattered_count = count if near is None else count // 8
        starts = random_feasible_points(
            self.constraints, self.spanning_points, scattered_count, random, tilt_scale
        )
        if near is not None:
            starts = np.vstack([starts, random.choice(near, count - scattered_count)])
        return self.climb(quadratic, starts, tries, random)

    def climb(
        self,
        quadratic: Quadratic,
        starts: Float[np.ndarray, "n q"],
        tries: int,
        random: np.random.Generator,
        temperature: float = 0.0,
    ) -> Float[np.ndarray, "n q"]:
        """The points that local search on a quadratic reaches from these allowed binary points.

        A move may lose about as much as the `temperature`.
        """
        from .local_search import local_search_on_cube

        matrix = np.asarray(quadratic.matrix)
        slope = -2 * quadratic.matrix @ quadratic.centre
        ends = []
        for first in range(0, len(starts), _SEARCH_BLOCK):
            block = starts[first : first + _SEARCH_BLOCK]
            slopes = np.tile(slope, (len(block), 1))
            ends.append(
                local_search_on_cube(
                    matrix, slopes, self.constraints, block, tries, random, temperature
                )
            )
        return np.vstack(ends)

    # Equal masses

    def uniform(self) -> Masses:
        """A mass of 1 at every point. Those of a large cube are computed as they are read."""
        if self.extent <= self._piece_length:
            return Masses.of(self._allowed(0, self.extent).astype(np.float64))
        return IndicatorMasses({}, passes=self._allowed)

    @cached_property
    def uniform_moments(self) -> Moments:
        """The moments of equal masses on all the points, by formula if there is no constraint."""
        if self.constrained:
            return Moments.from_sums(self._unit_mass_sums / self._unit_mass_sums[-1, -1])
        # With the null point, the entries are independent, and each has these moments.
        mean = 0.5 if self.levels == 2 else 0.0
        mean_square = 0.5 if self.levels == 2 else 2 / 3
        scale = 1 / (1 - float(self.levels) ** -self.q)  # The null point is left out.
        second_moments = scale * ((mean_square - mean**2) * np.eye(self.q) + mean**2)
        return Moments(np.full(self.q, scale * mean), second_moments - (scale * mean) ** 2)

    def uniform_sums(self) -> DoubleDouble:
        """The sums of equal masses on all the points, at some scale."""
        if self.constrained:
            return DoubleDouble.of(self._unit_mass_sums)
        # With the null point, the entries are independent. At this total mass, the sums of x_i,
        # x_i x_j and x_i^2 are whole numbers.
        if self.levels == 2:
            total = 4
            entry_sum = 2
            product_sum = 1
        else:
            total = 3
            entry_sum = 0
            product_sum = 0
        square_sum = 2
        second_sums = product_sum + (square_sum - product_sum) * np.eye(self.q)
        sums = np.pad(second_sums, (0, 1), constant_values=entry_sum)
        # The null point adds to the total alone, and is taken out of it.
        sums[-1, -1] = total * (1 - float(self.levels) ** -self.q)
        return DoubleDouble.of(sums)

    @cached_property
    def _unit_mass_sums(self) -> Float[np.ndarray, "q+1 q+1"]:
        """The sums of a mass of 1 at each point. They are counts, and so are exact."""
        if self.extent > MAX_SCANNED_POINTS:
            raise ValueError(f"the allowed points of {self.q} objects are too many to count.")
        if self.extent <= _MAX_COUNTED:
            return self._sums_of(self._mass_matrices(self.uniform()))
        from .streaming import unit_mass_sums

        return unit_mass_sums(self.kernel(devices_for(self.extent)[0].platform), self.constraints)

    # Sums of any masses

    def mass_moments(self, masses: Masses) -> Moments:
        """The moments of the design with these masses, at any scale, in plain float64."""
        sums = masses.sum_over_processes(self._sums_of(self._mass_matrices(masses)))
        return Moments.from_sums(sums / sums[-1, -1])

    def mass_sums(self, masses: Masses) -> DoubleDouble:
        """The sums of these masses in double-double precision, with a bound on their error.

        Each mass is split into a multiple of a small unit and a remainder. The entries of a point
        are 0 or +-1, so the sums of the multiples round nothing.
        """
        unit = exact_summation_unit(float(masses.total()))

        def split_matrices() -> Iterator[tuple[np.ndarray, np.ndarray]]:
            for high_entries, matrix in self._mass_matrices(masses):
                multiples = round_to_multiple(matrix, unit)
                yield high_entries, np.stack([multiples, matrix - multiples])

        # A process that holds no masses has one matrix of zeros for both parts.
        sums = np.broadcast_to(self._sums_of(split_matrices()), (2, self.q + 1, self.q + 1))
        return self.combine_split_sums(masses.sum_over_processes(sums), unit)

    def combine_split_sums(
        self, sums: Float[np.ndarray, "2 q+1 q+1"], unit: float, count: int | None = None
    ) -> DoubleDouble:
        """Add the exact sums of the multiples of `unit` to the rounded sums of the remainders.

        The sums are over `count` ids, which by default are all of them. A remainder is at most
        unit / 2 in size, so their total size is at most count * unit / 2. Each addition that a term
        passes through may round by `EPSILON` times that.
        """
        count = count or self.extent
        max_additions = min(count, 2**14) + count // 2**13
        error = np.full_like(sums[0], max_additions * EPSILON * count * unit / 2)
        high, low = two_sum(sums[0], sums[1])
        return DoubleDouble(high, low, error)

    def class_totals(self, masses: Masses) -> Float[np.ndarray, "q+1"]:
        """The total mass on the points of a binary cube with 0, ..., q ones."""
        totals = np.zeros(self.q + 1)
        for ones, piece in self.pieces_with_classes(masses):
            totals += np.bincount(ones, piece, self.q + 1)
        return masses.sum_over_processes(totals)

    def _sums_of(self, matrices: Iterator[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
        """The sums of the pieces of `_mass_matrices`, whose matrices may have a leading axis.

        These are a kernel's sums, found by another route on the host. With z = (low, high, 1), they
        have a block for the low entries, one for the rest, and the cross products of the two.
        """
        low = self._low_entries
        high_width = self.q + 1 - self._low_digits
        # For each column, the sum of p (high, 1). So the last row holds the columns' masses.
        column_sums = np.zeros((high_width, len(low)))
        high_block = np.zeros((high_width, high_width))
        for high_entries, matrix in matrices:
            high = np.column_stack([high_entries, np.ones(len(high_entries))])
            column_sums = column_sums + high.T @ matrix
            high_block = high_block + (high.T * matrix.sum(-1)[..., None, :]) @ high
        cross_block = column_sums @ low
        low_block = (low.T * column_sums[..., -1:, :]) @ low
        return np.block([[low_block, cross_block.mT], [cross_block, high_block]])

    # Pieces

    def pieces_with_classes(self, masses: Masses) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each piece of a binary cube, the number of ones of each point, and their masses."""
        for first, piece in masses.pieces(self.extent, self._piece_length):
            yield np.bitwise_count(np.arange(first, first + len(piece))), piece

    def _mass_matrices(self, masses: Masses) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each piece, the high entries of the rows of its matrix, and the matrix of masses."""
        for first, piece in masses.pieces(self.extent, self._piece_length):
            matrix = piece.reshape(-1, len(self._low_entries))
            yield self._high_entries(first, first + self._piece_length), matrix

    def _allowed_pieces(self) -> Iterator[tuple[int, np.ndarray]]:
        """For each piece, its first id, and which of its ids are points of the space."""
        for first in range(0, self.extent, self._piece_length):
            yield first, self._allowed(first, first + self._piece_length)

    def _allowed(self, start: int, stop: int) -> np.ndarray:
        """Which of the ids from `start` up to `stop` are points of the space."""
        width = len(self._low_entries)
        high_entries = self._high_entries(start, stop)
        matrix = np.ones((len(high_entries), width), bool)
        for loads, limit in zip(*self.constraints, strict=True):
            low_loads = self._low_entries @ loads[: self._low_digits]
            room = limit - high_entries @ loads[self._low_digits :]
            matrix &= low_loads <= room[:, None]
        allowed = matrix.ravel()[start % width :][: stop - start]
        if start == 0:
            allowed[:1] = False  # The null point.
        allowed[max(0, self.extent - start) :] = False
        return allowed

    @cached_property
    def _low_entries(self) -> np.ndarray:
        """The low entries of the points in each column of a piece's matrix."""
        return all_cube_entries(self.levels, self._low_digits)

    def _high_entries(self, start: int, stop: int) -> np.ndarray:
        """The high entries of each row of the matrix that holds the ids `start` up to `stop`."""
        width = len(self._low_entries)
        row_numbers = np.arange(start // width, -(-stop // width))
        return entries_of_ids(row_numbers, self.levels, self.q - self._low_digits)


def exact_summation_unit(total: float) -> float:
    """A power of two whose multiples add up without rounding, as far as twice this total."""
    return float(power_of_two_above(np.array(total))) * 2.0**-51
