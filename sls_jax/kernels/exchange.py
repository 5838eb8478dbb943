"""Simulated annealing of many exact plans at once, each by exchanging one run for a neighbour.

Under second-order least squares, a run x adds a matrix of rank two to the information matrix H.
But for a plan of N runs, N H is the Schur complement of the last corner of the augmented matrix

    A = N (1 - t) e e' + the sum of z z' over the runs,

where z = (x, t^1/2) and e is the last unit vector. A run adds a matrix of rank one to A, so the
Woodbury identity gives the exact effect of an exchange, at a cost that does not depend on N.

A *chain* is one plan as it is annealed, and a run is held as *level indices*: for each factor, the
index of its level. A run's *row* is its x. A *scenario* is one model at one value of t, and a
plan's *score* there is the logarithm of its efficiency. The least score is maximised.

The same code serves JAX and NumPy. Small plans use NumPy, which finishes before JAX would compile.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Bool, Float, Int

from ..base.algebra import Array, array_namespace, matmul
from ..base.hardware import float64_for

# Below this ratio of determinants, rounding would decide what an exchange is worth.
_MIN_DETERMINANT_RATIO = 1e-10
# A change of the score that is smaller than this is rounding.
_MIN_SCORE_CHANGE = 1e-12
# How fast the temperature adapts to the rate of downhill moves.
_ADAPTATION_RATE = 0.1


class RunEncoding(Protocol):
    """A pytree that turns the level indices of runs into their rows."""

    @property
    def sizes(self) -> Int[np.ndarray, "factors"]:
        """The number of levels of each factor."""

    def rows(
        self, level_indices: Int[Array, "... n factors"], models: Int[Array, "s"]
    ) -> tuple[Float[Array, "... s n q"], Bool[Array, "... n"]]:
        """The runs' rows under each of these models, and whether the space has each run."""


class AnnealingChains(NamedTuple):
    """What the annealing knows of each plan, under each of s scenarios.

    Attributes:
        whitening: (x, 1) @ whitening[:q + 1] is z in coordinates where A is the identity. Any
            further rows are the r targets of a total variance, in those coordinates.
        weights: The pair (w1, w2) such that a score changes as w1 log det A - w2 log variance does.
        scores: The plan's score in each scenario. It is approximate after an exchange, unless the
            criterion is itself a determinant or a total variance.
        temperature: About how much a move may lower the least score. It adapts, up to 1.
    """

    whitening: Float[Array, "... s q+1+r q+1"]
    weights: Float[Array, "... s 2"]
    scores: Float[Array, "... s"]
    temperature: Float[Array, "..."]


class ExchangeMoves(NamedTuple):
    """The exchanges that the annealing may make.

    Attributes:
        coordinates: The map from level indices to rows.
        models: The model of each scenario, or a single model for all.
        shifts: Changes of a run's level indices, modulo the numbers of levels, in sets of m that
            are called windows. A step tries one window on one run. The first shift of each is zero.
        hashes: None if runs may repeat. Otherwise level_indices @ hashes is a run's key, and no
            move may repeat a key of its plan.
        excluded_keys: Further keys that no move may take, if runs may not repeat.
    """

    coordinates: RunEncoding
    models: Int[Array, "s"]
    shifts: Int[Array, "windows m factors"]
    hashes: Int[Array, "factors"] | None
    excluded_keys: Int[Array, "n"]


class AnnealingSchedule(NamedTuple):
    """The steps that one call of `anneal` takes, in stages, with their random numbers.

    Attributes:
        first: The number of steps taken before this call.
        stages: The number of stages.
        length: The number of steps in a stage.
        downhill_rates: For each stage, the fraction of its steps that should lower the score. The
            temperature seeks the level at which they do.
        noise: Gumbel variates. With them, a move is drawn with a probability proportional to
            exp(gain / temperature).
        noise_offsets: The row of `noise` at which each chain starts.
    """

    first: int
    stages: int
    length: int
    downhill_rates: Float[Array, "max_stages"]
    noise: Float[Array, "noise_rows m"]
    noise_offsets: Int[Array, "chains"]


class AnnealingState(NamedTuple):
    """The current plan of each chain, and its best so far.

    Attributes:
        chains: The whitenings, scores and temperatures of the current plans.
        level_indices: The runs of the current plans.
        keys: The keys of those runs, or None if runs may repeat.
        best: The runs of the best plan that each chain has had at the end of a stage.
        best_score: The score of that plan.
    """

    chains: AnnealingChains
    level_indices: Int[Array, "runs chains factors"]
    keys: Int[Array, "runs chains"] | None
    best: Int[Array, "runs chains factors"]
    best_score: Float[Array, "chains"]


