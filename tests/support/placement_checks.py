"""Do jobs on three CPU devices, and print which devices each used: `python -m ... NAME,NAME`.

Device 0 stands for the GPU that JAX would use by default, and device 2 for the host's CPU.
"""

import json
import sys
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax._src import compiler
from jax._src.interpreters import pxla

import sls_jax as sls
from sls_jax.base import hardware
from sls_jax.plans import search
from sls_jax.solvers.multiplicative import placement

MEAN = "top * dose / (half + dose)"
THETA = {"top": 1, "half": 5}


def on_threads(**options):
    with mock.patch.object(placement, "MAX_UNCUT_POINTS", 2**5):
        sls.solve(sls.binary(7), 0.5, method="multiplicative", tol=1e-3, **options)


def doses():
    return sls.model(MEAN, {"dose": sls.interval(0, 100)}, theta=THETA)


def fit():
    dose = np.linspace(1, 100, 24)
    y = dose / (5 + dose) + 0.01 * np.random.default_rng(0).exponential(size=24)
    sls.fit({"dose": dose}, y, mean=MEAN, theta=THETA)


def on_a_large_cube(**options):
    points = np.vstack([np.eye(19), np.triu(np.ones((19, 19)))])
    sls.certify(sls.binary(19), sls.Design(points, np.ones(38)), 0.5, **options)


def with_own_functions(**options):
    space = sls.regression(
        lambda x, theta: theta[0] * jnp.exp(-theta[1] * x), [1.0, 0.3], np.arange(9.0)
    )
    sls.solve(space, 0.5, sls.custom(lambda H: jnp.linalg.slogdet(H)[1]), tol=1e-4, **options)


def with_threads_that_anneal():
    space = sls.candidates(np.random.default_rng(0).normal(size=(40, 4)))
    with (
        mock.patch.object(search.PlanSearch, "_should_compile", return_value=True),
        mock.patch.object(search, "_MAX_WORK", 3e4),
    ):
        sls.plan(space, 5, 0.5)


JOBS = {
    "certify": on_a_large_cube,
    "functions": with_own_functions,
    "anneal": with_threads_that_anneal,
    "newton": lambda **x: sls.solve(sls.binary(19, (np.arange(1, 20), 70)), 0.5, tol=0.05, **x),
    "multiplicative": lambda **x: sls.solve(sls.binary(4), 0.5, accelerate=True, **x),
    "threads": on_threads,
    "optax": lambda **x: sls.solve(
        sls.binary(3), 0.5, method="optax", optimizer="sgd", tol=0.01, **x
    ),
    "plan": lambda: sls.plan(doses(), 24, 0.5),
    "fit": fit,
    "phi": lambda: sls.phi(sls.binary(3), np.ones(7) / 7, 0.5),
    "pool": lambda: hardware.WorkerPool(1).submit(jnp.ones, 11).result(),
}


def devices_used(job, **options):
    """The numbers of the devices for which a job compiles a program, or to which it sends data."""
    with (
        mock.patch.object(
            compiler, "compile_or_get_cached", wraps=compiler.compile_or_get_cached
        ) as compiled,
        mock.patch.object(pxla, "batched_device_put", wraps=pxla.batched_device_put) as sent,
    ):
        job(**options)
    used = [device for call in compiled.call_args_list for device in call.args[2].flat]
    used += [device for call in sent.call_args_list for device in call.args[3]]
    return sorted({device.id for device in used})


def main(names):
    report = {}
    with mock.patch.object(hardware, "_cpu_devices", return_value=(jax.devices()[2],)):
        for name in names:
            job, _, choice = name.partition(":")
            if choice == "default":
                with jax.default_device(jax.devices()[1]):
                    report[name] = devices_used(JOBS[job])
            else:
                options = {"device": "cpu:1"} if choice == "named" else {}
                report[name] = devices_used(JOBS[job], **options)
    print(json.dumps(report))


if __name__ == "__main__":
    main(sys.argv[1].split(","))
