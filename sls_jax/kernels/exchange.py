"""Anneal many plans of N runs at once, each by exchanging one run for a neighbour.

Under SLS a run adds a matrix of rank two to H. But N H is the Schur complement of the corner of
N (1 - t) e e' + sum of z z', with z = (x, t^1/2). There a run adds a matrix of rank one, so an
exchange is priced and made exactly, at a cost that does not depend on N.

NumPy runs the same step for small plans, which would wait longer for JAX to compile it.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Bool, Float, Int

from ..base.algebra import Array, array_namespace, matmul

# Below this ratio of determinants, rounding would decide what an exchange is worth.
_LEAST_RATIO = 1e-10
# A change of the score that is rounding, and how fast the heat answers to losing moves.
_NO_CHANGE, _RESPONSE = 1e-12, 0.1


class RunEncoding(Protocol):
    """A pytree. A run is a digit for each factor, which is the place of its level."""

    @property
    def sizes(self) -> Int[np.ndarray, "factors"]: ...

    def rows(
        self, digits: Int[Array, "... n factors"], models: Int[Array, "s"]
    ) -> tuple[Float[Array, "... s n q"], Bool[Array, "... n"]]:
        """The runs' rows under each of these models, and whether the space has them."""


class AnnealingChains(NamedTuple):
    """Plans as they are annealed, each under s scenarios.

    (x, 1) @ frame[:q + 1] is z in coordinates where the plan's matrix is the identity. Any further
    rows of the frame are the targets of a variance there. A score is a logarithm of efficiency,
    which changes by `weights` @ the changes in log det and in minus the log of that variance.
    """

    frame: Float[Array, "... s q+1+r q+1"]
    weights: Float[Array, "... s 2"]
    scores: Float[Array, "... s"]
    temperature: Float[Array, "..."]


class ExchangeMoves(NamedTuple):
    """A step tries one window of `shifts` on one run's digits. Each window starts with no shift.

    Where runs may not repeat, digits @ `hashes` is a run's key, and the keys `excluded_keys` are out too.
    """

    coordinates: RunEncoding
    models: Int[Array, "s"]
    shifts: Int[Array, "windows m factors"]
    hashes: Int[Array, "factors"] | None
    excluded_keys: Int[Array, "n"]


class AnnealingSchedule(NamedTuple):
    """Steps go in stages. In stage k the heat seeks the level at which `losing[k]` of them lose.

    `noise` is Gumbel's, so a move is drawn with a chance that grows as exp(gain / heat). Each chain
    reads it from a place of its own.
    """

    first: int
    stages: int
    length: int
    downhill_rates: Float[Array, "most_stages"]
    noise: Float[Array, "turns m"]
    noise_offsets: Int[Array, "chains"]


class AnnealingState(NamedTuple):
    """`best` are the runs that had the `best_score` score at the end of a stage."""

    chains: AnnealingChains
    digits: Int[Array, "runs chains factors"]
    keys: Int[Array, "runs chains"] | None
    best: Int[Array, "runs chains factors"]
    best_score: Float[Array, "chains"]


def exchange_step(
    chains: AnnealingChains,
    rows: Float[Array, "... s m q"],
    allowed: Bool[Array, "... m"],
    noise: Float[Array, "... m"],
    losing: Array,
) -> tuple[AnnealingChains, Int[Array, "..."]]:
    """Put one of the rows in the place of the first, which is a run of the plan."""
    (frame, weights, scores, heat), xp = chains, array_namespace(rows)
    size = frame.shape[-1]
    new = matmul(rows, frame[..., : size - 1, :]) + frame[..., size - 1 : size, :]
    uu, uv, vv = _products(new)
    ratios = (1 + vv) * (1 - uu) + uv**2  # Of the determinants.
    is_sound, ratios = ratios > _LEAST_RATIO, xp.maximum(ratios, _LEAST_RATIO)
    gains = weights[..., :1] * xp.log(ratios)
    if (targets := frame[..., size:, :]).shape[-2]:
        muu, muv, mvv = _products(matmul(new, targets.mT))
        variance = (targets * targets).sum((-2, -1))[..., None]
        left = 1 - ((1 - uu) * mvv + 2 * uv * muv - (1 + vv) * muu) / (ratios * variance)
        is_sound &= left > 0
        gains -= weights[..., 1:] * xp.log(xp.where(left > 0, left, 1))

    stays = xp.arange(rows.shape[-2]) == 0
    after = scores[..., None] + gains
    change = after.min(-2) - scores.min(-1)[..., None]
    worth = xp.where(allowed & is_sound.all(-2), change - _NO_CHANGE, -np.inf)
    choice = (xp.where(stays, 0, worth) + heat[..., None] * noise).argmax(-1)
    chosen = choice[..., None, None]
    moved = xp.where(chosen > 0, xp.take_along_axis(after, chosen, -1), scores[..., None])[..., 0]
    has_lost = moved.min(-1) < scores.min(-1) - _NO_CHANGE
    heat = xp.minimum(heat * (1 + _RESPONSE * xp.where(has_lost, losing - 1, losing)), 1)
    pair = xp.take_along_axis(new, xp.stack([chosen, 0 * chosen], -2), -2)
    return AnnealingChains(_reframed(frame, pair, chosen > 0), weights, moved, heat), choice