def anneal(
    state: AnnealingState, moves: ExchangeMoves, schedule: AnnealingSchedule, compiled: bool = False
) -> AnnealingState:
    """The state after all the steps of a schedule.

    JAX takes the steps if `compiled`. Otherwise NumPy does, and changes the state's level indices
    and keys in place.
    """
    if not compiled:
        with np.errstate(all="ignore"):
            return _anneal(_python_loop, exchange_step, state, moves, schedule)
    import jax

    with float64_for():
        return jax.device_get(_compiled_anneal()(state, moves, schedule))


def run_keys_of(
    level_indices: Int[Array, "... factors"], moves: ExchangeMoves
) -> Int[Array, "..."]:
    """The key of each run: a hash of its level indices, by which a repeated run is recognised."""
    assert moves.hashes is not None
    return level_indices.astype(np.int64) @ moves.hashes


def exchange_step(
    chains: AnnealingChains,
    rows: Float[Array, "... s m q"],
    allowed: Bool[Array, "... m"],
    noise: Float[Array, "... m"],
    downhill_rate: Array,
) -> tuple[AnnealingChains, Int[Array, "..."]]:
    """Draw one of m candidate runs, and exchange a run of the plan for it.

    Args:
        chains: The plans before the step.
        rows: The candidates' rows under each scenario. The first candidate is the run that would
            leave, so to draw that one is to keep the plan.
        allowed: Which candidates may enter.
        noise: A Gumbel variate for each candidate.
        downhill_rate: The fraction of steps that should lower the score.

    Returns:
        The plans after the step, and the index of the candidate that each drew.
    """
    whitening, weights, scores, temperature = chains
    xp = array_namespace(rows)
    q = whitening.shape[-1] - 1
    whitened = matmul(rows, whitening[..., :q, :]) + whitening[..., q : q + 1, :]
    gains, is_regular = _exchange_gains(whitening, weights, whitened)

    is_current_run = xp.arange(rows.shape[-2]) == 0
    candidate_scores = scores[..., None] + gains
    changes = candidate_scores.min(-2) - scores.min(-1)[..., None]
    # Every move is charged a little, so that a gain which is only rounding does not win.
    changes = xp.where(allowed & is_regular.all(-2), changes - _MIN_SCORE_CHANGE, -np.inf)
    choice = (xp.where(is_current_run, 0, changes) + temperature[..., None] * noise).argmax(-1)
    chosen = choice[..., None, None]
    new_scores = xp.where(
        chosen > 0, xp.take_along_axis(candidate_scores, chosen, -1), scores[..., None]
    )[..., 0]

    # A downhill move cools the chain and any other warms it, which balances at the rate asked for.
    went_downhill = new_scores.min(-1) < scores.min(-1) - _MIN_SCORE_CHANGE
    warming = xp.where(went_downhill, downhill_rate - 1, downhill_rate)
    temperature = xp.minimum(temperature * (1 + _ADAPTATION_RATE * warming), 1)

    entering_and_leaving = xp.take_along_axis(whitened, xp.stack([chosen, 0 * chosen], -2), -2)
    whitening = _whitening_after_exchange(whitening, entering_and_leaving, chosen > 0)
    return AnnealingChains(whitening, weights, new_scores, temperature), choice


def _exchange_gains(
    whitening: Array, weights: Array, whitened: Float[Array, "... s m q+1"]
) -> tuple[Float[Array, "... s m"], Bool[Array, "... s m"]]:
    """The effect of exchanging the first candidate u for each candidate v.

    `whitened` holds their z in coordinates where A = I, so an exchange makes A = I + v v' - u u'.

    Returns:
        The gain in each scenario's score, and whether A stays far enough from singular for that
        gain to mean anything.
    """
    xp = array_namespace(whitened)
    uu, uv, vv = _inner_products(whitened)
    determinant_ratios = (1 + vv) * (1 - uu) + uv**2
    is_regular = determinant_ratios > _MIN_DETERMINANT_RATIO
    determinant_ratios = xp.maximum(determinant_ratios, _MIN_DETERMINANT_RATIO)
    gains = weights[..., :1] * xp.log(determinant_ratios)

    targets = whitening[..., whitening.shape[-1] :, :]
    if targets.shape[-2]:
        # The same products under M = targets' targets give the variance, by Woodbury's identity.
        umu, umv, vmv = _inner_products(matmul(whitened, targets.mT))
        variance = (targets * targets).sum((-2, -1))[..., None]
        decrease = (1 - uu) * vmv + 2 * uv * umv - (1 + vv) * umu
        variance_ratios = 1 - decrease / (determinant_ratios * variance)
        is_regular &= variance_ratios > 0
        gains -= weights[..., 1:] * xp.log(xp.where(variance_ratios > 0, variance_ratios, 1))
    return gains, is_regular


def _inner_products(vectors: Float[Array, "... m d"]) -> tuple[Array, Array, Array]:
    """The products u'u, u'v and v'v, where u is the first vector and v is each in turn."""
    squares = (vectors * vectors).sum(-1)
    return squares[..., :1], (vectors * vectors[..., :1, :]).sum(-1), squares


