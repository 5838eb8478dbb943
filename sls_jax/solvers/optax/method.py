"""Maximise phi with an optax optimiser, using its derivatives by autodiff and nothing else."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax

from ...autodiff.traceable import evaluate_masses
from ...base import checks
from ...base.algebra import EPSILON
from ...base.hardware import local_devices_of, require_memory
from ...certificates.interface import OptimalityGap
from ...criteria.interface import Objective
from ...designs.design import Design
from ...kernels.interface import Kernel
from ...kernels.masses import Masses
from ..dense import dense_results
from ..method import Method, Pause, Saved
from ..problem import Problem

Optimizer: TypeAlias = optax.GradientTransformation
_NAMED = {
    "lbfgs": optax.lbfgs,
    "adam": partial(optax.adam, 0.05),
    "sgd": partial(optax.sgd, 0.5, momentum=0.5),
}


class Climb(NamedTuple):
    """The masses are roots^2 / sum roots^2. Unlike a softmax, this can reach zero."""

    roots: jax.Array
    memory: optax.OptState
    best_roots: jax.Array
    best_loss: jax.Array | float


@cache
def _named(name: str) -> Optimizer:
    return _NAMED[name]()  # One object for each name, so that compiled code is found again.


def checked_optimizer(optimizer: object) -> Optimizer:
    if callable(getattr(optimizer, "init", None)) and callable(getattr(optimizer, "update", None)):
        return optimizer
    if not (optimizer is None or isinstance(optimizer, str)):
        raise ValueError(
            f"unknown optimizer {optimizer!r}: give a name, or an object such as optax.adam(0.05)."
        )
    return _named(checks.one_of("lbfgs" if optimizer is None else optimizer, "optimizer", _NAMED))


@jax.numpy_dtype_promotion("standard")
def _first_step(optimizer: Optimizer) -> str:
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
    optimizer: Optimizer,
    kernel: Kernel,
    objective: Objective,
    allowed: jax.Array,
    t: jax.Array,
    scale: jax.Array,
    state: Climb,
    steps: jax.Array,
) -> Climb:
    update = optax.with_extra_args_support(optimizer).update

    def loss(roots: jax.Array) -> jax.Array:
        masses = jnp.where(allowed, roots**2, 0)
        return -scale * evaluate_masses(kernel, objective, masses / masses.sum(), t).value

    def step(_: jax.Array, state: Climb) -> Climb:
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
        space, store = problem.space, problem.store
        self._optimizer = checked_optimizer(problem.options.optimizer)
        # L-BFGS keeps 20 vectors, and the compiled step holds them twice.
        needed = 8 * store.extent * (60 + len(problem.ts))
        require_memory(needed, f"optax on {space}", 'Use method="auto", which stores no masses.')
        problem.require_regular_start()
        self._device = local_devices_of(problem.devices)[0]
        self._kernel = store.kernel(self._device.platform)
        start = problem.start_masses.read(0, store.extent, np.float64, problem.start_total)
        self._allowed, self._first_roots = start > 0, np.sqrt(start * space.size)
        self._chunk = max(1, 2**22 // (store.extent * store.dimension))
        self._iterations = self._until = 0
        self._pool = ThreadPoolExecutor(1)

    def start(self, run: int) -> Pause:
        problem, t, self._run = self.problem, self.problem.ts[run], run
        # At this scale a plain gradient step of length 1 resembles a multiplicative step.
        bound = problem.objective.evaluate(problem.start_moments, t).bound
        self._t, self._scale = np.float64(t), np.float64(problem.space.size / (4 * bound))
        roots = jax.device_put(self._first_roots, self._device)
        state = Climb(roots, self._optimizer.init(roots), roots, np.float64(np.inf))
        # A step returns strongly typed arrays; starting with them saves a second compilation.
        self._state = jax.tree.map(lambda x: jnp.asarray(x, jnp.asarray(x).dtype), state)
        self._state = jax.device_put(self._state, self._device)
        self._iterations = 0
        return Pause(run, 0, problem.start_moments)

    def resume(self, run: int, verdict: OptimalityGap, earliest: int, until: int) -> None:
        soon = self._iterations + max(self.patience, self._iterations // 8)
        self._until = max(min(until, soon), self._iterations + 1)

    def advance(self) -> list[Pause]:
        problem, steps = self.problem, min(self._chunk, self._until - self._iterations)
        fixed = (self._optimizer, self._kernel, problem.objective, self._allowed)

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
        return [self.halt()[0]._replace(stuck=lost)]

    def halt(self) -> list[Pause]:
        return [Pause(self._run, self._iterations, self.problem.store.mass_moments(self._masses()))]

    def results(self, pause: Pause) -> Iterator[Design]:
        return dense_results(self.problem, self._masses(), float(self._t))

    def save(self, run: int) -> Saved:
        leaves = {f"leaf.{k}": np.asarray(x) for k, x in enumerate(jax.tree.leaves(self._state))}
        return leaves | {"counts": np.array([self._iterations, self._until])}

    def restore(self, run: int, saved: Saved) -> None:
        self.start(run)
        leaves, layout = jax.tree.flatten(self._state)
        self._state = jax.tree.unflatten(layout, (saved[f"leaf.{k}"] for k in range(len(leaves))))
        self._iterations, self._until = saved["counts"].tolist()

    def identity(self) -> list[object]:
        """An optimiser is a pair of closures, so it is known by the first step that it takes."""
        return [_first_step(self._optimizer)]

    def close(self) -> None:
        self._pool.shutdown(wait=False)

    def _masses(self) -> Masses:
        return Masses.of(np.where(self._allowed, np.asarray(self._state.best_roots) ** 2, 0))
