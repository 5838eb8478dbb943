"""Check the answers on a real GPU, and print its speed: `scripts/bench gpu-check`.

Each kind of work that a GPU does is checked against the closed form. Where there is none, it is
checked against the CPU. A wrong answer ends the command with an error.
"""

import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

import sls_jax as sls
from sls_jax.base.hardware import find_devices

from .measuring import seconds, table
from .no_masses import weighted_a


class Sizes(NamedTuple):
    """The device, and the q of each job.

    Attributes:
        device: The platform to check. All its devices are used.
        product_qs: The cubes for the sweep by matrix products. An odd q takes smaller slabs.
        small_q: The cube for a long grid of t, and for the jobs that the CPU must check.
        stored_q: The cube for the paper's update, which stores its masses.
        t_count: The values of t in the long grid.
        dtypes: The types of the masses.
    """

    device: str
    product_qs: tuple[int, ...]
    small_q: int
    stored_q: int
    t_count: int
    dtypes: tuple[str, ...]


FULL = Sizes("gpu", (28, 33, 34), 20, 24, 256, ("float64", "float32"))
TINY = Sizes("cpu", (), 4, 4, 1, ("float32",))
TINY_LEAVES_OUT = "the GPU. The checks are made on the CPU."
# The values of t of the short sweeps.
TS = [0.0, 0.5]


class Job(NamedTuple):
    """A sweep on the device, and the solutions that it must agree with."""

    name: str
    q: int
    sweep: Callable[[], Any]
    reference: Callable[[], Any]


def jobs(sizes: Sizes) -> Iterator[Job]:
    """One job for each compiled program."""

    def job(name: str, space: Any, ts: Any, criterion: Any, **options: Any) -> Job:
        return Job(
            name,
            space.q,
            lambda: sls.sweep(space, ts, criterion, device=sizes.device, **options),
            lambda: sls.sweep(space, ts, criterion, device="cpu"),
        )

    for q in sizes.product_qs:
        yield job("D by matrix products", sls.binary(q), TS, "D", accelerate=True)
    small = sls.binary(sizes.small_q)
    large = sls.binary(sizes.stored_q)
    loads = np.arange(1, large.q + 1)
    pan = sls.binary(large.q, (loads, 0.4 * loads.sum()))
    grid = np.linspace(0, 0.8, sizes.t_count)
    for dtype in sizes.dtypes:
        accelerated = {"accelerate": True, "dtype": dtype}
        paper = {"method": "multiplicative", "dtype": dtype}
        yield job(f"A for {len(grid)} t, {dtype}", small, grid, "A", tol=1e-5, **accelerated)
        yield job(f"D under a limit, {dtype}", pan, [0.5], "D", tol=1e-3, **accelerated)
        yield job(f"the paper's update, {dtype}", large, TS, "D", tol=1e-3, **paper)
    yield job("weighted A by Newton's method", large, [0.5], weighted_a(large.q))


def row(job: Job) -> list[Any]:
    """The times of a job, and whether each certificate is true of the reference's optimum."""
    found = []
    first = seconds(lambda: found.append(job.sweep()))
    warm = seconds(lambda: found.append(job.sweep()))
    is_right = all(
        ours.converged and -best.gap <= best.value - ours.value <= ours.gap + best.gap
        for sweep in found
        for ours, best in zip(sweep, job.reference(), strict=True)
    )
    passes = sum(each.iterations for each in found[-1])
    speed = 1e-9 * passes * 2**job.q / warm
    return [job.name, job.q, "right" if is_right else "WRONG", passes, first, warm, speed]


def main(sizes: Sizes) -> None:
    try:
        devices = find_devices(sizes.device)
    except ValueError as error:
        sys.exit(str(error))
    rows = []

    def checked_rows() -> Iterator[list[Any]]:
        for job in jobs(sizes):
            rows.append(row(job))
            yield rows[-1]

    headings = (
        "job",
        "q",
        "answers",
        "steps",
        "first call, s",
        "warm, s",
        "billion points a second",
    )
    table(f"{len(devices)} x {devices[0].device_kind}", headings, checked_rows())
    if any("WRONG" in each for each in rows):
        sys.exit("Some answers are wrong.")
