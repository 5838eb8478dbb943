"""Sharded sweeps against the NumPy equations: a program that tests/solvers/test_devices.py starts.

The arguments are a folder to work in, the checks to make, and then perhaps a coordinator and this
process's number. It prints a report in JSON.
"""

import json
import os
import sys
import warnings
from collections import Counter
from unittest import mock

import jax
import numpy as np

import sls_jax as sls
from oracles import equations
from sls_jax.solvers.multiplicative import placement
from sls_jax.solvers.multiplicative.mesh import MeshBatch
from tests.support.devices import as_on_a_gpu

errors = []
report = {}


def follow(space, ts, **options):
    X = space.points
    start = equations.masses(space.size)
    found = sls.sweep(
        space, ts, method="multiplicative", start=start, max_iter=60, delta=1e-5, **options
    )
    for each in found:
        expected, steps = equations.iterate(X, start, each.t, "D", 60, 1e-5)
        _, psi, bound = equations.parts(X, expected, each.t, "D")
        errors.append(np.abs(each.design.weights / expected - 1).max())
        errors.extend([abs(each.iterations - steps), abs(each.gap - psi.max() + bound)])
    return found


def shards():
    for shard in ("t", "cube"):
        found = follow(sls.binary(13), [0, 0.35, 0.7], shard=shard, checkpoint=f"saved-{shard}")
        report[shard] = sum(x.size for each in found for x in each.design.masses.blocks.values())


def against_closed_form(q, shard):
    for each in sls.sweep(sls.binary(q), [0.2, 0.5], accelerate=True, shard=shard):
        errors.append(abs(each.value - sls.solve(sls.binary(q), each.t).value) / q)
        errors.append(not each.converged)


def accelerated():
    """With no masses stored: in one compiled loop, and by products with a t on each device."""
    against_closed_form(16, "cube")
    against_closed_form(21, "t")


def shared_passes():
    """With no masses stored, and each pass shared out: by products, and under a limit."""
    against_closed_form(22, "auto")
    pan = sls.binary(21, (np.arange(1, 22), 90))
    found = sls.solve(pan, 0.5, accelerate=True, shard="cube", tol=0.2, checkpoint="exponent")
    again = sls.certify(pan, found.design.weights, 0.5)
    errors.extend([not found.converged, abs(again.value - found.value), abs(again.gap - found.gap)])


def ternary():
    follow(sls.ternary(8), [0, 0.7], shard="cube")


def wide():
    follow(sls.binary(4), np.linspace(0, 0.7, 17 * jax.device_count()), shard="t")


def wide_as_on_a_gpu():
    with as_on_a_gpu():
        follow(sls.binary(4), np.linspace(0, 0.7, 2 * jax.device_count() + 1))


def busy():
    """How many devices had masses at each call, for a grid that does not divide among them."""
    counts = Counter()
    advance = MeshBatch.advance

    def counting(self, steps):
        counts[len({row * self.groups // self.width for row in self.rows.values()})
               * self._mesh.shape["cube"]] += 1  # fmt: skip
        return advance(self, steps)

    with (
        mock.patch.object(MeshBatch, "advance", counting),
        mock.patch.object(placement, "MIN_SHARDED_POINTS", 1),
    ):
        follow(sls.binary(13), np.linspace(0, 0.7, jax.device_count() + 2))
    report["busy"] = list(counts)


def faults():
    """Each is met by the last process alone, and then the processes go on together."""
    is_last = jax.process_index() == 1
    report["faults"] = []

    def failing(*_):
        if is_last:
            raise OSError("the log is full")

    for options in (
        {"tol": -1 if is_last else 1e-3},
        {"criterion": "A" if is_last else "D"},
        {"progress": failing},
        {"checkpoint": "no/such/folder" if is_last else "saved"},
    ):
        try:
            sls.solve(sls.binary(4), 0.5, method="multiplicative", **options)
        except (ValueError, OSError) as error:
            report["faults"].append(str(error))
    if is_last:  # A method that does not spread needs no other process.
        assert sls.solve(sls.binary(4), 0.5, method="newton", time_limit=100).converged


def main(folder, checks, *cluster):
    os.chdir(folder)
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
    for check in checks.split(","):
        globals()[check]()
    print(json.dumps(report | {"error": float(max(errors)), "devices": jax.device_count()}))


if __name__ == "__main__":
    main(*sys.argv[1:])
