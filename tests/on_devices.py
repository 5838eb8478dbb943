"""Run as a script by test_devices.py: sharded sweeps against the NumPy reference."""

import json
import sys
import warnings

import jax
import numpy as np
import reference

import sls_jax as sls

shard, checkpoint, *cluster = sys.argv[1:]
if cluster:
    address, number = cluster
    jax.distributed.initialize(
        address,
        2,
        int(number),
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )
warnings.simplefilter("ignore", sls.ConvergenceWarning)
errors, held = [], []
cases = [
    (sls.binary(16), reference.cube(16), 3),
    (sls.ternary(8), reference.cube(8, (0, 1, -1)), 2),
]
cases.append((sls.binary(4), reference.cube(4), 75 if shard == "t" else 9))
for space, X, count in cases if not cluster else cases[::2]:
    start, ts = reference.masses(len(X)), np.linspace(0, 0.7, count)
    options = {
        "method": "multiplicative",
        "start": start,
        "max_iter": 60,
        "delta": 1e-5,
        "shard": shard,
    }
    found = sls.sweep(
        space, ts, checkpoint=f"{checkpoint}{space.q}" if count == 3 else None, **options
    )
    held.append(sum(x.size for each in found for x in each.design.masses.blocks.values()))
    for each in found:
        expected, steps = reference.iterate(X, start, each.t, "D", 60, 1e-5)
        _, psi, bound = reference.parts(X, expected, each.t, "D")
        errors += [np.abs(each.design.weights / expected - 1).max(), abs(each.iterations - steps)]
        errors.append(abs(each.gap - psi.max() + bound))
fast = sls.sweep(sls.binary(16), [0.2, 0.5], accelerate=True, shard=shard)
errors += [
    abs(x.value - sls.solve(sls.binary(16), x.t).value) / 16 + (not x.converged) for x in fast
]
print(json.dumps({"error": max(errors), "held": held[0] / 2**16, "devices": jax.device_count()}))
