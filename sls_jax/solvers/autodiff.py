"""Maximise phi with an optax optimiser, using its derivatives by autodiff and nothing else."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from ..base import checks
from ..base.algebra import EPSILON, Array
from ..base.devices import local
from ..base.memory import require_memory
from ..certificates.verdicts import Verdict
from ..criteria import Criterion
from ..designs import Design
from ..objective import read_masses
from ..spaces.base import Kernel
from ..spaces.masses import Masses
from .dense import dense_results
from .problem import Method, Pause, Problem, Saved

_NAMED = {
    "lbfgs": optax.lbfgs,
    "adam": partial(optax.adam, 0.05),
    "sgd": partial(optax.sgd, 0.5, momentum=0.5),
}


class Climb(NamedTuple):
    """The masses are roots^2 / sum roots^2. Unlike a softmax, this can reach zero."""

    roots: Array
    memory: Any
    best_roots: Array
    best_loss: Array


@cache
def _named(name: str) -> Any:
    return _NAMED[name]()  # One object for each name, so that compiled code is found again.


def checked_optimizer(optimizer: Any) -> Any:
    if callable(getattr(optimizer, "init", None)) and callable(getattr(optimizer, "update", None)):
        return optimizer
    if not (optimizer is None or isinstance(optimizer, str)):
        raise ValueError(
            f"unknown optimizer {optimizer!r}: give a name, or an object such as optax.adam(0.05)."
        )
    return _named(checks.one_of("lbfgs" if optimizer is None else optimizer, "optimizer", _NAMED))


@jax.numpy_dtype_promotion("standard")
def first_step(optimizer: Any) -> str:
    """The optimiser's memory and first move on a fixed parabola, as text."""
    point = jnp.array([1.0, -2.0])
    memory = optimizer.init(point)
    change, _ = optax.with_extra_args_support(optimizer).update(
        2 * point, memory, point, value=point @ point, grad=2 * point, value_fn=lambda x: x @ x
    )
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(memory)]
    return f"{shapes} {float(change[0]):.6g} {float(change[1]):.6g}"


@partial(jax.jit, static_argnums=0)
def climb(
    optimizer: Any,
    kernel: Kernel,
    criterion: Criterion,
    allowed: Array,
    t: Array,
    scale: Array,
    state: Climb,
    steps: Array,
) -> Climb:
    update = optax.with_extra_args_support(optimizer).update

    def loss(roots: Array) -> Array:
        masses = jnp.where(allowed, roots**2, 0)
        return -scale * read_masses(kernel, criterion, masses / masses.sum(), t).value

    def step(_: Array, state: Climb) -> Climb:
        roots, memory, best_roots, best_loss = state
        value, gradient = jax.value_and_grad(loss)(roots)
        # Near the optimum the gap still falls when the value has stopped, so ties go to the newer.
        better = value <= best_loss + 64 * EPSILON * jnp.abs(value)
        better &= jnp.isfinite(value)
        change, memory = update(gradient, memory, roots, value=value, grad=gradient, value_fn=loss)
        best = jnp.where(better, roots, best_roots), jnp.where(better, value, best_loss)
        return Climb(roots + change, memory, *best)

    return jax.lax.fori_loop(0, steps, step, state)


class Optax(Method):
    patience = 25

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        space = problem.space
        # L-BFGS keeps 20 vectors, and the compiled step holds them twice.
        needed = 8 * space.extent * (60 + len(problem.ts))
        require_memory(needed, f"optax on {space}", 'Use method="auto", which stores no masses.')
        self._device = local(problem.devices)[0]
        self._kernel = space.kernel(self._device.platform)
        start = problem.start_masses.read(0, space.extent, np.float64, problem.start_total)
        self._allowed, self._first_roots = start > 0, np.sqrt(start * space.size)
        self._chunk = max(1, 2**22 // (space.extent * space.dimension))
        self._iterations = self._until = 0
        self._pool = ThreadPoolExecutor(1)

    def start(self, slot: int, t: float) -> Pause:
        problem = self.problem
        # At this scale a plain gradient step of length 1 resembles a multiplicative step.
        bound = problem.criterion.read(problem.start_moments, t).bound
        self._t, self._scale = np.float64(t), np.float64(problem.space.size / (4 * bound))
        roots = jax.device_put(self._first_roots, self._device)
        state = Climb(roots, problem.optimizer.init(roots), roots, np.float64(np.inf))
        # A step returns strongly typed arrays; starting with them saves a second compilation.
        self._state = jax.tree.map(lambda x: jnp.asarray(x, jnp.asarray(x).dtype), state)
        self._state = jax.device_put(self._state, self._device)
        self._iterations = 0
        return Pause(0, 0, problem.start_moments)

    def resume(self, slot: int, verdict: Verdict, earliest: int, until: int) -> None:
        soon = self._iterations + max(self.patience, self._iterations // 8)
        self._until = max(min(until, soon), self._iterations + 1)

    def advance(self) -> list[Pause]:
        problem, steps = self.problem, min(self._chunk, self._until - self._iterations)
        fixed = (problem.optimizer, self._kernel, problem.criterion, self._allowed)

        def work() -> Climb:
            # optax relies on JAX's usual promotion of types, whatever the user has set.
            with jax.enable_x64(True), jax.numpy_dtype_promotion("standard"):
                return jax.block_until_ready(
                    climb(*fixed, self._t, self._scale, self._state, np.int64(steps))
                )

        self._state = self._pool.submit(work).result()  # This thread stays free to hear Ctrl-C.
        self._iterations += steps
        lost = not np.isfinite(self._state.roots).all()
        if self._iterations < self._until and not lost:
            return []
        return [Pause(0, self._iterations, problem.space.mass_moments(self._masses()), lost)]

    def results(self, pause: Pause) -> Iterator[Design]:
        return dense_results(self.problem, self._masses(), float(self._t))

    def save(self, slot: int) -> Saved:
        leaves = {f"leaf.{k}": np.asarray(x) for k, x in enumerate(jax.tree.leaves(self._state))}
        return leaves | {"counts": np.array([self._iterations, self._until])}

    def restore(self, slot: int, t: float, saved: Saved) -> None:
        self.start(slot, t)
        layout: Any = jax.tree.structure(self._state)
        self._state = layout.unflatten(saved[f"leaf.{k}"] for k in range(layout.num_leaves))
        self._iterations, self._until = saved["counts"].tolist()

    def close(self) -> None:
        self._pool.shutdown(wait=False)

    def _masses(self) -> Masses:
        return Masses.of(np.where(self._allowed, np.asarray(self._state.best_roots) ** 2, 0))
