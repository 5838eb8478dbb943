"""The multiplicative method on the cube, from a start with no symmetry, through `sweep` itself."""

import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import sls_jax as sls

from .measuring import best_of, in_fresh_process, peak_gib, seconds, table


class Sizes(NamedTuple):
    """The sizes of the cubes in each table.

    Attributes:
        step_qs: For the cost of one step.
        max_steps: The most steps that are timed.
        stored_q: For the comparison with a stored matrix.
        scaling_q: For the comparison with scaling an array in place.
        t_count: The values of t in the long grid, at q = 10.
        peak_q: For the peak of memory.
        peak_cases: The dtype of the masses, and whether the start is uneven.
    """

    step_qs: range
    max_steps: int
    stored_q: int
    scaling_q: int
    t_count: int
    peak_q: int
    peak_cases: tuple[tuple[str, bool], ...]


FULL = Sizes(
    step_qs=range(16, 27, 2),
    max_steps=500,
    stored_q=20,
    scaling_q=24,
    t_count=1000,
    peak_q=28,
    peak_cases=(("float64", False), ("float64", True), ("float32", False)),
)
TINY = Sizes(
    step_qs=range(10, 11),
    max_steps=16,
    stored_q=10,
    scaling_q=10,
    t_count=5,
    peak_q=4,
    peak_cases=(("float32", True),),
)

FOUR_T = (0.0, 0.3, 0.6, 0.9)


def uneven_start(q: int, dtype: Any = np.float64) -> np.ndarray:
    """Seeded masses for the cube, with no symmetry."""
    start = np.random.default_rng(0).random(2**q - 1, dtype)
    start += 0.5
    return start