def _products(vectors: Float[Array, "... m d"]) -> tuple[Array, Array, Array]:
    """u'u, u'v and v'v, where u is the first vector and v is each."""
    squares = (vectors * vectors).sum(-1)
    return squares[..., :1], (vectors * vectors[..., :1, :]).sum(-1), squares


def _reframed(frame: Array, pair: Float[Array, "... 2 d"], is_made: Array) -> Array:
    """The frame in which I + v v' - u u' is the identity: shrink it along v, then stretch it."""
    xp, v, u = array_namespace(frame), pair[..., 0, :], pair[..., 1, :]
    longer = xp.sqrt(1 + (v * v).sum(-1, keepdims=True))
    shrink = xp.where(is_made, v / (longer * (1 + longer)), 0)
    u = u - shrink * (u * v).sum(-1, keepdims=True)
    shorter = xp.sqrt(xp.maximum(1 - (u * u).sum(-1, keepdims=True), _LEAST_RATIO**2))
    stretch = xp.where(is_made, u / (shorter * (1 + shorter)), 0)
    along = matmul(frame, xp.stack([v, u - v * (shrink * u).sum(-1, keepdims=True)], -1))
    return frame - along[..., :1] * shrink[..., None, :] + along[..., 1:] * stretch[..., None, :]


def anneal(
    walk: AnnealingState, moves: ExchangeMoves, schedule: AnnealingSchedule, compiled: bool = False
) -> AnnealingState:
    """NumPy changes the walk's arrays in place."""
    if not compiled:
        with np.errstate(all="ignore"):
            return _anneal(_in_turn, exchange_step, walk, moves, schedule)
    import jax

    with jax.enable_x64(True):
        return jax.device_get(_program()(walk, moves, schedule))


@cache
def _program() -> Callable[[AnnealingState, ExchangeMoves, AnnealingSchedule], AnnealingState]:
    import jax

    each = jax.vmap(exchange_step, (0, 0, 0, 0, None))
    return jax.jit(partial(_anneal, partial(jax.lax.fori_loop, 0), each))


def _in_turn(
    count: int, body: Callable[[int, AnnealingState], AnnealingState], walk: AnnealingState
) -> AnnealingState:
    for number in range(count):
        walk = body(number, walk)
    return walk


def _anneal(
    repeat: Callable[..., AnnealingState],
    exchange_each: Callable[..., tuple[AnnealingChains, Array]],
    walk: AnnealingState,
    moves: ExchangeMoves,
    schedule: AnnealingSchedule,
) -> AnnealingState:
    xp, runs = array_namespace(walk.digits), len(walk.digits)

    def step(stage: int, number: int, walk: AnnealingState) -> AnnealingState:
        number = schedule.first + stage * schedule.length + number
        run, sizes = number % runs, moves.coordinates.sizes[None, None]
        shifts = moves.shifts[(number // runs + run) % len(moves.shifts)]
        near = walk.digits[run][:, None] + shifts[None]
        near = xp.where(near < sizes, near, near - sizes)
        rows, allowed = moves.coordinates.rows(near, moves.models)
        if walk.keys is not None:
            keys = run_keys_of(near, moves)[..., None]
            allowed &= (keys != walk.keys.T[:, None]).all(-1)
            allowed &= (keys != moves.excluded_keys[None, None]).all(-1)
        noise = schedule.noise[(schedule.noise_offsets + number) % len(schedule.noise)]
        chains, choice = exchange_each(
            walk.chains, rows, allowed, noise, schedule.downhill_rates[stage]
        )
        digits = xp.take_along_axis(near, choice[:, None, None], 1)[:, 0]
        if walk.keys is not None:
            walk = walk._replace(keys=_put(walk.keys, run, run_keys_of(digits, moves)))
        return walk._replace(chains=chains, digits=_put(walk.digits, run, digits))

    def stage(number: int, walk: AnnealingState) -> AnnealingState:
        walk = repeat(schedule.length, partial(step, number), walk)
        score = walk.chains.scores.min(-1)
        best = xp.where((score > walk.best_score)[None, :, None], walk.digits, walk.best)
        return walk._replace(best=best, best_score=xp.maximum(score, walk.best_score))

    return repeat(schedule.stages, stage, walk)


def run_keys_of(digits: Int[Array, "... factors"], moves: ExchangeMoves) -> Int[Array, "..."]:
    assert moves.hashes is not None
    return digits.astype(np.int64) @ moves.hashes


def _put(array: Array, place: int, value: Array) -> Array:
    if not isinstance(array, np.ndarray):
        return array.at[place].set(value)
    array[place] = value
    return array
