"""The points of a cube, which are numbered and never stored."""

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float
from numpy.typing import DTypeLike

from ...base.algebra import EPSILON
from ...base.double_double import DoubleDouble, power_of_two_above, round_to_multiple, two_sum
from ...base.hardware import Devices, find_devices, local_devices_of, require_memory
from ...criteria.moments import Moments, Quadratic
from ..interface import Scan, ScanProgress, Store
from ..masses import IndicatorMasses, Masses
from .constraints import Constraints, random_feasible_points
from .digits import all_cube_entries, digits_within, entries_of_ids

if TYPE_CHECKING:
    from .slabs import SlabKernel

# One scan of this many points takes about twenty minutes on two CPU cores.
MAX_SCANNED_POINTS = 2**42
# Up to this many points, listing them once costs less than compiling the streaming scan.
_MOST_LISTED = 2**15
# Up to this many, the host counts the allowed points sooner than a program compiles.
_MOST_COUNTED = 2**26
# A local search moves this many points at once: one shape, so one compiled program.
_SEARCH_BLOCK = 256


def exact_summation_unit(total: float) -> float:
    """Multiples of this add up without rounding, to twice this total."""
    return float(power_of_two_above(np.array(total))) * 2.0**-51


class Lattice(Store):
    """Nonnull points with entries from 2 or 3 levels. A point's id is its number; 0 is unused."""

    def __init__(self, q: int, levels: int, constraints: Constraints) -> None:
        self.q = self.dimension = q
        self.levels, self.constraints = levels, constraints
        self.constrained = bool(len(constraints.matrix))
        # On the host, a piece of the cube is a matrix: high digits down, low digits across.
        self._low_digits = min((q + 1) // 2, digits_within(levels, 2**8))
        self._piece = levels ** min(q, digits_within(levels, 2**16))

    @property
    def lattice(self) -> "Lattice":
        """The lattice that numbers the points, which is this store."""
        return self

    @cached_property
    def extent(self) -> int:
        return int(self.levels**self.q)

    @cached_property
    def size(self) -> int:  # type: ignore[override]
        if not self.constrained:
            return self.extent - 1
        if self.extent > _MOST_COUNTED:
            return int(self._counts[-1, -1])
        return sum(int(np.count_nonzero(allowed)) for _, allowed in self._allowed_pieces())

    @cached_property
    def ids(self) -> np.ndarray:
        require_memory(
            16 * self.size, "listing the points of this cube", "Work with the space itself."
        )
        return np.concatenate([low + np.flatnonzero(ok) for low, ok in self._allowed_pieces()])

    def rows(self, ids: np.ndarray) -> np.ndarray:
        return entries_of_ids(ids, self.levels, self.q)

    def kernel(self, platform: str, dtype: DTypeLike = np.float64) -> "SlabKernel":
        from .gpu import GpuKernel
        from .slabs import SlabKernel

        return (SlabKernel if platform == "cpu" else GpuKernel).of(self.q, self.levels)

    def largest_entry(self) -> float:
        """The entries are 0, 1 and -1."""
        return 1.0

    def contains(self, points: np.ndarray) -> np.ndarray:
        on_levels = np.isin(points, (0, 1, -1)[: self.levels]).all(-1)
        return on_levels & points.any(-1) & self.constraints.are_satisfied_by(points)

    def uniform(self) -> Masses:
        if self.extent <= self._piece:
            return Masses.of(self._allowed(0, self.extent).astype(np.float64))
        return IndicatorMasses({}, passes=self._allowed)

    @cached_property
    def uniform_moments(self) -> Moments:
        if self.constrained:
            return Moments.from_sums(self._counts / self._counts[-1, -1])
        mean, square = (0.5, 0.5) if self.levels == 2 else (0.0, 2 / 3)
        scale = 1 / (1 - float(self.levels) ** -self.q)  # The null point is left out.
        second = scale * ((square - mean**2) * np.eye(self.q) + mean**2)
        return Moments(np.full(self.q, scale * mean), second - (scale * mean) ** 2)

    def uniform_sums(self) -> DoubleDouble:
        if self.constrained:
            return DoubleDouble.of(self._counts)
        # With the null point, the entries are independent; it adds to the total alone.
        single, pair, square, total = (2, 1, 2, 4) if self.levels == 2 else (0, 0, 2, 3)
        sums = np.pad(pair + (square - pair) * np.eye(self.q), (0, 1), constant_values=single)
        sums[-1, -1] = total * (1 - float(self.levels) ** -self.q)
        return DoubleDouble.of(sums)

    def mass_moments(self, masses: Masses) -> Moments:
        sums = masses.sum_over_processes(self._sums_of(self.mass_matrices(masses)))
        return Moments.from_sums(sums / sums[-1, -1])

    def mass_sums(self, masses: Masses) -> DoubleDouble:
        """Entries are 0 or +-1, so the sums of the masses' leading bits round nothing."""
        unit = exact_summation_unit(float(masses.total()))

        def parts() -> Iterator[tuple[np.ndarray, np.ndarray]]:
            for high, piece in self.mass_matrices(masses):
                leading = round_to_multiple(piece, unit)
                yield high, np.stack([leading, piece - leading])

        sums = np.broadcast_to(self._sums_of(parts()), (2, self.q + 1, self.q + 1))
        return self.combine_split_sums(masses.sum_over_processes(sums), unit)

    def combine_split_sums(self, sums: Float[np.ndarray, "2 q+1 q+1"], unit: float) -> DoubleDouble:
        """From the exact sums of the multiples of `unit`, and the rounded sums of the rest."""
        additions = min(self.extent, 2**14) + self.extent // 2**13  # The longest chain of them.
        error = np.full_like(sums[0], additions * EPSILON * self.extent * unit / 2)
        return DoubleDouble(*two_sum(*sums), error)

    def _sums_of(self, matrices: Iterator[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
        """The kernel's sums by another route, on the host. The pieces may have a leading axis."""
        low, rest = self._low_entries, self.q + 1 - self._low_digits
        by_column, upper = np.zeros((rest, len(low))), np.zeros((rest, rest))
        for high, piece in matrices:
            high = np.column_stack([high, np.ones(len(high))])
            by_column = by_column + high.T @ piece
            upper = upper + (high.T * piece.sum(-1)[..., None, :]) @ high
        cross = by_column @ low
        return np.block([[(low.T * by_column[..., -1:, :]) @ low, cross.mT], [cross, upper]])

    def mass_matrices(self, masses: Masses) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each piece of the masses as a matrix, after the high entries of its rows."""
        for first, piece in masses.pieces(self.extent, self._piece):
            matrix = piece.reshape(-1, len(self._low_entries))
            yield self._high_entries(first, first + self._piece), matrix

    def class_totals(self, masses: Masses) -> Float[np.ndarray, "q+1"]:
        """The mass on the points with 0, ..., q ones."""
        parts = (
            np.bincount(ones, piece, self.q + 1) for ones, piece in self.pieces_with_classes(masses)
        )
        return masses.sum_over_processes(sum(parts, np.zeros(self.q + 1)))

    def pieces_with_classes(self, masses: Masses) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each piece of a binary cube's masses, after the number of ones of each of its points."""
        for first, piece in masses.pieces(self.extent, self._piece):
            yield np.bitwise_count(np.arange(first, first + len(piece))), piece

    def scan(
        self,
        quadratic: Quadratic,
        count: int = 1,
        devices: Devices | None = None,
        report: ScanProgress = None,
    ) -> Scan:
        if self.extent <= 8 * _MOST_LISTED and self.size <= _MOST_LISTED:
            return super().scan(quadratic, count) if self.size else Scan(np.zeros(0), self.ids)
        from .streaming import scan_layout, stream_scan

        devices = devices or local_devices_of(find_devices(None))
        layout = scan_layout(self.q, self.levels, len(self.constraints.matrix), devices[0].platform)
        return stream_scan(layout, quadratic, self.constraints, count, devices, report)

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

        It serves a binary cube with constraints. Unlike `scan`, it may miss the maximum.

        Args:
            quadratic: The function to maximise.
            count: The number of starts, and so of points returned. Points may repeat.
            tries: The number of moves that each point tries.
            random: The source of the starts and of the moves.
            tilt_scale: How strongly each start favours light or heavy objects, and few or many.
            near: Allowed points. If given, only an eighth of the starts are scattered over the
                cube, and the rest are drawn from these.
        """
        from .local_search import local_search_on_cube

        scattered = count if near is None else count // 8
        starts = random_feasible_points(
            self.constraints, self.spanning_points, scattered, random, tilt_scale
        )
        if near is not None:
            starts = np.vstack([starts, random.choice(near, count - scattered)])
        matrix = np.asarray(quadratic.matrix)
        slope = -2 * quadratic.matrix @ quadratic.centre
        ends = []
        for first in range(0, count, _SEARCH_BLOCK):
            block = starts[first : first + _SEARCH_BLOCK]
            slopes = np.tile(slope, (len(block), 1))
            ends.append(
                local_search_on_cube(matrix, slopes, self.constraints, block, tries, random)
            )
        return np.vstack(ends)

    @cached_property
    def spanning_ids(self) -> np.ndarray:
        if self.constraints.are_satisfied_by(np.eye(self.q)).all():
            return self.levels ** np.arange(self.q)
        return super().spanning_ids

    @cached_property
    def spanning_points(self) -> Float[np.ndarray, "rank q"]:
        from .constraints import find_spanning_points

        if self.extent <= _MOST_COUNTED or self.levels == 3:
            return self.rows(self.spanning_ids)
        return find_spanning_points(self.constraints)

    @cached_property
    def _counts(self) -> Float[np.ndarray, "q+1 q+1"]:
        """The sums of a mass of 1 at each point, which round nothing."""
        if self.extent > MAX_SCANNED_POINTS:
            raise ValueError(f"the allowed points of {self.q} objects are too many to count.")
        if self.extent <= _MOST_COUNTED:
            return self._sums_of(self.mass_matrices(self.uniform()))
        from .streaming import unit_mass_sums

        return unit_mass_sums(self.kernel(find_devices(None)[0].platform), self.constraints)

    @cached_property
    def _low_entries(self) -> np.ndarray:
        return all_cube_entries(self.levels, self._low_digits)

    def _high_entries(self, low: int, high: int) -> np.ndarray:
        width = len(self._low_entries)
        rows = np.arange(low // width, -(-high // width))
        return entries_of_ids(rows, self.levels, self.q - self._low_digits)

    def _allowed(self, low: int, high: int) -> np.ndarray:
        """Which of the ids from `low` up to `high` are points of the space."""
        split, width = self._low_digits, len(self._low_entries)
        upper = self._high_entries(low, high)
        allowed = np.ones((len(upper), width), bool)
        for loads, ceiling in zip(*self.constraints, strict=True):
            allowed &= (
                self._low_entries @ loads[:split] <= (ceiling - upper @ loads[split:])[:, None]
            )
        flat = allowed.ravel()[low % width :][: high - low]
        flat[: int(low == 0)] = False
        flat[max(0, self.extent - low) :] = False
        return flat

    def _allowed_pieces(self) -> Iterator[tuple[int, np.ndarray]]:
        for low in range(0, self.extent, self._piece):
            yield low, self._allowed(low, low + self._piece)
