"""Two real processes on loopback. A fault in one must never leave the other waiting."""

import json
import signal
import socket
import time
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sls_jax as sls
from tests.support.marks import on_loopback
from tests.support.processes import ended, free_address, start, wait_until

pytestmark = on_loopback
SMALL = "--q 6 --t 0,0.4,0.8 --method multiplicative --shard cube --json"
# At its threshold the second t crawls, so this runs until it is stopped.
ENDLESS = f"--q 13 --t 0,{13 / 14} --method multiplicative --shard cube --json --tol 1e-11"
ENDLESS += " --max-iter 1000000000 --checkpoint saved"
# Short calls and frequent saves, so that the tests need not wait.
HASTY = """
from sls_jax.solvers import checkpoint
from sls_jax.solvers.multiplicative import solver
solver._POINTS_PER_CALL["cpu"], checkpoint.SECONDS_BETWEEN_SAVES = 2**19, {}
"""
SLOW_COMPILER = """
import functools, time, jax
@functools.cache
def dawdle():
    time.sleep(60)
def listen(event, seconds, fun_name="", **_):
    if event.endswith("backend_compile_duration") and "on_shard" in fun_name:
        dawdle()
        print("a minute late", file=__import__("sys").stderr)
jax.monitoring.register_event_duration_secs_listener(listen)
"""


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def pair(line, own=("", ""), before=("", ""), address=None, **environment):
    line = f"solve {line} --processes 2 --coordinator {address or free_address()}"
    return [start(f"{line} --process-id {k} {own[k]}", before[k], **environment) for k in (0, 1)]


def assert_all_end(processes, status, cause, seconds=30):
    ends = ended(processes, seconds)
    for found, _, err in ends:
        assert (found, err.count("Traceback")) == (status, 0), ends
        assert cause in err, ends
    return ends


def assert_solved(ends):
    (status, out, _), other = ends
    assert (status, *other[:2]) == (0, 0, ""), ends
    values = [entry["value"] for entry in json.loads(out)["results"]]
    assert_allclose(values, [each.value for each in sls.sweep(sls.binary(6), [0, 0.4, 0.8])])


def header(path):
    with np.load(path) as archive:
        return json.loads(archive["header"].tobytes())


def under_way(path, process):
    wait_until(lambda: path.exists() and header(path)["finished"], process)


@pytest.fixture(scope="module", autouse=True)
def slow_pair():
    """Started first and collected last, so that its minute costs no time."""
    processes = pair(SMALL, before=("", SLOW_COMPILER), JAX_NUM_CPU_DEVICES="2")
    yield processes
    for process in processes:
        process.kill()
        process.communicate()


def test_only_the_first_task_of_an_srun_prints_and_writes(tmp_path):
    slurm = {"SLURM_JOB_ID": "7", "SLURM_STEP_NODELIST": "127.0.0.1", "SLURM_NTASKS": "2"}
    slurm["JAX_COORDINATOR_PORT"] = free_address().split(":")[1]
    line = f"solve {SMALL} --slurm --out"
    tasks = [start(f"{line} {k}.json", SLURM_PROCID=k, SLURM_LOCALID=k, **slurm) for k in "01"]
    assert_solved(ended(tasks))
    assert [path.name for path in tmp_path.iterdir()] == ["0.json"]


@pytest.mark.parametrize(
    ("own", "cause"),
    [
        (("", "--start absent.csv"), "absent.csv"),
        (("--out no/such/folder.json", ""), "cannot write"),
        (("", "--tol small"), "'--tol'"),
        (("--t 0;1", ""), "--t"),
        (("", "--t 0.5 --criterion A"), "process 1 differs from process 0 in t, criterion"),
        (("", "--processes 3"), "--processes is 2 in process 0, and 3"),
    ],
)
def test_bad_input_in_one_ends_both(own, cause):
    assert not any(out for _, out, _ in assert_all_end(pair(SMALL, own), 2, cause))


def test_a_disk_that_fills_at_the_end_ends_both():
    full = "import os\ndef fsync(_): raise OSError(28, 'No space left')\nos.fsync = fsync"
    processes = pair("--q 6 --t 0.5 --out found.json", before=(full, ""))
    assert "converged" in assert_all_end(processes, 2, "No space left")[0][1]


def test_a_busy_port():
    with socket.create_server(("127.0.0.1", 0)) as other:
        address = f"127.0.0.1:{other.getsockname()[1]}"
        first, second = assert_all_end(pair(SMALL, address=address), 2, "Choose a free port")
    assert "already in use" in first[2]
    assert "another program" in second[2]


@pytest.mark.parametrize("victim", [0, 1])
def test_the_death_of_one_ends_the_other(victim, tmp_path):
    processes = pair(ENDLESS, before=[HASTY.format(0)] * 2)
    under_way(tmp_path / "saved", processes[0])
    processes[victim].kill()
    status, _, err = ended(processes, 10)[1 - victim]
    # JAX ends a process that has lost its coordinator, and on a busy machine it may be first.
    was_aborted = victim == 0 and status != 0 and "PollForError" in err
    assert was_aborted or (status == 3 and f"process {victim} has died" in err), err
    assert "Traceback" not in err
    parts = [tmp_path / "saved.parts" / name for name in header(tmp_path / "saved")["parts"]]
    assert len(parts) == 2
    for path in (tmp_path / "saved", *parts):
        with zipfile.ZipFile(path) as archive:
            assert archive.testzip() is None


def test_a_process_that_loses_its_line_to_process_0_says_so():
    watching = """
import socket, time
from sls_jax.cli.multiprocess import ExitMonitor, MessageChannel
own, other = socket.socketpair()
ExitMonitor(1, {0: MessageChannel(own)})
other.close()
time.sleep(60)
"""
    assert_all_end([start("", watching)], 3, "process 0 has died")


def test_sigterm_to_one_saves_all_and_one_device_resumes(tmp_path):
    path, processes = tmp_path / "saved", pair(ENDLESS, before=[HASTY.format(1e9)] * 2)
    under_way(path, processes[0])
    time.sleep(1)  # A signal that comes during a save needs no second one.
    earlier = header(path)["parts"]
    processes[1].send_signal(signal.SIGTERM)
    (_, out, _), _ = assert_all_end(processes, 143, "", 10)
    assert json.loads(out)["results"][0]["converged"]
    assert header(path)["parts"] != earlier
    with np.load(path) as saved:
        steps = int(saved["running/1/iterations"])
    for name, first in zip(header(path)["parts"], (0, 4096), strict=True):
        with np.load(tmp_path / "saved.parts" / name) as part:
            assert {k: len(x) for k, x in part.items()} == {f"running/1/masses.{first}": 4096}

    options = {"method": "multiplicative", "tol": 1e-11}
    with pytest.warns(sls.ConvergenceWarning):
        resumed = sls.sweep(
            sls.binary(13),
            [0, 13 / 14],
            max_iter=10**9,
            checkpoint=path,
            time_limit=1e-9,
            **options,
        )[1]
    with pytest.warns(sls.ConvergenceWarning):
        whole = sls.solve(sls.binary(13), 13 / 14, max_iter=steps, **options)
    assert resumed.iterations == steps > 0
    assert_allclose(resumed.design.weights, whole.design.weights, 1e-9)
    assert list(tmp_path.iterdir()) == [path]


def test_a_process_that_compiles_a_minute_longer_is_waited_for(slow_pair):
    ends = ended(slow_pair)
    assert "a minute late" in ends[1][2]
    assert_solved(ends)