def step_cost(
    q: int, ts: tuple[float, ...], max_steps: int, **options: Any
) -> tuple[float, float, float]:
    """Nanoseconds for each point and step, busy cores, and seconds spent compiling.

    The first is the difference between a long sweep and a short one, so it includes the driver
    and its scans, and leaves out loading the start and summing up the result.
    """
    space = sls.binary(q)
    start = uneven_start(q)
    steps = int(np.clip(2**30 // (len(ts) * 2**q), 16, max_steps))

    def sweep(count: int) -> None:
        found = sls.sweep(
            space, ts, method="multiplicative", start=start, max_iter=count, **options
        )
        assert all(each.iterations == count for each in found)

    first = seconds(lambda: sweep(2))
    short = best_of(3, lambda: sweep(2))
    wall = time.perf_counter()
    processor = time.process_time()
    long = best_of(3, lambda: sweep(2 + steps))
    cores = (time.process_time() - processor) / (time.perf_counter() - wall)
    return (long - short) / (steps * len(ts) * 2**q) * 1e9, cores, max(0.0, first - short)


def stored_step(xp: Any, X: Any, p: Any, t: Any) -> tuple[Any, Any]:
    """One D step on the stored matrix: two BLAS products and no Python loop over points."""
    g = p @ X
    inverse = xp.linalg.inv((X.T * p) @ X - t * xp.outer(g, g))
    pull = inverse @ g
    psi = xp.einsum("ij,ij->i", X @ inverse, X) - 2 * t * (X @ pull) + t * g @ pull
    return p * psi / X.shape[1], psi.max() - X.shape[1]


def stored_costs(q: int) -> tuple[float, float]:
    """Nanoseconds for each point of `stored_step`, in NumPy and compiled."""
    X = sls.binary(q).points
    p = uneven_start(q)
    p /= p.sum()
    plain = best_of(3, lambda: [stored_step(np, X, p, t) for t in FOUR_T])
    with jax.enable_x64(True):
        step = jax.jit(jax.vmap(lambda X, p, t: stored_step(jnp, X, p, t), (None, 0, 0)))
        arguments = jnp.asarray(X), jnp.tile(p, (4, 1)), jnp.array(FOUR_T)
        compiled = best_of(4, lambda: jax.block_until_ready(step(*arguments)))
    return plain / (4 * 2**q) * 1e9, compiled / (4 * 2**q) * 1e9


def scaling_cost(q: int) -> float:
    """Nanoseconds for each point to scale an array in place, which no step can beat."""
    with jax.enable_x64(True):
        scale: Callable[..., Any] = jax.jit(jnp.multiply, donate_argnums=0)
        held = [jnp.ones(2**q)]
        return (
            best_of(30, lambda: held.append(scale(held.pop(), 1.0001).block_until_ready()))
            / 2**q
            * 1e9
        )


def numpy_sweep(q: int, ts: np.ndarray, start: np.ndarray) -> list[int]:
    """The steps that a NumPy loop takes to converge at each t."""
    X = sls.binary(q).points
    counts = []
    for t in ts:
        p = start / start.sum()
        count = 0
        while True:
            following, gap = stored_step(np, X, p, t)
            if gap <= 1e-10 * q:
                break
            # Without the floor NumPy meets subnormal numbers, which are slow; XLA flushes them.
            p = np.maximum(following, 1e-200)
            count = count + 1
        counts.append(count)
    return counts


def long_grid(t_count: int) -> list[Any]:
    """The seconds for many values of t: a NumPy loop's, ours at first and warm, and the ratio."""
    q = 10
    ts = np.linspace(0, 0.9, t_count)
    start = uneven_start(10)
    ours = []
    theirs = []

    def sweep() -> None:
        ours[:] = sls.sweep(sls.binary(q), ts, method="multiplicative", start=start)

    first = seconds(sweep)
    warm = best_of(2, sweep)
    # The loop would take minutes, so it takes every tenth t and is scaled by the steps taken.
    plain = seconds(lambda: theirs.extend(numpy_sweep(q, ts[4::10], start)))
    plain *= sum(each.iterations for each in ours) / sum(theirs)
    # A task whose certificate just misses, once rounding is allowed for, goes 1/64 further.
    for each, steps in zip(ours[4::10], theirs, strict=True):
        assert 0.999 * steps - 1 <= each.iterations <= (1.001 + 1 / 64) * steps + 1
    return [plain, first, warm, plain / warm]


def peak_memory(q: int, dtype: str, uneven: bool) -> float:
    """The GiB that a few steps need."""
    warnings.simplefilter("ignore", sls.ConvergenceWarning)
    start = uneven_start(q, np.float32) if uneven else None
    sls.solve(sls.binary(q), 0.5, method="multiplicative", start=start, max_iter=5, dtype=dtype)
    return peak_gib()


def across_sizes(sizes: Sizes) -> Iterator[list[Any]]:
    """The cost of a step for four values of t and for one, at each q."""
    for q in sizes.step_qs:
        four, cores, compiling = step_cost(q, FOUR_T, sizes.max_steps)
        one, one_cores, _ = step_cost(q, (0.5,), sizes.max_steps)
        yield [q, four, cores, one, one_cores, compiling]


def beside_stored_matrix(q: int, max_steps: int) -> list[tuple[str, float, float]]:
    """The cost of a step in each version, and how many times faster than NumPy that is."""
    plain, compiled = stored_costs(q)
    costs = {
        "NumPy, stored matrix": plain,
        "jit(vmap), stored matrix": compiled,
        "sls_jax": step_cost(q, FOUR_T, max_steps)[0],
        "sls_jax, float32": step_cost(q, FOUR_T, max_steps, dtype="float32", tol=1e-30)[0],
    }
    return [(version, cost, plain / cost) for version, cost in costs.items()]


def peaks(sizes: Sizes) -> Iterator[list[Any]]:
    """The peak of memory in each case."""
    for dtype, uneven in sizes.peak_cases:
        start = f"{4 * 2**sizes.peak_q / 2**30:.2g} GiB array" if uneven else "uniform"
        yield [dtype, start, in_fresh_process(peak_memory, sizes.peak_q, dtype, uneven)]


def main(sizes: Sizes) -> None:
    print(f"\nDevices: {jax.devices()}")
    headings = (
        "q",
        "4 t: ns per point",
        "busy cores",
        "1 t: ns per point",
        "busy cores",
        "compiling, s",
    )
    table("One step", headings, across_sizes(sizes))

    rows = beside_stored_matrix(sizes.stored_q, sizes.max_steps)
    table(f"q = {sizes.stored_q}, four t", ("version", "ns per point", "times NumPy"), rows)

    floor = scaling_cost(sizes.scaling_q)
    ours = step_cost(sizes.scaling_q, (0.5,), sizes.max_steps)[0]
    headings = ("scaling in place, ns", "one step, ns", "ratio")
    table(f"q = {sizes.scaling_q}, one t", headings, [(floor, ours, ours / floor)])

    headings = ("NumPy loop, s", "first call, s", "warm, s", "ratio")
    table(f"{sizes.t_count:,} t at q = 10", headings, [long_grid(sizes.t_count)])
    table(f"q = {sizes.peak_q}, one t", ("masses", "start", "peak, GiB"), peaks(sizes))
