"""Passes over a whole cube, a few slabs at a time, that store neither its points nor its values.

As in `slabs`, the entries of a point x fall into the groups a, b and c, and one value of a is a
slab. A point belongs to the space if it is not the null point x = 0, and meets the constraints.

`stream_scan` finds the maximum of a quadratic over the space: the devices take the maximum of each
slab, and the host then finds the point that has it, in the best slabs alone. The other passes make
uniform masses, or reduce masses p that lie on a device to their totals by the number of ones, or
to their *sums*, which are those of p z z' with z = (x, 1). There `first` is the number of the first
slab given.
"""

from collections.abc import Callable, Iterator
from functools import cache, partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Bool, Float

from ...base.algebra import EPSILON, Array, matmul
from ...base.cluster import exchange_messages
from ...base.hardware import Devices, compiler_options, float64_for, float64_on, local_devices_of
from ...criteria.moments import Quadratic
from ..interface import Scan, ScanProgress
from .constraints import Constraints
from .digits import all_cube_entries, digits_within, entries_of_ids
from .slabs import SlabKernel, sum_pairwise_tables

# A scan's slabs hold at most this many points, and the group c has at most this many values.
_MAX_SLAB_POINTS = 2**13
_MAX_C_COUNT = 2**8
# A scan has about this many slabs or more, where the cube is large enough.
_TARGET_SLAB_COUNT = 2**11
# The most terms in the unrolled loop: for each b, one for the value and one for each constraint.
_MAX_UNROLLED_TERMS = 64
# The host looks into this many slabs at a time, so that their values stay in the cache.
_SLABS_PER_BLOCK = 32
# The pairs (a, c) that a device takes in one call of the scan.
_CPU_PAIRS_PER_CALL = 2**19
_ACCELERATOR_PAIRS_PER_CALL = 2**24
# By default XLA uses only half of a CPU's widest registers.
_CPU_SCAN_OPTIONS = {"xla_cpu_prefer_vector_width": 512}


def stream_scan(
    layout: SlabKernel,
    quadratic: Quadratic,
    constraints: Constraints,
    count: int,
    devices: Devices,
    report: ScanProgress,
    one_per_slab: bool = True,
) -> Scan:
    """The maximum of a quadratic over the space, and other points where it is large.

    Args:
        layout: The division of the cube into slabs, from `scan_layout`.
        quadratic: The function to maximise.
        constraints: The constraints that a point must meet.
        count: The most points to return.
        devices: The devices among which the slabs are divided, in this process or in several.
        report: A function that is told what fraction of the scan is done, or None.
        one_per_slab: Whether each point is the best of a different slab, which spreads them over
            the cube. Otherwise they are the best of the whole cube.
    """
    best_slabs = Scan(np.zeros(0), np.zeros(0, np.int64))  # Its ids are those of slabs.
    quadratic = Quadratic._make(np.asarray(part, np.float64) for part in quadratic)
    if len(local_devices_of(devices)) < len(devices):
        exchange_messages()  # A process that has failed says so here, and leaves none waiting.
    slab_count = layout.shape[0]
    with float64_on(local_devices_of(devices)[0]):
        calls = _scan_calls(layout, quadratic, constraints, devices)
        pending = next(calls, None)
        while pending is not None:
            slabs = pending[0]
            maxima = np.asarray(pending[1])
            pending = next(calls, None)  # The device works ahead while the host sorts.
            threshold = best_slabs.values[-1] if len(best_slabs.ids) == count else -np.inf
            is_better = maxima > threshold
            values = np.append(best_slabs.values, maxima[is_better])
            best_slabs = Scan(values, np.append(best_slabs.ids, slabs[is_better])).top(count)
            if report is not None:
                report(1.0 if pending is None else float(slabs[-1] + 1) / slab_count)
    if one_per_slab:
        return _best_points(layout, quadratic, constraints, best_slabs.ids)
    return _best_of_all_points(layout, quadratic, constraints, best_slabs.ids, count)


