"""The binary and ternary cubes, whose points are never stored."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..base import checks, labels
from ..base.algebra import EPSILON, Array, namespace
from ..base.devices import Devices, find_devices, local
from ..base.memory import require_memory
from ..base.twofold import Twofold, exact_sum, leading_part, power_above
from ..criteria import Moments, Quadratic
from ..designs import Design, SymmetricDesign, labelled_design
from .base import Kernel, Scan, Space, columns_by_name
from .constraints import Constraints
from .digits import all_entries, digits_within, entries
from .masses import IndicatorMasses, Masses

MAX_Q = 10_000_000
# One scan of this many points takes about twenty minutes on two CPU cores.
_MOST_SCANNED = 2**42
# Up to this many points, listing them once costs less than compiling the streaming scan.
_MOST_LISTED = 2**15


class Cube(Space):
    """Nonnull points with entries from 2 or 3 levels. A point's id is its number; 0 is unused."""

    def __init__(self, q: int, levels: int, constraints: Any, names: Sequence[str] | None) -> None:
        self.q = checks.whole_number(q, "q", most=MAX_Q)
        self.levels = levels
        self.constraints = Constraints.checked(constraints, self.q)
        self.constrained = constraints is not None
        # As they were given, without the room for rounding.
        self.limits = np.array(constraints[1] if self.constrained else [], float).reshape(-1)
        self.is_symmetric = levels == 2 and not self.constrained
        self.given_names = None if names is None else checks.column_names(names, self.q)
        # On the host, a piece of the cube is a matrix: high digits down, low digits across.
        self._low_digits = min((self.q + 1) // 2, digits_within(levels, 2**8))
        self._piece = levels ** min(self.q, digits_within(levels, 2**16))
        if self.constrained:
            loads = constraints[0]
            given = (
                labels.column_labels(loads) if np.ndim(loads) == 2 else labels.entry_labels(loads)
            )
            if given is not None:
                self.given_names = self.given_names or checks.column_names(given, self.q)
                order = labels.matching(
                    given, self.given_names, self.q, "constraints A", "the cube"
                )
                self.constraints = self.constraints._replace(
                    matrix=self.constraints.matrix[:, order]
                )
            self._require_full_rank()

    def __repr__(self) -> str:
        limits = ", constraints=..." if self.constrained else ""
        return f"{'binary' if self.levels == 2 else 'ternary'}({self.q}{limits})"

    @cached_property
    def extent(self) -> int:
        return int(self.levels**self.q)

    @cached_property
    def size(self) -> int:
        if not self.constrained:
            return self.extent - 1
        return sum(int(np.count_nonzero(allowed)) for _, allowed in self._allowed_pieces())

    @cached_property
    def ids(self) -> np.ndarray:
        require_memory(16 * self.size, f"listing {self}", "Work with the space itself.")
        return np.concatenate([low + np.flatnonzero(ok) for low, ok in self._allowed_pieces()])

    def identity(self) -> list[Any]:
        return ["cube", self.q, self.levels, *self.constraints]

    def rows(self, ids: np.ndarray) -> np.ndarray:
        return entries(ids, self.levels, self.q)

    def kernel(self, platform: str, dtype: Any = np.float64) -> Kernel:
        from .slabs import SlabKernel

        return SlabKernel.for_platform(self.q, self.levels, platform)

    def contains(self, points: np.ndarray) -> np.ndarray:
        on_levels = np.isin(points, (0, 1, -1)[: self.levels]).all(-1)
        return on_levels & points.any(-1) & self.constraints.allow(points)

    def admit(self, design: Design) -> Design:
        order = columns_by_name(design, self)
        if order != sorted(order) and not isinstance(design, SymmetricDesign):
            points, weights = design._support()
            design = labelled_design(points[:, order], weights, self.given_names)
        home = design._space
        levels = 2 if isinstance(design, SymmetricDesign) else home.levels if home else np.inf
        if home is not self and (self.constrained or levels > self.levels):
            points, _ = design._support()
            outside = points[~self.contains(points)]
            if len(outside):
                raise ValueError(
                    f"the design has the point {outside[0].tolist()}, which is not in {self}: "
                    "a point must be nonnull, use the cube's levels, and meet any constraints."
                )
        return design

    def uniform(self) -> Masses:
        return IndicatorMasses({}, passes=self._allowed)

    @cached_property
    def uniform_moments(self) -> Moments:
        if self.constrained:
            return self.mass_moments(self.uniform())
        mean, square = (0.5, 0.5) if self.levels == 2 else (0.0, 2 / 3)
        scale = 1 / (1 - float(self.levels) ** -self.q)  # The null point is left out.
        second = scale * ((square - mean**2) * np.eye(self.q) + mean**2)
        return Moments(np.full(self.q, scale * mean), second - (scale * mean) ** 2)

    def uniform_sums(self) -> Twofold:
        if self.constrained:
            return Twofold.of(self._sums_of(self.matrices(self.uniform())))  # Counts are exact.
        # With the null point, the entries are independent; it adds to the total alone.
        single, pair, square, total = (2, 1, 2, 4) if self.levels == 2 else (0, 0, 2, 3)
        sums = np.pad(pair + (square - pair) * np.eye(self.q), (0, 1), constant_values=single)
        sums[-1, -1] = total * (1 - float(self.levels) ** -self.q)
        return Twofold.of(sums)

    def place(self, p: np.ndarray) -> Masses:
        if not self.constrained:
            return Masses.of(p, first=1)
        stored = np.zeros(self.extent, p.dtype)
        stored[self.ids] = p
        return Masses.of(stored)

    def to_storage(self, p: Array) -> Array:
        if self.constrained:
            stored = namespace(p).zeros(self.extent, p.dtype)
            return stored.at[self.ids].set(p, unique_indices=True)
        return namespace(p).pad(p, (1, 0))

    def from_storage(self, values: Array) -> Array:
        return values[self.ids] if self.constrained else values[1:]

    def mass_moments(self, masses: Masses) -> Moments:
        sums = masses.add_up(self._sums_of(self.matrices(masses)))
        return Moments.from_sums(sums / sums[-1, -1])

    def mass_sums(self, masses: Masses) -> Twofold:
        """Entries are 0 or +-1, so the sums of the masses' leading bits round nothing."""
        unit = float(power_above(masses.total())) * 2.0**-51

        def parts() -> Iterator[tuple[np.ndarray, np.ndarray]]:
            for high, piece in self.matrices(masses):
                leading = leading_part(piece, unit)
                yield high, np.stack([leading, piece - leading])

        sums = masses.add_up(np.broadcast_to(self._sums_of(parts()), (2, self.q + 1, self.q + 1)))
        additions = 2 * self._piece // len(self._low_entries) + 512 + self.extent // self._piece
        error = np.full_like(sums[0], additions * EPSILON * self.extent * unit / 2)
        return Twofold(*exact_sum(*sums), error)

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

    def matrices(self, masses: Masses) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each piece of the masses as a matrix, after the high entries of its rows."""
        for first, piece in masses.pieces(self.extent, self._piece):
            matrix = piece.reshape(-1, len(self._low_entries))
            yield self._high_entries(first, first + self._piece), matrix

    def counted(self, masses: Masses) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each piece of the masses, after the number of nonzero entries of each of its points."""
        low = np.count_nonzero(self._low_entries, axis=1)
        for high, piece in self.matrices(masses):
            yield (np.count_nonzero(high, axis=1)[:, None] + low).ravel(), piece.ravel()

    def require_scannable(self) -> None:
        most = digits_within(self.levels, _MOST_SCANNED)
        if self.q > most:
            raise ValueError(
                f"{self} has too many points to visit: the limit is q = {most}. Beyond it, "
                'binary(q) without constraints has method="closed-form" and weight_classes(q).'
            )

    def scan(
        self,
        quadratic: Quadratic,
        count: int = 1,
        devices: Devices | None = None,
        report: Callable[[float], None] | None = None,
    ) -> Scan:
        if self.extent <= 8 * _MOST_LISTED and self.size <= _MOST_LISTED:
            return super().scan(quadratic, count) if self.size else Scan(np.zeros(0), self.ids)
        from .streaming import scan_layout, stream_scan

        devices = devices or local(find_devices(None))
        layout = scan_layout(self.q, self.levels, len(self.constraints.matrix), devices[0].platform)
        return stream_scan(layout, quadratic, self.constraints, count, devices, report)

    @cached_property
    def spanning_ids(self) -> np.ndarray:
        if self.constraints.allow(np.eye(self.q)).all():
            return self.levels ** np.arange(self.q)
        return super().spanning_ids

    @cached_property
    def _low_entries(self) -> np.ndarray:
        return all_entries(self.levels, self._low_digits)

    def _high_entries(self, low: int, high: int) -> np.ndarray:
        width = len(self._low_entries)
        rows = np.arange(low // width, -(-high // width))
        return entries(rows, self.levels, self.q - self._low_digits)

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

    def _require_full_rank(self) -> None:
        self.require_scannable()
        spanning = self.rows(self.spanning_ids)
        if len(spanning) == self.q:
            return
        unused = [f'"{self.names[k]}"' for k in np.flatnonzero(~spanning.any(0))]
        detail = f"the allowed points span {len(spanning)} of {self.q} dimensions"
        if not len(spanning):
            detail = "they allow no point at all"
        elif unused:
            detail += f", and none includes {', '.join(unused)}"
        raise ValueError(f"the constraints leave no nonsingular design: {detail}. Loosen them.")


def binary(q: int, constraints: Any = None, *, names: Sequence[str] | None = None) -> Cube:
    """All 2^q - 1 nonnull 0/1 points; with `constraints=(A, b)`, those with A @ x <= b.

    Point i holds the bits of i + 1, lowest bit first. Constraints drop points and keep the order.

    >>> binary(2).points.tolist()
    [[1.0, 0.0], [0.0, 1.0], [1.0, 1.0]]
    """
    return Cube(q, 2, constraints, names)


def ternary(q: int, *, names: Sequence[str] | None = None) -> Cube:
    """All 3^q - 1 nonnull points with entries 0, +1 and -1, as on a chemical balance.

    Point i holds the base-3 digits of i + 1, lowest first, with the digit 2 read as -1.

    >>> ternary(2).points[:3].tolist()
    [[1.0, 0.0], [-1.0, 0.0], [0.0, 1.0]]
    """
    return Cube(q, 3, None, names)
