"""Linear constraints A x <= b on the points of a cube, and ways to find points that meet them.

The words are those of weighing. A binary point x says which objects are on the pan, a row of A
holds the *load* of each object, and the entry of b is the *limit* on their total. The *slack* of a
point is b - A x, and the point is *allowed* if no slack is negative. The *null* point is x = 0.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...base import checks
from ...base.algebra import EPSILON

_MAX_CONSTRAINTS = 500
# The time limit of one integer program, in seconds.
_MAX_MILP_SECONDS = 3.0
# The status with which `scipy.optimize.milp` says that it has proved there is no solution.
_MILP_INFEASIBLE = 2


class Constraints(NamedTuple):
    """The r constraints A x <= b on the points of a cube.

    Attributes:
        matrix: A.
        upper_limits: b with room for rounding, so that loads of 0.1 and 0.2 meet a limit of 0.3.
    """

    matrix: Float[np.ndarray, "r q"]
    upper_limits: Float[np.ndarray, "r"]

    @classmethod
    def checked(cls, constraints: object, q: int) -> "Constraints":
        """The constraints on q objects from a user's pair (A, b), or none at all from None.

        Raises:
            ValueError: If A and b are not finite arrays of matching shapes, or have too many rows.
        """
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
        checks.whole_number(len(matrix), "the number of constraints", maximum=_MAX_CONSTRAINTS)
        return cls(matrix, limits + 2 * (q + 1) * EPSILON * _max_absolute_load(matrix, limits))

    def are_satisfied_by(self, points: Float[np.ndarray, "... q"]) -> np.ndarray:
        """Whether each point meets all the constraints."""
        return np.asarray((points @ self.matrix.T <= self.upper_limits).all(-1))

    def binding_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """The constraints that rule out some binary point.

        Returns:
            Their rows of A, and limits that every allowed point meets in exact arithmetic. Where
            the loads are whole numbers, the limit is rounded down to a multiple of their greatest
            common divisor.
        """
        matrix = self.matrix
        q = matrix.shape[1]
        limits = self.upper_limits + 2 * q * EPSILON * _max_absolute_load(matrix, self.upper_limits)
        sizes = np.abs(matrix).sum(1)
        has_whole_loads = (matrix == np.rint(matrix)).all(1) & (sizes > 0) & (sizes < 2**53)
        for row in np.flatnonzero(has_whole_loads):
            divisor = np.gcd.reduce(matrix[row].astype(np.int64))  # It divides every total.
            limits[row] = limits[row] // divisor * divisor
        binds = np.maximum(matrix, 0).sum(1) > limits
        return matrix[binds], limits[binds]

    def implied_count_limits(self) -> tuple[np.ndarray, np.ndarray]:
        """Two more constraints, on the most and the fewest objects in an allowed nonnull point.

        Returns:
            Their two rows of A, and their two limits.
        """
        matrix, limits = self.binding_rows()
        q = self.matrix.shape[1]
        lightest_first = np.sort(matrix, axis=1)
        padded_limits = limits[:, None] + 2 * q * EPSILON * np.abs(lightest_first).cumsum(1)
        # A count is possible only if that many of the lightest objects meet each limit.
        counts = np.flatnonzero((lightest_first.cumsum(1) <= padded_limits).all(0)) + 1
        return np.outer([1, -1], np.ones(q)), np.array([counts[-1], -counts[0]], float)


def _max_absolute_load(matrix: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """For each constraint, the most that the sizes of an allowed point's loads can add up to.

    This sets the scale of the rounding in A x. The positive loads of an allowed point exceed the
    sizes of its negative loads by at most b. So the result is at most |b| plus twice the sizes of
    all the negative loads, however heavy an object that can never fit may be.
    """
    negative_total = np.minimum(matrix, 0).sum(1)
    return np.asarray(np.minimum(np.abs(matrix).sum(1), np.abs(limits) - 2 * negative_total))


def random_feasible_points(
    constraints: Constraints,
    starts: Float[np.ndarray, "m q"],
    count: int,
    random: np.random.Generator,
    tilt_scale: float = 0.0,
) -> Float[np.ndarray, "count q"]:
    """Random allowed nonnull points of a binary cube.

    Each begins as one of the starts. Its objects are then visited in a random order, and each is
    set by the toss of a coin, wherever the limits let it.

    Args:
        constraints: The constraints, of which there may be none.
        starts: Allowed nonnull points.
        count: The number of points to draw.
        random: The source of random numbers.
        tilt_scale: How biased the coins are. Above 0, each point favours light or heavy objects,
            and few or many, at random.
    """
    if len(constraints.matrix):
        loads = constraints.matrix[random.integers(len(constraints.matrix), size=count)]
    else:  # No object is heavier than another, so each point ranks them at random.
        loads = random.random((count, starts.shape[1]))
    centred_ranks = loads.argsort(1).argsort(1) / loads.shape[1] - 0.5
    tilts, intercepts = tilt_scale * random.normal(size=(2, count, 1))
    is_wanted = random.logistic(size=loads.shape) < 8 * tilts * centred_ranks + intercepts

    points = starts[random.integers(len(starts), size=count)]
    initial_points = points.copy()
    slack = constraints.upper_limits - points @ constraints.matrix.T
    every_point = np.arange(count)
    orders = random.permuted(np.tile(np.arange(points.shape[1]), (count, 1)), axis=1)
    for objects in orders.T:
        changes = is_wanted[every_point, objects] - points[every_point, objects]
        new_slack = slack - changes[:, None] * constraints.matrix.T[objects]
        fits = (new_slack >= 0).all(1)
        points[every_point, objects] += changes * fits
        slack[fits] = new_slack[fits]
    is_valid = constraints.are_satisfied_by(points) & points.any(1)
    return np.where(is_valid[:, None], points, initial_points)


def find_spanning_points(constraints: Constraints) -> Float[np.ndarray, "rank q"]:
    """Allowed binary points that form a basis of the span of all of them, found without a scan.

    Single objects and the neighbours of known points give most of the basis. An integer program
    gives the rest, or proves that there is no more.

    Raises:
        ValueError: If an integer program settles nothing within its time limit.
    """
    from scipy.linalg import qr

    matrix, limits = constraints
    random = np.random.default_rng(0)
    singles = np.eye(matrix.shape[1])
    fits_alone = constraints.are_satisfied_by(singles)
    # For each constraint and each object, the least total load of a point that holds the object.
    least_loads = np.maximum(matrix, 0) + np.minimum(matrix, 0).sum(1, keepdims=True)
    may_fit = (least_loads <= limits[:, None]).all(0)
    points = singles[fits_alone]
    # An orthonormal basis of the directions that `points` do not span, and that others yet may.
    missing = singles[~fits_alone & may_fit]
    base = None
    while len(missing):
        if base is None:
            base = _point_outside_span(constraints, missing, random)
        if base is None:
            break
        neighbours = _allowed_neighbours(constraints, base, random)
        orthogonal, triangle, order = qr(missing @ neighbours.T, pivoting=True)
        rank = int((np.abs(np.diag(triangle)) > 1e-7).sum())
        points = np.vstack([points, neighbours[order[:rank]]])
        missing = orthogonal[:, rank:].T @ missing
        base = random.choice(neighbours) if rank else None
    return points


def _allowed_neighbours(
    constraints: Constraints, base: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """The point `base`, and for each object a point that differs in it, alone or with one other.

    Those that are null or not allowed are left out.
    """
    q = len(base)
    # To flip an object is to add it to `base` if it is absent, and otherwise to remove it.
    load_changes = constraints.matrix * (1 - 2 * base)
    slacks = constraints.upper_limits - constraints.matrix @ base
    # Object i is flipped together with the j of the highest priority, where j = i means alone.
    # Half the objects prefer that. A pair that breaks a limit gets the lowest priority.
    priorities = random.random((q, q)) + np.eye(q) * random.integers(2, size=q)
    for change, slack in zip(load_changes, slacks, strict=True):
        priorities[change[:, None] + change - np.diag(change) > slack] = -1
    flips = np.maximum(np.eye(q), np.eye(q)[priorities.argmax(1)])
    neighbours = np.vstack([base, np.abs(base - flips)])
    return neighbours[constraints.are_satisfied_by(neighbours) & neighbours.any(1)]


def _point_outside_span(
    constraints: Constraints, missing: np.ndarray, random: np.random.Generator
) -> np.ndarray | None:
    """An allowed point with a component in the directions `missing`, or None if there is none.

    An integer program looks on each side of a random combination of those directions.
    """
    from scipy.optimize import Bounds, LinearConstraint, milp

    matrix, limits = constraints.binding_rows()
    q = missing.shape[1]
    scales = np.abs(matrix).max(1, initial=0) + (~matrix.any(1))  # A row of zeros has the scale 1.
    allowed = LinearConstraint(matrix / scales[:, None], ub=limits / scales)
    direction = random.uniform(1, 2, len(missing)) @ missing
    is_proved_empty = True
    for side in (direction, -direction):
        result = milp(
            np.zeros(q),
            integrality=np.ones(q),
            bounds=Bounds(0, 1),
            constraints=[allowed, LinearConstraint(side, lb=1e-4)],
            options={"time_limit": _MAX_MILP_SECONDS},
        )
        if result.x is not None:
            point = np.rint(result.x) + 0.0  # Adding zero turns -0.0 into 0.0.
            if constraints.are_satisfied_by(point) and side @ point > 1e-5:
                return point
        is_proved_empty &= result.status == _MILP_INFEASIBLE
    if is_proved_empty:
        return None
    raise ValueError(
        "the constraints are so tight that a search found too few allowed points to estimate "
        "every object. Loosen them."
    )
