"""Checkpoints: resuming, signals, damage, and older formats."""

import errno
import json
import os
import signal
import time
import zipfile
from pathlib import Path

import numpy as np
import pytest

import sls_jax as sls
from oracles import equations
from sls_jax.base import termination
from sls_jax.solvers import checkpoint
from sls_jax.solvers.multiplicative import solver as multiplicative
from sls_jax.solvers.multiplicative.placement import choose_placement
from tests.support.processes import start, wait_until

TS = [0.7, 0.1, 0.4]
# Short calls with a rest between them, so that a signal finds the task unfinished.
STALLING = """
import time
from sls_jax.solvers.multiplicative import solver
solver._POINTS_PER_CALL["cpu"], work = 2**16, solver.BatchScheduler._advance
solver.BatchScheduler._advance = lambda *arguments: (time.sleep(0.1), work(*arguments))[1]
"""


def header(path):
    with np.load(path) as archive:
        return json.loads(archive["header"].tobytes())


def sweep(path, **options):
    return sls.sweep(
        sls.binary(5), TS, **{"method": "multiplicative", "checkpoint": path} | options
    )


@pytest.mark.parametrize("method", ["multiplicative", "accelerated", "newton", "optax"])
def test_resuming_from_any_save_gives_the_same_results(
    method, tmp_path, monkeypatch, with_every_save
):
    options = {"method": method, "start": equations.masses(31) ** 4, "tol": 1e-9}
    if method == "accelerated":
        options |= {"method": "auto", "accelerate": True, "max_iter": 1000}
        monkeypatch.setitem(
            multiplicative._POINTS_PER_CALL, "cpu", 2**13
        )  # So that it saves in mid-flight.
    expected, saves = with_every_save(lambda: sweep(tmp_path / "whole", **options))
    assert len(saves) > 3
    for content in saves:
        (tmp_path / "cut").write_bytes(content)
        for ours, theirs in zip(sweep(tmp_path / "cut", **options), expected, strict=True):
            assert (ours.value, ours.gap, ours.iterations) == (
                theirs.value,
                theirs.gap,
                theirs.iterations,
            )
            assert np.array_equal(ours.design.weights, theirs.design.weights)


def test_finished_values_of_t_are_not_solved_again(tmp_path, monkeypatch):
    sweep(tmp_path / "saved")
    monkeypatch.delattr(sls.solvers.driver.Driver, "_start_tasks")
    assert [found.t for found in sweep(tmp_path / "saved")] == TS


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT, signal.SIGTERM])
def test_the_command_survives_a_signal(stop, tmp_path):
    path, line = tmp_path / "saved", "solve --q 7 --method multiplicative --json --max-iter 8000"
    process = start(f"{line} --t 0,0.1,0.875 --checkpoint {path}", STALLING)
    wait_until(
        lambda: path.exists() and header(path)["finished"] and header(path)["running"], process
    )
    process.send_signal(stop)
    out, err = process.communicate(timeout=5)
    if stop != signal.SIGKILL:
        assert process.returncode == 128 + stop
        assert json.loads(out)["results"][0]["converged"]
        assert "Traceback" not in err
    assert header(path)["running"]
    options = {"method": "multiplicative", "max_iter": 8000}
    with pytest.warns(sls.ConvergenceWarning):
        resumed, whole = [
            sls.sweep(sls.binary(7), [0, 0.1, 0.875], checkpoint=x, **options) for x in (path, None)
        ]
    assert [(x.value, x.iterations) for x in resumed] == [(x.value, x.iterations) for x in whole]
    assert [each.name for each in tmp_path.iterdir()] == ["saved"]


