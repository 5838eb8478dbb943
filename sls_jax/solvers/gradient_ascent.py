"""The optax method: maximise phi with any optax optimiser, from derivatives by autodiff alone.

Its steps use no formula for the sensitivity function psi, so it is an independent check of the
theory. The optimiser moves unconstrained numbers, the *roots*, and the masses are their squares,
scaled to sum to 1. Such a mass can reach zero, which one from a softmax cannot.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax

from ..autodiff.traceable import evaluate_masses
from ..base import checks
from ..base.algebra import EPSILON
from ..base.hardware import (
    WorkerPool,
    compiler_options,
    free_bytes,
    local_devices_of,
    require_memory,
)
from ..certificates.interface import OptimalityGap
from ..criteria.interface import Objective
from ..criteria.moments import Moments
from ..kernels.interface import Kernel
from ..kernels.masses import Masses
from .dense import dense_designs
from .interface import Arrays, Proposal, Solver, SolverTraits, State
from .working import WorkingProblem

Optimizer: TypeAlias = optax.GradientTransformation

_NAMED_OPTIMIZERS = {
    "lbfgs": optax.lbfgs,
    "adam": partial(optax.adam, 0.05),
    "sgd": partial(optax.sgd, 0.5, momentum=0.5),
}
# The fewest steps between two checks for progress, and usually between two estimates of the gap.
_PATIENCE = 25


class Ascent(NamedTuple):
    """What the compiled loop carries: the roots, the optimiser's state, and the best so far."""

    roots: jax.Array
    optimizer_state: optax.OptState
    best_roots: jax.Array
    best_loss: jax.Array | float


@dataclass(frozen=True, eq=False, kw_only=True)
class OptaxState(State):
    """The state of the optax method for one task, which is the work on one t.

    Attributes:
        ascent: What the compiled loop carries.
        scale: The loss is -phi times this.
        pause_at: The number of steps at which the gap is next estimated.
    """

    ascent: Ascent
    scale: np.float64
    pause_at: int = 0


