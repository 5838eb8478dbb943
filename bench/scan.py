"""The streaming certificate, against one multiplicative step on the same machine."""

import numpy as np

import sls_jax as sls

from .kernel import step_cost
from .measuring import best_of, in_fresh_process, peak_gib, seconds, table


def certify_at(q: int) -> tuple[float, float, float]:
    random = np.random.default_rng(0)
    design = sls.Design(random.integers(0, 2, (10 * q, q)), random.random(10 * q))
    first = seconds(lambda: sls.certify(sls.binary(q), design, 0.5))
    return first, best_of(3, lambda: sls.certify(sls.binary(q), design, 0.5)), peak_gib()


def main() -> None:
    first, warm, peak = in_fresh_process(certify_at, 32)
    scan, step = warm / 2**32 * 1e9, step_cost(26, (0.5,))[0]
    headings = (
        "first call, s",
        "warm, s",
        "ns per point",
        "a step at q = 26, ns",
        "ratio",
        "peak, GiB",
    )
    table(
        "certify at q = 32, no symmetry", headings, [(first, warm, scan, step, scan / step, peak)]
    )
