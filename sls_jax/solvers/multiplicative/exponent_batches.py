"""Batches whose tasks hold an exponent L in place of the masses exp(z'Lz) on a cube.

A task is the work on one t, and has a *row* in a batch. Its whole state is its `LoopState`, so
there is nothing to place on a device. As in `mesh`, the devices form a grid: along "t" they take
different tasks, and along "cube" different blocks of the same pass.

`LoopedBatch` serves a small cube, and takes many steps in one compiled loop. `SteppedBatch` serves
a large one. It chooses for each pass between matrix products and an exponential at each point, and
cuts the pass into short compiled calls. A *turn* is the few calls that it makes before the driver
gets control again.
"""

from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Executor
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Float

from ...base.algebra import Array
from ...base.hardware import compiler_options
from ...criteria import pytrees  # noqa: F401
from ...designs.design import Design
from ...kernels.cube.constraints import Constraints
from ...kernels.cube.exponential import (
    Exponent,
    ExponentialPass,
    PointwisePass,
    class_totals_of_exponent,
    pass_compiler_options,
    product_passes,
)
from ..dense import exponential_designs
from ..working import WorkingProblem
from .batch import Batch
from .exponential import EXPONENT_TERMS, ExponentUpdate, exponent_of
from .iteration import LoopConstants, LoopState, Step, iterate, record_step

# The work of one compiled call on one device or thread, in updates of a stored mass. It takes some
# hundredths of a second, so that Ctrl-C and the time limit are heard in the middle of a pass.
_WORK_PER_CALL = {"cpu": 2**26, "other": 2**32}
# The calls after which a batch hands control back to the driver, even if its pass is unfinished.
_CALLS_PER_TURN = 2

_BY_TASK = PartitionSpec("t")
_REPLICATED = PartitionSpec()
# A pass in progress. It yields None after each call that leaves work to do, and then the sums.
_PassInProgress = Generator[np.ndarray | None, None, None]


class ExponentBatch(Batch):
    """A batch of tasks that store no masses, with `tasks_per_device` rows at each place on "t"."""

    def __init__(
        self,
        working: WorkingProblem,
        rule: ExponentUpdate,
        mesh: Mesh,
        tasks_per_device: int,
        cost: int,
    ) -> None:
        groups = mesh.shape["t"]
        super().__init__(working, rule, tasks_per_device * groups, groups, cost)
        self._exponent_rule = rule
        self._mesh = mesh
        # Equal masses that total 1.
        self._first_state.memory["last_fine"][-1, -1] = -np.log(float(working.store.size))

    def class_totals(self, index: int) -> Float[np.ndarray, "q"]:
        """The fractions of a symmetric task's mass on the points with 1, ..., q ones."""
        # A long grid on a small cube spends much of its time here, so the state is not copied.
        parts = (self.states.memory[name][self.rows[index]] for name in EXPONENT_TERMS)
        return class_totals_of_exponent(np.asarray(sum(parts)))

    def designs(self, index: int) -> Iterator[Design]:
        """The designs to propose for a task, which keep its exponent if the cube is large."""
        exponent = exponent_of(self.state(index))
        return exponential_designs(self._working, exponent, self._working.ts[index])


class LoopedBatch(ExponentBatch):
    """A batch on a small cube, whose steps run in one compiled loop with a pointwise pass."""

    def __init__(
        self, working: WorkingProblem, rule: ExponentUpdate, mesh: Mesh, tasks_per_device: int
    ) -> None:
        parts = mesh.shape["cube"]
        dtype = working.options.precision
        self._pass = PointwisePass.of(working.lattice, working.platform, dtype, parts)
        cost = tasks_per_device * self._pass.cost // parts
        super().__init__(working, rule, mesh, tasks_per_device, cost)

    def advance(self, steps: int) -> tuple[LoopState, np.ndarray]:
        """Take up to `steps` steps in one compiled call."""
        take_steps = compiled_loop(self._mesh, self._exponent_rule, self._pass)
        constraints = self._working.lattice.constraints
        states, moving = take_steps(constraints, self._constants, self.states, np.int64(steps))
        return jax.tree.map(np.array, states), np.asarray(moving)


