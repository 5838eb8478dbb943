import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from numpy.testing import assert_allclose
from processes import python, start

import sls_jax as sls

SCRIPT = [sys.executable, str(Path(__file__).parent.parent / "on_devices.py")]


def host_name_is_loopback():
    """JAX's CPU collectives listen on the address of the host's name."""
    hosts = Path("/etc/hosts").read_text().splitlines() if Path("/etc/hosts").exists() else []
    mine = [line for line in hosts if socket.gethostname() in line.split()[1:]]
    return bool(mine) and all(line.startswith("127.") for line in mine)


on_loopback = pytest.mark.skipif(not host_name_is_loopback(), reason="would leave loopback")


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


def outputs(processes):
    try:
        streams = [process.communicate(timeout=200) for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0] * len(processes), streams
    return [out for out, _ in streams]


def reports(devices, *argument_lists):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    options["env"] = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
    processes = [subprocess.Popen([*SCRIPT, *map(str, each)], **options) for each in argument_lists]
    return [json.loads(out.splitlines()[-1]) for out in outputs(processes)]


@pytest.mark.parametrize(("devices", "shard"), [(2, "t"), (4, "cube")])
def test_several_devices_match_the_reference(devices, shard, tmp_path):
    (report,) = reports(devices, [shard, tmp_path / "saved"])
    assert report["devices"] == devices
    assert report["error"] < 1e-10


@on_loopback
@pytest.mark.parametrize(("shard", "shares"), [("cube", [1.5, 1.5]), ("t", [1, 2])])
def test_two_processes_each_hold_their_share(shard, shares, tmp_path):
    address = free_address()
    found = reports(1, *([shard, tmp_path / "saved", address, number] for number in (0, 1)))
    assert sorted(report["held"] for report in found) == shares
    assert max(report["error"] for report in found) < 1e-10
    assert [path.name for path in tmp_path.iterdir()] == ["saved16"]


@on_loopback
def test_only_the_first_process_prints_and_writes(tmp_path):
    line = "solve --q 6 --t 0,0.4,0.8 --method multiplicative --shard cube --json --processes 2"
    line += f" --coordinator {free_address()}"
    first, second = outputs(
        [start(f"{line} --process-id {k} --out {tmp_path}/{k}.json") for k in (0, 1)]
    )
    values = [entry["value"] for entry in json.loads(first)["results"]]
    assert_allclose(values, [each.value for each in sls.sweep(sls.binary(6), [0, 0.4, 0.8])])
    assert second == ""
    assert [path.name for path in tmp_path.iterdir()] == ["0.json"]


def test_the_first_collective_comes_straight_after_joining():
    """A process that reaches it 30 s late makes its peer fail, and then waits for ever."""
    code = """
import jax
from sls_jax.base import devices
from sls_jax.cli.runtime import join_processes
jax.distributed.initialize = lambda *_, **__: print("joined", flush=True)
devices.from_every_process = lambda _: print("met", flush=True)
join_processes(False, "127.0.0.1:1", 2, 0)
"""
    assert python(code).split() == ["joined", "met"]
