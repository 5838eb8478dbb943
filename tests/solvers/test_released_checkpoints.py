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


CONTRASTS = sls.linear(np.vstack([-np.ones(8), np.eye(8)]))
# The release that wrote these files solved each on the cube's points, and found no symmetry.
NOW_BY_SYMMETRY = {
    "contrasts": partial(sls.sweep, sls.binary(9), TS, CONTRASTS),
    "ternary": partial(sls.sweep, sls.ternary(6), TS, "A"),
    "subset": lambda **options: [sls.bayesian(sls.binary(9), TS, sls.subset([0, 1, 2]), **options)],
}


@pytest.mark.parametrize("name", NOW_BY_SYMMETRY)
def test_what_began_on_the_points_goes_on_there(name, tmp_path, monkeypatch):
    call = NOW_BY_SYMMETRY[name]
    path = Path(shutil.copy(STORED / f"checkpoint-points-{name}-2.npz", tmp_path))
    header, _ = archive.read(path, True)
    restored = []
    restore = Driver._restored_task

    def recording(driver, index):
        restored.append(index)
        return restore(driver, index)

    monkeypatch.setattr(Driver, "_restored_task", recording)
    resumed = call(checkpoint=path)
    assert restored == header["running"] != []
    assert bool(header["finished"]) == (name == "contrasts")
    for index, figures in header["finished"].items():
        assert resumed[int(index)].gap == figures["gap"]
    for one, other in zip(resumed, call(), strict=True):
        assert (one.converged, one.method, one.design.on_orbits) == (True, "newton", None)
        assert abs(one.value - other.value) <= max(one.gap, other.gap)
    assert [one.gap for one in call(checkpoint=path)] == [one.gap for one in resumed]


@pytest.mark.parametrize("name", NOW_BY_SYMMETRY)
def test_a_new_checkpoint_keeps_the_symmetry(name, tmp_path):
    first, second = (NOW_BY_SYMMETRY[name](checkpoint=tmp_path / "saved")[0] for _ in range(2))
    _, groups = archive.read(tmp_path / "saved", True)
    assert second.method == "closed-form" or all("totals" in group for group in groups.values())
    assert (first.value, first.gap) == (second.value, second.gap)


def test_an_old_checkpoint_of_another_problem_is_still_refused(tmp_path):
    path = shutil.copy(STORED / "checkpoint-points-ternary-2.npz", tmp_path)
    with pytest.raises(ValueError, match=r"it differs in criterion\. "):
        sls.sweep(sls.ternary(6), TS, "D", checkpoint=path)