class SteppedBatch(ExponentBatch):
    """A batch on a large cube, whose steps are taken from Python.

    Args:
        working: The problem.
        rule: Chooses each step.
        mesh: The devices.
        tasks_per_device: The rows at each place on the axis "t".
        threads: How many threads share out a pass. More than one needs a mesh of one device.
        pool: Those threads.
    """

    def __init__(
        self,
        working: WorkingProblem,
        rule: ExponentUpdate,
        mesh: Mesh,
        tasks_per_device: int,
        threads: int,
        pool: Executor,
    ) -> None:
        cube = working.lattice
        parts = threads * mesh.shape["cube"]
        self._products = product_passes(cube, working.platform, parts)
        self._pointwise = PointwisePass.of(cube, working.platform, working.options.precision, parts)
        fastest = self._products[0] if self._products else self._pointwise
        super().__init__(
            working, rule, mesh, tasks_per_device, tasks_per_device * fastest.cost // parts
        )
        self._tasks_per_device = tasks_per_device
        self._threads = threads
        self._pool = pool
        # The pass that the last turn left unfinished, and the exponents that it is for.
        self._unfinished: tuple[np.ndarray, _PassInProgress] | None = None

    def advance(self, steps: int) -> tuple[LoopState, np.ndarray]:
        """Take up to `steps` steps, or a part of one, and stop as soon as a task pauses."""
        # Recording a step that does not move changes nothing, and proposes the first real one.
        propose = partial(record_and_propose, self._exponent_rule, self._constants)
        states = self.states
        states, step = propose(states, np.zeros(self.width, bool), states.memory, states.sums)
        moving_at_start = np.asarray(step.moving)
        for _ in range(steps):
            moving = np.asarray(step.moving)
            if not moving.any() or (moving != moving_at_start).any():
                break
            sums = self._sums_if_finished(np.stack(step.factor), moving)
            if sums is None:
                break
            states, step = propose(states, step.moving, step.memory, sums)
        return jax.tree.map(np.array, states), np.asarray(step.moving)

    def _sums_if_finished(self, exponents: np.ndarray, moving: np.ndarray) -> np.ndarray | None:
        """Work for one turn on the pass for these exponents, and give its sums if it has ended.

        The states do not change until then, so the next turn proposes the same exponents and goes
        on with the pass. If a task has joined or been halted, it begins again. `exponents`
        holds the coarse parts for all the rows, and then the fine parts.
        """
        exponents = np.where(moving[:, None, None], exponents, 0)
        if self._unfinished is None or self._unfinished[0].tobytes() != exponents.tobytes():
            self._unfinished = (exponents, self._pass_over_cube(exponents, moving))
        for _ in range(_CALLS_PER_TURN):
            sums = next(self._unfinished[1])
            if sums is not None:
                self._unfinished = None
                return sums
        return None

    def _pass_over_cube(self, exponents: np.ndarray, moving: np.ndarray) -> _PassInProgress:
        """The sums for each moving row, by the fastest pass that fits that row's own exponent."""
        matrices = exponents.sum(0)
        chosen = {row: self._fastest_pass(matrices[row]) for row in np.flatnonzero(moving)}
        sums = np.zeros_like(matrices)
        is_first_call = True
        for cube_pass in dict.fromkeys(chosen.values()):
            rows = [row for row in chosen if chosen[row] == cube_pass]
            for sums_of_part in self._calls(cube_pass, Exponent(*exponents)):
                if not is_first_call:
                    yield None
                is_first_call = False
                with np.errstate(all="ignore"):  # The rule rejects a step that has overflowed.
                    sums[rows] += sums_of_part()[rows]
        yield sums

    def _fastest_pass(self, exponent: np.ndarray) -> ExponentialPass:
        """The first pass by products whose range holds this exponent, or else the pointwise one."""
        fitting = (products for products in self._products if products.fits(exponent))
        return next(fitting, self._pointwise)

    def _calls(
        self, cube_pass: ExponentialPass, exponents: Exponent
    ) -> Iterator[Callable[[], np.ndarray]]:
        """Functions that each give the sums over some blocks, using all the threads or devices."""
        compiled = partial(
            compiled_pass(self._mesh, cube_pass), exponents, self._working.lattice.constraints
        )

        def on_one_thread(count: int, first: int) -> np.ndarray:
            return np.asarray(compiled(np.int64(first), np.int64(count)))

        def on_all_threads(count: int, first: int) -> np.ndarray:
            firsts = range(first, first + count * self._threads, count)
            return np.sum(list(self._pool.map(partial(on_one_thread, count), firsts)), axis=0)

        parts = self._threads * self._mesh.shape["cube"]
        max_count = blocks_per_call(cube_pass, self._working.platform, self._tasks_per_device)
        for first in range(0, cube_pass.block_count, max_count * parts):
            count = min(max_count, -(-(cube_pass.block_count - first) // parts))
            yield partial(on_one_thread if self._threads == 1 else on_all_threads, count, first)


def blocks_per_call(cube_pass: ExponentialPass, platform: str, tasks_per_device: int) -> int:
    """The most blocks that one device or thread takes in one compiled call."""
    work = _WORK_PER_CALL["cpu" if platform == "cpu" else "other"]
    return max(1, work // (cube_pass.block_cost * tasks_per_device))


@cache
def compiled_pass(mesh: Mesh, cube_pass: ExponentialPass) -> jax.stages.Wrapped:
    """The compiled function that adds up some blocks of a cube, for the exponent of each task.

    It takes the exponents, the constraints, the first block, and the number of blocks for each
    device along "cube". Only the (q + 1)^2 sums travel between devices.
    """

    def on_device(
        exponents: Exponent, constraints: Constraints, first: Array, count: Array
    ) -> Array:
        sums_for = partial(
            _sums_on_mesh, mesh, cube_pass, constraints=constraints, first=first, count=count
        )
        if len(exponents.fine) == 1:  # A batch of one would make slower products.
            return sums_for(Exponent(exponents.coarse[0], exponents.fine[0]))[None]
        return jax.vmap(sums_for)(exponents)

    in_specs = (_BY_TASK, _REPLICATED, _REPLICATED, _REPLICATED)
    return _compiled_on_mesh(on_device, mesh, in_specs)


@cache
def compiled_loop(mesh: Mesh, rule: ExponentUpdate, cube_pass: PointwisePass) -> jax.stages.Wrapped:
    """The compiled function that takes a chunk of steps: `iterate`, on every device of a mesh.

    It takes the constraints, the `LoopConstants`, the states and the most steps to take. It returns
    the states, and which tasks are still moving.
    """
    count = -(-cube_pass.block_count // mesh.shape["cube"])

    def on_device(
        constraints: Constraints, constants: LoopConstants, states: LoopState, steps: Array
    ) -> tuple[LoopState, Array]:
        def next_sums(no_masses: Array, exponent: Exponent) -> tuple[Array, Array]:
            return no_masses, _sums_on_mesh(mesh, cube_pass, exponent, constraints, 0, count)

        no_masses = jnp.zeros((len(states.t), 0))
        _, states, moving = iterate(next_sums, rule, constants, no_masses, states, steps)
        return states, moving

    return _compiled_on_mesh(on_device, mesh, (_REPLICATED, _REPLICATED, _BY_TASK, _REPLICATED))


def _compiled_on_mesh(
    on_device: Callable[..., object], mesh: Mesh, in_specs: tuple[PartitionSpec, ...]
) -> jax.stages.Wrapped:
    """A function of each device's tasks, compiled so that every process gets all the results."""
    on_mesh = jax.shard_map(
        on_device, mesh=mesh, in_specs=in_specs, out_specs=_BY_TASK, check_vma=False
    )
    everywhere = NamedSharding(mesh, _REPLICATED)
    return jax.jit(on_mesh, out_shardings=everywhere, compiler_options=pass_compiler_options())


def _sums_on_mesh(
    mesh: Mesh,
    cube_pass: ExponentialPass,
    exponent: Exponent,
    constraints: Constraints,
    first: Array | int,
    count: Array | int,
) -> Array:
    """The sums over `count` blocks for each device along "cube", from the block `first` on."""
    if mesh.shape["cube"] == 1:
        return cube_pass.sums(exponent, constraints, first, count)
    first = first + count * jax.lax.axis_index("cube").astype(int)
    return jax.lax.psum(cube_pass.sums(exponent, constraints, first, count), "cube")


@partial(jax.jit, static_argnums=0, compiler_options=compiler_options())
def record_and_propose(
    rule: ExponentUpdate,
    constants: LoopConstants,
    states: LoopState,
    moving: Array,
    memory: dict[str, Array],
    sums: Array,
) -> tuple[LoopState, Step[Exponent]]:
    """Record the step that each moving task has just taken, and propose its next."""
    states = jax.vmap(record_step)(states, moving, memory, sums)
    return states, jax.vmap(partial(rule.propose, constants))(states)