def _whitening_after_exchange(
    whitening: Array, entering_and_leaving: Float[Array, "... 2 d"], is_exchanged: Array
) -> Array:
    """The whitening in which I + v v' - u u' is the identity, where v enters the plan and u leaves.

    The whitening is multiplied by (I + v v')^(-1/2), which shrinks it along v. That turns u into
    some w, and a second factor (I - w w')^(-1/2) stretches it along w. It stays as it is where
    `is_exchanged` is false.
    """
    xp = array_namespace(whitening)
    v = entering_and_leaving[..., 0, :]
    u = entering_and_leaving[..., 1, :]
    longer = xp.sqrt(1 + (v * v).sum(-1, keepdims=True))
    shrink = xp.where(is_exchanged, v / (longer * (1 + longer)), 0)
    u = u - shrink * (u * v).sum(-1, keepdims=True)
    shorter = xp.sqrt(xp.maximum(1 - (u * u).sum(-1, keepdims=True), _MIN_DETERMINANT_RATIO**2))
    stretch = xp.where(is_exchanged, u / (shorter * (1 + shorter)), 0)
    # With u shrunk once more, one product with the whitening serves both changes.
    twice_shrunk = u - v * (shrink * u).sum(-1, keepdims=True)
    along = matmul(whitening, xp.stack([v, twice_shrunk], -1))
    return (
        whitening - along[..., :1] * shrink[..., None, :] + along[..., 1:] * stretch[..., None, :]
    )


def _anneal(
    loop: Callable[..., AnnealingState],
    exchange_in_all_chains: Callable[..., tuple[AnnealingChains, Array]],
    state: AnnealingState,
    moves: ExchangeMoves,
    schedule: AnnealingSchedule,
) -> AnnealingState:
    """The annealing itself, written once for NumPy and for JAX.

    Args:
        loop: A function like `_python_loop`.
        exchange_in_all_chains: `exchange_step` for a batch of chains.
        state: The plans before the first step.
        moves: The exchanges that may be made.
        schedule: The steps to take.
    """
    xp = array_namespace(state.level_indices)
    run_count = len(state.level_indices)

    def take_step(stage: int, step_in_stage: int, state: AnnealingState) -> AnnealingState:
        """Offer one run of every plan for exchange. The runs take turns, and so do the windows."""
        step = schedule.first + stage * schedule.length + step_in_stage
        run = step % run_count
        sizes = moves.coordinates.sizes[None, None]
        shifts = moves.shifts[(step // run_count + run) % len(moves.shifts)]
        candidates = state.level_indices[run][:, None] + shifts[None]
        candidates = xp.where(candidates < sizes, candidates, candidates - sizes)
        rows, allowed = moves.coordinates.rows(candidates, moves.models)
        if state.keys is not None:
            keys = run_keys_of(candidates, moves)[..., None]
            allowed &= (keys != state.keys.T[:, None]).all(-1)
            allowed &= (keys != moves.excluded_keys[None, None]).all(-1)
        noise = schedule.noise[(schedule.noise_offsets + step) % len(schedule.noise)]
        chains, choice = exchange_in_all_chains(
            state.chains, rows, allowed, noise, schedule.downhill_rates[stage]
        )
        level_indices = xp.take_along_axis(candidates, choice[:, None, None], 1)[:, 0]
        if state.keys is not None:
            state = state._replace(
                keys=_set_entry(state.keys, run, run_keys_of(level_indices, moves))
            )
        return state._replace(
            chains=chains, level_indices=_set_entry(state.level_indices, run, level_indices)
        )

    def take_stage(stage: int, state: AnnealingState) -> AnnealingState:
        """Take the steps of one stage, and record each plan that is then its chain's best."""
        state = loop(schedule.length, partial(take_step, stage), state)
        score = state.chains.scores.min(-1)
        best = xp.where((score > state.best_score)[None, :, None], state.level_indices, state.best)
        return state._replace(best=best, best_score=xp.maximum(score, state.best_score))

    return loop(schedule.stages, take_stage, state)


@cache
def _compiled_anneal() -> Callable[..., AnnealingState]:
    """`_anneal` as a jitted function of the state, the moves and the schedule."""
    import jax

    exchange_in_all_chains = jax.vmap(exchange_step, (0, 0, 0, 0, None))
    return jax.jit(partial(_anneal, partial(jax.lax.fori_loop, 0), exchange_in_all_chains))


def _python_loop(
    count: int, body: Callable[[int, AnnealingState], AnnealingState], state: AnnealingState
) -> AnnealingState:
    """What `jax.lax.fori_loop` does from 0 up to `count`, in plain Python."""
    for index in range(count):
        state = body(index, state)
    return state


def _set_entry(array: Array, index: int, value: Array) -> Array:
    """The array with `value` at `index`: in place for NumPy, and as a new array for JAX."""
    if not isinstance(array, np.ndarray):
        return array.at[index].set(value)
    array[index] = value
    return array
