"""Improve plans of N runs by tabu search, many restarts side by side.

With s the sum of the other runs and k = t / (N - t), replacing the run x by x* changes N H by
w (v v' - u u'), where u = x - k s, v = x* - k s and w = 1 - t / N. So although each run adds a
matrix of rank two, one exchange can be priced by the Woodbury identity, from one inverse.
"""

from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float, Int

from ...base.algebra import EPSILON
from ...criteria.interface import Objective
from ...criteria.moments import Moments
from ...kernels.lattice import Lattice

# Added to N H, so that a singular plan still has a direction in which to improve.
_RIDGE = 1e-7


class Moves(Protocol):
    """The ways to change one run. `state` holds the runs of every restart."""

    @property
    def vectors(self) -> Float[np.ndarray, "m q"]: ...

    def rows(self, state: np.ndarray) -> Float[np.ndarray, "r n q"]: ...

    def origins(self, rows: np.ndarray) -> np.ndarray:
        """What a move's vector is added to, to give the new run."""

    def allowed(self, state: np.ndarray) -> np.ndarray: ...

    def apply(
        self, state: np.ndarray, plans: np.ndarray, runs: np.ndarray, moves: np.ndarray
    ) -> np.ndarray:
        """Make one move in each plan, and return the moves to forbid for a while."""


class Replacements(NamedTuple):
    """Put any point of a pool in the place of a run. The state holds positions in the pool."""

    vectors: Float[np.ndarray, "m q"]
    replicates: bool

    def rows(self, state: Int[np.ndarray, "r n"]) -> np.ndarray:
        return self.vectors[state]

    def origins(self, rows: np.ndarray) -> np.ndarray:
        return np.zeros_like(rows)

    def allowed(self, state: np.ndarray) -> np.ndarray:
        others = state[:, :, None] != np.arange(len(self.vectors))
        return np.asarray(others if self.replicates else others.all(1, keepdims=True))

    def apply(
        self, state: np.ndarray, plans: np.ndarray, runs: np.ndarray, moves: np.ndarray
    ) -> np.ndarray:
        left, state[plans, runs] = state[plans, runs], moves
        return np.asarray(left)


class Steps:
    """Change one entry of a run, or swap two under a limit. The state holds points of a cube."""

    def __init__(self, cube: Lattice, replicates: bool) -> None:
        single = np.eye(cube.q)
        half = [single, 2 * single] if cube.levels == 3 else [single]
        if cube.constrained:
            first, second = np.triu_indices(cube.q, 1)
            half.append(single[first] - single[second])
        self.vectors = np.vstack([*half, -np.vstack(half)])
        self._cube, self._replicates = cube, replicates

    def rows(self, state: Float[np.ndarray, "r n q"]) -> np.ndarray:
        return state

    def origins(self, rows: np.ndarray) -> np.ndarray:
        return rows

    def allowed(self, state: np.ndarray) -> np.ndarray:
        vectors, (loads, ceilings) = self.vectors, self._cube.constraints
        if self._cube.levels == 2:  # Each entry that moves must start at the other level.
            allowed = (1 - 2 * state) @ vectors.T == np.abs(vectors).sum(1)
        else:
            allowed = np.abs(state @ np.sign(vectors).T + np.abs(vectors).sum(1)) <= 1
        allowed &= (state**2).sum(-1)[..., None] + 2 * state @ vectors.T + (vectors**2).sum(1) > 0
        for load, ceiling in zip(loads, ceilings, strict=True):
            allowed &= (state @ load)[..., None] + vectors @ load <= ceiling
        return np.asarray(allowed)

    def apply(
        self, state: np.ndarray, plans: np.ndarray, runs: np.ndarray, moves: np.ndarray
    ) -> np.ndarray:
        new = state[plans, runs] + self.vectors[moves]
        made = np.ones(len(plans), bool)
        if not self._replicates:
            made = ~(state[plans] == new[:, None]).all(-1).any(-1)
        state[plans[made], runs[made]] = new[made]
        return np.where(made, (moves + len(self.vectors) // 2) % len(self.vectors), moves)


def search(
    objective: Objective,
    t: float,
    moves: Moves,
    state: np.ndarray,
    steps: int,
    ceiling: float,
    random: np.random.Generator,
) -> np.ndarray:
    """The best state that each restart met. It stops early if a value reaches the ceiling."""
    state, best = state.copy(), state.copy()
    count, runs = state.shape[:2]
    plans, best_scores = np.arange(count), np.full(count, -np.inf)
    barred_until = np.zeros((count, runs, len(moves.vectors)), np.int32)
    for step in range(steps + 1):
        scores, gains = _price(objective, t, moves, moves.rows(state))
        improved = scores > best_scores
        best[improved], best_scores[improved] = state[improved], scores[improved]
        if best_scores.max() >= ceiling:
            break
        record = (best_scores - scores + EPSILON**0.5 * np.abs(scores))[:, None, None]
        open_ = moves.allowed(state) & ((barred_until <= step) | (gains > record))
        # A little noise breaks the many ties of a symmetric space.
        jitter = 1e-9 * np.abs(scores)[:, None, None] * random.random((count, runs, 1))
        gains = np.where(open_, gains + jitter, -np.inf).reshape(count, -1)
        choice = gains.argmax(1)
        able = np.isfinite(gains[plans, choice])
        run, move = np.divmod(choice[able], len(moves.vectors))
        undo = moves.apply(state, plans[able], run, move)
        barred_until[plans[able], run, undo] = step + random.integers(3, 16, len(run))
    return best


def _price(
    objective: Objective, t: float, moves: Moves, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """phi of each plan, and its change under every move of every run."""
    runs, q = rows.shape[1:]
    total = rows.sum(1, keepdims=True)
    matrix = rows.mT @ rows - t / runs * total.mT * total + _RIDGE * np.eye(q)
    inverse, w = np.linalg.inv(matrix), 1 - t / runs
    pull = t / (runs - t) * (total - rows)
    u, anchor = rows - pull, moves.origins(rows) - pull

    def forms(middle: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """w u'Mu, w u'Mv and w v'Mv, where v = anchor + a move's vector."""
        vectors, u_side, anchor_side = moves.vectors, w * u @ middle, w * anchor @ middle
        uv = u_side @ vectors.T
        uv += (u_side * anchor).sum(-1, keepdims=True)
        vv = 2 * anchor_side @ vectors.T
        vv += (anchor_side * anchor).sum(-1, keepdims=True)
        vv += w * ((vectors @ middle) * vectors).sum(-1)[:, None]
        return (u_side * u).sum(-1, keepdims=True), uv, vv

    uu, uv, vv = forms(inverse)
    ratio = np.maximum((1 + vv) * (1 - uu) + uv**2, EPSILON)  # Of the determinants.
    reading = objective.read(Moments(np.zeros_like(total[:, 0]), matrix / runs), 0.0)

    def tangent() -> np.ndarray:
        muu, muv, mvv = forms(np.asarray(reading.psi.matrix) / runs)
        gains = ((1 - uu) * mvv + 2 * uv * muv - (1 + vv) * muu) / ratio
        return np.where(gains < reading.bound[:, None, None], gains, -np.inf)

    return np.asarray(reading.value), objective.criterion.exchange_gains(ratio, tangent)