class OptaxSolver(Solver[OptaxState]):
    """The optax method. It solves one t at a time, each from the starting masses."""

    state_type = OptaxState

    def __init__(self, working: WorkingProblem) -> None:
        super().__init__(working)
        space = working.space
        store = working.store
        self._optimizer = _checked_optimizer(working.options.optimizer)
        # L-BFGS keeps 20 vectors, and the compiled step holds them twice.
        needed = 8 * store.extent * (60 + len(working.ts))
        self._device = local_devices_of(working.devices)[0]
        cure = 'Use method="auto", which stores no masses.'
        require_memory(needed, f"optax on {space}", cure, free_bytes(self._device))
        working.require_nonsingular_start()
        self._kernel = store.kernel(self._device.platform)
        start = working.start_masses.read(0, store.extent, np.float64, working.start_total)
        # The other ids keep a mass of 0: they are not in the space, or the start leaves them out.
        self._is_allowed = start > 0
        self._first_roots = np.sqrt(start * space.size)
        self._steps_per_call = max(1, 2**22 // (store.extent * store.dimension))
        # An optimiser is a pair of closures, so a checkpoint knows it by its first step.
        has_checkpoint = working.options.checkpoint is not None
        identity = _describe_first_step(self._optimizer) if has_checkpoint else None
        self.traits = SolverTraits(patience=_PATIENCE, identity=identity)

    def init(self, index: int, previous: OptaxState | None) -> OptaxState:
        """The starting masses, with a fresh optimiser."""
        working = self.working
        # At this scale a plain gradient step of length 1 resembles a multiplicative step.
        bound = working.objective.evaluate(working.start_moments, working.ts[index]).bound
        scale = np.float64(working.space.size / (4 * bound))
        roots = jax.device_put(self._first_roots, self._device)
        ascent = Ascent(roots, self._optimizer.init(roots), roots, np.float64(np.inf))
        # A step returns strongly typed arrays, and starting with them saves a second compilation.
        ascent = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.asarray(leaf).dtype), ascent)
        return OptaxState(index=index, ascent=jax.device_put(ascent, self._device), scale=scale)

    def steer(
        self, state: OptaxState, estimate: OptimalityGap, earliest: int, latest: int
    ) -> OptaxState:
        """Choose when the gap is next estimated: after an eighth more steps, within the limits."""
        soon = state.iterations + max(_PATIENCE, state.iterations // 8)
        return replace(state, pause_at=max(min(latest, soon), state.iterations + 1))

    def step(self, state: OptaxState) -> OptaxState:
        """One call of the compiled loop. The state `is_busy` until the next estimate is due."""
        steps = min(self._steps_per_call, state.pause_at - state.iterations)
        # The call goes to another thread, so that this one stays free to hear Ctrl-C.
        pool = WorkerPool(1)
        try:
            ascent = pool.submit(self._ascend, state, steps).result()
        finally:
            pool.shutdown(wait=False)
        iterations = state.iterations + steps
        has_diverged = not np.isfinite(ascent.roots).all()
        return replace(
            state,
            ascent=ascent,
            iterations=iterations,
            is_busy=iterations < state.pause_at and not has_diverged,
            is_stuck=has_diverged,
        )

    def moments(self, state: OptaxState) -> Moments:
        """The moments of the best masses so far."""
        if state.iterations == 0:
            return self.working.start_moments
        return self.working.store.mass_moments(self._masses(state))

    def proposals(self, state: OptaxState) -> Iterator[Proposal]:
        """The best masses so far, as a design."""
        t = float(self.working.ts[state.index])
        return map(Proposal, dense_designs(self.working, self._masses(state), t))

    def save(self, state: OptaxState) -> Arrays:
        """The leaves of what the loop carries, and the counts of steps."""
        leaves = jax.tree.leaves(state.ascent)
        arrays = {f"leaf.{number}": np.asarray(leaf) for number, leaf in enumerate(leaves)}
        return arrays | {"counts": np.array([state.iterations, state.pause_at])}

    def restore(self, index: int, arrays: Arrays) -> OptaxState:
        """The state that `save` was given."""
        state = self.init(index, None)
        first_leaves, layout = jax.tree.flatten(state.ascent)
        leaves = [arrays[f"leaf.{number}"] for number in range(len(first_leaves))]
        iterations, pause_at = arrays["counts"].tolist()
        ascent = jax.tree.unflatten(layout, leaves)
        return replace(state, ascent=ascent, iterations=iterations, pause_at=pause_at)

    def _ascend(self, state: OptaxState, steps: int) -> Ascent:
        """Call the compiled loop, on a thread of a `WorkerPool`."""
        # optax relies on JAX's usual promotion of types, whatever the user has set.
        with jax.numpy_dtype_promotion("standard"):
            ascent = ascend(
                self._optimizer,
                self._kernel,
                self.working.objective,
                self._is_allowed,
                np.float64(self.working.ts[state.index]),
                state.scale,
                state.ascent,
                np.int64(steps),
            )
            return jax.block_until_ready(ascent)

    def _masses(self, state: OptaxState) -> Masses:
        return Masses.of(np.where(self._is_allowed, np.asarray(state.ascent.best_roots) ** 2, 0))


@partial(jax.jit, static_argnums=0, compiler_options=compiler_options())
def ascend(
    optimizer: Optimizer,
    kernel: Kernel,
    objective: Objective,
    is_allowed: jax.Array,
    t: jax.Array,
    scale: jax.Array,
    ascent: Ascent,
    steps: jax.Array,
) -> Ascent:
    """Take so many steps of the optimiser on the loss -scale * phi, in one compiled loop."""
    update = optax.with_extra_args_support(optimizer).update

    def loss_of(roots: jax.Array) -> jax.Array:
        masses = jnp.where(is_allowed, roots**2, 0)
        return -scale * evaluate_masses(kernel, objective, masses / masses.sum(), t).value

    def step(_: jax.Array, ascent: Ascent) -> Ascent:
        roots, optimizer_state, best_roots, best_loss = ascent
        loss, gradient = jax.value_and_grad(loss_of)(roots)
        # Near the optimum the gap still falls when the value has stopped, so ties go to the newer.
        is_better = loss <= best_loss + 64 * EPSILON * jnp.abs(loss)
        is_better &= jnp.isfinite(loss)
        change, optimizer_state = update(
            gradient, optimizer_state, roots, value=loss, grad=gradient, value_fn=loss_of
        )
        best_roots = jnp.where(is_better, roots, best_roots)
        best_loss = jnp.where(is_better, loss, best_loss)
        return Ascent(roots + change, optimizer_state, best_roots, best_loss)

    return jax.lax.fori_loop(0, steps, step, ascent)


def _checked_optimizer(optimizer: object) -> Optimizer:
    """The user's optimiser, or the one that they named. The default is L-BFGS."""
    if callable(getattr(optimizer, "init", None)) and callable(getattr(optimizer, "update", None)):
        return optimizer
    if not (optimizer is None or isinstance(optimizer, str)):
        raise ValueError(
            f"unknown optimizer {optimizer!r}: give a name, or an object such as optax.adam(0.05)."
        )
    name = "lbfgs" if optimizer is None else optimizer
    return _named_optimizer(checks.one_of(name, "optimizer", _NAMED_OPTIMIZERS))


@cache
def _named_optimizer(name: str) -> Optimizer:
    """One object for each name, so that the code compiled for it is found again."""
    return _NAMED_OPTIMIZERS[name]()


@jax.numpy_dtype_promotion("standard")
def _describe_first_step(optimizer: Optimizer) -> str:
    """The shapes of the optimiser's state and its first move on a fixed parabola, as text."""
    point = jnp.array([1.0, -2.0])
    optimizer_state = optimizer.init(point)
    change, _ = optax.with_extra_args_support(optimizer).update(
        2 * point,
        optimizer_state,
        point,
        value=point @ point,
        grad=2 * point,
        value_fn=lambda x: x @ x,
    )
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(optimizer_state)]
    return f"{shapes} {float(change[0]):.6g} {float(change[1]):.6g}"
