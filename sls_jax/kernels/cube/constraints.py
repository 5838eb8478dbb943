"""Linear limits A x <= b on the points of a cube."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...base import checks
from ...base.algebra import EPSILON

_MOST_CONSTRAINTS = 500


class Constraints(NamedTuple):
    """A, and b with room for rounding, so that loads of 0.1 and 0.2 meet a limit of 0.3."""

    matrix: Float[np.ndarray, "r q"]
    upper_limits: Float[np.ndarray, "r"]

    @classmethod
    def checked(cls, constraints: object, q: int) -> "Constraints":
        if constraints is None:
            return cls(np.zeros((0, q)), np.zeros(0))
        if not isinstance(constraints, tuple | list) or len(constraints) != 2:
            raise ValueError("constraints must be a pair (A, b), which allows x when A @ x <= b.")
        matrix = np.atleast_2d(checks.finite_array(constraints[0], "constraints A"))
        limits = np.atleast_1d(checks.finite_array(constraints[1], "constraints b"))
        if matrix.ndim != 2 or matrix.shape[1] != q or limits.shape != (len(matrix),):
            raise ValueError(
                f"constraints need A with {q} columns, and b with one limit for each row of A, "
                f"but their shapes are {matrix.shape} and {limits.shape}."
            )
        checks.whole_number(len(matrix), "the number of constraints", most=_MOST_CONSTRAINTS)
        # A load that breaks its limit whatever else is on the pan adds nothing to the rounding.
        relief = -np.minimum(matrix, 0).sum(1)
        scale = np.minimum(np.abs(matrix).sum(1), np.abs(limits) + 2 * relief)
        return cls(matrix, limits + 2 * (q + 1) * EPSILON * scale)

    def are_satisfied_by(self, points: Float[np.ndarray, "... q"]) -> np.ndarray:
        return np.asarray((points @ self.matrix.T <= self.upper_limits).all(-1))

    def binding_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows that rule out some binary point, with limits that hold in exact arithmetic."""
        matrix, sizes = self.matrix, np.abs(self.matrix).sum(1)
        limits = self.upper_limits + 2 * matrix.shape[1] * EPSILON * np.minimum(
            sizes, self._reach()
        )
        for row in np.flatnonzero(
            (matrix == np.rint(matrix)).all(1) & (sizes > 0) & (sizes < 2**53)
        ):
            step = np.gcd.reduce(matrix[row].astype(np.int64))  # Every total is a multiple of it.
            limits[row] = limits[row] // step * step
        binds = np.maximum(matrix, 0).sum(1) > limits
        return matrix[binds], limits[binds]

    def implied_count_limits(self) -> tuple[np.ndarray, np.ndarray]:
        """Rows for the most and the fewest objects that an allowed nonnull point can have."""
        (matrix, limits), q = self.binding_rows(), self.matrix.shape[1]
        lightest = np.sort(matrix, axis=1)
        room = limits[:, None] + 2 * q * EPSILON * np.abs(lightest).cumsum(1)
        counts = np.flatnonzero((lightest.cumsum(1) <= room).all(0)) + 1
        return np.outer([1, -1], np.ones(q)), np.array([counts[-1], -counts[0]], float)

    def _reach(self) -> np.ndarray:
        """The most that the sizes of an allowed point's loads can add up to."""
        return np.asarray(np.abs(self.upper_limits) - 2 * np.minimum(self.matrix, 0).sum(1))


_MOST_SECONDS = 3.0