def _scan_calls(
    layout: SlabKernel, quadratic: Quadratic, constraints: Constraints, devices: Devices
) -> Iterator[tuple[np.ndarray, Array]]:
    """The slabs of each call of the scan, in rising order, and their maxima on the devices.

    A single CPU skips the slabs that lie wholly outside a limit. Other devices would outrun the
    host that picks those out.
    """
    slabs_per_device = slabs_per_call(layout, len(devices))
    if len(constraints.matrix) and len(devices) == 1 and devices[0].platform == "cpu":
        for slabs in _slabs_within_limits(layout, constraints, slabs_per_device):
            yield slabs, _compiled_slab_maxima(layout)(quadratic, constraints, slabs)
        return
    maxima_from = compiled_scan(layout, slabs_per_device, devices)
    stride = slabs_per_device * len(devices)
    for first in range(0, layout.shape[0], stride):
        yield first + np.arange(stride), maxima_from(quadratic, constraints, np.int64(first))


def _slabs_within_limits(
    layout: SlabKernel, constraints: Constraints, width: int
) -> Iterator[np.ndarray]:
    """Blocks of `width` slabs, which include all that hold a point of the space.

    A slab is left out if it breaks a limit even with the lightest entries b and c, by more than
    any rounding. The last block is filled up with slabs past the end of the cube.
    """
    slab_count = layout.shape[0]
    matrix, limits = constraints
    a_columns = layout.columns[0]
    own_loads = matrix[:, : a_columns.start]
    lightest = np.minimum(own_loads, 0) if layout.levels == 2 else -np.abs(own_loads)
    rounding = 4 * layout.q * EPSILON * (np.abs(matrix).sum(1) + np.abs(limits))
    room = limits - lightest.sum(1) + rounding
    # The load of a slab is that of its low digits, from a table, plus that of its high digits.
    low_digits = min(layout.a_digits, digits_within(layout.levels, width))
    low_matrix = matrix[:, a_columns][:, :low_digits]
    high_matrix = matrix[:, a_columns][:, low_digits:]
    low_loads = all_cube_entries(layout.levels, low_digits) @ low_matrix.T
    waiting = np.zeros(0, np.int64)
    for high, first in enumerate(range(0, slab_count, len(low_loads))):
        entries = entries_of_ids(np.array([high]), layout.levels, layout.a_digits - low_digits)
        is_outside = (low_loads + entries @ high_matrix.T > room).any(1)
        waiting = np.append(waiting, first + np.flatnonzero(~is_outside))
        if len(waiting) > width:
            yield waiting[:width]
            waiting = waiting[width:]
    yield np.append(waiting, np.full(width - len(waiting), slab_count))


@cache
def _compiled_slab_maxima(layout: SlabKernel) -> jax.stages.Wrapped:
    """`slab_maxima` on one CPU, as a jitted function of a quadratic, constraints and any slabs."""
    return jax.jit(partial(slab_maxima, layout), compiler_options=_CPU_SCAN_OPTIONS)


