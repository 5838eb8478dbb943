"""The accelerated sweep that stores no masses: whole jobs, and one pass beside a plain product."""

import itertools
import time
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np

import sls_jax as sls
from sls_jax.base.hardware import core_count
from sls_jax.kernels.cube.exponential import PointwisePass, product_passes
from sls_jax.solvers.multiplicative.exponent_batches import SteppedBatch

from .measuring import best_of, in_fresh_process, peak_gib, seconds, table


class Sizes(NamedTuple):
    """The sizes of the jobs.

    Attributes:
        warm_jobs: The q and the criterion of each sweep over ten values of t that is timed warm.
        large_jobs: The q and the number of values of t of each D sweep in a new process.
        pass_q: The cube whose single passes are timed.
        pointwise_dtypes: The types in which its pointwise pass is timed.
        weighted_q: The cube for the weighted A-criterion.
        tols: The tolerances to which that is solved.
        repeats: How often a warm time is taken. The shortest counts.
    """

    warm_jobs: tuple[tuple[int, str], ...]
    large_jobs: tuple[tuple[int, int], ...]
    pass_q: int
    pointwise_dtypes: tuple[str, ...]
    weighted_q: int
    tols: tuple[float, ...]
    repeats: int


FULL = Sizes(
    warm_jobs=((26, "D"), (26, "A"), (27, "D"), (27, "A")),
    large_jobs=((32, 10), (36, 1)),
    pass_q=30,
    pointwise_dtypes=("float64", "float32"),
    weighted_q=20,
    tols=(1e-3, 1e-5, 1e-7),
    repeats=5,
)
TINY = Sizes(
    warm_jobs=((21, "D"),),
    large_jobs=((2, 1),),
    pass_q=21,
    pointwise_dtypes=(),
    weighted_q=4,
    tols=(0.1,),
    repeats=1,
)
TEN_TS = np.linspace(0, 0.9, 10)


def weighted_a(q: int) -> Any:
    """The A-criterion with weights that are uniform on (0.7, 1.4)."""
    return sls.linear(np.diag(np.random.default_rng(0).uniform(0.7, 1.4, q)))


def checked_sweep(q: int, ts: np.ndarray, criterion: str, **options: Any) -> int:
    """The passes of an accelerated sweep, whose values must be those of the closed form."""
    found = sls.sweep(sls.binary(q), ts, criterion, accelerate=True, **options)
    for ours, best in zip(found, sls.sweep(sls.binary(q), ts, criterion), strict=True):
        assert ours.converged, ours
        assert -best.gap <= best.value - ours.value <= ours.gap + best.gap, (ours, best)
    return sum(each.iterations for each in found)


def warm_row(q: int, criterion: str, repeats: int, **options: Any) -> list[Any]:
    """The passes and the warm time of a sweep over ten values of t."""
    passes = checked_sweep(q, TEN_TS, criterion, **options)
    took = best_of(repeats, lambda: checked_sweep(q, TEN_TS, criterion, **options))
    return [q, criterion, passes, took, 1e9 * took / (passes * 2**q)]


def first_call(q: int, count: int) -> list[Any]:
    """The passes, the seconds and the peak memory of a D sweep, compiling included."""
    began = time.perf_counter()
    passes = checked_sweep(q, TEN_TS if count == 10 else np.array([0.5]), "D")
    return [q, count, passes, time.perf_counter() - began, peak_gib()]


def one_step(q: int, cube_pass: Any, dtype: str) -> None:
    """A whole call of `solve` that takes one step, by this pass."""
    with mock.patch.object(SteppedBatch, "_fastest_pass", return_value=cube_pass):
        found = sls.solve(sls.binary(q), 0.5, accelerate=True, max_iter=1, dtype=dtype)
    assert found.iterations == 1


def pass_rows(sizes: Sizes) -> Iterator[list[Any]]:
    """Each kind of pass, beside square matrix products with the flops of the three in a pass.

    They take turns, so that a noisy machine slows all alike.
    """
    q = sizes.pass_q
    side = round((3 * 2**q) ** (1 / 3))
    left, right = np.random.default_rng(0).random((2, side, side))
    with jax.enable_x64(True):
        on_device = jax.device_put((left, right))
    product = jax.jit(jax.numpy.matmul)

    def in_jax() -> None:
        with jax.enable_x64(True):
            product(*on_device).block_until_ready()

    cube = sls.binary(q).store
    works = {"a plain product, in JAX": in_jax}
    for products in product_passes(cube, "cpu", core_count()):
        name = "products on slabs of {} x {}".format(*products.layout.shape[1:])
        works[name] = partial(one_step, q, products, "float64")
    for dtype in sizes.pointwise_dtypes:
        pointwise = PointwisePass.of(cube, "cpu", np.dtype(dtype), core_count())
        works[f"pointwise, {dtype}"] = partial(one_step, q, pointwise, dtype)
    # NumPy's threads spin for a while after a product, which would slow whatever came next.
    works["a plain product, in NumPy"] = lambda: left @ right
    rounds = []
    for _ in range(3 * sizes.repeats):
        rounds.append([seconds(work) for work in works.values()])
        time.sleep(0.2)
    times = np.min(rounds, axis=0).tolist()
    for name, took in zip(works, times, strict=True):
        yield [name, took, 1e9 * took / 2**q, took / min(times[0], times[-1])]


def weighted_rows(sizes: Sizes) -> Iterator[list[Any]]:
    """The weighted A-criterion, whose exponent outgrows the products. The first call compiles."""
    space = sls.binary(sizes.weighted_q)
    criterion = weighted_a(space.q)
    found = []

    def solve(tol: float) -> None:
        found.append(sls.solve(space, 0.5, criterion, accelerate=True, tol=tol))

    for tol in sizes.tols:
        solve(tol)
        took = seconds(lambda tol=tol: solve(tol))
        yield [f"{tol:g}", f"{found[-1].iterations:,}", took, found[-1].status]


def main(sizes: Sizes) -> None:
    headings = ("q", "criterion", "passes", "seconds", "ns for each point and pass")
    rows = (warm_row(*job, sizes.repeats) for job in sizes.warm_jobs)
    table("Ten values of t without masses", headings, rows)
    headings = ("work", "seconds", "ns for each point", "times the faster plain product")
    table(f"One pass at q = {sizes.pass_q}", headings, pass_rows(sizes))
    headings = ("tol", "passes", "seconds", "status")
    table(f"Weighted A at q = {sizes.weighted_q}, accelerated", headings, weighted_rows(sizes))
    rows = itertools.starmap(lambda *job: in_fresh_process(first_call, *job), sizes.large_jobs)
    table("D in a new process", ("q", "values of t", "passes", "seconds", "peak, GiB"), rows)
