"""A function of H, differentiated by JAX, as a criterion for the host and for compiled code."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from ..base.algebra import EPSILON, Array, matmul, namespace
from .basis import Basis
from .curvature import Curvature, Differenced
from .interface import Criterion, Objective, Whitened
from .moments import per_matrix
from .programs import Program

_Pair: TypeAlias = tuple[Array, Array]
# It gives a value and its gradient.
Sloped: TypeAlias = Callable[[Array], _Pair]
_BATCH, _MOST_KEPT = 64, 32
# By the digest of their programs, so that a function is compiled once.
_KEPT: dict[str, "Traced"] = {}


class Traced(Criterion):
    name, degree, has_scale = "custom", 0, False
    is_guarded = True

    def __init__(self, sloped: Sloped, program: Program) -> None:
        self.program, self._digest = program, program.digest()
        self._batch = jax.jit(partial(_in_turn, sloped))
        # One at a time, since batched LAPACK calls can deadlock on CPU.
        once = jax.custom_batching.sequential_vmap(partial(_scored, sloped))
        self._on_device = jax.custom_jvp(lambda targets: once(targets)[:2])

        @self._on_device.defjvp
        def slope(at: tuple[Array], along: tuple[Array]) -> tuple[_Pair, _Pair]:
            value, root, gradient = once(at[0])
            return (value, root), ((gradient * along[0]).sum(), jnp.zeros_like(root))

    def score(self, design: Whitened) -> tuple[Array, Array]:
        targets, xp = design.targets, namespace(design.half)
        is_usable = (design.pivots > 0).all(-1) & xp.isfinite(targets).all((-2, -1))
        identity = xp.eye(targets.shape[-1], dtype=targets.dtype)
        targets = xp.where(per_matrix(is_usable), targets, identity)
        if xp is not np:
            return self._on_device(targets)
        with np.errstate(all="ignore"):
            return _scored(self.on_host, targets)[:2]

    def identity(self, basis: Basis) -> list[object]:
        return [self._digest]

    def in_frame(self, objective: Objective, change: np.ndarray) -> Objective:
        """Each entry of H is rounded in the user's units, which costs its condition number."""
        local = super().in_frame(objective, change)
        lengths = np.linalg.norm(np.linalg.inv(local.targets.high), axis=-1)
        reach = (np.abs(local.targets.high) @ lengths[..., None]) ** 2
        return replace(local, doubt=local.doubt + 8 * EPSILON * reach.sum((-2, -1)))

    def curvature(
        self, objective: Objective, change: np.ndarray, m: np.ndarray, t: np.ndarray | float
    ) -> Curvature:
        factor = np.linalg.inv(change.mT @ objective.targets.high)

        def gradient(matrices: np.ndarray) -> Array:
            slopes = factor.mT @ self.on_host(factor @ matrices @ factor.mT)[1] @ factor
            return np.nan_to_num(slopes + slopes.mT, posinf=0, neginf=0)

        return Differenced(gradient, m, t)

    def on_host(self, matrices: Array) -> tuple[Array, Array]:
        flat = matrices.reshape(-1, *matrices.shape[-2:])
        found, block = np.empty((len(flat), 1 + flat[0].size)), np.empty((_BATCH, *flat[0].shape))
        with jax.enable_x64(True), jax.ensure_compile_time_eval():
            for low in range(0, len(flat), _BATCH):
                count = len(part := flat[low : low + _BATCH])
                block[:count] = part
                found[low : low + count] = np.asarray(self._batch(block, count))[:count]
        return found[:, 0].reshape(matrices.shape[:-2]), found[:, 1:].reshape(matrices.shape)


def traced(function: Callable[[Array], Array], q: int) -> Traced:
    def criterion(matrix: Array) -> Array:
        value = jnp.asarray(function(matrix))
        if value.size != 1 or value.dtype != matrix.dtype:
            raise ValueError(f"it gives {value.dtype}{list(value.shape)}, not one {matrix.dtype}")
        return value.reshape(())

    sloped = jax.jit(jax.value_and_grad(criterion))
    try:
        with jax.enable_x64(True):
            program = Program.of(sloped, np.eye(q))
    except Exception as error:  # The user's code may raise anything.
        cause = str(error).strip().partition("\n")[0].rstrip(".")
        raise ValueError(
            f"the custom function must take a {q} x {q} matrix to one number, using jax.numpy "
            f"alone: {cause}."
        ) from error
    kept = _KEPT.pop(digest := program.digest(), None)
    _KEPT[digest] = kept if kept and kept.program.digest() == digest else Traced(sloped, program)
    if len(_KEPT) > _MOST_KEPT:
        del _KEPT[next(iter(_KEPT))]
    return _KEPT[digest]


def _in_turn(sloped: Sloped, matrices: Array, count: Array) -> Array:
    """A row with the value and the gradient for each of the first matrices. One program for all."""

    def fill(k: Array, found: Array) -> Array:
        return jnp.asarray(found).at[k].set(jnp.append(*sloped(matrices[k])))

    return jax.lax.fori_loop(0, count, fill, jnp.zeros((len(matrices), 1 + matrices[0].size)))


def _scored(sloped: Sloped, targets: Array) -> tuple[Array, Array, Array]:
    """The value, a root of its whitened gradient, and its gradient in the targets.

    Where the function is not finite, the root is zero, so that the design counts as singular.
    """
    xp = namespace(targets)
    factor = xp.linalg.inv(targets)
    value, slope = sloped(matmul(factor, factor.mT))
    whitened = matmul(factor.mT, matmul(slope + slope.mT, factor)) / 2
    is_finite = xp.isfinite(value) & xp.isfinite(whitened).all((-2, -1))
    whitened = xp.where(per_matrix(is_finite), whitened, 0)
    sizes, axes = xp.linalg.eigh(whitened)
    root = axes * xp.sqrt(xp.maximum(sizes, 0))[..., None, :]
    return xp.where(is_finite, value, -np.inf), root, -2 * matmul(whitened, factor.mT)