def scan_layout(q: int, levels: int, constraint_count: int, platform: str) -> SlabKernel:
    """The division of a cube into slabs that suits a scan.

    The slabs are small, since each yields one point. So is the group b, since the loop over its
    values is unrolled for every constraint.
    """
    wanted_digits = max(q - digits_within(levels, _TARGET_SLAB_COUNT), min(q, 2))
    slab_digits = min(digits_within(levels, _MAX_SLAB_POINTS), wanted_digits)
    max_b_count = max(levels, _MAX_UNROLLED_TERMS // (1 + max(1, constraint_count)))
    b_digits = min(digits_within(levels, max_b_count), slab_digits // 2)
    max_c_count = _MAX_C_COUNT
    if platform == "cpu" and constraint_count:  # The tables of loads must fit the cache too.
        max_c_count //= 2
    c_digits = min(slab_digits - b_digits, digits_within(levels, max_c_count))
    pairs_per_call = _CPU_PAIRS_PER_CALL if platform == "cpu" else _ACCELERATOR_PAIRS_PER_CALL
    return SlabKernel(q, levels, b_digits, c_digits, levels**b_digits * pairs_per_call)


def slabs_per_call(layout: SlabKernel, device_count: int) -> int:
    """The number of slabs that each device takes in one call of the compiled scan."""
    slab_count, b_count, c_count = layout.shape
    equal_part = -(-slab_count // device_count)  # Rounded up.
    return min(equal_part, layout.step_points // (b_count * c_count))


@cache
def compiled_scan(
    layout: SlabKernel, slabs_per_device: int, devices: Devices
) -> jax.stages.Wrapped:
    """`slab_maxima` as a jitted function of a quadratic, the constraints and the first slab.

    Each device takes the next `slabs_per_device` slabs, and sends back only their maxima.
    """
    mesh = Mesh(np.array(devices), ("cube",))

    def device_maxima(quadratic: Quadratic, constraints: Constraints, first: Array) -> Array:
        start = first + slabs_per_device * jax.lax.axis_index("cube").astype(first.dtype)
        return slab_maxima(layout, quadratic, constraints, start + jnp.arange(slabs_per_device))

    sharded = jax.shard_map(
        device_maxima,
        mesh=mesh,
        in_specs=PartitionSpec(),
        out_specs=PartitionSpec("cube"),
        check_vma=False,
    )
    replicated = NamedSharding(mesh, PartitionSpec())
    options = compiler_options()
    if devices[0].platform == "cpu":
        options |= _CPU_SCAN_OPTIONS
    return jax.jit(sharded, out_shardings=replicated, compiler_options=options)


def slab_maxima(
    layout: SlabKernel, quadratic: Quadratic, constraints: Constraints, slabs: Array
) -> Array:
    """The largest value of a quadratic over the space's points in each slab, or -inf if none."""
    u, v, w = layout.tables(quadratic, slabs)  # The value is U[a, b] + V[a, c] + W[b, c].
    slack, loads = slab_constraint_loads(layout, constraints, slabs)

    def values_at(b: int) -> Array:
        """U + W for each (a, c) at this value of b, or -inf where the space lacks the point."""
        tests = [loads[k, b][None, :] <= slack[k][:, None] for k in range(len(slack))]
        if b == 0:  # The null point is left out.
            tests.append((slabs > 0)[:, None] | (np.arange(w.shape[1]) > 0)[None, :])
        values = u[:, b, None] + w[None, b]
        if not tests:
            return values
        return jnp.where(reduce(jnp.logical_and, tests), values, -jnp.inf)

    # Unrolled, the maximum over b fuses into one vectorised pass that stores only its result.
    # A select is one instruction, where jnp.maximum also looks for NaN and takes twice as long.
    best = values_at(0)
    for b in range(1, len(w)):
        values = values_at(b)
        best = jnp.where(best > values, best, values)
    # The last call of a scan may reach past the end of the cube.
    return jnp.where(slabs < layout.shape[0], (best + v).max(1), -jnp.inf)


def slab_constraint_loads(
    layout: SlabKernel, constraints: Constraints, slabs: Array
) -> tuple[Float[Array, "r a"], Float[Array, "r b c"]]:
    """The two sides of each constraint, split between the slabs and the points within a slab.

    The *load* of some entries is their part of A x, and the *slack* is the limit less that load.

    Returns:
        The slack that the entries a of each slab leave, and the load of each (b, c). A point meets
        the constraint if its load is at most its slab's slack.
    """
    groups = zip(layout.columns, layout.groups(slabs, np.float64), strict=True)
    a_loads, b_loads, c_loads = (
        matmul(constraints.matrix[:, columns], entries.T) for columns, entries in groups
    )
    return constraints.upper_limits[:, None] - a_loads, b_loads[:, :, None] + c_loads[:, None, :]


def _best_points(
    layout: SlabKernel, quadratic: Quadratic, constraints: Constraints, slabs: np.ndarray
) -> Scan:
    """The best point of each of these slabs. On the device, this search would triple the time."""
    maxima = np.zeros(len(slabs))
    ids = np.zeros(len(slabs), np.int64)
    for first in range(0, len(slabs), _SLABS_PER_BLOCK):
        block = slice(first, first + _SLABS_PER_BLOCK)
        values = _values_in_slabs(layout, quadratic, constraints, slabs[block])
        maxima[block] = values.max(1)
        ids[block] = slabs[block] * values.shape[1] + values.argmax(1)
    return Scan(maxima, ids).top(len(slabs))


def _best_of_all_points(
    layout: SlabKernel,
    quadratic: Quadratic,
    constraints: Constraints,
    slabs: np.ndarray,
    count: int,
) -> Scan:
    """The best `count` points of these slabs, which come in falling order of their maxima."""
    best = Scan(np.zeros(0), np.zeros(0, np.int64))
    for first in range(0, len(slabs), _SLABS_PER_BLOCK):
        block = slabs[first : first + _SLABS_PER_BLOCK]
        values = _values_in_slabs(layout, quadratic, constraints, block)
        threshold = best.values[-1] if len(best.ids) == count else -np.inf
        better = np.flatnonzero(values > threshold)
        if not better.size:
            break
        rows, columns = np.divmod(better, values.shape[1])
        ids = np.append(best.ids, block[rows] * values.shape[1] + columns)
        best = Scan(np.append(best.values, values.ravel()[better]), ids).top(count)
    return best


def _values_in_slabs(
    layout: SlabKernel, quadratic: Quadratic, constraints: Constraints, slabs: np.ndarray
) -> Float[np.ndarray, "slabs points"]:
    """The quadratic at every point of these slabs, or -inf where the space lacks the point."""
    values = np.asarray(sum_pairwise_tables(*layout.tables(quadratic, slabs)))
    for slack, loads in zip(*slab_constraint_loads(layout, constraints, slabs), strict=True):
        values[loads > slack[:, None, None]] = -np.inf
    values[slabs == 0, 0, 0] = -np.inf  # The null point.
    return values.reshape(len(slabs), layout.shape[1] * layout.shape[2])


@partial(jax.jit, static_argnames=("leading_shape", "dtype"))
def fill_uniform_masses(
    kernel: SlabKernel,
    constraints: Constraints,
    mass: float,
    first: int,
    leading_shape: tuple[int, ...],
    dtype: np.dtype,
) -> Float[Array, "... b c"]:
    """Slabs with the same mass at each point of the space, and zero elsewhere.

    Args:
        kernel: The division of the cube into slabs.
        constraints: The constraints that a point must meet.
        mass: The mass of each point.
        first: The number of the first slab. Slabs past the end of the cube are all zero.
        leading_shape: The result's leading axes: the number of slabs, after any ones.
        dtype: The type of the masses.
    """
    allowed = allowed_in_slabs(kernel, constraints, jnp.arange(leading_shape[-1]) + first)
    masses = jnp.where(allowed, jnp.asarray(mass).astype(dtype), 0)
    return masses.reshape(*leading_shape, *kernel.shape[1:])


def allowed_in_slabs(
    layout: SlabKernel, constraints: Constraints, slabs: Array
) -> Bool[Array, "a b c"]:
    """Which ids of these slabs are points of the space. None is, past the end of the cube."""
    slab_count, b_count, c_count = layout.shape
    ids_in_slab = np.arange(b_count * c_count).reshape(1, b_count, c_count)
    is_nonnull = (slabs > 0)[:, None, None] | (ids_in_slab > 0)
    allowed = is_nonnull & (slabs < slab_count)[:, None, None]
    for slack, loads in zip(*slab_constraint_loads(layout, constraints, slabs), strict=True):
        allowed &= loads[None] <= slack[:, None, None]
    return allowed


def unit_mass_sums(kernel: SlabKernel, constraints: Constraints) -> Float[np.ndarray, "q+1 q+1"]:
    """The sums of a mass of 1 at each point of the space. They are whole numbers, and so exact."""
    slab_count = kernel.shape[0]
    width = kernel.step_width(slab_count)
    sums = np.zeros((kernel.q + 1, kernel.q + 1))
    with float64_for(kernel.levels**kernel.q):
        for first in range(0, slab_count, width):
            sums += np.asarray(_unit_mass_sums_of_slabs(kernel, constraints, first, width))
    return sums


@partial(jax.jit, static_argnames="count", compiler_options=compiler_options())
def _unit_mass_sums_of_slabs(
    kernel: SlabKernel, constraints: Constraints, first: int, count: int
) -> Array:
    """The part of `unit_mass_sums` that comes from `count` slabs."""
    masses = fill_uniform_masses(kernel, constraints, 1.0, first, (count,), np.dtype(float))
    return kernel.sums(masses, first)


@jax.jit
def class_totals_on_device(kernel: SlabKernel, masses: Array, first: int) -> Float[Array, "q+1"]:
    """The total mass on the points with 0, ..., q ones, over some slabs of a binary cube."""
    _, b_count, c_count = kernel.shape
    class_count = kernel.q + 1
    ones_in_b = np.bitwise_count(np.arange(b_count)).astype(int)
    ones_in_c = np.bitwise_count(np.arange(c_count)).astype(int)
    c_indicators = np.eye(kernel.c_digits + 1, dtype=masses.dtype)[ones_in_c]
    # The ones within a slab, for each value of b with each number of ones in c.
    ones_in_slab = ones_in_b[:, None] + np.arange(kernel.c_digits + 1)
    slab_indicators = np.eye(class_count)[ones_in_slab].reshape(-1, class_count)

    def totals(block: Array, start: Array) -> Array:
        by_ones_in_c = matmul(block.reshape(-1, c_count), c_indicators).astype(np.float64)
        ones_in_a = jax.lax.population_count(jnp.arange(len(block)) + start)
        classes = ones_in_a[:, None] + jnp.arange(class_count)[None]
        by_ones_in_slab = matmul(by_ones_in_c.reshape(len(block), -1), slab_indicators)
        # No point has more than q ones, so the entries that are dropped are zero.
        return jnp.zeros(class_count).at[classes].add(by_ones_in_slab, mode="drop")

    return _sum_over_blocks(totals, masses, first, kernel.step_width(masses.shape[-3]))


@jax.jit
def split_sums_on_device(
    kernel: SlabKernel, masses: Array, first: int, unit: float
) -> Float[Array, "2 q+1 q+1"]:
    """The sums over some slabs in two parts, which together have about twice the precision.

    Each mass is split into the nearest multiple of `unit`, and the rest. The sums of the multiples
    come first, and round nothing if the unit is that of `exact_summation_unit`.
    """

    def sums(block: Array, start: Array) -> Array:
        block = block.astype(np.float64)
        multiples = jnp.floor(block * (1 / unit) + 0.5) * unit
        return jnp.stack([kernel.sums(multiples, start), kernel.sums(block - multiples, start)])

    width = kernel.step_width(masses.shape[-3], memory_multiple=8)
    return _sum_over_blocks(sums, masses, first, width)


def _sum_over_blocks(
    summary: Callable[[Array, Array], Array], masses: Array, first: int, width: int
) -> Array:
    """The total of a summary over blocks of slabs, taken in turn to keep the scratch memory small.

    Args:
        summary: A function of a block of masses, and of the number of the block's first slab.
        masses: Some slabs, perhaps with a leading axis of length 1.
        first: The number of the first of those slabs.
        width: The number of slabs in a block.
    """
    masses = masses.reshape(masses.shape[-3:])
    blocks = masses.reshape(-1, width, *masses.shape[1:])
    starts = jnp.arange(0, len(masses), width) + first
    if len(blocks) == 1:
        return summary(masses, starts[0])
    return jax.lax.map(lambda pair: summary(*pair), (blocks, starts)).sum(0)
