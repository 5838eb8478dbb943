"""Allowed points of a binary cube that is too large to scan: random ones, and a spanning set."""

import numpy as np
from jaxtyping import Float

from .constraints import Constraints

_MOST_SECONDS = 3.0


def scattered(
    constraints: Constraints,
    starts: Float[np.ndarray, "m q"],
    count: int,
    random: np.random.Generator,
    lean: float = 0.0,
) -> Float[np.ndarray, "count q"]:
    """From allowed points, set each object by the toss of a coin, wherever the limits let it.

    With some `lean`, each point favours light or heavy objects, and few or many, at random.
    """
    loads = constraints.matrix[random.integers(len(constraints.matrix), size=count)]
    ranks = loads.argsort(1).argsort(1) / loads.shape[1] - 0.5
    tilts, levels = lean * random.normal(size=(2, count, 1))
    wanted = random.logistic(size=loads.shape) < 8 * tilts * ranks + levels
    points, runs = starts[random.integers(len(starts), size=count)], np.arange(count)
    first, room = points.copy(), constraints.ceiling - points @ constraints.matrix.T
    for objects in random.permuted(np.tile(np.arange(points.shape[1]), (count, 1)), axis=1).T:
        changes = wanted[runs, objects] - points[runs, objects]
        left = room - changes[:, None] * constraints.matrix.T[objects]
        fits = (left >= 0).all(1)
        points[runs, objects] += changes * fits
        room[fits] = left[fits]
    return np.where((constraints.allow(points) & points.any(1))[:, None], points, first)


def spanning_points(constraints: Constraints) -> Float[np.ndarray, "rank q"]:
    """Neighbours give most of them, and an integer program the rest, or the proof of none."""
    from scipy.linalg import qr

    (matrix, ceiling), random = constraints, np.random.default_rng(0)
    singles = np.eye(matrix.shape[1])
    is_alone = constraints.allow(singles)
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
    for change, room in zip(changes, constraints.ceiling - constraints.matrix @ base, strict=True):
        chances[change[:, None] + change - np.diag(change) > room] = -1
    flips = np.maximum(np.eye(q), np.eye(q)[chances.argmax(1)])
    near = np.vstack([base, np.abs(base - flips)])
    return near[constraints.allow(near) & near.any(1)]


def _beyond(
    constraints: Constraints, unseen: np.ndarray, random: np.random.Generator
) -> np.ndarray | None:
    """An allowed point with a part in the directions `unseen`, if there is one."""
    from scipy.optimize import Bounds, LinearConstraint, milp

    (matrix, limits), q = constraints.binding(), unseen.shape[1]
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
        if point is not None and constraints.allow(point) and side @ point > 1e-5:
            return point
        is_settled &= found.status == 2
    if is_settled:
        return None
    raise ValueError(
        "the constraints are so tight that a search found too few allowed points to estimate "
        "every object. Loosen them."
    )
