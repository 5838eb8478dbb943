"""Checkpoints that a release left in the middle of a task, one for each kind of solver state."""

import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import sls_jax as sls
from sls_jax.solvers import archive
from sls_jax.solvers.driver import Driver

STORED = Path(__file__).parent.parent / "stored"
PAN = sls.binary(7, (np.arange(1, 8), 12))
WIDE_PAN = sls.binary(20, (np.arange(1, 21), 70))
TS = [0.2, 0.8]
CALLS = {
    "newton": partial(sls.sweep, PAN, TS, "A"),
    "prior-runs": partial(sls.sweep, PAN, TS, done=np.eye(7), share=0.25),
    "maximin": lambda **options: [sls.maximin(PAN, TS, **options)],
    "bayesian": lambda **options: [sls.bayesian(PAN, TS, prior=[1, 3], **options)],
    "accelerated": partial(sls.sweep, PAN, [0.8], accelerate=True, tol=1e-7),
    "optax": partial(sls.sweep, PAN, [0.8], method="optax", optimizer="sgd", tol=1e-4),
    "search": partial(sls.sweep, WIDE_PAN, [0.8], method="search", tol=0.02),
}


@pytest.mark.parametrize("name", CALLS)
def test_it_goes_on_from_the_saved_state(name, tmp_path, monkeypatch):
    path = Path(shutil.copy(STORED / f"checkpoint-running-{name}-2.npz", tmp_path))
    header, _ = archive.read(path, True)
    restored = []
    restore = Driver._restored_task

    def recording(driver, index):
        task = restore(driver, index)
        restored.append((index, task.state.iterations > 0))
        return task

    monkeypatch.setattr(Driver, "_restored_task", recording)
    resumed = CALLS[name](checkpoint=path)
    assert restored == [(index, True) for index in header["running"]] != []
    for one, other in zip(resumed, CALLS[name](), strict=True):
        assert one.converged
        assert abs(one.value - other.value) <= max(one.gap, other.gap)
