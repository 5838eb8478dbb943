"""The streaming certificate, against one multiplicative step on the same machine."""

from typing import NamedTuple

import numpy as np

import sls_jax as sls

from .kernel import step_cost
from .measuring import best_of, in_fresh_process, peak_gib, seconds, table


class Sizes(NamedTuple):
    """The q of the scan, and the q and the most steps of the multiplicative method."""

    scan_q: int
    step_q: int
    max_steps: int


FULL = Sizes(scan_q=32, step_q=26, max_steps=500)
TINY = Sizes(scan_q=22, step_q=10, max_steps=16)


def certify_at(q: int) -> tuple[float, float, float]:
    """The first and the warm seconds to certify a random design, and the peak of memory."""
    random = np.random.default_rng(0)
    design = sls.Design(random.integers(0, 2, (10 * q, q)), random.random(10 * q))
    first = seconds(lambda: sls.certify(sls.binary(q), design, 0.5))
    return first, best_of(3, lambda: sls.certify(sls.binary(q), design, 0.5)), peak_gib()


def main(sizes: Sizes) -> None:
    first, warm, peak = in_fresh_process(certify_at, sizes.scan_q)
    scan = warm / 2**sizes.scan_q * 1e9
    step = step_cost(sizes.step_q, (0.5,), sizes.max_steps)[0]
    headings = (
        "first call, s",
        "warm, s",
        "ns per point",
        f"a step at q = {sizes.step_q}, ns",
        "ratio",
        "peak, GiB",
    )
    table(
        f"certify at q = {sizes.scan_q}, no symmetry",
        headings,
        [(first, warm, scan, step, scan / step, peak)],
    )