def random_feasible_points(
    constraints: Constraints,
    starts: Float[np.ndarray, "m q"],
    count: int,
    random: np.random.Generator,
    tilt_scale: float = 0.0,
) -> Float[np.ndarray, "count q"]:
    """From allowed points, set each object by the toss of a coin, wherever the limits let it.

    With some `lean`, each point favours light or heavy objects, and few or many, at random.
    """
    loads = constraints.matrix[random.integers(len(constraints.matrix), size=count)]
    ranks = loads.argsort(1).argsort(1) / loads.shape[1] - 0.5
    tilts, levels = tilt_scale * random.normal(size=(2, count, 1))
    wanted = random.logistic(size=loads.shape) < 8 * tilts * ranks + levels
    points, runs = starts[random.integers(len(starts), size=count)], np.arange(count)
    first, room = points.copy(), constraints.upper_limits - points @ constraints.matrix.T
    for objects in random.permuted(np.tile(np.arange(points.shape[1]), (count, 1)), axis=1).T:
        changes = wanted[runs, objects] - points[runs, objects]
        left = room - changes[:, None] * constraints.matrix.T[objects]
        fits = (left >= 0).all(1)
        points[runs, objects] += changes * fits
        room[fits] = left[fits]
    return np.where((constraints.are_satisfied_by(points) & points.any(1))[:, None], points, first)


def find_spanning_points(constraints: Constraints) -> Float[np.ndarray, "rank q"]:
    """Neighbours give most of them, and an integer program the rest, or the proof of none."""
    from scipy.linalg import qr

    (matrix, ceiling), random = constraints, np.random.default_rng(0)
    singles = np.eye(matrix.shape[1])
    is_alone = constraints.are_satisfied_by(singles)
    lightest = np.maximum(matrix, 0) + np.minimum(matrix, 0).sum(1, keepdims=True)
    found, unseen = singles[is_alone], singles[~is_alone & (lightest <= ceiling[:, None]).all(0)]
    base = None
    while len(unseen):
        if base is None and (base := _beyond(constraints, unseen, random)) is None:
            break
        near = _neighbours(constraints, base, random)
        axes, triangle, order = qr(unseen @ near.T, pivoting=True)
        rank = int((np.abs(np.diag(triangle)) > 1e-7).sum())
        found, unseen = np.vstack([found, near[order[:rank]]]), axes[:, rank:].T @ unseen
        base = random.choice(near) if rank else None
    return found


def _neighbours(
    constraints: Constraints, base: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """The point itself, and for each object one that differs in it, alone or with another."""
    q, changes = len(base), constraints.matrix * (1 - 2 * base)
    chances = random.random((q, q)) + np.eye(q) * random.integers(2, size=q)
    for change, room in zip(
        changes, constraints.upper_limits - constraints.matrix @ base, strict=True
    ):
        chances[change[:, None] + change - np.diag(change) > room] = -1
    flips = np.maximum(np.eye(q), np.eye(q)[chances.argmax(1)])
    near = np.vstack([base, np.abs(base - flips)])
    return near[constraints.are_satisfied_by(near) & near.any(1)]


def _beyond(
    constraints: Constraints, unseen: np.ndarray, random: np.random.Generator
) -> np.ndarray | None:
    """An allowed point with a part in the directions `unseen`, if there is one."""
    from scipy.optimize import Bounds, LinearConstraint, milp

    (matrix, limits), q = constraints.binding_rows(), unseen.shape[1]
    scales = np.abs(matrix).max(1, initial=0) + (~matrix.any(1))
    allowed = LinearConstraint(matrix / scales[:, None], ub=limits / scales)
    direction, is_settled = random.uniform(1, 2, len(unseen)) @ unseen, True
    for side in (direction, -direction):
        found = milp(
            np.zeros(q),
            integrality=np.ones(q),
            bounds=Bounds(0, 1),
            constraints=[allowed, LinearConstraint(side, lb=1e-4)],
            options={"time_limit": _MOST_SECONDS},
        )
        point = None if found.x is None else np.rint(found.x) + 0.0
        if point is not None and constraints.are_satisfied_by(point) and side @ point > 1e-5:
            return point
        is_settled &= found.status == 2
    if is_settled:
        return None
    raise ValueError(
        "the constraints are so tight that a search found too few allowed points to estimate "
        "every object. Loosen them."
    )
