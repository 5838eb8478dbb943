"""The multiplicative method on the cube, from a start with no symmetry, through `sweep` itself."""

import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import sls_jax as sls

from .measuring import best_of, in_fresh_process, peak_gib, seconds, table

FOUR_T = (0.0, 0.3, 0.6, 0.9)


def uneven_start(q: int, dtype: Any = np.float64) -> np.ndarray:
    start = np.random.default_rng(0).random(2**q - 1, dtype)
    start += 0.5
    return start


def step_cost(q: int, ts: tuple[float, ...], **options: Any) -> tuple[float, float, float]:
    """Nanoseconds for each point and step, busy cores, and seconds spent compiling.

    The first is the difference between a long run and a short one, so it includes the driver and
    its scans, and leaves out loading the start and summing up the result.
    """
    space, start = sls.binary(q), uneven_start(q)
    steps = int(np.clip(2**30 // (len(ts) * 2**q), 16, 500))

    def run(count: int) -> None:
        found = sls.sweep(
            space, ts, method="multiplicative", start=start, max_iter=count, **options
        )
        assert all(each.iterations == count for each in found)

    first, short = seconds(lambda: run(2)), best_of(3, lambda: run(2))
    wall, processor = time.perf_counter(), time.process_time()
    long = best_of(3, lambda: run(2 + steps))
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
    X, p = sls.binary(q).points, uneven_start(q)
    p /= p.sum()
    plain = best_of(3, lambda: [stored_step(np, X, p, t) for t in FOUR_T])
    with jax.enable_x64(True):
        step = jax.jit(jax.vmap(lambda X, p, t: stored_step(jnp, X, p, t), (None, 0, 0)))
        arguments = jnp.asarray(X), jnp.tile(p, (4, 1)), jnp.array(FOUR_T)
        compiled = best_of(4, lambda: jax.block_until_ready(step(*arguments)))
    return plain / (4 * 2**q) * 1e9, compiled / (4 * 2**q) * 1e9


def scaling_cost(q: int) -> float:
    with jax.enable_x64(True):
        scale: Callable[..., Any] = jax.jit(jnp.multiply, donate_argnums=0)
        held = [jnp.ones(2**q)]
        return (
            best_of(30, lambda: held.append(scale(held.pop(), 1.0001).block_until_ready()))
            / 2**q
            * 1e9
        )


def numpy_sweep(q: int, ts: np.ndarray, start: np.ndarray) -> list[int]:
    X, counts = sls.binary(q).points, []
    for t in ts:
        p, count = start / start.sum(), 0
        while True:
            following, gap = stored_step(np, X, p, t)
            if gap <= 1e-10 * q:
                break
            # Without the floor NumPy meets subnormal numbers, which are slow; XLA flushes them.
            p, count = np.maximum(following, 1e-200), count + 1
        counts.append(count)
    return counts


def long_grid() -> list[Any]:
    q, ts, start = 10, np.linspace(0, 0.9, 1000), uneven_start(10)
    ours, theirs = [], []

    def run() -> None:
        ours[:] = sls.sweep(sls.binary(q), ts, method="multiplicative", start=start)

    first, warm = seconds(run), best_of(2, run)
    # The loop would take minutes, so it runs on every tenth t and is scaled by the steps taken.
    plain = seconds(lambda: theirs.extend(numpy_sweep(q, ts[4::10], start)))
    plain *= sum(each.iterations for each in ours) / sum(theirs)
    # A run whose certificate just misses, once rounding is allowed for, goes 1/64 further.
    for each, steps in zip(ours[4::10], theirs, strict=True):
        assert 0.999 * steps - 1 <= each.iterations <= (1.001 + 1 / 64) * steps + 1
    return [plain, first, warm, plain / warm]


def peak_at_28(dtype: str, uneven: bool) -> float:
    warnings.simplefilter("ignore", sls.ConvergenceWarning)
    start = uneven_start(28, np.float32) if uneven else None
    sls.solve(sls.binary(28), 0.5, method="multiplicative", start=start, max_iter=5, dtype=dtype)
    return peak_gib()


def across_sizes() -> Iterator[list[Any]]:
    for q in range(16, 27, 2):
        four, cores, compiling = step_cost(q, FOUR_T)
        one, one_cores, _ = step_cost(q, (0.5,))
        yield [q, four, cores, one, one_cores, compiling]


def main() -> None:
    print(f"\nDevices: {jax.devices()}")
    headings = (
        "q",
        "4 t: ns per point",
        "busy cores",
        "1 t: ns per point",
        "busy cores",
        "compiling, s",
    )
    table("One step", headings, across_sizes())
    (plain, compiled), ours = stored_costs(20), step_cost(20, FOUR_T)[0]
    rows = [
        ("NumPy, stored matrix", plain),
        ("jit(vmap), stored matrix", compiled),
        ("sls_jax", ours),
    ]
    rows.append(("sls_jax, float32", step_cost(20, FOUR_T, dtype="float32", tol=1e-30)[0]))
    table(
        "q = 20, four t",
        ("version", "ns per point", "times NumPy"),
        [(*row, plain / row[1]) for row in rows],
    )
    floor, ours = scaling_cost(24), step_cost(24, (0.5,))[0]
    table(
        "q = 24, one t",
        ("scaling in place, ns", "one step, ns", "ratio"),
        [(floor, ours, ours / floor)],
    )
    table(
        "1,000 t at q = 10", ("NumPy loop, s", "first call, s", "warm, s", "ratio"), [long_grid()]
    )
    cases = (("float64", False), ("float64", True), ("float32", False))
    peaks = (
        (dtype, "1 GiB array" if uneven else "uniform", in_fresh_process(peak_at_28, dtype, uneven))
        for dtype, uneven in cases
    )
    table("q = 28, one t", ("masses", "start", "peak, GiB"), peaks)