def test_sigterm_saves_the_running_values_of_t_in_python_too(tmp_path, monkeypatch):
    def terminate(done, total, detail):
        if done == 1:
            signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(checkpoint.Checkpoint, "is_due", lambda *_: False)
    with pytest.raises(SystemExit, match="143"):
        sweep(tmp_path / "saved", progress=terminate, method="optax")
    assert [len(header(tmp_path / "saved")[key]) for key in ("finished", "running")] == [1, 1]
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def test_sigterm_does_not_wait_for_long_work(tmp_path, monkeypatch):
    monkeypatch.setattr(termination, "MAX_DEFERRAL_SECONDS", 0.01)
    with pytest.raises(SystemExit, match="143"):
        sweep(
            tmp_path / "saved",
            progress=lambda *_: (signal.raise_signal(signal.SIGTERM), time.sleep(1000)),
        )


def test_saved_tasks_that_wait_for_a_row_survive_further_saves(tmp_path, monkeypatch):
    path, ts = tmp_path / "saved", np.linspace(0, 0.7, 40)
    options = {"method": "multiplicative", "start": equations.masses(31), "tol": 1e-6}
    with pytest.warns(sls.ConvergenceWarning):
        sls.sweep(sls.binary(5), ts, checkpoint=path, time_limit=1e-9, **options)
    assert len(header(path)["running"]) == 40
    place = choose_placement
    monkeypatch.setattr(
        multiplicative, "choose_placement", lambda x: place(x)._replace(tasks_per_device=1)
    )
    monkeypatch.setattr(checkpoint.Checkpoint, "is_due", lambda _, count: count % 13 == 1)
    resumed, whole = (sls.sweep(sls.binary(5), ts, checkpoint=x, **options) for x in (path, None))
    assert [x.value for x in resumed] == [x.value for x in whole]


def test_damage_is_refused_and_left_untouched(tmp_path):
    path = tmp_path / "saved"
    expected = sweep(path)
    good = path.read_bytes()
    flipped = (good[:k] + bytes([good[k] ^ 0x10]) + good[k + 1 :] for k in range(0, len(good), 23))
    for content in (b"", b"my notes", good[:-30], good[: len(good) // 2], *flipped):
        path.write_bytes(content)
        try:
            found = sweep(path)  # Some bytes of a zip file, such as its dates, carry nothing.
        except ValueError as error:
            message = str(error)
        else:
            message = "damaged" if content[:2] == b"PK" and len(content) == len(good) else "read"
            for ours, theirs in zip(found, expected, strict=True):
                assert np.array_equal(ours.design.weights, theirs.design.weights)
        assert "damaged" in message
        assert path.read_bytes() == content


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"criterion": "A"}, "criterion"),
        ({"accelerate": True}, "method"),
        ({"tol": 1e-6}, "tolerance"),
        ({"method": "auto"}, "method"),
        ({"start": np.arange(1, 32)}, "start"),
    ],
)
def test_another_problems_checkpoint_is_refused(change, named, tmp_path):
    sweep(tmp_path / "saved")
    before = (tmp_path / "saved").read_bytes()
    with pytest.raises(ValueError, match=f"another problem.*{named}"):
        sweep(tmp_path / "saved", **change)
    assert (tmp_path / "saved").read_bytes() == before


def test_a_newer_format_is_refused(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "FORMAT_VERSION", 4)
        sweep(tmp_path / "saved")
    with pytest.raises(ValueError, match="format version 4"):
        sweep(tmp_path / "saved")


def test_a_full_disk_keeps_the_last_good_checkpoint(tmp_path, monkeypatch):
    path, calls, fsync = tmp_path / "saved", [], os.fsync

    def fill_up(descriptor):
        calls.append(descriptor)
        if len(calls) > 1:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        fsync(descriptor)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fill_up)
        with pytest.raises(OSError, match=r"No space left.*unchanged"):
            sweep(path)
    assert list(tmp_path.iterdir()) == [path]
    assert zipfile.ZipFile(path).testzip() is None
    assert all(found.converged for found in sweep(path))


def test_a_version_1_checkpoint_still_resumes(tmp_path):
    path = tmp_path / "saved"
    path.write_bytes((Path(__file__).parent.parent / "stored" / "checkpoint-1.npz").read_bytes())
    assert header(path)["finished"]
    assert header(path)["running"]
    for found in sweep(path):
        equations.assert_certified(equations.cube(5), found, "D")
